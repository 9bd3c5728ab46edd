import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import diisjax
from examples import exact


@pytest.fixture(scope="session")
def flat_prior():
    return {"field": dist.Uniform(-1, 1), "coupling": dist.Uniform(0, 1)}


@pytest.fixture(scope="session")
def solver():
    return exact.Ising(8, 8)


@pytest.fixture(scope="session")
def lattice():
    return exact.draw_lattice(np.random.default_rng(1), (8, 8), 0.05, 0.3)


@pytest.fixture(scope="session")
def ising(lattice, flat_prior):
    return diisjax.models.Ising(lattice, flat_prior)


@pytest.fixture(scope="session")
def fitted(ising):
    return diisjax.fit(jax.random.key(0), ising)


@pytest.fixture(scope="session")
def draws(fitted):
    return diisjax.sample(jax.random.key(1), fitted, 10_000)


@pytest.fixture(scope="session")
def values():
    return np.random.default_rng(2).normal(size=10)
