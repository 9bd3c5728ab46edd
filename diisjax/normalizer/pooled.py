"""The route for a few parameters, which pools the samples of all design points.

1. Multistate reweighting gives log C at each design point. The samples' chance error is first
   measured against the chains' means, which average over every step, and removed by a shift.
2. The pooled samples are compressed into a few atoms. Their log-sum-exp is the mean function, which
   is convex and has the kinks of log C.
3. A Gaussian process is fitted to what that leaves of the values and of the simulated gradients.
4. Where the chains' means are far more exact than the samples, they also correct the slope.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diisjax.normalizer import fitting, reweighting
from diisjax.normalizer.batches import CHAINS, Batch
from diisjax.normalizer.compression import compress
from diisjax.normalizer.fitting import Rates
from diisjax.normalizer.gp import Observations, fit_gp, monomials
from diisjax.normalizer.means import Atoms
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.reweighting import Pool
from diisjax.normalizer.route import VAST_STEP, Route, Workload
from diisjax.normalizer.surrogate import Surrogate, linear_weights, observed_energy
from diisjax.normalizer.validation import Checked, Trial
from diisjax.normalizer.value_check import by_reweighting
from diisjax.runtime import linalg
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import stage

# If the energy is not linear in the statistics, each sample must be kept whole and evaluated at
# every point. That is affordable for up to this many statistics.
MOST_UNSUMMARIZED = 32


class PooledValues(NamedTuple):
    """What both the fit and the check need from the batches.

    Attributes:
        variances: of log C at each of the pool's points.
        chain_means: the simulated gradients at the same points.
    """

    pool: Pool
    variances: Array
    chain_means: Array

    @property
    def log_c(self) -> Array:
        return self.pool.log_c


class _PooledFit(NamedTuple):
    """The tuning of `emulate_pool`.

    Attributes:
        atoms: their number in 1, 2, 3, 4 and more dimensions. Each costs time in every evaluation
            of the posterior, and these are where the error stopped falling.
        curved_directions: the weights of a curved family span more directions than it has
            parameters, and the clusters resolve so many more. Each makes them coarser in the rest.
        slack: the misfit that is allowed for each log unit that a point lies below the bulk of the
            likelihood. With less, points that hold no mass distort the GP where the mass is. With
            more, the surrogate may rise far enough there to create some.
        transition: with missing values, that slack begins only at this many times the usual fall
            from the best point. One normalizer of a ratio overstates every fall, but posterior
            draws seldom fall half as far as this, so it marks a phase transition.
        noise_share: the share of a reweighted value's variance that counts as independent noise.
            The rest is common to neighbouring points, and the GP cannot average it away.
        centres_per_parameter, most_centres: of the GP. More follow finer detail, and cost time.
        rate: divided by the number of parameters, it is the start of the GP's rates. Two typical
            points then have the correlation exp(-2 rate).
        least_explained: the share of log C's departure from a quadratic that the data's energy
            must explain to become part of the surrogate. If it explains less, it may add more
            curvature than it removes.
        shift_ridge: the variance that `_shifts` adds to each statistic, in units in which the
            design has the variance 1. With less, a statistic that hardly varies could cause a large
            shift. With more, less of the samples' error is removed.
    """

    atoms: tuple[int, ...] = (16, 32, 256, 512, 1024)
    curved_directions: int = 2
    slack: float = 0.03
    transition: float = 20.0
    noise_share: float = 0.05
    centres_per_parameter: int = 16
    most_centres: int = 64
    rate: float = 0.2
    least_explained: float = 0.5
    shift_ridge: float = 0.25

    def atoms_in(self, dimensions: int) -> int:
        return self.atoms[min(dimensions, len(self.atoms)) - 1]


def _in_equilibrium(batch: Batch) -> Batch:
    """Replace each point whose samples are out of equilibrium by a copy of an earlier good one.

    Reweighting would take such samples for common ones, and infer a phase transition that does not
    exist. A copy keeps the shapes fixed. If no point is good, nothing is replaced.
    """
    is_good, places = ~batch.out_of_equilibrium, jnp.arange(len(batch.eta))
    last_good = lax.cummax(jnp.where(is_good, places, jnp.argmax(is_good)))
    source = jnp.where(is_good.any(), last_good, places)
    return batch._replace(
        eta=take(batch.eta, source),
        statistics=take(batch.statistics, source),
        chain_means=take(batch.chain_means, source),
    )


def _shifts(batch: Batch, efficiency: Array) -> Array:
    """Each chain's part [points, chains, e] of the shift that removes the samples' chance error.

    Samples are spaced for the slowest combination of the statistics. In all others, a chain's mean
    over every step is far more exact than that of its samples. Let D be the first less the second,
    averaged over the pool. The mean of S has the derivative Cov(S) in eta, so the samples look as
    if they had been drawn at

        eta - Cov(S)^-1 D,

    and they are pooled as such. D has mean 0, so this adds no bias. Unlike a correction of the
    slope, it stays small where chains move between phases, as Cov(S) is then large too.
    """
    points, _, size = batch.statistics.shape
    of_samples = batch.statistics.reshape(points, CHAINS, -1, size).mean(2)
    weights = efficiency / (CHAINS * efficiency.sum())
    differences = weights[:, None, None] * (batch.chain_means - of_samples)
    spread = linalg.spread_of(batch.eta)
    whitened = spread.T @ batch.covariance @ spread + _PooledFit().shift_ridge * jnp.eye(size)
    root = linalg.invert_lower(linalg.cholesky(whitened)) @ spread.T
    return differences @ root.T @ root


@stage()
def pool_batches(model: ReducedModel, batches: tuple[Batch, ...]) -> PooledValues:
    """Reweight the samples of all batches. The variance of a point's log C is about the inverse of
    its effective sample size."""
    batch = _in_equilibrium(fitting.join(batches))
    efficiency = jnp.repeat(fitting.sample_efficiency(batches), len(batches[0].z))
    eta, chain_means, shifts = batch.eta, batch.chain_means, None
    if model.is_exponential:
        shifts = _shifts(batch, efficiency)
        shift = shifts.sum((0, 1))
        # The gradients are moved along with the points, by each point's own Cov(S).
        centred = batch.statistics - batch.statistics.mean(1, keepdims=True)
        change = (centred * (centred @ shift)[..., None]).mean(1, keepdims=True)
        eta, chain_means = eta - shift, chain_means - change
    pool, sample_size = reweighting.pool(model, eta, batch.statistics, efficiency)
    return PooledValues(pool._replace(shifts=shifts), 1 / sample_size, chain_means)


class _MeanFit(NamedTuple):
    """The parametric part of a surrogate, and what the GP needs to know of it.

    Attributes:
        atoms, energy_weight: the terms of the surrogate. One of them is None.
        values, gradients: of that term, at the design points.
        energy: of the data at the design points, or of typical statistics if values are missing.
    """

    atoms: Atoms | None
    energy_weight: Array | None
    values: Array
    gradients: Array
    energy: Array


def _exponential_mean(
    model: ReducedModel, pooled: PooledValues, centre: Array, spread: Array
) -> _MeanFit:
    """Atoms in the natural parameters."""
    eta = pooled.pool.eta
    if model.is_complete:
        typical, dimensions = model.observed, len(centre)
    else:  # The statistics then range more widely over the posterior, and need more atoms.
        typical, dimensions = jnp.median(pooled.chain_means, (0, 1)), len(centre) + 1
    count = _PooledFit().atoms_in(dimensions)
    atoms = compress(pooled.pool, typical, centre, eta - centre, spread, count)
    return _MeanFit(atoms, None, *fitting.value_and_gradients(atoms, eta - centre), eta @ typical)


def _curved_mean(model: ReducedModel, pool: Pool, centre: Array) -> _MeanFit:
    """Atoms in the weights of the statistics, in which a curved family is exponential."""
    tuning, size = _PooledFit(), len(centre)
    origin = linear_weights(model, centre[None])
    offsets = linear_weights(model, pool.eta) - origin
    _, lengths, axes = jnp.linalg.svd(offsets / len(offsets) ** 0.5, full_matrices=False)
    main_axes = (axes.T * lengths)[:, : size + tuning.curved_directions]
    typical = pool.statistics.mean(0)
    atoms = compress(pool, typical, origin[0], offsets, main_axes, tuning.atoms_in(size + 1))
    values, gradients = fitting.value_and_gradients(
        lambda eta: atoms(linear_weights(model, eta) - origin), pool.eta
    )
    energy = observed_energy(model, pool.eta) if model.is_complete else offsets @ typical
    return _MeanFit(atoms, None, values, gradients, energy)


def _energy_mean(model: ReducedModel, pooled: PooledValues, x: Array) -> _MeanFit:
    """A multiple of the data's energy, for a family that has no atoms.

    The multiple is the coefficient of that energy in a weighted regression of log C on it and on a
    quadratic in `x`, with a standard normal prior. Near 1, the GP in effect models the log
    likelihood, in which the two mostly cancel.
    """
    eta, variances = pooled.pool.eta, pooled.variances
    energy = observed_energy(model, eta)
    scale = (variances + variances.mean())[:, None] ** -0.5
    basis = jax.vmap(lambda point: monomials(point, 2))(x) * scale
    columns = jnp.column_stack([energy, pooled.log_c]) * scale
    regressor, response = (columns - basis @ jnp.linalg.lstsq(basis, columns)[0]).T
    coefficient = regressor @ response / (regressor @ regressor + 1)
    explained = coefficient * (regressor @ response)
    is_useful = explained > _PooledFit().least_explained * (response @ response)
    weight = jnp.where(is_useful, jnp.clip(coefficient, 0, 1), 0)
    values, gradients = fitting.value_and_gradients(
        lambda eta: weight * observed_energy(model, eta), eta
    )
    return _MeanFit(None, weight, values, gradients, energy)


def _slack_variances(model: ReducedModel, log_likelihood: Array, size: int) -> Array:
    """A variance to add at each point, since a misfit matters less where there is little mass.

    The bulk of the likelihood reaches down to `size` log units below its median over the design.
    """
    tuning, median = _PooledFit(), jnp.median(log_likelihood)
    bulk = median - size
    if not model.is_complete:
        bulk -= tuning.transition * (log_likelihood.max() - median)
    return (tuning.slack * jnp.maximum(bulk - log_likelihood, 0)) ** 2


@stage("rates")
def emulate_pool(
    model: ReducedModel, batches: tuple[Batch, ...], pooled: PooledValues, rates: Rates
) -> Surrogate:
    """Fit a surrogate to the reweighted values of log C and to its simulated gradients."""
    tuning, eta = _PooledFit(), pooled.pool.eta
    centre, spread, projection = fitting.whitening(eta)
    x, size = (eta - centre) @ projection, len(centre)
    if model.is_exponential:
        mean = _exponential_mean(model, pooled, centre, spread)
    elif model.is_linear:
        mean = _curved_mean(model, pooled.pool, centre)
    else:
        mean = _energy_mean(model, pooled, x)

    slack = _slack_variances(model, mean.energy - pooled.log_c, size)
    values = pooled.log_c - mean.values
    gradients = (pooled.chain_means.mean(1) - mean.gradients) @ spread
    copies = jnp.repeat(fitting.occurrences(batches), len(batches[0].z))
    data = Observations(
        x,
        values - values.mean(),
        copies * (tuning.noise_share * pooled.variances + slack),
        gradients,
        copies[:, None] * (fitting.gradient_variances(batches, spread) + slack[:, None]),
    )
    centres = min(tuning.centres_per_parameter * size, tuning.most_centres, len(batches[0].z))
    start = fitting.start_rates(rates, size, tuning.rate / size)
    gp = fit_gp(data, x[:centres], 2, start, fit_rates=rates is None)

    # The reweighted values dominate the GP, and know only the samples. So the slope moves towards
    # that of the chains' means, in proportion to the further information that those hold.
    residuals = gradients - fitting.value_and_gradients(gp, x)[1]
    slope_error = projection @ fitting.mean_residual(residuals, batches, x)
    slope = slope_error * fitting.share_between_samples(batches)
    reach = fitting.reach_of(x)
    return Surrogate(centre, slope, mean.atoms, projection, gp, reach, mean.energy_weight)


@dataclasses.dataclass(frozen=True)
class Pooled(Route):
    """The route judges its surrogate by values. Unlike gradients, these do not overstate the error,
    so the tolerance is lower than that of the other routes.

    Attributes:
        most_parameters: with more, the points overlap too little for reweighting.
        most_coarse_parameters: the limit if the statistics take only a few values, so that all
            points share them.
        most_vast_parameters: the limit for vast data. It affords few samples, and its log C is
            smooth enough for hinges.
        usual_points: the design for one parameter, for up to `most_parameters`, and for more. The
            time to reweight grows with the square of the points; fewer leave holes between them.
        costly_points: for each parameter, if every point costs a long burn-in.
        costly_share: of the usual samples, in that case. A further round adds more if needed.
    """

    tolerance: ClassVar[float] = 0.08
    aim: ClassVar[float] = 0.55
    pools: ClassVar[bool] = True

    most_parameters: ClassVar[int] = 6
    most_coarse_parameters: ClassVar[int] = 12
    most_vast_parameters: ClassVar[int] = 3
    usual_points: ClassVar[tuple[int, int, int]] = (40, 64, 128)
    costly_points: ClassVar[int] = 16
    costly_share: ClassVar[float] = 0.35

    @classmethod
    def usual_size(cls, workload: Workload) -> tuple[int, float]:
        if workload.is_costly:
            return min(workload.costly_points, cls.costly_points * workload.size), cls.costly_share
        for_one, for_few, for_more = cls.usual_points
        if workload.size == 1:
            return for_one, 1.0
        return (for_few if workload.size <= cls.most_parameters else for_more), 1.0

    def gather(
        self, model: ReducedModel, batches: tuple[Batch, ...], communicator: Communicator
    ) -> PooledValues:
        return pool_batches(model, batches)

    def fit(
        self, model: ReducedModel, batches: tuple[Batch, ...], gathered: PooledValues
    ) -> Surrogate:
        return emulate_pool(model, batches, gathered, self.rates)

    def check(self, trial: Trial, gathered: PooledValues, communicator: Communicator) -> Checked:
        return by_reweighting(trial, gathered.pool, self.is_numerator)


def most_parameters(workload: Workload, needs_gp: bool) -> int:
    """The most natural parameters for which this route is chosen."""
    if workload.step_cost >= VAST_STEP and workload.is_complete and not needs_gp:
        return Pooled.most_vast_parameters
    return Pooled.most_coarse_parameters if workload.is_coarse else Pooled.most_parameters
