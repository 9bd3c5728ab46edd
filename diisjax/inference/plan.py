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
from diisjax.inference.budget import Budget, effort_for
from diisjax.inference.normalizing import Exploring, Known, Normalizing
from diisjax.inference.pacing import Simulator
from diisjax.inference.paper.sampler import MomentsOfLongRun, Split
from diisjax.inference.settings import Settings
from diisjax.modelling import abilities
from diisjax.modelling.model import Model, Posterior
from diisjax.normalizer import hinges, moments, paper, pooled, rows
from diisjax.normalizer.route import Route, is_costly
from diisjax.normalizer.simulation import CHAINS, POINTS_STEP
from diisjax.normalizer.target import ExactSum
from diisjax.priors.selection import Selection
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import rounded_up
from diisjax.samplers import annuli, chains, choice, hamiltonian, perfect, selecting, tmcmc
from diisjax.samplers.base import Method

_POPULATION = 256  # At least; and twice the parameters, so that it spans them.
_LIGHT_BLOCK, _HEAVY_BLOCK = 64, 4  # Chains that move together, by the cost of one evaluation.
_BETWEEN_MODES = 4  # Times the samples: the error in log C adds up along the way between modes.
_MOST_FOR_ERROR = 4  # Times the samples, for a small `Settings.error`.
_MOST_POINTS, _MOST_GRADIENTS = 2048, 2**18  # Likewise: the points, and those times the parameters.
_HEAVY_SUM = 2**16  # Terms times parameters, beyond which one sum is work enough for a processor.
_OF_SHAPING = ("tmcmc", "transport", "transport_steps", "diffeomorphism")
_OF_ANNULI = (*_OF_SHAPING, "radii", "annulus_points", "proposal", "bound_margin", "chain")
_OF_SIMULATION = ("design", "importance_samples", "mean", "length_scales")


@dataclasses.dataclass(frozen=True)
class Plan:
    model: Posterior
    normalizing: Normalizing
    sampling: Method
    max_cost: float


def check_request(model: object, settings: object) -> None:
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


def _kind_of_route(model: Model, size: int, needs_gp: bool) -> type[Route]:
    """For so many natural parameters. The paper's choices need a GP."""
    if isinstance(model, abilities.IndependentRows) and model.has_like_rows and not needs_gp:
        return rows.Rows
    is_summarized = model.is_linear or len(model.observed) <= pooled.MOST_UNSUMMARIZED
    if size <= pooled.most_parameters(model, needs_gp) and (is_summarized or needs_gp):
        return pooled.Pooled
    most = hinges.MOST_COSTLY_PARAMETERS if is_costly(model) else hinges.MOST_PARAMETERS
    return hinges.Hinged if size <= most and not needs_gp else moments.Moments


def _route(model: Model, settings: Settings, is_numerator: bool, is_ratio: bool) -> Route:
    size = len(jax.eval_shape(model.natural, np.zeros(model.prior.width)))
    kind = _kind_of_route(model, size, _changed(settings, _OF_SIMULATION))
    points, share = kind.usual_size(size, model)
    if kind.pools:  # The chains' means can be made exact at will, but reweighting needs samples.
        share *= 1 if model.prior.is_plain else _BETWEEN_MODES
        share *= 2 if is_ratio and not is_costly(model) else 1
        share *= min(effort_for(settings.error), _MOST_FOR_ERROR)
    else:  # And a misfit averages out only over more points.
        wanted = points * effort_for(settings.error, is_costly(model))
        points = max(points, min(int(wanted), _MOST_POINTS, _MOST_GRADIENTS // size))
    step = POINTS_STEP if settings.design_points else max(model.lanes // CHAINS, 4)
    points = rounded_up(settings.design_points or points, step)
    samples = rounded_up(int(settings.samples * share), 2) or 2
    return kind(points, samples, settings.length_scales, is_numerator)


def _emulator(settings: Settings) -> paper.Emulator:
    own = paper.Emulator(None, settings.importance_samples, settings.mean == "linear")
    if (ball := settings.design) is None:
        return own
    points = rounded_up(ball.points, 1 if settings.importance_samples else POINTS_STEP)
    return dataclasses.replace(own, ball=(points, ball.radius, ball.centre))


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
        options["build"] = functools.partial(Split, points=points, margin=margin)
        if settings.radii:  # As in the paper, only the draws then double M.
            options["negligible"] = math.inf
    if run := settings.tmcmc:
        schedule = (run.burn_in, run.draws, run.thinning)
        options["moments"] = MomentsOfLongRun(run.scale, schedule, run.multiplicative)
    return perfect.Perfect(shells, points, margin, shaping, **options)


def _sampling(model: Posterior, settings: Settings, explore: hamiltonian.Explore) -> Method:
    if isinstance(model.prior, Selection):
        if settings.sampler == "perfect" or _changed(settings, _OF_ANNULI):
            raise InputError(
                "The perfect sampler cannot draw exact zeros. With SpikeAndSlab, leave its "
                "settings alone."
            )
        return selecting.Selecting()
    own = chains.Coupled(explore, is_explored=model.prior.size > tmcmc.MOST_PARAMETERS)
    if settings.sampler == "chains":
        return own
    on_annuli = _perfect(model, settings)
    if settings.sampler == "perfect" or _changed(settings, _OF_ANNULI):
        return on_annuli
    if model.prior.size <= perfect.MOST_AFFINE:
        return choice.Cheaper(on_annuli, own, choice.chains_may_help)
    return choice.Cheaper(own, on_annuli, choice.annuli_may_help)


def is_summed(model: Model, settings: Settings) -> bool:
    """Whether the normalizer C is an exact sum, and not simulated."""
    may_sum = settings.exact_sums and not _changed(settings, _OF_SIMULATION)
    return may_sum and abilities.can_sum(model)


def _ways(parts: list[Model], settings: Settings) -> tuple[Route | ExactSum, ...]:
    """A sum over the gaps alone is not the C that `exact_sums` speaks of."""
    has_sum = [
        abilities.can_sum(part) if k else is_summed(part, settings) for k, part in enumerate(parts)
    ]
    return tuple(
        ExactSum() if has_sum[k] else _route(part, settings, k > 0, has_sum.count(False) > 1)
        for k, part in enumerate(parts)
    )


def _budget(simulated: list[tuple[Route, Model]], settings: Settings) -> Budget:
    simulators = tuple(
        Simulator(
            route.points,
            route.samples,
            part.traits.step_cost,
            settings.max_thinning or part.traits.max_thinning,
            route.least_spacing,
            route.chains(part).keeps_states,
        )
        for route, part in simulated
    )
    lead = max((route for route, _ in simulated), key=lambda route: route.tolerance)
    tolerance = settings.tolerance or lead.tolerance * len(simulated) ** (0.5 * lead.pools)
    # Costly rounds do no more than the tolerance asks.
    aim = 1.0 if any(simulator.carries_on for simulator in simulators) else lead.aim
    follows = settings.design is None
    return Budget(simulators, settings.error, tolerance, aim, settings.max_rounds, follows)


def make_plan(model: Posterior, settings: Settings) -> Plan:
    check_request(model, settings)
    prior = dataclasses.replace(model.prior, logit=settings.coordinates == "logit")
    model = model.replaced(prior=prior)
    parts = abilities.parts(model)
    ways, block = _ways(parts, settings), _LIGHT_BLOCK
    has_sum = bool(ways) and isinstance(ways[0], ExactSum)
    if has_sum and isinstance(model, abilities.Summable):
        model = model.ready_to_sum()
        block = _HEAVY_BLOCK if model.sum_terms * prior.size > _HEAVY_SUM else block
    simulated = [(way, own) for way, own in zip(ways, parts, strict=True) if isinstance(way, Route)]
    by_gradient, is_small = hamiltonian.Explore(block), prior.size <= tmcmc.MOST_PARAMETERS
    chains = max(_POPULATION, 2 * prior.size, *(route.points for route, _ in simulated))
    smoothly = tmcmc.explore_alone if is_small else by_gradient
    explore = selecting.explore if isinstance(prior, Selection) else smoothly
    exploring = Exploring(explore, rounded_up(chains, _LIGHT_BLOCK), block)
    normalizing: Normalizing = Known((ExactSum(),) * len(ways), exploring)
    if simulated:
        is_table = isinstance(model, abilities.IndependentRows) and not is_small
        budget, emulator = _budget(simulated, settings), _emulator(settings)
        normalizing = rounds.Simulated(ways, emulator, exploring, budget, has_sum or is_table)
    return Plan(model, normalizing, _sampling(model, settings, by_gradient), settings.max_cost)
