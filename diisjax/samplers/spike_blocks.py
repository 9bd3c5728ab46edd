"""The sweep over blocks of elements that are included together or not at all.

It is the sweep of `spike_sweep.py`, with that file's notation, where each visit draws one block.
With the block's part G of the precision, and its slopes l while it is 0, the quadratic gives it a
normal slab exp(l'v - v'Gv / 2), whose mass is

    det(2 pi G^-1)^(1/2) exp(l' G^-1 l / 2).

The block is included with the odds of that mass to its atom's. A slab's ends are ignored here, so a
value beyond them is rejected.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from diisjax.priors.selection import Selection
from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.samplers.spike_frame import Sheared
from diisjax.samplers.spike_sweep import Proposal, SpikeChains, logistic_variates

# The share of the blocks that a sweep visits, over the share of the single elements that an
# ordinary sweep visits. It may be above 1, as nothing else moves. With more, too many would be
# rejected.
_PRIORITY = 2.0


def _members(prior: Selection) -> np.ndarray:
    """[blocks, elements]: their places in s. A short block is filled up with a blank place."""
    firsts = np.unique(prior.firsts[prior.is_in_block])
    each = [np.flatnonzero(prior.firsts == first) for first in firsts]
    members = np.full((len(each), max(map(len, each))), len(prior.firsts))
    for row, own in zip(members, each, strict=True):
        row[: len(own)] = own
    return members


def block_sweep(
    key: rng.Key, prior: Selection, frame: Sheared, old: SpikeChains, is_wanted: Array
) -> Proposal:
    """Propose new values for some blocks, in a random order. Unless it `is_wanted`, visit none."""
    (chains, size), every_block = old.s.shape, _members(prior)
    order = jnp.argsort(rng.uniform(rng.fold_in(key, 0), (len(every_block),)))
    members = take(every_block, order)
    count = jnp.ceil(jnp.minimum(_PRIORITY * frame.visited, 1) * len(members)).astype(int)
    shifts, precision = frame.couplings.shifts, jnp.pad(frame.couplings.precision, (0, 1))

    is_real = (members < size)[..., None]
    within = precision[members[:, :, None], members[:, None]]
    lower = jnp.linalg.cholesky(within + np.eye(members.shape[1]) * ~is_real)
    whiten = jax.vmap(lambda own: solve_triangular(own, jnp.eye(len(own)), lower=True))(lower)
    log_sds = jnp.log(jnp.diagonal(whiten, 0, 1, 2))[..., None] + math.log(2 * math.pi) / 2
    log_volumes = (log_sds * is_real).sum(1)

    def by_element(by_chain: Array) -> Array:
        return jnp.pad(by_chain.T, ((0, 1), (0, 0)))

    def linear_term(state: SpikeChains, values: Array) -> Array:
        return by_element(state.gradient_s + state.gradient_s @ shifts.T) + precision @ values

    def log_atoms_at(s: Array) -> Array:
        return take(prior.log_block_atoms(s != 0).T, members[:, 0])

    start, log_atoms = by_element(old.s), log_atoms_at(old.s)
    linear = linear_term(old, start)
    logistic = logistic_variates(rng.fold_in(key, 1), (len(members), chains))
    normal = rng.normal(rng.fold_in(key, 2), (*members.shape, chains))

    def visit(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values, all_slopes = carry
        own = members[index]
        slopes = linear[own] - precision[own] @ values + within[index] @ values[own]
        white = whiten[index] @ slopes
        log_odds = (white**2).sum(0) / 2 + log_volumes[index] - log_atoms[index]
        drawn = whiten[index].T @ (white + normal[index])
        drawn = jnp.where((logistic[index] < log_odds) & is_real[index], drawn, 0)
        return values.at[own].set(drawn), all_slopes.at[index].set(slopes)

    visits = jnp.where(is_wanted, count, 0)
    end, slopes = lax.fori_loop(0, visits, visit, (start, jnp.zeros_like(normal)))
    follows = (start != 0) & (end != 0)
    shift = jnp.where(follows, by_element((end - start)[:size].T @ shifts), 0)

    def log_density(slopes: Array, log_atoms: Array, values: Array) -> Array:
        """Of drawing these values of each block."""
        log_odds = ((whiten @ slopes) ** 2).sum(1) / 2 + log_volumes - log_atoms
        log_slab = (values * (slopes - within @ values / 2)).sum(1) - log_atoms
        return jnp.where(values[:, 0] == 0, 0, log_slab) - jax.nn.softplus(log_odds)

    def log_hastings(new: SpikeChains) -> Array:
        forward = log_density(slopes, log_atoms, take(end, members))
        # The reverse passes through the same states, with each follower off by its shift.
        change = take(linear_term(new, end) - linear, members) + within @ take(shift, members)
        backward = log_density(slopes + change, log_atoms_at(new.s), take(start + shift, members))
        return jnp.where(np.arange(len(members))[:, None] < count, backward - forward, 0).sum(0)

    return Proposal((end + shift)[:size].T, old.w, log_hastings)
