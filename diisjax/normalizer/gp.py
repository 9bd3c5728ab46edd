"""A Gaussian process with a polynomial trend, conditioned on noisy values and gradients.

The covariance is amplitude^2 exp(-(a - b)' D (a - b)) with D diagonal. The process is represented
on a set of centres (subset of regressors), so a prediction costs one exponential a centre however
many gradients were observed. With every observed point a centre, it is the exact GP on values.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from diisjax.runtime import linalg
from diisjax.runtime.elementary import after_reading, decay

_JITTER = 1e-8
_TREND_PRECISION = 1e-9  # As good as flat.
_FIT_STEPS = 16


class Observations(NamedTuple):
    inputs: Array  # [K, r]
    values: Array | None = None  # [K]
    value_variances: Array | None = None
    gradients: Array | None = None  # [K, r]
    gradient_variances: Array | None = None


def _log_correlation(a: Array, b: Array, rates: Array) -> Array:
    left = jnp.column_stack([2 * a * rates, -(a**2) @ rates, -jnp.ones(len(a))])
    return left @ jnp.vstack([b.T, jnp.ones(len(b)), b**2 @ rates])


def _correlation(a: Array, b: Array, rates: Array) -> Array:
    return jnp.exp(_log_correlation(a, b, rates))


def monomials(point: Array, degree: int) -> Array:
    padded = jnp.append(1.0, point)
    return padded if degree == 1 else jnp.outer(padded, padded)[np.triu_indices(len(padded))]


class GP(eqx.Module):
    """The posterior mean."""

    centres: Array
    rates: Array  # The diagonal of D.
    weights: Array
    trend: Array  # A vector for (1, x), or a matrix for the quadratic form in (1, x).

    def __call__(self, inputs: Array) -> Array:
        padded = jnp.pad(inputs, ((0, 0), (1, 0)), constant_values=1)
        trend = padded @ self.trend
        trend = trend if self.trend.ndim == 1 else (trend * padded).sum(1)
        logs = _log_correlation(self.centres, inputs, self.rates)
        return after_reading(trend + self.weights @ decay(logs), logs)


class _Problem(NamedTuple):
    """The regression, with a row for each observed number, scaled to unit noise."""

    data: Observations
    centres: Array
    degree: int

    def rows(self, values: Array | None, gradients: Array | None) -> Array:
        """Stack [K, columns] and [K, r, columns]."""
        parts = []
        if values is not None and self.data.value_variances is not None:
            parts.append(values * lax.rsqrt(self.data.value_variances)[:, None])
        if gradients is not None and self.data.gradient_variances is not None:
            scaled = gradients * lax.rsqrt(self.data.gradient_variances)[..., None]
            parts.append(scaled.reshape(-1, scaled.shape[-1]))
        return jnp.concatenate(parts)

    def fixed_columns(self) -> tuple[Array, Array]:
        """The trend's columns, and the observations."""
        inputs, values, _, gradients, _ = self.data
        basis = lambda point: monomials(point, self.degree)  # noqa: E731
        slopes = jax.vmap(jax.jacfwd(basis))(inputs).swapaxes(1, 2)
        columns = (None if part is None else part[..., None] for part in (values, gradients))
        return self.rows(jax.vmap(basis)(inputs), slopes), self.rows(*columns)[:, 0]

    def kernel_columns(self, rates: Array) -> tuple[Array, Array]:
        """The centres' columns, and the prior precision of their weights."""
        near = _correlation(self.data.inputs, self.centres, rates)
        slopes = (
            -2 * rates[:, None] * (self.data.inputs[..., None] - self.centres.T) * near[:, None]
        )
        gram = _correlation(self.centres, self.centres, rates) + _JITTER * np.eye(len(self.centres))
        return self.rows(near, slopes), gram


def fit_gp(
    data: Observations,
    centres: Array,
    degree: int,
    rates: Array,
    *,
    fit_rates: bool = True,
    amplitude: float | None = None,
) -> GP:
    """Condition on `data`, with a flat prior on a trend of `degree` 1 or 2.

    Unless `amplitude` is given, Adam maximizes the marginal likelihood over it, over a factor on
    the noise and, with `fit_rates`, over D from the start `rates`.
    """
    problem = _Problem(data, centres, degree)
    trend_columns, targets = problem.fixed_columns()
    count = len(centres)

    def solve(logs: Array) -> tuple[Array, Array]:
        """The coefficients, and the gradient of -2 log(marginal likelihood) in `logs`."""
        log_signal, log_noise = logs[-2], logs[-1]
        (columns, gram), pull_back = jax.vjp(
            lambda x: problem.kernel_columns(jnp.exp(x)), logs[:-2]
        )
        # In the basis in which the prior is white, the normal equations stay well conditioned.
        whiten = linalg.invert_lower(linalg.cholesky(gram, 0)) * jnp.exp(log_signal)
        design = jnp.column_stack([columns @ whiten.T, trend_columns]) * jnp.exp(-log_noise)
        scaled = targets * jnp.exp(-log_noise)
        prior = np.append(np.ones(count), np.full(trend_columns.shape[1], _TREND_PRECISION))
        factor = linalg.cholesky(design.T @ design + np.diag(prior), 1e-15)
        solved = cho_solve(
            (factor, True), jnp.column_stack([design.T @ scaled, np.eye(len(prior))])
        )
        white, inverse = solved[:, 0], solved[:, 1:]
        residual = scaled - design @ white

        # Derived by hand: differentiating through the two factorizations triples the program.
        by_design = 2 * (design @ inverse[:, :count] - jnp.outer(residual, white[:count]))
        by_prior = inverse[:count, :count] + jnp.outer(white[:count], white[:count]) - np.eye(count)
        by_gram = whiten.T @ by_prior @ whiten * jnp.exp(-2 * log_signal)
        (by_rates,) = pull_back((by_design @ whiten * jnp.exp(-log_noise), by_gram))
        explained = len(prior) - jnp.diagonal(inverse) @ prior
        by_scales = [-2 * jnp.trace(by_prior), 2 * (len(targets) - explained - residual @ residual)]
        coefficients = jnp.append(whiten.T @ white[:count], white[count:])
        return coefficients, jnp.append(by_rates * fit_rates, jnp.array(by_scales))

    start = jnp.append(jnp.log(rates), np.log([amplitude or 0.3, 1.0]))
    reach = np.append(np.full(len(rates), 4.0), [7.0, 2.0])
    steps = _FIT_STEPS if amplitude is None else 1
    optimizer = optax.adam(optax.linear_schedule(0.6, 0.1, _FIT_STEPS), b1=0.5, b2=0.8)

    def improve(_: Array, carry: tuple) -> tuple:
        logs, state, *best = carry
        coefficients, gradient = solve(logs)
        sound = jnp.isfinite(gradient.sum() + coefficients.sum())
        best = [
            jnp.where(sound, new, old) for new, old in zip((logs, coefficients), best, strict=True)
        ]
        update, state = optimizer.update(jnp.where(sound, gradient, 0), state)
        return jnp.clip(logs + update, start - reach, start + reach), state, *best

    nothing = jnp.zeros(count + trend_columns.shape[1])
    *_, logs, coefficients = lax.fori_loop(
        0, steps, improve, (start, optimizer.init(start), start, nothing)
    )
    trend = coefficients[count:]
    if degree == 2:
        size = len(rates) + 1
        trend = jnp.zeros((size, size)).at[np.triu_indices(size)].set(trend)
    return GP(centres, jnp.exp(logs[:-2]), coefficients[:count], trend)
