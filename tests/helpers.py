import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import diisjax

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
