"""`evidence`: the log of the integral of prior times likelihood, with every constant kept."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit, check_fit, fit_with
from diisjax.inference.report import Report
from diisjax.inference.report_checks import all_hold
from diisjax.inference.routes import is_summed
from diisjax.inference.sampling import draw_from
from diisjax.inference.settings import Settings
from diisjax.inputs import checks
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.reduction import Summed, reduced, target_of
from diisjax.normalizer.fitting import whitening
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import PriorFactor, Target
from diisjax.priors.prior import Prior
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import ALONE, Communicator, map_blocks
from diisjax.runtime.calls import Call
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for, on_host, stage
from diisjax.runtime.types import Flag, MpiCommunicator, Real
from diisjax.samplers.selecting import SelectingChains
from diisjax.simulation.bridge import Aim, LogCEstimate, bridge, summed

_DRAWS = 4096  # At least; half shape a normal, and half are set against it.
_DRAWS_A_PARAMETER = 40  # A rougher normal would overlap too little with the posterior.
# Where that would ask for more draws, the density's gradients shape the normal, and so many do.
_DRAWS_WITH_GRADIENTS = 8
# They change no precision by more than this factor, which sampling noise alone would not exceed.
_MOST_RESHAPING = 4.0
_BLOCK, _GRADIENTS_BLOCK = 128, 32
_MOST_ERROR = 0.5  # Beyond, it cannot tell even "substantial" evidence from none.
# Where a surrogate stands for an exact sum, the two are compared at so many draws. More would
# lessen an error that is seldom the largest, and each costs a sum. Those of a block are summed
# together.
_SUMMED_DRAWS, _SUMS_BLOCK = 256, 4
# The integration of log C may take so many counted seconds, which stand for the fit's compiling,
# and so many times the fit's own simulations. With more, the evidence would take over twice as long
# as the fit. It goes on beyond that only to reach this rough error, which is safely ok.
_FIRST_SECONDS, _TIMES_THE_FIT, _ROUGH_ERROR = 10.0, 2.0, 0.3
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
def _cloud(
    key: rng.Key, prior: Prior, params: dict[str, Array], gradients: Array | None = None
) -> tuple[Array, Array]:
    """Draws, then as many points from a normal that others shaped; and its log density at each.

    `gradients` are those of the log posterior at the draws that shape it.
    """
    shaping, z = jnp.split(prior.places(params), 2)
    mean, factor, to_white = whitening(shaping)
    if gradients is not None:
        # For a normal they are -precision (x - mean), so their regression on x has no noise.
        slopes = jnp.nan_to_num(gradients.reshape(shaping.shape), posinf=0, neginf=0) @ factor
        products = slopes.T @ (shaping - mean) @ to_white / len(shaping)
        precisions, axes = jnp.linalg.eigh(-(products + products.T) / 2)
        covariance = axes / jnp.clip(precisions, 1 / _MOST_RESHAPING, _MOST_RESHAPING) @ axes.T
        mean += factor @ covariance @ slopes.mean(0)
        factor = factor @ linalg.cholesky(covariance)
        to_white = linalg.invert_lower(factor).T
    x = jnp.concatenate([(z - mean) @ to_white, rng.normal(key, z.shape)])
    log_normal = -0.5 * (x**2 + np.log(2 * np.pi)).sum(1) - jnp.log(jnp.diagonal(factor)).sum()
    return mean + x @ factor.T, log_normal


def _gradients(block: Array, target: Target, params: dict[str, Array]) -> Array:
    first = block * _GRADIENTS_BLOCK
    own = {name: lax.dynamic_slice_in_dim(x, first, _GRADIENTS_BLOCK) for name, x in params.items()}
    return jax.grad(lambda z: target(z).sum())(target.prior.places(own))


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
        log_share, error = on_host(
            _share_within_cut(key, model.prior.unlabelled(), model.prior_cut)
        )
        if not is_traced(error) and error > _MOST_ERROR:
            raise InputError(
                "The model exists under too small a share of its prior for that share to be "
                "measured, which the evidence needs. Choose a prior of which less is cut off."
            )
        return log_share, error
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
        needs_anchor = any(isinstance(own, Surrogate) for own in given.exact_normalizers[:1])
    else:
        needs_anchor = not is_summed(model.normalized()[0], settings or Settings())
    if needs_anchor:
        jax.eval_shape(_first_anchor, model)


def _exact_less_emulated(block: Array, exact: Target, emulated: Target, z: Array) -> Array:
    theta = exact.prior.constrain(lax.dynamic_slice_in_dim(z, block * _SUMS_BLOCK, _SUMS_BLOCK))[0]
    return exact.log_likelihood(theta) - emulated.log_likelihood(theta)


@stage()
def _log_mean(differences: Array) -> tuple[Array, Array]:
    """The log of the mean of their exponentials, and its standard error by the delta method."""
    ratios = jax.nn.softmax(differences.ravel()) * differences.size
    log_mean = jax.nn.logsumexp(differences) - np.log(differences.size)
    return log_mean, ratios.std() / differences.size**0.5


@stage()
def _first_places(prior: Prior, params: dict[str, Array]) -> Array:
    return prior.places({name: values[:_SUMMED_DRAWS] for name, values in params.items()})


def _by_exact_sums(fitted: Fit, draws: Draws, communicator: Communicator) -> tuple[Real, Real]:
    """What the log evidence gains if the exact sums replace their surrogates, and its error.

    The ratio of the two evidences is the mean, over the draws, of the ratio of the likelihoods.
    """
    exact = target_of(fitted.model, *fitted.exact_normalizers)
    args = (exact, fitted.target, _first_places(exact.prior, draws.params))
    blocks = _SUMMED_DRAWS // _SUMS_BLOCK
    return on_host(_log_mean(map_blocks(_exact_less_emulated, args, blocks, communicator)))


def _aim(report: Report, error: float | None) -> Aim:
    """Unless an `error` is asked for, the integration takes about what the fit did."""
    if error is not None:
        return Aim(error)
    seconds = _FIRST_SECONDS + _TIMES_THE_FIT * on_host(report.effort)
    return Aim(seconds=seconds, rough_error=_ROUGH_ERROR)


def evidence_of(key: rng.Key, fitted: Fit, call: Call, error: float | None = None) -> Evidence:
    check_has_evidence(fitted)
    model, communicator = fitted.model, call.communicator
    size, sampler = model.prior.size, fitted.sampler
    uses_gradients = _DRAWS_A_PARAMETER * size > _DRAWS and not isinstance(sampler, SelectingChains)
    each_needs = _DRAWS_WITH_GRADIENTS if uses_gradients else _DRAWS_A_PARAMETER
    count = linalg.rounded_up(max(_DRAWS, each_needs * size), 2 * _BLOCK)
    draws = draw_from(rng.fold_in(key, 0), fitted, count, communicator, call.progress)
    prior, report = model.prior.unlabelled(), draws.report
    if isinstance(sampler, SelectingChains):
        z, log_normal = sampler.cloud(rng.fold_in(key, 1), prior, draws.params)
    else:
        gradients = None
        if uses_gradients:
            blocks = count // 2 // _GRADIENTS_BLOCK
            gradients = map_blocks(_gradients, (fitted.target, draws.params), blocks, communicator)
        z, log_normal = _cloud(rng.fold_in(key, 1), prior, draws.params, gradients)
    values = map_blocks(_evaluate, (fitted.target, z), count // _BLOCK, communicator)
    total, of_integral, theta = on_host(_integrate(prior, z, values, log_normal))
    variance = of_integral**2
    is_sound: Flag = np.True_
    if not isinstance(model, Model):
        return Evidence(total, variance**0.5, is_sound, report)

    log_kept, kept_error = _log_mass_within_cut(rng.fold_in(key, 5), model, call)
    total = total + on_host(_log_constants(model)) - log_kept
    variance = variance + kept_error**2
    each = zip((-1, 1), model.normalized(), fitted.exact_normalizers, strict=False)
    simulated = [(sign, part, own) for sign, part, own in each if isinstance(own, Surrogate)]
    emulated = sum(isinstance(own, Surrogate) for own in (fitted.whole, fitted.seen))
    if emulated > len(simulated):
        gain, gain_error = _by_exact_sums(fitted, draws, communicator)
        total, variance = total + gain, variance + gain_error**2
    if simulated or not emulated:  # Else the sums have just taken the surrogates' error away.
        variance = variance + on_host(report.surrogate_error) ** 2 * model.prior.size
    for sign, part, surrogate in simulated:
        own_key, aim = rng.fold_in(key, 3 + sign), _aim(report, error).part(1 / len(simulated))
        found = bridge(
            own_key, part, theta, on_host(report.thinning), communicator, aim, call.progress
        )
        constant = found.log_c - on_host(_surrogate_at(surrogate, reduced(part), theta))
        total = total + sign * constant
        variance, is_sound = variance + found.error**2, is_sound & found.is_sound
    return Evidence(total, numpy_for(variance).sqrt(variance), is_sound, report)


def missing_constant(key: rng.Key, fitted: Fit, surrogate: Surrogate, theta: Array) -> LogCEstimate:
    """The constant that the surrogate of the fit's denominator lacks."""
    assert isinstance(fitted.model, Model)
    model, report = fitted.model.normalized()[0], fitted.report
    if isinstance(fitted.exact_normalizers[0], Summed):
        found = on_host(summed(model, theta))
    else:
        found = bridge(key, model, theta, on_host(report.thinning), ALONE, _aim(report, None))
    return found._replace(
        log_c=found.log_c - on_host(_surrogate_at(surrogate, reduced(model), theta))
    )


def checked_error(error: float | None) -> float | None:
    return None if error is None else float(checks.positive("error", error))


def evidence(
    key: Array,
    fitted: Fit,
    *,
    error: float | None = None,
    comm: MpiCommunicator = None,
    progress: bool | None = None,
) -> Evidence:
    """The log of the marginal likelihood, with its standard error.

    For a point pattern it is a density with respect to the Poisson process of unit rate, and for a
    `Density` the log of its integral.

    Args:
        key: a JAX key.
        fitted: the result of `fit`. Its prior must be proper.
        error: the standard error to which a simulated normalizer is integrated, however long that
            takes. By default it is 0.04, or what can be had in about twice the fit's time.
        comm: an MPI communicator. Every rank must make the same call.
        progress: whether to show progress. By default, on a terminal or in a notebook.
    """
    with Call(comm, progress) as call:
        check_fit(fitted)
        error = checked_error(error)
        root, fitted = call.begin(key, fitted, error)
        found = evidence_of(rng.fold_in(root, 2), fitted, call, error)
    call.warn(found)
    return found
