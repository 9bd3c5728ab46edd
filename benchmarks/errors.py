"""How often two stated errors cover the exact posterior mean, where a simulated C can be summed.

Draws are reweighted from the surrogate to the exact sum, so that their own noise drops out.
"""

import argparse
import sys
from collections.abc import Callable

import jax
import numpy as np
from scipy import special

import diisjax
from diisjax import models
from diisjax.modelling.model import Model
from diisjax.modelling.reduction import Summed, target_of
from diisjax.normalizer.target import Target

Maker = Callable[[np.random.Generator], Model]


def _answers(items: int, rows: int) -> Maker:
    def make(generator: np.random.Generator) -> Model:
        trait = generator.normal(size=(rows, 1)) + generator.normal(0, 0.5, items)
        return models.IsingNetwork(generator.random((rows, items)) < special.expit(trait))

    return make


def _network(formula: str) -> Maker:
    def make(generator: np.random.Generator) -> Model:
        ties = np.triu(generator.random((6, 6)) < 0.5, 1)
        return models.ERGM(1 * (ties | ties.T), formula)

    return make


_FAMILIES = {
    "3 items": _answers(3, 100),
    "6 items": _answers(6, 300),
    "triangles": _network("edges + triangle"),
    "stars": _network("edges + kstar(2) + kstar(3) + triangle"),
}


@jax.jit
def _log_weights(target: Target, exact: Target, theta: jax.Array) -> jax.Array:
    return exact.log_likelihood(theta) - target.log_likelihood(theta)


def _miss(seed: int, model: Model) -> np.ndarray:
    """For each parameter, in stated errors."""
    key = jax.random.key(seed)
    fitted = diisjax.fit(key, model, diisjax.Settings(exact_sums=False))
    theta = diisjax.sample(key, fitted, 4000).to_dataframe().to_numpy()
    if model.exact_sum is not None and model.exact_sum.with_tables is not None:
        model = model.exact_sum.with_tables()
    weights = special.softmax(_log_weights(fitted.target, target_of(model, Summed()), theta))
    return np.abs(weights @ theta - theta.mean(0)) / theta.std(0) / fitted.report.surrogate_error


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=10, help="data sets of each family")
    seeds, shares = range(parser.parse_args().each), []
    for name, make in _FAMILIES.items():
        misses = np.array([_miss(seed, make(np.random.default_rng(seed))) for seed in seeds])
        shares.append(np.mean(misses <= 2))
        print(f"{name}: {shares[-1]:.0%} covered; the largest miss is {misses.max():.1f} errors")
    return int(np.mean(shares) < 0.9)


if __name__ == "__main__":
    sys.exit(main())
