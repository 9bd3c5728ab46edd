"""What the models of -1/+1 spins share: the simulator and the paper's importance sampler."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax import rng
from diisjax.linalg import take
from diisjax.models.base import LANES, Model, Step
from diisjax.models.sites import Sites, total


def pair_sum(sites: Sites, spins: Any) -> Any:
    """The sum of y_i y_j over the pairs of neighbours."""
    own, other, real = sites.pairs(spins.ravel())
    return (own * other * real).sum() / 2


def mean_field(spins: Array) -> Array:
    """The field that gives the data's mean without any coupling."""
    return jnp.arctanh(spins.sum() / (spins.size + 1))


class SpinModel(Model):
    """Heat-bath sweeps, and Wolff's cluster moves where sweeps alone would be slow."""

    spins: eqx.AbstractVar[Any]
    sites: eqx.AbstractVar[Sites]

    @abc.abstractmethod
    def forces(self, theta: Array) -> tuple[Array, Array]:
        """The field, [LANES] or [slots, LANES]; the coupling, [LANES] or [degree, slots, LANES]."""

    @property
    def data(self) -> Any:
        return self.spins

    def initial(self, key: rng.Key, start: Array) -> Array:
        observed = self.spins.reshape(-1, 1)
        return self.sites.lay_out(jnp.where(start < 2, observed, 2 * start - 5), 0)

    def realize(self, state: Array) -> Array:
        return self.sites.read_out(state).reshape(LANES, *self.spins.shape)

    def pair_sums(self, state: Array) -> Array:
        return total(state[:-1] * self.sites.around(state)) / 2

    def _local_field(self, field: Array, coupling: Array, state: Array, start: Any) -> Array:
        sites = self.sites
        field = sites.part(field, start) if field.ndim > 1 else field
        if coupling.ndim == 1:
            return field + coupling * sites.around(state, start).astype(coupling.dtype)
        others = take(state, sites.part(sites.neighbours, start, 1))
        return field + (sites.part(coupling, start, 1) * others).sum(0)

    def kernel(self, theta: Array) -> Step:
        sites = self.sites
        field, coupling = (force.astype(jnp.float32) for force in self.forces(theta))
        use_clusters = sites.favours_clusters(coupling)
        bond_probability = -jnp.expm1(-2 * jnp.abs(coupling))
        sign = jnp.sign(coupling).astype(jnp.int8)

        def heat_bath(key: rng.Key, state: Array, start: Array) -> Array:
            odds_against = jnp.exp(-2 * self._local_field(field, coupling, state, start))
            up = rng.uniform32(key, odds_against.shape) * (1 + odds_against) < 1
            return jnp.where(up, np.int8(1), np.int8(-1)) * sites.part(sites.is_site, start)

        def flip_cluster(key: rng.Key, state: Array) -> Array:
            def satisfied_bonds(k: Array) -> Array:
                which = k if coupling.ndim > 1 else ...
                agree = state[:-1] * take(state, sites.neighbours[k]) * sign[which] > 0
                return jnp.where(agree, bond_probability[which], 0)

            inside = sites.cluster(rng.fold_in(key, 0), satisfied_bonds)
            gain = -2 * (jnp.where(inside, state, 0)[:-1] * field).sum(0)
            accept = rng.uniform32(rng.fold_in(key, 1), (LANES,)) < jnp.exp(gain)
            return jnp.where(inside & accept, -state, state)

        def step(key: rng.Key, state: Array) -> Array:
            state = sites.sweep(rng.fold_in(key, 0), state, heat_bath)
            return lax.cond(
                use_clusters, flip_cluster, lambda _, state: state, rng.fold_in(key, 1), state
            )

        return step

    def importance_estimate(self, key: rng.Key, theta: Array, samples: int) -> Array:
        """The envelope is the product of the full conditionals given the data."""
        sites = self.sites
        field, coupling = self.forces(jnp.broadcast_to(theta, (LANES, len(theta))))
        data = self.initial(key, jnp.zeros(LANES, int))
        starts = range(0, sites.slots, sites.chunk)
        local = [self._local_field(field, coupling, data, start) for start in starts]
        logits = 2 * jnp.concatenate([*local, jnp.zeros((1, LANES))])
        up_probability = jax.nn.sigmoid(logits)
        log_down = (jax.nn.log_sigmoid(-logits) * sites.is_site).sum(0)

        def log_weights(batch: Array) -> Array:
            up = rng.uniform(rng.fold_in(key, batch), logits.shape) < up_probability
            state = jnp.where(up, np.int8(1), np.int8(-1)) * sites.is_site
            return self.statistics(state) @ theta - log_down - ((state > 0) * logits).sum(0)

        weights = lax.map(log_weights, jnp.arange(-(-samples // LANES))).ravel()[:samples]
        return jax.nn.logsumexp(weights) - np.log(samples)
