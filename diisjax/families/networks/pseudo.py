"""A network's pseudo-likelihood: a logistic regression of each tie on its change statistics."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.networks.curved import CurvedTerms
from diisjax.families.networks.formula import Formula
from diisjax.families.networks.neighbours import HEADER, OUT, has
from diisjax.families.networks.proposals import nth_stranger
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.toggles import changes
from diisjax.runtime import rng
from diisjax.runtime.linalg import take

_MOST_REGRESSED = 8192  # Pairs of each of the three kinds.


class Regression(eqx.Module):
    """A weighted logistic regression. Called on one `theta`, it gives the log likelihood."""

    form: CurvedTerms
    changes: Array  # [pairs, statistics]
    offsets: Array
    signs: Array  # +1 for a tie, and -1 for its absence.
    weights: Array

    def __call__(self, theta: Array) -> Array:
        log_odds = self.changes @ self.form.weights(theta) + self.offsets
        return self.weights @ jax.nn.log_sigmoid(self.signs * log_odds)


def regression(formula: Formula, space: DyadSpace, table: Array) -> Regression:
    """From a sample of the ties; and for those that are absent, one of all pairs and one of the
    pairs with a common neighbour, which are few but tell most about triangles."""
    space, table = jax.tree.map(jnp.asarray, space), jnp.asarray(table)
    rows, count = table.reshape(space.nodes, -1), min(_MOST_REGRESSED, 4 * space.most_pairs)
    degrees, variates = rows[:, 0], rng.uniform(np.uint64(0), (2, count))
    links, pairs = degrees.sum(dtype=int), space.count.sum(dtype=int)

    def spread_over(sizes: Array) -> tuple[Array, Array]:
        ends = jnp.cumsum(sizes, dtype=int)
        place = ((jnp.arange(count) + variates[0]) / count * ends[-1]).astype(int)
        node = jnp.minimum(jnp.searchsorted(ends, place, "right"), len(ends) - 1)
        return node, place - take(ends - sizes, node)

    def entry(node: Array, slot: Array) -> Array:
        return take(table, node * rows.shape[1] + HEADER + slot)

    tail, slot = spread_over(degrees)
    link, last = entry(tail, slot), jnp.maximum(take(degrees, entry(tail, slot) >> 2) - 1, 0)
    further = entry(link >> 2, (variates[1] * last).astype(int)) >> 2
    further = jnp.where(further == tail, entry(link >> 2, last) >> 2, further)
    picker, place = spread_over(space.count)
    first, second = (
        jnp.append(picker, tail),
        jnp.append(nth_stranger(space, picker, place), further),
    )
    ends = jnp.stack([jnp.append(tail, first), jnp.append(link >> 2, second)], 1)
    found, is_present, walks = changes(table, formula.kinds, space, ends.astype(jnp.int32))
    is_absent = space.allows(first, second) & ~is_present[count:]
    is_absent &= (np.arange(2 * count) < count) | formula.kinds.looks_around
    of_absent = is_absent / (1 / pairs + walks[count:] / jnp.maximum(links, 1))
    weights = jnp.append(has(link, OUT) * links, of_absent) / count / (1 if space.directed else 2)
    # With the number of ties held, the formula has no intercept.
    shift = jnp.log(weights[:count].sum() / weights[count:].sum()) if space.conserved else 0
    signs = jnp.asarray(np.repeat([1, -1, -1], count))
    found, of_offsets = jnp.split(found, [len(formula.labels)], 1)
    return Regression(formula.form, found, of_offsets @ formula.offsets + shift, signs, weights)
