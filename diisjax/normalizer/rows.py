"""Data made of independent rows: log C of one row, from a weighted sample of simulated rows.

The sample's own error is multiplied by the number of rows. Its linear part, which would shift the
posterior, is removed with the statistics of all the rows that were simulated, thousands of times
as many, and its quadratic part with the covariance of the rows that it was chosen from. The rest
is spread over so many directions that no marginal feels it.
"""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.modelling.abilities import IndependentRows
from diisjax.modelling.model import Model
from diisjax.normalizer import fitting
from diisjax.normalizer.means import Corrected, RowAtoms
from diisjax.normalizer.route import Route, is_costly
from diisjax.normalizer.simulation import CHAINS, Batch, Chains
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime import rng
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import stage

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


def _merged(rows: Array) -> tuple[Array, Array]:
    """The rows, sorted so that equal ones are together. The first of each kind gets their count."""
    odd = rng.bits(np.uint64(0), rows.shape[1:]) | 1
    hashes, order = lax.sort_key_val((rows.astype(jnp.uint64) * odd).sum(1), jnp.arange(len(rows)))
    starts = jnp.append(True, hashes[1:] != hashes[:-1])
    index = jnp.arange(len(rows))
    stops = lax.cummin(jnp.where(jnp.append(starts[1:], True), index + 1, len(rows)), reverse=True)
    return rows[order], (stops - index) * starts


def _survey(
    model: IndependentRows, rows: Array, counts: Array, offsets: Array
) -> tuple[Array, Array, Array]:
    """The statistics' mean and covariance, and each row's sway: the variance of its energy."""
    step = max(len(rows) // _PART, 1)
    near_mean = model.row_statistics(rows[::step]).mean(0)  # So that float32 loses nothing.

    def add_part(
        sums: tuple[Array, Array], part: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        centred = model.row_statistics(part[0]) - near_mean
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


@stage("count", light=False)
def emulate(model: IndependentRows, batches: tuple[Batch, ...], count: int) -> Surrogate:
    batch, latest = fitting.join(batches), batches[0]
    assert latest.rows is not None
    centre = latest.eta.mean(0)
    offsets = (latest.eta - centre).astype(jnp.float32)
    rows, counts = _merged(latest.rows.reshape(-1, latest.rows.shape[-1]))
    typical, covariance, sways = _survey(model, rows, counts, offsets)
    chosen, counts = _thinned(counts, sways, count)
    statistics = model.row_statistics(rows[chosen]) - typical.astype(jnp.float32)
    log_counts = jnp.log(counts + 1e-30).astype(jnp.float32)
    shares = jax.nn.softmax(log_counts)
    statistics -= shares @ statistics
    lacking = covariance - (statistics * shares[:, None]).T @ statistics
    energies = offsets @ statistics.T

    def iterate(_: Array, log_weights: Array) -> Array:
        log_normalizers = jax.nn.logsumexp(energies + log_weights, 1, keepdims=True)
        return jax.nn.log_softmax(log_counts - jax.nn.logsumexp(energies - log_normalizers, 0))

    log_weights = lax.fori_loop(0, _ITERATIONS, iterate, log_counts)
    atoms = RowAtoms(statistics, log_weights, model.n_rows * 1.0)
    mean = Corrected(atoms, lacking * model.n_rows, latest.eta.std(0) + 1e-9)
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


def _plenty(size: int, model: Model) -> int:
    """Times the usual samples and rows. A rare kind of row is known only as well as it is counted,
    which the chains' means cannot mend."""
    return 4 if size <= _FEW_PARAMETERS and not is_costly(model) else 1


@dataclasses.dataclass(frozen=True)
class Rows(Route):
    least_spacing: ClassVar[int] = 3  # Beside the atoms, longer averages cost little.

    @staticmethod
    def usual_size(size: int, model: Model) -> tuple[int, float]:
        """The atoms' error at each point is noise in the linear part."""
        return 128 if size <= _MANY_PARAMETERS else 256, 0.25 * _plenty(size, model)

    def _atoms(self, model: IndependentRows) -> int:
        """A user who asks for more samples gets more atoms too."""
        wanted = min(max(_ATOMS_A_PARAMETER * model.prior.size, _LEAST_ATOMS), _MOST_ATOMS)
        usual = _USUAL_SAMPLES * _plenty(model.prior.size, model)
        return min(wanted * max(self.samples, usual) // usual, model.kinds_of_row)

    def chains(self, model: Model) -> Chains:
        assert isinstance(model, IndependentRows)
        rows = math.ceil(
            max(_ROWS_AN_ATOM * self._atoms(model), _LEAST_ROWS * _plenty(model.prior.size, model))
            / (self.points * CHAINS * self.samples)
        )
        return dataclasses.replace(super().chains(model), rows=rows)

    def fit(self, model: Model, batches: tuple[Batch, ...], gathered: None) -> Surrogate:
        assert isinstance(model, IndependentRows)
        return emulate(model, batches, self._atoms(model))
