"""What the report and `diisjax inspect` say of a questionnaire."""

import warnings
from collections.abc import Callable, Iterator

from jax import Array

from diisjax.families.answers import pictures, results
from diisjax.families.answers.table import AnswerTable
from diisjax.families.family import Inspection, Picture, Section
from diisjax.families.groups import members_of
from diisjax.inference.draws import Draws
from diisjax.modelling.model import Model
from diisjax.runtime.errors import InputWarning


def sections(key: Array, model: Model, draws: Draws, level: float) -> Iterator[Section]:
    """For one questionnaire, or for several groups, whose networks then share one layout."""
    yield Picture(pictures.network(draws, model), "the network of items")
    groups: list[str | None] = [*members_of(model)] or [None]
    for group in groups:
        yield "Centrality:" if group is None else f"Centrality in {group}:"
        found = results.centrality(model, draws, group)
        yield Picture(pictures.centrality(found, level), "centrality")
    yield results.overall_strength(model, draws, level)


def inspect(model: AnswerTable) -> Inspection:
    """Column names are not data, so statistics go by position and the names go to stderr."""
    build: Callable[..., AnswerTable] = type(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # They were given already.
        unnamed = build(model.data, **model.scale)
    return Inspection(
        unnamed.statistic_names, [f"the questions, from 0, are: {', '.join(model.items)}"]
    )
