"""The covariates of autologistic models: as they were given, and as columns of numbers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from diisjax.columns import codes
from diisjax.columns.categories import categories
from diisjax.columns.column import Column, is_factor
from diisjax.columns.spelling import is_number, listed, spelled
from diisjax.columns.stacking import split_like, stacked
from diisjax.inputs import checks, labels
from diisjax.inputs.trends.design import Design
from diisjax.inputs.trends.terms import spelled_terms, without_dot
from diisjax.modelling.learning import require_same
from diisjax.runtime.errors import InputError, NeedsMoreData, notice
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Floats, TableLike, Values


class Covariates(NamedTuple):
    """Those of one data set.

    Attributes:
        sites: their number.
        columns: by name. Without a trend, each holds numbers, or one word for all the sites.
        trend: the formula, if there is one.
    """

    sites: int
    columns: dict[str, Column]
    trend: str | None


class Matrices(NamedTuple):
    """The columns that have coefficients, and the offset, for each data set."""

    labels: tuple[str, ...]
    values: list[Floats]
    offsets: list[Floats | None]
    learned: str = ""


def _is_single(value: Values) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def _by_column(table: TableLike, sites: labels.Names, count: int) -> dict[str, Values]:
    """A single value in a dict stands for all the sites."""
    if not isinstance(table, Mapping):
        return labels.columns_by_name("covariates", table, sites)
    single = {name: [value] * count for name, value in table.items() if _is_single(value)}
    others = {name: value for name, value in table.items() if name not in single}
    found = labels.columns_by_name("covariates", others, sites)
    return {name: (found | single)[name] for name in table} if single else found


def _for_formula(text: str, table: TableLike, sites: labels.Names, count: int) -> Covariates:
    given = _by_column({} if table is None else table, sites, count)
    identifiers = labels.id_column(given, None, sites)
    text = without_dot(text, (name for name in given if name != identifiers))
    columns = {}
    for name in Design.variables(text, given):
        if name not in given or len(given[name]) != count:
            raise InputError(
                f"The trend uses {name!r}, so covariates needs that column, with {count} values. "
                f"It has: {', '.join(map(str, given)) or 'none'}."
            )
        columns[name] = Column.of(given[name], f"The covariate {name!r}")
        for site in np.flatnonzero(columns[name].is_missing)[:1]:
            raise InputError(f"Site {site} has a missing value for {name!r}. Fill it in.")
    return Covariates(count, columns, text)


def _warn_of_factors(covariates: TableLike | None, words: Mapping[str, Column]) -> None:
    """Without a formula every column is a number, even one whose owner declared it a factor."""
    for name in getattr(covariates, "columns", ()):
        if name not in words and is_factor(covariates[name]):  # type: ignore[index]
            notice(
                f"The covariate {name!r} is a factor, but without a formula every column is used "
                f"as numbers. For a coefficient of each level, pass trend='~ .'."
            )


def _is_dict_of_columns(table: TableLike, sites: labels.Names, count: int) -> bool:
    """A dict with an entry for each site holds rows instead."""
    if not isinstance(table, Mapping) or len(table) == count:
        return False
    is_named = all(isinstance(name, str) for name in table)
    return bool(table) and is_named and not set(table) & set(map(spelled, sites or ()))


def _single_words(columns: Mapping[str, Values]) -> dict[str, Column]:
    """The columns that hold one and the same word at every site."""
    found = {name: Column.of(own) for name, own in columns.items() if not is_traced(own)}
    return {
        name: column
        for name, column in found.items()
        if column.has_levels
        and np.ptp(column.values) == 0
        and not is_number(column.occurring_levels()[0])
    }


def _check_rows(shape: tuple[int, ...], count: int) -> None:
    if len(shape) not in (1, 2) or shape[0] != count:
        raise InputError(
            f"covariates must have a row for each of the {count} values of y, but its shape is "
            f"{shape}."
        )


def _from_matrix(table: TableLike, names: Sequence[str] | None, count: int) -> dict[str, Column]:
    values: Values = checks.numeric("covariates", table, None)
    _check_rows(values.shape, count)
    columns = [Column(own) for own in values.reshape(count, -1).T]
    return dict(zip(checks.column_names(table, len(columns), names), columns, strict=True))


def _from_columns(
    given: Mapping[str, Values], names: Sequence[str] | None, count: int
) -> dict[str, Column]:
    words, columns = _single_words(given), []
    for name, own in given.items():
        _check_rows((len(own), len(given)), count)
        numbers: Values = None if name in words else checks.numeric("covariates", own, 1)
        columns.append(words[name] if name in words else Column(numbers))
    own_names = checks.column_names(None, len(columns), list(given) if names is None else names)
    return dict(zip(own_names, columns, strict=True))


def _as_given(
    table: TableLike | None, names: Sequence[str] | None, sites: labels.Names, count: int
) -> dict[str, Column]:
    if table is None:
        checks.column_names(None, 1, names)
        return {"intercept": Column(np.ones(count))}
    if _is_single(table):
        return _from_columns({"0": [table] * count}, names, count)
    if _is_dict_of_columns(table, sites, count):
        return _from_columns(_by_column(table, sites, count), names, count)
    table = labels.rows_by_name("covariates", table, sites)
    header = list(getattr(table, "columns", ()))
    frame = {name: table[name] for name in header} if len(set(header)) == len(header) else {}
    words = _single_words(frame)
    _warn_of_factors(table, words)
    return _from_columns(frame, names, count) if words else _from_matrix(table, names, count)


def read_covariates(
    table: TableLike | None,
    names: Sequence[str] | None,
    trend: str | None,
    sites: labels.Names,
    count: int,
) -> Covariates:
    if trend is not None:
        return _for_formula(trend, table, sites, count)
    columns = _as_given(table, names, sites, count)
    for name, column in columns.items():
        if not column.has_levels and not is_traced(column.values):
            what = f"The covariate {name!r}"
            codes.warn_among_measurements(what, column.values, negative_only=True)
    return Covariates(count, columns, None)


def _by_formula(text: str, columns: Mapping[str, Column], counts: Sequence[int]) -> Matrices:
    def variable(name: str) -> Column:
        if name not in columns:  # It is then a constant, such as pi.
            raise InputError(f"The trend has no variable {name!r}.")
        return columns[name]

    design = Design.learn(text, variable)
    made, offset = design.columns(variable, sum(counts))
    values = split_like(np.column_stack(list(made.values())), counts)
    offsets = [own if own.any() else None for own in split_like(np.asarray(offset), counts)]
    return Matrices(tuple(made), list(values), list(offsets), design.spelled())


def _plain(columns: Mapping[str, Column], counts: Sequence[int]) -> Matrices:
    """A word has a column for each level but the first. As in R, that has one too if no column
    before it stands for the intercept."""
    numbers = [own.values for own in columns.values() if not own.has_levels]
    made: dict[str, Floats] = {}
    has_intercept, learned = False, []
    if len(numbers) < len(columns):
        has_intercept = any(np.ptp(own) == 0 and own[0] != 0 for own in numbers)
    for name, column in columns.items():
        if not column.has_levels:
            made[name] = column.values
            continue
        levels, places = categories(f"the covariate {name!r}", column)
        if len(levels) < 2:
            raise NeedsMoreData(f"The factor {name} has 1 level, and needs 2 or more.")
        for place in range(1 if has_intercept else 0, len(levels)):
            made[f"{name}={levels[place]}"] = 1.0 * (places == place)
        has_intercept = True
        learned.append(levels)
    values = numpy_for(made).column_stack(list(made.values()))
    each = [values] if len(counts) == 1 else split_like(values, counts)
    return Matrices(tuple(made), list(each), [None] * len(counts), str(learned))


def matrices_for(each: Sequence[Covariates]) -> Matrices:
    """The columns are made of all the sites together, and then dealt back to the data sets."""
    first, counts = each[0], [own.sites for own in each]
    columns = first.columns
    if len(each) > 1:
        require_same("trends", [spelled_terms(own.trend) for own in each])
        require_same("covariates", [listed(sorted(own.columns), len(own.columns)) for own in each])
        columns = {
            name: stacked(f"The covariate {name!r}", [own.columns[name] for own in each])
            for name in first.columns
        }
    if first.trend is None:
        return _plain(columns, counts)
    return _by_formula(first.trend, columns, counts)
