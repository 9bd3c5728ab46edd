"""A noisy image over Potts labels that nobody sees."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.models import codes
from diisjax.models.abilities import Anchored, SelfStarting
from diisjax.models.base import Model, Step, Traits
from diisjax.models.hierarchy import build_prior
from diisjax.models.lattices import colours
from diisjax.models.lattices.potts import Potts
from diisjax.models.lattices.segmentations import best_mode
from diisjax.models.lattices.sited import SitedModel, read_lattice
from diisjax.models.lattices.sites import Sites
from diisjax.models.laws import GivenPrior, Parameter, numbered
from diisjax.models.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import is_traced, stage
from diisjax.runtime.types import Floats, Real

_SEPARATE_MODES = 1000  # Pixels. With fewer, the posterior is wide enough to join its modes.
_MANY_EQUAL = 6  # Times the pixels at the grey levels beside them.
_CLUSTERING_BINS = 256  # Fine enough for a start, and small enough for an exact search.


def _best_cuts(values: np.ndarray, count: int) -> np.ndarray:
    """The thresholds between `count` groups of least squares, by dynamic programming."""
    weights, edges = np.histogram(values, _CLUSTERING_BINS)
    centres = np.arange(_CLUSTERING_BINS)
    n, first, second = (np.cumsum([0, *weights * centres**power]) for power in range(3))
    size, sums, squares = (part - part[:, None] for part in (n, first, second))
    cost = np.where(size > 0, squares - sums**2 / np.maximum(size, 1), np.inf)  # [from, to]
    best, origins = cost[0], []
    for _ in range(count - 1):
        origins.append((best[:, None] + cost).argmin(0))
        best = (best[:, None] + cost).min(0)
    if not np.isfinite(best[-1]):
        raise InputError(
            f"image has too few distinct levels for {count} noisy labels. If its values are "
            "labels already, use Potts; if a few lie far from the rest, set them to NaN."
        )
    cuts = [_CLUSTERING_BINS]
    for origin in reversed(origins):
        cuts.append(origin[cuts[-1]])
    return edges[cuts[:0:-1]]


def _check_noise(pixels: np.ndarray, labels: np.ndarray) -> None:
    """A label whose pixels are all alike has an sd of 0, where the likelihood has no bound."""
    levels, counts = np.unique(pixels, return_counts=True)
    if len(levels) <= labels.max() + 1:
        return  # They are labels already, and the prior alone gives them an sd.
    for k in np.argsort(-counts)[:3]:
        beside = max(counts[max(k - 2, 0) : k].max(initial=0), counts[k + 1 : k + 3].max(initial=0))
        share = counts[k] / np.sum(labels == labels[np.argmax(pixels == levels[k])])
        if counts[k] >= _MANY_EQUAL * max(beside, 5) and share > 0.1:
            message = (
                f"{counts[k]:,} pixels are exactly {levels[k]:g}, as in a padded, stripped or "
                "saturated area, and normal noise cannot explain that. Leave them out with "
                f"mask=image == {levels[k]:g}, and use one label fewer if they had their own."
            )
            if share > 0.9:
                raise InputError(message)
            notice(message)


@stage()
def _summaries(sites: Sites, images: Any, is_seen: Any) -> Array:
    """For images [lanes, rows, columns]: what labels and noise together should reproduce."""
    images, is_seen = jnp.reshape(images, (len(images), -1)), jnp.ravel(is_seen)
    mean = jnp.where(is_seen, images, 0).sum(1) / is_seen.sum()
    centred = jnp.where(is_seen, images - mean[:, None], 0)
    site = jnp.append(sites.site_of_slot, 0)
    own, other = site[:-1], site[sites.neighbours]
    real = (sites.neighbours < sites.slots) & is_seen[own] & is_seen[other]
    steps = ((centred[:, None, own] - centred[:, other]) ** 2 * real).sum((1, 2))
    spread = (centred**2).sum(1) / is_seen.sum()
    return jnp.stack([mean, spread**0.5, (steps / jnp.maximum(real.sum(), 1)) ** 0.5], 1)


@stage()
def _equal_pairs(sites: Sites, labels: Any) -> Array:
    state = sites.lay_out(jnp.reshape(labels, (-1, 1)), colours.BLANK)
    return colours.equal_pairs(sites, state)


class _Image(SitedModel):
    image: Any  # With NaN where there is no pixel.
    start: Any  # Labels from thresholds on the pixels, and 0 where there is none.
    first_guess: Any
    observed: Any
    prior: Prior
    n_colors: int = eqx.field(static=True)

    @property
    def data(self) -> Any:
        return self.image

    @property
    def traits(self) -> Traits:
        """Whole patches change their label only slowly."""
        own = super().traits
        return own._replace(
            step_cost=own.step_cost * colours.relative_cost(self.n_colors), max_thinning=256
        )

    def guess(self) -> Array:
        return jnp.asarray(self.first_guess)

    def parts(self, theta: Array) -> tuple[Array, Array, Array]:
        return theta[..., 0], theta[..., 1 : 1 + self.n_colors], theta[..., 1 + self.n_colors :]

    def _fields(self) -> dict[str, Any]:
        return dict(vars(self))

    def free(self) -> Potts:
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


class _LabelsGivenImage(_Image, Anchored):
    """Its C is the image's density times the Potts normalizer.

    The statistics are the equal pairs, and each label's count, sum and sum of squares. The sums
    are taken about the first guess of the means, so that they do not cancel.
    """

    @property
    def is_complete(self) -> bool:
        return False

    @property
    def is_exponential(self) -> bool:
        return False

    @property
    def statistic_names(self) -> tuple[str, ...]:
        kinds = ("count", "sum", "squares")
        return ("equal pairs", *(f"{kind}[{k}]" for kind in kinds for k in range(self.n_colors)))

    def natural(self, theta: Array) -> Array:
        return jnp.append(theta[: 1 + self.n_colors], jnp.log(theta[1 + self.n_colors :]))

    def energy(self, eta: Array, statistics: Array) -> Array:
        coupling, mean, log_sd = self.parts(eta)
        shift = mean - self.parts(self.first_guess)[1]
        count, sums, squares = statistics[1:].reshape(3, -1)
        misfit = (squares - 2 * shift * sums + count * shift**2) * jnp.exp(-2 * log_sd)
        noise = count * (log_sd + 0.5 * math.log(2 * math.pi)) + misfit / 2
        return coupling * statistics[0] - noise.sum()

    def _pixels(self) -> tuple[Array, Array]:
        """By slot: the pixel, or 0, and whether there is one."""
        pixels = take(jnp.ravel(self.image), self.sites.site_of_slot)
        is_seen = ~jnp.isnan(pixels) & (self.sites.is_site[:-1, 0] > 0)
        return jnp.where(is_seen, pixels, 0), is_seen

    def initial(self, key: rng.Key, start: Array) -> Array:
        noise = rng.integers(key, (self.start.size, self.lanes), self.n_colors)
        labels = jnp.where(start < 3, jnp.reshape(self.start, (-1, 1)), noise)
        return self.sites.lay_out(labels, colours.BLANK)

    def kernel(self, theta: Array) -> Step:
        sites, (pixels, is_seen) = self.sites, self._pixels()
        coupling, mean, sd = self.parts(theta)
        centre = self.first_guess[1]  # Taken off first, as float32 cannot hold a far origin.
        coupling, mean, precision, log_sd, pixels, weight = (
            part.astype(jnp.float32)
            for part in (coupling, mean - centre, sd**-2, jnp.log(sd), pixels - centre, is_seen)
        )

        def pull(k: int, start: Array) -> Array:
            gap = sites.part(pixels, start)[:, None] - mean[:, k]
            own = 0.5 * gap**2 * precision[:, k] + log_sd[:, k]
            return -own * sites.part(weight, start)[:, None]

        update = colours.among_all(sites, self.n_colors, coupling, pull)
        return lambda key, state: sites.sweep(key, state, update)

    def statistics(self, state: Array) -> Array:
        pixels, is_seen = self._pixels()
        _, centres, scales = self.parts(self.first_guess)
        gaps = ((pixels - centres[:, None]) / scales[:, None])[:, None]
        powers = jnp.concatenate([jnp.ones_like(gaps), gaps, gaps**2], 1) * is_seen
        has = state[:-1] == np.arange(self.n_colors, dtype=np.int8)[:, None, None]
        sums = powers.astype(jnp.float32) @ has.astype(jnp.float32)  # [colours, 3, lanes]
        sums = sums * (scales[:, None] ** np.arange(3))[..., None]
        pairs = colours.equal_pairs(self.sites, state)
        return jnp.column_stack([pairs, sums.T.reshape(self.lanes, -1)])

    def realize(self, state: Array) -> Array:
        return self.sites.read_out(state)

    def anchor(self, theta: Array) -> tuple[Array, Array]:
        (pixels, is_seen), (_, mean, sd) = self._pixels(), self.parts(theta)
        own = dist.Normal(mean, sd).log_prob(pixels[:, None]) * is_seen[:, None]
        return theta.at[0].set(0), jax.nn.logsumexp(own, 1) @ self.sites.is_site[:-1, 0]


class HiddenPotts(_Image, SelfStarting):
    """Potts labels that are never seen; a pixel with label k is Normal(mean_k, sd_k).

    The means increase, so label 0 is the darkest. `diisjax.impute` gives label images.

    Args:
        image: [rows, columns] of grey levels, in any units. NaN is a pixel that was not seen.
        n_colors: the number of labels.
        prior: NumPyro distributions by name. Defaults: `coupling` as for `Potts`; `mean` Normal
            about the middle of the image's range, with half the range as its sd; `sd`
            LogNormal(log(range / (4 n_colors)), 1).
        periodic: whether opposite edges are neighbours.
        mask: True for the cells that are no part of the region.
    """

    null_values: ClassVar[dict[str, float | None]] = {"mean": None, "sd": None}

    def __init__(
        self,
        image: Any,
        n_colors: int,
        prior: GivenPrior = None,
        *,
        periodic: bool = False,
        mask: Any = None,
    ) -> None:
        if is_traced(image):
            raise InputError("An image cannot be traced. Build the model outside jax.jit.")
        self.n_colors = colours.checked_count(n_colors)
        self.image, _, self.sites = read_lattice("image", image, periodic, mask)
        self.unseen, self.is_held = None, False
        is_seen = ~np.isnan(self.image)
        pixels = self.image[is_seen]
        codes.warn_among_measurements("image", pixels)
        labels = np.searchsorted(_best_cuts(pixels, n_colors), pixels, "right")
        _check_noise(pixels, labels)
        self.start = np.zeros(self.image.shape)
        self.start[is_seen] = labels
        groups, extent = [pixels[labels == k] for k in range(n_colors)], np.ptp(pixels)
        spreads = [max(group.std(), 0.01 * extent / n_colors) for group in groups]
        critical = colours.critical_coupling(n_colors)
        self.first_guess = np.array([0.6 * critical, *map(np.mean, groups), *spreads])
        self.observed = np.asarray(_summaries(self.sites, self.image[None], is_seen))[0]
        each = numbered(n_colors)
        parameters = [
            Parameter("coupling"),
            Parameter("mean", each, rising=True),
            Parameter("sd", each, lowest=0),
        ]
        defaults = {
            "coupling": dist.HalfNormal(2 * critical),
            "mean": dist.Normal(pixels.min() + extent / 2, extent / 2),
            "sd": dist.LogNormal(np.log(extent / (4 * n_colors)), 1.0),
        }
        self.prior = build_prior(parameters, defaults, prior)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return ("mean of the pixels", "sd of the pixels", "rms step between neighbours")

    def describe(self) -> str:
        return "{} x {} image, {} labels".format(*self.image.shape[-2:], self.n_colors)

    def prepared(self, key: rng.Key, team: Team) -> tuple["HiddenPotts", Real]:
        if self.sites.slots < _SEPARATE_MODES:
            return self, 0.0
        theta, labels, elsewhere = best_mode(self.held(), team)
        return self.replaced(first_guess=theta, start=labels.clip(0).astype(float)), elsewhere

    def choices(self) -> dict[str, Floats]:
        return {"first_guess": self.first_guess, "start": self.start}

    def held(self) -> Model:
        observed = np.zeros(1 + 3 * self.n_colors)  # No one has seen these statistics.
        return _LabelsGivenImage.from_fields(**self._fields() | {"observed": observed})

    def initial(self, key: rng.Key, start: Array) -> tuple[Array, Array]:
        return self.free().initial(key, start), jnp.zeros((self.lanes, *self.image.shape))

    def kernel(self, theta: Array) -> Step:
        relabel, (_, mean, sd) = self.free().kernel(theta), self.parts(theta)

        def step(key: rng.Key, state: tuple[Array, Array]) -> tuple[Array, Array]:
            labels = relabel(rng.fold_in(key, 0), state[0])
            which = jnp.maximum(self.sites.read_out(labels), 0)
            noise = rng.normal(rng.fold_in(key, 1), which.shape)
            return labels, jax.vmap(take)(mean, which) + jax.vmap(take)(sd, which) * noise

        return step

    def statistics(self, state: tuple[Array, Array]) -> Array:
        return _summaries(self.sites, state[1], ~jnp.isnan(self.image))

    def realize(self, state: tuple[Array, Array]) -> Array:
        return state[1]
