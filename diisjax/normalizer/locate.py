"""Find the posterior: damped Newton steps on simulated gradients, from the model's guess.

Short chains restart from the data at every step. That makes the end point a contrastive-divergence
estimate: near the mode, and immune to far phases, which the rounds that follow look for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax import linalg, rng
from diisjax.blocks import Team
from diisjax.models.base import LANES, Model, Posterior
from diisjax.normalizer import mixing
from diisjax.normalizer.simulation import POINTS_PER_BLOCK, Runs, Schedule, run_chains, scores
from diisjax.staging import repeat, stage

SAMPLES = 10
_BURN_IN = 5
_MOST_STEPS = 60


class Search(NamedTuple):
    """`z + step` is the point to try next, and in the end the answer."""

    z: Array
    step: Array
    gain: Array  # The slope at `z` along `step`.
    covariance: Array  # The Laplace approximation at `z`.
    autocorrelation: Array  # Of the simulator, in steps.
    trial: Array  # `z + step`, once for each design point.
    steps: Any
    unfinished: Any


@stage("points")
def _begin(model: Posterior, points: int) -> Search:
    z = model.prior.starting_point(model.guess())
    trial = jnp.broadcast_to(z, (points, len(z)))
    one = jnp.ones(())
    return Search(z, 0 * z, np.inf * one, jnp.eye(len(z)), one, trial, np.int64(0), np.True_)


def _advance(
    model: Posterior, search: Search, local: Callable[[Array], Array], noise: Any, usable: Any
) -> Search:
    """One step, given `local`: the log likelihood around the trial point, up to second order."""

    def log_posterior(z: Array) -> Array:
        theta, log_jacobian = model.prior.constrain(z)
        return model.log_prior(theta) + log_jacobian + local(theta)

    here = search.trial[0]
    gradient, times_hessian = jax.linearize(jax.grad(log_posterior), here)
    hessian = jax.vmap(times_hessian)(jnp.eye(len(here)))
    scale = (jnp.abs(jnp.diagonal(hessian)) + 1e-100) ** -0.5
    values, vectors = jnp.linalg.eigh(hessian * scale * scale[:, None], symmetrize_input=False)
    vectors *= scale[:, None]
    covariance = vectors / jnp.maximum(jnp.abs(values), 1e-12) @ vectors.T
    newton = covariance @ gradient
    decrement = gradient @ newton

    # Frozen chains show no curvature, so a step may promise only a little more than the last.
    allowed = jnp.where(search.steps == 0, decrement / 2, 3 * search.gain) + 10
    stride = jnp.abs(newton * model.prior.is_bounded).max()
    damping = 1 / jnp.maximum(1, jnp.maximum(decrement / allowed, stride))
    overshot = gradient @ search.step < -0.8 * search.gain - 2 * noise
    retreat = overshot | ~jnp.isfinite(decrement) | ~usable
    z, step, gain, covariance = (
        jnp.where(retreat, back, forward)
        for back, forward in (
            (search.z, here),
            (0.3 * search.step, damping * newton),
            (0.3 * search.gain, damping * decrement),
            (search.covariance, covariance),
        )
    )
    unfinished = jnp.where(retreat, gain > 0.1, decrement > noise) & (search.steps < _MOST_STEPS)
    trial = jnp.broadcast_to(z + step, search.trial.shape)
    return Search(
        z, step, gain, covariance, search.autocorrelation, trial, search.steps + 1, unfinished
    )


@stage("blocks")
def _advance_by_simulation(model: Model, search: Search, runs: Runs, blocks: int) -> Search:
    eta = model.natural(model.prior.constrain(search.trial[0])[0])
    statistics = runs.statistics[:blocks, :SAMPLES].swapaxes(1, 2)
    score = scores(model, eta, statistics.reshape(blocks * LANES, SAMPLES, -1))
    rows = score.reshape(-1, len(eta))
    slope, information = scores(model, eta, model.observed) - rows.mean(0), linalg.covariance(rows)

    def local(theta: Array) -> Array:
        offset = model.natural(theta) - eta
        return offset @ (slope - 0.5 * information @ offset)

    time = mixing.autocorrelation_time(score).max()
    noise = 1 + 3 * len(eta) * time / len(rows)
    usable = (search.steps == 0) | (runs.full.mean() < 0.1)
    return _advance(model, search._replace(autocorrelation=time), local, noise, usable)


@stage()
def _advance_exactly(model: Posterior, search: Search) -> Search:
    return _advance(model, search, lambda theta: jnp.zeros(()), 0.01, np.True_)


def locate(key: rng.Key, model: Model, points: int, room: int, team: Team) -> Search:
    """`points` and `room` are those of the later rounds, so that the simulator compiles once."""
    blocks = min(points // POINTS_PER_BLOCK, 2 + model.prior.size // 6)
    plan = Schedule(*np.array([_BURN_IN, 1, SAMPLES, 0]))

    def iterate(search: Search) -> Search:
        step_key = rng.fold_in(key, search.steps)
        runs = run_chains(step_key, model, search.trial, plan, room, team, blocks)
        search = _advance_by_simulation(model, search, runs, blocks)
        return search._replace(unfinished=team.agree(search.unfinished))

    return repeat(lambda search: search.unfinished, iterate, _begin(model, points), key, model)


def locate_mode(model: Posterior) -> Search:
    """The same search where there is no normalizer to simulate."""
    step = lambda search: _advance_exactly(model, search)  # noqa: E731
    return repeat(lambda search: search.unfinished, step, _begin(model, 1), model)
