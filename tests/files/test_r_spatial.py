"""The objects of sf and of spatstat. tests/data/r/make.R wrote the files."""

import numpy as np
import pytest
import shapely

from diisjax import InputError, InputWarning, readers
from diisjax.columns.column import Column
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error::diisjax.InputWarning")
SF, SPATSTAT = (ROOT / "tests" / "data" / "r" / name for name in ("sf.rda", "spatstat.rda"))
STEMS = [[1, 1], [5, 5], [8, 3]]
HOLED = shapely.box(0, 0, 9, 9) - shapely.box(2, 2, 4, 4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, STEMS) for name in ("plain", "utm", "tibble", "column", "raised")),
        ("subset", [[8, 3], [1, 1]]),
        ("moved", [[101, 101], [105, 105], [108, 103]]),  # The second of its two geometries.
    ],
)
def test_points_come_from_the_geometry(name, expected):
    assert readers.read_points(SF, sheet=name).tolist() == expected


def test_the_coordinate_system_is_kept():
    assert readers.read_points(SF, sheet="utm").crs.to_epsg() == 32632
    assert not hasattr(readers.read_points(SF, sheet="plain"), "crs")
    with pytest.warns(InputWarning, match="longitude and latitude"):
        assert readers.read_points(SF, sheet="degrees").tolist() == STEMS


def test_marks_keep_their_levels():
    marks = readers.read_marks(SF, "kind", sheet="plain")
    assert (marks, Column.of(marks).levels) == (["oak", "ash", "oak"], ("oak", "elm", "ash"))
    ranked = readers.read_marks(SPATSTAT, sheet="ranked")
    assert Column.of(ranked).factor == ("ordered", ("tall", "short"))


def test_a_multipoint_shares_its_marks_and_an_empty_point_is_counted():
    with pytest.warns(InputWarning, match="1 features are no points"):
        found = readers.read_variables(SF, sheet="clumps")
    assert found == {"x": [1, 3, 5], "y": [2, 4, 6], "kind": ["a", "a", "c"]}


@pytest.mark.parametrize(
    ("name", "columns"),
    [("parcels", {"rent": [3, 4], "share": [0.5, 0.25]}), ("roads", {"lanes": [2], "speed": [50]})],
)
def test_the_attributes_of_areas_and_lines_are_never_coordinates(name, columns):
    assert readers.read_variables(SF, sheet=name) == columns
    with pytest.raises(InputError, match="geometry that is no point"):
        readers.read_points(SF, sheet=name)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("holed", HOLED),
        ("lone", HOLED),
        ("islands", HOLED | shapely.box(20, 0, 21, 1)),
        ("collection", HOLED | shapely.box(20, 0, 21, 1)),
        ("parcels", shapely.box(0, 0, 4, 2)),
    ],
)
def test_windows(name, expected):
    assert readers.read_window(SF, sheet=name).equals(expected)


@pytest.mark.parametrize(
    ("name", "kind"), [("plain", "Point"), ("roads", "LineString"), ("arc", "CIRCULARSTRING")]
)
def test_other_geometries_are_no_windows(name, kind):
    with pytest.raises(InputError, match=kind):
        readers.read_window(SF, sheet=name)


def test_an_ordered_image():
    pixels, extent = readers.read_raster(SPATSTAT, sheet="ordered")
    assert pixels.tolist() == [["high", None, "low"], ["low", "mid", "low"]]
    assert Column.of(pixels).factor == ("ordered", ("low", "mid", "high"))
    assert extent == [[0, 9], [0, 6]]
    labels = readers.read_labels(SPATSTAT, sheet="ordered")
    np.testing.assert_array_equal(labels, [[2, np.nan, 0], [0, 1, 0]])


def test_a_logical_image():
    pixels = readers.read_raster(SPATSTAT, sheet="logical")[0]
    assert (pixels.dtype, pixels.tolist()) == (bool, [[False, True, False], [True, None, False]])
    lattice = readers.read_lattice(SPATSTAT, sheet="logical")
    np.testing.assert_array_equal(lattice, [[-1, 1, -1], [1, np.nan, -1]])


def test_an_image_of_a_factor_with_an_unused_level():
    pixels = readers.read_raster(SPATSTAT, sheet="factor")[0]
    assert Column.of(pixels).factor == ("factor", ("wet", "bog", "dry"))
    assert readers.read_labels(SPATSTAT, sheet="factor").tolist() == [[1, 0, 0], [0, 1, 0]]


def test_the_pixels_of_a_trimmed_mask_stay_in_place():
    expected = shapely.box(2, 0, 8, 4) - shapely.box(6, 2, 8, 4)  # Its frame begins at 1.5.
    assert readers.read_window(SPATSTAT, sheet="trimmed").equals(expected)


def test_a_whole_name_comes_before_that_of_a_lists_member():
    assert readers.read_window(SPATSTAT, sheet="plot").area == 1
    assert readers.read_window(SPATSTAT, sheet="extra$plot").area == 50
    assert readers.read_points(SPATSTAT, sheet="by_kind$oak").tolist() == [[1, 1], [8, 3]]


@pytest.mark.parametrize(
    ("name", "message", "expected"),
    [("framed", "mark 'x'", STEMS), ("rejected", "1 points that lie outside", [[1, 1]])],
)
def test_what_a_pattern_loses_is_named(name, message, expected):
    with pytest.warns(InputWarning, match=message):
        assert readers.read_points(SPATSTAT, sheet=name).tolist() == expected


def test_measurements_are_marks_only_if_they_are_named():
    with pytest.warns(InputWarning, match="marks are not kinds"):
        assert readers.read_marks(SPATSTAT, sheet="measured") is None
    assert readers.read_values(SPATSTAT, column="marks", sheet="measured").tolist() == [1.5, 2, 3]


@pytest.mark.parametrize(("name", "message"), [("segments", "class psp"), ("none", "empty")])
def test_what_holds_no_points_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        readers.read_points(SPATSTAT, sheet=name)
