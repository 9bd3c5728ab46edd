"""A check, made while drawing, of the upper bounds on which perfect sampling rests.

The bound S on the weight w = pi / q in an annulus comes from a Monte Carlo sample, and is not
proved. Where w > S, rejection sampling gives the density S q in place of pi. With r = w / S, the
share of the target that goes missing in this way is

    integral of max(pi - S q, 0) / integral of pi = E_q[max(r - 1, 0)] / E_q[r].

Every proposal evaluates r anyway, so both expectations are estimated at no further cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.runtime.types import Flag


class Audit(NamedTuple):
    """A summary of the ratios r over the proposals of one block of draws.

    Attributes:
        moves: the number of proposals.
        violations: the number of them with r > 1.
        misplaced: the sum of max(r - 1, 0).
        draws: the sum of r, which is the number of draws that correct bounds would have given.
        worst: the largest r.
    """

    moves: Array
    violations: Array
    misplaced: Array
    draws: Array
    worst: Array

    @classmethod
    def empty(cls) -> "Audit":
        """Return the audit of a sampler that uses no bounds."""
        return cls(*jnp.zeros(len(cls._fields)))


class Ledger(NamedTuple):
    """A running audit for each of several parallel sequences of proposals, called lanes.

    `table` has a row for each field of `Audit`, and a column for each lane. It is one array, and
    is summed over the lanes only at the end, to keep the sampler's inner loop short.
    """

    table: Array

    @classmethod
    def empty(cls, lanes: int) -> "Ledger":
        return cls(jnp.zeros((len(Audit._fields), lanes)))

    def record(self, ratio: Array, is_active: Flag = True) -> "Ledger":
        """Return the ledger with one more proposal in each active lane, whose r is `ratio`."""
        entry = Audit(
            moves=jnp.ones_like(ratio),
            violations=ratio > 1,
            misplaced=jnp.maximum(ratio - 1, 0),
            draws=ratio,
            worst=ratio,
        )
        rows = jnp.where(is_active, jnp.stack(entry), 0)
        is_sum = np.array(Audit._fields)[:, None] != "worst"
        return Ledger(jnp.where(is_sum, self.table + rows, jnp.maximum(self.table, rows)))

    def total(self) -> Audit:
        """Return the audit of all lanes together."""
        sums = Audit(*self.table @ jnp.ones(self.table.shape[1]))
        return sums._replace(worst=Audit(*self.table).worst.max())
