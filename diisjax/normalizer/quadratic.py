"""The route for a numerator that sums over only a few missing values.

Its log C is a small correction to the data's energy. Every derivative beyond the first is about the
share of missing values times that of the denominator, so a quadratic leaves next to nothing:

    log C(centre + u) = constant + E[S] . u + u' Cov(S) u / 2.

The draws then pay for one matrix product, where an exact sum would visit every way to fill in the
missing values. The usual check on gradients measures what the quadratic misses.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from diisjax.normalizer import fitting
from diisjax.normalizer.batches import Batch
from diisjax.normalizer.means import Corrected
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.route import Route, Workload
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime.staging import LIGHT_PARAMETERS, stage

# The route is chosen if no parameter loses much more than this share of its data. The misfit grows
# in proportion, and is largest where a category is so rare that the prior bounds its threshold.
MOST_MISSING = 0.05


@stage(light=lambda batches: batches[0].eta.shape[1] <= LIGHT_PARAMETERS)
def emulate(batches: tuple[Batch, ...]) -> Surrogate:
    """The quadratic levels off beyond the design, and then lies below the convex log C. In a
    numerator that can create no mass, so it needs no barrier."""
    latest, batch = batches[0], fitting.join(batches)
    centre = latest.eta.mean(0)
    mean = Corrected(None, latest.covariance, latest.eta.std(0) + 1e-9)
    residuals = batch.chain_means.mean(1) - fitting.value_and_gradients(mean, batch.eta - centre)[1]
    slope = fitting.point_weights(batches) @ residuals / len(residuals)
    return Surrogate(centre, slope, mean, jnp.zeros((len(centre), 1)), None, jnp.ones(()))


@dataclasses.dataclass(frozen=True)
class NearlyComplete(Route):
    """Noise too shrinks with the share of missing values, so a small design is enough.

    Attributes:
        usual_points: fewer would leave the check too few posterior draws.
        usual_share: of `Settings.samples`. With fewer, a chain's mixing could not be judged.
    """

    usual_points: ClassVar[int] = 64
    usual_share: ClassVar[float] = 0.25

    @classmethod
    def usual_size(cls, workload: Workload) -> tuple[int, float]:
        return cls.usual_points, cls.usual_share

    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: None) -> Surrogate:
        return emulate(batches)
