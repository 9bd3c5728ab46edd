"""Data simulated from the posterior, and a check that sets it beside the observed data."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.inference.calls import Call
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.models import abilities
from diisjax.models.base import Model
from diisjax.models.checks import whole_number
from diisjax.normalizer.simulation import BURN_IN
from diisjax.runtime import rng
from diisjax.runtime.blocks import map_blocks
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, on_host
from diisjax.runtime.tables import Table

_USUAL_COUNT = 256
_COMPLETIONS = 16  # Enough for a mean histogram.
_UNMEASURED_THINNING = 50  # Steps. Questionnaires, the slowest of those models, need 2 to 20.


def _simulate_block(
    block: Array, key: rng.Key, model: Model, theta: Array, steps: Array
) -> tuple[Array, Array, Array]:
    key, lanes = rng.fold_in(key, block), model.lanes
    step = model.kernel(jnp.take(theta, block * lanes + jnp.arange(lanes), 0, mode="clip"))
    start = model.initial(rng.fold_in(key, 0), jnp.zeros(lanes, int))
    state = lax.fori_loop(0, steps, lambda i, state: step(rng.fold_in(key, 1, i), state), start)
    return (
        model.realize(state) * 1,
        model.statistics(state),
        abilities.is_full(model, state).astype(int),
    )


def _simulate(
    key: Array, model: Any, draws: Draws, n: int | None, is_held: bool = False
) -> tuple[Model, Any, Any]:
    """The model, then the data sets as it realizes them, and their statistics."""
    model = model.model if isinstance(model, Fit) else model
    if not isinstance(model, Model):
        raise InputError(
            f"{type(model).__name__} has no data to simulate. Pass a model or its fit."
        )
    if not isinstance(draws, Draws) or draws.parameters != model.prior.drawn:
        raise InputError("draws must be the result of diisjax.sample for this model.")
    if is_held and abilities.held(model) is None:
        raise InputError("The data has no missing or hidden value, so there is nothing to impute.")
    n = min(draws.shape[-1], _USUAL_COUNT) if n is None else whole_number("n", n)
    if len(draws.shape) > 1 or n > draws.shape[0]:
        raise InputError(
            f"{n} data sets need as many draws, but the draws' shape is {draws.shape}."
        )
    with Call(None, False) as call:
        root, (model, params) = call.begin(key, (model, on_host(draws.params)))
    theta = model.prior.thetas({name: values[:n] for name, values in params.items()})
    if not is_traced(theta) and np.isnan(theta).any():
        raise InputError(f"The draws hold NaN. Their report says:\n{draws.report.message}")
    # Twice what the fit found to be enough. With exact sums it found nothing.
    thinning = on_host(draws.report.thinning)
    steps = 2 * BURN_IN * (thinning + _UNMEASURED_THINNING * (thinning == 0))
    model = abilities.held(model) if is_held else model
    while True:
        blocks = map_blocks(
            _simulate_block, (root, model, theta, steps), math.ceil(n / model.lanes)
        )
        data, statistics, full = jax.tree.map(
            lambda part: part.reshape(-1, *part.shape[2:])[:n], on_host(blocks)
        )
        if is_traced(full):  # A capacity cannot grow here, so what it cut short is blanked.
            cut = full.reshape(-1, *[1] * (data.ndim - 1)) > 0
            can_fill = abilities.enlarged(model) is not model
            return model, jnp.where(cut, jnp.nan, data) if can_fill else data, statistics
        if not full.any():
            return model, data, statistics
        if abilities.enlarged(model) is model:
            raise InputError("The simulated data sets exceed the model's largest capacity.")
        model = abilities.enlarged(model)


def predict(key: Array, model: Model | Fit, draws: Draws, n: int | None = None) -> Any:
    """One simulated data set for each of the first `n` draws (by default, up to 256), stacked.

    Spins are -1/+1, answers as they were given, and networks adjacency matrices: beyond 2,000
    nodes, a list of sparse ones. Point patterns are [n, capacity, 2], with NaN in the rows past
    each pattern's last point; with marks, a third column numbers them.
    """
    model, data, _ = _simulate(key, model, draws, n)
    return abilities.present(model, data)


def impute(key: Array, model: Model | Fit, draws: Draws, n: int | None = None) -> Any:
    """As `predict`, but each data set keeps the values that were seen, and fills in the rest.

    For `HiddenPotts`, these are images of labels, counted from 0.
    """
    held, data, _ = _simulate(key, model, draws, n, is_held=True)
    return abilities.present(held, data)


@dataclasses.dataclass(frozen=True, repr=False)
class PredictiveCheck:
    """Statistics by name: `observed` numbers, and `simulated` arrays with one entry a data set.

    `histograms` holds such pairs of counts by value, as for the degrees of a network, and
    `curves` the distances followed by such a pair, as for the L function of a point pattern.
    """

    observed: dict[str, float]
    simulated: dict[str, np.ndarray]
    histograms: dict[str, tuple[np.ndarray, np.ndarray]]
    curves: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]] = dataclasses.field(
        default_factory=dict
    )

    def summary(self) -> Table:
        """`p` is the share of simulations above the observed value, ties counting half."""
        observed, simulated = (
            np.array([*self.observed.values()]),
            np.array([*self.simulated.values()]).T,
        )
        low, high = np.quantile(simulated, [0.025, 0.975], axis=0)
        above = (np.sign(simulated - observed).mean(0) + 1) / 2
        columns = {"observed": observed, "mean": simulated.mean(0), "2.5%": low, "97.5%": high}
        return Table(list(self.observed), columns | {"p": above})

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def predictive_check(
    key: Array, model: Model | Fit, draws: Draws, n: int | None = None
) -> PredictiveCheck:
    """Set the observed statistics beside those of the data sets that `predict` gives.

    Data with gaps is represented by the mean over its completions, as `impute` gives them.
    """
    model, data, statistics = _simulate(key, model, draws, n)
    if is_traced(data):
        raise InputError("predictive_check runs outside jax.jit. Under a trace, use predict.")

    def each(stack: Any) -> Iterator[Any]:
        return (abilities.present(model, stack[k : k + 1])[0] for k in range(len(stack)))

    own, observed = [model.data], np.asarray(model.observed)
    if abilities.gaps(model) is not None:
        _, completed, totals = _simulate(jax.random.fold_in(key, 1), model, draws, n, is_held=True)
        own, observed = list(each(completed[:_COMPLETIONS])), totals.mean(0)
    seen, (features, curves) = (
        [abilities.features(model, one) for one in own],
        zip(
            *((abilities.features(model, one), abilities.curves(model, one)) for one in each(data)),
            strict=True,
        ),
    )
    names = model.statistic_names
    return PredictiveCheck(
        dict(zip(names, observed.tolist(), strict=True)),
        dict(zip(names, statistics.T, strict=True)),
        {
            name: (
                counts if len(seen) == 1 else np.mean([one[name] for one in seen], 0),
                np.array([one[name] for one in features]),
            )
            for name, counts in seen[0].items()
        },
        {
            name: (*curve, np.array([one[name][1] for one in curves]))
            for name, curve in abilities.curves(model, own[0]).items()
        },
    )
