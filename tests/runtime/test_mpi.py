"""Real mpiexec jobs."""

import importlib.util
import json
import os
import sys

import numpy as np
import pytest

import diisjax
from benchmarks.ranks import ENVIRONMENT, LAUNCH
from tests.helpers import KEY, ROOT, run


@pytest.fixture(scope="module")
def mpiexec():
    if importlib.util.find_spec("mpi4jax") is None:
        notice = "mpi4jax is not installed; building it needs a C++ compiler"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(notice)
    return lambda ranks, *command, **extra: run(
        *LAUNCH, "-n", ranks, *command, **ENVIRONMENT, **extra
    )


def job(mpiexec, ranks, scenario, folder, **extra):
    return mpiexec(
        ranks, sys.executable, ROOT / "tests" / "runtime" / "mpi_job.py", scenario, folder, **extra
    )


def coupling(folder, name, ranks, rank):
    draws = diisjax.load(folder / f"{name}-{ranks}-{rank}.npz")
    assert draws.report.ok
    return draws["coupling"]


def test_the_draws_do_not_depend_on_the_ranks(mpiexec, tmp_path):
    for ranks in (1, 3):
        result = job(mpiexec, ranks, "eager", tmp_path)
        assert result.returncode == 0, result.stderr
        assert result.stderr.count("locating") == 1  # Only one rank shows progress.
        whole = coupling(tmp_path, "all", 1, 0)
        assert len(np.unique(whole)) == 5001
        for rank in range(ranks):
            np.testing.assert_array_equal(coupling(tmp_path, "all", ranks, rank), whole)
            np.testing.assert_array_equal(coupling(tmp_path, "few", ranks, rank), whole[:2])
        for name, n in (("share", 5001), ("scarce", 2)):
            shares = [coupling(tmp_path, name, ranks, rank) for rank in range(ranks)]
            np.testing.assert_array_equal(np.concatenate(shares), whole[:n])


@pytest.mark.parametrize("scenario", ["answers", "rows", "network"])
@pytest.mark.slow
@pytest.mark.method
def test_other_routes_and_evidence_do_not_depend_on_the_ranks(mpiexec, tmp_path, scenario):
    for ranks in (1, 2):
        result = job(mpiexec, ranks, scenario, tmp_path)
        assert result.returncode == 0, result.stderr
    one, two = (np.load(tmp_path / f"{scenario}-{ranks}.npy") for ranks in (1, 2))
    assert np.isfinite(one).all()
    np.testing.assert_array_equal(one, two)


def test_tasks_that_mpi_does_not_join_are_refused(mpiexec, tmp_path):
    """As srun starts them with the wrong plugin: each is a job of one rank."""
    (tmp_path / "y.csv").write_text("1,0,1\n1,1,0\n")
    command = ["diisjax", "sample", "ising", "y.csv", "--mpi", "--no-cache", "--out", "draws.csv"]
    result = run(*command, cwd=tmp_path, SLURM_STEP_NUM_TASKS=8, **ENVIRONMENT)
    assert result.returncode == 2
    assert "8 tasks" in result.stderr
    assert not (tmp_path / "draws.csv").exists()


@pytest.mark.slow
def test_under_jit(mpiexec, tmp_path):
    for ranks in (1, 2):
        result = job(mpiexec, ranks, "jit", tmp_path)
        assert result.returncode == 0, result.stderr
    np.testing.assert_array_equal(coupling(tmp_path, "jit", 2, 1), coupling(tmp_path, "jit", 1, 0))


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("keys", "different keys"),
        ("data", "different data"),
        pytest.param("data under jit", "different keys, data or settings", marks=pytest.mark.slow),
        ("before", "no observed value"),
        ("inside", "ZeroDivisionError"),
        ("leaves", "DIISJAX_MPI_TIMEOUT"),
    ],
)
def test_a_fault_on_one_rank_ends_the_job(mpiexec, tmp_path, scenario, message):
    diisjax.load(ROOT / "tests" / "data" / "format_1/triangle_fit.npz").save(tmp_path / "fit.npz")
    limit = 2 if scenario == "leaves" else 600
    result = job(mpiexec, 2, scenario, tmp_path, timeout=120, DIISJAX_MPI_TIMEOUT=limit)
    assert result.returncode != 0
    assert message in result.stderr


@pytest.mark.slow
def test_the_command(mpiexec, tmp_path):
    (tmp_path / "y.csv").write_text("1,0,1\n1,1,0\n")
    command = ["diisjax", "sample", "ising", "y.csv", "--mpi", "--no-cache", "--json", "--out"]
    result = mpiexec(2, *command, "draws.csv", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["report"]["ok"]
    assert np.loadtxt(tmp_path / "draws.csv", delimiter=",", skiprows=1).shape == (10_000, 2)
    refused = mpiexec(2, *command, "nowhere/draws.csv", cwd=tmp_path)
    assert (refused.returncode, refused.stderr.count("Cannot write")) == (2, 1)


def test_without_the_extra(ising, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    with pytest.raises(ImportError, match=r"diisjax\[mpi\]"):
        diisjax.sample(KEY, ising, 10, comm=object())
