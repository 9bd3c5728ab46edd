"""One MPI job on a lattice: `python -m benchmarks.mpi_job SIDE DESIGN_POINTS DRAWS REPEATS`."""

import hashlib
import socket
import sys

import jax
import numpy as np
from mpi4py import MPI

import diisjax
from benchmarks.processes import report
from benchmarks.run_diisjax import seconds, time_stages

SHARED_STAGES = ("locate", "simulate", "annuli", "draw")


def main(side: int, points: int, n: int, repeats: int) -> None:
    comm, totals, times = MPI.COMM_WORLD, time_stages(), []
    patches = np.random.default_rng(0).random((side, side)) < 0.5
    model = diisjax.models.Ising(patches | np.roll(patches, 1, 0))
    settings = diisjax.Settings(design_points=points)
    for _ in range(repeats):
        totals.clear()
        taken, draws = seconds(
            lambda: diisjax.sample(jax.random.key(0), model, n, settings, comm=comm)
        )
        times.append(taken)
    digest = hashlib.sha256(np.column_stack([*draws.columns().values()]).tobytes()).hexdigest()[:16]
    everyone = comm.gather((digest, socket.gethostname()))
    if everyone:
        digests, hosts = (sorted(set(column)) for column in zip(*everyone, strict=True))
        shared = {name: totals[name] for name in SHARED_STAGES}
        report(times=times, digests=digests, hosts=hosts, ok=draws.report.ok, shared=shared)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
