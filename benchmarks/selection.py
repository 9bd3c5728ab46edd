"""Are inclusion probabilities calibrated? Questionnaires of 12 items are drawn from the prior, and
the selected edges are set beside those of IsingFit's rule."""

import sys

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special

import diisjax
from diisjax.families.answers import sums

_ITEMS, _ROWS, _DRAWS = 12, 300, 1000
_PRIOR = {
    "threshold": dist.Normal(-0.5, 0.5),
    "interaction": diisjax.SpikeAndSlab(dist.Normal(0.0, 0.8), 0.25),
}
_GAMMA = 0.25  # Of the extended BIC.


def _neighbours(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The lasso along a path of penalties, by accelerated proximal steps; and the best by EBIC."""
    white = np.column_stack([np.ones(len(y)), (x - x.mean(0)) / (x.std(0) + 1e-12)])
    penalties = np.abs(white[:, 1:].T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 1e-3, 100)
    step, is_penalized = 4 * len(y) / np.linalg.norm(white, 2) ** 2, np.c_[: white.shape[1]] > 0
    coef = ahead = np.zeros((white.shape[1], len(penalties)))
    for k in range(300):
        moved = ahead + step * white.T @ (y[:, None] - special.expit(white @ ahead)) / len(y)
        new = np.sign(moved) * np.maximum(np.abs(moved) - step * penalties * is_penalized, 0)
        coef, ahead = new, new + k / (k + 3) * (new - coef)
    deviance = 2 * (np.logaddexp(0, white @ coef).sum(0) - y @ white @ coef)
    price = np.log(len(y)) + 2 * _GAMMA * np.log(x.shape[1])
    return np.asarray(coef[1:, np.argmin(deviance + price * np.sum(coef[1:] != 0, 0))] != 0)


def ising_fit(answers: np.ndarray) -> np.ndarray:
    """An edge is kept if both of its items choose it."""
    chosen = np.array(
        [
            np.insert(_neighbours(y, np.delete(answers, k, 1)), k, False)
            for k, y in enumerate(answers.T)
        ]
    )
    return np.asarray((chosen & chosen.T)[np.triu_indices(_ITEMS, 1)])


def print_calibration(is_true: np.ndarray, chance: np.ndarray) -> None:
    for tenth in range(10):
        own = np.minimum(chance * 10 // 1, 9) == tenth
        print(
            f"{tenth / 10:.1f}: {own.sum():5} edges, mean probability {chance[own].mean():.3f}, "
            f"true {is_true[own].mean():.3f}"
        )


def main(count: int) -> None:
    kinds, found, sound = sums.every_row((2,) * _ITEMS) * 1.0, [], 0
    every = diisjax.models.IsingNetwork(kinds, _PRIOR)
    statistics = every.layout.statistics(kinds)
    truths = every.prior.draw(np.uint64(0), count)
    for k, truth in enumerate(np.asarray(truths)):
        answers = np.random.default_rng(k).choice(
            kinds, _ROWS, p=special.softmax(statistics @ truth)
        )
        draws = diisjax.sample(
            jax.random.key(k), diisjax.models.IsingNetwork(answers, _PRIOR), _DRAWS
        )
        found.append(
            [truth[_ITEMS:] != 0, np.mean(draws["interaction"] != 0, 0), ising_fit(answers)]
        )
        sound += bool(draws.report.ok)
    is_true, chance, by_lasso = np.concatenate(found, 1)
    print(
        f"{sound} of {count} reports are ok; {is_true.sum():.0f} of {len(is_true)} edges are true."
    )
    print_calibration(is_true, chance)
    for name, is_chosen in (
        ("probability above 0.5", chance > 0.5),
        ("IsingFit's rule", by_lasso > 0),
    ):
        print(f"{name}: {is_true @ is_chosen:.0f} found, {(1 - is_true) @ is_chosen:.0f} false")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
