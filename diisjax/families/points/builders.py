"""How the commands build this family's models from files and options."""

from collections.abc import Sequence

import numpy as np

from diisjax import readers
from diisjax.columns.column import Column
from diisjax.families.points.process import PointProcess
from diisjax.families.points.strauss import Strauss
from diisjax.files.readers.windows import own_window
from diisjax.priors.distributions import GivenPrior
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import Floats, Values, Window
from diisjax_cli.families import Reading


def _window(path: str, window: Window, polygon: str | None, reading: Reading) -> Window:
    if window is None and polygon is None and (own := own_window(path, **reading)):
        return own
    if (window is None) == (polygon is None):
        raise InputError("Give the window, with either --window or --polygon.")
    return [window[:2], window[2:]] if polygon is None else readers.read_window(polygon, **reading)


def _raster(
    name: str, file: str, window: Window, reading: Reading, is_categorical: bool
) -> tuple[Values, Floats]:
    values, extent = readers.read_raster(file, name=name, **reading)
    if extent is None:
        extent = np.reshape(window.bounds, (2, 2)).T if hasattr(window, "bounds") else window
        notice(
            f"{file} does not say where it lies, and is taken to fill the window's frame, north up."
        )
    return Column.of(values).as_factor().to_objects() if is_categorical else values, extent


def points(
    path: str,
    prior: GivenPrior,
    reading: Reading,
    interaction: str,
    window: tuple[float, ...] | None,
    polygon: str | None,
    covariate: Sequence[tuple[str, str]],
    factor: Sequence[tuple[str, str]],
    trend: Sequence[str],
    border: float | None,
    marks: str | None,
    columns: list[str] | None,
) -> PointProcess:
    surveyed = _window(path, window, polygon, reading)
    found = readers.read_points(path, columns=columns, window=window, **reading)
    axes = {"x": lambda x, y: x, "y": lambda x, y: y}
    covariates: dict[str, object] = {axis: axes[axis] for axis in trend if axis in axes}
    formula = None if len(covariates) == len(set(trend)) else trend[0]
    if formula and len(trend) > 1:
        raise InputError("Give --trend once, with all terms in its formula.")
    for files, is_categorical in ((covariate, False), (factor, True)):
        for name, file in files:
            covariates[name] = _raster(name, file, surveyed, reading, is_categorical)
    kinds = readers.read_marks(path, marks, **reading)
    return PointProcess(
        found, surveyed, interaction, covariates, kinds, prior, trend=formula, border=border
    )


def strauss(
    path: str,
    prior: GivenPrior,
    reading: Reading,
    radius: float,
    window: Window,
    columns: list[str] | None,
) -> Strauss:
    points = readers.read_points(path, columns=columns, window=window, **reading)
    return Strauss(points, radius, [window[:2], window[2:]], prior)
