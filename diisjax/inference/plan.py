"""The plan of a fit: every decision that follows from the settings and from the model's parts.

The plan is made of objects that each do one job. The rounds and the samplers follow it, and read no
setting.
"""

import dataclasses
import functools

from diisjax.inference.budget import Budget
from diisjax.inference.costly_sums import EmulatedSum, is_worth_emulating
from diisjax.inference.error_aim import ErrorAim
from diisjax.inference.normalizing import Exploring, KnownNormalizers, Normalizing, WithFallback
from diisjax.inference.paper import choices
from diisjax.inference.rounds import SimulatedNormalizers
from diisjax.inference.routes import ways_for
from diisjax.inference.settings import Settings
from diisjax.inference.thinning import Scheduler
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.parts import ExactSum
from diisjax.modelling.reduction import Summed
from diisjax.normalizer.route import Route
from diisjax.priors.prior import Prior
from diisjax.priors.selection import Selection
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.linalg import rounded_up
from diisjax.samplers import (
    annuli,
    chains,
    choice,
    hamiltonian,
    perfect,
    selecting,
    spike_frame,
    tmcmc,
)
from diisjax.samplers.base import Method
from diisjax.simulation.regimes import regime_of

# The exploring population has at least so many members. More would give its shape more exactly, and
# take longer to move.
_POPULATION = 256
# So many chains make their Hamiltonian moves together. Many share the overhead of a cheap density.
# Where one exact sum has more than _HEAVY_SUM terms times parameters, it fills a processor alone,
# and small blocks then give more ranks work.
_LIGHT_BLOCK, _HEAVY_BLOCK = spike_frame.BLOCK, 4
_HEAVY_SUM = 2**16
# These settings choose a method that only the perfect sampler has, and so ask for that sampler.
_PERFECT_METHODS = ("tmcmc", "transport", "radii", "proposal", "diffeomorphism", "chain")
# These only tune it, wherever it runs.
_PERFECT_TUNING = ("transport_steps", "annulus_points", "bound_margin")


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a fit is to do.

    Attributes:
        model: with the chosen coordinates, and with any tables that its exact sum needs.
        normalizing: how to get from the model to a posterior density, and a population on it.
        sampling: how to get from those to a sampler.
        max_cost: the expected moves for each draw beyond which no draws are attempted.
    """

    model: Posterior
    normalizing: Normalizing
    sampling: Method
    max_cost: float


def check_request(model: object, settings: object) -> None:
    """Refuse what cannot be fitted, before any work is spent on it."""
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
    if isinstance(model, Model):
        model.joining.warn([model])


def _perfect_sampler(model: Posterior, settings: Settings) -> perfect.Perfect:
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
    points = settings.annulus_points or perfect.usual_points(size)
    method = perfect.Perfect(shells, points, settings.bound_margin, shaping)
    if not isinstance(model, Model):
        # An arbitrary density may have far modes, so no tail is taken to be negligible.
        method = dataclasses.replace(method, negligible=-1.0)
    return choices.with_papers_sampler(method, settings)


def _warn_of_unused_sampler(unused: list[str]) -> None:
    if unused:
        notice(
            f"Settings.{unused[0]} has no effect: it is for the perfect sampler, and this fit runs "
            "a Markov chain for each draw. Leave it at its default."
        )


def _sampling(model: Posterior, settings: Settings, explore: hamiltonian.Explore) -> Method:
    asks_for_perfect = settings.sampler == "perfect" or settings.changed(_PERFECT_METHODS)
    if isinstance(model.prior, Selection):
        if asks_for_perfect:
            raise InputError(
                "The perfect sampler cannot draw exact zeros. With SpikeAndSlab, leave its "
                "settings alone."
            )
        _warn_of_unused_sampler(settings.changed(_PERFECT_TUNING))
        return selecting.Selecting()
    by_chains = chains.Coupled(explore, is_explored=model.prior.size > tmcmc.MOST_PARAMETERS)
    if settings.sampler == "chains":
        _warn_of_unused_sampler(settings.changed(_PERFECT_METHODS + _PERFECT_TUNING))
        return by_chains
    on_annuli = _perfect_sampler(model, settings)
    if asks_for_perfect:
        return on_annuli
    # The one that is usually cheaper is prepared first, and the other only if it may do better.
    if model.prior.size <= perfect.MOST_AFFINE:
        return choice.Cheaper(on_annuli, by_chains, choice.chains_may_help)
    return choice.Cheaper(by_chains, on_annuli, choice.annuli_may_help)


def _exploring(prior: Prior, routes: list[Route], exact: ExactSum | None) -> Exploring:
    """The population must span the parameters, and offer a draw for each design point."""
    members = max(_POPULATION, 2 * prior.size, *(route.points for route in routes))
    is_heavy = exact is not None and exact.terms * prior.size > _HEAVY_SUM
    block = _HEAVY_BLOCK if is_heavy else _LIGHT_BLOCK
    exploring = Exploring(hamiltonian.Explore(block), rounded_up(members, _LIGHT_BLOCK), block)
    if isinstance(prior, Selection):
        return exploring._replace(explore=selecting.explore)
    if prior.size <= tmcmc.MOST_PARAMETERS:
        return exploring._replace(explore=tmcmc.explore_alone)
    return exploring


def _budget(simulated: list[tuple[Route, Model]], settings: Settings) -> Budget:
    schedulers = tuple(
        Scheduler(
            route.points,
            route.samples,
            route.workload.step_cost,
            settings.max_thinning or model.traits.max_thinning,
            route.least_spacing,
            regime_of(route.recording),
        )
        for route, model in simulated
    )
    loosest = max((route for route, _ in simulated), key=lambda route: route.tolerance)
    tolerance = loosest.tolerance
    if loosest.pools:  # Its misfit is mostly noise, and that of two normalizers adds in squares.
        tolerance *= len(simulated) ** 0.5
    # Costly rounds do no more than the tolerance asks.
    aim = loosest.aim if all(own.regime.aims_below_tolerance for own in schedulers) else 1.0
    follows = settings.design is None
    return Budget(
        schedulers,
        settings.error,
        settings.tolerance or tolerance,
        aim,
        settings.max_rounds,
        follows,
    )


def _summed(ways: tuple[Route | Summed, ...]) -> int:
    return sum(isinstance(way, Summed) for way in ways)


def make_plan(model: Posterior, settings: Settings, by_cost: bool = True) -> Plan:
    """Without `by_cost`, nothing that can be summed is simulated."""
    check_request(model, settings)
    prior = dataclasses.replace(model.prior, logit=settings.coordinates == "logit")
    model = model.replaced(prior=prior)
    normalized = model.normalized() if isinstance(model, Model) else []
    ways = ways_for(model, settings, by_cost) if isinstance(model, Model) else ()
    simulated = [
        (way, own) for way, own in zip(ways, normalized, strict=True) if isinstance(way, Route)
    ]
    exact = model.exact_sum if isinstance(model, Model) and settings.exact_sums else None
    if exact is not None and exact.with_tables is not None:
        model = exact.with_tables()
    is_drawn_from = exact is not None and isinstance(ways[0], Summed)
    exploring = _exploring(
        prior, [route for route, _ in simulated], exact if is_drawn_from else None
    )

    normalizing: Normalizing
    if simulated:
        budget, emulate = _budget(simulated, settings), choices.emulator_for(settings)
        normalizing = SimulatedNormalizers(ways, emulate, exploring, budget)
    else:
        if unused := settings.changed(choices.OF_SURROGATE):
            notice(
                f"Settings.{unused[0]} has no effect: it is for a simulated normalizer, and this "
                "model has none to simulate. To simulate one that could be summed, also set "
                "exact_sums=False."
            )
        normalizing = KnownNormalizers(
            (Summed(),) * len(ways), exploring, settings.tolerance or KnownNormalizers.tolerance
        )
    if isinstance(model, Model) and _summed(ways) < _summed(ways_for(model, settings, False)):
        by_sums = functools.partial(make_plan, model, settings, by_cost=False)
        normalizing = WithFallback(normalizing, lambda: by_sums().normalizing)
    if by_cost and isinstance(model, Model) and is_worth_emulating(model, settings):
        exploring = _exploring(prior, [], None)
        tolerances = (settings.tolerance,) * 2 if settings.tolerance else ()
        normalizing = EmulatedSum(normalizing, exploring, ErrorAim(settings.error), *tolerances)
    sampling = _sampling(model, settings, hamiltonian.Explore(exploring.block))
    return Plan(model, normalizing, sampling, settings.max_cost)
