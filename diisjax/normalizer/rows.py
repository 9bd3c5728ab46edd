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
from jax import Array, lax

from diisjax.models.base import Model, RowModel
from diisjax.normalizer import fitting, locate, validation
from diisjax.normalizer.means import RowAtoms
from diisjax.normalizer.route import Route
from diisjax.normalizer.simulation import CHAINS, Batch, Chains
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime.staging import stage

POINTS = 64
_ATOMS_A_PARAMETER = 200  # A parameter's gradient then errs by about 0.1 sd.
_LEAST_ATOMS, _MOST_ATOMS = 2**13, 2**16
_ITERATIONS = 20  # Of the reweighting. For one row all design points overlap well.


@stage("count", light=False)
def emulate(model: RowModel, batches: tuple[Batch, ...], count: int) -> Surrogate:
    batch, latest = fitting.join(batches), batches[0]
    assert latest.rows is not None
    centre, each = latest.eta.mean(0), min(count // len(latest.z), latest.rows.shape[1])
    rows = latest.rows[:, :: latest.rows.shape[1] // each][:, :each]
    statistics = model.row_statistics(rows.reshape(-1, rows.shape[-1]))
    statistics -= statistics.mean(0)
    energies = (latest.eta - centre).astype(jnp.float32) @ statistics.T

    def iterate(_: Array, log_weights: Array) -> Array:
        log_normalizers = jax.nn.logsumexp(energies + log_weights, 1, keepdims=True)
        return jax.nn.log_softmax(-jax.nn.logsumexp(energies - log_normalizers, 0))

    log_weights = lax.fori_loop(0, _ITERATIONS, iterate, jnp.zeros(len(statistics), jnp.float32))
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
    def _atoms(self, model: Model) -> int:
        """A user who asks for more samples gets more atoms too."""
        wanted = min(max(_ATOMS_A_PARAMETER * model.prior.size, _LEAST_ATOMS), _MOST_ATOMS)
        return wanted * max(self.samples, 40) // 40

    def chains(self, model: Model) -> Chains:
        rows = math.ceil(self._atoms(model) / (self.points * CHAINS * self.samples))
        return Chains(max(self.samples, locate.SAMPLES), self.averages, rows)

    def fit(self, model: Model, batches: tuple[Batch, ...], gathered: Any) -> Surrogate:
        assert isinstance(model, RowModel)
        return emulate(model, batches, self._atoms(model))

    def check(
        self, model: Model, pair: tuple[Surrogate, Surrogate], batch: Batch, gathered: Any, z: Array
    ) -> validation.Validation:
        return validation.by_gradients(model, *pair, batch, z, by_parameter=True)
