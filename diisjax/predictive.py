"""Data simulated from the posterior, and a check that sets it beside the observed data."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax import rng
from diisjax.blocks import map_blocks
from diisjax.calls import Call
from diisjax.draws import Draws
from diisjax.errors import InputError
from diisjax.fitting import Fit
from diisjax.models.base import LANES, Model
from diisjax.models.checks import whole_number
from diisjax.normalizer.simulation import BURN_IN
from diisjax.staging import is_traced, numpy_for, on_host
from diisjax.tables import Table


def _simulate_block(
    block: Array, key: rng.Key, model: Model, theta: Array, steps: Array
) -> tuple[Array, Array, Array]:
    key = rng.fold_in(key, block)
    step = model.kernel(jnp.take(theta, block * LANES + jnp.arange(LANES), 0, mode="clip"))
    start = model.initial(rng.fold_in(key, 0), jnp.zeros(LANES, int))
    state = lax.fori_loop(0, steps, lambda i, state: step(rng.fold_in(key, 1, i), state), start)
    return model.realize(state) * 1, model.statistics(state), model.is_full(state).astype(int)


def _simulate(key: Array, model: Any, draws: Draws, n: int | None) -> tuple[Model, Any, Any]:
    """The model, then the data sets and their statistics."""
    model = model.model if isinstance(model, Fit) else model
    if not isinstance(model, Model):
        raise InputError(
            f"{type(model).__name__} has no data to simulate. Pass a model or its fit."
        )
    if not isinstance(draws, Draws) or draws.parameters != model.prior.parameters:
        raise InputError("draws must be the result of diisjax.sample for this model.")
    n = min(draws.shape[-1], 256) if n is None else whole_number("n", n)
    if len(draws.shape) > 1 or n > draws.shape[0]:
        raise InputError(
            f"{n} data sets need as many draws, but the draws' shape is {draws.shape}."
        )
    with Call(None, False) as call:
        root, (model, params) = call.begin(key, (model, on_host(draws.params)))
    theta = numpy_for(params).column_stack([params[name][:n] for name in draws])
    if not is_traced(theta) and np.isnan(theta).any():
        raise InputError(f"The draws hold NaN. Their report says:\n{draws.report.message}")
    steps = 2 * BURN_IN * on_host(draws.report.thinning)  # Twice what the fit found to be enough.
    while True:
        blocks = map_blocks(_simulate_block, (root, model, theta, steps), math.ceil(n / LANES))
        data, statistics, full = jax.tree.map(
            lambda part: part.reshape(-1, *part.shape[2:])[:n], on_host(blocks)
        )
        if is_traced(full):  # A capacity cannot grow here, so what it cut short is blanked.
            cut = full.reshape(-1, *[1] * (data.ndim - 1)) > 0
            can_fill = model.enlarged() is not model
            return model, jnp.where(cut, jnp.nan, data) if can_fill else data, statistics
        if not full.any():
            return model, data, statistics
        if model.enlarged() is model:
            raise InputError("The simulated data sets exceed the model's largest capacity.")
        model = model.enlarged()


def predict(key: Array, model: Model | Fit, draws: Draws, n: int | None = None) -> Any:
    """One simulated data set for each of the first `n` draws (by default, up to 256), stacked.

    Spins are -1/+1, answers 0/1, and networks adjacency matrices. Point patterns are
    [n, capacity, 2], with NaN in the rows past each pattern's last point.
    """
    return _simulate(key, model, draws, n)[1]


@dataclasses.dataclass(frozen=True, repr=False)
class PredictiveCheck:
    """Statistics by name: `observed` numbers, and `simulated` arrays with one entry a data set.

    `histograms` holds such pairs of counts by value, as for the degrees of a network.
    """

    observed: dict[str, float]
    simulated: dict[str, np.ndarray]
    histograms: dict[str, tuple[np.ndarray, np.ndarray]]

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
    """Set the observed statistics beside those of the data sets that `predict` gives."""
    model, data, statistics = _simulate(key, model, draws, n)
    if is_traced(data):
        raise InputError("predictive_check runs outside jax.jit. Under a trace, use predict.")
    simulated = [model.features(one) for one in data]
    histograms = {
        name: (counts, np.array([one[name] for one in simulated]))
        for name, counts in model.features(model.data).items()
    }
    names = model.statistic_names
    return PredictiveCheck(
        dict(zip(names, np.asarray(model.observed).tolist(), strict=True)),
        dict(zip(names, statistics.T, strict=True)),
        histograms,
    )
