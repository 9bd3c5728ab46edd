"""Does the posterior have mass where nothing was simulated?

A surrogate is validated at draws from its own posterior. That cannot reveal mass which the
surrogate hides, nor mass that it invents where the exploring chains have not yet been. So probes
are sent beyond the design, in the ways that `probes.py` describes. Whatever they find is treated
alike: the next round simulates there, and until then its share of the posterior counts as
`uncovered` in the report. The finished draws serve as the last set of probes.
"""

from jax import Array

from diisjax.priors.prior import Prior
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.staging import numpy_for, on_host
from diisjax.runtime.types import Floats, Real
from diisjax.safeguards import probes
from diisjax.safeguards.probes import Round

# Where two kinds of probe want the same place in the design, the later one gets it.
_PROBES = (
    probes.along_ridges,
    probes.beyond_outermost,
    probes.from_far_starts,
    probes.leaps_from_prior,
)
# The first so many draws are probes. More would add little, as they are independent.
_PROBING_DRAWS = 256
# By chance alone, 40 checked points leave this share of the posterior outside their range in one
# parameter once in 100,000 times. A lower limit would see smaller faults, and give false alarms.
_MOST_OUTSIDE = 0.3


def probe(found: Round, design: Array) -> tuple[Floats, Real]:
    """The design with the probes' points in it, and the share of the posterior that is in doubt."""
    points: Floats = design
    shares: list[Real] = []
    for send in _PROBES:
        own, points = on_host((send(found, design), points))
        points = numpy_for(own, points).where(own.is_wanted[:, None], own.points, points)
        shares.append(own.share)
    return points, numpy_for(shares).array(shares).max()


def share_of_draws_outside(
    prior: Prior,
    params: dict[str, Array],
    first: int,
    total: int,
    checked: Array,
    others: Communicator,
) -> Real:
    """The share of the draws outside the range of the `checked` points, or 0 if that is small.

    Those points came from Markov chains, which may lag behind the posterior that the sampler finds.
    `params` holds the draws from number `first` on, out of `total`. The `others` hold the rest, and
    all get the same answer.
    """
    params, checked = on_host((params, checked))
    own = max(_PROBING_DRAWS - first, 0)
    theta = prior.thetas({name: values[:own] for name, values in params.items()})
    counts = ((theta < checked.min(0)) | (theta > checked.max(0))).sum(0, dtype=float)
    counts, _ = others.pool_audits(counts, counts.max())
    used = min(total, _PROBING_DRAWS)
    # Fewer draws give a noisier share, so the limit rises by 5 of its further standard errors.
    further_variance = _MOST_OUTSIDE * (1 - _MOST_OUTSIDE) * (1 / used - 1 / _PROBING_DRAWS)
    share = counts.max() / used
    return share * (share > _MOST_OUTSIDE + 5 * further_variance**0.5)
