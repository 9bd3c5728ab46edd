"""From a valued network and its formula to the fields of its model."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from diisjax.families.networks import building, views
from diisjax.families.networks.arguments import Network
from diisjax.families.networks.building import Reading
from diisjax.families.networks.constraints import free_pairs, read_constraints, space_for
from diisjax.families.networks.formula import Formula, Parsed, formula_of, prior_scales
from diisjax.families.networks.independent import listed
from diisjax.families.networks.operators import terms_of
from diisjax.families.networks.several import MOST_DENSE
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.terms import Term, each_tie
from diisjax.families.networks.valued import extremes, independent, terms
from diisjax.families.networks.valued.kinds import ByValue
from diisjax.families.networks.valued.proposals import Tuning
from diisjax.families.networks.valued.shapes import MOST_VALUE, Reference, read_reference
from diisjax.modelling.learning import Built, require_same
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, Ints, certain

# Chains start with every pair tied only in networks up to this size. In a larger one that would
# take long to undo, and `extremes.py` tells whether it would last.
MOST_FILLED = 64
# Pairs with a tie, and as many without, for the pseudo-likelihood. More place the search's start
# more exactly, and each takes a change statistic for every value.
_MOST_REGRESSED = 4096


class Networks(NamedTuple):
    values: Ints  # [networks, nodes * width], as `tables.py` lays them out.
    statistics: Floats


def likely_range(reference: Reference, largest: int, times: int) -> tuple[int, int]:
    """Without an upper bound, it ends some `times` beyond the data's `largest` value."""
    return reference.low, times * (largest + 10) if reference.high is None else reference.high


def _check_values(net: Network, reference: Reference, pairs: Ints, seen: np.ndarray) -> None:
    if len(net.nodes) * max(net.sizes) > MOST_DENSE**2:
        raise InputError(f"A valued network may have up to {MOST_DENSE:,} nodes, or several fewer.")
    high = MOST_VALUE if reference.high is None else reference.high
    for place in np.flatnonzero((seen % 1 != 0) | (seen < reference.low) | (seen > high))[:1]:
        tail, head = (net.nodes[end] for end in pairs[place, :2].tolist())
        raise InputError(
            f"The tie between {tail!r} and {head!r} has the value {seen[place]:g}, but the "
            f"reference {reference} takes whole numbers from {reference.low} to {high:,}. Choose "
            "another reference=, or count in larger units and round."
        )


def _at(matrix: sparse.csr_array, pairs: Ints) -> np.ndarray:
    return np.asarray(matrix[pairs[:, 0], pairs[:, 1]]) if len(pairs) else np.zeros(0)


def _with_values(
    base: sparse.csr_array, space: DyadSpace, pairs: Ints, values: Floats | float
) -> sparse.csr_array:
    def placed(own: Floats | float) -> sparse.csr_array:
        matrix = sparse.csr_array((own * np.ones(len(pairs)), pairs.T[:2]), base.shape)
        return matrix if space.directed else matrix + matrix.T

    return base - base * placed(1.0) + placed(values)


def _listed(space: DyadSpace, pairs: Ints) -> Ints:
    """As `Rules.pairs`."""
    is_listed = sparse.csr_array((np.ones(len(pairs), bool), pairs.T), (space.nodes,) * 2)
    return np.column_stack([pairs, _at(is_listed.T.tocsr(), pairs)]).astype(np.int32)


def _total(formula: Formula, space: DyadSpace, ties: sparse.csr_array) -> Floats:
    return formula.kinds.total(views.Sparse(space, ties))


def _starts(
    formula: Formula, space: DyadSpace, net: Network, each: list[sparse.csr_array]
) -> Networks:
    """The data takes the place of a network that an offset of -inf rules out."""
    totals = np.array([_total(formula, space, own) for own in each])
    is_broken = formula.forbids(totals)
    tables = np.array([net.by_network(own, np.int32).ravel() for own in each])
    which = np.where(is_broken, 0, np.arange(len(each)))
    return Networks(tables[which], totals[which])


def _regressed(space: DyadSpace, pairs: Ints, seen: np.ndarray, size: int) -> tuple[Ints, Floats]:
    """Some of the pairs, and how many each stands for."""
    places, weights = independent.some_of(seen, min(_MOST_REGRESSED, 16 * _MOST_REGRESSED // size))
    return _listed(space, pairs[places]), weights


def _check_is_bounded(reference: Reference, found: np.ndarray) -> None:
    """`found` are the statistics of the extreme networks, of which the last is the largest."""
    if reference.name == "Geometric" and np.all(np.abs(found[-1]) < float(MOST_VALUE) ** 4):
        raise InputError(
            "Under a Geometric reference, nothing in this formula keeps the values from growing, "
            "so the normalizer is infinite. Add the term sum."
        )


def _build_one(reading: Reading, net: Network) -> tuple[Parsed, dict[str, object]]:
    reference, ties = read_reference(certain(reading.reference)), certain(net.ties)
    binary = dataclasses.replace(net, ties=ties != 0)
    limits = read_constraints(reading.constraints, binary)
    if limits.bounds or limits.conserved:
        raise InputError(
            "A valued network takes no constraint on degrees or on the number of ties."
        )
    space = space_for(binary, limits)
    every, pairs = (free_pairs(net, space, fixed) for fixed in (None, limits.fixed))
    is_known = _at(certain(net.unseen), every) == 0
    _check_values(net, reference, every[is_known], _at(ties, every[is_known]))
    is_seen = _at(certain(net.unseen), pairs) == 0
    if not is_seen.any():
        raise InputError("No tie was observed: all are missing, so nothing can be fitted.")

    found = terms_of(reading.calls, net, reading.builder(functools.partial(terms.build, reference)))
    found.append(Term([str(reference)], ByValue(reference, each_tie(net)), fixed=np.ones(1)))
    parsed = formula_of(found, net, space, reading.offset_coef)
    formula, seen, unseen = parsed.formula, _at(ties, pairs[is_seen]), pairs[~is_seen]

    largest = int(np.abs(seen).max())
    low, high = likely_range(reference, largest, 2)
    data = _with_values(ties, space, every[~is_known], reference.nearest_to_zero)
    emptied = _with_values(data, space, pairs, reference.nearest_to_zero)
    raised = np.clip(2 * _at(data, pairs), low, high)
    typical = min(2 * int(np.median(np.append(seen[seen > 0], 1))), high)
    if space.largest <= MOST_FILLED:
        raised = np.maximum(raised, typical)
    each = [data, emptied, _with_values(data, space, pairs, raised)]
    each += [_with_values(data, space, unseen, typical)] * bool(len(unseen))

    def total(some: Ints, value: float) -> Floats:
        return _total(formula, space, _with_values(emptied, space, some, value))

    far = extremes.statistics_of_extremes(formula, reference, pairs, seen, total)
    _check_is_bounded(reference, far)
    starts = _starts(formula, space, net, each)
    mode, fitted = independent.mode(
        formula, pairs[is_seen], seen, (low, high), prior_scales([parsed])
    )
    return parsed, {
        "formula": formula,
        "space": space,
        "reference": reference,
        "starts": starts,
        "pairs": _listed(space, pairs),
        "unseen": _listed(space, unseen) if len(unseen) else None,
        "tuning": Tuning.of(seen, fitted, space.nodes),
        "regressed": _regressed(space, pairs[is_seen], seen, formula.kinds.size),
        "sums": tuple(
            listed(formula.kinds, own[:, 0], own[:, 1], 1.0) if len(own) else None
            for own in (pairs, unseen)
        ),
        "mode": mode,
        "extremes": far,
        "emptied": _total(formula, space, emptied),
        "observed": starts.statistics[0, : len(formula.labels)],
        # Rounded up to a power of two, so that more models share their compiled code.
        "largest": 2 ** largest.bit_length(),
        "room": 8,
        "tie_share": 4.0 ** -int(np.log(len(seen) / (np.count_nonzero(seen) + 1) + 1) / np.log(4)),
        "is_held": False,
    }


def build(readings: Sequence[Reading]) -> Built:
    require_same("reference", [str(read_reference(certain(own.reference))) for own in readings])
    return building.build_together(readings, _build_one)
