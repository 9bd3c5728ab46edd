"""Pictures of the data, and of what a fit says about each place in it."""

import functools
from typing import Any

import numpy as np

from diisjax import models
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.models.answers.table import AnswerTable
from diisjax.models.points.pattern_model import PatternModel
from diisjax.plots.canvas import OBSERVED, panels, plain, plt
from diisjax.runtime.errors import InputError


def _draw_network(axis: Any, graph: Any, **style: Any) -> None:
    import networkx as nx

    layout = nx.spring_layout(graph, seed=0) if len(graph) < 500 else nx.spectral_layout(graph)
    size = min(60, 6000 / len(graph))
    nx.draw_networkx(
        graph, layout, ax=axis, with_labels=False, node_size=size, edge_color="0.7", **style
    )
    axis.set_axis_off()


@functools.singledispatch
def _draw(model: Any, axis: Any) -> None:
    values = np.asarray(model.data)
    if values.ndim == 2:
        colours = plt.get_cmap("viridis" if isinstance(model, models.Potts) else "Greys")
        axis.imshow(values, colours.with_extremes(bad=OBSERVED), interpolation="none")
        axis.locator_params(integer=True)
    else:
        axis.plot(values.ravel(), ".")
        axis.set(xlabel="index", ylabel="value")


@_draw.register
def _(model: models.HiddenPotts, axis: Any) -> None:
    axis.imshow(model.data, "gray", interpolation="none")


@_draw.register
def _(model: PatternModel, axis: Any) -> None:
    region, points = model.region, np.asarray(model.data)
    extent = np.transpose([region.origin, region.origin + region.sides])
    if region.status is not None and np.any(region.status == 0):
        x, y = (
            start + (a.edges[1:] + a.edges[:-1]) / 2
            for a, start in zip(region.axes or (), region.origin, strict=True)
        )
        axis.contour(x, y, np.asarray(region.status) > 0, [0.5], colors="k", linewidths=0.8)
    if isinstance(model, models.Strauss):
        for point in points:  # Two points interact where their discs overlap.
            axis.add_patch(plt.Circle(point, float(model.radius) / 2, alpha=0.25))
    colours = np.array(["k", OBSERVED, "#1f4fbf", "#1a7f37", "#8250df"])[
        np.asarray(model.marks) % 5
    ]
    axis.scatter(*points.T, s=min(9, 3000 / (len(points) + 1)), c=colours, linewidths=0)
    axis.set(xlim=extent[0], ylim=extent[1], aspect="equal")


@_draw.register
def _(model: models.ERGM, axis: Any) -> None:
    import networkx as nx
    from scipy import sparse

    kind = nx.DiGraph if model.space.directed else nx.Graph
    _draw_network(
        axis, nx.from_scipy_sparse_array(sparse.csr_array(model.data > 0), create_using=kind)
    )


@_draw.register
def _(model: models.Autologistic, axis: Any) -> None:
    import networkx as nx

    values = np.asarray(model.data)
    own, other, real = model.sites.pairs(np.arange(len(values)))
    graph = nx.empty_graph(len(values))
    graph.add_edges_from(zip(np.broadcast_to(own, real.shape)[real], other[real], strict=True))
    _draw_network(
        axis, graph, node_color=np.select([values > 0, values < 0], [OBSERVED, "#3182bd"], "0.8")
    )


@_draw.register
def _(model: AnswerTable, axis: Any) -> None:
    values, colours = np.asarray(model.data), plt.get_cmap("Greys").with_extremes(bad=OBSERVED)
    axis.imshow(
        values[np.argsort(np.nansum(values, 1))], colours, aspect="auto", interpolation="none"
    )
    axis.set_xticks(range(len(model.items)), list(map(plain, model.items)), rotation=90)
    axis.set_ylabel("respondents, by their total score")


def _model_of(model: Any) -> Any:
    return model.model if isinstance(model, Fit) else model


def data(model: Any) -> Any:
    """The model's data: an image, a point pattern, a network or a series. Gaps are orange."""
    model = _model_of(model)
    if not hasattr(model, "data"):
        raise InputError(f"{type(model).__name__} has no data to show.")
    figure, (axis,) = panels(1)
    figure.set_size_inches(5.5, 4.5)
    _draw(model, axis)
    axis.set_title(f"{type(model).__name__}: {model.describe()}")
    return figure


def trend(model: Any, draws: Draws) -> Any:
    """A point process's trend at the posterior mean, summed over the marks, under its points."""
    model = _model_of(model)
    if not isinstance(model, models.PointProcess):
        raise InputError("This plot needs a PointProcess, or its fit.")
    region, (own, slopes) = model.region, np.split(np.asarray(draws["coef"]).mean(0), [model.kinds])
    status = np.ones((1, 1)) if region.status is None else np.asarray(region.status)
    log_trend = 0 if region.values is None else (region.values @ slopes).reshape(status.shape)
    rate = np.exp(np.where(status > 0, log_trend + np.logaddexp.reduce(own), np.nan))
    figure, (axis,) = panels(1)
    figure.set_size_inches(6.5, 4.5)
    edges = [axis.edges for axis in region.axes] if region.axes else np.outer(region.sides, [0, 1])
    x, y = (start + own for start, own in zip(region.origin, edges, strict=True))
    mesh = axis.pcolormesh(x, y, rate, cmap="YlGnBu", alpha=0.8, rasterized=True)
    figure.colorbar(mesh, label="trend, per unit of area")
    _draw(model, axis)
    return figure


def labels(images: Any) -> Any:
    """From `impute`'s label images: each pixel's likeliest label, and how sure it is."""
    images = np.asarray(images, float)
    if images.ndim != 3:
        raise InputError("Pass the images that diisjax.impute gives for a lattice.")
    found, outside = np.unique(images[~np.isnan(images)]), np.isnan(images[0])
    shares = np.array([(images == label).mean(0) for label in found])
    figure, (left, right) = panels(2)
    figure.set_size_inches(10, 4.2)
    shown = left.imshow(
        np.where(outside, np.nan, found[shares.argmax(0)]),
        plt.get_cmap("viridis", len(found)),
        interpolation="none",
    )
    figure.colorbar(shown, ticks=found)
    figure.colorbar(
        right.imshow(
            np.where(outside, np.nan, shares.max(0)),
            "magma",
            vmin=1 / len(found),
            vmax=1,
            interpolation="none",
        )
    )
    left.set_title("Likeliest label")
    right.set_title("Its posterior probability")
    return figure
