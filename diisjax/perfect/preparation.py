"""From a population on the target to a transport and measured annuli."""

import dataclasses
from typing import Any

from diisjax import rng
from diisjax.blocks import Team
from diisjax.perfect import tmcmc, transport
from diisjax.perfect.annuli import Annuli, Proposer, Shells, for_split_chain, survey
from diisjax.settings import Settings
from diisjax.staging import choose, is_traced, on_host, when

_CHEAP = 10  # Moves a draw below which learning a transport costs more than it saves.
_MOST_AFFINE = 12  # Dimensions beyond which the affine map is not even tried.
_LARGE_SURVEY = 2_000_000  # Points.


def prepare(
    key: rng.Key,
    target: tmcmc.LogDensity,
    population: tmcmc.Population,
    settings: Settings,
    team: Team,
    *,
    exhaustive: bool,
    is_trusted: Any,
) -> tuple[Proposer, Annuli]:
    """`exhaustive` is as in `survey`. A target that is not trusted is spared a large survey."""
    mean, covariance = population.mean, population.covariance
    if run := settings.tmcmc:
        schedule = (run.burn_in, run.draws, run.thinning)
        mean, covariance = tmcmc.run_fixed(
            rng.fold_in(key, 0), target, mean, run.scale, schedule, run.multiplicative
        )
    radii = None if settings.radii is None else dataclasses.astuple(settings.radii)
    shells = Shells.build(len(mean), radii, settings.proposal == "tilted", settings.diffeomorphism)
    affine = transport.affine(mean, covariance)

    points = settings.annulus_points or min(512 * max(1, len(mean) ** 2 // 4), 16_384)

    def measured(chosen: transport.Transport) -> tuple[transport.Transport, Annuli]:
        def with_points(count: int) -> Annuli:
            proposer, margin = Proposer(target, chosen, shells), settings.bound_margin
            annuli = survey(rng.fold_in(key, 1), proposer, count, margin, team, exhaustive)
            return on_host(for_split_chain(annuli) if settings.chain == "split" else annuli)

        if settings.radii is None or settings.radii.count * points <= _LARGE_SURVEY:
            return chosen, with_points(points)
        # Fewer points see less extreme weights, so a glance understates the cost. If even that
        # is too high, the answer is known.
        glance = with_points(min(points, 16))
        is_worthwhile = (glance.cost <= settings.max_cost) & is_trusted
        return chosen, when(is_worthwhile, lambda _: with_points(points), glance, key, target)

    def learned() -> tuple[transport.Transport, Annuli]:
        return measured(
            transport.learn(rng.fold_in(key, 2), target, affine, settings.transport_steps)
        )

    def cheaper(old: tuple[transport.Transport, Annuli]) -> tuple[transport.Transport, Annuli]:
        new = learned()
        return choose(new[1].cost < old[1].cost, new, old)

    if settings.transport == "affine":
        chosen, annuli = measured(affine)
    elif settings.transport == "learned" or len(mean) > _MOST_AFFINE:
        chosen, annuli = learned()
    else:
        chosen, annuli = measured(affine)
        is_costly = annuli.cost > _CHEAP
        if is_traced(is_costly) or is_costly:
            chosen, annuli = when(is_costly, cheaper, (chosen.bendable(), annuli), key, target)
    return Proposer(target, chosen, shells), annuli
