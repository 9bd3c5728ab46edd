"""How well each wave of a series is foreseen from the one before it."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from diisjax.families.networks.several import Collection, side_by_side
from diisjax.families.networks.space import DyadSpace
from diisjax.modelling.parts import Data, PrecisionRecall
from diisjax.runtime.types import Floats


def _curve(scores: sparse.csr_array, ties: sparse.csr_array, pairs: int) -> PrecisionRecall:
    """The `pairs` are called ties in the order of their `scores`, of which most are 0."""
    cells = scores.tocoo()
    levels, level = np.unique(-cells.data, return_inverse=True)
    is_tie = ties[cells.row, cells.col] if cells.nnz else np.zeros(0)
    hits = np.append(np.cumsum(np.bincount(level, is_tie, len(levels))), ties.sum())
    called = np.append(np.cumsum(np.bincount(level, minlength=len(levels))), pairs)
    return PrecisionRecall(hits / ties.sum(), hits / called)


def _without(values: sparse.csr_array, pairs: sparse.csr_array) -> sparse.csr_array:
    kept = values - values * (pairs > 0)
    kept.eliminate_zeros()
    return kept


def _pair_count(modes: Floats | None, size: int) -> int:
    """Of ordered pairs, as a symmetric matrix holds each tie twice."""
    return size * (size - 1) if modes is None else 2 * int(modes.sum()) * int(size - modes.sum())


def precision_and_recall(
    space: DyadSpace, collection: Collection, observed: Data, simulated: Iterable[Data]
) -> dict[str, PrecisionRecall]:
    """For all ties, and for the new ones among the pairs that had none, over all the waves.

    A pair's score is the number of simulations in which it has a tie. Pairs that were not observed
    are left out.
    """
    seen = side_by_side(list(observed.values())).astype(float)
    scores = sparse.csr_array(seen.shape)
    for one in simulated:
        scores += side_by_side(list(one.values()))
    unseen = seen.copy()
    unseen.data, seen.data = 1.0 * np.isnan(seen.data), np.nan_to_num(seen.data)
    stops = np.cumsum(collection.sizes)
    pairs = sum(
        _pair_count(None if space.modes is None else space.modes[stop - size : stop], size)
        for stop, size in zip(stops, collection.sizes, strict=True)
    )
    found = {}
    for name, left_out in (("all ties", unseen), ("new ties", unseen + collection.ties_before())):
        if (ties := _without(seen, left_out)).nnz:
            count = pairs - int((left_out > 0).sum())
            found[f"{name} of the next wave"] = _curve(_without(scores, left_out), ties, count)
    return found
