"""What the value labels and the user-missing values of SPSS and Stata files mean."""

import pandas as pd
import pyreadstat
import pytest

from diisjax import InputError, InputWarning, readers

pytestmark = pytest.mark.filterwarnings("error::diisjax.InputWarning")
ENDS = {1: "Disagree strongly", 5: "Agree strongly"}


@pytest.fixture(params=["sav", "dta"])
def read(request, tmp_path):
    def saved_and_read(columns, labels, **options):
        path, frame = tmp_path / "survey", pd.DataFrame(columns, dtype="int32")
        write = getattr(pyreadstat, f"write_{request.param}")
        write(frame, path, variable_value_labels=dict.fromkeys(frame, labels))
        return readers.read_variables(path, **options)

    return saved_and_read


@pytest.mark.parametrize(
    ("codes", "labels", "expected"),
    [
        ([1, 2, 3, 4, 5], ENDS, [1, 2, 3, 4, 5]),
        ([1, 5, 5], ENDS, [1, 5, 5]),
        ([0, 3, 10], {0: "No pain", 10: "Present all day"}, [0, 3, 10]),
        ([1, 5, 5], {1: "Yes", 5: "No"}, [1, 0, 0]),
        ([1, 2, 3], {1: "1. Yes", 2: "2. No", 3: "3. Don't know"}, [1, 0, None]),
        ([1, 2, 3, 9], {1: "Low", 3: "High", 9: "Declined"}, [1, 2, 3, None]),
        ([0, 1, 2, -1], {0: "Low", 2: "High", -1: "Refused"}, [0, 1, 2, None]),
    ],
)
def test_codes(read, codes, labels, expected):
    assert read({"item": codes}, labels) == {"item": expected}


def test_an_item_answered_only_at_its_ends_keeps_the_scale_of_the_others(read):
    columns = {"calm": [1, 5, 5], "tense": [1, 3, 5]}
    assert read(columns, {1: "Disagree", 5: "Agree"}) == columns


def test_declined_is_an_answer_where_it_continues_the_scale(read):
    with pytest.warns(InputWarning, match=r"'Declined'.*read as an answer"):
        found = read({"sleep": [1, 2, 3]}, labels := {1: "Declined", 2: "Same", 3: "Improved"})
    assert found == {"sleep": [1, 2, 3]}
    assert read({"sleep": [1, 2, 3]}, labels, missing=1) == {"sleep": [None, 2, 3]}


def test_a_refusal_that_continues_the_scale_is_missing_with_a_warning(read):
    with pytest.warns(InputWarning, match=r"'Declined to answer'.*read as a missing answer"):
        found = read({"mood": [1, 2, 3, 4]}, {1: "Low", 3: "High", 4: "Declined to answer"})
    assert found == {"mood": [1, 2, 3, None]}


def test_yes_and_no_beside_a_code_that_the_user_declares(read):
    labels = {1: "Yes", 2: "No", 7: "Abroad"}
    assert read({"tea": [1, 2, 7]}, labels, missing=7) == {"tea": [1, 0, None]}


def test_user_missing_values_of_spss(tmp_path):
    columns = {"tea": [1.0, 2, 7], "mood": [1.0, 97, 99], "jam": ["N", "X", "J"]}
    pyreadstat.write_sav(
        pd.DataFrame(columns),
        tmp_path / "survey",
        variable_value_labels={
            "tea": {1: "Yes", 2: "No", 7: "Abroad"},
            "jam": {"J": "Ja", "N": "Nein", "X": "Verreist"},
        },
        missing_ranges={"tea": [7], "mood": [{"lo": 90, "hi": 99}], "jam": ["X"]},
    )
    found = readers.read_variables(tmp_path / "survey")
    assert found == {"tea": [1, 0, None], "mood": [1, None, None], "jam": [0, None, 1]}


def test_extended_missing_values_of_stata(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"tea": [1, 2, "a"]}),
        tmp_path / "survey",
        variable_value_labels={"tea": {1: "Yes", 2: "No", "a": "Abroad"}},
        missing_user_values={"tea": ["a"]},
    )
    assert readers.read_variables(tmp_path / "survey") == {"tea": [1, 0, None]}


def test_a_portable_file_is_refused_by_name(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"tea": [1.0, 2]}), tmp_path / "survey")
    with pytest.raises(InputError, match="portable SPSS"):
        readers.read_variables(tmp_path / "survey")
