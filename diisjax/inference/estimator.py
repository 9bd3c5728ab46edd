"""One simulated normalizer's share in the stages of a round. Data with gaps has two."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.inference import budget
from diisjax.inference.budget import Measured, Pace, Simulator
from diisjax.models.abilities import Phased
from diisjax.models.base import State
from diisjax.normalizer import simulation
from diisjax.normalizer.route import Emulator, Job
from diisjax.normalizer.simulation import Batch, Chains
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked
from diisjax.runtime import rng
from diisjax.runtime.staging import choose, numpy_for, on_host, pick
from diisjax.runtime.types import Flag, Ints, Real

_MOST_STRAGGLING = 0.04  # Of the design's draws.
_STALE = 2.0  # In sd, from the posterior to a batch that is no longer worth its place.


class Carried(NamedTuple):
    """From round to round."""

    pace: Pace
    chains: State
    batches: tuple[Batch, ...] | None = None  # The latest first.
    surrogate: Surrogate | None = None


class Estimate(NamedTuple):
    """What a round adds."""

    chains: State
    batches: tuple[Batch, ...]
    gathered: PyTree  # From them, for both fitting and checking.
    surrogate: Surrogate
    design: Array  # The points, as `z`, that shaped it.


class Estimator(NamedTuple):
    job: Job
    work: Chains
    emulator: Emulator
    simulator: Simulator

    def begin(self, time: Real) -> Carried:
        """For chains with about that autocorrelation time."""
        blank = self.work.blank_states(self.job.model, self.simulator.points)
        return Carried(budget.pace_for(self.simulator, time), blank)

    def estimate(self, key: rng.Key, old: Carried, points: Array) -> Estimate:
        """Simulate at as many of the `points` as it needs, and emulate."""
        _, model, route, team = self.job
        z = points if len(points) == route.points else on_host(points)[: route.points]
        plan = budget.schedule(self.simulator, old.pace)
        runs, kept_chains = simulation.run_chains(
            key, model, self.work, z, plan, team, kept=old.chains
        )
        batch = simulation.summarize(model, z, runs, self.work, route.samples)
        # Copies take the places of earlier batches that are unsound, or not there yet.
        copy, earlier = batch._replace(counts=np.False_), (old.batches or ())[: route.window - 1]
        kept = [choose(on_host(one.counts), one, copy) for one in earlier]
        batches = (batch, *kept, *[copy] * (route.window - 1 - len(kept)))
        gathered = route.gather(model, batches)
        emulated = self.emulator(self.job, batches, gathered, old.pace.thinning)
        return Estimate(kept_chains, batches, gathered, *emulated)

    def validate(self, old: Carried, new: Estimate, z: Array, was_placed: Flag) -> Checked:
        """A surrogate from chains that did not mix is no test of the new one. Nor, where another
        round would cost, is one whose design lay elsewhere."""
        is_test = on_host(new.batches[1].counts) & (was_placed | (not self.work.keeps_states))
        before = choose(~is_test, new.surrogate, old.surrogate)
        model, route = self.job.model, self.job.route
        return on_host(route.check(model, before, new.surrogate, new.batches, new.gathered, z))

    def measured(self, new: Estimate, check: Checked) -> Measured:
        """Without a phase that is hard to reach, stragglers are merely slow."""
        latest = new.batches[0]
        mixing, full, straggles = on_host((latest.mixing, latest.full, latest.straggles))
        sticks = (straggles[::2].mean() > _MOST_STRAGGLING) & isinstance(self.job.model, Phased)
        centred = check.by_batch[0] / (1 + check.moved[0] ** 2)
        return Measured(mixing, check.by_batch[_by_worth(check)], centred, full.max() > 0, sticks)


def _by_worth(check: Checked) -> Ints:
    """The latest batch, and then the others from the most exact on."""
    xp = numpy_for(check)
    return xp.append(0, 1 + xp.argsort(check.by_batch[1:].max(1), stable=True))


def carried(new: Estimate, check: Checked, pace: Pace) -> Carried:
    """Only the batches that are sound go on counting. Far from the posterior, chains may have
    frozen out of equilibrium, and reweighting would make a false cliff of them."""
    is_sound = on_host([new.batches[0].mixing.is_usable, *(one.counts for one in new.batches[1:])])
    each = zip(new.batches, is_sound, check.moved, strict=True)
    batches = [one._replace(counts=sound & (moved < _STALE)) for one, sound, moved in each]
    ordered = tuple(pick(index, batches) for index in _by_worth(check))
    return Carried(pace, new.chains, ordered, new.surrogate)
