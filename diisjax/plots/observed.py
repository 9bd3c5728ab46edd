"""The picture of the data of any model."""

from diisjax.drawing.canvas import MOST_PANELS, Figure, finished, panels, plain
from diisjax.families.family import family_of
from diisjax.families.groups import members_of
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.runtime.errors import InputError


def data(model: Model | Fit) -> Figure:
    """The model's data: an image, a point pattern, a network or a series. Missing values are
    orange."""
    whole = model.model if isinstance(model, Fit) else model
    if not isinstance(whole, Model):
        raise InputError(f"{type(whole).__name__} has no data to show.")
    by_title = members_of(whole) or {f"{type(whole).__name__}: {whole.describe()}": whole}
    shown = list(by_title.items())[:MOST_PANELS]
    figure, axes = panels(len(shown), 3)
    figure.set_size_inches(figure.get_size_inches() * 1.33)
    for axis, (title, member) in zip(axes, shown, strict=True):
        family_of(member).draw_data(member, axis)
        axis.set_title(plain(title, 60))
    return finished(figure)
