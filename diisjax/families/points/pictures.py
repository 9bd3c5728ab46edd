"""Pictures of a point pattern, and of its trend."""

import numpy as np

from diisjax.drawing.canvas import (
    COLOURS,
    SHAPES,
    Axes,
    Axis,
    Figure,
    add_key,
    key_entry,
    label_coordinates,
    panels,
    pyplot,
)
from diisjax.families.groups import in_group
from diisjax.families.points import results
from diisjax.families.points.pattern_model import PatternModel
from diisjax.families.points.process import PointProcess
from diisjax.families.points.strauss import Strauss
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.runtime.types import certain


def draw_data(model: PatternModel, axis: Axis) -> None:
    region, points = model.region, np.asarray(model.data)
    extent = np.transpose([region.origin, region.origin + region.sides])
    if region.status is not None and np.any(region.status == 0):
        x, y = (
            start + (a.edges[1:] + a.edges[:-1]) / 2
            for a, start in zip(region.axes or (), region.origin, strict=True)
        )
        axis.contour(x, y, np.asarray(region.status) > 0, [0.5], colors="k", linewidths=0.8)
    entries, size = [], min(16, 4000 / (len(points) + 1))
    if isinstance(model, Strauss):
        for point in points:  # Two points interact where their discs overlap.
            disc = pyplot().Circle(point, float(model.radius) / 2, color=COLOURS[0], alpha=0.25)
            axis.add_patch(disc)
        style = {"marker": "o", "markersize": 12, "color": COLOURS[0], "alpha": 0.25}
        entries.append(key_entry("discs overlap where points interact", linestyle="", **style))
    names = model.mark_names if model.mark_kinds > 1 else ("",)
    for kind, name in enumerate(names):
        style = {"color": COLOURS[kind % len(COLOURS)] if name else "k"}
        style["marker"] = SHAPES[kind % len(SHAPES)]
        axis.scatter(*points[np.asarray(model.marks) == kind].T, size, linewidths=0, **style)
        if name:
            entries.append(key_entry(name, linestyle="", **style))
    if entries:
        add_key(axis, entries, "mark" if model.mark_kinds > 1 else "")
    low, high = np.min([*points, extent[:, 0]], 0), np.max([*points, extent[:, 1]], 0)
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    label_coordinates(axis)


def trend(
    model: Model | Fit, draws: Draws, *, group: str | None = None, axes: Axes = None
) -> Figure:
    """A point process's posterior mean trend, summed over the marks, under its points.

    Args:
        model: or its fit.
        draws: of that model.
        group: the data set to show, for a `Joint` model.
        axes: Matplotlib axes to draw on.
    """
    own, draws = in_group(model, draws, group, PointProcess, "a PointProcess")
    found = results.trend(own, draws, pixels=200)
    canvas = panels(1, axes, size=(6.5, 5))
    (axis,) = canvas.axes
    shown = axis.imshow(found.mean, "Greys", alpha=0.5, extent=np.ravel(certain(found.extent)))
    label = "trend, in points per unit of area"
    axis.figure.colorbar(shown, ax=axis, label=label, location="bottom", shrink=0.6)
    draw_data(own, axis)
    return canvas.finished()
