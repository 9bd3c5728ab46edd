"""What the pipeline asks of a model, and what a model may offer it."""

import abc
import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from diisjax.models.prior import Prior
from diisjax.runtime.blocks import Team
from diisjax.runtime.errors import InputError
from diisjax.runtime.rng import Key

MANY_LANES = 32  # Small models fill vector registers with chains. One uint32 has a bit for each.
FEW_LANES = 4  # Large ones cut a round into 64 blocks, so that many ranks have work.
MOST_PARAMETERS = 1100  # The default limit. A dense covariance makes time grow with the cube.
State = Any  # A pytree that holds a simulated data set for each lane, laid out as the family likes.
Step = Callable[[Key, State], State]


class Posterior(eqx.Module):
    """Anything that `sample` can draw from: named parameters and a place to start."""

    prior: eqx.AbstractVar[Prior]
    null_values: ClassVar[dict[str, float | None]] = {}  # Where they are not 0.

    @abc.abstractmethod
    def guess(self) -> Array:
        """A cheap `theta` from which to look for the posterior."""

    def log_prior(self, theta: Array) -> Array:
        return self.prior.log_prob(theta)

    def prepared(self, key: Key) -> Self:
        """The model as it is to be fitted, after any check that needs random numbers."""
        return self

    def at_best_mode(self, team: Team) -> tuple[Self, Any]:
        """The model whose guess is in the best of its separate modes, if it knows how to search
        for them; and the share of the posterior that the others may have."""
        return self, 0.0

    def choices(self) -> dict[str, Any]:
        """What a fit rests on, beyond the arguments. It is saved even if the model cannot be."""
        return {"stretched": self.prior.stretched}

    def with_choices(self, choices: dict[str, Any]) -> Self:
        own = {name: value for name, value in choices.items() if name != "stretched"}
        prior = dataclasses.replace(self.prior, stretched=choices.get("stretched", ()))
        return self.replaced(prior=prior, **own)

    def null_value(self, name: str) -> float | None:
        """The value that takes a parameter out of the model, if there is one."""
        return self.null_values.get(name, 0.0)

    def replaced(self, **fields: Any) -> Self:
        """A copy with other values in some fields. Constructors take data, not fields."""
        other = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(other, name, value)
        return other

    @classmethod
    def from_fields(cls, **fields: Any) -> Self:
        return object.__new__(cls).replaced(**fields)

    def describe(self) -> str:
        """The data's size, in a few words."""
        return ""

    def gaps(self) -> tuple[int, int] | None:
        """How many values are missing, and out of how many. None for complete data."""
        return None

    def __repr__(self) -> str:
        names = [
            parameter.name + (f"[{parameter.size}]" if parameter.shape else "")
            for parameter in self.prior.parameters
        ]
        parts = [self.describe(), f"parameters: {', '.join(names)}"]
        return f"{type(self).__name__}({'; '.join(filter(None, parts))})"


class Model(Posterior):
    """A likelihood exp(energy(eta, S(y))) / C(eta), and a Markov chain that simulates from it.

    `theta` is the flat parameter vector, `eta` the natural parameters and S the statistics. With
    gaps in the data the likelihood is the C of `held()` over the C of `free()`.
    """

    observed: eqx.AbstractVar[Array]
    max_thinning: ClassVar[int] = 64  # Steps between samples at which to give up on mixing.
    has_extreme_starts: ClassVar[bool] = True  # If not, a constant statistic may be a stuck one.

    # The likelihood.

    @property
    def is_exponential(self) -> bool:
        """Whether the energy is eta . S, which makes log C convex."""
        return True

    @property
    def is_linear(self) -> bool:
        """Whether the energy is linear in S at least, so that statistics may be averaged."""
        return True

    @property
    @abc.abstractmethod
    def statistic_names(self) -> tuple[str, ...]: ...

    def natural(self, theta: Array) -> Array:
        return theta

    def energy(self, eta: Array, statistics: Array) -> Array:
        """log f, for one `eta` and one data set's statistics."""
        return eta @ statistics

    def log_base(self) -> Any:
        """The part of log f(data) that no parameter touches. Only evidence needs it."""
        return 0.0

    # The simulator.

    @property
    def lanes(self) -> int:
        """The chains that advance together, as one block of work. A power of two."""
        return MANY_LANES

    @abc.abstractmethod
    def initial(self, key: Key, start: Array) -> State:
        """Lanes with `start` 0 or 1 begin at the data, or like it; 2 and 3 at opposite extremes.

        Chains that still differ by their start reveal a simulator that does not mix.
        """

    def is_extreme(self, start: Array) -> Array:
        return start > 1

    def settling_steps(self) -> Any:
        """The steps that a chain needs just to travel from an extreme, however well it mixes."""
        return 0

    @abc.abstractmethod
    def kernel(self, theta: Array) -> Step:
        """A step of about one sweep that leaves the model at `theta[lane]` invariant."""

    @abc.abstractmethod
    def statistics(self, state: State) -> Array:
        """[lanes, statistics]"""

    @abc.abstractmethod
    def realize(self, state: State) -> Array:
        """The data sets, lanes first."""

    def present(self, realized: Any) -> Any:
        """A stack of what `realize` gives, as users see data."""
        return realized

    @property
    @abc.abstractmethod
    def data(self) -> Any:
        """The observed data, in the form that `present` gives, with NaN in its gaps."""

    def identity(self) -> tuple[Any, ...]:
        """Arrays that are equal for two models of the same data."""
        return (self.data,)

    def is_full(self, state: State) -> Array:
        """For each lane, whether a fixed capacity is in the chain's way."""
        return jnp.zeros(self.lanes, bool)

    def enlarged(self) -> "Model":
        """The same model with more capacity."""
        return self

    def features(self, data: Any) -> dict[str, Any]:
        """Histograms of one data set, beyond the statistics, for the predictive check."""
        return {}

    def curves(self, data: Any) -> dict[str, tuple[Any, Any]]:
        """Likewise functions of a distance: the distances, and the values there."""
        return {}

    # What a model may offer, and the plan chooses from.

    @property
    def can_sum(self) -> bool:
        """Whether `log_normalizer` is affordable."""
        return False

    def ready_to_sum(self) -> Self:
        """With any table that `log_normalizer` needs, and that is too costly to make in vain."""
        return self

    @property
    def sum_is_costly(self) -> bool:
        """Whether one such sum is work enough for a processor, with no others beside it."""
        return False

    def log_normalizer(self, theta: Array) -> Array:
        """The exact log C at each row of `theta`."""
        raise NotImplementedError

    def quick_log_normalizer(self, theta: Array) -> Array:
        """For samplers, which do not feel a rounding error of 0.01."""
        return self.log_normalizer(theta)

    @property
    def is_costly(self) -> bool:
        """Whether data sets are so large that few can be afforded, and log C is smooth."""
        return False

    @property
    def is_coarse(self) -> bool:
        """Whether the statistics take so few values that log C is mostly flat faces and kinks."""
        return False

    def held(self) -> "Model | None":
        """The model whose chains hold the seen values still. None for complete data."""
        return None

    @property
    def is_complete(self) -> bool:
        """Whether `observed` is the statistics of data that was seen in full."""
        return self.gaps() is None

    def free(self) -> "Model":
        """The model whose C is the likelihood's denominator."""
        return self

    def is_degenerate(self, theta: Array) -> Array:
        """At each row, whether a phase that the simulator cannot reach outweighs all others."""
        return jnp.zeros(len(theta), bool)

    def anchor(self, theta: Array) -> tuple[Array, Array]:
        """A point with no cliff on the straight way to `theta`, and the exact log C there."""
        raise NotImplementedError

    def importance_estimate(self, key: Key, theta: Array, samples: int) -> Array:
        """The paper's estimate of log C at one point."""
        raise InputError(
            f"The paper gives no importance sampler for {type(self).__name__}. "
            "Leave Settings.importance_samples at None."
        )


class RowModel(Model):
    """Data made of independent rows. Single simulated rows tell far more than their sums do."""

    @property
    @abc.abstractmethod
    def has_like_rows(self) -> bool:
        """Whether all rows have one law, as they do unless some of their values are held."""

    @property
    @abc.abstractmethod
    def n_rows(self) -> Any: ...

    @property
    @abc.abstractmethod
    def kinds_of_row(self) -> int: ...

    @abc.abstractmethod
    def row_statistics(self, rows: Array) -> Array:
        """float32 [rows, statistics], for rows as `realize` gives them."""

    @abc.abstractmethod
    def pseudo_log_likelihood(self, theta: Array) -> Array:
        """At one point. Its mode is a start for the search."""
