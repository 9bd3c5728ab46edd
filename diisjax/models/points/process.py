"""A Gibbs point process with a log-linear trend and marks."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.models import checks, labels
from diisjax.models.abilities import Summable
from diisjax.models.hierarchy import build_prior
from diisjax.models.laws import GivenPrior, Parameter
from diisjax.models.points import covariates as trend
from diisjax.models.points import windows
from diisjax.models.points.cells import Grid
from diisjax.models.points.interactions import Interaction, close_pairs, read_interaction
from diisjax.models.points.pattern_model import (
    PatternModel,
    capacity_for,
    coordinates,
    warn_of_pattern,
)
from diisjax.models.points.region import Region
from diisjax.models.prior import Prior
from diisjax.models.scales import covariate_units
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.staging import is_traced

_PRIOR_SD = 2.5  # Of the log intensity, for one sd of a covariate.
_MANY_KINDS = 10
_RARE = 0.02  # Points expected at a hard core's anchor: two almost never meet.


def _marks(marks: Any, points: Any, count: int) -> tuple[list[str], np.ndarray]:
    if marks is None:
        return ["intercept"], np.zeros(count, np.int32)
    marks = labels.rows_by_name("marks", marks, labels.along(points, 0))
    if len(marks) != count or not count:
        raise InputError(f"There are {len(marks)} marks for {count} points. Give one for each.")
    for index, mark in enumerate(marks):
        if labels.is_missing(mark):
            raise InputError(f"Point {index} has a missing mark. Fill it in, or drop the point.")
    kinds, places = labels.levels(list(marks), getattr(marks, "dtype", None))
    if len(kinds) > max(_MANY_KINDS, count / 3):
        notice(
            f"The {count} points have {len(kinds)} kinds of mark, each with an intercept of its "
            "own. If the marks are measurements, cut them into a few classes."
        )
    return kinds, places


def _default_coef(counts: np.ndarray, values: np.ndarray, areas: np.ndarray) -> dist.Distribution:
    """Independent for the log intensity at the mean covariates, and for standardized slopes."""
    (unit, mean), kinds = covariate_units(values, areas), len(counts)
    centre = np.pad(np.log((counts + 1) / areas.sum()), (0, len(mean)))
    root = _PRIOR_SD * np.diag(np.append(np.ones(kinds), 1 / unit))
    root[:kinds, kinds:] = -_PRIOR_SD * (areas @ values / areas.sum()) / unit
    if not len(mean):
        return dist.Normal(centre, _PRIOR_SD)
    lower = np.transpose(np.linalg.qr(root.T, "r"))  # The covariance would lose digits.
    return dist.MultivariateNormal(centre, scale_tril=lower * np.sign(np.diagonal(lower)))


class PointProcess(PatternModel, Summable):
    """log f = the sum over the points of coef . (mark, covariates) + sum(s_j log gamma_j).

    The density is with respect to the Poisson process of unit rate, and no points exist outside
    the window.

    Args:
        points: [n, 2] coordinates or Shapely points, in a projection such as UTM.
        window: [[x0, x1], [y0, y1]], or a Shapely polygon or multipolygon.
        interaction: spelled as in spatstat: "Poisson()", "Strauss(r)", "StraussHard(r, hc)",
            "Hardcore(hc)", "Geyer(r, sat)", "PairPiece(r=c(...))", "MultiStrauss(r=c(...))" or
            "AreaInter(r)".
        covariates: by name, functions `f(x, y)` of arrays, xarray rasters, or pairs (array,
            [[x0, x1], [y0, y1]]) whose first row is the northernmost. Text is categorical.
        marks: a kind for each point. Each kind has its own intercept.
        prior: NumPyro distributions by name. Defaults: for `coef`, Normal with sd 2.5 on each
            slope times the sd that the other covariates leave to its own, and on the log intensity
            at the mean covariates, about the observed one; `gamma` Uniform(0, 1), or
            LogNormal(0, 1) where it may exceed 1.
        capacity: the most points that a simulation can hold, as for `Strauss`.
    """

    points: Any
    marks: Any
    region: Region
    interaction: Interaction
    quadrature: trend.Quadrature
    observed: Any
    prior: Prior
    kinds: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)

    def __init__(
        self,
        points: Any,
        window: Any,
        interaction: str = "Poisson()",
        covariates: Mapping[str, Any] | None = None,
        marks: Any = None,
        prior: GivenPrior = None,
        *,
        capacity: int | None = None,
    ) -> None:
        if is_traced(points, window):
            raise InputError("A PointProcess cannot be built under a trace. Build it outside jit.")
        self.points = coordinates(points)
        self.capacity = capacity_for(len(self.points), capacity)
        kinds, self.marks = _marks(marks, points, len(self.points))
        self.kinds = len(kinds)
        self.interaction, gammas = read_interaction(interaction, kinds)
        shape = windows.polygon(window)
        windows.check_polygon(self.points, shape)
        given = trend.read_covariates(covariates or {}, shape)
        windows.check_systems(
            {"points": points, "window": window, **(covariates or {})}, shape.bounds
        )
        (region, _, areas), in_pixels, seen = trend.sample(given, shape, self.points)
        names = list(in_pixels)
        values = np.reshape([*in_pixels.values()], (len(names), len(areas))).T
        at_points = np.reshape([*seen.values()], (len(names), len(self.points))).T
        warn_of_pattern(self.points, self.interaction.reach, region.sides)
        checks.warn_of_constant_columns(values, names, intercepts=1)
        if names:
            table = np.zeros((region.status.size, len(names)))
            table[region.status.ravel() > 0] = values
            region = dataclasses.replace(region, values=table)
        self.region, self.quadrature = region, trend.quadrature(values, areas)
        counts = np.bincount(self.marks, minlength=self.kinds)
        local = self.points - region.origin
        self.grid = Grid.for_pattern(local, region.sides, self.interaction.reach, self.capacity)
        pairs = self.interaction.total(local, self.marks)
        if self.interaction.has_core and pairs[-1]:
            first, second, squared = close_pairs(self.points, self.interaction.reach)
            k = squared.argmin()
            raise InputError(
                f"Points {first[k]} and {second[k]} are {squared[k] ** 0.5:g} apart, inside the "
                "hard core, so the data is impossible. Choose hc below that distance."
            )
        self.observed = np.concatenate([counts, at_points.sum(0), pairs[: len(gammas)]])

        if len({*kinds, *names}) < len(kinds) + len(names):
            raise InputError("A covariate has the name of a mark or of the intercept. Rename it.")
        parameters = [Parameter("coef", (*kinds, *names))]
        defaults = {"coef": _default_coef(counts, values, areas)}
        if gammas:
            # A hard core keeps the points finitely many, however much they attract.
            is_free = self.interaction.may_attract or self.interaction.has_core
            parameters.append(Parameter("gamma", tuple(gammas), 0, np.inf if is_free else 1))
            defaults["gamma"] = dist.LogNormal(0.0, 1.0) if is_free else dist.Uniform(0.0, 1.0)
        self.prior = build_prior(parameters, defaults, prior)

    @property
    def mark_kinds(self) -> int:
        return self.kinds

    @property
    def statistic_names(self) -> tuple[str, ...]:
        own, *rest = (parameter.labels or () for parameter in self.prior.parameters)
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

    def natural(self, theta: Array) -> Array:
        return jnp.append(theta[: self.trend_size], jnp.log(theta[self.trend_size :]))

    def guess(self) -> Array:
        rates = jnp.log((self.observed[: self.kinds] + 0.5) / self.region.area)
        gammas = jnp.full(
            len(self.observed) - self.trend_size, 1.0 if self.interaction.may_attract else 0.7
        )
        return jnp.concatenate([rates, jnp.zeros(self.trend_size - self.kinds), gammas])

    @property
    def sum_terms(self) -> float:
        is_poisson = len(self.observed) == self.trend_size and not self.interaction.has_core
        return self.quadrature.areas.shape[-1] if is_poisson else np.inf

    def _expected(self, theta: Array) -> Array:
        """The number of points without any interaction, at each row of `theta`."""
        log_integral = self.quadrature.log_integral(theta[:, self.kinds : self.trend_size])
        return jnp.exp(theta[:, : self.kinds] + log_integral[:, None]).sum(1)

    def log_normalizer(self, theta: Array) -> Array:
        return self._expected(theta) - self.kinds * self.region.area

    def anchor(self, theta: Array) -> tuple[Array, Array]:
        """A Poisson process with the data's number of points, or almost none for a hard core."""
        count = _RARE if self.interaction.has_core else len(self.points) + 0.5
        shift = jnp.log(count / self._expected(theta[None])[0])
        start = theta.at[: self.kinds].add(shift).at[self.trend_size :].set(1)
        return start, count - self.kinds * self.region.area
