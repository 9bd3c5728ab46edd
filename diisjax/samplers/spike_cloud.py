"""The reference distribution from which the evidence is bridged under a spike-and-slab prior.

Bridge sampling needs a normalized distribution that resembles the posterior, and a normal one has
no exact zeros. So in the coordinates of `spike_frame.py`, the reference has three factors:

- The elements of s, or their blocks, are included independently, each about as often as in the
  posterior draws.
- Given the set I of included elements, s_I follows the frame's approximation with the rest held at
  0. That is a normal with the precision P_II and the mean P_II^(-1) slope_I.
- The coordinates of w are independent normals, with the draws' means and standard deviations.

The first half of the draws fits the reference, and only the second half enters the bridge. Using
the same draws for both would bias the evidence.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import norm

from diisjax.priors.selection import Selection
from diisjax.runtime import rng
from diisjax.runtime.staging import stage
from diisjax.samplers.spike_frame import Sheared


def _included_values(
    frame: Sheared, is_included: Array, s: Array, noise: Array, is_new: Array
) -> tuple[Array, Array]:
    """Return one point's s, and its log density given which elements are included.

    A new point is drawn, from the standard normal `noise`. Any other keeps its `s`. With
    P_II = L L', the vector L' s_I - L^(-1) slope_I is standard normal, and the Jacobian is det L.
    """
    # Rows of the identity stand in for the excluded elements, so that the shapes are fixed.
    both_included = is_included & is_included[:, None]
    root = jnp.linalg.cholesky(jnp.where(both_included, frame.precision, np.eye(len(s))))
    centre = solve_triangular(root, jnp.where(is_included, frame.slope, 0), lower=True)
    drawn = jnp.where(is_included, solve_triangular(root.T, centre + noise), 0)
    s = jnp.where(is_new, drawn, s)
    log_jacobian = jnp.log(jnp.diagonal(root)).sum()
    return s, log_jacobian + norm.logpdf(s @ root - centre).sum(where=is_included)


@stage(light=False)
def cloud(
    key: rng.Key, prior: Selection, frame: Sheared, params: dict[str, Array]
) -> tuple[Array, Array]:
    """Return points z, and the log density of the reference at them.

    The points are the second half of the draws `params`, followed by as many from the reference.
    """
    all_s, all_w = frame.from_z(prior.spiked, prior.places(params))
    fitting_s, kept_s = jnp.split(all_s, 2)
    fitting_w, kept_w = jnp.split(all_w, 2)
    half = len(kept_s)

    # Laplace's rule of succession keeps every probability away from 0 and 1.
    probability = (jnp.sum(fitting_s != 0, 0) + 1) / (half + 2)
    newly_included = (rng.uniform(rng.fold_in(key, 0), kept_s.shape) < probability)[:, prior.firsts]
    is_included = jnp.concatenate([kept_s != 0, newly_included])
    log_inclusion = jnp.log(jnp.where(is_included, probability, 1 - probability))
    log_inclusion = log_inclusion[:, np.unique(prior.firsts)].sum(1)

    noise = rng.normal(rng.fold_in(key, 1), is_included.shape)
    is_new = np.arange(2 * half) >= half
    points = (is_included, jnp.concatenate([kept_s, kept_s]), noise, is_new)
    s, log_values = lax.map(lambda point: _included_values(frame, *point), points)

    mean, sd = fitting_w.mean(0), fitting_w.std(0)
    w = jnp.concatenate([kept_w, mean + sd * rng.normal(rng.fold_in(key, 2), kept_w.shape)])
    # The Jacobian of the map from (s, w) to z is the determinant of the factor.
    log_others = norm.logpdf(w, mean, sd).sum(1) - jnp.log(jnp.diagonal(frame.factor)).sum()
    return frame.to_z(prior.spiked, s, w), log_values + log_others + log_inclusion
