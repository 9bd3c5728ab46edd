"""Networks far from the data, which may outweigh all those that resemble it.

A term such as `mutual("product")` grows faster with the values than a Poisson reference falls. With
a positive coefficient the normalizer is then infinite, and yet chains that start at the data may
stay near it for ever. So the weights of some networks with astronomical values are computed
outright. The same test finds a phase in which the ties of a clique are large, but finite.
"""

from collections.abc import Callable, Iterator

import numpy as np

from diisjax.families.networks.formula import Formula
from diisjax.families.networks.valued.shapes import Reference
from diisjax.runtime.types import Floats, Ints

_ASTRONOMICAL = 2.0**332  # About 1e100, whose cube is still a float.
_LARGEST = 1e300
# The cliques that are weighed have one in so many of the nodes, and ties of so many values. A phase
# between two of them may be missed.
_CLIQUES, _LEVELS = (8, 3, 1), 8
_MOST_SINGLED_OUT = 16  # Pairs at which a covariate is lowest or highest.


def _patterns(formula: Formula, pairs: Ints) -> Iterator[np.ndarray]:
    """The places among the `pairs` of the ties that grow together: one tie, a returned one, a star
    and a triangle. Each kind of term grows fastest along one of these, or in the whole network."""
    tail, head = pairs[:, 0], pairs[:, 1]
    some = np.arange(0, len(pairs), 1 + len(pairs) // 2**14)
    covariates = formula.kinds.at(tail[some], head[some])
    singled_out = np.unique(some[[*covariates.argmin(0), *covariates.argmax(0)]])
    for place in singled_out[:_MOST_SINGLED_OUT]:
        yield np.array([place])
        yield np.flatnonzero(np.isin(tail, pairs[place, :2]) & np.isin(head, pairs[place, :2]))
    centre = np.bincount(tail).argmax()
    yield from (np.flatnonzero(tail == centre), np.flatnonzero(head == np.bincount(head).argmax()))
    corners = [centre, *head[tail == centre][:2]]
    yield np.flatnonzero(np.isin(tail, corners) & np.isin(head, corners))


def statistics_of_extremes(
    formula: Formula,
    reference: Reference,
    pairs: Ints,
    seen: np.ndarray,
    total: Callable[[Ints, float], Floats],
) -> np.ndarray:
    """[networks, statistics]. `total` gives them for the network with one value at some `pairs`,
    and `seen` are the data's values."""
    top = 4 * seen.max() + 4 if reference.high is None else reference.high
    usual = np.mean(seen[seen > 0]) if seen.max() > 0 else 1
    levels = np.unique(np.rint(np.geomspace(usual, max(top, 1), _LEVELS)).clip(max=top))
    nodes = np.unique(pairs[:, :2])
    groups = (nodes[: len(nodes) // part] for part in _CLIQUES)
    cliques = [pairs[np.isin(pairs[:, :2], group).all(1)] for group in groups]
    has_phases = formula.kinds.is_dependent.any()
    each = [(own, level) for own in cliques for level in levels if has_phases and len(own)]
    if reference.high is None:
        each += [(pairs[own], _ASTRONOMICAL) for own in _patterns(formula, pairs)]
        each.append((pairs, _ASTRONOMICAL))
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.reshape([total(*own) for own in each], (-1, formula.kinds.size))
    found = np.nan_to_num(found).clip(-_LARGEST, _LARGEST)
    return np.where(formula.forbids(found)[:, None], np.nan, found)
