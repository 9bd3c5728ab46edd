"""How the commands build this family's models from files and options."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from diisjax import graphs, readers
from diisjax.families.lattices.autologistic import Autologistic
from diisjax.families.lattices.chain import AutologisticChain
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.ising import Ising
from diisjax.families.lattices.potts import Potts
from diisjax.files.readers.source import Source
from diisjax.files.readers.table import read_table
from diisjax.inputs.trends.design import Design
from diisjax.inputs.trends.terms import without_dot
from diisjax.priors.distributions import GivenPrior
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import GraphLike
from diisjax_cli.families import Reading


def _region(
    values: np.ndarray, reading: Reading, mask: str | None, outside: bool
) -> np.ndarray | None:
    """True for the cells that are no part of the region."""
    given = (
        None if mask is None else np.nan_to_num(readers.read_lattice(mask, **reading), nan=1) > 0
    )
    if given is not None and given.shape != values.shape:
        raise InputError(f"The mask has shape {given.shape}, but the lattice has {values.shape}.")
    if not outside:
        return given
    return np.isnan(values) if given is None else np.isnan(values) | given


def ising(
    path: str,
    prior: GivenPrior,
    reading: Reading,
    periodic: bool,
    column: str | None,
    mask: str | None,
    outside: bool,
) -> Ising:
    values = readers.read_lattice(path, column=column, **reading)
    return Ising(values, prior, periodic, mask=_region(values, reading, mask, outside))


def potts(
    path: str,
    prior: GivenPrior,
    reading: Reading,
    colors: int | None,
    periodic: bool,
    column: str | None,
    mask: str | None,
    outside: bool,
) -> Potts:
    values = readers.read_labels(path, column=column, **reading) * 1.0
    is_outside = _region(values, reading, mask, outside)
    values = values if is_outside is None else np.where(is_outside, np.nan, values)
    found = np.unique(values[~np.isnan(values)])
    if colors is not None and len(found) > colors:
        raise InputError(f"{path} has {len(found)} colours, but --colors is {colors}. Raise it.")
    labels = np.where(np.isnan(values), np.nan, np.searchsorted(found, values))
    return Potts(labels, colors or max(len(found), 2), periodic, prior, mask=is_outside)


def hidden_potts(
    path: str,
    prior: GivenPrior,
    reading: Reading,
    colors: int,
    periodic: bool,
    column: str | None,
    grey: bool,
    shared_sd: bool,
    diagonal: bool,
    mask: str | None,
    outside: bool,
) -> HiddenPotts:
    image = readers.read_image(path, column=column, channels=not grey, **reading)
    is_outside = _region(image[..., 0] if image.ndim > 2 else image, reading, mask, outside)
    if not diagonal:
        return HiddenPotts(
            image, colors, prior, periodic=periodic, mask=is_outside, shared_sd=shared_sd
        )
    kept = np.flatnonzero(np.ones(image.shape[:2]) if is_outside is None else ~is_outside)
    graph = graphs.grid(image.shape[:2], diagonal=True)[kept][:, kept]
    values = image.reshape(-1, *image.shape[2:])[kept]
    return HiddenPotts(values, colors, prior, periodic=periodic, graph=graph, shared_sd=shared_sd)


def chain(path: str, prior: GivenPrior, reading: Reading, column: str | None) -> AutologisticChain:
    y = readers.read_values(path, column=column, two_valued=True, **reading)
    return AutologisticChain(y, prior)


def _trend_variables(
    path: str, trend: str, response: str, reading: Reading
) -> tuple[str, dict[str, list[Any]]]:
    """The formula, with a dot written out as every column but the response; and its columns."""
    names = read_table(Source(path, reading)).names or []
    trend = without_dot(trend, (name for name in names if name.casefold() != response.casefold()))
    return trend, readers.read_variables(path, Design.variables(trend, names), **reading)


def _without_stated_direction(arcs: GraphLike, file: str, may_have_arcs: bool) -> GraphLike:
    """A file that lists every pair both ways alike, or none, is undirected. So is any other in a
    plain map's model, where it is most likely a list of nearest neighbours."""
    returned = [arcs.get_edge_data(head, tail) for tail, head in arcs.edges]
    if all(own is None for own in returned) or returned == [
        about for *_, about in arcs.edges(data=True)
    ]:
        return arcs.to_undirected()
    if may_have_arcs:
        notice(f"{file} is read as directed, since some ties are not returned alike.")
        return arcs
    if None in returned:
        notice(
            f"Some ties in {file} are returned and others are not, and each pair counts once. To "
            "count each arc, pass --directed."
        )
    return arcs.to_undirected()


def autologistic(
    path: str,
    prior: GivenPrior,
    reading: Reading,
    response: str,
    covariates: list[str] | None,
    trend: str | None,
    intercept: bool,
    coordinates: list[str] | None,
    distance: float,
    graph: str | None,
    layout: Literal["edges", "matrix", "two-mode", "lists"] | None,
    named_graph: Sequence[tuple[str, str]],
    directed: bool,
    **how: Any,
) -> Autologistic:
    if (graph is not None) + (coordinates is not None) + bool(named_graph) != 1:
        raise InputError(
            "Say who neighbours whom, with either --graph, --named-graph or --coordinates."
        )
    y = readers.read_values(path, column=response, two_valued=True, **reading)

    def read(file: str) -> GraphLike:
        arcs = readers.read_network(file, nodes=path, directed=True, layout=layout, **reading)
        may_have_arcs = bool(named_graph or how["weighted"] or how["coding"] == "01")
        return arcs if directed else _without_stated_direction(arcs, file, may_have_arcs)

    if coordinates is None:
        neighbours = read(graph) if graph else {name: read(file) for name, file in named_graph}
    else:
        places = readers.read_columns(path, coordinates, **reading)
        neighbours = graphs.within(places, distance)
    names = covariates or []
    if trend:
        if names or not intercept:
            raise InputError(
                "With --trend, the formula names the covariates, and - 1 drops the intercept."
            )
        trend, variables = _trend_variables(path, trend, response, reading)
        return Autologistic(y, neighbours, variables, prior, trend=trend, **how)
    table = readers.read_columns(path, names, **reading)
    if intercept:
        table, names = np.column_stack([np.ones(len(y)), table]), ["intercept", *names]
    return Autologistic(y, neighbours, table, prior, names=names, **how)
