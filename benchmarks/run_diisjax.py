"""Time diisjax on one case: `python -m benchmarks.run_diisjax FOLDER DRAWS [options]`."""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import diisjax
from benchmarks import cases
from benchmarks.processes import report
from diisjax.modelling.model import MANY_LANES
from diisjax.normalizer.batches import Recording
from diisjax.simulation import chains

_REPEATED_BELOW = 30  # Seconds. A longer call is nearly all work, and is not timed again.


def seconds(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return time.perf_counter() - start, result


def updates_a_second(model: Any, z: Any) -> float:
    """Spins, toggles, or births and deaths; with the statistics and any other moves of a step."""
    if isinstance(model, diisjax.models.ERGM):
        each = int(model.toggles_in_step())
    else:
        each = model.grid.slots(model.capacity) if hasattr(model, "points") else np.size(model.data)
    thinning, taken = 0, 0.0
    while taken < 0.3:
        plan = chains.Schedule(np.int64(0), np.int64(thinning), np.int64(2), chains.DATA)
        arguments = (np.uint64(0), model, Recording(2), z[: chains.POINTS_STEP], plan)
        taken = seconds(chains.run_chains, *arguments)[0] * (thinning > 0)
        thinning = 4 * thinning or 4
    return float(MANY_LANES * 2 * plan.spacing * each / taken)


def _once_compiled(model: Any, fitted: Any, n: int, is_quick: bool) -> dict[str, Any]:
    key, times = jax.random.key(0), list[float]()
    figures: dict[str, Any] = {}
    if is_quick or fitted.report.sampler == "perfect":
        diisjax.sample(key, fitted, n)  # Drawing from a fit is compiled apart.
        further = [seconds(diisjax.sample, key, fitted, n)[0] for _ in range(5 if is_quick else 1)]
        figures["further"] = statistics.median(further)
    while is_quick and len(times) < 5 and sum(times) < 3:
        key = jax.random.key(1 + len(times))
        anew = lambda key: diisjax.sample(key, diisjax.fit(key, model), n)  # noqa: E731
        seconds(anew, key)  # Another key may lead through stages that are not compiled yet.
        times.append(seconds(anew, key)[0])
        figures["warm"] = statistics.median(times)
    if fitted.design is not None and not isinstance(model, diisjax.models.HiddenPotts):
        figures["updates"] = updates_a_second(fitted.model, fitted.design)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("draws", type=int)
    parser.add_argument("--cache", help="a folder for compiled code")
    parser.add_argument("--warm", action="store_true", help="go on to time compiled calls")
    parser.add_argument("--evidence", action="store_true", help="and the evidence")
    given = parser.parse_args()
    if given.cache:
        diisjax.use_cache(given.cache)
    key, n = jax.random.key(0), given.draws
    try:
        model = cases.read(given.folder).model()
        first, fitted = seconds(diisjax.fit, key, model) if given.warm else (0.0, model)
        drawing, draws = seconds(diisjax.sample, key, fitted, n)
    except diisjax.InputError as error:
        return report(refused=str(error))
    report(ok=draws.report.ok, result_gib=n * model.prior.size * 8 / 2**30)
    table = np.column_stack([*draws.columns().values()])
    if (given.folder / "truth.csv").exists():
        truth, (low, high) = (
            np.loadtxt(given.folder / "truth.csv"),
            np.quantile(table, [0.05, 0.95], 0),
        )
        report(covered=np.mean((low < truth) & (truth < high)))
    if given.warm:
        report(
            names=[name.split("[")[0] for name in draws.columns()],
            mean=table.mean(0).tolist(),
            covariance=np.atleast_2d(np.cov(table.T)).tolist(),
            sampler=draws.report.sampler,
            **_once_compiled(model, fitted, n, first + drawing < _REPEATED_BELOW),
        )
    if given.warm and given.evidence:
        report(evidence=seconds(diisjax.evidence, key, fitted)[0] / first)
    return None


if __name__ == "__main__":
    main()
