"""Control flow that lets one driver run eagerly and under `jit` or `vmap`.

Eagerly, a driver is a Python loop over jitted stages, so it can show progress and compiles only
the stages that it needs. Under a trace the same code becomes `lax` control flow.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager(*trees: Any) -> bool:
    """False also inside a `jit` that merely closes over concrete `trees`."""
    return not is_traced(trees, lax.stop_gradient(_probe(np.float64(0))))


_probe = jax.jit(lambda value: value)


def numpy_for(*trees: Any) -> Any:
    """NumPy for concrete values, since each eager `jnp` call would be compiled."""
    return jnp if is_traced(trees) else np


def on_host(tree: T) -> T:
    """Concrete values as NumPy arrays, on which a driver's small sums need no compilation."""
    return tree if is_traced(tree) else jax.device_get(tree)


@functools.cache
def _quick_compilation() -> dict[str, Any] | None:
    """An XLA option that halves the compile time of many small kernels, where XLA has it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda value: value, compiler_options=options)(0.0)
    except jax.errors.JaxRuntimeError:
        return None
    return options


def stage(*static: str, donate: tuple[str, ...] = ()) -> Callable[[F], F]:
    """`jax.jit` with the named arguments static. Only an outermost `jit` takes compiler options."""

    def decorate(function: F) -> F:
        jit = functools.partial(jax.jit, function, static_argnames=static)
        inner = jit()
        outermost = functools.cache(
            lambda: jit(donate_argnames=donate, compiler_options=_quick_compilation())
        )

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (outermost() if is_eager(args, kwargs) else inner)(*args, **kwargs)

        return cast(F, call)

    return decorate


def choose(condition: Any, if_true: T, if_false: T | None) -> T:
    """One of two pytrees. A missing `if_false` stands for "not computed yet"."""
    if if_false is None:
        return if_true
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def repeat(unfinished: Callable[[T], Any], body: Callable[[T], T], state: T, *inputs: Any) -> T:
    """Run `body` while `unfinished`. Parts of `state` may be None until the first pass.

    `inputs` are what the body closes over; they tell whether a trace is under way.
    """
    if is_eager(state, inputs):
        while unfinished(state):
            state = body(state)
        return state

    def fill(value: Any, shapes: Any) -> Any:
        if value is None:
            return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return value

    if any(leaf is None for leaf in jax.tree.leaves(state, is_leaf=lambda leaf: leaf is None)):
        shapes = jax.eval_shape(body, state)
        state = jax.tree.map(fill, state, shapes, is_leaf=lambda leaf: leaf is None)
    return lax.while_loop(unfinished, body, state)


def when(condition: Any, change: Callable[[T], T], state: T, *inputs: Any) -> T:
    """`change(state)` if `condition`. Unlike `lax.cond`, skipped under `vmap` if no one needs it."""
    return repeat(
        lambda pair: pair[0], lambda pair: (np.False_, change(pair[1])), (condition, state), inputs
    )[1]
