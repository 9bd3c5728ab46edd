"""Perfect sampling: a transport, measured annuli, and rejection or the paper's split chain."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import choose, is_traced, numpy_for, on_host, stage, when
from diisjax.runtime.types import Real
from diisjax.samplers import kernels, transport
from diisjax.samplers.annuli import NEGLIGIBLE, Annuli, Proposer, Shells, survey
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
_FEW_VALUES = 100_000  # Drawn sooner by unoptimized code than the optimizer could run.
_PATIENCE = 3  # A block's steps, in multiples of max_cost.


def noted(annuli: Annuli, found: Findings) -> Findings:
    return found._replace(
        annuli=annuli.count, mass_error=annuli.mass_error, mass_outside=annuli.mass_outside
    )


class OnAnnuli(Sampler):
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


class Rejection(OnAnnuli):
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
        return self.build(chosen, self.shells, annuli), noted(
            annuli, Findings(max_cost, annuli.cost)
        )


def usual_points(size: int) -> int:
    """In an annulus: its extreme weights get harder to find with each dimension."""
    return min(512 * max(1, size**2 // 4), 16_384)
