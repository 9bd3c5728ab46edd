"""A Gibbs point process with a log-linear trend and marks."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.columns.column import Column
from diisjax.families.points import formula
from diisjax.families.points.catalogue import read_interaction
from diisjax.families.points.cells import Grid
from diisjax.families.points.covariates import (
    Covariate,
    Quadrature,
    quadrature,
    read_covariates,
    sample,
    warn_of_values,
)
from diisjax.families.points.formula import PRIOR_SD, Trend
from diisjax.families.points.interactions import Interaction, close_pairs
from diisjax.families.points.marks import read_marks
from diisjax.families.points.pattern_model import (
    LogScale,
    PatternModel,
    capacity_for,
    coordinates,
    warn_of_pattern,
)
from diisjax.families.points.region import Region
from diisjax.inputs import checks, labels, windows
from diisjax.inputs.coordinate_systems import check_systems
from diisjax.inputs.scales import covariate_units
from diisjax.modelling.parts import (
    ExactSum,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats, Geometry, Ints, Real, Values, Window, certain

_LARGEST_OFFSET = 200
_RARE = 0.02  # Points expected at a hard core's anchor: two almost never meet.


def _default_coef(counts: np.ndarray, values: np.ndarray, areas: np.ndarray) -> dist.Distribution:
    """Independent for the log intensity at the mean covariates, and for standardized slopes."""
    (unit, mean), kinds = covariate_units(values, areas), len(counts)
    centre = np.pad(np.log((counts + 1) / areas.sum()), (0, len(mean)))
    root = PRIOR_SD * np.diag(np.append(np.ones(kinds), 1 / unit))
    root[:kinds, kinds:] = -PRIOR_SD * (areas @ values / areas.sum()) / unit
    if not len(mean):
        return dist.Normal(centre, PRIOR_SD)
    lower = np.transpose(np.linalg.qr(root.T, "r"))  # The covariance would lose digits.
    return dist.MultivariateNormal(centre, scale_tril=lower * np.sign(np.diagonal(lower)))


class _Laid(NamedTuple):
    """A trend, laid over the window."""

    region: Region
    quadrature: Quadrature
    totals: Mapping[str, Real]  # Of each column, over the points.
    distribution: dist.Distribution
    trend: Trend | None = None
    offset: Real = 0.0


def _plain(
    given: Mapping[str, Covariate],
    shapes: tuple[Geometry, Geometry],
    points: Floats,
    marks: Ints,
    kinds: list[str],
) -> _Laid:
    (region, places, areas), in_pixels, seen = sample(given, shapes[0], points, shapes[1])
    warn_of_values(given, places)
    if set(kinds) & set(seen):
        raise InputError("A covariate has the name of a mark or of the intercept. Rename it.")
    values = np.reshape([*in_pixels.values()], (len(seen), len(areas))).T
    checks.warn_of_constant_columns(values, list(seen), intercepts=1)
    if seen:
        table = np.zeros((certain(region.status).size, len(seen)))
        table[certain(region.status).ravel() > 0] = values
        region = dataclasses.replace(region, values=table)
    counts = np.bincount(marks, minlength=len(kinds))
    totals = dict(zip(kinds, counts, strict=True)) | {k: one.sum() for k, one in seen.items()}
    return _Laid(region, quadrature(values, areas), totals, _default_coef(counts, values, areas))


def _by_formula(
    text: str,
    given: Mapping[str, Covariate],
    shapes: tuple[Geometry, Geometry],
    points: Floats,
    marks: Ints,
    kinds: Column | None,
) -> _Laid:
    trend, pixels, at_points = formula.read_trend(text, given, *shapes, points, kinds)
    region, (totals, offset) = (
        trend.tabulated(pixels.region),
        formula.totals(trend, at_points, marks),
    )
    copies, count = len(trend.marks or "."), 1 if kinds is None else len(kinds)
    is_inside = np.ones(1, bool) if region.status is None else certain(region.status).ravel() > 0
    values, offsets = np.split(certain(region.values)[np.tile(is_inside, copies)], [-1], 1)
    if np.abs(offsets).max() > _LARGEST_OFFSET:
        raise InputError(
            "The offset is added to the log intensity, and is far too large. Take its log()."
        )
    areas = np.tile(pixels.areas, copies) * np.exp(offsets[:, 0]) * count / copies
    checks.warn_of_constant_columns(values, list(totals), intercepts=0)
    trend, distribution = formula.default_prior(trend, values, areas, len(points))
    return _Laid(region, quadrature(values, areas), totals, distribution, trend, offset)


class PointProcess(PatternModel):
    """log f = the sum over the points of coef . (mark, covariates) + sum(s_j log gamma_j).

    The density is with respect to the Poisson process of unit rate. Without a `border`, no points
    exist outside the window.

    Args:
        points: [n, 2] coordinates or Shapely points, in a projection such as UTM.
        window: [[x0, x1], [y0, y1]], a Shapely polygon or multipolygon, or a raster's mask.
        interaction: spelled as in spatstat: "Poisson()", "Strauss(r)", "StraussHard(r, hc)",
            "Hardcore(hc)", "Geyer(r, sat)", "PairPiece(r=c(...))", "AreaInter(r)",
            "MultiStrauss(r)", "MultiHard(hc)" or "MultiStraussHard(r, hc)". A hard core that is
            left out is set just below the least distance in the data.
        covariates: by name, functions `f(x, y)` of arrays, xarray rasters, or pairs (array,
            [[x0, x1], [y0, y1]]) whose first row is the northernmost. Text is categorical.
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

    def __init__(
        self,
        points: Floats,
        window: Window,
        interaction: str = "Poisson()",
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
        self.points = coordinates(points)
        self.capacity = capacity_for(len(self.points), capacity)
        marked = read_marks(marks, labels.along(points, 0), len(self.points), trend is not None)
        self.kinds, self.marks = len(marked.kinds), marked.places
        self.interaction, gammas = read_interaction(interaction, self.points, marked)
        shape = windows.polygon(window)
        inputs = {"points": points, "window": window}
        check_systems(
            inputs | dict(covariates if isinstance(covariates, Mapping) else {}), shape.bounds
        )
        windows.check_polygon(self.points, shape)
        inner, free = shape, np.ones(len(self.points), bool)
        self.border = checks.positive("border", border) if border else None
        if self.border is not None:
            inner = windows.eroded(shape, float(self.border), self.points)
            free = windows.lie_inside(self.points, inner)
        given = read_covariates(covariates or {}, inner)
        facts = (given, (inner, shape), self.points[free], self.marks[free])
        if trend is None:
            laid = _plain(*facts, marked.kinds)
        else:
            laid = _by_formula(trend, *facts, marked.factor)
        self.region, self.quadrature, self.trend = laid.region, laid.quadrature, laid.trend
        region, self.offset = laid.region, np.float64(laid.offset)
        warn_of_pattern(self.points, self.interaction.reach, region.sides)
        local = self.points - region.origin
        reach, cost = self.interaction.reach, self.interaction.cost
        self.grid = Grid.for_pattern(local, region.sides, reach, self.capacity, cost)
        pairs = self.interaction.total(local, self.marks)
        if self.interaction.has_core and pairs[-1]:
            first, second, squared = close_pairs(self.points, self.interaction.reach)
            pair = lambda k: (local[[first[k], second[k]]], self.marks[[first[k], second[k]]])  # noqa: E731
            k = next(k for k in np.argsort(squared) if self.interaction.total(*pair(k))[-1])
            raise InputError(
                f"Points {first[k]} and {second[k]} are {squared[k] ** 0.5:g} apart, inside the "
                "hard core, so the data is impossible. Choose hc below that distance."
            )
        self.observed = np.array([*laid.totals.values(), *pairs[: len(gammas)]], float)
        parameters, defaults = [Parameter("coef", tuple(laid.totals))], {"coef": laid.distribution}
        if gammas:
            is_free = self.interaction.bounds_points
            parameters.append(Parameter("gamma", tuple(gammas), 0, np.inf if is_free else 1))
            defaults["gamma"] = dist.LogNormal(0.0, 1.0) if is_free else dist.Uniform(0.0, 1.0)
        self.prior = build_prior(parameters, defaults, prior)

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
        gammas = jnp.full(
            len(self.observed) - self.trend_size, 1.0 if self.interaction.may_attract else 0.7
        )
        if self.trend is not None:
            return jnp.append(certain(self.trend.centre), gammas)
        return jnp.concatenate([rates, jnp.zeros(self.trend_size - self.kinds), gammas])

    @property
    def exact_sum(self) -> ExactSum | None:
        is_poisson = len(self.observed) == self.trend_size and not self.interaction.has_core
        return ExactSum(self.quadrature.areas.shape[-1], self._log_poisson) if is_poisson else None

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
        count = _RARE if self.interaction.has_core else len(self.points) + 0.5
        shift = jnp.log(count / self._expected(theta[None])[0])
        level = np.arange(self.trend_size) < self.kinds if self.trend is None else self.trend.level
        start = theta.at[: self.trend_size].add(shift * certain(level)).at[self.trend_size :].set(1)
        log_c = self._log_poisson(start[None])[0]
        is_poisson = jnp.any(level != 0) | (not self.interaction.has_core)
        return start, jnp.where(is_poisson, log_c, jnp.nan)
