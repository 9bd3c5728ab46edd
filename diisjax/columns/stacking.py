"""One column from the same variable in several data sets."""

from collections.abc import Sequence

import numpy as np

from diisjax.columns.column import Column, Factor
from diisjax.runtime.errors import InputError


def _common_factor(what: str, columns: Sequence[Column]) -> Factor:
    if len({column.factor for column in columns}) == 1:
        return columns[0].factor
    levels: list[object] = []
    for column in columns:
        if column.has_declared_levels:
            levels += list(column.with_values(np.arange(len(column.levels))).to_objects())
        else:
            levels += column.occurring_levels()
    factor = Column.of(levels, what).factor
    if all(column.kind == "date" for column in columns):
        return factor._replace(kind="date")
    return factor


def on_one_scale(what: str, columns: Sequence[Column]) -> list[Column]:
    """The same values, with one kind and one list of levels. Declared orders are kept, and must
    agree. `what` names the variable in messages, as in "The covariate 'soil'"."""
    telling = [column for column in columns if not column.is_missing.all()] or list(columns)
    with_levels = [column for column in telling if column.has_levels]
    if not with_levels:
        kind = telling[0].kind if len({column.kind for column in telling}) == 1 else "number"
        labels = {code: text for column in telling for code, text in column.value_labels.items()}
        return [Column(column.values, kind, (), labels) for column in columns]
    if len(with_levels) < len(telling):
        raise InputError(
            f"{what} holds numbers in one data set and categories in another. Give it in one form "
            "in all."
        )
    factor = _common_factor(what, with_levels)
    return [one if one.factor == factor else one.with_levels(factor) for one in columns]


def stacked(what: str, columns: Sequence[Column]) -> Column:
    """One after another."""
    alike = on_one_scale(what, columns)
    return alike[0].with_values(np.concatenate([column.values for column in alike]))


def split_like(values: np.ndarray, lengths: Sequence[int]) -> list[np.ndarray]:
    """Stacked rows, back in their data sets."""
    return np.split(values, np.cumsum(lengths)[:-1])
