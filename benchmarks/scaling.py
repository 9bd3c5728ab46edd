"""How time and peak memory grow with draws, sites, points, parameters and nodes."""

import argparse
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import cases
from benchmarks.processes import measure

SERIES = ("draws", "sites", "points", "parameters", "nodes", "cores")


def _runs(series: str, root: Path) -> Iterator[tuple[Path, int, int]]:
    """Each run's case, draws and cores."""
    cores = len(os.sched_getaffinity(0))
    if series == "draws":
        folder = cases.lattice(root, (10, 10), 0.05, 0.3)
        yield from ((folder, 10**power, cores) for power in range(4, 8))
    elif series == "cores":
        folder = cases.lattice(root, (316, 316), 0.05, 0.3)
        yield from ((folder, 10**4, count) for count in sorted({1, cores}))
    else:
        make, sizes = {
            "sites": (
                lambda root, side: cases.lattice(root, (side, side), 0.05, 0.3),
                (10, 32, 100, 316),
            ),
            "points": (cases.pattern, (80, 250, 800)),
            "parameters": (cases.chain, (100, 1000)),
            "nodes": (cases.network, (36, 360)),
        }[series]
        yield from ((make(root, size), 10**4, cores) for size in sizes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", nargs="*", help=f"some of: {', '.join(SERIES)}")
    print(f"{'case':16}{'draws':>12}{'cores':>6}  seconds  peak GiB  result GiB  report")
    for series in parser.parse_args().series or SERIES:
        with tempfile.TemporaryDirectory() as root:
            for folder, n, cores in _runs(series, Path(root)):
                found = measure("benchmarks.run_diisjax", folder, n, cores=cores)
                verdict = found.get("refused") or ("ok" if found["ok"] else "NOT ok")
                figures = f"{found['cold']:9.1f}{found['peak_gib']:10.2f}"
                figures += f"{found.get('result_gib', 0):12.3f}"
                print(f"{folder.name:16}{n:12,}{cores:6}{figures}  {verdict}", flush=True)


if __name__ == "__main__":
    main()
