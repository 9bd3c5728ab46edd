"""Pictures of the data, and of what a fit says about each place in it."""

import functools
from typing import Any

import numpy as np

from diisjax import analysis, models
from diisjax.analysis import Estimate
from diisjax.families.answers.table import AnswerTable
from diisjax.families.networks.several import side_by_side
from diisjax.families.points.pattern_model import PatternModel
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.plots.canvas import (
    MOST_PANELS,
    OBSERVED,
    SIMULATED,
    Axis,
    Figure,
    finished,
    panels,
    percent,
    plain,
    plt,
)
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Ints, certain


def _draw_network(axis: Axis, graph: Any, **style: Any) -> None:
    import networkx as nx

    layout = nx.spring_layout(graph, seed=0) if len(graph) < 500 else nx.spectral_layout(graph)
    size = min(60, 6000 / len(graph))
    nx.draw_networkx(
        graph, layout, ax=axis, with_labels=False, node_size=size, edge_color="0.7", **style
    )
    axis.set_axis_off()


@functools.singledispatch
def _draw(model: Any, axis: Axis) -> None:
    values = np.asarray(model.data)
    if values.ndim == 2:
        colours = plt.get_cmap("viridis" if isinstance(model, models.Potts) else "Greys")
        axis.imshow(values, colours.with_extremes(bad=OBSERVED), interpolation="none")
        axis.locator_params(integer=True)
    else:
        axis.plot(values.ravel(), ".")
        axis.set(xlabel="index", ylabel="value")


@_draw.register
def _(model: models.HiddenPotts, axis: Axis) -> None:
    values = np.asarray(model.data)
    if model.sites.lattice is None:
        axis.hist(model.pixels[:, 0], 60, color=SIMULATED)
        axis.set(xlabel="first channel" if model.channels > 1 else "value", ylabel="sites")
    elif model.channels == 3:
        low, high = np.nanmin(values), np.nanmax(values)
        axis.imshow(np.nan_to_num((values - low) / (high - low), nan=1), interpolation="none")
    else:
        axis.imshow(values.reshape(*model.sites.lattice, -1)[..., 0], "gray", interpolation="none")


@_draw.register
def _(model: PatternModel, axis: Axis) -> None:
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
def _(model: models.ERGM, axis: Axis) -> None:
    import networkx as nx
    from scipy import sparse

    kind, ties = nx.DiGraph if model.space.directed else nx.Graph, model.data
    ties = side_by_side(list(ties.values())) if isinstance(ties, dict) else ties
    _draw_network(axis, nx.from_scipy_sparse_array(sparse.csr_array(ties > 0), create_using=kind))


@_draw.register
def _(model: models.Autologistic, axis: Axis) -> None:
    import networkx as nx

    values = np.asarray(model.data)
    own, other, real = model.sites.pairs(np.arange(len(values)))
    graph = nx.empty_graph(len(values))
    graph.add_edges_from(zip(np.broadcast_to(own, real.shape)[real], other[real], strict=True))
    _draw_network(
        axis, graph, node_color=np.select([values > 0, values < 0], [OBSERVED, "#3182bd"], "0.8")
    )


@_draw.register
def _(model: AnswerTable, axis: Axis) -> None:
    values, colours = np.asarray(model.data), plt.get_cmap("Greys").with_extremes(bad=OBSERVED)
    axis.imshow(
        values[np.argsort(np.nansum(values, 1))], colours, aspect="auto", interpolation="none"
    )
    axis.set_xticks(range(len(model.items)), list(map(plain, model.items)), rotation=90)
    axis.set_ylabel("respondents,\nby total score")


def _model_of(model: Any) -> Any:
    return model.model if isinstance(model, Fit) else model


def data(model: Any) -> Figure:
    """The model's data: an image, a point pattern, a network or a series. Missing values are
    orange."""
    model = _model_of(model)
    if not hasattr(model, "data"):
        raise InputError(f"{type(model).__name__} has no data to show.")
    each = {f"{type(model).__name__}: {model.describe()}": model}
    if isinstance(model, models.Joint):
        each = dict(zip(model.names[:MOST_PANELS], model.members, strict=False))
    figure, axes = panels(len(each), 3)
    figure.set_size_inches(figure.get_size_inches() * 1.33)
    for axis, (title, own) in zip(axes, each.items(), strict=True):
        _draw(own, axis)
        axis.set_title(plain(title, 60))
    return finished(figure)


def trend(model: Any, draws: Draws) -> Figure:
    """A point process's posterior mean trend, summed over the marks, under its points."""
    found = analysis.trend(model, draws, pixels=200)
    figure, (axis,) = panels(1)
    figure.set_size_inches(6.5, 4.5)
    shown = axis.imshow(found.mean, "YlGnBu", alpha=0.8, extent=np.ravel(certain(found.extent)))
    figure.colorbar(shown, label="trend, per unit of area")
    _draw(_model_of(model), axis)
    return finished(figure)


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


def labels(images: Ints) -> Figure:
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
