"""`fit` and `refine`: everything that is paid for once, before any draw.

A fit follows the plan of `plan.py`. It prepares the model, finds the normalizers and the posterior
that they imply, and then prepares a sampler for that. A time limit or an interrupt may end the
middle stage at any point, so the last one can be applied to whatever has been found by then.
"""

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

# The share of `max_cost` that applies once the surrogate has failed. Its draws are then worth a
# look, but not a wait. With less, the user would more often get no draws to look at.
_UNTRUSTED_SHARE = 0.1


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
        """The posterior density that the sampler draws from."""
        return target_of(self.model, self.whole, self.seen)

    @property
    def exact_normalizers(self) -> tuple[Surrogate | Summed, ...]:
        """With an exact sum in place of any surrogate that only served to save time."""
        if not isinstance(self.model, Model) or self.whole is None:
            return ()
        found: list[Surrogate | Summed] = []
        for own, normalizer in zip(self.model.normalized(), (self.whole, self.seen), strict=False):
            may_sum = self.settings.exact_sums and own.exact_sum is not None
            found.append(Summed() if may_sum else certain(normalizer))
        return tuple(found)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `diisjax.load` opens."""
        write(self, path)

    def __repr__(self) -> str:
        return f"Fit of {self.model!r}\n{self.report!r}"

    def _repr_html_(self) -> str:
        return self.model._repr_html_() + self.report._repr_html_()


def check_fit(fitted: object) -> None:
    """Refuse anything but a `Fit`."""
    if not isinstance(fitted, Fit):
        raise InputError(f"Expected the result of diisjax.fit, not {type(fitted).__name__}.")


@stage("chains")
def _around(key: rng.Key, z: Array, chains: int) -> Population:
    """A standard normal population around `z`, for want of anything better."""
    return scatter(key, z, jnp.eye(len(z)), chains)


@stage()
def _centring(prior: Hierarchy, search: ModeSearch) -> Centring:
    """Choose a hierarchical prior's coordinates to suit the posterior that the search found."""
    return prior.centred(search.trial[0], search.covariance).centring


def _unready(model: Posterior, outcome: Outcome, settings: Settings) -> Fit:
    """A fit that was stopped before it had a surrogate. It can be refined, but draws NaN."""
    _, mean, covariance, steps = on_host(outcome.population)
    frame = Frame(mean, jnp.diag(jnp.sqrt(jnp.diagonal(covariance))), steps)
    sampler = OwnChains(frame, jnp.zeros((1, len(mean))), np.int64(0), jnp.zeros(1), np.float64(0))
    findings = Findings(np.float64(settings.max_cost), by_chains=np.True_)
    found = outcome.report._replace(cut_short=np.True_, surrogate_error=np.float64(np.inf))
    report = Report(**found._asdict(), **findings._asdict(), chain=settings.chain)
    return Fit(model, None, None, sampler, None, None, report, settings)


@dataclasses.dataclass
class _Fitting:
    """A fit under way.

    Attributes:
        model: as far as it has been prepared.
        earlier: the fit that is being refined, if any.
        other_modes: the share of the posterior that the model's preparation found in other modes.
    """

    key: rng.Key
    model: Posterior
    plan: Plan
    settings: Settings
    earlier: Fit | None
    other_modes: Real = 0.0

    def normalize(
        self, start: Start | None, communicator: Communicator, progress: Progress
    ) -> Outcome:
        """Prepare the model, and find its normalizers and its posterior."""
        key, normalizing = self.key, self.plan.normalizing
        if (preparation := self.model.preparation) is not None:
            self.model, self.other_modes = preparation.run(rng.fold_in(key, 3), communicator)
        prior = self.model.prior
        if isinstance(prior, Hierarchy) and start is None:
            task = Task(rng.fold_in(key, 5), self.model, communicator, progress)
            centring = _centring(prior.unlabelled(), normalizing.search(task))
            self.model = self.model.replaced(prior=dataclasses.replace(prior, centring=centring))
        task = Task(rng.fold_in(key, 0), self.model, communicator, progress, start, self.keep)
        return normalizing(task)

    def keep(self, outcome: Outcome | None) -> None:
        """Note how to make a fit of the outcome so far, in case of an interrupt."""
        if is_eager(self.key, self.model):
            checkpoints.keep(lambda: self.finish(outcome, ALONE, Progress(False)))

    def finish(
        self, outcome: Outcome | None, communicator: Communicator, progress: Progress
    ) -> Fit:
        """Make a fit of the outcome, which is None if the posterior has not been located yet."""
        key, model, settings = self.key, self.model, self.settings
        if outcome is None:
            outcome = Outcome(model, None, _around(key, starting_point(model), 1))
        if outcome.normalizers is None:
            return _better(self.earlier, _unready(model, outcome, settings))
        fitted = _with_sampler(
            key, self.plan, settings, outcome, self.other_modes, communicator, progress
        )
        is_stopped = is_eager(key, model) and outcome.report.cut_short
        return _better(self.earlier, fitted) if is_stopped else fitted


def _time_limit(key: rng.Key, model: Posterior, settings: Settings) -> float | None:
    """`max_seconds`, where it can be kept to. Traced code cannot read a clock."""
    if settings.max_seconds is None or is_eager(key, model):
        return settings.max_seconds
    notice(
        "max_seconds has no effect under jax.jit or jax.vmap, where no clock can be read. Leave it "
        "at None and limit Settings.max_rounds instead, or fit outside of them."
    )
    return None


def fit_with(
    key: rng.Key,
    model: Posterior,
    settings: Settings | None,
    communicator: Communicator,
    progress: Progress,
    earlier: Fit | None = None,
) -> Fit:
    """Fit a model within a call that has begun. It starts from any `earlier` fit's posterior."""
    settings = Settings() if settings is None else settings
    plan = make_plan(model, settings)
    if not is_traced(key, model):
        leaves, structure = jax.tree.flatten(model)
        memory.make_room_for((hash(structure), *map(np.shape, leaves), settings))
    start = _start(rng.fold_in(key, 4), earlier, plan)
    fitting = _Fitting(key, plan.model, plan, settings, earlier)

    outcome = None
    fitting.keep(outcome)
    seconds = _time_limit(key, model, settings)
    with contextlib.suppress(deadline.OutOfTime), deadline.after(seconds):
        outcome = fitting.normalize(start, communicator, progress)
    fitting.keep(outcome)
    fitted = fitting.finish(outcome, communicator, progress)
    if is_eager(key, fitting.model):
        checkpoints.keep(lambda: fitted)
    return fitted


def _better(earlier: Fit | None, stopped: Fit) -> Fit:
    """A refinement that was stopped takes the earlier fit's place only if it is no worse."""
    if earlier is None:
        return stopped
    old, new = earlier.report, stopped.report
    is_no_worse = not old.ok or (new.ok and new.surrogate_error <= old.surrogate_error)
    if new.rounds and is_no_worse:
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
    """Complete a fit: look for other modes, prepare the sampler and write the report.

    `elsewhere` is the share of the posterior that the model's preparation found in other modes.
    """
    model, normalizers, population, design, validation, found = outcome
    whole, seen = (*certain(normalizers), None, None)[:2]
    target = target_of(model, whole, seen)
    other_modes = np.float64(0) + on_host(elsewhere)
    if isinstance(model, Model):
        fitted = Fitted(model, target, population, found.thinning)
        share = own_risks.other_modes_share(rng.fold_in(key, 0, 9), fitted, communicator)
        other_modes = numpy_for(share, other_modes).maximum(share, other_modes)
    found = found._replace(
        other_modes=other_modes, cut_short=found.cut_short & negated(found.is_enough)
    )
    progress.show("preparing the sampler")
    cost_share = numpy_for(found).where(found.is_accurate, 1.0, _UNTRUSTED_SHARE)
    max_cost = np.float64(plan.max_cost) * cost_share
    sampler, findings = plan.sampling.prepare(
        rng.fold_in(key, 2), target, population, max_cost, communicator
    )
    report = on_host(Report(**found._asdict(), **findings._asdict(), chain=settings.chain))
    if communicator.rank == 0 and not is_traced(report, population) and report.ok:
        prior_conflict.warn_of_default_priors(model.prior, target, population)
    return Fit(model, whole, seen, sampler, design, validation, report, settings)


@stage("chains")
def _population_of(key: rng.Key, design: Array, chains: int) -> Population:
    """A population made of the posterior draws that a design holds in its even places."""
    draws = design[::2]
    covariance = linalg.covariance(draws)
    trust = len(draws) / (len(draws) + draws.shape[1])  # Few draws do not span many dimensions.
    shrunk = trust * covariance + (1 - trust) * jnp.diag(jnp.diagonal(covariance))
    population = scatter(key, draws.mean(0), shrunk, chains)
    return population._replace(z=jnp.resize(draws, population.z.shape))


def _start(key: rng.Key, earlier: Fit | None, plan: Plan) -> Start | None:
    """Where a refinement begins: on the earlier fit's posterior, and with its thinning."""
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
        aim = ErrorAim(wanted).loosest
        if is_traced(report) or not report.ok or report.surrogate_error > aim:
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
