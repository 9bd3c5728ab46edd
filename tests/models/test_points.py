"""Interactions against brute force, and the simulator against an identity that it must satisfy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import shapely
import xarray as xr
from scipy import spatial, stats

import diisjax
from diisjax import InputError, InputWarning, models
from diisjax.families.points import cells
from diisjax.simulation.chains import simulate
from tests.helpers import KEY, UNIT_SQUARE, assert_follows

PLOT = shapely.Polygon(
    [(0, 0), (1, 0.1), (0.9, 1), (0.1, 0.8)], [[(0.4, 0.4), (0.6, 0.4), (0.5, 0.6)]]
)


def scattered(count, window=PLOT, seed=0, apart=0.0):
    places = np.random.default_rng(seed).uniform(
        window.bounds[:2], window.bounds[2:], (4 * count, 2)
    )
    places = places[shapely.contains_xy(window, *places.T)]
    crowded = spatial.KDTree(places).query_pairs(apart, output_type="ndarray")[:, 1]
    return np.delete(places, crowded, 0)[:count]


def brute_force(name, points, marks):
    gaps = spatial.distance.pdist(points)
    if name == "Geyer(0.1, 1.5)":
        return [np.minimum((spatial.distance.squareform(gaps) <= 0.1).sum(1) - 1, 1.5).sum()]
    if name == "AreaInter(0.05)":
        union = shapely.union_all(shapely.buffer(shapely.points(points), 0.05, quad_segs=64))
        return [len(points) - union.area / (np.pi * 0.05**2)]
    first, second = np.triu_indices(len(points), 1)
    kind = marks[first] + marks[second]
    return {
        "Hardcore(0.02)": [],
        "Strauss(0.1)": [np.sum(gaps <= 0.1)],
        "StraussHard(0.1, 0.02)": [np.sum(gaps <= 0.1)],
        "PairPiece(r=c(0.05, 0.1))": [np.sum(gaps < 0.05), np.sum((gaps >= 0.05) & (gaps < 0.1))],
        "MultiStrauss(r=c(0.1, 0.05, 0.08))": [
            np.sum((kind == k) & (gaps <= r)) for k, r in enumerate([0.1, 0.05, 0.08])
        ],
    }[name]


GAMMAS = {
    "Hardcore(0.02)": [],
    "Strauss(0.1)": [0.4],
    "StraussHard(0.1, 0.02)": [1.05],
    "Geyer(0.1, 1.5)": [1.8],
    "PairPiece(r=c(0.05, 0.1))": [0.2, 0.7],
    "MultiStrauss(r=c(0.1, 0.05, 0.08))": [0.3, 0.8, 0.5],
    "AreaInter(0.05)": [3.0],
}


@pytest.mark.parametrize("name", GAMMAS)
def test_statistics(name):
    points, marks = scattered(60, apart=0.02), np.arange(60) % 2
    model = models.PointProcess(points, PLOT, name, {"x": lambda x, y: x}, marks)
    expected = [30, 30, points[:, 0].sum(), *brute_force(name, points, marks)]
    np.testing.assert_allclose(model.observed, expected, rtol=0.01 if "Area" in name else 1e-12)


def patterns(model, theta, count, report, steps=3):
    params = model.prior.unpack(np.tile(theta, (count, 1)))
    fixed = diisjax.Draws(
        params,
        jax.tree.map(lambda x: steps if x is report.thinning else x, report),
        model.prior.parameters,
    )
    found = diisjax.predict(KEY, model, fixed, count)
    return [one[~np.isnan(one[:, 0])] for one in found], diisjax.predictive_check(
        KEY, model, fixed, 32
    )


@pytest.mark.parametrize(
    ("name", "is_sorted"),
    [
        pytest.param(name, is_sorted, marks=[pytest.mark.slow] * (not name.startswith(quick)))
        for name in GAMMAS
        for is_sorted, quick in ((False, "Strauss("), (True, "Geyer"))
    ],
)
def test_the_georgii_nguyen_zessin_identity(name, is_sorted, draws, monkeypatch):
    """The mean number of points is the integral of the conditional intensity, whose values here
    come from the whole pattern's statistics, which the simulator does not use."""
    monkeypatch.setattr(cells, "_MOST_UNSORTED", 0 if is_sorted else np.inf)
    marks = np.arange(24) % 2
    model = models.PointProcess(
        scattered(24, apart=0.02), PLOT, name, {"x": lambda x, y: x}, marks, capacity=128
    )
    assert model.grid.is_sorted == is_sorted
    theta = np.array([2.4, 2.7, 0.8, *GAMMAS[name]])
    weights = np.append(np.log(theta[3:]), [-1e4] * model.interaction.has_core)
    simulated, check = patterns(model, theta, 1024, draws.report)
    places, gaps = scattered(1024 * 8, seed=1).reshape(1024, 8, 2), []
    for pattern, own in zip(simulated, places, strict=True):
        xy, kinds = pattern[:, :2], pattern[:, 2].astype(int)
        assert shapely.intersects_xy(PLOT.buffer(1e-5), *xy.T).all()
        base, rates = model.interaction.total(xy, kinds), []
        for k, place in enumerate(own):
            change = model.interaction.total(np.vstack([xy, place]), np.append(kinds, k % 2)) - base
            rates.append(np.exp(theta[k % 2] + theta[2] * place[0] + weights @ change))
        gaps.append(len(xy) - 2 * PLOT.area * np.mean(rates))
    error = np.std(gaps) / 32
    assert abs(np.mean(gaps)) < 3.5 * error
    assert error < 0.025 * np.mean(list(map(len, simulated)))
    running = np.transpose(list(check.simulated.values()))[:, 3:]
    totals = [model.interaction.total(one[:, :2], one[:, 2].astype(int)) for one in simulated[:32]]
    np.testing.assert_allclose(running, np.array(totals)[:, : len(GAMMAS[name])], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Strauss(0.02)", "Geyer(0.02, 100)"])
def test_a_large_pattern_in_cells_is_poisson_at_gamma_one(name):
    model = models.PointProcess(
        scattered(1500, shapely.box(0, 0, 2, 1)),
        [[0, 2], [0, 1]],
        name,
        prior={"gamma": dist.Uniform(0, 1)},
    )
    assert model.grid.cells > 9
    z = np.tile(model.prior.unconstrain(np.array([np.log(750), 1.0])), (8, 1))
    count, pairs = (
        np.array(simulate(np.uint64(0), model, z, np.int64(3), 40).statistics).reshape(-1, 2).T
    )
    close = np.pi * 0.02**2 * 2 - 4 / 3 * 0.02**3 * 3 + 0.02**4 / 2
    assert count.mean() == pytest.approx(1500, abs=0.13 * count.std())
    assert count.var() == pytest.approx(1500, rel=0.15)
    assert pairs.mean() == pytest.approx(
        750**2 * close / (1 if "Geyer" in name else 2), abs=0.13 * pairs.std()
    )


def test_a_crowded_stretch_is_reported_and_gets_more_room():
    model = models.PointProcess(
        scattered(300, shapely.box(0, 0, 1, 1)), UNIT_SQUARE, "Geyer(0.05, 2)"
    )
    z = np.tile(model.prior.unconstrain(np.array([np.log(300), 1.0])), (8, 1))

    def full(own):
        return simulate(np.uint64(0), own, z, np.int64(1), 4).full.mean()

    narrow = model.replaced(grid=cells.Grid(7, 7, 32))
    assert full(narrow) > 0.9
    assert full(narrow.replaced(grid=narrow.grid.deepened(0).deepened(0))) == 0


@pytest.mark.slow
@pytest.mark.method
def test_a_poisson_process_in_utm_with_its_evidence():
    points = scattered(200, shapely.box(0, 0, 1, 1)) ** [1.5, 1] * 100 + [5e5, 4e6]
    prior = {"coef": dist.Normal(0.0, np.array([10.0, 1.0]))}
    model = models.PointProcess(
        points,
        [[5e5, 5e5 + 100], [4e6, 4e6 + 100]],
        covariates={"east": lambda x, y: x - 5e5},
        prior=prior,
    )
    fitted = diisjax.fit(KEY, model)

    def log_density(theta):
        expected = np.exp(theta[:, 0]) * 100 * np.expm1(100 * theta[:, 1]) / theta[:, 1]
        return theta @ model.observed - expected + 1e4 + stats.norm(0, [10, 1]).logpdf(theta).sum(1)

    log_evidence = assert_follows(diisjax.sample(KEY, fitted, 10_000), log_density)
    assert fitted.report.surrogate_error == 0
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence, abs=0.03)


@pytest.mark.slow
@pytest.mark.method
def test_shifting_and_rescaling_change_the_posterior_only_as_they_must():
    def posterior(scale, shift):
        window, points = (
            shapely.transform(PLOT, lambda xy: xy * scale + shift),
            scattered(40) * scale + shift,
        )
        model = models.PointProcess(
            points, window, f"Strauss({0.08 * scale})", {"y": lambda x, y: y}
        )
        (intercept, slope), gamma = (
            np.asarray(part).T for part in diisjax.sample(KEY, model, 10_000).params.values()
        )
        return intercept + slope * shift + 2 * np.log(scale), slope * scale, gamma[0]

    for one, other in zip(posterior(1, 0), posterior(1000, 4e6), strict=True):
        assert stats.ks_2samp(one, other).statistic < 0.025


def test_rasters_in_every_form():
    cells, points = np.array([[1.0, 2], [3, 4]]), [[0.2, 0.9], [0.7, 0.2]]
    labelled = xr.DataArray(cells.T, {"x": [0.25, 0.75], "y": [0.75, 0.25]})
    for raster in ((cells, UNIT_SQUARE), labelled):
        model = models.PointProcess(points, UNIT_SQUARE, covariates={"a": raster})
        assert model.observed.tolist() == [2, 5]
        assert np.exp(model.quadrature.log_integral(np.ones((1, 1)))) == pytest.approx(
            np.exp(cells).mean()
        )
    soil = (np.array([["sand", "Clay"], ["sand", "loam"]]), UNIT_SQUARE)
    model = models.PointProcess(points, UNIT_SQUARE, covariates={"soil": soil})
    assert dict(zip(model.prior.parameters[0].labels, model.observed, strict=True)) == {
        "intercept": 2,
        "soil=loam": 1,
        "soil=sand": 1,
    }


POINT = [[0.2, 0.2]]


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        (([[0.5, 0.5]], PLOT), "in a hole"),
        (([[0.99, 0.9]], PLOT), "outside the window"),
        ((POINT, shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])), "crosses itself"),
        (
            (POINT, PLOT, "Poisson()", {"a": (np.ones((2, 2)), [[0, 0.5], [0, 1]])}),
            "'a' has no value",
        ),
        (
            (POINT, PLOT, "Poisson()", {"a": lambda x, y: np.where(x > 0.8, np.nan, 1)}),
            "'a' has no value",
        ),
        (([[0.2, 0.2], [0.2, 0.25]], PLOT, "Hardcore(0.1)"), "0.05 apart, inside the hard core"),
        (
            (POINT, PLOT, "Strauss(0.1)", None, None, {"gamma": dist.LogNormal()}),
            r"gamma in \[0, 1\]",
        ),
        ((POINT, PLOT, "DiggleGratton(0.5)"), "Unknown interaction"),
        ((POINT, PLOT, "MultiStrauss(r=c(1, 2, 3))"), "needs marks"),
    ],
)
def test_refused(arguments, fault):
    with pytest.raises(InputError, match=fault):
        models.PointProcess(*arguments)


def test_slips_are_pointed_out():
    with pytest.warns(InputWarning, match="longitude and latitude"):
        models.PointProcess([[13.4, 52.5]], [[13.3, 13.5], [52.4, 52.6]])
    with pytest.warns(InputWarning, match="two corners"):
        models.Strauss(scattered(9) * 50 + [3e5, 6e6], 5, [[3e5, 6e6], [3e5 + 50, 6e6 + 50]])
