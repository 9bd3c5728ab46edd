"""Which pairs of nodes can have a tie."""

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from diisjax.runtime.types import Bools, Count, Ints


def numbers_of(sizes: tuple[int, ...]) -> np.ndarray:
    """For each node, the number of its network."""
    return np.repeat(np.arange(len(sizes)), sizes)


def firsts_of(sizes: tuple[int, ...]) -> np.ndarray:
    """For each node, the first node of its network."""
    return np.repeat(np.cumsum(sizes) - sizes, sizes).astype(np.int32)


class DyadSpace(eqx.Module):
    """Nodes fall into groups, by their block and their mode.

    A node's possible partners are `members[first[node] :][: count[node]]`; in a one-mode network
    that list has one more entry, as it holds the node too.
    """

    group: Ints  # [nodes]: twice the block, plus 1 in the second mode.
    members: Ints
    first: Ints
    count: Ints
    directed: bool = eqx.field(static=True)
    is_two_mode: bool = eqx.field(static=True)
    sizes: tuple[int, ...] | None = eqx.field(static=True, default=None)  # Of several networks.
    conserved: str | None = eqx.field(static=True, default=None)  # "edges" or "odegrees"
    listed: Ints | None = None  # [pairs, 2]: free ones that lie among many that are fixed.

    @classmethod
    def build(
        cls,
        nodes: int,
        directed: bool,
        blocks: Ints | None = None,
        modes: Ints | None = None,
        sizes: tuple[int, ...] | None = None,
    ) -> "DyadSpace":
        """Several networks lie one after the other, and are blocks too."""
        group = numbers_of(sizes or (nodes,)) * nodes + (0 if blocks is None else blocks)
        group = 2 * np.unique(group, return_inverse=True)[1]
        group += 0 if modes is None else modes
        members, wanted = np.argsort(group, kind="stable"), group ^ (modes is not None)
        first, stop = (np.searchsorted(group[members], wanted, side) for side in ("left", "right"))
        arrays = (group, members, first, stop - first - (modes is None))
        narrow: list[PyTree] = [array.astype(np.int32) for array in arrays]
        group, members, first, count = narrow
        return cls(group, members, first, count, directed, modes is not None, sizes)

    @property
    def nodes(self) -> int:
        return int(self.group.shape[-1])

    @property
    def largest(self) -> int:
        """The nodes in the largest network."""
        return max(self.sizes or (self.nodes,))

    @property
    def modes(self) -> Ints | None:
        return self.group % 2 if self.is_two_mode else None

    @property
    def pairs(self) -> Count:
        return self.count.sum(dtype=int) / (1 if self.directed else 2)

    @property
    def most_pairs(self) -> int:
        """As `pairs`, were there no blocks or modes. It is known under a trace too."""
        return self.nodes * (self.nodes - 1) // (1 if self.directed else 2)

    def allows(self, tail: Ints, head: Ints) -> Bools:
        return (self.group[tail] == self.group[head] ^ self.is_two_mode) & (tail != head)

    def some_pairs(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """All ordered pairs, or a sample of them that is the same each time."""
        ends = np.cumsum(self.count, dtype=int)
        chosen = np.arange(min(most, ends[-1]))
        if ends[-1] > most:
            chosen = np.random.default_rng(0).integers(ends[-1], size=most)
        tail = np.searchsorted(ends, chosen, "right")
        place = self.first[tail] + chosen - (ends - self.count)[tail]
        if not self.is_two_mode:
            place += self.members[place] >= tail
        return tail, np.asarray(self.members[place], int)
