"""Pictures of a curve or a map, with its uncertainty."""

import numpy as np

from diisjax.drawing.canvas import (
    SIMULATED,
    Axis,
    Figure,
    finished,
    panels,
    percent,
    plain,
)
from diisjax.results.estimates import Estimate
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import certain


def _curve(axis: Axis, found: Estimate) -> None:
    at, band = (
        np.arange(len(found.mean)) if found.at is None else found.at,
        f"central {percent(found.level)} interval",
    )
    if found.at is not None and at.dtype.kind == "f":
        axis.fill_between(at, found.low, found.high, color=SIMULATED, label=band)
        axis.plot(at, found.mean, label="mean")
    else:
        at = at if found.at is None else [plain(str(one), 14) for one in at]
        axis.vlines(at, found.low, found.high, color=SIMULATED, label=band)
        axis.plot(at, found.mean, ".", label="mean")
    axis.set(
        xlabel="site" if found.at is None else plain(found.name.partition(" by ")[2]),
        ylabel=plain(found.name),
    )
    axis.legend()


def estimate(found: Estimate) -> Figure:
    """A curve with its band, or a map or matrix beside the two ends of its interval."""
    if not isinstance(found, Estimate) or not isinstance(found.mean, np.ndarray):
        raise InputError("Pass the Estimate of one map, curve or network, from diisjax.analysis.")
    if found.mean.ndim == 1:
        figure, (axis,) = panels(1)
        figure.set_size_inches(6, 4)
        _curve(axis, found)
        return finished(figure)
    low, high = np.nanmin(found.low), np.nanquantile(found.high, 0.995)
    style = {"cmap": "YlGnBu", "vmin": low, "vmax": high}
    if low < 0:
        style = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    figure, axes = panels(3)
    figure.set_size_inches(13, 1 + np.clip(3.6 * len(found.mean) / found.mean.shape[1], 1.5, 6))
    titles = [
        "mean",
        *(f"{name} end of the {percent(found.level)} interval" for name in ("lower", "upper")),
    ]
    for axis, title, values in zip(axes, titles, (found.mean, found.low, found.high), strict=True):
        shown = axis.imshow(
            values,
            extent=None if found.extent is None else np.ravel(certain(found.extent)),
            **style,
        )
        axis.set_title(title)
        axis.locator_params(nbins=4)
    figure.colorbar(shown, ax=axes, label=plain(found.name))
    return finished(figure)
