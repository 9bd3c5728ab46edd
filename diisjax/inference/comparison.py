"""Which model, and which terms."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from scipy import sparse, special

from diisjax.inference.calls import Call
from diisjax.inference.draws import Draws
from diisjax.inference.evidence import Evidence, evidence_of
from diisjax.inference.fitting import Fit, check_fit, fit_with
from diisjax.inference.plan import check_request
from diisjax.inference.settings import Settings
from diisjax.models import abilities, laws
from diisjax.models.base import Model, Posterior
from diisjax.models.supports import Support
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Communicator

_WIDTH = "Evidence depends on the width of the priors: ten times wider costs a parameter 2.3."
_NEAR = 0.6  # In posterior sd: the half-width of the window in which the density is estimated.
_LEAST_NEAR = 10  # Draws in it, below which only a bound is given.


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """`evidence` by name. `summary()` is a table of the models, the best first."""

    evidence: dict[str, Evidence]

    @property
    def ok(self) -> bool:
        return all(found.ok for found in self.evidence.values())

    @property
    def message(self) -> str:
        faults = [
            f"{name}: {found.message}" for name, found in self.evidence.items() if not found.ok
        ]
        return "\n".join(faults) or "ok"

    def summary(self) -> Table:
        """Bayes factors are against the best model, and the models equally likely a priori."""
        names = sorted(
            self.evidence, key=lambda name: -np.nan_to_num(self.evidence[name].log, nan=-np.inf)
        )
        logs, errors = np.array(
            [[self.evidence[n].log, self.evidence[n].error] for n in names], float
        ).T
        notes = [
            f"{names[k]} and {names[k + 1]} are closer than twice their errors; the order is open."
            for k in range(len(names) - 1)
            if logs[k] - logs[k + 1] < 2 * math.hypot(errors[k], errors[k + 1])
        ]
        notes += [] if self.ok else [f"NOT ok\n{self.message}"]
        columns = {
            "log evidence": logs,
            "error": errors,
            "Bayes factor": np.exp(logs - logs[0]),
            "probability": special.softmax(logs),
        }
        return Table(names, columns, "\n".join([*notes, _WIDTH]), digits={"log evidence": 2})

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _check_same_data(models: dict[str, Posterior]) -> None:
    with_data = [(name, model) for name, model in models.items() if isinstance(model, Model)]
    for (name, one), (other_name, other) in itertools.pairwise(with_data):
        first, second = (abilities.identity(model) for model in (one, other))

        def dense(part: Any) -> np.ndarray:
            return (
                np.r_[(*part.tocoo().coords, part.tocoo().data)]
                if sparse.issparse(part)
                else np.asarray(part, float)
            )

        if len(first) != len(second) or not all(
            dense(a).shape == dense(b).shape and np.allclose(dense(a), dense(b), 1e-12, 0, True)
            for a, b in zip(first, second, strict=True)
        ):
            raise InputError(
                f"{name!r} and {other_name!r} are models of different data, so their evidence "
                "cannot be compared. Fit both to the same values, gaps and window."
            )


def compare(
    key: Array,
    models: Mapping[str, Posterior | Fit],
    settings: Settings | None = None,
    *,
    comm: Communicator = None,
    progress: bool | None = None,
) -> Comparison:
    """The evidence of several models of the same data, with Bayes factors and probabilities.

    Args:
        key: a JAX key.
        models: by name, models or their fits.
        settings: for those that are not fitted yet.
        comm: an MPI communicator. Every rank must make the same call.
        progress: whether to show progress. By default, on a terminal or in a notebook.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("compare needs a dict of at least two models or fits, by name.")
    if is_traced(key, list(models.values())):
        raise InputError("compare runs outside jax.jit. Under a trace, use evidence.")
    raw = {str(name): one.model if isinstance(one, Fit) else one for name, one in models.items()}
    for model in raw.values():
        check_request(model, Settings(max_parameters=10**9))
    _check_same_data(raw)
    found = {}
    with Call(comm, progress) as call:
        root, each = call.begin(key, list(models.values()), settings)
        for index, (name, one) in enumerate(zip(raw, each, strict=True)):
            call.progress.subject = f"{name}: "
            if not isinstance(one, Fit):
                one = fit_with(rng.fold_in(root, index, 0), one, settings, call.team, call.progress)
            found[name] = evidence_of(rng.fold_in(root, index, 1), one, call)
    call.warn(comparison := Comparison(found))
    return comparison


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


def _log_prior_at(law: Distribution, support: Support, value: float) -> np.ndarray:
    """Of each element's marginal."""
    law = laws.core(law)
    if law.event_shape:
        if not hasattr(law, "scale_tril"):
            raise InputError("inclusion needs independent priors, or a multivariate normal.")
        scale = np.linalg.norm(law.scale_tril, axis=-1)
        return np.asarray(jax.scipy.stats.norm.logpdf(value, law.loc, scale))
    low, high = np.asarray(support.low), np.asarray(support.high)
    inside = np.where(value == low, value + 1e-12, np.where(value == high, value - 1e-12, value))
    is_outside = (value < low) | (value > high)
    point = np.clip(inside, low, high)
    return np.where(is_outside, -np.inf, law.log_prob(point))


def inclusion(fitted: Fit, draws: Draws) -> Table:
    """For each coefficient, the Savage-Dickey Bayes factor for it against 0, or 1 for a gamma.

    `probability` is that of the coefficient being needed, from even odds. Where no draws lie near
    that value, `bound` is ">" and the factor is a lower bound.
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
    for parameter in prior.free:
        if (null := fitted.model.null_values.get(parameter.name, 0.0)) is None:
            continue
        support = prior.support_of(parameter)
        at_null = _log_prior_at(prior.distributions[parameter.name], support, null)
        for name, log_prior, low, high in zip(
            parameter.columns, at_null, support.low, support.high, strict=True
        ):
            if np.isfinite(log_prior):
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
    faults = "" if draws.report.ok else f"NOT ok\n{draws.report.message}\n"
    return Table(list(rows), table, faults + _WIDTH)
