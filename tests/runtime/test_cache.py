"""The cache never changes a result, whatever state it is in."""

import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import diisjax
from diisjax import models
from diisjax.runtime import cache
from tests.files import format_3_models
from tests.helpers import KEY, run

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


@pytest.fixture
def folder_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    yield tmp_path
    cache.forget()


def valued_network():
    counts = np.triu(np.random.default_rng(0).poisson(0.8, (10, 10)), 1)
    return models.ERGM(counts + counts.T, "sum + transitiveweights", response="count")


def mixed_items():
    table = np.c_[format_3_models.ratings(), np.random.default_rng(0).normal(size=80)]
    return models.MixedNetwork(table, ["ordinal", "nominal", "ordinal", "continuous"])


BUILT_IN = format_3_models.MODELS | {"valued": valued_network, "mixed": mixed_items}
FAMILIES = ("hidden_potts", "centred", "joint", "marks", "ergm_missing", "valued", "mixed")


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_can_be_built_and_kept(name, folder_in_use):
    """A model holds on to what it was built from, which must not be part of its entries' names."""
    model = BUILT_IN[name]()
    assert cache._structure(model) == cache._structure(jax.tree.map(lambda leaf: leaf, model))


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_gives_the_same_draws_from_the_cache(name, folder_in_use, monkeypatch):
    def columns():
        return diisjax.sample(KEY, BUILT_IN[name](), 100).columns()

    first = columns()
    assert [key[0].__name__ for key, stage in cache._known.items() if stage is None] == []
    cache.forget()
    monkeypatch.setattr(cache, "_write", lambda *_: pytest.fail("A stage was compiled again."))
    np.testing.assert_equal(columns(), first)
