"""The distribution of each tie's value, given all the other ties as they were seen."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from scipy import special

from diisjax.families.networks.valued import independent
from diisjax.families.networks.valued.fields import likely_range
from diisjax.families.networks.valued.model import ValuedERGM
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Floats, Ints

_AT_ONCE = 2**22  # Draws times pairs times values.
_MOST_VALUES = 128  # With more, they are spaced out. Each still lies well within an sd of the next.
_SAMPLED = 512  # Pairs with a tie, and as many without, over which an effect is averaged.


@stage(light=False)
def changes(model: ValuedERGM, pairs: Ints, values: Ints) -> Array:
    return model.changes(pairs, values)


def _values(model: ValuedERGM) -> tuple[np.ndarray, np.ndarray]:
    low, high = likely_range(model.reference, model.largest, 4)
    return independent.spaced(low, high, max(_MOST_VALUES, int(3 * (high - low) ** 0.5)))


def _distributions(model: ValuedERGM, theta: Floats, pairs: Ints) -> Iterator[Floats]:
    """[draws, some of the pairs, values]"""
    (values, widths), weights = (
        _values(model),
        np.asarray(jax.vmap(model.formula.all_weights)(theta)),
    )
    size = min(max(_AT_ONCE // (len(theta) * len(values)), 1), len(pairs))
    for start in range(0, len(pairs), size):
        part = pairs[start : start + size]
        found = np.asarray(changes(model, np.resize(part, (size, 3)), values.astype(np.int32)))
        energies = np.tensordot(weights, found[: len(part)], (1, 2))
        yield special.softmax(energies + np.log(widths), 2)


def chances_of_ties(model: ValuedERGM, theta: Floats) -> Iterator[Floats]:
    """[draws, some of the model's pairs]: the probability of a value other than 0."""
    is_tie = _values(model)[0] != 0
    return (own @ is_tie for own in _distributions(model, theta, np.asarray(model.pairs)))


def effects_on_values(model: ValuedERGM, theta: Floats) -> Floats:
    """[draws, statistics]: the mean rise of a tie's expected value, for a unit of each covariate.

    If a covariate x multiplies g(y), then dE[y] / dx = coef Cov(y, g(y)). A term through which ties
    depend on each other has no covariate. Its change for each unit of y takes that place, so that
    g(y) = y.
    """
    terms, pairs, values = model.formula.kinds, np.asarray(model.pairs), _values(model)[0]
    places, weights = independent.some_of(model.seen_at(pairs), _SAMPLED)
    shapes = np.where(terms.is_dependent[:, None], values, independent.shapes_at(terms, values))
    each = [
        own @ (shapes * values).T - (own @ values)[..., None] * (own @ shapes.T)
        for own in _distributions(model, theta, pairs[places])
    ]
    return theta * np.average(np.concatenate(each, 1), 1, weights)[:, : theta.shape[1]]
