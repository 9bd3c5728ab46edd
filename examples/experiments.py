"""The paper's four experiments, on data simulated as it describes, with their exact posteriors."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from diisjax import models
from examples import exact

Experiment = tuple[Any, dict[str, exact.Marginal]]  # The model, and the marginals by column name.


def normal_gamma(generator: np.random.Generator) -> Experiment:
    y, laws = generator.normal(size=10), {}
    for name, law in exact.normal_gamma(y).items():
        grid = exact.cells(law.ppf(1e-6), law.isf(1e-6), 2000)
        (laws[name],) = exact.marginals(law.logpdf(grid), grid)
    return models.NormalGamma(y), laws


def ising(generator: np.random.Generator) -> Experiment:
    y = exact.draw_lattice(generator, (10, 10), 0.05, 0.38)
    prior = {"field": dist.Uniform(-1, 1), "coupling": dist.Uniform(0, 1)}
    return models.Ising(y, prior), exact.Ising(10, 10).posterior(y)


def strauss(generator: np.random.Generator) -> Experiment:
    points = exact.draw_pattern(generator, 100, 0.5, 0.05)
    prior = {"beta": dist.Uniform(0, 150), "gamma": dist.Uniform(0, 1)}
    model = models.Strauss(points, 0.05, [[0, 1], [0, 1]], prior)
    return model, exact.strauss_posterior(generator, points, 0.05, 150, 10_000)


def autologistic(generator: np.random.Generator) -> Experiment:
    y = exact.draw_chain(generator, generator.uniform(-1, 1), generator.random(99))
    names = ["field", *(f"coupling[{k}]" for k in range(99))]
    laws = exact.chain_posterior(generator, y, 200_000)
    return models.AutologisticChain(y), dict(zip(names, laws, strict=True))


EXPERIMENTS = {make.__name__: make for make in (normal_gamma, ising, strauss, autologistic)}
