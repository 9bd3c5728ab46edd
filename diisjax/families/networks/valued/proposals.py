"""The values that are proposed for a tie, with their Hastings ratios.

A tie that has a value mostly takes a random step, whose length suits the spread of the values
there. That serves small counts and large ones. But where most pairs are 0 and the others in the
hundreds, no steps lead from one to the other. So a tie may also drop to 0 at once, or be drawn anew
from a distribution that was fitted to the data.

Where ties are returned in kind, neither of a pair can move far alone. So each of these moves is
also made with both at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.networks.valued.independent import MOST_VALUES, Distributions
from diisjax.runtime.scalar import as_uniform, below, get, happens
from diisjax.runtime.types import Count, Flag, Floats, Ints, Real

# The values that are drawn have three sources, each with so many entries. The first suits most fits
# best, and the others keep the chain moving where it does not.
_LIKE_FIT, _LIKE_DATA, _SPREAD_OUT = 640, 256, 128
_DROPPED = 0.03, 0.5  # The least and the largest share of a tie's proposals that drop it to 0.
# The share of proposals that draw a tie anew: usually, and for a value that independent ties would
# hardly reach. A model that fits badly leaves many such values in chains that start at the data.
_REDRAWN, _REDRAWN_IF_UNLIKELY = np.float32(0.1), np.float32(0.6)
_ANY = 0.02  # The share of the drawn values that are uniform, so that each has a way back.
# The longest step in sd of a tie's value. A uniform step mixes fastest at about this length.
_STEP = 3.0


class Tuning(NamedTuple):
    """What the proposals take from the data.

    Attributes:
        values: those that are drawn, each entry with the same probability. None is 0.
        knots, dropped: some values, and the share of their proposals that drop them to 0.
        likely: the largest value that independent ties are likely to have.
        visited: the probability with which a sweep visits a pair whose value is 0, unless it has
            another reason to.
    """

    values: Ints
    knots: Floats
    dropped: Floats
    likely: Real
    visited: Real

    @classmethod
    def of(cls, seen: np.ndarray, fitted: Distributions, nodes: int) -> "Tuning":
        """From the values that were seen, and those that independent ties would have.

        If each pair were drawn anew, the flow between 0 and y would be the sum over the pairs of
        P(0) P(y). Values are drawn in proportion to that, and dropped as often as it takes.
        """
        generator, ties, values = np.random.default_rng(0), seen[seen != 0], fitted.values
        low, high, zeros = values[0], values[-1], len(seen) - len(ties)
        flow = (fitted.counts * (fitted.chances @ (values == 0))) @ fitted.chances * (values != 0)
        dropped = np.clip(2 * flow / (fitted.counts @ fitted.chances + 1e-300), *_DROPPED)
        flow += 1e-300
        places = generator.choice(len(values), _LIKE_FIT, p=flow / flow.sum())
        like_fit = values[places] + fitted.widths[places] * generator.uniform(-0.5, 0.5, _LIKE_FIT)
        like_data = generator.choice(ties if len(ties) else [1], _LIKE_DATA)
        like_data = like_data + generator.normal(0, np.sqrt(np.abs(like_data)) / 2)
        # Evenly on a scale that is logarithmic far from 0.
        spread_out = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), _SPREAD_OUT))
        drawn = np.clip(np.rint(np.concatenate([like_fit, like_data, spread_out])), low, high)
        drawn[drawn == 0] = 1 if high > 0 else -1
        # As many knots for all data, so that models share their compiled code.
        knots = np.resize(np.arange(len(values)), MOST_VALUES)
        knots.sort()
        visited = min((3 * len(ties) + nodes) / (zeros + 1), 1)
        beyond = np.cumsum((fitted.counts @ fitted.chances)[::-1])[::-1]
        likely = values[beyond > min(1, beyond[0] / 100)].max().astype(np.int32)
        tables = drawn.astype(np.int32), values[knots] * 1.0, dropped[knots]
        return cls(*tables, likely, np.float32(visited))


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
    low: Count
    chances: Floats  # Each one's share of `tuning.values`.
    steps: Floats  # The longest from each.
    dropped: Floats  # The probability with which each is dropped, unless it is drawn anew.

    def _at(self, table: Floats, value: Array) -> Array:
        return get(table, jnp.clip(value - self.low, 0, len(table) - 1))

    def _chance(self, value: Array) -> Array:
        """With which it is drawn."""
        return np.float32(1 - _ANY) * self._at(self.chances, value) + np.float32(
            _ANY / len(self.steps)
        )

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

        def redrawn(value: Array) -> Array:
            share = jnp.where(value > tuning.likely, _REDRAWN_IF_UNLIKELY, _REDRAWN)
            return jnp.where(is_joint, np.float32(0), share)

        def stepped(value: Array) -> Array:
            """The probability of any one step."""
            return (1 - redrawn(value)) * (1 - self._at(self.dropped, value)) / reach(value)

        is_zero = old == 0
        drops = ~is_zero & (kind < (1 - redrawn(old)) * self._at(self.dropped, old))
        is_drawn = is_zero | (kind > 1 - redrawn(old))
        drawn = jnp.where(
            happens(variates[3], _ANY),
            self.low + below(variates[1], len(self.steps)),
            get(tuning.values, below(variates[1], len(tuning.values))),
        )
        length = 1 + below(variates[2], reach(old))
        step = jnp.where(variates[3] & 1 > 0, length, -length)
        new = jnp.where(drops, 0, jnp.where(is_drawn, drawn, old + step))

        # A pair that rises from 0 together lands near each other, and only such a pair can drop.
        of_tie = jnp.where(is_zero, new, old)
        choices = 2 * reach(of_tie) + 1
        beside = new + below(variates[2], choices) - reach(of_tie)
        new_returned = jnp.where(drops, 0, jnp.where(is_zero, beside, returned + step))
        of_returned = jnp.where(is_zero, new_returned, returned)
        rises = visited * self._chance(of_tie) / jnp.where(is_joint, choices, 1)
        falls = (1 - redrawn(of_tie)) * self._at(self.dropped, of_tie)
        hastings = jnp.select(
            [is_zero, drops, is_drawn],
            [
                falls / rises,
                rises / falls,
                redrawn(new) * self._chance(old) / (redrawn(old) * self._chance(new)),
            ],
            (length <= reach(new)) * stepped(new) / stepped(old),
        )
        is_near = (jnp.abs(of_returned - of_tie) <= reach(of_tie)) | ~(is_zero | drops)
        goes_along = is_near & ((returned == 0) == is_zero) & ((new_returned == 0) == drops)
        is_valid = self._is_possible(new) & ((new == 0) == drops) & (new != old)
        is_valid &= ~is_joint | (goes_along & self._is_possible(new_returned))
        return Proposal(new, new_returned, jnp.where(is_valid, hastings, 0).astype(jnp.float32))
