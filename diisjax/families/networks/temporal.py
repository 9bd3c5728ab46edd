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
from diisjax.formulas.calls import Argument, FormulaCall, bind, calls_in, names_in
from diisjax.formulas.expressions import Expression
from diisjax.formulas.tokens import Tokens
from diisjax.inputs import checks
from diisjax.runtime.errors import InputError, note, notice

_LOOKING_BACK = {"memory", "delrecip", "Form", "Persist", "Diss"}
_MEMORIES = {"autoregression": (0, 1), "stability": (-1, 1), "innovation": (1, 0), "loss": (0, -1)}


def _lag(given: Argument) -> int:
    if not isinstance(given, float):
        raise InputError(f"lag must be one whole number, not {given!r}.")
    return read.whole_numbers("lag", given, 1)[0]


def _previous(net: Network, lag: Argument) -> sparse.csr_array:
    assert isinstance(net, Union)
    if _lag(lag) not in net.earlier:
        raise InputError("A filter can only use a lag that a term outside filters uses too.")
    return net.earlier[_lag(lag)]


def lags_in(calls: list[FormulaCall], is_separable: bool) -> list[int]:
    """How far the terms look back. A series with no such term is still given its first wave."""
    firsts = {"memory": "type", "delrecip": "mutuality"}
    lags = {
        _lag(bind(call, (firsts[call.name], "lag"), 0).get("lag", 1.0))
        for call in calls_in(calls)
        if call.name in firsts
    }
    return sorted(lags | {1} if is_separable or not lags else lags)


def _with_lag(label: str, lag: Argument) -> str:
    return label if lag == 1 else f"{label}.lag{_lag(lag)}"


def _by_tie(net: Network, label: str, ties: sparse.csr_array, values: tuple[int, int]) -> Term:
    return Term([label], by_pair(net, np.array(values, np.int8)[net.by_network(ties)]))


def memory(net: Network, type: Argument = "stability", lag: Argument = 1.0) -> Term:
    values = _MEMORIES[read.one_of("type", type, list(_MEMORIES))]
    return _by_tie(net, _with_lag(f"memory.{type}", lag), _previous(net, lag), values)


def delrecip(net: Network, mutuality: Argument = False, lag: Argument = 1.0) -> Term:
    values = (-read.flag("mutuality", mutuality), 1)
    return _by_tie(net, _with_lag("delrecip", lag), _previous(net, lag).T, values)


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
    first = 1.0 + max(net.earlier, default=0)  # A series takes its first waves as given.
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


def separable_formula(formula: str, formation: str | None, dissolution: str | None) -> str:
    """From the arguments of tergm's older `stergm`, whose "dissolution" models persistence."""
    if formation is None or dissolution is None or formula != "edges":
        raise InputError("Give both formation= and dissolution=, and then no formula.")
    sides = []
    for name, text in (("formation", formation), ("dissolution", dissolution)):
        tokens = Tokens(text, name)
        tokens.skip_left_side()
        sides.append(text[tokens.ends[tokens.place - 1] if tokens.place else 0 :])
    return "Form(~{}\n) + Persist(~{}\n)".format(*sides)  # A line's end closes any comment.
