"""btergm's terms: covariates from the wave before, and from time."""

import numpy as np
from scipy import sparse

from diisjax.models import checks
from diisjax.models.networks import arguments as read
from diisjax.models.networks import kinds
from diisjax.models.networks.arguments import Network
from diisjax.models.networks.several import Union
from diisjax.models.networks.space import numbers_of
from diisjax.models.networks.terms import Term, by_pair
from diisjax.runtime.errors import InputError
from diisjax.runtime.expressions import Expression, evaluate
from diisjax.runtime.syntax import Argument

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


def timecov(
    net: Network,
    x: Argument = None,
    minimum: Argument = 1.0,
    maximum: Argument = None,
    transform: Argument = None,
) -> Term:
    """The first wave has time 1."""
    time = 2.0 + numbers_of(net.sizes) % (len(net.sizes) // getattr(net, "copies", 1))
    is_inside = time >= read.number("minimum", minimum, 0, 1e9)
    is_inside &= maximum is None or time <= read.number("maximum", maximum, 0, 1e9)
    if transform is not None and not isinstance(transform, Expression):
        raise InputError("Write transform as R does, such as function(t) t^2.")
    values = time if transform is None else evaluate(transform, lambda _: time)
    halves = checks.numeric("transform", np.where(is_inside, values, 0) / 2, 1)[:, None]
    kind = kinds.Additive(halves, halves)
    if x is None:
        return Term(["timecov"], kind, True)
    return Term([f"timecov.{x}"], kinds.Product(by_pair(net, net.matrix(x)), kind), True)
