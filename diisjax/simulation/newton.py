"""The damped Newton step by which every search for the posterior's mode advances.

With g the gradient of the log posterior and H its Hessian, Newton's step is S g, for the covariance
S = (-H)^-1 of Laplace's approximation. The decrement g' S g is the squared length of that step in
posterior sd, and the search ends once it is small.

A simulated log likelihood has derivatives, but no value. So in place of a line search, each step is
judged by the slope along it at its end. If the log posterior were quadratic, that slope would be 0
after a full step, and minus the slope at the start after a step that was twice too long.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.modelling.model import Posterior
from diisjax.normalizer.target import Target
from diisjax.runtime.staging import choose, stage
from diisjax.runtime.types import Count, Flag, Real

LogLikelihood = Callable[[Array], Array]  # Of one `theta`.


class ModeSearch(NamedTuple):
    """The state of a search. `z + step` is the point to try next, and in the end the answer.

    Attributes:
        z: the last point that was accepted.
        step: the step from there.
        gain: the slope at `z` along `step`, which is the rise that it promises to first order.
        covariance: that of Laplace's approximation at `z`.
        autocorrelation: the chains' time, for the denominator and for the numerator. It is in
            samples during a search, and in multiples of the thinning at its end.
        trial: `z + step`, once for each design point.
        steps: how many have been made.
        unfinished: whether another follows.
        stretch: the factor by which the search has lengthened its chains.
    """

    z: Array
    step: Array
    gain: Array
    covariance: Array
    autocorrelation: Array
    trial: Array
    steps: Count
    unfinished: Flag
    stretch: Count = np.int64(1)


@stage()
def starting_point(model: Posterior) -> Array:
    """The model's own guess, as a `z`."""
    return model.prior.starting_point(model.guess())


@stage("points")
def begin_search(z: Array, points: int) -> ModeSearch:
    """A search whose first trial is at `z`."""
    z = z.astype(jnp.float64)  # A weak type would have the next stages compiled twice.
    return ModeSearch(
        z=z,
        step=jnp.zeros_like(z),
        gain=np.inf * jnp.ones(()),
        covariance=jnp.eye(len(z)),
        autocorrelation=jnp.ones(2),
        trial=jnp.broadcast_to(z, (points, len(z))),
        steps=np.int64(0),
        unfinished=np.True_,
    )


def _curvature_at_kinks(target: Target, z: Array) -> Array:
    """For each coordinate in which the log prior is straight, the curvature that its kink holds.

    Such a prior, like Laplace's, has no second derivative to show. But the mean curvature of a log
    density equals the mean square of its slope, which then stands in.
    """

    def log_prior(z: Array) -> Array:
        theta, log_jacobian = target.prior.constrain(z)
        return target.log_prior(theta) + log_jacobian

    slope, bend = jax.jvp(jax.grad(log_prior), (z,), (jnp.ones_like(z),))
    return jnp.where(bend == 0, slope**2, 0)


def _laplace(target: Target, log_likelihood: LogLikelihood, z: Array) -> tuple[Array, Array]:
    """The gradient g of the log posterior at `z`, and the covariance S.

    Away from the mode, -H need not be positive definite. Taking the absolute values of its
    eigenvalues makes every step point uphill. It is first scaled to a unit diagonal, so that the
    parameters' units do not matter.
    """

    def log_posterior(z: Array) -> Array:
        theta, log_jacobian = target.prior.constrain(z)
        return target.log_prior(theta) + log_jacobian + log_likelihood(theta)

    gradient, times_hessian = jax.linearize(jax.grad(log_posterior), z)
    hessian = lax.map(times_hessian, jnp.eye(len(z)), batch_size=64)
    hessian -= jnp.diag(_curvature_at_kinks(target, z))
    is_flat = jnp.diagonal(hessian) == 0
    hessian -= jnp.diag(jnp.where(is_flat, 1.0, 0.0))  # On a plateau, any width will do.
    scale = (jnp.abs(jnp.diagonal(hessian)) + 1e-100) ** -0.5
    values, vectors = jnp.linalg.eigh(hessian * scale * scale[:, None], symmetrize_input=False)
    vectors *= scale[:, None]
    return gradient, vectors / jnp.maximum(jnp.abs(values), 1e-12) @ vectors.T


@dataclasses.dataclass(frozen=True)
class DampedNewton:
    """Newton's method within a trust region, whose size is measured by the gain of a step.

    Attributes:
        gain_growth: a step may promise so many times the gain of the last,
        free_gain: and this much more. Chains that are frozen show no curvature, so larger values
            let a step run far off. Smaller ones take more steps from a poor guess.
        slope_kept: a step was too short if more than this share of the slope is left at its end,
            and too long if that much is reversed. A lower share would react to noise.
        retreat: after one that was too long, this share of it is tried. A larger share may have to
            retreat again, and a smaller one gives up ground.
        least_gain: the search ends rather than retreat to a step that promises less.
        most_steps: it also ends after so many, and leaves the rest to the rounds.
    """

    gain_growth: float = 3.0
    free_gain: float = 10.0
    slope_kept: float = 0.8
    retreat: float = 0.3
    least_gain: float = 0.1
    most_steps: int = 60

    def advance(
        self,
        target: Target,
        search: ModeSearch,
        log_likelihood: LogLikelihood,
        tolerance: Real,
        is_usable: Flag = np.True_,
    ) -> ModeSearch:
        """Accept the trial point and step on from there, or else retreat.

        Args:
            log_likelihood: it need only be right up to second order at the trial point.
            tolerance: the decrement at which to end. Slopes within twice this count as noise.
            is_usable: False if nothing could be learned at the trial point.
        """
        here = search.trial[0]
        gradient, covariance = _laplace(target, log_likelihood, here)
        newton = covariance @ gradient
        decrement = gradient @ newton
        slope = gradient @ search.step

        # Chains that are still drifting overstate the curvature, so that the steps fall short and
        # the slope stays. The next one then aims at twice the last one's gain.
        fell_short = (slope > self.slope_kept * search.gain) & (decrement > 2 * tolerance)
        wanted = jnp.where(fell_short, jnp.maximum(2 * search.gain / decrement, 1), 1)
        trusted_gain = jnp.where(search.steps == 0, decrement / 2, self.gain_growth * search.gain)
        excess_gain = decrement / (trusted_gain + self.free_gain)
        # The map to a bounded parameter flattens out, so its coordinate moves by at most 1.
        bounded_stride = jnp.abs(newton * target.prior.is_bounded).max()
        damping = 1 / jnp.maximum(1 / wanted, jnp.maximum(excess_gain, bounded_stride))

        overshot = slope < -self.slope_kept * search.gain - 2 * tolerance
        retreats = overshot | ~jnp.isfinite(decrement) | ~is_usable
        back = search.z, self.retreat * search.step, self.retreat * search.gain, search.covariance
        forward = here, damping * newton, damping * decrement, covariance
        z, step, gain, covariance = choose(retreats, back, forward)
        has_more_to_gain = jnp.where(retreats, gain > self.least_gain, decrement > tolerance)
        return search._replace(
            z=z,
            step=step,
            gain=gain,
            covariance=covariance,
            trial=jnp.broadcast_to(z + step, search.trial.shape),
            steps=search.steps + 1,
            unfinished=has_more_to_gain & (search.steps < self.most_steps),
        )
