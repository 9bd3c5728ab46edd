"""How the commands build this family's models from files and options."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from diisjax import readers
from diisjax.columns.categories import categories
from diisjax.columns.column import Column
from diisjax.families.answers.ising_network import IsingNetwork
from diisjax.families.answers.mixed_network import MixedNetwork
from diisjax.families.answers.ordinal_network import OrdinalNetwork
from diisjax.families.answers.table import AnswerTable
from diisjax.priors.distributions import GivenPrior
from diisjax.runtime.errors import InputError
from diisjax_cli.families import Groups, Reading

_MOST_GROUPS = 12  # A column with more values was probably not meant to name groups.
_Rows = np.ndarray | slice
# From some of the rows, their weights and a prior to the model of those rows.
_Make = Callable[[_Rows, np.ndarray | None, GivenPrior], AnswerTable]


class _OfRows(NamedTuple):
    """The options that all questionnaires have."""

    groups: str | None
    select_thresholds: bool
    weights: str | None

    @property
    def columns(self) -> list[str]:
        """Those that describe the rows, and so are no items."""
        return [name for name in (self.groups, self.weights) if name is not None]


def _filled(path: str, name: str, reading: Reading) -> Column:
    column = Column.of(readers.read_variables(path, [name], **reading)[name])
    for row in np.flatnonzero(column.is_missing)[:1]:
        raise InputError(f"Respondent {row + 1} has no {name}. Fill it in, or remove the row.")
    return column


def _built(
    make: _Make, path: str, prior: GivenPrior, reading: Reading, chosen: _OfRows
) -> AnswerTable | Groups:
    """`Joint` then learns the scales from all the groups together."""
    weights = None
    if chosen.weights is not None:
        weights = readers.read_columns(path, [chosen.weights], **reading)[:, 0]
    if chosen.groups is None:
        if chosen.select_thresholds:
            raise InputError("--select-thresholds compares groups. Name their column in --groups.")
        return make(slice(None), weights, prior)
    group = _filled(path, chosen.groups, reading)
    levels, places = categories(f"the groups {chosen.groups!r}", group)
    if not 2 <= len(levels) <= _MOST_GROUPS:
        raise InputError(
            f"{chosen.groups} has {len(levels)} values; --groups takes 2 to {_MOST_GROUPS}."
        )
    each = {
        name: make(places == k, None if weights is None else weights[places == k], None)
        for k, name in enumerate(levels)
    }
    whole = make(slice(None), weights, None)
    selected: dict[str, list[str]] = {}
    for item, place in whole.layout.own_parameters if chosen.select_thresholds else ():
        if (name := whole.kinds[item].own()[place].name) != "precision":
            selected.setdefault(name, []).append(whole.items[item])
    return Groups(each, [parameter.name for parameter in whole.prior.parameters], selected)


def ising_network(
    path: str, prior: GivenPrior, reading: Reading, columns: list[str] | None, **of_rows: Any
) -> AnswerTable | Groups:
    chosen = _OfRows(**of_rows)
    values, names = readers.read_answers(path, columns=columns, besides=chosen.columns, **reading)

    def make(rows: _Rows, weights: np.ndarray | None, prior: GivenPrior) -> IsingNetwork:
        return IsingNetwork(values[rows], prior, names=names, weights=weights)

    return _built(make, path, prior, reading, chosen)


def ordinal_network(
    path: str,
    prior: GivenPrior,
    reading: Reading,
    columns: list[str] | None,
    lowest: int | None,
    categories: int | None,
    **of_rows: Any,
) -> AnswerTable | Groups:
    chosen = _OfRows(**of_rows)
    values, names = readers.read_ratings(path, columns=columns, besides=chosen.columns, **reading)
    scale: dict[str, Any] = {"lowest": lowest, "categories": categories}
    if chosen.groups is not None:  # One group alone may seem to have a code for no answer.
        scale = OrdinalNetwork(values, names=names, **scale).scale

    def make(rows: _Rows, weights: np.ndarray | None, prior: GivenPrior) -> OrdinalNetwork:
        return OrdinalNetwork(values[rows], prior, names=names, weights=weights, **scale)

    return _built(make, path, prior, reading, chosen)


def _by_item(flag: str, example: str, entries: Sequence[str]) -> dict[str, str]:
    for entry in (entry for entry in entries if "=" not in entry):
        raise InputError(f"{flag} has {entry!r}. Write each entry as in {example}.")
    pairs = (entry.rsplit("=", 1) for entry in entries)
    return {item.strip(): value.strip() for item, value in pairs}


def mixed_network(
    path: str,
    prior: GivenPrior,
    reading: Reading,
    columns: list[str] | None,
    kinds: list[str] | None,
    ranges: list[str] | None,
    standardize: bool,
    **of_rows: Any,
) -> AnswerTable | Groups:
    chosen = _OfRows(**of_rows)
    table = readers.read_items(path, columns=columns, besides=chosen.columns, **reading)
    items = {name: Column.of(values) for name, values in table.items()}
    stated: Sequence[str] | Mapping[str, str] | None = kinds
    if kinds is not None and any("=" in entry for entry in kinds):
        stated = _by_item("--kinds", "drinks=count", kinds)
    ends = {k: v.split(":") for k, v in _by_item("--ranges", "drinks=0:30", ranges or []).items()}

    def make(rows: _Rows, weights: np.ndarray | None, prior: GivenPrior) -> MixedNetwork:
        own = {name: column[rows] for name, column in items.items()}
        return MixedNetwork(
            own, stated, prior, standardize=standardize, weights=weights, ranges=ends
        )

    return _built(make, path, prior, reading, chosen)
