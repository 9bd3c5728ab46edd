"""The columns of a trend in the windows of some patterns, learned from all of them together."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from diisjax.columns import codes
from diisjax.columns.categories import categories
from diisjax.columns.column import Column
from diisjax.columns.spelling import listed
from diisjax.columns.stacking import stacked
from diisjax.families.points import formula
from diisjax.families.points.covariates import Quadrature, as_numbers, quadrature
from diisjax.families.points.formula import PRIOR_SD, Surface, Trend
from diisjax.families.points.marks import Marks
from diisjax.families.points.region import Region
from diisjax.inputs.scales import covariate_units
from diisjax.inputs.trends.terms import spelled_terms
from diisjax.modelling.learning import require_same
from diisjax.runtime.errors import InputError, NeedsMoreData
from diisjax.runtime.types import Ints, Real, certain

_LARGEST_OFFSET = 200  # Its exponential is still far from overflowing.


class Laid(NamedTuple):
    """A trend, laid over one window."""

    region: Region
    quadrature: Quadrature
    totals: Mapping[str, Real]  # Of each column, over the points.
    trend: Trend | None = None
    offset: Real = 0.0


class Trends(NamedTuple):
    each: list[Laid]
    default_prior: dist.Distribution
    learned: str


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


def _plain_levels(name: str, surfaces: Sequence[Surface]) -> tuple[str, ...] | None:
    """Those that occur in any window or at any point. None for a number."""
    in_pixels = [own.in_pixels[name] for own in surfaces]
    if not any(own.has_levels for own in in_pixels):
        for own in in_pixels:
            codes.warn_among_measurements(f"The covariate {name!r}", own.values)
        return None
    at_points = [own.at_points[name] for own in surfaces]
    column = stacked(f"The covariate {name!r}", in_pixels + at_points)
    if len(column.levels) == 1:
        raise NeedsMoreData(f"The factor {name} has 1 level, and needs 2 or more.")
    return tuple(categories(f"the covariate {name!r}", column).levels)


def _plain(surfaces: Sequence[Surface], marks: Sequence[Ints], kinds: list[str]) -> Trends:
    levels = {name: _plain_levels(name, surfaces) for name in surfaces[0].in_pixels}

    def columns(given: Mapping[str, Column]) -> dict[str, np.ndarray]:
        each = (as_numbers(name, given[name], own) for name, own in levels.items())
        return {label: values for own in each for label, values in own.items()}

    laid, all_values = [], []
    for surface, its_marks in zip(surfaces, marks, strict=True):
        region, areas = surface.pixels.region, surface.pixels.areas
        seen = columns(surface.at_points)
        if set(kinds) & set(seen):
            raise InputError("A covariate has the name of a mark or of the intercept. Rename it.")
        values = np.reshape([*columns(surface.in_pixels).values()], (len(seen), len(areas))).T
        if seen:
            table = np.zeros((certain(region.status).size, len(seen)))
            table[certain(region.status).ravel() > 0] = values
            region = dataclasses.replace(region, values=table)
        totals = dict(zip(kinds, np.bincount(its_marks, minlength=len(kinds)), strict=True))
        totals |= {label: own.sum() for label, own in seen.items()}
        laid.append(Laid(region, quadrature(values, areas), totals))
        all_values.append(values)
    counts = np.bincount(np.concatenate(marks), minlength=len(kinds))
    all_areas = np.concatenate([own.pixels.areas for own in surfaces])
    prior = _default_coef(counts, np.concatenate(all_values), all_areas)
    return Trends(laid, prior, str(levels))


def values_inside(region: Region) -> np.ndarray:
    """The rows of `region.values` for the pixels in the window, mark after mark."""
    values = np.asarray(certain(region.values))
    if region.status is None or np.all(region.status):
        return values
    is_inside = np.ravel(region.status) > 0
    return values[np.tile(is_inside, len(values) // len(is_inside))]


def _by_formula(surfaces: Sequence[Surface], marks: Sequence[Ints], kinds: Column | None) -> Trends:
    trends = formula.learn_trends(surfaces, kinds)
    copies, count = len(trends[0].marks or "."), 1 if kinds is None else len(kinds)
    laid, all_values, all_areas = [], [], []
    for trend, surface, its_marks in zip(trends, surfaces, marks, strict=True):
        region = trend.tabulated(surface.pixels.region)
        totals, offset = formula.totals(trend, surface.at_points, its_marks)
        # NumPy reduces long columns many times as fast if each lies together in memory.
        values, offsets = np.split(np.asfortranarray(values_inside(region)), [-1], 1)
        if np.abs(offsets).max() > _LARGEST_OFFSET:
            raise InputError(
                "The offset is added to the log intensity, and is far too large. Take its log()."
            )
        areas = np.tile(surface.pixels.areas, copies) * np.exp(offsets[:, 0]) * count / copies
        laid.append(Laid(region, quadrature(values, areas), totals, trend, offset))
        all_values.append(values)
        all_areas.append(areas)
    level, prior = formula.default_prior(
        np.concatenate(all_values), np.concatenate(all_areas), sum(map(len, marks))
    )
    for place, (trend, its_marks) in enumerate(zip(trends, marks, strict=True)):
        centre = level * np.log((len(its_marks) + 1) / all_areas[place].sum())
        placed = dataclasses.replace(trend, centre=centre, level=level)
        laid[place] = laid[place]._replace(trend=placed)
    return Trends(laid, prior, trends[0].design.spelled())


def lay_trends(surfaces: Sequence[Surface], marks: Sequence[Ints], kinds: Marks) -> Trends:
    """`marks` are those of the points that each pattern's model describes."""
    if len(surfaces) > 1:
        require_same("trends", [spelled_terms(own.trend) for own in surfaces])
        names = [sorted(own.in_pixels) for own in surfaces]
        require_same("covariates", [listed(own, len(own)) or "none" for own in names])
    if surfaces[0].trend is None:
        return _plain(surfaces, marks, kinds.kinds)
    return _by_formula(surfaces, marks, kinds.factor)
