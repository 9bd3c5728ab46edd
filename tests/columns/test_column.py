"""What a column keeps of its owner's declarations, whichever library holds it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from diisjax import InputError
from diisjax.columns.column import Column, plain_values

ORDER = ("low", "mid", "high")
SOME = ["high", None, "low", "high"]


@pytest.mark.parametrize(
    ("given", "kind"),
    [
        (pd.Categorical(SOME, ORDER), "factor"),
        (pd.Series(pd.Categorical(SOME, ORDER, ordered=True)), "ordered"),
        (pa.array(pd.Categorical(SOME, ORDER, ordered=True)), "ordered"),
        (pl.Series(SOME, dtype=pl.Enum(ORDER)), "enumeration"),
    ],
)
def test_declared_levels_are_kept_with_those_that_do_not_occur(given, kind):
    column = Column.of(given)
    assert (column.kind, column.levels) == (kind, ORDER)
    np.testing.assert_array_equal(column.values, [2, np.nan, 0, 2])


@pytest.mark.parametrize("holder", [list, np.array, pd.Series, pl.Series])
def test_text_is_sorted_as_r_sorts_it(holder):
    assert Column.of(holder(["b", "B", "a", "C"])).levels == ("a", "b", "B", "C")


@pytest.mark.parametrize(
    "given",
    [
        [True, None, False],
        pd.array([True, None, False], "boolean"),
        pl.Series([True, None, False]),
        np.ma.masked_array([True, True, False], [0, 1, 0]),
    ],
)
def test_a_logical_column_stays_one_with_missing_values(given):
    column = Column.of(given)
    assert column.kind == "logical"
    np.testing.assert_array_equal(column.values, [1, np.nan, 0])


def test_numbers_stay_numbers_however_they_are_boxed():
    column = Column.of(list(jnp.array([1.5, np.inf, 3])))
    assert (column.kind, column.values.tolist()) == ("number", [1.5, np.inf, 3])


def test_identifiers_too_large_for_floats_stay_apart():
    assert len(Column.of(np.array([2**60, 2**60 + 1])).levels) == 2


def test_levels_survive_a_plain_list_that_is_cut():
    column = Column.of(plain_values(pd.Categorical(SOME, ORDER, ordered=True))[2:])
    assert (column.kind, column.levels, column.values.tolist()) == ("ordered", ORDER, [0, 2])


def ordered(*levels):
    return plain_values(pd.Categorical(levels, levels, ordered=True))


def test_ordered_parts_are_joined_in_the_one_order_that_suits_all():
    assert Column.of(ordered("mid", "high") + ordered("low", "mid")).levels == ORDER


@pytest.mark.parametrize("other", [("mid", "low"), ("low", "high"), ("small", "large")])
def test_ordered_parts_that_settle_no_order_are_refused(other):
    with pytest.raises(InputError, match="do not settle one order"):
        Column.of(ordered("low", "mid") + ordered(*other))
