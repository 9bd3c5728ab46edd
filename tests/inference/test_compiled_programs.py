"""The engine sees only arrays, so another formula reuses all of its compiled code."""

import logging
import re

import jax
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import diisjax
from diisjax import models
from diisjax.runtime import blocks, memory
from tests.helpers import KEY

# The stages that take the network itself. `_share` runs any work in blocks, and is named by it.
OF_THE_NETWORK = {"starting_point", "built_pseudo_likelihood", "_far_phase_share", "_share"}


def hierarchy():
    numpyro.sample("coef", dist.Normal(0, numpyro.sample("spread", dist.HalfNormal(5.0))))


@pytest.mark.parametrize("prior", [None, pytest.param(hierarchy, marks=pytest.mark.slow)])
def test_another_formula_compiles_only_what_takes_the_network(prior, caplog, monkeypatch):
    graph = nx.Graph(nx.karate_club_graph().edges)
    nodes = {"side": np.arange(34) % 2, "age": np.sqrt(np.arange(34.0))}
    first, second = (
        models.ERGM(graph, formula, prior, nodes=nodes)
        for formula in (
            "edges + nodematch('side') + gwesp(0.5, fixed=TRUE)",
            "edges + gwesp(0.3, fixed=TRUE) + absdiff('age')",
        )
    )
    monkeypatch.setattr(memory, "_shapes", set())  # Or the first one's code may be let go.
    shared, works = blocks._share, set()

    def share(work, *arguments):
        before = len(caplog.records)
        result = shared(work, *arguments)
        if len(caplog.records) > before:
            works.add(type(getattr(work, "work", work)).__module__)
        return result

    def compiled(model):
        caplog.clear()
        works.clear()
        with caplog.at_level(logging.DEBUG, "jax._src.dispatch"):
            assert diisjax.sample(KEY, model, 1000).report.ok
        return re.findall(r"Finished XLA compilation of jit\((\w+)\)", caplog.text)

    monkeypatch.setattr(blocks, "_share", share)
    jax.clear_caches()
    assert len(compiled(first)) >= 15
    anew = compiled(second)
    assert set(anew) <= OF_THE_NETWORK
    assert len(anew) <= len(OF_THE_NETWORK)
    assert works == {"diisjax.simulation.chains"}
