"""The posterior density that the samplers draw from.

For data that was observed in full, the log likelihood is energy(eta, observed) - log C(theta). With
missing or hidden values, f must be summed over them. That sum is itself a normalizer, of the model
that is conditional on the observed values, so the likelihood is a ratio of two normalizers (Geyer,
1994, "On the convergence of Monte Carlo maximum likelihood calculations"). Each of the two may be
an exact sum or a surrogate.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate, observed_energy
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.types import Real

PriorFactor = Callable[[Array], Array]  # A pytree, from one `theta` to the log of a factor.


class LogNormalizer(NamedTuple):
    """A normalizer at each of some points."""

    log_c: Array
    barrier: Real  # The penalty that keeps the posterior near the simulations.
    eta: Array  # Where the data's energy is to be taken.


class Normalizer(eqx.Module):
    """log C of one model, at the rows of `theta`."""

    model: ReducedModel

    @abc.abstractmethod
    def alone(self, theta: Array) -> LogNormalizer:
        """For a likelihood in which it is the only normalizer."""

    def in_ratio(self, theta: Array) -> LogNormalizer:
        """For a likelihood that is a ratio of two."""
        return self.alone(theta)

    def rounded(self) -> Self:
        """A version that may be faster, and may err by 0.01, which no sampler would notice."""
        return self


class ExactNormalizer(Normalizer):
    """An exact sum. `log_normalizer(theta, may_round)` is a pytree, which holds the sum's terms."""

    log_normalizer: Callable[[Array, bool], Array]
    may_round: bool = eqx.field(static=True, default=False)

    def alone(self, theta: Array) -> LogNormalizer:
        log_c = self.log_normalizer(theta, self.may_round)
        return LogNormalizer(log_c, 0.0, jax.vmap(self.model.natural)(theta))

    def rounded(self) -> Self:
        return dataclasses.replace(self, may_round=True)


class EmulatedNormalizer(Normalizer):
    """A surrogate, which gives log C up to a constant, and only near its design."""

    surrogate: Surrogate

    def alone(self, theta: Array) -> LogNormalizer:
        return LogNormalizer(*self.surrogate.log_c(self.model, theta))

    def in_ratio(self, theta: Array) -> LogNormalizer:
        return LogNormalizer(*self.surrogate.continued(self.model, theta))


class Target(eqx.Module):
    """Called on `z` [points, d], it gives the log posterior density there, up to a constant.

    Attributes:
        prior: without its labels.
        prior_factor: a factor that the model itself multiplies the prior by, if any.
        denominator: the sum of f over all data sets. None if there is no data.
        numerator: the sum over those that agree with the data. None if nothing is missing.
    """

    prior: Prior
    prior_factor: PriorFactor | None = None
    denominator: Normalizer | None = None
    numerator: Normalizer | None = None

    def log_prior(self, theta: Array) -> Array:
        """At one point."""
        total = self.prior.log_prob(theta)
        return total if self.prior_factor is None else total + self.prior_factor(theta)

    def log_likelihood(self, theta: Array) -> Array:
        """At each row of `theta`."""
        denominator = self.denominator
        if denominator is None:
            return jnp.zeros(len(theta))
        if self.numerator is None:
            log_c, barrier, eta = denominator.alone(theta)
            return observed_energy(denominator.model, eta) - (log_c + barrier)
        # A convex log C may go on bending beyond the design: in the denominator that only removes
        # mass. Any other is continued in a straight line, as the numerator is.
        is_convex = denominator.model.is_exponential
        below = denominator.alone(theta) if is_convex else denominator.in_ratio(theta)
        above = self.numerator.in_ratio(theta)
        return above.log_c - below.log_c - below.barrier - above.barrier

    def __call__(self, z: Array) -> Array:
        theta, log_jacobian = self.prior.constrain(z)
        denominator = None if self.denominator is None else self.denominator.rounded()
        total = dataclasses.replace(self, denominator=denominator).log_likelihood(theta)
        total += jax.vmap(self.log_prior)(theta) + log_jacobian
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    @property
    def may_leap(self) -> bool:
        """Whether the prior may have modes or tails that small steps would never find."""
        return not self.prior.is_plain

    def leap(self, key: rng.Key, z: Array) -> tuple[Array, Array]:
        """Propose to draw one independent group of each row's coordinates anew from the prior.

        Returns the proposed rows, and log q(old | new) - log q(new | old) for the Metropolis-
        Hastings ratio. As the proposal is the prior, that is the fall in the log prior.
        """
        prior, units = self.prior, self.prior.units
        chosen = rng.integers(rng.fold_in(key, 0), (len(z), 1), units[-1] + 1)
        is_rising = jnp.array([p.rising for p in prior.free for _ in range(p.size)])
        fresh = prior.unconstrain(prior.draw(rng.fold_in(key, 1), len(z)))
        moved = jnp.where((units == chosen) & ~is_rising & ~jnp.isnan(fresh), fresh, z)

        def log_prior(z: Array) -> Array:
            theta, log_jacobian = prior.constrain(z)
            return jax.vmap(prior.log_prob)(theta) + log_jacobian

        return moved, log_prior(z) - log_prior(moved)
