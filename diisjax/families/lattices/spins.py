"""What the models of -1/+1 spins share: the simulator and the paper's importance sampler."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.lattices import clusters, controls
from diisjax.families.lattices.sited import SitedModel
from diisjax.families.lattices.sites import Sites
from diisjax.modelling.parts import (
    Anchor,
    Identity,
    ImportanceSampler,
    PathControls,
    Step,
)
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Count, Floats, Ints, Real


def pair_sum(sites: Sites, spins: Ints) -> Floats:
    """The sum of y_i y_j over the pairs of neighbours."""
    own, other, real = sites.pairs(spins.ravel())
    return (own * other * real).sum() / 2


def mean_field(spins: Ints) -> Array:
    """The field that gives the data's mean without any coupling."""
    return jnp.arctanh(spins.sum() / (jnp.abs(spins).sum() + 1))


class SpinModel(SitedModel):
    """Heat-bath sweeps, and Wolff's cluster moves where sweeps alone would be slow."""

    spins: eqx.AbstractVar[Ints]  # 0 where there is no value.

    @abc.abstractmethod
    def forces(self, theta: Array) -> tuple[Array, Array]:
        """The field, [lanes] or [slots, lanes]; the coupling, [lanes] or [degree, slots, lanes]."""

    @abc.abstractmethod
    def uncoupled(self, theta: Array) -> Array:
        """`theta` with no coupling."""

    @property
    def data(self) -> Floats:
        return self.with_blanks(self.spins, self.unseen)

    @property
    def anchor(self) -> Anchor:
        return self._independent_spins

    @property
    def path_controls(self) -> PathControls | None:
        if self.is_held or not controls.are_worth_it(self.sites):
            return None
        return PathControls(self._controls, controls.cost(self.sites))

    def _controls(self, theta: Array) -> Callable[[Array], Array]:
        sites, along_walks = self.sites, controls.along_walks(self.sites)
        field, coupling = (force.astype(jnp.float32) for force in self.forces(theta))

        def of_state(state: Array) -> Array:
            sums = lax.optimization_barrier(sites.around(state))
            means = jnp.pad(jnp.tanh(field + coupling * sums), ((0, 1), (0, 0)))
            residuals = lax.optimization_barrier((state - means) * sites.is_site)
            return jnp.column_stack([residuals.sum(0), along_walks(state, residuals)])

        return of_state

    @property
    def importance_sampler(self) -> ImportanceSampler:
        return self._importance_estimate

    @property
    def identity(self) -> Identity:
        return Identity((np.ravel(self.data) > 0, np.isnan(self.data).ravel()))

    def initial(self, key: rng.Key, start: Array) -> Array:
        seen, extreme = self.spins.reshape(-1, 1), 2 * (start % 2) - 1
        if self.unseen is not None:
            coins = 2 * rng.integers(key, (len(seen), self.lanes), 2) - 1
            seen = jnp.where(seen == 0, jnp.where(start < 2, coins, extreme), seen)
        return self.sites.lay_out(jnp.where((start < 2) | self.is_held, seen, extreme), 0)

    def realize(self, state: Array) -> Array:
        return self.sites.read_out(state).reshape(self.lanes, *self.spins.shape)

    def pair_sums(self, state: Array) -> Array:
        return self.sites.over_pairs(state, jnp.multiply)

    def _local_field(self, field: Array, coupling: Array, state: Array, start: Count) -> Array:
        sites = self.sites
        field = sites.part(field, start) if field.ndim > 1 else field
        if coupling.ndim == 1:
            return field + coupling * sites.around(state, start).astype(coupling.dtype)
        others = take(state, sites.part(sites.neighbours, start, 1))
        return field + (sites.part(coupling, start, 1) * others).sum(0)

    def local_fields(self, theta: Array, state: Array) -> Array:
        """[slots, rows of theta]: half the log odds of +1, given the other spins."""
        starts = range(0, self.sites.slots, self.sites.chunk)
        return jnp.concatenate([self._local_field(*self.forces(theta), state, k) for k in starts])

    def typical_coupling(self, coupling: Array) -> Array:
        """Of two neighbours, from all that `forces` gave."""
        return coupling

    def kernel(self, theta: Array) -> Step:
        sites = self.sites
        field, coupling = (force.astype(jnp.float32) for force in self.forces(theta))
        use_clusters = clusters.are_favoured(sites, self.typical_coupling(coupling))
        bond_probability = -jnp.expm1(-2 * jnp.abs(coupling))
        sign = jnp.sign(coupling).astype(jnp.int8)
        held = sites.lay_out(self.spins.reshape(-1, 1), 0) if self.is_held else None

        def keep_held(fresh: Array, seen: Array) -> Array:
            return jnp.where(seen == 0, fresh, seen)

        def heat_bath(key: rng.Key, state: Array, start: Array) -> Array:
            odds_against = jnp.exp(-2 * self._local_field(field, coupling, state, start))
            up = rng.uniform32(key, odds_against.shape) * (1 + odds_against) < 1
            fresh = jnp.where(up, np.int8(1), np.int8(-1)) * sites.part(sites.is_site, start)
            return fresh if held is None else keep_held(fresh, sites.part(held, start))

        def flip_cluster(key: rng.Key, state: Array) -> Array:
            def satisfied_bonds(k: Array) -> Array:
                which = k if coupling.ndim > 1 else ...
                agree = state[:-1] * take(state, sites.neighbours[k]) * sign[which] > 0
                return jnp.where(agree, bond_probability[which], 0)

            inside = clusters.cluster(rng.fold_in(key, 0), sites, satisfied_bonds)
            gain = -2 * (jnp.where(inside, state, 0)[:-1] * field).sum(0)
            accept = rng.uniform32(rng.fold_in(key, 1), (self.lanes,)) < jnp.exp(gain)
            if held is not None:
                accept &= ~jnp.any(inside & (held != 0), 0)
            return jnp.where(inside & accept, -state, state)

        def step(key: rng.Key, state: Array) -> Array:
            state = sites.sweep(rng.fold_in(key, 0), state, heat_bath)
            return lax.cond(
                use_clusters, flip_cluster, lambda _, state: state, rng.fold_in(key, 1), state
            )

        return step

    def level_of_sites(self, field: Array) -> Real:
        """What an uncoupled site adds to log f beside its spin times its `field`."""
        return 0.0

    def _independent_spins(self, theta: Array) -> tuple[Array, Array]:
        start, sites = self.uncoupled(theta), self.sites
        field = self.forces(start[None])[0]
        seen = sites.lay_out(self.spins.reshape(-1, 1), 0)[:-1] * self.is_held
        terms = jnp.where(seen == 0, jnp.logaddexp(field, -field), field * seen)
        return start, ((terms + self.level_of_sites(field)) * sites.is_site[:-1]).sum()

    def _importance_estimate(self, key: rng.Key, theta: Array, samples: int) -> Array:
        """The envelope is the product of the full conditionals given the data."""
        if self.unseen is not None:
            raise InputError("The paper's importance sampler needs complete data.")
        sites = self.sites
        data = self.initial(key, jnp.zeros(self.lanes, int))
        local = self.local_fields(jnp.broadcast_to(theta, (self.lanes, len(theta))), data)
        logits = 2 * jnp.concatenate([local, jnp.zeros((1, self.lanes))])
        up_probability = jax.nn.sigmoid(logits)
        log_down = (jax.nn.log_sigmoid(-logits) * sites.is_site).sum(0)

        def log_weights(batch: Array) -> Array:
            up = rng.uniform(rng.fold_in(key, batch), logits.shape) < up_probability
            state = jnp.where(up, np.int8(1), np.int8(-1)) * sites.is_site
            return self.statistics(state) @ theta - log_down - ((state > 0) * logits).sum(0)

        weights = lax.map(log_weights, jnp.arange(-(-samples // self.lanes))).ravel()[:samples]
        return jax.nn.logsumexp(weights) - np.log(samples)
