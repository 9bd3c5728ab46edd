"""A valued network's pseudo-likelihood: the product of each value's probability given the rest."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from diisjax.runtime.types import Floats


class Regression(eqx.Module):
    """Called on one `theta`, it gives the log pseudo-likelihood from a sample of the pairs.

    Attributes:
        changes: [pairs, values, statistics]: from the value that was seen to each of some others.
        shifts: [pairs, values]: the change in the offsets, and the log of how many values each
            stands for.
        weights: how many pairs each stands for.
    """

    changes: Floats
    shifts: Floats
    weights: Floats

    @classmethod
    def of(
        cls, changes: Array, offsets: Floats, log_widths: Floats, weights: Floats
    ) -> "Regression":
        """The `changes` end with those of the offsets."""
        own, of_offsets = jnp.split(changes, [changes.shape[-1] - len(offsets)], -1)
        return cls(own, of_offsets @ offsets + log_widths, weights)

    def __call__(self, theta: Array) -> Array:
        # The value that was seen has the change 0. It stands in the sum once, and keeps it finite.
        others = jax.nn.logsumexp(self.changes @ theta + self.shifts, 1)
        return -jnp.dot(self.weights, jax.nn.softplus(others))
