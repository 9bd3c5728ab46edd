"""Mixed networks by brute force: every discrete value, and a fine grid for each continuous one."""

import itertools

import jax
import numpy as np
from scipy import special

from diisjax import models

SIZES = {"binary": 2, "ordinal": 4, "blume-capel": 15, "count": 6, "nominal": 3, "continuous": 0}
STEP = 0.25  # The trapezoid rule is exact to rounding for a normal whose sd is twice this.
GRID = np.arange(-10, 10 + STEP, STEP)


def _own(kind, size, x):
    """The statistics of its thresholds."""
    if kind == "blume-capel":
        return [x, x**2]
    return [x] if kind == "count" else [x == k for k in range(1, size)]


def _scores(kind, size, x):
    return [x == k for k in range(1, size)] if kind == "nominal" else [x]


class Enumerated:
    def __init__(self, *kinds, sizes=None):
        self.kinds, self.sizes = kinds, sizes or [SIZES[kind] for kind in kinds]
        self.is_continuous = np.equal(self.sizes, 0)
        self.rows = self._filled(np.full(len(kinds), np.nan))
        self.statistics, self.log_base = self.statistics_of(self.rows), self.log_base_of(self.rows)

    def _filled(self, row):
        values = [np.arange(size) if size else GRID for size in self.sizes]
        each = [own if np.isnan(given) else [given] for own, given in zip(values, row, strict=True)]
        return np.stack(np.meshgrid(*each, indexing="ij"), -1).reshape(-1, len(row)) * 1.0

    def statistics_of(self, rows):
        each, y = list(zip(self.kinds, self.sizes, rows.T, strict=True)), rows.T[self.is_continuous]
        thresholds = [own for item in each for own in _own(*item)]
        pairs = itertools.combinations([_scores(*item) for item in each], 2)
        products = [1.0 * one * other for both in pairs for one, other in itertools.product(*both)]
        return np.column_stack([*thresholds, *y, *(-(y**2) / 2), *products])

    def log_base_of(self, rows):
        return -special.gammaln(rows[:, np.equal(self.kinds, "count")] + 1).sum(1)

    def log_c(self, theta):
        total = special.logsumexp(theta @ self.statistics.T + self.log_base, -1)
        return total + self.is_continuous.sum() * np.log(STEP)

    def chances(self, theta):
        return special.softmax(theta @ self.statistics.T + self.log_base, -1)

    def point(self, seed):
        """Parameters at which every value is fairly likely, and the items are clearly related."""
        generator = np.random.default_rng(seed)
        weights = self.chances(self._neutral())
        sd = np.sqrt(weights @ (self.statistics - weights @ self.statistics) ** 2)
        return self._neutral() + generator.uniform(-0.5, 0.5, len(sd)) / np.maximum(sd, 1.5)

    def _neutral(self):
        is_precision = (self.statistics.max(0) <= 0) & (self.statistics.min(0) < 0)
        return 1.5 * is_precision

    def table(self, theta, rows, seed, missing=0.0):
        generator = np.random.default_rng(seed)
        table = generator.choice(self.rows, rows, p=self.chances(theta))
        table += self.is_continuous * generator.uniform(-STEP / 2, STEP / 2, table.shape)
        return np.where(generator.random(table.shape) < missing, np.nan, table)

    def model(self, table, prior=None, **options):
        ranges = {str(k): (0, size - 1) for k, size in enumerate(self.sizes) if size}
        return models.MixedNetwork(
            table, self.kinds, prior, ranges=ranges, standardize=False, **options
        )

    def completions(self, row):
        """The statistics of every way to fill in a row, and the logs of their base measures."""
        rows, cell = self._filled(row), (np.isnan(row) & self.is_continuous).sum() * np.log(STEP)
        return self.statistics_of(rows), self.log_base_of(rows) + cell

    def row_log_likelihoods(self, table, theta):
        """[points, rows]"""
        each = [self.completions(row) for row in table]
        sums = [special.logsumexp(theta @ own.T + base, -1) for own, base in each]
        return np.transpose(sums - self.log_c(theta))


@jax.jit
def log_terms(model, theta):
    """The model's own log normalizers and log prior."""
    sums = [own.exact_sum.log_normalizer(theta) for own in model.normalized()]
    return [*sums, jax.vmap(model.log_prior)(theta)]
