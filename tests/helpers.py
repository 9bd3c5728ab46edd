import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

import diisjax
from diisjax.simulation.chains import simulate
from examples import exact

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
UNIT_SQUARE = [[0, 1], [0, 1]]


def assert_matches(draws, laws, limit=0.02):
    """The report is ok, and each named column follows its law.

    10,000 exact draws differ from their law by 0.009 on average, and a shift of 0.05 sd alone
    makes 0.02.
    """
    assert draws.report.ok, draws.report.message
    columns = draws.columns()
    gaps = {name: stats.kstest(columns[name], law.cdf).statistic for name, law in laws.items()}
    assert max(gaps.values()) < limit, gaps


def untrusted(model, settings=None, n=10_000):
    with pytest.warns(diisjax.UntrustedWarning):
        draws = diisjax.sample(KEY, model, n, settings)
    assert draws.report.ok is False
    return draws


def pick(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def run(*command, cwd=ROOT, timeout=600, **environment):
    """A process that finds this Python's programs first."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=os.environ | {"PATH": path} | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
    )


def assert_simulates(model, theta, statistics, log_counts=0.0, eta=None, thinning=4):
    """65,536 samples, so a bias of 0.03 sd fails. `statistics` lists every state's."""
    z = np.tile(model.prior.unconstrain(np.array(theta, float)), (64, 1))
    batch = simulate(np.uint64(1), model, z, np.int64(thinning), 256)
    found = np.asarray(batch.statistics).reshape(-1, statistics.shape[1])
    weights = special.softmax(statistics @ (theta if eta is None else eta) + log_counts)
    mean = weights @ statistics
    sd = np.sqrt(weights @ (statistics - mean) ** 2)
    assert batch.mixing.ok
    np.testing.assert_allclose((found.mean(0) - mean) / sd, 0, atol=0.02)
    np.testing.assert_allclose(found.std(0), sd, rtol=0.03)


def on_grid(model, statistics, log_prior, *grids):
    """The exact marginals, from every state's statistics."""
    eta = np.stack(np.meshgrid(*grids, indexing="ij"), -1)
    log_posterior = eta @ np.asarray(model.observed) - exact.enumerated_log_c(statistics, eta)
    names = [name for parameter in model.prior.parameters for name in parameter.columns]
    return dict(zip(names, exact.marginals(log_posterior + log_prior(eta), *grids), strict=True))


def assert_follows(draws, log_density, limit=0.022, count=300_000):
    """Against importance sampling of an exact density. The draws only shape its proposal."""
    table = draws.to_dataframe()
    proposal = stats.multivariate_t(table.mean(), 1.1 * table.cov(), df=8, seed=0)
    theta = proposal.rvs(count).reshape(count, -1)
    values = np.concatenate([log_density(part) for part in np.array_split(theta, count // 2000)])
    weights = special.softmax(values - proposal.logpdf(theta))
    assert 1 / (weights @ weights) > 10_000
    orders = zip(table, theta.T, np.argsort(theta, 0).T, strict=True)
    laws = {name: exact.Marginal(own[order], weights[order]) for name, own, order in orders}
    assert_matches(draws, laws, limit)
    return special.logsumexp(values - proposal.logpdf(theta)) - np.log(count)


def fixed_draws(model, theta, report, n=256):
    """Draws that all equal `theta`, in place of a fit."""
    params = model.prior.unpack(np.tile(np.array(theta, float), (n, 1)))
    return diisjax.Draws(params, report, model.prior.parameters)
