"""Checks that the constructors share. Values under a trace cannot be inspected; shapes can."""

import numbers
from typing import Any

import numpy as np

from diisjax.errors import InputError
from diisjax.staging import is_traced, numpy_for


def numeric(name: str, values: Any, ndim: int | None, *, may_be_empty: bool = False) -> Any:
    """`values` as a finite float64 array with `ndim` axes."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked (missing) values. Remove or fill them.")
    if getattr(values, "dtype", None) is not None and getattr(values.dtype, "kind", "") == "c":
        raise InputError(f"{name} holds complex numbers. Pass real ones.")
    try:
        if hasattr(values, "to_numpy"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        array = numpy_for(values).array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers, with no missing value ({error})."
        ) from error
    if array.size == 0 and not may_be_empty:
        raise InputError(f"{name} is empty: there is no data to fit.")
    if ndim is not None and array.ndim != ndim:
        raise InputError(f"{name} must be {ndim}-dimensional, but its shape is {array.shape}.")
    if not is_traced(array) and not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        kind = "NaN (a missing value)" if np.isnan(array[where]) else "an infinite value"
        place = f" at index {list(where)}" if where else ""
        raise InputError(f"{name} has {kind}{place}. It must be finite: remove or fill it.")
    return array


def two_valued(name: str, values: Any, ndim: int) -> Any:
    """True where `values`, coded as -1/+1, 0/1 or booleans, has the upper value."""
    array = numeric(name, values, ndim)
    if not is_traced(array):
        found = set(np.unique(array).tolist())
        if not (found <= {-1, 1} or found <= {0, 1}):
            shown = ", ".join(f"{value:g}" for value in sorted(found)[:6])
            raise InputError(
                f"{name} must be two-valued, as -1/+1, 0/1 or booleans, but it holds the values "
                f"{shown}{', ...' * (len(found) > 6)}. Recode it."
            )
    return array > 0


def positive(name: str, value: Any) -> Any:
    number = numeric(name, value, 0)
    if not is_traced(number) and number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}.")
    return number


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if is_traced(value):
        raise InputError(f"{name} fixes a shape, so under jax.jit list it in static_argnums.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        bound = "a positive whole number" if least == 1 else f"a whole number, at least {least}"
        raise InputError(f"{name} must be {bound}, not {value!r}.")
    return int(value)


def column_names(table: Any, count: int, given: Any = None) -> tuple[str, ...]:
    """The names `given`, or a data frame's, or else the columns' numbers."""
    names = tuple(map(str, getattr(table, "columns", range(count)) if given is None else given))
    if len(names) != count:
        raise InputError(f"There are {len(names)} names for {count} columns. Give one for each.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns are named {twice!r}. Give each its own name.")
    return names
