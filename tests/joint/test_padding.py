"""Members of unlike size are simulated in one shape, and keep their own distributions."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import diisjax
from diisjax import models
from diisjax.families.joint.classes import size_classes
from diisjax.families.points.cells import Grid
from diisjax.simulation.chains import simulate
from examples import exact
from tests.helpers import KEY, UNIT_SQUARE, assert_simulates


def simulated(model, theta, samples=64, thinning=2):
    z = np.tile(model.prior.unconstrain(np.array(theta, float)), (16, 1))
    batch = simulate(np.uint64(1), model, z, np.int64(thinning), samples)
    assert not np.any(batch.full)
    return np.asarray(batch.statistics).reshape(-1, batch.statistics.shape[-1])


def sums_of(each):
    """The values of a sum of independent statistics, and the log of how often each occurs."""
    tables = [zip(*np.unique(own, return_counts=True, axis=0), strict=True) for own in each]
    combinations = [list(zip(*chosen, strict=True)) for chosen in itertools.product(*tables)]
    values = np.array([sum(values) for values, _ in combinations], float)
    return values, np.array([np.log(counts).sum() for _, counts in combinations])


def test_classes_weigh_padding_against_compiling():
    assert size_classes([3.0, 1.0, 2.0]) == [[1, 2, 0]]
    assert size_classes([1.0, 5000.0, 2.0, 4990.0]) == [[3, 1], [0, 2]]


@pytest.mark.parametrize("theta", [[0.2, 0.2], [0.03, 0.7]])  # The second needs cluster moves.
def test_lattices_of_three_shapes_are_simulated_as_one(theta):
    kinds = [((2, 5), False), ((3, 3), True), ((1, 3), False)]
    joint = models.Joint([models.Ising(np.ones(shape), periodic=ring) for shape, ring in kinds])
    assert len(joint.groups.places) == 1
    each = [
        exact.ising_statistics(exact.all_states(np.prod(shape)).reshape(-1, *shape), ring)
        for shape, ring in kinds
    ]
    assert_simulates(joint, theta, *sums_of(each))


def test_colours_on_two_shapes():
    shapes, each = [(2, 4), (3, 2)], []
    for shape in shapes:
        y = exact.all_states(np.prod(shape), (0, 1, 2)).reshape(-1, *shape)
        each.append(sum((np.diff(y, axis=k) == 0).sum((1, 2)) for k in (1, 2))[:, None])
    joint = models.Joint([models.Potts(np.eye(*shape), 3) for shape in shapes])
    assert len(joint.groups.places) == 1
    assert_simulates(joint, [1.1], *sums_of(each))


def test_maps_keep_their_own_graphs_and_covariates():
    graphs, each, members = [nx.star_graph(4), nx.cycle_graph(3)], [], []
    for graph in graphs:
        y, x = exact.all_states(len(graph)), np.arange(len(graph))[:, None] - 1.0
        pairs = sum(y[:, a] * y[:, b] for a, b in graph.edges)
        each.append(np.column_stack([y @ x, pairs]))
        members.append(models.Autologistic(y[1], graph, x))
    joint = models.Joint(members)
    assert len(joint.groups.places) == 1
    assert_simulates(joint, [0.2, 0.5], *sums_of(each))


def test_padded_images_keep_their_statistics_and_shapes():
    random = np.random.default_rng(0)
    images = [random.normal(size=shape) for shape in [(4, 6, 2), (5, 3, 2)]]
    joint = models.Joint([models.HiddenPotts(image, 2) for image in images])
    theta = joint.guess()

    @jax.jit
    def at_start(own):
        state = own.initial(np.uint64(0), np.zeros(own.lanes, int))
        return own.statistics(state)[0], own.anchor(theta)[1]

    given = joint.latent.conditional()
    assert len(given.groups.places) == 1
    for own, (padded, _) in zip(given.members, given.padded_factors(theta), strict=True):
        assert_allclose(np.hstack(at_start(padded)), np.hstack(at_start(own)), 1e-5, 1e-4)
    for member, image in zip(joint.members, images, strict=True):
        flat = np.pad(image.reshape(1, -1, 2), ((0, 0), (0, 9), (0, 0)))
        assert_array_equal(member.padding.trimmed(flat)[0], image)


@pytest.mark.slow
def test_missing_cells_are_imputed_in_their_own_shapes():
    random = np.random.default_rng(0)
    each = [exact.draw_lattice(random, shape, 0.1, 0.2) * 1.0 for shape in [(4, 6), (5, 3), (3, 3)]]
    each[0][1, 2] = each[1][4, 0] = np.nan
    joint = models.Joint([models.Ising(own) for own in each])
    draws = diisjax.sample(KEY, joint, 100)
    for own, found in zip(each, diisjax.impute(KEY, joint, draws, 4).values(), strict=True):
        assert_array_equal(np.where(np.isnan(own), np.nan, found[0]), own)
    shapes = [own.shape[1:] for own in diisjax.predict(KEY, joint, draws, 4).values()]
    assert shapes == [own.shape for own in each]


def test_patterns_keep_their_own_windows_and_covariates():
    """Without an interaction, the statistics' means are the gradient of the exact sum."""
    random = np.random.default_rng(0)
    windows = [shapely.box(0, 0, 2, 1), shapely.Polygon([(0, 0), (1, 0), (0.2, 1.5)])]
    windows.append(shapely.Point(0.5, 0.5).buffer(0.6))
    members = []
    for count, window in zip((30, 3, 12), windows, strict=True):
        raster = random.normal(size=(count + 4, 7)), [[-0.2, 2.1], [-0.3, 1.6]]
        points = 0.3 + 0.2 * random.random((count, 2))
        marks = np.resize(["a", "b"], count)
        members.append(
            models.PointProcess(points, window, "Poisson()", {"z": raster}, marks, trend="~marks*z")
        )
    joint, theta = models.Joint(members), np.array([1.5, 0.3, 0.5, -0.8])
    assert len(joint.groups.places) == 1

    def log_c(theta):
        return sum(own.exact_sum.log_normalizer(theta[None])[0] for own in joint.members)

    assert_allclose(joint.exact_sum.log_normalizer(theta[None])[0], log_c(theta))
    found = simulated(joint, theta, 256)
    assert_allclose((found.mean(0) - jax.grad(log_c)(theta)) / found.std(0), 0, atol=0.035)


def test_padded_patterns_start_at_their_data():
    random = np.random.default_rng(0)
    joint = models.Joint([models.Strauss(random.random((n, 2)), 0.1, UNIT_SQUARE) for n in (2, 60)])
    assert len(joint.groups.places) == 1
    assert joint.members[0].capacity > 64  # It is simulated with about 31 points.

    @jax.jit
    def laid_out(joint):
        step = joint.kernel(np.tile([30.0, 0.5], (joint.lanes, 1)))
        return joint.statistics(step(np.uint64(0), joint.initial(np.uint64(0), np.zeros(32, int))))

    assert_array_equal(laid_out(joint)[0], joint.observed)


def test_a_common_grid_is_as_wide_and_deep_as_each():
    common = Grid.covering([Grid(10, 20, 32), Grid(20, 10, 64)], [1000, 1200])
    assert common == Grid(10, 10, 128)


def test_a_trend_in_x_alone_needs_few_pixels_and_means_the_same():
    points, trend = (
        np.random.default_rng(0).random((20, 2)),
        "~ poly({0}, 2) * scale({0}) - scale({0})",
    )
    few = models.PointProcess(points, UNIT_SQUARE, trend=trend.format("x"))
    many = models.PointProcess(
        points, UNIT_SQUARE, covariates={"u": lambda x, y: x}, trend=trend.format("u")
    )
    assert few.region.status.size * 256 == many.region.status.size
    assert_allclose(few.observed, many.observed)
    theta = np.array([[3.0, 100.0, -50.0, 10.0, 20.0]])
    assert_allclose(few.exact_sum.log_normalizer(theta), many.exact_sum.log_normalizer(theta))


def test_only_a_polynomial_trend_gets_fewer_pixels():
    points = np.random.default_rng(0).random((20, 2))
    smooth, stepped, steep = (
        models.PointProcess(points, UNIT_SQUARE, trend=f"~ x + {term}")
        for term in ("I(y^2)", "I(y > 0.3)", "I(y^-0.5)")
    )
    assert 4 * smooth.region.status.size == stepped.region.status.size == steep.region.status.size
    log_c = smooth.exact_sum.log_normalizer(np.array([[1.0, 3.0, 0.0]]))[0]
    assert log_c == pytest.approx(np.e * np.expm1(3) / 3 - 1, rel=1e-4)


@pytest.mark.slow
def test_large_patterns_share_a_sorted_grid():
    """With gamma at 1 they are Poisson's, whose close pairs have a known mean."""
    random, radius, widths = np.random.default_rng(0), 0.02, np.array([1.0, 1.3])
    members = [
        models.Strauss(random.random((int(1000 * w), 2)) * [w, 1], radius, [[0, w], [0, 1]])
        for w in widths
    ]
    joint = models.Joint(members)
    assert len(joint.groups.places) == 1
    assert joint.members[0].grid.is_sorted
    found = simulated(joint, [1000.0, 1 - 1e-9], 16, 4)
    close = np.pi * radius**2 * widths - 4 / 3 * radius**3 * (widths + 1) + radius**4 / 2
    expected = [1000 * widths.sum(), 1000**2 / 2 * close.sum()]
    assert_allclose((found.mean(0) - expected) / found.std(0), 0, atol=0.13)
