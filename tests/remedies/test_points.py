"""Point patterns: their windows, marks, covariates and interactions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import shapely
from rasterio.warp import transform

from diisjax.models import Pairwise, PointProcess
from tests.remedies.helpers import assert_same, cases, parameters, refused, statistics, warned

# The two close pairs are 1 and 2 apart.
POINTS = np.array([[1.0, 1], [2, 1], [6, 7], [6, 9], [9, 3]])
PLOT = [[0, 10], [0, 10]]
KINDS = ["oak", "oak", "ash", "oak", "ash"]
HALVES = (np.array([[1.0, 3]]), PLOT)  # It sums to 11 over the points.


def counted(*args, points=POINTS, window=PLOT, **options):
    return statistics(PointProcess(points, window, *args, **options))


def area(window, points=POINTS, **options):
    return float(PointProcess(points, window, **options).region.area)


@cases(
    "message, wrong, right, pairs",
    (refused("Give one interaction."), "Strauss(3) + Hardcore(0.5)", "StraussHard(3, 0.5)", 2),
    (warned("every other's neighbour. Give the radius in the coordinates' units."),
     "Strauss(1500)", "Strauss(1.5)", 1),
    (warned("even by chance. Give the radius in the coordinates' units."),
     "Strauss(0.0015)", "Strauss(1.5)", 1),
    (refused("Choose hc below that distance."), "StraussHard(3, 1.5)", "StraussHard(3, 0.99)", 2),
)  # fmt: skip
def test_an_interaction_is_rewritten(message, wrong, right, pairs):
    with message:
        counted(wrong)
    assert counted(right) == {"points": 5, "close pairs": pairs}


def test_a_listed_interaction_is_used():
    with refused("Unknown interaction ... . Use one of:") as said:
        counted("strauss(3)")
    assert counted(said.find(r"(Strauss),") + "(3)") == {"points": 5, "close pairs": 2}


def test_a_repeated_point_is_dropped_or_jittered():
    twice = np.r_[POINTS, POINTS[-1:]]
    with refused("so no hard core suits the data. Drop one of them."):
        counted("Hardcore()", points=twice)
    assert PointProcess(twice[:-1], PLOT, "Hardcore()").interaction.reach == pytest.approx(5 / 6)
    with warned("If rows were doubled, drop them; if coordinates were rounded, jitter them."):
        counted("Strauss(3)", points=twice)
    assert counted("Strauss(3)", points=np.unique(twice, axis=0))["close pairs"] == 2
    jittered = twice + np.random.default_rng(0).uniform(-0.01, 0.01, twice.shape)
    assert counted("Strauss(3)", points=jittered) == {"points": 6, "close pairs": 3}


def test_one_point_is_given_its_hard_core():
    with refused("to set the hard core from the data. Give hc."):
        counted("Hardcore()", points=POINTS[:1])
    assert PointProcess(POINTS[:1], PLOT, "Hardcore(hc=2)").interaction.reach == pytest.approx(2)


def test_one_pair_of_marks_gets_a_radius():
    with refused("Give one radius at least."):
        counted("MultiStrauss(c(NA, NA, NA))", marks=KINDS)
    found = counted("MultiStrauss(c(NA, 3, NA))", marks=KINDS)
    assert found == {"points of kind ash": 2, "points of kind oak": 3, "ash:oak": 1}


def test_every_point_gets_a_mark():
    meant = {"points of kind ash": 2, "points of kind oak": 3}
    with refused("marks for ... points. Give one for each."):
        counted(marks=KINDS[:4])
    with refused("has a missing mark. Fill it in, or drop the point."):
        counted(marks=[*KINDS[:4], None])
    assert counted(marks=KINDS) == meant
    assert counted(points=POINTS[:4], marks=KINDS[:4]) == meant | {"points of kind ash": 1}


def test_measurements_are_cut_into_classes():
    points, girths = np.random.default_rng(0).uniform(0, 10, (12, 2)), np.arange(12) + 0.5
    with warned("If the marks are measurements, cut them into a few classes."):
        counted(points=points, marks=girths)
    found = counted(points=points, marks=pd.cut(girths, [0, 4, 12], labels=["thin", "thick"]))
    assert found == {"points of kind thin": 4, "points of kind thick": 8}


def test_a_trend_keeps_the_declared_order_of_marks():
    marks = pd.Categorical(KINDS, ["oak", "ash"])
    with warned("For the declared order throughout, write trend='~ marks - 1'.") as said:
        counted(marks=marks)
    model = PointProcess(POINTS, PLOT, marks=marks, trend=said.find("trend='(.*)'"))
    assert (parameters(model), model.mark_names) == (
        ["coef[marksoak]", "coef[marksash]"],
        ("oak", "ash"),
    )
    assert_same(model.observed, [3, 2])


def test_what_the_trend_uses_is_passed():
    with refused("The trend uses ... . Pass it in ") as said:
        counted(trend="~ slope")
    found = counted(trend="~ slope", **{said.find(r"in (\w+)="): {"slope": HALVES}})
    assert found == {"points": 5, "sum of slope": 11}
    with refused("The trend uses ... . Pass it in ") as said:
        counted(trend="~ marks")
    found = counted(trend="~ marks", **{said.find(r"in (\w+)="): KINDS})
    assert found == {"points": 5, "sum of marksoak": 3}


def test_a_covariate_is_renamed():
    with refused("the name of a mark or of the intercept. Rename it."):
        counted(marks=KINDS, covariates={"oak": HALVES})
    assert counted(marks=KINDS, covariates={"cover": HALVES})["sum of cover"] == 11


def test_a_gap_in_a_covariate_is_filled_in_or_cut_out():
    cells, wider = np.array([[1.0, 3, np.nan]]), [[0, 15], [0, 10]]
    with refused("Fill it in there, or cut that part from the window."):
        counted(window=wider, covariates={"slope": (cells, wider)})
    filled = counted(window=wider, covariates={"slope": (np.nan_to_num(cells), wider)})
    assert (
        filled == counted(covariates={"slope": (cells, wider)}) == {"points": 5, "sum of slope": 11}
    )


def test_the_levels_of_a_covariate_are_merged():
    stands = np.array([[f"s{k}" for k in range(120)]])
    with refused("The covariate ... levels. Merge some."):
        counted(covariates={"stand": (stands, PLOT)})
    merged = np.where(np.arange(120) < 60, "old", "young")[None]
    assert counted(covariates={"stand": (merged, PLOT)}) == {"points": 5, "sum of stand=young": 3}


def test_an_offset_is_logged():
    people = {"people": (np.array([[300.0, 900]]), PLOT)}
    with refused("is far too large. Take its log()."):
        counted(covariates=people, trend="~ offset(people)")
    model = PointProcess(POINTS, PLOT, covariates=people, trend="~ offset(log(people))")
    assert model.quadrature.areas.sum() == pytest.approx(50 * 300 + 50 * 900)


def test_a_thin_feature_is_passed_as_a_raster(monkeypatch):
    monkeypatch.setattr("diisjax.families.points.covariates.FINE", 2**10)
    road = np.abs(np.arange(2000) / 200 + 0.0025 - 6) < 0.005
    with warned("Pass it as a raster, whose own pixels are then used."):
        counted(covariates={"road": lambda x, y: 1.0 * (np.abs(x - 6) < 0.005)})
    model = PointProcess(POINTS, PLOT, covariates={"road": (1.0 * road[None], PLOT)})
    assert statistics(model)["sum of road"] == 2
    assert model.quadrature.areas @ model.quadrature.nodes[:, 0] == pytest.approx(0.01 * 10)


def test_rasters_are_resampled_to_one_grid(monkeypatch):
    monkeypatch.setattr("diisjax.families.points.pixels._MOST", 2**16)

    def covariates(first, second):
        rising = lambda side: np.indices((side, side)) >= side / 2  # noqa: E731
        return {"east": (1.0 * rising(first)[1], PLOT), "south": (1.0 * rising(second)[0], PLOT)}

    with warned("Resample them to one grid first."):
        counted(covariates=covariates(200, 198))
    found = counted(covariates=covariates(200, 200))
    assert found == {"points": 5, "sum of east": 3, "sum of south": 3}


def test_a_trend_over_many_pixels_is_shortened(monkeypatch):
    monkeypatch.setattr("diisjax.families.points.formula._MOST_CELLS", 3 * 2**14)
    given = {"covariates": {"slope": HALVES}, "marks": KINDS}
    with refused("for so many pixels. Write fewer terms."):
        counted(trend="~ slope * marks", **given)
    assert counted(trend="~ slope", **given) == {"points": 5, "sum of slope": 11}


def test_a_window_is_written_as_ranges():
    with refused("Write it as [[x0, x1], [y0, y1]], with x0 < x1 and y0 < y1."):
        area([[0, 0], [10, 20]])
    assert area([[0, 10], [0, 20]]) == 200


def test_a_window_is_widened_or_its_strays_dropped():
    with refused("Widen the window or drop those points.") as said:
        area([[0, 8], [0, 10]])
    assert counted() == {"points": 5}
    kept = np.delete(POINTS, int(said.find(r"Point (\d)")), 0)
    assert counted(points=kept, window=[[0, 8], [0, 10]]) == {"points": 4}


def test_a_smaller_window_holds_fewer_points():
    points = np.random.default_rng(0).uniform(0, 10, (100_001, 2))
    with refused("Fit a smaller window."):
        counted(points=points)
    near = points[points.max(1) < 1]
    assert counted(points=near, window=[[0, 1], [0, 1]]) == {"points": len(near)}


def test_a_mask_is_coded_the_other_way():
    is_outside = np.zeros((2, 2), bool)
    with refused("Check which way it is coded."):
        area((is_outside, PLOT))
    assert area((~is_outside, PLOT)) == 100


def test_a_border_is_made_smaller():
    with refused("leaves nothing of the window. Make it smaller."):
        area(PLOT, border=6)
    assert area(PLOT, border=2) == pytest.approx(36)


@cases(
    "message, corners",
    (refused("List its corners in order around it."), [(0, 0), (10, 10), (10, 0), (0, 10)]),
    (refused("The window has no area. Check its corners."), []),
)
def test_corners_are_listed_in_order(message, corners):
    with message:
        area(shapely.Polygon(corners))
    assert area(shapely.Polygon([(0, 0), (10, 0), (10, 10), (0, 10)])) == 100


def test_a_crown_is_dropped_or_replaced_by_its_centroid():
    shapes = [*shapely.points(POINTS[:4]), shapely.box(8.5, 2.5, 9.5, 3.5)]
    with refused("Drop it, or take its centroid."):
        counted(points=shapes)
    assert_same(PointProcess(shapes[:4], PLOT).data, POINTS[:4])
    assert_same(PointProcess(shapely.centroid(shapes), PLOT).data, POINTS)


def test_degrees_are_projected():
    degrees = np.array([[15.001, 60.001], [15.002, 60.001], [15.001, 60.002]])  # 56 m and 111 m.
    with warned("Project them first, for instance to UTM metres."):
        counted(points=degrees, window=[[15, 15.003], [60, 60.003]])
    metres = np.transpose(transform("EPSG:4326", "EPSG:32633", *degrees.T))
    window = np.transpose([metres.min(0) - 50, metres.max(0) + 50])
    assert counted("Strauss(60)", points=metres, window=window) == {"points": 3, "close pairs": 1}


def test_a_process_is_built_outside_jit():
    with refused("A PointProcess cannot be built under a trace. Build it outside jit."):
        jax.jit(lambda points: PointProcess(points, PLOT))(POINTS)
    model = PointProcess(POINTS, PLOT, "Strauss(3)")
    assert_same(jax.jit(lambda model: model.observed)(model), [5, 2])


def test_two_corners_become_ranges():
    points = POINTS + np.array([1000, 5000])
    with warned("It is written [[x0, x1], [y0, y1]], not as two corners"):
        area([[1000, 5000], [1010, 5010]], points)
    assert area([[1000, 1010], [5000, 5010]], points) == 100


CLOSE = np.exp(-1) + np.exp(-2)


@cases(
    "message, wrong, right, pairs",
    (refused("Use jax.numpy, and jnp.where in place of if."),
     Pairwise(lambda d: math.exp(-d), 3), Pairwise(lambda d: jnp.exp(-d), 3), CLOSE),
    (refused("Make it finite from the hard core up to the reach."),
     Pairwise(lambda d: jnp.sqrt(2.5 - d), 3), Pairwise(lambda d: jnp.sqrt(2.5 - d), 2.5),
     1.5**0.5 + 0.5**0.5),
    (refused("Give a hard_core= below the least distance in the data, or make the feature"),
     Pairwise(lambda d: -jnp.exp(-d), 3), Pairwise(lambda d: -jnp.exp(-d), 3, 0.5), -CLOSE),
)  # fmt: skip
def test_features_are_rewritten(message, wrong, right, pairs):
    with message:
        counted(wrong)
    assert counted(right) == pytest.approx({"points": 5, "pairs": pairs})


def test_sigma0_is_given_for_a_single_point():
    with refused("sigma0 cannot be set from the data's least distance. Give sigma0."):
        counted("LennardJones()", points=POINTS[:1])
    assert counted("LennardJones(1)", points=POINTS[:1])["repulsion"] == 0
