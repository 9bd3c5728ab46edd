"""Users' functions, and the parameters that they take."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from diisjax.models.laws import Parameter, numbered
from diisjax.runtime.errors import InputError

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

    def whole(self, *args: PyTree) -> PyTree:
        return self.call(*args, *self.closed_over)

    def __call__(self, *args: PyTree) -> Array:
        return jnp.asarray(self.whole(*args))

    def shape(self, *example: Any) -> tuple[int, ...]:
        return tuple(jax.eval_shape(lambda *args: self(*args), *example).shape)


def parameters_for(shapes: Mapping[str, tuple[int, ...]]) -> list[Parameter]:
    for name, shape in shapes.items():
        if len(shape) > 1:
            raise InputError(
                f"{name!r} has shape {shape}. Use scalars and vectors, and reshape them."
            )
    return [
        Parameter(name, numbered(shape[0]) if shape else None) for name, shape in shapes.items()
    ]
