"""Exact normalizers and posteriors, and simulated data, for the tests, notebooks and benchmarks.

Nothing here uses diisjax, and diisjax uses nothing here.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

Range = tuple[float, float]


class Marginal(NamedTuple):
    """A distribution on a fine grid of cell centres."""

    grid: np.ndarray
    mass: np.ndarray

    @property
    def mean(self) -> float:
        return float(self.grid @ self.mass)

    @property
    def sd(self) -> float:
        return float(np.sqrt((self.grid - self.mean) ** 2 @ self.mass))

    @property
    def density(self) -> np.ndarray:
        return self.mass / np.gradient(self.grid)

    def cdf(self, values: ArrayLike) -> np.ndarray:
        middles = (self.grid[1:] + self.grid[:-1]) / 2
        edges = np.concatenate(
            [[2 * self.grid[0] - middles[0]], middles, [2 * self.grid[-1] - middles[-1]]]
        )
        return np.interp(np.asarray(values, float), edges, np.append(0, np.cumsum(self.mass)))

    def distance(self, draws: ArrayLike) -> float:
        """The largest gap between the draws' distribution function and this one."""
        return float(stats.kstest(np.asarray(draws), self.cdf).statistic)


def cells(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def marginals(log_posterior: np.ndarray, *grids: np.ndarray) -> list[Marginal]:
    """From a log density with one axis for each grid."""
    mass = np.exp(log_posterior - log_posterior.max())
    for axis, grid in enumerate(grids):
        mass = mass * np.gradient(grid).reshape([-1] + [1] * (len(grids) - axis - 1))
    mass /= mass.sum()
    others = [tuple(a for a in range(len(grids)) if a != axis) for axis in range(len(grids))]
    return [Marginal(grid, mass.sum(axes)) for grid, axes in zip(grids, others, strict=True)]


def normal_gamma(y: np.ndarray, psi0: float = 0, alpha0: float = 1, beta0: float = 1) -> dict:
    """The marginal posteriors, as SciPy distributions."""
    n, mean = len(y), np.mean(y)
    alpha = alpha0 + n / 2
    beta = beta0 + n * np.var(y) / 2 + n * (mean - psi0) ** 2 / (2 * (n + 1))
    psi = stats.t(2 * alpha, (n * mean + psi0) / (n + 1), np.sqrt(beta / (alpha * (n + 1))))
    return {"psi": psi, "tau": stats.gamma(alpha, scale=1 / beta)}


def all_states(sites: int, values: tuple[int, ...] = (-1, 1)) -> np.ndarray:
    return np.array(list(itertools.product(values, repeat=sites)), dtype=np.int8)


def enumerated_log_c(statistics: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """log C at `eta` [..., d], from the statistics of every state."""
    distinct, counts = np.unique(statistics, axis=0, return_counts=True)
    rows = eta.reshape(-1, eta.shape[-1])
    parts = np.array_split(rows, 1 + len(rows) * len(distinct) // 2**22)
    values = [special.logsumexp(part @ distinct.T + np.log(counts), axis=1) for part in parts]
    return np.concatenate(values).reshape(eta.shape[:-1])


def ising_statistics(y: np.ndarray, periodic: bool = False) -> np.ndarray:
    """For lattices [..., rows, columns] of -1/+1."""
    y = y.astype(int)
    down, right = y * np.roll(y, -1, -2), y * np.roll(y, -1, -1)
    if not periodic:
        down, right = down[..., :-1, :], right[..., :-1]
    return np.stack([y.sum((-2, -1)), down.sum((-2, -1)) + right.sum((-2, -1))], -1)


class Ising:
    """The number of states with each pair of statistics, by a transfer matrix, site by site."""

    def __init__(self, rows: int, columns: int) -> None:
        rows, columns = max(rows, columns), min(rows, columns)
        self.sites, self.pairs = rows * columns, 2 * rows * columns - rows - columns
        # By the last `columns` spins, the number of up spins and of unequal pairs.
        counts = np.zeros((2**columns, 1, 1))
        counts[0] = 1
        front = np.arange(2**columns)
        for row, column in itertools.product(range(rows), range(columns)):
            _, ups, unequal = counts.shape
            grown = np.zeros((len(front), ups + 1, unequal + (row > 0) + (column > 0)))
            above, left = front >> column & 1, front >> max(column - 1, 0) & 1
            for spin, was, beside in itertools.product((0, 1), repeat=3):
                source = front[(above == was) & (left == beside)]
                extra = (row > 0 and spin != was) + (column > 0 and spin != beside)
                target = source & ~(1 << column) | spin << column
                grown[target, spin : spin + ups, extra : extra + unequal] += counts[source]
            counts = grown
        self.counts = counts.sum(0)

    def log_c(self, field: np.ndarray, coupling: np.ndarray) -> np.ndarray:
        """On the grid of fields by couplings."""
        by_field = np.outer(field, 2 * np.arange(self.sites + 1) - self.sites)
        by_coupling = np.outer(coupling, self.pairs - 2 * np.arange(self.counts.shape[1]))
        first, second = by_field.max(1, keepdims=True), by_coupling.max(1, keepdims=True)
        total = np.exp(by_field - first) @ self.counts @ np.exp(by_coupling - second).T
        return np.log(total) + first + second.T

    def posterior(
        self, y: np.ndarray, field: Range = (-1, 1), coupling: Range = (0, 1)
    ) -> dict[str, Marginal]:
        """Under uniform priors on the two ranges."""
        fields, couplings = cells(*field, 2000), cells(*coupling, 500)
        total, agreement = ising_statistics(y)
        energy = total * fields[:, None] + agreement * couplings
        found = marginals(energy - self.log_c(fields, couplings), fields, couplings)
        return dict(zip(("field", "coupling"), found, strict=True))

    def log_evidence(
        self, y: np.ndarray, field: Range = (-1, 1), coupling: Range = (0, 1)
    ) -> float:
        """Under uniform priors on the two ranges."""
        fields, couplings = cells(*field, 2000), cells(*coupling, 500)
        total, agreement = ising_statistics(y)
        likelihood = total * fields[:, None] + agreement * couplings - self.log_c(fields, couplings)
        return float(special.logsumexp(likelihood) - np.log(likelihood.size))


def draw_lattice(
    generator: np.random.Generator, shape: tuple[int, int], field: float, coupling: float
) -> np.ndarray:
    """An exact draw from the Ising model, row by row, for up to about 12 columns."""
    rows = all_states(shape[1]).astype(float)
    within = np.exp(field * rows.sum(1) + coupling * (rows[:, 1:] * rows[:, :-1]).sum(1))
    between = np.exp(coupling * rows @ rows.T)
    ahead = [within]
    for _ in range(shape[0] - 1):
        ahead.append(within * (between @ (ahead[-1] / ahead[-1].sum())))
    chosen: list[int] = []
    for weights in reversed(ahead):
        weights = weights * between[chosen[-1]] if chosen else weights
        chosen.append(int(generator.choice(len(rows), p=weights / weights.sum())))
    return rows[chosen]


def hidden_strip_log_likelihood(
    image: np.ndarray, coupling: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """Of a narrow, noisy Potts image, at `coupling` [points] and `mean` and `sd` [points, k]."""
    rows = all_states(image.shape[1], tuple(range(mean.shape[1])))
    within = np.exp(coupling[:, None] * (rows[:, 1:] == rows[:, :-1]).sum(1))
    between = np.exp(coupling[:, None, None] * (rows[:, None] == rows).sum(2))
    vectors, total = np.ones((len(coupling), 2, len(rows))), np.zeros(len(coupling))
    for index, pixels in enumerate(image):
        noise = np.nan_to_num(stats.norm.logpdf(pixels[:, None, None], mean, sd))
        seen = sum(own[:, labels] for own, labels in zip(noise, rows.T, strict=True))
        vectors = (vectors @ between if index else vectors) * within[:, None]
        vectors[:, 0] *= np.exp(seen) + 1e-300  # The other vector sums C.
        total += np.subtract(*np.log(vectors.sum(2)).T)
        vectors /= vectors.sum(2, keepdims=True)
    return total


def chain_log_c(field: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """For the autologistic chain, with `field` [...] and `couplings` [..., n - 1]."""
    up, down = field, -field
    for coupling in np.moveaxis(couplings, -1, 0):
        up, down = (
            field + np.logaddexp(up + coupling, down - coupling),
            -field + np.logaddexp(up - coupling, down + coupling),
        )
    return np.logaddexp(up, down)


def chain_posterior(
    generator: np.random.Generator, y: np.ndarray, n: int = 400_000
) -> list[Marginal]:
    """Under the paper's uniform priors, by importance sampling with the exact normalizer.

    The proposal is a product of histograms, refitted a few times.
    """
    grids = [cells(-1, 1, 100)] + [cells(0, 1, 20)] * (len(y) - 1)
    masses = [np.full(len(grid), 1 / len(grid)) for grid in grids]
    statistics = np.append(y.sum(), y[1:] * y[:-1])
    for power in (0.15, 0.4, 0.7, 1, 1, 1):
        picks = [generator.choice(len(mass), n, p=mass) for mass in masses]
        jitter = generator.uniform(-0.5, 0.5, (len(y), n))
        theta = np.array(
            [g[k] + (g[1] - g[0]) * u for g, k, u in zip(grids, picks, jitter, strict=True)]
        ).T
        log_weights = power * (theta @ statistics - chain_log_c(theta[:, 0], theta[:, 1:]))
        log_weights -= sum(np.log(mass[pick]) for mass, pick in zip(masses, picks, strict=True))
        weights = special.softmax(log_weights)
        found = [
            np.bincount(pick, weights, len(grid)) for pick, grid in zip(picks, grids, strict=True)
        ]
        masses = [0.995 * mass + 0.005 / len(mass) for mass in found]
    return [Marginal(grid, mass) for grid, mass in zip(grids, found, strict=True)]


def draw_chain(generator: np.random.Generator, field: float, couplings: np.ndarray) -> np.ndarray:
    """An exact draw from the autologistic chain."""
    pull = [field]  # On each spin, from the field and all the spins after it.
    for coupling in couplings[::-1]:
        pull.append(field + np.arctanh(np.tanh(coupling) * np.tanh(pull[-1])))
    y = [0.0]
    for own, coupling in zip(pull[::-1], np.append(0, couplings), strict=True):
        y.append(1.0 if generator.random() < special.expit(2 * (own + coupling * y[-1])) else -1.0)
    return np.array(y[1:])


def close_pairs(points: np.ndarray, radius: float) -> np.ndarray:
    """For patterns [..., n, 2]."""
    squares = ((points[..., None, :] - points[..., None, :, :]) ** 2).sum(-1)
    return np.triu(squares <= radius**2, 1).sum((-2, -1))


def draw_pattern(
    generator: np.random.Generator, beta: float, gamma: float, radius: float
) -> np.ndarray:
    """A Strauss pattern in the unit square, from a long birth-death chain."""
    points = np.empty((0, 2))
    for _ in range(int(200 * beta)):
        is_birth = generator.random() < 0.5
        if not is_birth and not len(points):
            continue
        index = generator.integers(max(len(points), 1))
        point = generator.random(2) if is_birth else points[index]
        others = points if is_birth else np.delete(points, index, 0)
        odds = beta * gamma ** np.sum(np.hypot(*(others - point).T) <= radius) / (len(others) + 1)
        if is_birth and generator.random() < odds:
            points = np.vstack([points, point])
        elif not is_birth and generator.random() * odds < 1:
            points = others
    return points


def strauss_log_c(
    generator: np.random.Generator,
    beta: np.ndarray,
    gamma: np.ndarray,
    radius: float,
    most: int,
    particles: int = 4000,
) -> np.ndarray:
    """On the grid of `beta` by `gamma`, in the unit square, with up to `most` points.

    There is no formula. C is the sum over n of beta^n / n! E[gamma^s], and the expectation, over
    n uniform points, is estimated by adding points one at a time, with resampling. No Markov
    chain is involved, and the estimate of C is unbiased.
    """
    table = np.zeros((most + 1, len(gamma)))
    for column, value in enumerate(gamma):
        x, y = np.zeros((2, particles, most), np.float32)
        for n in range(most):
            x[:, n], y[:, n] = generator.random((2, particles), np.float32)
            squares = (x[:, :n] - x[:, n, None]) ** 2 + (y[:, :n] - y[:, n, None]) ** 2
            weights = value ** (squares <= radius**2).sum(1)
            table[n + 1, column] = table[n, column] + np.log(weights.mean())
            strata = (np.arange(particles) + generator.random()) / particles * weights.sum()
            keep = np.minimum(np.searchsorted(np.cumsum(weights), strata), particles - 1)
            x, y = x[keep], y[keep]
    counts = np.arange(most + 1)
    poisson = np.outer(np.log(beta), counts) - special.gammaln(counts + 1)
    return special.logsumexp(poisson[:, :, None] + table, axis=1)


def strauss_posterior(
    generator: np.random.Generator,
    points: np.ndarray,
    radius: float,
    highest_beta: float,
    particles: int = 20_000,
) -> dict[str, Marginal]:
    """In the unit square, under uniform priors. The table's noise is smoothed along gamma."""
    beta, gamma, knots = cells(0, highest_beta, 400), cells(0, 1, 200), cells(0, 1, 16)
    most = int(highest_beta + 5 * highest_beta**0.5 + 5)
    table = strauss_log_c(generator, beta, knots, radius, most, particles)
    log_c = np.polynomial.polynomial.polyval(
        gamma, np.polynomial.polynomial.polyfit(knots, table.T, 4)
    )
    energy = len(points) * np.log(beta)[:, None] + close_pairs(points, radius) * np.log(gamma)
    return dict(zip(("beta", "gamma"), marginals(energy - log_c, beta, gamma), strict=True))
