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
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.normalizer import fitting, row_atoms
from diisjax.normalizer.batches import CHAINS, Batch, Recording
from diisjax.normalizer.gradient_check import Evaluated, by_gradients
from diisjax.normalizer.means import ATOM_CHUNK, Grouped, Mean
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.route import Route, Workload
from diisjax.normalizer.row_atoms import AtomLimits, RowGroups, RowSums
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Trial
from diisjax.runtime import linalg
from diisjax.runtime.blocks import ALONE, Communicator, map_blocks
from diisjax.runtime.linalg import TINY, rounded_up
from diisjax.runtime.staging import LIGHT_PARAMETERS, numpy_for, on_host, stage
from diisjax.runtime.types import Floats, certain

# A point loses weight in the slope once its squared misfit is this many times the median one. A
# lower limit would waste good points.
_OUTLYING = 2.0
# So many design points pass over the atoms together. Fewer would give more ranks work, but each
# block has to read all the atoms.
_POINTS_IN_BLOCK = 64
T = TypeVar("T")


class RowFit(NamedTuple):
    """A surrogate, and how its slope weighted the batches.

    Attributes:
        weights: of the batches, relative to the latest.
        relevance: the share of each batch's squared error that is not bias from lying elsewhere.
        gradients: [batches, points, e], the surrogate's at the design points.
    """

    surrogate: Surrogate
    weights: Array
    relevance: Array
    gradients: Array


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
    limit = _OUTLYING * jnp.median(squares[0]) + TINY
    by_point = weights[:, None] / jnp.maximum(squares / limit, 1)
    return jnp.tensordot(by_point, residuals, 2) / by_point.sum()


def _by_group(groups: RowGroups, rows: Array, eta: Array) -> tuple[Array, Array]:
    """A batch's rows as [groups, n, items], and each group's natural parameters."""
    by_group = rows.reshape(-1, *rows.shape[-2:]).swapaxes(0, 1)
    return by_group, eta[None] if groups.maps is None else eta @ groups.maps


def _each_group(work: Callable[..., T], *arrays: PyTree) -> T:
    """`work` on each group's part of the `arrays`. A single group needs no loop."""
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return cast(T, lax.map(lambda own: work(*own), arrays))
    found = work(*jax.tree.map(lambda own: own[0], arrays))
    return cast(T, jax.tree.map(lambda own: own[None], found))


@dataclasses.dataclass(frozen=True)
class _SumsOfBlock:
    blocks: int

    def __call__(self, block: Array, groups: RowGroups, rows: Array, eta: Array) -> RowSums:
        work = functools.partial(row_atoms.sums_of_block, groups, block=block, blocks=self.blocks)
        return _each_group(work, *_by_group(groups, rows, eta))


def _gradients_of_block(block: Array, mean: Mean, offsets: Array) -> Array:
    places = (block * _POINTS_IN_BLOCK + jnp.arange(_POINTS_IN_BLOCK)) % len(offsets)
    return fitting.value_and_gradients(mean, offsets[places])[1]


def _gradients(mean: Mean, centre: Array, batch: Batch, communicator: Communicator) -> Floats:
    """Those of `mean` at the batch's points. They are costly, so the ranks share them."""
    offsets = on_host(batch.eta) - on_host(centre)
    blocks = math.ceil(len(offsets) / _POINTS_IN_BLOCK)
    found = map_blocks(_gradients_of_block, (mean, offsets), blocks, communicator)
    return cast(Floats, on_host(found).reshape(-1, len(centre))[: len(offsets)])


def emulate(
    groups: RowGroups,
    batches: tuple[Batch, ...],
    limits: AtomLimits,
    communicator: Communicator = ALONE,
) -> RowFit:
    """Fit a surrogate whose atoms are chosen from the latest batch's rows."""
    rows = certain(batches[0].rows)
    eta = on_host(batches[0].eta)[: len(rows)]
    size = eta.shape[1] if groups.maps is None else groups.maps.shape[-1]
    blocks = row_atoms.block_count(math.prod(rows.shape[:2]), rows.shape[2] * size**2)
    sums = map_blocks(_SumsOfBlock(blocks), (groups, rows, eta), blocks, communicator)
    centre, mean = _mean_function(groups, rows, eta, sums, limits)
    gradients = [_gradients(mean, centre, batch, communicator) for batch in batches]
    slope, weights, relevance = on_host(_weighted_slope(batches, gradients))
    # The atoms extrapolate like a true log C, so a projection to 0 switches the barrier off.
    projection, reach = cast(tuple[Array, Array], (np.zeros((len(centre), 1)), np.ones(())))
    surrogate = Surrogate(centre, slope, mean, projection, None, reach)
    return RowFit(surrogate, weights, relevance, numpy_for(gradients).stack(gradients) + slope)


@stage("limits", light=False)
def _mean_function(
    groups: RowGroups, rows: Array, eta: Array, sums: RowSums, limits: AtomLimits
) -> tuple[Array, Mean]:
    """The centre of the design `eta`, and log C around it up to a linear term."""
    means = _each_group(
        functools.partial(row_atoms.of_one_group, groups, limits=limits),
        *_by_group(groups, rows, eta),
        jnp.asarray(groups.counts),
        jax.tree.map(lambda own: own.swapaxes(0, 1), sums),
    )
    if groups.maps is None:
        return eta.mean(0), jax.tree.map(lambda own: own[0], means)
    return eta.mean(0), Grouped(means, groups.maps)


@stage(light=lambda _, gradients: gradients[0].shape[1] <= LIGHT_PARAMETERS)
def _weighted_slope(
    batches: tuple[Batch, ...], gradients: list[Floats]
) -> tuple[Array, Array, Array]:
    """The slope, `RowFit.weights` and `RowFit.relevance`, from the mean function's `gradients`."""
    residuals = jnp.stack([batch.chain_means.mean(1) for batch in batches]) - jnp.stack(gradients)
    weights, relevance = _batch_weights(residuals, batches)
    return _slope(residuals, weights, batches[0]), weights, relevance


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
        most_gradients: it is higher than usual, as further points keep only their chains' means.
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
    most_gradients: ClassVar[int] = 2**19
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
        detailed = min(self.points, self.usual_size(self.workload)[0])
        rows = math.ceil(wanted / (detailed * CHAINS * self.samples))
        return dataclasses.replace(
            super().recording, rows=rows, row_share=self.row_share, detailed_points=detailed
        )

    def gather(
        self, model: ReducedModel, batches: tuple[Batch, ...], communicator: Communicator
    ) -> RowFit:
        return emulate(self.groups, batches, AtomLimits(self._atoms, self.effort), communicator)

    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: RowFit) -> Surrogate:
        return gathered.surrogate

    def check(self, trial: Trial, gathered: RowFit, communicator: Communicator) -> Checked:
        """With the batches weighted as they were for the slope."""
        before = trial.before
        earlier = _gradients(certain(before.mean), before.centre, trial.batches[0], communicator)
        known = Evaluated(earlier + on_host(before.slope), gathered.gradients, gathered.weights)
        found = on_host(by_gradients(trial, self.is_by_direction, known))
        return found._replace(by_batch=found.by_batch / gathered.relevance[:, None])
