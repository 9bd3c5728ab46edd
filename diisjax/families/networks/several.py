"""Several networks as one, with no tie between them. A series is that of its transitions."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from scipy import sparse

from diisjax.columns.spelling import spelled
from diisjax.families.networks.arguments import Network
from diisjax.families.networks.space import firsts_of
from diisjax.formulas.calls import Argument
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.linalg import padded_to
from diisjax.runtime.types import Floats, Ints, certain

MOST_DENSE = 2000  # Nodes beyond which users get sparse matrices.
_MOST_CELLS = 2**28  # Of one edge covariate, over all the networks.


@dataclasses.dataclass(frozen=True)
class Part(Network):
    """Some of a network's nodes."""

    _: dataclasses.KW_ONLY
    whole: Network
    kept: Ints

    @classmethod
    def of(cls, whole: Network, kept: Ints) -> "Part":
        nodes = [whole.nodes[k] for k in kept.tolist()]
        columns = {name: whole.attribute(name) for name in whole.attributes}
        ties, unseen = (None if x is None else x[kept][:, kept] for x in (whole.ties, whole.unseen))
        return cls(
            nodes,
            whole.directed,
            {name: [one[k] for k in kept.tolist()] for name, one in columns.items()},
            whole.matrices,
            nodes,
            None if whole.modes is None else whole.modes[kept],
            unseen,
            ties=ties,
            whole=whole,
            kept=kept,
        )

    def matrix(self, name: Argument, attribute: str | None = None) -> np.ndarray:
        return self.whole.matrix(name, attribute)[np.ix_(self.kept, self.kept)]


@dataclasses.dataclass(frozen=True)
class Union(Network):
    _: dataclasses.KW_ONLY
    parts: Mapping[str, Network]
    shared: Sequence[Network]  # For each part, what was given once for all of them.
    # In a series, the ties of the earlier waves by their lag, and the pairs unseen in any of them.
    earlier: Mapping[int, sparse.csr_array] = dataclasses.field(default_factory=dict)
    unknown_before: sparse.csr_array | None = None
    copies: int = 1  # 2 in a separable model: where ties form, and then where they persist.

    @classmethod
    def of(
        cls, parts: Mapping[str, Network], shared: Sequence[Network], copies: int = 1
    ) -> "Union":
        each, common = [*parts.values()] * copies, [*shared] * copies
        attributes = {}
        for name in dict.fromkeys(name for net in each + common for name in net.attributes):
            sources = [b if name in b.attributes else a for a, b in zip(each, common, strict=True)]
            columns = [
                net.attribute(name) if name in net.attributes else [None] * len(net.nodes)
                for net in sources
            ]
            attributes[name] = [value for column in columns for value in column]
        return cls(
            [node for net in each for node in net.nodes],
            each[0].directed,
            attributes,
            {},
            None,
            None if each[0].modes is None else np.concatenate([net.modes for net in each]),
            side_by_side([net.unseen for net in each]),
            ties=side_by_side([net.ties for net in each]),
            parts=parts,
            shared=shared,
            copies=copies,
        )

    @property
    def previous(self) -> sparse.csr_array | None:
        """The ties of the latest wave that the model looks back at. None outside a series."""
        return self.earlier[min(self.earlier)] if self.earlier else None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(net.nodes) for net in self.parts.values()) * self.copies

    def matrix(self, name: Argument, attribute: str | None = None) -> np.ndarray:
        if len(self.nodes) * max(self.sizes) > _MOST_CELLS:
            raise InputError("The networks are too large for an edge covariate. Fit fewer.")
        rows = []
        for (label, own), common in zip(self.parts.items(), self.shared, strict=True):
            try:
                matrix = (common if name in common.matrices else own).matrix(name, attribute)
            except InputError as error:
                raise InputError(f"For network {label}: {error}") from None
            rows.append(np.pad(matrix, ((0, 0), (0, max(self.sizes) - len(matrix)))))
        return np.concatenate(rows * self.copies)


def side_by_side(matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    joined = sparse.csr_array(sparse.block_diag([*map(sparse.coo_array, matrices)]))
    joined.eliminate_zeros()
    return joined


def places_among(names: Sequence[object], wanted: Sequence[object]) -> Ints:
    """-1 for one that is not there."""
    place = {spelled(name): k for k, name in enumerate(names)}
    return np.array([place.get(spelled(name), -1) for name in wanted], int)


def transitions(waves: Union, lags: Sequence[int], is_separable: bool) -> Union:
    """Each wave that has earlier ones at all the `lags`, on the nodes that those have too."""
    each = [*waves.parts.items()]
    if len(each) <= max(lags):
        raise InputError(f"A lag of {max(lags)} needs more than {max(lags)} waves.")
    parts, shared, before = {}, [], {lag: list[Part]() for lag in lags}
    for time, (name, new) in list(enumerate(each))[max(lags) :]:
        olds = [each[time - lag][1] for lag in lags]
        places = np.array([places_among(old.nodes, new.nodes) for old in olds])
        kept = np.flatnonzero(places.min(0) >= 0)
        if len(kept) < 2:
            raise InputError(
                f"Wave {name} has no pair of nodes in common with the one before it. Nodes are "
                "matched by name, so spell them alike."
            )
        parts[name] = Part.of(new, kept)
        shared.append(Part.of(waves.shared[time], kept))
        for lag, old, own in zip(lags, olds, places, strict=True):
            before[lag].append(Part.of(old, own[kept]))
    union = Union.of(parts, shared, 1 + is_separable)
    earlier = {
        lag: side_by_side([net.ties for net in nets] * union.copies).astype(int)
        for lag, nets in before.items()
    }
    by_lag = [side_by_side([net.unseen for net in nets] * union.copies) for nets in before.values()]
    previous, unknown = earlier[min(lags)], (sum(by_lag[1:], by_lag[0]) > 0).astype(int)
    if unknown.nnz:
        notice(
            "Some pairs were not observed in a wave. In the next one they are taken as given, and "
            "as without a tie if that was not observed either."
        )
    assert union.ties is not None and union.unseen is not None
    ties, unseen = union.ties.astype(int), union.unseen.astype(int)
    unseen = unseen - unseen * unknown
    if is_separable:
        forms, persists = (
            sparse.diags_array(np.repeat(half, len(union.nodes) // 2), dtype=int)
            for half in ([1, 0], [0, 1])
        )
        ties = forms @ (ties + previous - ties * previous) + persists @ (
            ties * (previous + unknown)
        )
        unseen = forms @ (unseen - unseen * previous) + persists @ (unseen * previous)
    return dataclasses.replace(
        union, ties=ties > 0, unseen=unseen > 0, earlier=earlier, unknown_before=unknown
    )


class Waves(NamedTuple):
    """What pictures and checks need to know of a series.

    Attributes:
        identities: for each node of each modelled wave, a number that it has in all of them.
        before: [ties, 2], between those nodes, in the wave before. Rows of -1 fill it up to a power
            of two, so that series of one size share their compiled code.
    """

    identities: Ints
    before: Ints

    @classmethod
    def of(cls, union: Union) -> "Waves | None":
        if union.previous is None:
            return None
        count = len(union.nodes) // union.copies
        identities = np.unique(list(map(spelled, union.nodes[:count])), return_inverse=True)[1]
        ties = np.transpose(union.previous[:count].nonzero()).astype(np.int32)
        return cls(identities.astype(np.int32), padded_to(ties, (2 ** len(ties).bit_length(),), -1))


class Collection(eqx.Module):
    """What it takes to give users' networks back."""

    names: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    carried: Ints | None  # In a separable model, [ties, 2]: those that count in both halves.
    waves: Waves | None = None  # Of a series.

    @classmethod
    def of(cls, union: Union) -> "Collection":
        carried = None
        if union.copies > 1:
            assert union.previous is not None and union.ties is not None
            half = len(union.nodes) // 2
            both = (union.previous + union.unknown_before * union.ties)[:half]
            carried = np.transpose(both.nonzero()).astype(np.int32)
        return cls(tuple(union.parts), union.sizes[: len(union.parts)], carried, Waves.of(union))

    def ties_before(self) -> sparse.csr_array:
        """Of the wave before each of a series, side by side."""
        ends = np.asarray(certain(self.waves).before)
        ends = ends[ends[:, 0] >= 0]
        return sparse.csr_array((np.ones(len(ends), int), tuple(ends.T)), (sum(self.sizes),) * 2)

    def merged(self, ties: sparse.csr_array) -> sparse.csr_array:
        """The networks side by side. A separable model's have the ties that formed or persisted."""
        if self.carried is None:
            return ties
        half, ends = sum(self.sizes), tuple(np.asarray(self.carried).T)
        carried = sparse.csr_array((np.ones(len(self.carried), np.int8), ends), (half, half))
        return ties[:half, :half] + ties[half:, half:] - carried

    def apart(
        self, stack: Sequence[sparse.csr_array]
    ) -> dict[str, Floats | list[sparse.csr_array]]:
        """By name, from several values of `merged`."""
        spans = zip(self.names, np.cumsum(self.sizes).tolist(), self.sizes, strict=True)
        if max(self.sizes) > MOST_DENSE:
            return {k: [one[b - n : b, b - n : b] for one in stack] for k, b, n in spans}
        first = firsts_of(self.sizes)
        table = np.zeros((len(stack), len(first), max(self.sizes)), stack[0].dtype)
        for own, one in zip(table, stack, strict=True):
            cells = one.tocoo()
            own[cells.row, cells.col - first[cells.row]] = cells.data
        return dict(self.split(table))

    def split(self, rows: Floats) -> dict[str, Floats]:
        """By name, from [n, nodes, the nodes of the largest network]."""
        spans = zip(self.names, np.cumsum(self.sizes).tolist(), self.sizes, strict=True)
        return {name: rows[:, stop - size : stop, :size] for name, stop, size in spans}

    def apart_dense(self, ties: Array) -> dict[str, Floats]:
        """The same under a trace, from [n, nodes, nodes] that are not merged yet."""
        if self.carried is not None:
            half = sum(self.sizes)
            ties = (ties[:, :half, :half] + ties[:, half:, half:]).at[:, *self.carried.T].add(-1)
        spans = zip(self.names, np.cumsum(self.sizes).tolist(), self.sizes, strict=True)
        return {name: ties[:, b - n : b, b - n : b] for name, b, n in spans}
