"""Each interaction beside spatstat's `rmh`: the mean statistics of both sides' patterns.

It needs Rscript, or $RSCRIPT, with spatstat.random. It fails if a gap passes four standard errors.
"""

import io
import os
import subprocess
import sys
from typing import Any

import numpy as np

from benchmarks import simulated
from diisjax import models

_PATTERNS = 256
_WINDOW = [[0, 1], [0, 1]]
# Our spelling, the activities and the gammas; then rmh's name for it, and its parameters.
_MODELS = [
    ("Strauss(0.08)", [80], [0.4], "strauss", "beta=80, gamma=0.4, r=0.08"),
    ("StraussHard(0.08, 0.04)", [60], [1.3], "straush", "beta=60, gamma=1.3, r=0.08, hc=0.04"),
    ("Hardcore(0.06)", [80], [], "hardcore", "beta=80, hc=0.06"),
    ("Geyer(0.06, 2)", [30], [1.5], "geyer", "beta=30, gamma=1.5, r=0.06, sat=2"),
    (
        "PairPiece(r=c(0.04, 0.08))",
        [80],
        [0.3, 0.7],
        "lookup",
        "beta=80, h=stepfun(c(0.04, 0.08), c(0.3, 0.7, 1))",
    ),
    (
        "MultiStrauss(r=c(0.08, 0.05, 0.1))",
        [50, 30],
        [0.4, 0.7, 0.2],
        "straussm",
        "beta=c(50, 30), gamma=matrix(c(0.4, 0.7, 0.7, 0.2), 2), "
        "radii=matrix(c(0.08, 0.05, 0.05, 0.1), 2)",
    ),
    ("AreaInter(0.05)", [40], [3.0], "areaint", "beta=40, eta=3, r=0.05"),
]
_IN_R = """
suppressMessages(library(spatstat.random)); set.seed(1);
model <- rmhmodel(cif="{cif}", par=list({parameters}), w=c(0, 1, 0, 1), types={types});
control <- rmhcontrol(nrep=10000, expand=1, periodic=FALSE, p=0);
for (k in 1:{count}) {{ X <- rmh(model, rmhstart(n.start=0), control, verbose=FALSE);
cat(paste(k, X$x, X$y, if (is.null(X$marks)) 0 else as.integer(X$marks) - 1), sep="\\n") }}
"""


def _theirs(cif: str, parameters: str, kinds: int) -> list[np.ndarray]:
    types = "NULL" if kinds == 1 else f"1:{kinds}"
    script = _IN_R.format(cif=cif, parameters=parameters, types=types, count=_PATTERNS)
    command = [os.environ.get("RSCRIPT", "Rscript"), "-e", script.replace("\n", " ")]
    rows = np.loadtxt(io.BytesIO(subprocess.check_output(command)))
    return [rows[rows[:, 0] == k + 1, 1:] for k in range(_PATTERNS)]


def _statistics(model: Any, pattern: np.ndarray) -> np.ndarray:
    pattern = pattern[~np.isnan(pattern[:, 0])]
    marks = pattern[:, 2].astype(int) if model.kinds > 1 else np.zeros(len(pattern), int)
    totals = (
        np.bincount(marks, minlength=model.kinds),
        model.interaction.total(pattern[:, :2], marks),
    )
    return np.concatenate(totals)[: len(model.observed)]


def main() -> None:
    worst = 0.0
    print(f"{'interaction':36}{'statistic':>24}{'diisjax':>9}{'rmh':>9}  gap in standard errors")
    for spelling, activities, gammas, cif, parameters in _MODELS:
        theirs = _theirs(cif, parameters, len(activities))
        marks = theirs[0][:, 2].astype(int) if len(activities) > 1 else None
        model = models.PointProcess(theirs[0][:, :2], _WINDOW, spelling, marks=marks, capacity=160)
        ours = simulated.draws(model, [*np.log(activities), *gammas], _PATTERNS, 100)
        both = np.array([[_statistics(model, one) for one in side] for side in (ours, theirs)])
        means, errors = both.mean(1), np.sqrt(both.var(1, ddof=1).sum(0) / _PATTERNS)
        for name, (one, other), error in zip(model.statistic_names, means.T, errors, strict=True):
            worst = max(worst, abs(one - other) / error)
            print(f"{spelling:36}{name:>24}{one:9.2f}{other:9.2f}{(one - other) / error:7.1f}")
    sys.exit("The simulators disagree." if worst > 4 else None)


if __name__ == "__main__":
    main()
