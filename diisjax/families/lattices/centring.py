"""The centred autologistic model's pull on each site, in a few directions that hold nearly all of
it.

A site is pulled by the sum of its neighbours' means, which is no linear function of `coef`. But
over any plausible range it stays within a space of some tens of dimensions. The data's sums along
those are then sufficient, and the model is a curved exponential family.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse, special

from diisjax.normalizer.reduced import Form
from diisjax.runtime.types import Floats, Real

_PROBES = 512
_WIDEST = 8.0  # Times a logistic regression's standard errors, which ignore the coupling.
_LEFT = 0.01  # The length of what the directions may miss, at nine probes in ten.
_MOST_DIRECTIONS = 128


class Centring(NamedTuple):
    directions: Floats  # [sites, k], orthonormal.
    pulled: Floats  # Their sums over each site's neighbours.


class CentredForm(Form):
    """The statistics are the spins' sums along the covariates and along the directions, and the sum
    of the neighbours' products."""

    pulled: Floats
    covariates: Floats
    offset: Floats | None

    @property
    def is_exponential(self) -> bool:
        return False

    @property
    def is_linear(self) -> bool:
        return True

    def weights(self, theta: Array) -> Array:
        """What each statistic is multiplied by. With z = (y + 1) / 2 for the spins y, the centred
        model's coefficients are halved and its coupling is quartered."""
        coef, coupling = theta[:-1], theta[-1:]
        log_odds = self.covariates @ coef + (0.0 if self.offset is None else self.offset)
        pull = (0.5 - jax.nn.sigmoid(log_odds)) @ self.pulled
        return jnp.concatenate([coef / 2, coupling / 2 * pull, coupling / 4])

    def energy(self, eta: Array, statistics: Floats) -> Array:
        return self.weights(eta) @ statistics


def _regression(
    spins: Floats, covariates: Floats, offset: Real, scales: Floats
) -> tuple[Floats, Floats]:
    """The logistic one, under a normal prior: its mode, and a root of its covariance."""
    x, coef = covariates * scales, np.zeros(len(scales))
    for _ in range(25):
        mean = special.expit(x @ coef + offset)
        precision = (x.T * mean * (1 - mean) * abs(spins)) @ x + np.eye(len(coef))
        step = np.linalg.solve(precision, ((spins + 1) / 2 - mean) * abs(spins) @ x - coef)
        coef += step / max(1, np.abs(x @ step).max() / 3)
    return coef * scales, scales[:, None] * np.linalg.inv(np.linalg.cholesky(precision)).T


def centring_for(
    ties: sparse.csr_array, spins: Floats, covariates: Floats, offset: Real, scales: Floats
) -> Centring:
    mode, root = _regression(spins, covariates, offset, scales)
    random, reach = np.random.default_rng(0), np.linspace(0, 1, _PROBES)
    coefs = mode[:, None] + root @ random.normal(size=(len(mode), _PROBES)) * (
        1 + _WIDEST * reach / 2
    )
    # Under strong coupling the level of the means is only loosely known.
    log_odds = covariates @ coefs + np.c_[offset + 0 * spins] + random.normal(size=_PROBES) * reach
    pulls = ties @ (0.5 - special.expit(log_odds))
    axes, lengths, loadings = np.linalg.svd(pulls, full_matrices=False)
    left = np.sqrt(np.cumsum(((lengths[:, None] * loadings) ** 2)[::-1], 0)[::-1])
    count = np.clip(np.sum(np.quantile(left, 0.9, axis=1) > _LEFT), 1, _MOST_DIRECTIONS)
    return Centring(axes[:, :count], ties @ axes[:, :count])
