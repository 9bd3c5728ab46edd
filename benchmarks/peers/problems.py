"""From a case to the exchange sampler that suits it."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.cases import Case
from benchmarks.peers import exchange, points, sites

_PIXELS = 2048  # Along each side of a polygon's mask.


def _around(shape: tuple[int, ...], periodic: bool) -> np.ndarray:
    """Down, right, up and left. A site that is its own neighbour has none there."""
    index = np.arange(np.prod(shape), dtype=np.uint32).reshape(shape)
    wide = np.pad(index, 1, "wrap" if periodic else "edge")
    sides = (wide[2:, 1:-1], wide[1:-1, 2:], wide[:-2, 1:-1], wide[1:-1, :-2])
    return np.column_stack([side.ravel() for side in sides])


def _ising(case: Case) -> tuple[Any, Any]:
    return exchange.ising_sweeps, np.pad(np.where(case.data > 0, 1, -1), 1).astype(np.int8)


def _potts(case: Case) -> tuple[Any, Any]:
    forward = _around(case.data.shape, case.options.get("periodic", False))[:, :2].copy()
    labels = case.data.astype(np.int8).ravel()
    return exchange.potts_sweeps, (labels, forward, case.options["n_colors"])


def _autologistic(case: Case) -> tuple[Any, Any]:
    y, adjacent, covariates = case.sites()
    neighbours = np.full((len(y), adjacent.sum(1).max()), len(y), np.uint32)
    for site, row in enumerate(adjacent):
        neighbours[site, : row.sum()] = np.flatnonzero(row)
    spins = np.append(np.where(y > 0, 1, -1), 0).astype(np.int8)
    return sites.autologistic_sweeps, (spins, neighbours, np.ascontiguousarray(covariates))


def _strauss(case: Case) -> tuple[Any, Any]:
    radius, window, xy = case.options["radius"], np.array(case.options["window"], float), case.data
    sides = window[:, 1] - window[:, 0]
    pairs = int(np.triu(((xy[:, None] - xy) ** 2).sum(-1) <= radius**2, 1).sum())
    pattern = ((xy - window[:, 0]) / radius, sides / radius, sides.prod(), pairs)
    return exchange.strauss_moves, pattern


def _point_process(case: Case) -> tuple[Any, Any]:
    import shapely

    window, spelling = case.window(), case.options["interaction"]
    low, high = np.reshape(window.bounds, (2, 2))
    centres = low + (high - low) * (np.arange(_PIXELS)[:, None] + 0.5) / _PIXELS
    shapely.prepare(window)
    inside = shapely.contains_xy(window, centres[:, :1], centres[:, 1])
    xy = (case.data[:, :2] - low).astype(np.float32)
    kinds, marks = np.unique(case.marks() or np.zeros(len(xy)), return_inverse=True)
    numbers = [float(number) for number in re.findall(r"[\d.]+", spelling)]
    saturation = int(numbers.pop()) if spelling.startswith("Geyer") else 0
    pair_of = np.zeros((len(kinds),) * 2, int)
    pair_of[np.triu_indices(len(kinds))] = np.arange(len(numbers))
    pair_of = np.maximum(pair_of, pair_of.T)
    squared = np.square(numbers, dtype=np.float32)[pair_of]
    pair_of += len(kinds) + len(case.axes)
    trend = (np.array(case.axes, int), low)
    return points.moves, (xy, marks, high - low, inside, squared, pair_of, saturation, *trend)


_SIMULATORS: dict[str, Callable[[Case], tuple[Any, Any]]] = {
    "Ising": _ising,
    "Potts": _potts,
    "Autologistic": _autologistic,
    "Strauss": _strauss,
    "PointProcess": _point_process,
}


def problem(case: Case, names: list[str]) -> exchange.Problem:
    """`names` has each scalar's parameter. A default prior is taken to be flat."""
    simulate, data = _SIMULATORS[case.kind](case)
    prior = np.tile([[-np.inf], [np.inf], [0], [np.inf]], len(names))
    for k, name in enumerate(names):
        law, *numbers = case.prior.get(name, ["Uniform", -np.inf, np.inf])
        prior[slice(2) if law == "Uniform" else slice(2, 4), k] = numbers
        prior[0, k] = 0 if law == "LogNormal" else prior[0, k]
    observed = np.array(simulate(np.uint64(0), np.ones(len(names)) / 2, data, 0), float)
    return exchange.Problem(simulate, data, observed, prior, np.isin(names, ["beta", "gamma"]))


def sampler(
    case: Case, names: list[str], mean: np.ndarray, covariance: np.ndarray
) -> Callable[[float, int, int], np.ndarray]:
    if case.kind != "HiddenPotts":
        given = problem(case, names)
        return lambda scale, length, n: exchange.run(
            given, length, mean, scale * covariance, length, n
        )[None]
    image, colours = case.data, case.options["n_colors"]
    width = np.ptp(image)
    defaults = {
        "mean": [None, image.min() + width / 2, width / 2],
        "sd": [None, np.log(width / 4 / colours), 1],
    }
    laws = [number for name, law in defaults.items() for number in case.prior.get(name, law)[1:]]
    prior = np.column_stack([np.broadcast_to(number, colours) for number in laws]).astype(float)
    data = (image.ravel(), _around(image.shape, False), prior, case.prior["coupling"][2])
    step = (len(mean) * covariance[0, 0]) ** 0.5  # The walk is in one dimension.
    return lambda scale, length, n: sites.hidden_potts_chain(
        data, mean, scale**0.5 * step, length, n
    )[None]
