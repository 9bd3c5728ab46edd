"""The probability of each tie, given all others as they were seen."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import sparse, special

from diisjax.families.groups import in_group
from diisjax.families.networks import starts, toggles
from diisjax.families.networks.model import ERGM
from diisjax.families.networks.valued import conditional
from diisjax.families.networks.valued.model import ValuedERGM
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.modelling.parts import first_of
from diisjax.results.estimates import Estimate, summarized
from diisjax.results.simulating import thetas_of
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import stage
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Floats, Ints

_MOST_PAIRS = 2**22
_AT_ONCE = 2**14
_DRAWS = 1000
_VALUED_DRAWS = 400  # Each of those needs a sum over every pair's values.
_SAMPLED = 2**17  # Pairs, over which an effect is averaged.


@stage(light=False)
def _changes(model: ERGM, pairs: Ints) -> Floats:
    return toggles.changes(model.starts.tables[0], model.formula.kinds, model.space, pairs)[0]


def _chances(model: ERGM, theta: Floats, pairs: Ints) -> Iterator[Floats]:
    """[draws, some of the pairs]"""
    if model.space.conserved:
        raise InputError(f"Under the constraint {model.space.conserved}, no tie can change alone.")
    weights, size = (
        np.asarray(jax.vmap(model.formula.all_weights)(theta)),
        min(_AT_ONCE, len(pairs)),
    )
    for start in range(0, len(pairs), size):
        part = pairs[start : start + size].astype(np.int32)
        found = np.asarray(_changes(model, np.resize(part, (size, 2))))[: len(part)]
        yield special.expit(weights @ found.T)


def _of_valued_ties(model: ValuedERGM, draws: Draws, level: float) -> Estimate:
    theta = thetas_of(model, draws, None, _VALUED_DRAWS)
    parts = [Estimate.of("", own, level) for own in conditional.chances_of_ties(model, theta)]
    fixed = np.asarray(model.starts.values[0]) != 0
    mean, low, high = (
        model.laid_out(model.pairs, np.concatenate([getattr(part, name) for part in parts]), fixed)
        for name in ("mean", "low", "high")
    )
    return Estimate("each tie's probability", mean, low, high, level)


def tie_probabilities(
    model: Model | Fit, draws: Draws, level: float = 0.95, *, group: str | None = None
) -> Estimate:
    """Each tie's probability given the rest of the network, as adjacency matrices.

    In a valued network, that is the probability of a value other than 0. Several networks come as
    dicts by name. Other ties that were not seen count as absent. For a `Joint` model, name a
    `group`.
    """
    model, draws = in_group(model, draws, group, ERGM, "an ERGM")
    if model.space.pairs > _MOST_PAIRS:
        raise InputError(f"The network has more than {_MOST_PAIRS:,} pairs. Use marginal_effects.")
    if isinstance(model, ValuedERGM):
        return _of_valued_ties(model, draws, level)
    nodes, theta = model.space.nodes, thetas_of(model, draws, None, _DRAWS)
    tail, head = model.space.some_pairs(nodes**2)
    pairs = np.column_stack([tail, head])[model.space.directed | (tail < head)]
    parts = [Estimate.of("", chances, level) for chances in _chances(model, theta, pairs)]

    def matrices(name: str) -> Floats:
        values = np.concatenate([getattr(part, name) for part in parts])
        cells = sparse.csr_array((values, tuple(pairs.T)), (nodes, nodes))
        return first_of(model.as_given([cells if model.space.directed else cells + cells.T]))

    return Estimate("each tie's probability", *map(matrices, ("mean", "low", "high")), level)  # type: ignore[call-arg, arg-type]


def marginal_effects(
    model: Model | Fit, draws: Draws, level: float = 0.95, *, group: str | None = None
) -> Table:
    """Average marginal effects: how much a tie's probability rises for a unit of each change
    statistic, with the others held, averaged over the free pairs, as ergMargins does.

    In a valued network they are effects on a tie's expected value. For a `Joint` model, name a
    `group`.
    """
    model, draws = in_group(model, draws, group, ERGM, "an ERGM")
    if isinstance(model, ValuedERGM):
        found = conditional.effects_on_values(model, thetas_of(model, draws, None, _VALUED_DRAWS))
        caption = "Average marginal effects on a tie's expected value."
        return summarized(list(model.statistic_names), found, level, draws, caption)
    theta, pairs = thetas_of(model, draws, None, _DRAWS), model.space.some_pairs(_SAMPLED)
    free = np.column_stack(pairs)[starts.is_free(starts.shifts(model.formula, *pairs))]
    labels = list(model.prior.parameters[0].labels or ())
    halves = [free]
    if model.collection is not None and model.collection.carried is not None:
        halves = [free[(free[:, 0] < model.space.nodes // 2) == forms] for forms in (True, False)]
    slopes = [
        sum((p * (1 - p)).sum(1) for p in _chances(model, theta, own)) / len(own) for own in halves
    ]
    effects = [theta[:, k] * slopes[0 if "Form~" in name else -1] for k, name in enumerate(labels)]
    return summarized(
        labels,
        np.transpose(effects),
        level,
        draws,
        "Average marginal effects on a tie's probability.",
    )
