"""Checks that the constructors share. Values under a trace cannot be inspected; shapes can."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from diisjax.inputs import labels
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Bools, Floats, TableLike


def _decoded(raster: Any) -> np.ndarray:
    """A DataArray's values, heeding what it declares: codes for no data, a scale and an offset."""
    values, about = raster.to_numpy(), raster.attrs
    names = ("_FillValue", "missing_value", "nodata", "nodatavals")
    declared = [c for name in names for c in np.ravel(about.get(name, ())) if c is not None]
    scale, offset = about.get("scale_factor", 1), about.get("add_offset", 0)
    if values.dtype.kind not in "iuf" or not (declared or scale != 1 or offset):
        return values
    is_code = np.isclose(
        values[..., None], np.array(declared, float), 1e-7 * (values.dtype.kind == "f"), 0
    )
    return np.where(is_code.any(-1), np.nan, values * float(scale) + offset)


def unwrapped(values: TableLike) -> Any:
    """A frame, a labelled, sparse or masked array as a plain one, with NaN where one is missing."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    if hasattr(values, "dims") and hasattr(values, "attrs"):
        return _decoded(values)
    if hasattr(values, "toarray"):
        return values.toarray()
    if type(values).__module__.startswith("pandas"):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values.to_numpy() if hasattr(values, "to_numpy") else values


def numeric(
    name: str,
    values: TableLike,
    ndim: int | None,
    *,
    may_be_empty: bool = False,
    may_be_missing: bool = False,
) -> Floats:
    """`values` as a float64 array with `ndim` axes. It is finite, but for NaN if
    `may_be_missing`."""
    if np.ma.is_masked(values) and not may_be_missing:
        raise InputError(f"{name} has masked (missing) values. Remove or fill them.")
    if getattr(getattr(values, "dtype", None), "kind", "") == "c":
        raise InputError(f"{name} holds complex numbers. Pass real ones.")
    try:
        values = unwrapped(values)
        array = numpy_for(values).array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error}).") from error
    if array.size == 0 and not may_be_empty:
        raise InputError(f"{name} is empty: there is no data to fit.")
    if ndim is not None and array.ndim != ndim:
        raise InputError(f"{name} must be {ndim}-dimensional, but its shape is {array.shape}.")
    if not is_traced(array):
        for where in np.argwhere(np.isinf(array) if may_be_missing else ~np.isfinite(array))[:1]:
            kind = "NaN (a missing value)" if np.isnan(array[tuple(where)]) else "an infinite value"
            place = f" at index {where.tolist()}" if len(where) else ""
            raise InputError(f"{name} has {kind}{place}. It must be finite: remove or fill it.")
    return array


def missing_in(name: str, array: Floats, outside: Bools | None = None) -> np.ndarray | None:
    """Where values are missing, or None if nowhere. They shape the work, so a trace has none."""
    if is_traced(array):
        return None
    if np.isnan(array).all():
        raise InputError(
            f"{name} has no observed value: all are missing, so nothing can be fitted."
        )
    missing = np.isnan(array) if outside is None else np.isnan(array) & ~outside
    return missing if missing.any() else None


def spoiled(statistics: Floats, array: Floats) -> Floats:
    """`statistics`, as NaN if a traced `array` has missing values, so that the report is not ok."""
    if not is_traced(array):
        return statistics
    return numpy_for(array).where(numpy_for(array).isnan(array).any(), np.nan, statistics)


def two_valued(name: str, array: Floats) -> Floats:
    """+1 and -1 for numbers coded as -1/+1 or 0/1, and 0 for NaN."""
    if not is_traced(array):
        found = set(np.unique(array[~np.isnan(array)]).tolist())
        if not (found <= {-1, 1} or found <= {0, 1}):
            shown = ", ".join(f"{value:g}" for value in sorted(found)[:6])
            raise InputError(
                f"{name} must be two-valued, as -1/+1, 0/1 or booleans, but it holds the values "
                f"{shown}{', ...' * (len(found) > 6)}. Recode it, with NaN for a missing value."
            )
    return 1.0 * (array > 0) - (array <= 0)


def warn_of_constant_columns(table: TableLike, names: Sequence[str], intercepts: int) -> None:
    """A second constant column, as from a wrong mask or a wrong join, tells nothing."""
    if is_traced(table):
        return
    constant = [name for name, own in zip(names, table.T, strict=True) if np.ptp(own) == 0]
    if len(constant) + intercepts > 1:
        notice(
            f"The covariate {constant[-1]!r} is the same everywhere, so it cannot be told from the "
            "intercept, and its coefficient follows the prior. Drop it, or check how it was made."
        )


def positive(name: str, value: Any) -> Floats:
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


def column_names(table: TableLike, count: int, given: Any = None) -> tuple[str, ...]:
    """The names `given`, or a data frame's, or else the columns' numbers."""
    own = labels.along(table, 1)
    names = tuple(map(str, (range(count) if own is None else own) if given is None else given))
    if len(names) != count:
        raise InputError(f"There are {len(names)} names for {count} columns. Give one for each.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two columns are named {twice!r}. Give each its own name.")
    return names
