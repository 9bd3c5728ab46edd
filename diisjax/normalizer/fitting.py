"""What the ways of fitting a surrogate share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from diisjax.normalizer.batches import CHAINS, Batch, scores
from diisjax.normalizer.reduced import ReducedModel
from diisjax.runtime import linalg
from diisjax.runtime.errors import InputError

MARGIN = 1.3  # The barrier stands this far beyond the design's furthest point.
_LEAST_VARIANCE = 0.01  # Of a score in white coordinates: a frozen chain is not exact.
_OUTLYING = 6.0  # Times the median squared residual.
Rates = tuple[float, ...] | None


def join(batches: tuple[Batch, ...]) -> Batch:
    """One batch, whose mixing is that of the first."""
    bare = (batch._replace(mixing=None, counts=None) for batch in batches)  # type: ignore[arg-type]
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *bare)
    covariance = sum(batch.covariance for batch in batches) / len(batches)
    return joined._replace(covariance=covariance, mixing=batches[0].mixing)


def energy_weight(model: ReducedModel) -> Array | None:
    """Outside the exponential family, most of log C's bends are those of the data's own energy. So
    a surrogate takes that over, and only the rest is fitted."""
    return None if model.is_exponential else jnp.ones(())


def join_rest(model: ReducedModel, batches: tuple[Batch, ...]) -> Batch:
    """With the gradients of that rest."""
    batch = join(batches)
    if model.is_exponential:
        return batch
    own = jax.vmap(lambda eta: scores(model.form, eta, model.observed))(batch.eta)
    return batch._replace(chain_means=batch.chain_means - own[:, None])


def point_weights(batches: tuple[Batch, ...]) -> Array:
    """In proportion to the precision of each batch's mean scores. Their mean is 1."""
    each = jnp.array([batch.counts / (batch.mixing.time + 1e-6) for batch in batches])
    return jnp.repeat(each / each.mean(), len(batches[0].z))


def sample_worth(batches: tuple[Batch, ...]) -> Array:
    """For each batch, the share of an independent sample that one of its samples is worth, beside
    the best batch's."""
    times = jnp.array([jnp.maximum(batch.mixing.time, 1) for batch in batches])
    return times.min() / times


def mean_residual(residuals: Array, batches: tuple[Batch, ...], x: Array) -> Array:
    """Of the gradients at the white design points `x`: the mean that posterior draws would have.

    Only outliers change the weights. A fit's own follow each point's noise, which for a skewed
    score follows its mean, and that would bias its slope. So would the tail points, if a cubic
    term is left over: its gradient grows with |x|^2. A regression on that takes it out.
    """
    weights = point_weights(batches)
    squares = (residuals**2).sum(1) * jnp.where(weights > 0, weights, jnp.nan)
    usual = jnp.nanmedian(squares[::2])  # Of the draws, as all tail points may be wild.
    weights /= jnp.fmax(squares / (_OUTLYING * usual), 1) ** 2
    weights /= weights.sum()
    of_draws, radii = weights[::2] / weights[::2].sum(), (x**2).sum(1)
    radii = jnp.minimum(radii / (of_draws @ radii[::2] + linalg.TINY), _OUTLYING)
    mean, radii = weights @ residuals, radii - weights @ radii
    levers = weights * radii * -(of_draws @ radii[::2]) / (weights @ radii**2 + linalg.TINY)
    bias, by_chance = levers @ (residuals - mean), levers**2 @ (residuals - mean) ** 2
    return mean - bias * jnp.maximum(1 - by_chance / (bias**2 + linalg.TINY), 0)


def start_rates(fixed: Rates, inputs: int, start: float) -> Array:
    if fixed is not None and len(fixed) not in (1, inputs):
        raise InputError(
            f"length_scales has {len(fixed)} values, but the GP has {inputs} inputs. "
            f"Give one value or {inputs}."
        )
    return jnp.broadcast_to(jnp.array(fixed or start), (inputs,))


def reach_of(inputs: Array) -> Array:
    return MARGIN * jnp.sqrt((inputs**2).sum(1).max())


def whitening(eta: Array) -> tuple[Array, Array, Array]:
    """The design's centre and Cholesky factor, and the map from offsets to white coordinates."""
    spread = linalg.spread_of(eta)
    return eta.mean(0), spread, linalg.invert_lower(spread).T


def aligned_whitening(eta: Array, play: float = 0.0) -> tuple[Array, Array]:
    """As `whitening`, but each white axis stays near one parameter, as does the noise.

    Axes whose length is within `play` of 1, among standardized parameters, are left as they are.
    """
    factor = linalg.spread_of(eta)
    scale = jnp.linalg.norm(factor, axis=1)[:, None]
    axes, lengths, _ = jnp.linalg.svd(factor / scale)
    lengths = jnp.where(jnp.abs(lengths - 1) < play, 1, lengths)
    return scale * (axes * lengths) @ axes.T, (axes / lengths) @ axes.T / scale


def gradient_variances(batches: tuple[Batch, ...], directions: Array) -> Array:
    """Of the mean scores along `directions` [e, r].

    A point's own four chains estimate this poorly, but they alone reveal one that straddles two
    phases. So the pooled variance is the floor.
    """

    def of(batch: Batch) -> Array:
        pooled = ((batch.covariance @ directions) * directions).sum(0) + _LEAST_VARIANCE
        own = (batch.chain_means @ directions).var(1, ddof=1) / CHAINS
        return pooled * (batch.mixing.time + 1e-3) / batch.statistics.shape[1] + 0.25 * own

    return jnp.concatenate([*map(of, batches)])


def value_and_gradients(mean: Callable[[Array], Array], offsets: Array) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(mean, offsets)
    return values, pull_back(jnp.ones_like(values))[0]
