"""Are a mixed network's inclusion probabilities calibrated? Its parameters are drawn from the
truncated prior by rejection, and its data exactly, by code that shares nothing with the library."""

import itertools
import sys

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special

import diisjax
from benchmarks.selection import print_calibration

_KINDS = ("ordinal", "nominal", "count", "continuous", "continuous", "continuous")
_RANGES = {"0": (0, 2), "1": (0, 2), "2": (0, 4)}
_OWNERS = np.array([0, 1, 1, 2, 3, 4, 5])  # The item of each score.
_ROWS, _DRAWS, _OWN_SD, _SLAB_SD, _INCLUDED, _SHAPE, _RATE = 100, 1000, 0.5, 0.4, 0.4, 6.0, 4.0
_PRIOR = {
    "threshold": dist.Normal(0.0, _OWN_SD),
    "location": dist.Normal(0.0, _OWN_SD),
    "precision": dist.Gamma(_SHAPE, _RATE),
    "interaction": diisjax.SpikeAndSlab(dist.Normal(0.0, _SLAB_SD), _INCLUDED),
}


def _parameters(generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which pairs have an edge, the scores' interactions, and the precision matrix."""
    while True:
        has_edge = np.triu(generator.random((len(_KINDS),) * 2) < _INCLUDED, 1)
        links = (
            generator.normal(0, _SLAB_SD, (len(_OWNERS),) * 2) * has_edge[np.ix_(_OWNERS, _OWNERS)]
        )
        links += links.T
        precision = np.diag(generator.gamma(_SHAPE, 1 / _RATE, 3)) - links[4:, 4:]
        if np.linalg.eigvalsh(precision)[0] > 0:
            return has_edge[np.triu_indices(len(_KINDS), 1)], links, precision


def _table(generator: np.random.Generator, links: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The discrete items by enumeration, with the others integrated out; then those given them."""
    rows = np.array(list(itertools.product(range(3), range(3), range(5))))
    rating, level, count = rows.T
    scores = np.column_stack([rating, level == 1, level == 2, count])
    own = np.column_stack([rating == 1, rating == 2, scores[:, 1:]])
    pulls = generator.normal(0, _OWN_SD, 3) + scores @ links[:4, 4:]
    covariance = np.linalg.inv(precision)
    log_f = own @ generator.normal(0, _OWN_SD, 5) - special.gammaln(count + 1)
    log_f += ((scores @ links[:4, :4] * scores).sum(1) + (pulls @ covariance * pulls).sum(1)) / 2
    chosen = generator.choice(len(rows), _ROWS, p=special.softmax(log_f))
    noise = generator.multivariate_normal(np.zeros(3), covariance, _ROWS)
    return np.column_stack([rows[chosen], pulls[chosen] @ covariance + noise])


def main(count: int) -> None:
    found, sound = [], 0
    for k in range(count):
        generator = np.random.default_rng(k)
        has_edge, *parameters = _parameters(generator)
        table = _table(generator, *parameters)
        model = diisjax.models.MixedNetwork(
            table, _KINDS, _PRIOR, standardize=False, ranges=_RANGES
        )
        draws = diisjax.sample(jax.random.key(k), model, _DRAWS)
        firsts = np.unique(model.layout.pairs, return_index=True)[1]
        found.append([has_edge, np.mean(draws["interaction"] != 0, 0)[firsts]])
        sound += bool(draws.report.ok)
    is_true, chance = np.concatenate(found, 1)
    print(
        f"{sound} of {count} reports are ok; {is_true.sum():.0f} of {len(is_true)} edges are true."
    )
    print_calibration(is_true, chance)
    # If the probabilities are calibrated, each of these is about standard normal.
    for name, weights in (("level", np.ones_like(chance)), ("sharpness", 2 * chance - 1)):
        variance = weights**2 @ (chance * (1 - chance))
        print(f"z of the {name}: {weights @ (is_true - chance) / variance**0.5:.2f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
