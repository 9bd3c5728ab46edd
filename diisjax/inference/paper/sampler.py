"""The two steps of the paper's Algorithm 1 that an ordinary fit does in another way.

The paper is S. Bhattacharya, "IID Sampling from Doubly Intractable Distributions".
`MomentsOfLongRun` is its Step 1, which takes the mean and covariance from one long TMCMC chain in
place of a population. `Split` is its Step 6, which draws by the split chain in place of rejection.
Each plugs into `samplers.perfect.Perfect`, which does the steps between them.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.inference.paper import split_chain
from diisjax.runtime import rng
from diisjax.runtime.blocks import ALONE
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag
from diisjax.samplers import rejection, tmcmc
from diisjax.samplers.annuli import Annuli, Proposer
from diisjax.samplers.audit import Audit
from diisjax.samplers.base import Findings, Order
from diisjax.samplers.filling import fill
from diisjax.samplers.perfect import OnAnnuli, survey_cost, with_annuli
from diisjax.samplers.population import LogDensity, Population
from diisjax.samplers.survey import doubled

# The draws in a block. A block lasts until its slowest draw ends, so a larger one wastes more
# moves, while a smaller one vectorizes less well.
_BLOCK = 128

# A block gives up after about this many times `max_cost` moves. One draw may cost far more than the
# mean, so a smaller factor leaves draws unfinished. A larger one waits longer for hopeless ones.
_PATIENCE = 40

_Chain = tuple[Array, Array]  # The state, as the one row of a matrix, and its log density.


@stage("multiplicative", light=False)
def run_fixed(
    key: rng.Key,
    target: LogDensity,
    start: Array,
    scale: float,
    schedule: tuple[int, int, int],
    multiplicative: bool,
) -> tuple[Array, Array]:
    """Run one TMCMC chain from `start`, and return the mean and covariance of the states it keeps.

    Nothing is tuned, and the last three arguments are the fields of `MomentsOfLongRun`. As in
    Section 5.1.4 of the paper, an iteration is an ordinary move followed by a deterministic step.
    """
    burn_in, draws, thinning = schedule
    multiplicative_share = 0.5 if multiplicative else 0.0

    def advance_to(draw: Array, chain: _Chain) -> _Chain:
        def step(count: Array, chain: _Chain) -> _Chain:
            is_deterministic = count % 2 == 1
            own_key = rng.fold_in(key, draw, count)
            z, log_density, _ = tmcmc.move(
                own_key, target, *chain, scale, multiplicative_share, is_deterministic
            )
            return z, log_density

        iterations = jnp.where(draw == 0, burn_in + thinning, thinning)
        return lax.fori_loop(0, 2 * iterations, step, chain)

    def keep(draw: Array, carry: tuple[_Chain, Array, Array]) -> tuple[_Chain, Array, Array]:
        chain, total, squares = carry
        z, log_density = advance_to(draw, chain)
        offset = z[0] - start  # Sums around the start lose less to rounding than sums around 0.
        return (z, log_density), total + offset, squares + jnp.outer(offset, offset)

    size = len(start)
    chain = (start[None], target(start[None]))
    empty = (chain, jnp.zeros(size), jnp.zeros((size, size)))
    _, total, squares = lax.fori_loop(0, draws, keep, empty)
    return start + total / draws, squares / draws - jnp.outer(total, total) / draws**2


@dataclasses.dataclass(frozen=True)
class MomentsOfLongRun:
    """Estimates the target's mean and covariance by one long TMCMC chain.

    Attributes:
        scale: the scale of every move, in the units of z.
        schedule: the iterations of burn-in, the number of states kept, and their thinning.
        multiplicative: whether half of the moves are multiplicative. If not, all are additive.
    """

    scale: float
    schedule: tuple[int, int, int]
    multiplicative: bool

    def __call__(
        self, key: rng.Key, target: LogDensity, population: Population
    ) -> tuple[Array, Array]:
        return run_fixed(
            key, target, population.mean, self.scale, self.schedule, self.multiplicative
        )


def _annuli_and_times(
    key: rng.Key, annuli: Annuli, first: Count, count: int
) -> tuple[Array, Array]:
    """Return the annulus and the regeneration time T of `count` draws, from draw `first` on.

    An annulus is picked in proportion to its estimated mass. The random numbers depend on the
    number of annuli, so all draws pick anew when it doubles.
    """

    def uniforms(stream: int) -> Array:
        return rng.uniform(rng.skip(rng.fold_in(key, annuli.count, stream), first), (count,))

    annulus = rejection.pick(rejection.distribution_function(annuli.log_mass), uniforms(0))
    log_p = take(annuli.log_lower - annuli.log_upper, annulus)
    return annulus, split_chain.regeneration_times(uniforms(1), log_p)


class _Workload(NamedTuple):
    """What the annuli and times of all draws imply, before any chain is run."""

    picks_last: Array  # Whether some draw picked the last annulus.
    total_time: Array  # The sum of T over the draws.
    cost: Array  # The expected number of moves that must really be made for a draw.


@stage("count")
def _workload(key: rng.Key, annuli: Annuli, count: int) -> _Workload:
    """Return the workload of `count` draws.

    The backward scan ends after T moves, or at a proposal that every state accepts. The chance of
    such a proposal is about E_q[w] / S, which is the annulus's mass over its upper bound.
    """
    annulus, time = _annuli_and_times(key, annuli, 0, count)
    expected_wait = jnp.exp(take(annuli.log_upper - annuli.log_mass, annulus))
    cost = jnp.minimum(time, expected_wait).mean()
    return _Workload(jnp.any(annulus == annuli.count - 1), time.sum(), cost)


def _draw_block(
    block: Array, key: rng.Key, proposer: Proposer, annuli: Annuli, most_steps: Array
) -> tuple[Array, Audit]:
    """Return one block of draws by the split chain, and their audit."""
    annulus, time = _annuli_and_times(rng.fold_in(key, 0), annuli, block * _BLOCK, _BLOCK)
    blank = jnp.full((_BLOCK, len(proposer.transport.shift)), jnp.nan)
    bounds = (annuli.log_lower, annuli.log_upper)
    return split_chain.sample(
        rng.fold_in(key, 1, block), proposer.propose, annulus, time, bounds, blank, most_steps
    )


class Split(OnAnnuli):
    """The sampler that picks an annulus by its mass, and draws in it by the split chain.

    As in Step 6(ii) of the paper, the number of annuli doubles whenever a draw picks the last one.

    Attributes:
        points: the survey points in each annulus that a doubling adds.
        margin: the factor by which the bounds of those annuli are widened.
    """

    points: int = eqx.field(static=True)
    margin: float = eqx.field(static=True)

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        proposer = Proposer(target, self.transport, self.shells)
        # All processes need the same annuli, so they share a survey even if they draw apart.
        communicator = order.others if order.communicator == ALONE else order.communicator

        def workload_on(annuli: Annuli) -> _Workload:
            return on_host(_workload(rng.fold_in(key, 0), annuli, order.total))

        def should_double(annuli: Annuli) -> Flag:
            has_room = 2 * annuli.count <= self.shells.most_count
            can_survey = survey_cost(annuli.count, self.points) <= found.max_cost
            return workload_on(annuli).picks_last & has_room & can_survey & found.is_affordable

        def double(annuli: Annuli) -> Annuli:
            order.progress.show(
                "a draw picked the last of {:,} annuli: doubling them", annuli.count
            )
            own_key = rng.fold_in(key, 2)
            return on_host(
                doubled(own_key, proposer, annuli, self.points, self.margin, communicator)
            )

        annuli = repeat(should_double, double, on_host(self.annuli), key, proposer)
        workload = workload_on(annuli)
        # A cost that was too high already stands, since the survey may then be only a pilot.
        cost = numpy_for(workload, found).where(found.is_affordable, workload.cost, found.cost)
        order.progress.show(
            "the chains have {:,} moves in all, of which about {:,} must be made",
            workload.total_time,
            cost * order.total,
        )
        updated = with_annuli(found, annuli)._replace(cost=cost, moves=workload.total_time)
        most_steps = updated.allowed(_PATIENCE * found.max_cost + 100)
        return fill(_draw_block, (key, proposer, annuli, most_steps), _BLOCK, order, updated)
