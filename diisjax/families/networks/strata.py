"""Strangers are proposed about as often as their like have ties, as by statnet's `strat`.

A tie that is seldom proposed is seldom let go of, so that uniform proposals would leave the
likeliest ties the slowest. Nodes that are alike to the dyadic terms form a stratum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from diisjax.families.networks import kinds
from diisjax.families.networks.independent import distinct
from diisjax.families.networks.space import DyadSpace
from diisjax.runtime.scalar import below, get
from diisjax.runtime.types import Floats, Ints

_MOST_STRATA = 256
_ENTRIES = 8  # In a row of the table, for each stratum.
_EVEN = 0.1  # The share of the proposals that ignores the terms.
_NEWTON_STEPS = 30


class Strata(NamedTuple):
    of_node: Ints
    members: Ints  # The nodes, stratum by stratum.
    first: Ints  # [strata]: where each begins among them,
    sizes: Ints  # and how many it has.
    table: Ints  # uint8 [strata, entries]: a node picks among these strata with equal chances.
    chances: Floats  # float32 [strata, strata]: of one node of the second, for one of the first.

    def pick(self, node: Array, variates: Array) -> Array:
        """From two variates. It may pick itself."""
        entries = self.table.shape[1]
        place = get(self.of_node, node) * entries + below(variates[0], entries)
        chosen = get(self.table.ravel(), place).astype(jnp.int32)
        place = get(self.first, chosen) + below(variates[1], get(self.sizes, chosen))
        return get(self.members, place)

    def chance(self, node: Array, other: Array) -> Array:
        cell = get(self.of_node, node) * len(self.sizes) + get(self.of_node, other)
        return get(self.chances.ravel(), cell)


def _few_kinds(terms: kinds.Joined, space: DyadSpace) -> tuple[list[kinds.Dyadic], Ints]:
    """As many dyadic terms as leave few enough kinds of node, and each node's kind."""
    kept, kind = list[kinds.Dyadic](), distinct(space.group[:, None])[1]
    dyadic = [part for part in terms.parts if isinstance(part, kinds.Dyadic)]
    for part in sorted(dyadic, key=lambda part: len(distinct(part.traits())[0])):
        finer = distinct(np.column_stack([kind, part.traits()]))[1]
        if finer.max() < _MOST_STRATA:
            kept, kind = [*kept, part], finer
    return kept, kind


def _expected_ties(columns: Floats, pairs: Floats, ties: Floats) -> Floats:
    """By a Poisson regression with a unit ridge, and so of the right size if no more."""
    columns = columns - np.average(columns, 0, pairs)
    columns /= np.sqrt(np.average(columns**2, 0, pairs)) + 1e-9
    columns = np.column_stack([np.ones(len(pairs)), columns])
    expected, coef = pairs * (ties.sum() + 1) / pairs.sum(), np.zeros(columns.shape[1])
    for _ in range(_NEWTON_STEPS):
        information = columns.T * expected @ columns + np.eye(len(coef))
        step = np.linalg.solve(information, columns.T @ (ties - expected) - coef)
        step /= max(np.abs(columns @ step).max(), 1)
        expected, coef = expected * np.exp(columns @ step), coef + step
    return expected


def stratify(terms: kinds.Joined, space: DyadSpace, ties: sparse.csr_array) -> Strata | None:
    """None where the terms tell no nodes apart, or some node has no one to pick."""
    parts, kind = _few_kinds(terms, space)
    sizes, members = np.bincount(kind), np.argsort(kind, kind="stable")
    count, first = len(sizes), np.cumsum(sizes) - sizes
    if not len(np.unique(space.group)) < count <= _MOST_STRATA or space.count.min() == 0:
        return None
    tail, head = np.meshgrid(members[first], members[first + sizes - 1], indexing="ij")
    is_free, seen = space.allows(tail, head), np.zeros((count, count))
    pairs = (np.outer(sizes, sizes) - np.diag(sizes)) * is_free
    np.add.at(seen, tuple(kind[end] for end in ties.nonzero()), 1)
    columns = kinds.Joined(tuple(parts)).at(tail[is_free], head[is_free])
    seen[is_free] = _expected_ties(columns, pairs[is_free], seen[is_free])
    expected = (seen + seen.T) * is_free
    shares = sum(
        weight * own / own.sum(1, keepdims=True)
        for weight, own in ((1 - _EVEN, expected), (_EVEN, pairs))
    )
    # Each stratum that may be picked has at least one entry.
    spare = _ENTRIES * count - is_free.sum(1, keepdims=True)
    entries = np.diff(np.round(np.cumsum(shares, 1) * spare), prepend=0).astype(int) + is_free
    table = np.array([np.repeat(np.arange(count), row) for row in entries], np.uint8)
    chances = (entries / table.shape[1] / sizes).astype(np.float32)
    return Strata._make([*map(np.int32, (kind, members, first, sizes)), table, chances])
