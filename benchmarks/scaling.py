"""How time and peak memory grow with draws, sites, points, parameters, nodes and items."""

import argparse
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks import simulated
from benchmarks.processes import measure

_SERIES: dict[str, tuple[Callable[[Path, int], Path], tuple[int, ...]]] = {
    "draws": (lambda root, _: simulated.lattice(root, (10, 10)), (10**4, 10**6, 10**7)),
    "sites": (lambda root, side: simulated.lattice(root, (side, side)), (100, 316)),
    "points": (simulated.pattern, (1000, 10_000)),
    "parameters": (simulated.chain, (100, 1000)),
    "nodes": (simulated.network, (1000, 10_000)),
    "items": (lambda root, items: simulated.answers(root, items, 2000), (40,)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", help=f"SERIES or SERIES=SIZE, of: {', '.join(_SERIES)}")
    parser.add_argument("--draws", type=int, default=10_000)
    given = parser.parse_args()
    cores = len(os.sched_getaffinity(0))
    print(f"{'case':16}{'draws':>12}{'cores':>6}  seconds  peak GiB  report", flush=True)
    for run in given.runs or _SERIES:
        series, *asked = run.split("=")
        make, sizes = _SERIES[series]
        for size in [*map(int, asked)] or sizes:
            with tempfile.TemporaryDirectory() as root:
                folder, n = make(Path(root), size), size if series == "draws" else given.draws
                found = measure("benchmarks.run_diisjax", folder, n, cores=cores)
            verdict = found.get("refused") or ("ok" if found["ok"] else "NOT ok")
            if "covered" in found:
                verdict += f"; 90% intervals hold {found['covered']:.1%} of the true values"
            figures = f"{n:12,}{cores:6}{found['cold']:9.1f}{found['peak_gib']:10.2f}"
            print(f"{folder.name:16}{figures}  {verdict}", flush=True)


if __name__ == "__main__":
    main()
