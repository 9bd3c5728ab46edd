"""The labels of a noisy image, given the image: the numerator of its likelihood."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from diisjax.families.lattices import colours
from diisjax.families.lattices.potts import Potts
from diisjax.families.lattices.sited import SitedModel
from diisjax.families.lattices.sites import Sites
from diisjax.modelling.model import MANY_LANES, Traits
from diisjax.modelling.parts import (
    Anchor,
    Step,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import numpy_for, stage
from diisjax.runtime.types import Floats, Real


@stage()
def _equal_pairs(sites: Sites, labels: Floats) -> Array:
    state = sites.lay_out(jnp.reshape(labels, (-1, 1)), colours.BLANK)
    return colours.equal_pairs(sites, state)


def _sums_by_label(values: Array, labels: Array) -> Array:
    """[powers, lanes, colours, channels], from [powers, colours, channels, slots] and a state.

    A reduction of several operands fuses with the masks, which a matrix product would store. With
    few lanes, runs of slots fill the registers.
    """
    runs = math.gcd(len(labels), MANY_LANES // labels.shape[1])
    values = values.reshape(*values.shape[:3], -1, runs, 1)
    labels = labels.reshape(-1, runs, labels.shape[1])
    masked = [jnp.where(labels == k, own, 0) for power in values for k, own in enumerate(power)]
    add = lambda ones, others: list(map(jnp.add, ones, others))  # noqa: E731
    sums = jnp.stack(lax.reduce(masked, [np.float32(0)] * len(masked), add, (1,))).sum(2)
    return jnp.moveaxis(sums.reshape(*values.shape[:3], -1), 3, 1)


def _split(theta: Floats, labels: int, channels: int) -> tuple[Floats, Floats, Floats]:
    lead, stop = theta.shape[:-1], 1 + labels * channels
    mean, sd = (x.reshape(*lead, -1, channels) for x in (theta[..., 1:stop], theta[..., stop:]))
    return theta[..., 0], mean, numpy_for(sd).broadcast_to(sd, mean.shape)


class NoisyLabels(Form):
    """The joint log density of the labels and the image, less the Potts normalizer.

    With n pixels of one label, and their sum s and sum of squares q about its `centres`, the label
    adds -n log(sd sqrt(2 pi)) - (q - 2 shift s + n shift^2) / (2 sd^2), where shift = mean -
    centre. `eta` has the logs of the sds.
    """

    centres: Floats  # [labels, channels]

    @property
    def is_exponential(self) -> bool:
        return False

    @property
    def is_linear(self) -> bool:
        return True

    def natural(self, theta: Array) -> Array:
        linear, sd = jnp.split(theta, [1 + self.centres.size])
        return jnp.append(linear, jnp.log(sd))

    def moments(self, statistics: Floats) -> tuple[Array, Array, Array]:
        """The counts [labels, 1]; the sums and the squares [labels, channels]."""
        count, rest = jnp.split(statistics[1:], [len(self.centres)])
        sums, squares = rest.reshape(2, len(self.centres), -1)
        return count[:, None], sums, squares

    def energy(self, eta: Array, statistics: Floats) -> Array:
        coupling, mean, log_sd = _split(eta, *self.centres.shape)
        count, sums, squares = self.moments(statistics)
        shift = mean - self.centres
        misfit = (squares - 2 * shift * sums + count * shift**2) * jnp.exp(-2 * log_sd)
        noise = count * (log_sd + 0.5 * math.log(2 * math.pi)) + misfit / 2
        return coupling * statistics[0] - noise.sum()


class Image(SitedModel):
    image: Floats  # With NaN where there is no pixel, and a last axis if there are channels.
    start: Floats  # Labels from the pixels, and 0 where there is none.
    first_guess: Floats
    observed: Floats
    reference: Floats  # The statistics of `start`, given the image.
    prior: Prior
    n_colors: int = eqx.field(static=True)
    shared_sd: bool = eqx.field(static=True)

    @property
    def data(self) -> Floats:
        return self.image

    @property
    def channels(self) -> int:
        return self.image.size // self.start.size

    @property
    def pixels(self) -> Floats:
        """[sites, channels]"""
        return self.image.reshape(-1, self.channels)

    @property
    def traits(self) -> Traits:
        """Whole patches change their label only slowly."""
        own = super().traits
        cost = colours.relative_cost(self.n_colors) + 0.05 * self.n_colors * (self.channels - 1)
        return own._replace(step_cost=own.step_cost * cost, max_thinning=256)

    def guess(self) -> Array:
        return jnp.asarray(self.first_guess)

    def parts(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """The coupling; and the means and the sds, both [..., labels, channels]."""
        return _split(theta, self.n_colors, self.channels)

    def joined(self, coupling: Real, mean: Floats, sd: Floats) -> Floats:
        """The inverse of `parts`."""
        xp, lead = numpy_for(coupling, mean, sd), mean.shape[:-2]
        sd = sd[..., :1, :] if self.shared_sd else sd
        return xp.concatenate([xp.reshape(x, (*lead, -1)) for x in (coupling, mean, sd)], -1)

    def labels_alone(self) -> Potts:
        """The Potts model of the labels, whose C is the denominator of the likelihood."""
        return Potts.from_fields(
            labels=self.start,
            first_label=np.float64(0),
            sites=self.sites,
            observed=_equal_pairs(self.sites, self.start),
            prior=self.prior,
            n_colors=self.n_colors,
            unseen=None,
            is_held=False,
            is_latent=True,
        )


class LabelsGivenImage(Image):
    """Its C is the image's density times the Potts normalizer.

    The statistics are the equal pairs, and each label's count, sums and sums of squares. The sums
    are taken about the first guess of the means, so that they do not cancel.
    """

    by_site: ClassVar[dict[str, float]] = {"start": 0, "image": np.nan}

    @property
    def is_complete(self) -> bool:
        return False

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return "equal pairs", *[""] * (self.n_colors * (1 + 2 * self.channels))

    @property
    def form(self) -> NoisyLabels:
        return NoisyLabels(self.parts(self.first_guess)[1])

    @property
    def anchor(self) -> Anchor:
        return self.uncoupled

    def _by_slot(self) -> tuple[Array, Array]:
        """The pixel, or 0, and whether there is one."""
        pixels = take(self.pixels, self.sites.site_of_slot)
        is_seen = ~jnp.isnan(pixels[:, 0]) & (self.sites.is_site[:-1, 0] > 0)
        return jnp.where(is_seen[:, None], pixels, 0), is_seen

    def initial(self, key: rng.Key, start: Array) -> Array:
        noise = rng.integers(key, (self.start.size, len(start)), self.n_colors)
        labels = jnp.where(start < 3, jnp.reshape(self.start, (-1, 1)), noise)
        return self.sites.lay_out(labels, colours.BLANK)

    def kernel(self, theta: Array) -> Step:
        sites, (pixels, is_seen) = self.sites, self._by_slot()
        coupling, mean, sd = self.parts(theta)
        centre = self.parts(self.first_guess)[1][0]  # As float32 cannot hold a far origin.
        coupling, mean, root, log_sd, shifted, weight = (
            part.T.astype(jnp.float32)
            for part in (
                coupling,
                mean - centre,
                0.5**0.5 / sd,
                jnp.log(sd).sum(2),
                pixels - centre,
                is_seen,
            )
        )

        def pull(k: int, start: Array) -> Array:
            own = sites.part(shifted, start, 1)
            misfits = (((own[c, :, None] - mean[c, k]) * root[c, k]) ** 2 for c in range(len(own)))
            return -sum(misfits, log_sd[k]) * sites.part(weight, start)[:, None]

        update = colours.among_all(sites, self.n_colors, coupling, pull)
        return lambda key, state: sites.sweep(key, state, update)

    def statistics(self, state: Array) -> Array:
        pixels, is_seen = self._by_slot()
        _, centres, scales = self.parts(self.first_guess)
        gaps = ((pixels.T - centres[..., None]) / scales[..., None]).astype(jnp.float32)
        powers = jnp.stack([jnp.ones_like(gaps), gaps, gaps**2]) * is_seen
        count, sums, squares = _sums_by_label(powers, state[:-1])
        parts = count[..., 0], sums * scales, squares * scales**2
        each = (part.reshape(len(count), -1) for part in parts)
        return jnp.column_stack([colours.equal_pairs(self.sites, state), *each])

    def realize(self, state: Array) -> Array:
        return self.sites.read_out(state)

    def log_densities(self, theta: Array) -> Array:
        """[slots, labels]: of each pixel under each label, and 0 for one that is missing."""
        (pixels, is_seen), (_, mean, sd) = self._by_slot(), self.parts(theta)
        return (
            jnp.asarray(dist.Normal(mean, sd).log_prob(pixels[:, None])).sum(2) * is_seen[:, None]
        )

    def uncoupled(self, theta: Array) -> tuple[Array, Array]:
        """`theta` with no coupling, and log C there, which is that of a mixture of normals."""
        each = jax.nn.logsumexp(self.log_densities(theta), 1)
        return theta.at[0].set(0), each @ self.sites.is_site[:-1, 0]


@stage()
def statistics_of_start(held: LabelsGivenImage) -> Array:
    return held.statistics(held.initial(np.uint64(0), jnp.zeros(1, int)))[0]
