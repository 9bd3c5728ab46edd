"""The cache never changes a result, whatever state it is in."""

import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from diisjax import models
from diisjax.runtime import cache
from tests.helpers import run

SCRIPT = """
import sys, jax, numpy as np, diisjax
diisjax.use_cache(sys.argv[1])
jax.config.update("jax_log_compiles", True)
lattice = np.random.default_rng(int(sys.argv[2])).random((5, 5)) < 0.6
draws = diisjax.sample(jax.random.key(0), diisjax.models.Ising(lattice), 100)
print(np.asarray(draws["field"]).sum())
"""


def sample(folder, seed=0, **environment):
    result = run(sys.executable, "-c", SCRIPT, folder, seed, **environment)
    assert result.returncode == 0, result.stderr
    return float(result.stdout), result.stderr.count("Finished XLA compilation of jit(flat)")


def test_later_processes_neither_trace_nor_compile_and_damage_does_no_harm(tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path, "0"]
    rival = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, cwd=tmp_path
    )
    first, _ = sample(tmp_path, PYTHONHASHSEED=1)
    assert float(rival.communicate()[0]) == first
    assert sample(tmp_path, PYTHONHASHSEED=2) == (first, 0)
    other, compiled = sample(tmp_path, seed=1)
    assert (other != first, compiled) == (True, 0)

    cut, swapped, shared, *rest = sorted(tmp_path.glob("*.stage"))
    cut.write_bytes(cut.read_bytes()[:-10])
    swapped.write_bytes(rest[0].read_bytes())
    shared.chmod(0o666)
    assert sample(tmp_path) == (first, 3)


@pytest.mark.slow
@pytest.mark.method
def test_a_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert sample(tmp_path / "file" / "cache")[1] > 5


def test_the_name_follows_all_that_the_code_depends_on():
    def name(lattice=np.ones((2, 2)), law=dist.Normal(0, 1)):  # noqa: B008
        return cache._structure(models.Ising(lattice, {"field": law}))

    assert name() == name(-np.ones((2, 2)), dist.Normal(1, 2))
    assert name() != name(np.ones((2, 3)))
    assert name() != name(law=dist.Laplace(0, 1))
    with pytest.raises(cache._Unnamable):
        cache._structure(models.Density(lambda params: -jax.numpy.abs(params["x"]), {"x": 1.0}))
