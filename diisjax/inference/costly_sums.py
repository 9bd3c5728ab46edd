"""An exact sum that is too costly for every draw is taken at a few hundred points instead.

A surrogate is fitted to its gradients at a design, and checked against its values at the next
design, which lies on the surrogate's own posterior. If that check keeps failing, the fit goes on as
it would have without the surrogate.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.inference.error_aim import ErrorAim
from diisjax.inference.figures import NormalizerFigures
from diisjax.inference.normalizing import (
    Exploring,
    KnownNormalizers,
    Normalizing,
    Outcome,
    Task,
    exact_log_likelihood,
)
from diisjax.inference.paper.choices import wants_gaussian_process
from diisjax.inference.settings import Settings
from diisjax.modelling.model import Model
from diisjax.modelling.reduction import Summed, reduced, target_of
from diisjax.normalizer import design, exact_gradients
from diisjax.normalizer.pooled import Pooled
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import Target
from diisjax.priors.selection import Selection
from diisjax.runtime import rng
from diisjax.runtime.blocks import map_blocks
from diisjax.runtime.linalg import TINY, rounded_up
from diisjax.runtime.staging import is_eager, on_host, stage
from diisjax.runtime.types import Floats, certain
from diisjax.safeguards.own_risks import quadrature_error
from diisjax.samplers.population import Population, scatter
from diisjax.simulation.exact_search import locate_mode
from diisjax.simulation.newton import ModeSearch

# A fit and 10,000 draws take a sum at some 50,000 points. With so many terms, that lasts about as
# long as it does to compile and fit a surrogate.
_LEAST_TERMS = 2**14
_MOST_PARAMETERS = 32  # Beyond, the hinges take longer to fit than most sums take to draw from.
_BLOCK = 4  # Points that are summed together. More would not stay in the processor's cache.
# A tail point is not checked if both the surrogate and the sum put its log density this far below
# that of every draw. With more, errors would count where the posterior has no mass.
_NEGLIGIBLE = 3.0


def is_worth_emulating(model: Model, settings: Settings) -> bool:
    """Whether the denominator's sum is costly, and a check near the posterior's mode is enough.

    That needs a prior with one mode and light tails, or else the surrogate's barrier could hide
    mass. Any numerator must be a sum that can be drawn from.
    """
    (whole, *held), prior = model.normalized(), model.prior
    exact = whole.exact_sum
    if exact is None or exact.terms < _LEAST_TERMS or not settings.exact_sums:
        return False
    numerators = [own.exact_sum for own in held]
    if any(own is None or own.is_too_slow or own.has_poles for own in numerators):
        return False
    has_one_mode = prior.is_factorized and prior.is_plain and not isinstance(prior, Selection)
    # The gradient in eta follows from that in theta only if there are as many of each.
    is_small = reduced(whole).natural_size == prior.width <= _MOST_PARAMETERS
    return has_one_mode and is_small and not wants_gaussian_process(settings)


class _Sums(NamedTuple):
    """log C and its gradient in the natural parameters, at some points."""

    eta: Floats
    log_c: Floats
    gradients: Floats


def _sum_block(block: Array, model: Model, z: Array) -> _Sums:
    theta = model.prior.constrain(lax.dynamic_slice_in_dim(z, block * _BLOCK, _BLOCK))[0]
    log_c, backward = jax.vjp(certain(model.exact_sum).log_normalizer, theta)
    in_theta = backward(jnp.ones_like(log_c))[0]
    jacobians = jax.vmap(jax.jacfwd(model.natural))(theta)
    in_eta = jnp.linalg.solve(jacobians.swapaxes(1, 2), in_theta[..., None])[..., 0]
    return _Sums(jax.vmap(model.natural)(theta), log_c, in_eta)


@stage("points")
def _design(population: Population, points: int) -> Array:
    return design.around(population.z, points)


@stage()
def _errors(target: Target, z: Array, log_c: Floats) -> tuple[Array, Array]:
    """`misfit` and `surrogate_error`, from the exact log C at a design on the target.

    The first is the sd of the surrogate's error e, barrier included, over the draws and the tail
    points. To first order e moves the posterior mean of a coordinate by -Cov(z, e), and the second
    is the largest such shift in posterior sd, with the standard error of its own estimate.
    """
    found = certain(target.denominator).alone(target.prior.constrain(z)[0])
    errors, density = found.log_c + found.barrier - log_c, target(z)
    errors -= jnp.median(errors[::2])
    matters = ~(density + jnp.maximum(errors, 0) < density[::2].min() - _NEGLIGIBLE)
    draws, own = z[::2], errors[::2] - errors[::2].mean()
    products = own[:, None] * (draws - draws.mean(0)) / (draws.std(0) + TINY)
    shifts = jnp.sqrt(products.mean(0) ** 2 + products.var(0) / len(draws))
    return errors.std(where=matters), shifts.max()


@dataclasses.dataclass(frozen=True)
class EmulatedSum:
    """The plan for such a sum.

    Attributes:
        otherwise: what to do if no surrogate passes, and under a trace, where the structure of a
            fit cannot depend on a check.
        aim: the error that is wanted in the posterior means.
        tolerance: on the misfit. It is that of pooled samples, whose check is of log C too.
        tolerance_of_sum: on the error of a sum that is cut off.
        least_points, points_each: in a design, and for each parameter. More fit and check the
            surrogate better, and each costs a sum.
        attempts: the most surrogates that are tried. Each costs a further design.
        precision: the share of the aim down to which the gradients are fitted. A smaller one takes
            more hinges, and a larger one more attempts.
    """

    otherwise: Normalizing
    exploring: Exploring
    aim: ErrorAim
    tolerance: float = Pooled.tolerance
    tolerance_of_sum: float = KnownNormalizers.tolerance
    least_points: int = 64
    points_each: int = 8
    attempts: int = 3
    precision: float = 0.5

    def search(self, task: Task) -> ModeSearch:
        assert isinstance(task.model, Model)
        task.progress.show("locating the posterior")
        sums = (Summed(),) * len(task.model.normalized())
        log_likelihood = exact_log_likelihood(task.model, sums)
        return locate_mode(task.model, log_likelihood, task.communicator, is_costly=True)

    def __call__(self, task: Task) -> Outcome:
        outcome = self._emulated(task) if is_eager(task.key, task.model) else None
        return self.otherwise(task) if outcome is None else outcome

    def _summed(self, task: Task, model: Model, population: Population) -> tuple[Array, _Sums]:
        """A design around the population, and the sums there."""
        points = rounded_up(max(self.least_points, self.points_each * model.prior.size), _BLOCK)
        task.progress.show("summing the normalizer at {} points", points)
        z = _design(population, points)
        found = map_blocks(_sum_block, (model, z), points // _BLOCK, task.communicator)
        return z, jax.tree.map(lambda own: own.reshape(points, *own.shape[2:]), on_host(found))

    def _emulated(self, task: Task) -> Outcome | None:
        """None if no surrogate passes the check."""
        model, key, communicator = task.model, rng.fold_in(task.key, 11), task.communicator
        assert isinstance(model, Model)
        (whole, *held), mode = model.normalized(), self.search(task)
        population = scatter(key, mode.trial[0], mode.covariance, self.exploring.chains)
        earlier = latest = self._summed(task, whole, population)[1]
        for attempt in range(self.attempts):
            # At first these are one design twice, so that later fits need no compiling.
            both = jax.tree.map(lambda *each: np.concatenate(each), latest, earlier)
            precision = np.float64(self.precision * (self.aim.requested or self.aim.fine))
            surrogate = exact_gradients.emulate(
                reduced(whole), both.eta, both.gradients, precision, is_thorough=attempt > 0
            )
            normalizers: tuple[Surrogate | Summed, ...] = (surrogate, *(Summed() for _ in held))
            target = target_of(model, *normalizers)
            own_key = rng.fold_in(key, attempt)
            population = self.exploring.settle(own_key, target, population, communicator)
            earlier, (z, latest) = latest, self._summed(task, whole, population)
            misfit, error = on_host(_errors(target, z, latest.log_c))
            # As in the rounds, the aim eases once the cheap way has fallen short of it.
            wanted = self.aim.loosest if attempt else self.aim.requested or self.aim.fine
            if communicator.agree((misfit <= self.tolerance) & (error <= wanted)):
                report = self._figures(whole, population, misfit, error)
                is_sound = communicator.agree(report.misfit <= report.tolerance)
                return Outcome(model, normalizers, population, report=report) if is_sound else None
        return None

    def _figures(
        self, model: Model, population: Population, misfit: Floats, error: Floats
    ) -> NormalizerFigures:
        """A sum that is cut off has an error of its own, which is independent of these. It takes
        the same share of the tolerance as it would without a surrogate."""
        if certain(model.exact_sum).refined is not None:
            of_sum, its_error = on_host(quadrature_error(model, population))
            misfit = np.hypot(misfit, of_sum * self.tolerance / self.tolerance_of_sum)
            error = np.hypot(error, its_error)
        return NormalizerFigures(
            surrogate_error=np.float64(error),
            max_error=np.float64(self.aim.limit),
            misfit=np.float64(misfit),
            tolerance=np.float64(self.tolerance),
        )
