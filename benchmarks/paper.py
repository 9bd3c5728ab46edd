"""The paper's experiments with its settings and with the defaults: error and time."""

import dataclasses
import sys
import time
import warnings

import jax
import numpy as np

import diisjax
from examples.experiments import EXPERIMENTS


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", diisjax.UntrustedWarning)
    print(f"{'experiment':14}{'settings':10}{'cdf error':>10}{'moves':>10}{'seconds':>9}  report")
    for name in names or EXPERIMENTS:
        model, laws = EXPERIMENTS[name](np.random.default_rng(0))
        paper = diisjax.paper_settings(model)
        # Rejection draws from the same posterior as the split chain, where that is too costly.
        quicker = dataclasses.replace(paper, chain="rejection", max_cost=2000)
        for label, settings in (("paper", paper), ("rejection", quicker), ("default", None)):
            jax.clear_caches()
            start = time.perf_counter()
            draws = jax.block_until_ready(
                diisjax.sample(jax.random.key(0), model, 10_000, settings)
            )
            taken, report = time.perf_counter() - start, draws.report
            error = np.max([laws[column].distance(x) for column, x in draws.columns().items()])
            stages = ", ".join(line.split(":")[0] for line in report.message.splitlines())
            figures = f"{error:10.3f}{report.cost:10.3g}{taken:9.0f}"
            print(
                f"{name:14}{label:10}{figures}  {stages} (error {report.surrogate_error:.2g})",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
