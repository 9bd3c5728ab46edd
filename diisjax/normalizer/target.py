"""The posterior that a model's normalizers imply, be they exact sums or surrogates."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from diisjax.modelling import abilities
from diisjax.modelling.model import Model, Posterior
from diisjax.normalizer.surrogate import Surrogate, observed_energy
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.types import Real


class ExactSum(eqx.Module):
    def log_c(self, model: Model, theta: Array) -> tuple[Array, Real, Array]:
        """As `Surrogate.log_c`."""
        assert isinstance(model, abilities.Summable)
        return model.log_normalizer(theta), 0.0, jax.vmap(model.natural)(theta)

    def continued(self, model: Model, theta: Array) -> tuple[Array, Real, Array]:
        return self.log_c(model, theta)


class _QuickSum(ExactSum):
    def log_c(self, model: Model, theta: Array) -> tuple[Array, Real, Array]:
        assert isinstance(model, abilities.Summable)
        return model.quick_log_normalizer(theta), 0.0, jax.vmap(model.natural)(theta)


Normalizer = ExactSum | Surrogate


class Target(eqx.Module):
    """Called on `z` [points, d], it is the density to sample."""

    model: Posterior
    whole: Normalizer | None  # Over all data sets. None for a density that has no data.
    seen: Normalizer | None = None  # Over those that agree with the data. None: it has no gaps.

    @property
    def prior(self) -> Prior:
        return self.model.prior

    def log_likelihood(self, theta: Array) -> Array:
        model = self.model
        if self.whole is None or not isinstance(model, Model):
            return jnp.zeros(len(theta))
        free, held = abilities.free(model), abilities.held(model)
        if self.seen is None or held is None:
            log_c, barrier, eta = self.whole.log_c(free, theta)
            return observed_energy(free, eta) - (log_c + barrier)
        # A convex log C may go on bending in the denominator, where it only removes mass.
        below = self.whole.log_c if free.is_exponential else self.whole.continued
        log_c, barrier, _ = below(free, theta)
        log_seen, second_barrier, _ = self.seen.continued(held, theta)
        return log_seen - log_c - barrier - second_barrier

    def __call__(self, z: Array) -> Array:
        theta, log_jacobian = self.model.prior.constrain(z)
        whole = _QuickSum() if isinstance(self.whole, ExactSum) else self.whole
        total = Target(self.model, whole, self.seen).log_likelihood(theta)
        total += jax.vmap(self.model.log_prior)(theta) + log_jacobian
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    @property
    def may_leap(self) -> bool:
        """Whether the prior may have modes or tails that small steps would never find."""
        return not self.model.prior.is_plain

    def leap(self, key: rng.Key, z: Array) -> tuple[Array, Array]:
        """Draw one group of each row's coordinates anew from the prior.

        Returns the new rows, and the log of the proposal's Hastings ratio.
        """
        prior, units = self.model.prior, self.model.prior.units
        chosen = rng.integers(rng.fold_in(key, 0), (len(z), 1), units[-1] + 1)
        is_rising = jnp.array([p.rising for p in prior.free for _ in range(p.size)])
        fresh = prior.unconstrain(prior.draw(rng.fold_in(key, 1), len(z)))
        moved = jnp.where((units == chosen) & ~is_rising & ~jnp.isnan(fresh), fresh, z)

        def log_prior(z: Array) -> Array:
            theta, log_jacobian = prior.constrain(z)
            return jax.vmap(prior.log_prob)(theta) + log_jacobian

        return moved, log_prior(z) - log_prior(moved)
