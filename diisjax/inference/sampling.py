"""`sample`: independent draws from a fit.

The sampler makes them in blocks, each with a key of its own, so that they do not depend on who
makes which. The blocks are mapped to the model's units and written straight into the result. What
the draws themselves reveal then completes the report.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit, fit_with
from diisjax.inference.settings import Settings
from diisjax.inputs.checks import whole_number
from diisjax.modelling.model import Model, Posterior
from diisjax.priors.prior import Prior
from diisjax.runtime import memory, rng
from diisjax.runtime.blocks import ALONE, Communicator
from diisjax.runtime.calls import Call
from diisjax.runtime.errors import InputError
from diisjax.runtime.progress import Progress
from diisjax.runtime.staging import numpy_for, on_host, stage
from diisjax.runtime.types import Count, MpiCommunicator
from diisjax.safeguards.coverage import share_of_draws_outside
from diisjax.samplers.base import Findings, Order

# Up to so many values that are drawn only once, optimizing the code that stores them would take
# longer than it saves.
_FEW_VALUES = 100_000


@stage("count")
def _blank(prior: Prior, count: int) -> dict[str, Array]:
    """Room for `count` draws of each parameter."""
    return {parameter.name: jnp.zeros((count, *parameter.shape)) for parameter in prior.drawn}


@stage("light", donate=("params",), light=lambda *args: args[-1])
def _store(
    prior: Prior, params: dict[str, Array], z: Array, offset: Count, light: bool
) -> tuple[dict[str, Array], Array]:
    """Write the draws `z` from place `offset` on, and drop those that fall outside the result.

    Also counts those that hold NaN. `light` says to compile this without the optimizer.
    """
    z = z.reshape(-1, z.shape[-1])
    count = len(next(iter(params.values())))
    if count < len(z):  # Most of the batch is unused; do not transform it.
        start = jnp.clip(-offset, 0, len(z) - count)
        z, offset = lax.dynamic_slice_in_dim(z, start, count), offset + start
    place = offset + jnp.arange(len(z))
    place = jnp.where(place < 0, count, place)
    fresh = prior.values(z)
    stored = {name: params[name].at[place].set(fresh[name], mode="drop") for name in params}
    return stored, jnp.sum(jnp.isnan(z[:, 0]) & (place < count))


def draw_from(
    key: rng.Key,
    fitted: Fit,
    n: int,
    communicator: Communicator,
    progress: Progress,
    gather: bool = True,
    once: bool = False,
) -> Draws:
    """Make `n` draws within a call that has begun.

    Without `gather`, each rank makes only its own share. `once` says that the fit will not be drawn
    from again, so that compiling quickly matters more than running quickly.
    """
    prior = fitted.model.prior.unlabelled()
    light = once and n * prior.size <= _FEW_VALUES
    if gather:
        start, stop = 0, n
        others = ALONE
    else:
        start = n * communicator.rank // communicator.size
        stop = n * (communicator.rank + 1) // communicator.size
        communicator, others = ALONE, communicator
    order = Order(
        start,
        stop,
        n,
        communicator,
        others,
        progress,
        once,
        blank=lambda: _blank(prior, stop - start),
        store=lambda params, z, offset: _store(prior, params, z, offset, light),
    )
    found = on_host(Findings._make(getattr(fitted.report, name) for name in Findings._fields))
    params, found = fitted.sampler.draw(key, fitted.target, order, found)
    figures = found._asdict()
    if fitted.validation is not None:  # The draws may reach further than the validation did.
        checked = fitted.validation.theta
        outside = share_of_draws_outside(prior, params, start, n, checked, others)
        both = fitted.report.uncovered, outside
        figures["uncovered"] = numpy_for(both).maximum(*both)
    report = dataclasses.replace(fitted.report, **figures)
    counts = fitted.model.missing_counts if isinstance(fitted.model, Model) else None
    missing = None if counts is None else numpy_for(counts).array(counts, float)
    return Draws(params, report, fitted.model.prior.drawn, missing, fitted.model.notes)


def check_room_for(model: Posterior | Fit, n: int) -> None:
    """Refuse a number of draws that would not fit in memory, before any work is spent on them."""
    if isinstance(raw := model.model if isinstance(model, Fit) else model, Posterior):
        memory.check_room(n, raw.prior.width, "draws")


def sample(
    key: Array,
    model: Posterior | Fit,
    n: int,
    settings: Settings | None = None,
    *,
    comm: MpiCommunicator = None,
    gather: bool = True,
    progress: bool | None = None,
) -> Draws:
    """`n` independent draws from the posterior. Check `draws.report.ok`.

    On a raw model, this is `sample(key, fit(key, model, settings), n)`, up to rounding.

    Args:
        key: a JAX key.
        model: from `diisjax.models`, or the result of `fit`.
        n: static under `jax.jit`.
        settings: optional, and for a raw model only.
        comm: an MPI communicator. Every rank must make the same call.
        gather: with False, each rank gets only its own consecutive share of the draws.
        progress: whether to show progress. By default, on a terminal or in a notebook.
    """
    with Call(comm, progress) as call:
        n = whole_number("n, the number of draws,", n)
        root, model = call.begin(key, model, n, settings, gather)
        is_raw = not isinstance(model, Fit)
        check_room_for(model, n if gather else n // call.communicator.size)
        if is_raw:
            model = fit_with(
                rng.fold_in(root, 0), model, settings, call.communicator, call.progress
            )
        elif settings is not None and settings != model.settings:
            raise InputError("A fit keeps the settings that it was made with. Pass them to fit.")
        draws = draw_from(
            rng.fold_in(root, 1), model, n, call.communicator, call.progress, gather, is_raw
        )
    call.warn(draws.report)
    return draws
