"""Independent draws under a spike-and-slab prior, each of which is the end of its own chain.

As in `chains.py`, every chain starts at a random member of a fixed set of starts. Coupled pairs
cannot give its length here, since they never meet: one element that is included in only one chain
upsets the others. So the length comes from how fast the chains forget their state.

The starts are first run until they have settled. The error in their mean, for any parameter or
indicator of inclusion, is then at most about `offset + noise` standard deviations. The offset is
what is left of their initial bias, and the noise is twice the standard error of their mean. If the
slowest autocorrelation is exp(-rate t) after t moves, a draw's chain leaves an error of

    distance = (offset + noise) exp(-rate t).

That is an estimate of the error in the means, and not a bound on the joint distribution.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.priors.prior import Prior
from diisjax.priors.selection import Selection
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import negated, numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Real
from diisjax.samplers import spike_cloud, spikes
from diisjax.samplers.audit import Audit
from diisjax.samplers.base import MOST_DISTANCE, Findings, Method, Order, Sampler
from diisjax.samplers.filling import fill
from diisjax.samplers.population import LogDensity, Population
from diisjax.samplers.spike_frame import BLOCK, Sheared, fit_frame, prior_of
from diisjax.samplers.spike_population import LEAST_MOVES, SpikeExplore, moves_for
from diisjax.samplers.spike_sweep import SpikeChains


def explore(
    key: rng.Key, target: LogDensity, population: Population, communicator: Communicator
) -> Population:
    """Return the population after it has moved to a target with a spike-and-slab prior."""
    return SpikeExplore()(key, target, population, communicator).population


def _draw_block(
    block: Array,
    key: rng.Key,
    target: LogDensity,
    frame: Sheared,
    starts: tuple[Array, Array],
    moves: Array,
) -> tuple[Array, Audit]:
    """Return the ends of one block of chains, or NaN if they are allowed no moves."""
    key = rng.fold_in(key, block)
    s, w = starts
    chosen = rng.integers(rng.fold_in(key, 0), (BLOCK,), len(s))
    start = spikes.unmoved(linalg.take(s, chosen), linalg.take(w, chosen))
    end = spikes.advance(rng.fold_in(key, 1), target, frame, start, moves)
    z = frame.to_z(prior_of(target).spiked, end.s, end.w)
    return jnp.where(moves > 0, z, jnp.nan), Audit.empty()


class SelectingChains(Sampler):
    """The sampler that runs a chain of the moves in `spikes.py` for each draw.

    Attributes:
        frame: the coordinates (s, w) in which the chains move.
        starts: s and w of the points from which a chain picks its start.
        moves: the length of each chain.
    """

    frame: Sheared
    starts: tuple[Array, Array]
    moves: Count

    @property
    def centre(self) -> Array:
        return self.frame.mean

    def cloud(self, key: rng.Key, prior: Prior, params: dict[str, Array]) -> tuple[Array, Array]:
        """Return points for the evidence, and their reference log density; see `spike_cloud.py`."""
        assert isinstance(prior, Selection)
        return spike_cloud.cloud(key, prior, self.frame, params)

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        args = (key, target, self.frame, self.starts, found.allowed(self.moves))
        return fill(_draw_block, args, BLOCK, order, found)


@stage()
def _correlation_and_drift(
    prior: Selection, frame: Sheared, old: SpikeChains, new: SpikeChains
) -> tuple[Array, Array]:
    """Return the largest correlation between two times, and the largest change of a mean, in sd.

    Both are taken across the chains, for the parameters, the indicators of inclusion and their sum.
    An element that is almost always 0 has a tiny sd, which would magnify its noise. So its sd
    counts as at least that of its slab, and an indicator's as at least a fair coin's.
    """

    def features(chains: SpikeChains) -> Array:
        is_included = chains.s != 0
        z = frame.to_z(prior.spiked, chains.s, chains.w)
        return jnp.column_stack([z, is_included, is_included.sum(1)])

    before, after = features(old), features(new)
    least_sd = jnp.full(before.shape[1], 0.5)
    least_sd = least_sd.at[: prior.size].set(linalg.TINY)
    least_sd = least_sd.at[prior.spiked].set(frame.conditional_sd)
    sd = jnp.maximum(jnp.maximum(before.std(0), after.std(0)), least_sd)
    covariance = ((before - before.mean(0)) * (after - after.mean(0))).mean(0)
    drift = jnp.abs(after.mean(0) - before.mean(0)) / sd
    return (covariance / sd**2).max(), drift.max()


class _Settling(NamedTuple):
    """The starts while they settle, and what their moves have shown so far."""

    chains: SpikeChains
    lag: Count  # The moves in the next run, across which the correlation is measured.
    moves: Count  # The moves made in all.
    rate: Real  # The rate at which the slowest autocorrelation decays, for each move.
    offset: Real  # How far the starts' means may still be from the posterior's, in sd.
    is_rate_known: Flag  # Whether the correlation fell far enough for the rate to be trusted.


@dataclasses.dataclass(frozen=True)
class Selecting(Method):
    """The method that settles the starts, and finds the length of the chains from them.

    Attributes:
        aim: the distance at which the chains are long enough. It is below the report's limit, to
            allow for the noise in the rate. A lower aim gives longer chains.
        low_correlation: the lag doubles until the correlation is below this. Nearer to 1, a fast
            initial decay could hide a slow one. Nearer to 0, noise would swamp the correlation.
        least_visits: an element keeps its starting value with probability exp(-least_visits) at
            most. With fewer, draws have ties. More cost more.
        patience: the starts may make this many times `max_cost` moves. More lets slower chains
            settle, and delays the report on those that never will.
        settled: the starts run until their offset is this share of the noise. They are far fewer
            than the draws, whose chains all get shorter. Below this share, a further run of the
            starts would cost more than it saves for 10,000 draws.
    """

    aim: float = 0.8 * MOST_DISTANCE
    low_correlation: float = 0.5
    least_visits: int = 5
    patience: int = 4
    settled: float = 0.25

    def _settle(
        self,
        key: rng.Key,
        target: LogDensity,
        frame: Sheared,
        chains: SpikeChains,
        noise: float,
        max_cost: Real,
        communicator: Communicator,
    ) -> _Settling:
        """Run the chains until their rate is known, and their offset is small beside `noise`."""
        xp = numpy_for(frame, max_cost)

        def run(old: _Settling) -> _Settling:
            own_key = rng.fold_in(key, old.moves)
            new = spikes.advance_all(own_key, target, frame, old.chains, old.lag, communicator)
            measured = _correlation_and_drift(prior_of(target), frame, old.chains, new)
            correlation, drift = on_host(measured)
            # A lower correlation cannot be told from noise, and one of 1 would give no rate.
            correlation = xp.clip(correlation, 0.05, 0.999)
            rate = -xp.log(correlation) / old.lag

            # An offset e shrinks to e * correlation, so the mean drifts by e (1 - correlation).
            # Chance alone makes the largest of many drifts about twice `noise`, and somewhat more
            # than that is discounted.
            implied_offset = (drift - 2.5 * noise) / (1 - correlation)
            offset = xp.maximum(old.offset, implied_offset) * correlation

            is_rate_known = communicator.agree(correlation < self.low_correlation)
            lag = xp.where(is_rate_known, old.lag, 2 * old.lag)
            return _Settling(new, lag, old.moves + old.lag, rate, offset, is_rate_known)

        def goes_on(now: _Settling) -> Flag:
            is_unsettled = negated(now.is_rate_known) | (now.offset > self.settled * noise)
            return communicator.agree(is_unsettled & (now.moves < self.patience * max_cost))

        start = _Settling(
            chains,
            lag=moves_for(2 * self.least_visits, frame.visited),  # About half of them are rejected.
            moves=np.int64(0),
            rate=np.float64(1),
            offset=np.float64(0.5),  # Exploring is taken to have come within half an sd.
            is_rate_known=np.False_,
        )
        return repeat(goes_on, run, start, key, target)

    def prepare(
        self,
        key: rng.Key,
        target: LogDensity,
        population: Population,
        max_cost: Real,
        communicator: Communicator,
    ) -> tuple[Sampler, Findings]:
        # The population comes without zeros, so only the later epochs tune the coupled sweeps.
        every_epoch = SpikeExplore(settled=0.0)
        explored = on_host(every_epoch(rng.fold_in(key, 0), target, population, communicator))
        count = linalg.rounded_up(max(spikes.USUAL_STARTS, len(explored.z)), BLOCK)
        copies = explored.z[np.arange(count) % len(explored.z)]
        frame, s, w = fit_frame(target, explored.population, copies, communicator)
        noise = 2 / count**0.5
        settled = self._settle(
            rng.fold_in(key, 1), target, frame, spikes.unmoved(s, w), noise, max_cost, communicator
        )

        xp = numpy_for(frame, max_cost)
        start_error = settled.offset + noise
        acceptance = settled.chains.accepted.mean() / settled.moves + 1e-9  # Never 0.
        moves_to_forget = xp.log(start_error / self.aim) / settled.rate
        # After k visits, an element still has its starting value with probability (1 - a)^k.
        visits = self.least_visits / -xp.log1p(-xp.minimum(acceptance, 0.999))
        moves_to_visit = visits / frame.visited
        needed = xp.maximum(xp.maximum(moves_to_forget, moves_to_visit), LEAST_MOVES)
        moves = xp.ceil(xp.minimum(needed, max_cost // 1)).astype(int)
        remaining = xp.where(settled.is_rate_known, xp.exp(-settled.rate * moves), 1)

        sampler = SelectingChains(frame, (settled.chains.s, settled.chains.w), moves)
        distance = start_error * remaining
        return sampler, Findings(max_cost, 1.0 * moves, by_chains=np.True_, distance=distance)
