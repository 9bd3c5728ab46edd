"""A Gibbs point process with a log-linear trend and marks."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.columns.column import Column
from diisjax.families.points import formula, padding
from diisjax.families.points.catalogue import read_interaction
from diisjax.families.points.cells import Grid
from diisjax.families.points.covariates import (
    Quadrature,
    read_covariates,
)
from diisjax.families.points.formula import Surface, Trend
from diisjax.families.points.interactions import Interaction, close_pairs
from diisjax.families.points.marks import Marks, marks_for, read_marks
from diisjax.families.points.pairwise import Pairwise
from diisjax.families.points.pattern_model import (
    LogScale,
    PatternModel,
    capacity_for,
    coordinates,
    shared_capacities,
    warn_of_pattern,
)
from diisjax.families.points.region import Region
from diisjax.families.points.trends import Laid, lay_trends, values_inside
from diisjax.inputs import checks, labels, windows
from diisjax.inputs.coordinate_systems import check_systems
from diisjax.modelling.learning import Built, Source, build_alone, require_same
from diisjax.modelling.model import Model
from diisjax.modelling.parts import (
    ExactSum,
    Joining,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.priors.prior import Prior
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import padded_to
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Bools, Floats, Ints, Real, Values, Window, certain

_LONG = 1000
_RARE = 0.02  # Points expected at a hard core's anchor: two almost never meet.


class _Reading(NamedTuple):
    points: Floats
    marks: Column | None
    interaction: str | Pairwise
    capacity: int | None  # As it was given.
    border: Real | None
    is_free: Bools  # For each point, whether it lies beyond any border, and so is modelled.
    surface: Surface


def _pair_statistics(
    interaction: Interaction, points: Floats, marks: Ints, origin: Floats
) -> Floats:
    local = points - origin
    pairs = interaction.total(local, marks)
    if interaction.has_core and pairs[-1]:
        first, second, squared = close_pairs(points, interaction.reach)
        pair = lambda k: (local[[first[k], second[k]]], marks[[first[k], second[k]]])  # noqa: E731
        k = next(k for k in np.argsort(squared) if interaction.total(*pair(k))[-1])
        raise InputError(
            f"Points {first[k]} and {second[k]} are {squared[k] ** 0.5:g} apart, inside the "
            "hard core, so the data is impossible. Choose hc below that distance."
        )
    return pairs[:-1] if interaction.has_core else pairs


def _fields(
    reading: _Reading, marks: Marks, interaction: Interaction, laid: Laid, capacity: int
) -> dict[str, object]:
    points, region, reach = reading.points, laid.region, interaction.reach
    warn_of_pattern(points, reach, region.sides)
    local = points - region.origin
    pairs = _pair_statistics(interaction, points, marks.places, region.origin)
    return {
        "points": points,
        "marks": marks.places,
        "region": region,
        "interaction": interaction.for_simulator(),
        "quadrature": laid.quadrature,
        "observed": np.array([*laid.totals.values(), *pairs], float),
        "kinds": len(marks.kinds),
        "capacity": capacity,
        "grid": Grid.for_pattern(local, region.sides, reach, capacity, interaction.cost),
        "trend": laid.trend,
        "border": reading.border,
        "offset": np.float64(laid.offset),
    }


def _spelled_gammas(interaction: Interaction, gammas: Sequence[str]) -> str:
    if not gammas:
        return "no gamma"
    return f"gamma[{', '.join(gammas)}]" + ("" if interaction.bounds_points else " of at most 1")


def _build(readings: Sequence[_Reading]) -> Built:
    points, surfaces = [own.points for own in readings], [own.surface for own in readings]
    has_trend = surfaces[0].trend is not None
    marks = marks_for([own.marks for own in readings], list(map(len, points)), has_trend)
    places = [own.places for own in marks]
    found = [
        read_interaction(reading.interaction, its_marks, points, places)
        for reading, its_marks in zip(readings, marks, strict=True)
    ]
    require_same("interactions", [_spelled_gammas(*own[:2]) for own in found])
    free = [own[reading.is_free] for own, reading in zip(places, readings, strict=True)]
    trends = lay_trends(surfaces, free, marks[0])
    interactions, gammas = [own.interaction for own in found], found[0].labels
    areas, given = [own.region.area for own in trends.each], [own.capacity for own in readings]
    capacities = shared_capacities(list(map(len, points)), areas, given)
    fields = list(map(_fields, readings, marks, interactions, trends.each, capacities))

    parameters = [Parameter("coef", tuple(trends.each[0].totals))]
    defaults = {"coef": trends.default_prior}
    if gammas:
        is_free = interactions[0].bounds_points
        parameters.append(Parameter("gamma", tuple(gammas), 0, np.inf if is_free else 1))
        usual = dist.LogNormal(0.0, 1.0) if is_free else dist.Uniform(0.0, 1.0)
        defaults["gamma"] = usual if found[0].prior is None else found[0].prior
    return Built(fields, parameters, defaults, f"{marks[0].kinds} {trends.learned}")


def _warn_of_constants(models: Sequence["PointProcess"]) -> None:
    first, regions = models[0], [model.region for model in models]
    if first.region.values is None or is_traced(regions):
        return
    names = first.prior.parameters[0].labels or ()
    values = np.concatenate([values_inside(region) for region in regions])
    if first.trend is None:
        checks.warn_of_constant_columns(values, names[first.kinds :], intercepts=1)
    else:
        checks.warn_of_constant_columns(values[:, :-1], names, intercepts=0)


class PointProcess(PatternModel):
    """log f = the sum over the points of coef . (mark, covariates) + sum(s_j log gamma_j).

    The density is with respect to the Poisson process of unit rate. Without a `border`, no points
    exist outside the window.

    Args:
        points: [n, 2] coordinates or Shapely points, in a projection such as UTM.
        window: [[x0, x1], [y0, y1]], a Shapely polygon or multipolygon, or a raster's mask.
        interaction: spelled as in spatstat: "Poisson()", "Strauss(r)", "StraussHard(r, hc)",
            "Hardcore(hc)", "Geyer(r, sat)", "PairPiece(r=c(...))", "AreaInter(r)",
            "MultiStrauss(r)", "MultiHard(hc)", "MultiStraussHard(r, hc)", "Fiksel(r, hc, kappa)",
            "Softcore(kappa, sigma0)" or "LennardJones(sigma0)"; or a `Pairwise` of your own. A hard
            core that is left out is set just below the least distance in the data.
        covariates: by name, functions `f(x, y)` of arrays, xarray rasters, or pairs (array,
            [[x0, x1], [y0, y1]]) whose first row is the northernmost. Text is categorical. One
            number or word stands for the whole window, which suits the patterns of a `Joint`.
        marks: a kind for each point. A matrix of radii follows the order of their levels. Without
            `trend`, each kind has its own intercept.
        prior: NumPyro distributions by name. Defaults: for `coef`, Normal with sd 2.5 on each
            slope times the sd that the other covariates leave to its own, and on the log intensity
            at the mean covariates, about the observed one; `gamma` Uniform(0, 1), or
            LogNormal(0, 1) where it may exceed 1.
        capacity: the most points that a simulation can hold, as for `Strauss`.
        trend: a formula such as "~ marks * height + I(height^2)", of x, y, marks and the
            covariates. `coef` then has the columns of R's `model.matrix`.
        border: the points nearer than this to the window's edge are taken as given.
    """

    points: Floats
    marks: Ints
    region: Region
    interaction: Interaction
    quadrature: Quadrature
    observed: Floats
    prior: Prior
    kinds: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    trend: Trend | None
    border: Real | None
    offset: Real  # Its sum over the data.
    source: Source

    def __init__(
        self,
        points: Floats,
        window: Window,
        interaction: str | Pairwise = "Poisson()",
        covariates: Mapping[str, Any] | None = None,
        marks: Values = None,
        prior: GivenPrior = None,
        *,
        capacity: int | None = None,
        trend: str | None = None,
        border: float | None = None,
    ) -> None:
        if is_traced(points, window):
            raise InputError("A PointProcess cannot be built under a trace. Build it outside jit.")
        places = coordinates(points)
        capacity_for(len(places), capacity)  # Too large a pattern is refused before any work.
        kinds = read_marks(marks, labels.along(points, 0), len(places))
        shape = windows.polygon(window)
        inputs = {"points": points, "window": window}
        check_systems(
            inputs | dict(covariates if isinstance(covariates, Mapping) else {}), shape.bounds
        )
        windows.check_polygon(places, shape)
        inner, is_free = shape, np.ones(len(places), bool)
        width = checks.positive("border", border) if border else None
        if width is not None:
            inner = windows.eroded(shape, float(width), places)
            is_free = windows.lie_inside(places, inner)
        given = read_covariates(covariates or {}, inner)
        has_marks = kinds is not None
        surface = formula.read_surface(trend, given, inner, shape, places[is_free], has_marks)
        reading = _Reading(places, kinds, interaction, capacity, width, is_free, surface)
        build_alone(self, _build, reading, prior, {"interaction": str(interaction)})

    @property
    def mark_kinds(self) -> int:
        return self.kinds

    @property
    def trend_size(self) -> int:
        columns = 0 if self.region.values is None else self.region.values.shape[-1]
        return self.kinds + columns if self.trend is None else columns - 1

    @property
    def mark_names(self) -> tuple[str, ...]:
        if self.trend is not None:
            return self.trend.kinds
        return (self.prior.parameters[0].labels or ())[: self.kinds] * (self.kinds > 1)

    @property
    def has_border(self) -> bool:
        return self.border is not None

    @property
    def saved_region(self) -> Region:
        """Without the columns that a formula can make again."""
        return self.region if self.trend is None else dataclasses.replace(self.region, values=None)

    @classmethod
    def from_fields(cls, **fields: Any) -> Self:
        region, trend = fields.pop("saved_region"), fields["trend"]
        return super().from_fields(**fields, region=trend.tabulated(region) if trend else region)

    def columns(self, x: Array, y: Array, mark: Array) -> Array:
        return (super().columns if self.trend is None else self.region.covariates)(x, y, mark)

    def remarks(self) -> list[str]:
        found = super().remarks()
        if self.trend is not None:
            found.append(f"The trend is {self.trend.design.text}.")
        if self.border:
            found.append(f"Points within {float(self.border):g} of the edge are taken as given.")
        return found

    def log_base(self) -> Real:
        return self.offset

    @property
    def statistic_names(self) -> tuple[str, ...]:
        own, *rest = (parameter.labels or () for parameter in self.prior.parameters)
        if self.trend is not None:
            sums = ("points" if name == "(Intercept)" else f"sum of {name}" for name in own)
            return *sums, *(rest[0] if rest else ())
        counts = (
            [f"points of kind {name}" for name in own[: self.kinds]]
            if self.kinds > 1
            else ["points"]
        )
        return (
            *counts,
            *(f"sum of {name}" for name in own[self.kinds :]),
            *(rest[0] if rest else ()),
        )

    @property
    def form(self) -> Form:
        return LogScale(self.trend_size)

    def guess(self) -> Array:
        rates = jnp.log((self.observed[: self.kinds] + 0.5) / self.region.area)
        gammas = jnp.full(len(self.observed) - self.trend_size, self.interaction.first_gammas)
        if self.trend is not None:
            return jnp.append(certain(self.trend.centre), gammas)
        return jnp.concatenate([rates, jnp.zeros(self.trend_size - self.kinds), gammas])

    @property
    def exact_sum(self) -> ExactSum | None:
        is_poisson = len(self.observed) == self.trend_size and not self.interaction.has_core
        return ExactSum(self.quadrature.areas.shape[-1], self._log_poisson) if is_poisson else None

    @property
    def joining(self) -> Joining:
        def options() -> dict[str, str]:
            gammas = [label for p in self.prior.parameters[1:] for label in p.labels or ()]
            leaves = (np.ravel(leaf) for leaf in jax.tree.leaves(self.interaction))
            # A whole table of features is told from another by its mean.
            short = (
                own if own.size < _LONG else [own.mean()] for own in leaves if own.dtype.kind == "f"
            )
            values = [f"{x:.8g}" for own in short for x in own]
            return {
                "interactions": _spelled_gammas(self.interaction, gammas),
                "interaction's distances": ", ".join(values) or "none",
            }

        return Joining(self.source, options, _warn_of_constants)

    @classmethod
    def alike(cls, models: Sequence[Self]) -> list[Model]:
        """A stand-in reads its covariates from the region alone, so its trend needs no layers."""
        regions = padding.alike_regions([own.region for own in models])
        quadratures = padding.alike_quadratures([own.quadrature for own in models])
        count = max(len(own.points) for own in models)
        return [
            padded.replaced(
                marks=padded_to(own.marks, (count,), 0),
                region=regions[k],
                quadrature=quadratures[k],
                trend=None if own.trend is None else dataclasses.replace(own.trend, layers={}),
            )
            for k, (own, padded) in enumerate(zip(models, super().alike(models), strict=True))
        ]

    def _expected(self, theta: Array) -> Array:
        """The number of points without any interaction, at each row of `theta`."""
        if self.trend is not None:
            return jnp.exp(self.quadrature.log_integral(theta[:, : self.trend_size]))
        log_integral = self.quadrature.log_integral(theta[:, self.kinds : self.trend_size])
        return jnp.exp(theta[:, : self.kinds] + log_integral[:, None]).sum(1)

    def _log_poisson(self, theta: Array) -> Array:
        return self._expected(theta) - self.kinds * self.region.area

    def as_poisson(self, theta: Array) -> tuple[Array, Array]:
        """A Poisson process with the data's number of points, or almost none for a hard core."""
        count = _RARE if self.interaction.has_core else self.point_count + 0.5
        shift = jnp.log(count / self._expected(theta[None])[0])
        level = np.arange(self.trend_size) < self.kinds if self.trend is None else self.trend.level
        start = theta.at[: self.trend_size].add(shift * certain(level)).at[self.trend_size :].set(1)
        log_c = self._log_poisson(start[None])[0]
        is_poisson = jnp.any(level != 0) | (not self.interaction.has_core)
        return start, jnp.where(is_poisson, log_c, jnp.nan)
