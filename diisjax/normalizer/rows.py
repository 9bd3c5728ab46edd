"""The route for data that consists of independent rows.

With n rows, log C(eta) = n log c(eta), where c is the normalizer of one row. A single row's
distribution changes little over the posterior, so rows from all design points can be pooled, with
any number of parameters. A weighted subsample of them serves as the atoms of

    c(centre + u) = constant * sum_j w_j exp(u . S_j).

The error of that sum is multiplied by n. Its linear part, which would shift the posterior, is
removed with the statistics of all the rows that were simulated, thousands of times as many. Its
quadratic part is removed with the covariance of the rows that the atoms were chosen from. The rest
is spread over many directions, and the check measures it along the worst.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.normalizer import fitting
from diisjax.normalizer.batches import CHAINS, Batch, Recording
from diisjax.normalizer.gradient_check import by_gradients
from diisjax.normalizer.means import ATOM_CHUNK, UNUSED, Corrected, Grouped, Mean, RowAtoms
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.route import Route, Workload
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Trial
from diisjax.runtime import linalg, rng
from diisjax.runtime.linalg import TINY, rounded_up
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.types import Floats


class RowGroups(eqx.Module):
    """Independent rows in groups. With c for the normalizer of one row,

        log C(eta) = sum over the groups g of counts[g] * log c(eta @ maps[g]).

    Attributes:
        counts: [groups], the number of rows in each.
        statistics: a pytree, from rows [n, items] to their statistics [n, s] in float32.
        maps: [groups, e, s], or None if there is one group, whose rows have the model's own eta.
    """

    counts: Floats
    statistics: Callable[[Array], Array]
    maps: Floats | None = None


class _Tuning(NamedTuple):
    """The tuning of `emulate`.

    Attributes:
        chunk: so many rows have their statistics formed at once. More take more memory.
        evenness: this share of the mean energy variance is added to each row's, which the design
            gives only roughly. With less, a row that is underrated would get a huge weight if it
            were chosen. With more, the choice tends to a uniform one.
        most_variance: a row's energy variance is capped here, where it is all but certain to be
            chosen. The cap keeps its exponential finite.
        iterations: of the reweighting. Few are needed, as all design points overlap well.
        outlying: a point loses weight in the slope once its squared misfit is this many times the
            median one. A lower limit would waste good points.
        noise: atoms are used until their error in a typical gradient is about this, in sd of the
            design. In the worst direction it is then near the misfit that is aimed at. Each atom
            costs time in every evaluation of the posterior.
        costly: that aim holds from so many atoms times parameters on. With fewer it is finer, by
            the root of their share but at most the factor `finest`, since more then cost little.
        least_atoms: fewer would save little.
    """

    chunk: int = 2048
    evenness: float = 0.3
    most_variance: float = 6.0
    iterations: int = 20
    outlying: float = 2.0
    noise: float = 0.15
    costly: float = 5e6
    finest: float = 0.4
    least_atoms: int = 2048


def _with_counts(rows: Array) -> tuple[Array, Array]:
    """Sort the rows by a hash, so that equal ones are adjacent, and count them.

    To keep the shapes fixed, the first of each run gets the run's length, and the others get 0.
    """
    multipliers = rng.bits(np.uint64(0), rows.shape[1:]) | 1
    index = jnp.arange(len(rows))
    hashes, order = lax.sort_key_val((rows.astype(jnp.uint64) * multipliers).sum(1), index)
    is_first = jnp.append(True, hashes[1:] != hashes[:-1])
    is_last = jnp.append(is_first[1:], True)
    run_ends = lax.cummin(jnp.where(is_last, index + 1, len(rows)), reverse=True)
    return rows[order], jnp.where(is_first, run_ends - index, 0)


def _moments(
    groups: RowGroups, rows: Array, counts: Array, offsets: Array
) -> tuple[Array, Array, Array]:
    """The mean and covariance of the rows' statistics, and each row's energy variance.

    That is the variance of u . (S - mean) over the design's offsets u. It says how much the row's
    probability changes across the posterior.
    """
    chunk = _Tuning().chunk
    # The statistics are centred roughly first, so that their sums lose no digits in float32.
    rough_mean = groups.statistics(rows[:: max(len(rows) // chunk, 1)]).mean(0)

    def add_chunk(
        sums: tuple[Array, Array], both: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (total, products), (own_rows, own_counts) = sums, both
        centred = groups.statistics(own_rows) - rough_mean
        weighted = centred * own_counts[:, None].astype(jnp.float32)
        energy_variances = ((centred @ offsets.T) ** 2).mean(1)
        return (total + weighted.sum(0), products + weighted.T @ centred), energy_variances

    each, size = math.gcd(len(rows), chunk), len(rough_mean)
    chunks = rows.reshape(-1, each, rows.shape[1]), counts.reshape(-1, each)
    sums, energy_variances = lax.scan(add_chunk, (jnp.zeros(size), jnp.zeros((size, size))), chunks)
    first, second = (total / counts.sum() for total in sums)
    covariance = second - jnp.outer(first, first)
    return rough_mean + first, covariance, energy_variances.ravel().astype(float)


class AtomLimits(NamedTuple):
    """How many atoms a group of rows gets.

    Attributes:
        room: the most.
        effort: the variance of their error is to be so many times lower than usual.
    """

    room: int
    effort: float = 1.0


def _atoms_needed(thresholds: Array, parameters: int, effort: float) -> Array:
    """The least whole number of chunks whose error is small enough, as a number of atoms.

    `thresholds[m]` is the t of `_subsample` for m atoms, as a share of the data's rows. Each atom
    adds a variance of at most t^2 to the gradient, which is spread over the parameters.
    """
    tuning, room = _Tuning(), len(thresholds) - 1
    options = np.append(np.arange(tuning.least_atoms, room, ATOM_CHUNK), room)
    variances = options * thresholds[options] ** 2 / parameters
    eased = np.clip(np.sqrt(options * parameters / tuning.costly), tuning.finest, 1)
    is_enough = variances * effort <= (tuning.noise * eased) ** 2
    return jnp.where(is_enough, options, room).min()


def _subsample(
    counts: Array, energy_variances: Array, row_count: Array, parameters: int, limits: AtomLimits
) -> tuple[Array, Array]:
    """The indices of some rows, and weights for them that make every weighted sum unbiased. There
    are `limits.room` of them, but any that are not needed have the weight 0.

    This is priority sampling (Duffield, Lund and Thorup, 2007). Each row's priority is its
    importance divided by a uniform variate. The highest are kept, and the next one is the threshold
    t. A kept row's count is divided by its chance of being kept, min(importance / t, 1).

    A row's importance is about the sd of what it adds to the gradient beyond a quadratic. If its
    energy is normal with the variance v, its relative weight has the variance exp(v) - 1, of which
    v is linear. The gradient brings a further factor of v.
    """
    tuning = _Tuning()
    v = energy_variances + tuning.evenness * energy_variances.mean() + 1e-9
    v = jnp.minimum(v, tuning.most_variance)
    importance = counts * jnp.sqrt(v * (jnp.expm1(v) - v) + TINY)
    # The counts are random themselves, and so can seed the variates.
    variates = rng.uniform(rng.fold_in(np.uint64(0), counts @ counts), importance.shape)
    priorities, chosen = lax.top_k((importance / variates).astype(jnp.float32), limits.room + 1)
    needed = _atoms_needed(priorities * (row_count / counts.sum()), parameters, limits.effort)
    chosen, threshold = chosen[:-1], priorities[needed]
    weights = counts[chosen] * jnp.maximum(threshold / (importance[chosen] + TINY), 1)
    return chosen, jnp.where(np.arange(limits.room) < needed, weights, 0)


def _reweighted(log_counts: Array, energies: Array) -> Array:
    """The atoms' log weights at the centre, from their `energies` [points, atoms] at the design.

    The rows come from a mixture over the design points. So this iterates the equations in
    `reweighting.py`: c_k = sum_j w_j exp(E_kj), and w_j = count_j / sum_k exp(E_kj) / c_k.
    """

    def iterate(_: Array, log_weights: Array) -> Array:
        log_c = jax.nn.logsumexp(energies + log_weights, 1, keepdims=True)
        return jax.nn.log_softmax(log_counts - jax.nn.logsumexp(energies - log_c, 0))

    return lax.fori_loop(0, _Tuning().iterations, iterate, log_counts)


def _one_group(
    groups: RowGroups, rows: Array, eta: Array, row_count: Array, limits: AtomLimits
) -> Corrected:
    """log C of `row_count` rows, up to a linear term, from `rows` [n, items] simulated at `eta`."""
    offsets = (eta - eta.mean(0)).astype(jnp.float32)
    rows, counts = _with_counts(rows)
    mean, covariance, energy_variances = _moments(groups, rows, counts, offsets)
    chosen, counts = _subsample(counts, energy_variances, row_count, eta.shape[1], limits)

    log_counts = jnp.maximum(jnp.log(counts), UNUSED).astype(jnp.float32)
    shares = jax.nn.softmax(log_counts)
    statistics = groups.statistics(rows[chosen]) - mean.astype(jnp.float32)
    statistics -= shares @ statistics
    missed_covariance = covariance - (statistics * shares[:, None]).T @ statistics

    log_weights = _reweighted(log_counts, offsets @ statistics.T)
    row_atoms = RowAtoms(statistics, log_weights, row_count.astype(float))
    return Corrected(row_atoms, missed_covariance * row_count, eta.std(0) + 1e-9)


class RowFit(NamedTuple):
    """A surrogate, and how its slope weighted the batches.

    Attributes:
        weights: of the batches, relative to the latest.
        relevance: the share of each batch's squared error that is not bias from lying elsewhere.
    """

    surrogate: Surrogate
    weights: Array
    relevance: Array


def _batch_weights(residuals: Array, batches: tuple[Batch, ...]) -> tuple[Array, Array]:
    """`RowFit.weights` and `RowFit.relevance`, from the residual gradients [batches, points, e].

    The atoms' error has another mean over a design that lay elsewhere. That bias b is small, but
    may exceed the noise that control variates leave. A batch's mean residual has some variance v,
    and its squared distance from the latest one's has the mean v + v_latest + b^2. Averaged over
    the whitened parameters, that gives b^2, and the batch is weighted by 1 / (v + b^2).
    """
    latest = batches[0]
    # The design's own precision is added, for the statistics that hardly vary.
    precision = latest.covariance + jnp.diag(1 / (latest.eta.var(0) + 1e-18))
    whitened = residuals @ linalg.invert_lower(linalg.cholesky(precision)).T
    variances = whitened.var(1, ddof=1).mean(1) / len(latest.z) + 1e-12
    distances = ((whitened.mean(1) - whitened[0].mean(0)) ** 2).mean(1)
    errors = jnp.maximum(distances - variances[0], variances)
    counts = jnp.array([batch.counts for batch in batches])
    return jnp.where(counts, errors[0] / errors, 0), variances / errors


def _slope(residuals: Array, weights: Array, latest: Batch) -> Array:
    """The linear term: a mean of the residual gradients, in which outlying points lose weight."""
    deviations = residuals - jnp.median(residuals[0], 0)
    # One is added to each variance, so that a count that hardly varies does not dominate.
    squares = (deviations**2 / (jnp.diagonal(latest.covariance) + 1)).sum(2)
    limit = _Tuning().outlying * jnp.median(squares[0]) + TINY
    by_point = weights[:, None] / jnp.maximum(squares / limit, 1)
    return jnp.tensordot(by_point, residuals, 2) / by_point.sum()


@stage("limits", light=False)
def emulate(groups: RowGroups, batches: tuple[Batch, ...], limits: AtomLimits) -> RowFit:
    """Fit a surrogate whose atoms are chosen from the latest batch's rows."""
    latest = batches[0]
    assert latest.rows is not None
    centre = latest.eta.mean(0)
    by_group = latest.rows.reshape(-1, *latest.rows.shape[-2:]).swapaxes(0, 1)

    def of_group(group: tuple[Array, Array, Array]) -> Corrected:
        return _one_group(groups, *group, limits)

    row_counts = jnp.asarray(groups.counts)
    mean: Mean
    if groups.maps is None:
        mean = of_group((by_group[0], latest.eta, row_counts[0]))
    else:
        means = lax.map(of_group, (by_group, latest.eta @ groups.maps, row_counts))
        mean = Grouped(means, groups.maps)
    batch = fitting.join(batches)
    residuals = batch.chain_means.mean(1) - fitting.value_and_gradients(mean, batch.eta - centre)[1]
    residuals = residuals.reshape(len(batches), -1, len(centre))
    weights, relevance = _batch_weights(residuals, batches)
    slope = _slope(residuals, weights, latest)
    # The atoms extrapolate like a true log C, so a projection to 0 switches the barrier off.
    projection = jnp.zeros((len(centre), 1))
    return RowFit(
        Surrogate(centre, slope, mean, projection, None, jnp.ones(())), weights, relevance
    )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ByRows(Route):
    """The route for independent rows. Its `workload.size` counts one row's natural parameters.

    Attributes:
        groups: the rows' groups and statistics.
        kinds: how many different rows are possible. No more atoms than that are needed.
        fewest_rows: the number of rows in the smallest group.
        effort: as in `AtomLimits`.
        row_share: the share of the rows that a chain simulates.
        least_spacing: it is higher than usual, as longer averages cost little beside the atoms.
        usual_points: the atoms' error at each point is noise in the slope, which more points
            average away. They are doubled above `many_parameters`, where that error is larger.
        usual_share: of `Settings.samples`. By default, it gives `usual_samples`.
        atoms_per_parameter: there is room for so many. With about as many rows as parameters, all
            are needed, and a parameter's gradient then errs by about a seventh of an sd.
        chain_rows, least_row_share: a chain simulates so many rows of each group, or this share of
            all if that is more. With fewer, the chains would only have to be longer.
        atom_range: the least and the most room. Less would save little, and more would make the
            draws too slow.
        rows_per_atom, least_rows: how many rows are kept, to choose the atoms from. More give a
            better covariance, and take memory and time to sort.
        small_effort: the factor on the samples and rows of a cheap model with up to
            `few_parameters`. A rare kind of row is known only as well as it is counted, which the
            chains' means cannot make up for.
    """

    groups: RowGroups
    kinds: int
    fewest_rows: int
    effort: float = 1.0
    row_share: float = 1.0

    least_spacing: ClassVar[int] = 3
    usual_points: ClassVar[int] = 128
    many_parameters: ClassVar[int] = 160
    usual_share: ClassVar[float] = 0.25
    usual_samples: ClassVar[int] = 10
    atoms_per_parameter: ClassVar[int] = 48
    chain_rows: ClassVar[int] = 64
    least_row_share: ClassVar[float] = 1 / 64
    atom_range: ClassVar[tuple[int, int]] = (2**12, 2**15)
    rows_per_atom: ClassVar[int] = 16
    least_rows: ClassVar[int] = 2**18
    small_effort: ClassVar[int] = 4
    few_parameters: ClassVar[int] = 32

    @classmethod
    def _effort(cls, workload: Workload) -> int:
        is_small = workload.size <= cls.few_parameters and not workload.is_costly
        return cls.small_effort if is_small else 1

    @classmethod
    def usual_size(cls, workload: Workload) -> tuple[int, float]:
        points = cls.usual_points if workload.size <= cls.many_parameters else 2 * cls.usual_points
        return points, cls.usual_share * cls._effort(workload)

    @classmethod
    def wanted_share(cls, sizes: tuple[int, ...]) -> float:
        """The share of the rows to simulate, for groups of these sizes."""
        return min(max(cls.chain_rows * len(sizes) / sum(sizes), cls.least_row_share), 1)

    @property
    def _atoms(self) -> int:
        """The room for each group's atoms. A user who asks for more samples gets more of it too."""
        wanted = np.clip(self.atoms_per_parameter * self.workload.size, *self.atom_range)
        atoms = rounded_up(int(wanted), ATOM_CHUNK)
        usual = self.usual_samples * self._effort(self.workload)
        return min(atoms * max(self.samples, usual) // usual, self.kinds)

    @property
    def cost(self) -> float:
        """Roughly the microseconds of the surrogate and its gradient at one point, which are two
        matrix products. The atoms that are needed go as parameters^2 / rows."""
        size = self.workload.size
        atoms = self._atoms * min(4 * size / self.fewest_rows, 1)
        return 8e-5 * atoms * size * self.groups.counts.shape[-1]

    @property
    def recording(self) -> Recording:
        """Each sample also gives an equal part of the rows that the atoms are chosen from."""
        least = self.least_rows * self._effort(self.workload)
        wanted = max(self.rows_per_atom * self._atoms, least)
        rows = math.ceil(wanted / (self.points * CHAINS * self.samples))
        return dataclasses.replace(super().recording, rows=rows, row_share=self.row_share)

    def gather(self, model: ReducedModel, batches: tuple[Batch, ...]) -> RowFit:
        return emulate(self.groups, batches, AtomLimits(self._atoms, self.effort))

    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: RowFit) -> Surrogate:
        return gathered.surrogate

    def check(self, trial: Trial, gathered: RowFit) -> Checked:
        """With the batches weighted as they were for the slope."""
        weights, relevance = on_host((gathered.weights, gathered.relevance))
        found = on_host(by_gradients(trial, self.is_by_direction, weights))
        return found._replace(by_batch=found.by_batch / relevance[:, None])
