"""Data sets that are simulated from the posterior, from the prior, or at chosen parameters."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.inference.sampling import sample
from diisjax.inputs.checks import whole_number
from diisjax.modelling.model import Model, Posterior
from diisjax.normalizer.target import PriorFactor
from diisjax.priors.prior import Prior
from diisjax.results.cut_prior import draw_within_cut
from diisjax.runtime import rng
from diisjax.runtime.blocks import map_blocks
from diisjax.runtime.calls import Call
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for, on_host
from diisjax.runtime.types import Count, Floats
from diisjax.simulation.chains import BURN_IN, enlarged, has_reached_limit

USUAL_COUNT = 256
_UNMEASURED_THINNING = 50  # Steps. Questionnaires, the slowest of those models, need 2 to 20.
_USUAL_STEPS = 2 * BURN_IN * _UNMEASURED_THINNING


class Simulated(NamedTuple):
    model: Model  # It may have needed more room.
    realized: PyTree
    statistics: Floats

    def shown(self, rows: slice = slice(None)) -> PyTree:
        return self.model.display.present(jax.tree.map(lambda x: x[rows], self.realized))


def _block(
    block: Array, key: rng.Key, model: Model, theta: Array, steps: Array
) -> tuple[PyTree, Array, Array]:
    key, lanes = rng.fold_in(key, block), model.lanes
    step = model.kernel(jnp.take(theta, block * lanes + jnp.arange(lanes), 0, mode="clip"))
    start = model.initial(rng.fold_in(key, 0), jnp.zeros(lanes, int))
    state = lax.fori_loop(0, steps, lambda i, state: step(rng.fold_in(key, 1, i), state), start)
    realized = jax.tree.map(lambda part: part * 1, model.realize(state))
    return realized, model.statistics(state), has_reached_limit(model, state).astype(int)


def _at(key: Array, model: Model, theta: Floats, steps: Count) -> Simulated:
    with Call(None, False) as call:
        root, (model, theta) = call.begin(key, (model, theta))
    while True:
        blocks = map_blocks(
            _block, (root, model, theta, steps), math.ceil(len(theta) / model.lanes)
        )
        data, statistics, full = jax.tree.map(
            lambda part: part.reshape(-1, *part.shape[2:])[: len(theta)], on_host(blocks)
        )
        larger = enlarged(model)
        if is_traced(full):  # A capacity cannot grow here, so what it cut short is blanked.
            blanked = lambda part, full=full: jnp.where(full > 0, jnp.nan, part.T).T  # noqa: E731
            return Simulated(
                model, data if larger is None else jax.tree.map(blanked, data), statistics
            )
        if not full.any():
            return Simulated(model, data, statistics)
        if larger is None:
            raise InputError(
                "The simulated data sets exceed the model's largest capacity. Choose parameters, "
                "or a prior, under which they are less dense."
            )
        model = larger


def model_of(given: Model | Fit) -> Model:
    model = given.model if isinstance(given, Fit) else given
    if not isinstance(model, Model):
        raise InputError(
            f"{type(model).__name__} has no data to simulate. Pass a model or its fit."
        )
    return model


def thetas_of(model: Posterior, draws: Draws, n: int | None, usual: int = USUAL_COUNT) -> Floats:
    """The first `n` draws."""
    if not isinstance(draws, Draws) or draws.parameters != model.prior.drawn:
        raise InputError("draws must be the result of diisjax.sample for this model.")
    n = min(draws.shape[-1], usual) if n is None else whole_number("n", n)
    if len(draws.shape) > 1 or n > draws.shape[0]:
        raise InputError(
            f"{n} data sets need as many draws, but the draws' shape is {draws.shape}."
        )
    theta = model.prior.thetas({name: one[:n] for name, one in on_host(draws.params).items()})
    if not is_traced(theta) and np.isnan(theta).any():
        raise InputError(f"The draws hold NaN. Their report says:\n{draws.report.message}")
    return theta


def from_posterior(
    key: Array, given: Model | Fit, draws: Draws, n: int | None, is_held: bool = False
) -> Simulated:
    model = model_of(given)
    theta = thetas_of(model, draws, n)
    if is_held and model.latent is None:
        raise InputError("The data has no missing or hidden value, so there is nothing to impute.")
    chosen = model.normalized()[-1] if is_held else model
    # Twice what the fit found to be enough. With exact sums it found nothing.
    thinning = on_host(draws.report.thinning)
    return _at(key, chosen, theta, 2 * BURN_IN * thinning + _USUAL_STEPS * (thinning == 0))


def predict(key: Array, model: Model | Fit, draws: Draws, n: int | None = None) -> PyTree:
    """One simulated data set for each of the first `n` draws (by default, up to 256), stacked.

    Spins are -1/+1, answers as they were given, and networks adjacency matrices: beyond 2,000
    nodes, a list of sparse ones. Point patterns are [n, capacity, 2], with NaN in the rows past
    each pattern's last point; with marks, a third column numbers them. Several data sets come as a
    dict by name.
    """
    return from_posterior(key, model, draws, n).shown()


def impute(key: Array, model: Model | Fit, draws: Draws, n: int | None = None) -> PyTree:
    """As `predict`, but each data set keeps the values that were seen, and fills in the rest.

    For `HiddenPotts`, these are images of labels, counted from 0.
    """
    return from_posterior(key, model, draws, n, is_held=True).shown()


class _PriorAlone(Posterior):
    whole: Model
    prior: Prior

    def guess(self) -> Array:
        return self.whole.guess()

    @property
    def prior_factor(self) -> PriorFactor | None:
        return self.whole.prior_factor


def _from_prior(key: Array, model: Model, n: int) -> Floats:
    prior = model.prior
    if prior.is_factorized and not prior.is_proper:
        raise InputError("The prior is improper, so nothing can be drawn from it. Give params.")
    is_as_given = prior.is_factorized and not any(p.rising for p in prior.parameters)
    if is_as_given and model.prior_factor is None:
        return prior.draw(rng.from_jax(key), n)
    if is_as_given and type(model.prior_factor) is type(model.prior_cut):  # It is only the cut.
        return draw_within_cut(rng.from_jax(key), model, n).theta[0, :n]
    return thetas_of(
        model, sample(key, _PriorAlone(whole=model, prior=prior), n, progress=False), n
    )


def simulate(
    key: Array,
    model: Model | Fit,
    params: Mapping[str, Floats] | None = None,
    n: int = 1,
    *,
    steps: int = _USUAL_STEPS,
) -> PyTree:
    """`n` data sets like the model's, stacked as by `predict`.

    Args:
        key: a JAX key.
        model: it gives the size, the covariates and the window.
        params: a value for each parameter. None: each data set has its own draw from the prior.
        n: how many.
        steps: sweeps of each chain, which starts at the data. Nothing checks that it forgets them.
    """
    model, n = model_of(model), whole_number("n", n)
    if params is None:
        theta = _from_prior(jax.random.fold_in(key, 1), model, n)
    else:
        point = model.prior.pack(params)
        for p, own in zip(model.prior.parameters, model.prior.unpack(point).values(), strict=True):
            if not is_traced(own) and not np.all((own >= p.lowest) & (own <= p.highest)):
                raise InputError(f"{p.name} must be a number in [{p.lowest:g}, {p.highest:g}].")
        theta = numpy_for(point).tile(point, (n, 1))
    return _at(key, model, theta, np.int64(whole_number("steps", steps))).shown()
