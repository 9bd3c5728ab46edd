"""The route for some tens of parameters, or for large data: a quadratic plus soft hinges.

Where a count is near its bound, log C is flat on one side and rises like an exponential on the
other. At a phase transition it has a kink. A hinge, h softplus(n . eta + c), can follow either. The
route needs only the chains' mean scores, which estimate the gradient of log C. This module weights
them and builds the surrogate, and `hinge_regression.py` does the fitting.
"""

import dataclasses
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.normalizer import fitting, hinge_regression
from diisjax.normalizer.batches import CHAINS, Batch, Recording
from diisjax.normalizer.hinge_regression import Coefficients, NoisyGradients
from diisjax.normalizer.means import Hinges, StraightenedHinges
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.route import Route, Workload
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Checked, Trial
from diisjax.runtime import linalg
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import is_traced, numpy_for, on_host, stage
from diisjax.runtime.types import Real

# The route is chosen for up to this many parameters. Each step of its fit solves for about 1.5
# times their square, so with more the fit would outlast the simulations, unless those are costly.
MOST_PARAMETERS = 32
MOST_COSTLY_PARAMETERS = 48


class _HingeFit(NamedTuple):
    """The tuning of `emulate`. Gradients are in whitened coordinates.

    Attributes:
        shrinkage: of each point's variance towards the median one. With less, a point whose count
            never moved would seem exact. With more, real differences in noise would be ignored.
        floor: a misfit that is not worth removing, which is added to the noise. With less, hinges
            are spent on what no posterior would show.
        floor_in_sd: the floor is at most this many times the usual noise, so that longer chains
            still give a better fit.
        steep: a gradient is steep from this many times the usual distance from the median one.
            Its point then lies far down the likelihood.
        slack: the share of the excess that the fit may miss there. With less, such points use up
            the hinges. With more, the surrogate may create mass near them.
        poor_fit: gentle hinges are tried once the loss is this many times that of noise alone. A
            lower limit would often spend their fit, and its compilation, for nothing.
        light_parameters: up to so many, the few fits to a costly simulator's small design take less
            time than XLA's optimizer would, and are compiled without it.
        most_fitted: the most coefficients for each observation that `_optimism` counts. Many hinges
            are gentle ones, whose penalty lets them fit less noise than their number suggests.
    """

    shrinkage: float = 0.2
    floor: float = 0.02
    floor_in_sd: float = 2.0
    steep: float = 2.0
    slack: float = 0.1
    poor_fit: float = 1.1
    light_parameters: int = 14
    most_fitted: float = 0.2


def _noise_variances(scores: Array, chain_means: Array, batches: int) -> Array:
    """The variances [points, e] of the mean scores.

    The spread of a point's four `chain_means` is too noisy to use alone. Its samples give the
    variance of the score there, and the whole batch gives the share of that variance which is left
    in one chain's mean.
    """
    shrinkage, size = _HingeFit().shrinkage, scores.shape[-1]
    of_scores = scores.var(1).reshape(batches, -1, size)
    of_means = chain_means.var(1, ddof=1).reshape(batches, -1, size)
    median = jnp.median(of_scores, 1, keepdims=True)
    of_scores = (1 - shrinkage) * of_scores + shrinkage * median + linalg.TINY
    share_left = (of_means / of_scores).mean(1, keepdims=True)
    return (of_scores * share_left / CHAINS).reshape(-1, size)


def _noisy_gradients(
    model: ReducedModel, batches: tuple[Batch, ...], recording: Recording
) -> NoisyGradients:
    """The simulated gradients, whitened, and weighted by their noise and their relevance."""
    tuning, points = _HingeFit(), len(batches[0].z)
    batch = fitting.join_remainder(model, batches)
    spread, projection = fitting.aligned_whitening(batch.eta)
    x = (batch.eta - batch.eta.mean(0)) @ projection
    chain_means = batch.chain_means @ spread
    gradients = chain_means.mean(1)

    scores_at = jax.vmap(lambda eta, kept: recording.scores(model.form, eta, kept))
    scores = scores_at(batch.eta, batch.statistics) @ spread
    noise = _noise_variances(scores, chain_means, len(batches))
    usual_noise = jnp.median(noise[:points])
    floor = jnp.minimum(tuning.floor**2, tuning.floor_in_sd**2 * usual_noise)
    floor += 1e-8  # Even if no chain moved, the weights must be finite in float32.
    steepness = jnp.linalg.norm(gradients - jnp.median(gradients, 0), axis=1, keepdims=True)
    slack = tuning.slack * jnp.maximum(steepness - tuning.steep * jnp.median(steepness), 0)

    counts = jnp.repeat(jnp.array([one.counts for one in batches]), points)[:, None]
    return NoisyGradients(x, gradients, jnp.where(counts, lax.rsqrt(noise + floor + slack**2), 0))


@stage("recording", "is_light", light=lambda *arguments: arguments[-1])
def _select(
    model: ReducedModel, batches: tuple[Batch, ...], recording: Recording, is_light: bool
) -> tuple[Coefficients, NoisyGradients, Array]:
    """The fit by forward selection, its data, and whether it fits so poorly as to need more."""
    data, points = _noisy_gradients(model, batches, recording), len(batches[0].z)
    # Selection is slow, so it sees no more than one usual design, in equal parts from the batches.
    # Simulations that are costly enough to keep their chains are all used.
    is_used = np.arange(len(data.x)) % points < Hinged.usual_points // len(batches)
    is_used |= recording.keeps_states
    coefficients = hinge_regression.select_hinges(jax.tree.map(lambda part: part[is_used], data))
    most_loss = _HingeFit().poor_fit * hinge_regression.loss_of_noise(data)
    return coefficients, data, coefficients.losses(data).sum() > most_loss


def _influence_on_mean(coefficients: Coefficients, x: Array) -> Array:
    """How much an error in each gradient [points, e] moves the posterior mean, relative to others.

    An error h in log C moves a mean by -Cov(x, h) = -E[t(x) h'(x)], where t is the posterior's
    Stein kernel. It is constant for a normal. To first order in the skewness, it is proportional to
    the curvature of the log density to the power -1/2. So where a count is almost surely 0, and the
    posterior has a long flat tail, errors count for more. The 1 stands in for the prior's
    curvature.
    """
    kernel = lax.rsqrt(jnp.maximum(coefficients.curvatures(x), 0) + 1)
    return kernel / kernel[::2].mean(0)  # The even places hold the posterior draws.


@stage("is_numerator")
def _as_surrogate(
    model: ReducedModel,
    coefficients: Coefficients,
    data: NoisyGradients,
    batches: tuple[Batch, ...],
    is_numerator: bool,
) -> Surrogate:
    """Correct the fitted slope, and turn from whitened coordinates back to natural parameters."""
    residuals = data.gradients - coefficients.gradients(data.x)
    residuals *= _influence_on_mean(coefficients, data.x)
    slope = coefficients.slope + fitting.mean_residual(residuals, batches, data.x)
    _, _, normals, biases, heights = hinge_regression.padded(coefficients)

    eta = fitting.join(batches).eta
    _, projection = fitting.aligned_whitening(eta)
    hessian = projection @ coefficients.hessian @ projection.T
    mean = Hinges(hessian, projection @ normals.T, biases, heights)
    if is_numerator:
        mean = StraightenedHinges(**vars(mean), ends=(data.x @ normals.T + biases).max(0))
    reach, weight = fitting.reach_of(data.x), fitting.energy_weight(model)
    return Surrogate(eta.mean(0), projection @ slope, mean, projection, None, reach, weight)


def emulate(
    model: ReducedModel,
    batches: tuple[Batch, ...],
    recording: Recording,
    is_numerator: bool = False,
    is_costly: bool = False,
) -> Surrogate:
    """Fit a quadratic and hinges to the simulated gradients."""
    is_light = is_costly and model.prior.size <= _HingeFit().light_parameters
    coefficients, data, fits_poorly = _select(model, batches, recording, is_light)
    if is_traced(fits_poorly) or fits_poorly:  # An eager call compiles this only if it is needed.
        coefficients = hinge_regression.add_gentle_hinges(coefficients, data, fits_poorly)
    return _as_surrogate(model, coefficients, data, batches, is_numerator)


def _optimism(fitted: Hinges, batches: tuple[Batch, ...]) -> Real:
    """The factor by which the variance of the error exceeds what the design's own points show.

    A regression with h coefficients for each observation fits some of their noise. Its squared
    error at new points is (1 + h) / (1 - h) times that at its own, which is Akaike's final
    prediction error. Each point observes e numbers. The slope has e coefficients, the quadratic
    e (e + 1) / 2, and each hinge about e.
    """
    heights, counts = on_host((fitted.heights, [batch.counts for batch in batches]))
    xp, (points, size) = numpy_for(heights, counts), batches[0].eta.shape
    share = (1 + (size + 1) / 2 + (heights > 0).sum()) / (points * xp.array(counts).sum())
    share = xp.minimum(share, _HingeFit().most_fitted)
    return cast(Real, (1 + share) / (1 - share))


@dataclasses.dataclass(frozen=True)
class Hinged(Route):
    """The route takes many points with short chains, since each point gives a whole gradient.

    Attributes:
        usual_points: more locate the hinges better, and slow their selection.
        usual_share: of `Settings.samples`. Few are needed, as the means run over every step.
        costly_points: for each parameter, if every point costs a long burn-in. The quadratic alone
            needs about half a point for each.
        incomplete_points: the same with missing values. It is higher, because the hinges of a
            numerator can create a false mode wherever the points leave room.
        most_costly_points: beyond this, longer chains are cheaper than further burn-ins.
        costly_share: of `Settings.samples`, for such a design.
    """

    usual_points: ClassVar[int] = 256
    usual_share: ClassVar[float] = 0.25
    costly_points: ClassVar[float] = 3.5
    incomplete_points: ClassVar[float] = 10.0
    most_costly_points: ClassVar[int] = 128
    costly_share: ClassVar[float] = 0.3

    @classmethod
    def usual_size(cls, workload: Workload) -> tuple[int, float]:
        if not workload.is_costly:
            return cls.usual_points, cls.usual_share
        each = cls.costly_points if workload.is_complete else cls.incomplete_points
        points = max(int(each * workload.size), workload.costly_points)
        return min(points, cls.most_costly_points), cls.costly_share

    @property
    def window(self) -> int:
        """A design that is smaller than usual is supplemented by more of the earlier ones."""
        return 2 if self.points >= self.usual_points else 4

    def fit(self, model: ReducedModel, batches: tuple[Batch, ...], gathered: None) -> Surrogate:
        return emulate(model, batches, self.recording, self.is_numerator, self.workload.is_costly)

    def check(self, trial: Trial, gathered: None, communicator: Communicator) -> Checked:
        """The usual check, with an allowance for what the regression fitted by chance."""
        found = on_host(super().check(trial, gathered, communicator))
        factor = _optimism(cast(Hinges, trial.after.mean), trial.batches)
        return found._replace(by_batch=found.by_batch * factor, by_misfit=found.by_misfit * factor)
