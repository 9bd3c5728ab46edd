"""Interactions that are any function of the distance between two points."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.families.points.interactions import TIE, Interaction, Near, close_pairs, tallies
from diisjax.inputs import checks
from diisjax.priors.distributions import numbered
from diisjax.runtime.errors import InputError, untraceable
from diisjax.runtime.linalg import take
from diisjax.runtime.types import Floats, Ints, Real

Features = Callable[[Array], object]
# The simulator looks the features up, at the middle of one of so many bands of distance. The bands
# are even in the root of the distance, so the widest is 1 / 8,192 of the reach.
_BANDS = 2**14
# It adds them as whole multiples of this share of their size, so that its running sums are exact.
_RESOLUTION = 2.0**-32
# In multiples of their size. A larger value rules a pair out just as well, and would not add
# exactly.
_LARGEST = 2.0**20
_SMALLEST_SIZE = 0.01  # Below it, gamma = exp(coefficient) would leave the range of floats.


@dataclasses.dataclass(frozen=True)
class Pairwise:
    """An interaction of your own, for `PointProcess`.

    Its statistic s_j is the sum of `features(distance)[j]` over the pairs of points within `reach`,
    and log f has the term s_j log gamma_j. So a gamma below 1 keeps points apart where its feature
    is positive. Without a hard core, features must not be negative, and each gamma is at most 1.

    Args:
        features: from one distance to a number, a vector, or a dict of numbers by name. JAX must be
            able to trace it.
        reach: the distance beyond which points do not interact.
        hard_core: no two points may be as near as this.
    """

    features: Features
    reach: float
    hard_core: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.features):
            raise InputError("features must be a function of the distance between two points.")
        checks.positive("reach", self.reach)
        if not 0 <= checks.numeric("hard_core", self.hard_core, 0) < self.reach:
            raise InputError(f"hard_core must be from 0 to below the reach, not {self.hard_core}.")

    def __str__(self) -> str:
        name = getattr(self.features, "__name__", "features")
        return f"Pairwise({name}, reach={self.reach:g}, hard_core={self.hard_core:g})"


def _evaluated(features: Features, distances: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """[distances, features], and their labels."""
    labels: list[str] = []

    def as_vector(distance: Array) -> Array:
        found = features(distance)
        if isinstance(found, Mapping):
            labels[:], found = map(str, found), list(found.values())
        return jnp.asarray(found, float)

    try:
        values = np.asarray(jax.jit(jax.vmap(as_vector))(distances))
    except Exception as error:  # The user's code may raise anything.
        raise untraceable("the features", error) from error
    if values.ndim > 2 or 0 in values.shape[1:]:
        raise InputError(f"features must give a number or a vector, not shape {values.shape[1:]}.")
    if values.ndim == 1:
        return values[:, None], ["pairs"]
    return values, labels or [f"pairs {number}" for number in numbered(values.shape[1])]


class Tabulated(Interaction):
    """What the simulator needs of a `Pairwise`. It holds no code, so it can be saved.

    Attributes:
        table: [features, bands + 1], in multiples of `steps`. The last is for pairs out of reach.
        steps: for each feature.
        outer: the reach.
        core: the hard core, or None.
    """

    table: Floats
    steps: Floats
    outer: Real
    core: Real | None
    cost: ClassVar[float] = 4.0

    @property
    def reach(self) -> Real:
        return self.outer

    @property
    def has_core(self) -> bool:
        return self.core is not None

    @property
    def first_gammas(self) -> Real:
        return 0.7 ** (_RESOLUTION / self.steps)

    def _bands(self, squared: Array) -> Array:
        share = jnp.sqrt(jnp.sqrt(squared) / jnp.float32(self.outer * TIE))
        return jnp.minimum(share * _BANDS, _BANDS).astype(jnp.int32)

    def _features(self, squared: Floats) -> Floats:
        return (np.asarray(self.table)[:, self._bands(jnp.asarray(squared))].T) * self.steps

    def total(self, points: Floats, marks: Ints) -> Floats:
        squared = close_pairs(points, self.reach)[2]
        sums = self._features(squared[squared <= (self.reach * TIE) ** 2]).sum(0)
        return sums if self.core is None else np.append(sums, np.sum(squared <= self.core**2))

    def change(self, near: Near) -> Array:
        bands = list(map(self._bands, near.squared))
        each = [
            sum(take(row, run).astype(jnp.int64) for run in bands).sum(-1) * step  # type: ignore[union-attr]
            for row, step in zip(self.table, self.steps, strict=True)
        ]
        if self.core is not None:
            each.append(tallies(near.within(self.core))[0])
        return jnp.column_stack(each)


class WithFunction(Tabulated):
    """It finds the data's statistics from the function itself."""

    features: Features = eqx.field(static=True)

    def _features(self, squared: Floats) -> Floats:
        return _evaluated(self.features, np.sqrt(squared))[0]

    def for_simulator(self) -> Interaction:
        return Tabulated(self.table, self.steps, self.outer, self.core)


def _check(values: np.ndarray, distances: np.ndarray, labels: list[str], has_core: bool) -> None:
    """Only towards the distance 0 may a feature grow without bound."""
    is_undefined = np.isnan(values) | (
        np.isinf(values) & (distances[:, None] > distances[-1] / 100)
    )
    for place, feature in np.argwhere(is_undefined | (np.isinf(values) & has_core))[:1]:
        raise InputError(
            f"The feature {labels[feature]!r} is {values[place, feature]} at the distance "
            f"{distances[place]:.3g}. Make it finite from the hard core up to the reach."
        )
    for place, feature in np.argwhere((values < 0) & (not has_core))[:1]:
        raise InputError(
            f"The feature {labels[feature]!r} is negative at the distance {distances[place]:.3g}. "
            "Points would attract each other there, and their number would explode. Give a "
            "hard_core= below the least distance in the data, or make the feature positive."
        )


def tabulated(given: Pairwise, least: float) -> tuple[WithFunction, list[str], np.ndarray]:
    """The interaction, its labels, and each feature's size: its largest from the data's `least`
    distance on. If the data has no pair within reach, a quarter of the reach stands in for that."""
    reach, core = float(given.reach), float(given.hard_core)
    distances = np.maximum(((np.arange(_BANDS) + 0.5) / _BANDS) ** 2 * reach, core)
    values, labels = _evaluated(given.features, distances)
    _check(values, distances, labels, core > 0)
    if least == 0 and not np.isfinite(_evaluated(given.features, np.zeros(1))[0]).all():
        raise InputError("Two points coincide, and a feature is not finite at the distance 0.")
    finite = np.abs(np.nan_to_num(values, posinf=0))
    sizes = finite[distances >= (least if least < reach else reach / 4)].max(0, initial=0)
    sizes = np.where(sizes > _SMALLEST_SIZE**3 * np.median(finite, 0), sizes, finite.max(0))
    for feature in np.flatnonzero(sizes == 0)[:1]:
        raise InputError(f"The feature {labels[feature]!r} is 0 at every distance within reach.")
    for feature in np.flatnonzero(sizes < _SMALLEST_SIZE)[:1]:
        raise InputError(
            f"The feature {labels[feature]!r} is at most {sizes[feature]:.2g} at the data's "
            "distances, so its gamma would be too extreme to compute. Scale it to about 1 there: "
            "multiply your function by a constant, or choose a larger sigma0 or a smaller kappa."
        )
    table = np.rint(np.clip(values / sizes, -_LARGEST, _LARGEST) / _RESOLUTION)
    bounds = np.float64(reach), np.float64(core) if core else None
    found = WithFunction(
        np.pad(table.T, ((0, 0), (0, 1))), sizes * _RESOLUTION, *bounds, given.features
    )
    return found, labels, sizes


def default_prior(sizes: np.ndarray, has_core: bool) -> dist.Distribution:
    """That of the other interactions, for gamma to the power of each feature's size."""
    sizes = np.where((sizes > 0.5) & (sizes < 2), 1, sizes)  # Near enough to keep it plain.
    if has_core:
        return dist.LogNormal(np.zeros(len(sizes)), 1 / sizes)
    return dist.Uniform(0.0, 1.0) if np.all(sizes == 1) else dist.Beta(sizes, np.ones(len(sizes)))
