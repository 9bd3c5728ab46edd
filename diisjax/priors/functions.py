"""Users' functions, and the parameters that they take."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jaxtyping import PyTree

from diisjax.priors.distributions import Parameter, numbered
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced

Params = dict[str, Array]


def _is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def _constants(program: Any) -> Iterator[object]:
    """The numbers that are written into a traced program, and into the programs that it calls."""
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for inner in filter(_is_jaxpr, jax.tree.leaves(equation.params, is_leaf=_is_jaxpr)):
            yield from _constants(inner)
    outputs = getattr(program, "jaxpr", program).outvars
    yield from (atom.val for atom in outputs if isinstance(atom, core.Literal))


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)


class _Recording:
    """What a function computed when it was read, whatever happens later to the variables it uses.

    JAX reuses compiled code where two of these are equal, so equality looks at every operation and
    constant, and not just at which function was read.
    """

    def __init__(self, function: Callable[..., PyTree], example: tuple[PyTree, ...]) -> None:
        def call(*args: PyTree) -> PyTree:
            # JAX sorts a dict's keys. The user's function sees them in the example's order.
            each = zip(args, example, strict=True)
            return function(*({k: a[k] for k in e} if type(e) is dict else a for a, e in each))

        traced, shapes = jax.make_jaxpr(call, return_shape=True)(*example)
        self.function, self.jaxpr, self.types = function, traced.jaxpr, traced.in_avals
        self.results = jax.tree.structure(shapes)
        self.traced = [value for value in traced.consts if is_traced(value)]
        # A copy, as a NumPy array can be changed in place. None stands for a traced value.
        self.constants = [
            None if is_traced(value) else value if isinstance(value, Array) else np.array(value)
            for value in traced.consts
        ]
        digest = hashlib.sha256(f"{self.jaxpr}{self.results}".encode())
        for value in (*self.constants, *_constants(self.jaxpr)):
            if value is not None and not is_traced(value):
                numbers = jax.random.key_data(cast(Array, value)) if _is_key(value) else value
                digest.update(np.asarray(numbers).tobytes())
        self.digest = digest.digest()

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, _Recording) and self.digest == other.digest
        return is_alike and bool(self.function == cast(_Recording, other).function)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __call__(self, traced: list[Array], *args: PyTree) -> PyTree:
        given = iter(traced)
        constants = [next(given) if value is None else value for value in self.constants]
        each = zip(jax.tree.leaves(args), self.types, strict=True)
        leaves = (value if _is_key(value) else jnp.asarray(value, own.dtype) for value, own in each)
        results = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, constants))(*leaves)
        return jax.tree.unflatten(self.results, results)


class Function(eqx.Module):
    """A user's function, as it was when the model was built. It takes arguments of the example's
    shapes. Traced values that it closes over become leaves, so none goes unseen."""

    recording: _Recording = eqx.field(static=True)
    closed_over: list[Array]

    @classmethod
    def of(cls, name: str, function: Any, *example: Any) -> "Function":
        if not callable(function):
            raise InputError(f"{name} must be a function, not {type(function).__name__}.")
        recording = _Recording(function, example)
        closed_over, recording.traced = recording.traced, []  # A static field may hold no tracer.
        return cls(recording, closed_over)

    def whole(self, *args: PyTree) -> PyTree:
        return self.recording(self.closed_over, *args)

    def __call__(self, *args: PyTree) -> Array:
        return jnp.asarray(self.whole(*args))

    def shape(self, *example: Any) -> tuple[int, ...]:
        return tuple(jax.eval_shape(lambda *args: self(*args), *example).shape)


def inputs_of_each_output(
    function: Callable[[Params], Mapping[str, PyTree]], example: Params
) -> dict[str, set[str]]:
    """For a function between dicts: the names of the inputs from which each output is computed."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    sources = {
        id(var): {name} for var, name in zip(traced.jaxpr.invars, sorted(example), strict=True)
    }

    def sources_of(variables: Iterable[object]) -> set[str]:
        return {name for var in variables for name in sources.get(id(var), ())}

    for equation in traced.jaxpr.eqns:
        sources |= dict.fromkeys(map(id, equation.outvars), sources_of(equation.invars))
    each = [sources_of([var]) for var in traced.jaxpr.outvars]
    outputs = jax.tree.unflatten(jax.tree.structure(shapes), each)
    return {name: set().union(*jax.tree.leaves(own)) for name, own in outputs.items()}


def parameters_for(shapes: Mapping[str, tuple[int, ...]]) -> list[Parameter]:
    for name, shape in shapes.items():
        if len(shape) > 1:
            raise InputError(
                f"{name!r} has shape {shape}. Use scalars and vectors, and reshape them."
            )
    return [
        Parameter(name, numbered(shape[0]) if shape else None) for name, shape in shapes.items()
    ]
