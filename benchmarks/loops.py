"""Each inner loop's rate on one core, beside a ceiling: that of the work it cannot do without."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import diisjax
from benchmarks import cases, simulated
from benchmarks.run_diisjax import seconds, updates_a_second
from diisjax.runtime import rng, scalar

_SIZE = 2**15  # Numbers in an array that stays in the cache.
_REPEATS = 300
_KEY = np.uint64(0)
_EXPONENTIALS = 64  # In the surrogate of a model with two parameters.


def _calls_a_second(function: Callable[..., Any], *args: Any) -> float:
    return 1 / min(seconds(function, *args)[0] for _ in range(4))


def _passes_a_second(body: Callable[[Array, Array], Array], start: np.ndarray) -> float:
    run = jax.jit(lambda start: lax.fori_loop(0, _REPEATS, body, start))
    return _REPEATS * _calls_a_second(run, start)


def _spin_ceiling() -> float:
    """A random number and an exponential."""

    def flip(index: Array, spins: Array) -> Array:
        luck = rng.uniform32(rng.fold_in(_KEY, index), spins.shape)
        return (luck * (1 + jnp.exp(spins * np.float32(0.3))) < 1).astype(jnp.int8)

    return _SIZE * _passes_a_second(flip, np.zeros(_SIZE, np.int8))


def _toggle_ceiling() -> float:
    """Random numbers, a walk of two steps through a table, and a branch that cannot be foreseen."""

    @scalar.native
    def walk(key: rng.Key, table: Array) -> Array:
        def move(_: Array, luck: Array, total: Array) -> Array:
            end = scalar.get(table, scalar.get(table, scalar.below(luck[0], len(table))))
            return scalar.loop(end & 1, lambda _, total: total + end, total)

        return scalar.random_loop(key, _REPEATS * _SIZE, move, table[0])

    table = np.random.default_rng(0).permutation(_SIZE).astype(np.int32)
    return _REPEATS * _SIZE * _calls_a_second(jax.jit(walk), _KEY, table)


def _operations_a_second() -> float:
    """In a product of float32 matrices."""
    return 2 * 256**3 * _passes_a_second(lambda _, m: m @ m, np.eye(256, dtype=np.float32))


def _exponentials_a_second() -> float:
    return _SIZE * _passes_a_second(lambda _, x: jnp.exp(-x), np.ones(_SIZE))


def main() -> None:
    key, operations, rows = jax.random.key(0), _operations_a_second(), {}
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        folders = simulated.lattice(root, (14, 179), -0.38, 0.2), simulated.network(root, 200)
        lattice, network, pattern, answers = (
            cases.read(folder).model()
            for folder in (*folders, simulated.pattern(root, 78), simulated.answers(root, 24, 100))
        )
    for title, model, theta, ceiling in (
        ("spin updates", lattice, [-0.38, 0.2], _spin_ceiling()),
        ("toggles", network, [-5.3, 0.9, 0.6, 1.0], _toggle_ceiling()),
        # A distance to each point takes six vector instructions, and a multiply-add counts twice.
        ("births and deaths", pattern, [110, 0.45], operations / 12 / len(pattern.points)),
    ):
        z = np.tile(model.prior.unconstrain(np.array(theta)), (8, 1))
        rows[title] = updates_a_second(model, z), ceiling
    log_normalizer = answers.exact_sum.rounded
    slopes = jax.jit(jax.grad(lambda theta: log_normalizer(theta).sum()))
    points = np.tile(answers.guess(), (16, 1))
    rows["sums over 24 items"] = 16 * _calls_a_second(slopes, points), operations / (6 * 2**24)
    fitted = diisjax.fit(key, lattice)
    draws = 10**6 * _calls_a_second(diisjax.sample, key, fitted, 10**6)
    rows["draws"] = draws, _exponentials_a_second() / _EXPONENTIALS
    print(f"{'a second':20}{'diisjax':>10}{'ceiling':>10}{'share':>7}")
    for title, (rate, ceiling) in rows.items():
        print(f"{title:20}{rate:10.2g}{ceiling:10.2g}{rate / ceiling:7.0%}")


if __name__ == "__main__":
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    main()
