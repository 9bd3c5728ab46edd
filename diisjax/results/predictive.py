"""A check that sets simulated data beside the observed."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.modelling.parts import Data, PrecisionRecall, first_of
from diisjax.results.simulating import Simulated, from_posterior, model_of
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.tables import Table, interval_of
from diisjax.runtime.types import Floats, certain

_COMPLETIONS = 16  # Enough for a mean histogram.
T = TypeVar("T")
Statistics = Mapping[str, Callable[[Data], float]]


class _Described(NamedTuple):
    """Of one data set."""

    features: dict[str, Floats]
    curves: dict[str, tuple[Floats, Floats]]
    added: list[float]


@dataclasses.dataclass(frozen=True, repr=False)
class PredictiveCheck:
    """Statistics by name: `observed` numbers, and `simulated` arrays with one entry a data set.

    `histograms` holds such pairs of counts by value, as for the degrees of a network, and
    `curves` the distances followed by such a pair, as for the L function of a point pattern.
    With several data sets, `parts` holds the check of each one's statistics, by name.

    `added` names the statistics that are the user's own, and `forecasts` holds the precision and
    recall with which the next wave of a series is foreseen.
    """

    observed: dict[str, float]
    simulated: dict[str, Floats]
    histograms: dict[str, tuple[Floats, Floats]]
    curves: dict[str, tuple[Floats, Floats, Floats]] = dataclasses.field(default_factory=dict)
    parts: dict[str, "PredictiveCheck"] = dataclasses.field(default_factory=dict)
    added: tuple[str, ...] = ()
    forecasts: dict[str, PrecisionRecall] = dataclasses.field(default_factory=dict)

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
                    name.partition(", against ")[0]
                    + f" (at {is_outside.sum()} of {varies.sum()} values)" * bool(observed.ndim)
                )
        if not missed:
            return (
                f"The data lies within the central {100 * level:g}% of the simulations throughout."
            )
        return (
            f"The data lies outside the central {100 * level:g}% of the simulations in: "
            f"{'; '.join(missed[:12])}{'; ...' * (len(missed) > 12)}. "
            f"By chance alone, about {100 * (1 - level):g}% of the values would."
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


def _checked(statistics: Statistics | None, taken: Iterable[str]) -> Statistics:
    statistics = {} if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(map(callable, statistics.values())):
        raise InputError("statistics must be a dict of functions by name, such as {'max': np.max}.")
    for name in statistics.keys() & set(taken):
        raise InputError(f"The model has a statistic named {name!r}. Give yours another name.")
    return statistics


def _value_of(name: str, statistic: Callable[[Data], float], data: Data) -> float:
    value = np.asarray(statistic(data))
    if value.shape or value.dtype.kind not in "biuf" or not np.isfinite(value):
        raise InputError(
            f"The statistic {name!r} must give one finite number for every data set, and gave "
            f"{str(value)[:40]}. For several numbers, pass several functions."
        )
    return float(value)


def predictive_check(
    key: Array,
    model: Model | Fit,
    draws: Draws,
    n: int | None = None,
    *,
    statistics: Statistics | None = None,
) -> PredictiveCheck:
    """Set the observed statistics beside those of the data sets that `predict` gives.

    Data with missing values is represented by the mean over its completions, as `impute` gives
    them.

    Args:
        key: a JAX key.
        model: or its fit.
        draws: of that model.
        n: how many data sets to simulate. By default, up to 256.
        statistics: your own, by name. Each is a plain Python function from one data set, as
            `predict` gives it, to a number. A point pattern comes without its rows of NaN.
    """
    added = _checked(statistics, model_of(model).statistic_names)
    found = from_posterior(key, model, draws, n)
    if is_traced(found):
        raise InputError("predictive_check runs outside jax.jit. Under a trace, use predict.")
    model, completed = found.model, None
    own, observed = [model.data], np.asarray(model.observed)
    if model.missing_counts is not None:
        completed = from_posterior(jax.random.fold_in(key, 1), model, draws, n, is_held=True)
        own, observed = list(_each(completed, _COMPLETIONS)), np.mean(completed.statistics, 0)
    display = model.display

    def described(one: Data) -> _Described:
        values = [_value_of(*pair, display.plain(one)) for pair in added.items()]
        return _Described(display.features(one), display.curves(one), values)

    seen, made = list(map(described, own)), list(map(described, _each(found)))

    def mean_of(each: list[Floats]) -> Floats:
        return each[0] if len(each) == 1 else np.mean(each, 0)

    histograms: dict[str, tuple[Floats, Floats]] = {
        name: (
            mean_of([one.features[name] for one in seen]),
            np.array([one.features[name] for one in made]),
        )
        for name in seen[0].features
    }
    curves: dict[str, tuple[Floats, Floats, Floats]] = {
        name: (
            points,
            mean_of([one.curves[name][1] for one in seen]),
            np.array([one.curves[name][1] for one in made]),
        )
        for name, (points, _) in seen[0].curves.items()
    }
    names = [*model.statistic_names, *added]
    return PredictiveCheck(
        _named(names, [*observed.tolist(), *np.mean([one.added for one in seen], 0).tolist()]),
        _named(names, [*found.statistics.T, *np.transpose([one.added for one in made])]),
        histograms,
        curves,
        _parts(found, completed),
        tuple(added),
        {} if display.forecasts is None else display.forecasts(_each(found)),
    )
