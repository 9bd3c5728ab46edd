"""Terms that users write, against the built-in ones."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import diisjax
from diisjax import InputError, models
from diisjax.runtime import rng
from tests.helpers import untrusted
from tests.networks.examples import random_counts

KEY, SLOW = jax.random.key(0), pytest.mark.slow


def gwesp(ties):
    return np.exp(0.5) * (ties * (1 - (1 - np.exp(-0.5)) ** (ties @ ties))).sum() / 2


def paths(ties):
    """The second statistic sorts, which no built-in term does."""
    return jnp.array([(ties * (ties @ ties)).sum(), jnp.sort(ties.sum(1) ** 2).sum()])


def after_steps(model, theta):
    @jax.jit
    def run(model):
        step = model.kernel(jnp.tile(jnp.array(theta), (model.lanes, 1)))
        start = model.initial(np.uint64(0), np.zeros(model.lanes, int))
        return jax.lax.fori_loop(0, 3, lambda k, s: step(rng.fold_in(np.uint64(0), k), s), start)

    state = run(model)
    return model.display.present(np.asarray(model.realize(state))), model.statistics(state)


@pytest.mark.parametrize("response", [None, "count"])
def test_the_simulator_keeps_count_of_an_own_term(response):
    generator = np.random.default_rng(0)
    each = [random_counts(generator, nodes, True) for nodes in (5, 8, 5)]
    each = each if response else [1 * (own > 0) for own in each]
    formula = "edges + N(~paths, ~n)"
    model = models.ERGM(each, formula, terms={"paths": paths}, response=response)
    assert model.statistic_names[1:3] == ("N(1)~paths.0", "N(n)~paths.0")

    def by_hand(networks):
        return sum(np.outer(paths(own * 1.0), [1, len(own)]).ravel() for own in networks)

    np.testing.assert_allclose(model.observed[1:], by_hand(each))
    networks, statistics = after_steps(model, [-0.5, 0.002, 0, -0.01, 0])
    assert np.abs(networks["1"][0] - each[1]).sum() > 5
    np.testing.assert_allclose(statistics[0, 1:], by_hand(own[0] for own in networks.values()))


def test_an_own_term_takes_the_place_of_a_built_in_one():
    model = models.ERGM(nx.path_graph(4), "edges + triangle", terms={"triangle": jnp.sum})
    assert list(model.observed) == [3, 6]


def assert_alike(one, other, limit):
    np.testing.assert_array_less(abs(one.mean(0) - other.mean(0)) / other.std(0), limit)
    np.testing.assert_allclose(one.std(0), other.std(0), rtol=limit)


def test_a_tiny_network_is_summed_and_its_fit_needs_the_same_function(tmp_path):
    graph = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4)])
    model = models.ERGM(graph, "edges + closure", terms={"closure": gwesp})
    built_in = models.ERGM(graph, "edges + gwesp(0.5, fixed=TRUE)")
    theta = np.array([[-1.0, 0.6], [0.5, -0.3]])
    found, meant = (
        own.exact_sum.with_tables().exact_sum.log_normalizer(theta) for own in (model, built_in)
    )
    np.testing.assert_allclose(found, meant)
    diisjax.fit(KEY, model).save(tmp_path / "fit.npz")
    assert diisjax.load(tmp_path / "fit.npz", model).report.ok
    same_on_data = {"closure": lambda ties: gwesp(ties) * (ties.sum() < 12)}
    with pytest.raises(InputError, match="another likelihood"):
        diisjax.load(
            tmp_path / "fit.npz", models.ERGM(graph, "edges + closure", terms=same_on_data)
        )


@SLOW
def test_a_built_in_term_written_again_gives_the_same_posterior():
    graph = nx.connected_watts_strogatz_graph(30, 4, 0.3, seed=0)
    own = models.ERGM(graph, "edges + closure", terms={"closure": gwesp})
    built_in = models.ERGM(graph, "edges + gwesp(0.5, fixed=TRUE)")
    assert_alike(*(diisjax.sample(KEY, model, 20_000)["coef"] for model in (own, built_in)), 0.07)


@SLOW
def test_a_nan_that_only_the_simulator_meets_is_not_ok():
    graph = nx.gnm_random_graph(8, 10, seed=0)

    def holed(ties):
        return jnp.where((ties.sum() == 22) & (ties[0].sum() == 2), jnp.nan, gwesp(ties))

    draws = untrusted(models.ERGM(graph, "edges + holed", terms={"holed": holed}))
    assert np.isnan(draws["coef"]).all()
