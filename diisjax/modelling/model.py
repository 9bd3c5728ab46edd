"""What the engine asks of every model. `parts.py` describes the parts that are optional."""

import abc
import copy
import html
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
from jax import Array

from diisjax.modelling.learning import Unbuilt
from diisjax.modelling.parts import (
    Anchor,
    ControlVariates,
    Data,
    Display,
    ExactSum,
    Identity,
    ImportanceSampler,
    Joining,
    Latent,
    Padding,
    PathControls,
    Preparation,
    PseudoLikelihood,
    Risks,
    Rows,
    SizeLimit,
    State,
    Step,
)
from diisjax.normalizer.reduced import Form
from diisjax.normalizer.target import PriorFactor, Target
from diisjax.priors.prior import Prior
from diisjax.runtime.rng import Key
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Count, Floats, Real

# A simulator advances several chains at once, each in a "lane" of its arrays. Many lanes fill the
# processor's vector registers, which suits small data, and one uint32 has a bit for each. Few lanes
# cut a round into many blocks, so that many ranks have work, which suits large data.
MANY_LANES = 32
FEW_LANES = 4
# The default limit allows 64 items of 12 categories. Time grows with the cube of the parameters.
MOST_PARAMETERS = 2800


class Posterior(eqx.Module):
    """Anything that `sample` can draw from: named parameters, their prior and a place to start."""

    prior: eqx.AbstractVar[Prior]
    # The value that leaves each parameter out of the model, where that is not 0. None: no value.
    null_values: ClassVar[dict[str, float | None]] = {}

    @abc.abstractmethod
    def guess(self) -> Array:
        """A cheap value of `theta` from which to look for the posterior."""

    @property
    def prior_factor(self) -> PriorFactor | None:
        """The log of a factor that multiplies the prior, such as a dependence between parameters
        that the model itself prescribes."""
        return None

    @property
    def prior_cut(self) -> PriorFactor | None:
        """If `prior_factor` cuts off a part of the prior, this is -inf there and 0 elsewhere. The
        rest must be convex. The evidence and Bayes factors scale it up, so that it integrates to
        1."""
        return None

    @property
    def preparation(self) -> Preparation | None:
        return None

    def log_prior(self, theta: Array) -> Array:
        """At one point, with any `prior_factor`."""
        return Target(self.prior, self.prior_factor).log_prior(theta)

    def describe(self) -> str:
        """The size of the data, in a few words."""
        return ""

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences without which the draws could be misread. They stand under every summary, and
        so must be known under a trace too."""
        return ()

    def remarks(self) -> list[str]:
        """For the report: sentences on the choices that the names of the parameters do not show."""
        return list(self.notes)

    def replaced(self, **fields: object) -> Self:
        """A copy with other values in some fields. A constructor takes data, and not fields."""
        other = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(other, name, value)
        return other

    @classmethod
    def from_fields(cls, **fields: object) -> Self:
        """A model with just these fields, as a saved file holds them."""
        return object.__new__(cls).replaced(**fields)

    def prior_table(self) -> Table:
        """Each parameter's size and prior."""
        own = self.prior.parameters
        columns = {
            "elements": [p.size for p in own],
            "prior": [self.prior.spelled(p.name) for p in own],
        }
        return Table([p.name for p in own], columns)

    def _repr_html_(self) -> str:
        if isinstance(self.prior, Unbuilt):
            return f"<p>{html.escape(repr(self))}</p>"
        title = html.escape(f"{type(self).__name__}: {self.describe()}")
        return f"<p><b>{title}</b></p>{self.prior_table().to_html()}"

    def __repr__(self) -> str:
        if isinstance(self.prior, Unbuilt):
            return f"{type(self).__name__}(only for Joint. {self.prior.cause})"
        names = [
            parameter.name + (f"[{parameter.size}]" if parameter.shape else "")
            for parameter in self.prior.parameters
        ]
        parts = [self.describe(), f"parameters: {', '.join(names)}"]
        return f"{type(self).__name__}({'; '.join(filter(None, parts))})"


class Traits(NamedTuple):
    """Facts about a simulator. They follow from the shape of the data, so they are known under a
    trace too.

    Attributes:
        step_cost: roughly the microseconds that one step of one chain takes. The engine plans by
            this figure and never reads a clock, so that the draws do not depend on the machine.
        lanes: how many chains advance together, as one block of work. A power of two.
        max_thinning: the number of steps between samples at which to give up on mixing.
        is_coarse: whether so few data sets exist that log C consists of flat faces and kinks.
        has_extremes: whether overdispersed starting states exist. Without them, a constant
            statistic may mean a stuck chain.
    """

    step_cost: float = 1.0
    lanes: int = MANY_LANES
    max_thinning: int = 64
    is_coarse: bool = False
    has_extremes: bool = True


class Model(Posterior):
    """A likelihood exp(energy(eta, S(y))) / C(eta), and a Markov chain that simulates from it.

    `normalizer/reduced.py` explains the notation. A family writes the abstract members, and
    overrides the property of each optional part that it has.
    """

    observed: eqx.AbstractVar[Floats]  # The statistics S of the data.

    @property
    @abc.abstractmethod
    def data(self) -> Data:
        """The data as users see it, with NaN for missing values."""

    @property
    @abc.abstractmethod
    def statistic_names(self) -> tuple[str, ...]:
        """A name for each statistic. One that is "" only serves the fit, and is never shown."""

    @property
    def form(self) -> Form:
        """How log f depends on the parameters. By default it is theta . S."""
        return Form()

    def log_base(self) -> Real:
        """The part of log f(data) that depends on no parameter. Only the evidence needs it."""
        return 0.0

    # The simulator.

    @property
    def traits(self) -> Traits:
        return Traits()

    @abc.abstractmethod
    def initial(self, key: Key, start: Array) -> State:
        """The first state of each lane's chain.

        A lane whose `start` is 0 or 1 begins at the data, or at something like it. With 2 and 3 it
        begins at opposite extremes. Chains that still differ by their start reveal a simulator
        that does not mix.
        """

    @abc.abstractmethod
    def kernel(self, theta: Array) -> Step:
        """A step of about one sweep, which leaves the model at `theta[lane]` invariant."""

    @abc.abstractmethod
    def statistics(self, state: State) -> Array:
        """The statistics of each lane's data set, as [lanes, statistics]."""

    @abc.abstractmethod
    def realize(self, state: State) -> Array:
        """The data sets themselves, with the lanes along the first axis."""

    # The optional parts.

    @property
    def exact_sum(self) -> ExactSum | None:
        return None

    @property
    def latent(self) -> Latent | None:
        return None

    @property
    def independent_rows(self) -> Rows | None:
        return None

    @property
    def pseudo_likelihood(self) -> PseudoLikelihood | None:
        return None

    @property
    def control_variates(self) -> ControlVariates | None:
        return None

    @property
    def anchor(self) -> Anchor | None:
        return None

    @property
    def path_controls(self) -> PathControls | None:
        return None if (own := self.control_variates) is None else PathControls(own)

    @property
    def size_limit(self) -> SizeLimit | None:
        return None

    @property
    def importance_sampler(self) -> ImportanceSampler | None:
        return None

    @property
    def risks(self) -> Risks:
        return Risks()

    @property
    def display(self) -> Display:
        return Display(lambda: self.data.size)

    @property
    def identity(self) -> Identity:
        return Identity((self.data,))

    @property
    def joining(self) -> Joining:
        return Joining()

    @property
    def padding(self) -> Padding | None:
        return None

    # What follows from the above.

    @property
    def lanes(self) -> int:
        return self.traits.lanes

    def natural(self, theta: Array) -> Array:
        return self.form.natural(theta)

    def energy(self, eta: Array, statistics: Floats) -> Array:
        return self.form.energy(eta, statistics)

    @property
    def is_complete(self) -> bool:
        """Whether `observed` holds the statistics of data that was seen in full."""
        return self.latent is None

    @property
    def missing_counts(self) -> tuple[Count, Count] | None:
        """How many values of the data are missing, and out of how many. None if none is."""
        latent = self.latent
        if latent is None or latent.missing is None:
            return None
        return latent.missing, self.display.value_count()

    def normalized(self) -> list["Model"]:
        """The model whose C is the likelihood's denominator, and then any whose C is its
        numerator."""
        latent = self.latent
        return [self] if latent is None else [latent.unconditional(), latent.conditional()]

    def factors(self, theta: Array) -> list[tuple["Model", Array]]:
        """The models of single data sets whose normalizers multiply to this one's, each with its
        own `theta`. They serve for work that is done one data set at a time."""
        return [(self, theta)]

    def padded_factors(self, theta: Array) -> list[tuple["Model", Array]]:
        """As `factors`, with the stand-ins that `Padding` describes."""
        return self.factors(theta)
