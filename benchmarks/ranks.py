"""MPI on one machine: two ranks against one, a projection to 80 cores, and 80 ranks' draws."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks import simulated
from benchmarks.pairs import ratings

LAUNCH = ["mpiexec", "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo"]
ENVIRONMENT = {
    "UCX_TLS": "self,sm",
    "PJRT_NPROC": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
_CORES = 80
_JOBS: dict[str, Callable[[Path], Path]] = {
    "lattice": lambda root: simulated.lattice(root, (1000, 1000)),
    "network": lambda root: simulated.network(root, 6000),
    "questionnaire": lambda root: simulated.answers(root, 22, 1000),
    "ratings": lambda root: simulated.write(
        root / "ratings", "OrdinalNetwork", ratings.table(2800, 25, 6), {}
    ),
}
# The jobs that ask for a smaller error than usual. They also take 1 / error^2 draws, without which
# it would not show in a result. One core then needs about ten minutes.
_ERRORS = {"ratings": 0.0023}


def launch(ranks: int, *job: Any, options: tuple[str, ...] = ()) -> dict[str, Any]:
    program = [sys.executable, "-m", "benchmarks.mpi_job", *map(str, job)]
    environment = {"DIISJAX_MPI_TIMEOUT": "3600"} | os.environ | ENVIRONMENT
    command = [*LAUNCH, *options, "-n", str(ranks), *program]
    return dict(json.loads(subprocess.check_output(command, env=environment)))


def speed(folder: Path, draws: int) -> bool:
    """Times leave out compilation, which every rank does for itself."""
    job: tuple[object, ...] = (folder, draws)
    if error := _ERRORS.get(folder.name):
        job = (folder, round(error**-2), f"--error={error}")
    one = launch(1, *job, f"--cores={_CORES}", options=("-bind-to", "hwthread"))
    start_up = one["compiling"] + one["importing"]
    with_start_up = (one["seconds"] + start_up) / (one["projected"] + start_up)
    print(
        f"{folder.name}: {one['seconds']:.1f} s, of which {one['serial']:.2f} are serial, and "
        f"{one['compiling']:.1f} s of compiling\n  projected on {_CORES} cores: "
        f"{one['seconds'] / one['projected']:.1f} times as fast, and {with_start_up:.1f} times "
        "with start-up",
        flush=True,
    )
    two = launch(2, *job, options=("-bind-to", "hwthread"))
    print(f"  two real ranks: {one['seconds'] / two['seconds']:.2f} times as fast", flush=True)
    return bool(one["digests"] == two["digests"] and one["ok"])


def agreement(ranks: int) -> bool:
    one, start = launch(1, "small", 200_000), time.perf_counter()
    # MPICH waits by spinning, which starves the ranks that still have work on the same core.
    many = launch(
        ranks, "small", 200_000, options=("-genv", "MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    )
    print(f"1 rank: {one['digests']}; {ranks} ranks: {many['digests']}")
    print(
        f"{time.perf_counter() - start:.0f} s, with a peak of {many['peak_gib']:.2f} GiB on rank 0"
    )
    return bool(one["digests"] == many["digests"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*_JOBS, "agreement"])
    parser.add_argument("--ranks", type=int, default=_CORES, help="each needs about 0.25 GiB")
    parser.add_argument("--draws", type=int, default=10_000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        same = [
            speed(_JOBS[name](Path(root)), given.draws) if name in _JOBS else agreement(given.ranks)
            for name in given.only or [*_JOBS, "agreement"]
        ]
    sys.exit(None if all(same) else "The draws differ between rank counts, or are not ok.")


if __name__ == "__main__":
    main()
