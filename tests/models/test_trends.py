"""Trend formulas, borders, the centred model and channels."""

import shutil

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import diisjax
from diisjax import InputError, analysis, graphs, models
from diisjax.columns.column import Column
from diisjax.inputs.trends.design import Design
from examples import exact
from tests.helpers import KEY, UNIT_SQUARE, assert_follows, run

slow = pytest.mark.slow
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RANDOM.random(40),
        "y": RANDOM.random(40) + 1,
        "f": list("abcd") * 10,
        "g": list("uvvuv") * 8,
    }
)
FORMULAS = [
    "~ x * y + I(x^2)",
    "~ f * x + log(y)",
    "~ f:g + x",
    "~ f + g - 1",
    "~ poly(x, 3) + g",
    "~ bs(y, df = 5) * g",
    "~ (x + y + f)^2 - x:y",
    "~ f / x + offset(log(y))",
    "~ I(x > 0.5):y + factor(round(2 * y)) + scale(x)",
    "~ 0 + x:f + sqrt(y):g + bs(x, knots = c(0.3, 0.6), degree = 2)",
    "~ g:poly(x, 2, raw = TRUE) + I(f %in% c('a', 'c'))",
]


def columns(text, frame=FRAME):
    variable = lambda name: Column.of(frame[name])  # noqa: E731
    return Design.learn(text, variable).columns(variable, len(frame))


@slow
@needs_r
@pytest.mark.parametrize("text", FORMULAS)
def test_columns_are_those_of_r(text, tmp_path):
    FRAME.to_csv(tmp_path / "in.csv")
    script = f"library(splines); write.csv(model.matrix({text}, read.csv('in.csv')), 'out.csv')"
    assert run("Rscript", "-e", script, cwd=tmp_path).returncode == 0
    theirs, ours = pd.read_csv(tmp_path / "out.csv", index_col=0), columns(text)[0]
    assert list(ours) == list(theirs)
    np.testing.assert_allclose(np.transpose(list(ours.values())), theirs, atol=1e-10)


def test_labels_order_and_contrasts():
    found, offset = columns("y ~ g * x + f:g + polynom(x, y, 2) + offset(2 * y)")
    assert list(found) == [
        *("(Intercept)", "gv", "x", "y", "I(x^2)", "I(x * y)", "I(y^2)", "gv:x"),
        *(f"g{g}:f{f}" for f in "bcd" for g in "uv"),
    ]
    np.testing.assert_array_equal(found["gv:x"], (FRAME.g == "v") * FRAME.x)
    np.testing.assert_array_equal(offset, 2 * FRAME.y)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("~ eval(x)", "no function eval"),
        ("~ x + z", "uses 'z'"),
        ("~ marks", "marks="),
        ("~ log(x - 2)", "not a finite number"),
        ("~ x + 2", "I()"),
        ("~ " + "(" * 500 + "x", "fewer brackets"),
        ("~ x.__class__", "uses 'x.__class__'"),
    ],
)
def test_bad_trends(text, words):
    with pytest.raises(InputError, match=words):
        models.PointProcess(RANDOM.random((20, 2)), UNIT_SQUARE, trend=text)


@pytest.fixture(scope="module")
def forest():
    """Two kinds of tree, on a raster of 20 by 20 pixels."""
    random = np.random.default_rng(1)
    height, people = random.normal(size=(20, 20)), random.uniform(1, 3, (20, 20))
    design = np.array(
        [[1 + 0 * height, k + 0 * height, height, k * height] for k in (0, 1)]
    ).transpose(0, 2, 3, 1)
    counts = random.poisson(people * np.exp(design @ [4.5, 0.4, 0.5, -0.7]) / 400)
    kind, row, column = np.repeat(np.indices(counts.shape).reshape(3, -1), counts.ravel(), 1)
    points = (np.c_[column, 19 - row] + random.random((len(row), 2))) / 20
    rasters = {"h": (height, UNIT_SQUARE), "people": (people, UNIT_SQUARE)}
    trend, marks = "~ marks * h + offset(log(people))", np.array(["ash", "oak"])[kind]
    return points, rasters, marks, trend, design, counts, people


def test_a_marked_trend_with_an_offset(forest, tmp_path):
    points, rasters, marks, trend, design, counts, people = forest
    model = models.PointProcess(
        points, UNIT_SQUARE, "Poisson()", rasters, marks, {"coef": dist.Normal(0, 10)}, trend=trend
    )
    diisjax.fit(KEY, model).save(tmp_path / "fit.npz")
    fitted = diisjax.load(tmp_path / "fit.npz")
    draws = diisjax.sample(KEY, fitted, 10_000)

    def log_posterior(theta):
        logs = theta @ design.reshape(-1, 4).T + np.tile(np.log(people).ravel(), 2)
        return (
            logs @ counts.ravel()
            - np.exp(logs).sum(1) / 400
            + 2
            + stats.norm.logpdf(theta, 0, 10).sum(1)
        )

    log_evidence = assert_follows(draws, log_posterior, count=60_000)
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence, abs=0.02)
    assert draws.labels["coef"] == ("(Intercept)", "marksoak", "h", "marksoak:h")
    assert (tmp_path / "fit.npz").stat().st_size < 200_000

    rates = people * np.exp(np.moveaxis(design @ draws["coef"][:1000].T, -1, 0))
    found = analysis.trend(fitted, draws, mark="oak", pixels=20)
    np.testing.assert_allclose(found.high, np.quantile(rates[:, 1], 0.975, axis=0))
    doubled = analysis.intensity(
        KEY, fitted, draws, {"people": (2 * people, UNIT_SQUARE)}, pixels=20
    )
    np.testing.assert_allclose(doubled.mean, 2 * rates.sum(1).mean(0))
    curve = analysis.effect(fitted, draws, "h", [0.0, 1.0], mark="ash")
    assert curve.mean[1] / curve.mean[0] == pytest.approx(
        np.exp(draws["coef"][:, 2].mean()), rel=0.01
    )


@slow
def test_the_simulator_follows_the_trend(forest):
    points, rasters, marks, trend, design, _, people = forest
    model = models.PointProcess(points, UNIT_SQUARE, "Poisson()", rasters, marks, trend=trend)
    draws = diisjax.sample(KEY, model, 1000)
    simulated = diisjax.predictive_check(KEY, model, draws).simulated
    rates = people[..., None] * np.exp(design @ draws["coef"][:256].T) / 400
    for column, found in zip(np.moveaxis(design, -1, 0), simulated.values(), strict=True):
        gaps = found - np.tensordot(column, rates, 3)
        assert abs(gaps.mean()) < 3.5 * gaps.std() / 16
    misfit = analysis.residuals(KEY, model, draws, pixels=20)
    assert np.mean((misfit.low < 0) & (misfit.high > 0)) > 0.85


@slow
@needs_r
def test_a_poisson_fit_agrees_with_ppm(tmp_path):
    script = (
        "library(spatstat.model); saveRDS(bei, 'bei.rds'); saveRDS(bei.extra$grad, 'grad.rds');"
        "fit <- ppm(bei ~ polynom(grad, 2) + x * y, data = bei.extra, nd = 512);"
        "write.csv(coef(summary(fit)), 'fit.csv')"
    )
    if run("Rscript", "-e", script, cwd=tmp_path).returncode:
        pytest.skip("spatstat is not installed")
    points, slope = (
        diisjax.readers.read_points(tmp_path / "bei.rds"),
        diisjax.readers.read_raster(tmp_path / "grad.rds"),
    )
    model = models.PointProcess(
        points,
        [[0, 1000], [0, 500]],
        covariates={"grad": slope},
        trend="~ polynom(grad, 2) + x * y",
    )
    ours, theirs = (
        diisjax.sample(KEY, model, 10_000),
        pd.read_csv(tmp_path / "fit.csv", index_col=0),
    )
    assert list(ours.labels["coef"]) == list(theirs.index)
    # ppm's own quadrature moves its estimates by about a tenth of their error.
    np.testing.assert_allclose(
        (ours["coef"].mean(0) - theirs["Estimate"].values) / theirs["S.E."].values, 0, atol=0.2
    )
    np.testing.assert_allclose(ours["coef"].std(0), theirs["S.E."], rtol=0.04)


def test_a_mask_as_the_window():
    mask = np.array([[True, False], [True, True]])
    model = models.PointProcess([[0.2, 0.2], [0.1, 0.8]], (mask, UNIT_SQUARE))
    assert model.region.area == pytest.approx(0.75)
    with pytest.raises(InputError, match="outside the window"):
        models.PointProcess([[0.8, 0.8]], (mask, UNIT_SQUARE))


@slow
def test_a_border_keeps_its_points_and_is_calibrated():
    """Patterns are cut out of a larger window. Their ranks among the draws should be uniform."""
    count, random, ranks = 40, np.random.default_rng(0), []
    wide = models.Strauss(
        random.uniform(-0.3, 1.3, (250, 2)),
        0.08,
        [[-0.3, 1.3]] * 2,
        {"beta": dist.LogNormal(5.0, 0.3)},
    )
    prior = {"coef": dist.Normal(5.0, 0.3), "gamma": dist.Uniform(0, 1)}
    for k in range(count):
        truth = {"beta": np.exp(random.normal(5, 0.3)), "gamma": random.random()}
        points = diisjax.simulate(jax.random.key(k), wide, truth, steps=200)[0]
        points = points[np.all((points > 0) & (points < 1), 1)]
        model = models.PointProcess(
            points, UNIT_SQUARE, "Strauss(0.08)", prior=prior, border=0.08, capacity=352
        )
        draws = diisjax.sample(jax.random.key(k), model, 1000)
        ranks.append(
            [
                np.mean(draws["coef"] < np.log(truth["beta"])),
                np.mean(draws["gamma"] < truth["gamma"]),
            ]
        )
    assert min(stats.kstest(own, "uniform").pvalue for own in np.transpose(ranks)) > 0.01
    for again in diisjax.predict(KEY, model, draws, 4):
        given = [own[np.abs(own - 0.5).max(1) > 0.42] for own in (points, again)]
        np.testing.assert_allclose(*(np.sort(own, 0) for own in given), atol=1e-6)


@slow
def test_hard_cores_and_pairs_of_marks_that_ignore_each_other():
    points, marks = (np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5, np.arange(25) % 2
    text = "MultiStraussHard(iradii=matrix(c(0.3, NA, NA, 0.3), 2, 2), hradii=c(0.1, NA, 0.05))"
    model = models.PointProcess(points, UNIT_SQUARE, text, marks=marks)
    assert model.prior.parameters[1].labels == ("0:0", "1:1")
    found = diisjax.simulate(KEY, model, {"coef": [3.5, 3.5], "gamma": [0.8, 0.8]}, 64, steps=50)
    gaps = np.linalg.norm(found[:, :, None, :2] - found[:, None, :, :2], axis=-1) + np.eye(
        found.shape[1]
    )
    for (a, b), (low, high) in {
        (0, 0): (0.1, 0.105),
        (1, 1): (0.05, 0.055),
        (0, 1): (0, 0.01),
    }.items():
        assert (
            low < np.nanmin(gaps[(found[:, :, None, 2] == a) & (found[:, None, :, 2] == b)]) < high
        )


@slow
def test_an_unknown_radius_and_the_intensity():
    like = models.PointProcess(RANDOM.random((90, 2)), UNIT_SQUARE, "Strauss(0.06)", trend="~ x")
    points = diisjax.simulate(KEY, like, {"coef": [4.7, 1.0], "gamma": [0.15]})[0]
    points = points[~np.isnan(points[:, 0])]
    build = lambda r: models.PointProcess(points, UNIT_SQUARE, f"Strauss({r})", trend="~ x")  # noqa: E731
    found = analysis.over_radii(KEY, build(0.05), [0.04, 0.058, 0.06, 0.08], 10_000)
    table = found.radii.summary()
    assert found.ok
    assert np.mean(found.draws["radius"] == 0.06) == pytest.approx(
        table["probability"]["radius 0.06"], abs=0.02
    )
    fitted = diisjax.fit(KEY, build(0.06))
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(
        table["log evidence"]["radius 0.06"], abs=0.2
    )
    draws = diisjax.sample(KEY, fitted, 1000)
    assert analysis.intensity(KEY, fitted, draws).mean.mean() == pytest.approx(
        len(points), rel=0.03
    )
    assert analysis.trend(fitted, draws).mean.mean() > 1.5 * len(points)


def test_graphs():
    degrees = lambda graph: np.bincount(graph.sum(1)).tolist()  # noqa: E731
    assert degrees(graphs.grid((3, 4))) == [0, 0, 4, 6, 2]
    assert degrees(graphs.grid((3, 3), diagonal=True)) == [0, 0, 0, 4, 0, 4, 0, 0, 1]
    assert degrees(graphs.grid((3, 3, 3))) == [0, 0, 0, 8, 12, 6, 1]
    assert graphs.hexagonal(3, 3)[[4]].nonzero()[1].tolist() == [1, 2, 3, 5, 7, 8]
    assert (graphs.within(np.indices((3, 4)).reshape(2, -1).T, 1) != graphs.grid((3, 4))).nnz == 0


@pytest.mark.slow
def test_the_centred_model_against_enumeration():
    ties, random = graphs.grid((3, 4)).toarray(), np.random.default_rng(2)
    frame, z = (
        {"h": random.normal(size=12), "effort": random.normal(0, 0.3, 12)},
        random.random(12) < 0.5,
    )
    prior = {"coef": dist.Normal(), "coupling": dist.Normal(0, 0.7)}
    model = models.Autologistic(z, ties, frame, prior, trend="~ h + offset(effort)", centred=True)
    states = exact.all_states(12, (0, 1))
    pairs = ((states @ ties) * states).sum(1) / 2

    def fields(theta):
        own = theta[:, :1] + theta[:, 1:2] * frame["h"] + frame["effort"]
        return own - theta[:, 2:] * (special.expit(own) @ ties)

    def log_posterior(theta):
        seen = fields(theta) @ z + theta[:, 2] * (z @ ties @ z) / 2
        log_c = special.logsumexp(fields(theta) @ states.T + theta[:, 2:] * pairs, 1)
        return seen - log_c + stats.norm.logpdf(theta, 0, [1, 1, 0.7]).sum(1)

    fitted = diisjax.fit(KEY, model)
    draws = diisjax.sample(KEY, fitted, 10_000)
    log_evidence = assert_follows(draws, log_posterior, count=30_000)
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence, abs=0.1)
    theta = draws.to_dataframe().values[:2000]
    expected = special.expit(fields(theta) + theta[:, 2:] * (ties @ z)).mean(0)
    np.testing.assert_allclose(
        analysis.fitted_probabilities(fitted, draws).mean, expected, atol=2e-3
    )


@slow
def test_channels_whose_first_does_not_tell_the_labels_apart(tmp_path):
    """On a chain, against the forward algorithm. The labels swap in a good share of the draws."""
    random = np.random.default_rng(0)
    labels = np.cumsum(random.random(150) < 0.2) % 2
    values = random.normal(np.array([[0, 0], [0.05, 2.5]])[labels], [1.0, 0.7])
    prior = {"coupling": dist.HalfNormal(2), "mean": dist.Normal(0, 3), "sd": dist.LogNormal()}
    model = models.HiddenPotts(values, 2, prior, graph=graphs.grid((150,)), shared_sd=True)
    diisjax.fit(KEY, model).save(tmp_path / "fit.npz")
    fitted = diisjax.load(tmp_path / "fit.npz")
    draws = diisjax.sample(KEY, fitted, 10_000)
    assert np.all(draws["mean"][:, 0] <= draws["mean"][:, 2])
    assert 0.05 < np.mean(draws["mean"][:, 1] > draws["mean"][:, 3]) < 0.95

    def log_posterior(theta):
        stay, forward, total = special.expit(theta[:, :1]), np.full((len(theta), 2), 0.5), 0
        for site in values:
            forward = forward * stats.norm.pdf(
                site, theta[:, 1:5].reshape(-1, 2, 2), abs(theta[:, None, 5:])
            ).prod(2)
            total += np.log(forward.sum(1))
            forward = (stay * forward + (1 - stay) * forward[:, ::-1]) / forward.sum(
                1, keepdims=True
            )
        total += stats.halfnorm.logpdf(theta[:, 0], 0, 2) + stats.norm.logpdf(
            theta[:, 1:5], 0, 3
        ).sum(1)
        return total + stats.lognorm.logpdf(theta[:, 5:], 1).sum(1)

    one_mode = jax.tree.map(np.asarray, draws)
    one_mode.params.update(fitted.model.prior.unpack(fitted.model.prior.thetas(draws.params)))
    log_evidence = assert_follows(one_mode, log_posterior, 0.03, 60_000) + np.log(2)
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence, abs=0.2)
    chances = analysis.label_probabilities(KEY, fitted, draws)
    assert abs(np.corrcoef(chances[:, 1], labels)[0, 1]) > 0.9
