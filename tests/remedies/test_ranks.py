"""Jobs of two MPI ranks, which draw from a standard normal density."""

import sys

import pytest

from benchmarks.ranks import ENVIRONMENT, LAUNCH
from tests.helpers import run
from tests.remedies.helpers import refused, write

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("folder")]
JOB = """
import os, time
import jax
from mpi4py import MPI
import diisjax
from diisjax.runtime.ranks import check_launch

comm = MPI.COMM_WORLD
check_launch(comm.size)
model = diisjax.models.Density(lambda p: -p["x"] ** 2 / 2, {"x": 0.0})
comm.Barrier()
time.sleep(2 * comm.rank)
seed = eval(os.environ.get("SEED", "0"))
draws = diisjax.sample(jax.random.key(seed), model, 4000, comm=comm)
assert comm.size == 2 and abs(draws["x"].std() - 1) < 0.05
"""


def job(*launcher, **environment):
    pytest.importorskip("mpi4jax")
    done = run(
        *launcher,
        sys.executable,
        write("job.py", JOB.encode()),
        cwd=".",
        **ENVIRONMENT,
        **environment,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)


def test_a_job_is_started_by_mpiexec_and_given_time():
    with refused("Start the job with the mpiexec of the MPI that mpi4py uses", RuntimeError):
        job(OMPI_COMM_WORLD_SIZE=2)
    with refused(
        "only slow, raise the environment variable DIISJAX_MPI_TIMEOUT.", RuntimeError
    ) as said:
        job(*LAUNCH, "-n", 2, DIISJAX_MPI_TIMEOUT=0.2)
    job(*LAUNCH, "-n", 2, **{said.find(r"environment variable (\w+)"): 60})


def test_the_ranks_share_a_key():
    with refused("with the same key, data and settings; comm.bcast can share them.", RuntimeError):
        job(*LAUNCH, "-n", 2, SEED="comm.rank")
    job(*LAUNCH, "-n", 2, SEED="comm.bcast(comm.rank)")
