"""How the commands build this family's models from files and options."""

from collections.abc import Callable
from typing import Any

import numpy as np

from diisjax import readers
from diisjax.columns.categories import categories
from diisjax.columns.column import Column
from diisjax.families.answers.ising_network import IsingNetwork
from diisjax.families.answers.ordinal_network import OrdinalNetwork
from diisjax.families.answers.table import AnswerTable
from diisjax.priors.distributions import GivenPrior
from diisjax.runtime.errors import InputError
from diisjax_cli.families import Groups, Reading

_MOST_GROUPS = 12  # A column with more values was probably not meant to name groups.


def _questionnaire(
    kind: Callable[..., AnswerTable],
    read: Callable[..., tuple[np.ndarray, list[str]]],
    path: str,
    prior: GivenPrior,
    reading: Reading,
    columns: list[str] | None,
    groups: str | None,
    **scale: Any,
) -> AnswerTable | Groups:
    values, names = read(path, columns=columns, besides=groups, **reading)
    if groups is None:
        return kind(values, prior, names=names, **scale)
    group = readers.read_variables(path, [groups], **reading)[groups]
    if None in group:
        raise InputError(
            f"Respondent {group.index(None) + 1} has no {groups}. Fill it in, or remove the row."
        )
    kept = [k for k, name in enumerate(names) if name.casefold() != groups.casefold()]
    values, names = values[:, kept], [names[k] for k in kept]
    levels, place = categories(f"the groups {groups!r}", Column.of(group))
    if not 2 <= len(levels) <= _MOST_GROUPS:
        raise InputError(f"{groups} has {len(levels)} values; --groups takes 2 to {_MOST_GROUPS}.")
    scale = kind(values, names=names, **scale).scale
    each = {name: kind(values[place == k], names=names, **scale) for k, name in enumerate(levels)}
    return Groups(each, differ=("threshold", "interaction"))


def ising_network(
    path: str, prior: GivenPrior, reading: Reading, **chosen: Any
) -> AnswerTable | Groups:
    return _questionnaire(IsingNetwork, readers.read_answers, path, prior, reading, **chosen)


def ordinal_network(
    path: str, prior: GivenPrior, reading: Reading, **chosen: Any
) -> AnswerTable | Groups:
    return _questionnaire(OrdinalNetwork, readers.read_ratings, path, prior, reading, **chosen)
