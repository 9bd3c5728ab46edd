"""Monte Carlo estimates of the mass of each annulus, and of the bounds on its weight.

This is Step 4 of the paper's Algorithm 1. With w = pi / q_i at points drawn from the proposal q_i,

    pi(A_i) = mean of w,    s_i = (min of w) / margin,    S_i = (max of w) * margin.

The margin is above 1, since a sample misses the true extremes. It takes the place of the paper's
eta_i. Whether it was enough is checked while drawing, by `audit.py`.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag
from diisjax.samplers.annuli import Annuli, Proposer

# The share of the target beyond the annuli at which their number stops doubling: a fifth of a draw
# in 10,000. A smaller share costs further surveys, and a larger one cuts off more of the tails.
NEGLIGIBLE = 2e-5

# It stands for log 0. Being finite, it gives no NaN in an annulus where the target vanishes.
_LOG_ZERO = -1e200


@dataclasses.dataclass(frozen=True)
class _SurveyAnnulus:
    """The survey of one annulus, as a block of work.

    Attributes:
        points: the number of points to draw.
        most_at_once: the points that are evaluated together. More take more memory, and fewer
            vectorize less well.
    """

    points: int
    most_at_once: int = 2048

    @property
    def is_light(self) -> bool:
        """Whether there is too little work to repay optimizing its code."""
        return self.points <= 512

    def __call__(self, annulus: Array, key: rng.Key, proposer: Proposer) -> Array:
        """Return the logs of the mean, least and greatest weight, and the mean's relative variance.

        The radii are stratified. The variance ignores that, and so errs on the high side.
        """
        chunks = math.ceil(self.points / self.most_at_once)
        chunk_size = math.ceil(self.points / chunks)

        def log_weights_of(chunk: Array) -> Array:
            jitter = rng.uniform(rng.fold_in(key, annulus, chunk, 0), (chunk_size,))
            quantiles = (jitter + np.arange(chunk_size)) / chunk_size
            annuli = jnp.full(chunk_size, annulus)
            return proposer.propose(rng.fold_in(key, annulus, chunk, 1), annuli, quantiles)[1]

        log_weights = jnp.maximum(lax.map(log_weights_of, jnp.arange(chunks)).ravel(), _LOG_ZERO)
        peak = log_weights.max()
        weights = jnp.exp(log_weights - peak)
        mean = weights.mean()
        relative_variance = ((weights**2).mean() / mean**2 - 1) / len(weights)
        return jnp.array([peak + jnp.log(mean), log_weights.min(), peak, relative_variance])


def _mass_outside(shares: Array, count: Count) -> Array:
    """Extrapolate the share of the target beyond the last annulus, from the annuli's `shares`.

    Let the outermost eighth of the annuli have the share m, which is rho times that of the eighth
    before. If the mass goes on falling at that rate, m (rho + rho^2 + ...) = m rho / (1 - rho) is
    left. A mass that does not fall at all gets a rho just below 1.
    """
    eighth_from_end = (count - 1 - jnp.arange(len(shares))) // jnp.maximum(count // 8, 1)
    last, before = (eighth_from_end == np.arange(2)[:, None]) @ shares
    decay = jnp.minimum(last / (before + TINY), 0.99)
    return jnp.minimum(last * decay / (1 - decay), 1)


@stage()
def _extended(annuli: Annuli, rows: Array, added: Count, margin: float) -> Annuli:
    """Return `annuli` with the first `added` of the `rows` from `_SurveyAnnulus` appended."""
    index = jnp.arange(len(rows))
    count = annuli.count + added
    is_new = (index >= annuli.count) & (index < count)
    widening = jnp.log(margin) * np.array([0, -1, 1, 0])  # It moves the two bounds apart.
    new = (rows[index - annuli.count] + widening).T
    old = jnp.array([annuli.log_mass, annuli.log_lower, annuli.log_upper, annuli.relative_variance])
    log_mass, log_lower, log_upper, relative_variance = jnp.where(is_new, new, old)

    scaled = jnp.exp(log_mass - log_mass.max())
    shares = scaled / scaled.sum()
    log_total = log_mass.max() + jnp.log(scaled.sum())
    has_mass = log_total > _LOG_ZERO / 10
    return Annuli(
        count,
        log_mass,
        log_lower,
        log_upper,
        relative_variance,
        mass_error=jnp.sqrt(shares**2 @ jnp.maximum(relative_variance, 0)),
        mass_outside=jnp.where(has_mass, _mass_outside(shares, count), 1),
        # Rejection accepts with the probability sum_i pi(A_i) / sum_i S_i.
        cost=jnp.exp(log_upper - log_total).sum(),
    )


def doubled(
    key: rng.Key,
    proposer: Proposer,
    annuli: Annuli,
    points: int,
    margin: float,
    communicator: Communicator,
) -> Annuli:
    """Return `annuli` with as many again surveyed, or with the first M if there are none yet."""
    shells = proposer.shells
    done = on_host(annuli.count)
    added = numpy_for(done).where(done == 0, np.int64(shells.first_count), done)
    rows = map_blocks(
        _SurveyAnnulus(points),
        (key, proposer),
        shells.most_count,
        communicator,
        first=done,
        count=added,
    )
    return _extended(annuli, rows, added, margin)


def survey(
    key: rng.Key,
    proposer: Proposer,
    points: int,
    margin: float,
    communicator: Communicator,
    negligible: float = NEGLIGIBLE,
) -> Annuli:
    """Survey the first M annuli, and double M while more than `negligible` lies beyond them.

    Each annulus gets `points` points. The doubling also stops when the shells run out.
    """
    most_count = proposer.shells.most_count

    def needs_more(annuli: Annuli) -> Flag:
        count, outside = on_host((annuli.count, annuli.mass_outside))
        return (count == 0) | ((count < most_count) & (outside > negligible))

    def double(annuli: Annuli) -> Annuli:
        return doubled(key, proposer, annuli, points, margin, communicator)

    no_mass = np.full(most_count, -np.inf)
    unknown = np.float64(1)
    unsurveyed = Annuli._make(
        [np.int64(0), no_mass, no_mass, no_mass, np.zeros(most_count), unknown, unknown, unknown]
    )
    return repeat(needs_more, double, unsurveyed, key, proposer)
