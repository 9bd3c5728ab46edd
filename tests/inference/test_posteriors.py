"""The whole pipeline, with default settings, against exact posteriors."""

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import special, stats

import diisjax
from diisjax import models
from examples import exact, own_models
from tests.helpers import KEY, UNIT_SQUARE, assert_follows, assert_matches, on_grid
from tests.models.test_networks import every_graph
from tests.models.test_sums import every_row

pytestmark = pytest.mark.method

SIMULATED = diisjax.Settings(exact_sums=False)


def sample(model, settings=None):
    return diisjax.sample(KEY, model, 10_000, settings)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1e6, 1), (0, 1e5), (0, 1e-6), (1, 0)])
def test_normal_gamma_in_any_units(values, shift, scale):
    y = shift + scale * values
    assert_matches(sample(models.NormalGamma(y)), exact.normal_gamma(y))


@pytest.mark.slow
def test_normal_gamma_with_one_value_has_heavy_tails():
    assert_matches(sample(models.NormalGamma([1.5])), exact.normal_gamma(np.array([1.5])))


LATTICES = {
    "ordered": exact.draw_lattice(np.random.default_rng(0), (8, 8), 0.0, 0.6),
    "constant": np.ones((8, 8)),
    "halves": np.repeat([[1] * 8, [-1] * 8], 4, 0),
    "piled at the edge": np.indices((8, 8)).sum(0) % 2 * 2 - 1,
}


@pytest.mark.parametrize("name", LATTICES)
def test_ising(name, flat_prior, solver):
    assert_matches(
        sample(models.Ising(LATTICES[name], flat_prior)), solver.posterior(LATTICES[name])
    )


def test_draws_are_right_and_independent(draws, lattice, solver):
    assert_matches(draws, solver.posterior(lattice))
    coupling = np.asarray(draws["coupling"])
    assert len(np.unique(coupling)) == 10_000
    for lag in (1, 2, 1024, 2048):
        assert abs(np.corrcoef(coupling[lag:], coupling[:-lag])[0, 1]) < 0.04


def test_split_chain(ising, lattice, solver):
    settings = diisjax.Settings(chain="split", max_cost=20_000)
    assert_matches(sample(ising, settings), solver.posterior(lattice))


@pytest.mark.slow
def test_chain():
    generator = np.random.default_rng(0)
    y = exact.draw_chain(generator, -0.3, generator.random(19))
    draws = sample(models.AutologisticChain(y))
    laws = exact.chain_posterior(generator, y, 150_000)
    assert_matches(draws, dict(zip(draws.columns(), laws, strict=True)), limit=0.025)


PATTERNS = {
    "typical": exact.draw_pattern(np.random.default_rng(0), 25, 0.4, 0.1)[:12],
    "no close pair": (np.indices((4, 3)).reshape(2, -1).T + 0.5) / 4,
    "duplicates": np.tile(np.random.default_rng(1).random((6, 2)), (2, 1)),
    "no points": np.empty((0, 2)),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_strauss(name):
    """Posed in other units, and far from the origin."""
    window = np.array(UNIT_SQUARE) * 1e3 + 4e6
    model = models.Strauss(
        PATTERNS[name] * 1e3 + 4e6, 100, window, {"beta": dist.Uniform(0, 30e-6)}
    )
    laws = exact.strauss_posterior(np.random.default_rng(0), PATTERNS[name], 0.1, 30, 8000)
    laws["beta"] = laws["beta"]._replace(grid=laws["beta"].grid * 1e-6)
    assert_matches(sample(model), laws)


@pytest.mark.slow
def test_strauss_outgrows_a_small_capacity():
    """At gamma near 1 the process is Poisson, so beta has a gamma posterior."""
    prior = {"beta": dist.Gamma(30, 0.5), "gamma": dist.Uniform(1 - 1e-9, 1)}
    points = np.random.default_rng(0).random((20, 2))
    fitted = diisjax.fit(KEY, models.Strauss(points, 0.1, UNIT_SQUARE, prior, capacity=32))
    assert fitted.model.capacity > 32
    assert_matches(sample(fitted), {"beta": stats.gamma(50, scale=1 / 1.5)})


@pytest.mark.parametrize(
    "graph",
    [pytest.param(nx.cycle_graph(6), marks=pytest.mark.slow), nx.wheel_graph(6)],
    ids=["no triangle", "dense"],
)
def test_ergm_edges_and_triangle(graph):
    ties = exact.all_states(15, (0, 1))
    adjacency = np.zeros((len(ties), 6, 6))
    adjacency[:, *np.triu_indices(6, 1)] = ties
    statistics = np.column_stack([ties.sum(1), ((adjacency @ adjacency) * adjacency).sum((1, 2))])
    model = models.ERGM(graph, "edges + triangle")
    grid = exact.cells(-45, 45, 900)
    laws = on_grid(model, statistics, lambda eta: -(eta**2).sum(-1) / 200, grid, grid)
    for settings in (None, SIMULATED):
        draws = sample(model, settings)
        assert (draws.report.surrogate_error == 0) == (settings is None)
        assert_matches(draws, laws)


@pytest.mark.parametrize(
    ("formula", "directed"),
    [
        ("edges + kstar(1)", False),  # Collinear.
        pytest.param(
            "edges + nodematch('group')", False, marks=pytest.mark.slow
        ),  # Every tie is within a group.
        pytest.param("edges + mutual", True, marks=pytest.mark.slow),
    ],
)
def test_ergm_without_an_mle(formula, directed):
    graph = nx.empty_graph(4, nx.DiGraph if directed else nx.Graph)
    graph.add_edge(0, 2)  # The other two nodes are isolated.
    model = models.ERGM(graph, formula, nodes={"group": list("abab")})
    grid = exact.cells(-45, 45, 900)
    statistics = every_graph(4, directed, formula)
    assert_matches(
        sample(model, SIMULATED),
        on_grid(model, statistics, lambda eta: -(eta**2).sum(-1) / 200, grid, grid),
    )


def test_autologistic_with_a_raw_covariate():
    graph, x = nx.grid_2d_graph(3, 4), np.linspace(900, 2000, 12)
    y = exact.all_states(12).astype(float)
    statistics = np.column_stack([y @ x, ((y @ nx.to_numpy_array(graph)) * y).sum(1) / 2])
    model = models.Autologistic(
        y[55], graph, x, {"coef": dist.Uniform(-0.002, 0.002), "coupling": dist.Uniform(-1, 1)}
    )
    laws = on_grid(
        model, statistics, lambda eta: 0, exact.cells(-0.002, 0.002, 300), exact.cells(-1, 1, 100)
    )
    assert_matches(sample(model), laws)


@pytest.mark.parametrize(
    "labels", [[[0, 0, 1], [0, 0, 1], [0, 1, 1]], [[2] * 3] * 3], ids=["two", "one"]
)
def test_potts_with_a_colour_that_never_occurs(labels):
    y = exact.all_states(9, (0, 1, 2)).reshape(-1, 3, 3)
    equal = (np.diff(y, axis=1) == 0).sum((1, 2)) + (np.diff(y, axis=2) == 0).sum((1, 2))
    model = models.Potts(labels, 3, prior={"coupling": dist.Uniform(0, 4)})
    assert_matches(
        sample(model), on_grid(model, equal[:, None], lambda eta: 0, exact.cells(0, 4, 800))
    )


@pytest.mark.parametrize(
    ("yes", "exact_sums"), [(30, True), (0, True), (30, False), (1, False), (0, False)]
)
def test_ising_network_with_a_question_that_few_affirm(yes, exact_sums):
    generator = np.random.default_rng(0)
    answers = generator.random((80, 4)) < 0.25 + 0.5 * (generator.random((80, 1)) < 0.4)
    answers[:, 0] = np.arange(80) < yes
    model, statistics = models.IsingNetwork(answers), every_row((2,) * 4)[1]
    draws = sample(model, diisjax.Settings(exact_sums=exact_sums))
    assert (draws.report.surrogate_error == 0) == exact_sums
    assert_follows(
        draws,
        lambda eta: (
            eta @ model.observed
            - 80 * exact.enumerated_log_c(statistics, eta)
            - (eta**2).sum(1) / 12.5
        ),
    )


@pytest.mark.slow
def test_eight_parameters_with_a_rare_covariate():
    generator = np.random.default_rng(0)
    x = np.column_stack([np.ones(12), np.arange(12) < 2, generator.normal(size=(12, 5))])
    graph, y = nx.grid_2d_graph(3, 4), exact.all_states(12).astype(float)
    statistics = np.column_stack([y @ x, ((y @ nx.to_numpy_array(graph)) * y).sum(1) / 2])
    prior = {"coef": dist.Normal(0, 0.5), "coupling": dist.Normal(0, 0.5)}
    model = models.Autologistic(y[1234], graph, x, prior)
    assert_follows(
        sample(model),
        lambda eta: (
            eta @ model.observed - special.logsumexp(eta @ statistics.T, 1) - 2 * (eta**2).sum(1)
        ),
        count=60_000,
    )


def graphs_on_five_nodes():
    ties = exact.all_states(10, (0, 1))
    adjacency = np.zeros((len(ties), 5, 5))
    adjacency[:, *np.triu_indices(5, 1)] = ties
    adjacency += adjacency.swapaxes(1, 2)
    return ties, (adjacency @ adjacency)[:, *np.triu_indices(5, 1)]


@pytest.mark.parametrize(
    "settings", [None, pytest.param(SIMULATED, marks=pytest.mark.slow)], ids=["summed", "simulated"]
)
def test_an_estimated_decay_beside_an_offset(settings):
    ties, shared = graphs_on_five_nodes()
    graph = nx.house_x_graph()
    prior = {"coef": dist.Normal(0, 1), "decay": dist.Uniform(0, 3)}
    model = models.ERGM(graph, "offset(edges) + gwesp", prior, offset_coef=[-0.7])
    coef, decay = exact.cells(-5, 5, 200), exact.cells(0, 3, 100)[:, None, None]
    gwesp = (np.exp(decay) * (1 - (1 - np.exp(-decay)) ** shared) * ties).sum(2)
    energy = coef[:, None, None] * gwesp - 0.7 * ties.sum(1)
    seen = (ties == nx.to_numpy_array(graph)[np.triu_indices(5, 1)]).all(1).argmax()
    log_posterior = special.log_softmax(energy, 2)[..., seen] + stats.norm.logpdf(coef)[:, None]
    fitted = diisjax.fit(KEY, model, settings)
    laws = exact.marginals(log_posterior, coef, decay.ravel())
    assert_matches(sample(fitted), dict(zip(["coef[gwesp]", "decay[gwesp]"], laws, strict=True)))
    log_evidence = special.logsumexp(log_posterior) + np.log(0.05 / 100)
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence, abs=0.1)


@pytest.mark.slow
def test_pairs_that_cannot_have_a_tie():
    """Two classrooms, by a constraint and by an offset."""
    graph = nx.disjoint_union(nx.house_graph(), nx.path_graph(5))
    room, (ties, shared) = np.arange(10) // 5, graphs_on_five_nodes()
    statistics = np.column_stack([ties.sum(1), (ties * shared).sum(1) / 3])
    grid, prior = exact.cells(-8, 8, 200), {"coef": dist.Normal(0, 2)}
    eta = np.stack(np.meshgrid(grid, grid, indexing="ij"), -1)
    log_posterior = (
        eta @ [10, 1] - 2 * exact.enumerated_log_c(statistics, eta) - (eta**2).sum(-1) / 8
    )
    laws = dict(
        zip(
            ["coef[edges]", "coef[triangle]"],
            exact.marginals(log_posterior, grid, grid),
            strict=True,
        )
    )
    for formula, how in (
        ("", {"nodes": {"room": room}, "constraints": "blockdiag('room')"}),
        (
            " + offset(edgecov(x))",
            {"edge_covariates": {"x": room != room[:, None]}, "offset_coef": [-np.inf]},
        ),
    ):
        assert_matches(sample(models.ERGM(graph, "edges + triangle" + formula, prior, **how)), laws)


@pytest.mark.slow
def test_com_poisson_regression_where_the_series_overflows():
    y, x = own_models.two_groups(np.random.default_rng(0))
    assert y.max() > 400_000
    assert_matches(sample(own_models.com_poisson(y, x)), own_models.com_poisson_posterior(y, x))


@pytest.mark.slow
def test_truncated_student_t():
    """Without the chains that start far out, its hinges invent a mode near loc = -7."""
    y = own_models.truncated_t_data(np.random.default_rng(0))
    assert_matches(sample(own_models.truncated_t(y)), own_models.truncated_t_posterior(y))


def test_plain_density():
    def log_density(params):
        return (
            dist.Gamma(2.0, 3.0).log_prob(params["rate"])
            + dist.StudentT(4.0, 50.0).log_prob(params["x"]).sum()
        )

    model = models.Density(
        log_density, {"rate": 1.0, "x": np.zeros(2)}, {"rate": constraints.positive}
    )
    laws = {"rate": stats.gamma(2, scale=1 / 3), "x[0]": stats.t(4, 50), "x[1]": stats.t(4, 50)}
    assert_matches(diisjax.sample(jax.random.key(1), model, 100_000), laws, limit=0.006)


def test_plain_density_with_a_far_mode():
    mixture = dist.MixtureSameFamily(
        dist.Categorical(np.array([0.7, 0.3])), dist.Normal(np.array([0.0, 60.0]), 1)
    )
    model = models.Density(lambda params: mixture.log_prob(params["x"]), {"x": 0.0})
    grid = exact.cells(-6, 66, 7200)
    assert_matches(
        sample(model), {"x": exact.marginals(np.asarray(mixture.log_prob(grid)), grid)[0]}
    )
