"""Covariates as users give them: functions of x and y, and rasters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from diisjax.models import checks, labels
from diisjax.models.base import MOST_PARAMETERS
from diisjax.runtime.errors import InputError

_MOST_NODES = 4096  # Of the quadrature. More would slow the exact likelihood, to no visible gain.
_FINEST = 0.02  # The side of a bin of covariates, in sd.
_AXES = ({"x", "lon", "longitude", "easting"}, {"y", "lat", "latitude", "northing"})


def _nearest(centres: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The pixel of each place, or -1 beyond the raster."""
    order = np.argsort(centres)
    middles = (centres[order][1:] + centres[order][:-1]) / 2
    low, high = 2 * centres[order[[0, -1]]] - middles[[0, -1]]
    slack = 1e-9 * (high - low)
    is_inside = (places >= low - slack) & (places <= high + slack)
    return np.where(is_inside, order[np.searchsorted(middles, places)], -1)


def _raster(name: str, given: Any) -> Callable[[np.ndarray, np.ndarray], Any]:
    if hasattr(given, "dims"):
        given = given.squeeze()
        dims = [next((d for d in given.dims if str(d).lower() in axis), None) for axis in _AXES]
        if len(given.dims) != 2 or not all(dim in given.coords for dim in dims):
            raise InputError(f"The raster {name!r} needs two dimensions, with coordinates x and y.")
        cells, centres = (
            given.transpose(*dims[::-1]).values,
            [given[dim].values * 1.0 for dim in dims],
        )
    elif isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2:
        cells, extent = (
            np.asanyarray(given[0]),
            checks.numeric(f"The extent of {name!r}", given[1], None),
        )
        if extent.size != 4:
            raise InputError(f"The extent of {name!r} must be [[x0, x1], [y0, y1]].")
        (x0, x1, y0, y1), (rows, columns) = extent.ravel(), cells.shape
        centres = [
            a + (b - a) * (np.arange(n) + 0.5) / n
            for a, b, n in ((x0, x1, columns), (y1, y0, rows))
        ]
    else:
        raise InputError(
            f"The covariate {name!r} must be a function f(x, y), an xarray DataArray, or a pair "
            "(array, [[x0, x1], [y0, y1]]) whose first row is the northernmost."
        )
    if min(cells.shape) < 2:
        cells = np.repeat(np.repeat(cells, 2, 0), 2, 1)
        if hasattr(given, "dims"):
            raise InputError(f"The raster {name!r} needs at least two rows and two columns.")
        return _raster(name, (cells, given[1]))

    def look_up(x: np.ndarray, y: np.ndarray) -> Any:
        column, row = _nearest(centres[0], x), _nearest(centres[1], y)
        return np.ma.masked_where((column < 0) | (row < 0), cells[row, column])

    return look_up


def _columns(name: str, given: Any, places: np.ndarray) -> dict[str, np.ndarray]:
    """One column, or one for each level of a categorical covariate but the first."""
    values = (given if callable(given) else _raster(name, given))(*places.T)
    dtype, is_masked = getattr(values, "dtype", None), np.ma.getmask(values)
    values = np.asarray(values)
    if values.shape not in ((), (len(places),)):
        raise InputError(f"The covariate {name!r} must give one value for each x and y.")
    values, is_number = np.broadcast_to(values, len(places)), values.dtype.kind in "biuf"
    is_number &= not hasattr(dtype, "categories")
    is_absent = (
        ~np.isfinite(values) if is_number else np.array([*map(labels.is_missing, values.tolist())])
    )
    for index in np.flatnonzero(is_absent | is_masked)[:1]:
        raise InputError(
            f"The covariate {name!r} has no value at {places[index].round(6).tolist()}, inside the "
            "window. Fill it in there, or cut that part from the window."
        )
    if is_number:
        return {name: values.astype(float)}
    texts, places_of = np.unique(values.astype(str), return_inverse=True)
    names, level = labels.levels(texts.tolist(), dtype)
    if len(names) > MOST_PARAMETERS // 10:
        raise InputError(f"The covariate {name!r} has {len(names)} levels. Merge some.")
    return {f"{name}={names[k]}": 1.0 * (level[places_of] == k) for k in range(1, len(names))}


def evaluate(covariates: Mapping[str, Any], places: np.ndarray) -> tuple[list[str], np.ndarray]:
    if not isinstance(covariates, Mapping):
        raise InputError("covariates must be a dict from name to function or raster.")
    found = {
        k: v
        for name, given in covariates.items()
        for k, v in _columns(str(name), given, places).items()
    }
    return list(found), np.reshape([*found.values()], (len(found), len(places))).T


class Quadrature(NamedTuple):
    """Integrates the exponential of a linear trend over the window."""

    nodes: Any  # [nodes, covariates]
    areas: Any

    def log_integral(self, slopes: Array) -> Array:
        return jax.nn.logsumexp(self.nodes @ slopes.T + jax.numpy.log(self.areas)[:, None], 0)


def _binned(codes: np.ndarray) -> np.ndarray:
    """Each row's number among the distinct rows."""
    label = np.zeros(len(codes), int)
    for column in codes.T:
        values, place = np.unique(column, return_inverse=True)
        label = np.unique(label * len(values) + place, return_inverse=True)[1]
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
    gaps = ((values - means[label]) / unit)[:, is_smooth].T
    spread, axes = np.linalg.eigh(
        np.array([[average(a * b) for a in gaps] for b in gaps])
        .reshape(smooth, smooth, len(totals))
        .T
    )
    arms = np.zeros((len(totals), max(smooth, 1), size))
    arms[:, :smooth, is_smooth] = (
        axes * np.sqrt(smooth * np.maximum(spread, 0))[:, None]
    ).swapaxes(1, 2)
    nodes = means[:, None] + np.concatenate([arms, -arms], 1) * unit
    return Quadrature(nodes.reshape(-1, size), np.repeat(totals / nodes.shape[1], nodes.shape[1]))
