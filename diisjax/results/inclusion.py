"""Which terms the data needs."""

import math
from typing import NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution
from scipy import special

from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit, check_fit
from diisjax.modelling.model import Posterior
from diisjax.priors import distributions
from diisjax.priors.distributions import Parameter
from diisjax.priors.selection import Selection
from diisjax.priors.supports import Support
from diisjax.results.comparison import WIDTH_MATTERS
from diisjax.results.cut_prior import LEAST_CHAINS, draw_within_cut
from diisjax.runtime.errors import InputError
from diisjax.runtime.tables import Table

_NEAR = 0.6  # In posterior sd: the half-width of the window in which the density is estimated.
_LEAST_NEAR = 10  # Draws in it, below which only a bound is given.
_PRIOR_SAMPLES = 16  # From each chain on a prior that is cut off. More would take longer.


def _density_near(values: np.ndarray, at: float, low: float, high: float) -> tuple[float, int]:
    """The log density at a point, by a local log-quadratic fit, and the draws that it rests on.

    Unlike a kernel estimate, this is unbiased on a slope and at the end of a support.
    """
    from scipy.optimize import minimize

    for width in _NEAR * values.std() * np.array([1, 2]):
        offsets = (values - at) / width
        offsets = offsets[np.abs(offsets) < 1]
        if len(offsets) >= 30 * _LEAST_NEAR:
            break
    if len(offsets) < _LEAST_NEAR:
        return math.log((len(offsets) + 3) / (len(values) * width)), len(offsets)
    first, last = max(-1, (low - at) / width), min(1, (high - at) / width)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    nodes, weights = first + (nodes + 1) * (last - first) / 2, weights * (last - first) / 2
    basis, means = np.array([nodes, nodes**2]), np.array([offsets.mean(), (offsets**2).mean()])
    normal = np.array([0, -0.5 * (width / values.std()) ** 2])  # Few draws lean on this curvature.

    def loss(shape: np.ndarray) -> float:
        misfit = special.logsumexp(shape @ basis, b=weights) - shape @ means
        return float(misfit + (shape[1] - normal[1]) ** 2 / len(offsets))

    log_total = special.logsumexp(minimize(loss, normal).x @ basis, b=weights)
    return math.log(len(offsets) / (len(values) * width)) - log_total, len(offsets)


def _log_prior_at(distribution: Distribution, support: Support, value: float) -> np.ndarray:
    """Of each element's marginal."""
    distribution = distributions.core(distribution)
    if distribution.event_shape:
        if not hasattr(distribution, "scale_tril"):
            raise InputError("inclusion needs independent priors, or a multivariate normal.")
        scale = np.linalg.norm(distribution.scale_tril, axis=-1)
        return np.asarray(jax.scipy.stats.norm.logpdf(value, distribution.loc, scale))
    low, high = np.asarray(support.low), np.asarray(support.high)
    inside = np.where(value == low, value + 1e-12, np.where(value == high, value - 1e-12, value))
    is_outside = (value < low) | (value > high)
    point = np.clip(inside, low, high)
    return np.where(is_outside, -np.inf, distribution.log_prob(point))


def _edges_first(parameters: list[Parameter]) -> list[Parameter]:
    return sorted(parameters, key=lambda p: not p.name.startswith("interaction"))


def _cut_prior_draws(model: Posterior) -> dict[str, np.ndarray]:
    """[samples, chains], for each element whose prior the model changes by cutting it off."""
    if model.prior_cut is None:
        return {}
    found = draw_within_cut(np.uint64(0), model, LEAST_CHAINS, _PRIOR_SAMPLES)
    names = [column for p in model.prior.parameters for column in p.columns]
    return {names[k]: np.asarray(found.theta[..., k]) for k in np.flatnonzero(found.is_affected)}


class Candidate(NamedTuple):
    """An element or a block that may be 0.

    Attributes:
        name: as a table shows it.
        column: of the draws, which is 0 where it is left out.
        probability: of its inclusion, a priori. That allows for any cut in the prior.
        error: the standard error of that probability's log odds.
    """

    name: str
    column: str
    probability: float
    error: float = 0.0


def candidates(model: Posterior) -> list[Candidate]:
    """Of a model whose prior is a `Selection`. Edges come first."""
    prior, found = model.prior, []
    assert isinstance(prior, Selection)
    within_cut = _cut_prior_draws(model)
    for p in _edges_first(prior.selected):
        spike = prior.spikes[p.name]
        for element in np.array(spike.chosen)[spike.leaders]:
            column = p.columns[element]
            name = column if spike.blocks is None else f"{p.name}[{spike.blocks[element]}]"
            if column not in within_cut:
                found.append(Candidate(name, column, float(spike.probability[element])))
                continue
            by_chain, least = np.mean(within_cut[column] != 0, 0), 1 / within_cut[column].size
            share = float(np.clip(by_chain.mean(), least, 1 - least))
            error = max(by_chain.std() / len(by_chain) ** 0.5, least) / (share * (1 - share))
            found.append(Candidate(name, column, share, error))
    return found


def _selected(model: Posterior, draws: Draws) -> tuple[list[str], dict[str, np.ndarray]]:
    names, own_columns, before, prior_error = map(list, zip(*candidates(model), strict=True))
    columns = draws.columns()
    share, least = (
        np.array([np.mean(columns[name] != 0) for name in own_columns]),
        1 / (draws.shape[0] + 1),
    )
    kept = share.clip(least, 1 - least)
    error = np.sqrt(kept * (1 - kept)) * draws.relative_error
    log_error = np.hypot(
        1 / np.sqrt(kept * (1 - kept) * draws.shape[0]),
        draws.report.surrogate_error * (1 + abs(special.ndtri(kept))),
    )
    return names, {
        "probability": share,
        "error": error,
        "bound": np.select([share == 1, share == 0], [">", "<"], "="),
        "Bayes factor": np.exp(special.logit(kept) - special.logit(before)),
        "error of its log": np.hypot(log_error, prior_error),
    }


def inclusion(fitted: Fit, draws: Draws) -> Table:
    """For each element, the probability that it is needed, and its Bayes factor. Edges come first.

    Under `SpikeAndSlab` these come from the share of zeros, with standard errors. Otherwise they
    are Savage-Dickey ratios against 0, or 1 for a gamma, from even odds. Where the draws run out,
    `bound` is ">" or "<", and the factor is only a bound. Where the model cuts off its prior, the
    prior odds and densities are those of what is left.
    """
    check_fit(fitted)
    prior = fitted.model.prior
    if not isinstance(draws, Draws) or draws.parameters != prior.drawn:
        raise InputError("draws must be the result of diisjax.sample for this fit.")
    if not prior.is_factorized:
        raise InputError("These Bayes factors need a dict as the prior. Use compare on two fits.")
    if not prior.is_proper:
        raise InputError("A Bayes factor needs a proper prior. Replace ImproperUniform.")
    columns, rows = draws.columns(), {}
    if any(np.isnan(values).any() for values in columns.values()):
        raise InputError(f"The draws hold NaN. Their report says:\n{draws.report.message}")
    caption = ("" if draws.report.ok else f"NOT ok\n{draws.report.message}\n") + WIDTH_MATTERS
    if isinstance(prior, Selection):
        return Table(*_selected(fitted.model, draws), caption)
    within_cut = _cut_prior_draws(fitted.model)
    for parameter in _edges_first(prior.free):
        if (null := fitted.model.null_values.get(parameter.name, 0.0)) is None:
            continue
        support = prior.support_of(parameter)
        at_null = _log_prior_at(prior.distributions[parameter.name], support, null)
        for name, log_prior, low, high in zip(
            parameter.columns, at_null, support.low, support.high, strict=True
        ):
            if np.isfinite(log_prior):
                if name in within_cut:
                    log_prior = _density_near(within_cut[name].ravel(), null, low, high)[0]
                log_posterior, near = _density_near(columns[name], null, low, high)
                rows[name] = (null, log_prior - log_posterior, ">" if near < _LEAST_NEAR else "=")
    if not rows:
        raise InputError("No parameter's prior reaches the value that would leave it out.")
    nulls, logs, marks = map(np.array, zip(*rows.values(), strict=True))
    table = {
        "against": nulls,
        "bound": marks,
        "Bayes factor": np.exp(logs),
        "probability": special.expit(logs),
    }
    return Table(list(rows), table, caption)
