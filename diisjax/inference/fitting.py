"""`fit`: everything that is paid for once, before any draw."""

import contextlib
import dataclasses
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.inference.draws import write
from diisjax.inference.error_aim import ErrorAim
from diisjax.inference.normalizing import Outcome, Start, Task
from diisjax.inference.plan import Plan, make_plan
from diisjax.inference.report import Report
from diisjax.inference.settings import Settings
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.parts import Fitted
from diisjax.modelling.reduction import Summed, target_of
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import Target
from diisjax.normalizer.validation import Validation
from diisjax.priors.programs.hierarchy import Hierarchy
from diisjax.priors.programs.sites import Centring
from diisjax.runtime import checkpoints, deadline, linalg, memory, rng
from diisjax.runtime.blocks import ALONE, Communicator
from diisjax.runtime.calls import Call
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import is_eager, is_traced, negated, numpy_for, on_host, stage
from diisjax.runtime.types import MpiCommunicator, Real, certain
from diisjax.safeguards import own_risks, prior_conflict
from diisjax.samplers.base import Findings, Sampler
from diisjax.samplers.chains import OwnChains
from diisjax.samplers.hamiltonian import Frame
from diisjax.samplers.population import Population, scatter
from diisjax.simulation.newton import ModeSearch, starting_point

_UNTRUSTED_SHARE = 0.1  # Of max_cost. Draws from a wrong surrogate are worth a look, not a wait.


class Fit(eqx.Module):
    """A fitted model. Pass it to `sample` in the model's place. Public: `model`, `report`,
    `settings` and `save`."""

    model: Posterior
    whole: Surrogate | Summed | None  # The likelihood's denominator. None if there is no data.
    seen: Surrogate | Summed | None  # Its numerator. None if no value is missing or hidden.
    sampler: Sampler
    design: Array | None
    validation: Validation | None
    report: Report
    settings: Settings = eqx.field(static=True)

    @property
    def target(self) -> Target:
        return target_of(self.model, self.whole, self.seen)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `diisjax.load` opens."""
        write(self, path)

    def __repr__(self) -> str:
        return f"Fit of {self.model!r}\n{self.report!r}"

    def _repr_html_(self) -> str:
        return self.model._repr_html_() + self.report._repr_html_()


def check_fit(fitted: object) -> None:
    if not isinstance(fitted, Fit):
        raise InputError(f"Expected the result of diisjax.fit, not {type(fitted).__name__}.")


@stage("chains")
def _around(key: rng.Key, z: Array, chains: int) -> Population:
    return scatter(key, z, jnp.eye(len(z)), chains)


@stage()
def _centring(prior: Hierarchy, search: ModeSearch) -> Centring:
    return prior.centred(search.trial[0], search.covariance).centring


def _unready(model: Posterior, outcome: Outcome, settings: Settings) -> Fit:
    """All that is known is roughly where the posterior lies. Its draws are NaN."""
    _, mean, covariance, steps = on_host(outcome.population)
    frame = Frame(mean, jnp.diag(jnp.sqrt(jnp.diagonal(covariance))), steps)
    sampler = OwnChains(frame, jnp.zeros((1, len(mean))), np.int64(0), jnp.zeros(1), np.float64(0))
    findings = Findings(np.float64(settings.max_cost), by_chains=np.True_)
    found = outcome.report._replace(cut_short=np.True_, surrogate_error=np.float64(np.inf))
    report = Report(**found._asdict(), **findings._asdict(), chain=settings.chain)
    return Fit(model, None, None, sampler, None, None, report, settings)


def fit_with(
    key: rng.Key,
    model: Posterior,
    settings: Settings | None,
    communicator: Communicator,
    progress: Progress,
    earlier: Fit | None = None,
) -> Fit:
    """With an `earlier` fit of the model, from where that one's posterior lies."""
    settings = Settings() if settings is None else settings
    plan = make_plan(model, settings)
    elsewhere: Real = 0.0
    if not is_traced(key, model):
        leaves, structure = jax.tree.flatten(model)
        memory.make_room_for((hash(structure), *map(np.shape, leaves), settings))
    model, start = plan.model, _start(rng.fold_in(key, 4), earlier, plan)

    def finish(outcome: Outcome | None, communicator: Communicator, progress: Progress) -> Fit:
        """With `model` and `elsewhere` as they are by then. None stands for no outcome yet."""
        outcome = outcome or Outcome(model, None, _around(key, starting_point(model), 1))
        if outcome.normalizers is None:
            return _better(earlier, _unready(model, outcome, settings))
        fitted = _with_sampler(key, plan, settings, outcome, elsewhere, communicator, progress)
        is_stopped = is_eager(key, model) and outcome.report.cut_short
        return _better(earlier, fitted) if is_stopped else fitted

    def keep(outcome: Outcome | None) -> None:
        if is_eager(key, model):
            checkpoints.keep(lambda: finish(outcome, ALONE, Progress(False)))

    keep(outcome := None)
    with contextlib.suppress(deadline.OutOfTime), deadline.after(settings.max_seconds):
        if (preparation := model.preparation) is not None:
            model, elsewhere = preparation.run(rng.fold_in(key, 3), communicator)
        if isinstance(model.prior, Hierarchy) and start is None:
            search = plan.normalizing.search(
                Task(rng.fold_in(key, 5), model, communicator, progress)
            )
            centring = _centring(model.prior.unlabelled(), search)
            model = model.replaced(prior=dataclasses.replace(model.prior, centring=centring))
        outcome = plan.normalizing(
            Task(rng.fold_in(key, 0), model, communicator, progress, start, keep)
        )
    keep(outcome)
    fitted = finish(outcome, communicator, progress)
    if is_eager(key, model):
        checkpoints.keep(lambda: fitted)
    return fitted


def _better(earlier: Fit | None, stopped: Fit) -> Fit:
    """A refinement that was stopped takes the earlier fit's place only if it is no worse."""
    if earlier is None:
        return stopped
    old, new = earlier.report, stopped.report
    if new.rounds and (not old.ok or (new.ok and new.surrogate_error <= old.surrogate_error)):
        return stopped
    notice("The refinement was stopped before it improved on the fit, which is kept as it was.")
    return earlier


def _with_sampler(
    key: rng.Key,
    plan: Plan,
    settings: Settings,
    outcome: Outcome,
    elsewhere: Real,
    communicator: Communicator,
    progress: Progress,
) -> Fit:
    """`elsewhere` is the share of the posterior that the model itself found in other modes."""
    model, normalizers, population, design, validation, found = outcome
    whole, seen = (*certain(normalizers), None, None)[:2]
    target, other_modes = target_of(model, whole, seen), np.float64(0) + on_host(elsewhere)
    if isinstance(model, Model):
        fitted = Fitted(model, target, population, found.thinning)
        share = own_risks.other_modes_share(rng.fold_in(key, 0, 9), fitted, communicator)
        other_modes = numpy_for(share, other_modes).maximum(share, other_modes)
    found = found._replace(
        other_modes=other_modes, cut_short=found.cut_short & negated(found.is_enough)
    )
    progress.show("preparing the sampler")
    max_cost = np.float64(plan.max_cost) * (1 - (1 - _UNTRUSTED_SHARE) * ~found.is_accurate)
    sampler, findings = plan.sampling.prepare(
        rng.fold_in(key, 2), target, population, max_cost, communicator
    )
    report = on_host(Report(**found._asdict(), **findings._asdict(), chain=settings.chain))
    if communicator.rank == 0 and not is_traced(report, population) and report.ok:
        prior_conflict.warn_of_default_priors(model.prior, target, population)
    return Fit(model, whole, seen, sampler, design, validation, report, settings)


@stage("chains")
def _population_of(key: rng.Key, design: Array, chains: int) -> Population:
    draws = design[::2]
    covariance = linalg.covariance(draws)
    trust = len(draws) / (len(draws) + draws.shape[1])  # Few draws do not span many dimensions.
    shrunk = trust * covariance + (1 - trust) * jnp.diag(jnp.diagonal(covariance))
    population = scatter(key, draws.mean(0), shrunk, chains)
    return population._replace(z=jnp.resize(draws, population.z.shape))


def _start(key: rng.Key, earlier: Fit | None, plan: Plan) -> Start | None:
    if earlier is None or earlier.design is None:
        return None
    exploring = plan.normalizing.exploring
    population = _population_of(key, earlier.design, exploring.chains)
    population = exploring.settle(key, earlier.target, population, ALONE)
    return Start(population, on_host(earlier.report.thinning))


def fit(
    key: Array,
    model: Posterior,
    settings: Settings | None = None,
    *,
    comm: MpiCommunicator = None,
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
        fitted = fit_with(rng.fold_in(root, 0), model, settings, call.communicator, call.progress)
    call.warn(fitted.report)
    return fitted


def refine(
    key: Array,
    fitted: Fit,
    error: float | None = None,
    *,
    max_seconds: float | None = None,
    comm: MpiCommunicator = None,
    progress: bool | None = None,
) -> Fit:
    """Go on from a fit, until its posterior means have at most that standard error.

    Time grows with 1 / error^2. A fit that is there already comes back as it is. So does one
    that is ok, if the refinement is stopped before it has a better one.

    Args:
        key: a JAX key, other than the fit's own.
        fitted: the result of `fit`, `refine` or `load`. It may have been cut short.
        error: in posterior sd; static under `jax.jit`. By default, what the fit aimed at.
        max_seconds: as in `Settings`. The fit's own limit no longer applies.
        comm: an MPI communicator. Every rank must make the same call.
        progress: whether to show progress. By default, on a terminal or in a notebook.
    """
    with Call(comm, progress) as call:
        check_fit(fitted)
        wanted = fitted.settings.error if error is None else error
        settings = dataclasses.replace(fitted.settings, error=wanted, max_seconds=max_seconds)
        root, fitted = call.begin(key, fitted, settings)
        report = fitted.report
        if is_traced(report) or not report.ok or report.surrogate_error > ErrorAim(wanted).loosest:
            key = rng.fold_in(root, 5)
            fitted = fit_with(key, fitted.model, settings, call.communicator, call.progress, fitted)
    call.warn(fitted.report)
    return fitted


def interrupted_fit() -> Fit:
    """The fit as far as it had got when Ctrl-C, or a notebook's stop button, last ended a call.

    That may have been `fit`, `refine`, or `sample` on a model. The report says whether the result
    can be trusted already. Save it, or go on with `refine`.
    """
    if (checkpoint := checkpoints.last_interrupted()) is None:
        raise InputError("No fit was interrupted in this process, so there is none to recover.")
    with Call(None, False) as call:
        fitted: Fit = checkpoint()
    call.warn(fitted.report)
    return fitted
