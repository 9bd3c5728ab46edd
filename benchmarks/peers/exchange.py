"""The peer: the exchange algorithm (Murray, Ghahramani and MacKay, 2006), compiled with Numba.

Each auxiliary chain starts at the data. Probabilities come from tables, random bits from an inlined
generator, Strauss neighbours from a cell list, and clusters from union-find.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit

U = np.uint64
SCALE = 2.0**32


@njit(inline="always")
def bits(seed: Any) -> Any:
    """SplitMix64: the next seed, and 64 bits."""
    seed += U(0x9E3779B97F4A7C15)
    word = (seed ^ (seed >> U(30))) * U(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> U(27))) * U(0x94D049BB133111EB)
    return seed, word ^ (word >> U(31))


@njit(nogil=True)
def ising_sweeps(seed: Any, eta: Any, padded: Any, sweeps: int) -> Any:
    """Heat-bath sweeps of a lattice with a border of zeros, one colour at a time."""
    y, limit = padded.copy().ravel(), np.empty(9, np.uint64)
    rows, width = padded.shape
    for total in range(9):
        limit[total] = SCALE / (1 + math.exp(-2 * (eta[0] + eta[1] * (total - 4))))
    across, one = U(width), U(1)  # Unsigned indices skip Numba's test for negative ones.
    for half in range(2 * sweeps):
        for row in range(1, rows - 1):
            for site in range(row * width + 1 + (row + half) % 2, (row + 1) * width - 1, 2):
                k = U(site)
                seed, word = bits(seed)
                total = y[k - one] + y[k + one] + y[k - across] + y[k + across]
                y[k] = 2 * ((word >> U(32)) < limit[U(total + 4)]) - 1
    spins = pairs = 0
    for site in range(width, (rows - 1) * width):
        k = U(site)
        spins += y[k]
        pairs += y[k] * (y[k + one] + y[k + across])
    return spins, pairs


@njit(inline="always")
def _root(parent: Any, site: Any) -> Any:
    while parent[site] != site:
        parent[site] = parent[parent[site]]
        site = parent[site]
    return site


@njit(nogil=True)
def potts_sweeps(seed: Any, eta: Any, data: Any, sweeps: int) -> Any:
    """Swendsen-Wang sweeps. `data` is the labels, each site's two forward neighbours, and q."""
    labels, forward, colours = data
    y, parent = labels.copy(), np.empty(len(labels), np.uint32)
    limit = U(SCALE * -math.expm1(-eta[0]))
    for _ in range(sweeps):
        for site in range(len(y)):
            parent[site] = site
        for site in range(len(y)):
            seed, word = bits(seed)
            for side in range(2):
                other = forward[site, side]
                if (y[site] == y[other]) & ((word >> U(32 * side)) & U(2**32 - 1) < limit):
                    one, two = _root(parent, np.uint32(site)), _root(parent, other)
                    parent[max(one, two)] = min(one, two)
        for site in range(len(y)):  # A parent has a lower index, so its colour is already new.
            seed, word = bits(seed)
            fresh = (word >> U(32)) * U(colours) >> U(32)
            y[site] = np.int8(fresh) if parent[site] == site else y[parent[site]]
    equal = 0
    for site in range(len(y)):
        for side in range(2):
            equal += (y[site] == y[forward[site, side]]) & (forward[site, side] != site)
    return (equal,)


@njit(nogil=True)
def strauss_moves(seed: Any, eta: Any, data: Any, moves: int) -> Any:
    """Births and deaths, in units of the radius, on columns of cells one radius wide."""
    points, sides, area, pairs = data
    room = 4 * len(points) + 200
    strips = int(sides[0]) + 3
    xy, size = np.empty((strips, room, 2), np.float32), np.zeros(strips, np.int64)
    strip_of, place_of = np.empty(room, np.int64), np.empty(room, np.int64)
    owner, count = np.empty((strips, room), np.int64), 0
    rate = area * math.exp(eta[0]) * math.exp(eta[1]) ** np.arange(room)
    for move in range(-len(points), moves):  # The negative moves lay out the data.
        seed, word = bits(seed)
        first, second = (word >> U(32)) / SCALE, (word & U(2**32 - 1)) / SCALE
        seed, word = bits(seed)
        is_birth, luck = move < 0 or word & U(1) == 1, (word >> U(32)) / SCALE
        chosen = int(first * count)
        if move < 0:
            x, y = points[move]
        elif is_birth:
            x, y = first * sides[0], second * sides[1]
        elif count:
            x, y = xy[strip_of[chosen], place_of[chosen]]
        else:
            continue
        strip, close = int(x) + 1 if is_birth else strip_of[chosen], 0 if is_birth else -1
        for near in range(strip - 1, strip + 2 if move >= 0 else 0):
            for k in range(size[near]):
                close += (xy[near, k, 0] - x) ** 2 + (xy[near, k, 1] - y) ** 2 <= 1 + 1e-6
        if is_birth and (move < 0 or (luck * (count + 1) < rate[close] and count + 1 < room)):
            place = size[strip]
            xy[strip, place, 0], xy[strip, place, 1], owner[strip, place] = x, y, count
            strip_of[count], place_of[count] = strip, place
            size[strip], count, pairs = place + 1, count + 1, pairs + close
        elif not is_birth and luck * rate[close] < count:
            place, last = place_of[chosen], size[strip] - 1
            xy[strip, place, 0], xy[strip, place, 1] = xy[strip, last, 0], xy[strip, last, 1]
            owner[strip, place] = owner[strip, last]
            place_of[owner[strip, place]] = place
            size[strip], count, pairs = last, count - 1, pairs - close
            if chosen != count:
                strip_of[chosen], place_of[chosen] = strip_of[count], place_of[count]
                owner[strip_of[chosen], place_of[chosen]] = chosen
    return count, pairs


class Problem(NamedTuple):
    """An exponential family. Its prior is flat or normal in the natural parameters, on a box."""

    simulate: Callable[..., Any]
    data: Any
    observed: np.ndarray
    prior: np.ndarray  # Rows: lower and upper ends, centres, and sds, which are infinite if flat.
    is_logged: np.ndarray  # Whether each natural parameter is the parameter's log.


@njit(nogil=True)
def _walk(
    simulate: Any,
    data: Any,
    observed: Any,
    prior: Any,
    is_logged: Any,
    start: Any,
    steps: Any,
    luck: Any,
    length: int,
) -> Any:
    chain, theta = np.empty_like(steps), start.copy()
    proposal, eta, change = start.copy(), start.copy(), start.copy()
    for index in range(len(steps)):
        inside = True
        for k in range(len(theta)):
            proposal[k] = theta[k] + steps[index, k]
            inside &= prior[0, k] < proposal[k] < prior[1, k]
        if inside:
            for k in range(len(theta)):
                eta[k] = math.log(proposal[k]) if is_logged[k] else proposal[k]
                change[k] = eta[k] - (math.log(theta[k]) if is_logged[k] else theta[k])
            simulated = simulate(U(luck[index, 0] * 2.0**64), eta, data, length)
            log_ratio = 0.0
            for k in range(len(theta)):
                pull = (eta[k] - change[k] / 2 - prior[2, k]) / prior[3, k] ** 2
                pull += is_logged[k] and prior[3, k] < np.inf  # A log-normal's Jacobian.
                log_ratio += change[k] * (observed[k] - simulated[k] - pull)
            if math.log(luck[index, 1]) < log_ratio:
                theta, proposal = proposal, theta
        for k in range(len(theta)):
            chain[index, k] = theta[k]
    return chain


def run(
    problem: Problem,
    seed: int,
    start: np.ndarray,
    covariance: np.ndarray,
    length: int,
    iterations: int,
) -> np.ndarray:
    """A random walk with that proposal `covariance`, and auxiliary chains of that `length`."""
    generator = np.random.default_rng(seed)
    steps = generator.multivariate_normal(np.zeros(len(start)), covariance, iterations)
    luck = generator.random((iterations, 2))
    return np.asarray(_walk(*problem, start, steps, luck, length))
