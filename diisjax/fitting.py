"""`fit`: everything that is paid for once, before any draw."""

import dataclasses
import os
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from diisjax import rng, rounds
from diisjax.blocks import Team
from diisjax.calls import Call
from diisjax.errors import InputError
from diisjax.models.base import Model, Posterior
from diisjax.normalizer.locate import locate_mode
from diisjax.normalizer.surrogate import Surrogate, Target
from diisjax.normalizer.validation import Validation
from diisjax.perfect import tmcmc
from diisjax.perfect.annuli import Annuli, Proposer, Shells
from diisjax.perfect.preparation import prepare
from diisjax.perfect.transport import Transport
from diisjax.progress import Progress
from diisjax.report import NormalizerReport, Report
from diisjax.settings import Settings
from diisjax.staging import is_traced, on_host


class Fit(eqx.Module):
    """A fitted model. Pass it to `sample` in the model's place. Public: `model`, `report`,
    `settings` and `save`."""

    model: Posterior
    surrogate: Surrogate | None
    transport: Transport
    shells: Shells
    annuli: Annuli
    design: Array | None
    validation: Validation | None
    report: Report
    settings: Settings = eqx.field(static=True)

    @property
    def target(self) -> Target:
        return Target(self.model, self.surrogate)

    @property
    def proposer(self) -> Proposer:
        return Proposer(self.target, self.transport, self.shells)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `diisjax.load` opens."""
        from diisjax.storage import save

        save(self, path)

    def __repr__(self) -> str:
        return f"Fit of {self.model!r}\n{self.report!r}"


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
            f"{settings.max_parameters}. Time grows with the cube of that number, and the moves a "
            "draw exponentially. Fit a smaller model, or raise Settings.max_parameters."
        )


def _with_enough_room(
    key: rng.Key, model: Model, settings: Settings, team: Team, progress: Progress
) -> tuple[Model, rounds.Outcome]:
    """A capacity is a shape, so it can grow only outside a trace."""
    while True:
        outcome = rounds.build_surrogate(key, model, settings, team, progress)
        reached = outcome.report.capacity_reached
        # A fixed design's posterior may have run off to where no capacity is enough.
        is_short = (reached > 0) & ((settings.design is None) | (outcome.report.uncovered < 0.5))
        if is_traced(is_short) or not team.agree(is_short) or model.enlarged() is model:
            return model, outcome
        model = model.enlarged()


def fit_with(
    key: rng.Key, model: Posterior, settings: Settings | None, team: Team, progress: Progress
) -> Fit:
    settings = Settings() if settings is None else settings
    check_request(model, settings)
    prior = dataclasses.replace(model.prior, logit=settings.coordinates == "logit")
    model = model.replaced(prior=prior)
    if isinstance(model, Model):
        model, outcome = _with_enough_room(rng.fold_in(key, 0), model, settings, team, progress)
        surrogate, population, design, validation, found = outcome
    else:
        surrogate, design, validation, found = None, None, None, NormalizerReport()
        mode = on_host(locate_mode(model))
        population = tmcmc.scatter(
            rng.fold_in(key, 0), mode.trial[0], mode.covariance, rounds.CHAINS
        )
        for epoch in range(3):
            population = tmcmc.explore(rng.fold_in(key, 1, epoch), Target(model, None), population)

    progress.show("fitting the transport and measuring the annuli")
    proposer, annuli = prepare(
        rng.fold_in(key, 2),
        Target(model, surrogate),
        population,
        settings,
        team,
        exhaustive=surrogate is None,  # An arbitrary density may have far modes.
        is_trusted=found.is_accurate,
    )
    report = Report(
        **found._asdict(),
        annuli=annuli.count,
        mass_error=annuli.mass_error,
        mass_outside=annuli.mass_outside,
        cost=annuli.cost,
        # Draws from a wrong surrogate are worth a look, but not a long wait.
        max_cost=np.float64(settings.max_cost) / (10 - 9 * found.is_accurate),
        chain=settings.chain,
    )
    parts = (proposer.transport, proposer.shells, annuli, design, validation)
    return Fit(model, surrogate, *parts, on_host(report), settings)


def fit(
    key: Array,
    model: Posterior,
    settings: Settings | None = None,
    *,
    comm: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Build the surrogate and the sampler once, for any number of later calls to `sample`.

    Args:
        key: a JAX key.
        model: from `diisjax.models`.
        settings: optional.
        comm: an MPI communicator. Every rank must make the same call.
        progress: whether to show progress. By default, on a terminal or in a notebook.
    """
    with Call(comm, progress) as call:
        root, model = call.begin(key, model, settings)
        fitted = fit_with(rng.fold_in(root, 0), model, settings, call.team, call.progress)
    call.warn(fitted.report)
    return fitted
