"""A point process's trend formula, and the covariates that it is made of."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
import numpyro.distributions as dist

from diisjax.models.points import covariates
from diisjax.models.points.covariates import Covariate, values_at
from diisjax.models.points.pixels import Pixels
from diisjax.models.points.rasters import Raster
from diisjax.models.points.region import Region
from diisjax.models.scales import covariate_units
from diisjax.models.trend import Columns, Design
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Column, Floats, Ints, certain

if TYPE_CHECKING:
    from shapely import Geometry

PRIOR_SD = 2.5  # Of the log intensity, for one sd of a covariate.
_AXES: dict[str, Covariate] = {"x": lambda x, y: x, "y": lambda x, y: y}
_MOST_CELLS = 2**27


class Layer(eqx.Module):
    """A covariate as a raster of numbers, which for text count its `names`."""

    cells: Floats
    edges: tuple[Floats, Floats]
    names: tuple[str, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, given: Covariate, pixels: Pixels) -> "Layer":
        region = pixels.region
        if isinstance(given, Raster):
            cells, edges = given.cells.data, given.edges
        else:
            assert region.axes is not None
            values = values_at(name, given, pixels.places)[0]
            cells = np.full(certain(region.status).shape, values[0], values.dtype)
            cells[certain(region.status) > 0] = values
            edges = (
                region.axes[0].edges + region.origin[0],
                region.axes[1].edges + region.origin[1],
            )
        if cells.dtype.kind in "biuf":
            return cls(cells, edges, None)
        names, places = np.unique(cells.astype(str), return_inverse=True)
        return cls(places.reshape(cells.shape).astype(np.int32), edges, tuple(names.tolist()))

    def __call__(self, x: Floats, y: Floats) -> Column:
        values = Raster(np.ma.masked_array(self.cells), self.edges)(x, y).data
        return values if self.names is None else np.array(self.names)[values]


class Trend(eqx.Module):
    design: Design
    layers: dict[str, Layer]
    marks: tuple[str, ...] | None = eqx.field(static=True)  # None if it does not depend on them.
    kinds: tuple[str, ...] = eqx.field(static=True)  # The marks, in any case.
    # The coefficients of a flat trend with the data's number of points.
    centre: Floats | None = None
    level: Floats | None = None  # Those of the constant 1, or zeros if no columns add up to that.

    def variables_at(self, places: Floats) -> dict[str, Column]:
        known: dict[str, Covariate] = {**_AXES, **self.layers}
        names = [name for name in Design.variables(self.design.text) if name in known]
        return {name: values_at(name, known[name], places)[0] for name in names}

    def columns(self, variables: Mapping[str, Column], rows: int) -> tuple[Columns, Floats]:
        """The rows come once for each mark that it depends on."""
        return self.design.columns(
            _by_mark(variables, self.marks, rows).__getitem__, rows * len(self.marks or ".")
        )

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
        table[is_inside] = np.column_stack([*columns.values(), offset])
        return dataclasses.replace(region, values=table)


def _by_mark(
    variables: Mapping[str, Column], marks: tuple[str, ...] | None, rows: int
) -> dict[str, Column]:
    if marks is None:
        return dict(variables)
    return {k: np.tile(one, len(marks)) for k, one in variables.items()} | {
        "marks": np.repeat(marks, rows)
    }


def read_trend(
    text: str,
    given: Mapping[str, Covariate],
    inner: "Geometry",
    whole: "Geometry",
    points: Floats,
    marks: tuple[tuple[str, ...], object] | None,
) -> tuple[Trend, Pixels, dict[str, Column]]:
    """Also the variables at the points. `marks` are the kinds, and the type that may order them."""
    known, names = {**_AXES, **given}, Design.variables(text)
    for name in (name for name in names if name not in known and not (name == "marks" and marks)):
        raise InputError(
            f"The trend uses {name!r}, but there are only: {', '.join(known)}"
            f"{', marks' * bool(marks)}. Pass it in "
            f"{'marks' if name == 'marks' else 'covariates'}=."
        )
    used = {name: known[name] for name in names if name in known}
    pixels = covariates.sample(used, inner, points, whole).pixels
    layers = {name: Layer.of(name, given[name], pixels) for name in used if name in given}
    kinds = marks[0] if marks and "marks" in names and "marks" not in given else None
    found = {name: values_at(name, one, pixels.places) for name, one in used.items()}
    variables = _by_mark({name: own[0] for name, own in found.items()}, kinds, len(pixels.places))
    types = {name: own[1] for name, own in found.items()} | {"marks": marks and marks[1]}
    at_points = {
        name: found[name][0][pixels.holding(points)]
        if isinstance(one, Raster)
        else values_at(name, one, points)[0]
        for name, one in used.items()
    }
    return (
        Trend(
            Design.learn(text, variables.__getitem__, types),
            layers,
            kinds,
            marks[0] if marks else (),
        ),
        pixels,
        at_points,
    )


def totals(trend: Trend, variables: Mapping[str, Column], marks: Ints) -> tuple[Columns, Floats]:
    """The columns' sums over some points, and the offset's."""
    own = dict(variables) | ({} if trend.marks is None else {"marks": np.array(trend.marks)[marks]})
    columns, offset = trend.design.columns(own.__getitem__, len(marks))
    return {name: column.sum() for name, column in columns.items()}, offset.sum()


def default_prior(
    trend: Trend, values: Floats, areas: Floats, count: int
) -> tuple[Trend, dist.Distribution]:
    """Independent for the log intensity at the mean covariates, and for standardized slopes.

    `areas` are weighted by the offset.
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
    law = dist.MultivariateNormal(centre, scale_tril=lower * np.sign(np.diagonal(lower)))
    return dataclasses.replace(trend, centre=centre, level=level), law
