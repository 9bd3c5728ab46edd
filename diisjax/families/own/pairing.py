"""Which statistic belongs to which parameter, as the user's own simulator shows it.

In an exponential family, raising one natural parameter by h moves the statistics' mean by about h
times the column of their covariance that belongs to it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.modelling.model import Model
from diisjax.runtime import linalg, rng
from diisjax.runtime.staging import stage

_STEPS = 300  # Of which the first half are dropped.
_SHIFT = 1.5  # In sd: well above the noise, and still nearly linear.
_TRIES = 6  # Each may change the nudge thirtyfold.
_DECISIVE = 4.0  # The order given stands unless its misfit is this many times the best one's.


def _moments(key: rng.Key, model: Model, theta: Array) -> tuple[Array, Array]:
    step = model.kernel(jnp.broadcast_to(theta, (model.lanes, len(theta))))

    def advance(state: Array, index: Array) -> tuple[Array, Array]:
        state = step(rng.fold_in(key, index), state)
        return state, model.statistics(state)

    start = model.initial(key, jnp.zeros(model.lanes, int))
    rows = lax.scan(advance, start, jnp.arange(_STEPS))[1][_STEPS // 2 :].reshape(-1, len(theta))
    return rows.mean(0), linalg.covariance(rows)


@stage(light=False)
def by_simulation(key: rng.Key, model: Model) -> Array:
    """For each statistic, its parameter's place."""
    theta = model.prior.constrain(model.prior.starting_point(model.guess()))[0]
    size, (mean, covariance) = len(theta), _moments(key, model, theta)
    whiten = linalg.invert_lower(linalg.cholesky(covariance, 1e-6))

    def misfits(place: Array) -> Array:
        def nudged(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            nudge = carry[0]
            other_mean, other_covariance = _moments(key, model, theta.at[place].add(nudge))
            shift = whiten @ (other_mean - mean)
            expected = whiten @ (covariance + other_covariance) * nudge / 2
            length = jnp.nan_to_num(jnp.linalg.norm(shift), nan=np.inf)
            misfit = jnp.linalg.norm(expected - shift[:, None], axis=0) / length
            return nudge * jnp.clip(_SHIFT / length, 1 / 30, 30), misfit

        first = jnp.diagonal(covariance).max() ** -0.5
        return lax.fori_loop(0, _TRIES, nudged, (first, jnp.zeros(size)))[1]

    misfit = lax.map(misfits, jnp.arange(size))  # [parameter, statistic]
    best, given = misfit.argmin(0), np.arange(size)
    worst = misfit.min(0).max()
    is_clear = (jnp.diagonal(misfit).max() > _DECISIVE * worst) & (worst < 1 / _DECISIVE)
    return jnp.where(is_clear & jnp.all(jnp.sort(best) == given), best, given)
