"""How alike sites are at several distances, for the predictive check.

A distance is the least number of steps from neighbour to neighbour. Over the P ordered pairs at one
distance, Moran's I is sum(d_i d_j) / (P mean(d^2)), where d is a value less the mean. Join counts
are the numbers of those pairs with given values (Cliff and Ord, Spatial Processes, 1981).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from diisjax.families.lattices.sites import Sites
from diisjax.runtime.types import Floats, Ints

_FURTHEST = 6
_MOST_SOURCES = 5000  # On a larger map, pairs are counted from this many sites and scaled.
_MOST_PAIRS = 2**20  # At one distance, beyond which the further ones are left out.
_AXIS = ", against steps between sites"


class Lags(NamedTuple):
    pairs: list[tuple[Ints, Ints]]  # The two ends of the ordered pairs at each distance.
    scale: float  # From a count of those to the number of pairs on the whole map.


def adjacency_of(sites: Sites) -> sparse.csr_array:
    count = len(sites.slot_of_site)
    own, other, is_real = sites.pairs(np.arange(count))
    ends = (np.broadcast_to(own, is_real.shape)[is_real], other[is_real])
    return sparse.csr_array((np.ones(len(ends[0]), np.float32), ends), (count, count))


def lags_of(sites: Sites) -> Lags:
    ties = adjacency_of(sites)
    count = ties.shape[0]
    sources = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_SOURCES])
    reached = latest = sparse.eye_array(count, format="csr", dtype=np.float32)[sources]
    pairs: list[tuple[Ints, Ints]] = []
    while len(pairs) < _FURTHEST and latest.nnz < _MOST_PAIRS:
        onward = (latest @ ties > 0).astype(np.float32)
        latest = onward - onward * reached
        latest.eliminate_zeros()
        if not latest.nnz:
            break
        reached = reached + latest
        row, column = latest.nonzero()
        pairs.append((sources[row], column))
    return Lags(pairs, count / len(sources) / 2)


def curves(lags: Lags, values: Floats, kind: str) -> dict[str, tuple[Floats, Floats]]:
    """`values` has one for each site, with NaN outside the region. They are of the `kind`
    "binary", "labels" or "measurements"."""
    if not lags.pairs:
        return {}
    steps, found = np.arange(len(lags.pairs)) + 1, {}
    ends = [(values[first], values[second]) for first, second in lags.pairs]
    if kind != "labels":
        mean, variance = np.nanmean(values), np.nanvar(values)
        products = [np.nanmean((first - mean) * (second - mean)) for first, second in ends]
        found["Moran's I"] = np.array(products) / (variance or 1)
    if kind == "binary":
        both = [np.sum((first > 0) & (second > 0)) for first, second in ends]
        found["joins of two presences"] = lags.scale * np.array(both)
    if kind != "measurements":
        unlike = [np.sum(abs(first - second) > 0) for first, second in ends]
        found["joins of unlike values"] = lags.scale * np.array(unlike)
    return {name + _AXIS: (steps, curve) for name, curve in found.items()}
