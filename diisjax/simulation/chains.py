"""Run a model's Markov chains at the design points, and record their statistics."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.modelling.model import MANY_LANES, Model
from diisjax.modelling.parts import ControlVariates, State
from diisjax.modelling.reduction import reduced
from diisjax.normalizer.batches import CHAINS, Batch, Recording, Runs, scores, summarize
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import ALONE, Communicator, map_blocks, map_with_states
from diisjax.runtime.staging import numpy_for, on_host
from diisjax.runtime.types import Count, certain

POINTS_STEP = MANY_LANES // CHAINS  # Any multiple of so many points fills whole blocks.
# The burn-in, in multiples of the thinning. The slowest mixing that is accepted has an
# autocorrelation time of 3 samples, at which a start is then forgotten by a factor of about e^-7.
BURN_IN = 10
# The share of the simulated data sets that may be cut short by the model's capacity. Those are the
# most extreme ones, so more would bias log C. A limit of 0 would fail a fit for a single one.
MOST_AT_CAPACITY = 1e-3
# Where the chains begin: all at the data; half there and half at the extremes; or where they were.
DATA, SPREAD, KEPT = np.arange(3)


class Schedule(NamedTuple):
    """How long the chains run. These integers may change without anything being compiled anew."""

    burn_in: Count  # In steps.
    spacing: Count  # The steps between two samples.
    samples: Count
    begins: Count  # One of DATA, SPREAD and KEPT.


class _Running(NamedTuple):
    state: State
    sample: Array
    total: Array  # Of the score and any control variates, over the steps since the last sample.


def has_reached_limit(model: Model, state: State) -> Array:
    """For each lane, whether its chain reached the model's capacity, if the model has one."""
    limit = model.size_limit
    return jnp.zeros(model.lanes, bool) if limit is None else limit.is_reached(state)


def enlarged(model: Model) -> Model | None:
    """The model with a larger capacity, or None if it can have none."""
    limit = model.size_limit
    return None if limit is None else limit.enlarged()


def _some_rows(key: rng.Key, model: Model, state: State, count: int) -> Array:
    """[lanes, count, groups, items]: consecutive rows of each group, from a random one on."""

    def of_group(table: Array) -> Array:
        first = rng.integers(key, (), table.shape[1])
        return table[:, (first + jnp.arange(count)) % table.shape[1]]

    return jnp.stack(
        [of_group(table) for table in certain(model.independent_rows).tables(state)], 2
    )


def run_lanes(
    key: rng.Key,
    model: Model,
    theta: Array,
    start: Array,
    plan: Schedule,
    recording: Recording,
    kept: State = None,
    other_controls: ControlVariates | None = None,
) -> tuple[Runs, State]:
    """Run one chain in each lane, at `theta[lane]`. Returns the runs and the last state."""
    form, step = model.form, model.kernel(theta)
    eta = jax.vmap(form.natural)(theta)
    state = model.initial(rng.fold_in(key, 0), start)
    if kept is not None:
        state = jax.tree.map(
            lambda old, new: jnp.where(plan.begins == KEPT, old.astype(new.dtype), new), kept, state
        )
    burn_in, far_phase = plan.burn_in, model.risks.far_phase
    if far_phase is not None:
        burn_in += far_phase.travel_steps(start)

    controls_at = other_controls or model.control_variates
    controls = certain(controls_at)(theta) if recording.has_controls else None

    def observed(state: State) -> tuple[Array, Array]:
        """What a sample keeps of a state, and the values that are averaged over every step."""
        statistics = model.statistics(state)
        score = jax.vmap(lambda *lane: scores(form, *lane))(eta, statistics)
        averaged = score if controls is None else jnp.concatenate([score, controls(state)], 1)
        return score if recording.as_scores else statistics, averaged

    no_total = jnp.zeros(
        eta.shape if controls is None else jax.eval_shape(observed, state)[1].shape
    )

    def record(index: Array, carry: tuple[State, Runs]) -> tuple[State, Runs]:
        state, runs = carry
        sample_key = rng.fold_in(key, index + 1)
        # The burn-in is part of the first sample's steps, so the kernel is compiled only once.
        steps = plan.spacing + burn_in * (index == 0)

        def advance(count: Array, old: _Running) -> _Running:
            state = step(rng.fold_in(sample_key, count), old.state)
            is_burnt_in = count >= steps - plan.spacing
            if controls is None:
                sample, values = observed(state)
            else:  # They cost enough to be worth a branch.
                sample, values = lax.cond(
                    is_burnt_in, observed, lambda _: (old.sample, no_total), state
                )
            return _Running(state, sample, old.total + jnp.where(is_burnt_in, values, 0))

        first = _Running(state, runs.statistics[0], no_total)
        state, sample, total = lax.fori_loop(0, steps, advance, first)
        is_its_half = np.arange(2).reshape(2, 1, 1) == index * 2 // plan.samples
        rows, segments = runs.rows, runs.segments
        if segments is not None:
            segments = lax.dynamic_update_index_in_dim(segments, total / plan.spacing, index, 0)
        total_score = total[:, : eta.shape[1]]
        if rows is not None:
            rows = rows.at[index].set(_some_rows(sample_key, model, state, recording.rows))
        return state, Runs(
            statistics=lax.dynamic_update_index_in_dim(runs.statistics, sample, index, 0),
            means=runs.means + is_its_half * total_score * (2 / (plan.samples * plan.spacing)),
            full=runs.full + has_reached_limit(model, state),
            rows=rows,
            segments=segments,
        )

    width = eta.shape[1] if recording.as_scores else len(model.observed)
    no_rows = None
    if recording.rows:
        one_sample = _some_rows(key, model, state, recording.rows)
        no_rows = jnp.zeros((recording.room, *one_sample.shape), one_sample.dtype)
    empty = Runs(
        jnp.zeros((recording.room, model.lanes, width)),
        jnp.zeros((2, *eta.shape)),
        jnp.zeros(model.lanes),
        no_rows,
        None if controls is None else jnp.zeros((recording.room, *no_total.shape)),
    )
    state, runs = lax.fori_loop(0, plan.samples, record, (state, empty))
    if runs.segments is not None:  # Its places beyond the last sample hold zeros.
        runs = runs._replace(control_means=runs.segments[..., eta.shape[1] :].sum(0) / plan.samples)
    return runs, state


@dataclasses.dataclass(frozen=True)
class _Block:
    """The work of one block of chains. It hashes by value, so that `jit` knows it again."""

    recording: Recording
    keeps_samples: bool = True

    def __call__(
        self, block: Array, key: rng.Key, model: Model, z: Array, plan: Schedule, kept: State = None
    ) -> tuple[Runs, State]:
        chain = block * model.lanes + jnp.arange(model.lanes)
        theta = model.prior.constrain(linalg.take(z, chain // CHAINS))[0]
        start = jnp.where(plan.begins == SPREAD, chain % CHAINS, 0)
        runs, state = run_lanes(
            rng.fold_in(key, block), model, theta, start, plan, self.recording, kept
        )
        if not self.keeps_samples:
            runs = runs.without_samples()
        return runs, jax.tree.map(_as_numbers, state) if self.recording.keeps_states else None


def _as_numbers(leaf: Array) -> Array:
    """Ranks share results by adding them up, which booleans do not allow."""
    return leaf.astype(jnp.int8) if leaf.dtype == bool else leaf


def _state_shapes(model: Model) -> State:
    """The shapes of one block's state."""
    return jax.eval_shape(
        lambda own: jax.tree.map(_as_numbers, own.initial(np.uint64(0), jnp.zeros(own.lanes, int))),
        model,
    )


def state_bytes(model: Model) -> float:
    """The memory that the state of one chain takes."""
    leaves = jax.tree.leaves(_state_shapes(model))
    return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves) / model.lanes


def blank_states(model: Model, recording: Recording, points: int) -> State:
    """Room for the states of all the chains of a design, if they are kept."""
    if not recording.keeps_states:
        return None
    blocks = points * CHAINS // model.lanes
    return jax.tree.map(lambda x: np.zeros((blocks, *x.shape), x.dtype), _state_shapes(model))


def run_chains(
    key: rng.Key,
    model: Model,
    recording: Recording,
    z: Array,
    plan: Schedule,
    communicator: Communicator = ALONE,
    blocks: int | None = None,
    kept: State = None,
) -> tuple[Runs, State]:
    """Run CHAINS chains at each design point in `z`, or only the first `blocks` blocks of them.

    Returns the runs, and the chains' last states if the recording keeps them.
    """
    if kept is None:
        kept = blank_states(model, recording, len(z))

    def run(work: _Block, key: rng.Key, first: int, last: int) -> tuple[Runs, State]:
        args = (key, model, on_host(z)[first:last], plan)
        start, stop = (points * CHAINS // model.lanes for points in (first, last))
        if not recording.keeps_states:
            return map_blocks(work, args, stop - start, communicator, count=blocks)
        own = jax.tree.map(lambda states: states[start:stop], kept)
        return map_with_states(work, args, own, communicator, blocks)

    detailed = recording.detailed_points or len(z)
    if detailed >= len(z) or blocks is not None:
        return run(_Block(recording), key, 0, len(z))
    # Each block folds its own number into the key, so this number must be larger than any of those.
    further_key = rng.fold_in(key, len(z) * CHAINS)
    return _joined(
        run(_Block(recording), key, 0, detailed),
        run(_Block(recording, keeps_samples=False), further_key, detailed, len(z)),
    )


def _joined(detailed: tuple[Runs, State], further: tuple[Runs, State]) -> tuple[Runs, State]:
    """The runs and states of both parts of a design, of which only the first kept its samples."""
    both = [(runs.without_samples(), states) for runs, states in (detailed, further)]
    concatenate = numpy_for(both).concatenate
    runs, states = jax.tree.map(lambda *parts: concatenate(parts), *both)
    first, _ = detailed
    return runs._replace(
        statistics=first.statistics, rows=first.rows, segments=first.segments
    ), states


def simulate(
    key: rng.Key,
    model: Model,
    z: Array,
    thinning: Count,
    samples: int,
    recording: Recording | None = None,
    communicator: Communicator = ALONE,
) -> Batch:
    """`samples` from each of CHAINS new chains at every row of `z`, `thinning` steps apart."""
    recording = recording or Recording(samples, has_extremes=model.traits.has_extremes)
    plan = Schedule(thinning * BURN_IN, thinning, np.int64(samples), SPREAD)
    runs, _ = run_chains(key, model, recording, z, plan, communicator)
    return summarize(reduced(model), z, runs, recording, samples)
