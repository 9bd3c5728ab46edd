"""Metropolis-Hastings moves for a posterior with exact zeros.

The coordinates (s, w) and the normal approximation are those of `spike_frame.py`. Both kinds of
move propose by Gibbs sampling on a quadratic log density, and are accepted against the true one.

- A sweep draws elements of s from their conditional distributions, one after another. Its quadratic
  has the true gradient at the chain's own point, so only the curvature is approximate.
- A collapsed sweep draws whether each element is included with the values of all elements
  integrated out, and then draws new values. That lets correlated elements replace each other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from diisjax.priors.selection import Selection
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.linalg import take
from diisjax.runtime.scalar import deferred, get, put
from diisjax.runtime.staging import numpy_for, on_host
from diisjax.runtime.types import Count
from diisjax.samplers.population import LogDensity
from diisjax.samplers.spike_conditional import Conditional
from diisjax.samplers.spike_frame import BLOCK, Sheared, prior_of

# Collapsed sweeps are made if s has at most this many elements. They speed up the mixing, but their
# cost grows with the cube of that number.
MOST_COLLAPSED = 32

# The index of a move that only evaluates the density at the start. Doing that inside the loop of
# moves means that the density is compiled once, and not twice.
_EVALUATE = -1


class SpikeChains(NamedTuple):
    """The states of several chains, one in each row.

    Attributes:
        s: the elements that may be 0.
        w: the other coordinates.
        log_density: the log density of the posterior, with the spikes.
        gradient_s: the gradient of its smooth part in s.
        gradient_w: the gradient of its smooth part in w.
        accepted: the number of ordinary sweeps that each accepted, or -1 if the density is not
            evaluated yet.
    """

    s: Array
    w: Array
    log_density: Array
    gradient_s: Array
    gradient_w: Array
    accepted: Array


def unmoved(s: Array, w: Array) -> SpikeChains:
    """Return new chains at (`s`, `w`), where the density has yet to be evaluated."""
    zeros = numpy_for(s, w).zeros
    return SpikeChains(s, w, zeros(len(s)), zeros(s.shape), zeros(w.shape), zeros(len(s)) - 1)


class _Proposal(NamedTuple):
    """A proposed state for each chain.

    `log_hastings` returns log q(old | new) - log q(new | old). It takes the evaluated new state,
    since the reverse proposal depends on the gradient there.
    """

    s: Array
    w: Array
    log_hastings: Callable[[SpikeChains], Array]


def _gibbs_variates(key: rng.Key, size: int, chains: int) -> tuple[Array, Array, Array]:
    """Return one random order for all chains, and [size, chains] variates for `Conditional`."""
    order = jnp.argsort(rng.uniform(rng.fold_in(key, 0), (size,)))
    logistic = special.logit(rng.uniform32(rng.fold_in(key, 1), (size, chains))).astype(float)
    return order, logistic, rng.normal(rng.fold_in(key, 2), (size, chains))


def _langevin_step(
    key: rng.Key, frame: Sheared, old: SpikeChains
) -> tuple[Array, Callable[[SpikeChains, Array], Array]]:
    """Return a proposal for w, and its log density as a function of a start and an end.

    With h = `frame.share`, the proposal is normal with the mean w + h gradient and the variance
    1 - (1 - h)^2. If w is standard normal, that is an autoregression that leaves it so.
    """
    variance = 1 - (1 - frame.share) ** 2

    def log_density(start: SpikeChains, end: Array) -> Array:
        return -((end - start.w - frame.share * start.gradient_w) ** 2).sum(1) / (2 * variance)

    noise = jnp.sqrt(variance) * rng.normal(key, old.w.shape)
    return old.w + frame.share * old.gradient_w + noise, log_density


def _sweep(key: rng.Key, prior: Selection, frame: Sheared, old: SpikeChains) -> _Proposal:
    """Propose new values for a share of the elements of s in a random order, and a step in w.

    Let g be the gradient at the start and P the precision. Once the earlier elements have changed
    by a vector c, the slab of element j is normal with the variance 1 / P_jj and the mean
    s_j + (g - P c)_j / P_jj. The reverse move visits the same elements in the reverse order.

    The arrays here have a row for each element, in the order of the visits, and a column for each
    chain.
    """
    chains, size = old.s.shape
    order, logistic, normal = _gibbs_variates(key, size, chains)
    visits = jnp.ceil(frame.share * size).astype(int)

    def in_order(by_chain: Array) -> Array:
        return take(by_chain.T, order)

    precision = frame.precision[order][:, order]
    sd = jnp.diagonal(precision)[:, None] ** -0.5
    ends = None
    if (bounds := prior.bounds) is not None:
        low, high = (jnp.asarray(end)[prior.spiked][order][:, None] for end in bounds)
        ends = (low, high)
    old_s = in_order(old.s)
    log_atoms = in_order(prior.log_atoms(old.s != 0))
    gradient = in_order(old.gradient_s)

    def visit(j: Array, changes: Array) -> tuple[Array, tuple[Array, Array]]:
        slope = get(gradient, j) - get(precision, j) @ changes
        mean = get(old_s, j) + slope * get(sd, j) ** 2
        own_ends = None if ends is None else (get(ends[0], j), get(ends[1], j))
        conditional = Conditional(mean, get(sd, j), get(log_atoms, j), own_ends)
        value = conditional.draw(get(logistic, j), get(normal, j))
        return changes, (j, value - get(old_s, j))

    def write(changes: Array, row: tuple[Array, Array]) -> Array:
        return put(changes, *row)

    no_change = (jnp.int32(0), jnp.zeros(chains))
    new_s = old_s + deferred(visits, visit, write, jnp.zeros_like(old_s), no_change)
    is_visited = np.arange(size)[:, None] < visits

    def log_sweep(state: SpikeChains, start: Array, end: Array, of_earlier: Array) -> Array:
        """Return the log density of a sweep from `state`, whose s is `start`, to `end`.

        Row j of `of_earlier` is that of P, with 0 for the elements not visited before j.
        """
        slope = in_order(state.gradient_s) - of_earlier @ (end - start)
        own_atoms = in_order(prior.log_atoms(state.s != 0))
        conditional = Conditional(start + slope * sd**2, sd, own_atoms, ends)
        return jnp.where(is_visited, conditional.log_density(end), 0).sum(0)

    new_w, log_step = _langevin_step(rng.fold_in(key, 3), frame, old)

    def log_hastings(new: SpikeChains) -> Array:
        backward = log_sweep(new, new_s, old_s, jnp.triu(precision, 1)) + log_step(new, old.w)
        forward_s = log_sweep(old, old_s, new_s, jnp.tril(precision, -1))
        return backward - forward_s - log_step(old, new.w)

    return _Proposal(take(new_s, jnp.argsort(order)).T, new_w, log_hastings)


def _pivoted(table: Array, j: Array, is_wanted: Array) -> Array:
    """Apply Goodnight's (1979) sweep operator to row and column j, in the chains that want it.

    `table` holds a symmetric matrix A for each chain, [rows, columns, chains]. For i != j and
    k != j,

        A_jj becomes -1 / A_jj,    A_ij becomes A_ij / |A_jj|,    A_ik loses A_ij A_jk / A_jj.

    A_jj changes sign, and applying the operator a second time undoes the first.
    """
    row = get(table, j)
    pivot = get(row, j)
    is_j = (np.arange(len(table)) == j)[:, None]
    new_row = jnp.where(is_j, -1, row * jnp.sign(pivot)) / pivot
    swept = table - row[:, None] * (row / pivot)
    swept = jnp.where(is_j[None], new_row[:, None], swept)
    swept = jnp.where(is_j[:, None], new_row[None], swept)
    return jnp.where(is_wanted, swept, table)


def _collapsed_sweep(key: rng.Key, prior: Selection, frame: Sheared, old: SpikeChains) -> _Proposal:
    """Propose a new s by collapsed Gibbs sampling on the frame's normal approximation.

    Each chain keeps the matrix [[precision, slope], [slope', 0]], pivoted on its included elements.
    Row j then gives the slab of element j, with the other included values integrated out. If j is
    included, its diagonal entry is minus the variance, and its last entry the mean. If not, they
    are the precision, and the precision times the mean.

    There are three passes over the elements, in one loop so that the operator is compiled once:

    1. Pivot on the elements that are included now.
    2. In a random order, draw whether each is included, and pivot on it if that changes.
    3. Draw the value of each included element, undo its pivot, and condition the rest on it.

    This is reversible with respect to the approximation, so the Hastings ratio is the approximate
    density at the old state over that at the new.
    """
    chains, size = old.s.shape
    order, logistic, normal = _gibbs_variates(key, size, chains)
    starts_included = old.s.T != 0
    log_atoms = prior.log_atoms(jnp.ones(size, bool), is_given=False)

    def visit(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, s = carry
        is_first_pass, is_second_pass, is_third_pass = (index // size == k for k in range(3))
        j = jnp.where(is_second_pass, order[index % size], index % size)

        diagonal, last = table[j, j], table[j, -1]
        is_included = diagonal < 0
        variance = jnp.where(is_included, -diagonal, 1 / diagonal)
        mean = jnp.where(is_included, last, last / diagonal)
        conditional = Conditional(mean, jnp.sqrt(variance), log_atoms[j], None)
        # A logistic variate of minus infinity always draws from the slab.
        drawn = conditional.draw(jnp.where(is_second_pass, logistic[j], -jnp.inf), normal[j])

        switches = (drawn != 0) != is_included
        pivots_later = jnp.where(is_second_pass, switches, is_included)
        table = _pivoted(table, j, jnp.where(is_first_pass, starts_included[j], pivots_later))

        value = jnp.where(is_third_pass & is_included, drawn, 0)
        conditioned = table.at[:, -1].add(-table[:, j] * value).at[-1].add(-table[j] * value)
        return conditioned, s.at[j].set(value)

    matrix = jnp.block([[frame.precision, frame.slope[:, None]], [frame.slope, jnp.zeros(1)]])
    tables = jnp.broadcast_to(matrix[..., None], (*matrix.shape, chains))
    new_s = lax.fori_loop(0, 3 * size, visit, (tables, jnp.zeros((size, chains))))[1].T

    def log_approximation(s: Array) -> Array:
        smooth = s @ frame.slope - ((s @ frame.precision) * s).sum(1) / 2
        return smooth + (s == 0) @ log_atoms

    return _Proposal(new_s, old.w, lambda _: log_approximation(old.s) - log_approximation(new_s))


def advance(
    key: rng.Key, target: LogDensity, frame: Sheared, start: SpikeChains, moves: Array
) -> SpikeChains:
    """Return the chains `start` after so many `moves`.

    A move is a sweep, followed by a collapsed sweep if s has few enough elements.
    """
    prior = prior_of(target)
    kinds = [_sweep]
    if len(prior.spiked) <= MOST_COLLAPSED:
        kinds.append(_collapsed_sweep)

    def evaluated(s: Array, w: Array, accepted: Array) -> SpikeChains:
        smooth, pull_back = jax.vjp(lambda s, w: target(frame.to_z(prior.spiked, s, w)), s, w)
        gradient_s, gradient_w = map(jnp.nan_to_num, pull_back(jnp.ones_like(smooth)))
        log_density = smooth + prior.log_spikes(frame.to_z(prior.spiked, s, w))
        return SpikeChains(s, w, log_density, gradient_s, gradient_w, accepted)

    def step(index: Array, old: SpikeChains) -> SpikeChains:
        # The kinds take turns. Each step makes every kind of proposal and keeps one, so that they
        # share one compiled evaluation of the density.
        only_evaluates = index == _EVALUATE
        turn = index % len(kinds)
        proposals = [
            propose(rng.fold_in(key, index, k), prior, frame, old)
            for k, propose in enumerate(kinds)
        ]
        s = jnp.where(only_evaluates, old.s, jnp.stack([one.s for one in proposals])[turn])
        w = jnp.where(only_evaluates, old.w, jnp.stack([one.w for one in proposals])[turn])
        is_ordinary_sweep = (turn == 0) & ~only_evaluates
        new = evaluated(s, w, old.accepted + is_ordinary_sweep)

        log_hastings = jnp.stack([one.log_hastings(new) for one in proposals])[turn]
        log_ratio = new.log_density - old.log_density + log_hastings
        accept = jnp.log(rng.uniform(rng.fold_in(key, index, 2), log_ratio.shape)) < log_ratio
        accept |= only_evaluates | (old.log_density == -jnp.inf)
        # Transposing puts the chains last, where `accept` broadcasts over vectors and matrices.
        return jax.tree.map(lambda a, b: jnp.where(accept, a.T, b.T).T, new, old)

    first_index = jnp.where(start.accepted[0] < 0, _EVALUATE, 0).astype(int)
    start = start._replace(accepted=jnp.maximum(start.accepted, 0))
    return lax.fori_loop(first_index, moves * len(kinds), step, start)


def _advance_block(
    block: Array, key: rng.Key, target: LogDensity, frame: Sheared, old: SpikeChains, moves: Array
) -> SpikeChains:
    own = jax.tree.map(lambda part: lax.dynamic_slice_in_dim(part, block * BLOCK, BLOCK), old)
    return advance(rng.fold_in(key, block), target, frame, own, moves)


def advance_all(
    key: rng.Key,
    target: LogDensity,
    frame: Sheared,
    old: SpikeChains,
    moves: Count,
    communicator: Communicator,
) -> SpikeChains:
    """Do as `advance`, with the work shared between threads or ranks in blocks of chains."""
    chains = len(old.s)
    args = (key, target, frame, old, moves)
    by_block = on_host(map_blocks(_advance_block, args, chains // BLOCK, communicator))
    return jax.tree.map(lambda part: part.reshape(chains, *part.shape[2:]), by_block)
