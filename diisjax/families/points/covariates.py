"""Covariates as users give them: functions of x and y, rasters, and single values."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from diisjax.columns.column import Column, Factor
from diisjax.families.points.pixels import COARSE, FINE, Pixels, rasterize
from diisjax.inputs.rasters import Raster, read_raster, with_slivers_filled
from diisjax.inputs.trends.bases import MOST_LEVELS
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.linalg import TINY
from diisjax.runtime.types import Floats, Values, certain

if TYPE_CHECKING:
    from shapely import Geometry

Covariate = Callable[[Floats, Floats], Values]
AXES: dict[str, Covariate] = {"x": lambda x, y: x, "y": lambda x, y: y}
_MOST_NODES = 4096  # Of the quadrature. More would slow the exact likelihood, to no visible gain.
_MOST_COUNTED = 4  # Possible labels for each pixel. More would take too much memory to count.
_FINEST = 0.02  # The side of a bin of covariates, in sd.
_MOST_REFINED = 16  # Times the pixels, for a function with thin features.
# With a smooth trend, the pixels shift a posterior mean in proportion to sqrt(points) / pixels. So
# with a quarter of them, so few points fare as well as 16,384 do with all.
_MERGED, _FEW_POINTS = 4, 1024
_THIN = 0.05  # The share by which a function's variance may differ between two sets of places.


def values_at(name: str, given: Covariate, places: Floats) -> Column:
    values = given(*places.T)
    is_constant = not isinstance(values, Column) and np.ndim(values) == 0
    column = Column.of(np.full(len(places), values) if is_constant else values, repr(name))
    if column.values.shape != (len(places),):
        raise InputError(f"The covariate {name!r} must give one value for each x and y.")
    for index in np.flatnonzero(~np.isfinite(column.values))[:1]:
        raise InputError(
            f"The covariate {name!r} has no value at {places[index].round(6).tolist()}, inside the "
            "window. Fill it in there, or cut that part from the window."
        )
    return column


def as_numbers(name: str, column: Column, levels: tuple[str, ...] | None) -> dict[str, np.ndarray]:
    """One column, or one for each of the `levels` of a categorical covariate but the first."""
    if levels is None:
        return {name: column.values}
    if len(levels) > MOST_LEVELS:
        raise InputError(f"The covariate {name!r} has {len(levels)} levels. Merge some.")
    places = column.with_levels(Factor("factor", levels)).values
    return {f"{name}={level}": 1.0 * (places == k) for k, level in enumerate(levels) if k}


def _columns(name: str, given: Covariate, places: np.ndarray) -> dict[str, np.ndarray]:
    column = values_at(name, given, places)
    return as_numbers(name, column, column.as_factor().levels if column.has_levels else None)


def _read_covariate(name: str, given: Values, window: "Geometry") -> Covariate:
    if callable(given):
        return given  # type: ignore[no-any-return]
    if np.isscalar(given) or getattr(given, "ndim", None) == 0:
        # One value for the whole window is a raster with one cell, which reaches well beyond it.
        low, high = np.reshape(window.bounds, (2, 2))
        across, up = np.transpose([2 * low - high, 2 * high - low])
        return Raster(Column.of([given], f"The covariate {name!r}")[None], (across, up))
    return with_slivers_filled(name, read_raster(name, given), window)


def read_covariates(covariates: Mapping[str, Any], window: "Geometry") -> dict[str, Covariate]:
    if not isinstance(covariates, Mapping):
        raise InputError("covariates must be a dict from name to function or raster.")
    return {str(name): _read_covariate(str(name), own, window) for name, own in covariates.items()}


class Sampled(NamedTuple):
    """The covariates' columns, in the window's pixels and at the points."""

    pixels: Pixels
    in_pixels: dict[str, np.ndarray]
    at_points: dict[str, np.ndarray]


def _is_thin(found: Sampled, name: str, points: Floats) -> bool:
    """Whether the points see what their pixels miss, or alternate pixels disagree."""
    values, areas, own = found.in_pixels[name], found.pixels.areas, found.at_points[name]
    squares = (values - areas @ values / areas.sum()) ** 2
    variance = areas @ squares / areas.sum()
    missed = (own - values[found.pixels.holding(points)]).sum()
    if missed**2 > 0.25 * len(points) * variance + 1e-18 * (own @ own):
        return True
    for place in np.nonzero(certain(found.pixels.region.status)):
        totals = np.bincount(place % 2, areas * squares, 2) / (
            np.bincount(place % 2, areas, 2) + TINY
        )
        if place.any() and np.ptp(totals) > 2 * _THIN * variance + 1e-18 * values[0] ** 2:
            return True
    return False


def _varying(covariates: Mapping[str, Covariate]) -> list[Covariate]:
    """All but the single values."""
    return [
        one
        for one in covariates.values()
        if not isinstance(one, Raster) or one.cells.values.size > 1
    ]


def _constant_axis(covariates: Mapping[str, Covariate]) -> int | None:
    """The axis along which nothing changes, if only the other one and single values are used."""
    varying = _varying(covariates)
    if len(varying) == 1 and varying[0] is AXES["x"]:
        return 1
    return 0 if len(varying) == 1 and varying[0] is AXES["y"] else None


def sample(
    covariates: Mapping[str, Covariate],
    window: "Geometry",
    points: Floats,
    frame: "Geometry",
    is_polynomial: bool = False,
) -> Sampled:
    """Pixels follow the rasters' own, so that the points and the normalizer see one covariate.

    A function has no pixels. It is sampled finely, and more finely if that misses something. A
    trend that `is_polynomial` in the coordinates has nothing to miss, and needs fewer pixels.
    """
    rasters = {name: one for name, one in covariates.items() if isinstance(one, Raster)}
    has_function, thin = len(rasters) < len(covariates), list[str]()
    edges = [raster.edges for raster in rasters.values()]
    constant_along = _constant_axis(covariates)
    is_smooth = is_polynomial and all(
        any(one is axis for axis in AXES.values()) for one in _varying(covariates)
    )
    merged = _MERGED if is_smooth and constant_along is None and len(points) <= _FEW_POINTS else 1
    for count in (
        (FINE // merged, _MOST_REFINED * FINE) if has_function else (COARSE * bool(rasters),)
    ):
        pixels = rasterize(window, count, edges, frame, constant_along)
        if count == FINE // merged:
            pixels = pixels._replace(merged=pixels.merged * merged)
        found, thin = Sampled(pixels, {}, {}), []
        for name, given in covariates.items():
            own = pixels.places[pixels.holding(points)] if name in rasters else points
            for label, column in _columns(name, given, np.r_[pixels.places, own]).items():
                found.in_pixels[label], found.at_points[label] = np.split(
                    column, [len(pixels.areas)]
                )
                thin += [name] * (name not in rasters and _is_thin(found, label, points))
        if not thin:
            return found
    notice(
        f"The covariate {thin[0]!r} has features that are too thin for the {count:,} pixels on "
        "which a function is integrated. Pass it as a raster, whose own pixels are then used."
    )
    return found


class Quadrature(NamedTuple):
    """Integrates the exponential of a linear trend over the window."""

    nodes: Floats  # [nodes, covariates]
    areas: Floats

    def log_integral(self, slopes: Array) -> Array:
        return jax.nn.logsumexp(self.nodes @ slopes.T + jax.numpy.log(self.areas)[:, None], 0)


def _binned(codes: np.ndarray) -> np.ndarray:
    """Each row's number among the distinct rows."""
    label = np.zeros(len(codes), int)
    for column in codes.T:
        values = np.unique(column)
        if len(values) == 1:
            continue
        label = label * len(values) + np.searchsorted(values, column)
        if label.max() < _MOST_COUNTED * len(label):  # Counting is quicker than sorting.
            label = (np.cumsum(np.bincount(label) > 0) - 1)[label]
        else:
            label = np.unique(label, return_inverse=True)[1]
    return label


def quadrature(values: np.ndarray, areas: np.ndarray) -> Quadrature:
    """Pixels with equal values are merged. If many remain, each bin of like ones is replaced by
    a few nodes with its mean and covariance, which leaves an error of the third order."""
    label, size = _binned(values), values.shape[1]
    if label.max() < _MOST_NODES:
        return Quadrature(values[np.unique(label, True)[1]], np.bincount(label, areas))
    is_smooth = np.array([len(np.unique(column)) > 2 for column in values.T])
    smooth, unit, side = int(is_smooth.sum()), values.std(0) + 1e-300, _FINEST
    while (label.max() + 1) * 2 * smooth > _MOST_NODES * smooth and side < 1:
        side *= 2
        label = _binned(np.where(is_smooth, np.floor(values / (unit * side)), values))
    totals = np.bincount(label, areas)
    average = lambda column: np.bincount(label, areas * column) / totals  # noqa: E731
    means = np.column_stack([average(column) for column in values.T])
    deviations = ((values - means[label]) / unit)[:, is_smooth].T
    spread, axes = np.linalg.eigh(
        np.array([[average(a * b) for a in deviations] for b in deviations])
        .reshape(smooth, smooth, len(totals))
        .T
    )
    arms = np.zeros((len(totals), max(smooth, 1), size))
    arms[:, :smooth, is_smooth] = (
        axes * np.sqrt(smooth * np.maximum(spread, 0))[:, None]
    ).swapaxes(1, 2)
    nodes = means[:, None] + np.concatenate([arms, -arms], 1) * unit
    return Quadrature(nodes.reshape(-1, size), np.repeat(totals / nodes.shape[1], nodes.shape[1]))
