"""Models that users write themselves."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax import rng
from diisjax.errors import InputError
from diisjax.models import checks
from diisjax.models.base import LANES, Model, Posterior, Step
from diisjax.models.prior import Parameter, Prior, Priors, numbered
from diisjax.staging import is_traced, numpy_for

Params = dict[str, Array]


class Function(eqx.Module):
    """A user's function. Traced values that it closes over become leaves, so none goes unseen."""

    call: Callable[..., Any] = eqx.field(static=True)
    closed_over: list[Array]

    @classmethod
    def of(cls, name: str, function: Any, *example: Any) -> "Function":
        if not callable(function):
            raise InputError(f"{name} must be a function, not {type(function).__name__}.")
        converted, closed_over = jax.closure_convert(function, *example)
        return cls(converted if closed_over else function, closed_over)

    def __call__(self, *args: Any) -> Array:
        return jnp.asarray(self.call(*args, *self.closed_over))

    def shape(self, *example: Any) -> tuple[int, ...]:
        return tuple(jax.eval_shape(lambda *args: self(*args), *example).shape)


def _parameters(shapes: Mapping[str, tuple[int, ...]]) -> list[Parameter]:
    for name, shape in shapes.items():
        if len(shape) > 1:
            raise InputError(
                f"{name!r} has shape {shape}. Use scalars and vectors, and reshape them."
            )
    return [
        Parameter(name, numbered(shape[0]) if shape else None) for name, shape in shapes.items()
    ]


def _centre(distribution: dist.Distribution) -> Any:
    """Roughly the middle of a prior; `Prior.starting_point` moves it into the support."""
    try:
        centre = jnp.nan_to_num(distribution.mean, posinf=1.0, neginf=-1.0)
    except NotImplementedError:
        centre = jnp.zeros(())
    return jnp.broadcast_to(centre, distribution.shape())


class Custom(Model):
    """Your own model, from a simulator step and either its statistics or its log likelihood.

    The functions must be traceable by JAX. `params` is a dict like `prior`; `y` is like `data`.

    Args:
        data: one array.
        prior: a NumPyro distribution for each parameter. Its shape is the parameter's.
        step: `step(key, params, y)`, a new `y` from a Markov chain that leaves the model
            invariant. It should be about one sweep; an exact draw is fine too.
        statistics: `statistics(y)`, the vector S in log f = eta . S.
        natural: `natural(params)`, the vector eta. By default, the parameters in `prior`'s order.
        log_likelihood: `log_likelihood(params, y)`, the unnormalized log f, in place of
            `statistics`, for a model outside the exponential family.
        guess: a dict of values near the posterior. By default, the prior means.
        starts: two data sets at opposite extremes. Chains start there as well as at the data,
            which lets the report see phases that `step` cannot leave.
    """

    values: Any
    starts: Any
    first_guess: Any
    observed: Any
    prior: Prior
    user_step: Function
    user_statistics: Function | None
    user_natural: Function | None
    user_log_likelihood: Function | None
    max_thinning: ClassVar[int] = 1024  # A user's step may be much less than a sweep.
    has_extreme_starts: ClassVar[bool] = False

    def __init__(
        self,
        data: Any,
        prior: Priors,
        step: Callable[[Array, Params, Array], Array],
        *,
        statistics: Callable[[Array], Array] | None = None,
        natural: Callable[[Params], Array] | None = None,
        log_likelihood: Callable[[Params, Array], Array] | None = None,
        guess: Mapping[str, Any] | None = None,
        starts: Sequence[Any] | None = None,
    ) -> None:
        if (statistics is None) == (log_likelihood is None) or (natural and log_likelihood):
            raise InputError("Give either statistics= (and perhaps natural=), or log_likelihood=.")
        if not isinstance(prior, Mapping) or not prior:
            raise InputError("prior must be a dict with a NumPyro distribution for each parameter.")
        shapes = {
            name: law.shape() if isinstance(law, dist.Distribution) else ()
            for name, law in prior.items()
        }
        self.prior = Prior.build(_parameters(shapes), {}, prior)
        checks.numeric("data", data, None)
        self.values = y = numpy_for(data).asarray(data)
        extremes = checks.numeric("starts", [y, y] if starts is None else list(starts), None)
        if extremes.shape != (2, *y.shape):
            raise InputError(f"starts must be two arrays of the data's shape, {y.shape}.")
        self.starts = extremes.astype(y.dtype)
        centres = {name: _centre(law) for name, law in prior.items() if name not in (guess or {})}
        self.first_guess = self.prior.pack({**centres, **(guess or {})})

        params, key = self.prior.unpack(self.first_guess), jax.random.key(0)
        self.user_step = Function.of("step", step, key, params, y)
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
        if self.is_exponential and size != len(self.observed):
            raise InputError(
                f"statistics returns {len(self.observed)} values, but there are {size} natural "
                "parameters. Each needs one statistic; natural= maps parameters to them."
            )
        if not is_traced(self.observed) and not np.isfinite(self.observed).all():
            raise InputError("statistics(data) is not finite. Check the function on the data.")

    def _summarize(self, y: Array) -> Array:
        summary = y if self.user_statistics is None else self.user_statistics(y)
        return summary.ravel().astype(float)

    @property
    def is_exponential(self) -> bool:
        return self.user_statistics is not None

    @property
    def statistic_names(self) -> tuple[str, ...]:
        stem = "statistic" if self.is_exponential else "data"
        return tuple(f"{stem}[{index}]" for index in range(self.observed.shape[-1]))

    @property
    def data(self) -> Any:
        return self.values

    def describe(self) -> str:
        return f"data of shape {self.values.shape}"

    def guess(self) -> Array:
        return jnp.asarray(self.first_guess)

    def natural(self, theta: Array) -> Array:
        if self.user_natural is not None:
            return self.user_natural(self.prior.unpack(theta)).ravel()
        return theta if self.is_exponential else self.prior.unconstrain(theta)

    def energy(self, eta: Array, statistics: Array) -> Array:
        if self.user_log_likelihood is None:
            return eta @ statistics
        y = statistics.reshape(self.values.shape).astype(self.values.dtype)
        return self.user_log_likelihood(self.prior.unpack(self.prior.constrain(eta)[0]), y)

    def initial(self, key: rng.Key, start: Array) -> Array:
        return jnp.stack([self.values, self.values, *self.starts])[start]

    def kernel(self, theta: Array) -> Step:
        params = self.prior.unpack(theta)

        def step(key: rng.Key, state: Array) -> Array:
            moved = jax.vmap(lambda *args: self.user_step(*args))(
                rng.to_jax(key, LANES), params, state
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
        return jax.vmap(lambda y: self._summarize(y))(state)

    def realize(self, state: Array) -> Array:
        return state


class Density(Posterior):
    """Any log density with no unknown normalizer. Only the perfect sampler runs.

    Args:
        log_density: `log_density(params)`, up to a constant, traceable and differentiable.
        start: a dict with a value for each parameter, scalar or vector, where the density is
            positive.
        support: `numpyro.distributions.constraints` for the parameters that are bounded.
    """

    function: Function
    start: Any
    prior: Prior

    def __init__(
        self,
        log_density: Callable[[Params], Array],
        start: Mapping[str, Any],
        support: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(start, Mapping) or not start:
            raise InputError("start must be a dict with a value for each parameter.")
        shapes = {name: checks.numeric(name, value, None).shape for name, value in start.items()}
        ranges = dict.fromkeys(shapes, dist.constraints.real) | dict(support or {})
        flat = {name: dist.ImproperUniform(where, (), ()) for name, where in ranges.items()}
        self.prior = Prior.build(_parameters(shapes), {}, flat)
        self.start = self.prior.pack(start)
        params = self.prior.unpack(self.start)
        self.function = Function.of("log_density", log_density, params)
        value = self.function(params)
        if value.shape:
            raise InputError(
                f"log_density must return one number, not shape {value.shape}. Sum it."
            )
        if not is_traced(value) and not np.isfinite(value):
            raise InputError(f"log_density(start) is {value}. Start where the density is positive.")

    def guess(self) -> Array:
        return jnp.asarray(self.start)

    def log_prior(self, theta: Array) -> Array:
        return self.function(self.prior.unpack(theta))
