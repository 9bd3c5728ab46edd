"""Codes that are not data, rasters, and input that is legal but surely not meant."""

import types
import warnings

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from diisjax import InputError, InputWarning, Settings, models
from diisjax.inference.plan import check_request
from tests.helpers import UNIT_SQUARE

RANDOM = np.random.default_rng(0)
RATINGS = RANDOM.integers(1, 6, (200, 3)).astype(float)
POINTS = RANDOM.uniform(0.2, 0.8, (30, 2))
ROWS, COLUMNS = np.indices((20, 20))
NOISY = RANDOM.normal(100 + 50 * (ROWS > 9), 8).round()


def with_code(code, table=RATINGS):
    return np.where(np.arange(table.size).reshape(table.shape) % 37 == 0, code, table)


def geographic(shape, code=4326):
    system = types.SimpleNamespace(is_geographic=code == 4326, to_epsg=lambda: code)
    return types.SimpleNamespace(union_all=lambda: shape, geometry=shape, crs=system)


def pattern(points=POINTS, interaction="Poisson()", **covariates):
    return models.PointProcess(points, UNIT_SQUARE, interaction, covariates)


WARNED = {
    "answer 9 ": lambda: models.OrdinalNetwork(with_code(9)),
    "answer 7 ": lambda: models.OrdinalNetwork(with_code(7)),
    "answer -1 ": lambda: models.OrdinalNetwork(with_code(-1, RATINGS - 1)),
    "answer 8 to '0'": lambda: models.OrdinalNetwork(
        np.c_[with_code(8)[:, 0], np.arange(200) % 11]
    ),
    "same answers": lambda: models.OrdinalNetwork(RATINGS[:, [0, 1, 0]]),
    "Nobody answered": lambda: models.IsingNetwork(np.c_[RATINGS > 2, np.full(200, np.nan)]),
    "'h' holds -9999": lambda: pattern(h=(with_code(-9999, NOISY), UNIT_SQUARE)),
    "same everywhere": lambda: check_request(pattern(h=lambda x, y: 0 * x + 2), Settings()),
    "too thin": lambda: pattern(h=lambda x, y: 1.0 * np.isin(x, POINTS[:9, 0])),
    "repeat another": lambda: pattern(POINTS[[0, 0, 1]], "Strauss(0.1)"),
    "whole window": lambda: models.Strauss(POINTS, 7, UNIT_SQUARE),
    "only 1e-05": lambda: models.Strauss(POINTS, 1e-5, UNIT_SQUARE),
    "kinds of mark": lambda: models.PointProcess(POINTS, UNIT_SQUARE, marks=POINTS[:, 0]),
    "longitude": lambda: models.PointProcess(POINTS, geographic(shapely.box(0, 0, 1, 1))),
    "No two sites": lambda: models.Potts(ROWS % 2, 2, mask=(ROWS + COLUMNS) % 2),
    "Most sites": lambda: models.Autologistic(
        np.arange(9) % 2, nx.compose(nx.empty_graph(9), nx.path_graph(2))
    ),
    "exactly 150": lambda: models.HiddenPotts(np.minimum(NOISY, 150), 2),
    "two levels": lambda: models.ERGM(
        nx.path_graph(3), "nodematch('a')", nodes={"a": ["North", "NORTH.", "South"]}
    ),
    "'a' holds -99": lambda: models.ERGM(
        nx.path_graph(3), "nodecov('a')", nodes={"a": [30, -99, 41]}
    ),
    "value 9": lambda: models.ERGM(np.array([[0, 1, 9], [1, 0, 0], [9, 0, 0]])),
    "Every pair": lambda: models.ERGM(nx.complete_graph(7)),
    "every tie is returned": lambda: models.ERGM(nx.cycle_graph(12).to_directed()),
    "cutoff of 5": lambda: models.ERGM(nx.star_graph(9), "gwdegree(1, cutoff=5)"),
}
REFUSED = {
    "answer -99 ": lambda: models.OrdinalNetwork(with_code(-99)),
    "no order": lambda: models.OrdinalNetwork(
        pd.DataFrame({"a": ["x", "y"], "b": [1, 2]}).astype({"a": "category"})
    ),
    "mask=": lambda: models.HiddenPotts(NOISY * (COLUMNS > 5), 3),
    "not a point": lambda: pattern([shapely.Point(0.5, 0.5), shapely.box(0, 0, 1, 1)]),
    "systems differ": lambda: models.PointProcess(
        geographic(shapely.points(POINTS), 32633), geographic(shapely.box(0, 0, 1, 1), 3857)
    ),
    "no value at": lambda: pattern(
        h=xr.DataArray(
            np.where(ROWS == 9, -9999, NOISY),
            {"y": (np.arange(20) + 0.5) / 20, "x": (np.arange(20) + 0.5) / 20},
            attrs={"_FillValue": -9999},
        )
    ),
}


@pytest.mark.parametrize("cause", WARNED)
def test_warned(cause):
    with pytest.warns(InputWarning) as said:
        WARNED[cause]()
    assert any(cause in str(one.message) for one in said)


@pytest.mark.parametrize("cause", REFUSED)
def test_refused(cause):
    with pytest.raises(InputError, match=cause):
        REFUSED[cause]()


def test_plain_data_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        models.OrdinalNetwork(np.c_[RATINGS, np.arange(200) % 11])
        models.OrdinalNetwork(RATINGS - 3)
        models.OrdinalNetwork(with_code(9), lowest=1, categories=9)
        models.HiddenPotts(NOISY, 2)
        pattern(
            interaction="Strauss(0.1)", h=lambda x, y: np.sin(9 * x) * y, step=lambda x, y: x > 0.37
        )


def test_each_item_may_have_its_own_scale():
    model = models.OrdinalNetwork(table := np.c_[RATINGS[:, 0] - 3, 6 + RATINGS[:, 1]])
    assert (model.lowest, model.sizes) == ((-2, 7), (5, 5))
    np.testing.assert_array_equal(model.data, table)
    given = models.OrdinalNetwork(RATINGS - [1, 0, 0], lowest=[0, 1, 1])
    np.testing.assert_array_equal(given.observed, models.OrdinalNetwork(RATINGS).observed)


def test_ordered_words_keep_their_order():
    words = pd.Categorical(["often", "never", None], ["never", "some", "often"], ordered=True)
    data = models.OrdinalNetwork(pd.DataFrame({"a": words, "b": [0, 1, 2]})).data
    np.testing.assert_array_equal(data, [[2, 0], [0, 1], [np.nan, 2]])


@pytest.mark.parametrize(
    "wrap",
    [
        shapely.points,
        shapely.multipoints,
        lambda xy: pd.DataFrame({"kind": "oak", "geometry": shapely.points(xy)}),
    ],
)
def test_points_may_be_geometries(wrap):
    np.testing.assert_array_equal(pattern(wrap(POINTS)).points, POINTS)


@pytest.mark.parametrize("column", [500, 501])
def test_points_normalizer_and_simulator_see_the_same_rasters(column):
    """A track one pixel wide, beside a raster on another grid."""
    track, other = np.zeros((4, 1000)), (NOISY, [[-0.013, 1.02], [-0.3, 1]])
    track[:, column] = 1
    points = np.r_[POINTS, [[(column + 0.5) / 1000, 0.5]]]
    model = pattern(points, track=(track, UNIT_SQUARE), other=other)
    assert model.observed[1] == 1
    assert model.quadrature.areas @ model.quadrature.nodes[:, 0] == pytest.approx(0.001)
    x, y = points.T[:, None].astype("f")
    seen = jax.jit(type(model.region).covariates)(model.region, x, y, np.zeros(x.shape, int))
    np.testing.assert_allclose(seen[0].sum(0), model.observed[1:])


def test_a_thin_function_is_integrated_more_finely():
    model = pattern(track=lambda x, y: 1.0 * (abs(x - 0.5) < 0.0075) * (x > 0.4995))
    assert model.quadrature.areas @ model.quadrature.nodes[:, 0] == pytest.approx(0.008, rel=0.04)


def test_slivers_take_the_nearest_value():
    window, (x, y) = (
        shapely.Point(0.5, 0.5).buffer(0.48),
        (np.stack([COLUMNS, 19 - ROWS]) + 0.5) / 20,
    )
    cut = np.where(shapely.contains_xy(window, x, y), x, np.nan)
    with pytest.warns(InputWarning, match="slivers"):
        model = models.PointProcess(POINTS, window, covariates={"x": (cut, UNIT_SQUARE)})
    mean = model.quadrature.areas @ model.quadrature.nodes[:, 0] / window.area
    assert mean == pytest.approx(0.5, abs=0.002)


def test_a_curved_term_has_room_for_the_largest_degree():
    graph = nx.complete_bipartite_graph(2, 45)
    for term in ("gwdegree", "gwdsp"):
        curved = models.ERGM(graph, f"{term}(3, fixed=FALSE)")
        energy = curved.energy(curved.natural(np.array([1.0, 3.0])), curved.observed)
        assert energy == pytest.approx(models.ERGM(graph, f"{term}(3, fixed=TRUE)").observed[0])
