"""What each rank does in test_mpi.py: `python mpi_job.py SCENARIO FOLDER`."""

import sys

import jax
import numpy as np
import numpyro.distributions as dist
from mpi4py import MPI

import diisjax

comm, (scenario, folder) = MPI.COMM_WORLD, sys.argv[1:]
is_odd_one = comm.rank == 1
lattice = np.random.default_rng(0).random((6, 6)) < 0.6
key = jax.random.key(int(scenario == "keys" and is_odd_one))
lattice[0, 0] ^= scenario in ("data", "data under jit") and is_odd_one
model = diisjax.models.Ising(lattice * np.nan if scenario == "before" and is_odd_one else lattice)
if scenario in ("answers", "rows"):
    model = diisjax.models.IsingNetwork(lattice.reshape(9, 4))
if scenario == "network":
    model = diisjax.models.ERGM(np.triu(lattice, 1), "edges + mutual", {"coef": dist.Normal()})
if scenario == "leaves" and is_odd_one:
    sys.exit(0)
if scenario == "inside" and is_odd_one:
    diisjax.inference.rounds._Rounds.run = lambda *_: 1 / 0

if scenario == "data under jit":
    fitted = diisjax.load(f"{folder}/fit.npz")
    fitted = jax.tree.map(lambda x: x + is_odd_one if x is fitted.model.observed else x, fitted)
    jax.block_until_ready(jax.jit(lambda fit: diisjax.sample(key, fit, 10, comm=comm))(fitted))
elif scenario in ("answers", "rows", "network"):
    error = 0.008 if scenario == "rows" else None  # It enlarges the design.
    settings = diisjax.Settings(exact_sums=scenario == "answers", sampler="chains", error=error)
    fitted = diisjax.fit(key, model, settings, comm=comm)
    columns = diisjax.sample(key, fitted, 300, comm=comm).columns().values()
    found = diisjax.evidence(key, fitted, comm=comm)
    if comm.rank == 0:
        np.save(f"{folder}/{scenario}-{comm.size}.npy", np.concatenate([*columns, [found.log]]))
elif scenario == "jit":
    draws = jax.jit(lambda model: diisjax.sample(key, model, 5001, comm=comm))(model)
    draws.save(f"{folder}/jit-{comm.size}-{comm.rank}.npz")
else:
    fitted = diisjax.fit(key, model, comm=comm, progress=True)
    results = {
        "all": diisjax.sample(key, fitted, 5001, comm=comm),  # Three blocks.
        "few": diisjax.sample(key, fitted, 2, comm=comm),  # Fewer blocks than ranks.
        "scarce": diisjax.sample(key, fitted, 2, comm=comm, gather=False),  # A rank may get none.
        "share": diisjax.sample(key, fitted, 5001, comm=comm, gather=False),
    }
    for name, draws in results.items():
        draws.save(f"{folder}/{name}-{comm.size}-{comm.rank}.npz")
