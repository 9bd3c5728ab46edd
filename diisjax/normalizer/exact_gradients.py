"""A surrogate for a log C that can be computed, but at too high a cost for every draw.

It is a quadratic plus hinges, as for simulated gradients. That suits a sum over independent ties
or points well, since each of its terms is a hinge itself, or the foot of one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.normalizer import fitting, hinge_regression
from diisjax.normalizer.batches import scores
from diisjax.normalizer.hinge_regression import Coefficients, NoisyGradients
from diisjax.normalizer.means import Hinges
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate
from diisjax.runtime.staging import stage
from diisjax.runtime.types import Real


class _ExactFit(NamedTuple):
    """The tuning of `emulate`.

    Attributes:
        steep: a gradient is steep from this many times the usual distance from the median one.
            Its point then lies far down the likelihood.
        slack: the share of the excess that the fit may miss there. With less, such points use up
            the hinges. With more, the surrogate may create mass near them.
        light_parameters: up to so many, the fit takes less time than XLA's optimizer would.
    """

    steep: float = 2.0
    slack: float = 0.1
    light_parameters: int = 10


@stage(light=lambda _, eta, *rest: eta.shape[1] <= _ExactFit().light_parameters)
def _select(
    model: ReducedModel, eta: Array, gradients: Array, precision: Real
) -> tuple[Coefficients, NoisyGradients]:
    """The fit by forward selection, and its whitened data."""
    tuning = _ExactFit()
    if fitting.energy_weight(model) is not None:
        gradients -= jax.vmap(lambda point: scores(model.form, point, model.observed))(eta)
    spread, projection = fitting.aligned_whitening(eta)
    x, whitened = (eta - eta.mean(0)) @ projection, gradients @ spread
    steepness = jnp.linalg.norm(whitened - jnp.median(whitened, 0), axis=1, keepdims=True)
    slack = tuning.slack * jnp.maximum(steepness - tuning.steep * jnp.median(steepness), 0)
    data = NoisyGradients(
        x, whitened, jnp.broadcast_to(lax.rsqrt(precision**2 + slack**2), x.shape)
    )
    return hinge_regression.select_hinges(data), data


@stage()
def _as_surrogate(model: ReducedModel, eta: Array, found: Coefficients) -> Surrogate:
    centre, projection = eta.mean(0), fitting.aligned_whitening(eta)[1]
    _, _, normals, biases, heights = hinge_regression.padded(found)
    mean = Hinges(
        projection @ found.hessian @ projection.T, projection @ normals.T, biases, heights
    )
    reach, weight = fitting.reach_of((eta - centre) @ projection), fitting.energy_weight(model)
    return Surrogate(centre, projection @ found.slope, mean, projection, None, reach, weight)


def emulate(
    model: ReducedModel, eta: Array, gradients: Array, precision: Real, is_thorough: bool
) -> Surrogate:
    """From the gradients of log C at the rows of `eta`.

    Args:
        precision: no hinge is spent on a misfit below this, in the whitened coordinates.
        is_thorough: whether to add many gentle hinges, which take a while to compile.
    """
    found, data = _select(model, eta, gradients, precision)
    if is_thorough:
        found = hinge_regression.add_gentle_hinges(found, data, np.True_)
    return _as_surrogate(model, eta, found)
