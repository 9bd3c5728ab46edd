"""Find the posterior's mode where the log likelihood, or a stand-in for it, needs no simulation.

The steps are those of `newton.py`, with derivatives by automatic differentiation.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.reduction import target_of
from diisjax.normalizer.target import Target
from diisjax.priors.prior import Prior
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.staging import LIGHT_PARAMETERS, on_host, repeat, stage
from diisjax.runtime.types import certain
from diisjax.simulation.newton import (
    DampedNewton,
    LogLikelihood,
    ModeSearch,
    begin_search,
    starting_point,
)

# The search ends at this decrement, a tenth of an sd from the mode. The exploring chains that
# follow need no more, and a looser end would leave them a poorer covariance.
_TOLERANCE = 0.01
_PSEUDO_TOLERANCE = 0.1  # Looser, since the pseudo-likelihood's mode is only a start.
# Up to so many parameters, optimizing the Hessian's code takes longer than it saves.
_LIGHT_HESSIAN = 64


@stage()
def built_pseudo_likelihood(model: Model) -> LogLikelihood:
    """The model's log pseudo-likelihood, with any tables that it needs."""
    return certain(model.pseudo_likelihood)()


@stage()
def towards_pseudo_mode(target: Target, pseudo: LogLikelihood, search: ModeSearch) -> ModeSearch:
    """Make the pseudo-posterior's mode the next trial point.

    It counts as one step from the guess, so that the search retreats if the model explodes there.
    """

    def improve(inner: ModeSearch) -> ModeSearch:
        return DampedNewton().advance(target, inner, pseudo, _PSEUDO_TOLERANCE)

    found = lax.while_loop(lambda inner: inner.unfinished, improve, search)
    step = jnp.nan_to_num(found.trial[0] - search.z)
    gain = step @ jnp.linalg.solve(found.covariance, step)
    found = found._replace(z=search.z, step=step, gain=jnp.nan_to_num(gain))
    return found._replace(steps=search.steps + 1, unfinished=search.unfinished)


@dataclasses.dataclass(frozen=True)
class _Derivatives:
    """The gradient of a log likelihood in `theta`, and one block of the columns of its Hessian.

    Attributes:
        is_light: whether to compile it without the optimizer.
        columns: in a block. Fewer give more workers a share, and more have less overhead.
    """

    is_light: bool
    columns: int = 4

    def __call__(
        self, block: Array, prior: Prior, log_likelihood: LogLikelihood, z: Array
    ) -> tuple[Array, Array]:
        theta = prior.constrain(z[0])[0]
        gradient = jax.grad(lambda point: log_likelihood(point))
        axes = jax.nn.one_hot(block * self.columns + jnp.arange(self.columns), len(theta))
        # To linearize once would store large tables, which takes longer than making them anew.
        gradients, columns = lax.map(lambda axis: jax.jvp(gradient, (theta,), (axis,)), axes)
        return gradients[0], columns


@stage(light=lambda target, *_: target.prior.size <= LIGHT_PARAMETERS)
def _advance(target: Target, search: ModeSearch, gradients: Array, columns: Array) -> ModeSearch:
    """One step, from the derivatives that the blocks gave."""
    here = target.prior.constrain(search.trial[0])[0]
    hessian = columns.reshape(-1, len(here))[: len(here)]

    def quadratic(theta: Array) -> Array:
        return (theta - here) @ (gradients[0] + 0.5 * hessian @ (theta - here))

    return DampedNewton().advance(target, search, quadratic, _TOLERANCE)


def locate_mode(
    model: Posterior,
    log_likelihood: LogLikelihood,
    communicator: Communicator,
    is_costly: bool = False,
) -> ModeSearch:
    """Search from the model's guess. `log_likelihood` must be a pytree.

    One that `is_costly` is always compiled with the optimizer.
    """
    target, size = target_of(model), model.prior.width
    work = _Derivatives(is_light=size <= _LIGHT_HESSIAN and not is_costly)
    blocks = math.ceil(size / work.columns)

    def iterate(search: ModeSearch) -> ModeSearch:
        found = map_blocks(work, (target.prior, log_likelihood, search.trial), blocks, communicator)
        search = _advance(target, search, *found)
        return search._replace(unfinished=communicator.agree(search.unfinished))

    first = begin_search(starting_point(model), 1)
    return on_host(repeat(lambda search: search.unfinished, iterate, first, model))
