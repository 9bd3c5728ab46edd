"""Which pairs of nodes can have a tie."""

from typing import Any

import equinox as eqx
import numpy as np


class Space(eqx.Module):
    """Nodes fall into groups, by their block and their mode.

    A node's possible partners are `members[first[node] :][: count[node]]`; in a one-mode network
    that list has one more entry, as it holds the node too.
    """

    group: Any  # [nodes]: twice the block, plus 1 in the second mode.
    members: Any
    first: Any
    count: Any
    directed: bool = eqx.field(static=True)
    is_two_mode: bool = eqx.field(static=True)

    @classmethod
    def build(cls, nodes: int, directed: bool, blocks: Any = None, modes: Any = None) -> "Space":
        group = np.zeros(nodes, int) + (0 if blocks is None else 2 * blocks)
        group += 0 if modes is None else modes
        members, wanted = np.argsort(group, kind="stable"), group ^ (modes is not None)
        first, stop = (np.searchsorted(group[members], wanted, side) for side in ("left", "right"))
        arrays = (group, members, first, stop - first - (modes is None))
        narrow: list[Any] = [array.astype(np.int32) for array in arrays]
        group, members, first, count = narrow
        return cls(group, members, first, count, directed, modes is not None)

    @property
    def nodes(self) -> int:
        return int(self.group.shape[-1])

    @property
    def pairs(self) -> Any:
        return self.count.sum(dtype=int) / (1 if self.directed else 2)

    @property
    def most_pairs(self) -> int:
        """As `pairs`, were there no blocks or modes. It is known under a trace too."""
        return self.nodes * (self.nodes - 1) // (1 if self.directed else 2)

    def allows(self, tail: Any, head: Any) -> Any:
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
        return tail, self.members[place].astype(int)
