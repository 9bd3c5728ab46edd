"""The exploration of a posterior with exact zeros, by the moves of `spikes.py`.

Each epoch fits the frame to the population, moves the chains, and tunes the length of a sweep.

The population that comes out has no exact zeros. Each is replaced by normal noise on the element's
own scale. The surrogate for log C is then fitted and checked around the zeros, where the moves
propose, and not only at them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.priors.selection import Selection
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import negated, numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Real
from diisjax.samplers import spikes
from diisjax.samplers.population import LogDensity, Population
from diisjax.samplers.spike_frame import SHARE_UNITS, Sheared, fit_frame, prior_of
from diisjax.samplers.spike_sweep import SpikeChains

# The fewest moves in any run of the chains. With fewer, a sound chain would too often reject them
# all, and look stuck. More would be wasted where nearly every sweep is accepted.
LEAST_MOVES = 6


def moves_for(visits: float, share: Real) -> Count:
    """Return the moves that give each element so many `visits`, if a move visits this `share`."""
    xp = numpy_for(share)
    return xp.ceil(xp.maximum(visits / share, LEAST_MOVES)).astype(int)


class Explored(NamedTuple):
    """The population after some epochs, and the chains' states `z`, which keep their zeros."""

    epochs: Count
    population: Population
    z: Array
    is_settled: Flag = np.False_


@dataclasses.dataclass(frozen=True)
class SpikeExplore:
    """Moves a population to a posterior with exact zeros, and tunes the moves on the way.

    Attributes:
        epochs: the most times that the frame is fitted. More recover from a worse first guess,
            and cost more.
        visits: how often each element is visited in an epoch. More visits move the population
            further, and cost more.
        rejection: the rejection rate to which the length of a sweep is tuned. A lower rate gives
            short sweeps, each of which still costs a gradient. A higher one wastes long sweeps.
        settled: no further epoch is run once one moves the mean by less than this, in mean squared
            sd, and the sweeps have about the right length. More saves epochs, but fits less well.
        cheap_size: the number of parameters up to which epochs cost too little to skip.
    """

    epochs: int = 3
    visits: float = 2.0
    rejection: float = 0.55
    settled: float = 0.02
    cheap_size: int = 32

    def _is_settled(self, old: Population, new: Population) -> Flag:
        xp = numpy_for(old, new)
        change = xp.mean((new.mean - old.mean) ** 2 / xp.diagonal(new.covariance))
        is_tuned = 4 * abs(new.steps - old.steps) <= old.steps
        return (change < self.settled) & is_tuned & (len(new.mean) > self.cheap_size)

    def __call__(
        self, key: rng.Key, target: LogDensity, population: Population, communicator: Communicator
    ) -> Explored:
        def epoch(old: Explored) -> Explored:
            frame, s, w = fit_frame(target, old.population, old.z, communicator)
            moves = moves_for(self.visits, frame.share)
            moving_key, noise_key = (rng.fold_in(key, old.epochs, k) for k in (0, 1))
            start = spikes.unmoved(s, w)
            chains = spikes.advance_all(moving_key, target, frame, start, moves, communicator)
            adapted, z = _adapt(noise_key, prior_of(target), frame, chains, moves, self)
            is_settled = self._is_settled(*on_host((old.population, adapted)))
            return Explored(old.epochs + 1, adapted, z, communicator.agree(is_settled))

        def goes_on(state: Explored) -> Flag:
            return (state.epochs < self.epochs) & negated(state.is_settled)

        start = Explored(np.int64(0), population, population.z)
        return repeat(goes_on, epoch, start, key, target)


def _without_stuck(chains: SpikeChains) -> tuple[Array, Array]:
    """Return s and w, with each chain that never moved replaced by one of the more active half."""
    by_activity = jnp.argsort(-chains.accepted)
    substitute = by_activity[np.arange(len(by_activity)) // 2]
    has_moved = chains.accepted[:, None] > 0
    s = jnp.where(has_moved, chains.s, chains.s[substitute])
    w = jnp.where(has_moved, chains.w, chains.w[substitute])
    return s, w


def _covariance_root(prior: Selection, frame: Sheared) -> Array:
    """Return a matrix R for which R' R is the covariance of z under the normal approximation."""
    of_s = linalg.invert_lower(linalg.cholesky(frame.precision))
    of_w = jnp.eye(len(frame.factor))
    root = jax.scipy.linalg.block_diag(of_s, of_w)[: prior.size]
    s, w = jnp.split(root, [len(of_s)], 1)
    # The map to z is affine, so taking away the image of 0 leaves its linear part.
    origin = frame.to_z(prior.spiked, jnp.zeros_like(s[:1]), jnp.zeros_like(w[:1]))
    return frame.to_z(prior.spiked, s, w) - origin


def _tuned_share(share: Real, rejection: Array, aim: float) -> Real:
    """Return the share of a sweep that should bring the `rejection` rate nearer to `aim`.

    The rate grows with the share, so the share is scaled by their ratio. The power below 1 and the
    limits on the factor damp that correction, since the rate is noisy and may be 0.
    """
    return share * jnp.clip((aim / (rejection + 1e-3)) ** 0.7, 0.3, 4)


@stage("tuning")
def _adapt(
    key: rng.Key,
    prior: Selection,
    frame: Sheared,
    chains: SpikeChains,
    moves: Count,
    tuning: SpikeExplore,
) -> tuple[Population, Array]:
    """Return the population that the chains give after so many `moves`, and their z with zeros."""
    s, w = _without_stuck(chains)
    noise = frame.conditional_sd * rng.normal(key, s.shape)
    smoothed = frame.to_z(prior.spiked, jnp.where(s == 0, noise, s), w)

    # Few chains do not span many dimensions, so the approximation counts as 4 d further chains.
    weight = len(smoothed) / (len(smoothed) + 4 * prior.size)
    root = _covariance_root(prior, frame)
    covariance = weight * linalg.covariance(smoothed) + (1 - weight) * root.T @ root

    rejection = 1 - chains.accepted.mean() / moves
    share = _tuned_share(frame.share, rejection, tuning.rejection)
    steps = jnp.clip(share * SHARE_UNITS, 1, SHARE_UNITS).astype(int)
    population = Population(smoothed, smoothed.mean(0), covariance, steps)
    return population, frame.to_z(prior.spiked, s, w)
