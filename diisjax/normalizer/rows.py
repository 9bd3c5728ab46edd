"""Data made of independent rows: log C of one row, from a weighted sample of simulated rows.

The sample's own error is multiplied by the number of rows. Its linear part, which would shift the
posterior, is removed with the statistics of all the rows that were simulated, thousands of times
as many, and its quadratic part with the covariance of the rows that it was chosen from. The rest
is spread over so many directions that no marginal feels it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.normalizer import fitting
from diisjax.normalizer.batches import CHAINS, Batch, Recording
from diisjax.normalizer.means import Corrected, Grouped, Mean, RowAtoms
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.route import Route, Workload
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import rng
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Floats

_MANY_PARAMETERS = 400
_ATOMS_A_PARAMETER = 48  # A parameter's gradient then errs by about a seventh of an sd.
_LEAST_ATOMS, _MOST_ATOMS = 2**12, 2**15
_ROWS_AN_ATOM = 16  # Simulated, from which the atoms are chosen.
_USUAL_SAMPLES = 10
_LEAST_ROWS = 2**18
_FEW_PARAMETERS = 32
_EVEN = 0.3  # Of the mean sway, added to each, as the design gives it only roughly.
_MOST_SWAY = 6.0  # A row this telling is always chosen.
_PART = 2048  # Rows whose statistics are formed at once.
_ITERATIONS = 20  # Of the reweighting. For one row all design points overlap well.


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


def _merged(rows: Array) -> tuple[Array, Array]:
    """The rows, sorted so that equal ones are together. The first of each kind gets their count."""
    odd = rng.bits(np.uint64(0), rows.shape[1:]) | 1
    hashes, order = lax.sort_key_val((rows.astype(jnp.uint64) * odd).sum(1), jnp.arange(len(rows)))
    starts = jnp.append(True, hashes[1:] != hashes[:-1])
    index = jnp.arange(len(rows))
    stops = lax.cummin(jnp.where(jnp.append(starts[1:], True), index + 1, len(rows)), reverse=True)
    return rows[order], (stops - index) * starts


def _survey(
    groups: RowGroups, rows: Array, counts: Array, offsets: Array
) -> tuple[Array, Array, Array]:
    """The statistics' mean and covariance, and each row's sway: the variance of its energy."""
    step = max(len(rows) // _PART, 1)
    near_mean = groups.statistics(rows[::step]).mean(0)  # So that float32 loses nothing.

    def add_part(
        sums: tuple[Array, Array], part: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        centred = groups.statistics(part[0]) - near_mean
        weighted = centred * part[1][:, None].astype(jnp.float32)
        sways = ((centred @ offsets.T) ** 2).mean(1)
        return (sums[0] + weighted.sum(0), sums[1] + weighted.T @ centred), sways

    each, size = math.gcd(len(rows), _PART), len(near_mean)
    parts = rows.reshape(-1, each, rows.shape[1]), counts.reshape(-1, each)
    sums, sways = lax.scan(add_part, (jnp.zeros(size), jnp.zeros((size, size))), parts)
    first, second = (total / counts.sum() for total in sums)
    return near_mean + first, second - jnp.outer(first, first), sways.ravel().astype(float)


def _thinned(counts: Array, sways: Array, count: int) -> tuple[Array, Array]:
    """`count` rows and their multiplicities, by priority sampling (Duffield, Lund and Thorup,
    2007). A row's chance follows what it adds to the gradient beyond a quadratic."""
    sways = jnp.minimum(sways + _EVEN * sways.mean() + 1e-9, _MOST_SWAY)
    sizes = counts * jnp.sqrt(sways * (jnp.expm1(sways) - sways) + TINY)
    variates = rng.uniform(rng.fold_in(np.uint64(0), counts @ counts), sizes.shape)
    priorities, chosen = lax.top_k((sizes / variates).astype(jnp.float32), count + 1)
    chosen, threshold = chosen[:-1], priorities[-1]
    return chosen, counts[chosen] * jnp.maximum(threshold / (sizes[chosen] + TINY), 1)


def _one_group(
    groups: RowGroups, rows: Array, eta: Array, row_count: Array, count: int
) -> Corrected:
    """log C of `row_count` rows, from `rows` [n, items] that were simulated at the points `eta`."""
    offsets = (eta - eta.mean(0)).astype(jnp.float32)
    rows, counts = _merged(rows)
    typical, covariance, sways = _survey(groups, rows, counts, offsets)
    chosen, counts = _thinned(counts, sways, count)
    statistics = groups.statistics(rows[chosen]) - typical.astype(jnp.float32)
    log_counts = jnp.log(counts + 1e-30).astype(jnp.float32)
    shares = jax.nn.softmax(log_counts)
    statistics -= shares @ statistics
    lacking = covariance - (statistics * shares[:, None]).T @ statistics
    energies = offsets @ statistics.T

    def iterate(_: Array, log_weights: Array) -> Array:
        log_normalizers = jax.nn.logsumexp(energies + log_weights, 1, keepdims=True)
        return jax.nn.log_softmax(log_counts - jax.nn.logsumexp(energies - log_normalizers, 0))

    log_weights = lax.fori_loop(0, _ITERATIONS, iterate, log_counts)
    atoms = RowAtoms(statistics, log_weights, row_count * 1.0)
    return Corrected(atoms, lacking * row_count, eta.std(0) + 1e-9)


@stage("count", light=False)
def emulate(groups: RowGroups, batches: tuple[Batch, ...], count: int) -> Surrogate:
    """With `count` atoms for each group."""
    batch, latest = fitting.join(batches), batches[0]
    assert latest.rows is not None
    centre = latest.eta.mean(0)
    rows = latest.rows.reshape(-1, *latest.rows.shape[-2:]).swapaxes(0, 1)
    mean: Mean
    if groups.maps is None:
        mean = _one_group(groups, rows[0], latest.eta, jnp.asarray(groups.counts)[0], count)
    else:
        each = (rows, latest.eta @ groups.maps, groups.counts)
        means = lax.map(lambda own: _one_group(groups, own[0], own[1], own[2], count), each)
        mean = Grouped(means, groups.maps)
    misfits = batch.chain_means.mean(1) - fitting.value_and_gradients(mean, batch.eta - centre)[1]
    # An earlier design that lay elsewhere says nothing about the error here.
    apart = misfits - jnp.median(misfits[: len(latest.z)], 0)
    gaps = (apart**2 / (jnp.diagonal(latest.covariance) + 1)).sum(1)
    usual = jnp.median(gaps[: len(latest.z)])
    weights = fitting.point_weights(batches) / jnp.maximum(gaps / (2 * usual), 1)
    no_barrier = jnp.zeros((len(centre), 1))
    return Surrogate(
        centre, weights @ misfits / weights.sum(), mean, no_barrier, None, jnp.ones(())
    )


def _plenty(size: int, is_costly: bool) -> int:
    """Times the usual samples and rows. A rare kind of row is known only as well as it is counted,
    which the chains' means cannot mend."""
    return 4 if size <= _FEW_PARAMETERS and not is_costly else 1


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ByRows(Route):
    """`workload.size` counts the natural parameters of a single row here."""

    groups: RowGroups
    kinds: int  # How many different rows are possible.

    least_spacing: ClassVar[int] = 3  # Beside the atoms, longer averages cost little.

    @staticmethod
    def usual_size(workload: Workload) -> tuple[int, float]:
        """The atoms' error at each point is noise in the linear part."""
        points = 128 if workload.size <= _MANY_PARAMETERS else 256
        return points, 0.25 * _plenty(workload.size, workload.is_costly)

    @property
    def _atoms(self) -> int:
        """A user who asks for more samples gets more atoms too."""
        size = self.workload.size
        wanted = min(max(_ATOMS_A_PARAMETER * size, _LEAST_ATOMS), _MOST_ATOMS)
        usual = _USUAL_SAMPLES * _plenty(size, self.workload.is_costly)
        return min(wanted * max(self.samples, usual) // usual, self.kinds)

    @property
    def recording(self) -> Recording:
        least = _LEAST_ROWS * _plenty(self.workload.size, self.workload.is_costly)
        wanted = max(_ROWS_AN_ATOM * self._atoms, least)
        rows = math.ceil(wanted / (self.points * CHAINS * self.samples))
        return dataclasses.replace(super().recording, rows=rows)

    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: None) -> Surrogate:
        return emulate(self.groups, batches, self._atoms)
