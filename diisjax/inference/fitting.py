"""`fit`: everything that is paid for once, before any draw."""

import os
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from diisjax.inference import conflict
from diisjax.inference.calls import Call
from diisjax.inference.draws import write
from diisjax.inference.plan import make_plan
from diisjax.inference.report import Report
from diisjax.inference.settings import Settings
from diisjax.models.base import Posterior
from diisjax.normalizer.target import Normalizer, Target
from diisjax.normalizer.validation import Validation
from diisjax.runtime import memory, rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.errors import InputError
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import is_traced, numpy_for, on_host
from diisjax.samplers.base import Sampler

_UNTRUSTED_SHARE = 0.1  # Of max_cost. Draws from a wrong surrogate are worth a look, not a wait.


class Fit(eqx.Module):
    """A fitted model. Pass it to `sample` in the model's place. Public: `model`, `report`,
    `settings` and `save`."""

    model: Posterior
    whole: Normalizer | None
    seen: Normalizer | None
    sampler: Sampler
    design: Array | None
    validation: Validation | None
    report: Report
    settings: Settings = eqx.field(static=True)

    @property
    def target(self) -> Target:
        return Target(self.model, self.whole, self.seen)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `diisjax.load` opens."""
        write(self, path)

    def __repr__(self) -> str:
        return f"Fit of {self.model!r}\n{self.report!r}"


def check_fit(fitted: Any) -> None:
    if not isinstance(fitted, Fit):
        raise InputError(f"Expected the result of diisjax.fit, not {type(fitted).__name__}.")


def fit_with(
    key: rng.Key, model: Posterior, settings: Settings | None, team: Team, progress: Progress
) -> Fit:
    settings = Settings() if settings is None else settings
    plan = make_plan(model, settings)
    if not is_traced(key, model):
        leaves, structure = jax.tree.flatten(model)
        memory.make_room_for((hash(structure), *map(np.shape, leaves), settings))
    model, elsewhere = plan.model.prepared(rng.fold_in(key, 3)).at_best_mode(team)
    target, population, design, validation, found = plan.normalizing(
        rng.fold_in(key, 0), model, team, progress
    )
    found = found._replace(
        uncovered=numpy_for(found, elsewhere).maximum(found.uncovered, elsewhere)
    )
    progress.show("preparing the sampler")
    max_cost = np.float64(plan.max_cost) * (1 - (1 - _UNTRUSTED_SHARE) * ~found.is_accurate)
    sampler, findings = plan.sampling.prepare(
        rng.fold_in(key, 2), target, population, max_cost, team
    )
    report = on_host(Report(**found._asdict(), **findings._asdict(), chain=settings.chain))
    if team.rank == 0 and not is_traced(report, population) and report.ok:
        conflict.warn_of_default_priors(target, population)
    return Fit(
        target.model, target.whole, target.seen, sampler, design, validation, report, settings
    )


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
