"""A point process's trend formula, and the covariates that it is made of."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
import numpyro.distributions as dist

from diisjax.columns.column import Column
from diisjax.columns.stacking import stacked
from diisjax.families.points import covariates
from diisjax.families.points.covariates import AXES, Covariate, values_at
from diisjax.families.points.pixels import Pixels
from diisjax.families.points.region import Region
from diisjax.formulas.expressions import Expression, read_expression
from diisjax.formulas.functions import Variables
from diisjax.formulas.tokens import Tokens
from diisjax.inputs.rasters import Raster
from diisjax.inputs.scales import covariate_units
from diisjax.inputs.trends.design import Columns, Design
from diisjax.inputs.trends.terms import without_dot
from diisjax.runtime.errors import InputError, note
from diisjax.runtime.types import Floats, Ints, certain

if TYPE_CHECKING:
    from shapely import Geometry

PRIOR_SD = 2.5  # Of the log intensity, for one sd of a covariate.
_MOST_CELLS = 2**27
_POLYNOMIAL = ("", "+", "-", "*", ":", "I", "poly", "scale")  # Operators and functions.


class Layer(eqx.Module):
    """A covariate as a raster of numbers or booleans. With `names`, the numbers count those."""

    cells: Floats
    edges: tuple[Floats, Floats]
    names: tuple[str, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, given: Covariate, pixels: Pixels) -> "Layer":
        region = pixels.region
        if isinstance(given, Raster):
            column, edges = given.cells, given.edges
        else:
            across, up = certain(region.axes)
            row_of_pixel = np.cumsum(certain(region.status) > 0).reshape(
                certain(region.status).shape
            )
            column = values_at(name, given, pixels.places)[np.maximum(row_of_pixel - 1, 0)]
            edges = (across.edges + region.origin[0], up.edges + region.origin[1])
        if column.kind == "number":
            return cls(column.values, edges, None)
        places = np.nan_to_num(column.values).astype(np.int32)  # None is missing in the window.
        return (
            cls(places, edges, column.levels) if column.has_levels else cls(places > 0, edges, None)
        )

    def __call__(self, x: Floats, y: Floats) -> Column:
        """Levels come as text, to which the design gives their declared order."""
        cells = Column.of(self.cells)
        if self.names is not None:
            cells = Column(cells.values, "text", self.names)
        return Raster(cells, self.edges)(x, y)


class Trend(eqx.Module):
    design: Design
    layers: dict[str, Layer]
    marks: tuple[str, ...] | None = eqx.field(static=True)  # None if it does not depend on them.
    kinds: tuple[str, ...] = eqx.field(static=True)  # The marks, in any case.
    # The coefficients of a flat trend with the data's number of points.
    centre: Floats | None = None
    level: Floats | None = None  # Those of the constant 1, or zeros if no columns add up to that.

    def variables_at(self, places: Floats) -> dict[str, Column]:
        known: dict[str, Covariate] = {**AXES, **self.layers}
        names = [name for name in Design.variables(self.design.text, known) if name in known]
        return {name: values_at(name, known[name], places) for name in names}

    def columns(self, variables: Mapping[str, Column], rows: int) -> tuple[Columns, Floats]:
        """The rows come once for each mark that it depends on."""
        kinds = None if self.marks is None else _each_level(self.marks)
        return self.design.columns(_by_mark(variables, kinds, rows), rows * len(self.marks or "."))

    def tabulated(self, region: Region) -> Region:
        """With the columns in each of its pixels, and last the offset."""
        places = region.centres()
        columns, offset = self.columns(self.variables_at(places), len(places))
        is_inside = np.ones(1, bool) if region.status is None else region.status.ravel() > 0
        is_inside = np.tile(is_inside, len(self.marks or "."))
        if len(is_inside) * len(columns) > _MOST_CELLS:
            raise InputError(
                "The trend has too many columns for so many pixels. Write fewer terms."
            )
        table = np.zeros((len(is_inside), len(columns) + 1))
        for place, column in enumerate([*columns.values(), offset]):
            table[:, place][is_inside] = column
        return dataclasses.replace(region, values=table)


def _each_level(levels: tuple[str, ...]) -> Column:
    return Column(np.arange(len(levels), dtype=float), "text", levels)


def _by_name(variables: Mapping[str, Column]) -> Variables:
    def variable(name: str) -> Column:
        if name not in variables:
            raise InputError(f"The trend has no variable {name!r}.")
        return variables[name]

    return variable


def _by_mark(variables: Mapping[str, Column], kinds: Column | None, rows: int) -> Variables:
    """All the rows once for each kind of mark."""
    if kinds is None:
        return _by_name(variables)
    kind, row = np.indices((len(kinds), rows)).reshape(2, -1)
    return _by_name({name: one[row] for name, one in variables.items()} | {"marks": kinds[kind]})


class Surface(NamedTuple):
    """The variables of one pattern's trend. It holds no function of the user's, only their values.

    Attributes:
        trend: the formula, if there is one.
        pixels: of the window.
        in_pixels: each variable in those.
        at_points: each variable at the points.
        layers: the covariates that a formula uses, as a model keeps them.
    """

    trend: str | None
    pixels: Pixels
    in_pixels: dict[str, Column]
    at_points: dict[str, Column]
    layers: dict[str, Layer]


def _used_by(text: str, given: Mapping[str, Covariate], has_marks: bool) -> dict[str, Covariate]:
    known = {**AXES, **given}
    names = Design.variables(text, known)
    for name in names:
        if name not in known and not (name == "marks" and has_marks):
            raise InputError(
                f"The trend uses {name!r}, but there are only: {', '.join(known)}"
                f"{', marks' * has_marks}. Pass it in "
                f"{'marks' if name == 'marks' else 'covariates'}=."
            )
    if unused := [name for name in given if name not in names]:
        note(f"the trend does not use these covariates: {', '.join(unused)}.")
    return {name: known[name] for name in names if name in known}


def _is_polynomial(text: str) -> bool:
    tokens = Tokens(text, "trend")
    tokens.skip_left_side()

    def is_smooth(part: Expression) -> bool:
        if part.head == "^" and part.args is not None:  # A root or a reciprocal may be steep.
            return part.args[-1].head.isdigit()
        return part.args is None or part.head in _POLYNOMIAL

    return all(map(is_smooth, read_expression(tokens).parts()))


def read_surface(
    text: str | None,
    given: Mapping[str, Covariate],
    inner: "Geometry",
    whole: "Geometry",
    points: Floats,
    has_marks: bool,
) -> Surface:
    """`inner` is the `whole` window less any border, and holds the `points`."""
    used = dict(given)
    if text is not None:
        text = without_dot(text, given)
        used = _used_by(text, given, has_marks)
    is_polynomial = text is not None and _is_polynomial(text)
    pixels = covariates.sample(used, inner, points, whole, is_polynomial).pixels
    in_pixels = {name: values_at(name, one, pixels.places) for name, one in used.items()}
    at_points = {
        name: in_pixels[name][pixels.holding(points)]
        if isinstance(one, Raster) or not len(points)
        else values_at(name, one, points)
        for name, one in used.items()
    }
    kept = [name for name in used if name in given and text is not None]
    layers = {name: Layer.of(name, given[name], pixels) for name in kept}
    return Surface(text, pixels, in_pixels, at_points, layers)


def learn_trends(surfaces: Sequence[Surface], kinds: Column | None) -> list[Trend]:
    """One design for all the windows. `kinds` holds each mark once, in the model's order.

    The pixels of one window are about equal. Those of several are not, and count by their areas.
    """
    first, text = surfaces[0], certain(surfaces[0].trend)
    uses_marks = "marks" in Design.variables(text) and "marks" not in first.in_pixels
    in_pixels = {
        name: stacked(f"The covariate {name!r}", [own.in_pixels[name] for own in surfaces])
        for name in first.in_pixels
    }
    areas, weights = np.concatenate([own.pixels.areas for own in surfaces]), None
    count = sum(len(own.pixels.areas) * own.pixels.merged for own in surfaces)
    if len(surfaces) > 1 or count != len(areas):
        weights = np.tile(areas * count / areas.sum(), len(certain(kinds)) if uses_marks else 1)
    variables = _by_mark(in_pixels, kinds if uses_marks else None, len(areas))
    design = Design.learn(text, variables, weights)
    levels = () if kinds is None else tuple(map(str, kinds.as_text().to_objects()))
    return [Trend(design, own.layers, levels if uses_marks else None, levels) for own in surfaces]


def totals(trend: Trend, variables: Mapping[str, Column], marks: Ints) -> tuple[Columns, Floats]:
    """The columns' sums over some points, and the offset's."""
    own = dict(variables) | (
        {} if trend.marks is None else {"marks": _each_level(trend.marks)[marks]}
    )
    columns, offset = trend.design.columns(_by_name(own), len(marks))
    return {name: column.sum() for name, column in columns.items()}, offset.sum()


def default_prior(values: Floats, areas: Floats, count: int) -> tuple[Floats, dist.Distribution]:
    """Independent for the log intensity at the mean covariates, and for standardized slopes.

    `areas` are weighted by the offset. With the prior comes `Trend.level`.
    """
    step = len(values) // 20_000 + 1
    unit = covariate_units(values, areas)[0]
    size = np.abs(values).max(0) + 1e-300
    level = np.linalg.lstsq(values[::step] / size, np.ones(len(values[::step])))[0] / size
    if (is_constant := np.ptp(values, axis=0) == 0).any():
        level = np.eye(len(unit))[is_constant.argmax()] / (values[0, is_constant.argmax()] + 1e-300)
    level *= np.allclose(values @ level, 1, 0, 1e-6)
    root = np.column_stack(
        [(np.eye(len(unit)) - np.outer(level, areas @ values / areas.sum())) / unit, level]
    )
    lower = PRIOR_SD * np.transpose(np.linalg.qr(root.T, "r"))  # The covariance would lose digits.
    centre = level * np.log((count + 1) / areas.sum())
    distribution = dist.MultivariateNormal(centre, scale_tril=lower * np.sign(np.diagonal(lower)))
    return level, distribution
