"""What a family may add to `Model`. Each ability is a small interface that it inherits.

The functions answer for any model, with or without the ability.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy import sparse

from diisjax.modelling.model import Data, Model, Posterior, State
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.errors import InputError
from diisjax.runtime.rng import Key
from diisjax.runtime.types import Count, Floats, Real


class Summable(Model):
    """C may be an exact sum."""

    @property
    @abc.abstractmethod
    def sum_terms(self) -> float:
        """About how many terms it has. Infinite if it cannot be afforded."""

    def ready_to_sum(self) -> Self:
        """With any table that `log_normalizer` needs, and that is too costly to make in vain."""
        return self

    @abc.abstractmethod
    def log_normalizer(self, theta: Array) -> Array:
        """At each row of `theta`."""

    def quick_log_normalizer(self, theta: Array) -> Array:
        """For samplers, which do not feel a rounding error of 0.01."""
        return self.log_normalizer(theta)


class Quadrature(Summable):
    """Its sum is a series that is cut off, or stands for an integral."""

    @abc.abstractmethod
    def finer(self) -> Self:
        """With more terms, over a wider range."""


class Approximate(Model):
    """Its energy may leave out a small part of the model's."""

    @abc.abstractmethod
    def missed(self, theta: Array) -> Real:
        """A bound on that part's sd over the data sets, at one point."""


class UserDefined(Model):
    """A user wrote its likelihood. A file cannot hold that code, only what it computes."""

    @abc.abstractmethod
    def likelihood_values(self, theta: Array) -> PyTree:
        """What the user's functions give at one point, for the data and for a few other values."""


class HandWritten(UserDefined):
    """A user wrote its simulator, so that is checked against its energy."""

    @abc.abstractmethod
    def step_values(self, theta: Array) -> PyTree:
        """Where one step leads from the data, with a fixed key."""

    @abc.abstractmethod
    def frozen_share(self, has_moved: Array, theta: Array) -> Array:
        """Of the data's values that should move, given which ones of what `realize` gives did."""


class Incomplete(Model):
    """The data may have gaps or hidden parts. The likelihood is then the C of `held` over that of
    `free`."""

    @abc.abstractmethod
    def held(self) -> Model | None:
        """The model whose chains hold the seen values still. None for complete data."""

    def free(self) -> Model:
        return self

    @property
    def value_count(self) -> Count:
        """Of the data, seen or not."""
        return self.data.size

    def gaps(self) -> tuple[Count, Count] | None:
        """How many values are missing, and out of how many."""
        return None

    @property
    def is_complete(self) -> bool:
        """Whether `observed` is the statistics of data that was seen in full."""
        return self.gaps() is None


class Capped(Model):
    """A simulated data set has only so much room."""

    @abc.abstractmethod
    def is_full(self, state: State) -> Array:
        """For each lane, whether that is in the chain's way."""

    def enlarged(self) -> Self:
        """With more room, or itself if there is no more."""
        return self


class Phased(Model):
    """It may have a phase far from the data, which only costly moves reach."""

    @abc.abstractmethod
    def near_data(self) -> Self:
        """Without those moves, where they cost much; and else itself."""

    @abc.abstractmethod
    def far_phase_may_matter(self, theta: Array) -> Array:
        """At each row."""

    @abc.abstractmethod
    def is_degenerate(self, theta: Array) -> Array:
        """At each row, whether a phase that this simulator cannot reach outweighs all others."""

    @abc.abstractmethod
    def settling_steps(self, start: Array) -> Count:
        """The steps that chains need just to travel from their `start`, however well they mix."""


class SelfStarting(Posterior):
    """It has something to settle before a fit, such as the best of its separate modes."""

    @abc.abstractmethod
    def prepared(self, key: Key, communicator: Communicator) -> tuple[Self, Real]:
        """The model to fit, and the share of the posterior that other modes may have."""

    @abc.abstractmethod
    def choices(self) -> dict[str, PyTree]:
        """The fields that `prepared` set. They are saved even if the model cannot be."""

    def with_choices(self, choices: dict[str, PyTree]) -> Self:
        return self.replaced(**choices)


class Collapsing(Model):
    """One hidden label may take all the data, in a mode far from the fitted one."""

    @abc.abstractmethod
    def collapsed(self, theta: Array) -> Array:
        """The log likelihood in that mode."""

    @abc.abstractmethod
    def lead(self, theta: Array) -> Array:
        """A rough log likelihood that needs no simulation, less the most that `collapsed` gives."""


class Anchored(Model):
    """C is known somewhere, as evidence needs."""

    @abc.abstractmethod
    def anchor(self, theta: Array) -> tuple[Array, Array]:
        """A point with no cliff on the straight way to `theta`, and the exact log C there."""

    def log_base(self) -> Real:
        """The part of log f(data) that no parameter touches."""
        return 0.0


class Presentable(Model):
    """Its data has a form, or features, beyond the array that `realize` gives."""

    def present(self, realized: Floats) -> Data:
        """A stack of what `realize` gives, as users see data."""
        return realized

    def identity(self) -> tuple[Floats, ...]:
        """Arrays that are equal for two models of the same data."""
        return (self.data,)

    def taken_as_given(self) -> tuple[Floats, ...]:
        """Arrays that are equal for two models that take the same part of that data as given."""
        return ()

    def features(self, data: Data) -> dict[str, Floats]:
        """Histograms of one data set, for the predictive check."""
        return {}

    def curves(self, data: Data) -> dict[str, tuple[Floats, Floats]]:
        """Likewise functions of a distance: the distances, and the values there."""
        return {}


class Several(Presentable):
    """It may hold several independent data sets. Users then see its data as a dict by name."""

    @property
    @abc.abstractmethod
    def set_names(self) -> tuple[str, ...]:
        """Empty for a single one."""

    @abc.abstractmethod
    def observed_apart(self) -> list[list[tuple[str, float]]]: ...

    @abc.abstractmethod
    def statistics_apart(self, realized: PyTree) -> list[Floats]:
        """For each set, [simulations, statistics]."""


class Factored(Model):
    """Its C is a product of other models'."""

    @abc.abstractmethod
    def factors(self, theta: Array) -> list[tuple[Model, Array]]:
        """Each with its own `theta`."""


class PseudoLikelihood(Model):
    @abc.abstractmethod
    def pseudo_log_likelihood(self) -> Callable[[Array], Array]:
        """Besag's, as a function of `theta`. Its mode is a start for the search."""


class IndependentRows(Model):
    """Single simulated rows tell far more than their sums do."""

    @property
    @abc.abstractmethod
    def has_like_rows(self) -> bool:
        """Whether all rows have one distribution, as they do unless some of their values are
        held."""

    @property
    @abc.abstractmethod
    def n_rows(self) -> Count: ...

    @property
    @abc.abstractmethod
    def kinds_of_row(self) -> int: ...

    @abc.abstractmethod
    def row_statistics(self, rows: Array) -> Array:
        """float32 [rows, statistics], for rows as `realize` gives them."""


class Pointwise(Model):
    """Its likelihood is a product over rows."""

    @abc.abstractmethod
    def row_log_likelihoods(self, theta: Array, log_c: Array) -> Array | None:
        """[rows] at one point, given the whole log C. None if they cannot be told apart."""


class ImportanceSampled(Model):
    @abc.abstractmethod
    def importance_estimate(self, key: Key, theta: Array, samples: int) -> Array:
        """The paper's estimate of log C at one point."""


def can_sum(model: Model) -> bool:
    return isinstance(model, Summable) and model.sum_terms < float("inf")


def held(model: Posterior) -> Model | None:
    return model.held() if isinstance(model, Incomplete) else None


def free(model: Model) -> Model:
    return model.free() if isinstance(model, Incomplete) else model


def parts(model: Posterior) -> list[Model]:
    """The model whose C is the likelihood's denominator, and then any whose C is its numerator."""
    if not isinstance(model, Model):
        return []
    return [part for part in (free(model), held(model)) if part is not None]


def factors(model: Model, theta: Floats) -> list[tuple[Model, Array]]:
    point = cast(Array, theta)  # A NumPy one only serves to list them.
    return model.factors(point) if isinstance(model, Factored) else [(model, point)]


def first_of(stack: PyTree) -> PyTree:
    """Of what `present` gives."""
    return {k: first_of(one) for k, one in stack.items()} if isinstance(stack, dict) else stack[0]


def gaps(model: Posterior) -> tuple[Count, Count] | None:
    return model.gaps() if isinstance(model, Incomplete) else None


def values_in(model: Model) -> Count:
    """What `gaps` would count out of."""
    return model.value_count if isinstance(model, Incomplete) else model.data.size


def log_base(model: Model) -> Real:
    if isinstance(model, Factored):
        return sum(log_base(own) for own, _ in model.factors(model.guess()))
    return model.log_base() if isinstance(model, Anchored) else 0.0


def is_complete(model: Model) -> bool:
    return not isinstance(model, Incomplete) or model.is_complete


def is_full(model: Model, state: State) -> Array:
    return model.is_full(state) if isinstance(model, Capped) else jnp.zeros(model.lanes, bool)


def enlarged(model: Model) -> Model:
    return model.enlarged() if isinstance(model, Capped) else model


def anchor(model: Model, theta: Array) -> tuple[Array, Array]:
    if not isinstance(model, Anchored):
        raise InputError(
            f"The evidence of this {type(model).__name__} model needs an exact sum, as its "
            "normalizer is known nowhere. Leave Settings.exact_sums on, and keep the rows small."
        )
    return model.anchor(theta)


def _shown(model: Model) -> tuple[type[Presentable], Presentable]:
    """Without the ability, its defaults serve."""
    return type(model) if isinstance(model, Presentable) else Presentable, cast(Presentable, model)


def present(model: Model, realized: Floats) -> Data:
    kind, own = _shown(model)
    return kind.present(own, realized)


def identity(model: Model) -> tuple[Floats, ...]:
    kind, own = _shown(model)
    return kind.identity(own)


def taken_as_given(model: Model) -> tuple[Floats, ...]:
    kind, own = _shown(model)
    return kind.taken_as_given(own)


def is_same(first: Sequence[Floats], second: Sequence[Floats]) -> bool:
    """For what `identity` or `taken_as_given` gives."""

    def dense(part: Any) -> np.ndarray:
        if sparse.issparse(part):
            return np.r_[(*part.tocoo().coords, part.tocoo().data)]
        return np.asarray(part, float)

    return len(first) == len(second) and all(
        one.shape == other.shape and np.allclose(one, other, 1e-12, 0, equal_nan=True)
        for one, other in zip(map(dense, first), map(dense, second), strict=True)
    )


def features(model: Model, data: Data) -> dict[str, Floats]:
    kind, own = _shown(model)
    return kind.features(own, data)


def curves(model: Model, data: Data) -> dict[str, tuple[Floats, Floats]]:
    kind, own = _shown(model)
    return kind.curves(own, data)
