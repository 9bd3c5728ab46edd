"""The Ising model on a rectangular lattice."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from diisjax.models import checks
from diisjax.models.prior import Parameter, Prior, Priors
from diisjax.models.sites import Sites, total
from diisjax.models.spins import SpinModel, mean_field, pair_sum
from diisjax.staging import numpy_for


class Ising(SpinModel):
    """log f = field * sum(y_i) + coupling * sum(y_i y_j over the 4-neighbour pairs), y = -1/+1.

    Args:
        lattice: [rows, columns] of -1/+1, 0/1 or booleans.
        prior: NumPyro distributions by name. Defaults: `field` Normal(0, 2), `coupling`
            Normal(0, 1).
        periodic: whether opposite edges are neighbours.
    """

    spins: Any
    sites: Sites
    observed: Any
    prior: Prior

    def __init__(self, lattice: Any, prior: Priors | None = None, periodic: bool = False) -> None:
        self.spins = checks.two_valued("lattice", lattice, 2) * 2.0 - 1
        self.sites = Sites.on_lattice(self.spins.shape, periodic)
        totals = [self.spins.sum(), pair_sum(self.sites, self.spins)]
        self.observed = numpy_for(totals).stack(totals)
        defaults = {"field": dist.Normal(0.0, 2.0), "coupling": dist.Normal(0.0, 1.0)}
        self.prior = Prior.build([Parameter("field"), Parameter("coupling")], defaults, prior)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return ("sum of spins", "sum of neighbour products")

    def describe(self) -> str:
        return "{} x {} lattice".format(*self.spins.shape[-2:])

    def guess(self) -> Array:
        return jnp.array([0.5 * mean_field(self.spins), 0.15])

    def forces(self, theta: Array) -> tuple[Array, Array]:
        return theta[:, 0], theta[:, 1]

    def statistics(self, state: Array) -> Array:
        return jnp.stack([total(state), self.pair_sums(state)], 1).astype(float)
