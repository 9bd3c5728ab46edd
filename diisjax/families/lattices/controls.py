"""Control variates for the sum over the pairs of neighbours, of spins or of colours.

Let r_i be a site's value less its mean given all other sites. Then the sum of r_i g_i has mean 0,
for any g_i that does not depend on site i itself. If g_i is the sum of i's neighbours, that is the
score of the pseudo-likelihood. It takes little out of a chain's mean unless correlations are short.
So g_i is also taken as the sum over the ends of longer walks from i, less those that end at i.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from diisjax.families.lattices.sites import Sites
from diisjax.modelling.model import MANY_LANES
from diisjax.runtime.linalg import take

# With fewer sites, the control variates take longer to compile than they save. docs/evidence.md has
# the gains that were measured.
_LEAST_SLOTS = 256
# Longer walks reach further correlations. Each length costs about half a sweep, and the
# number of ways to return is found by comparing all walks of half that length.
_LONGEST_WALK = 5
_MOST_NEIGHBOURS = 4
_COST_OF_SLOT = 0.005  # In microseconds, for one set of values.


def are_worth_it(sites: Sites) -> bool:
    """On a square lattice, or any graph like it whose sites have two colours."""
    is_like_lattice = sites.degree <= _MOST_NEIGHBOURS and sites.slots == 2 * sites.chunk
    return is_like_lattice and sites.slots >= _LEAST_SLOTS and sites.lanes == MANY_LANES


def cost(sites: Sites) -> float:
    return _COST_OF_SLOT * sites.slots


def _returning_walks(table: Array) -> dict[int, Array]:
    """By their length, how many walks end where they began, as [slots + 1, 1]. None of an odd
    length does, since each step leads into the other chunk."""
    blank = table.shape[1] - 1
    ends = jnp.concatenate([take(direction, table) for direction in table])
    meet = (ends[:, None] == ends) & (ends < blank)
    counts = {2: (table < blank).sum(0), 4: meet.sum((0, 1), dtype=jnp.int32)}
    return {length: own.astype(jnp.float32)[:, None] for length, own in counts.items()}


def along_walks(sites: Sites) -> Callable[[Array, Array], Array]:
    """A function from values and their residuals r to the control variates, [lanes, walks].

    Both are laid out as a state, with 0 in its blanks. The residuals are float32.
    """
    # The blank row is its own neighbour, and so stays 0.
    table = jnp.pad(sites.neighbours, ((0, 0), (0, 1)), constant_values=sites.slots)
    returning = _returning_walks(table)

    def controls(values: Array, residuals: Array) -> Array:
        # Without the barriers, XLA would repeat the work on each array wherever that is read.
        own, residuals = lax.optimization_barrier((values.astype(jnp.float32), residuals))
        sums, found = own, []
        for length in range(1, _LONGEST_WALK + 1):
            first, *others = (take(sums, direction) for direction in table)
            sums = lax.optimization_barrier(sum(others, first))
            elsewhere = sums - returning[length] * own if length in returning else sums
            found.append((residuals * elsewhere).sum(0))
        return jnp.stack(found, 1).astype(float)

    return controls
