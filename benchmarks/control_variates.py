"""What the control variates of lattices gain in variance, and what they add to a step's cost."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.run_diisjax import seconds
from diisjax import models
from diisjax.families.lattices.controls import _LONGEST_WALK
from diisjax.modelling.model import Model
from diisjax.runtime import rng
from diisjax.simulation.chains import DATA, Recording, Runs, Schedule, run_lanes

_SHAPE = (64, 64)
_CHAINS = 256
_BURN_IN = 200
_SEGMENTS, _STEPS_IN_SEGMENT = 8, 50
# These are the last control variates. Those before them are the pseudo-likelihood's score.
_LONGER_WALKS = _LONGEST_WALK - 1
_COUPLINGS_BY_COLOURS = {2: (0.4, 0.7, 0.88), 3: (0.6, 1.0, 1.2)}
_FIELDS_AND_COUPLINGS = ((-0.3, 0.2), (0.0, 0.35))


@functools.partial(jax.jit, static_argnames="has_controls")
def _run(key: rng.Key, model: Model, theta: Array, burn_in: int, has_controls: bool) -> Runs:
    """One chain in each lane, which starts at the data."""
    assert model.path_controls is not None
    thetas, starts = jnp.tile(theta, (model.lanes, 1)), jnp.zeros(model.lanes, int)
    plan = Schedule(burn_in, _STEPS_IN_SEGMENT, _SEGMENTS, DATA)
    recording = Recording(_SEGMENTS, as_scores=True, has_controls=has_controls)
    controls = model.path_controls.at
    return run_lanes(key, model, thetas, starts, plan, recording, other_controls=controls)[0]


def _least_gain(statistics: np.ndarray, controls: np.ndarray) -> float:
    """The factor by which the variance of a chain's mean falls, for the statistic that gains least.

    Both arrays hold means, as [chains, segments, values]. Half of the chains give the regression
    and the others test it, so that overfitting gains nothing.
    """
    half = len(statistics) // 2
    predictors, responses = (own[:half].reshape(-1, own.shape[2]) for own in (controls, statistics))
    slopes = np.linalg.lstsq(predictors - predictors.mean(0), responses - responses.mean(0))[0]
    plain, correction = statistics[half:].mean(1), controls[half:].mean(1) @ slopes
    return float(np.min(plain.var(0) / (plain - correction).var(0)))


def _relative_cost(model: Model, theta: np.ndarray) -> float:
    """Of a step with the control variates. There is no burn-in, which would do without them."""
    times = [
        [
            seconds(_run, np.uint64(0), model, theta, 0, has_controls)[0]
            for has_controls in (True, False)
        ]
        for _ in range(3)
    ]
    with_controls, without = np.min(times, axis=0)
    return float(with_controls / without)


def _measure(title: str, model: Model, theta: np.ndarray) -> None:
    seeds = np.arange(_CHAINS // model.lanes, dtype=np.uint64)
    runs = [_run(seed, model, theta, _BURN_IN, True) for seed in seeds]
    means = np.hstack([np.asarray(run.segments) for run in runs]).swapaxes(0, 1)
    statistics, controls = np.split(means, [len(model.observed)], axis=2)
    print(
        f"{title:32}{_least_gain(statistics, controls[..., :-_LONGER_WALKS]):12.1f}"
        f"{_least_gain(statistics, controls):16.1f}{_relative_cost(model, theta):16.1f}",
        flush=True,
    )


def main() -> None:
    print(f"{'':32}{'score alone':>12}{'with the walks':>16}{'cost of a step':>16}")
    for colours, couplings in _COUPLINGS_BY_COLOURS.items():
        potts = models.Potts(np.ones(_SHAPE), colours)
        for coupling in couplings:
            _measure(f"Potts, {colours} colours, coupling {coupling}", potts, np.array([coupling]))
    ising = models.Ising(-np.ones(_SHAPE))
    for field, coupling in _FIELDS_AND_COUPLINGS:
        _measure(f"Ising, field {field}, coupling {coupling}", ising, np.array([field, coupling]))


if __name__ == "__main__":
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    main()
