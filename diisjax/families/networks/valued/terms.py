"""statnet's terms for valued networks. As in `networks/terms.py`, their arguments are statnet's.

A coefficient that rewards a tie as such must outweigh one that acts on each unit of its value. So
the default priors follow m, the mean of the values that are not 0: a statistic that grows like y^p
has the unit m^(p - 1).
"""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from diisjax.families.networks import arguments as read
from diisjax.families.networks import catalogue
from diisjax.families.networks.arguments import Network
from diisjax.families.networks.neighbours import IN, OUT
from diisjax.families.networks.terms import Term, each_tie, pairs_in_network
from diisjax.families.networks.valued.kinds import ByValue, Covariance, Mutuality
from diisjax.families.networks.valued.shapes import Between, Dispersion, Power, Reference, Shape
from diisjax.families.networks.valued.triads import Closure
from diisjax.formulas.calls import PRODUCT, Argument, FormulaCall, as_tuple
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import certain

_NONZERO = Between(0.0, 0.0, is_reversed=True)
_MUTUAL_LABELS = {"min": "min", "nabsdiff": "nabsdiff", "product": "product"}
_MUTUAL_LABELS |= {"geometric": "geom.mean", "threshold": "threshold"}
_BY_ATTRIBUTE = """
    absdiff absdiffcat b1cov b1factor b1sociality b2cov b2factor b2sociality diff edgecov match mm
    nodecov nodefactor nodeicov nodeifactor nodemain nodematch nodemix nodeocov nodeofactor receiver
    sender sociality timecov
""".split()  # noqa: SIM905
_NAME_IN_LABEL = re.compile(r"(?!mix\.)(b[12])?[a-z]+")  # statnet writes the form after it.


def _unit(net: Network, power: float) -> float:
    networks = [net] if net.pool is None else net.pool.networks
    values = np.abs(np.concatenate([certain(own.ties).data for own in networks]))
    return float(values.mean() if len(values) else 1.0) ** (power - 1)


def _by_value(net: Network, label: str, shape: Shape, power: float = 0.0) -> Term:
    return Term([label], ByValue(shape, each_tie(net)), unit=_unit(net, power))


def total(net: Network, pow: Argument = 1.0) -> list[Term]:
    power = read.number("pow", pow, 1e-9, 10)
    return [_by_value(net, f"sum{'' if power == 1 else f'{power:g}'}", Power(power), power)]


def nonzero(net: Network) -> list[Term]:
    return [_by_value(net, "nonzero", _NONZERO)]


def dispersion(net: Network) -> list[Term]:
    return [_by_value(net, "CMP", Dispersion(), 1.0)]


def _bound(name: str, given: Argument) -> float:
    return read.number(name, math.inf if given == "Inf" else given, -math.inf, math.inf)


def _interval(low: float, high: float, is_open: tuple[bool, ...] = (False, False)) -> Between:
    """Values are whole numbers, so an open end is a closed one at the next of those."""
    return Between(
        float(np.floor(low) + 1 if is_open[0] else low),
        float(np.ceil(high) - 1 if is_open[1] else high),
    )


def beyond(
    net: Network, threshold: Argument = 0.0, *, name: str, is_above: bool, is_open: bool
) -> list[Term]:
    found = []
    for given in as_tuple(threshold):
        bound = _bound("threshold", given)
        ends = (bound, math.inf) if is_above else (-math.inf, bound)
        found.append(_by_value(net, f"{name}.{bound:g}", _interval(*ends, (is_open, is_open))))
    return found


def equalto(net: Network, value: Argument = 0.0, tolerance: Argument = 0.0) -> list[Term]:
    middle, reach = _bound("value", value), read.number("tolerance", tolerance, 0, math.inf)
    shape = _interval(middle - reach, middle + reach)
    return [_by_value(net, f"equalto.{middle:g}.pm.{reach:g}", shape)]


def ininterval(
    net: Network, lower: Argument = -math.inf, upper: Argument = math.inf, open: Argument = "()"
) -> list[Term]:
    low, high = _bound("lower", lower), _bound("upper", upper)
    if isinstance(open, str):
        brackets = read.one_of("open", open, ("()", "[]", "(]", "[)"))
        open = (brackets[0] == "(", brackets[1] == ")")
    if len(as_tuple(open)) != 2:
        raise InputError("open must have one value for each end of the interval.")
    is_open = tuple(read.flag("open", one) for one in open)
    ends = f"{low:g},{high:g}".replace("inf", "Inf")
    label = f"ininterval{'[('[is_open[0]]}{ends}{'])'[is_open[1]]}"
    return [_by_value(net, label, _interval(low, high, is_open))]


def mutual(net: Network, form: Argument = "min", threshold: Argument = 0.0) -> list[Term]:
    form = read.one_of("form", form, list(_MUTUAL_LABELS))
    bound = read.number("threshold", threshold, 0, math.inf)
    if bound and form != "threshold":
        raise InputError("A threshold needs form='threshold'.")
    label = f"mutual.{_MUTUAL_LABELS[form]}" + f".{bound:g}" * (form == "threshold")
    unit = _unit(net, {"product": 2, "threshold": 0}.get(form, 1))
    return [Term([label], Mutuality(form, bound), unit=unit)]


def covariance(
    net: Network, center: Argument = False, transform: Argument = "identity", *, side: int
) -> list[Term]:
    takes_roots = read.one_of("transform", transform, ("identity", "sqrt")) == "sqrt"
    centring = read.flag("center", center) / pairs_in_network(net)
    kind = Covariance(side, takes_roots, 1 / np.maximum(net.own_size - 2, 1), centring)
    label = f"node{('', 'o', 'i')[side]}covar"
    variant = ".sqrt" * takes_roots + ".centered" * read.flag("center", center)
    return [Term([label], kind, unit=_unit(net, 2 - takes_roots), variant=variant)]


def of_roots(net: Network, center: Argument = False, *, side: int) -> list[Term]:
    return covariance(net, center, "sqrt", side=side)


def _closure(net: Network, label: str, kind: Closure) -> list[Term]:
    if net.modes is not None:
        raise InputError("A two-mode network has no triangles.")
    variant = f".{kind.threshold:g}" if kind.threshold else ""
    return [Term([label], kind, unit=_unit(net, kind.threshold is None), variant=variant)]


def weights(
    net: Network,
    twopath: Argument = "min",
    combine: Argument = "max",
    affect: Argument = "min",
    *,
    name: str,
) -> list[Term]:
    forms = (
        read.one_of("twopath", twopath, ("min", "geomean")),
        read.one_of("combine", combine, ("max", "sum")),
        read.one_of("affect", affect, ("min", "geomean")),
    )
    return _closure(net, ".".join([name, *forms]), Closure(*forms, name.startswith("cyclical")))


def closed_ties(net: Network, threshold: Argument = 0.0, *, name: str) -> list[Term]:
    bound = read.number("threshold", threshold, 0, math.inf)
    return _closure(net, name, Closure("min", "max", "min", name.startswith("cyclical"), bound))


class _Entry(NamedTuple):
    term: Callable[..., list[Term]]
    suits: str = "all"


_SIDES = {"": (0, "undirected"), "o": (OUT, "directed"), "i": (IN, "directed")}
TERMS = {
    "sum": _Entry(total),
    "nonzero": _Entry(nonzero),
    "edges": _Entry(nonzero),
    "CMP": _Entry(dispersion),
    "atleast": _Entry(partial(beyond, name="atleast", is_above=True, is_open=False)),
    "atmost": _Entry(partial(beyond, name="atmost", is_above=False, is_open=False)),
    "greaterthan": _Entry(partial(beyond, name="greaterthan", is_above=True, is_open=True)),
    "smallerthan": _Entry(partial(beyond, name="smallerthan", is_above=False, is_open=True)),
    "equalto": _Entry(equalto),
    "ininterval": _Entry(ininterval),
    "mutual": _Entry(mutual, "directed"),
    **{
        f"node{letter}{name}": _Entry(partial(term, side=side), suits)
        for letter, (side, suits) in _SIDES.items()
        for name, term in (("covar", covariance), ("sqrtcovar", of_roots))
    },
    **{
        f"{way}{name}": _Entry(partial(term, name=f"{way}{name}"))
        for way in ("transitive", "cyclical")
        for name, term in (("weights", weights), ("ties", closed_ties))
    },
}


def check_name(name: str) -> None:
    known = (*TERMS, *_BY_ATTRIBUTE)
    if name in (*catalogue.TERMS, *catalogue.ALIASES) and name not in known:
        raise InputError(
            f"{name} is a term for ties that are present or absent. Leave out response=, or use a "
            "term for counts: docs/valued-networks.md lists them."
        )
    catalogue.check_name(name, known)


def _by_attribute(call: FormulaCall, net: Network) -> Term:
    """The binary term's covariate, times each tie's value or times whether it has one."""
    args, keywords = call.args, dict(call.keywords)
    form = keywords.pop("form", None)
    if form is None and len(args) > 1 and args[-1] in ("sum", "nonzero"):
        args, form = args[:-1], args[-1]
    with catalogue.named_in_errors(call):
        form = read.one_of("form", form or "sum", ("sum", "nonzero"))
    term = catalogue.build(FormulaCall(call.name, args, keywords), net)
    labels = [
        f"{name[0]}.{form}{label[name.end() :]}" if (name := _NAME_IN_LABEL.match(label)) else label
        for label in term.labels
    ]
    kind = ByValue(Power(1.0) if form == "sum" else _NONZERO, certain(term.kind.covariate))
    variant = ".nonzero" * (form == "nonzero" and labels == list(term.labels))
    return term._replace(labels=labels, kind=kind, unit=_unit(net, form == "sum"), variant=variant)


def _product(left: Term, right: Term) -> Term:
    shapes = [term.kind.shape for term in (left, right) if isinstance(term.kind, ByValue)]
    if len(shapes) == 2 and shapes[0] != shapes[1]:
        raise InputError(
            f"{left.labels[0]}:{right.labels[0]} joins two functions of a tie's value. Give both "
            "terms the same form=."
        )
    return catalogue.product(left, right)


def _needs_counts(term: Term) -> bool:
    """Whether it is undefined for negative values."""
    kind = term.kind
    if isinstance(kind, ByValue):
        has_root = isinstance(kind.shape, Power) and not kind.shape.power.is_integer()
        return has_root or isinstance(kind.shape, Dispersion)
    is_geometric = isinstance(kind, Mutuality) and kind.form == "geometric"
    has_roots = isinstance(kind, Covariance) and kind.takes_roots
    return is_geometric or has_roots or (isinstance(kind, Closure) and kind.threshold is None)


def build(reference: Reference, call: FormulaCall, net: Network) -> list[Term]:
    if call.name == PRODUCT:
        lefts, rights = (build(reference, side, net) for side in call.args)
        return [_product(left, right) for right in rights for left in lefts]
    catalogue.check_is_term(call)
    if call.name in _BY_ATTRIBUTE:
        return [_by_attribute(call, net)]
    found = catalogue.called(TERMS[call.name].term, call, net, TERMS[call.name].suits)
    if reference.low < 0 and any(map(_needs_counts, found)):
        raise InputError(
            f"{found[0].labels[0]} is not defined for the negative values of {reference}."
        )
    return found
