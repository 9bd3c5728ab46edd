"""What a model learns from its data, a Joint learns once from all of its data sets."""

import copy
import pickle
import warnings

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diisjax
from diisjax import InputError, InputWarning
from diisjax.inference.plan import check_request
from diisjax.models import (
    ERGM,
    Autologistic,
    HiddenPotts,
    IsingNetwork,
    Joint,
    OrdinalNetwork,
    PointProcess,
    Strauss,
)
from tests.helpers import UNIT_SQUARE

pytestmark = pytest.mark.filterwarnings("error::diisjax.InputWarning")
RANDOM = np.random.default_rng(0)
WIDE = [[0, 3], [0, 1]]
POINTS = RANDOM.random((12, 2)), RANDOM.random((20, 2)) * [3, 1]
SPINS = RANDOM.integers(2, size=6), RANDOM.integers(2, size=8)
TABLES = (
    pd.DataFrame({"h": RANDOM.normal(100, 20, 6), "soil": ["loam", "sand"] * 3, "year": 1.0}),
    pd.DataFrame({"year": 4.0, "soil": ["clay"] * 8, "h": RANDOM.normal(200, 50, 8)}),
)


def columns(model):
    return [column for p in model.prior.parameters for column in p.columns]


def assert_same_prior(joint, whole):
    assert joint.prior.parameters == whole.prior.parameters
    for shift in (0.0, 0.01):
        theta = np.abs(whole.guess()) + shift
        assert float(joint.log_prior(theta)) == pytest.approx(
            float(whole.log_prior(theta)), rel=1e-6
        )


def maps(tables=TABLES, **options):
    each = zip(SPINS, tables, strict=True)
    return [Autologistic(y, nx.cycle_graph(len(y)), table, **options) for y, table in each]


def one_map(table, **options):
    graph = nx.disjoint_union(nx.cycle_graph(6), nx.cycle_graph(8))
    return Autologistic(np.concatenate(SPINS), graph, table, **options)


@pytest.mark.parametrize(
    "trend",
    [
        "~ scale(h) + scale(year)",
        "~ poly(h, 2) + soil",
        "~ bs(h, df=5) + factor(year)",
        "~ relevel(soil, 'sand') + offset(year)",
        "~ as.numeric(factor(soil)) + poly(year, 1)",
        "~ .",
    ],
)
def test_maps_have_the_columns_and_the_prior_of_one_map(trend):
    joint = Joint(maps(trend=trend))
    whole = one_map(pd.concat(TABLES, ignore_index=True), trend=trend)
    assert_allclose(np.concatenate([own.covariates for own in joint.members]), whole.covariates)
    assert_allclose(joint.observed, whole.observed, atol=1e-9)
    assert_allclose(joint.log_base(), whole.log_base())
    assert_same_prior(joint, whole)


def test_declared_orders_are_joined_and_must_agree():
    def ranked(*orders):
        each = zip(orders, (3, 4), strict=True)
        tables = [{"rank": pd.Categorical(own * n, own, ordered=True)} for own, n in each]
        return Joint(maps(tables, trend="~ as.numeric(rank)"))

    joint = ranked(["mid", "high"], ["low", "mid"])
    assert [own.covariates[:2, 1].tolist() for own in joint.members] == [[2, 3], [1, 2]]
    with pytest.raises(InputError, match="do not settle one order"):
        ranked(["mid", "high"], ["high", "mid"])


def test_plain_columns_are_matched_by_name():
    tables = [table.drop(columns="soil").assign(one=1.0) for table in TABLES]
    joint, whole = Joint(maps(tables)), one_map(pd.concat(tables, ignore_index=True))
    assert_allclose(joint.observed, whole.observed)
    assert_same_prior(joint, whole)


@pytest.mark.parametrize(
    ("tables", "trend", "labels", "rows"),
    [
        ([{"g": "b"}, {"g": "a"}], "~ g", ["(Intercept)", "gb"], [[1, 1], [1, 0]]),
        ([{"g": 2}, {"g": 5}], "~ g", ["(Intercept)", "g"], [[1, 2], [1, 5]]),
        ([{"one": 1, "g": g} for g in "ba"], None, ["one", "g=b"], [[1, 1], [1, 0]]),
        ([{"g": "b"}, {"g": "a"}], None, ["g=a", "g=b"], [[0, 1], [1, 0]]),
        ([{"one": 1, "g": g} for g in (2, 5)], None, ["one", "g"], [[1, 2], [1, 5]]),
    ],
)
def test_a_covariate_of_a_whole_map(tables, trend, labels, rows):
    joint = Joint(maps(tables, trend=trend))
    assert list(joint.prior.parameters[0].labels) == labels
    assert [own.covariates[-1].tolist() for own in joint.members] == rows


def plots(covariates=(None, None), marks=(None, None), **options):
    each = zip(POINTS, (UNIT_SQUARE, WIDE), covariates, marks, strict=True)
    return [PointProcess(xy, box, covariates=c, marks=m, **options) for xy, box, c, m in each]


@pytest.mark.parametrize("trend", [None, "~ g"])
@pytest.mark.parametrize("values", [("b", "a"), (1, 0), (True, False)])
@pytest.mark.parametrize("as_raster", [False, True])
def test_a_covariate_of_a_whole_pattern(trend, values, as_raster):
    given = [(np.full((2, 2), value), WIDE) if as_raster else value for value in values]
    joint = Joint(plots([{"g": value} for value in given], trend=trend))
    assert joint.observed.tolist() == [32, 12]
    log_c = joint.exact_sum.log_normalizer(np.array([[0.5, 1.0]]))
    assert log_c[0] == pytest.approx(np.exp(1.5) - 1 + 3 * (np.exp(0.5) - 1))


def test_windows_count_by_their_areas():
    """The value 1 covers a quarter of the area, and 5 the rest: the mean is 4, the variance 3."""
    joint = Joint(plots([{"h": 1.0}, {"h": 5.0}], trend="~ scale(h)"))
    assert joint.observed[1] == pytest.approx((12 * -3 + 20 * 1) / 3**0.5, rel=1e-4)
    prior = joint.prior.distributions["coef"]
    assert_allclose(prior.mean, [np.log(33 / 4), 0], atol=1e-9)
    assert_allclose(prior.variance, 2.5**2, rtol=1e-3)


def test_polynomials_and_knots_are_those_of_the_whole_area():
    heights = [{"h": lambda x, y: x}, {"h": lambda x, y: 1 + x}]  # Even from 0 to 4.
    learned = Joint(plots(heights, trend="~ poly(h, 1) + bs(h, df=4)")).members[1].trend.design
    assert learned.learned["poly(h, 1)"][0, 0] == pytest.approx(2, abs=1e-3)
    assert learned.learned["bs(h, df = 4)"][4] == pytest.approx(2, abs=1e-2)


@pytest.mark.parametrize("trend", [None, "~ soil", "~ relevel(soil, 'clay')"])
def test_rasters_have_the_levels_of_all(trend):
    soils = [(np.array([["loam", "sand"]]), UNIT_SQUARE), (np.array([["clay", "sand"]]), WIDE)]
    joint = Joint(plots([{"soil": own} for own in soils], trend=trend))
    loam = np.sum(POINTS[0][:, 0] < 0.5)
    assert joint.observed.tolist() == [32, loam, 12 - loam + np.sum(POINTS[1][:, 0] > 1.5)]


def test_a_pattern_may_lack_a_kind_of_mark():
    marks = ["oak"] * 12, ["ash", "oak"] * 10
    joint = Joint(plots(marks=marks, interaction="MultiStrauss(c(0.1, 0.2, 0.3))"))
    assert columns(joint)[:3] == ["coef[ash]", "coef[oak]", "gamma[ash:ash]"]
    pairs = Strauss(POINTS[0], 0.3, UNIT_SQUARE).observed[1]
    assert joint.members[0].observed.tolist() == [0, 12, 0, 0, pairs]
    assert_allclose(joint.prior.distributions["coef"].mean, np.log([11 / 4, 23 / 4]))
    empty = PointProcess(np.zeros((0, 2)), WIDE, marks=[])
    assert Joint([empty, plots(marks=marks)[1]]).observed.tolist() == [10, 10]


def test_one_hard_core_suits_all_patterns():
    each = [[0.5, 0.5]], [[0, 0], [0, 0.8]], [[0, 0], [0.3, 0]]
    joint = Joint([PointProcess(points, UNIT_SQUARE, "Hardcore()") for points in each])
    assert_allclose([own.interaction.reach for own in joint.members], 0.3 * 5 / 6)


def test_strauss_patterns_centre_their_prior_on_all_the_points():
    joint = Joint([Strauss(POINTS[0], 0.1, UNIT_SQUARE), Strauss(POINTS[1], 0.1, WIDE)])
    assert joint.prior.distributions["beta"].loc == pytest.approx(np.log(33 / 4))


NETWORKS = nx.gnp_random_graph(6, 0.5, seed=1), nx.gnp_random_graph(8, 0.4, seed=2)
NODES = (
    {"office": list("bcbcbc"), "age": [1, 2, 3, 1, 2, 3], "town": ["x"] * 6},
    {"office": list("aaccaacc"), "age": [1, 5] * 4, "town": ["y"] * 8},
)


@pytest.mark.parametrize(
    "terms",
    [
        "nodefactor('office') + nodefactor('town') + nodecov('age')",
        "nodemix('office') + absdiffcat('age')",
        "nodematch('office', diff=TRUE, levels=c('a', 'b')) + nodefactor('office', levels=3)",
        "nodematch('office', levels=1) + nodecov(~as.numeric(factor(office))) + sociality",
    ],
)
def test_networks_have_the_terms_and_the_prior_of_their_union(terms):
    formula = f"edges + {terms}"
    joint = Joint([ERGM(g, formula, nodes=own) for g, own in zip(NETWORKS, NODES, strict=True)])
    whole = ERGM(list(NETWORKS), formula, nodes=list(NODES))
    assert_allclose(joint.observed, whole.observed)
    assert_same_prior(joint, whole)


def test_ratings_have_the_scale_of_all():
    first = pd.DataFrame({"a": [1, 2, 2], "b": [2, 3, 1]})
    second = pd.DataFrame({"b": [0, 1, 1], "a": [3, np.nan, 1]})
    joint = Joint([OrdinalNetwork(first), OrdinalNetwork(second)])
    whole = OrdinalNetwork(pd.concat([first, second]))
    assert_allclose(np.concatenate(list(joint.data.values())), whole.data)
    assert_allclose(joint.observed, whole.observed)
    assert_same_prior(joint, whole)
    stated = Joint([OrdinalNetwork(first), OrdinalNetwork(second, lowest=-1, categories=[5, 6])])
    assert (stated.members[0].lowest, stated.members[0].sizes) == (-1, (6, 5))


def worded(kind, words):
    column = pd.Categorical(words, words, ordered=True)
    return kind(pd.DataFrame({"sad": column, "tired": column[::-1]}))


def test_ordered_words_are_counted_on_one_scale():
    orders = ["rarely", "often"], ["never", "rarely"]
    joint = Joint([worded(OrdinalNetwork, words) for words in orders])
    assert [own.responses[:, 0].tolist() for own in joint.members] == [[1, 2], [0, 1]]
    joint = Joint([worded(IsingNetwork, ["high"]), worded(IsingNetwork, ["low", "high"])])
    assert joint.observed.tolist() == [2, 2, 1]
    with pytest.raises(InputError, match="do not settle one order"):
        Joint([worded(IsingNetwork, ["high", "low"]), worded(IsingNetwork, ["low", "high"])])


def test_items_are_matched_by_name_and_keep_their_own_coding():
    table = pd.DataFrame(RANDOM.integers(2, size=(20, 3)), columns=list("abc"))
    joint = Joint([IsingNetwork(table), IsingNetwork(2 * table[list("cab")] - 1)])
    assert_allclose(joint.observed, 2 * IsingNetwork(table).observed)


def test_images_have_the_range_and_the_labels_of_all():
    levels = [0, 10], [10, 20]
    images = [RANDOM.normal(np.repeat(own, 3), 0.5, (6, 6)) for own in levels]
    joint = Joint([HiddenPotts(image, 3) for image in images])
    assert_same_prior(joint, HiddenPotts(np.vstack(images), 3))
    assert [np.unique(own.start).tolist() for own in joint.members] == [[0, 1], [1, 2]]


def test_later_changes_of_the_input_do_not_matter():
    heights, each = np.zeros(6), []
    for k in (1.0, 2.0):
        heights[:] = k * np.arange(6)
        matrix = np.add.outer(heights, heights)
        each.append(
            (
                Autologistic(SPINS[0], nx.cycle_graph(6), {"h": heights}, trend="~ h"),
                ERGM(
                    NETWORKS[0],
                    "nodecov('h') + edgecov('m')",
                    nodes={"h": heights},
                    edge_covariates={"m": matrix},
                ),
                PointProcess(POINTS[0], UNIT_SQUARE, covariates={"h": lambda x, y: k * x}),  # noqa: B023
            )
        )
        matrix[:] = 0
    for first, second in zip(*each, strict=True):
        assert_allclose(Joint([first, second]).observed, first.observed + second.observed)


def test_the_input_is_no_part_of_the_pytree():
    first, second = (
        maps([TABLES[0].assign(h=TABLES[0].h * k), TABLES[1]], trend="~ scale(h)") for k in (1, 2)
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.tree.structure(first) == jax.tree.structure(jax.tree.map(np.asarray, first))
    for copied in (copy.deepcopy(first), pickle.loads(pickle.dumps(first))):
        assert_allclose(Joint(copied).observed, Joint(first).observed)


def test_members_without_their_input_must_have_learned_the_same():
    joint = Joint(maps(trend="~ scale(h)"))
    assert_allclose(Joint(jax.tree.map(np.asarray, joint.members)).observed, joint.observed)
    prior = {"coef": dist.Normal(0, 1)}
    with pytest.raises(InputError, match="has lost its input"):
        Joint(jax.tree.map(np.asarray, maps(trend="~ scale(h)")), prior=prior)
    unscaled = jax.tree.map(np.asarray, maps(trend="~ h"))
    assert_allclose(Joint(unscaled, prior=prior).observed, Joint(maps(trend="~ h")).observed)
    with pytest.raises(InputError, match="has lost its input"):
        Joint(unscaled)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: maps(trend="~ soil")[1], "The factor soil has 1 levels"),
        (lambda: maps(trend="~ scale(year)")[0], "it has no scale"),
        (lambda: plots([{"g": "a"}] * 2)[0], "The factor g has 1 level"),
        (lambda: ERGM(NETWORKS[0], "nodefactor('town')", nodes=NODES[0]), "No level is left"),
    ],
)
def test_a_member_that_needs_the_others_says_so_when_used_alone(build, cause):
    model, key = build(), jax.random.key(0)
    assert cause in repr(model)
    for own in (model, jax.jit(lambda same: same)(model)):
        for use in (diisjax.fit, diisjax.simulate, lambda _, one: Joint([one])):
            with pytest.raises(InputError, match=f"{cause}|has lost its input"):
                use(key, own)


def test_constant_columns_are_judged_on_all_the_data():
    with pytest.warns(InputWarning, match="'year' is the same everywhere"):
        check_request(maps(trend="~ year")[0], diisjax.Settings())
    with pytest.warns(InputWarning, match="'g' is the same everywhere"):
        Joint(plots([{"g": 2.0}] * 2))
    check_request(Joint(maps(trend="~ year")), diisjax.Settings())


def test_only_new_warnings_are_given():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        each = maps([{"g": ["1", "2"] * 3}, {"g": ["1", "3"] * 4}], trend="~ g")
        count = len(said)
        Joint(each)
        assert len(said) == count == 2
    with pytest.warns(InputWarning, match="count as two levels"):
        Joint(maps([{"g": "Clay"}, {"g": "clay"}], trend="~ g"))


@pytest.mark.slow
def test_a_saved_fit_keeps_what_was_learned(tmp_path):
    soils = [{"soil": "loam", "h": 1.0}, {"soil": (np.array([["clay", "sand"]]), WIDE), "h": 2.0}]
    joint = Joint(plots(soils, trend="~ relevel(soil, 'sand') + scale(h):x"), "coef[(Intercept)]")
    key = jax.random.key(0)
    fitted = diisjax.fit(key, joint)
    fitted.save(tmp_path / "fit.npz")
    loaded = diisjax.load(tmp_path / "fit.npz")
    assert loaded.model.sharing == joint.sharing
    for own, kept in zip(joint.members, loaded.model.members, strict=True):
        assert_allclose(kept.region.values, own.region.values)
    assert_allclose(Joint(loaded.model.members).observed, joint.observed[:-1])
