"""Metropolis-Hastings moves for a posterior with exact zeros.

Both propose by Gibbs sampling on a quadratic stand-in for the smooth part of the log density. A
sweep takes its slope from the chain's own point, and so errs only by third derivatives. A leap
integrates the values out, and lets correlated elements replace each other.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from diisjax.priors.selection import Selection
from diisjax.runtime import rng
from diisjax.runtime.linalg import take
from diisjax.runtime.scalar import deferred, get, put
from diisjax.runtime.types import Real
from diisjax.samplers.population import LogDensity

MOST_LEAPING = 32  # Elements. A leap's cost grows with their cube.
_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


class Sheared(NamedTuple):
    """Coordinates in which the elements `s` that may be 0 are independent of the others, `w`.

    The others' z is their mean + shear (s - its mean) + factor w.
    """

    mean: Array  # Of z.
    shear: Array
    factor: Array
    precision: Array  # Of s. That of w is 1.
    slope: Array  # Of the stand-in, in s at 0.
    share: Real  # Of the elements, that a sweep visits.

    def z(self, spiked: np.ndarray, s: Array, w: Array) -> Array:
        others = np.setdiff1d(np.arange(len(self.mean)), spiked)
        rest = self.mean[others] + (s - self.mean[spiked]) @ self.shear.T + w @ self.factor.T
        return jnp.concatenate([s, rest], 1)[:, np.argsort(np.append(spiked, others))]

    def place(self, spiked: np.ndarray, z: Array) -> tuple[Array, Array]:
        others = np.setdiff1d(np.arange(len(self.mean)), spiked)
        gap = (z - self.mean)[:, others] - (z - self.mean)[:, spiked] @ self.shear.T
        return z[:, spiked], gap @ jnp.linalg.inv(self.factor).T


class State(NamedTuple):
    s: Array
    w: Array
    value: Array  # The log density, with that of the spikes.
    by_s: Array  # The gradient of its smooth part.
    by_w: Array
    accepted: Array  # Sweeps.


Proposal = tuple[Array, Array, Callable[[State], Array]]  # With its Hastings ratio, at the end.


class _Conditional(NamedTuple):
    """Of one element: a normal, perhaps cut off, and an atom at 0."""

    mean: Array
    sd: Array
    log_atom: Array
    ends: tuple[Array, Array] | None

    def _tails(self) -> tuple[Array, Array, Array]:
        """The side on which the tails are small enough to tell apart, and their logs."""
        assert self.ends is not None
        low, high = ((end - self.mean) / self.sd for end in self.ends)
        side = jnp.where(low > 0, -1.0, 1.0)
        low, high = jnp.minimum(side * low, side * high), jnp.maximum(side * low, side * high)
        return side, special.log_ndtr(low), special.log_ndtr(high)

    def _log_slab(self) -> Array:
        """Its mass, beside the density at 0."""
        total = jnp.log(self.sd) + _HALF_LOG_TAU + (self.mean / self.sd) ** 2 / 2
        if self.ends is None:
            return total
        _, low, high = self._tails()
        return total + high + jnp.log1p(-jnp.exp(low - high))

    def draw(self, logistic: Array, normal: Array) -> Array:
        if self.ends is not None:
            side, low, high = self._tails()
            level = jnp.exp(low) + special.ndtr(side * normal) * (jnp.exp(high) - jnp.exp(low))
            normal = side * special.ndtri(level)
        return jnp.where(
            logistic < self._log_slab() - self.log_atom, self.mean + self.sd * normal, 0
        )

    def log_density(self, value: Array) -> Array:
        height = jnp.where(value == 0, self.log_atom, value * (self.mean - value / 2) / self.sd**2)
        return height - jnp.logaddexp(self._log_slab(), self.log_atom)


def _logistic(key: rng.Key, shape: tuple[int, ...]) -> Array:
    return special.logit(rng.uniform32(key, shape)).astype(float)


def sweep(key: rng.Key, prior: Selection, frame: Sheared, old: State) -> Proposal:
    """Some elements in a random order, whose reverse leads back; and a step in `w`."""
    size, bounds = old.s.shape[1], prior.bounds
    order = jnp.argsort(rng.uniform(rng.fold_in(key, 0), (size,)))
    count = jnp.ceil(frame.share * size).astype(int)
    precision, here = frame.precision[order][:, order], take(old.s.T, order)
    sd = jnp.diagonal(precision)[:, None] ** -0.5
    ends = None if bounds is None else [end[prior.spiked][order][:, None] for end in bounds]
    atoms, slopes = (take(x.T, order) for x in (prior.log_atoms(old.s != 0), old.by_s))
    logistic, normal = (
        make(rng.fold_in(key, k), here.shape) for k, make in ((1, _logistic), (2, rng.normal))
    )

    def visit(j: Array, steps: Array) -> tuple[Array, tuple[Array, Array]]:
        slope = get(slopes, j) - get(precision, j) @ steps
        own = None if ends is None else (get(ends[0], j), get(ends[1], j))
        distribution = _Conditional(
            get(here, j) + slope * get(sd, j) ** 2, get(sd, j), get(atoms, j), own
        )
        return steps, (j, distribution.draw(get(logistic, j), get(normal, j)) - get(here, j))

    idle = (jnp.int32(0), 0 * here[0])
    steps = deferred(count, visit, lambda steps, row: put(steps, *row), 0 * here, idle)
    there, is_visited = here + steps, np.c_[:size] < count
    kept = 1 - frame.share

    def log_sweep(start: Array, end: Array, state: State, earlier: Array) -> Array:
        slope = take(state.by_s.T, order) - earlier @ (end - start)
        own = take(prior.log_atoms(state.s != 0).T, order)
        distribution = _Conditional(start + slope * sd**2, sd, own, ends and (ends[0], ends[1]))  # type: ignore[arg-type]
        return jnp.where(is_visited, distribution.log_density(end), 0).sum(0)

    def log_step(start: State, end: Array) -> Array:
        return -((end - start.w - frame.share * start.by_w) ** 2).sum(1) / (2 * (1 - kept**2))

    def log_ratio(new: State) -> Array:
        back = log_sweep(there, here, new, jnp.triu(precision, 1)) + log_step(new, old.w)
        return back - log_sweep(here, there, old, jnp.tril(precision, -1)) - log_step(old, new.w)

    noise = jnp.sqrt(1 - kept**2) * rng.normal(rng.fold_in(key, 3), old.w.shape)
    return take(there, jnp.argsort(order)).T, old.w + frame.share * old.by_w + noise, log_ratio


def _pivoted(table: Array, j: Array, is_due: Array) -> Array:
    """Goodnight's sweep operator (1979) on [rows, columns, chains], or its inverse."""
    row = get(table, j)
    pivot, is_own = get(row, j), (np.arange(len(table)) == j)[:, None]
    edge = jnp.where(is_own, -1, row * jnp.sign(pivot)) / pivot
    inner = table - row[:, None] * (row / pivot)
    swept = jnp.where(is_own[:, None], edge[None], jnp.where(is_own[None], edge[:, None], inner))
    return jnp.where(is_due, swept, table)


def leap(key: rng.Key, prior: Selection, frame: Sheared, old: State) -> Proposal:
    """Each indicator in a random order, with the values integrated out; and then new values."""
    (chains, size), is_in = old.s.shape, old.s.T != 0
    order = jnp.argsort(rng.uniform(rng.fold_in(key, 0), (size,)))
    logistic, normal = (
        make(rng.fold_in(key, k), (size, chains)) for k, make in ((1, _logistic), (2, rng.normal))
    )
    atoms = prior.log_atoms(jnp.ones(size, bool), is_given=False)
    table = jnp.block([[frame.precision, frame.slope[:, None]], [frame.slope, jnp.zeros(1)]])

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Three passes: the old indicators go in, are drawn anew, and come out with values."""
        (table, s), turn = carry, index // size
        j = jnp.where(turn == 1, order[index % size], index % size)
        pivot, pull = table[j, j], table[j, -1]
        was_in, variance = pivot < 0, jnp.where(pivot < 0, -pivot, 1 / pivot)
        mean = jnp.where(was_in, pull, pull / pivot)
        distribution = _Conditional(mean, jnp.sqrt(variance), atoms[j], None)
        drawn = distribution.draw(jnp.where(turn == 1, logistic[j], -jnp.inf), normal[j])
        is_due = jnp.where(
            turn == 0, is_in[j], jnp.where(turn == 1, (drawn != 0) != was_in, was_in)
        )
        table, value = _pivoted(table, j, is_due), jnp.where((turn == 2) & was_in, drawn, 0)
        return table.at[:, -1].add(-table[:, j] * value).at[-1].add(-table[j] * value), s.at[j].set(
            value
        )

    first = (jnp.broadcast_to(table[..., None], (*table.shape, chains)), jnp.zeros((size, chains)))
    s = lax.fori_loop(0, 3 * size, step, first)[1].T

    def stand_in(s: Array) -> Array:
        return s @ frame.slope - ((s @ frame.precision) * s).sum(1) / 2 + (s == 0) @ atoms

    return s, old.w, lambda new: stand_in(old.s) - stand_in(s)


def advance(
    key: rng.Key, target: LogDensity, prior: Selection, frame: Sheared, start: State, moves: Array
) -> State:
    """A start whose `accepted` is negative has yet to be evaluated."""
    kinds = (sweep, leap) if len(prior.spiked) <= MOST_LEAPING else (sweep,)

    def evaluated(s: Array, w: Array, accepted: Array) -> State:
        value, pull_back = jax.vjp(lambda *x: target(frame.z(prior.spiked, *x)), s, w)
        slopes = map(jnp.nan_to_num, pull_back(jnp.ones_like(value)))
        value += prior.log_spikes(frame.z(prior.spiked, s, w))
        return State(s, w, value, *slopes, accepted)  # type: ignore[call-arg]

    def move(index: Array, old: State) -> State:
        """Move -1 only evaluates the start, so that the density is compiled once."""
        kind = index % len(kinds)
        ss, ws, ratios = zip(
            *(one(rng.fold_in(key, index, k), prior, frame, old) for k, one in enumerate(kinds)),
            strict=True,
        )
        s, w = (jnp.where(index < 0, a, jnp.stack(b)[kind]) for a, b in ((old.s, ss), (old.w, ws)))
        new = evaluated(s, w, old.accepted + ((kind == 0) & (index >= 0)))
        gain = new.value - old.value + jnp.stack([ratio(new) for ratio in ratios])[kind]
        accept = jnp.log(rng.uniform(rng.fold_in(key, index, 2), gain.shape)) < gain
        accept |= (index < 0) | (old.value == -jnp.inf)
        return jax.tree.map(lambda a, b: jnp.where(accept, a.T, b.T).T, new, old)

    first = jnp.minimum(start.accepted[0], 0).astype(int)
    start = start._replace(accepted=jnp.maximum(start.accepted, 0))
    return lax.fori_loop(first, moves * len(kinds), move, start)
