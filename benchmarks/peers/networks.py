"""ergmx's exchange sampler, toggles and point estimate."""

import time
from collections.abc import Callable

import numpy as np

from benchmarks.cases import Case


def bergm(case: Case, mean: np.ndarray) -> Callable[[float, int, int], np.ndarray]:
    import ergmx

    graph, (_, centre, sd) = case.graph(), case.prior["coef"]
    prior = {"prior_mean": np.full(len(mean), centre), "prior_sigma": sd**2}
    chains, formula = max(4, 2 * len(mean)), case.options["formula"]

    def run(scale: float, length: int, n: int) -> np.ndarray:
        steps = {"main_iters": max(n // chains, 2), "aux_iters": length}
        found = ergmx.bergm(
            graph, formula, start=mean, seed=0, gamma=(scale / 2) ** 0.5, **prior, **steps
        )
        return np.asarray(found.chains)

    return run


def toggles_a_second(case: Case, mean: np.ndarray, toggles: int = 2_000_000) -> float:
    import ergmx

    graph, times = case.graph(), []
    for count in (1, toggles):
        start = time.perf_counter()
        ergmx.simulate(graph, case.options["formula"], mean, 1, burnin=count, interval=1, seed=0)
        times.append(time.perf_counter() - start)
    return toggles / (times[1] - times[0])


def estimate(case: Case) -> None:
    import ergmx

    ergmx.ergm(case.graph(), case.options["formula"], eval_loglik=False, seed=0)
