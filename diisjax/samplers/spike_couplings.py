"""Which elements the sweep of `spike_sweep.py` moves together, and which it visits more often.

Plain Gibbs sampling under a spike-and-slab prior is slow where elements are correlated, and the
slowest element sets the length of every chain. The population shows where that is so.

- An element cannot leave or enter while its neighbours hold the values that suit its own. So those
  that are nearly always included *follow* each change of the others, by their regression.
- Of two *rivals* that explain the same thing, the posterior seldom has both or neither. So the
  sweep also visits such pairs, and draws which of the two is included.
- An element that is included with probability p, and with probability q given the others, needs at
  least p (1 - p) / E[q (1 - q)] visits to forget its state. The slowest get further visits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.priors.selection import Selection
from diisjax.runtime import linalg
from diisjax.runtime.types import Floats, Ints
from diisjax.samplers.spike_conditional import Conditional


class Couplings(NamedTuple):
    """The notation is that of `spike_frame.py`, with P for the precision of s.

    Attributes:
        shifts: B, whose row j says how the followers change as element j rises by 1. The rows of
            the followers themselves are 0.
        precision: (I + B) P (I + B)', the precision of such joint changes. It does not link the
            followers with the others.
        further: the elements [visits, 2] of the further visits. The number of elements stands for
            none, so a row holds two rivals, a single element, or nothing.
    """

    shifts: Floats
    precision: Floats
    further: Ints


class _Tuning(NamedTuple):
    """The tuning of `find_couplings`.

    Attributes:
        following: an element follows if at least this share of the chains include it. A lower share
            frees the others more, but more sweeps are rejected, as a 0 cannot follow.
        further_share: there are at most so many pairs of rivals for each element, and as many slow
            elements. More would crowd out the ordinary visits, as sweeps must be shortened.
        least_variance: an indicator that varies less is not worth further visits.
    """

    following: float = 0.985
    further_share: float = 0.08
    least_variance: float = 0.02


def _strongest(strengths: Array, count: int) -> tuple[Array, Array]:
    """Return the places of the largest `strengths`, and whether each is positive."""
    values, places = lax.top_k(strengths.ravel().astype(jnp.float32), count)
    return places.astype(int), values > 0


def find_couplings(prior: Selection, precision: Array, slope: Array, s: Array) -> Couplings:
    """Return the couplings that suit the chains at `s`, under the frame's normal approximation."""
    tuning, size, is_included = _Tuning(), len(precision), 1.0 * (s != 0)
    follows = is_included.mean(0) >= tuning.following
    among_followers = jnp.where(follows & follows[:, None], precision, np.eye(size))
    to_followers = jnp.where(~follows & follows[:, None], precision, 0)
    shifts = -jnp.linalg.solve(among_followers, to_followers).T
    directions = np.eye(size) + shifts
    coupled = directions @ precision @ directions.T

    sd, count = jnp.diagonal(coupled) ** -0.5, math.ceil(size * tuning.further_share)
    covariance = linalg.covariance(is_included)
    varies = (jnp.diagonal(covariance) > tuning.least_variance) & ~follows & ~prior.is_in_block
    rivalry = -covariance * jnp.abs(coupled) * sd * sd[:, None]
    places, are_rivals = _strongest(
        jnp.triu(jnp.where(varies & varies[:, None], rivalry, 0)), count
    )
    rivals = jnp.where(are_rivals, jnp.stack(divmod(places, size)), size).T

    means = s + (slope - s @ precision) @ directions.T * sd**2
    q = jax.nn.sigmoid(Conditional(means, sd, prior.log_atoms(s != 0), None).log_odds())
    slowness = jnp.diagonal(covariance) / ((q * (1 - q)).mean(0) + 1e-9)
    places, is_slow = _strongest(jnp.where(varies, slowness, 0), count)
    slow = jnp.column_stack([jnp.where(is_slow, places, size), np.full(count, size)])
    return Couplings(shifts, coupled, jnp.concatenate([rivals, slow]))
