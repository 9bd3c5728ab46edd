"""Functions of one tie's value, and among them the references."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
from scipy import special

from diisjax.formulas.calls import bind, parse_calls, renamed
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints

# The simulator looks log y! up in a table, which is far quicker than to compute it.
LogFactorial = Callable[[Ints], Floats]
MOST_VALUE = 2**18  # The simulator's tables have several entries for each possible value.
_REFERENCES = {"Poisson": (), "Geometric": (), "Binomial": ("trials",), "DiscUnif": ("a", "b")}


def log_factorial(values: Ints) -> Floats:
    return (jax.lax.lgamma if isinstance(values, jax.Array) else special.gammaln)(values + 1.0)


class Shape(eqx.Module):
    is_smooth: ClassVar[bool] = True  # Whether its curvature tells how widely the values spread.

    @abc.abstractmethod
    def __call__(self, values: Ints, log_factorial: LogFactorial = log_factorial) -> Floats: ...


class Power(Shape):
    power: float = eqx.field(static=True)

    def __call__(self, values: Ints, log_factorial: LogFactorial = log_factorial) -> Floats:
        if self.power == 0.5:
            return numpy_for(values).sqrt(values.astype(float))
        return values.astype(float) ** (int(self.power) if self.power.is_integer() else self.power)


class Between(Shape):
    """1 from `low` to `high`, both included, and 0 elsewhere; or else the reverse."""

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    is_reversed: bool = eqx.field(static=True, default=False)
    is_smooth: ClassVar[bool] = False

    def __call__(self, values: Ints, log_factorial: LogFactorial = log_factorial) -> Floats:
        return (((self.low <= values) & (values <= self.high)) ^ self.is_reversed).astype(float)


class Dispersion(Shape):
    """log y!. Under a Poisson reference it gives the Conway-Maxwell-Poisson distribution."""

    def __call__(self, values: Ints, log_factorial: LogFactorial = log_factorial) -> Floats:
        return log_factorial(values)


class Reference(Shape):
    """log h for one pair, whose value is a whole number from `low` to `high`.

    h is 1 / y! for "Poisson", the binomial coefficient for "Binomial", and 1 for the others.
    """

    name: str = eqx.field(static=True)
    low: int = eqx.field(static=True, default=0)
    high: int | None = eqx.field(static=True, default=None)

    def __call__(self, values: Ints, log_factorial: LogFactorial = log_factorial) -> Floats:
        if self.name == "Poisson":
            return -log_factorial(values)
        if self.name == "Binomial":
            assert self.high is not None
            log_orders = log_factorial(values) + log_factorial(self.high - values)
            return math.lgamma(self.high + 1) - log_orders
        return values * 0.0

    @property
    def nearest_to_zero(self) -> int:
        """The possible value that is nearest to 0."""
        return max(self.low, min(0, self.high or 0))

    def __str__(self) -> str:
        bounds = {"Binomial": f"({self.high})", "DiscUnif": f"({self.low}, {self.high})"}
        return self.name + bounds.get(self.name, "")


def _check_name(name: str) -> None:
    if name == "Bernoulli":
        raise InputError("The reference Bernoulli is for ties without values. Leave out response=.")
    if name not in _REFERENCES:
        raise InputError(
            f"The reference {name} is not supported, as ties must be whole numbers. Use Poisson, "
            "Geometric, Binomial(n) or DiscUnif(a, b)."
        )


def read_reference(text: str) -> Reference:
    call, *others = parse_calls(text, "reference", _check_name)
    names = _REFERENCES[call.name]
    given = bind(renamed(call, {"n": "trials"}), names, len(names))
    bounds = [given[name] for name in names]
    are_whole = all(isinstance(one, float) and one.is_integer() for one in bounds)
    if others or not are_whole or max(map(abs, bounds), default=0) > MOST_VALUE:
        raise InputError(
            f"{text!r} must be one reference, whose arguments are whole numbers up to "
            f"{MOST_VALUE:,}."
        )
    if not bounds:
        return Reference(call.name)
    low, high = map(int, [0, *bounds][-2:])
    if low >= high:
        raise InputError(f"The reference {text} must allow at least two values.")
    return Reference(call.name, low, high)
