"""The covariates of whole networks, by which `N(~terms, ~lm)` lets coefficients vary."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diisjax.columns.column import Column
from diisjax.families.networks.arguments import Network
from diisjax.families.networks.several import Union
from diisjax.formulas import functions
from diisjax.formulas.calls import Argument, Written, as_tuple
from diisjax.formulas.expressions import read_expression
from diisjax.formulas.tokens import Tokens
from diisjax.inputs import checks
from diisjax.inputs.scales import covariate_units
from diisjax.inputs.trends.design import Design
from diisjax.runtime.errors import InputError, NeedsMoreData

INTERCEPT = "1"


class _Single(NamedTuple):
    """One network, with what was given for it alone and what was given once for all."""

    number: int  # From 1.
    name: str
    own: Network
    shared: Network

    def value(self, name: str) -> object:
        built_in = {"n": len(self.own.nodes), ".NetworkName": self.name}
        built_in |= dict.fromkeys((".NetworkID", ".TimeID", ".Time"), self.number)
        if name in built_in:
            return built_in[name]
        stored = self.own.matrices.get(name)
        if np.isscalar(stored):
            return stored
        for source in (self.shared, self.own):
            if name in source.attributes and len(values := set(source.attribute(name))) == 1:
                return values.pop()
        raise InputError(
            f"Network {self.name} has no single value of {name!r}. Store one as "
            f"graph.graph[{name!r}], or give all its nodes the same one."
        )


def _singles(net: Network) -> list[_Single]:
    if not isinstance(net, Union):
        return [_Single(1, "1", net, net)]
    each = zip(net.parts, net.parts.values(), net.shared, strict=True)
    return [_Single(number, *own) for number, own in enumerate(each, 1)]


def _variable(networks: Sequence[_Single], name: str) -> Column:
    column = Column.of([one.value(name) for one in networks], f"The attribute {name!r}")
    for place in np.flatnonzero(column.is_missing)[:1]:
        raise InputError(f"Network {networks[place].name} has a missing value for {name!r}.")
    return column


def _numbers(name: str, given: Argument, networks: Sequence[_Single]) -> np.ndarray:
    """One for each network, from a formula or from values that R would recycle."""
    if isinstance(given, Written):
        tokens = Tokens(given.text, name)
        tokens.skip_left_side()
        expression = read_expression(tokens)
        tokens.finish()
        column = functions.evaluate(expression, functools.partial(_variable, networks))
        values = checks.numeric(name, functions.numbers(column), 1)
    else:
        values = checks.numeric(name, as_tuple(given), 1)
    if len(networks) % len(values):
        raise InputError(f"{name} has {len(values)} values for {len(networks)} networks.")
    return np.resize(values, len(networks))


def _is_chosen(subset: Argument, networks: Sequence[_Single]) -> np.ndarray:
    if isinstance(subset, Written) or all(isinstance(one, bool) for one in as_tuple(subset)):
        return _numbers("subset", subset, networks) != 0
    numbers = range(1, len(networks) + 1)
    if not all(one in numbers for one in as_tuple(subset)):
        raise InputError(f"subset must be a condition, or numbers from 1 to {len(networks)}.")
    return np.isin(numbers, as_tuple(subset))


class Covariates(NamedTuple):
    """The columns of a linear model. Each node has the values of its network.

    Attributes:
        names: as ergm.multi labels them.
        columns: [nodes, columns]. They are 0 in the networks that the subset leaves out.
        units: of each column, for the default prior.
        offset: [nodes]: what is added to every coefficient.
    """

    names: list[str]
    columns: np.ndarray
    units: np.ndarray
    offset: np.ndarray


def covariates(net: Network, lm: Argument, subset: Argument, offset: Argument) -> Covariates:
    """Whatever the columns learn, they learn from all the networks that are fitted together."""
    if not isinstance(lm, Written) and lm != 1:
        raise InputError(f"lm must be a formula that begins with ~, not {lm!r}.")
    members = [net] if net.pool is None else net.pool.networks
    each = list(map(_singles, members))
    networks = [one for own in each for one in own]
    is_chosen = _is_chosen(subset, networks)
    if not is_chosen.any():
        raise NeedsMoreData("subset leaves out every network.")
    chosen = [one for one, is_kept in zip(networks, is_chosen, strict=True) if is_kept]
    variables = functools.partial(_variable, chosen)
    design = Design.learn(lm.text if isinstance(lm, Written) else "~1", variables)
    net.levels_seen.add((design.spelled(),))
    found, own_offset = design.columns(variables, len(chosen))

    table = np.zeros((len(networks), len(found) + 1))
    table[is_chosen] = np.column_stack([*found.values(), own_offset])
    table[:, -1] += is_chosen * _numbers("offset", offset, networks)
    rows = np.split(table, np.cumsum([len(own) for own in each])[:-1])
    by_node = [  # A separable model holds each of its networks twice.
        np.repeat(np.tile(own, (len(member.sizes) // len(own), 1)), member.sizes, 0)
        for own, member in zip(rows, members, strict=True)
    ]
    own_rows = net.own_part(np.concatenate(by_node))
    names = [INTERCEPT if name == "(Intercept)" else name for name in found]
    units = np.asarray(covariate_units(table[is_chosen, :-1])[0])
    return Covariates(names, own_rows[:, :-1], units, own_rows[:, -1])
