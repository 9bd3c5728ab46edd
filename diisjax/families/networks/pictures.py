"""Pictures of a network, and the axes of its goodness-of-fit plots."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from diisjax.columns.column import Column, plain_values
from diisjax.drawing.canvas import MOST_PANELS, Axis
from diisjax.drawing.data import Marking, Panels
from diisjax.drawing.layouts import MOST_NODES, layout
from diisjax.drawing.maps import centres_of, read_places
from diisjax.drawing.nodes import Attribute, Looks, draw_nodes, draw_ties
from diisjax.families.networks.building import Reading
from diisjax.families.networks.model import ERGM
from diisjax.families.networks.triads import TYPES
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, Values


class _Network(NamedTuple):
    ties: sparse.csr_array
    nodes: np.ndarray  # Their places among all the model's nodes.


def _networks(model: ERGM) -> dict[str, _Network]:
    """By title. A series begins with the wave that it takes as given."""
    data, collection = model.data, model.collection
    found, first = {}, 0
    for name, ties in data.items() if collection is not None else [("", data)]:
        nodes = first + np.arange(ties.shape[0])
        found[name], first = _Network(sparse.csr_array(ties, dtype=float), nodes), nodes[-1] + 1
    if collection is None or collection.waves is None:
        return {name and f"network {name}": own for name, own in found.items()}
    nodes = found[collection.names[0]].nodes
    given = _Network(collection.ties_before()[nodes][:, nodes] * 1.0, nodes)
    waves = {f"wave {name}": own for name, own in found.items()}
    return {f"the wave before {collection.names[0]}, taken as given": given} | waves


def _attribute(model: ERGM, what: str, given: Values, degrees: Floats) -> Attribute | None:
    """From the name of an attribute, a value for each node, or a dict of them by node."""
    if given is None:
        return None
    reading = model.source.reading
    net = reading.net if isinstance(reading, Reading) else None
    name = given if isinstance(given, str) else str(getattr(given, "name", None) or what)
    if isinstance(given, str) and given == "degree" and not (net and given in net.attributes):
        values = plain_values(degrees)
    elif not (isinstance(given, str | Mapping) or given is True):
        values = plain_values(given)
    elif net is None:
        raise InputError(
            f"A fit does not keep the nodes' names and attributes. For {what}=, pass the model as "
            "you built it, or a list with a value for each node."
        )
    elif isinstance(given, Mapping):
        values = [given.get(node) for node in net.nodes[: len(degrees)]]
    else:
        values = net.attribute("vertex.names" if given is True else given)[: len(degrees)]
    if len(values) != len(degrees):
        raise InputError(f"{what}= has {len(values)} values for {len(degrees)} nodes.")
    return Attribute(name, Column.of(values, f"{what}="))


def _places(model: ERGM, networks: list[_Network], count: int) -> Floats:
    """A node has one place in all the waves, so that the eye can follow it."""
    waves = None if model.collection is None else model.collection.waves
    if waves is None:
        return np.concatenate([layout(_seen(own.ties)) for own in networks])
    identities = np.asarray(waves.identities)
    ends = np.hstack(
        [identities[own.nodes[np.array(_seen(own.ties).nonzero())]] for own in networks]
    )
    size = identities.max() + 1
    ever = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    return layout(ever)[identities[:count]]


def _seen(ties: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(abs(ties) > 0)


def data_panels(model: ERGM, marking: Marking) -> Panels:
    networks = _networks(model)
    count = int(max(own.nodes[-1] for own in networks.values())) + 1
    degrees = np.zeros(count)
    for ties, nodes in networks.values():
        degrees[nodes] = (_seen(ties) + _seen(ties).T).sum(1)
    given = zip(Looks._fields, marking, strict=False)
    looks = Looks(*(_attribute(model, what, own, degrees) for what, own in given))
    if looks.color is None and model.space.modes is not None:
        modes = np.asarray(model.space.modes)[:count] + 1
        looks = looks._replace(color=Attribute("mode", Column.of(modes, "modes")))
    shown = list(networks.values())[:MOST_PANELS]
    if marking.places is None:
        places = _places(model, shown, count)
    else:
        places = centres_of(read_places(marking.places, count))
    largest = max(np.nanmax(abs(own.ties.data), initial=1) for own in shown)
    is_series = model.collection is not None and model.collection.waves is not None

    def draw(network: _Network, axis: Axis) -> None:
        own = places[network.nodes]
        entries = draw_ties(axis, network.ties, own, model.space.directed, largest)
        axis.update_datalim(places if is_series else own)
        draw_nodes(axis, own, looks, network.nodes, entries if network is shown[-1] else None)

    return {title: functools.partial(draw, own) for title, own in networks.items()}


def is_quick_to_draw(model: ERGM) -> bool:
    return bool(model.display.value_count() <= MOST_NODES**2 / 2)


def _on_log_scale(axis: Axis, bins: int) -> None:
    """In a sparse network, the first count dwarfs the others."""
    axis.set_yscale("symlog")
    axis.set(ylim=(0, None), ylabel="pairs")


def _by_type_of_triad(axis: Axis, bins: int) -> None:
    _on_log_scale(axis, bins)
    axis.set_ylabel("triads")
    if bins == len(TYPES):
        shown = len(axis.lines[0].get_xdata())  # Empty bins at the end are left off.
        axis.set_xticks(np.arange(shown), TYPES[:shown], rotation=90)
    else:
        axis.set_xlabel("triad census, by the number of ties")


def _counting(what: str, axis: Axis, bins: int) -> None:
    axis.set_ylabel(what)


_DEGREES = ("degree", "out-degree", "in-degree", "degree in mode 1", "degree in mode 2")
HISTOGRAM_AXES: dict[str, Callable[[Axis, int], None]] = {
    **dict.fromkeys(_DEGREES, functools.partial(_counting, "nodes")),
    "edgewise shared partners": functools.partial(_counting, "ties"),
    "distance (0: no path)": functools.partial(_counting, "pairs"),
    "dyadwise shared partners": _on_log_scale,
    "triad census": _by_type_of_triad,
}
