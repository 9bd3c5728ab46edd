"""Where a network's chains and its search begin."""

import numpy as np
from jaxtyping import PyTree
from scipy import sparse, special

from diisjax.families.networks import independent, jumps, kinds, neighbours, views
from diisjax.families.networks.formula import FORBIDDEN, Formula
from diisjax.families.networks.independent import Pairs
from diisjax.families.networks.neighbours import HEADER
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.toggles import Networks
from diisjax.runtime.types import Bools, Floats, Ints

TINY_NETWORK = 20  # Nodes up to which 32 chains share the overhead of a step.
_SAMPLED_PAIRS = 1_000_000


def matrix(space: DyadSpace, ends: Ints) -> sparse.csr_array:
    """From [2, ties]."""
    ties = sparse.csr_array((np.ones(len(ends[0]), int), tuple(ends)), shape=(space.nodes,) * 2)
    return ties if space.directed else ((ties + ties.T) > 0).astype(int)


def _width(space: DyadSpace, ties: sparse.csr_array) -> int:
    """Room for a node's neighbours: only a degenerate model comes near it."""
    wanted, most = 16 * (2 + int(((ties + ties.T) > 0).sum(1).max()) // 4), space.largest - 1
    return HEADER + (most if space.largest <= jumps.MOST_NODES else min(most, wanted))


def shifts(formula: Formula, tail: Ints, head: Ints) -> Floats:
    """What the offsets add to these ties' log odds, as far as their ends alone decide that."""
    if not len(formula.offsets):
        return np.zeros(len(tail))
    return kinds.Joined(formula.offset_parts).at(tail, head) @ formula.offsets


def is_free(shift: Floats) -> Bools:
    return np.abs(shift) < -FORBIDDEN / 2


def pairs_of_blocks(formula: Formula, space: DyadSpace) -> Ints | None:
    """The free ones, [pairs, 2], if the blocks are several and small enough for jumps."""
    own = np.bincount(space.group // 2)
    if len(own) == 1 or own.max() > TINY_NETWORK or space.conserved:
        return None
    tail, head = space.some_pairs(space.nodes**2)
    is_kept = is_free(shifts(formula, tail, head)) & (space.directed | (tail < head))
    return np.column_stack([tail, head])[is_kept].astype(np.int32) if is_kept.any() else None


def networks(
    formula: Formula, space: DyadSpace, ties: sparse.csr_array, has_small_blocks: bool
) -> tuple[Networks, Floats | None]:
    """The data and the two extremes, or the data again in place of one that is ruled out.

    Also the `pulls` of a network that is small enough to jump as a whole.
    """
    total = lambda one: formula.kinds.total(views.Sparse(space, one))  # noqa: E731
    some = lambda ends, kept: matrix(space, np.array(ends)[:, kept])  # noqa: E731
    seen, pulls = ties.nonzero(), None
    each = [ties, some(seen, ~is_free(shifts(formula, *seen))), ties]
    has_jumps = space.nodes <= jumps.MOST_NODES and not (space.sizes or space.conserved)
    has_jumps &= not has_small_blocks
    if has_jumps or has_small_blocks or space.largest <= TINY_NETWORK:
        pairs = space.some_pairs(space.nodes**2)
        free = np.flatnonzero(is_free(shifts(formula, *pairs)))
        each[2], one = each[1] + some(pairs, free), some(pairs, free[:1])
        if has_jumps:
            pulls = np.array([total(a) - total(a - one) for a in (each[1] + one, each[2])])
    totals = np.array([total(one) for one in each])
    broken = (totals - totals[0])[:, len(formula.labels) :] @ (formula.offsets <= FORBIDDEN)
    which = np.arange(3) * (broken < 0.5) * (not space.conserved)
    tables: PyTree = np.array([neighbours.from_sparse(each[k], _width(space, ties)) for k in which])
    return Networks(tables, totals[which]), pulls


def log_odds(formula: Formula, space: DyadSpace, ties: sparse.csr_array, unseen: Ints) -> Floats:
    """For each intercept, the coefficient that gives the data's density beside the offsets."""
    pairs, found = space.some_pairs(_SAMPLED_PAIRS), []
    seen, once = ties.nonzero(), 1 if space.directed else 0.5
    for kind in formula.parts(formula.intercepts):
        assert isinstance(kind, kinds.Dyadic)
        signs, shift = kind.at(*pairs)[:, 0], shifts(formula, *pairs)
        counts = (signs != 0) & is_free(shift)
        tied, missing = (
            np.sum((kind.at(*ends)[:, 0] != 0) & is_free(shifts(formula, *ends)))
            for ends in (seen, unseen.T)
        )
        chances = max(space.pairs * counts.mean() - missing, tied * once)
        level = special.logsumexp(shift[counts], b=1 / counts.sum()) if counts.any() else 0
        found.append(
            np.sign(signs.sum()) * (special.logit((tied * once + 0.5) / (chances + 1)) - level)
        )
    return np.array(found)


def summed(
    terms: kinds.Joined, space: DyadSpace, unseen: Ints
) -> tuple[Pairs | None, Pairs | None]:
    """All pairs and the unseen ones, if their ties are independent."""
    if terms.is_dependent.any() or space.conserved:
        return None, None
    missing = independent.listed(terms, unseen[:, 0], unseen[:, 1], 1.0) if len(unseen) else None
    return independent.every_pair(terms, space), missing
