"""Tune and time a peer on one case: `python -m benchmarks.run_peer FOLDER REQUEST.json`.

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
    "Autologistic": (2, 5, 10, 20, 50, 100),
    "PointProcess": (1000, 2000, 5000, 10_000, 20_000, 50_000),
    "HiddenPotts": (5, 10, 20, 50, 100),
    "Potts": (5, 10, 15, 20, 30, 50),
    "ERGM": (1000, 2000, 3000, 5000, 10_000, 20_000),
}
_MOST_BERGM_NODES = 20  # Beyond, the peer is a point estimate.
Sampler = Callable[[float, int, int], np.ndarray]  # (scale, length, iterations) to chains.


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
        pace = _timed(sampler, scale, length, 200)[0] / 200
        n = int(min(16 * EFFECTIVE, budget / pace))
        taken, chains = _timed(sampler, scale, length, n)
        size, z = effective_size(chains), (chains.reshape(-1, len(mean)) - mean) @ probes
        errors = np.array([np.abs(z.mean(0)).max(), np.abs(z.std(0) - 1).max()])
        if matches := bool(size > 10 and np.all(errors <= LIMITS + max(0, size**-0.5 - 0.01))):
            break
    runs = {scale: (taken / size, n / size)}
    for other in (scale / 2, scale * 2):
        taken, chains = _timed(sampler, other, length, n // 2)
        runs[other] = (taken / effective_size(chains), n // 2 / effective_size(chains))
    scale = min(runs, key=runs.__getitem__)
    seconds, iterations = EFFECTIVE * np.array(runs[scale])
    about = (
        f"exchange, auxiliary length {length}, {iterations:.2g} iterations; matches: {matches} "
        f"(mean {errors[0]:.3f}, sd {errors[1]:.3f}, from {size:.0f} effective draws)"
    )
    return {"seconds": seconds, "about": about}


def _nuts(case: cases.Case, mean: np.ndarray, covariance: np.ndarray, budget: float) -> None:
    from benchmarks.peers import nuts

    run, n, taken = nuts.sampler((case.data > 0) * 1.0, mean, covariance), 1, 0.0
    run(0)
    report()  # Imported and compiled.
    while taken < budget / 3:
        n, start = 3 * n, time.perf_counter()
        run(n)
        taken = time.perf_counter() - start
    report(seconds=taken / n * EFFECTIVE, about=f"NUTS, from {n} draws, all counted as effective")


def _network(case: cases.Case, mean: np.ndarray, covariance: np.ndarray, budget: float) -> None:
    from benchmarks.peers import networks

    if len(case.graph()) <= _MOST_BERGM_NODES:
        sampler = networks.bergm(case, mean)
        sampler(1.0, 1, 100)
        report()
        report(**tune(case, sampler, mean, covariance, budget))
    else:
        networks.estimate(case)
        report()
        report(seconds=0.0, about="ergmx, for a point estimate")
    report(updates=networks.toggles_a_second(case, mean))


def main(folder: str, request: str) -> None:
    case, asked = cases.read(Path(folder)), json.loads(Path(request).read_text())
    mean, covariance = np.array(asked["mean"]), np.array(asked["covariance"])
    if own := {"IsingNetwork": _nuts, "ERGM": _network}.get(case.kind):
        return own(case, mean, covariance, asked["budget"])
    if case.kind not in LENGTHS or len(case.axes) < len(case.covariates) or case.rasters:
        return report(about="none")

    from benchmarks.peers import problems

    sampler = problems.sampler(case, asked["names"], mean, covariance)
    sampler(1.0, 1, 100)
    report()
    report(**tune(case, sampler, mean, covariance, asked["budget"]))
    if case.kind != "HiddenPotts":
        problem = problems.problem(case, asked["names"])
        sizes = {"Ising": case.data.size, "Potts": case.data.size, "Autologistic": len(case.data)}
        each, start = sizes.get(case.kind, 1), time.perf_counter()
        eta, count = np.log(mean, mean.copy(), where=problem.is_logged), 10**7 // each
        problem.simulate(np.uint64(0), eta, problem.data, count)
        report(updates=count * each / (time.perf_counter() - start))
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
