"""Data made of independent rows: log C of one row, from a weighted sample of simulated rows.

The sample's own error is multiplied by the number of rows. Its linear part, which would shift the
posterior, is removed with the statistics of all the rows that were simulated, thousands of times
as many. The rest is spread over so many directions that no marginal feels it.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.models.base import Model, RowModel
from diisjax.normalizer import fitting, locate
from diisjax.normalizer.means import RowAtoms
from diisjax.normalizer.route import Route
from diisjax.normalizer.simulation import CHAINS, Batch, Chains
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import rng
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import stage

POINTS = 64
_ATOMS_A_PARAMETER = 100  # A parameter's gradient then errs by about 0.1 sd.
_LEAST_ATOMS, _MOST_ATOMS = 2**12, 2**16
_ROWS_AN_ATOM = 16  # Simulated, from which the atoms are chosen.
_LEAST_ROWS = 2**18
_PART = 2048  # Rows whose statistics are formed at once.
_ITERATIONS = 20  # Of the reweighting. For one row all design points overlap well.


def _merged(rows: Array) -> tuple[Array, Array]:
    """The rows, sorted so that equal ones are together. The first of each kind gets their count."""
    odd = rng.bits(np.uint64(0), rows.shape[1:]) | 1
    hashes, order = lax.sort_key_val((rows.astype(jnp.uint64) * odd).sum(1), jnp.arange(len(rows)))
    starts = jnp.append(True, hashes[1:] != hashes[:-1])
    index = jnp.arange(len(rows))
    stops = lax.cummin(jnp.where(jnp.append(starts[1:], True), index + 1, len(rows)), reverse=True)
    return rows[order], (stops - index) * starts


def _thinned(model: RowModel, rows: Array, offsets: Array, count: int) -> tuple[Array, Array]:
    """`count` distinct rows and their multiplicities, by priority sampling (Duffield, Lund and
    Thorup, 2007). A row's chance follows how much its weight varies over the design."""
    rows, counts = _merged(rows)
    typical = model.row_statistics(rows[:: max(len(rows) // _PART, 1)]).mean(0)
    sway = lambda part: (((model.row_statistics(part) - typical) @ offsets.T) ** 2).mean(1)  # noqa: E731
    sways = lax.map(sway, rows.reshape(-1, math.gcd(len(rows), _PART), rows.shape[1])).ravel()
    sizes = counts * (sways + 0.2 * sways.mean() + 1e-9).astype(float)
    priorities, chosen = lax.top_k(
        (sizes / rng.uniform(rng.fold_in(np.uint64(0), counts @ counts), sizes.shape)).astype(
            jnp.float32
        ),
        count + 1,
    )
    chosen, threshold = chosen[:-1], priorities[-1]
    return rows[chosen], counts[chosen] * jnp.maximum(threshold / (sizes[chosen] + TINY), 1)


@stage("count", light=False)
def emulate(model: RowModel, batches: tuple[Batch, ...], count: int) -> Surrogate:
    batch, latest = fitting.join(batches), batches[0]
    assert latest.rows is not None
    centre = latest.eta.mean(0)
    offsets = (latest.eta - centre).astype(jnp.float32)
    rows, counts = _thinned(model, latest.rows.reshape(-1, latest.rows.shape[-1]), offsets, count)
    statistics, log_counts = model.row_statistics(rows), jnp.log(counts + 1e-30).astype(jnp.float32)
    statistics -= jax.nn.softmax(log_counts) @ statistics
    energies = offsets @ statistics.T

    def iterate(_: Array, log_weights: Array) -> Array:
        log_normalizers = jax.nn.logsumexp(energies + log_weights, 1, keepdims=True)
        return jax.nn.log_softmax(log_counts - jax.nn.logsumexp(energies - log_normalizers, 0))

    log_weights = lax.fori_loop(0, _ITERATIONS, iterate, log_counts)
    mean = RowAtoms(statistics, log_weights, model.n_rows * 1.0)
    misfits = batch.chain_means.mean(1) - fitting.value_and_gradients(mean, batch.eta - centre)[1]
    # An earlier design that lay elsewhere says nothing about the error here.
    gaps = (
        (misfits - jnp.median(misfits[: len(latest.z)], 0)) ** 2
        / (jnp.diagonal(latest.covariance) + 1)
    ).sum(1)
    weights = 1 / jnp.maximum(gaps / (2 * jnp.median(gaps[: len(latest.z)])), 1)
    no_wall = jnp.zeros((len(centre), 1))
    return Surrogate(centre, weights @ misfits / weights.sum(), mean, no_wall, None, jnp.ones(()))


@dataclasses.dataclass(frozen=True)
class Rows(Route):
    def _atoms(self, model: Any) -> int:
        """A user who asks for more samples gets more atoms too."""
        wanted = min(max(_ATOMS_A_PARAMETER * model.prior.size, _LEAST_ATOMS), _MOST_ATOMS)
        return min(wanted * max(self.samples, 40) // 40, model.kinds_of_row)

    def chains(self, model: Model) -> Chains:
        rows = math.ceil(
            max(_ROWS_AN_ATOM * self._atoms(model), _LEAST_ROWS)
            / (self.points * CHAINS * self.samples)
        )
        return Chains(max(self.samples, locate.SAMPLES), self.averages, rows)

    def fit(self, model: Model, batches: tuple[Batch, ...], gathered: Any) -> Surrogate:
        assert isinstance(model, RowModel)
        return emulate(model, batches, self._atoms(model))
