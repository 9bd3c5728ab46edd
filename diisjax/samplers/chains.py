"""Independent draws, each of which is the end of its own Hamiltonian chain.

Every chain starts at a random member of a fixed population, and uses its own random numbers. So
the draws are independent, and what remains is to choose how long the chains must be.

That length comes from coupled pairs of chains (Biswas, Jacob and Vanetti, 2019). One chain X of a
pair is given a lead of L moves over the other, Y. From then on both use the same random numbers,
which draws them together. Let pi_t be the distribution after t moves, and D_t = E|X_{t+L} - Y_t|.
As pi_t tends to pi, the triangle inequality bounds the Wasserstein distance:

    W(pi_t, pi) <= W(pi_t, pi_{t+L}) + W(pi_{t+L}, pi_{t+2L}) + ... <= D_t + D_{t+L} + ...

If D falls by a factor rho in each move, the sum is D_t / (1 - rho^L). The pairs are run until that
is small in every coordinate. Like any such check, it cannot see a mode that no chain has found.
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
from diisjax.runtime.staging import negated, numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Floats, Real
from diisjax.samplers import hamiltonian
from diisjax.samplers.audit import Audit
from diisjax.samplers.base import MOST_DISTANCE, Findings, Method, Order, Sampler
from diisjax.samplers.filling import fill
from diisjax.samplers.hamiltonian import Frame, Moved, unmoved
from diisjax.samplers.population import LogDensity, Population

# The draws in a block. Larger blocks vectorize better, and smaller ones can be shared more widely:
# 10,000 draws make about one block for each of 80 ranks.
_BLOCK = 128


def _draw_block(
    block: Array, key: rng.Key, target: LogDensity, frame: Frame, starts: Array, moves: Array
) -> tuple[Array, Audit]:
    """Return the ends of one block of chains, or NaN if they are allowed no moves."""
    key = rng.fold_in(key, block)
    chosen = rng.integers(rng.fold_in(key, 0), (_BLOCK,), len(starts))
    start = unmoved(take(starts, chosen))
    end = hamiltonian.advance(rng.fold_in(key, 1), target, frame, start, moves)
    return jnp.where(moves > 0, frame.to_z(end.x), jnp.nan), Audit.empty()


class OwnChains(Sampler):
    """The sampler that runs a Hamiltonian chain for each draw.

    Attributes:
        frame: the coordinates in which the chains move.
        starts: the points from which a chain picks its start, [population, d], in that frame.
        moves: the length of each chain.
        distances: the coupled pairs' distance after each move, and 0 beyond the last.
        roughness: the standard deviation of log(pi / q) under the target, where q is the frame's
            normal distribution. It is 0 for a normal target, and foretells the cost of rejection.
    """

    frame: Frame
    starts: Array
    moves: Count
    distances: Floats
    roughness: Real

    @property
    def centre(self) -> Array:
        return self.frame.mean

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        args = (key, target, self.frame, self.starts, found.allowed(self.moves))
        return fill(_draw_block, args, _BLOCK, order, found)


class _Pairs(NamedTuple):
    """The coupled pairs after some `moves` together."""

    behind: Moved
    ahead: Moved
    moves: Count
    distances: Floats  # D after each of those moves.
    bound: Real  # The present bound on the Wasserstein distance.
    goes_on: Flag


@stage()
def _distance(frame: Frame, behind: Array, ahead: Array) -> Array:
    """Return the pairs' mean distance in the worst coordinate of z, in its standard deviations.

    The rounding error of z is added, so that chains that have collapsed to a point do not pass.
    """
    rounding = 2e-16 * jnp.abs(frame.mean)
    distances = jnp.abs((behind - ahead) @ frame.factor.T).mean(0) + rounding + TINY
    sd = (ahead @ frame.factor.T).std(0)
    return (distances / (sd + TINY)).max()


def _contraction(distances: Floats, moves: Count) -> Real:
    """Return the factor rho by which the distance fell in a move, over the later half of `moves`.

    The distance before the first move counts as 1. The factor stays below 1, so that pairs that
    do not approach each other give a large but finite bound.
    """
    xp = numpy_for(distances, moves)
    halfway = moves // 2
    earlier = xp.where(halfway > 0, distances[halfway - 1], 1.0) + TINY
    factor = (distances[moves - 1] / earlier) ** (1 / (moves - halfway))
    return xp.clip(factor, TINY, 0.999)


@dataclasses.dataclass(frozen=True)
class Coupled(Method):
    """The method that finds the length of the chains from coupled pairs.

    Attributes:
        explore: tunes the Hamiltonian moves on a population.
        is_explored: whether the population has been tuned for these moves already.
        pairs: the number of pairs. More measure the distance better, and 256 do so to about 5%.
        lead: the lead L, in moves. A longer lead makes the bound depend less on the estimate of
            rho, and costs more moves.
        aim: the bound at which the chains are long enough. It is below the report's limit, to allow
            for the bound's own noise. A lower aim gives longer chains.
        least_moves: the shortest length. With fewer moves, two chains might both reject them all
            and return the same start. More would be wasted on a nearly normal target.
        most_moves: the greatest length. More would let slower chains pass, at a greater cost.
        trial_moves: the length from which chains that converge too slowly are given up. Before it,
            the estimate of rho is too rough. A longer trial wastes more on hopeless targets.
    """

    explore: hamiltonian.Explore
    is_explored: bool
    pairs: int = 256
    lead: int = 4
    aim: float = 0.7 * MOST_DISTANCE
    least_moves: int = 5
    most_moves: int = 256
    trial_moves: int = 16

    def _is_done(self, moves: Count, bound: Real, contraction: Real, affordable: Real) -> Flag:
        """Return whether the chains are long enough, or cannot be within `affordable` moves."""
        xp = numpy_for(moves, bound, contraction, affordable)
        limit = xp.minimum(affordable, self.most_moves)
        # The forecast looks twice as far as the limit, so that chains get the benefit of the doubt.
        forecast = bound * contraction ** xp.maximum(2 * limit - moves, 0)
        is_hopeless = (moves >= self.trial_moves) & (forecast > MOST_DISTANCE)
        has_reason = (bound <= self.aim) | (moves >= limit) | is_hopeless
        return has_reason & (moves >= self.least_moves)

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
        affordable = numpy_for(max_cost, frame).floor_divide(max_cost, frame.steps)

        def advance(key: rng.Key, old: Moved, moves: int) -> Moved:
            return hamiltonian.advance_all(
                key, target, frame, old, np.int64(moves), self.explore.block, communicator, count
            )

        def move_together(pairs: _Pairs) -> _Pairs:
            shared_key = rng.fold_in(key, 2, pairs.moves)
            behind = advance(shared_key, pairs.behind, 1)
            ahead = advance(shared_key, pairs.ahead, 1)
            moves = pairs.moves + 1

            distance = on_host(_distance(frame, behind.x[:count], ahead.x[:count]))
            is_latest = np.arange(self.most_moves) == pairs.moves
            distances = numpy_for(distance, pairs).where(is_latest, distance, pairs.distances)
            contraction = _contraction(distances, moves)
            bound = distance / (1 - contraction**self.lead)
            is_done = self._is_done(moves, bound, contraction, affordable)
            return _Pairs(
                behind, ahead, moves, distances, bound, communicator.agree(negated(is_done))
            )

        # Neighbours in the population may be copies of each other, so partners are far apart in it.
        partners = numpy_for(starts).roll(starts, len(starts) // 2, 0)
        ahead = advance(rng.fold_in(key, 1), unmoved(partners), self.lead)
        apart = _Pairs(
            unmoved(starts), ahead, np.int64(0), np.zeros(self.most_moves), np.float64(1), np.True_
        )
        pairs = repeat(lambda pairs: pairs.goes_on, move_together, apart, key, target)

        roughness = ahead.residual[:count].std()
        sampler = OwnChains(frame, starts, pairs.moves, pairs.distances, roughness)
        cost = 1.0 * pairs.moves * frame.steps
        return sampler, Findings(max_cost, cost, by_chains=np.True_, distance=pairs.bound)
