"""A fit and its draws, as the groups that ArviZ's tools read."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit, check_fit
from diisjax.modelling.model import Model
from diisjax.modelling.reduction import Summed, normalizer_of
from diisjax.normalizer.surrogate import Surrogate
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import Hierarchy
from diisjax.results.evidence import missing_constant
from diisjax.results.simulating import from_posterior, thetas_of
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, on_host
from diisjax.runtime.types import Floats, Real, certain

if TYPE_CHECKING:
    from xarray import DataTree

_AT_ONCE = 32


def _at_each(function: Callable[[PyTree], PyTree], points: PyTree) -> PyTree:
    """With a leading axis for the one chain."""
    found = jax.jit(lambda points: lax.map(function, points, batch_size=_AT_ONCE))(points)
    return jax.tree.map(lambda values: np.asarray(values)[None], found)


def _log_prior(fitted: Fit, draws: Draws, theta: Floats) -> dict[str, Floats]:
    prior = fitted.model.prior
    if isinstance(prior, Hierarchy):
        return {"prior": _at_each(lambda params: prior.point(params)[1], draws.params)}
    if type(prior) is Prior and isinstance(fitted.model, Model):
        distributions = {p.name: prior.distributions[p.name] for p in prior.free}
        each = _at_each(
            lambda own: {
                k: distribution.log_prob(own[k]) for k, distribution in distributions.items()
            },
            draws.params,
        )
        return {
            k + " (joint)" * bool(distributions[k].event_shape): values
            for k, values in each.items()
        }
    whole = lambda one: fitted.model.log_prior(one) + prior.log_spikes(prior.unconstrain(one))  # noqa: E731
    return {"prior": _at_each(whole, theta)}


def _by_row(key: Array, fitted: Fit, model: Model, theta: Floats) -> Floats | None:
    """None unless each row's true log density is known. A surrogate lacks a constant for that,
    which is found where the model allows."""
    free, whole = model.normalized()[0], certain(fitted.whole)
    constant: Real = 0.0

    def at(point: Array) -> Array | None:
        found = []
        for own, its in free.factors(point):
            by_row = own.display.row_log_likelihoods
            is_known = own.exact_sum is not None or (own is free and own.anchor is not None)
            if by_row is None or not is_known:
                return None
            normalizer = normalizer_of(own, whole if own is free else Summed())
            found.append(by_row(its, normalizer.alone(its[None]).log_c[0] + constant))
        return None if any(rows is None for rows in found) else jnp.concatenate(found)  # type: ignore[arg-type]

    if jax.eval_shape(lambda point: at(point), theta[0]) is None:
        return None
    is_summed = isinstance(fitted.exact_normalizers[0], Summed)
    if isinstance(whole, Surrogate) and (is_summed or free.anchor is not None):
        root = rng.fold_in(rng.from_jax(key), 1)
        constant, _, is_sound = missing_constant(root, fitted, whole, theta[0])
        if not is_sound:
            return None
    return _at_each(at, theta)


def to_arviz(key: Array, fitted: Fit, draws: Draws, n: int | None = None) -> "DataTree":
    """An xarray DataTree for ArviZ's `loo`, predictive plots and prior sensitivity.

    It has `posterior`, `log_prior` and `log_likelihood` for all draws, `posterior_predictive` for
    the first `n` (by default, up to 256), and `observed_data`. The last two hold the `statistics`,
    and the `data` where simulations have its shape. The likelihood is by row where rows are
    independent and their normalizer is known, and else a single number, which lacks a constant
    unless the fit used exact sums. A slash in a name becomes an underscore, as xarray requires.
    """
    check_fit(fitted)
    if is_traced(key, fitted, draws):
        raise InputError("to_arviz runs outside jax.jit.")
    fitted = on_host(fitted)
    model, theta = fitted.model, thetas_of(fitted.model, draws, None, draws.shape[-1])
    groups = {"log_prior": _log_prior(fitted, draws, theta)}
    if not isinstance(model, Model):
        return draws.with_groups(groups, {}, {})
    found, is_named = from_posterior(key, model, draws, n), np.array(model.statistic_names) != ""
    seen: dict[str, Floats]
    seen, simulated = (
        {"statistics": model.observed[is_named]},
        {"statistics": found.statistics[:, is_named]},
    )
    data, shown = model.data, found.shown()
    sets = (
        {f"data {k}": (data[k], shown[k]) for k in data}
        if isinstance(data, dict)
        else {"data": (data, shown)}
    )
    for name, (own, its) in sets.items():
        if isinstance(its, np.ndarray) and its.shape[1:] == np.shape(own):
            seen[name], simulated[name] = np.asarray(own), its
    for name, pair in {name: (seen[name], simulated[name]) for name in seen}.items():
        if all(np.all(np.mod(values, 1) == 0) for values in pair):  # ArviZ knows counts by type.
            seen[name], simulated[name] = (values.astype(int) for values in pair)
    groups |= {
        "observed_data": seen,
        "posterior_predictive": {k: x[None] for k, x in simulated.items()},
    }
    rows = _by_row(key, fitted, model, theta)
    total = lambda point: fitted.target.log_likelihood(point[None])[0]  # noqa: E731
    groups["log_likelihood"] = {"data": _at_each(total, theta) if rows is None else rows}
    names = [name for name in model.statistic_names if name]
    tree = draws.with_groups(groups, {"statistic": names}, {"statistics": ["statistic"]})
    if rows is not None:  # A row with no answer is no observation, and `loo` refuses it.
        tree["log_likelihood"] = tree["log_likelihood"].isel(data_dim_0=rows.any((0, 1)))
    return tree
