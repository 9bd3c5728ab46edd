"""Two models written with `Custom`, each with its exact posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from scipy import special, stats

from diisjax import models
from examples import exact


def com_poisson(y: np.ndarray, x: np.ndarray) -> models.Custom:
    """P(y) is proportional to rate^y / y!^nu, with rate = mu^nu and log mu = x . beta."""

    def step(key: Array, params: dict[str, Array], y: Array) -> Array:
        log_mu, nu = x @ params["beta"], params["nu"]
        normal, uniform = jax.random.split(key)
        jump = 2.5 * jnp.sqrt((jnp.exp(log_mu) + 1) / nu) * jax.random.normal(normal, y.shape)
        new = y + jnp.round(jump)
        gain = nu * ((new - y) * log_mu - gammaln(new + 1) + gammaln(y + 1))
        return jnp.where(
            (new >= 0) & (jax.random.uniform(uniform, y.shape) < jnp.exp(gain)), new, y
        )

    return models.Custom(
        y.astype(float),
        prior={"beta": dist.Normal(np.zeros(x.shape[1]), 10), "nu": dist.LogNormal(0, 1)},
        step=step,
        statistics=lambda y: jnp.append(y @ x, -gammaln(y + 1).sum()),
        natural=lambda params: params["nu"] * jnp.append(params["beta"], 1),
        guess={"beta": np.linalg.lstsq(x, np.log(y + 0.5))[0], "nu": 1.0},
    )


def _com_poisson_terms(log_mu: float, nu: float, every: bool) -> tuple[np.ndarray, np.ndarray]:
    """The series' log terms around its peak. A wide peak is smooth, so a stride loses nothing."""
    mu = np.exp(log_mu)
    sd = np.sqrt((mu + 1) / nu)
    stride = 1 if every or mu < 30 * sd else max(1, int(sd / 4))
    counts = np.arange(max(0, int(mu - 15 * sd)), int(mu + 15 * sd) + 60, stride)
    return counts, nu * (counts * log_mu - special.gammaln(counts + 1)) + np.log(stride)


def two_groups(generator: np.random.Generator, each: int = 30) -> tuple[np.ndarray, np.ndarray]:
    """Counts and covariates at nu = 0.4, with rates of 190 (counts near 500,000) and 3."""
    y = []
    for rate in (190, 3):
        counts, terms = _com_poisson_terms(np.log(rate) / 0.4, 0.4, every=True)
        y.append(generator.choice(counts, each, p=special.softmax(terms)))
    return np.concatenate(y), np.column_stack([np.ones(2 * each), np.repeat([0, 1], each)])


def com_poisson_posterior(y: np.ndarray, x: np.ndarray) -> dict[str, exact.Marginal]:
    """For `two_groups`. The first group fixes beta[0] so well that beta[1] follows the second."""
    nu, grids, parts = exact.cells(0.08, 1.2, 90), [], []
    for group in (y[x[:, 1] == 0], y[x[:, 1] == 1]):
        reach = 7 * group.std() / group.mean() / len(group) ** 0.5
        grids.append(np.log(group.mean()) + exact.cells(-1.5 * reach, reach, 120))
        energy = np.outer(grids[-1] * group.sum() - special.gammaln(group + 1).sum(), nu)
        log_c = [
            [special.logsumexp(_com_poisson_terms(m, n, False)[1]) for n in nu] for m in grids[-1]
        ]
        parts.append(energy - len(group) * np.array(log_c))
    first, second = grids[0][:, None, None], grids[1][:, None]
    prior = stats.lognorm(1).logpdf(nu) - (first**2 + (second - first) ** 2) / 200
    intercept, other, dispersion = exact.marginals(parts[0][:, None] + parts[1] + prior, *grids, nu)
    return {
        "beta[0]": intercept,
        "beta[1]": exact.Marginal(other.grid - intercept.mean, other.mass),
        "nu": dispersion,
    }


def truncated_t(y: np.ndarray) -> models.Custom:
    """Student's t with 4 degrees of freedom, seen only between 0 and 6."""

    def log_terms(params: dict[str, Array], y: Array) -> Array:
        return -2.5 * jnp.log1p(((y - params["loc"]) / params["scale"]) ** 2 / 4)

    def step(key: Array, params: dict[str, Array], y: Array) -> Array:
        place, luck = jax.random.uniform(key, (2, *y.shape))
        gain = log_terms(params, 6 * place) - log_terms(params, y)
        return jnp.where(luck < jnp.exp(gain), 6 * place, y)

    return models.Custom(
        y,
        prior={"loc": dist.Normal(2, 2), "scale": dist.LogNormal(0, 0.5)},
        step=step,
        log_likelihood=lambda params, y: log_terms(params, y).sum(),
    )


def truncated_t_data(generator: np.random.Generator, n: int = 40) -> np.ndarray:
    law = stats.t(4, 1.5, 1.0)
    return np.asarray(law.ppf(generator.uniform(law.cdf(0), law.cdf(6), n)))


def truncated_t_posterior(y: np.ndarray) -> dict[str, exact.Marginal]:
    loc, scale = exact.cells(-6, 5, 550), exact.cells(0.1, 5, 350)
    law = stats.t(4, loc[:, None], scale)
    likelihood = law.logpdf(y[:, None, None]).sum(0) - len(y) * np.log(law.cdf(6) - law.cdf(0))
    prior = stats.norm(2, 2).logpdf(loc)[:, None] + stats.lognorm(0.5).logpdf(scale)
    return dict(zip(("loc", "scale"), exact.marginals(likelihood + prior, loc, scale), strict=True))
