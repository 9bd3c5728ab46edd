"""Pictures of a curve or a map, with its uncertainty."""

import numpy as np

from diisjax.drawing.canvas import (
    POSITIVE,
    SIMULATED,
    Axes,
    Axis,
    Figure,
    label_coordinates,
    panels,
    percent,
    plain,
)
from diisjax.drawing.maps import centres_of, draw_map, read_places
from diisjax.results.estimates import Estimate
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, Geometry


def _curve(axis: Axis, found: Estimate) -> None:
    at = np.arange(len(found.mean)) if found.at is None else found.at
    band = f"central {percent(found.level)} interval"
    if found.at is not None and at.dtype.kind == "f":
        axis.fill_between(at, found.low, found.high, color=SIMULATED, label=band)
        axis.plot(at, found.mean, color=POSITIVE, label="posterior mean")
    else:
        at = at if found.at is None else [plain(str(one), 14) for one in at]
        axis.vlines(at, found.low, found.high, color=SIMULATED, label=band)
        axis.plot(at, found.mean, ".", color=POSITIVE, label="posterior mean")
    axis.set(
        xlabel="site" if found.at is None else plain(found.name.partition(" by ")[2]),
        ylabel=plain(found.name),
    )
    axis.legend()


def _maps(found: Estimate, places: np.ndarray | None, axes: Axes) -> Figure:
    low, high = np.nanmin(found.low), np.nanquantile(found.high, 0.995)
    style = {"cmap": "viridis", "clim": (low, high)}
    if low < 0:
        style = {"cmap": "RdBu_r", "clim": (-max(-low, high), max(-low, high))}
    height, width = found.mean.shape if places is None else np.ptp(centres_of(places), axis=0)[::-1]
    canvas = panels(3, axes, size=(4.3, 1.2 + np.clip(3.4 * height / (width or 1), 1, 6)))
    ends = (f"{name} end of the {percent(found.level)} interval" for name in ("lower", "upper"))
    each = zip(("posterior mean", *ends), (found.mean, found.low, found.high), strict=True)
    for axis, (title, values) in zip(canvas.axes, each, strict=True):
        if places is not None:
            shown = draw_map(axis, places, array=values, **style)
        elif found.extent is not None:
            shown = axis.imshow(values, extent=np.ravel(found.extent), **style)
            label_coordinates(axis)
        else:
            shown = axis.imshow(values, **style)
            axis.set(xlabel="column", ylabel="row")
        axis.set_title(title)
        axis.locator_params(nbins=4)
    axis.figure.colorbar(shown, ax=canvas.axes, label=plain(found.name), shrink=0.8)
    return canvas.finished()


def estimate(
    found: Estimate, *, places: Floats | Geometry | None = None, axes: Axes = None
) -> Figure:
    """A curve with its band, or a map or matrix beside the two ends of its interval.

    Args:
        found: a result of `diisjax.analysis`.
        places: for values at sites, their coordinates or polygons, as for `plots.data`.
        axes: Matplotlib axes to draw on: one for a curve, and three for a map.
    """
    if not isinstance(found, Estimate) or not isinstance(found.mean, np.ndarray):
        raise InputError("Pass the Estimate of one map, curve or network, from diisjax.analysis.")
    if places is not None and (found.mean.ndim > 1 or found.at is not None):
        raise InputError("places= is for an estimate with one value for each site. Leave it out.")
    places = found.places if places is None else places
    if places is not None:
        return _maps(found, read_places(places, len(found.mean)), axes)
    if found.mean.ndim > 1:
        return _maps(found, None, axes)
    canvas = panels(1, axes, size=(6, 4))
    _curve(canvas.axes[0], found)
    return canvas.finished()
