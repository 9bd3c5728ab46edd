"""Waves and households from ergmx's data, by diisjax and by ergmx's point estimate."""

from typing import Any

import numpy as np

_FORMULAS = {
    "monks": "Form(~edges + mutual + cyclicalties + transitiveties) + Persist(~edges + mutual)",
    "households": "N(~edges + nodematch('gender') + absdiff('age') + kstar(2) + triangle)",
}


def _graphs(name: str) -> list[Any]:
    from ergmx import datasets

    return (
        datasets.load("Goeyvaerts")
        if name == "households"
        else [datasets.load(f"samplk{k}") for k in (1, 2, 3)]
    )


def ours(name: str) -> str:
    from benchmarks.pairs.drawing import drawn
    from diisjax import models

    return drawn(models.ERGM(_graphs(name), _FORMULAS[name], series=name == "monks"))


def theirs(name: str) -> str:
    import ergmx

    fit, data = (
        (ergmx.tergm, _graphs(name))
        if name == "monks"
        else (ergmx.ergm, ergmx.Networks(_graphs(name)))
    )
    found = fit(data, _FORMULAS[name], eval_loglik=False, seed=0)
    errors = np.sqrt(np.diagonal(found.cov))
    return ", ".join(f"{a:.2f} ({b:.2f})" for a, b in zip(found.params, errors, strict=True))


def many(count: str) -> str:
    import networkx as nx

    from benchmarks.pairs.drawing import drawn
    from diisjax import models

    graphs = [nx.gnp_random_graph(8 + k % 9, 0.25, seed=k) for k in range(int(count))]
    return drawn(models.ERGM(graphs, "edges + gwesp(0.5, fixed=TRUE)"))
