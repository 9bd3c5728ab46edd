"""A check that sets simulated data beside the observed."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.modelling.parts import first_of
from diisjax.results.simulating import Simulated, from_posterior
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.tables import Table, interval_of
from diisjax.runtime.types import Floats, certain

_COMPLETIONS = 16  # Enough for a mean histogram.
T = TypeVar("T")


@dataclasses.dataclass(frozen=True, repr=False)
class PredictiveCheck:
    """Statistics by name: `observed` numbers, and `simulated` arrays with one entry a data set.

    `histograms` holds such pairs of counts by value, as for the degrees of a network, and
    `curves` the distances followed by such a pair, as for the L function of a point pattern.
    With several data sets, `parts` holds the check of each one's statistics, by name.
    """

    observed: dict[str, float]
    simulated: dict[str, Floats]
    histograms: dict[str, tuple[Floats, Floats]]
    curves: dict[str, tuple[Floats, Floats, Floats]] = dataclasses.field(default_factory=dict)
    parts: dict[str, "PredictiveCheck"] = dataclasses.field(default_factory=dict)

    def summary(self, level: float = 0.95) -> Table:
        """`p` is the share of simulations above the observed value, ties counting half."""
        observed, simulated = (
            np.array([*self.observed.values()]),
            np.array([*self.simulated.values()]).T,
        )
        ends = {k: np.quantile(simulated, q, axis=0) for k, q in interval_of(level).items()}
        above = (np.sign(simulated - observed).mean(0) + 1) / 2
        columns = {"observed": observed, "mean": simulated.mean(0), **ends}
        return Table(list(self.observed), columns | {"p": above})

    def in_words(self, level: float = 0.95) -> str:
        """Where the data lies outside the simulations' central interval."""
        ends = list(interval_of(level).values())
        every: dict[str, tuple[Floats, Floats]]
        every = {k: (np.array(own), self.simulated[k]) for k, own in self.observed.items()}
        every |= self.histograms | {name: curve[1:] for name, curve in self.curves.items()}
        missed = []
        for name, (observed, simulated) in every.items():
            low, high = np.quantile(simulated, ends, axis=0)
            is_outside, varies = (
                (observed < low) | (observed > high),
                (high > low) | (observed != low),
            )
            if is_outside.any():
                missed.append(
                    name
                    + f" (at {is_outside.sum()} of {varies.sum()} values)" * bool(observed.ndim)
                )
        if not missed:
            return (
                f"The data lies within the central {100 * level:g}% of the simulations throughout."
            )
        return (
            f"The data lies outside the central {100 * level:g}% of the simulations in: "
            f"{'; '.join(missed[:12])}{'; ...' * (len(missed) > 12)}. A few values will by chance."
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _named(names: Iterable[str], values: Iterable[T]) -> dict[str, T]:
    """A statistic with no name only serves the fit."""
    return {name: value for name, value in zip(names, values, strict=True) if name}


def _each(found: Simulated, most: int | None = None) -> Iterator[PyTree]:
    for k in range(len(found.statistics[:most])):
        yield first_of(found.shown(slice(k, k + 1)))


def _parts(found: Simulated, completed: Simulated | None) -> dict[str, PredictiveCheck]:
    if (sets := found.model.display.data_sets) is None:
        return {}
    observed = sets.observed()
    if completed is not None:
        completions = certain(completed.model.display.data_sets).simulated(completed.realized)
        each = zip(observed, completions, strict=True)
        observed = [
            list(zip((k for k, _ in own), its.mean(0).tolist(), strict=True)) for own, its in each
        ]
    return {
        name: PredictiveCheck(
            _named(*zip(*own, strict=True)), _named((k for k, _ in own), its.T), {}
        )
        for name, own, its in zip(sets.names, observed, sets.simulated(found.realized), strict=True)
    }


def predictive_check(
    key: Array, model: Model | Fit, draws: Draws, n: int | None = None
) -> PredictiveCheck:
    """Set the observed statistics beside those of the data sets that `predict` gives.

    Data with missing values is represented by the mean over its completions, as `impute` gives
    them.
    """
    found = from_posterior(key, model, draws, n)
    if is_traced(found):
        raise InputError("predictive_check runs outside jax.jit. Under a trace, use predict.")
    model, completed = found.model, None
    own, observed = [model.data], np.asarray(model.observed)
    if model.missing_counts is not None:
        completed = from_posterior(jax.random.fold_in(key, 1), model, draws, n, is_held=True)
        own, observed = list(_each(completed, _COMPLETIONS)), np.mean(completed.statistics, 0)
    display = model.display
    seen = [display.features(one) for one in own]
    features, curves = zip(
        *((display.features(one), display.curves(one)) for one in _each(found)),
        strict=True,
    )
    return PredictiveCheck(
        _named(model.statistic_names, observed.tolist()),
        _named(model.statistic_names, found.statistics.T),
        {
            name: (
                counts if len(seen) == 1 else np.mean([one[name] for one in seen], 0),
                np.array([one[name] for one in features]),
            )
            for name, counts in seen[0].items()
        },
        {
            name: (*curve, np.array([one[name][1] for one in curves]))
            for name, curve in display.curves(own[0]).items()
        },
        _parts(found, completed),
    )
