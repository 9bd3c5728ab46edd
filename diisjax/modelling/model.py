"""What the pipeline asks of every model. `abilities.py` has what a family may add."""

import abc
import copy
import html
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from diisjax.priors.prior import Prior
from diisjax.runtime.rng import Key
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Floats

MANY_LANES = 32  # Small models fill vector registers with chains. One uint32 has a bit for each.
FEW_LANES = 4  # Large ones cut a round into many blocks, so that many ranks have work.
MOST_PARAMETERS = 2800  # The default limit: 64 items of 12 categories. Time grows with the cube.
State: TypeAlias = PyTree  # A data set for each lane, laid out as the family likes.
Data: TypeAlias = PyTree  # As users see it: an array, a sparse matrix, or a dict of those by name.
Step = Callable[[Key, State], State]


class Posterior(eqx.Module):
    """Anything that `sample` can draw from: named parameters and a place to start."""

    prior: eqx.AbstractVar[Prior]
    null_values: ClassVar[dict[str, float | None]] = {}  # That leave a parameter out, if not 0.

    @abc.abstractmethod
    def guess(self) -> Array:
        """A cheap `theta` from which to look for the posterior."""

    def log_prior(self, theta: Array) -> Array:
        return self.prior.log_prob(theta)

    def describe(self) -> str:
        """The data's size, in a few words."""
        return ""

    def remarks(self) -> list[str]:
        """Sentences on the choices that its parameters' names do not show."""
        return []

    def replaced(self, **fields: object) -> Self:
        """A copy with other values in some fields. Constructors take data, not fields."""
        other = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(other, name, value)
        return other

    @classmethod
    def from_fields(cls, **fields: object) -> Self:
        return object.__new__(cls).replaced(**fields)

    def prior_table(self) -> Table:
        own = self.prior.parameters
        columns = {
            "elements": [p.size for p in own],
            "prior": [self.prior.spelled(p.name) for p in own],
        }
        return Table([p.name for p in own], columns)

    def _repr_html_(self) -> str:
        title = html.escape(f"{type(self).__name__}: {self.describe()}")
        return f"<p><b>{title}</b></p>{self.prior_table().to_html()}"

    def __repr__(self) -> str:
        names = [
            parameter.name + (f"[{parameter.size}]" if parameter.shape else "")
            for parameter in self.prior.parameters
        ]
        parts = [self.describe(), f"parameters: {', '.join(names)}"]
        return f"{type(self).__name__}({'; '.join(filter(None, parts))})"


class Traits(NamedTuple):
    """Facts about a simulator that follow from the data's shape."""

    step_cost: float = 1.0  # Roughly the microseconds of one chain's step. No clock is read.
    lanes: int = MANY_LANES  # Chains that advance together, as one block. A power of two.
    max_thinning: int = 64  # Steps between samples at which to give up on mixing.
    is_coarse: bool = False  # Whether so few data sets exist that log C is all faces and kinks.
    has_extremes: bool = True  # To start from. If not, a constant statistic may be a stuck one.


class Model(Posterior):
    """A likelihood exp(energy(eta, S(y))) / C(eta), and a Markov chain that simulates from it.

    `theta` is the flat parameter vector, `eta` the natural parameters and S the statistics.
    """

    observed: eqx.AbstractVar[Floats]

    @property
    @abc.abstractmethod
    def data(self) -> Data:
        """As users see it, with NaN in its gaps."""

    @property
    @abc.abstractmethod
    def statistic_names(self) -> tuple[str, ...]: ...

    @property
    def is_exponential(self) -> bool:
        """Whether the energy is eta . S, which makes log C convex."""
        return True

    @property
    def is_linear(self) -> bool:
        """Whether the energy is linear in S at least, as in a curved family."""
        return True

    def natural(self, theta: Array) -> Array:
        return theta

    def energy(self, eta: Array, statistics: Floats) -> Array:
        """log f, for one `eta` and one data set's statistics."""
        return eta @ statistics

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def lanes(self) -> int:
        return self.traits.lanes

    @abc.abstractmethod
    def initial(self, key: Key, start: Array) -> State:
        """Lanes with `start` 0 or 1 begin at the data, or like it; 2 and 3 at opposite extremes.

        Chains that still differ by their start reveal a simulator that does not mix.
        """

    @abc.abstractmethod
    def kernel(self, theta: Array) -> Step:
        """A step of about one sweep that leaves the model at `theta[lane]` invariant."""

    @abc.abstractmethod
    def statistics(self, state: State) -> Array:
        """[lanes, statistics]"""

    @abc.abstractmethod
    def realize(self, state: State) -> Array:
        """The data sets, lanes first."""
