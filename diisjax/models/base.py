"""What the pipeline asks of a model."""

import abc
import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from diisjax.errors import InputError
from diisjax.models.prior import Prior
from diisjax.rng import Key

LANES = 32  # Chains that advance together. One uint32 holds a bit for each.
State = Any  # A pytree that holds LANES simulated data sets, laid out as the family likes.
Step = Callable[[Key, State], State]


class Posterior(eqx.Module):
    """Anything that `sample` can draw from: named parameters and a place to start."""

    prior: eqx.AbstractVar[Prior]

    @abc.abstractmethod
    def guess(self) -> Array:
        """A cheap `theta` from which to look for the posterior."""

    def log_prior(self, theta: Array) -> Array:
        return self.prior.log_prob(theta)

    def replaced(self, **fields: Any) -> Self:
        """A copy with other values in some fields. Constructors take data, not fields."""
        other = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(other, name, value)
        return other

    def describe(self) -> str:
        """The data's size, in a few words."""
        return ""

    def __repr__(self) -> str:
        names = [
            parameter.name + (f"[{parameter.size}]" if parameter.shape else "")
            for parameter in self.prior.parameters
        ]
        parts = [self.describe(), f"parameters: {', '.join(names)}"]
        return f"{type(self).__name__}({'; '.join(filter(None, parts))})"


class Model(Posterior):
    """A likelihood exp(energy(eta, S(y))) / C(eta), and a Markov chain that simulates from it.

    `theta` is the flat parameter vector, `eta` the natural parameters and S the statistics.
    """

    observed: eqx.AbstractVar[Array]
    max_thinning: ClassVar[int] = 64  # Steps between samples at which to give up on mixing.
    has_extreme_starts: ClassVar[bool] = True  # If not, a constant statistic may be a stuck one.

    @property
    def is_exponential(self) -> bool:
        """Whether the energy is eta . S, which makes log C convex."""
        return True

    @property
    @abc.abstractmethod
    def statistic_names(self) -> tuple[str, ...]: ...

    def natural(self, theta: Array) -> Array:
        return theta

    def energy(self, eta: Array, statistics: Array) -> Array:
        """log f, for one `eta` and one data set's statistics."""
        return eta @ statistics

    @abc.abstractmethod
    def initial(self, key: Key, start: Array) -> State:
        """Lanes with `start` 0 or 1 begin at the data, or like it; 2 and 3 at opposite extremes.

        Chains that still differ by their start reveal a simulator that does not mix.
        """

    def settling_steps(self) -> Any:
        """The steps that a chain needs just to travel from an extreme, however well it mixes."""
        return 0

    @abc.abstractmethod
    def kernel(self, theta: Array) -> Step:
        """A step of about one sweep that leaves the model at `theta[lane]` invariant."""

    @abc.abstractmethod
    def statistics(self, state: State) -> Array:
        """[LANES, statistics]"""

    @abc.abstractmethod
    def realize(self, state: State) -> Array:
        """The data sets as users see them, lanes first."""

    @property
    @abc.abstractmethod
    def data(self) -> Any:
        """The observed data, in the form that `realize` gives."""

    def is_full(self, state: State) -> Array:
        """For each lane, whether a fixed capacity is in the chain's way."""
        return jnp.zeros(LANES, bool)

    def enlarged(self) -> "Model":
        """The same model with more capacity."""
        return self

    def features(self, data: Any) -> dict[str, Any]:
        """Histograms of one data set, beyond the statistics, for the predictive check."""
        return {}

    def importance_estimate(self, key: Key, theta: Array, samples: int) -> Array:
        """The paper's estimate of log C at one point."""
        raise InputError(
            f"The paper gives no importance sampler for {type(self).__name__}. "
            "Leave Settings.importance_samples at None."
        )


class ReplicatedModel(Model):
    """Data made of independent rows, each of which fits in 32 bits.

    An error in the rows' log C is multiplied by their number, so the normalizer is estimated
    from a tally of single simulated rows, which holds far more than their sums do.
    """

    @property
    @abc.abstractmethod
    def row_bits(self) -> int: ...

    @property
    @abc.abstractmethod
    def n_rows(self) -> int: ...

    @abc.abstractmethod
    def row_codes(self, state: State) -> Array:
        """uint32 [rows, LANES]"""

    @abc.abstractmethod
    def row_statistics(self, codes: Array) -> Array:
        """[codes, statistics]"""
