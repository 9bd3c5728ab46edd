"""The parameters of a user's own model, which its prior declares."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree

from diisjax.priors.distributions import Priors, Program
from diisjax.priors.functions import Params, parameters_for
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior, site_shapes
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats


class _Watched(dict[str, Array]):
    """Notes which names are looked up."""

    asked: set[str]

    def __getitem__(self, name: str) -> Array:
        self.asked.add(name)
        return super().__getitem__(name)


def _used(shapes: Mapping[str, tuple[int, ...]], read: Callable[[Params], object]) -> list[str]:
    """The names whose values reach what `read` returns. One that is asked for counts too."""
    asked: set[str] = set()

    def watch(*values: Array) -> object:
        params = _Watched(zip(shapes, values, strict=True))
        params.asked = asked
        return read(params)

    examples = [jnp.zeros(shape) for shape in shapes.values()]
    try:
        traced = jax.make_jaxpr(watch)(*examples).jaxpr
    except TypeError:  # JAX's own transformations take plain dicts only.
        traced = jax.make_jaxpr(lambda *all: read(dict(zip(shapes, all, strict=True))))(
            *examples
        ).jaxpr
    inputs = {id(var) for equation in traced.eqns for var in equation.invars}
    each = zip(shapes, traced.invars, strict=True)
    return [name for name, var in each if name in asked or id(var) in inputs]


def _centre(distribution: dist.Distribution) -> Array:
    """Roughly the middle of a prior; `Prior.starting_point` moves it into the support."""
    try:
        centre = jnp.nan_to_num(distribution.mean, posinf=1.0, neginf=-1.0)
    except NotImplementedError:
        centre = jnp.zeros(())
    return jnp.broadcast_to(centre, distribution.shape())


def without_derivative(tree: PyTree) -> PyTree:
    """First guesses and rules follow the prior, but the posterior does not depend on them."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def inside(prior: Prior, guess: Floats) -> Floats:
    """`guess`, or a point near it if the prior excludes it."""
    point = jnp.asarray(guess)
    if not prior.excludes(point):
        return guess
    return prior.constrain(prior.starting_point(point))[0]


def own_prior(
    given: Priors | Program, guess: Mapping[str, Floats] | None, read: Callable[[Params], object]
) -> tuple[Prior, Array]:
    """The prior, and a first `theta`. `read` calls the user's functions."""
    if callable(given) and not isinstance(given, dist.Distribution):
        shapes = site_shapes(given)
        try:
            used = {name: shapes[name] for name in _used(shapes, read)}
        except KeyError as error:
            raise InputError(
                f"The prior has no site {error}. It has: {', '.join(shapes)}."
            ) from None
        prior = build_prior(parameters_for(used), {}, given)
        middle = prior.unpack(prior.constrain(jnp.zeros(prior.size))[0])
        own = {
            name: value
            for name, value in (guess or {}).items()
            if name in used or name not in shapes
        }
        return prior, prior.pack(without_derivative(middle) | own)
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            "prior must be a dict with a NumPyro distribution for each parameter, or a NumPyro "
            "model."
        )
    slabs = {
        name: getattr(distribution, "slab", distribution) for name, distribution in given.items()
    }
    shapes = {
        name: distribution.shape() if isinstance(distribution, dist.Distribution) else ()
        for name, distribution in slabs.items()
    }
    prior = build_prior(parameters_for(shapes), {}, given)
    centres = {
        name: _centre(distribution)
        for name, distribution in slabs.items()
        if name not in (guess or {})
    }
    return prior, prior.pack({**without_derivative(centres), **(guess or {})})
