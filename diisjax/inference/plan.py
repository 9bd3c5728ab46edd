"""The one place that reads the settings and asks what a model can do.

It gives a plan of strategy objects. Everything else follows the plan.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from diisjax.inference import rounds
from diisjax.inference.settings import Settings
from diisjax.models.base import Model, Posterior, RowModel
from diisjax.normalizer import moments, paper, pooled, ridges, rows
from diisjax.normalizer.route import Emulator, Route
from diisjax.normalizer.simulation import POINTS_STEP
from diisjax.normalizer.target import ExactSum
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import rounded_up
from diisjax.samplers import annuli, chains, choice, hamiltonian, perfect, tmcmc
from diisjax.samplers.base import Method

_POPULATION = 256  # At least; and twice the parameters, so that it spans them.
_LIGHT_BLOCK, _HEAVY_BLOCK = 64, 4  # Chains that move together, by the cost of one evaluation.
_BETWEEN_MODES = 4  # Times the samples: the error in log C adds up along the way between modes.
_OF_ANNULI = (
    "tmcmc",
    "transport",
    "transport_steps",
    "radii",
    "annulus_points",
    "proposal",
    "diffeomorphism",
    "bound_margin",
    "chain",
)
_OF_SIMULATION = ("design", "importance_samples", "mean", "length_scales")


@dataclasses.dataclass(frozen=True)
class Plan:
    model: Posterior
    normalizing: rounds.Known | rounds.Simulated
    sampling: Method
    max_cost: float


def check_request(model: Any, settings: Any) -> None:
    if not isinstance(model, Posterior):
        raise InputError(
            f"Expected a model, such as diisjax.models.Ising(lattice), not {type(model).__name__}."
        )
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a diisjax.Settings, not {type(settings).__name__}.")
    if model.prior.size > settings.max_parameters:
        raise InputError(
            f"The model has {model.prior.size} parameters, above the limit of "
            f"{settings.max_parameters}. Time grows with the cube of that number. Fit a smaller "
            "model, or raise Settings.max_parameters."
        )


def _changed(settings: Settings, names: tuple[str, ...]) -> bool:
    return any(getattr(settings, name) != getattr(Settings, name) for name in names)


def _route(model: Model, settings: Settings, is_numerator: bool = False) -> Route:
    size = len(jax.eval_shape(model.natural, np.zeros(model.prior.width)))
    kind: type[Route]
    samples, averages, is_costly = settings.samples, model.is_linear, model.is_costly
    needs_gp = _changed(settings, _OF_SIMULATION)
    most_pooled = pooled.MOST_COARSE_PARAMETERS if model.is_coarse else pooled.MOST_PARAMETERS
    most_hinged = ridges.MOST_COSTLY_PARAMETERS if is_costly else ridges.MOST_PARAMETERS
    if size <= most_pooled and (needs_gp or not is_costly):
        kind, averages = pooled.Pooled, False
        samples *= 1 if model.prior.is_plain else _BETWEEN_MODES
    elif isinstance(model, RowModel) and model.has_like_rows and not needs_gp:
        kind = rows.Rows
        samples = max(samples // 4, 2)  # Each averages many steps.
    elif size <= most_hinged and not needs_gp:
        kind = ridges.CostlyHinged if is_costly else ridges.Hinged
        # Each averages many steps. A cheap numerator keeps all, for the noise of what is hidden.
        samples = samples if is_numerator and not is_costly else max(samples // 4, 2)
    else:
        kind, averages = moments.Moments, False
        # Many points need fewer samples each, and all of them are kept in memory.
        samples = max(samples * moments.LEAST_POINTS // kind.usual_points(size), samples // 4, 2)
    points = rounded_up(settings.design_points or kind.usual_points(size), POINTS_STEP)
    return kind(
        points,
        samples,
        settings.max_thinning or model.max_thinning,
        settings.length_scales,
        averages,
        is_numerator,
    )


def _emulator(settings: Settings) -> Emulator:
    ball, is_linear = settings.design, settings.mean == "linear"
    if settings.importance_samples:
        estimated = paper.ByImportance(settings.importance_samples, is_linear)
        return (
            estimated
            if ball is None
            else paper.EstimatedInBall(ball.points, ball.radius, ball.centre, estimated)
        )
    own = paper.Interpolating() if is_linear else Emulator()
    if ball is None:
        return own
    return paper.SimulatedInBall(
        rounded_up(ball.points, POINTS_STEP), ball.radius, ball.centre, own
    )


def _perfect(model: Posterior, settings: Settings) -> perfect.Perfect:
    size, given = model.prior.size, settings.radii
    radii = None if given is None else (given.first, given.step, given.count)
    shells = annuli.Shells.build(
        size, radii, settings.proposal == "tilted", settings.diffeomorphism
    )
    shaping: perfect.Shaping = perfect.LearnIfCostly(settings.transport_steps)
    if settings.transport == "affine":
        shaping = perfect.keep_affine
    elif settings.transport == "learned" or size > perfect.MOST_AFFINE:
        shaping = perfect.Learn(settings.transport_steps)
    points, margin = settings.annulus_points or perfect.usual_points(size), settings.bound_margin
    options: dict[str, Any] = {}
    if not isinstance(model, Model):  # An arbitrary density may have far modes.
        options["negligible"] = -1.0
    if settings.chain == "split":
        options["build"] = functools.partial(perfect.Split, points=points, margin=margin)
        if settings.radii:  # As in the paper, only the draws then double M.
            options["negligible"] = math.inf
    if run := settings.tmcmc:
        schedule = (run.burn_in, run.draws, run.thinning)
        options["moments"] = perfect.MomentsOfLongRun(run.scale, schedule, run.multiplicative)
    return perfect.Perfect(shells, points, margin, shaping, **options)


def _sampling(model: Posterior, settings: Settings, explore: hamiltonian.Explore) -> Method:
    own = chains.Coupled(explore, is_explored=model.prior.size > tmcmc.MOST_PARAMETERS)
    if settings.sampler == "chains":
        return own
    on_annuli = _perfect(model, settings)
    if settings.sampler == "perfect" or _changed(settings, _OF_ANNULI):
        return on_annuli
    if model.prior.size <= perfect.MOST_AFFINE:
        return choice.Cheaper(on_annuli, own, choice.chains_may_help)
    return choice.Cheaper(own, on_annuli, choice.annuli_may_help)


def _ways(model: Model, settings: Settings) -> list[rounds.Way | ExactSum]:
    """To the free model's normalizer, and to the held one's if there are gaps."""
    free, held = model.free(), model.held()
    may_sum = settings.exact_sums and not _changed(settings, _OF_SIMULATION)
    is_cheap = not model.is_costly and model.prior.size <= ridges.MOST_PARAMETERS
    if held is not None and not held.can_sum and is_cheap:  # The noise of the two adds up.
        settings = dataclasses.replace(settings, samples=2 * settings.samples)
    ways = [
        ExactSum()
        if may_sum and free.can_sum
        else rounds.Way(_route(free, settings), _emulator(settings))
    ]
    if held is not None:  # A sum over the gaps alone is not the C that the setting speaks of.
        ways.append(
            ExactSum()
            if held.can_sum
            else rounds.Way(_route(held, settings, True), _emulator(settings))
        )
    return ways  # type: ignore[return-value]


def make_plan(model: Posterior, settings: Settings) -> Plan:
    check_request(model, settings)
    model = model.replaced(
        prior=dataclasses.replace(model.prior, logit=settings.coordinates == "logit")
    )
    ways = _ways(model, settings) if isinstance(model, Model) else []
    is_heavy = False
    if isinstance(model, Model) and isinstance(ways[0], ExactSum):
        model, is_heavy = model.ready_to_sum(), model.sum_is_costly
    by_gradient = hamiltonian.Explore(_HEAVY_BLOCK if is_heavy else _LIGHT_BLOCK)
    size, points = (
        model.prior.size,
        [way.route.points for way in ways if isinstance(way, rounds.Way)],
    )
    exploring = rounds.Exploring(
        tmcmc.explore_alone if size <= tmcmc.MOST_PARAMETERS else by_gradient,
        rounded_up(max(_POPULATION, 2 * size, *points), _LIGHT_BLOCK),
        by_gradient.block,
    )
    normalizing: rounds.Known | rounds.Simulated = rounds.Known(tuple(ways), exploring)  # type: ignore[arg-type]
    if points:
        starts_roughly = (
            isinstance(model, RowModel) and size > tmcmc.MOST_PARAMETERS
        ) or isinstance(ways[0], ExactSum)
        normalizing = rounds.Simulated(
            tuple(ways), exploring, settings.max_rounds, settings.tolerance, starts_roughly
        )
    return Plan(model, normalizing, _sampling(model, settings, by_gradient), settings.max_cost)
