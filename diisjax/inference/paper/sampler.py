"""The paper's own sampler: one long run of TMCMC for the moments, and the split chain."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.runtime import rng
from diisjax.runtime.blocks import ALONE
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import numpy_for, on_host, repeat, stage
from diisjax.runtime.types import Count, Flag
from diisjax.samplers import kernels, tmcmc
from diisjax.samplers.annuli import Annuli, Proposer, doubled
from diisjax.samplers.base import Audit, Findings, Order, fill
from diisjax.samplers.perfect import NOMINAL_DRAWS, OnAnnuli, noted
from diisjax.samplers.population import LogDensity, Population

_SPLIT_BLOCK = 128  # Small, as a block lasts until its slowest draw ends.
_SPLIT_PATIENCE = 40  # One draw may be far costlier than the mean.


@stage("multiplicative", light=False)
def run_fixed(
    key: rng.Key,
    target: LogDensity,
    start: Array,
    scale: float,
    schedule: tuple[int, int, int],
    multiplicative: bool,
) -> tuple[Array, Array]:
    """The paper's run: one chain, each move followed by a deterministic step.

    `schedule` is the burn-in, the number of draws and their thinning. Returns their mean and
    covariance.
    """
    burn_in, draws, thinning = schedule

    def advance(part: Array, chain: tuple[Array, Array]) -> tuple[Array, Array]:
        def step(count: Array, chain: tuple[Array, Array]) -> tuple[Array, Array]:
            step_key = rng.fold_in(key, part, count)
            return tmcmc.move(
                step_key, target, *chain, scale, 0.5 * multiplicative, count % 2 == 1
            )[:2]

        return lax.fori_loop(0, 2 * (thinning + burn_in * (part == 0)), step, chain)

    def keep(part: Array, carry: tuple) -> tuple:
        chain, total, squares = carry
        chain = advance(part, chain)
        offset = chain[0][0] - start
        return chain, total + offset, squares + jnp.outer(offset, offset)

    empty = ((start[None], target(start[None])), 0 * start, jnp.zeros((len(start), len(start))))
    _, total, squares = lax.fori_loop(0, draws, keep, empty)
    return start + total / draws, squares / draws - jnp.outer(total, total) / draws**2


@dataclasses.dataclass(frozen=True)
class MomentsOfLongRun:
    """Step 1 of the paper's Algorithm 1."""

    scale: float
    schedule: tuple[int, int, int]
    multiplicative: bool

    def __call__(
        self, key: rng.Key, target: LogDensity, population: Population
    ) -> tuple[Array, Array]:
        return run_fixed(
            key, target, population.mean, self.scale, self.schedule, self.multiplicative
        )


def regeneration_times(variates: Array, log_p: Array) -> Array:
    """T ~ Geometric(p), as floats: it may pass 10^300."""
    p = jnp.exp(jnp.clip(log_p, -700, 0))
    return 1 + jnp.floor(jnp.log(variates) / jnp.log1p(-p))


def split(
    key: rng.Key,
    propose: kernels.Propose,
    annulus: Array,
    time: Array,
    log_bounds: tuple[Array, Array],
    blank: Array,
    most_steps: Count,
) -> tuple[Array, Audit]:
    """The paper's split chain, for one draw in each given annulus.

    A draw starts from the proposal at time -(T - 1), and makes residual moves up to time 0. Each
    time has its own random numbers. A move that a state of the greatest weight would accept is
    accepted by every state, and all before it is forgotten. So the moves are first scanned from
    time 0 back to the latest such one, and the chain is run from there: the draw is the one that
    all T - 1 moves give, however large T is.
    """
    log_lower, log_upper = (take(bound, annulus) for bound in log_bounds)
    p = jnp.exp(jnp.minimum(log_lower - log_upper, 0))

    def move(before: Array) -> tuple[Array, Array, Array]:
        """A proposal, its log weight, and the least alpha at which it is accepted."""
        variates = rng.uniform(rng.fold_in(key, before, 0), (2, len(annulus)))
        return *propose(rng.fold_in(key, before, 1), annulus, variates[0]), p + variates[1] * (
            1 - p
        )

    def scan_back(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        before, start, ledger = carry
        _, log_weight, least = move(before)
        ratio, is_open = jnp.exp(log_weight - log_upper), start < 0
        ledger = kernels.record(ledger, is_open, ratio, jnp.maximum(ratio - 1, 0), ratio)
        return (
            before + 1,
            jnp.where(is_open & ((least < ratio) | (before + 1 >= time)), before, start),
            ledger,
        )

    def advance(count: Array, chain: tuple[Array, Array]) -> tuple[Array, Array]:
        before = depth - 1 - count
        z, log_weight, least = move(before)
        accept = (before == start) | ((before < start) & (least < jnp.exp(log_weight - chain[1])))
        return jnp.where(accept[:, None], z, chain[0]), jnp.where(accept, log_weight, chain[1])

    first: Any = (jnp.array(0), jnp.full(len(annulus), -1), jnp.zeros((5, len(annulus))))
    depth, start, ledger = lax.while_loop(
        lambda c: jnp.any(c[1] < 0) & (c[0] < most_steps), scan_back, first
    )
    return lax.fori_loop(0, depth, advance, (blank, jnp.zeros(len(annulus))))[0], kernels.close(
        ledger
    )


def _picks(key: rng.Key, annuli: Annuli, first: Count, count: int) -> tuple[Array, Array]:
    """The annulus and T of `count` draws from the `first` on. A larger M picks anew."""
    variates = [
        rng.uniform(rng.skip(rng.fold_in(key, annuli.count, k), first), (count,)) for k in (0, 1)
    ]
    annulus = kernels.pick(kernels.cumulate(annuli.log_mass), variates[0])
    return annulus, regeneration_times(
        variates[1], take(annuli.log_lower - annuli.log_upper, annulus)
    )


@stage("count")
def _workload(key: rng.Key, annuli: Annuli, count: int) -> tuple[Array, Array, Array]:
    """Whether a draw picks the last annulus; all the chains' moves; and those to make, a draw."""
    annulus, time = _picks(key, annuli, 0, count)
    needed = jnp.minimum(time, jnp.exp(take(annuli.log_upper - annuli.log_mass, annulus)))
    return jnp.any(annulus == annuli.count - 1), time.sum(), needed.mean()


def _split_block(
    block: Array, key: rng.Key, proposer: Proposer, annuli: Annuli, most_steps: Array
) -> tuple[Array, Audit]:
    annulus, time = _picks(rng.fold_in(key, 0), annuli, block * _SPLIT_BLOCK, _SPLIT_BLOCK)
    blank = jnp.full((_SPLIT_BLOCK, len(proposer.transport.shift)), jnp.nan)
    bounds = (annuli.log_lower, annuli.log_upper)
    return split(
        rng.fold_in(key, 1, block), proposer.propose, annulus, time, bounds, blank, most_steps
    )


class Split(OnAnnuli):
    """Step 6 of the paper's Algorithm 1."""

    points: int = eqx.field(static=True)  # For each annulus that a doubling adds.
    margin: float = eqx.field(static=True)

    def draw(
        self, key: rng.Key, target: LogDensity, order: Order, found: Findings
    ) -> tuple[PyTree, Findings]:
        proposer, room = Proposer(target, self.transport, self.shells), len(self.shells.power)
        communicator, was_affordable = (
            order.others if order.communicator == ALONE else order.communicator,
            found.cost <= found.max_cost,
        )

        def workload(annuli: Annuli) -> tuple[Any, ...]:
            return on_host(_workload(rng.fold_in(key, 0), annuli, order.total))

        def may_double(annuli: Annuli) -> Flag:
            survey_cost = annuli.count * self.points / NOMINAL_DRAWS
            return (
                workload(annuli)[0]
                & (2 * annuli.count <= room)
                & (survey_cost <= found.max_cost)
                & was_affordable
            )

        def double(annuli: Annuli) -> Annuli:
            order.progress.show(
                "a draw picked the last of {:,} annuli: doubling them", annuli.count
            )
            return on_host(
                doubled(
                    rng.fold_in(key, 2), proposer, annuli, self.points, self.margin, communicator
                )
            )

        annuli = repeat(may_double, double, on_host(self.annuli), key, proposer)
        _, moves, cost = workload(annuli)
        cost = numpy_for(cost, found).where(was_affordable, cost, found.cost)
        order.progress.show(
            "the chains have {:,} moves in all, of which about {:,} must be made",
            moves,
            cost * order.total,
        )
        most_steps = (cost <= found.max_cost) * (_SPLIT_PATIENCE * found.max_cost + 100)
        found = noted(annuli, found)._replace(cost=cost, moves=moves)
        return fill(_split_block, (key, proposer, annuli, most_steps), _SPLIT_BLOCK, order, found)
