"""From a great many simulated rows to the atoms that stand in for them. See `rows.py`."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.normalizer.means import ATOM_CHUNK, UNUSED, Corrected, RowAtoms
from diisjax.runtime import rng
from diisjax.runtime.linalg import TINY
from diisjax.runtime.types import Floats

_UNDERFLOW = 1e-25  # It is added to each term of the reweighting, so that no sum is 0 in float32.


class RowGroups(eqx.Module):
    """Independent rows in groups. With c for the normalizer of one row,

        log C(eta) = sum over the groups g of counts[g] * log c(eta @ maps[g]).

    Attributes:
        counts: [groups], the number of rows in each.
        statistics: a pytree, from rows [n, items] to their statistics [n, s] in float32.
        maps: [groups, e, s], or None if there is one group, whose rows have the model's own eta.
    """

    counts: Floats
    statistics: Callable[[Array], Array]
    maps: Floats | None = None


class _Tuning(NamedTuple):
    """The tuning of `of_one_group`.

    Attributes:
        chunk: so many rows have their statistics formed at once. More take more memory.
        most_blocks, most_numbers: the chunks are shared out in so many blocks, but in fewer if
            their covariances would hold more numbers than that. More blocks give more ranks work.
        probing_points: a row's energy variance is taken over so many design points. It only guides
            the choice, so more would cost time for little.
        evenness: this share of the mean energy variance is added to each row's, which the design
            gives only roughly. With less, a row that is underrated would get a huge weight if it
            were chosen. With more, the choice tends to a uniform one.
        most_variance: a row's energy variance is capped here, where it is all but certain to be
            chosen. The cap keeps its exponential finite.
        iterations: of the reweighting. Few are needed, as all design points overlap well.
        noise: atoms are used until their error in a typical gradient is about this, in sd of the
            design. In the worst direction it is then near the misfit that is aimed at. Each atom
            costs time in every evaluation of the posterior.
        costly: that aim holds from so many atoms times parameters on. With fewer it is finer, by
            the root of their share but at most the factor `finest`, since more then cost little.
        least_atoms: fewer would save little.
    """

    chunk: int = 2048
    most_blocks: int = 80
    most_numbers: int = 2**24
    probing_points: int = 64
    evenness: float = 0.3
    most_variance: float = 6.0
    iterations: int = 20
    noise: float = 0.15
    costly: float = 5e6
    finest: float = 0.4
    least_atoms: int = 2048


def _with_counts(rows: Array) -> tuple[Array, Array]:
    """Order the rows by a hash, so that equal ones are adjacent, and count them.

    To keep the shapes fixed, the first of each run gets the run's length, and the others get 0.
    """
    multipliers = rng.bits(np.uint64(0), rows.shape[1:]) | 1
    index = jnp.arange(len(rows))
    hashes, order = lax.sort_key_val((rows.astype(jnp.uint64) * multipliers).sum(1), index)
    is_first = jnp.append(True, hashes[1:] != hashes[:-1])
    is_last = jnp.append(is_first[1:], True)
    run_ends = lax.cummin(jnp.where(is_last, index + 1, len(rows)), reverse=True)
    return order, jnp.where(is_first, run_ends - index, 0)


class RowSums(NamedTuple):
    """Sums over some of one group's rows. Their statistics are centred roughly first, so that they
    lose no digits in float32.

    Attributes:
        energy_variances: for each row, the variance of u . (S - mean) over the design's offsets u.
            It says how much the row's probability changes across the posterior.
    """

    total: Array
    products: Array
    energy_variances: Array


def block_count(rows: int, numbers: int) -> int:
    """For so many `rows` in each group, and so many `numbers` in all groups' covariances."""
    tuning = _Tuning()
    chunks = rows // _chunk_size(rows)
    most = min(tuning.most_blocks, max(tuning.most_numbers // numbers, 1))
    return max(count for count in range(1, most + 1) if chunks % count == 0)


def _chunk_size(rows: int) -> int:
    return max(size for size in range(1, _Tuning().chunk + 1) if rows % size == 0)


def _rough_mean(groups: RowGroups, rows: Array) -> Array:
    return groups.statistics(rows[:: max(len(rows) // 256, 1)]).mean(0)


def sums_of_block(groups: RowGroups, rows: Array, eta: Array, block: Array, blocks: int) -> RowSums:
    """Of one of the `blocks` equal parts of `rows` [n, items], which were simulated at `eta`."""
    offsets = (eta - eta.mean(0))[: _Tuning().probing_points].astype(jnp.float32)
    rough_mean = _rough_mean(groups, rows)

    def add_chunk(sums: tuple[Array, Array], own: Array) -> tuple[tuple[Array, Array], Array]:
        centred = groups.statistics(own) - rough_mean
        energy_variances = ((centred @ offsets.T) ** 2).mean(1)
        return (sums[0] + centred.sum(0), sums[1] + centred.T @ centred), energy_variances

    chunks = rows.reshape(blocks, -1, _chunk_size(len(rows)), rows.shape[1])[block]
    empty = jnp.zeros(len(rough_mean)), jnp.zeros((len(rough_mean),) * 2)
    (total, products), energy_variances = lax.scan(add_chunk, empty, chunks)
    return RowSums(total, products.astype(jnp.float32), energy_variances.ravel())


class AtomLimits(NamedTuple):
    """How many atoms a group of rows gets.

    Attributes:
        room: the most.
        effort: the variance of their error is to be so many times lower than usual.
    """

    room: int
    effort: float = 1.0


def _atoms_needed(thresholds: Array, parameters: int, effort: float) -> Array:
    """The least whole number of chunks whose error is small enough, as a number of atoms.

    `thresholds[m]` is the t of `_subsample` for m atoms, as a share of the data's rows. Each atom
    adds a variance of at most t^2 to the gradient, which is spread over the parameters.
    """
    tuning, room = _Tuning(), len(thresholds) - 1
    options = np.append(np.arange(tuning.least_atoms, room, ATOM_CHUNK), room)
    variances = options * thresholds[options] ** 2 / parameters
    eased = np.clip(np.sqrt(options * parameters / tuning.costly), tuning.finest, 1)
    is_enough = variances * effort <= (tuning.noise * eased) ** 2
    return jnp.where(is_enough, options, room).min()


def _subsample(
    counts: Array, energy_variances: Array, row_count: Array, parameters: int, limits: AtomLimits
) -> tuple[Array, Array]:
    """The indices of some rows, and weights for them that make every weighted sum unbiased. There
    are `limits.room` of them, but any that are not needed have the weight 0.

    This is priority sampling (Duffield, Lund and Thorup, 2007). Each row's priority is its
    importance divided by a uniform variate. The highest are kept, and the next one is the threshold
    t. A kept row's count is divided by its chance of being kept, min(importance / t, 1).

    A row's importance is about the sd of what it adds to the gradient beyond a quadratic. If its
    energy is normal with the variance v, its relative weight has the variance exp(v) - 1, of which
    v is linear. The gradient brings a further factor of v.
    """
    tuning = _Tuning()
    v = energy_variances + tuning.evenness * energy_variances.mean() + 1e-9
    v = jnp.minimum(v, tuning.most_variance)
    importance = counts * jnp.sqrt(v * (jnp.expm1(v) - v) + TINY)
    # The counts are random themselves, and so can seed the variates.
    variates = rng.uniform(rng.fold_in(np.uint64(0), counts @ counts), importance.shape)
    priorities, chosen = lax.top_k((importance / variates).astype(jnp.float32), limits.room + 1)
    needed = _atoms_needed(priorities * (row_count / counts.sum()), parameters, limits.effort)
    chosen, threshold = chosen[:-1], priorities[needed]
    weights = counts[chosen] * jnp.maximum(threshold / (importance[chosen] + TINY), 1)
    return chosen, jnp.where(np.arange(limits.room) < needed, weights, 0)


def _reweighted(log_counts: Array, energies: Array) -> Array:
    """The atoms' log weights at the centre, from their `energies` [points, atoms] at the design.

    The rows come from a mixture over the design points. So this iterates the equations in
    `reweighting.py`: c_k = sum_j w_j exp(E_kj), and w_j = count_j / sum_k exp(E_kj) / c_k.
    """

    # Each point's factor cancels, so it is scaled to a largest term of 1.
    terms = jnp.exp(energies - jnp.where(log_counts > UNUSED, energies, -jnp.inf).max(1)[:, None])
    terms = jnp.where(log_counts > UNUSED, terms, 0) + _UNDERFLOW

    def iterate(_: Array, log_weights: Array) -> Array:
        normalizers = terms @ jnp.exp(log_weights)
        return jax.nn.log_softmax(log_counts - jnp.log((1 / normalizers) @ terms))

    return lax.fori_loop(0, _Tuning().iterations, iterate, jax.nn.log_softmax(log_counts))


def of_one_group(
    groups: RowGroups, rows: Array, eta: Array, row_count: Array, sums: RowSums, limits: AtomLimits
) -> Corrected:
    """log C of `row_count` rows, up to a linear term, from `rows` [n, items] simulated at `eta`.

    The `sums` are those of all their blocks.
    """
    offsets = (eta - eta.mean(0)).astype(jnp.float32)
    first, second = (own.sum(0, dtype=float) / len(rows) for own in sums[:2])
    mean, covariance = _rough_mean(groups, rows) + first, second - jnp.outer(first, first)
    order, counts = _with_counts(rows)
    energy_variances = sums.energy_variances.ravel()[order].astype(float)
    chosen, counts = _subsample(counts, energy_variances, row_count, eta.shape[1], limits)

    log_counts = jnp.maximum(jnp.log(counts), UNUSED).astype(jnp.float32)
    shares = jax.nn.softmax(log_counts)
    statistics = groups.statistics(rows[order[chosen]]) - mean.astype(jnp.float32)
    statistics -= shares @ statistics
    missed_covariance = covariance - (statistics * shares[:, None]).T @ statistics

    log_weights = _reweighted(log_counts, offsets @ statistics.T)
    row_atoms = RowAtoms(statistics, log_weights, row_count.astype(float))
    return Corrected(row_atoms, missed_covariance * row_count, eta.std(0) + 1e-9)
