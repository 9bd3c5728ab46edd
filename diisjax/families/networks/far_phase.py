"""The dense phase of a network model, which may outweigh the phase that the data lies in.

Terms such as triangles reward ties that have other ties nearby. So beside the sparse networks that
resemble the data there may be a second phase, near the complete network, which single toggles
never reach (Handcock, 2003, "Assessing degeneracy in statistical models of social networks"). Small
networks have jumps that reach it. For large ones, the complete network's weight is known exactly,
and tells whether that phase would dominate.
"""

import functools
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diisjax.families.networks.starts import TINY_NETWORK
from diisjax.modelling.parts import FarPhase
from diisjax.runtime.types import Count

if TYPE_CHECKING:
    from diisjax.families.networks.model import ERGM

# A dense phase is assumed to have at most this share of the entropy that it could have beyond the
# data's phase. A larger share would bring in the costly jumps more often.
_DENSE_ENTROPY = 0.25


def _lead(model: "ERGM", theta: Array) -> Array:
    """The complete network's log weight less the data's, at each row of `theta`."""
    weights = jax.vmap(model.formula.all_weights)(theta)
    return weights @ (model.densest - model.starts.statistics[0])


def _pair_entropy(model: "ERGM") -> Array:
    """The entropy of one pair of nodes, at the data's density."""
    return jax.scipy.special.entr(jnp.array([model.density, 1 - model.density])).sum()


def _dominates(model: "ERGM", theta: Array) -> Array:
    """All sparse networks together weigh the data's weight over its probability among them. A
    model with `edges` makes the data likelier than independent ties do, which give it the log
    probability -pairs * entropy. So a larger lead than that outweighs them all."""
    is_out_of_reach = (model.pulls is None) & (model.space.count.max() >= TINY_NETWORK)
    is_out_of_reach &= not model.space.conserved
    return is_out_of_reach & (_lead(model, theta) > model.space.pairs * _pair_entropy(model))


def _may_matter(model: "ERGM", theta: Array) -> Array:
    """It cannot, if the complete network trails the data by more than entropy could make up."""
    further_entropy = (math.log(2) - _pair_entropy(model)) * model.space.pairs
    return _lead(model, theta) > -_DENSE_ENTROPY * further_entropy


def _without_jumps(model: "ERGM") -> "ERGM | None":
    """Without jumps, no chain could leave the complete network, so none starts there."""
    if model.pulls is None or model.space.nodes <= TINY_NETWORK:
        return None
    starts = jax.tree.map(lambda part: part[np.array([0, 1, 0])], model.starts)
    return model.replaced(pulls=None, starts=starts)


def _travel_steps(model: "ERGM", start: Array) -> Count:
    """About every other toggle leads away from the complete network, which is start 3."""
    if model.is_held or model.pulls is None:
        return 0
    steps = jnp.asarray(2 * model.space.pairs, int) // model.toggles_in_step()
    return jnp.where(jnp.any(start == 3), steps, 0)


def far_phase_of(model: "ERGM") -> FarPhase:
    functions = (_without_jumps, _may_matter, _dominates, _travel_steps)
    return FarPhase._make(functools.partial(function, model) for function in functions)
