"""Where a prior has its mass. That is settled once, as the model is built.

NumPyro's own `support` is not enough: a transformed distribution's ignores the base distribution's
ends, and inside a compiled stage it takes a traced scale to be positive.
"""

import itertools
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution, constraints, transforms

from diisjax.priors import distribution_checks, distributions, maps
from diisjax.priors.distributions import Parameter
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Floats, Real

Ends = tuple[Floats, Floats]
_HEAVY = 12  # A central 99.8% this many interquartile ranges wide; Laplace's is 9.


class Support(eqx.Module):
    """The arrays have an entry for each element. An open end is infinite."""

    low: Floats
    high: Floats
    centre: Floats  # With `scale`, where heavy tails begin to be stretched.
    scale: Floats
    runs: tuple[tuple[int, int], ...] = eqx.field(static=True)  # Elements, and their finite ends.
    is_proper: bool = eqx.field(static=True)  # Whether the distribution is known to integrate to 1.

    def maps(self, logit: bool, stretched: bool) -> Iterator[tuple[maps.Map, int]]:
        """The map from the real line for each run of elements, and its length."""
        start = 0
        for count, ends in self.runs:
            own, start = slice(start, start + count), start + count
            low, high = self.low[own], self.high[own]
            if ends == 2:
                yield (maps.Logistic if logit else maps.Probit)(low, high), count
            elif ends == 1:
                xp = numpy_for(low, high)
                rises = xp.greater(low, -np.inf)  # Inside a jit, `>` would trace a JAX array.
                end, side = xp.where(rises, low, high), xp.where(rises, 1.0, -1.0)
                yield maps.HalfLine(end, side, 1.0 + logit), count
            else:
                heavy = maps.Stretched(self.centre[own], self.scale[own])
                yield heavy if stretched else maps.Line(), count


def _declared(name: str, support: constraints.Constraint) -> tuple[Real, Real]:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    has_end = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if support.is_discrete or not (has_end or isinstance(support, type(constraints.real))):
        raise InputError(
            f"The prior of {name!r} has the support {support}. Use a continuous one: "
            "the real line, a half-line or an interval."
        )
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


def _image(
    name: str, transform: transforms.Transform, ends: tuple[Real, Real]
) -> tuple[Real, Real]:
    """A transform that is not monotone fails the check against the distribution's samples."""
    while isinstance(transform, transforms.IndependentTransform):
        transform = transform.base_transform
    if isinstance(transform, transforms.ComposeTransform):
        for part in transform.parts:
            ends = _image(name, part, ends)
        return ends
    if transform.domain.event_dim:
        if not is_traced(ends) and np.isfinite(np.broadcast_arrays(*ends)).any():
            raise InputError(
                f"The prior of {name!r} mixes bounded elements by {type(transform).__name__}, so "
                "its support is no box. Transform each element alone, or an unbounded distribution."
            )
        return _declared(name, transform.codomain)

    def moved(end: Real) -> Floats:
        """An infinite end has no derivative."""
        is_end = jnp.isfinite(end)
        limit = lax.stop_gradient(transform)(lax.stop_gradient(jnp.asarray(end, float)))
        return jnp.where(is_end, transform(jnp.where(is_end, end, 1.0)), limit)

    first, second = map(moved, ends)
    if isinstance(transform, transforms.SigmoidTransform):  # It stops just short of 0.
        first = jnp.where(first < 1e-300, 0.0, first)
    return jnp.minimum(first, second), jnp.maximum(first, second)


def _ends(name: str, distribution: Distribution) -> tuple[Real, Real]:
    if isinstance(
        distribution, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution
    ):
        return _ends(name, distribution.base_dist)
    if type(distribution).support is dist.TransformedDistribution.support:
        ends = _ends(name, distribution.base_dist)
        for transform in distribution.transforms:
            ends = _image(name, transform, ends)
        return ends
    if isinstance(distribution, dist.MixtureSameFamily):
        part = distribution.component_distribution
        low, high = (jnp.broadcast_to(end, part.shape()) for end in _ends(name, part))
        return low.min(distribution.mixture_dim), high.max(distribution.mixture_dim)
    if isinstance(distribution, dist.MixtureGeneral):
        if any(distributions.is_fixed(part) for part in distribution.component_distributions):
            raise distribution_checks.point_mass(name)
        each = [
            [jnp.broadcast_to(end, distribution.shape()) for end in _ends(name, part)]
            for part in distribution.component_distributions
        ]
        return jnp.array(each)[:, 0].min(0), jnp.array(each)[:, 1].max(0)
    return _declared(name, distribution.support)


def true_ends(name: str, distribution: Distribution) -> tuple[Array, Array]:
    """The least and the greatest value of each element, in the distribution's own shape."""
    low, high = (
        jnp.broadcast_to(jnp.asarray(end, float), distribution.shape())
        for end in _ends(name, distribution)
    )
    return low, high


def declared_ends(name: str, distribution: Distribution) -> tuple[Real, Real]:
    """Those that NumPyro states, which may be too wide."""
    return _declared(name, distribution.support)


def check_site(name: str, distribution: Distribution) -> bool:
    """The checks of `settle`, for a concrete distribution of any shape. Whether it is proper."""
    parameter = Parameter(name, distributions.numbered(math.prod(distribution.shape())))
    with jax.ensure_compile_time_eval():
        low, high = (np.ravel(end) for end in true_ends(name, distribution))
        distribution_checks.check_arguments(parameter, distribution, low, high)
        if distributions.is_flat(distribution) or distributions.is_known(distribution):
            return not distributions.is_flat(distribution)
        return (
            distribution_checks.checked_draws(name, distribution, distribution.shape(), low, high)
            is not None
        )


def _stand_in(distribution: Distribution) -> Distribution:
    """A concrete distribution whose support is of the same kind."""
    return jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, distribution)


def _check_range(parameter: Parameter, low: Floats, high: Floats) -> None:
    name = parameter.name
    if np.any(low < parameter.lowest) or np.any(high > parameter.highest):
        raise InputError(
            f"The prior of {name!r} has the support [{low.min():g}, {high.max():g}], but the model "
            f"exists only for {name} in [{parameter.lowest:g}, {parameter.highest:g}]. "
            "Choose a prior inside that range."
        )


def settle(parameter: Parameter, distribution: Distribution) -> tuple[Support, bool]:
    """The support, and whether the tails are heavy. Traced values cannot be checked."""
    name, core = parameter.name, distributions.core(distribution)
    distribution_checks.check_form(parameter, distribution)

    def each(values: Real) -> Floats:
        xp = numpy_for(values)
        return xp.broadcast_to(xp.asarray(values, float).reshape(-1), (parameter.size,))

    with jax.ensure_compile_time_eval():
        low, high = map(
            each,
            (core.v, core.v) if distributions.is_fixed(distribution) else _ends(name, distribution),
        )
        known = (low, high)
        if is_traced(known):
            known = tuple(map(each, _ends(name, _stand_in(distribution))))  # type: ignore[assignment]
        finite = np.isfinite(list(known)).sum(0).tolist()
        is_heavy, is_proper = (
            distributions.has_heavy_tails(distribution),
            not distributions.is_flat(distribution),
        )
        centre, scale = (core.loc, core.scale) if is_heavy else (0.0, 1.0)
        if not is_traced(distribution):
            if not distributions.is_fixed(distribution):
                distribution_checks.check_arguments(parameter, distribution, low, high)
            if is_proper and not distributions.is_known(distribution):
                drawn = distribution_checks.checked_draws(
                    name, distribution, parameter.shape, low, high
                )
                is_proper = drawn is not None
                if drawn is not None:
                    levels = np.quantile(drawn, [0.001, 0.25, 0.5, 0.75, 0.999], axis=0)
                    centre, scale = levels[2], (levels[3] - levels[1]) / 2
                    is_heavy = bool(np.any(levels[4] - levels[0] > 2 * _HEAVY * scale))
            _check_range(parameter, low, high)
    runs = tuple((len(list(run)), ends) for ends, run in itertools.groupby(finite))
    return Support(low, high, each(centre), each(scale), runs, is_proper), is_heavy and 0 in finite
