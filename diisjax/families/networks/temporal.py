"""btergm's terms: covariates from the wave before, and from time."""

import numpy as np
from scipy import sparse

from diisjax.columns.column import Column
from diisjax.columns.spelling import listed
from diisjax.columns.times import in_order_of_time
from diisjax.families.networks import arguments as read
from diisjax.families.networks import kinds
from diisjax.families.networks.arguments import Network
from diisjax.families.networks.several import Union
from diisjax.families.networks.space import numbers_of
from diisjax.families.networks.terms import Term, by_pair
from diisjax.formulas import functions
from diisjax.formulas.calls import Argument, FormulaCall, names_in
from diisjax.formulas.expressions import Expression
from diisjax.inputs import checks
from diisjax.runtime.errors import InputError, note, notice

_LOOKING_BACK = {"memory", "delrecip", "Form", "Persist", "Diss"}
_MEMORIES = {"autoregression": (0, 1), "stability": (-1, 1), "innovation": (1, 0), "loss": (0, -1)}


def _previous(net: Network, lag: Argument) -> sparse.csr_array:
    assert isinstance(net, Union) and net.previous is not None
    if lag != 1:
        raise InputError("Only lag=1 is supported. Pass an earlier wave as an edge covariate.")
    return net.previous


def _by_tie(net: Network, label: str, ties: sparse.csr_array, values: tuple[int, int]) -> Term:
    return Term([label], by_pair(net, np.array(values, np.int8)[net.by_network(ties)]))


def memory(net: Network, type: Argument = "stability", lag: Argument = 1.0) -> Term:
    values = _MEMORIES[read.one_of("type", type, list(_MEMORIES))]
    return _by_tie(net, f"memory.{type}", _previous(net, lag), values)


def delrecip(net: Network, mutuality: Argument = False, lag: Argument = 1.0) -> Term:
    values = (-read.flag("mutuality", mutuality), 1)
    return _by_tie(net, "delrecip", _previous(net, lag).T, values)


def _transformed(transform: Expression, time: np.ndarray) -> np.ndarray:
    """The parser has made sure that the function has no variable but its argument and pi."""
    variable = lambda name: Column(np.full(1, np.pi) if name == "pi" else time)  # noqa: E731
    return functions.numbers(functions.evaluate(transform, variable))


def check_waves(calls: list[FormulaCall], waves: Union, series: bool) -> None:
    """Where time matters, say in which order the waves run, and point out what is hardly meant."""
    used, names = set(names_in(calls)), list(waves.parts)
    if not series and "timecov" not in used:
        return
    note(f"the waves run in the order {listed(names, 20)}.")
    if (by_time := in_order_of_time(names)) not in (None, names):
        notice(
            f"The waves are taken in the order given ({listed(names)}), but their names suggest "
            f"the order {listed(by_time or ())}. If that is meant, pass them so."
        )
    if series and not used & _LOOKING_BACK:
        notice(
            f"In a series the first wave ({names[0]}) is taken as given, and not modelled, though "
            "no term looks back at it. To fit all the waves, leave out series=True (--series), or "
            "write --groups for --waves."
        )


def timecov(
    net: Network,
    x: Argument = None,
    minimum: Argument = 1.0,
    maximum: Argument = None,
    transform: Argument = None,
) -> Term:
    """The first wave has time 1."""
    assert isinstance(net, Union)
    first = 1.0 if net.previous is None else 2.0  # A series takes its first wave as given.
    time = first + numbers_of(net.sizes) % len(net.parts)
    is_inside = time >= read.number("minimum", minimum, 0, 1e9)
    is_inside &= maximum is None or time <= read.number("maximum", maximum, 0, 1e9)
    if transform is not None and not isinstance(transform, Expression):
        raise InputError("Write transform as R does, such as function(t) t^2.")
    values = time if transform is None else _transformed(transform, time)
    halves = checks.numeric("transform", np.where(is_inside, values, 0) / 2, 1)[:, None]
    kind = kinds.Additive(halves, halves)
    if x is None:
        return Term(["timecov"], kind, True)
    return Term([f"timecov.{x}"], kinds.Product(by_pair(net, net.matrix(x)), kind), True)
