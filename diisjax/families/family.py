"""What a family of models brings to the library. docs/architecture.md has a whole example."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from jax import Array

from diisjax.drawing.canvas import Axis, Figure
from diisjax.drawing.data import Marking, Panels, draw_array
from diisjax.families import NAMES
from diisjax.inference.draws import Draws
from diisjax.modelling.model import Model, Posterior
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Floats

M = TypeVar("M", bound=Model)
INTERCEPTS = ("intercept", "(Intercept)")


class Picture(NamedTuple):
    figure: Figure
    about: str  # For a reader who cannot see it.


class Heading(NamedTuple):
    text: str


Section: TypeAlias = Heading | str | Table | Picture
SavedKinds: TypeAlias = Mapping[str, tuple[type, str]]
Selectable: TypeAlias = dict[str, list[bool]]  # By parameter, whether each element may be 0.


class Inspection(NamedTuple):
    """The names that `diisjax inspect` gives the statistics, and what it says of them on stderr."""

    statistic_names: Sequence[str]
    notes: Sequence[str] = ()


class Statement(NamedTuple):
    """What the report says that a model is.

    Attributes:
        name: as it stands in a sentence, such as "a Potts model".
        density: the equation of log f, with its symbols explained.
        written: the arguments that were given as text, such as a formula, by name.
        details: further sentences, on whatever the names of the parameters do not show.
    """

    name: str
    density: str
    written: Mapping[str, str]
    details: Sequence[str]


def stated(model: Posterior, name: str, *details: str, density: str | None = None) -> Statement:
    """With the model's own remarks and the arguments that it was given as text. The density is by
    default the first paragraph of the class's docstring."""
    source = model.joining.source if isinstance(model, Model) else None
    # A dataclass without a docstring gets its signature as one.
    docs = [
        own.__doc__ or ""
        for own in type(model).__mro__
        if not str(own.__doc__).startswith(f"{own.__name__}(")
    ]
    first = " ".join(docs[0].split("\n\n")[0].split())
    written = {} if source is None else source.written
    return Statement(name, density or first, written, [*details, *model.remarks()])


def _plainly_stated(model: Posterior) -> Statement:
    return stated(model, f"a model of the class {type(model).__name__}")


def selectable_elements(model: Model, name: str, kept: Collection[str] = ()) -> Selectable:
    """The elements of one parameter, but for the `kept` labels. Empty if the model lacks it."""
    return {
        parameter.name: [label not in kept for label in parameter.labels or [""]]
        for parameter in model.prior.parameters
        if parameter.name == name
    }


def _coefficients_but_intercept(model: Model) -> Selectable:
    return selectable_elements(model, "coef", INTERCEPTS)


def _own_statistic_names(model: Model) -> Inspection:
    return Inspection(model.statistic_names)


def _no_sections(key: Array, model: Model, draws: Draws, level: float) -> Iterable[Section]:
    return ()


def _always(model: Model) -> bool:
    return True


@dataclasses.dataclass(frozen=True)
class Family(Generic[M]):
    """A family's `FAMILY`. Only `models` and `saved` must be given.

    Its commands stand beside this record, in a function `commands`, because the command line must
    read them without importing JAX. See `diisjax_cli/families.py`.

    Attributes:
        models: the classes that `diisjax.models` offers.
        saved: by its name in a saved file, each class that a model holds, and its fields.
        ingredients: further classes that `diisjax.models` offers, of which a model's arguments are
            made.
        draw_data: `(model, axis)` draws the data. By default, as an image or a series.
        data_panels: `(model, marking)` takes its place, for data that needs several panels or has
            nodes or sites to mark.
        statement: what the report says that the model is. By default, the first paragraph of its
            class's docstring, and its `remarks`.
        is_quick_to_draw: whether the report should hold the picture of this model's data.
        histogram_axes: by the name of a histogram in the predictive check, `(axis, bins)` sets
            its scale and ticks.
        sections: `(key, model, draws, level)` gives the family's own text, tables and pictures for
            the report. `Joint` calls it for each of its data sets.
        joint_sections: takes the place of those calls, and gets the `Joint` model itself. It suits
            a family whose report compares the data sets.
        selectable: the elements that `--select` lets be exactly 0. By default, those of `coef`
            but an intercept.
        inspect: the statistics' names for `diisjax inspect`. By default, the model's own.
        as_in_format_3: the model that the same arguments gave up to that format, if they now give
            another. `load` needs it for an older fit whose model must be passed again.
        members: for a model that is made of other models, those by name.
        member_thetas: `(model, theta)` then gives [members, draws, width] from [draws, width].
    """

    models: tuple[type[Posterior], ...]
    saved: SavedKinds
    ingredients: tuple[type, ...] = ()
    draw_data: Callable[[M, Axis], None] = draw_array
    data_panels: Callable[[M, Marking], Panels] | None = None
    statement: Callable[[M], Statement] = _plainly_stated
    is_quick_to_draw: Callable[[M], bool] = _always
    histogram_axes: Mapping[str, Callable[[Axis, int], None]] = dataclasses.field(
        default_factory=dict
    )
    sections: Callable[[Array, M, Draws, float], Iterable[Section]] = _no_sections
    joint_sections: Callable[[Array, Model, Draws, float], Iterable[Section]] | None = None
    selectable: Callable[[M], Selectable] = _coefficients_but_intercept
    inspect: Callable[[M], Inspection] = _own_statistic_names
    as_in_format_3: Callable[[M], M] | None = None
    members: Callable[[M], dict[str, Model]] | None = None
    member_thetas: Callable[[M, Floats], Floats] | None = None


@functools.cache
def listed() -> tuple[Family[Model], ...]:
    return tuple(importlib.import_module(f"diisjax.families.{name}").FAMILY for name in NAMES)


def family_of(model: Posterior) -> Family[Model]:
    """A model that no family lists gets the defaults."""
    for family in listed():
        if isinstance(model, family.models):
            return family
    return Family(models=(), saved={})
