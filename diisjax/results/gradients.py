"""What can be differentiated: the surrogate posterior, and posterior means."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.inference.fitting import Fit, check_fit, fit_with
from diisjax.inference.sampling import draw_from
from diisjax.inference.settings import Settings
from diisjax.inputs.checks import whole_number
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.reduction import target_of
from diisjax.priors.programs.hierarchy import Hierarchy
from diisjax.runtime import rng
from diisjax.runtime.calls import Call, refuse_derivatives
from diisjax.runtime.types import Floats, MpiCommunicator

_NOT_IN_DATA = (
    "diisjax.expectation and log_density have derivatives in the prior's hyperparameters, but "
    "not in the data or the model's other constants: the simulated normalizer depends on them."
)


def _split_off_prior(model: Any) -> tuple[Any, Any]:
    """A copy without derivatives, and the model with derivatives in its prior alone."""
    raw = model.model if isinstance(model, Fit) else model
    if isinstance(raw, Model):
        guarded = refuse_derivatives(raw.replaced(prior=None), _NOT_IN_DATA)
        raw = guarded.replaced(prior=raw.prior)
    return lax.stop_gradient(model) if isinstance(raw, Posterior) else model, raw


def _evaluate(fitted: Fit, params: Mapping[str, Floats], with_prior: bool) -> Array:
    check_fit(fitted)
    prior = fitted.model.prior
    if isinstance(prior, Hierarchy):
        z, log_prior = prior.point(params)
        value = _at(fitted, prior.constrain(z)[0], False)
        return value + jnp.where(with_prior | (log_prior == -jnp.inf), log_prior, 0)
    return _at(fitted, prior.pack(params), with_prior)


@jax.jit(static_argnums=2)
def _at(fitted: Fit, theta: Array, with_prior: bool) -> Array:
    frozen, live = _split_off_prior(fitted)
    outside = live.prior.excludes(theta)
    # A point inside stands in for one outside, whose gradient would be NaN.
    theta = jnp.where(outside, frozen.model.prior.constrain(frozen.sampler.centre)[0], theta)
    total = target_of(frozen.model, *frozen.exact_normalizers).log_likelihood(theta[None])[0]
    if with_prior:
        total += live.log_prior(theta) + live.prior.log_spikes(live.prior.unconstrain(theta))
    return jnp.where(outside, -jnp.inf, total)


def log_density(fitted: Fit, params: Mapping[str, Floats]) -> Array:
    """The log posterior at `params`, in the model's units, up to a constant.

    It is -inf outside the prior's support, and, unless the model has exact sums, accurate only
    where the posterior has mass.
    """
    return _evaluate(fitted, params, True)


def log_likelihood(fitted: Fit, params: Mapping[str, Floats]) -> Array:
    """`log_density` without the prior, to serve as a factor in a larger model.

    With exact sums it holds everywhere. Otherwise that model's posterior must lie within the
    fitted one: beyond it, the surrogate falls away.
    """
    return _evaluate(fitted, params, False)


def expectation(
    key: Array,
    model: Posterior | Fit,
    fn: Callable[[dict[str, Array]], PyTree],
    n: int,
    settings: Settings | None = None,
    *,
    comm: MpiCommunicator = None,
) -> PyTree:
    """The posterior mean of `fn(params)`, from `n` draws; NaN if their report is not ok.

    It is differentiable in the prior's hyperparameters and in whatever `fn` closes over. The
    draws are held fixed and weighted by posterior ratios that equal 1, whose derivative is the
    score. They are fixed on the real line, so the ends of a support may move too.
    """
    with Call(comm, None) as call:
        n = whole_number("n, the number of draws,", n)
        frozen, live = _split_off_prior(model)
        root, frozen = call.begin(key, frozen, n, settings, guard=False)
        if not isinstance(frozen, Fit):
            frozen = fit_with(
                rng.fold_in(root, 0), frozen, settings, call.communicator, call.progress
            )
        draws = draw_from(rng.fold_in(root, 1), frozen, n, call.communicator, call.progress)
    call.warn(draws.report)
    prior = dataclasses.replace(live.prior, logit=frozen.model.prior.logit)
    prior = prior.with_choices(frozen.model.prior.choices())
    params, weights = _reweigh(frozen, live.replaced(prior=prior), draws.params, draws.report.ok)
    values = jax.vmap(fn)(params)
    return jax.tree.map(lambda value: jnp.tensordot(weights, value, 1), values)


@jax.jit
def _reweigh(
    frozen: Fit, live: Posterior, params: dict[str, Array], ok: Array
) -> tuple[dict[str, Array], Array]:
    z = frozen.model.prior.places(params)
    theta, log_jacobian = live.prior.constrain(z)
    log_posterior = jax.vmap(lambda point: live.log_prior(point))(theta) + log_jacobian
    log_posterior += frozen.target.log_likelihood(theta) + live.prior.log_spikes(z)
    ratios = jnp.exp(log_posterior - lax.stop_gradient(log_posterior))
    return live.prior.values(z), ratios / ratios.sum() * jnp.where(ok, 1, jnp.nan)
