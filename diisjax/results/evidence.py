"""`evidence`: the log of the integral of prior times likelihood, with every constant kept."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.inference.fitting import Fit, check_fit, fit_with
from diisjax.inference.report import Report
from diisjax.inference.report_checks import all_hold
from diisjax.inference.routes import is_summed
from diisjax.inference.sampling import draw_from
from diisjax.inference.settings import Settings
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.reduction import reduced
from diisjax.normalizer.fitting import whitening
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import PriorFactor, Target
from diisjax.priors.prior import Prior
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.calls import Call
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for, on_host, stage
from diisjax.runtime.types import Flag, MpiCommunicator, Real
from diisjax.samplers.selecting import SelectingChains
from diisjax.simulation.bridge import LogCEstimate, bridge

_DRAWS = 4096  # At least; half shape a normal, and half are set against it.
_DRAWS_A_PARAMETER = 40  # A rougher normal would overlap too little with the posterior.
_BLOCK = 128
_MOST_ERROR = 0.5  # Beyond, it cannot tell even "substantial" evidence from none.
_GRID = 4096  # For the chance that independent elements rise.
# Blocks of _GRID draws from a prior that is cut off. The log of the mass that is left then has an
# error of 0.01 even if that mass is a hundredth. More would take longer, with many parameters.
_CUT_BLOCKS = 256


class Evidence(eqx.Module):
    """`log` and its standard `error`. Check `ok`, which `message` explains."""

    log: Real
    error: Real
    is_bridged: Flag
    report: Report

    @property
    def _is_sound(self) -> Flag:
        return self.is_bridged & (self.error <= _MOST_ERROR)

    @property
    def ok(self) -> Flag:
        return all_hold(self.report.ok, self._is_sound)

    @property
    def message(self) -> str:
        faults = [] if np.all(self.report.ok) else [self.report.message]
        if not np.all(self._is_sound):
            faults.append(
                f"evidence: its error is {np.max(self.error):.2g}, or the chains on the way from "
                "the point where C is known remember their start. The way may cross an abrupt "
                "change of phase. For nested models, use diisjax.inclusion."
            )
        return "\n".join(faults) or "ok"

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.log):
            return f"Evidence(log={self.log}, error={self.error})"
        verdict = "" if self.ok else f"\nNOT ok\n{self.message}"
        return f"log evidence {self.log:.3f} +- {self.error:.3f}{verdict}"


@stage(light=False)
def _cloud(key: rng.Key, prior: Prior, params: dict[str, Array]) -> tuple[Array, Array]:
    """Draws, then as many points from a normal that others shaped; and its log density at each."""
    shaping, z = jnp.split(prior.places(params), 2)
    mean, factor, to_white = whitening(shaping)
    x = jnp.concatenate([(z - mean) @ to_white, rng.normal(key, z.shape)])
    log_normal = -0.5 * (x**2 + np.log(2 * np.pi)).sum(1) - jnp.log(jnp.diagonal(factor)).sum()
    return mean + x @ factor.T, log_normal


def _evaluate(block: Array, target: Target, z: Array) -> Array:
    own, prior = lax.dynamic_slice_in_dim(z, block * _BLOCK, _BLOCK), target.prior
    return jnp.maximum(target(own) + prior.log_spikes(own) + prior.jacobian_constant(), -1e300)


@stage()
def _integrate(
    prior: Prior, z: Array, values: Array, log_normal: Array
) -> tuple[Array, Array, Array]:
    """Meng and Wong's bridge: the log integral and its error. Also a typical draw."""
    ratios = (values.ravel() - log_normal).reshape(2, -1)

    def shares(log_total: Array) -> Array:
        return jax.nn.sigmoid(np.c_[[-1, 1]] * (ratios - log_total))

    def improve(_: Array, log_total: Array) -> Array:
        return log_total + jnp.diff(jnp.log(shares(log_total).mean(1)))[0]

    log_total = lax.fori_loop(0, 50, improve, jnp.median(ratios[0]))
    final = shares(log_total)
    error = jnp.sqrt((final.var(1) / final.mean(1) ** 2).sum() / ratios.shape[1])
    return log_total, error, prior.constrain(z[jnp.argmax(values.ravel()[: ratios.shape[1]])])[0]


@stage()
def _surrogate_at(surrogate: Surrogate, model: ReducedModel, theta: Array) -> Array:
    return surrogate.log_c(model, theta[None])[0][0]


@stage()
def _log_constants(model: Model) -> Array:
    """Of the data's base measure, and of a prior that was cut down to rising elements."""
    total = jnp.asarray(model.log_base() if model.latent is None else 0.0)
    for parameter in (p for p in model.prior.free if p.rising):
        distribution = model.prior.distributions[parameter.name]
        drawn = model.prior.unpack(model.prior.draw(np.uint64(0), 16 * _GRID))[parameter.name]
        if distribution.event_shape:
            total -= jnp.log(jnp.mean(jnp.all(jnp.diff(drawn) > 0, 1)))
            continue
        low, high = jnp.quantile(drawn, np.array([1e-4, 1 - 1e-4]))
        edges = jnp.linspace(low, high, _GRID + 1)
        cells = jnp.broadcast_to((edges[1:, None] + edges[:-1, None]) / 2, (_GRID, parameter.size))
        below = jnp.ones(_GRID)
        for masses in jax.nn.softmax(distribution.log_prob(cells), 0).T:
            joint = masses * below
            below = jnp.cumsum(joint) - joint / 2
        total -= jnp.log(joint.sum())
    return total


@stage()
def _share_within_cut(key: rng.Key, prior: Prior, cut: PriorFactor) -> tuple[Array, Array]:
    """The log of the prior's mass that `cut` keeps, and its standard error.

    It is a share of the mass where the elements rise, which `_log_constants` allows for.
    """

    def counts(block: Array) -> Array:
        values = prior.unpack(prior.draw(rng.fold_in(key, block), _GRID))
        rises = jnp.ones(_GRID, bool)
        for p in (p for p in prior.free if p.rising):
            if prior.distributions[p.name].shape() in ((), (1,)):  # Exchangeable: none is wasted.
                values[p.name] = jnp.sort(values[p.name], 1)
            rises &= jnp.all(jnp.diff(values[p.name]) > 0, 1)
        is_kept = jax.vmap(cut)(jnp.asarray(prior.thetas(values))) == 0
        return jnp.array([jnp.sum(is_kept & rises), jnp.sum(rises)])

    kept, drawn = lax.map(counts, jnp.arange(_CUT_BLOCKS)).sum(0)
    # The variance of the log of a binomial share is (1 - share) / kept, by the delta method.
    return jnp.log(jnp.maximum(kept, 1) / drawn), jnp.sqrt(1 / kept - 1 / drawn)


class _CutPrior(Posterior):
    """A model's prior where it is not cut off. Its evidence is the mass that is left."""

    whole: Posterior
    prior: Prior

    def guess(self) -> Array:
        return self.whole.guess()

    @property
    def prior_factor(self) -> PriorFactor | None:
        return self.whole.prior_cut


def _log_mass_within_cut(key: rng.Key, model: Model, call: Call) -> tuple[Real, Real]:
    """With its standard error."""
    if model.prior_cut is None:
        return 0.0, 0.0
    if model.prior.is_factorized:
        return on_host(_share_within_cut(key, model.prior.unlabelled(), model.prior_cut))
    # A NumPyro model is known by its density alone, so it is fitted and integrated like any other.
    alone = _CutPrior(whole=model, prior=model.prior)
    fitted = fit_with(rng.fold_in(key, 0), alone, Settings(), call.communicator, call.progress)
    found = evidence_of(rng.fold_in(key, 1), fitted, call)
    return found.log, numpy_for(found.ok).where(found.ok, found.error, np.inf)


def _first_anchor(model: Model) -> tuple[Array, Array]:
    """That of the first data set. It raises an error if the model has none."""
    first, theta = model.normalized()[0].factors(model.guess())[0]
    if first.anchor is None:
        raise InputError(
            f"The evidence of this {type(first).__name__} model needs an exact sum, as its "
            "normalizer is known nowhere. Leave Settings.exact_sums on, and keep the rows small."
        )
    return first.anchor(theta)


def check_has_evidence(given: Posterior | Fit, settings: Settings | None = None) -> None:
    """Refuse a model that has none, before any work is spent on it."""
    model = given.model if isinstance(given, Fit) else given
    if not isinstance(model, Model):
        return
    if not model.prior.is_proper:
        raise InputError(
            "Evidence needs a proper prior, whose density integrates to 1. Replace ImproperUniform "
            "by a Normal, say; and in a NumPyro model, write a factor, a mask or a scale as the "
            "distribution that results from it."
        )
    if isinstance(given, Fit):
        needs_anchor = isinstance(given.whole, Surrogate)
    else:
        needs_anchor = not is_summed(model.normalized()[0], settings or Settings())
    if needs_anchor:
        jax.eval_shape(_first_anchor, model)


def evidence_of(key: rng.Key, fitted: Fit, call: Call) -> Evidence:
    check_has_evidence(fitted)
    model, communicator = fitted.model, call.communicator
    count = linalg.rounded_up(max(_DRAWS, _DRAWS_A_PARAMETER * model.prior.size), 2 * _BLOCK)
    draws = draw_from(rng.fold_in(key, 0), fitted, count, communicator, call.progress)
    prior = model.prior.unlabelled()
    cloud = fitted.sampler.cloud if isinstance(fitted.sampler, SelectingChains) else _cloud
    z, log_normal = cloud(rng.fold_in(key, 1), prior, draws.params)
    values = map_blocks(_evaluate, (fitted.target, z), count // _BLOCK, communicator)
    total, error, theta = on_host(_integrate(prior, z, values, log_normal))
    variance = error**2 + on_host(draws.report.surrogate_error) ** 2 * model.prior.size
    is_sound: Flag = np.True_
    if isinstance(model, Model):
        call.progress.show("bridging from a point where the normalizer is known")
        log_kept, kept_error = _log_mass_within_cut(rng.fold_in(key, 5), model, call)
        total = total + on_host(_log_constants(model)) - log_kept
        variance = variance + kept_error**2
        each = zip((-1, 1), model.normalized(), (fitted.whole, fitted.seen), strict=False)
        for sign, part, normalizer in each:
            if isinstance(normalizer, Surrogate):
                own = rng.fold_in(key, 3 + sign)
                found = missing_constant(own, part, normalizer, theta, draws.report, communicator)
                total = total + sign * found.log_c
                variance, is_sound = variance + found.error**2, is_sound & found.is_sound
    return Evidence(total, numpy_for(variance).sqrt(variance), is_sound, draws.report)


def missing_constant(
    key: rng.Key,
    model: Model,
    surrogate: Surrogate,
    theta: Array,
    report: Report,
    communicator: Communicator,
) -> LogCEstimate:
    """The constant that the surrogate lacks."""
    found = bridge(key, model, theta, on_host(report.thinning), communicator)
    return found._replace(
        log_c=found.log_c - on_host(_surrogate_at(surrogate, reduced(model), theta))
    )


def evidence(
    key: Array, fitted: Fit, *, comm: MpiCommunicator = None, progress: bool | None = None
) -> Evidence:
    """The log of the marginal likelihood, with its standard error.

    For a point pattern it is a density with respect to the Poisson process of unit rate, and for a
    `Density` the log of its integral.

    Args:
        key: a JAX key.
        fitted: the result of `fit`. Its prior must be proper.
        comm: an MPI communicator. Every rank must make the same call.
        progress: whether to show progress. By default, on a terminal or in a notebook.
    """
    with Call(comm, progress) as call:
        check_fit(fitted)
        root, fitted = call.begin(key, fitted)
        found = evidence_of(rng.fold_in(root, 2), fitted, call)
    call.warn(found)
    return found
