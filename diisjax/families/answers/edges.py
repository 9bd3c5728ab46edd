"""From a questionnaire's draws to one weight for each edge."""

import numpy as np

from diisjax.families.answers.table import AnswerTable
from diisjax.families.groups import by_group, in_group
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.results.simulating import model_of, thetas_of
from diisjax.runtime.types import Bools, Floats

_KIND = "an IsingNetwork, an OrdinalNetwork or a MixedNetwork, or a Joint of them"


def thetas_by_group(given: Model | Fit, draws: Draws) -> dict[str, tuple[AnswerTable, Floats]]:
    """Each group's model and draws of `theta`. A single one has the name ""."""
    return {
        name: thetas_in(member, its_draws, None)
        for name, (member, its_draws) in by_group(model_of(given), draws).items()
    }


def thetas_in(given: Model | Fit, draws: Draws, group: str | None) -> tuple[AnswerTable, Floats]:
    """Likewise for one group."""
    model, draws = in_group(model_of(given), draws, group, AnswerTable, _KIND)  # type: ignore[type-abstract]
    return model, thetas_of(model, draws, None, draws.shape[-1])


def has_sign(model: AnswerTable) -> Bools:
    """For each pair of items, whether its edge is a single interaction."""
    return np.bincount(model.layout.pairs) == 1


def _largest_contrast(block: Floats) -> Floats:
    """The largest b[i, k] - b[i, l] - b[j, k] + b[j, l], for blocks [draws, levels, levels].

    That is a log odds ratio, and does not depend on which levels are the first.
    """
    return np.max([np.ptp(block - block[:, [i]], axis=2).max(1) for i in range(block.shape[1])], 0)


def edges_of(model: AnswerTable, theta: Floats) -> Floats:
    """[draws, pairs]: the interactions, per sd of any item that has units. Where a nominal item
    gives an edge several, it is the largest contrast between its levels."""
    layout = model.layout
    units = np.asarray(model.edge_units)[layout.scores.items]
    interactions = theta[:, layout.own_count :] * units[layout.first] * units[layout.second]
    edges = interactions[:, np.unique(layout.pairs, return_index=True)[1]]
    for pair in np.flatnonzero(~has_sign(model)):
        is_in = layout.pairs == pair
        block = interactions[:, is_in].reshape(len(theta), len(set(layout.first[is_in])), -1)
        edges[:, pair] = _largest_contrast(np.pad(block, ((0, 0), (1, 0), (1, 0))))
    return edges


def ends_of(count: int) -> Floats:
    """[pairs, items]: 1 where the item is one of the pair."""
    return np.eye(count)[np.array(np.triu_indices(count, 1))].sum(0)
