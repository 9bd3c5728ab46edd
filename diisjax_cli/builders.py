"""How each built-in model is built from files and options."""

from typing import Any

import numpy as np
from scipy import sparse, spatial

from diisjax import InputError, models, readers
from diisjax.files.readers.ties import MODE
from diisjax.files.readers.windows import own_window
from diisjax.runtime.errors import notice

Options = dict[str, Any]  # The readers' options.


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
    path: str, prior: Any, reading: Options, periodic: bool, column: Any, **region: Any
) -> Any:
    values = readers.read_lattice(path, column=column, **reading)
    return models.Ising(values, prior, periodic, mask=_region(values, reading, **region))


def potts(
    path: str,
    prior: Any,
    reading: Options,
    colors: int | None,
    periodic: bool,
    column: Any,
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
    path: str, prior: Any, reading: Options, colors: int, periodic: bool, column: Any, **region: Any
) -> Any:
    image = readers.read_image(path, column=column, **reading)
    return models.HiddenPotts(
        image, colors, prior, periodic=periodic, mask=_region(image, reading, **region)
    )


def _window(path: str, window: Any, polygon: str | None, reading: Options) -> Any:
    if window is None and polygon is None and (own := own_window(path, **reading)):
        return own
    if (window is None) == (polygon is None):
        raise InputError("Give the window, with either --window or --polygon.")
    return [window[:2], window[2:]] if polygon is None else readers.read_window(polygon, **reading)


def _raster(name: str, file: str, window: Any, reading: Options, is_categorical: bool) -> Any:
    values, extent = readers.read_raster(file, name=name, **reading)
    if extent is None:
        extent = np.reshape(window.bounds, (2, 2)).T if hasattr(window, "bounds") else window
        notice(
            f"{file} does not say where it lies, and is taken to fill the window's frame, north up."
        )
    if is_categorical and values.dtype != object:
        values = np.ma.masked_array(np.char.mod("%g", values), np.isnan(values))
    return values, extent


def points(path: str, prior: Any, reading: Options, interaction: str, **chosen: Any) -> Any:
    window = _window(path, chosen["window"], chosen["polygon"], reading)
    found = readers.read_points(path, columns=chosen["columns"], window=chosen["window"], **reading)
    axes = {"x": lambda x, y: x, "y": lambda x, y: y}
    covariates = {axis: axes[axis] for axis in chosen["trend"]}
    for files, is_categorical in ((chosen["covariate"], False), (chosen["factor"], True)):
        covariates |= {
            name: _raster(name, file, window, reading, is_categorical) for name, file in files
        }
    marks = readers.read_marks(path, chosen["marks"], **reading)
    return models.PointProcess(found, window, interaction, covariates, marks, prior)


def ordinal_network(path: str, prior: Any, reading: Options, columns: Any, **scale: Any) -> Any:
    ratings, names = readers.read_ratings(path, columns=columns, **reading)
    return models.OrdinalNetwork(ratings, prior, names=names, **scale)


def strauss(
    path: str, prior: Any, reading: Options, radius: float, window: Any, columns: Any
) -> Any:
    points = readers.read_points(path, columns=columns, window=window, **reading)
    return models.Strauss(points, radius, [window[:2], window[2:]], prior)


def normal_gamma(path: str, prior: Any, reading: Options, column: Any, **hyper: float) -> Any:
    if prior:
        raise InputError("This model's prior is set by --psi0, --alpha0 and --beta0, not --prior.")
    return models.NormalGamma(readers.read_values(path, column=column, **reading), **hyper)


def chain(path: str, prior: Any, reading: Options, column: Any) -> Any:
    y = readers.read_values(path, column=column, two_valued=True, **reading)
    return models.AutologisticChain(y, prior)


def ising_network(path: str, prior: Any, reading: Options, columns: Any) -> Any:
    answers, names = readers.read_answers(path, columns=columns, **reading)
    return models.IsingNetwork(answers, prior, names=names)


def _within(places: Any, distance: float, most_pairs: int) -> Any:
    tree, reach = spatial.KDTree(places), distance * (1 + 1e-9)
    if shared := len(places) - len(np.unique(places, axis=0)):
        notice(
            f"{shared:,} sites share their coordinates with another, and become its neighbours. "
            "If the table holds several maps, move them apart or fit each alone."
        )
    pairs = tree.count_neighbors(tree, reach) - len(places)
    if not 0 < pairs <= most_pairs:
        raise InputError(
            f"{pairs // 2:,} pairs of sites lie within {distance:g} of each other. "
            "Set --distance to the spacing of neighbours."
        )
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    ties = sparse.coo_array(([1] * len(first), (first, second)), shape=(len(places),) * 2)
    return ties + ties.T


def autologistic(path: str, prior: Any, reading: Options, **chosen: Any) -> Any:
    if (chosen["graph"] is None) == (chosen["coordinates"] is None):
        raise InputError("Say who neighbours whom, with either --graph or --coordinates.")
    y = readers.read_values(path, column=chosen["response"], two_valued=True, **reading)
    if chosen["graph"]:
        graph = readers.read_network(
            chosen["graph"], nodes=path, directed=False, layout=chosen["layout"], **reading
        )
    else:
        places = readers.read_columns(path, chosen["coordinates"], **reading)
        graph = _within(places, chosen["distance"], readers.Options(**reading).max_cells)
    names = chosen["covariates"] or []
    table = readers.read_columns(path, names, **reading)
    if chosen["intercept"]:
        table, names = np.column_stack([np.ones(len(y)), table]), ["intercept", *names]
    return models.Autologistic(y, graph, table, prior, names=names)


def ergm(
    path: str, prior: Any, reading: Options, formula: str, edge_covariate: Any, **how: Any
) -> Any:
    own = {name: how.pop(name) for name in ("bipartite", "offset_coef", "constraints")}
    graph = readers.read_network(path, **how, **reading)
    own["bipartite"] = own["bipartite"] or graph.graph.get(MODE)
    matrices = {
        name: readers.read_matrix(file, labelled=True, **reading) for name, file in edge_covariate
    }
    return models.ERGM(graph, formula, prior, edge_covariates=matrices, **own)
