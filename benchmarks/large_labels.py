"""Hidden labels at the size of spatial transcriptomics, and in a volume: time and recovery."""

import resource
import sys
import time

import jax
import numpy as np
from scipy import sparse

import diisjax
from diisjax import graphs, models


def _data(name: str) -> tuple[sparse.csr_array, dict[str, np.ndarray]]:
    random = np.random.default_rng(0)
    if name == "spots":
        mean = random.normal(0, 0.6, (7, 15))
        truth = {"coupling": np.array(0.6), "mean": mean[np.argsort(mean[:, 0])].ravel()}
        return (graphs.hexagonal(63, 64), truth | {"sd": random.uniform(0.8, 1.2, 15)})
    truth = {"coupling": np.array(0.45), "mean": np.arange(3.0), "sd": np.array([0.3, 0.35, 0.3])}
    return graphs.grid((64, 64, 64)), truth


def main(name: str) -> None:
    graph, truth = _data(name)
    count, sites = 7 if name == "spots" else 3, graph.shape[0]
    noise = np.random.default_rng(1).normal(size=(sites, len(truth["mean"]) // count))
    like = models.HiddenPotts(noise, count, graph=graph, shared_sd=name == "spots")
    values = diisjax.simulate(jax.random.key(0), like, truth, steps=300)[0]
    start = time.perf_counter()
    model = models.HiddenPotts(values, count, graph=graph, shared_sd=name == "spots")
    draws = diisjax.sample(jax.random.key(1), model, 10_000)
    scores = np.hstack([(draws[k].mean(0) - v) / draws[k].std(0) for k, v in truth.items()])
    print(
        f"{name}: {time.perf_counter() - start:.0f} s, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB, report "
        f"{draws.report.message}; truth within 2 sd for {np.mean(abs(scores) < 2):.0%} of "
        f"{len(scores)} parameters, and at worst {abs(scores).max():.1f} sd off"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("spots", "volume"):
        main(name)
