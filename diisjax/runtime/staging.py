"""Control flow that lets one driver run eagerly and under `jit` or `vmap`.

Eagerly, a driver is a Python loop over jitted stages, so it can show progress and compiles only
the stages that it needs. Under a trace the same code becomes `lax` control flow.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from diisjax.runtime import cache, devices
from diisjax.runtime.types import Count, Flag

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

LIGHT_PARAMETERS = 256  # Up to so many, a stage's matrices are too small to repay the optimizer.
# The level stays at its highest: one lower, rating scales are simulated 3.5 times as slowly.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # The older emitters take half the time.
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
}
_LIGHT_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # One kernel a sum, not three.
}


def is_traced(*trees: PyTree) -> bool:
    kinds = set(map(type, jax.tree.leaves(trees)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


@jax.jit
def _probe() -> np.ndarray:
    return np.zeros(0)


def is_eager(*trees: PyTree) -> bool:
    """False also inside a `jit` that merely closes over concrete `trees`."""
    return not is_traced(trees, _probe())


def numpy_for(*trees: PyTree) -> Any:
    """NumPy for concrete values, since each eager `jnp` call would be compiled."""
    return jnp if is_traced(trees) else np


def on_host(tree: T) -> T:
    """Concrete values as NumPy arrays, on which a driver's small sums need no compilation."""
    leaves, structure = jax.tree.flatten(tree)
    if is_traced(leaves):
        return tree
    # As `jax.device_get`, in a third of the time.
    fetched = (np.asarray(leaf) if hasattr(leaf, "__array__") else leaf for leaf in leaves)
    return cast(T, jax.tree.unflatten(structure, fetched))


def _is_known(options: dict[str, object]) -> bool:
    try:
        jax.jit(lambda value: value, compiler_options=options)(0.0)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _known_options() -> dict[str, object]:
    """Those that this version of the compiler accepts."""
    options = _OPTIONS | _LIGHT_OPTIONS
    if _is_known(options):
        return options
    return {name: value for name, value in options.items() if _is_known({name: value})}


def _compiler_options(light: bool) -> dict[str, object]:
    if devices.current().platform != "cpu":
        return {}
    return {name: value for name, value in _known_options().items() if light or name in _OPTIONS}


def stage(
    *static: str, donate: tuple[str, ...] = (), light: bool | Callable[..., bool] = True
) -> Callable[[F], F]:
    """`jax.jit` with the named arguments static.

    A `light` stage does too little work to repay the optimizer, which more than doubles the time
    to compile it. That may be a test on the arguments. Only an outermost `jit` takes such options.
    """

    def decorate(function: F) -> F:
        jit = functools.partial(jax.jit, function, static_argnames=static)
        inner, kept, signature = jit(), cache.Stages(function), inspect.signature(function)
        outermost = functools.cache(
            lambda light, _platform: jit(
                donate_argnames=donate, compiler_options=_compiler_options(light)
            )
        )

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if not is_eager(args, kwargs):
                return inner(*args, **kwargs)
            is_light = light(*args, **kwargs) if callable(light) else light
            with devices.kept():
                if cache.is_on():
                    bound = signature.bind(*args, **kwargs)
                    bound.apply_defaults()
                    fixed = {name: bound.arguments.pop(name) for name in static}
                    result = kept.call(fixed, bound.arguments, donate, _compiler_options(is_light))
                    if result is not NotImplemented:
                        return result
                return outermost(is_light, devices.current().platform)(*args, **kwargs)

        return cast(F, call)

    return decorate


def negated(flag: Flag) -> Flag:
    """`~flag`, which would turn a Python bool into a number."""
    return flag ^ True


def choose(condition: Flag, if_true: T, if_false: T | None) -> T:
    """One of two pytrees. A missing `if_false` stands for "not computed yet"."""
    if if_false is None:
        return if_true
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def pick(index: Count, trees: Sequence[T]) -> T:
    if not is_traced(index):
        return trees[int(index)]
    return cast(T, jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *trees))


def repeat(unfinished: Callable[[T], Flag], body: Callable[[T], T], state: T, *inputs: PyTree) -> T:
    """Run `body` while `unfinished`. Parts of `state` may be None or () until the first pass.

    `inputs` are what the body closes over; they tell whether a trace is under way.
    """
    if is_eager(state, inputs):
        while unfinished(state):
            state = body(state)
        return state

    def is_blank(value: PyTree) -> bool:
        return value is None or (type(value) is tuple and not value)

    def fill(value: PyTree, shapes: PyTree) -> PyTree:
        if is_blank(value):
            return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return value

    if any(map(is_blank, jax.tree.leaves(state, is_leaf=is_blank))):
        shapes = jax.eval_shape(body, state)
        state = jax.tree.map(fill, state, shapes, is_leaf=is_blank)
    return lax.while_loop(unfinished, body, state)


def when(condition: Flag, change: Callable[[T], T], state: T, *inputs: PyTree) -> T:
    """`change(state)` if `condition`. Unlike `lax.cond`, skipped under `vmap` if none needs it."""
    return repeat(
        lambda pair: pair[0], lambda pair: (np.False_, change(pair[1])), (condition, state), inputs
    )[1]
