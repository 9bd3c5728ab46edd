"""Simulate the model at the design points, and reduce the runs to what the emulator needs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax import linalg, rng
from diisjax.blocks import ALONE, Team, map_blocks
from diisjax.models.base import LANES, Model, ReplicatedModel
from diisjax.normalizer import tally
from diisjax.normalizer.mixing import Mixing, measure_mixing
from diisjax.staging import stage

CHAINS = 4  # At each design point: two from the data, and one from each extreme.
POINTS_PER_BLOCK = LANES // CHAINS
BURN_IN = 10  # In samples. At the slowest mixing accepted, a start is forgotten by e^-7.


class Schedule(NamedTuple):
    """Integers that may change without recompiling."""

    burn_in: Any
    thinning: Any
    samples: Any
    spread_starts: Any  # 0 starts every chain at the data.


class Runs(NamedTuple):
    """The raw output, with a leading axis over blocks."""

    statistics: Array  # [blocks, room, LANES, s]
    full: Array  # [blocks, LANES]: samples at which a capacity was in the way.
    tally: tally.Tally | None


class Batch(NamedTuple):
    """One round's simulations. A score is the energy's gradient in eta; its mean is grad log C."""

    z: Array  # [K, d]
    eta: Array  # [K, e]
    statistics: Array  # [K, CHAINS * samples, s]
    chain_means: Array  # [K, CHAINS, e], of the scores.
    covariance: Array  # [e, e], averaged over the points.
    tally: tally.Tally | None
    full: Array  # [K]: the share of samples at which a capacity was in the way.
    mixing: Mixing


@dataclasses.dataclass(frozen=True)
class _Chains:
    """The work of one block. It hashes by value, so `jit` knows it again."""

    room: int

    def __call__(self, block: Array, key: rng.Key, model: Model, z: Array, plan: Schedule) -> Runs:
        key = rng.fold_in(key, block)
        points = lax.dynamic_slice_in_dim(z, block * POINTS_PER_BLOCK, POINTS_PER_BLOCK)
        step = model.kernel(jnp.repeat(model.prior.constrain(points)[0], CHAINS, 0))
        state = model.initial(rng.fold_in(key, 0), np.arange(LANES) % CHAINS * plan.spread_starts)
        settling = plan.burn_in * plan.thinning + model.settling_steps() * plan.spread_starts

        def record(index: Array, carry: tuple[Any, Runs]) -> tuple[Any, Runs]:
            state, runs = carry
            sample_key = rng.fold_in(key, index + 1)
            steps = plan.thinning + settling * (index == 0)
            state = lax.fori_loop(0, steps, lambda i, s: step(rng.fold_in(sample_key, i), s), state)
            counted = runs.tally
            if isinstance(model, ReplicatedModel) and counted is not None:
                counted = tally.add(rng.fold_in(sample_key, steps), counted, model.row_codes(state))
            statistics = lax.dynamic_update_index_in_dim(
                runs.statistics, model.statistics(state), index, 0
            )
            return state, Runs(statistics, runs.full + model.is_full(state), counted)

        empty = Runs(
            jnp.zeros((self.room, LANES, len(model.observed))),
            jnp.zeros(LANES),
            tally.empty(model) if isinstance(model, ReplicatedModel) else None,
        )
        return lax.fori_loop(0, plan.samples, record, (state, empty))[1]


def run_chains(
    key: rng.Key,
    model: Model,
    z: Array,
    plan: Schedule,
    room: int,
    team: Team = ALONE,
    blocks: int | None = None,
) -> Runs:
    """Run the first `blocks` blocks of design points `z`, with `room` for that many samples."""
    slots = len(z) // POINTS_PER_BLOCK
    return map_blocks(_Chains(room), (key, model, z, plan), slots, team, count=blocks)


def scores(model: Model, eta: Array, statistics: Array) -> Array:
    """At one `eta`, for statistics [..., s]."""
    if model.is_exponential:
        return statistics
    score = jax.grad(model.energy)
    return jnp.vectorize(lambda one: score(eta, one), signature="(s)->(e)")(statistics)


@stage("samples")
def _summarize(model: Model, z: Array, runs: Runs, samples: int) -> Batch:
    eta = jax.vmap(model.natural)(model.prior.constrain(z)[0])
    statistics = runs.statistics[:, :samples].swapaxes(1, 2).reshape(len(z), CHAINS, samples, -1)
    score = jax.vmap(lambda *point: scores(model, *point))(eta, statistics)
    chain_means = score.mean(2)
    centred = score - chain_means.mean(1)[:, None, None]
    rows = centred.reshape(-1, centred.shape[-1])
    covariance = rows.T @ rows / (len(rows) - len(z))
    whitened = centred @ linalg.invert_lower(linalg.cholesky(covariance)).T
    stuck = jnp.any(jnp.diagonal(covariance) == 0) & (not model.has_extreme_starts)
    return Batch(
        z,
        eta,
        statistics.reshape(len(z), CHAINS * samples, -1),
        chain_means,
        covariance,
        None if runs.tally is None else tally.merge(runs.tally),
        runs.full.reshape(len(z), CHAINS).mean(1) / samples,
        measure_mixing(whitened, stuck),
    )


def simulate(
    key: rng.Key, model: Model, z: Array, thinning: Any, samples: int, room: int, team: Team = ALONE
) -> Batch:
    """`samples` from each of CHAINS chains at every row of `z`, `thinning` steps apart."""
    plan = Schedule(np.int64(BURN_IN), thinning, np.int64(samples), np.int64(1))
    return _summarize(model, z, run_chains(key, model, z, plan, room, team), samples)
