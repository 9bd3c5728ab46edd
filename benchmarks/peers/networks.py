"""ergmx's exchange sampler and toggles, and statnet's point estimate."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable

import numpy as np

from benchmarks.cases import Case

_ERGM_IN_R = """
given <- commandArgs(TRUE)
suppressMessages(library(ergm))
nodes <- read.csv(file.path(given[1], "nodes.csv"), colClasses = "character")
ties <- read.csv(file.path(given[1], "ties.csv")) + 1
net <- add.edges(network.initialize(nrow(nodes), given[2] == "True"), ties$from, ties$to)
nodes <- type.convert(nodes, as.is = TRUE, tryLogical = FALSE)
for (name in names(nodes)) net %v% name <- nodes[[name]]
set.seed(1)
fit <- suppressMessages(ergm(as.formula(paste("net ~", given[3]))))
"""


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


def statnet_seconds(case: Case) -> float | None:
    """A new R process, with default controls. None without Rscript, or $RSCRIPT, and ergm."""
    program = shutil.which(os.environ.get("RSCRIPT", "Rscript"))
    if program is None:
        return None
    given = [str(case.folder), str(case.directed), case.options["formula"]]
    start = time.perf_counter()
    failed = subprocess.run(
        [program, "-e", _ERGM_IN_R.strip().replace("\n", ";"), *given]
    ).returncode
    return None if failed else time.perf_counter() - start
