"""Data frames and matrices as R saves them. tests/data/r/make.R wrote the files."""

import logging

import numpy as np
import pytest

from diisjax import InputError, InputWarning, readers
from diisjax.columns.column import Column
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("error::diisjax.InputWarning")
R = ROOT / "tests" / "data" / "r"
TABLES = R / "tables.rda"


def variables(name, columns=None):
    return readers.read_variables(TABLES, columns, sheet=name)


def test_labelled_columns():
    assert variables("labelled") == {
        "tea": [1, 0, None, 1],  # 1 is yes, 2 is no and 8 is "Don't know".
        "jam": [1, 0, None, 0],  # The same, with letters for codes.
        "calm": [1, 3, 5, 2],  # Only its ends have labels.
        "sleep": [1, None, 3, 2],  # By na_values.
        "mood": [None, 2, None, 1],  # By na_range.
        "town": ["a", None, "b", "a"],
        "milk": [0, 1, None, 1],  # Its third label is that of a missing value.
        "pain": [1, None, 2, 3],  # A tagged NA.
    }


def test_factors_and_missing_values():
    found = variables("factors")
    assert found == {
        "often": ["always", "never", None],
        "unused": ["some", "always", "some"],
        "side": ["west", "east", "west"],
        "own_level": ["a", "NA", "b"],
        "sure": [True, None, False],
        "count": [1, None, 3],
        "word": ["NA", None, "café"],
    }
    assert Column.of(found["unused"]).factor == ("ordered", ("never", "some", "always"))
    assert Column.of(found["side"]).factor == ("factor", ("west", "east"))


def test_ratings_count_every_declared_level():
    ratings = readers.read_ratings(TABLES, columns=["often", "unused"], sheet="factors")[0]
    np.testing.assert_array_equal(ratings, [[2, 1], [0, 2], [np.nan, 1]])


def test_dates_are_numbers_as_in_r_and_their_unit_is_told(caplog):
    with caplog.at_level(logging.INFO, "diisjax.readers"):
        assert variables("times", ["day", "moment", "wait"]) == {
            "day": [19007, 18885, None],
            "moment": [1642203000, 1631700000, None],
            "wait": [1, 2.5, 3],
        }
    assert all(unit in caplog.text for unit in ("days since 1970", "seconds since 1970", "hours"))


@pytest.mark.parametrize(
    ("name", "by", "waves"),
    [
        ("dated_ties", "day", ["2021-09-15", "2022-01-15"]),
        ("staged_ties", "wave", ["sowing", "harvest"]),
    ],
)
def test_waves_go_by_their_dates_or_by_their_levels(name, by, waves):
    found = readers.read_networks(TABLES, by, sheet=name)
    assert (list(found), [graph.size() for graph in found.values()]) == (waves, [1, 2])
    assert list(readers.read_networks(TABLES, by, sheet=name, order=waves[::-1])) == waves[::-1]


def test_long_identifiers_stay_apart():
    assert variables("times", ["big"])["big"] == ["9007199254740993", "9007199254740992", None]
    graph = readers.read_network(TABLES, sheet="long_ids")
    assert set(graph["1"]) == {"9007199254740993", "9007199254740992"}


@pytest.mark.parametrize(
    ("name", "points"), [("named_rows", [[1, 3], [2, 4]]), ("filtered", [[4, 8], [2, 6]])]
)
def test_row_names_are_no_data(name, points):
    assert readers.read_points(TABLES, sheet=name).tolist() == points


def test_a_file_saved_as_text():
    assert readers.read_points(R / "ascii.rds").tolist() == [[1.5, 3], [2, 4]]


@pytest.mark.parametrize("name", ["km", "shuffled"])
def test_distances(name):
    places = [0, 1, 10, 100]
    expected = np.abs(np.subtract.outer(places, places))
    np.testing.assert_array_equal(readers.read_matrix(TABLES, sheet=name), expected)
    assert readers.read_matrix(TABLES, sheet=name, labelled=True).index == ["ann", "bo", "cy", "di"]


def test_distances_without_names_and_a_table_of_counts():
    bare = readers.read_matrix(TABLES, sheet="bare_km", labelled=True)
    assert (bare.values.tolist(), bare.index) == ([[0, 1, 10], [1, 0, 9], [10, 9, 0]], None)
    assert readers.read_matrix(TABLES, sheet="counts").tolist() == [[0, 2], [1, 0]]


@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("odd", ["'nested' holds a list", "'root' holds complex", "currency", "rate"]),
        ("survey", ["weighted_survey", "weights"]),
    ],
)
def test_what_is_not_understood_is_named(name, named):
    with pytest.warns(InputWarning) as said:
        assert variables(name)["y"] == [3, 4]
    assert all(word in str(one.message) for word, one in zip(named, said, strict=True))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fit", r"class my_fit.*fit\$data"),
        ("sparse", r"dsCMatrix\. Save as\.matrix"),
        ("sparse_pattern", r"ngCMatrix\. Save as\.matrix"),
        ("neighbours", r"class nb\. Write it as a GAL"),
        ("formula", r"class formula, but no data frame or matrix\. Save a"),
        ("twice", r"no data frame or matrix\. Save a"),
        ("place", r"no data frame or matrix\. Save a"),
    ],
)
def test_other_objects_are_refused_by_name(name, message):
    with pytest.raises(InputError, match=message):
        variables(name)


def test_a_part_of_an_unknown_object_is_read_if_it_is_named():
    assert variables("fit$data") == {"x": [1, 2], "y": [3, 4]}
