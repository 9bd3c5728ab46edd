"""The picture of the data of any model."""

import functools

from diisjax.drawing.canvas import MOST_PANELS, Axes, Figure, panels, plain
from diisjax.drawing.data import Marking, Panels
from diisjax.families.family import family_of
from diisjax.families.groups import members_of
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, Geometry, Values


def _panels_of(model: Model, marking: Marking) -> Panels:
    family = family_of(model)
    if members := members_of(model):
        return {
            f"{name}: {title}" if title else name: draw
            for name, member in list(members.items())[:MOST_PANELS]
            for title, draw in _panels_of(member, marking.of_data_set(name, members)).items()
        }
    if family.data_panels is not None:
        return family.data_panels(model, marking)
    marking.allow_only(model)
    return {"": functools.partial(family.draw_data, model)}


def data(
    model: Model | Fit,
    *,
    color: Values = None,
    size: Values = None,
    label: Values = None,
    places: Floats | Geometry | None = None,
    axes: Axes = None,
) -> Figure:
    """The model's data, with a panel for each wave, network or data set, up to 12.

    For a `Joint` model, any option may be a dict by the names of its data sets.

    Args:
        model: or its fit, which does not keep the nodes' attributes.
        color: of a network's nodes: the name of an attribute, "degree", a list with a value for
            each node, or a dict by node.
        size: likewise. It must be a number.
        label: likewise, or True for the nodes' names.
        places: of the sites or nodes, in their order: [n, 2] coordinates, Shapely polygons, or a
            GeoDataFrame.
        axes: Matplotlib axes to draw on, one for each panel.
    """
    whole = model.model if isinstance(model, Fit) else model
    if not isinstance(whole, Model):
        raise InputError(f"{type(whole).__name__} has no data to show.")
    every = _panels_of(whole, Marking(color, size, label, places))
    shown = list(every.items())[:MOST_PANELS]
    canvas = panels(len(shown), axes, 3, (6.4, 5) if len(shown) == 1 else (5, 4.3))
    for axis, (title, draw) in zip(canvas.axes, shown, strict=True):
        draw(axis)
        axis.set_title(plain(title or f"{type(whole).__name__}: {whole.describe()}", 50))
    is_cut = max(len(every), len(members_of(whole))) > len(shown)
    return canvas.finished(f"The first {len(shown)} of {whole.describe()}" if is_cut else "")
