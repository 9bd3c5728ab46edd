"""Bad input is refused with its fault named; equivalent input means the same."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import sparse

import diisjax
from diisjax import InputError, InputWarning, Settings
from diisjax.modelling.learning import Source
from diisjax.models import (
    ERGM,
    Autologistic,
    AutologisticChain,
    Custom,
    Density,
    HiddenPotts,
    Ising,
    IsingNetwork,
    NormalGamma,
    OrdinalNetwork,
    Potts,
    Strauss,
)
from tests.helpers import KEY, UNIT_SQUARE

GRID, POINT, PATH = [[1, -1], [1, 1]], [[0.5, 0.5]], nx.path_graph(3)
NORMAL = {"a": dist.Normal(0, 1)}


def stay(key, params, y):
    return y


FAULTS = [
    (lambda: Ising([[np.nan, np.nan]]), "no observed value"),
    (lambda: Ising([[]]), "no data"),
    (lambda: Ising([1, -1]), "2-dimensional"),
    (lambda: Ising([[1, 1], [1]]), "rectangular"),
    (lambda: Ising([[1, 0, -1]]), "two-valued.*-1, 0, 1"),
    (lambda: Ising(GRID, mask=[[True]]), "mask has shape"),
    (lambda: Ising(np.ones((2100, 2100), bool)), "part of the data"),
    (lambda: Ising(GRID, periodic=True), "twice"),
    (lambda: Ising(GRID, {"feild": dist.Normal()}), "'feild'.*field, coupling"),
    (lambda: Ising(GRID, {"field": (0, 1)}), "NumPyro distribution"),
    (lambda: Ising(GRID, dist.Normal()), "must be a dict"),
    (lambda: Ising(GRID, {"field": dist.Poisson(1)}), "continuous"),
    (lambda: Ising(GRID, {"field": dist.Normal(np.zeros(2), 1)}), "shape"),
    (lambda: Ising(GRID, {"field": dist.Uniform(1, 0, validate_args=False)}), "in order"),
    (lambda: NormalGamma([]), "no data"),
    (lambda: NormalGamma([1, np.inf]), "infinite"),
    (lambda: NormalGamma([1], alpha0=0), "alpha0 must be positive"),
    (lambda: AutologisticChain([1]), "at least two"),
    (lambda: Strauss([[0.5, 1.5]], 0.1, UNIT_SQUARE), "Point 0.*outside"),
    (lambda: Strauss(POINT, 0, UNIT_SQUARE), "radius must be positive"),
    (lambda: Strauss([0.5, 0.5], 0.1, UNIT_SQUARE), r"\(n, 2\)"),
    (lambda: Strauss(POINT, 0.1, [0, 1, 0, 1]), "window must be"),
    (lambda: Strauss(POINT, 0.1, [[0, 0], [1, 1]]), "no area"),
    (lambda: Strauss(POINT, 0.1, UNIT_SQUARE, {"gamma": dist.Uniform(0, 2)}), r"gamma in \[0, 1\]"),
    (lambda: Strauss(POINT, 0.1, UNIT_SQUARE, {"beta": dist.Normal()}), "support"),
    (lambda: Strauss(np.zeros((100_001, 2)), 0.1, UNIT_SQUARE), "smaller window"),
    (lambda: Potts([[0, 3]], 3), "raise n_colors"),
    (lambda: Potts([[0, 0.5]], 3), "whole numbers"),
    (lambda: Potts([[0, 0]], 1), "at least 2"),
    (lambda: IsingNetwork([[1], [0]]), "2 to 64 questions"),
    (
        lambda: IsingNetwork(pd.DataFrame({"a": [None], "b": [None]}, dtype="Int64")),
        "all are missing",
    ),
    (lambda: Autologistic([1, 0], PATH), "3 nodes"),
    (lambda: Autologistic([1, 0, 1], PATH, [[1], [np.nan], [2]]), r"covariates has NaN.*\[1, 0\]"),
    (lambda: Autologistic([1, 0, 1], PATH, [[1], [2]]), "a row for each"),
    (lambda: ERGM(np.zeros((2, 3))), "square"),
    (lambda: ERGM(nx.Graph()), "no nodes"),
    (lambda: ERGM(nx.empty_graph(10_001)), "2 to 10,000"),
    (lambda: ERGM(PATH, "edges + gwesps(1)"), "'gwesps'.*Did you mean gwesp"),
    (lambda: ERGM(PATH, "B(~edges, 'nonzero')"), "one of statnet's terms"),
    (lambda: ERGM(PATH, "triangle(size=3)"), "no argument 'size'"),
    (lambda: ERGM(PATH, "degree(1, homophily=TRUE)"), "homophily"),
    (lambda: ERGM(PATH, "b1degree(1)"), "bipartite="),
    (lambda: ERGM(PATH, "edges + offset(triangle)"), "offset_coef"),
    (lambda: ERGM(PATH, "triangle + offset(edges)", offset_coef=[-np.inf]), "forbids"),
    (lambda: ERGM(PATH, nodes={"m": [0, 0, 1]}, bipartite="m"), "0 and 1 lies within one mode"),
    (
        lambda: ERGM(nx.path_graph(900), "nodefactor('a')", nodes={"a": range(900)}),
        "899 parameters",
    ),
    (lambda: ERGM(PATH, "edges", {"coef": dist.Delta(-1.0)}), "Delta"),
    (lambda: OrdinalNetwork([[1, 2], [3, 99]]), "99.*code for no answer"),
    (lambda: OrdinalNetwork([[1, 2], [3, 1.5]]), "whole number"),
    (lambda: HiddenPotts(GRID, 3), "use Potts"),
    (lambda: ERGM(PATH, "edges + mutual"), "directed networks only"),
    (lambda: ERGM(PATH, "edges + edges"), "two statistics with the label edges"),
    (lambda: ERGM(PATH, "edges +"), "expected a name"),
    (lambda: ERGM(PATH, "kstar(__import__('os'))"), "Cannot read the formula"),
    (lambda: ERGM(PATH, "gwesp(fixed=TRUE)"), "decay must be"),
    (lambda: ERGM(PATH, "kstar(1.5)"), "whole numbers"),
    (lambda: ERGM(PATH, "nodematch('a')", nodes={"b": [1, 2, 3]}), "no attribute 'a'.*b"),
    (lambda: ERGM(PATH, "nodecov('a')", nodes={"a": [1, np.nan, 3]}), "Node 1 has a missing value"),
    (lambda: ERGM(PATH, "nodecov('a')", nodes={"a": list("xyz")}), "numbers"),
    (lambda: ERGM(PATH, "edgecov('m')"), "edge_covariates"),
    (lambda: Custom([1.0], NORMAL, stay), "either statistics"),
    (lambda: Custom([1.0, 2.0], NORMAL, stay, statistics=lambda y: y), "2 values.*1 natural"),
    (lambda: Custom([1.0], NORMAL, lambda *_: 0.0, statistics=jnp.sum), "data's shape"),
    (lambda: Density(lambda p: jnp.log(p["x"]), {"x": 0.0}), "density is positive"),
    (lambda: diisjax.sample(KEY, Ising(GRID), 0), "number of draws.*positive"),
    (lambda: diisjax.sample(KEY, Ising(GRID), 2.5), "whole number"),
    (lambda: jax.jit(diisjax.sample)(KEY, Ising(GRID), 5), "static_argnums"),
    (lambda: diisjax.sample(0, Ising(GRID), 5), "jax.random.key"),
    (lambda: diisjax.sample(jax.random.split(KEY), Ising(GRID), 5), "vmap"),
    (lambda: diisjax.sample(KEY, GRID, 5), "Expected a model"),
    (lambda: diisjax.fit(KEY, AutologisticChain(np.ones(3000))), "3000 parameters.*max_parameters"),
    (lambda: Settings(chain="gibbs"), "'rejection' or 'split'"),
    (lambda: Settings(length_scales=[1, -1]), "positive"),
    (lambda: Settings(samples=0), "samples"),
]


@pytest.mark.parametrize(("attempt", "fault"), FAULTS, ids=[fault for _, fault in FAULTS])
def test_refused(attempt, fault):
    with pytest.raises(InputError, match=fault):
        attempt()


def assert_same(one, other):
    """Apart from the text that the report quotes."""
    leaves = (jax.tree.leaves(own, lambda x: isinstance(x, Source)) for own in (one, other))
    for a, b in zip(*leaves, strict=True):
        np.testing.assert_array_equal(getattr(a, "checksum", a), getattr(b, "checksum", b))


def test_two_valued_codings_mean_the_same():
    for model in (Ising, IsingNetwork):
        assert_same(model(GRID), model(np.array(GRID) > 0))
        assert_same(model(GRID), model([[1, 0], [1, 1]]))


def test_graph_spellings_mean_the_same():
    matrix = nx.to_numpy_array(PATH)
    for graph in (matrix, matrix > 0, sparse.csr_array(matrix), pd.DataFrame(matrix)):
        assert_same(ERGM(graph, "net ~ edges + kstar(k = 2L)"), ERGM(PATH, "edges+kstar(2)"))
        assert_same(Autologistic([1, 0, 1], graph), Autologistic([1, 0, 1], PATH))


def test_weights_and_loops_are_ignored_with_a_notice():
    with pytest.warns(InputWarning, match="weights") as caught:
        assert ERGM(nx.karate_club_graph()).observed == 78
    assert caught[0].filename == __file__
    with pytest.warns(InputWarning, match="self-loops"):
        assert ERGM(np.ones((3, 3))).observed == 3


@pytest.mark.parametrize("unit", [1, 0.1, 0.3048])
def test_a_pair_exactly_at_the_radius_counts_in_any_units(unit):
    assert Strauss(np.array([[1, 2], [4, 6]]) * unit, 5 * unit, [[0, 9], [0, 9]]).observed[1] == 1


def test_default_priors_follow_the_units():
    def scale(model, name):
        return np.asarray(
            model.prior.distributions[name].mean
            if name == "beta"
            else model.prior.distributions[name].scale
        )

    small, large = (
        Strauss(np.multiply(POINT, k), 0.1 * k, np.multiply(UNIT_SQUARE, k)) for k in (1, 100)
    )
    assert scale(small, "beta") == pytest.approx(1e4 * scale(large, "beta"))
    small, large = (Autologistic([1, 0, 1], PATH, np.array([1.0, 2, 4]) * k) for k in (1, 100))
    assert scale(small, "coef") == pytest.approx(100 * scale(large, "coef"))
