"""Checks on the values of settings."""

import math
import numbers

from diisjax.runtime.errors import InputError


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def check_one_of(name: str, value: object, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def store_as_tuple(settings: object, name: str) -> tuple[float, ...]:
    """Store a number or a sequence as a tuple. Settings are static under `jit`, so must hash."""
    value = getattr(settings, name)
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    try:
        values = tuple(float(one) for one in (value if is_sequence else [value]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a list of numbers, not {value!r}.") from error
    object.__setattr__(settings, name, values)
    return values
