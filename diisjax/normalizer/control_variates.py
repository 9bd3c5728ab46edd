"""Make the chains' mean scores more exact by subtracting control variates.

A control variate K is a function of a simulated data set whose mean under the model is known to be
0, such as the score of the pseudo-likelihood. So for any matrix B,

    E[score - B K] = E[score] = grad log C,

and the variance is least if B is the coefficient of the regression of the score on K. This is the
method of Dellaportas and Kontoyiannis (2012, "Control variates for estimation based on reversible
Markov chain Monte Carlo samplers").

Each half of the design gets the coefficient that the other half gave. Its means then stay unbiased,
and their spread between chains still measures their noise.

K has mean 0 within each phase too, so a chain that is stuck looks no different from one that mixes.
The checks on mixing therefore see the scores as they were simulated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from diisjax.normalizer import design
from diisjax.runtime import linalg


class _Regression(NamedTuple):
    """The tuning of `adjusted_means`. With N observations of c control variates, the noise in B
    raises the variance that is left by a factor of about N / (N - c).

    Attributes:
        ample: consecutive samples are merged while N stays above this many times c. Longer
            stretches of a chain give the coefficient that is best for its whole mean.
        least: with fewer observations than this many times c, nothing is subtracted.
        ridge: the share of the other half's products of control variates that is added. Without it,
            a rare event that only the other half has could get any coefficient. More shrinks B.
    """

    ample: float = 20.0
    least: float = 1.5
    ridge: float = 0.01


def _observations(points: int, segments: int) -> int:
    """The degrees of freedom in half of a design, with so many segments at each point."""
    return points // 2 * (segments - 1)


def _segments_per_chain(points: int, chains: int, samples: int, controls: int) -> int:
    """The fewest equal parts of a chain that leave ample observations, or else its samples."""
    for count in range(1, samples):
        is_ample = _observations(points, chains * count) >= _Regression().ample * controls
        if samples % count == 0 and is_ample:
            return count
    return samples


def _corrections(scores: Array, controls: Array, means: Array) -> Array:
    """B K for the chains' `means` of K, [points, chains, c]. B comes from the `scores` and the
    `controls`, which are [points, chains, segments, ...], of all points or of the first ones."""

    def products(half: np.ndarray) -> tuple[Array, Array]:
        # The scores' mean differs between the points, so both are centred at each.
        centred = (own[half] - own[half].mean((1, 2), keepdims=True) for own in (scores, controls))
        response, regressors = (own.reshape(-1, own.shape[-1]) for own in centred)
        return regressors.T @ regressors, regressors.T @ response

    def coefficient(gram: Array, cross: Array, other_gram: Array) -> Array:
        factor = linalg.cholesky(gram + _Regression().ridge * other_gram, ridge=1e-9)
        return cho_solve((factor, True), cross)

    first, second = map(products, design.halves(len(scores)))
    from_first = means @ coefficient(*first, second[0])
    from_second = means @ coefficient(*second, first[0])
    is_first, _ = design.halves(len(means))
    return jnp.where(is_first[:, None, None], from_second, from_first)


def adjusted_means(means: Array, control_means: Array, stretches: Array, whiten: Array) -> Array:
    """Each chain's mean score less its regression on the control variates, [points, chains, e].

    Args:
        means: [points, chains, e], each chain's mean score.
        control_means: [points, chains, c], its mean control variates.
        stretches: [points, chains, samples, e + c], the means of both over the steps that led to
            each sample. Those of the first points may be enough for the regression.
        whiten: [e, e], to coordinates in which the scores are uncorrelated and have variance 1.
    """
    scores, controls = jnp.split(stretches, [len(whiten)], -1)
    points, chains, samples, size = controls.shape
    if _observations(points, chains * samples) < _Regression().least * size:
        return means
    segments = _segments_per_chain(points, chains, samples, size)

    def merged(values: Array) -> Array:
        return values.reshape(points, chains, segments, samples // segments, -1).mean(3)

    corrections = jnp.nan_to_num(_corrections(merged(scores), merged(controls), control_means))

    # Only the share of the correction that proves to lessen the chains' spread is subtracted.
    def deviations(values: Array) -> Array:
        return (values - values.mean(1, keepdims=True)) @ whiten

    explained = (deviations(means) * deviations(corrections)).sum()
    share = explained / ((deviations(corrections) ** 2).sum() + linalg.TINY)
    return means - jnp.clip(share, 0, 1) * corrections
