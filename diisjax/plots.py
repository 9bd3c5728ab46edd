"""Pictures of draws, fits, checks and data. Needs the extra [plot]. Each returns a Figure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from diisjax import models
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.inference.predictive import PredictiveCheck
from diisjax.runtime.errors import InputError, require

__all__ = ["annuli", "data", "marginals", "pairs", "predictive", "surrogate"]

plt = require("matplotlib.pyplot", "plot")

_MOST_PANELS = 12
_MOST_PAIRED = 5
_OBSERVED = "#c2410c"


def _plain(label: str) -> str:
    """Users' names are text, not Matplotlib's mathematics."""
    return label.replace("$", r"\$")


def _panels(count: int, across: int = 4) -> tuple[Any, Any]:
    across = min(count, across)
    down = math.ceil(count / across)
    figure, axes = plt.subplots(
        down, across, figsize=(4.2 * across, 3.3 * down), layout="constrained", squeeze=False
    )
    for unused in axes.flat[count:]:
        unused.remove()
    return figure, axes.ravel()[:count]


def _posterior(draws: Draws, names: Sequence[str] | None, most: int) -> Any:
    columns = draws.columns()
    if unknown := [name for name in names or () if name not in columns]:
        raise InputError(f"No column {unknown[0]!r}. The names are those in draws.summary().")
    chosen = {_plain(name): columns[name][None] for name in names or list(columns)[:most]}
    if not all(np.isfinite(values).all() for values in chosen.values()):
        raise InputError(f"The draws hold NaN. Their report says:\n{draws.report.message}")
    # xarray keeps "/" for paths, and these two names for its axes.
    renamed = {
        n.replace("/", "\N{DIVISION SLASH}") + " " * (n in ("chain", "draw")): v
        for n, v in chosen.items()
    }
    return require("arviz_base", "plot").from_dict({"posterior": renamed})


def _finish(collection: Any, draws: Draws, shown: int) -> Any:
    figure, total = collection.viz["figure"].item(), len(draws.columns())
    notes = [f"{shown} of {total} parameters"] * (shown < total)
    notes += ["NOT ok: see the report"] * (not draws.report.ok)
    figure.suptitle("; ".join(notes))
    return figure


def marginals(draws: Draws, names: Sequence[str] | None = None) -> Any:
    """Each parameter's density, by ArviZ. `names` are rows of the summary; by default, 12."""
    tree = _posterior(draws, names, _MOST_PANELS)
    count = len(tree["posterior"].data_vars)
    size = (4 * min(count, 4), 3 * math.ceil(count / 4))
    collection = require("arviz_plots", "plot").plot_dist(
        tree,
        backend="matplotlib",
        col_wrap=4,
        figure_kwargs={"figsize": size, "layout": "constrained"},
        visuals={"point_estimate_text": False},
    )
    return _finish(collection, draws, count)


def pairs(draws: Draws, names: Sequence[str] | None = None) -> Any:
    """Pairs of parameters, by ArviZ; by default, of the first five."""
    tree = _posterior(draws, names, _MOST_PAIRED).isel(draw=slice(4000))
    count = len(tree["posterior"].data_vars)
    if count == 1:
        return marginals(draws, names)
    collection = require("arviz_plots", "plot").plot_pair(
        tree,
        backend="matplotlib",
        visuals={"scatter": {"size": 3, "alpha": 0.3}},
        figure_kwargs={"figsize": (2 + 2 * count,) * 2, "layout": "constrained"},
    )
    return _finish(collection, draws, count)


def _columns(fitted: Fit) -> list[str]:
    return [
        _plain(name) for parameter in fitted.model.prior.parameters for name in parameter.columns
    ]


def surrogate(fitted: Fit) -> Any:
    """The surrogate log likelihood with its design, and its errors at the validation points.

    The first two parameters are shown. The others follow them along the posterior's ridge.
    """
    if fitted.design is None or fitted.validation is None:
        raise InputError("This fit has no surrogate: its density has no unknown normalizer.")
    prior, names = fitted.model.prior, _columns(fitted)
    z, shown = fitted.design, min(len(names), 2)
    design, (checked, misfit) = (
        np.asarray(prior.constrain(z)[0]),
        map(np.asarray, fitted.validation[:2]),
    )
    cloud = np.asarray(prior.unconstrain(fitted.validation.theta))
    both = np.concatenate([z, cloud])
    lines = [np.linspace(both[:, k].min(), both[:, k].max(), 80) for k in range(shown)]
    plane = np.stack(np.meshgrid(*lines), -1).reshape(-1, shown)
    centre = cloud.mean(0)
    ridge = np.linalg.lstsq((cloud - centre)[:, :shown], cloud - centre)[0]
    theta = prior.constrain(centre + (plane - centre[:shown]) @ ridge)[0]
    grid, height = np.asarray(theta), np.asarray(fitted.target.log_likelihood(theta))
    height = height - height.max()

    figure, (left, right) = _panels(2)
    figure.set_figwidth(10)
    if shown == 1:
        left.plot(grid[:, 0], height)
        left.plot(design[:, 0], np.interp(design[:, 0], grid[:, 0], height), "k.", label="design")
        right.plot(checked[:, 0], misfit, ".")
        labels = ["log likelihood", "error in log C"]
    else:
        x, y, level = (part.reshape(80, 80) for part in (grid[:, 0], grid[:, 1], height))
        filled = left.contourf(x, y, level, np.linspace(-12, 0, 13), cmap="Blues")
        figure.colorbar(filled, label="log likelihood")
        left.plot(*design[:, :2].T, ".", color=_OBSERVED, label="design")
        reach = np.quantile(np.abs(misfit), 0.99)
        dots = right.scatter(
            *checked[:, :2].T, c=misfit, s=14, cmap="coolwarm", vmin=-reach, vmax=reach
        )
        figure.colorbar(dots, label="error")
        labels = [names[1]] * 2
    left.legend()
    error = "Validation: error {surrogate_error:.3g}, tolerance {tolerance:g}".format(
        **fitted.report.to_dict()
    )
    for axis, label, title in zip(
        (left, right), labels, ("Surrogate and design", error), strict=True
    ):
        axis.set(xlabel=names[0], ylabel=label, title=title)
    return figure


def annuli(fitted: Fit) -> Any:
    """Each annulus's share of the posterior, and the moves that a draw in it costs."""
    count = int(fitted.annuli.count)
    log_mass, log_lower, log_upper = (np.asarray(part)[:count] for part in fitted.annuli[1:4])
    share = np.exp(log_mass - np.logaddexp.reduce(log_mass))
    matters = share > 1e-8
    radius = np.asarray(fitted.shells.radii)[1 : count + 1][matters]
    figure, (left, right) = _panels(2)
    left.semilogy(radius, share[matters], ".-")
    left.set(xlabel="outer radius", ylabel="share of the posterior", title="Masses")
    for name, floor in (("rejection", log_mass), ("split chain", log_lower)):
        moves = (log_upper - floor)[matters] / math.log(10)
        right.plot(radius, np.where(moves < 15, moves, np.nan), ".-", label=name)
    title = f"Cost: {float(fitted.report.cost):.3g} moves a draw"
    right.set(xlabel="outer radius", ylabel="log10 of moves a draw", title=title)
    right.legend()
    return figure


def predictive(check: PredictiveCheck) -> Any:
    """Simulated statistics (the first 12) and histograms, with the observed ones in orange."""
    names = list(check.observed)[:_MOST_PANELS]
    figure, axes = _panels(len(names) + len(check.histograms))
    for axis, name in zip(axes, names, strict=False):
        values = check.simulated[name]
        step = np.gcd.reduce((values - values.min()).astype(int)) if np.all(values % 1 == 0) else 0
        bins: Any = 20
        if step:  # Bins of whole steps, or the bars would alternate in height.
            width = step * math.ceil((np.ptp(values) / step + 1) / 20)
            bins = np.arange(values.min() - step / 2, values.max() + width, width)
        axis.hist(values, bins, color="#9ecae1", label="simulated")
        axis.axvline(check.observed[name], color=_OBSERVED, label="observed")
        axis.set(xlabel=_plain(name), yticks=[])
    for axis, (name, (observed, simulated)) in zip(
        axes[len(names) :], check.histograms.items(), strict=True
    ):
        low, middle, high = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
        value = np.arange(np.flatnonzero(observed + high).max(initial=0) + 1)
        axis.fill_between(value, low[value], high[value], color="#9ecae1")
        axis.plot(value, middle[value])
        axis.plot(value, observed[value], "o-", color=_OBSERVED, markersize=4)
        axis.set(xlabel=name, ylabel="count")
        axis.locator_params(axis="x", integer=True)
    axes[0].legend()
    return figure


def _draw_network(axis: Any, graph: Any, **style: Any) -> None:
    import networkx as nx

    layout = nx.spring_layout(graph, seed=0) if len(graph) < 500 else nx.spectral_layout(graph)
    size = min(60, 6000 / len(graph))
    nx.draw_networkx(
        graph, layout, ax=axis, with_labels=False, node_size=size, edge_color="0.7", **style
    )
    axis.set_axis_off()


def data(model: Any) -> Any:
    """The model's data: an image, a point pattern, a network or a series."""
    import networkx as nx

    model = model.model if isinstance(model, Fit) else model
    if not hasattr(model, "data"):
        raise InputError(f"{type(model).__name__} has no data to show.")
    figure, (axis,) = _panels(1)
    figure.set_size_inches(5.5, 4.5)
    values = np.asarray(model.data)
    if isinstance(model, models.Strauss):
        for point in values:  # Two points interact where their discs overlap.
            axis.add_patch(plt.Circle(point, float(model.radius) / 2, alpha=0.25))
        axis.plot(*values.T, "k.", markersize=3)
        axis.set(xlim=model.window[0], ylim=model.window[1], aspect="equal")
    elif isinstance(model, models.ERGM):
        kind = nx.DiGraph if model.terms.directed else nx.Graph
        _draw_network(axis, nx.from_numpy_array(values, create_using=kind))
    elif isinstance(model, models.Autologistic):
        own, other, real = model.sites.pairs(np.arange(len(values)))
        graph = nx.empty_graph(len(values))
        graph.add_edges_from(zip(np.broadcast_to(own, real.shape)[real], other[real], strict=True))
        _draw_network(axis, graph, node_color=np.where(values > 0, _OBSERVED, "#3182bd"))
    elif isinstance(model, models.IsingNetwork):
        labels = [_plain(label) for label in model.prior.parameters[0].labels or ()]
        axis.imshow(values[np.argsort(values.sum(1))], "Greys", aspect="auto", interpolation="none")
        axis.set_xticks(range(len(labels)), labels, rotation=90)
        axis.set_ylabel("respondents, by their number of yes answers")
    elif values.ndim == 2:
        axis.imshow(
            values, "viridis" if isinstance(model, models.Potts) else "Greys", interpolation="none"
        )
        axis.locator_params(integer=True)
    else:
        axis.plot(values.ravel(), ".")
        axis.set(xlabel="index", ylabel="value")
    axis.set_title(f"{type(model).__name__}: {model.describe()}")
    return figure
