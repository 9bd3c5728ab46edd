"""Draws from a prior that the model cuts off, such as to positive definite precision matrices.

What is left may be a tiny share of the prior, so rejection would not do. Instead, chains start
inside it. Each move draws some elements anew from the prior, and is kept if it stays inside, which
is a Metropolis step. The region must be convex.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.modelling.model import Posterior
from diisjax.normalizer.target import PriorFactor
from diisjax.priors import distributions
from diisjax.priors.prior import Prior
from diisjax.priors.selection import Selection
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.types import Floats, certain

_FAR = 1e30
# The chains first run until every element has been renewed so many times on average. That length
# is then doubled until it leaves the number of zeros so little correlated. With fewer renewals or a
# higher correlation, they would remember their start.
_RENEWALS, _CORRELATION = 4, 0.1
_MOST_SWEEPS = 4096
_ACCEPTANCE = 0.4  # The aim. A higher one takes more moves a sweep, and a lower one more sweeps.
LEAST_CHAINS = 1024  # With fewer, the number of moves would depend too much on each chain's state.


def _units(prior: Prior) -> np.ndarray:
    """For each element of `theta`, the first of those that must be drawn together with it."""
    firsts: list[int] = []
    for p in prior.parameters:
        is_joint = p.rising or distributions.core(prior.distributions[p.name]).event_shape
        own = np.zeros(p.size, int) if is_joint else np.arange(p.size)
        if isinstance(prior, Selection) and (spike := prior.spikes.get(p.name)):
            own[list(spike.chosen)] = np.array(spike.chosen)[spike.firsts]
        firsts += list(len(firsts) + own)
    return np.array(firsts)


class _Chains(NamedTuple):
    theta: Array
    moves: Array  # The elements are drawn in so many groups in a sweep.
    renewals: Array  # Of each element, on average.
    sweeps: Array


class CutPrior(NamedTuple):
    """Draws of a prior where it is not cut off.

    Attributes:
        theta: [samples, chains, width]. The chains are independent.
        is_affected: for each element, whether the cut changes its distribution.
        has_settled: whether the chains are inside, and have forgotten their start.
    """

    theta: Floats
    is_affected: np.ndarray
    has_settled: np.bool_


@stage("chains", "samples", light=False)
def _run(
    key: rng.Key, prior: Prior, cut: PriorFactor, guess: Array, chains: int, samples: int
) -> CutPrior:
    start, units = prior.constrain(prior.starting_point(guess))[0], _units(prior)

    def is_inside(theta: Array) -> Array:
        return (jax.vmap(cut)(theta) == 0) & ~jax.vmap(prior.excludes)(theta)

    # Find the elements that the cut restricts. If one can go to both infinities from the start
    # without leaving a convex region, it can do so from anywhere.
    axes = np.eye(prior.width, dtype=bool)
    ends = (jax.vmap(cut)(jnp.where(axes, far, start)) for far in (-_FAR, _FAR))
    is_cut = jnp.zeros(prior.width, bool).at[units].max(sum(ends) < 0)[units]

    def sweep(old: _Chains) -> _Chains:
        beside = jnp.where(is_cut, old.theta, jnp.nan)
        fresh = prior.draw(rng.fold_in(key, old.sweeps, 0), chains, beside)
        theta = jnp.where(is_cut, old.theta, fresh)
        groups = rng.integers(rng.fold_in(key, old.sweeps, 1), (prior.width,), old.moves)[units]

        def move(group: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            theta, was_inside, shares = carry
            proposed = jnp.where(groups == group, fresh, theta)
            inside = is_inside(proposed)
            is_kept = inside | ~was_inside
            shares = jnp.where(groups == group, inside.mean(), shares)
            return jnp.where(is_kept[:, None], proposed, theta), inside | was_inside, shares

        first = theta, is_inside(theta), jnp.zeros(prior.width)
        theta, _, shares = lax.fori_loop(0, old.moves, move, first)
        # The log of the acceptance rate is about proportional to the size of a group.
        factor = jnp.log(shares.mean(where=is_cut) + 1e-3) / np.log(_ACCEPTANCE)
        moves = jnp.ceil(old.moves * jnp.clip(jnp.nan_to_num(factor), 0.5, 2))
        moves = jnp.clip(moves, 1, 2 * is_cut.sum() + 1).astype(int)
        return _Chains(theta, moves, old.renewals + shares, old.sweeps + 1)

    def renewed(old: _Chains, times: Array) -> _Chains:
        def goes_on(now: _Chains) -> Array:
            return (now.renewals.min() < times) & (now.sweeps < _MOST_SWEEPS)

        return lax.while_loop(goes_on, sweep, old)

    def epoch(carry: tuple[_Chains, Array, Array]) -> tuple[_Chains, Array, Array]:
        """It doubles the length until the chains have settled, and then takes the next sample."""
        old, kept, taken = carry
        so_far = old.renewals.min()
        new = renewed(old, jnp.where(taken > 0, so_far + 1, jnp.maximum(2 * so_far, _RENEWALS)))
        zeros = [(own.theta == 0).sum(1, where=is_cut) for own in (old, new)]
        is_sample = (taken > 0) | (
            (so_far > 0) & ~(jnp.corrcoef(jnp.array(zeros))[0, 1] > _CORRELATION)
        )
        return (
            new,
            kept.at[taken].set(new.theta),
            taken + (is_sample | (new.sweeps >= _MOST_SWEEPS)),
        )

    everywhere = jnp.broadcast_to(start, (chains, prior.width))
    first = _Chains(everywhere, jnp.ones((), int), jnp.zeros(prior.width), jnp.zeros((), int))
    empty = first, jnp.zeros((samples, *everywhere.shape)), jnp.zeros((), int)
    last, theta, _ = lax.while_loop(lambda carry: carry[2] < samples, epoch, empty)
    has_settled = (last.sweeps < _MOST_SWEEPS) & is_inside(theta[0]).all()
    return CutPrior(theta, is_cut, has_settled)  # type: ignore[arg-type]


def draw_within_cut(key: rng.Key, model: Posterior, chains: int, samples: int = 1) -> CutPrior:
    """The model's prior must be a proper one, given as a dict."""
    prior, cut = model.prior, certain(model.prior_cut)
    chains = max(chains, LEAST_CHAINS)
    found = on_host(_run(key, prior.unlabelled(), cut, model.guess(), chains, samples))
    if not isinstance(found.has_settled, np.ndarray):  # Under a trace, nothing can be refused.
        return found._replace(theta=jnp.where(found.has_settled, found.theta, jnp.nan))
    if not found.has_settled:
        raise InputError(
            "The model exists under next to none of this prior, so what is left of it cannot be "
            "explored. Widen the prior of the precisions, or narrow that of the interactions."
        )
    # Elements that share an unknown probability of inclusion are affected together.
    is_affected = {name: np.array(own) for name, own in prior.unpack(found.is_affected).items()}
    for name, spike in prior.spikes.items() if isinstance(prior, Selection) else ():
        is_affected[name] |= is_affected[name].any() and spike.weight is not None
    return found._replace(is_affected=np.hstack(list(is_affected.values())))
