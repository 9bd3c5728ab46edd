"""One simulated normalizer's share in the stages of a round. Data with missing values has two."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.inference.allocation import RoundDiagnostics
from diisjax.inference.figures import NormalizerFigures
from diisjax.inference.thinning import Scheduler, Thinning
from diisjax.modelling.model import Model
from diisjax.modelling.parts import State
from diisjax.normalizer.batches import Batch, summarize
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.route import Route
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Trial
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import choose, negated, numpy_for, on_host, pick
from diisjax.runtime.types import Count, Flag, Floats, Ints, Real, certain
from diisjax.simulation.chains import blank_states, run_chains

# Chains count as stuck if more than this share of the posterior draws in the design have samples
# far from equilibrium. Among 32 draws it takes two, but among fewer than 25 one is enough.
_MOST_LAGGING = 0.04
# A batch is dropped once the posterior has moved so many sd away from it. Keeping it longer would
# save a little simulation, but bend the surrogate to a region that no longer matters.
_STALE = 2.0


class Job(NamedTuple):
    """One normalizer that is being simulated. Only the simulation itself uses `model`."""

    key: rng.Key  # The same in every round.
    model: Model
    reduced: ReducedModel
    route: Route
    communicator: Communicator


# From the batches, what the route gathered from them, and the thinning, to a surrogate and the
# design points that shaped it.
Emulate = Callable[[Job, tuple[Batch, ...], PyTree, Count], tuple[Surrogate, Array]]


def fit_route(
    job: Job, batches: tuple[Batch, ...], gathered: PyTree, thinning: Count
) -> tuple[Surrogate, Array]:
    """The usual `Emulate`. It simulates nothing further, and so has no use for the thinning."""
    return job.route.fit(job.reduced, batches, gathered), batches[0].z


class EstimatorState(NamedTuple):
    """What is carried from stage to stage, and from round to round."""

    chains: State  # Their last states, if they are kept.
    batches: tuple[Batch, ...] = ()  # The latest first.
    surrogate: Surrogate | None = None
    design: Array | None = None  # The points, as `z`, that shaped the surrogate.
    gathered: PyTree = None  # From the batches, for both fitting and checking.


class Estimator(NamedTuple):
    """The stages that estimate one normalizer. What changes between them is an `EstimatorState`."""

    job: Job
    emulator: Emulate
    scheduler: Scheduler

    def begin(self) -> EstimatorState:
        route = self.job.route
        return EstimatorState(blank_states(self.job.model, route.recording, route.points))

    def simulate(
        self, key: rng.Key, old: EstimatorState, points: Floats, thinning: Thinning
    ) -> EstimatorState:
        """Add a batch, at as many of the `points` as the route needs, to the best earlier ones."""
        _, model, reduced, route, communicator = self.job
        z = cast(Array, on_host(points)[: route.points])
        plan, recording = self.scheduler.schedule(thinning), route.recording
        runs, chains = run_chains(key, model, recording, z, plan, communicator, kept=old.chains)
        batch = summarize(reduced, z, runs, recording, route.samples)
        # The number of batches is fixed, so that nothing compiles again. A copy of the new one
        # takes the place of an earlier one that is unsound, or is not there yet.
        copy = batch._replace(counts=np.False_)
        kept = [choose(on_host(one.counts), one, copy) for one in old.batches[: route.window - 1]]
        kept += [copy] * (route.window - 1 - len(kept))
        return EstimatorState(chains, (batch, *kept))

    def emulate(self, new: EstimatorState, thinning: Thinning) -> EstimatorState:
        """Fit a surrogate to the batches."""
        gathered = self.job.route.gather(self.job.reduced, new.batches, self.job.communicator)
        surrogate, design = self.emulator(self.job, new.batches, gathered, thinning.for_mixing)
        return new._replace(surrogate=surrogate, design=design, gathered=gathered)

    def validate(
        self, old: EstimatorState, new: EstimatorState, z: Array, was_placed: Flag
    ) -> Checked:
        """Check the last round's surrogate and this round's, at the posterior draws `z`.

        The last one has not seen the new batch, which makes it an independent test. It is left out
        if its chains did not mix. Where a further round would be costly, it is also left out unless
        its design `was_placed` on the posterior.
        """
        route, after = self.job.route, certain(new.surrogate)
        is_fair = was_placed | self.scheduler.regime.tests_misplaced_surrogate
        is_test = on_host(new.batches[1].counts) & is_fair
        before = choose(negated(is_test), after, old.surrogate)
        trial = Trial(self.job.reduced, before, after, new.batches, z)
        return on_host(route.check(trial, new.gathered, self.job.communicator))

    def diagnostics(self, new: EstimatorState, check: Checked) -> RoundDiagnostics:
        """What the budget needs to know of this round."""
        latest, is_confirmed = new.batches[0], on_host(new.batches[1].counts)
        mixing, full, lags = on_host((latest.mixing, latest.full, latest.out_of_equilibrium))
        # Without a phase that is hard to reach, chains that lag behind are merely slow.
        may_stick = self.job.model.risks.far_phase is not None
        sticks = (lags[::2].mean() > _MOST_LAGGING) & may_stick
        by_batch = check.by_batch[_by_worth(check)]
        # To extrapolate a slope over m sd multiplies its variance by about 1 + m^2.
        if_centred = by_batch[0] / (1 + check.moved[0] ** 2)
        return RoundDiagnostics(mixing, by_batch, if_centred, full.max() > 0, sticks, is_confirmed)


def _by_worth(check: Checked) -> Ints:
    """The order of the batches: the latest, and then the others from the most exact on."""
    xp = numpy_for(check)
    return xp.append(0, 1 + xp.argsort(check.by_batch[1:].max(1), stable=True))


def carried(new: EstimatorState, check: Checked) -> EstimatorState:
    """What the next round starts from. Only the batches that are sound, and near, go on counting.

    Far from the posterior, chains may have frozen out of equilibrium, and reweighting would make a
    false phase transition of their samples.
    """
    is_sound = on_host([new.batches[0].mixing.is_usable, *(one.counts for one in new.batches[1:])])
    each = zip(new.batches, is_sound, check.moved, strict=True)
    batches = [one._replace(counts=sound & (moved < _STALE)) for one, sound, moved in each]
    return new._replace(batches=tuple(pick(k, batches) for k in _by_worth(check)), gathered=None)


def figures(estimates: Sequence[EstimatorState], checks: Sequence[Checked]) -> NormalizerFigures:
    """The figures of all the normalizers together. Their errors are independent, and so add in
    squares. Of each other figure, the worst counts."""
    mixings = on_host([own.batches[0].mixing for own in estimates])
    full = on_host([own.batches[0].full for own in estimates])
    validations = [check.validation for check in checks]
    xp = numpy_for(mixings, checks)

    def worst(values: list[Real]) -> Real:
        return xp.max(xp.array(values))

    # The precisions of the batches add up, and the misfit's variance comes on top.
    variances = sum(1 / (1 / check.by_batch).sum(0) + check.by_misfit for check in checks)
    return NormalizerFigures(
        autocorrelation=worst([mixing.autocorrelation for mixing in mixings]),
        start_bias=worst([mixing.start_bias for mixing in mixings]),
        mixed=xp.array([mixing.ok for mixing in mixings]).all(),
        # The even places of a design hold posterior draws. At the tail points it does no harm.
        capacity_reached=worst([own[::2].mean() for own in full]),
        surrogate_error=xp.sqrt(xp.max(variances)),
        misfit=xp.sqrt(sum(one.error**2 for one in validations)),
        uncovered=worst([one.uncovered for one in validations]),
        outside_design=worst([one.outside_design for one in validations]),
    )
