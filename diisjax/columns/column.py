"""A column of data, with all that its owner declared about it."""

import dataclasses
import datetime
import decimal
import graphlib
import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Self

import numpy as np

from diisjax.columns.spelling import in_default_order, is_missing, listed, spelled_as_level
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Values

Kind = Literal["number", "logical", "text", "date", "factor", "enumeration", "ordered"]
_DECLARED = ("factor", "enumeration", "ordered")
_LARGEST_EXACT = 2**53  # Larger whole numbers, such as identifiers, would merge as floats.


class Factor(NamedTuple):
    """What was declared about a factor: its kind, and all its levels in their order."""

    kind: Kind
    levels: tuple[str, ...]


class Level(str):
    """A factor's value in a plain list or array. It is text that remembers its factor, so the
    order of the levels survives when the list is cut, shuffled or joined to another."""

    factor: Factor

    @classmethod
    def all_of(cls, factor: Factor) -> list[Self]:
        levels = list(map(cls, factor.levels))
        for level in levels:
            level.factor = factor
        return levels


class Code(float):
    """Likewise, a number that remembers the value labels of its column."""

    value_labels: Mapping[float, str]


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """Values of one kind, in an array of any shape.

    | kind | `values` holds | the order of `levels` |
    |---|---|---|
    | number | the numbers | |
    | logical | 0 for FALSE and 1 for TRUE | |
    | text, date | each value's place among `levels` | is the sorted one |
    | factor | the same | was declared, so the first level is the baseline |
    | enumeration | the same | also ranks the values, as in a Polars `Enum` |
    | ordered | the same | also calls for polynomial contrasts, as in R |

    A missing value is NaN in every kind. `value_labels` names numbers, as SPSS and Stata do.
    """

    values: np.ndarray
    kind: Kind = "number"
    levels: tuple[str, ...] = ()
    value_labels: Mapping[float, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, given: Values, what: str = "A column") -> "Column":
        """From one value, a list, or a column of NumPy, pandas, Polars, Arrow or xarray."""
        if isinstance(given, Column):
            return given
        given = given.to_pandas() if hasattr(given, "to_pylist") else given
        if (factor := _declared_by(getattr(given, "dtype", None))) is not None:
            return _from_objects(list(given), what).with_levels(factor)
        if isinstance(given, list | tuple | range):
            return _from_objects(given, what)
        if hasattr(given, "to_list") and not isinstance(given.dtype, np.dtype):
            return _from_objects(given.to_list(), what)  # Its own NumPy form loses missing values.
        is_masked, array = np.ma.getmask(given), np.asarray(given)
        column = _from_array(array, what)
        return column.with_values(np.where(is_masked, np.nan, column.values))

    @property
    def is_missing(self) -> np.ndarray:
        return np.isnan(self.values)

    @property
    def has_levels(self) -> bool:
        return self.kind not in ("number", "logical")

    @property
    def has_declared_levels(self) -> bool:
        return self.kind in _DECLARED

    @property
    def is_ranked(self) -> bool:
        """Whether one level can be said to be less than another."""
        return self.kind in ("enumeration", "ordered")

    @property
    def factor(self) -> Factor:
        return Factor(self.kind, self.levels)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: object) -> "Column":
        return self.with_values(self.values[index])  # type: ignore[call-overload]

    def with_values(self, values: np.ndarray) -> "Column":
        return dataclasses.replace(self, values=np.asarray(values, float))

    def by_level(self, table: Sequence[float] | np.ndarray) -> np.ndarray:
        """Each value's entry in a table that has one for each level; NaN for a missing value."""
        places = np.nan_to_num(self.values, nan=len(self.levels)).astype(int)
        return np.append(np.asarray(table, float), np.nan)[places]

    def occurring_levels(self) -> list[str]:
        """In the order of `levels`."""
        places = np.unique(self.values[~self.is_missing]).astype(int)
        return [self.levels[place] for place in places]

    def as_text(self) -> "Column":
        """Spelled as by R's `as.character`. The levels keep their order."""
        if self.has_levels:
            return Column(self.values, "text", self.levels)
        distinct, places = np.unique(self.values[~self.is_missing], return_inverse=True)
        texts = list(map(spelled_as_level, self._typed(distinct).tolist()))
        levels = {text: place for place, text in enumerate(dict.fromkeys(texts))}
        values = np.full(self.values.shape, np.nan)
        values[~self.is_missing] = np.array([levels[text] for text in texts])[places]
        return Column(values, "text", tuple(levels))

    def as_factor(self) -> "Column":
        """As R's `factor`: with only the levels that occur."""
        text = self.as_text()
        kind = self.kind if self.has_declared_levels else "factor"
        return text.with_levels(Factor(kind, tuple(text.occurring_levels())))

    def with_levels(self, factor: Factor) -> "Column":
        """The same values as that factor's. One that is no level of it becomes missing."""
        text, places = self.as_text(), {level: k for k, level in enumerate(factor.levels)}
        values = text.by_level([places.get(level, np.nan) for level in text.levels])
        return Column(values, *factor)

    def _typed(self, numbers: np.ndarray) -> np.ndarray:
        return numbers.astype(bool) if self.kind == "logical" else numbers

    def to_objects(self) -> np.ndarray:
        """Plain numbers, booleans or text, with None for a missing value. `Column.of` restores the
        declared levels and the value labels from them."""
        found, present = np.full(self.values.shape, None), self.values[~self.is_missing]
        if self.has_levels:
            levels = Level.all_of(self.factor) if self.has_declared_levels else self.levels
            found[~self.is_missing] = np.array(levels, object)[present.astype(int)]
        elif self.value_labels:
            codes = np.fromiter(map(Code, present), object)
            for code in codes:
                code.value_labels = self.value_labels
            found[~self.is_missing] = codes
        else:
            found[~self.is_missing] = self._typed(present)
        return found


def is_factor(given: Values) -> bool:
    """Whether a data frame's column declares its levels."""
    return _declared_by(getattr(given, "dtype", None)) is not None


def plain_values(given: Values) -> list[object]:
    """A column as a list that can be cut or joined to others without losing declared levels."""
    return list(Column.of(given).to_objects() if is_factor(given) else given)


def _declared_by(dtype: object) -> Factor | None:
    """A pandas `Categorical` and a Polars `Enum` list their levels. Polars' `Categorical` lists
    them only in the order in which they happened to occur."""
    if type(dtype).__name__ not in ("CategoricalDtype", "Enum"):
        return None
    levels = tuple(map(spelled_as_level, dtype.categories))  # type: ignore[attr-defined]
    if type(dtype).__name__ == "Enum":
        return Factor("enumeration", levels)
    return Factor("ordered" if dtype.ordered else "factor", levels)  # type: ignore[attr-defined]


def _from_array(array: np.ndarray, what: str) -> Column:
    is_exact = array.dtype.kind in "iu" and np.all(np.abs(array) <= _LARGEST_EXACT)
    if array.dtype.kind in "bf" or is_exact:
        return Column(array.astype(float), "logical" if array.dtype == bool else "number")
    if array.dtype == object:
        column = _from_objects(array.ravel(), what)
    else:
        distinct, places = np.unique(array.ravel(), return_inverse=True)
        column = _from_objects(list(distinct), what)[places]
    return column.with_values(column.values.reshape(array.shape))


def _kind_of(value: object) -> Kind:
    if isinstance(value, bool | np.bool_):
        return "logical"
    if isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return "date"
    if isinstance(value, numbers.Integral) and abs(int(value)) > _LARGEST_EXACT:
        return "text"
    return "number" if isinstance(value, numbers.Real | decimal.Decimal) else "text"


def _from_objects(items: Sequence[Values] | np.ndarray, what: str) -> Column:
    # A large raster holds the same few objects many times, and each is looked at once.
    items = list(items)
    _, firsts, places = np.unique([*map(id, items)], return_index=True, return_inverse=True)
    distinct = [_unboxed(items[first]) for first in firsts]
    present = [one for one in distinct if not is_missing(one)]
    kinds = set(map(_kind_of, present))
    if kinds <= {"number", "logical"}:
        values = np.array([np.nan if is_missing(one) else one for one in distinct], float)
        labels = next((one.value_labels for one in present if isinstance(one, Code)), {})
        return Column(values[places], "logical" if kinds == {"logical"} else "number", (), labels)
    levels: dict[str, int] = {}
    values = np.array(
        [
            np.nan if is_missing(one) else levels.setdefault(spelled_as_level(one), len(levels))
            for one in distinct
        ]
    )
    text = Column(values[places] * 1.0, "date" if kinds == {"date"} else "text", tuple(levels))
    factors = [one.factor for one in (items[k] for k in np.sort(firsts)) if isinstance(one, Level)]
    if not factors:
        return text.with_levels(Factor(text.kind, tuple(in_default_order(levels))))
    return text.with_levels(_joined(list(dict.fromkeys(factors)), list(levels), what))


def _unboxed(value: Values) -> Values:
    """The value in an array without axes, as iterating over a JAX array or a DataArray gives."""
    is_boxed = getattr(value, "ndim", None) == 0 and not isinstance(value, np.generic)
    return value.item() if is_boxed and value is not np.ma.masked else value


def _joined(factors: list[Factor], occurring: list[str], what: str) -> Factor:
    """The levels of all the factors together, in the one order that agrees with each."""
    declared = dict.fromkeys(level for factor in factors for level in factor.levels)
    undeclared = in_default_order(set(occurring) - set(declared))
    ranked = [factor for factor in factors if factor.kind != "factor"]
    if not ranked:
        return Factor("factor", (*declared, *undeclared))
    steps = {step for factor in ranked for step in itertools.pairwise(factor.levels)}
    sorter = graphlib.TopologicalSorter[str]({level: () for level in (*declared, *undeclared)})
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        order = tuple(sorter.static_order())
    except graphlib.CycleError:
        order = None
    if order is None or not steps.issuperset(itertools.pairwise(order)):
        each = [" < ".join(factor.levels) for factor in ranked] + undeclared
        raise InputError(
            f"{what} is ordered, but its parts do not settle one order of all its levels: "
            f"{listed(each)}. Declare the same categories in every part."
        )
    return Factor(ranked[0].kind, order)
