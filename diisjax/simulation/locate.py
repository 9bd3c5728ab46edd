"""Find roughly where the posterior lies, by the Newton steps of `newton.py` on simulations.

The gradient of log C is the mean of the simulated scores, and in an exponential family its Hessian
is their covariance. So one short simulation gives log C around a point, up to second order.

The chains restart from the data at every step. That makes the end point a contrastive-divergence
estimate: near the mode, and immune to far phases, which the rounds that follow look for. If they
find the posterior elsewhere, the search is made again with chains that are long enough.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.modelling.model import Model
from diisjax.modelling.reduction import target_of
from diisjax.normalizer import mixing
from diisjax.normalizer.batches import CHAINS, SEARCH_SAMPLES, Recording, Runs, scores
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.target import Normalizer, Target
from diisjax.runtime import linalg, rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import on_host, repeat, stage
from diisjax.runtime.types import Count
from diisjax.simulation.chains import DATA, Schedule, run_chains
from diisjax.simulation.exact_search import built_pseudo_likelihood, towards_pseudo_mode
from diisjax.simulation.newton import DampedNewton, ModeSearch, begin_search, starting_point
from diisjax.simulation.regimes import regime_of


class _Tuning(NamedTuple):
    """What the search does under either regime of chains.

    Attributes:
        burn_in: in samples. A longer one ends nearer to the mode, and makes each step slower.
        far: from so many sd between a simulated statistic and the observed one, the ridge sets in.
            A lower value would bias the last steps, and their covariance.
        ridge: the size of that `_ridge`, as a share of each variance. More slows the progress along
            true thin axes.
        numerator_share: of the numerator's curvature that counts. It is subtracted from the
            denominator's, and with all of it noise might leave nothing, so that a step overshoots.
        most_at_capacity: a trial point is unusable if the mean number of a chain's samples at the
            model's capacity reaches this. With more, the statistics are cut short; with 0, a rare
            one forces a retreat.
        stretch: the factor by which slow chains are lengthened, once. More costs as many steps.
        gain_after_stretch: stands in for the last gain then, so that the trust region opens again.
    """

    burn_in: int = 5
    far: float = 1.5
    ridge: float = 0.02
    numerator_share: float = 0.8
    most_at_capacity: float = 0.1
    stretch: int = 3
    gain_after_stretch: float = 20.0


_TUNING = _Tuning()


def _variance_growth(samples: Array, shortfall: Array) -> Array:
    """The share by which a count's variance rises, on average, on its way up to the data's count.

    Like a Poisson count, it grows exponentially in its parameter. To rise by a share r then takes a
    step of log(1 + r), where Newton's is r and would overshoot into dense data sets. Multiplying
    the variance by r / log(1 + r) mends that. Other statistics get 0.
    """
    is_rising_count = (samples.min(0) >= 0) & (samples.max(0) > 0) & (shortfall > 0)
    rise = jnp.where(is_rising_count, shortfall / (samples.mean(0) + linalg.TINY), 1)
    return jnp.where(is_rising_count, rise / jnp.log1p(rise) - 1, 0)


def _ridge(samples: Array, shortfall: Array, variance: Array, damps_counts: bool) -> Array:
    """What to add to the diagonal of the scores' covariance, while they are far from the data's.

    There the chains only drift, so the thin axes of their cloud mean nothing, and Newton's step
    along them would be huge. As in Marquardt's method, each variance is raised by a share of
    itself. That fades out near the data, where the covariance is the one that is wanted.
    """
    squared_distance = (shortfall**2 / (variance + linalg.TINY)).max()
    weight = jnp.clip(squared_distance / _TUNING.far**2 - 1, 0, 1)
    growth = _variance_growth(samples, shortfall) if damps_counts else 0.0
    return (_TUNING.ridge + growth) * weight * variance


class _Expansion(NamedTuple):
    """What one short simulation says of a normalizer.

    Attributes:
        log_c: as a function of `theta`, up to second order and a constant.
        time: the chains' autocorrelation time, in samples.
        noise: a bound on the Newton decrement that noise alone gives. With n samples of d scores,
            its mean is d time / n, and three times that is seldom exceeded.
    """

    log_c: Callable[[Array], Array]
    time: Array
    noise: Array


def _expansion(
    model: ReducedModel,
    theta: Array,
    runs: Runs,
    recording: Recording,
    blocks: int,
    is_numerator: bool,
) -> _Expansion:
    """Expand log C around `theta`, from the first `blocks` of the runs there."""
    eta = model.natural(theta)
    statistics = runs.statistics[:blocks, :SEARCH_SAMPLES].swapaxes(1, 2)
    by_chain = recording.scores(model.form, eta, statistics.reshape(-1, *statistics.shape[2:]))
    samples = by_chain.reshape(-1, len(eta))
    mean, information = samples.mean(0), linalg.covariance(samples)
    if model.is_complete and not is_numerator:  # Otherwise there are no observed scores to reach.
        shortfall = scores(model.form, eta, model.observed) - mean
        damps_counts = regime_of(recording).search.damps_counts
        information += jnp.diag(_ridge(samples, shortfall, jnp.diagonal(information), damps_counts))

    def log_c(other: Array) -> Array:
        offset = model.natural(other) - eta
        if not is_numerator:
            return offset @ (mean + 0.5 * information @ offset)
        # Louis's identity: the mean energy over the missing values, plus the scores' covariance.
        mean_energy = model.energy(eta + offset, statistics.mean((0, 1, 2)))
        return mean_energy + _TUNING.numerator_share / 2 * offset @ information @ offset

    time = mixing.autocorrelation_time(by_chain).max()
    return _Expansion(log_c, time, 3 * len(eta) * time / len(samples))


def _lengthened_if_slow(search: ModeSearch) -> ModeSearch:
    """Go on with longer chains, if the search ended on ones that still remember the data."""
    is_slow = search.autocorrelation.max() > SEARCH_SAMPLES / 3  # Under three effective samples.
    goes_on = is_slow & ~search.unfinished & (search.stretch == 1)
    return search._replace(
        unfinished=search.unfinished | goes_on,
        stretch=jnp.where(goes_on, _TUNING.stretch, search.stretch),
        gain=jnp.where(goes_on, _TUNING.gain_after_stretch, search.gain),
    )


@stage("recordings", "blocks")
def _advance_by_simulation(
    target: Target,
    models: tuple[ReducedModel, ...],
    summed: Normalizer | None,
    search: ModeSearch,
    runs: tuple[Runs, ...],
    recordings: tuple[Recording, ...],
    blocks: tuple[int, ...],
) -> ModeSearch:
    """One step, from the runs at the trial point.

    The tuples have an entry for the denominator, and one for the numerator if that is simulated.
    `summed` is the numerator if it is an exact sum.
    """
    theta, free = target.prior.constrain(search.trial[0])[0], models[0]
    expansions = [
        _expansion(model, theta, runs[k], recordings[k], blocks[k], is_numerator=k > 0)
        for k, model in enumerate(models)
    ]

    def log_numerator(other: Array) -> Array:
        if len(expansions) > 1:
            return expansions[1].log_c(other)
        if summed is not None:
            return summed.alone(other[None]).log_c[0]
        # The data's energy, made linear in eta. The step is then one of Fisher's scoring.
        return free.natural(other) @ scores(free.form, free.natural(theta), free.observed)

    def log_likelihood(other: Array) -> Array:
        return log_numerator(other) - expansions[0].log_c(other)

    # The search ends within one sd of the mode, beside its noise and the regime's slack.
    effort = regime_of(*recordings).search
    tolerance = (1 + sum(own.noise for own in expansions)) * (1 + effort.slack * len(search.z))
    has_room = runs[0].full[: blocks[0]].mean() < _TUNING.most_at_capacity
    is_usable = has_room | (search.steps == 0)  # The first point has nowhere to retreat to.
    search = search._replace(autocorrelation=jnp.array([expansions[0].time, expansions[-1].time]))
    search = DampedNewton().advance(target, search, log_likelihood, tolerance, is_usable)
    return _lengthened_if_slow(search) if effort.lengthens_slow_chains else search


class ShortRuns(NamedTuple):
    """The chains of one normalizer, as the search uses them.

    Their recording and their number of points are those of the rounds, so that they compile once.
    """

    model: Model
    reduced: ReducedModel
    recording: Recording
    points: int
    thinning: Count

    @property
    def blocks(self) -> int:
        """Enough chains for a rough covariance of the scores, which takes more as they multiply."""
        chains = regime_of(self.recording).search.chains * (2 + self.reduced.natural_size // 6)
        return max(min(self.points * CHAINS, chains) // self.model.lanes, 1)

    def run(self, key: rng.Key, search: ModeSearch, communicator: Communicator) -> Runs:
        """Simulate at the trial point, from the data."""
        z = on_host(search.trial)[: self.points]
        spacing = self.thinning * on_host(search.stretch)
        plan = Schedule(_TUNING.burn_in * spacing, spacing, np.int64(SEARCH_SAMPLES), DATA)
        return run_chains(key, self.model, self.recording, z, plan, communicator, self.blocks)[0]


def locate(
    key: rng.Key,
    model: Model,
    simulators: Sequence[ShortRuns],
    communicator: Communicator,
    summed: Normalizer | None = None,
    start: Array | None = None,
) -> ModeSearch:
    """Search from `start`, or else from the model's guess.

    `simulators` are for the denominator, and for the numerator if that is simulated. `summed` is
    the numerator if it is an exact sum.
    """
    target, models = target_of(model), tuple(own.reduced for own in simulators)
    recordings = tuple(own.recording for own in simulators)
    blocks = tuple(own.blocks for own in simulators)

    def iterate(search: ModeSearch) -> ModeSearch:
        step_key = rng.fold_in(key, search.steps)
        keys = step_key, rng.fold_in(step_key, 1)
        runs = tuple(own.run(keys[k], search, communicator) for k, own in enumerate(simulators))
        search = _advance_by_simulation(target, models, summed, search, runs, recordings, blocks)
        return search._replace(unfinished=communicator.agree(search.unfinished))

    points = max(own.points for own in simulators)
    search = begin_search(starting_point(model) if start is None else start, points)
    wants_better_guess = start is None and regime_of(recordings[0]).search.starts_at_pseudo_mode
    if wants_better_guess and model.pseudo_likelihood is not None:
        search = towards_pseudo_mode(target, built_pseudo_likelihood(model), search)
    search = repeat(lambda search: search.unfinished, iterate, search, key, model)
    times = on_host(search.autocorrelation) * on_host(search.stretch)
    return search._replace(autocorrelation=times)
