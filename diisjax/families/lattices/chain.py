"""The paper's autologistic model: a chain of spins with a coupling for each link."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from diisjax.families.lattices.sites import Sites
from diisjax.families.lattices.spins import SpinModel, mean_field
from diisjax.inputs import checks
from diisjax.priors.distributions import GivenPrior, Parameter, numbered
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints, TableLike


def _statistics(spins: Ints) -> Floats:
    parts = [spins.sum(-1, keepdims=True), spins[..., :-1] * spins[..., 1:]]
    return numpy_for(spins).concatenate(parts, -1)


class AutologisticChain(SpinModel):
    """log f = field * sum(y_i) + sum(coupling_i y_i y_{i+1}), y = -1/+1.

    Args:
        y: [n] of -1/+1, 0/1 or booleans.
        prior: NumPyro distributions by name. Defaults, as in the paper: `field` Uniform(-1, 1),
            and Uniform(0, 1) for each of the n - 1 elements of `coupling`.
    """

    spins: Ints
    observed: Floats
    prior: Prior

    def __init__(self, y: TableLike, prior: GivenPrior = None) -> None:
        self.spins = checks.two_valued("y", values := checks.numeric("y", y, 1))
        if len(self.spins) < 2:
            raise InputError("y has one value, but a chain needs at least two.")
        self.sites = Sites.on_lattice((1, len(self.spins)), periodic=False)
        self.observed = checks.spoiled(_statistics(self.spins), values)
        parameters = [Parameter("field"), Parameter("coupling", numbered(len(self.spins) - 1))]
        defaults = {"field": dist.Uniform(-1.0, 1.0), "coupling": dist.Uniform(0.0, 1.0)}
        self.prior = build_prior(parameters, defaults, prior)
        self.unseen, self.is_held = None, False

    @property
    def statistic_names(self) -> tuple[str, ...]:
        links = range(self.spins.shape[-1] - 1)
        return ("sum of spins", *(f"y[{i}] y[{i + 1}]" for i in links))

    def describe(self) -> str:
        return f"{self.spins.shape[-1]} spins"

    def guess(self) -> Array:
        return jnp.full(len(self.spins), 0.4).at[0].set(0.5 * mean_field(self.spins))

    @property
    def path_controls(self) -> None:
        """Those of other spins are for one coupling that all links share."""
        return None

    def uncoupled(self, theta: Array) -> Array:
        return theta.at[1:].set(0)

    def forces(self, theta: Array) -> tuple[Array, Array]:
        links = jnp.pad(theta[:, 1:].T, ((1, 1), (0, 0)))
        site = self.sites.site_of_slot
        return theta[:, 0], jnp.stack([links[site], links[site + 1]])

    def statistics(self, state: Array) -> Array:
        return jnp.asarray(_statistics(self.realize(state).astype(float)))
