"""A model that users write themselves."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.families.own import pairing
from diisjax.families.own.forms import Reordered, UserNatural, WholeData
from diisjax.families.own.parameters import inside, own_prior
from diisjax.inputs import checks
from diisjax.modelling.model import Model, Traits
from diisjax.modelling.parts import (
    Anchor,
    Identity,
    Joining,
    Preparation,
    Risks,
    Step,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import Priors, Program
from diisjax.priors.functions import Function, Params
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Bools, Flag, Floats, Ints

_COMPARED_STEPS = 16  # With fewer, two steps for discrete data could agree by chance.


def _widened(data: Floats) -> PyTree:
    """Simulated values may outgrow a type that just holds the data, and would wrap around."""
    array = numpy_for(data).asarray(data)
    is_narrow = array.dtype.kind in "iuf" and array.dtype.itemsize < 8
    return array.astype(float if array.dtype.kind == "f" else int) if is_narrow else array


def _fitting_type(data: Floats, step: Any, params: Params) -> Floats:
    """`data`, in a type that holds whatever `step` returns."""
    wide = _widened(data)
    try:
        moved = jax.eval_shape(lambda y: jnp.asarray(step(jax.random.key(0), params, y)), wide)
    except TypeError:  # The step is written for the data's own type.
        return numpy_for(data).asarray(data)
    return wide.astype(int) if wide.dtype == bool and moved.dtype.kind in "iu" else wide


def _under_prior(models: Sequence["Custom"], prior: Prior, differs: np.ndarray) -> list[Model]:
    return [own.replaced(prior=prior, first_guess=inside(prior, own.first_guess)) for own in models]


class Custom(Model):
    """Your own model, from a simulator step and either its statistics or its log likelihood.

    The functions must be traceable by JAX. `params` is a dict like `prior`; `y` is like `data`.

    Args:
        data: one array.
        prior: a NumPyro distribution for each parameter. Its shape is the parameter's. Or a
            NumPyro model, whose sites are the parameters and hyperparameters.
        step: `step(key, params, y)`, a new `y` from a Markov chain that leaves the model
            invariant. It should be about one sweep; an exact draw is fine too.
        statistics: `statistics(y)`, the vector S in log f = eta . S.
        natural: `natural(params)`, the vector eta. By default, the parameters in `prior`'s order.
        log_likelihood: `log_likelihood(params, y)`, the unnormalized log f, in place of
            `statistics`, for a model outside the exponential family.
        guess: a dict of values near the posterior. By default, the prior means.
        starts: two data sets at opposite extremes. Chains start there as well as at the data,
            which lets the report see phases that `step` cannot leave.
        known: `(params, log_c)`, a point where log C is known. Only `evidence` needs it.
        fixed: True for each value of `data` that the model takes as given, and `step` leaves alone.
    """

    values: Floats
    starts: Floats
    fixed: Bools
    first_guess: Floats
    observed: Floats
    prior: Prior
    user_step: Function
    user_statistics: Function | None
    user_natural: Function | None
    user_log_likelihood: Function | None
    known: Any  # The point as `theta`, and log C there.
    # For each statistic, its parameter's place in `theta`. None: the same place.
    order: Ints | None

    def __init__(
        self,
        data: Floats,
        prior: Priors | Program,
        step: Callable[[Array, Params, Array], Array],
        *,
        statistics: Callable[[Array], Array] | None = None,
        natural: Callable[[Params], Array] | None = None,
        log_likelihood: Callable[[Params, Array], Array] | None = None,
        guess: Mapping[str, Any] | None = None,
        starts: Sequence[Any] | None = None,
        known: tuple[Mapping[str, Any], Any] | None = None,
        fixed: Flag = False,
    ) -> None:
        if (statistics is None) == (log_likelihood is None) or (natural and log_likelihood):
            raise InputError("Give either statistics= (and perhaps natural=), or log_likelihood=.")

        def read(params: Params) -> object:
            """Hyperparameters are those that the model does not touch."""
            y = _widened(data.toarray() if hasattr(data, "toarray") else data)
            moved = step(jax.random.key(0), params, y)
            return moved, natural and natural(params), log_likelihood and log_likelihood(params, y)

        self.prior, self.first_guess = own_prior(prior, guess, read)
        params, key = self.prior.unpack(self.first_guess), jax.random.key(0)
        self.known = known and (self.prior.pack(known[0]), checks.numeric("known", known[1], 0))
        self.order = None

        checks.numeric("data", data, None)
        data = data.toarray() if hasattr(data, "toarray") else data
        self.values = y = _fitting_type(data, step, params)
        extremes = checks.numeric("starts", [y, y] if starts is None else list(starts), None)
        if extremes.shape != (2, *y.shape):
            raise InputError(f"starts must be two arrays of the data's shape, {y.shape}.")
        self.starts = extremes.astype(y.dtype)
        if np.ndim(fixed) and np.shape(fixed) != y.shape:
            raise InputError(f"fixed must have the data's shape, {y.shape}, not {np.shape(fixed)}.")
        self.fixed = np.broadcast_to(np.asarray(fixed, bool), y.shape)
        self.user_step = Function.of("step", step, key, dict(sorted(params.items())), y)
        self.user_statistics = statistics and Function.of("statistics", statistics, y)
        self.user_natural = natural and Function.of("natural", natural, params)
        self.user_log_likelihood = log_likelihood and Function.of(
            "log_likelihood", log_likelihood, params, y
        )
        self.observed = self._summarize(y)
        self._check_functions(key, params)

    def _check_functions(self, key: Array, params: Params) -> None:
        y = self.values
        if (shape := self.user_step.shape(key, params, y)) != y.shape:
            raise InputError(f"step must return the data's shape, {y.shape}, not {shape}.")
        if self.user_log_likelihood and (shape := self.user_log_likelihood.shape(params, y)):
            raise InputError(f"log_likelihood must return one number, not shape {shape}. Sum it.")
        size = jax.eval_shape(lambda theta: self.natural(theta), self.first_guess).size
        if self._has_statistics and size != len(self.observed):
            raise InputError(
                f"statistics returns {len(self.observed)} values, but there are {size} natural "
                "parameters. Each needs one statistic; natural= maps parameters to them."
            )
        if not is_traced(self.observed) and not np.isfinite(self.observed).all():
            raise InputError("statistics(data) is not finite. Check the function on the data.")

    def _summarize(self, y: Floats) -> Floats:
        summary = y if self.user_statistics is None else self.user_statistics(y)
        return summary.ravel().astype(float)

    @property
    def _has_statistics(self) -> bool:
        return self.user_statistics is not None

    @property
    def statistic_names(self) -> tuple[str, ...]:
        stem = "statistic" if self._has_statistics else "data"
        return tuple(f"{stem}[{index}]" for index in range(self.observed.shape[-1]))

    @property
    def data(self) -> Floats:
        return self.values

    @property
    def traits(self) -> Traits:
        """A user's step may be much less than a sweep."""
        return Traits(0.1 * self.values.size, max_thinning=1024, has_extremes=False)

    def describe(self) -> str:
        return f"data of shape {self.values.shape}"

    def guess(self) -> Array:
        return jnp.asarray(self.first_guess)

    @property
    def form(self) -> Form:
        ranges = self.prior.ranges.unlabelled()
        if self.user_log_likelihood is not None:
            return WholeData(self.user_log_likelihood, ranges, self.values.shape, self.values.dtype)
        if self.user_natural is not None:
            return UserNatural(self.user_natural, ranges)
        return Form() if self.order is None else Reordered(self.order)

    @property
    def preparation(self) -> Preparation:
        return Preparation(self._paired, {"order": self.order}, lambda old: self.replaced(**old))

    @property
    def joining(self) -> Joining:
        return Joining(under_prior=_under_prior)

    @property
    def anchor(self) -> Anchor:
        return self._known_point

    @property
    def risks(self) -> Risks:
        return Risks(frozen_share=self._frozen_share)

    @property
    def identity(self) -> Identity:
        def user_code(theta: Array) -> dict[str, PyTree]:
            return {"likelihood": self._likelihood_values(theta), "step": self._step_values(theta)}

        return Identity((self.data,), (self.fixed,) if self.fixed.any() else (), user_code)

    def _paired(self, key: rng.Key, communicator: Communicator) -> tuple["Custom", float]:
        """JAX sorts a dict's keys, so a prior in sorted order may have lost the user's own."""
        names = [parameter.name for parameter in self.prior.parameters]
        is_by_order = self._has_statistics and self.user_natural is None
        if not is_by_order or len(names) < 2 or names != sorted(names):
            return self, 0.0
        return self.replaced(order=pairing.by_simulation(key, self.replaced(order=None))), 0.0

    def _known_point(self, theta: Array) -> tuple[Array, Array]:
        if self.known is None:
            raise InputError(
                "Evidence needs one point where the normalizer C is known. Give it as "
                "Custom(..., known=({name: value, ...}, log_c)), with C the sum or integral of "
                "the unnormalized likelihood over all data sets."
            )
        return self.known

    def _likelihood_values(self, theta: Array) -> PyTree:
        y = jnp.asarray(self.values)
        others = jnp.stack([y, *self.starts, jnp.roll(y, 1), jnp.sort(y.ravel()).reshape(y.shape)])
        energy = lambda y: self.energy(self.natural(theta), self._summarize(y))  # noqa: E731
        return jax.vmap(energy)(others), self.fixed

    def _step_values(self, theta: Array) -> PyTree:
        keys = jax.random.split(jax.random.key(0), _COMPARED_STEPS)
        params = self.prior.unpack(theta)
        moved = jax.vmap(lambda key: self.user_step(key, params, self.values))(keys)
        return moved.astype(float).mean(0)

    def _frozen_share(self, has_moved: Array, theta: Array) -> Array:
        """Values that are all alike, as on a network's diagonal, may well be meant to stay."""
        is_still, y = ~has_moved & ~self.fixed, jnp.asarray(self.values)
        levelled = jnp.where(is_still, y.ravel()[jnp.argmax(is_still)], y)
        slope = lambda y: jax.grad(self.energy)(self.natural(theta), self._summarize(y))  # noqa: E731
        matters = jnp.any(slope(levelled) != slope(y)) | ~has_moved.any()
        return matters * is_still.mean(dtype=float)

    def initial(self, key: rng.Key, start: Array) -> Array:
        return jnp.stack([self.values, self.values, *self.starts])[start]

    def kernel(self, theta: Array) -> Step:
        params = self.prior.unpack(theta)

        def step(key: rng.Key, state: Array) -> Array:
            moved = jax.vmap(lambda *args: self.user_step(*args))(
                rng.to_jax(key, self.lanes), params, state
            )
            if jnp.issubdtype(moved.dtype, jnp.inexact) and not jnp.issubdtype(
                state.dtype, jnp.inexact
            ):
                raise InputError(
                    f"step returns {moved.dtype} for data of type {state.dtype}, which would be "
                    "rounded. Pass the data as floats, or return whole numbers."
                )
            return moved.astype(state.dtype)

        return step

    def statistics(self, state: Array) -> Array:
        return jax.vmap(lambda y: jnp.asarray(self._summarize(y)))(state)

    def realize(self, state: Array) -> Array:
        return state
