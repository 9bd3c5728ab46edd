"""Every route to log C, on the same data sets, whose C can also be summed.

Draws are reweighted from the surrogate to the exact sum, so that their own noise drops out. Each
route is also tried where a fit would not choose it, which shows what it is kept for. Fails unless
the chosen routes are ok and right, and two stated errors cover 85% of each family's means.
The means of one data set err together, so that share needs some tens of data sets.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy import special

import diisjax
from diisjax import models
from diisjax.inference import routes
from diisjax.modelling.model import Model
from diisjax.modelling.reduction import Summed, target_of
from diisjax.normalizer.hinges import Hinged
from diisjax.normalizer.moments import Moments
from diisjax.normalizer.pooled import Pooled
from diisjax.normalizer.route import Route
from diisjax.normalizer.target import Target

Maker = Callable[[np.random.Generator], Model]
_SETTINGS = diisjax.Settings(exact_sums=False, sampler="chains", max_rounds=8)
_MOST_SHIFT, _MOST_STRETCH = 0.07, 0.06  # Of a mean, in sd, and of an sd.


def _triangles(generator: np.random.Generator) -> Model:
    ties = np.triu(generator.random((6, 6)) < 0.5, 1)
    return models.ERGM(1 * (ties | ties.T), "edges + triangle")


def _groups(count: int, nodes: int) -> Maker:
    """Independent ties, with an effect for each of so many groups of nodes."""

    def make(generator: np.random.Generator) -> Model:
        group = np.arange(nodes) % count
        effects = generator.normal(-0.6, 0.3, count)[group]
        ties = np.triu(generator.logistic(size=(nodes, nodes)) < effects + effects[:, None], 1)
        formula = "edges + nodefactor('group')"
        return models.ERGM(1 * (ties | ties.T), formula, nodes={"group": group})

    return make


def _answers(items: int, rows: int, missing: int = 0) -> Maker:
    def make(generator: np.random.Generator) -> Model:
        trait = generator.normal(size=(rows, 1)) + generator.normal(0, 0.5, items)
        answers = 1.0 * (generator.random((rows, items)) < special.expit(trait))
        for row in range(missing):
            answers[row, row % items] = np.nan
        return models.IsingNetwork(answers)

    return make


# The data, how many sets of it are fitted, and the routes that are tried besides the one that a fit
# chooses. Those routes are slow, and get only the first few sets.
_FEW = 3
_FAMILIES: dict[str, tuple[Maker, int, tuple[type[Route], ...]]] = {
    "triangles on 6 nodes": (_triangles, 30, (Hinged, Moments)),
    "10 groups of nodes": (_groups(10, 30), 30, (Pooled, Moments)),
    "36 groups of nodes": (_groups(36, 36), 10, (Moments,)),
    "8 items": (_answers(8, 100), 30, ()),
    "8 items, 4% missing": (_answers(8, 300, missing=96), 30, ()),
}


class _Result(NamedTuple):
    """How one fit differs from the exact posterior, in each parameter."""

    is_ok: bool
    stated: float
    shifts: np.ndarray
    stretches: np.ndarray


@jax.jit
def _log_weights(target: Target, exact: Target, theta: jax.Array) -> jax.Array:
    return exact.log_likelihood(theta) - target.log_likelihood(theta)


def _compared(seed: int, model: Model) -> _Result:
    key = jax.random.key(seed)
    fitted = diisjax.fit(key, model, _SETTINGS)
    theta = diisjax.sample(key, fitted, 4000).to_dataframe().to_numpy()
    if model.exact_sum is not None and model.exact_sum.with_tables is not None:
        model = model.exact_sum.with_tables()
    exact = target_of(model, *(Summed() for _ in model.normalized()))
    weights = special.softmax(_log_weights(fitted.target, exact, theta))
    mean = weights @ theta
    sd = np.sqrt(weights @ (theta - mean) ** 2)
    shifts, stretches = np.abs(theta.mean(0) - mean) / sd, np.abs(theta.std(0) / sd - 1)
    return _Result(bool(fitted.report.ok), float(fitted.report.surrogate_error), shifts, stretches)


def _row(name: str, make: Maker, kind: type[Route] | None, count: int) -> bool:
    """Print one row of the table, and return whether it holds."""

    def forced(model: Model, *_: object) -> Route:
        assert kind is not None
        return kind(routes.workload_of(model), 0, 0)

    start, data = time.process_time(), [make(np.random.default_rng(seed)) for seed in range(count)]
    with (
        mock.patch.object(routes, "_route", routes._route if kind is None else forced),
        mock.patch.object(routes, "_COST_OF_FITTING", -np.inf),  # Numerators are simulated too.
    ):
        chosen = " / ".join(type(way).__name__ for way in routes.ways_for(data[0], _SETTINGS))
        trusted = [one for one in map(_compared, range(count), data) if one.is_ok]
    print(f"{name:24}{chosen + ' *' * (kind is None):28}{len(trusted):3} of {count:2}", end="")
    if not trusted:
        print(flush=True)
        return False
    covered = np.mean([one.shifts <= 2 * one.stated for one in trusted])
    shift = max(one.shifts.max() for one in trusted)
    stretch = max(one.stretches.max() for one in trusted)
    seconds = (time.process_time() - start) / count
    print(f"{covered:9.0%}{shift:8.3f}{stretch:8.1%}{seconds:9.1f}", flush=True)
    is_right = shift <= _MOST_SHIFT and stretch <= _MOST_STRETCH
    return bool(len(trusted) >= 0.9 * count and is_right and covered >= 0.85)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, help="data sets for every row, in place of the usual")
    parser.add_argument("--chosen", action="store_true", help="only the routes that a fit chooses")
    parser.add_argument("--only", nargs="+", choices=_FAMILIES, default=list(_FAMILIES))
    given, holds = parser.parse_args(), True
    warnings.simplefilter("ignore", diisjax.UntrustedWarning)
    print(f"{'data':24}{'route (* is chosen)':28}       ok  covered    mean      sd  seconds")
    for name in given.only:
        make, count, others = _FAMILIES[name]
        holds &= _row(name, make, None, given.each or count)
        for kind in () if given.chosen else others:
            _row(name, make, kind, given.each or _FEW)
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
