"""A Gaussian process with a polynomial trend, conditioned on noisy values and gradients.

Its covariance is amplitude^2 k(a, b), with k(a, b) = exp(-(a - b)' D (a - b)) and a diagonal D,
whose entries are called the rates. It is represented on a set of centres c_j, as

    g(x) = trend(x) + sum_j w_j k(x, c_j),    w ~ N(0, amplitude^2 K^-1),

where K is the matrix of k between the centres. This is the subset of regressors (Rasmussen and
Williams, 2006, Gaussian Processes for Machine Learning, section 8.3.1). Values and gradients are
both linear in w, so conditioning is a Bayesian linear regression, and a prediction costs one
exponential for each centre. If only values are observed, and each at a centre, the posterior mean
is that of the exact GP.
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

_JITTER = 1e-8  # On the diagonal of K, so that centres that nearly coincide can be factorized.
_TREND_PRECISION = 1e-9  # The prior of the trend's coefficients is as good as flat.


class Observations(NamedTuple):
    """Values [points], gradients [points, r] or both at `inputs` [points, r], each with the
    variance of its independent noise."""

    inputs: Array
    values: Array | None = None
    value_variances: Array | None = None
    gradients: Array | None = None
    gradient_variances: Array | None = None


def _log_correlation(a: Array, b: Array, rates: Array) -> Array:
    """log k between the rows of `a` and of `b`. It is 2 a'Db - a'Da - b'Db, as a single product."""
    left = jnp.column_stack([2 * a * rates, -(a**2) @ rates, -jnp.ones(len(a))])
    return left @ jnp.vstack([b.T, jnp.ones(len(b)), b**2 @ rates])


def _correlation(a: Array, b: Array, rates: Array) -> Array:
    return jnp.exp(_log_correlation(a, b, rates))


def monomials(point: Array, degree: int) -> Array:
    """The basis of the polynomials of degree 1 or 2, at one point."""
    padded = jnp.append(1.0, point)
    return padded if degree == 1 else jnp.outer(padded, padded)[np.triu_indices(len(padded))]


class GP(eqx.Module):
    """The posterior mean of the process. It is called on inputs of shape [points, r].

    Attributes:
        centres: [centres, r].
        rates: the diagonal of D.
        weights: the posterior mean of w.
        trend: the coefficients of (1, x), or the matrix of a quadratic form in (1, x).
    """

    centres: Array
    rates: Array
    weights: Array
    trend: Array

    def __call__(self, inputs: Array) -> Array:
        padded = jnp.pad(inputs, ((0, 0), (1, 0)), constant_values=1)
        trend = padded @ self.trend
        if self.trend.ndim == 2:
            trend = (trend * padded).sum(1)
        logs = _log_correlation(self.centres, inputs, self.rates)
        return after_reading(trend + self.weights @ decay(logs), logs)


class _Regression(NamedTuple):
    """The linear regression. It has a row for each observed number, divided by its stated sd."""

    data: Observations
    centres: Array
    degree: int

    def rows(self, values: Array | None, gradients: Array | None) -> Array:
        """Scale and stack `values` [points, columns] and `gradients` [points, r, columns]."""
        parts = []
        if values is not None and self.data.value_variances is not None:
            parts.append(values * lax.rsqrt(self.data.value_variances)[:, None])
        if gradients is not None and self.data.gradient_variances is not None:
            scaled = gradients * lax.rsqrt(self.data.gradient_variances)[..., None]
            parts.append(scaled.reshape(-1, scaled.shape[-1]))
        return jnp.concatenate(parts)

    def response(self) -> Array:
        """The observed numbers."""
        observed = (self.data.values, self.data.gradients)
        return self.rows(*(None if part is None else part[..., None] for part in observed))[:, 0]

    def trend_columns(self) -> Array:
        """The regressors of the trend."""

        def basis(point: Array) -> Array:
            return monomials(point, self.degree)

        gradients = jax.vmap(jax.jacfwd(basis))(self.data.inputs).swapaxes(1, 2)
        return self.rows(jax.vmap(basis)(self.data.inputs), gradients)

    def kernel_columns(self, log_rates: Array) -> tuple[Array, Array]:
        """The regressors of the centres, and K. The gradient of k(x, c) is -2 D (x - c) k(x, c)."""
        rates = jnp.exp(log_rates)
        values = _correlation(self.data.inputs, self.centres, rates)
        differences = self.data.inputs[..., None] - self.centres.T
        gradients = -2 * rates[:, None] * differences * values[:, None]
        gram = _correlation(self.centres, self.centres, rates) + _JITTER * np.eye(len(self.centres))
        return self.rows(values, gradients), gram


class _Hyperparameters(NamedTuple):
    """The logs of the rates, of the amplitude, and of a factor on the noise's stated sd."""

    log_rates: Array
    log_amplitude: Array
    log_noise: Array


def _condition(
    regression: _Regression, trend_columns: Array, response: Array, at: _Hyperparameters
) -> tuple[Array, _Hyperparameters]:
    """The posterior mean of w and of the trend, and the gradient of -2 log(marginal likelihood).

    With K = L L' and w = amplitude L'^-1 v, the prior of v is standard normal, which keeps the
    normal equations well conditioned. Let X hold the regressors of v and the trend, and y the n
    responses, both divided by the noise factor. With P for the prior precision, A = X'X + P and the
    posterior mean b = A^-1 X'y,

        -2 log(marginal likelihood) = |y - X b|^2 + b'P b + log det A + 2 n log_noise + constant.

    Its derivative in X is 2 (X A^-1 - (y - X b) b'), and that in P is A^-1 + b b' - P^-1, where the
    last term comes from the prior's own normalizer. These are written out, as differentiating
    through the two factorizations would triple the compiled program.
    """
    count = len(regression.centres)
    (columns, gram), backward = jax.vjp(regression.kernel_columns, at.log_rates)
    whiten = linalg.invert_lower(linalg.cholesky(gram, 0)) * jnp.exp(at.log_amplitude)
    inverse_noise = jnp.exp(-at.log_noise)
    regressors = jnp.column_stack([columns @ whiten.T, trend_columns]) * inverse_noise
    response = response * inverse_noise
    prior = np.append(np.ones(count), np.full(trend_columns.shape[1], _TREND_PRECISION))

    factor = linalg.cholesky(regressors.T @ regressors + np.diag(prior), 1e-15)
    right_sides = jnp.column_stack([regressors.T @ response, np.eye(len(prior))])
    solved = cho_solve((factor, True), right_sides)
    mean, covariance = solved[:, 0], solved[:, 1:]
    residuals = response - regressors @ mean
    v = mean[:count]

    by_regressors = 2 * (regressors @ covariance[:, :count] - jnp.outer(residuals, v))
    by_prior = covariance[:count, :count] + jnp.outer(v, v) - np.eye(count)
    by_gram = whiten.T @ by_prior @ whiten * jnp.exp(-2 * at.log_amplitude)
    (by_rates,) = backward((by_regressors @ whiten * inverse_noise, by_gram))
    effective_parameters = len(prior) - jnp.diagonal(covariance) @ prior
    by_noise = 2 * (len(response) - effective_parameters - residuals @ residuals)
    gradient = _Hyperparameters(by_rates, -2 * jnp.trace(by_prior), by_noise)
    return jnp.append(whiten.T @ v, mean[count:]), gradient


class _Adam(NamedTuple):
    """The tuning of the search for the hyperparameters.

    Attributes:
        steps: each costs a whole regression. The predictions depend only weakly on the
            hyperparameters, so a rough optimum is enough.
        step_sizes: the first and the last, on the log scale. They are large, to arrive in so few
            steps, and fall so that the search does not end by overshooting.
        decays: Adam's b1 and b2. Its usual ones would average over more steps than there are.
        amplitude: the start, in units of log C.
        rate_range, amplitude_range, noise_range: how far each log may move from its start. Wider
            ranges adapt to more functions, but let the GP take noise for signal or the reverse.
    """

    steps: int = 16
    step_sizes: tuple[float, float] = (0.6, 0.1)
    decays: tuple[float, float] = (0.5, 0.8)
    amplitude: float = 0.3
    rate_range: float = 4.0
    amplitude_range: float = 7.0
    noise_range: float = 2.0


class _Ascent(NamedTuple):
    """The state of that search. It keeps the last regression whose results were finite."""

    logs: Array
    optimizer: optax.OptState
    kept_logs: Array
    kept_coefficients: Array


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
    the noise and, with `fit_rates`, over the rates, which start at `rates`.
    """
    tuning, regression = _Adam(), _Regression(data, centres, degree)
    trend_columns, response = regression.trend_columns(), regression.response()
    # The search holds the hyperparameters in one vector, in the order of their record.
    start = jnp.append(jnp.log(rates), np.log([amplitude or tuning.amplitude, 1.0]))
    ranges = np.array(
        [tuning.rate_range] * len(rates) + [tuning.amplitude_range, tuning.noise_range]
    )
    optimizer = optax.adam(optax.linear_schedule(*tuning.step_sizes, tuning.steps), *tuning.decays)

    def improve(_: Array, old: _Ascent) -> _Ascent:
        at = _Hyperparameters(old.logs[:-2], old.logs[-2], old.logs[-1])
        coefficients, slopes = _condition(regression, trend_columns, response, at)
        if not fit_rates:
            slopes = slopes._replace(log_rates=jnp.zeros(len(rates)))
        gradient = jnp.hstack(slopes)
        is_finite = jnp.isfinite(gradient.sum() + coefficients.sum())
        update, state = optimizer.update(jnp.where(is_finite, gradient, 0), old.optimizer)
        return _Ascent(
            jnp.clip(old.logs + update, start - ranges, start + ranges),
            state,
            jnp.where(is_finite, old.logs, old.kept_logs),
            jnp.where(is_finite, coefficients, old.kept_coefficients),
        )

    count = len(centres)
    first = _Ascent(start, optimizer.init(start), start, jnp.zeros(count + trend_columns.shape[1]))
    found = lax.fori_loop(0, tuning.steps if amplitude is None else 1, improve, first)
    weights, trend = found.kept_coefficients[:count], found.kept_coefficients[count:]
    if degree == 2:
        size = len(rates) + 1
        trend = jnp.zeros((size, size)).at[np.triu_indices(size)].set(trend)
    return GP(centres, jnp.exp(found.kept_logs[:-2]), weights, trend)
