"""The values that are proposed for a tie, with their Hastings ratios.

A tie that has a value mostly takes a random step, whose length suits the spread of the values
there. That serves small counts and large ones. But where most pairs are 0 and the others in the
hundreds, no steps lead from one to the other. So a tie may also drop to 0 at once, or be drawn anew
from a distribution like the data's.

Where ties are returned in kind, neither of a pair can move far alone. So each of these moves is
also made with both at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.runtime.scalar import as_uniform, below, get
from diisjax.runtime.types import Flag, Floats, Ints, Real

_LIKE_DATA, _SPREAD_OUT = 768, 256  # The entries of each sort among the values that are drawn.
_REDRAWN = 0.1  # The share of proposals that draw a tie anew. More are wasted on most data.
# The longest step in sd of a tie's value. A uniform step mixes fastest at about this length.
_STEP = 3.0


class Tuning(NamedTuple):
    """What the proposals take from the data.

    Attributes:
        values: those that are drawn, each entry with the same probability. None is 0.
        dropped: the share of the proposals for a tie that drop it to 0.
        visited: the probability with which a sweep visits a pair whose value is 0, unless it has
            another reason to.
    """

    values: Ints
    dropped: Real
    visited: Real

    @classmethod
    def of(cls, seen: np.ndarray, low: int, high: int, nodes: int) -> "Tuning":
        """From the values that were seen, and the range of those that are likely."""
        generator, ties = np.random.default_rng(0), seen[seen != 0]
        like_data = generator.choice(ties if len(ties) else [1], _LIKE_DATA)
        like_data = like_data + generator.normal(0, np.sqrt(np.abs(like_data)) / 2)
        # Evenly on a scale that is logarithmic far from 0.
        spread_out = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), _SPREAD_OUT))
        values = np.clip(np.rint(np.append(like_data, spread_out)), low, high)
        values[values == 0] = 1 if high > 0 else -1
        zeros = len(seen) - len(ties)
        dropped = 0.05 + 0.45 * min(2 * zeros / len(seen), 1)
        visited = min((3 * len(ties) + nodes) / (zeros + 1), 1)
        return cls(values.astype(np.int32), np.float32(dropped), np.float32(visited))


def longest_steps(values: np.ndarray, log_weights: Array) -> Array:
    """For each of the consecutive `values`, from the smooth part of a pair's log probability.

    A curvature of -c means an sd of 1 / sqrt(c). Where there is none, as in a geometric
    distribution, the values spread about as widely as they are large.
    """
    curvature = jnp.pad(-jnp.diff(jnp.pad(log_weights, (0, len(values) < 3), "edge"), 2), 1, "edge")
    sd = jnp.minimum(jnp.maximum(curvature[: len(values)], 0) ** -0.5, np.abs(values) + 1)
    return jnp.clip(_STEP * sd, 1, len(values) - 1).astype(jnp.float32)


class Proposal(NamedTuple):
    new: Array
    new_returned: Array  # For the tie in the other direction, if both move.
    hastings: Array  # 0 if the proposal is impossible.


class Proposer(NamedTuple):
    """Its tables have an entry for each possible value, from `low` on."""

    tuning: Tuning
    low: Ints
    chances: Floats  # With which each is drawn.
    steps: Floats  # The longest from each.

    def _at(self, table: Floats, value: Array) -> Array:
        return get(table, jnp.clip(value - self.low, 0, len(table) - 1))

    def _is_possible(self, value: Array) -> Array:
        return (value >= self.low) & (value < self.low + len(self.steps))

    def propose(
        self, old: Array, returned: Array, is_joint: Flag, visited: Real, variates: Array
    ) -> Proposal:
        """From four variates. `visited` is the probability of a visit, were the values 0."""
        tuning, kind = self.tuning, as_uniform(variates[0])
        # A quarter of the steps are short, for the kinks that a minimum gives the distribution.
        scale = jnp.where(variates[3] & 6 == 0, np.float32(0.25), np.float32(1))

        def reach(value: Array) -> Array:
            return jnp.ceil(scale * self._at(self.steps, value)).astype(jnp.int32)

        is_zero = old == 0
        drops = ~is_zero & (kind < tuning.dropped)
        is_drawn = is_zero | (~is_joint & (kind > 1 - np.float32(_REDRAWN)))
        drawn = get(tuning.values, below(variates[1], len(tuning.values)))
        length = 1 + below(variates[2], reach(old))
        step = jnp.where(variates[3] & 1 > 0, length, -length)
        new = jnp.where(drops, 0, jnp.where(is_drawn, drawn, old + step))

        # A pair that rises from 0 together lands near each other, and only such a pair can drop.
        of_tie = jnp.where(is_zero, new, old)
        choices = 2 * reach(of_tie) + 1
        beside = new + below(variates[2], choices) - reach(of_tie)
        new_returned = jnp.where(drops, 0, jnp.where(is_zero, beside, returned + step))
        of_returned = jnp.where(is_zero, new_returned, returned)
        rises = visited * self._at(self.chances, of_tie) / jnp.where(is_joint, choices, 1)
        hastings = jnp.select(
            [is_zero, drops, is_drawn],
            [
                tuning.dropped / rises,
                rises / tuning.dropped,
                self._at(self.chances, old) / self._at(self.chances, new),
            ],
            (length <= reach(new)) * reach(old).astype(jnp.float32) / reach(new),
        )
        is_near = (jnp.abs(of_returned - of_tie) <= reach(of_tie)) | ~(is_zero | drops)
        goes_along = is_near & ((returned == 0) == is_zero) & ((new_returned == 0) == drops)
        is_valid = self._is_possible(new) & ((new == 0) == drops) & (new != old)
        is_valid &= ~is_joint | (goes_along & self._is_possible(new_returned))
        return Proposal(new, new_returned, jnp.where(is_valid, hastings, 0).astype(jnp.float32))
