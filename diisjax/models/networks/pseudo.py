"""A network's pseudo-likelihood: a logistic regression of each tie on its change statistics."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.models.networks.formula import Formula
from diisjax.models.networks.neighbours import HEADER, OUT, has
from diisjax.models.networks.space import Space
from diisjax.models.networks.toggles import changes
from diisjax.runtime import rng
from diisjax.runtime.linalg import take

_MOST_REGRESSED = 8192  # Ties, and as many other pairs.


def log_likelihood(formula: Formula, space: Space, table: Array) -> Callable[[Array], Array]:
    """From a sample of the ties, and one of all pairs for those that are absent."""
    space, table = jax.tree.map(jnp.asarray, space), jnp.asarray(table)
    rows, count = table.reshape(space.nodes, -1), min(_MOST_REGRESSED, 4 * space.most_pairs)
    strata = (jnp.arange(count) + rng.uniform(np.uint64(0), (count,))) / count

    def spread_over(sizes: Array) -> tuple[Array, Array]:
        ends = jnp.cumsum(sizes, dtype=int)
        place = (strata * ends[-1]).astype(int)
        node = jnp.minimum(jnp.searchsorted(ends, place, "right"), len(ends) - 1)
        return node, place - take(ends - sizes, node)

    tail, slot = spread_over(rows[:, 0])
    entry = take(table, tail * rows.shape[1] + HEADER + slot)
    picker, place = spread_over(space.count)
    other = take(space.members, place + take(space.first, picker))
    other = take(
        space.members,
        place + take(space.first, picker) + ((other >= picker) & (not space.is_two_mode)),
    )
    entries = take(rows[:, HEADER:], picker)
    is_listed = np.arange(entries.shape[1]) < take(rows[:, :1], picker)
    is_absent = ~jnp.any(is_listed & (entries >> 2 == other[:, None]) & has(entries, OUT), 1)
    pairs = jnp.stack([jnp.append(tail, picker), jnp.append(entry >> 2, other)], 1)
    found = changes(table, formula.kinds, space, pairs.astype(jnp.int32))
    weights = jnp.append(has(entry, OUT) * rows[:, 0].sum(), is_absent * space.count.sum(dtype=int))
    weights, signs = weights / count / (1 if space.directed else 2), np.repeat([1, -1], count)
    # With the number of ties held, the formula has no intercept.
    shift = jnp.log(weights[:count].sum() / weights[count:].sum()) if space.conserved else 0
    return lambda theta: (
        weights @ jax.nn.log_sigmoid(signs * (found @ formula.all_weights(theta) + shift))
    )
