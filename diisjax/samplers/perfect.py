"""Perfect sampling: a transport, measured annuli, and rejection or the paper's split chain."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import ALONE, Communicator
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import choose, is_traced, numpy_for, on_host, repeat, stage, when
from diisjax.runtime.types import Count, Flag, Real
from diisjax.samplers import kernels, tmcmc, transport
from diisjax.samplers.annuli import NEGLIGIBLE, Annuli, Proposer, Shells, doubled, survey
from diisjax.samplers.base import Audit, Findings, Method, Order, Sampler, fill
from diisjax.samplers.population import LogDensity, Population
from diisjax.samplers.transport import Transport

MOST_AFFINE = 12  # Dimensions beyond which the affine map is not even tried.
NOMINAL_DRAWS = 10_000  # Over which the work of preparing is spread, when it counts as a cost.
_CHEAP = 10  # Moves a draw below which learning a transport costs more than it saves.
_LARGE_SURVEY = 2_000_000  # Points.
_GLANCE = 16  # Points an annulus, where the full survey might be in vain.
_MOST_LOST = 0.02  # Of the mass, beyond the noise, by a transport that has dropped a mode.
_REJECTION_BLOCK = 2 * kernels.LANES  # Draws.
_SPLIT_BLOCK = 128  # Small, as a block lasts until its slowest draw ends.
_FEW_VALUES = 100_000  # Drawn sooner by unoptimized code than the optimizer could run.
_PATIENCE = 3  # A block's steps, in multiples of max_cost.
_SPLIT_PATIENCE = 40  # One draw may be far costlier than the mean.


def _noted(annuli: Annuli, found: Findings) -> Findings:
    return found._replace(
        annuli=annuli.count, mass_error=annuli.mass_error, mass_outside=annuli.mass_outside
    )


class _OnAnnuli(Sampler):
    transport: Transport
    shells: Shells
    annuli: Annuli

    @property
    def centre(self) -> Array:
        return self.transport.shift


@dataclasses.dataclass(frozen=True)
class _RejectionBlock:
    is_light: bool

    def __call__(
        self, block: Array, key: rng.Key, proposer: Proposer, log_upper: Array, most_steps: Array
    ) -> tuple[Array, Audit]:
        blank = jnp.full((_REJECTION_BLOCK, len(proposer.transport.shift)), jnp.nan)
        return kernels.rejection(
            rng.fold_in(key, block), proposer.propose, log_upper, blank, most_steps
        )


class Rejection(_OnAnnuli):
    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        most_steps = (found.cost <= found.max_cost) * (_PATIENCE * found.max_cost + 100)
        args = (
            key,
            Proposer(target, self.transport, self.shells),
            self.annuli.log_upper,
            most_steps,
        )
        is_light = order.is_once and order.total * len(self.centre) ** 2 <= _FEW_VALUES
        return fill(_RejectionBlock(is_light), args, _REJECTION_BLOCK, order, found)


def _picks(key: rng.Key, annuli: Annuli, first: Count, count: int) -> tuple[Array, Array]:
    """The annulus and T of `count` draws from the `first` on. A larger M picks anew."""
    variates = [
        rng.uniform(rng.skip(rng.fold_in(key, annuli.count, k), first), (count,)) for k in (0, 1)
    ]
    annulus = kernels.pick(kernels.cumulate(annuli.log_mass), variates[0])
    return annulus, kernels.regeneration_times(
        variates[1], take(annuli.log_lower - annuli.log_upper, annulus)
    )


@stage("count")
def _workload(key: rng.Key, annuli: Annuli, count: int) -> tuple[Array, Array, Array]:
    """Whether a draw picks the last annulus; all the chains' moves; and those to make, a draw."""
    annulus, time = _picks(key, annuli, 0, count)
    needed = jnp.minimum(time, jnp.exp(take(annuli.log_upper - annuli.log_mass, annulus)))
    return jnp.any(annulus == annuli.count - 1), time.sum(), needed.mean()


def _split_block(
    block: Array, key: rng.Key, proposer: Proposer, annuli: Annuli, most_steps: Array
) -> tuple[Array, Audit]:
    annulus, time = _picks(rng.fold_in(key, 0), annuli, block * _SPLIT_BLOCK, _SPLIT_BLOCK)
    blank = jnp.full((_SPLIT_BLOCK, len(proposer.transport.shift)), jnp.nan)
    bounds = (annuli.log_lower, annuli.log_upper)
    return kernels.split(
        rng.fold_in(key, 1, block), proposer.propose, annulus, time, bounds, blank, most_steps
    )


class Split(_OnAnnuli):
    """Step 6 of the paper's Algorithm 1."""

    points: int = eqx.field(static=True)  # For each annulus that a doubling adds.
    margin: float = eqx.field(static=True)

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        proposer, room = Proposer(target, self.transport, self.shells), len(self.shells.power)
        communicator, was_affordable = (
            order.others if order.communicator == ALONE else order.communicator,
            found.cost <= found.max_cost,
        )

        def workload(annuli: Annuli) -> tuple[Any, ...]:
            return on_host(_workload(rng.fold_in(key, 0), annuli, order.total))

        def may_double(annuli: Annuli) -> Flag:
            survey_cost = annuli.count * self.points / NOMINAL_DRAWS
            return (
                workload(annuli)[0]
                & (2 * annuli.count <= room)
                & (survey_cost <= found.max_cost)
                & was_affordable
            )

        def double(annuli: Annuli) -> Annuli:
            order.progress.show(
                "a draw picked the last of {:,} annuli: doubling them", annuli.count
            )
            return on_host(
                doubled(
                    rng.fold_in(key, 2), proposer, annuli, self.points, self.margin, communicator
                )
            )

        annuli = repeat(may_double, double, on_host(self.annuli), key, proposer)
        _, moves, cost = workload(annuli)
        cost = numpy_for(cost, found).where(was_affordable, cost, found.cost)
        order.progress.show(
            "the chains have {:,} moves in all, of which about {:,} must be made",
            moves,
            cost * order.total,
        )
        most_steps = (cost <= found.max_cost) * (_SPLIT_PATIENCE * found.max_cost + 100)
        found = _noted(annuli, found)._replace(cost=cost, moves=moves)
        return fill(_split_block, (key, proposer, annuli, most_steps), _SPLIT_BLOCK, order, found)


Measured = tuple[Transport, Annuli]
Measure = Callable[[Transport], Measured]
Shaping = Callable[[rng.Key, LogDensity, Transport, Measure], Measured]


def keep_affine(key: rng.Key, target: LogDensity, affine: Transport, measure: Measure) -> Measured:
    return measure(affine)


@dataclasses.dataclass(frozen=True)
class Learn:
    steps: int

    def __call__(
        self, key: rng.Key, target: LogDensity, affine: Transport, measure: Measure
    ) -> Measured:
        return measure(transport.learn(key, target, affine, self.steps))


@stage()
def _is_better(new: Annuli, old: Annuli) -> Array:
    """The cheaper one, unless one has lost sight of mass that the other sees."""
    gain = jax.nn.logsumexp(new.log_mass) - jax.nn.logsumexp(old.log_mass)
    is_alike = jnp.abs(gain) < _MOST_LOST + 3 * jnp.hypot(new.mass_error, old.mass_error)
    return jnp.where(is_alike, new.cost < old.cost, gain > 0)


class LearnIfCostly(Learn):
    def __call__(
        self, key: rng.Key, target: LogDensity, affine: Transport, measure: Measure
    ) -> Measured:
        def better(old: Measured) -> Measured:
            new = Learn.__call__(self, key, target, affine, measure)
            return choose(_is_better(new[1], old[1]), new, old)

        annuli = measure(affine)[1]
        is_costly = annuli.cost > _CHEAP
        if is_traced(is_costly) or is_costly:
            return when(is_costly, better, (affine.bendable(), annuli), key, target)
        return affine, annuli


def moments_of_population(
    key: rng.Key, target: LogDensity, population: Population
) -> tuple[Array, Array]:
    return population.mean, population.covariance


@dataclasses.dataclass(frozen=True)
class MomentsOfLongRun:
    """Step 1 of the paper's Algorithm 1."""

    scale: float
    schedule: tuple[int, int, int]
    multiplicative: bool

    def __call__(
        self, key: rng.Key, target: LogDensity, population: Population
    ) -> tuple[Array, Array]:
        return tmcmc.run_fixed(
            key, target, population.mean, self.scale, self.schedule, self.multiplicative
        )


@dataclasses.dataclass(frozen=True)
class Perfect(Method):
    shells: Shells
    points: int  # In each annulus.
    margin: float
    shaping: Shaping
    build: Callable[[Transport, Shells, Annuli], Sampler] = Rejection
    moments: Callable[[rng.Key, LogDensity, Population], tuple[Array, Array]] = (
        moments_of_population
    )
    negligible: float = NEGLIGIBLE  # The mass outside at which M stops doubling.

    def _survey(
        self, key: rng.Key, proposer: Proposer, max_cost: Real, communicator: Communicator
    ) -> Annuli:
        def with_points(count: int) -> Annuli:
            return on_host(survey(key, proposer, count, self.margin, communicator, self.negligible))

        first_points = len(self.shells.power) // 8 * self.points
        if first_points <= _LARGE_SURVEY:
            return with_points(self.points)
        # Fewer points see less extreme weights, so a glance understates the cost. If even that
        # is too high, or the survey itself is, the answer is known.
        glance = with_points(min(self.points, _GLANCE))
        least = numpy_for(glance).maximum(glance.cost, glance.count * self.points / NOMINAL_DRAWS)
        return when(
            least <= max_cost,
            lambda _: with_points(self.points),
            glance._replace(cost=least),
            key,
            proposer,
        )

    def prepare(
        self,
        key: rng.Key,
        target: LogDensity,
        population: Population,
        max_cost: Real,
        communicator: Communicator,
    ) -> tuple[Sampler, Findings]:
        def measure(chosen: Transport) -> Measured:
            proposer = Proposer(target, chosen, self.shells)
            return chosen, self._survey(rng.fold_in(key, 1), proposer, max_cost, communicator)

        affine = transport.affine(*self.moments(rng.fold_in(key, 0), target, population))
        chosen, annuli = self.shaping(rng.fold_in(key, 2), target, affine, measure)
        return self.build(chosen, self.shells, annuli), _noted(
            annuli, Findings(max_cost, annuli.cost)
        )


def usual_points(size: int) -> int:
    """In an annulus: its extreme weights get harder to find with each dimension."""
    return min(512 * max(1, size**2 // 4), 16_384)
