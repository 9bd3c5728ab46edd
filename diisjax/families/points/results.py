"""Maps and curves from a point process's fit."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.columns.column import Column
from diisjax.families.groups import in_group
from diisjax.families.points.covariates import values_at
from diisjax.families.points.process import PointProcess
from diisjax.formulas import functions
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.inputs import checks
from diisjax.inputs.rasters import read_raster
from diisjax.modelling.model import Model
from diisjax.results.estimates import Estimate
from diisjax.results.simulating import from_posterior, thetas_of
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, Ints, Values, certain

_DRAWS = 1000
_PATTERNS = 256
_BACKGROUND = 200_000  # Pairs of a pattern and a pixel, which stand for all.
Covariates = Mapping[str, object] | None


class _Canvas(NamedTuple):
    extent: Floats
    is_inside: Floats  # [rows, columns], the northernmost row first.
    places: Floats  # The centres of those pixels.

    @classmethod
    def over(cls, model: PointProcess, pixels: int) -> "_Canvas":
        region, pixels = model.region, checks.whole_number("pixels", pixels, 2)
        counts = np.maximum(np.rint(pixels * region.sides / region.sides.max()), 1).astype(int)
        x, y = (
            (np.arange(count) + 0.5) * side / count
            for count, side in zip(counts, region.sides, strict=True)
        )
        x, y = np.meshgrid(x, y[::-1])
        is_inside = np.asarray(region.contains(jnp.float32(x), jnp.float32(y)))
        places = np.column_stack([x[is_inside], y[is_inside]]) + region.origin
        return cls(
            np.column_stack([region.origin, region.origin + region.sides]), is_inside, places
        )

    def estimate(self, name: str, values: Floats, level: float) -> Estimate:
        """From [draws, places]."""
        found, maps = Estimate.of(name, values, level), np.full((3, *self.is_inside.shape), np.nan)
        maps[:, self.is_inside] = found.mean, found.low, found.high
        return Estimate(name, maps[0], maps[1], maps[2], level, self.extent)


def _process(given: Model | Fit, draws: Draws, group: str | None) -> tuple[PointProcess, Draws]:
    return in_group(given, draws, group, PointProcess, "a PointProcess")


def _variables(model: PointProcess, places: Floats, new: Covariates = None) -> dict[str, Column]:
    """Without a formula, each level of a factor is a variable of its own."""
    if model.trend is not None:
        found = model.trend.variables_at(places)
    else:
        names = (model.prior.parameters[0].labels or ())[model.kinds :]
        found = {
            k: Column(np.asarray(certain(model.region.values)[model.region.pixel_of(places), j]))
            for j, k in enumerate(names)
        }
    for name, given in (new or {}).items():
        values = values_at(name, given if callable(given) else read_raster(name, given), places)
        found = _replaced(found, name, values)
    return found


def _replaced(variables: dict[str, Column], name: str, values: Column) -> dict[str, Column]:
    indicators = [label for label in variables if label.startswith(f"{name}=")]
    texts = values.as_text().to_objects() if indicators else np.zeros(0)
    levels = {label: Column(1.0 * (texts == label[len(name) + 1 :])) for label in indicators}
    if name not in variables and not levels:
        raise InputError(
            f"The trend has no covariate {name!r}, only: {', '.join(variables) or 'none'}."
        )
    return variables | (levels or {name: values})


def _log_trends(
    model: PointProcess, theta: Floats, variables: Mapping[str, Column], rows: int
) -> Floats:
    """[draws, marks, rows]"""
    coef = theta[:, : model.trend_size]
    if model.trend is None:
        table = np.reshape([functions.numbers(column) for column in variables.values()], (-1, rows))
        slopes = coef[:, model.kinds :] @ table
        return coef[:, : model.kinds, None] + slopes[:, None]
    columns, offset = model.trend.columns(variables, rows)
    found = (coef @ np.array(list(columns.values())) + offset).reshape(len(coef), -1, rows)
    return np.broadcast_to(found, (len(coef), model.kinds, rows))


def _marks(model: PointProcess, mark: str | None) -> list[int]:
    names = model.mark_names
    if mark is not None and str(mark) not in names:
        raise InputError(f"There is no mark {mark!r}, only: {', '.join(names) or 'none'}.")
    return list(range(model.kinds)) if mark is None else [names.index(str(mark))]


def trend(
    model: Model | Fit,
    draws: Draws,
    covariates: Covariates = None,
    *,
    mark: str | None = None,
    pixels: int = 128,
    level: float = 0.95,
    group: str | None = None,
) -> Estimate:
    """A map of the trend: the points for each unit of area that there would be with no interaction.

    Args:
        model: a `PointProcess` or a `Joint` of them, or its fit.
        draws: of that model.
        covariates: new ones by name, in place of those that were fitted.
        mark: one kind of point. By default, the sum over all.
        pixels: along the window's longer side.
        level: of the intervals.
        group: for a `Joint` model, the name of one pattern.
    """
    own, draws = _process(model, draws, group)
    canvas, theta = _Canvas.over(own, pixels), thetas_of(own, draws, None, _DRAWS)
    logs = _log_trends(own, theta, _variables(own, canvas.places, covariates), len(canvas.places))
    return canvas.estimate("trend", np.exp(logs[:, _marks(own, mark)]).sum(1), level)


def _patterns(key: Array, model: PointProcess, draws: Draws) -> tuple[Floats, Ints, Ints]:
    """Simulated points that are not given: their places, marks, and the number of their draw."""
    found = np.asarray(from_posterior(key, model, draws, min(_PATTERNS, draws.shape[-1])).realized)
    number, slot = np.nonzero(~np.isnan(found[..., 0]))
    rows = found[number, slot]
    is_free = np.asarray(model.region.contains(*jnp.float32(rows[:, :2] - model.region.origin).T))
    marks = rows[:, 2].astype(int) if model.kinds > 1 else 0 * number
    return rows[is_free, :2], marks[is_free], number[is_free]


def _poisson_regression(at_points: Floats, background: Floats, weights: Floats) -> Floats:
    """The first column is constant."""
    slopes = np.zeros(background.shape[1])
    slopes[0] = np.log((len(at_points) + 0.5) / weights.sum())
    for _ in range(12):
        means = weights * np.exp(background @ slopes)
        precision = (background.T * means) @ background + np.eye(len(slopes))
        step = np.linalg.solve(precision, at_points.sum(0) - means @ background)
        slopes += step / max(1, np.abs(background @ step).max())
    return slopes


def intensity(
    key: Array,
    model: Model | Fit,
    draws: Draws,
    covariates: Covariates = None,
    *,
    mark: str | None = None,
    pixels: int = 128,
    level: float = 0.95,
    group: str | None = None,
) -> Estimate:
    """A map of the expected points for each unit of area. The arguments are those of `trend`.

    With an interaction, patterns are simulated, and their density is regressed on the trend at the
    same place and on the gammas. That leaves out the effect of the window's edge, and of changes in
    the trend within the interaction's reach.
    """
    own, draws = _process(model, draws, group)
    if own.exact_sum is not None:
        return trend(own, draws, covariates, mark=mark, pixels=pixels, level=level)
    canvas, theta = _Canvas.over(own, pixels), thetas_of(own, draws, None, _PATTERNS)
    fitted, wanted = (
        _log_trends(own, theta, _variables(own, canvas.places, new), len(canvas.places))
        for new in (None, covariates)
    )
    low, high = np.quantile(fitted, [0.001, 0.999], axis=(0, 2))
    gammas = np.log(theta[:, own.trend_size :].clip(1e-9))
    gammas = (gammas - gammas.mean(0)) / (gammas.std(0) + 1e-9)

    def features(logs: Floats, number: Ints, k: int) -> Floats:
        """From [rows, marks]."""
        white = (2 * logs.clip(low, high) - low - high) / (high - low + 1e-9)
        powers = white[:, [k]] ** np.arange(4)
        return np.column_stack(
            [powers, np.delete(white, k, 1), gammas[number], gammas[number] * white[:, [k]]]
        )

    from scipy.spatial import KDTree

    places, marks, numbers = _patterns(key, own, draws)
    nearest = KDTree(canvas.places).query(places)[1]
    number, pixel = np.random.default_rng(0).integers(0, fitted.shape[::2], (_BACKGROUND, 2)).T
    total = np.zeros((len(theta), len(canvas.places)))
    for k in _marks(own, mark):
        seen = features(fitted[numbers, :, nearest][marks == k], numbers[marks == k], k)
        weights = np.exp(fitted[number, k, pixel]) * own.region.area * len(theta) / _BACKGROUND
        slopes = _poisson_regression(seen, features(fitted[number, :, pixel], number, k), weights)
        for row, logs in enumerate(wanted):
            total[row] += np.exp(
                logs[k] + features(logs.T, np.full(logs.shape[1], row), k) @ slopes
            )
    return canvas.estimate("intensity", total, level)


def effect(
    model: Model | Fit,
    draws: Draws,
    name: str,
    at: Values = None,
    *,
    mark: str | None = None,
    level: float = 0.95,
    group: str | None = None,
) -> Estimate:
    """The trend as a curve in one covariate, with each other at its median or commonest level.

    `at` lists the covariate's values: by default, 50 over its range in the window, or its levels.
    """
    own, draws = _process(model, draws, group)
    seen = _variables(own, _Canvas.over(own, 128).places)
    if at is None and name not in seen:
        raise InputError(
            f"{name!r} is none of {', '.join(seen) or 'the covariates'}. For a factor, list its "
            "levels as at=."
        )
    if at is None and seen[name].kind == "number":
        at = np.linspace(seen[name].values.min(), seen[name].values.max(), 50)
    elif at is None:
        at = seen[name].with_values(np.unique(seen[name].values)).to_objects().tolist()
    values = np.ravel(at)

    def usual(column: Column) -> Column:
        distinct, counts = np.unique(column.values, return_counts=True)
        median = np.quantile(column.values, 0.5, method="nearest")
        return column.with_values(
            np.full(len(values), median if column.kind == "number" else distinct[counts.argmax()])
        )

    held = _replaced({k: usual(one) for k, one in seen.items()}, name, Column.of(values))
    logs = _log_trends(own, thetas_of(own, draws, None, 4 * _DRAWS), held, len(values))
    return Estimate.of(
        f"trend by {name}", np.exp(logs[:, _marks(own, mark)]).sum(1), level, at=values
    )


def residuals(
    key: Array,
    model: Model | Fit,
    draws: Draws,
    bandwidth: float | None = None,
    *,
    mark: str | None = None,
    pixels: int = 128,
    level: float = 0.95,
    group: str | None = None,
) -> Estimate:
    """A map of the smoothed density of the observed points, less that of simulated ones.

    Where the interval leaves out 0, the model misses the pattern. `bandwidth` is the sd of the
    normal kernel: by default, an eighth of the window's shorter side.
    """
    from scipy.ndimage import gaussian_filter

    own, draws = _process(model, draws, group)
    canvas, sides = _Canvas.over(own, pixels), own.region.sides
    width = sides.min() / 8 if bandwidth is None else checks.positive("bandwidth", bandwidth)
    places, marks, numbers = _patterns(key, own, draws)
    is_free = np.asarray(own.region.contains(*jnp.float32(own.points - own.region.origin).T))
    is_kept = np.isin(np.r_[own.marks[is_free], marks], _marks(own, mark))
    rows = np.column_stack(
        [np.r_[[0] * is_free.sum(), numbers + 1], np.r_[own.points[is_free], places][:, ::-1]]
    )
    shape = (min(_PATTERNS, draws.shape[-1]) + 1, *canvas.is_inside.shape)
    counts = np.histogramdd(rows[is_kept], shape, [(0, shape[0]), *canvas.extent[::-1]])[0][:, ::-1]
    pixel = sides[::-1] / np.array(shape[1:])

    def smooth(maps: Floats) -> Floats:
        return gaussian_filter(maps, (0, *(width / pixel)), mode="constant")[:, canvas.is_inside]

    density = smooth(counts) / smooth(canvas.is_inside[None] * pixel.prod())
    return canvas.estimate("smoothed residuals", density[0] - density[1:], level)
