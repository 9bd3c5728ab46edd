"""The optional parts of a model.

Each is a small record, mostly of functions, that a property of the model returns. The engine uses
whichever parts it finds, and never asks what class a model has. `Joint` builds each of its parts
from those of its members. A field that may be costly to make is a function without arguments.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import sparse

from diisjax.modelling.learning import Source
from diisjax.normalizer.row_atoms import RowGroups
from diisjax.normalizer.target import Target
from diisjax.priors.prior import Prior
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.rng import Key
from diisjax.runtime.types import Count, Floats, Real
from diisjax.samplers.population import Population

if TYPE_CHECKING:
    from diisjax.modelling.model import Model, Posterior

State: TypeAlias = PyTree  # A data set for each lane, laid out as the family likes.
Data: TypeAlias = PyTree  # As users see it: an array, a sparse matrix, or a dict of those by name.
Step = Callable[[Key, State], State]
AtRows = Callable[[Array], Array]  # From [points, parameters] to a value for each point.

# From one `theta` to a point at which C is known, and the exact log C there. The evidence is
# integrated along the straight line between the two, which should cross no phase transition.
Anchor = Callable[[Array], tuple[Array, Array]]

# It builds Besag's (1975) log pseudo-likelihood, as a function of one `theta`. That function is a
# pytree which holds only arrays, so the search for its mode is compiled once for all formulas.
PseudoLikelihood = Callable[[], Callable[[Array], Array]]

# From each lane's `theta` to a function of a state, whose values [lanes, c] have mean 0 under the
# model, such as the score of the pseudo-likelihood. They are evaluated after every step, and their
# regression is subtracted from the simulated gradients. A family offers them where that has been
# measured to save more steps than it costs, and counts their cost in `Traits.step_cost`.
ControlVariates = Callable[[Array], Callable[[State], Array]]

# The paper's estimate of log C, from a key, one `theta` and the number of samples.
ImportanceSampler = Callable[[Key, Array, int], Array]


class ExactSum(NamedTuple):
    """C as a sum or a quadrature that can be afforded, so that nothing need be simulated.

    Attributes:
        terms: about how many terms it has.
        log_normalizer: log C at each row of `theta`.
        rounded: a faster version for the samplers, which may err by 0.01.
        refined: for a sum that is cut off or stands for an integral, the same by a rule with more
            terms and a wider range. The difference between the two is reported as the error.
        with_tables: gives the model with any table that `log_normalizer` needs, and that is too
            costly to make before it is known to be used.
        cost: roughly the microseconds of the sum and its gradient at one point. A sum that is
            costly is simulated instead, where that is safe. With 0, it never is.
        is_too_slow: whether simulating is always quicker than to take the sum for every draw. It
            then serves only at a few points: for a surrogate, and for the evidence.
        has_poles: whether it becomes infinite at finite parameters, as an integral does when a
            precision falls to 0. No surrogate follows that. So such a numerator is never divided by
            a surrogate, which would give the ratio a false and infinite peak there.
    """

    terms: float
    log_normalizer: AtRows
    rounded: AtRows | None = None
    refined: AtRows | None = None
    with_tables: Callable[[], "Model"] | None = None
    cost: float = 0.0
    is_too_slow: bool = False
    has_poles: bool = False


class PathControls(NamedTuple):
    """Control variates for the integral from the anchor, even if they do not repay in a fit.

    That integral needs far longer chains, and mostly where the dependence is weak.

    Attributes:
        at: as for `control_variates`.
        cost: roughly the microseconds that they add to `Traits.step_cost`.
    """

    at: ControlVariates
    cost: float = 0.0


class Latent(NamedTuple):
    """Values that were not observed: missing data, or hidden labels.

    The likelihood is then the normalizer of `conditional` over that of `unconditional`.

    Attributes:
        unconditional: gives the model whose chains update every value.
        conditional: gives the model whose chains update only the values that were not observed.
        missing: how many values of the data are missing. None if only hidden values are latent.
        most_missing: about the largest share of the data on any one parameter that is missing, or
            1 if that is not known. It is static.
    """

    unconditional: Callable[[], "Model"]
    conditional: Callable[[], "Model"]
    missing: Count | None = None
    most_missing: float = 1.0


class Rows(NamedTuple):
    """The data consists of independent rows, which have one distribution within each group.

    Single simulated rows tell far more about C than the statistics of whole tables do.

    Attributes:
        groups: the size of each group, and the statistics of a single row.
        kinds: how many different rows are possible.
        tables: from a state to each group's rows, as [lanes, rows, items].
        sizes: the number of rows in each of those tables. Unlike `groups.counts`, it is static.
        with_fewer: gives a model that simulates at least this share of the rows, and scales its
            statistics up to have the same mean. A round then needs fewer rows than its chains have.
    """

    groups: RowGroups
    kinds: int
    tables: Callable[[State], list[Array]]
    sizes: tuple[int, ...]
    with_fewer: Callable[[float], "Model"]


class SizeLimit(NamedTuple):
    """A simulated data set has a fixed capacity, such as a largest number of points.

    Attributes:
        is_reached: for each lane of a state, whether its chain reached the capacity.
        enlarged: gives the model with a larger capacity, or None if it can have no larger one.
    """

    is_reached: Callable[[State], Array]
    enlarged: Callable[[], "Model | None"] = lambda: None


class Preparation(NamedTuple):
    """Something to settle before a fit, such as which of several separate modes is the best.

    Attributes:
        run: gives the model to fit, and the share of the posterior that other modes may have.
        choices: the fields that `run` sets. They are saved even if the model cannot be.
        restore: gives the model with such saved choices.
    """

    run: Callable[[Key, Communicator], tuple["Posterior", Real]]
    choices: dict[str, PyTree]
    restore: Callable[[dict[str, PyTree]], "Posterior"]


class FarPhase(NamedTuple):
    """The model may have a phase far from the data, which only costly moves reach.

    A fit first tries to do without those moves, and brings them in if the phase may matter.

    Attributes:
        without_moves: gives the model without those moves, or None if there are none to save.
        may_matter: at each row of `theta`, whether the phase is too heavy to be ignored.
        dominates: at each row, whether a phase that even those moves miss outweighs all others.
        travel_steps: from the lanes' `start` to the steps that chains need just to leave the far
            phase, however well they mix afterwards.
    """

    without_moves: Callable[[], "Model | None"]
    may_matter: AtRows
    dominates: AtRows
    travel_steps: Callable[[Array], Count]


class Fitted(NamedTuple):
    """A posterior that has been found, as a family's last check sees it."""

    model: "Model"
    target: Target
    population: Population
    thinning: Count  # At which the model's chains were found to mix.


class Risks(NamedTuple):
    """The ways to go wrong that are a family's own, and that no general check would see.

    Attributes:
        far_phase: it is weighed in each round, and reported as `degenerate`.
        energy_error: if the energy leaves out a small part of the model's, this bounds the sd of
            that part over data sets, at one `theta`. It counts towards the misfit.
        other_modes: gives the share of the posterior in modes far from the fitted one.
        frozen_share: for a simulator that a user wrote, which is then checked against the energy.
            From whether each value ever moved, and one `theta`, it gives the share of the values
            that should have moved and did not.
    """

    far_phase: FarPhase | None = None
    energy_error: Callable[[Array], Real] | None = None
    other_modes: Callable[[Key, Fitted, Communicator], Real] | None = None
    frozen_share: Callable[[Array, Array], Array] | None = None


class DataSets(NamedTuple):
    """Several independent data sets in one model, which users see as a dict by name.

    Attributes:
        names: of the data sets.
        observed: gives each one's statistics, as pairs of a name and a value.
        simulated: from a stack of what `realize` gives to each one's [simulations, statistics].
    """

    names: tuple[str, ...]
    observed: Callable[[], list[list[tuple[str, float]]]]
    simulated: Callable[[PyTree], list[Floats]]


class PrecisionRecall(NamedTuple):
    """As ever less probable events are called: the share of the true ones that has been found, and
    the share of the calls that is right. The last precision is therefore that of chance."""

    recall: Floats
    precision: Floats

    @property
    def area(self) -> float:
        """The average precision."""
        return float(np.diff(self.recall, prepend=0) @ self.precision)


class Display(NamedTuple):
    """How the results show data of this kind.

    Attributes:
        value_count: gives the number of values in the data, observed or not.
        present: from a stack of what `realize` gives to data sets as users see them.
        features: histograms of one data set by name, for the predictive check.
        curves: likewise functions, each as some points and the values there. The points are
            distances, unless the name ends in ", against" and their own name.
        data_sets: if the model holds several.
        row_log_likelihoods: from one `theta` and the whole log C to each row's log likelihood, or
            to None if the rows cannot be told apart.
        forecasts: from all the simulated data sets to how well they foresee the data, by name.
        plain: from the data or one simulated data set to the one form in which a user's statistic
            gets both.
    """

    value_count: Callable[[], Count]
    present: Callable[[PyTree], Data] = lambda realized: realized
    features: Callable[[Data], dict[str, Floats]] = lambda data: {}
    curves: Callable[[Data], dict[str, tuple[Floats, Floats]]] = lambda data: {}
    data_sets: DataSets | None = None
    row_log_likelihoods: Callable[[Array, Array], Array | None] | None = None
    forecasts: Callable[[Iterable[Data]], dict[str, PrecisionRecall]] | None = None
    plain: Callable[[Data], Data] = lambda data: data


class Identity(NamedTuple):
    """What tells whether two models describe the same data, for `compare` and `load`.

    Attributes:
        data: arrays that are equal for two models of the same data.
        given: arrays that are equal for two models that take the same part of it as given.
        user_code: a file cannot hold a user's functions, only what they compute. This gives their
            values at one `theta`, under the names "likelihood" and "step".
    """

    data: tuple[Floats, ...]
    given: tuple[Floats, ...] = ()
    user_code: Callable[[Array], dict[str, PyTree]] | None = None


class Joining(NamedTuple):
    """What `Joint` needs to know, to give the parameters one meaning in several such models.

    Attributes:
        source: from which they are built again, so that they learn from all the data together.
        options: gives those that should be the same in all, spelled for a warning.
        warn: it is given all the models of one fit, and warns of what their data cannot tell.
        factor_of: the parameters whose prior `prior_factor` completes. It goes with their prior.
        under_prior: for a model whose parameters take their ranges from its prior. It is called
            with all the models, a prior that covers the values of each, and a flag for each element
            of `theta` that differs between them. It returns the models under that prior.
    """

    source: Source | None = None
    options: Callable[[], dict[str, str]] = dict
    warn: Callable[[Sequence[Any]], None] = lambda models: None
    factor_of: tuple[str, ...] = ()
    under_prior: Callable[[Sequence[Any], Prior, np.ndarray], list["Model"]] | None = None


class Padding(NamedTuple):
    """How models of unlike size are brought to one shape, so that they share their compiled code.

    A padded model stands in for its original wherever data sets are simulated or summed over: it
    has the same distribution, statistics, normalizer and anchor. It is never shown or saved.

    Attributes:
        kind: only models of one class and one kind are padded together.
        alike: from such models to their stand-ins. It reads only shapes, so it works under a trace.
        trimmed: from a stack of what a stand-in's `realize` gives to what this model's would give.
    """

    kind: Hashable
    alike: Callable[[Sequence[Any]], list["Model"]]
    trimmed: Callable[[Floats], Floats] = lambda realized: realized


def are_equal(first: Sequence[Floats], second: Sequence[Floats]) -> bool:
    """Whether the `data`, or the `given`, of two identities agree."""

    def dense(part: Floats | sparse.sparray) -> np.ndarray:
        if isinstance(part, sparse.sparray | sparse.spmatrix):
            cells = sparse.coo_array(part)
            return np.r_[(*cells.coords, cells.data)]
        return np.asarray(part, float)

    return len(first) == len(second) and all(
        one.shape == other.shape and np.allclose(one, other, 1e-12, 0, equal_nan=True)
        for one, other in zip(map(dense, first), map(dense, second), strict=True)
    )


def first_of(stack: Data) -> Data:
    """The first data set of a stack that `Display.present` gave."""
    if isinstance(stack, dict):
        return {name: first_of(own) for name, own in stack.items()}
    return stack[0]
