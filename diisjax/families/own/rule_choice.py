"""Choose the sum, series or quadrature rule for the normalizers of a model's rows."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diisjax.families.own import rules
from diisjax.families.own.spaces import Integers, RowSpace
from diisjax.runtime.types import Floats

_LEVELS = (16, 24, 32, 48, 64, 96, 128, 256, 512, 1024, 4096, 8192)
_LEVELS_WITH_LONG_TAILS = (256, 512, 1024, 4096, 8192)
_UNTESTED_LEVELS = (128, 48, 24)  # The first that is affordable.
_MOST_NODES = 2**16  # Of one row.
_MOST_NODES_A_ROW = 2**11  # Beyond those, simulating the rows is cheaper.
_AIM = 0.005  # For the sd of the error in log C.
_RULED_OUT = 25.0  # The data rules out a point whose log likelihood is this far below the best.


class Rule(NamedTuple):
    level: int
    has_long_tails: bool = False
    adds_missed_mass: bool = False  # As the rule does that checks another.


NO_RULE = Rule(0)  # None is both affordable and accurate, so the rows are simulated.
_EVERY_VALUE = Rule(1)


def _is_plausible(log_likelihoods: np.ndarray) -> np.ndarray:
    """A trial point may lie where the sum diverges, as at an exponent of a power law below 1. No
    rule is accurate there, and none needs to be. The better half of the points always counts."""
    logs = np.nan_to_num(log_likelihoods, nan=-np.inf)
    return logs >= min(logs.max() - _RULED_OUT, np.sort(logs)[len(logs) // 2])


class Summands(NamedTuple):
    """What has to be summed."""

    space: RowSpace
    shape: tuple[int, ...]  # Of the data, with the rows first.
    normalizers: int  # Rows with equal covariates share one.

    def _affordable(self, levels: tuple[int, ...]) -> list[int]:
        in_all = _MOST_NODES + _MOST_NODES_A_ROW * self.shape[0]
        most = min(_MOST_NODES, in_all / self.normalizers)
        return [level for level in levels if rules.count(self.space, self.shape[1:], level) <= most]

    def can_be_summed(self) -> bool:
        return bool(self._affordable(_LEVELS))

    def untested_rule(self) -> Rule:
        """Under a trace, where no error can be read. The fit's report still checks it."""
        if rules.is_whole(self.space):
            return _EVERY_VALUE
        return next(map(Rule, self._affordable(_UNTESTED_LEVELS)), NO_RULE)

    def cheapest_rule(self, totals: Callable[[Rule], Floats]) -> Rule:
        """The cheapest whose sums agree with those of the next, and that misses no mass.

        `totals` gives two rows, for some trial points: log C by a rule, and log f of the data.
        """
        if rules.is_whole(self.space):
            return _EVERY_VALUE
        ladders: dict[bool, tuple[int, ...]] = {False: _LEVELS}
        if isinstance(self.space, Integers):
            ladders[True] = _LEVELS_WITH_LONG_TAILS
        pairs = sorted(
            (Rule(level, has_long_tails), Rule(finer, has_long_tails))
            for has_long_tails, levels in ladders.items()
            for level, finer in zip(self._affordable(levels), levels[1:], strict=False)
        )
        computed = functools.cache(lambda rule: np.asarray(totals(rule)))

        def agree(rule: Rule, finer: Rule) -> bool:
            log_c, log_f = computed(finer)
            errors = (log_c - computed(rule)[0])[_is_plausible(log_f - log_c)]
            return bool(np.std(errors) < _AIM and np.abs(errors).max() < 4 * _AIM)

        for rule, finer in pairs:
            # The search for missed mass is slow to compile, so it comes last.
            if agree(rule, finer) and agree(rule, finer._replace(adds_missed_mass=True)):
                return rule
        return NO_RULE
