"""A Markov chain of its own for each draw, run until coupled pairs show that it has arrived.

Each chain starts at a random member of a fixed population, so the draws are independent. For the
distance that is left, one chain of a pair is given a lead, and both then use the same random
numbers. The sum of their distances at multiples of the lead bounds the Wasserstein distance from
the target (Biswas, Jacob and Vanetti, 2019).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.linalg import TINY, take
from diisjax.runtime.staging import numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Floats, Real
from diisjax.samplers import hamiltonian
from diisjax.samplers.base import MOST_DISTANCE, Audit, Findings, Method, Order, Sampler, fill
from diisjax.samplers.hamiltonian import Frame, Moved, unmoved
from diisjax.samplers.population import LogDensity, Population

_BLOCK = 128  # Draws. 10,000 of them make a block for each of 80 ranks.
_LEAD = 4  # Moves.
_AIM = 0.7 * MOST_DISTANCE
_LEAST_MOVES = 5  # So that every chain leaves its start: two draws are then never equal.
_PATIENT_MOVES = 16  # After these, a pace too slow for the budget ends the run.


def _draw_block(
    block: Array, key: rng.Key, target: LogDensity, frame: Frame, starts: Array, moves: Array
) -> tuple[Array, Audit]:
    key = rng.fold_in(key, block)
    x = take(starts, rng.integers(rng.fold_in(key, 0), (_BLOCK,), len(starts)))
    x = hamiltonian.advance(rng.fold_in(key, 1), target, frame, unmoved(x), moves).x
    z = frame.mean + x @ frame.factor.T
    return jnp.where(moves > 0, z, jnp.nan), Audit(*jnp.zeros(5))


class OwnChains(Sampler):
    frame: Frame
    starts: Array  # [population, d], white.
    moves: Count
    distances: Floats  # After each move, and 0 past the last.
    roughness: Real  # The sd of the log weights of the best normal proposal.

    @property
    def centre(self) -> Array:
        return self.frame.mean

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        moves = self.moves * (found.cost <= found.max_cost)
        return fill(
            _draw_block, (key, target, self.frame, self.starts, moves), _BLOCK, order, found
        )


class _Pairs(NamedTuple):
    behind: Moved
    ahead: Moved
    moves: Count
    distances: Floats
    bound: Real
    unfinished: Flag


@stage()
def _distance(frame: Frame, behind: Array, ahead: Array) -> Array:
    """The mean gap in the worst parameter, in its sd. Rounding counts too, so that a population
    that has shrunk to a point does not pass."""
    gaps = jnp.abs((behind - ahead) @ frame.factor.T).mean(0) + 2e-16 * jnp.abs(frame.mean) + TINY
    return (gaps / ((ahead @ frame.factor.T).std(0) + TINY)).max()


@dataclasses.dataclass(frozen=True)
class Coupled(Method):
    explore: hamiltonian.Explore
    is_explored: bool  # Whether the population was tuned for these moves already.
    pairs: int = 256  # Their mean gap is then known to 5% or so.
    room: int = 256  # For moves.

    def prepare(
        self,
        key: rng.Key,
        target: LogDensity,
        population: Population,
        max_cost: Real,
        communicator: Communicator,
    ) -> tuple[Sampler, Findings]:
        if not self.is_explored:
            population = self.explore(rng.fold_in(key, 0), target, population, communicator)
        frame, starts = on_host(hamiltonian.whiten(population))
        count = min(self.pairs, len(starts))

        def advance(key: rng.Key, old: Moved, moves: int) -> Moved:
            """In the population's own shape, for which the moves are compiled already."""
            return hamiltonian.advance_all(
                key, target, frame, old, np.int64(moves), self.explore.block, communicator, count
            )

        def couple(pairs: _Pairs) -> _Pairs:
            behind, ahead = (advance(rng.fold_in(key, 2, pairs.moves), old, 1) for old in pairs[:2])
            distance = on_host(_distance(frame, behind.x[:count], ahead.x[:count]))
            moves = pairs.moves + 1
            xp = numpy_for(distance, pairs)
            distances = xp.where(np.arange(self.room) == pairs.moves, distance, pairs.distances)
            # The terms after the first fall as the later half of the moves so far did.
            span = moves - moves // 2
            earlier = xp.where(moves > 1, distances[moves // 2 - 1], 1.0) + TINY
            rate = xp.clip((distance / earlier) ** (1 / span), TINY, 0.999)
            bound, most = (
                distance / (1 - rate**_LEAD),
                xp.minimum(xp.floor_divide(max_cost, frame.steps), self.room),
            )
            is_hopeless = (moves >= _PATIENT_MOVES) & (
                bound * rate ** xp.maximum(2 * most - moves, 0) > MOST_DISTANCE
            )
            is_done = ((bound <= _AIM) | (moves >= most) | is_hopeless) & (moves >= _LEAST_MOVES)
            return _Pairs(behind, ahead, moves, distances, bound, communicator.agree(~is_done))

        # Members far apart in the list never come from one another.
        others = numpy_for(starts).roll(starts, len(starts) // 2, 0)
        behind, ahead = unmoved(starts), unmoved(others)
        lead = advance(rng.fold_in(key, 1), ahead, _LEAD)
        first = _Pairs(behind, lead, np.int64(0), np.zeros(self.room), np.float64(1), np.True_)
        pairs = repeat(lambda pairs: pairs.unfinished, couple, first, key, target)
        sampler = OwnChains(
            frame, starts, pairs.moves, pairs.distances, lead.residual[:count].std()
        )
        return sampler, Findings(max_cost, 1.0 * pairs.moves * frame.steps, np.True_, pairs.bound)
