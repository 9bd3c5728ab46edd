"""Labels and statistics against statnet's, and the operators against their definitions.

statnet.tsv holds what ergm 4.12 gives for the networks of examples.py.
"""

import csv
import itertools
from pathlib import Path

import ergmx
import jax
import networkx as nx
import numpy as np
import pytest
from scipy import special

import diisjax
from diisjax import models
from tests.networks.examples import counts, example
from tests.remedies.helpers import statistics

with Path(__file__).with_name("statnet.tsv").open() as file:
    STATNET = {
        key: {row[3]: float(row[4]) for row in rows}
        for key, rows in itertools.groupby(
            list(csv.reader(file, delimiter="\t", quotechar=None))[1:], lambda row: tuple(row[:3])
        )
    }


@pytest.mark.parametrize(("kind", "ties", "formula"), STATNET)
def test_a_term_is_as_in_statnet(kind, ties, formula):
    model, meant = example(kind, formula, ties == "counts"), STATNET[kind, ties, formula]
    assert model.statistic_names == tuple(meant)
    np.testing.assert_allclose(model.observed, list(meant.values()), rtol=1e-8)


def test_the_valued_terms_that_statnet_cannot_compute():
    values = counts("directed")
    above = 1 * (values > 2)
    formula = "CMP + mutual('threshold', 2) + transitiveties(2) + cyclicalties(2)"
    assert statistics(example("directed", formula)) == {
        "CMP": pytest.approx(special.gammaln(values + 1).sum()),
        "mutual.threshold.2": (above * above.T).sum() / 2,
        "transitiveties": (above * (above @ above > 0)).sum(),
        "cyclicalties": (above.T * (above @ above > 0)).sum(),
    }


def households(count=6):
    graphs = [nx.gnp_random_graph(4 + k % 3, 0.6, seed=k) for k in range(count)]
    for k, graph in enumerate(graphs):
        graph.graph.update(day="ab"[k % 2], income=k**2 / 4)
        nx.set_node_attributes(graph, {node: "xy"[node % 2] for node in graph}, "sex")
    return graphs


@pytest.mark.parametrize(
    "formula",
    [
        "N(~edges + triangle, ~log(n) + day)",
        "N(~kstar(2:3) + nodematch('sex', diff=TRUE), ~I(n <= 4) + income)",
        "N(~edges, ~0 + day, subset=~n > 4)",
        "N(~edges, lm=~n, label='size')",
    ],
)
def test_linear_models_of_networks_are_as_in_ergmx(formula):
    graphs = households()
    meant = ergmx.summary_stats(ergmx.Networks(graphs), formula)
    found = statistics(models.ERGM(graphs, formula))
    assert list(found) == list(meant)
    np.testing.assert_allclose(list(found.values()), list(meant.values()))


def test_a_linear_models_offset_is_added_to_the_coefficient():
    graphs = households()
    pairs, ties = np.array([(len(g) * (len(g) - 1) / 2, g.number_of_edges()) for g in graphs]).T
    log_odds = 0.7 - np.log([len(graph) for graph in graphs])
    for formula in ("N(~edges, offset=~-log(n))", "N(~edges, ~offset(-log(n)))"):
        model = models.ERGM(graphs, formula)
        log_c = model.exact_sum.log_normalizer(np.array([[0.7]]))[0]
        found = 0.7 * model.observed[0] + model.log_base() - log_c
        assert found == pytest.approx(ties @ log_odds - pairs @ np.logaddexp(0, log_odds))


def test_a_joint_model_learns_a_linear_model_from_all_its_networks():
    graphs, formula = households(), "N(~edges + triangle, ~scale(income) + day)"
    joint = models.Joint([models.ERGM(graphs[0], formula), models.ERGM(graphs[1:], formula)])
    whole = models.ERGM(graphs, formula)
    assert joint.prior.parameters == whole.prior.parameters
    np.testing.assert_allclose(joint.observed, whole.observed)


def test_fixed_coefficients_in_the_formula_are_offsets():
    formula = "Offset(~edges + nodefactor('g') + kstar(2:3), c(0.5, -0.1), which=c(2, 5))"
    found = example("undirected", f"{formula} + offset(triangle)", False, offset_coef=[0.2])
    every = statistics(
        example("undirected", "edges + nodefactor('g') + kstar(2:3) + triangle", False)
    )
    assert statistics(found) == {k: every[k] for k in ("edges", "nodefactor.g.c", "kstar2")}
    fixed = 0.5 * every["nodefactor.g.b"] - 0.1 * every["kstar3"] + 0.2 * every["triangle"]
    assert found.log_base() == pytest.approx(fixed)


WAVES = [nx.gnp_random_graph(7, 0.4, seed=k, directed=True) for k in range(5)]


def test_a_lag_looks_so_many_waves_back():
    formula = "edges + memory('autoregression') + memory('autoregression', 3) + delrecip(lag=2)"
    y = np.array(list(map(nx.to_numpy_array, WAVES)))
    assert statistics(models.ERGM(WAVES, f"{formula} + timecov", series=True)) == {
        "edges": y[3:].sum(),
        "memory.autoregression": (y[3:] * y[2:4]).sum(),
        "memory.autoregression.lag3": (y[3:] * y[:2]).sum(),
        "delrecip.lag2": (y[3:] * y[1:3].swapaxes(1, 2)).sum(),
        "timecov": y[3:].sum((1, 2)) @ [4, 5],
    }


def test_a_separable_model_may_look_further_back():
    y = np.array(list(map(nx.to_numpy_array, WAVES))) > 0
    formula = "Form(~edges + memory('autoregression', lag=2)) + Persist(~edges)"
    found = list(statistics(models.ERGM(WAVES, formula, series=True)).values())
    union = y[2:] | y[1:-1]
    assert found == [union.sum(), (union & y[:-2]).sum(), (y[2:] & y[1:-1]).sum()]


def test_formation_and_dissolution_are_form_and_persist():
    older = models.ERGM(WAVES, formation="~edges + mutual  # New ties.", dissolution="edges")
    newer = models.ERGM(WAVES, "Form(~edges + mutual) + Persist(~edges)", series=True)
    assert statistics(older) == statistics(newer)


def test_a_model_with_every_operator_is_saved(tmp_path):
    formula = (
        "N(~edges, ~day) + F(~edges, ~nodematch('sex')) + Offset(~mm(sex ~ ., levels2=TRUE), 1, 1)"
    )
    model, key = models.ERGM(households(), formula), jax.random.key(0)
    fitted = diisjax.fit(key, model)
    fitted.save(tmp_path / "fit.npz")
    again = diisjax.sample(key, diisjax.load(tmp_path / "fit.npz"), 50)
    np.testing.assert_array_equal(again["coef"], diisjax.sample(key, fitted, 50)["coef"])
