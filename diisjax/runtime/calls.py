"""What `fit` and `sample` share at their start and end: the communicator, progress, guards and
warnings."""

import contextlib
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from diisjax.runtime import checkpoints, devices, rng
from diisjax.runtime.blocks import ALONE, Communicator
from diisjax.runtime.errors import InputError, UntrustedWarning
from diisjax.runtime.progress import Progress
from diisjax.runtime.ranks import Ranks
from diisjax.runtime.staging import is_eager, is_traced, on_host
from diisjax.runtime.types import MpiCommunicator

_NO_DERIVATIVE = (
    "Draws and fits have no derivative: accept-reject steps are not differentiable. For the "
    "derivative of a posterior mean in the prior's hyperparameters, use diisjax.expectation."
)


def refuse_derivatives(tree: PyTree, message: str) -> PyTree:
    """`tree` as it is, except that differentiating through it raises an error."""
    if not is_traced(tree):
        return tree

    @jax.custom_jvp
    def guard(value: PyTree) -> PyTree:
        return value

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        if not isinstance(tangents[0], SymbolicZero):
            raise TypeError(message)
        return primals[0], tangents[0]

    guard.defjvp(rule, symbolic_zeros=True)
    is_guarded = lambda leaf: is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)  # noqa: E731
    return jax.tree.map(lambda leaf: guard(leaf) if is_guarded(leaf) else leaf, tree)


class Call(contextlib.ExitStack):
    """One call of the public interface."""

    def __init__(self, comm: MpiCommunicator, wants_progress: bool | None) -> None:
        super().__init__()
        self.communicator: Communicator = ALONE
        self._wants_progress = wants_progress
        self.enter_context(checkpoints.kept_if_interrupted())
        if comm is not None:
            self.communicator = self.enter_context(Ranks.joined(comm))

    def begin(
        self, key: Array, model: PyTree, *shapes: Any, guard: bool = True
    ) -> tuple[rng.Key, Any]:
        """The key and the model to work with. `shapes` are the call's static arguments."""
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError(
                "diisjax needs float64, which was switched off. Leave jax_enable_x64 on."
            )
        root = rng.from_jax(key)
        model = refuse_derivatives(model, _NO_DERIVATIVE) if guard else model
        if devices.is_diverted() and is_eager(root, model):
            model = on_host(model)  # An array on the accelerator would draw the work after it.
            self.enter_context(devices.kept())
        root = self.communicator.check_same(root, model, shapes)
        is_shown = self.communicator.rank == 0 and is_eager(root, model)
        self.progress = self.enter_context(Progress(self._wants_progress if is_shown else False))
        return root, model

    def warn(self, report: Any) -> None:
        """`report` has `ok` and `message`."""
        if self.communicator.rank == 0 and not is_traced(report) and not report.ok:
            message = f"The result cannot be trusted.\n{report.message}"
            warnings.warn(message, UntrustedWarning, stacklevel=3)
