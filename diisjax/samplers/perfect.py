"""The perfect sampler, and the method that prepares it.

It follows Algorithm 1 of the paper. `Perfect` estimates the target's mean and covariance (Step 1),
chooses a transport that shapes the annuli (Steps 2 and 3), and surveys their masses and bounds
(Step 4). The `Rejection` sampler then draws on them (in place of Step 6). The draws are exact and
independent, as long as the bounds hold and no mass lies beyond the last annulus.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import choose, is_traced, numpy_for, on_host, stage, when
from diisjax.runtime.types import Count, Real
from diisjax.samplers import rejection, transport
from diisjax.samplers.annuli import Annuli, Proposer, Shells
from diisjax.samplers.audit import Audit
from diisjax.samplers.base import Findings, Method, Order, Sampler
from diisjax.samplers.filling import fill
from diisjax.samplers.population import LogDensity, Population
from diisjax.samplers.survey import NEGLIGIBLE, survey
from diisjax.samplers.transport import Transport

# With more parameters than this, annuli under the affine map are seldom cheap enough to be worth a
# survey. A lower limit would learn a transport, or run chains, where neither is needed.
MOST_AFFINE = 12


def usual_points(size: int) -> int:
    """Return the default number of survey points in an annulus, for `size` parameters.

    The extreme weights get harder to find with each dimension. More points make the bounds safer,
    and the survey slower.
    """
    return min(512 * max(1, size**2 // 4), 16_384)


def survey_cost(annuli: Count, points: int) -> Real:
    """Return the evaluations in a survey for each draw, in a typical order of 10,000 draws."""
    return annuli * points / 10_000


def with_annuli(found: Findings, annuli: Annuli) -> Findings:
    """Return `found` with the figures that describe `annuli`."""
    return found._replace(
        annuli=annuli.count, mass_error=annuli.mass_error, mass_outside=annuli.mass_outside
    )


class OnAnnuli(Sampler):
    """A sampler that draws on the `annuli` into which `transport` maps the `shells`."""

    transport: Transport
    shells: Shells
    annuli: Annuli

    @property
    def centre(self) -> Array:
        return self.transport.shift


@dataclasses.dataclass(frozen=True)
class _RejectionBlock:
    """One block of draws by rejection.

    Attributes:
        is_light: whether there is too little work to repay optimizing its code.
        size: the number of draws. Larger blocks waste a smaller share of their proposals in their
            last step, but leave fewer blocks to share between threads or ranks.
    """

    is_light: bool
    size: int = 2 * rejection.LANES

    def most_steps(self, max_cost: Real) -> Real:
        """Return the steps after which a block gives up, which leaves a wide margin for chance.

        At the greatest cost allowed, it needs `max_cost * size / LANES` steps on average.
        """
        return 1.5 * self.size / rejection.LANES * max_cost + 100

    def __call__(
        self, block: Array, key: rng.Key, proposer: Proposer, log_upper: Array, most_steps: Array
    ) -> tuple[Array, Audit]:
        blank = jnp.full((self.size, len(proposer.transport.shift)), jnp.nan)
        own_key = rng.fold_in(key, block)
        return rejection.sample(own_key, proposer.propose, log_upper, blank, most_steps)


class Rejection(OnAnnuli):
    """The sampler that draws by rejection on the annuli, as `rejection.py` describes."""

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        # A proposal takes about d^2 operations. A small order ends sooner than the optimizer would.
        is_small = order.total * len(self.centre) ** 2 <= 100_000
        block = _RejectionBlock(is_light=order.is_once and is_small)
        proposer = Proposer(target, self.transport, self.shells)
        most_steps = found.allowed(block.most_steps(found.max_cost))
        args = (key, proposer, self.annuli.log_upper, most_steps)
        return fill(block, args, block.size, order, found)


class Surveyed(NamedTuple):
    """A transport, and the survey of the annuli that it gives."""

    transport: Transport
    annuli: Annuli


Survey = Callable[[Transport], Surveyed]

# A rule that chooses the transport. It gets the affine map, and may survey any candidates.
Shaping = Callable[[rng.Key, LogDensity, Transport, Survey], Surveyed]


def keep_affine(key: rng.Key, target: LogDensity, affine: Transport, survey: Survey) -> Surveyed:
    """Use the affine map, which gives the paper's ellipsoidal annuli."""
    return survey(affine)


@dataclasses.dataclass(frozen=True)
class Learn:
    """Use a transport that is learned in `steps` steps of the optimizer."""

    steps: int

    def __call__(
        self, key: rng.Key, target: LogDensity, affine: Transport, survey: Survey
    ) -> Surveyed:
        return survey(transport.learn(key, target, affine, transport.Training(self.steps)))


@stage("mass_tolerance")
def _is_better(new: Annuli, old: Annuli, mass_tolerance: float) -> Array:
    """Return whether to prefer the `new` annuli to the `old`.

    Both estimate the same total mass. If they agree to within the tolerance and three standard
    errors, the cheaper wins. Otherwise one has missed a mode or a tail, and the larger mass wins.
    """
    log_mass_ratio = jax.nn.logsumexp(new.log_mass) - jax.nn.logsumexp(old.log_mass)
    standard_error = jnp.hypot(new.mass_error, old.mass_error)
    masses_agree = jnp.abs(log_mass_ratio) < mass_tolerance + 3 * standard_error
    return jnp.where(masses_agree, new.cost < old.cost, log_mass_ratio > 0)


@dataclasses.dataclass(frozen=True)
class LearnIfCostly(Learn):
    """Use the affine map if its draws are cheap. Otherwise learn a transport, and keep the better.

    Attributes:
        cheap: the proposals for each draw up to which the affine map is kept. A lower value learns
            where that costs more than it saves, and a higher one puts up with slow draws.
        mass_tolerance: the share of the mass that the cheaper map may lose. A larger share could
            hide a dropped mode, and a smaller one discards good maps over trifles.
    """

    cheap: float = 10
    mass_tolerance: float = 0.02

    def __call__(
        self, key: rng.Key, target: LogDensity, affine: Transport, survey: Survey
    ) -> Surveyed:
        def try_learning(old: Surveyed) -> Surveyed:
            new = Learn.__call__(self, key, target, affine, survey)
            return choose(_is_better(new.annuli, old.annuli, self.mass_tolerance), new, old)

        plain = survey(affine)
        is_costly = plain.annuli.cost > self.cheap
        if not is_traced(is_costly) and not is_costly:
            return plain
        # Under a trace, both outcomes must have the same arrays.
        bendable = Surveyed(affine.bendable(), plain.annuli)
        return when(is_costly, try_learning, bendable, key, target)


Moments = Callable[[rng.Key, LogDensity, Population], tuple[Array, Array]]


def moments_of_population(
    key: rng.Key, target: LogDensity, population: Population
) -> tuple[Array, Array]:
    """Return the mean and covariance that the population has estimated already."""
    return population.mean, population.covariance


@dataclasses.dataclass(frozen=True)
class Perfect(Method):
    """The method that prepares a sampler on annuli.

    Attributes:
        shells: the radii and the proposals.
        points: the survey points in each annulus; see `usual_points`.
        margin: the factor by which the bounds are widened. A larger one makes them safer, and
            raises the cost of a draw in proportion.
        shaping: the rule that chooses the transport.
        build: makes the sampler from the transport, the shells and their survey.
        moments: estimates the target's mean and covariance, which give the affine map.
        negligible: the share of the target beyond the annuli at which their number stops doubling.
            With a negative value all annuli are surveyed, and with infinity only the first M.
        large_survey: the total of points above which a pilot survey comes first. The pilot adds
            time to compile, but spares the full survey where the draws would cost too much.
        pilot_points: the pilot's points in each annulus. More detect a high cost more often, and
            save less by it.
    """

    shells: Shells
    points: int
    margin: float
    shaping: Shaping
    build: Callable[[Transport, Shells, Annuli], Sampler] = Rejection
    moments: Moments = moments_of_population
    negligible: float = NEGLIGIBLE
    large_survey: int = 2_000_000
    pilot_points: int = 16

    def _survey(
        self, key: rng.Key, proposer: Proposer, max_cost: Real, communicator: Communicator
    ) -> Annuli:
        """Return the full survey, or the pilot if that shows the cost to be above `max_cost`."""

        def with_points(count: int) -> Annuli:
            return on_host(survey(key, proposer, count, self.margin, communicator, self.negligible))

        if self.shells.first_count * self.points <= self.large_survey:
            return with_points(self.points)
        # Fewer points see less extreme weights, so the pilot understates the cost. If even that is
        # too high, or the cost of the full survey itself is, the answer is known.
        pilot = with_points(min(self.points, self.pilot_points))
        least_cost = numpy_for(pilot).maximum(pilot.cost, survey_cost(pilot.count, self.points))
        return when(
            least_cost <= max_cost,
            lambda _: with_points(self.points),
            pilot._replace(cost=least_cost),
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
        def survey_under(candidate: Transport) -> Surveyed:
            proposer = Proposer(target, candidate, self.shells)
            annuli = self._survey(rng.fold_in(key, 1), proposer, max_cost, communicator)
            return Surveyed(candidate, annuli)

        mean, covariance = self.moments(rng.fold_in(key, 0), target, population)
        affine = transport.affine(mean, covariance)
        chosen, annuli = self.shaping(rng.fold_in(key, 2), target, affine, survey_under)
        found = with_annuli(Findings(max_cost, annuli.cost), annuli)
        return self.build(chosen, self.shells, annuli), found
