"""The Ising model on a rectangular lattice."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.families.lattices.sited import read_lattice
from diisjax.families.lattices.sites import total
from diisjax.families.lattices.spins import SpinModel, mean_field, pair_sum
from diisjax.inputs import checks
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Bools, Floats, Ints, TableLike


class Ising(SpinModel):
    """log f = field * sum(y_i) + coupling * sum(y_i y_j over the 4-neighbour pairs), y = -1/+1.

    Args:
        lattice: [rows, columns] of -1/+1, 0/1 or booleans. NaN is a cell that was not seen.
        prior: NumPyro distributions by name. Defaults: `field` Normal(0, 2), `coupling`
            Normal(0, 1).
        periodic: whether opposite edges are neighbours.
        mask: True for the cells that are no part of the region, such as the sea.
    """

    spins: Ints
    observed: Floats
    prior: Prior
    by_site: ClassVar[dict[str, float]] = {"spins": 0}

    def __init__(
        self,
        lattice: TableLike,
        prior: GivenPrior = None,
        periodic: bool = False,
        *,
        mask: Bools | None = None,
    ) -> None:
        values, self.unseen, self.sites = read_lattice("lattice", lattice, periodic, mask)
        self.spins = checks.two_valued("lattice", values)
        totals = [self.spins.sum(), pair_sum(self.sites, self.spins)]
        self.observed = checks.spoiled(numpy_for(totals).stack(totals), values)
        defaults = {"field": dist.Normal(0.0, 2.0), "coupling": dist.Normal(0.0, 1.0)}
        self.prior = build_prior([Parameter("field"), Parameter("coupling")], defaults, prior)
        self.is_held = False

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return ("sum of spins", "sum of neighbour products")

    def describe(self) -> str:
        return "{} x {} lattice".format(*self.spins.shape[-2:])

    def guess(self) -> Array:
        """In a vast lattice it is fitted to the odds of a spin given its neighbours. From afar,
        Newton's method would overshoot into the ordered phase, where a step is very slow."""
        if not self.sites.is_vast:
            return jnp.array([0.5 * mean_field(self.spins), 0.15])
        state, sums = self.sites.lay_out(jnp.reshape(self.spins, (-1, 1)), 0), np.arange(-4, 5)
        kinds = 3 * (self.sites.around(state) + 4) + state[:-1] + 1
        down, _, up = jnp.bincount(kinds.ravel(), length=3 * len(sums)).reshape(-1, 3).T + 0.5
        basis = np.array([np.ones(len(sums)), sums])
        weighted = basis / (1 / up + 1 / down)
        return jnp.linalg.solve(weighted @ basis.T, weighted @ jnp.log(up / down) / 2)

    def uncoupled(self, theta: Array) -> Array:
        return theta.at[1].set(0)

    def forces(self, theta: Array) -> tuple[Array, Array]:
        return theta[:, 0], theta[:, 1]

    def statistics(self, state: Array) -> Array:
        return jnp.stack([total(state), self.pair_sums(state)], 1).astype(float)
