"""How each built-in model is built from files and options."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from diisjax import InputError, SpikeAndSlab, graphs, models, readers
from diisjax.columns.categories import categories
from diisjax.columns.column import Column
from diisjax.families.networks import inputs
from diisjax.files.readers.several_networks import holds_a_list
from diisjax.files.readers.source import Source
from diisjax.files.readers.table import read_table
from diisjax.files.readers.ties import MODE
from diisjax.files.readers.windows import own_window
from diisjax.inputs.trends.design import Design
from diisjax.inputs.trends.terms import without_dot
from diisjax.modelling.model import Model
from diisjax.priors.distributions import GivenPrior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime.errors import notice
from diisjax.runtime.types import Window

Options = dict[str, Any]  # The readers' options.
_MOST_GROUPS = 12
_INTERCEPTS = ("edges", "intercept", "(Intercept)")


def _region(
    values: np.ndarray, reading: Options, mask: str | None, outside: bool
) -> np.ndarray | None:
    """True for the cells that are no part of the region."""
    given = (
        None if mask is None else np.nan_to_num(readers.read_lattice(mask, **reading), nan=1) > 0
    )
    if given is not None and given.shape != values.shape:
        raise InputError(f"The mask has shape {given.shape}, but the lattice has {values.shape}.")
    return np.isnan(values) | (False if given is None else given) if outside else given


def ising(
    path: str,
    prior: GivenPrior,
    reading: Options,
    periodic: bool,
    column: str | None,
    **region: Any,
) -> Any:
    values = readers.read_lattice(path, column=column, **reading)
    return models.Ising(values, prior, periodic, mask=_region(values, reading, **region))


def potts(
    path: str,
    prior: GivenPrior,
    reading: Options,
    colors: int | None,
    periodic: bool,
    column: str | None,
    **region: Any,
) -> Any:
    values = readers.read_labels(path, column=column, **reading) * 1.0
    mask = _region(values, reading, **region)
    values = values if mask is None else np.where(mask, np.nan, values)
    found = np.unique(values[~np.isnan(values)])
    if colors is not None and len(found) > colors:
        raise InputError(f"{path} has {len(found)} colours, but --colors is {colors}. Raise it.")
    labels = np.where(np.isnan(values), np.nan, np.searchsorted(found, values))
    return models.Potts(labels, colors or max(len(found), 2), periodic, prior, mask=mask)


def hidden_potts(
    path: str,
    prior: GivenPrior,
    reading: Options,
    colors: int,
    periodic: bool,
    column: str | None,
    grey: bool,
    shared_sd: bool,
    diagonal: bool,
    **region: Any,
) -> Any:
    image = readers.read_image(path, column=column, channels=not grey, **reading)
    mask = _region(image[..., 0] if image.ndim > 2 else image, reading, **region)
    if not diagonal:
        return models.HiddenPotts(
            image, colors, prior, periodic=periodic, mask=mask, shared_sd=shared_sd
        )
    kept = np.flatnonzero(np.ones(image.shape[:2]) if mask is None else ~mask)
    graph = graphs.grid(image.shape[:2], diagonal=True)[kept][:, kept]
    values = image.reshape(-1, *image.shape[2:])[kept]
    return models.HiddenPotts(
        values, colors, prior, periodic=periodic, graph=graph, shared_sd=shared_sd
    )


def _window(path: str, window: Window, polygon: str | None, reading: Options) -> Window:
    if window is None and polygon is None and (own := own_window(path, **reading)):
        return own
    if (window is None) == (polygon is None):
        raise InputError("Give the window, with either --window or --polygon.")
    return [window[:2], window[2:]] if polygon is None else readers.read_window(polygon, **reading)


def _raster(name: str, file: str, window: Window, reading: Options, is_categorical: bool) -> Any:
    values, extent = readers.read_raster(file, name=name, **reading)
    if extent is None:
        extent = np.reshape(window.bounds, (2, 2)).T if hasattr(window, "bounds") else window
        notice(
            f"{file} does not say where it lies, and is taken to fill the window's frame, north up."
        )
    return Column.of(values).as_factor().to_objects() if is_categorical else values, extent


def points(path: str, prior: GivenPrior, reading: Options, interaction: str, **chosen: Any) -> Any:
    window = _window(path, chosen["window"], chosen["polygon"], reading)
    found = readers.read_points(path, columns=chosen["columns"], window=chosen["window"], **reading)
    axes = {"x": lambda x, y: x, "y": lambda x, y: y}
    covariates = {axis: axes[axis] for axis in chosen["trend"] if axis in axes}
    trend = None if len(covariates) == len(set(chosen["trend"])) else chosen["trend"][0]
    if trend and len(chosen["trend"]) > 1:
        raise InputError("Give --trend once, with all terms in its formula.")
    for files, is_categorical in ((chosen["covariate"], False), (chosen["factor"], True)):
        covariates |= {
            name: _raster(name, file, window, reading, is_categorical) for name, file in files
        }
    marks = readers.read_marks(path, chosen["marks"], **reading)
    return models.PointProcess(
        found, window, interaction, covariates, marks, prior, trend=trend, border=chosen["border"]
    )


def _questionnaire(
    kind: Any,
    read: Any,
    path: str,
    prior: GivenPrior,
    reading: Options,
    columns: list[str] | None,
    groups: str | None,
    **scale: Any,
) -> Any:
    values, names = read(path, columns=columns, besides=groups, **reading)
    if groups is None:
        return kind(values, prior, names=names, **scale)
    group = readers.read_variables(path, [groups], **reading)[groups]
    if None in group:
        raise InputError(
            f"Respondent {group.index(None) + 1} has no {groups}. Fill it in, or remove the row."
        )
    kept = [k for k, name in enumerate(names) if name.casefold() != groups.casefold()]
    values, names = values[:, kept], [names[k] for k in kept]
    levels, place = categories(f"the groups {groups!r}", Column.of(group))
    if not 2 <= len(levels) <= _MOST_GROUPS:
        raise InputError(f"{groups} has {len(levels)} values; --groups takes 2 to {_MOST_GROUPS}.")
    scale = kind(values, names=names, **scale).scale
    each = {name: kind(values[place == k], names=names, **scale) for k, name in enumerate(levels)}
    return models.Joint(each, ["threshold", "interaction"], prior)


def ordinal_network(path: str, prior: GivenPrior, reading: Options, **chosen: Any) -> Any:
    return _questionnaire(
        models.OrdinalNetwork, readers.read_ratings, path, prior, reading, **chosen
    )


def strauss(
    path: str,
    prior: GivenPrior,
    reading: Options,
    radius: float,
    window: Window,
    columns: list[str] | None,
) -> Any:
    points = readers.read_points(path, columns=columns, window=window, **reading)
    return models.Strauss(points, radius, [window[:2], window[2:]], prior)


def normal_gamma(
    path: str, prior: GivenPrior, reading: Options, column: str | None, **hyper: float
) -> Any:
    if prior:
        raise InputError("This model's prior is set by --psi0, --alpha0 and --beta0, not --prior.")
    return models.NormalGamma(readers.read_values(path, column=column, **reading), **hyper)


def chain(path: str, prior: GivenPrior, reading: Options, column: str | None) -> Any:
    y = readers.read_values(path, column=column, two_valued=True, **reading)
    return models.AutologisticChain(y, prior)


def ising_network(path: str, prior: GivenPrior, reading: Options, **chosen: Any) -> Any:
    return _questionnaire(models.IsingNetwork, readers.read_answers, path, prior, reading, **chosen)


def _trend_variables(
    path: str, trend: str, response: str, reading: Options
) -> tuple[str, dict[str, list[Any]]]:
    """The formula, with a dot written out as every column but the response; and its columns."""
    names = read_table(Source(path, reading)).names or []
    trend = without_dot(trend, (name for name in names if name.casefold() != response.casefold()))
    return trend, readers.read_variables(path, Design.variables(trend, names), **reading)


def autologistic(path: str, prior: GivenPrior, reading: Options, **chosen: Any) -> Any:
    if (chosen["graph"] is None) == (chosen["coordinates"] is None):
        raise InputError("Say who neighbours whom, with either --graph or --coordinates.")
    y = readers.read_values(path, column=chosen["response"], two_valued=True, **reading)
    if chosen["graph"]:
        graph = readers.read_network(
            chosen["graph"], nodes=path, directed=False, layout=chosen["layout"], **reading
        )
    else:
        places = readers.read_columns(path, chosen["coordinates"], **reading)
        graph = graphs.within(places, chosen["distance"])
    names, centred = chosen["covariates"] or [], chosen["centred"]
    if trend := chosen["trend"]:
        if names or not chosen["intercept"]:
            raise InputError(
                "With --trend, the formula names the covariates, and - 1 drops the intercept."
            )
        trend, variables = _trend_variables(path, trend, chosen["response"], reading)
        return models.Autologistic(y, graph, variables, prior, trend=trend, centred=centred)
    table = readers.read_columns(path, names, **reading)
    if chosen["intercept"]:
        table, names = np.column_stack([np.ones(len(y)), table]), ["intercept", *names]
    return models.Autologistic(y, graph, table, prior, names=names, centred=centred)


def _networks(
    paths: tuple[str, ...], by: str | None, series: bool, reading: Options, **how: Any
) -> Any:
    order = how.pop("order")
    if by is not None or (len(paths) == 1 and holds_a_list(paths[0], **reading)):
        if len(paths) > 1 or how.pop("layout") not in (None, "edges" if by else "matrix"):
            raise InputError("--waves and --groups take one file: an edge list, or a graph.")
        return readers.read_networks(paths[0], by, same_nodes=series, order=order, **how, **reading)
    if order is not None:
        raise InputError(
            "--order is for the networks of one file. List several files in their order."
        )
    found = [readers.read_network(path, **how, **reading) for path in paths]
    if len(found) == 1:
        return found[0]
    if series and not how["nodes"] and len({frozenset(graph) for graph in found}) > 1:
        notice(
            "The waves name different nodes, and one that a file lacks counts as absent then. If "
            "it only had no tie, list everyone with --nodes."
        )
    return dict(zip(paths, found, strict=True)) if len(set(paths)) == len(paths) else found


def ergm(
    path: str, prior: GivenPrior, reading: Options, formula: str, edge_covariate: Any, **how: Any
) -> Any:
    own = {name: how.pop(name) for name in ("bipartite", "offset_coef", "constraints")}
    paths, waves, groups = (path, *how.pop("more_files")), how.pop("waves"), how.pop("groups")
    if waves and groups:
        raise InputError("Give --waves or --groups, not both.")
    series = how.pop("series") or bool(waves)
    graph = _networks(paths, waves or groups, series, reading, **how)
    first = next(iter((inputs.several(graph) or {"": graph}).values()))
    own["bipartite"] = own["bipartite"] or first.graph.get(MODE)
    matrices = {
        name: readers.read_matrix(file, labelled=True, **reading) for name, file in edge_covariate
    }
    return models.ERGM(graph, formula, prior, edge_covariates=matrices, series=series, **own)


def selecting(model: Model) -> Model:
    """With a spike beside the prior of its edges, or else of its coefficients but the
    intercepts."""
    prior, given = model.prior, model.prior.as_given()
    stem = next((name for name in ("interaction", "coef", "coupling") if name in given), None)
    if stem is None:
        raise InputError(
            f"--select finds no edge or coefficient to select in {type(model).__name__}."
        )
    spiked = {}
    for p in (p for p in prior.parameters if p.name.removesuffix("_difference") == stem):
        distribution = given[p.name]
        slab = (
            dist.Normal(distribution.mean, np.sqrt(distribution.variance))
            if distribution.event_shape
            else distribution
        )
        is_kept = [
            label.split("~")[-1] in _INTERCEPTS + getattr(model, "mark_names", ())
            for label in p.labels or [""]
        ]
        spiked[p.name] = SpikeAndSlab(slab, np.where(is_kept, 1, 0.5))
    own = {
        name: distribution for name, distribution in given.items() if name not in prior.defaulted
    }
    return model.replaced(prior=build_prior(list(prior.parameters), given, own | spiked))
