"""The parameters of a user's own model have no ranges but those that their prior gives them.

In a joint model that is the joint prior, and a difference takes a data set beyond its support. So
the ranges are settled here, once for all the data sets, and each gets a prior that covers them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from diisjax.families.joint.sharing import Sharing
from diisjax.priors import distributions
from diisjax.priors.distributions import Parameter
from diisjax.priors.prior import Prior
from diisjax.priors.selection import Selection
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.types import Floats

_POINTS = 256  # Of the prior, for its rough centre and width. More would only take longer.
_FAR = 4.0  # Points that look for the ends of a support lie this many times as far out.


def _is_spiked(prior: Prior, name: str) -> bool:
    return isinstance(prior, Selection) and name in prior.spikes


def _ends(prior: Prior, place: int) -> tuple[float, float]:
    """The narrowest of the unit interval, the positive numbers and the real line that holds the
    support. The first is taken only where the support is just that, as a probability's is."""
    support, name = prior.supports[place], prior.parameters[place].name
    if _is_spiked(prior, name) or np.any(support.low < 0) or np.any(support.high <= 0):
        return -math.inf, math.inf
    is_probability = np.all(support.low == 0) and np.all(support.high == 1)
    return 0.0, 1.0 if is_probability else math.inf


@stage()
def _far_values(prior: Prior) -> jax.Array:
    return prior.constrain(_FAR * prior.scattered(np.uint64(0), _POINTS))[0]


def with_ranges(joint: Prior, first: Prior) -> tuple[Parameter, ...]:
    """The shared parameters, with the `lowest` and `highest` values that their priors imply."""
    far = None if joint.is_factorized else on_host(joint.unpack(_far_values(joint)))
    found = []
    for place, p in enumerate(first.parameters):
        low, high = _ends(joint, place)
        first_low, first_high = _ends(first, place)
        if far is not None:
            # A NumPyro model leaves open any end that could move with another site.
            values = far[p.name]
            low = max(low, first_low if np.all(values >= first_low) else -math.inf)
            high = first_high if low == 0 and np.all(values <= first_high) else math.inf
        elif distributions.is_fixed(joint.distributions[p.name]):
            # One value says less of the range than the first data set's own prior does.
            value = joint.supports[place].low
            if np.all((value > first_low) & (value < first_high)):
                low, high = first_low, first_high
        found.append(p._replace(lowest=low, highest=high))
    return tuple(found)


def _covering(parameter: Parameter, values: Floats) -> dist.Distribution:
    """On the parameter's whole range, and about as wide as the `values` [points, elements]."""
    if parameter.highest < math.inf:
        return dist.Uniform(parameter.lowest, parameter.highest)
    is_positive = parameter.lowest == 0
    with np.errstate(divide="ignore"):
        on_line = np.log(values) if is_positive else values
    low, centre, high = np.quantile(on_line, [0.025, 0.5, 0.975], 0, method="nearest")
    sd = np.where(high > low, (high - low) / 4, 1.0)
    return dist.LogNormal(centre, sd) if is_positive else dist.Normal(centre, sd)


@stage()
def _values_of_each(joint: Prior, sharing: Sharing) -> jax.Array:
    """[points, width] values that the data sets' own parameters may take under the prior."""
    theta = joint.constrain(joint.scattered(np.uint64(0), _POINTS))[0]
    return jnp.concatenate(jax.vmap(sharing.thetas)(theta))


def prior_of_each(joint: Prior, sharing: Sharing) -> Prior:
    """A prior for each data set alone, whose support holds every value that any of them can take.

    Only its support bears on the posterior. Its shape guides a model's search for first guesses.
    """
    parameters, chosen = sharing.parameters, {}
    stops = np.cumsum([p.size for p in parameters])
    for place, (p, stop) in enumerate(zip(parameters, stops, strict=True)):
        is_flat = joint.is_factorized and not joint.supports[place].is_proper
        if joint.is_factorized and p.name not in sharing.differ and not _is_spiked(joint, p.name):
            chosen[p.name] = joint.distributions[p.name]
        elif is_flat and p.highest == math.inf:
            support = constraints.positive if p.lowest == 0 else constraints.real
            chosen[p.name] = dist.ImproperUniform(support, (), ())
        else:
            values = np.asarray(_values_of_each(joint, sharing))[:, stop - p.size : stop]
            chosen[p.name] = _covering(p, values.reshape(-1, *p.shape))
    return Prior.build([Parameter(p.name, p.labels) for p in parameters], {}, chosen)
