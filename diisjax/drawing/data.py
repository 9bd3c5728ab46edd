"""Pictures of the forms of data that several families have."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from diisjax.drawing.canvas import MISSING, Axis, add_key, key_entry, pyplot
from diisjax.modelling.model import Model
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Bools, Floats, Geometry, Values

Panels: TypeAlias = dict[str, Callable[[Axis], None]]  # What draws each one, by its title.


class Marking(NamedTuple):
    """How a user wants the nodes or sites to be shown. `plots.data` describes the fields."""

    color: Values = None
    size: Values = None
    label: Values = None
    places: Floats | Geometry | None = None

    def allow_only(self, model: Model, names: Collection[str] = ()) -> None:
        for name, value in zip(self._fields, self, strict=True):
            if value is not None and name not in names:
                raise InputError(
                    f"The picture of this {type(model).__name__} takes no {name}=. Leave it out."
                )

    def of_data_set(self, name: str, names: Collection[str]) -> "Marking":
        """A dict by the names of the data sets gives each its own value."""
        return Marking(
            *(
                value[name] if isinstance(value, Mapping) and set(value) == set(names) else value
                for value in self
            )
        )


def draw_cells(
    axis: Axis, values: Floats, colours: Mapping[float, object], title: str = "value"
) -> None:
    """A matrix of a few distinct values, with a legend. A missing value has the key infinity,
    and cells that are NaN stay blank."""
    convert = pyplot().matplotlib.colors.to_rgba
    image = np.zeros((*values.shape, 4), np.float32)
    for value, colour in colours.items():
        image[values == value] = convert(colour)
    axis.imshow(image, interpolation="none", aspect="auto" if len(values) == 1 else None)
    axis.set(xlabel="column", ylabel="row")
    axis.locator_params(integer=True, min_n_ticks=1)
    add_key(axis, swatches(values, colours), title)


def swatches(values: Floats, colours: Mapping[float, object]) -> list[object]:
    style = {"marker": "s", "markersize": 9, "linestyle": "", "markeredgecolor": "0.4"}
    return [
        key_entry("missing" if value == np.inf else f"{value:g}", color=colour, **style)
        for value, colour in colours.items()
        if np.any(values == value)
    ]


def draw_shades(
    axis: Axis,
    values: Floats,
    label: str,
    colours: str,
    is_missing: Bools | None = None,
    **style: object,
) -> None:
    """A matrix of numbers with its colour scale. By default every NaN is a missing value, and any
    others stay blank."""
    shown = axis.imshow(values, colours, interpolation="none", **style)
    axis.figure.colorbar(shown, ax=axis, label=label, shrink=0.8)
    is_missing = np.isnan(values) if is_missing is None else is_missing
    if is_missing.any():
        colour = pyplot().matplotlib.colors.ListedColormap([MISSING])
        axis.imshow(np.where(is_missing, 1, np.nan), colour, interpolation="none", **style)
        entry = key_entry("missing", color=MISSING, marker="s", linestyle="")
        axis.legend(handles=[entry], loc="lower right", fontsize="small")


def draw_array(model: Model, axis: Axis) -> None:
    """A matrix as an image, and other data as a series."""
    values = np.asarray(model.data)
    if values.ndim == 2:
        is_long = max(values.shape) > 4 * min(values.shape)
        draw_shades(axis, values, "value", "cividis", aspect="auto" if is_long else None)
        axis.set(xlabel="column", ylabel="row")
        axis.locator_params(integer=True, min_n_ticks=1)
    else:
        axis.plot(values.ravel(), ".")
        axis.set(xlabel="index", ylabel="value")
