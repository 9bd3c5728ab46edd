"""The ways to look beyond the design. Each suits one reason why the posterior may lie there.

| probes | reason |
|---|---|
| `along_ridges` | A ridge is curved on the real line, and the usual tail points miss it. |
| `from_far_starts` | The hinges of a surrogate have invented a mode. |
| `leaps_from_prior` | The barrier around the design hides a tail or a mode that the prior allows. |
| `beyond_outermost` | It cuts off a heavy tail, under a prior that has no leaps to show that. |
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.normalizer import fitting
from diisjax.normalizer.batches import Batch, scores
from diisjax.normalizer.design import BEYOND_BARRIERS, SIDE_MODES, around
from diisjax.normalizer.means import Hinges
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.target import EmulatedNormalizer, Normalizer, Target
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import on_host, stage, when
from diisjax.runtime.types import Bools, Flag, Floats, Real, certain
from diisjax.samplers import hamiltonian
from diisjax.samplers.hamiltonian import Frame, Moved
from diisjax.samplers.population import Population
from diisjax.samplers.ridges import may_curve


class Round(NamedTuple):
    """A round of the fit, once the posterior of its surrogates has been explored.

    Attributes:
        batches: for each normalizer that is simulated, its batches, with the latest first.
        is_overdue: whether the fit has had its usual number of rounds. Probes that cost a
            compilation wait until then, unless the prior itself calls for them.
        block: how many chains make Hamiltonian moves together.
    """

    key: rng.Key
    target: Target
    population: Population
    batches: tuple[tuple[Batch, ...], ...]
    is_overdue: Flag
    block: int
    communicator: Communicator


class Probes(NamedTuple):
    """What one kind of probe found.

    Attributes:
        points: [points, d], an offer for each place in the next design.
        is_wanted: whether to take each offer.
        share: a measure of the posterior's mass that lies where nothing was simulated.
    """

    points: Floats
    is_wanted: Bools
    share: Real = np.float64(0)


def _nothing(design: Array) -> Probes:
    return Probes(design, np.zeros(len(design), bool))


def _offered(
    design: Array, places: slice | np.ndarray, points: Array, is_wanted: Flag, share: Real
) -> Probes:
    """Probes that ask only for those `places` of the design."""
    wanted = jnp.zeros(len(design), bool).at[places].set(is_wanted)
    return Probes(design.at[places].set(points), wanted, jnp.minimum(share, 1))


# A tail point counts as off the ridge from this distance on, in posterior sd of the natural
# parameters. Ordinary tail points lie within about half of it, and are left alone.
_OFF_RIDGE = 10.0


@stage()
def _on_the_ridge(model: ReducedModel, z: Array, design: Array) -> Probes:
    prior = model.prior
    points = prior.unconstrain(around(prior.constrain(z)[0], len(design)))
    points = jnp.where(jnp.isfinite(points).all(1, keepdims=True), points, z[: len(design)])
    centre, _, to_white = fitting.whitening(model.natural_at(z))
    distances = jnp.linalg.norm((model.natural_at(design) - centre) @ to_white, axis=1)
    return Probes(points, distances > _OFF_RIDGE, jnp.zeros(()))


def along_ridges(found: Round, design: Array) -> Probes:
    """Under a bounded prior, a thin ridge that is straight in `theta` is curved in `z`.

    Tail points are stretched outwards in `z`, and then land so far beside the ridge that they blur
    the surrogate. These are replaced by points that are stretched in `theta`, along the ridge.
    """
    if not may_curve(found.target.prior):
        return _nothing(design)
    model = certain(found.target.numerator or found.target.denominator).model
    send = functools.partial(_on_the_ridge, model, found.population.z)
    return when(found.is_overdue, lambda _: send(design), _nothing(design), model, design)


class _FarStarts(NamedTuple):
    """The tuning of `from_far_starts`.

    Attributes:
        stretches: the chains start at the population's members, with their offsets from its mean
            multiplied by each of these. Larger ones reach further modes, and waste more chains.
        moves: Hamiltonian moves of each chain, of as many leapfrog steps. With fewer, chains are
            still on their way in; more cost time in every round.
        far: a chain has ended far out if it is this many sd beyond a normal's usual radius,
            sqrt(d). Under one draw in 10,000 gets there by chance.
        negligible: an end whose log density is so far below the usual one holds no mass.
        weight: the share that one chain in a new mode stands for. One alone may be passing
            through, but two exceed the report's limit.
    """

    stretches: tuple[float, ...] = (2.0, -3.0, 3.0, -4.0)
    moves: int = 6
    far: float = 3.0
    negligible: float = 6.0
    weight: float = 1 / 80


@stage()
def _far_ends(
    model: ReducedModel,
    frame: Frame,
    z: Array,
    runs: tuple[Moved, ...],
    simulated: tuple[Array, ...],
    design: Array,
) -> Probes:
    """Distances are taken in the natural parameters, which are the surrogate's inputs. A long tail
    in `z` may be a short one there."""
    tuning = _FarStarts()
    ends = Moved(*map(jnp.concatenate, zip(*runs, strict=True)))
    places = frame.mean + ends.x @ frame.factor.T
    log_density = ends.residual - (ends.x**2).sum(1) / 2
    has_mass = log_density > jnp.median(log_density) - tuning.negligible

    centre, _, to_white = fitting.whitening(model.natural_at(z))
    x = (model.natural_at(places) - centre) @ to_white
    known = (model.natural_at(jnp.concatenate(simulated)) - centre) @ to_white
    squares = (x**2).sum(1)
    # No simulated point lies as far out in the direction of x if x . known < x . x for all.
    is_unsimulated = squares > (x @ known.T).max(1)
    is_far = squares > (math.sqrt(x.shape[1]) + tuning.far) ** 2

    furthest = places[jnp.argsort(-squares * has_mass)][: len(design[SIDE_MODES])]
    share = tuning.weight * jnp.sum(has_mass & is_unsimulated & is_far)
    return _offered(design, SIDE_MODES, furthest, True, share)


def from_far_starts(found: Round, design: Array) -> Probes:
    """A surrogate's hinges may make a mode where nothing was simulated.

    That can happen in a numerator, and in a denominator whose energy is not linear in the
    statistics, for the log likelihood is then far from concave. The population's few moves seldom
    reach such a mode, but chains that start far out fall into it.
    """
    target = found.target
    normalizer = target.numerator or target.denominator
    if not isinstance(normalizer, EmulatedNormalizer):
        return _nothing(design)
    is_at_risk = normalizer is target.numerator or not normalizer.model.is_linear
    if not (is_at_risk and isinstance(normalizer.surrogate.mean, Hinges)):
        return _nothing(design)
    tuning = _FarStarts()
    moves = np.int64(tuning.moves)
    frame, x = on_host(hamiltonian.whiten(found.population))
    frame = frame._replace(steps=moves)
    # Each run has the population's own shape, for which the moves are compiled already.
    runs = tuple(
        hamiltonian.advance_all(
            rng.fold_in(found.key, 5, k),
            found.target,
            frame,
            hamiltonian.unmoved(stretch * x),
            moves,
            found.block,
            found.communicator,
        )
        for k, stretch in enumerate(tuning.stretches)
    )
    simulated = tuple(batch.z for batch in found.batches[-1])
    return _far_ends(normalizer.model, frame, found.population.z, runs, simulated, design)


class _Leaps(NamedTuple):
    """The tuning of `leaps_from_prior`.

    Attributes:
        leaps: how many there are. So many are enough to see a few in a thousand escape, and each
            costs memory.
        behind: a landing counts only from this far beyond the barrier, in sd of the design.
            Nearer, the barrier is too low to hide anything.
        weight: the share of escapes is multiplied by this, since a tail that is cut off moves the
            quantiles more than its mass suggests.
        most_bounded: the most parameters for which the tangent planes are used as they are. With d
            parameters they lie about d log units above the log likelihood, so with more they would
            accept every leap.
        most_bounded_if_plain: the same under a prior with one mode and light tails. That makes no
            far mode, so only directions in which the likelihood is flat are sought.
    """

    leaps: int = 4096
    behind: float = 0.5
    weight: float = 4.0
    most_bounded: int = 32
    most_bounded_if_plain: int = 6


def _tangent_rises(
    normalizer: Normalizer, batch: Batch | None, touching: Array, theta: Array, is_alone: bool
) -> Array:
    """[rows of theta, touching points]: how much log C rises along its tangent plane at each
    touching point. If it `is_alone` in the likelihood, the rise of the data's energy is taken
    off."""
    model = normalizer.model
    if not isinstance(normalizer, EmulatedNormalizer):
        slopes = jax.grad(lambda x: normalizer.alone(x).log_c.sum())(touching)
        return theta @ slopes.T - (touching * slopes).sum(1)
    eta, start = jax.vmap(model.natural)(theta), jax.vmap(model.natural)(touching)
    slopes = certain(batch).chain_means.mean(1)
    if len(slopes) < len(start):
        # Too few planes may leave a direction unbounded, so the surrogate supplies the others.
        log_c = functools.partial(normalizer.surrogate.without_barrier, model)
        rest = fitting.value_and_gradients(log_c, start[len(slopes) :])[1]
        slopes = jnp.concatenate([slopes, rest])
    if is_alone:
        slopes -= jax.vmap(lambda point: scores(model.form, point, model.observed))(start)
    return eta @ slopes.T - (start * slopes).sum(1)


def _tangent_planes(target: Target, batches: Sequence[tuple[Batch, ...]], theta: Array) -> Array:
    """[rows of theta, planes]: the log likelihood's tangent planes at the simulated points.

    Their slopes are simulated, so no barrier distorts them. Where the log likelihood is concave,
    each is an upper bound on it.
    """
    # Two simulated normalizers have only the first points of their latest designs in common.
    joined = [fitting.join(own) if len(batches) == 1 else own[0] for own in batches]
    touching = target.prior.constrain(max((batch.z for batch in joined), key=len))[0]
    planes, simulated = target.log_likelihood(touching), iter(joined)
    for sign, normalizer in ((-1, target.denominator), (1, target.numerator)):
        if normalizer is not None:
            batch = next(simulated) if isinstance(normalizer, EmulatedNormalizer) else None
            is_alone = target.numerator is None
            planes = planes + sign * _tangent_rises(normalizer, batch, touching, theta, is_alone)
    return planes


def _beyond_barriers(target: Target, theta: Array) -> Array:
    """How far each row lies outside the furthest of the barriers, in sd of its design."""
    excess = jnp.zeros(len(theta))
    for own in (target.denominator, target.numerator):
        if isinstance(own, EmulatedNormalizer):
            inputs = own.surrogate.inputs(own.model, theta)
            excess = jnp.maximum(excess, own.surrogate.behind_barrier(inputs))
    return excess


@stage()
def _escapes(
    key: rng.Key, target: Target, batches: tuple[tuple[Batch, ...], ...], z: Array, design: Array
) -> Probes:
    tuning, prior = _Leaps(), target.prior
    origin = jnp.resize(z, (tuning.leaps, z.shape[1]))
    landing = target.leap(rng.fold_in(key, 0), origin)[0]
    there, here = prior.constrain(landing)[0], prior.constrain(z)[0]
    planes = _tangent_planes(target, batches, jnp.concatenate([there, here]))
    at_landings, at_draws = jnp.split(planes, [tuning.leaps])
    if prior.size <= (tuning.most_bounded if target.may_leap else tuning.most_bounded_if_plain):
        at_draws = target.log_likelihood(here)[:, None]
    # Otherwise each plane is in effect lowered until it passes through the draw.
    gains = (at_landings - jnp.resize(at_draws, (tuning.leaps, at_draws.shape[1]))).min(1)
    is_accepted = jnp.log(rng.uniform(rng.fold_in(key, 1), (tuning.leaps,))) < gains
    escapes = is_accepted & (_beyond_barriers(target, there) > tuning.behind)

    places = len(design[BEYOND_BARRIERS])
    chosen = jnp.nonzero(escapes, size=places, fill_value=-1)[0]
    # Every other point stops on the way, so that the far simulations overlap with the near ones.
    way = jnp.where(np.arange(places) % 2, rng.uniform(rng.fold_in(key, 2), (places,)), 1)
    points = origin[chosen] + way[:, None] * (landing - origin)[chosen]
    # Each leap moves one group of coordinates, so each group had only its part of the tries.
    groups = prior.units[-1] + 1
    share = tuning.weight * escapes.mean(dtype=float) * groups
    return _offered(design, BEYOND_BARRIERS, points, chosen >= 0, share)


def leaps_from_prior(found: Round, design: Array) -> Probes:
    """The barrier around a design keeps a surrogate from inventing mass, but may also hide some.

    Each draw proposes a leap, in which some of its coordinates are drawn anew from the prior. The
    Metropolis rule judges it by an upper bound on the likelihood. Leaps that are accepted, and land
    beyond the barrier, show how much mass may flow out. Under a prior with one mode and light
    tails, the leaps wait until the fit is overdue.

    A prior that is a NumPyro model has no independent groups of coordinates to draw anew, and so
    gets no leaps.
    """
    key, target = rng.fold_in(found.key, 3), found.target
    if not target.prior.is_factorized:
        return _nothing(design)
    is_due = (found.is_overdue | target.may_leap) & target.prior.is_proper
    send = functools.partial(_escapes, key, target, found.batches, found.population.z)
    return when(is_due, lambda _: send(design), _nothing(design), key, target)


# So many of the outermost draws are moved this many times as far from the mean. More, or further
# ones, would spend the surrogate's flexibility where the posterior has no mass.
_OUTERMOST, _FURTHER = 4, 1.3


@stage()
def _outermost(model: ReducedModel, z: Array, design: Array) -> Probes:
    eta = model.natural_at(z)
    centre, _, to_white = fitting.whitening(eta)
    chosen = jnp.argsort(-(((eta - centre) @ to_white) ** 2).sum(1))
    places = np.arange(len(design))[BEYOND_BARRIERS][:_OUTERMOST]
    points = z.mean(0) + _FURTHER * (z[chosen[: len(places)]] - z.mean(0))
    return _offered(design, places, points, True, 0.0)


def beyond_outermost(found: Round, design: Array) -> Probes:
    """A scale that is itself uncertain gives its parameters heavy tails, and the design's few tail
    points may by chance stop short of them. The barrier then cuts off a share of the mass that is
    too small to be seen, but that holds a tenth of the variance or more."""
    target = found.target
    if target.prior.is_factorized:
        return _nothing(design)
    return _outermost(
        certain(target.numerator or target.denominator).model, found.population.z, design
    )
