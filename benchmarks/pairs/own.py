"""A count regression and Kent's distribution: from the density alone, and by NumPyro's NUTS with
the normalizer written out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, i0e, logsumexp
from numpyro.distributions import constraints
from scipy import special

from benchmarks.pairs.drawing import drawn, in_brief

jax.config.update("jax_enable_x64", True)
Params = dict[str, Array]
_EFFECTIVE = 10_000


class Problem(NamedTuple):
    data: np.ndarray
    log_f: Callable[..., Array]
    prior: dict[str, dist.Distribution]
    support: constraints.Constraint
    covariates: np.ndarray | None
    log_likelihood: Callable[[Params], Array]


def _compoisson(rows: int, random: np.random.Generator) -> Problem:
    x, counts = (
        np.c_[np.ones(rows), random.random(rows) < 0.5, random.normal(size=rows)],
        np.arange(40),
    )

    def log_f(p: Params, y: Array, x: Array) -> Array:
        return jnp.exp(x[::2] @ p["gamma"]) * (y * (x @ p["beta"]) - gammaln(y + 1.0))

    energies = np.exp(x[:, ::2] @ [[0.5], [-0.3]]) * (
        x @ [[0.5], [0.4], [0.2]] * counts - special.gammaln(counts + 1)
    )
    y = (energies + random.gumbel(size=energies.shape)).argmax(1)

    def log_likelihood(p: Params) -> Array:
        return jax.vmap(lambda y, x: log_f(p, y, x) - logsumexp(log_f(p, jnp.asarray(counts), x)))(
            y, x
        ).sum()

    prior = {"beta": dist.Normal(0, 5).expand([3]), "gamma": dist.Normal(0, 5).expand([2])}
    return Problem(y, log_f, prior, constraints.nonnegative_integer, x, log_likelihood)


def _kent(rows: int, random: np.random.Generator) -> Problem:
    def log_f(p: Params, y: Array) -> Array:
        for name, (a, b) in (("azimuth", (0, 1)), ("polar", (2, 0)), ("twist", (0, 1))):
            cos, sin, y = jnp.cos(p[name]), jnp.sin(p[name]), jnp.asarray(y)
            y = (
                y.at[..., a]
                .set(cos * y[..., a] + sin * y[..., b])
                .at[..., b]
                .set(cos * y[..., b] - sin * y[..., a])
            )
        return p["kappa"] * y[..., 2] + p["beta"] * (y[..., 0] ** 2 - y[..., 1] ** 2)

    pool = random.normal(size=(100_000, 3))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    weights = special.softmax(
        20 * pool[:, 0]
        + 7 * (pool[:, 1] + pool[:, 2]) ** 2 / 2
        - 7 * (pool[:, 1] - pool[:, 2]) ** 2 / 2
    )
    y, (height, sizes) = random.choice(pool, rows, p=weights), np.polynomial.legendre.leggauss(64)

    def log_likelihood(p: Params) -> Array:
        ring = p["beta"] * (1 - height**2)
        log_c = logsumexp(p["kappa"] * height + ring + jnp.log(sizes * i0e(ring)))
        return log_f(p, jnp.asarray(y)).sum() - rows * log_c

    prior = dict.fromkeys(("kappa", "beta"), dist.Exponential(0.05))
    prior |= dict.fromkeys(("polar", "twist"), dist.Uniform(0, np.pi)) | {
        "azimuth": dist.Uniform(-np.pi, np.pi)
    }
    return Problem(y, log_f, prior, constraints.sphere, None, log_likelihood)


def _problem(name: str, rows: str) -> Problem:
    return {"compoisson": _compoisson, "kent": _kent}[name](int(rows), np.random.default_rng(0))


def ours(name: str, rows: str) -> str:
    from diisjax import models

    own = _problem(name, rows)
    return drawn(models.Unnormalized(own.data, own.log_f, own.prior, own.support, own.covariates))


def nuts(name: str, rows: str) -> str:
    """With its default tuning, until the slowest parameter has 10,000 effective draws."""
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    own, parts = _problem(name, rows), list[np.ndarray]()

    def model() -> None:
        params = {key: numpyro.sample(key, law) for key, law in own.prior.items()}
        numpyro.factor("data", own.log_likelihood(params))

    run = MCMC(NUTS(model), num_warmup=1000, num_samples=_EFFECTIVE, progress_bar=False)
    run.run(jax.random.key(0))
    while True:
        parts.append(np.column_stack([run.get_samples()[key] for key in own.prior]))
        if (size := effective_sample_size(np.concatenate(parts)[None]).min()) >= _EFFECTIVE:
            columns = dict(zip("abcde", np.concatenate(parts).T, strict=True))
            return f"{size:.0f} effective: {in_brief(columns)}"
        run.post_warmup_state = run.last_state
        run.run(run.last_state.rng_key)
