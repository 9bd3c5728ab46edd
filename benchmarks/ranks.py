"""MPI on one machine: two ranks against one, a projection to 80 cores, and 80 ranks' draws."""

import argparse
import json
import os
import subprocess
import sys
import time
from typing import Any

from diisjax.normalizer.simulation import POINTS_PER_BLOCK

LAUNCH = ["mpiexec", "-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo"]
ENVIRONMENT = {
    "UCX_TLS": "self,sm",
    "PJRT_NPROC": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
HEAVY = (64, 1_000_000, 2)  # Design points, draws, repeats.
LIGHT = (10, 64, 200_000, 1)  # The lattice's side first.


def launch(ranks: int, job: tuple[int, ...], *options: str) -> dict[str, Any]:
    command = [
        *LAUNCH,
        *options,
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "benchmarks.mpi_job",
        *map(str, job),
    ]
    environment = {"DIISJAX_MPI_TIMEOUT": "3600"} | os.environ | ENVIRONMENT
    return dict(json.loads(subprocess.check_output(command, env=environment)))


def speed(side: int) -> bool:
    one, two = (launch(ranks, (side, *HEAVY), "-bind-to", "hwthread") for ranks in (1, 2))
    for name, first, second in zip(
        ("with compilation", "compiled"), one["times"], two["times"], strict=True
    ):
        print(f"{name}: 1 rank {first:.1f} s, 2 {second:.1f} s, {first / second:.2f} times as fast")
    total, shared = one["times"][-1], one["shared"]
    serial = total - sum(shared.values())
    blocks = HEAVY[0] // POINTS_PER_BLOCK
    limits = {"locate": 2, "simulate": blocks, "annuli": 32, "draw": 80}
    projected = serial + sum(shared[name] / limits[name] for name in shared)
    print(f"serial share {serial / total:.1%}; the simulations are {blocks} blocks a round")
    print(f"projection for 80 cores: {total / projected:.1f} times as fast")
    spread = projected - shared["simulate"] * (1 / blocks - 1 / 80)
    print(f"and with the same simulations cut into 80 blocks: {total / spread:.1f}")
    return bool(one["digests"] == two["digests"] and one["ok"])


def agreement(ranks: int) -> bool:
    one, start = launch(1, LIGHT), time.perf_counter()
    # MPICH waits by spinning, which starves the ranks that still have work on the same core.
    many = launch(ranks, LIGHT, "-genv", "MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    taken = time.perf_counter() - start
    print(f"1 rank: {one['digests']}; {ranks} ranks: {many['digests']}")
    print(f"{taken:.0f} s, with a peak of {many['peak_gib']:.2f} GiB on rank 0")
    return bool(one["digests"] == many["digests"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "agreement"])
    parser.add_argument(
        "--ranks", type=int, default=80, help="each needs about 0.25 GiB of its own"
    )
    parser.add_argument("--side", type=int, default=800, help="of the lattice that is timed")
    arguments = parser.parse_args()
    same = [] if arguments.only == "agreement" else [speed(arguments.side)]
    same += [] if arguments.only == "speed" else [agreement(arguments.ranks)]
    sys.exit(None if all(same) else "The draws differ between rank counts, or are not ok.")
