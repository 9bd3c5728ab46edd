"""Priors and settings written as text, such as `beta=Uniform(0, 0.05)`. Nothing is evaluated."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpyro.distributions as dist

from diisjax.formulas.calls import as_tuple, bind, parse_calls
from diisjax.inference.settings import Settings
from diisjax.runtime.errors import InputError

# NumPyro's argument names, and how many of them are required.
_FAMILIES: dict[str, tuple[tuple[str, ...], int]] = {
    "Uniform": (("low", "high"), 2),
    "Normal": (("loc", "scale"), 2),
    "TruncatedNormal": (("loc", "scale", "low", "high"), 2),
    "HalfNormal": (("scale",), 1),
    "LogNormal": (("loc", "scale"), 2),
    "StudentT": (("df", "loc", "scale"), 3),
    "Cauchy": (("loc", "scale"), 2),
    "HalfCauchy": (("scale",), 1),
    "Laplace": (("loc", "scale"), 2),
    "Logistic": (("loc", "scale"), 2),
    "Exponential": (("rate",), 1),
    "Gamma": (("concentration", "rate"), 2),
    "Beta": (("concentration1", "concentration0"), 2),
    "Delta": (("v",), 1),
}
_SIGNED = ("loc", "low", "high", "v")


def _distribution(text: str) -> dist.Distribution:
    call, *more = parse_calls(text, "prior")
    family = next((name for name in _FAMILIES if name.lower() == call.name.lower()), None)
    if family is None or more:
        raise InputError(f"Unknown prior {text.strip()!r}. Use one of: {', '.join(_FAMILIES)}.")
    arguments = bind(call, *_FAMILIES[family])
    for name, value in arguments.items():
        are_numbers = all(isinstance(one, float) for one in as_tuple(value))
        if not are_numbers or (name not in _SIGNED and np.min(value) <= 0):
            kind = "a number" if name in _SIGNED else "a positive number"
            raise InputError(f"In the prior {text.strip()}, {name} must be {kind}, not {value!r}.")
    arrays = {name: np.asarray(value) for name, value in arguments.items()}
    if len({array.size for array in arrays.values()} - {1}) > 1:
        raise InputError(f"In the prior {text.strip()}, the lists must have the same length.")
    if np.any(arrays.get("low", -np.inf) >= arrays.get("high", np.inf)):
        raise InputError(f"In the prior {text.strip()}, low must be below high.")
    return getattr(dist, family)(**arrays)


def _assignments(texts: Iterable[str], example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not name.isidentifier():
            raise InputError(f"Cannot read {text!r}. Write it like {example}.")
        if name in found:
            raise InputError(f"{name} is given twice. Keep one.")
        found[name] = value
    return found


def parse_priors(texts: Iterable[str]) -> dict[str, dist.Distribution]:
    assigned = _assignments(texts, "'beta=Uniform(0,0.05)'")
    return {name: _distribution(text) for name, text in assigned.items()}


def _setting(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def parse_settings(texts: Iterable[str]) -> Settings:
    assigned = _assignments(texts, "samples=64")
    known = [field.name for field in dataclasses.fields(Settings)]
    if unknown := [name for name in assigned if name not in known]:
        raise InputError(f"Unknown setting {unknown[0]!r}. The settings are: {', '.join(known)}.")
    return Settings(**{name: _setting(text) for name, text in assigned.items()})
