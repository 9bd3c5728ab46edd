"""The output of one round of simulation, as the arrays that a surrogate is fitted to.

The key fact is that the gradient of log C is a mean under the model:

    grad log C(eta) = E[ grad energy(eta, S(Y)) ].

The gradient inside the brackets is called the score here. In an exponential family it is just S.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from diisjax.normalizer.control_variates import adjusted_means
from diisjax.normalizer.mixing import ChainMixing, is_out_of_equilibrium, measure_mixing
from diisjax.normalizer.reduced import Form, ReducedModel
from diisjax.runtime import linalg
from diisjax.runtime.staging import LIGHT_PARAMETERS, stage
from diisjax.runtime.types import Flag, Floats, Real, certain

CHAINS = 4  # At each design point: two start at the data, and one at each extreme.
# The search for the posterior takes so many samples from each chain. More would give it a better
# covariance, and make each of its steps slower. Every recording has room for them, so that the
# search and the rounds share one compiled simulator.
SEARCH_SAMPLES = 10


@dataclasses.dataclass(frozen=True)
class Recording:
    """What is kept from each run of the chains.

    Attributes:
        room: the most samples of one chain.
        rows: how many single rows are kept from each sample, for each group of independent rows.
        as_scores: whether to keep the scores in place of the statistics, which may be very long.
        keeps_states: whether the chains' last states are kept, to carry on from in the next round.
        has_extremes: whether some chains start at overdispersed states. Without them, a constant
            statistic may mean a stuck chain.
        has_controls: whether to evaluate the model's control variates.
        row_share: the size of a simulated data set, as a share of the observed one. Its statistics
            are scaled up to have the right mean, and so have 1 / row_share times the variance.
        detailed_points: if set, only so many design points keep their samples, and any others keep
            just their chains' means. The samples give the covariance of the scores, the
            autocorrelation time and the coefficients of the control variates. A design that is
            enlarged for a small error needs no better ones, and every rank would have to hold them.
    """

    room: int
    rows: int = 0
    as_scores: bool = False
    keeps_states: bool = False
    has_extremes: bool = True
    has_controls: bool = False
    row_share: float = 1.0
    detailed_points: int | None = None

    def scores(self, form: Form, eta: Array, kept: Array) -> Array:
        """The scores at one `eta`, from what `Runs.statistics` holds."""
        return kept if self.as_scores else scores(form, eta, kept)


class Runs(NamedTuple):
    """The raw output of the chains, with a leading axis over the blocks of work.

    `statistics`, `rows` and `segments` have only the blocks of any `Recording.detailed_points`.
    """

    statistics: Float[Array, "blocks room lanes s"]
    # The mean score over every step, and not only the samples, in each half of the run.
    means: Float[Array, "blocks 2 lanes e"]
    full: Float[Array, "blocks lanes"]  # The samples at which the chain had reached its capacity.
    rows: Int[Array, "blocks room lanes kept groups items"] | None
    # The mean score and then the mean control variates, over the steps that led to each sample.
    segments: Float[Array, "blocks room lanes e+c"] | None = None
    control_means: Float[Array, "blocks lanes c"] | None = None  # Over the whole run.

    def without_samples(self) -> "Runs":
        """Only what is known of each chain as a whole."""
        return self._replace(statistics=None, rows=None, segments=None)  # type: ignore[arg-type]


class Batch(NamedTuple):
    """One round's simulations, by design point.

    `statistics`, `rows` and `out_of_equilibrium` have only any `Recording.detailed_points`.

    Attributes:
        z: the design points.
        eta: their natural parameters.
        statistics: the samples, chain after chain. They are scores if the recording says so.
        chain_means: each chain's mean score, which estimates the gradient of log C.
        covariance: that of the scores of a data set like the observed one, averaged over the
            points.
        rows: single simulated rows, if the model has independent ones.
        full: the share of the samples at which the chain had reached its capacity.
        out_of_equilibrium: whether some samples are far from equilibrium.
        mixing: how well the chains mixed.
        counts: False for a copy of the latest batch that only fills a place. It adds no weight
            to that batch.
        noise_factor: the variance of `chain_means`, over that of plain means of whole data sets.
            Control variates lower it, and smaller simulated data sets raise it.
    """

    z: Float[Array, "points d"]
    eta: Float[Array, "points e"]
    statistics: Float[Array, "detailed samples s"]
    chain_means: Float[Array, "points chains e"]
    covariance: Float[Array, "e e"]
    rows: Int[Array, "detailed rows groups items"] | None
    full: Float[Array, " points"]
    out_of_equilibrium: Bool[Array, " detailed"]
    mixing: ChainMixing
    counts: Flag = np.True_
    noise_factor: Real = np.float64(1)

    @property
    def time_of_means(self) -> Array:
        """So many samples of a chain tell as much about the mean score as one independent one."""
        return self.mixing.time * self.noise_factor


def scores(form: Form, eta: Array, statistics: Floats) -> Array:
    """The gradient of the energy at one `eta`, for statistics of shape [..., s]."""
    if form.is_exponential:
        return jnp.asarray(statistics)
    score = jax.grad(form.energy)
    return jnp.vectorize(lambda one: score(eta, one), signature="(s)->(e)")(statistics)


@stage("recording", "samples", light=lambda model, *_: model.prior.size <= LIGHT_PARAMETERS)
def summarize(
    model: ReducedModel, z: Array, runs: Runs, recording: Recording, samples: int
) -> Batch:
    """Arrange the first `samples` of each run by design point, and measure how they mixed."""

    def by_point(raw: Array, *shape: int) -> Array:
        points = len(raw) * raw.shape[2] // CHAINS
        return raw[:, :samples].swapaxes(1, 2).reshape(points, *shape)

    eta = model.natural_at(z)
    statistics = by_point(runs.statistics, CHAINS, samples, -1)
    detailed = len(statistics)
    score = jax.vmap(lambda *point: recording.scores(model.form, *point))(
        eta[:detailed], statistics
    )
    chain_means = runs.means.mean(1).reshape(len(z), CHAINS, -1)

    centred = score - score.mean((1, 2), keepdims=True)
    pooled = centred.reshape(-1, centred.shape[-1])
    covariance = pooled.T @ pooled / (len(pooled) - detailed)

    # Mixing is judged on whitened scores, so that a slow combination of them cannot hide. A score
    # that varies only by rounding must not be magnified into one that seems to vary.
    rounding = jnp.diag((1e-10 * chain_means.mean((0, 1))) ** 2)
    whiten = linalg.invert_lower(linalg.cholesky(covariance + rounding)).T
    is_stuck = jnp.any(jnp.diagonal(covariance) == 0) & (not recording.has_extremes)

    def whitened(means: Array) -> Array:
        return (means - means.mean(1, keepdims=True)) @ whiten

    plain_means, noise_factor = whitened(chain_means), jnp.ones(()) / recording.row_share
    if runs.segments is not None:
        segments = by_point(runs.segments, CHAINS, samples, -1)
        control_means = certain(runs.control_means).reshape(len(z), CHAINS, -1)
        chain_means = adjusted_means(chain_means, control_means, segments, whiten)
        before, after = (
            (own**2).sum() + linalg.TINY for own in (plain_means, whitened(chain_means))
        )
        noise_factor *= after / before
    # The chains' means may show a bias that is too small for the samples to show, and yet matters.
    are_sharper = runs.segments is not None or recording.row_share < 1
    sharper = whitened(chain_means) / recording.row_share**0.5 if are_sharper else None

    if recording.as_scores:  # The energies are not known then, so no point can be flagged.
        energies = jnp.zeros(score.shape[:-1])
    else:
        energy = jnp.vectorize(model.energy, signature="(e),(s)->()")
        energies = energy(eta[:detailed, None, None], statistics)
    return Batch(
        z,
        eta,
        statistics.reshape(detailed, CHAINS * samples, -1),
        chain_means,
        covariance * recording.row_share,
        None if runs.rows is None else by_point(runs.rows, -1, *runs.rows.shape[-2:]),
        runs.full.reshape(len(z), CHAINS).mean(1) / samples,
        is_out_of_equilibrium(energies),
        measure_mixing(centred @ whiten, plain_means[:detailed], is_stuck, sharper),
        noise_factor=noise_factor,
    )
