"""Change statistics against recomputing them, and each reference's simulator against
enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from diisjax import models
from diisjax.families.networks import several, views
from diisjax.families.networks.valued import conditional, terms
from diisjax.runtime import rng
from tests.helpers import assert_simulates
from tests.networks.examples import every_network, mutual_minima, random_counts, transitive_weights

SLOW = [pytest.mark.slow, pytest.mark.method]
ANY = """sum + sum(0.5) + sum(1.5) + nonzero + CMP + atleast(2) + atmost(1) + greaterthan(3)
    + smallerthan(3) + equalto(2) + ininterval(1, 4) + nodematch('g') + nodecov('z', 'nonzero')
    + transitiveweights() + transitiveweights('geomean', 'sum', 'geomean')
    + transitiveweights('min', 'sum', 'min') + transitiveweights('geomean', 'max', 'geomean')
    + transitiveties(1) + N(~sum(2), ~0 + n)"""
EVERY_TERM = {
    False: f"{ANY} + nodecovar + N(~nodesqrtcovar(TRUE), ~n)",
    True: f"""{ANY} + mutual + mutual('nabsdiff') + mutual('product') + mutual('geometric')
        + mutual('threshold', 1) + nodeocovar(TRUE) + nodeicovar + cyclicalties + cyclicalweights()
        + cyclicalweights('geomean', 'sum', 'min')
        + N(~nodeosqrtcovar + nodeisqrtcovar(TRUE), ~n)""",
}


def with_every_term(directed):
    """One network has more nodes than a word has bits."""
    generator = np.random.default_rng(0)
    each = [random_counts(generator, *own) for own in ((7, directed), (70, directed, 0.15))]
    nodes = [{"g": np.arange(len(own)) % 2, "z": np.cos(range(len(own)))} for own in each]
    return models.ERGM(each, EVERY_TERM[directed], nodes=nodes, response="count")


def recomputed(model, data):
    ties = several.side_by_side(list(data.values()))
    return model.formula.kinds.total(views.Sparse(model.space, ties))


def test_those_formulas_hold_every_term():
    words = set(" ".join(EVERY_TERM.values()).replace("(", " ").replace("~", " ").split())
    assert set(terms.TERMS) <= words | {"edges"}


@pytest.mark.parametrize("directed", [False, True])
def test_every_change_statistic_is_the_difference_of_the_statistics(directed):
    model, values = with_every_term(directed), np.array([0, 1, 3, 9], np.int32)
    tied = model.pairs[model.seen_at(model.pairs) > 0]
    pairs = np.concatenate([model.pairs[:14], tied[-12:], model.pairs[-4:]])
    before = recomputed(model, model.data)
    for pair, changes in zip(pairs, conditional.changes(model, pairs, values), strict=True):
        for value, change in zip(values, changes, strict=True):
            data = model.laid_out(pair[None], value, model.starts.values[0])
            np.testing.assert_allclose(change, recomputed(model, data) - before, atol=1e-8)


@pytest.mark.parametrize("directed", [pytest.param(own, marks=SLOW) for own in (False, True)])
def test_the_changes_of_a_sweep_add_up_to_the_statistics(directed):
    """This also sees what the simulator keeps beside the values, and moves of two ties at once."""
    model = with_every_term(directed)

    @jax.jit
    def run(model):
        step = model.kernel(jnp.tile(model.guess(), (model.lanes, 1)))
        start = model.initial(np.uint64(0), np.zeros(model.lanes, int))
        return jax.lax.fori_loop(0, 3, lambda k, s: step(rng.fold_in(np.uint64(0), k), s), start)

    state = jax.device_get(run(model))
    assert np.sum(state.values[0] != model.starts.values[0]) > 300
    data = {name: own[0] for name, own in model.present(state.values).items()}
    np.testing.assert_allclose(state.statistics[0], recomputed(model, data), atol=1e-6)


def by_hand(stack, each, directed):
    found = [each.sum(1), (each != 0).sum(1), transitive_weights(stack, directed)]
    return np.column_stack(found + [mutual_minima(stack)] * directed)


def built(data, directed, reference):
    formula = "sum + nonzero + transitiveweights()" + " + mutual" * directed
    return models.ERGM(data, formula, directed=directed, reference=reference)


@pytest.mark.parametrize(
    ("reference", "values", "log_reference", "directed", "theta"),
    [
        ("Poisson", range(24), lambda y: -special.gammaln(y + 1), False, [0.6, -1.5, 0.4]),
        ("Geometric", range(70), np.zeros_like, False, [-0.45, -1.0, 0.2]),
        ("Binomial(3)", range(4), lambda y: np.log(special.comb(3, y)), True, [0, -2, 0.3, 0.7]),
        ("DiscUnif(1, 5)", range(1, 6), np.zeros_like, True, [-0.5, 0.0, 0.2, 0.6]),
    ],
)
def test_a_reference_is_simulated(reference, values, log_reference, directed, theta):
    stack, each = every_network(3, directed, values)
    statistics = by_hand(stack, each, directed)
    data = stack[np.flatnonzero((each.sum(1) == 8) & (each.max(1) == 3))[0]]
    model = built(data, directed, reference)
    if reference.startswith("DiscUnif"):  # Every pair has a tie.
        formula, statistics = "sum + transitiveweights() + mutual", np.delete(statistics, 1, 1)
        model, theta = models.ERGM(data, formula, reference=reference), np.delete(theta, 1)
    assert_simulates(model, theta, statistics, log_reference(each).sum(1), thinning=8)


def test_negative_values_are_simulated():
    stack, each = every_network(3, True, range(-1, 3))
    statistics = np.c_[each.sum(1), (each != 0).sum(1), mutual_minima(stack)]
    model = models.ERGM(stack[700], "sum + nonzero + mutual", reference="DiscUnif(-1, 2)")
    assert_simulates(model, [-0.6, -0.5, 0.8], statistics, thinning=8)


@pytest.mark.parametrize(("nodes", "directed"), [(4, False), pytest.param(3, True, marks=SLOW)])
def test_a_sweep_may_pass_most_pairs_by(nodes, directed):
    """As in a large sparse network, in which a pair is visited for a reason or else seldom."""
    stack, each = every_network(nodes, directed, range(4))
    model = built(stack[1], directed, "Binomial(3)")
    model = model.replaced(tuning=model.tuning._replace(visited=np.float32(0.25)))
    theta, log_reference = [-0.4, -2.0, 0.5, 0.8][: 3 + directed], np.log(special.comb(3, each))
    assert_simulates(model, theta, by_hand(stack, each, directed), log_reference.sum(1), None, 20)


@pytest.mark.parametrize("seen", [(0, 0), pytest.param((120, 125), marks=SLOW)])
def test_a_pair_moves_between_zero_and_the_hundreds(seen):
    """Both ties are 0, or else both are near 120. No path of single moves joins the two."""
    stack, each = every_network(2, True, range(220))
    statistics = np.c_[each.sum(1), (each != 0).sum(1), mutual_minima(stack)]
    theta, log_reference = np.array([4.55, -120.7, 0.5]), -special.gammaln(each + 1).sum(1)
    chances = special.softmax(statistics @ theta + log_reference)
    assert 0.2 < chances[0] < 0.8
    assert chances[statistics[:, 1] == 1].sum() < 1e-6
    like = models.ERGM([[0, 120], [125, 0]], "sum + nonzero + mutual", response="count")
    starts = jax.tree.map(lambda own: own[np.array([0 if any(seen) else 1, 1, 2])], like.starts)
    tuning = like.tuning._replace(dropped=np.full_like(like.tuning.dropped, 0.3))
    model = like.replaced(starts=starts, tuning=tuning)
    assert_simulates(model, theta, statistics, log_reference, thinning=64)
