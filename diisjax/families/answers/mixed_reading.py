"""The arguments of `MixedNetwork`, checked, and several tables of them as one."""

import difflib
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from diisjax.columns.column import Column
from diisjax.columns.spelling import listed
from diisjax.columns.stacking import stacked
from diisjax.families.answers.kinds import BY_NAME, Kind, Ordinal
from diisjax.families.answers.reading import check_item_count, lowest_answers, places_among
from diisjax.families.answers.scales import Range, Scale, inferred_kind, scale_of
from diisjax.families.answers.weights import check_indexes, read_weights
from diisjax.inputs import checks
from diisjax.modelling.learning import require_same
from diisjax.runtime.errors import InputError, NeedsMoreData
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import TableLike

T = TypeVar("T")
GivenKinds = Sequence[str] | Mapping[str, str] | str | None
GivenRanges = Mapping[str, TableLike] | None


class MixedAnswers(NamedTuple):
    """One table. `kinds` and `ranges` hold only what the user stated."""

    columns: dict[str, Column]
    kinds: dict[str, type[Kind]]
    ranges: dict[str, Range]
    standardize: bool
    weights: np.ndarray | None

    @property
    def row_count(self) -> int:
        return len(next(iter(self.columns.values())).values)


def _columns_in(responses: TableLike, names: Sequence[str] | None) -> dict[str, Column]:
    """From a data frame, a dict of columns or an array."""
    if hasattr(responses, "to_pandas") and hasattr(responses, "column_names"):  # An Arrow table.
        responses = responses.to_pandas()
    if isinstance(responses, Mapping) or hasattr(responses, "columns"):
        own = list(responses if isinstance(responses, Mapping) else responses.columns)
        checks.column_names(None, len(own), own)  # A name that repeats would give two columns.
        items = checks.column_names(None, len(own), own if names is None else names)
        given = [responses[name] for name in own]
        check_indexes("The columns of responses", given)
        each = zip(own, given, strict=True)
        columns = [Column(its) if is_traced(its) else Column.of(its, repr(k)) for k, its in each]
    else:
        values = checks.numeric("responses", responses, 2, may_be_missing=True)
        items = checks.column_names(responses, values.shape[1], names)
        columns = [Column(own) for own in values.T]
    found = dict(zip(items, columns, strict=True))
    check_item_count(len(found))
    if len({column.values.shape for column in found.values()}) > 1:
        raise InputError("The columns of responses differ in length. Fill them up with NaN.")
    for item, column in found.items():
        checks.numeric(f"The item {item!r}", column.values, 1, may_be_missing=True)
    return found


def _by_item(name: str, given: Mapping[str, object], items: Sequence[str]) -> list[str]:
    for item in map(str, given):
        if item not in items:
            raise InputError(
                f"{name} names {item!r}, which is no item. Choose from: {listed(items)}."
            )
    return list(map(str, given))


def _kind_named(name: str) -> type[Kind]:
    spelled = str(name).lower().replace("_", "-")
    if spelled not in BY_NAME:
        near = difflib.get_close_matches(spelled, BY_NAME, 1) or list(BY_NAME)
        raise InputError(f"{name!r} is no kind of item. Use {' or '.join(map(repr, near))}.")
    return BY_NAME[spelled]


def _stated_kinds(kinds: GivenKinds, items: Sequence[str]) -> dict[str, type[Kind]]:
    if kinds is None:
        return {}
    if isinstance(kinds, Mapping) or hasattr(kinds, "to_dict"):
        by_name = dict(kinds)  # type: ignore[arg-type]
        named = _by_item("kinds", by_name, items)
        return dict(zip(named, map(_kind_named, by_name.values()), strict=True))
    each = [kinds] * len(items) if isinstance(kinds, str) else list(kinds)
    if len(each) != len(items):
        raise InputError(
            f"There are {len(each)} kinds for {len(items)} items. Give one for each, or a dict by "
            "name."
        )
    return dict(zip(items, map(_kind_named, each), strict=True))


def _stated_ranges(ranges: GivenRanges, items: Sequence[str]) -> dict[str, Range]:
    if not isinstance(ranges or {}, Mapping):
        raise InputError("ranges must be a dict by name. Write it as {'drinks': (0, 30)}.")
    found = {}
    for item, given in zip(
        _by_item("ranges", ranges or {}, items), (ranges or {}).values(), strict=True
    ):
        ends = np.ravel(checks.numeric(f"The range of {item!r}", given, None))
        if len(ends) != 2 or np.any(ends % 1) or ends[0] >= ends[1]:
            raise InputError(f"The range of {item!r} must be two whole numbers, the lower first.")
        found[item] = (float(ends[0]), float(ends[1]))
    return found


def read_mixed(
    responses: TableLike,
    kinds: GivenKinds,
    names: Sequence[str] | None,
    ranges: GivenRanges,
    standardize: bool,
    weights: TableLike | None,
) -> MixedAnswers:
    columns = _columns_in(responses, names)
    items, rows = list(columns), len(next(iter(columns.values())).values)
    stated = _stated_kinds(kinds, items)
    if is_traced([column.values for column in columns.values()]) and len(stated) < len(items):
        raise InputError("Under jax.jit the columns' kinds cannot be seen. Give each in kinds=.")
    weights = read_weights(weights, responses, rows)
    return MixedAnswers(columns, stated, _stated_ranges(ranges, items), bool(standardize), weights)


def _merged(what: str, each: Sequence[Mapping[str, T]]) -> dict[str, T]:
    """What one table states of an item holds for all."""
    merged: dict[str, T] = {}
    for item, value in (pair for own in each for pair in own.items()):
        if merged.setdefault(item, value) != value:
            raise InputError(
                f"The data sets state different {what} for {item!r}. State the same in all."
            )
    return merged


def _check_varies(item: str, column: Column) -> None:
    if len(np.unique(column.values[~column.is_missing])) < 2:
        raise NeedsMoreData(
            f"{item!r} has fewer than two different values, which tell nothing of its scale. Drop "
            "that item."
        )


def scales_of(tables: Sequence[MixedAnswers]) -> dict[str, Scale]:
    """By item, in the first table's order, with the rows of all the tables one after another."""
    items = tuple(tables[0].columns)
    require_same("setting of standardize", [table.standardize for table in tables])
    columns = tables[0].columns
    if len(tables) > 1:
        for table in tables:
            places_among(tuple(table.columns), items)
        columns = {
            item: stacked(f"The item {item!r}", [table.columns[item] for table in tables])
            for item in items
        }
    kinds = _merged("kinds", [table.kinds for table in tables])
    ranges = _merged("ranges", [table.ranges for table in tables])
    for item, column in columns.items():
        if item not in ranges and not is_traced(column.values):
            _check_varies(item, column)
        if item not in kinds:
            kinds[item] = inferred_kind(item, column, ranges.get(item))

    # Ratings alone are scored as by `OrdinalNetwork`, from one lowest value.
    lowest: list[float | None] = [None] * len(items)
    are_ratings = all(kinds[item] is Ordinal and not columns[item].has_levels for item in items)
    if are_ratings and not ranges and not is_traced(columns[items[0]].values):
        lowest = lowest_answers(np.column_stack([own.values for own in columns.values()])).tolist()
    each = zip(items, lowest, strict=True)
    return {k: scale_of(k, columns[k], kinds[k], ranges.get(k), least) for k, least in each}
