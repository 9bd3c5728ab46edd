"""Simulate the model at the design points, and reduce the runs to what a surrogate needs."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from diisjax.modelling import abilities
from diisjax.modelling.model import MANY_LANES, Model, State
from diisjax.normalizer.mixing import Mixing, has_stragglers, measure_mixing
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import ALONE, Communicator, map_blocks, map_with_states
from diisjax.runtime.staging import LIGHT_PARAMETERS, stage
from diisjax.runtime.types import Count, Flag, Floats

CHAINS = 4  # At each design point: two from the data, and one from each extreme.
POINTS_STEP = MANY_LANES // CHAINS  # A design is a multiple of this, so that its blocks are whole.
BURN_IN = 10  # Times the thinning. At the slowest mixing accepted, a start is forgotten by e^-7.
DATA, SPREAD, KEPT = np.arange(3)  # Where chains begin: all at the data, half, or where they were.
_Running = tuple[State, Array, Array]  # With its sample, and the sum of its scores.


class Schedule(NamedTuple):
    """Integers that may change without recompiling."""

    burn_in: Count  # In steps, like the spacing of the samples.
    spacing: Count
    samples: Count
    begins: Count


class Runs(NamedTuple):
    """The raw output, with a leading axis over blocks."""

    statistics: Float[Array, "blocks room lanes s"]
    means: Float[Array, "blocks 2 lanes e"]  # Of the scores at every step of each half of the run.
    full: Float[Array, "blocks lanes"]  # Samples at which a capacity was in the way.
    rows: Int[Array, "blocks room lanes kept items"] | None


class Batch(NamedTuple):
    """One round's simulations. A score is the energy's gradient in eta; its mean is grad log C."""

    z: Float[Array, "points d"]
    eta: Float[Array, "points e"]
    statistics: Float[Array, "points samples s"]  # Chain by chain; scores, if `Chains.as_scores`.
    chain_means: Float[Array, "points chains e"]  # Of the scores.
    covariance: Float[Array, "e e"]  # Of the scores, averaged over the points.
    rows: Int[Array, "points rows items"] | None
    full: Float[Array, " points"]  # The share of samples at which a capacity was in the way.
    straggles: Bool[Array, " points"]  # Whether some samples are far from equilibrium.
    mixing: Mixing
    counts: Flag = np.True_  # False for a copy that only fills a place.


def scores(model: Model, eta: Array, statistics: Floats) -> Array:
    """At one `eta`, for statistics [..., s]."""
    if model.is_exponential:
        return jnp.asarray(statistics)
    score = jax.grad(model.energy)
    return jnp.vectorize(lambda one: score(eta, one), signature="(s)->(e)")(statistics)


@dataclasses.dataclass(frozen=True)
class Chains:
    """The work of one block. It hashes by value, so `jit` knows it again."""

    room: int  # For samples.
    rows: int = 0  # Kept from each sample of independent rows.
    as_scores: bool = False  # Whether to keep scores, in place of statistics that may be long.
    keeps_states: bool = False

    def __call__(
        self, block: Array, key: rng.Key, model: Model, z: Array, plan: Schedule, kept: State = None
    ) -> tuple[Runs, State]:
        chain, key = block * model.lanes + jnp.arange(model.lanes), rng.fold_in(key, block)
        theta = model.prior.constrain(linalg.take(z, chain // CHAINS))[0]
        start = chain % CHAINS * (plan.begins == SPREAD)
        return self.run(key, model, theta, start, plan, kept)

    def run(
        self,
        key: rng.Key,
        model: Model,
        theta: Array,
        start: Array,
        plan: Schedule,
        kept: State = None,
    ) -> tuple[Runs, State]:
        step, state = model.kernel(theta), model.initial(rng.fold_in(key, 0), start)
        if kept is not None:
            resume = lambda old, new: jnp.where(plan.begins == KEPT, old.astype(new.dtype), new)  # noqa: E731
            state = jax.tree.map(resume, kept, state)
        eta, burn_in = jax.vmap(model.natural)(theta), plan.burn_in
        if isinstance(model, abilities.Phased):
            burn_in += model.settling_steps(start)

        def record(index: Array, carry: tuple[State, Runs]) -> tuple[State, Runs]:
            (state, runs), own = carry, rng.fold_in(key, index + 1)
            steps = plan.spacing + burn_in * (index == 0)

            def advance(count: Array, carry: _Running) -> _Running:
                state = step(rng.fold_in(own, count), carry[0])
                statistics = model.statistics(state)
                score = jax.vmap(lambda *lane: scores(model, *lane))(eta, statistics)
                total = carry[2] + jnp.where(count >= steps - plan.spacing, score, 0)
                return state, score if self.as_scores else statistics, total

            first = (state, runs.statistics[0], jnp.zeros(eta.shape))
            state, sample, total = lax.fori_loop(0, steps, advance, first)
            half = np.c_[[0, 1]][..., None] == index * 2 // plan.samples
            return state, runs._replace(
                statistics=lax.dynamic_update_index_in_dim(runs.statistics, sample, index, 0),
                means=runs.means + half * total * (2 / (plan.samples * plan.spacing)),
                full=runs.full + abilities.is_full(model, state),
                rows=None if runs.rows is None else runs.rows.at[index].set(some_rows(state, own)),
            )

        def some_rows(state: State, key: rng.Key) -> Array:
            table = model.realize(state)
            first = rng.integers(key, (), table.shape[1])
            return table[:, (first + jnp.arange(self.rows)) % table.shape[1]]

        width = eta.shape[1] if self.as_scores else len(model.observed)
        empty = Runs(
            jnp.zeros((self.room, model.lanes, width)),
            jnp.zeros((2, *eta.shape)),
            jnp.zeros(model.lanes),
            jnp.repeat(some_rows(state, key)[None] * 0, self.room, 0) if self.rows else None,
        )
        state, runs = lax.fori_loop(0, plan.samples, record, (state, empty))
        return runs, jax.tree.map(_as_numbers, state) if self.keeps_states else None

    def blank_states(self, model: Model, points: int) -> State:
        """Room for the chains of all blocks, if they are kept."""
        if not self.keeps_states:
            return None
        blocks = points * CHAINS // model.lanes
        return jax.tree.map(lambda x: np.zeros((blocks, *x.shape), x.dtype), state_shapes(model))

    def scores(self, model: Model, eta: Array, kept: Array) -> Array:
        """Of what `Runs.statistics` holds, at one `eta`."""
        return kept if self.as_scores else scores(model, eta, kept)


def _as_numbers(leaf: Array) -> Array:
    return leaf.astype(jnp.int8) if leaf.dtype == bool else leaf


def state_shapes(model: Model) -> State:
    """Of one block."""
    return jax.eval_shape(
        lambda own: jax.tree.map(_as_numbers, own.initial(np.uint64(0), jnp.zeros(own.lanes, int))),
        model,
    )


def run_chains(
    key: rng.Key,
    model: Model,
    work: Chains,
    z: Array,
    plan: Schedule,
    communicator: Communicator = ALONE,
    blocks: int | None = None,
    kept: State = None,
) -> tuple[Runs, State]:
    """Run the first `blocks` blocks of chains at the design points `z`. With the runs come the
    chains' last states, if they are kept."""
    args = (key, model, z, plan)
    if not work.keeps_states:
        return map_blocks(work, args, len(z) * CHAINS // model.lanes, communicator, count=blocks)
    kept = work.blank_states(model, len(z)) if kept is None else kept
    return map_with_states(work, args, kept, communicator, blocks)


@stage("work", "samples", light=lambda model, *_: model.prior.size <= LIGHT_PARAMETERS)
def summarize(model: Model, z: Array, runs: Runs, work: Chains, samples: int) -> Batch:
    eta = jax.vmap(model.natural)(model.prior.constrain(z)[0])
    by_point = lambda raw, *shape: raw[:, :samples].swapaxes(1, 2).reshape(len(z), *shape)  # noqa: E731
    statistics = by_point(runs.statistics, CHAINS, samples, -1)
    score = jax.vmap(lambda *point: work.scores(model, *point))(eta, statistics)
    chain_means = runs.means.mean(1).reshape(len(z), CHAINS, -1)
    centred = score - score.mean((1, 2), keepdims=True)
    rows = centred.reshape(-1, centred.shape[-1])
    covariance = rows.T @ rows / (len(rows) - len(z))
    rounding = jnp.diag((1e-10 * chain_means.mean((0, 1))) ** 2)
    whiten = linalg.invert_lower(linalg.cholesky(covariance + rounding)).T
    stuck = jnp.any(jnp.diagonal(covariance) == 0) & (not model.traits.has_extremes)
    means = (chain_means - chain_means.mean(1, keepdims=True)) @ whiten
    energy = jnp.vectorize(model.energy, signature="(e),(s)->()")
    energies = 0 * score[..., 0] if work.as_scores else energy(eta[:, None, None], statistics)
    return Batch(
        z,
        eta,
        statistics.reshape(len(z), CHAINS * samples, -1),
        chain_means,
        covariance,
        None if runs.rows is None else by_point(runs.rows, -1, runs.rows.shape[-1]),
        runs.full.reshape(len(z), CHAINS).mean(1) / samples,
        has_stragglers(energies),
        measure_mixing(centred @ whiten, means, stuck),
    )


def simulate(
    key: rng.Key,
    model: Model,
    z: Array,
    thinning: Count,
    samples: int,
    work: Chains | None = None,
    communicator: Communicator = ALONE,
) -> Batch:
    """`samples` from each of CHAINS new chains at every row of `z`, `thinning` steps apart."""
    work = work or Chains(samples)
    plan = Schedule(thinning * BURN_IN, thinning, np.int64(samples), SPREAD)
    return summarize(
        model, z, run_chains(key, model, work, z, plan, communicator)[0], work, samples
    )
