"""Questionnaires with several kinds of item, and the weights of rows."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import diisjax
from diisjax import SpikeAndSlab, analysis, plots
from diisjax.models import IsingNetwork, Joint, MixedNetwork
from diisjax.results import cut_prior, evidence
from diisjax.results.inclusion import candidates
from tests.remedies.helpers import assert_same, cases, draws_at, refused, statistics

TABLE = {"age": [20.5, 31.0, 47.0, 52.0], "drinks": [0, 3, 1, 2], "job": list("pqrp")}
SIZES = (0, 4, 3)


def mixed(kinds=None, ranges=None, **columns):
    return MixedNetwork(TABLE | columns, kinds, ranges=ranges)


@cases(
    ("said", "wrong", "right"),
    (
        refused("The columns of responses differ in length. Fill them up with NaN."),
        {"age": [20.5, 31.0, 47.0]},
        {"age": [20.5, 31.0, 47.0, np.nan]},
    ),
    (
        refused("which is no item. Choose from: "),
        {"kinds": {"drink": "count"}},
        {"kinds": {"drinks": "count"}},
    ),
    (
        refused("is no kind of item. Use "),
        {"kinds": {"drinks": "counts"}},
        {"kinds": {"drinks": "count"}},
    ),
    (
        refused("items. Give one for each, or a dict by name."),
        {"kinds": ["continuous", "count"]},
        {"kinds": ["continuous", "count", "nominal"]},
    ),
    (
        refused("ranges must be a dict by name. Write it as "),
        {"ranges": [(0, 3)]},
        {"ranges": {"drinks": (0, 3)}},
    ),
    (
        refused("holds dates. Turn them into numbers, such as years, or drop it."),
        {"age": pd.to_datetime(["1970", "1990", "1985", "2001"])},
        {"age": pd.to_datetime(["1970", "1990", "1985", "2001"]).year},
    ),
    (
        refused("Give numbers, or choose another kind."),
        {"kinds": {"job": "count"}},
        {"kinds": {"job": "nominal"}},
    ),
    (
        refused("Merge some of them, or choose another kind."),
        {"kinds": {"job": "binary"}},
        {"kinds": {"job": "nominal"}},
    ),
    (
        refused("in steps of 1, but row ... If that is a code for no answer, set it to NaN."),
        {"kinds": {"drinks": "count"}, "drinks": [0, 3, -1, 2]},
        {"kinds": {"drinks": "count"}, "drinks": [0, 3, np.nan, 2]},
    ),
    (
        refused("values. Make it continuous."),
        {"kinds": {"age": "ordinal"}, "age": [20, 24, 28, 32]},
        {"kinds": {"age": "continuous"}, "age": [20, 24, 28, 32]},
    ),
    (
        refused("and so has no range. Drop it from ranges."),
        {"ranges": {"age": (18, 99)}},
        {"ranges": {}},
    ),
    (
        refused("is a count. Start its range at 0."),
        {"kinds": {"drinks": "count"}, "ranges": {"drinks": (1, 3)}},
        {"kinds": {"drinks": "count"}, "ranges": {"drinks": (0, 3)}},
    ),
)
def test_an_argument_is_mended(said, wrong, right):
    with said:
        mixed(**wrong)
    assert mixed(**right).sizes == SIZES


def test_an_item_without_variation_is_dropped():
    with refused("which tell nothing of its scale. Drop that item."):
        mixed(town=["p"] * 4).describe()
    assert mixed().sizes == SIZES


def test_a_measurement_far_from_zero_is_centred_or_standardized():
    table = TABLE | {"age": np.array([1990.5, 1991, 1992, 1995])}
    with refused("Centre it, or leave standardize=True."):
        MixedNetwork(table, standardize=False)
    assert_same(MixedNetwork(table).data[:, 0], table["age"])
    centred = MixedNetwork(table | {"age": table["age"] - 1990}, standardize=False)
    assert statistics(centred)["sum of age"] == 8.5


def test_too_many_levels_are_merged():
    table = np.tile(np.arange(12)[:, None], 12)
    with refused("Merge some levels, or leave out some items."):
        MixedNetwork(table, "nominal")
    assert MixedNetwork(table // 4, "nominal").sizes == (3,) * 12
    assert MixedNetwork(table[:, :2], "nominal").sizes == (12, 12)


def test_groups_state_the_same():
    with refused("The data sets state different ... State the same in all."):
        Joint([mixed({"drinks": "count"}), mixed({"drinks": "ordinal"})])
    assert Joint([mixed({"drinks": "count"})] * 2).members[1].kinds[1].name == "count"


def test_what_jit_cannot_see_is_given():
    values = np.c_[TABLE["age"], TABLE["drinks"]]

    def observed(*arguments, **options):
        return jax.jit(lambda own: MixedNetwork(own, *arguments, **options).observed)(values)

    with refused("kinds cannot be seen. Give each in kinds=."):
        observed()
    with refused("cannot be seen. Give it in ranges=."):
        observed(["continuous", "count"])
    found = observed(["continuous", "count"], ranges={"1": (0, 3)})
    assert_same(found, MixedNetwork(values, ["continuous", "count"]).observed)
    with refused("weights shape the simulation. Pass them from outside jax.jit."):
        jax.jit(lambda weights: MixedNetwork(values, weights=weights).observed)(np.ones(4))
    assert_same(observed("continuous", weights=np.ones(4)), observed("continuous"))


def test_weights_are_mended():
    frame = pd.DataFrame({"a": [1, 0, 1], "b": [1, 1, 0], "w": [2.0, 1, 3]})
    answers, weights = frame[["a", "b"]], frame["w"]
    with refused("rows. Give one for each row."):
        IsingNetwork(answers, weights=[2, 1])
    with refused("so their rows may not match. Take them from one data frame."):
        IsingNetwork(answers, weights=weights.sort_values())
    assert_same(IsingNetwork(answers, weights=weights).observed, [5, 3, 2])
    with refused("If that is a code for a missing weight, drop the row."):
        IsingNetwork(answers, weights=[2, 1, -9])
    assert_same(IsingNetwork(answers[:2], weights=[2, 1]).observed, [2, 3, 2])
    with refused("If they refer to a population, pass weights / weights.mean()."):
        IsingNetwork(answers, weights=(weights := weights * 1e6))
    assert_same(IsingNetwork(answers, weights=weights / weights.mean()).observed, [2.5, 1.5, 1])


def test_a_block_has_one_probability():
    def selected(probability):
        edges = SpikeAndSlab(dist.Normal(), np.array(probability))
        return MixedNetwork(TABLE, prior={"interaction": edges})

    with refused("in a block with others. Give all of them the same probability."):
        selected([0.5, 0.2, 0.3, 0.5, 0.5])
    assert [own.probability for own in candidates(selected([0.5, 0.2, 0.2, 1, 1]))] == [0.5, 0.2]


def test_the_network_and_its_bridges_get_what_they_need(draws):
    model = mixed()
    values = {p.name: np.ones(p.size) for p in model.prior.parameters}
    fixed = draws_at(model, draws.report, **values)
    with refused("cannot be drawn from draws alone. Pass model= too."):
        plots.network(fixed)
    assert len(plots.network(fixed, model=model).axes[0].lines) == 3
    plt.close("all")
    with refused("Bridge strength needs sets of items. Pass sets= to centrality."):
        analysis.centrality(model, fixed, measures="bridge")
    found = analysis.centrality(model, fixed, sets={"body": ["age"], "work": ["job"]})
    assert_same(found.bridge[0], [1, 0, 1])


@pytest.mark.slow
def test_a_prior_that_is_mostly_cut_off_is_changed(monkeypatch):
    monkeypatch.setattr(cut_prior, "_MOST_SWEEPS", 64)
    monkeypatch.setattr(evidence, "_CUT_BLOCKS", 4)
    y, key = np.random.default_rng(0).normal(size=(30, 2)), jax.random.key(0)

    def model(interaction):
        return MixedNetwork(y, prior={"precision": dist.Uniform(0, 2), "interaction": interaction})

    with refused("Widen the prior of the precisions, or narrow that of the interactions."):
        diisjax.simulate(key, model(dist.Normal(0, 1e7)))
    assert np.isfinite(diisjax.simulate(key, model(dist.Normal()))).all()
    with refused("which the evidence needs. Choose a prior of which less is cut off."):
        diisjax.evidence(key, diisjax.fit(key, model(dist.Normal(0, 1e7))))
    assert diisjax.evidence(key, diisjax.fit(key, model(dist.Normal()))).ok
