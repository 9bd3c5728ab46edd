"""The library's own error and warnings."""

import contextlib
import contextvars
import importlib
import inspect
import logging
import warnings
from collections.abc import Iterator
from typing import Any


class InputError(ValueError):
    """Data, a prior, a setting or a file that cannot be used. The message gives the remedy."""


class NeedsMoreData(InputError):
    """Something cannot be learned from this data, but might be from it and other data sets."""


class UntrustedWarning(UserWarning):
    """An eager call returned a result whose report is not ok."""


class InputWarning(UserWarning):
    """The input was accepted, but part of it is ignored or tells nothing."""


_SAID = contextvars.ContextVar[set[str] | None]("said", default=None)


@contextlib.contextmanager
def without_repeats(said: set[str]) -> Iterator[None]:
    """Within it, notices and notes that are in `said` are left out, and others are added to it."""
    token = _SAID.set(said)
    try:
        yield
    finally:
        _SAID.reset(token)


def _is_repeat(message: str) -> bool:
    said = _SAID.get()
    if said is None:
        return False
    was_said = message in said
    said.add(message)
    return was_said


def notice(message: str) -> None:
    """An `InputWarning` at the user's own line. Python shows a warning only once for each line."""
    if _is_repeat(message):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("diisjax", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def note(message: str) -> None:
    """Record a decision about the data that is no cause for doubt. The command line shows it."""
    if not _is_repeat(message):
        logging.getLogger("diisjax.models").info("%s", message)


def untraceable(what: str, error: Exception) -> InputError:
    """For a user's function that raised `error` when JAX called it with placeholders for arrays."""
    first_line = str(error).partition("\n")[0]
    return InputError(
        f"JAX cannot trace {what}: {type(error).__name__}: {first_line} Use jax.numpy, and "
        "jnp.where in place of if."
    )


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from the extra diisjax[{extra}]. "
            f'In the diisjax folder, run: pip install ".[{extra}]"'
        ) from error
