"""Time diisjax on one case: `python -m benchmarks.run_diisjax FOLDER DRAWS [--warm]`."""

import collections
import functools
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import diisjax
from benchmarks import cases
from benchmarks.processes import report
from diisjax.inference import rounds
from diisjax.inference import sampling
from diisjax.normalizer import emulation, locate, simulation, validation
from diisjax.samplers import preparation, tmcmc, transport

STAGES = {
    "locate": [(locate, "locate")],
    "simulate": [(rounds, "simulate")],
    "reweight": [(emulation, "pool_batches")],
    "GP": [(emulation, "emulate_pool"), (emulation, "emulate_moments")],
    "TMCMC": [(tmcmc, "explore")],
    "validate": [(validation, "by_reweighting"), (validation, "by_gradients")],
    "transport": [(transport, "learn")],
    "annuli": [(preparation, "survey")],
    "draw": [(sampling, "draw_from")],
}


def seconds(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def time_stages() -> dict[str, float]:
    """From now on, add each stage's seconds to the dict that is returned."""
    totals: dict[str, float] = collections.defaultdict(float)

    def timed(name: str, function: Callable[..., Any], *args: Any) -> Any:
        taken, result = seconds(function, *args)
        totals[name] += taken
        return result

    for name, places in STAGES.items():
        for module, attribute in places:
            setattr(module, attribute, functools.partial(timed, name, getattr(module, attribute)))
    return totals


def spin_updates_a_second(fitted: Any) -> float:
    """With the statistics and any cluster moves that go with them."""
    thinning = 8
    taken, _ = seconds(
        simulation.simulate, np.uint64(0), fitted.model, fitted.design, np.int64(thinning), 40, 40
    )
    sweeps = len(fitted.design) * simulation.CHAINS * (simulation.BURN_IN + 40) * thinning
    return float(sweeps * fitted.model.data.size / taken)


def main(folder: str, count: str, warm: str = "") -> None:
    n, case = int(count), cases.read(Path(folder))
    model = case.model()
    try:
        draws = jax.block_until_ready(diisjax.sample(jax.random.key(0), model, n))
    except diisjax.InputError as error:
        return report(refused=str(error))
    report(ok=draws.report.ok, result_gib=n * model.prior.size * 8 / 2**30)
    if not warm:
        return None

    key = jax.random.key(0)
    diisjax.sample(key, diisjax.fit(key, model), n)  # Drawing from a fit is compiled apart.
    totals, times, further = time_stages(), list[float](), list[float]()
    stages: dict[str, float] = collections.defaultdict(float)
    while len(times) < 5 and sum(times) < 10:
        key = jax.random.key(1 + len(times))
        totals.clear()
        fitting, fitted = seconds(diisjax.fit, key, model)
        times.append(fitting + seconds(diisjax.sample, key, fitted, n)[0])
        stages.update({name: stages[name] + taken for name, taken in totals.items()})
        further += [seconds(diisjax.sample, key, fitted, n)[0] for _ in range(3)]
    table = np.column_stack([*diisjax.sample(key, fitted, 10 * n).columns().values()])
    report(
        warm=statistics.median(times),
        further=statistics.median(further),
        stages={name: taken / len(times) for name, taken in stages.items()},
        updates=spin_updates_a_second(fitted) if case.kind == "Ising" else None,
        mean=table.mean(0).tolist(),
        covariance=np.atleast_2d(np.cov(table.T)).tolist(),
    )
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
