"""One simulated normalizer's share in the stages of a round. Data with gaps has two."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.inference.budget import Measured
from diisjax.inference.pacing import Pace, Simulator
from diisjax.inference.report import Figures
from diisjax.modelling.abilities import Phased
from diisjax.modelling.model import State
from diisjax.normalizer import simulation
from diisjax.normalizer.paper import Emulator
from diisjax.normalizer.route import Job
from diisjax.normalizer.simulation import Batch, Chains
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Trial
from diisjax.runtime import rng
from diisjax.runtime.staging import choose, negated, numpy_for, on_host, pick
from diisjax.runtime.types import Flag, Ints

_MOST_STRAGGLING = 0.04  # Of the design's draws.
_STALE = 2.0  # In sd, from the posterior to a batch that is no longer worth its place.


class Estimate(NamedTuple):
    """What is carried from stage to stage, and from round to round."""

    chains: State
    batches: tuple[Batch, ...] = ()  # The latest first.
    surrogate: Surrogate | None = None
    design: Array | None = None  # The points, as `z`, that shaped it.
    gathered: PyTree = None  # From the batches, for both fitting and checking.


class Estimator(NamedTuple):
    job: Job
    work: Chains
    emulator: Emulator
    simulator: Simulator

    def begin(self) -> Estimate:
        return Estimate(self.work.blank_states(self.job.model, self.simulator.points))

    def simulate(self, key: rng.Key, old: Estimate, points: Array, pace: Pace) -> Estimate:
        """At as many of the `points` as it needs."""
        _, model, route, communicator = self.job
        z = points if len(points) == route.points else on_host(points)[: route.points]
        plan = self.simulator.schedule(pace)
        runs, chains = simulation.run_chains(
            key, model, self.work, z, plan, communicator, kept=old.chains
        )
        batch = simulation.summarize(model, z, runs, self.work, route.samples)
        # Copies take the places of earlier batches that are unsound, or not there yet.
        copy, earlier = batch._replace(counts=np.False_), old.batches[: route.window - 1]
        kept = [choose(on_host(one.counts), one, copy) for one in earlier]
        return Estimate(chains, (batch, *kept, *[copy] * (route.window - 1 - len(kept))))

    def emulate(self, new: Estimate, pace: Pace) -> Estimate:
        gathered = self.job.route.gather(self.job.model, new.batches)
        surrogate, design = self.emulator(self.job, new.batches, gathered, pace.thinning)
        return new._replace(surrogate=surrogate, design=design, gathered=gathered)

    def validate(self, old: Estimate, new: Estimate, z: Array, was_placed: Flag) -> Checked:
        """A surrogate from chains that did not mix is no test of the new one. Nor, where another
        round would cost, is one whose design lay elsewhere."""
        assert new.surrogate is not None
        is_test = on_host(new.batches[1].counts) & (was_placed | (not self.work.keeps_states))
        before = choose(negated(is_test), new.surrogate, old.surrogate)
        trial = Trial(self.job.model, before, new.surrogate, new.batches, z)
        return on_host(self.job.route.check(trial, new.gathered))

    def measured(self, new: Estimate, check: Checked) -> Measured:
        """Without a phase that is hard to reach, stragglers are merely slow."""
        latest, is_confirmed = new.batches[0], on_host(new.batches[1].counts)
        mixing, full, straggles = on_host((latest.mixing, latest.full, latest.straggles))
        sticks = (straggles[::2].mean() > _MOST_STRAGGLING) & isinstance(self.job.model, Phased)
        by_batch = check.by_batch[_by_worth(check)]
        centred = by_batch[0] / (1 + check.moved[0] ** 2)
        return Measured(mixing, by_batch, centred, full.max() > 0, sticks, is_confirmed)


def _by_worth(check: Checked) -> Ints:
    """The latest batch, and then the others from the most exact on."""
    xp = numpy_for(check)
    return xp.append(0, 1 + xp.argsort(check.by_batch[1:].max(1), stable=True))


def carried(new: Estimate, check: Checked) -> Estimate:
    """Only the batches that are sound go on counting. Far from the posterior, chains may have
    frozen out of equilibrium, and reweighting would make a false cliff of them."""
    is_sound = on_host([new.batches[0].mixing.is_usable, *(one.counts for one in new.batches[1:])])
    each = zip(new.batches, is_sound, check.moved, strict=True)
    batches = [one._replace(counts=sound & (moved < _STALE)) for one, sound, moved in each]
    return new._replace(batches=tuple(pick(k, batches) for k in _by_worth(check)), gathered=None)


def figures(estimates: Sequence[Estimate], checks: Sequence[Checked]) -> Figures:
    """Errors add in squares. Of the rest, the worst normalizer's counts."""
    mixings = on_host([own.batches[0].mixing for own in estimates])
    full = on_host([own.batches[0].full for own in estimates])
    xp, found = numpy_for(mixings, checks), [check.validation for check in checks]
    worst = lambda values: xp.max(xp.array(list(values)))  # noqa: E731
    variances = sum(1 / (1 / check.by_batch).sum(0) + check.by_misfit for check in checks)
    return Figures(
        autocorrelation=worst(mixing.autocorrelation for mixing in mixings),
        start_bias=worst(mixing.start_bias for mixing in mixings),
        mixed=~worst(~mixing.ok for mixing in mixings),
        capacity_reached=worst(own[::2].mean() for own in full),  # In the tails it is harmless.
        surrogate_error=xp.sqrt(xp.max(variances)),
        misfit=xp.sqrt(sum(one.error**2 for one in found)),
        uncovered=worst(one.uncovered for one in found),
        outside_design=worst(one.outside_design for one in found),
    )
