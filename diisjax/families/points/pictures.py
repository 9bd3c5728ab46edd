"""Pictures of a point pattern, and of its trend."""

import numpy as np

from diisjax.drawing.canvas import (
    OBSERVED,
    Axis,
    Figure,
    finished,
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
    if isinstance(model, Strauss):
        for point in points:  # Two points interact where their discs overlap.
            axis.add_patch(pyplot().Circle(point, float(model.radius) / 2, alpha=0.25))
    colours = np.array(["k", OBSERVED, "#1f4fbf", "#1a7f37", "#8250df"])[
        np.asarray(model.marks) % 5
    ]
    axis.scatter(*points.T, s=min(9, 3000 / (len(points) + 1)), c=colours, linewidths=0)
    axis.set(xlim=extent[0], ylim=extent[1], aspect="equal")


def trend(model: Model | Fit, draws: Draws, *, group: str | None = None) -> Figure:
    """A point process's posterior mean trend, summed over the marks, under its points.

    For a `Joint` model, that of the named `group`.
    """
    own, draws = in_group(model, draws, group, PointProcess, "a PointProcess")
    found = results.trend(own, draws, pixels=200)
    figure, (axis,) = panels(1)
    figure.set_size_inches(6.5, 4.5)
    shown = axis.imshow(found.mean, "YlGnBu", alpha=0.8, extent=np.ravel(certain(found.extent)))
    figure.colorbar(shown, label="trend, per unit of area")
    draw_data(own, axis)
    return finished(figure)
