"""`sample`: independent draws, made in keyed blocks and written straight into the result."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax import rng
from diisjax.blocks import ALONE, Team, map_blocks
from diisjax.calls import Call
from diisjax.draws import Draws
from diisjax.errors import InputError
from diisjax.fitting import Fit, fit_with
from diisjax.models.base import Posterior
from diisjax.models.checks import whole_number
from diisjax.models.prior import Prior
from diisjax.perfect import chains
from diisjax.perfect.annuli import Annuli, Proposer
from diisjax.progress import Progress
from diisjax.settings import Settings
from diisjax.staging import numpy_for, on_host, repeat, stage

_BATCH = 16  # Blocks between two writes into the result.
_FEW_VALUES = 100_000  # Drawn sooner by unoptimized code than the optimizer could run.
_PATIENCE = {"rejection": 3, "split": 40}  # A block's steps, in multiples of max_cost.


@dataclasses.dataclass(frozen=True)
class _DrawBlock:
    chain: str
    is_light: bool

    def __call__(
        self, block: Array, key: rng.Key, proposer: Proposer, annuli: Annuli, most_steps: Array
    ) -> tuple[Array, chains.Audit]:
        key = rng.fold_in(key, block)
        blank = jnp.full((chains.BLOCK[self.chain], len(proposer.transport.shift)), jnp.nan)
        if self.chain == "rejection":
            return chains.rejection(key, proposer.propose, annuli.log_upper, blank, most_steps)
        log_p = annuli.log_lower - annuli.log_upper
        return chains.split(key, proposer.propose, annuli.log_mass, log_p, blank, most_steps)


class _Filling(NamedTuple):
    block: Any  # The next to draw.
    params: dict[str, Array]
    totals: Array  # The audit's four sums, then the unfinished draws.
    worst: Array


@stage("count")
def _blank(prior: Prior, count: int) -> dict[str, Array]:
    return {parameter.name: jnp.zeros((count, *parameter.shape)) for parameter in prior.parameters}


@stage("light", donate=("params",), light=lambda *args: args[-1])
def _store(
    prior: Prior, params: dict[str, Array], z: Array, offset: Any, light: bool
) -> tuple[dict[str, Array], Array]:
    """Write `z` at `offset`, dropping what falls outside. Also counts the draws left blank."""
    z = z.reshape(-1, z.shape[-1])
    count = len(next(iter(params.values())))
    if count < len(z):  # Most of the batch is unused; do not transform it.
        start = jnp.clip(-offset, 0, len(z) - count)
        z, offset = lax.dynamic_slice_in_dim(z, start, count), offset + start
    place = offset + jnp.arange(len(z))
    place = jnp.where(place < 0, count, place)
    fresh = prior.unpack(prior.constrain(z)[0])
    stored = {name: params[name].at[place].set(fresh[name], mode="drop") for name in params}
    return stored, jnp.sum(jnp.isnan(z[:, 0]) & (place < count))


def _draw(
    key: rng.Key, fitted: Fit, start: int, stop: int, team: Team, progress: Progress, light: bool
) -> _Filling:
    """Draws number `start` to `stop` of the stream that `key` defines."""
    chain, prior = fitted.settings.chain, fitted.model.prior
    size, slots = chains.BLOCK[chain], _BATCH * math.ceil(team.size / _BATCH)
    cost, max_cost = on_host((fitted.report.cost, fitted.report.max_cost))
    most_steps = (cost <= max_cost) * (_PATIENCE[chain] * max_cost + 100)
    args = (key, fitted.proposer, fitted.annuli, most_steps)
    work, end = _DrawBlock(chain, light), math.ceil(stop / size)

    def fill(state: _Filling) -> _Filling:
        progress.show("drawing, {:,} of {:,}", state.block * size, stop)
        count = numpy_for(state.block).minimum(end - state.block, slots)
        z, audit = map_blocks(work, args, slots, team, first=state.block, count=count)
        params, unfinished = _store(prior, state.params, z, state.block * size - start, light)
        audit, unfinished = on_host((audit, unfinished))
        xp = numpy_for(audit, unfinished)
        totals = state.totals + xp.array([*(sums.sum() for sums in audit[:4]), unfinished])
        return _Filling(
            state.block + count, params, totals, xp.maximum(state.worst, audit.worst.max())
        )

    empty: Any = (np.int64(start // size), _blank(prior, stop - start), np.zeros(5), np.float64(0))
    return repeat(lambda state: state.block < end, fill, _Filling(*empty), args)


def draw_from(
    key: rng.Key,
    fitted: Fit,
    n: int,
    team: Team,
    progress: Progress,
    gather: bool = True,
    once: bool = False,
) -> Draws:
    """`once` says that the fit will not be drawn from again."""
    size, is_rejection = fitted.model.prior.size, fitted.settings.chain == "rejection"
    light = once and is_rejection and n * size**2 <= _FEW_VALUES
    if gather:
        _, params, totals, worst = _draw(key, fitted, 0, n, team, progress, light)
    else:
        start, stop = (n * rank // team.size for rank in (team.rank, team.rank + 1))
        _, params, totals, worst = _draw(key, fitted, start, stop, ALONE, progress, light)
        totals, worst = team.pool_audits(totals, worst)
    moves, violations, misplaced, weight, unfinished = totals
    report = dataclasses.replace(
        fitted.report,
        bound_exceeded=violations / (moves + 1e-9),
        worst_excess=worst,
        misplaced_mass=misplaced / (weight + 1e-9),
        unfinished=unfinished / n,
    )
    return Draws(params, report, fitted.model.prior.parameters)


def sample(
    key: Array,
    model: Posterior | Fit,
    n: int,
    settings: Settings | None = None,
    *,
    comm: Any = None,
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
        if is_raw:
            model = fit_with(rng.fold_in(root, 0), model, settings, call.team, call.progress)
        elif settings is not None and settings != model.settings:
            raise InputError("A fit keeps the settings that it was made with. Pass them to fit.")
        draws = draw_from(rng.fold_in(root, 1), model, n, call.team, call.progress, gather, is_raw)
    call.warn(draws.report)
    return draws
