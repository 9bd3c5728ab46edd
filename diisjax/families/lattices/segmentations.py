"""The best of an image's many local modes, which differ in the grey levels that a label stands for.

Stochastic EM climbs from many starts. Annealing from no coupling, where the likelihood is known,
then weighs the ends against each other, and the best two once more, with half the chains each.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.lattices import colours
from diisjax.families.lattices.latent_labels import LabelsGivenImage
from diisjax.modelling.model import MANY_LANES
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.types import Flag, Floats

_STARTS = MANY_LANES
_SWEEPS = 250
_SAMPLED = 4096  # Pixels, from which the starts take their quantiles.
_APART = 1.0  # Means so many of a label's sd apart belong to different modes.
_LEAST_PIXELS = 30  # With fewer, a label's mean is too loose to tell modes apart.


class Climbed(NamedTuple):
    theta: Array  # [starts, parameters]
    counts: Array  # Of each label.
    score: Array  # After annealing: the log posterior, up to a function of the coupling.
    labels: Array


def _refitted(held: LabelsGivenImage, theta: Array, statistics: Array) -> Floats:
    """The estimate from one labelling. An empty label stays where it was."""
    count, sums, squares = held.form.moments(statistics)
    _, centres, scales = held.parts(held.first_guess)
    _, mean, sd = held.parts(theta)
    shift = (sums + mean - centres) / (count + 1)
    variance = (squares - 2 * shift * sums + count * shift**2 + sd**2) / (count + 1)
    if held.shared_sd:
        variance = jnp.ones_like(count) * ((count + 1) * variance).sum(0) / (count + 1).sum()
    odds = (statistics[0] + 0.5) / (held.sites.pair_count - statistics[0] + 0.5)
    coupling = jnp.log(odds * (held.n_colors - 1))  # Exact on a tree.
    critical = colours.critical_coupling(held.n_colors, held.sites)
    # A label must not shrink to a single grey level, where the likelihood has no bound.
    sd = jnp.maximum(jnp.sqrt(jnp.abs(variance)), 0.2 * scales.min(0))
    return held.joined(jnp.clip(coupling, 0, critical), centres + shift, sd)


@dataclasses.dataclass(frozen=True)
class _Climb:
    """Chains that refit their parameters after each sweep, or else raise their coupling from 0."""

    def __call__(
        self, block: Array, key: rng.Key, held: LabelsGivenImage, start: Array, anneals: Flag
    ) -> Climbed:
        first = lax.dynamic_slice_in_dim(start, block * held.lanes, held.lanes)

        def sweep(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            theta, state, _, pairs = carry
            share = jnp.where(anneals, (index + 0.5) / _SWEEPS, index > 0)
            state = held.kernel(theta.at[:, 0].mul(share))(rng.fold_in(key, block, index), state)
            statistics = held.statistics(state)
            fitted = jax.vmap(_refitted, (None, 0, 0))(held, theta, statistics)
            return jnp.where(anneals, theta, fitted), state, statistics, pairs + statistics[:, 0]

        state, zeros = held.initial(key, jnp.zeros(held.lanes, int)), jnp.zeros(held.lanes)
        nothing = jnp.zeros((held.lanes, len(held.observed)))
        theta, state, last, pairs = lax.fori_loop(0, _SWEEPS, sweep, (first, state, nothing, zeros))
        score = lax.map(lambda point: held.uncoupled(point)[1] + held.log_prior(point), theta)
        score += theta[:, 0] * pairs / _SWEEPS
        return Climbed(theta, last[:, 1 : 1 + held.n_colors], score, held.realize(state))


@stage()
def _starts(key: rng.Key, held: LabelsGivenImage) -> Array:
    """The model's own guess; then means at random quantiles, spread over the range, or both.

    With several channels, one or more of the guess's means move to the pixels at those quantiles.
    """
    pixels = jnp.resize(held.pixels[:: len(held.pixels) // _SAMPLED + 1], (_SAMPLED, held.channels))
    pixels = pixels[jnp.argsort(pixels[:, 0])]
    shape, seen = (_STARTS, held.n_colors), jnp.sum(~jnp.isnan(pixels[:, 0]))
    shares = (np.arange(held.n_colors) + rng.uniform(key, shape)) / held.n_colors
    by_rank, low, high = (
        pixels[(shares * seen).astype(int)],
        jnp.nanmin(pixels, 0),
        jnp.nanmax(pixels, 0),
    )
    mix = jnp.linspace(0, 1, _STARTS)[:, None, None]
    means = mix * by_rank + (1 - mix) * (low + shares[..., None] * (high - low))
    sds = jnp.broadcast_to((high - low) / (3 * held.n_colors), means.shape)
    if held.channels > 1:
        _, own_means, own_sds = held.parts(held.first_guess)
        moves = rng.uniform(rng.fold_in(key, 1), (*shape, 1)) < mix + 1 / held.n_colors
        means, sds = (
            jnp.where(moves, by_rank, own_means),
            jnp.broadcast_to(own_sds.mean(0), sds.shape),
        )
    return jnp.asarray(held.joined(jnp.zeros(_STARTS), means, sds)).at[0].set(held.first_guess)


@stage()
def _comparable(held: LabelsGivenImage, theta: Array) -> Array:
    """With rising means, one coupling for all, and inside the prior's support."""
    coupling, mean, sd = held.parts(theta)
    order = jnp.argsort(mean[..., :1], 1)
    mean, sd = (jnp.take_along_axis(part, order, 1) for part in (mean, sd))
    theta = jnp.asarray(held.joined(jnp.full(len(theta), jnp.median(coupling)), mean, sd))
    allowed = held.prior.constrain(jax.vmap(held.prior.starting_point)(theta))[0]
    return jnp.where(jax.vmap(held.prior.excludes)(theta)[:, None], allowed, theta)


@stage()
def _finalists(held: LabelsGivenImage, found: Climbed) -> tuple[Array, Array]:
    """The best and its best rival, in turns, and whether there is a rival."""
    score = jnp.nan_to_num(found.score, nan=-jnp.inf)
    best, (_, mean, sd) = jnp.argmax(score), held.parts(found.theta)
    # [starts, its labels, the best's labels]. Near ties in the first channel may swap two labels.
    unit = jnp.minimum(sd[:, :, None], sd[best])
    is_apart = (((mean[:, :, None] - mean[best]) / unit) ** 2).sum(3) > _APART**2
    is_apart = (
        jnp.diagonal(is_apart, 0, 1, 2) if held.channels == 1 else is_apart.all(1) | is_apart.all(2)
    )
    is_rival = ((jnp.minimum(found.counts, found.counts[best]) >= _LEAST_PIXELS) & is_apart).any(1)
    rival = jnp.where(is_rival.any(), jnp.argmax(jnp.where(is_rival, score, -jnp.inf)), best)
    return found.theta[jnp.where(np.arange(_STARTS) % 2, rival, best)], is_rival.any()


def _pseudo_coupling(held: LabelsGivenImage, labels: Array) -> Array:
    """Besag's estimate, short of the critical point. That of a tree is too large on a lattice."""
    sites, state = held.sites, held.sites.lay_out(labels.reshape(-1, 1), colours.BLANK)
    alike = lambda k: sites.around(state, term=lambda other: other == k)[:, 0]  # noqa: E731
    counts, seen = jax.vmap(alike)(jnp.arange(held.n_colors)), colours.equal_pairs(sites, state)[0]
    tried = jnp.linspace(0.02, 1, 50) * colours.critical_coupling(held.n_colors, sites)
    totals = lax.map(lambda one: jax.nn.logsumexp(one * counts, 0) @ sites.is_site[:-1, 0], tried)
    return tried[jnp.argmax(2 * seen * tried - totals)]


@stage()
def _verdict(
    held: LabelsGivenImage, found: Climbed, has_rival: Array
) -> tuple[Array, Array, Array]:
    scores = found.score.reshape(-1, 2)
    gap, error = jnp.diff(scores.mean(0))[0], jnp.sqrt(scores.var(0, ddof=1).sum() / len(scores))
    winner = (gap > 0).astype(int)
    share = jax.nn.sigmoid(error - jnp.abs(gap)) * has_rival
    labels = found.labels[winner]
    return found.theta[winner].at[0].set(_pseudo_coupling(held, labels)), labels, share


def best_mode(held: LabelsGivenImage, communicator: Communicator) -> tuple[Array, Array, Array]:
    """Its parameters and labels, and the share of the posterior that a rival mode may have.

    `held` is the model of the labels given the image. No key of the user's is used, so that all
    keys search alike.
    """

    def climb(stream: int, start: Array, anneals: bool) -> Climbed:
        args = (np.uint64(stream), held, start, np.bool_(anneals))
        found = on_host(map_blocks(_Climb(), args, _STARTS // held.lanes, communicator))
        return jax.tree.map(lambda part: part.reshape(_STARTS, *part.shape[2:]), found)

    ends = climb(1, _starts(np.uint64(0), held), False).theta
    finalists, has_rival = _finalists(held, climb(2, _comparable(held, ends), True))
    return on_host(_verdict(held, climb(3, finalists, True), has_rival))
