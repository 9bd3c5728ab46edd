"""Simulate the model at the design points, and reduce the runs to what the emulator needs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.models.base import MANY_LANES, Model
from diisjax.normalizer.mixing import measure_mixing
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import ALONE, Team, map_blocks
from diisjax.runtime.staging import LIGHT_PARAMETERS, stage

CHAINS = 4  # At each design point: two from the data, and one from each extreme.
POINTS_STEP = MANY_LANES // CHAINS  # A design is a multiple of this, so that its blocks are whole.
BURN_IN = 10  # In samples. At the slowest mixing accepted, a start is forgotten by e^-7.
_AVERAGED_BURN_IN = 3  # Averages are taken over wider spans. Extreme starts get twice as many.


class Schedule(NamedTuple):
    """Integers that may change without recompiling."""

    burn_in: Any  # In steps.
    thinning: Any
    samples: Any
    spread_starts: Any  # 0 starts every chain at the data.


class Runs(NamedTuple):
    """The raw output, with a leading axis over blocks."""

    statistics: Array  # [blocks, room, lanes, s]
    full: Array  # [blocks, lanes]: samples at which a capacity was in the way.
    rows: Array | None  # [blocks, room, lanes, kept, items]


class Batch(NamedTuple):
    """One round's simulations. A score is the energy's gradient in eta; its mean is grad log C."""

    z: Array  # [K, d]
    eta: Array  # [K, e]
    statistics: Array  # [K, CHAINS * samples, s]
    chain_means: Array  # [K, CHAINS, e], of the scores.
    covariance: Array  # [e, e], averaged over the points.
    rows: Array | None  # [K, rows, items]
    full: Array  # [K]: the share of samples at which a capacity was in the way.
    mixing: Any  # A `Mixing`; None once batches are joined.


@dataclasses.dataclass(frozen=True)
class Chains:
    """The work of one block. It hashes by value, so `jit` knows it again."""

    room: int  # For samples.
    averages: bool = False
    rows: int = 0  # Kept from each sample of a `RowModel`.

    def __call__(self, block: Array, key: rng.Key, model: Model, z: Array, plan: Schedule) -> Runs:
        chain = block * model.lanes + jnp.arange(model.lanes)
        theta = model.prior.constrain(linalg.take(z, chain // CHAINS))[0]
        return self.run(
            rng.fold_in(key, block), model, theta, chain % CHAINS * plan.spread_starts, plan
        )

    def run(self, key: rng.Key, model: Model, theta: Array, start: Array, plan: Schedule) -> Runs:
        step, state = model.kernel(theta), model.initial(rng.fold_in(key, 0), start)
        is_far = jnp.any(model.is_extreme(start))
        settling = plan.burn_in * (1 + (is_far & self.averages)) + model.settling_steps() * is_far
        nothing = jnp.zeros((model.lanes, len(model.observed)))

        def record(index: Array, carry: tuple[Any, Runs]) -> tuple[Any, Runs]:
            (state, runs), sample_key = carry, rng.fold_in(key, index + 1)
            steps = plan.thinning + settling * (index == 0)

            def advance(count: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
                state, total = step(rng.fold_in(sample_key, count), carry[0]), carry[1]
                if self.averages:
                    total += (count >= steps - plan.thinning) * model.statistics(state)
                return state, total

            state, total = lax.fori_loop(0, steps, advance, (state, nothing))
            sample = total / plan.thinning if self.averages else model.statistics(state)
            rows = (
                None
                if runs.rows is None
                else runs.rows.at[index].set(self._some_rows(model, state, sample_key))
            )
            statistics = lax.dynamic_update_index_in_dim(runs.statistics, sample, index, 0)
            return state, Runs(statistics, runs.full + model.is_full(state), rows)

        rows = (
            jnp.repeat(self._some_rows(model, state, key)[None] * 0, self.room, 0)
            if self.rows
            else None
        )
        empty = Runs(jnp.zeros((self.room, *nothing.shape)), jnp.zeros(model.lanes), rows)
        return lax.fori_loop(0, plan.samples, record, (state, empty))[1]

    def _some_rows(self, model: Model, state: Any, key: rng.Key) -> Array:
        table = model.realize(state)
        first = rng.integers(key, (), table.shape[1])
        return table[:, (first + jnp.arange(self.rows)) % table.shape[1]]


def run_chains(
    key: rng.Key,
    model: Model,
    work: Chains,
    z: Array,
    plan: Schedule,
    team: Team = ALONE,
    blocks: int | None = None,
) -> Runs:
    """Run the first `blocks` blocks of chains at the design points `z`."""
    return map_blocks(
        work, (key, model, z, plan), len(z) * CHAINS // model.lanes, team, count=blocks
    )


def scores(model: Model, eta: Array, statistics: Array) -> Array:
    """At one `eta`, for statistics [..., s]."""
    if model.is_exponential:
        return statistics
    score = jax.grad(model.energy)
    return jnp.vectorize(lambda one: score(eta, one), signature="(s)->(e)")(statistics)


@stage("samples", light=lambda model, *_: model.prior.size <= LIGHT_PARAMETERS)
def _summarize(model: Model, z: Array, runs: Runs, samples: int) -> Batch:
    eta = jax.vmap(model.natural)(model.prior.constrain(z)[0])
    by_point = lambda raw, *shape: raw[:, :samples].swapaxes(1, 2).reshape(len(z), *shape)  # noqa: E731
    statistics = by_point(runs.statistics, CHAINS, samples, -1)
    score = jax.vmap(lambda *point: scores(model, *point))(eta, statistics)
    chain_means = score.mean(2)
    centred = score - chain_means.mean(1)[:, None, None]
    rows = centred.reshape(-1, centred.shape[-1])
    covariance = rows.T @ rows / (len(rows) - len(z))
    rounding = jnp.diag((1e-10 * chain_means.mean((0, 1))) ** 2)
    whitened = centred @ linalg.invert_lower(linalg.cholesky(covariance + rounding)).T
    stuck = jnp.any(jnp.diagonal(covariance) == 0) & (not model.has_extreme_starts)
    return Batch(
        z,
        eta,
        statistics.reshape(len(z), CHAINS * samples, -1),
        chain_means,
        covariance,
        None if runs.rows is None else by_point(runs.rows, -1, runs.rows.shape[-1]),
        runs.full.reshape(len(z), CHAINS).mean(1) / samples,
        measure_mixing(whitened, stuck),
    )


def simulate(
    key: rng.Key,
    model: Model,
    z: Array,
    thinning: Any,
    samples: int,
    work: Chains | None = None,
    team: Team = ALONE,
    effort: Any = 1,
) -> Batch:
    """`samples` from each of CHAINS chains at every row of `z`, `thinning * effort` steps apart."""
    work = work or Chains(samples)
    burn_in = thinning * (_AVERAGED_BURN_IN if work.averages else BURN_IN)
    plan = Schedule(burn_in, thinning * effort, np.int64(samples), np.int64(1))
    return _summarize(model, z, run_chains(key, model, work, z, plan, team), samples)
