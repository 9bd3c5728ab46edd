"""What the tables with one kind of item share: the answers of a row add up to a score."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from diisjax.families.answers.table import AnswerTable
from diisjax.modelling.parts import Identity
from diisjax.runtime.types import Floats


class ScoredTable(AnswerTable):
    score_name: ClassVar[str]  # What a row's total is called in the predictive check.
    lowest: float | tuple[float, ...] = eqx.field(static=True)  # What category 0 stands for.

    @property
    def scale(self) -> dict[str, Any]:
        """The constructor's arguments that fix the categories."""
        return {}

    @property
    def identity(self) -> Identity:
        return self._identity(self.data - np.array(self.lowest))

    def _present(self, realized: Floats) -> Floats:
        return realized + np.array(self.lowest) if self.lowest else realized

    def _histograms(self, data: Floats) -> dict[str, Floats]:
        scores = (np.asarray(data) - self.lowest).sum(1).astype(int)
        return {self.score_name: self._counts_of(scores, sum(self.sizes) - len(self.sizes) + 1)}
