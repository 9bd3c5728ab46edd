"""What the report and `diisjax inspect` say of a questionnaire."""

from collections.abc import Iterator

from jax import Array

from diisjax.families.answers import centralities, edges, pictures, results
from diisjax.families.answers.ising_network import IsingNetwork
from diisjax.families.answers.mixed_network import MixedNetwork
from diisjax.families.answers.table import AnswerTable
from diisjax.families.family import Heading, Inspection, Picture, Section, Statement, stated
from diisjax.families.groups import members_of
from diisjax.inference.draws import Draws
from diisjax.modelling.model import Model
from diisjax.priors.distributions import numbered


def statement(model: AnswerTable) -> Statement:
    name = "an ordinal Markov random field"
    if isinstance(model, IsingNetwork):
        name = "an Ising network model"
    elif isinstance(model, MixedNetwork):
        name = "a mixed graphical model"
    return stated(model, name, f"The items are: {', '.join(model.items)}.")


def sections(key: Array, model: Model, draws: Draws, level: float) -> Iterator[Section]:
    """For one questionnaire, or for several groups, whose networks then share one layout."""
    yield Heading("The network")
    yield Picture(pictures.network(draws, model), "the network of items")
    groups: list[str | None] = [*members_of(model)] or [None]
    for group in groups:
        yield Heading("Centrality" if group is None else f"Centrality in {group}")
        measures = ("strength", "influence", "closeness", "betweenness")
        found = centralities.centrality(model, draws, group, measures=measures)
        yield Picture(pictures.centrality(found, level), "centrality")
        if len(edges.thetas_in(model, draws, group)[0].layout.continuous) > 1:
            yield results.partial_correlations(model, draws, group, level)
    yield results.overall_strength(model, draws, level)


def inspect(model: AnswerTable) -> Inspection:
    """Column names are not data, so statistics go by position and the names go to stderr."""
    names = model.statistics_of(numbered(len(model.items)))
    return Inspection(names, [f"the questions, from 0, are: {', '.join(model.items)}"])
