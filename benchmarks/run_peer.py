"""Tune and time a peer on one case: `python -m benchmarks.run_peer FOLDER REQUEST_AS_JSON`.

The peer starts at the posterior mean and knows the posterior covariance, free of charge.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.processes import report

EFFECTIVE = 10_000
LIMITS = np.array([0.07, 0.06])  # On errors of the mean and the sd, in posterior sd.
LENGTHS = {
    "Ising": (1, 2, 3, 5, 10, 20, 30, 50, 70, 100, 200, 400),
    "Strauss": (200, 300, 500, 700, 1000, 2000, 4000, 10_000),
    "Potts": (5, 10, 15, 20, 30, 50),
    "ERGM": (1000, 2000, 3000, 5000, 10_000, 20_000),
}
Sampler = Callable[[float, int, int], np.ndarray]  # (scale, length, iterations) to chains.


def _problem(case: cases.Case) -> Any:
    from benchmarks import exchange

    low, high = np.array([law[1:] for law in case.prior.values()], float).T
    if case.kind == "Ising":
        y = np.pad(np.where(case.data > 0, 1, -1), 1).astype(np.int8)
        observed = [y.sum(), (y[1:] * y[:-1]).sum() + (y[:, 1:] * y[:, :-1]).sum()]
        return exchange.Problem(exchange.ising_sweeps, y, np.array(observed, float), low, high)
    if case.kind == "Potts":
        index = np.arange(case.data.size, dtype=np.uint32).reshape(case.data.shape)
        down, right = np.roll(index, -1, 0), np.roll(index, -1, 1)
        if not case.options.get("periodic"):  # A site that is its own neighbour has none.
            down[-1], right[:, -1] = index[-1], index[:, -1]
        y, forward = (
            case.data.astype(np.int8).ravel(),
            np.column_stack([down.ravel(), right.ravel()]),
        )
        equal = np.sum((y[:, None] == y[forward]) & (forward != index.reshape(-1, 1)))
        data = (y, forward, case.options["n_colors"])
        return exchange.Problem(exchange.potts_sweeps, data, np.array([equal], float), low, high)
    radius, window = case.options["radius"], np.array(case.options["window"], float)
    sides, gaps = window[:, 1] - window[:, 0], case.data[:, None] - case.data
    pairs = int(np.triu((gaps**2).sum(-1) <= radius**2, 1).sum())
    pattern = ((case.data - window[:, 0]) / radius, sides / radius, sides.prod(), pairs)
    observed = [len(case.data), pairs]
    return exchange.Problem(
        exchange.strauss_moves, pattern, np.array(observed, float), low, high, True
    )


def _sampler(case: cases.Case, mean: np.ndarray, covariance: np.ndarray) -> Sampler:
    if case.kind != "ERGM":
        from benchmarks import exchange

        problem = _problem(case)
        return lambda scale, length, n: exchange.run(
            problem, length, mean, scale * covariance, length, n
        )[None]

    import ergmx

    graph, (_, centre, sd) = case.graph(), case.prior["coef"]
    fixed = {
        "prior_mean": np.full(len(mean), centre),
        "prior_sigma": sd**2,
        "start": mean,
        "seed": 0,
    }
    chains = max(4, 2 * len(mean))

    def bergm(scale: float, length: int, n: int) -> np.ndarray:
        steps = {"main_iters": n // chains, "aux_iters": length, "gamma": (scale / 2) ** 0.5}
        return np.asarray(ergmx.bergm(graph, case.options["formula"], **fixed, **steps).chains)

    return bergm


def effective_size(chains: np.ndarray) -> float:
    """For the slowest parameter, by Geyer's initial positive sequence."""
    length = chains.shape[1] // 2 * 2
    spectrum = np.abs(np.fft.rfft(chains - chains.mean((0, 1)), 2 * chains.shape[1], 1)) ** 2
    covariances = np.fft.irfft(spectrum.mean(0), axis=0)[:length]
    pairs = (covariances[0::2] + covariances[1::2]) / (covariances[0] + 1e-300)
    times = 2 * (pairs * np.cumprod(pairs > 0, 0)).sum(0) - 1
    return float(len(chains) * length / times.max())


def _timed(sampler: Sampler, scale: float, length: int, n: int) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    chains = sampler(scale, length, n)
    return time.perf_counter() - start, chains


def tune(
    case: cases.Case, sampler: Sampler, mean: np.ndarray, covariance: np.ndarray, budget: float
) -> dict[str, Any]:
    """The shortest auxiliary chain that matches the reference, and then the best step size.

    A run lasts 10,000 effective draws or `budget` seconds. A shorter one gets wider limits.
    """
    sd = np.sqrt(np.diagonal(covariance))
    axes = np.linalg.eigh(covariance / sd / sd[:, None])[1] / sd[:, None]
    probes = np.column_stack([np.diag(1 / sd), axes[:, [0, -1]]])
    probes /= np.sqrt(np.diagonal(probes.T @ covariance @ probes))
    scale = 3 / len(mean)
    sampler(scale, 1, 100)
    for length in LENGTHS[case.kind]:
        pace = _timed(sampler, scale, length, 400)[0] / 400
        n = int(min(16 * EFFECTIVE, budget / pace))
        taken, chains = _timed(sampler, scale, length, n)
        size, z = effective_size(chains), (chains.reshape(-1, len(mean)) - mean) @ probes
        errors = np.array([np.abs(z.mean(0)).max(), np.abs(z.std(0) - 1).max()])
        if matches := bool(np.all(errors <= LIMITS + max(0, size**-0.5 - 0.01))):
            break
    runs = {scale: (taken / size, n / size)}
    for other in (scale / 2, scale * 2):
        taken, chains = _timed(sampler, other, length, n // 2)
        runs[other] = (taken / effective_size(chains), n // 2 / effective_size(chains))
    scale = min(runs, key=runs.__getitem__)
    seconds, iterations = EFFECTIVE * np.array(runs[scale])
    found = {"scale": scale, "length": length, "matches": matches, "errors": errors.tolist()}
    return found | {"seconds": seconds, "iterations": iterations, "effective": size}


def main(folder: str, request: str) -> None:
    case, asked = cases.read(Path(folder)), json.loads(request)
    mean, covariance = np.array(asked["mean"]), np.array(asked["covariance"])
    sampler = _sampler(case, mean, covariance)
    sampler(1.0, 1, 100)
    report()  # Imported and compiled.
    if "budget" not in asked:
        return
    found = tune(case, sampler, mean, covariance, asked["budget"])
    if case.kind == "Ising":
        problem, sweeps = _problem(case), 10**8 // case.data.size
        start = time.perf_counter()
        problem.simulate(np.uint64(0), mean, problem.data, sweeps)
        found["updates"] = sweeps * case.data.size / (time.perf_counter() - start)
    report(**found)


if __name__ == "__main__":
    main(*sys.argv[1:])
