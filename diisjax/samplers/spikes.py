"""Metropolis-Hastings moves for a posterior with exact zeros.

The coordinates (s, w) and the normal approximation are those of `spike_frame.py`. All kinds of
move propose by Gibbs sampling on a quadratic log density, and are accepted against the true one.

- A sweep draws elements of s from their conditional distributions, as in `spike_sweep.py`.
- A collapsed sweep draws whether each element is included with the values of all elements
  integrated out, and then draws new values. That lets correlated elements replace each other.
- Where elements are selected in blocks, the sweep of `spike_blocks.py` takes the collapsed one's
  place.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.priors.selection import Selection
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.scalar import get
from diisjax.runtime.staging import choose, numpy_for, on_host
from diisjax.runtime.types import Count
from diisjax.samplers.population import LogDensity
from diisjax.samplers.spike_blocks import block_sweep
from diisjax.samplers.spike_conditional import Conditional
from diisjax.samplers.spike_frame import BLOCK, Sheared, prior_of
from diisjax.samplers.spike_sweep import Proposal, SpikeChains, logistic_variates, sweep

# Collapsed sweeps are made if s has at most this many elements. They speed up the mixing, but their
# cost grows with the cube of that number.
MOST_COLLAPSED = 32

# The least number of starts for the draws' chains. More have a more exact mean, so that each draw's
# chain can be shorter, but they take longer to settle.
USUAL_STARTS = 1024

# The index of a move that only evaluates the density at the start. Doing that inside the loop of
# moves means that the density is compiled once, and not twice.
_EVALUATE = -1


def unmoved(s: Array, w: Array) -> SpikeChains:
    """Return new chains at (`s`, `w`), where the density has yet to be evaluated."""
    zeros = numpy_for(s, w).zeros
    return SpikeChains(s, w, zeros(len(s)), zeros(s.shape), zeros(w.shape), zeros(len(s)) - 1)


def _random_order(key: rng.Key, size: int) -> Array:
    return jnp.argsort(rng.uniform(key, (size,)))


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


def _collapsed_sweep(
    key: rng.Key, prior: Selection, frame: Sheared, old: SpikeChains, is_wanted: Array
) -> Proposal:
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
    order = _random_order(rng.fold_in(key, 0), size)
    logistic = logistic_variates(rng.fold_in(key, 1), (size, chains))
    normal = rng.normal(rng.fold_in(key, 2), (size, chains))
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
    visits = jnp.where(is_wanted, 3 * size, 0)
    new_s = lax.fori_loop(0, visits, visit, (tables, jnp.zeros((size, chains))))[1].T

    def log_approximation(s: Array) -> Array:
        smooth = s @ frame.slope - ((s @ frame.precision) * s).sum(1) / 2
        return smooth + (s == 0) @ log_atoms

    return Proposal(new_s, old.w, lambda _: log_approximation(old.s) - log_approximation(new_s))


def advance(
    key: rng.Key, target: LogDensity, frame: Sheared, start: SpikeChains, moves: Array
) -> SpikeChains:
    """Return the chains `start` after so many `moves`.

    A move is a sweep. If s has blocks, or few enough elements to be collapsed, a sweep of that
    other kind comes before every `frame.period` of them.
    """
    prior = prior_of(target)
    other_sweep = _collapsed_sweep if len(prior.spiked) <= MOST_COLLAPSED else None
    if prior.is_in_block.any():
        other_sweep = block_sweep
    places = _random_order(rng.fold_in(key, _EVALUATE, 3), len(prior.spiked))

    def propose(index: Array, old: SpikeChains) -> tuple[Proposal, Array]:
        """The proposal of this step, and whether it is an ordinary sweep."""
        sweep_key, other_key = (rng.fold_in(key, index, k) for k in range(2))
        if other_sweep is None:
            return sweep(sweep_key, prior, frame, old, places, index, index >= 0), index >= 0
        # Each step passes through both kinds, so that they share one compiled density.
        cycles, turn = divmod(index, frame.period + 1)
        is_ordinary = (turn > 0) & (index >= 0)
        ordinary = sweep(sweep_key, prior, frame, old, places, index - cycles - 1, is_ordinary)
        other = other_sweep(other_key, prior, frame, old, turn == 0)

        def log_hastings(new: SpikeChains) -> Array:
            return jnp.where(is_ordinary, ordinary.log_hastings(new), other.log_hastings(new))

        s, w = choose(is_ordinary, ordinary[:2], other[:2])
        return Proposal(s, w, log_hastings), is_ordinary

    def evaluated(s: Array, w: Array, accepted: Array) -> SpikeChains:
        smooth, pull_back = jax.vjp(lambda s, w: target(frame.to_z(prior.spiked, s, w)), s, w)
        gradient_s, gradient_w = map(jnp.nan_to_num, pull_back(jnp.ones_like(smooth)))
        log_density = smooth + prior.log_spikes(frame.to_z(prior.spiked, s, w))
        return SpikeChains(s, w, log_density, gradient_s, gradient_w, accepted)

    def step(index: Array, old: SpikeChains) -> SpikeChains:
        only_evaluates = index == _EVALUATE
        proposal, is_ordinary = propose(index, old)
        s, w = choose(only_evaluates, (old.s, old.w), (proposal.s, proposal.w))
        new = evaluated(s, w, old.accepted + is_ordinary)
        log_ratio = new.log_density - old.log_density + proposal.log_hastings(new)
        accept = jnp.log(rng.uniform(rng.fold_in(key, index, 2), log_ratio.shape)) < log_ratio
        accept |= only_evaluates | (old.log_density == -jnp.inf)
        # Transposing puts the chains last, where `accept` broadcasts over vectors and matrices.
        return jax.tree.map(lambda a, b: jnp.where(accept, a.T, b.T).T, new, old)

    first_index = jnp.where(start.accepted[0] < 0, _EVALUATE, 0).astype(int)
    start = start._replace(accepted=jnp.maximum(start.accepted, 0))
    other_sweeps = 0 if other_sweep is None else (moves + frame.period - 1) // frame.period
    return lax.fori_loop(first_index, moves + other_sweeps, step, start)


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
    chains, xp = len(old.s), numpy_for(old)
    room = max(chains, USUAL_STARTS)  # So that one compiled program serves for fewer chains too.
    padded = jax.tree.map(lambda part: xp.asarray(part)[np.arange(room) % chains], old)
    args = (key, target, frame, padded, moves)
    by_block = map_blocks(_advance_block, args, room // BLOCK, communicator, count=chains // BLOCK)
    return jax.tree.map(
        lambda part: part.reshape(room, *part.shape[2:])[:chains], on_host(by_block)
    )
