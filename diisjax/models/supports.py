"""Where a prior has its mass. That is settled once, as the model is built.

NumPyro's own `support` is not enough: a transformed law's ignores the base law's ends, and inside
a compiled stage it takes a traced scale to be positive.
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

from diisjax.models import law_checks, laws, maps
from diisjax.models.laws import Parameter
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
    is_proper: bool = eqx.field(static=True)  # Whether the law is known to integrate to 1.

    def maps(self, logit: bool, stretched: bool) -> Iterator[tuple[maps.Map, int]]:
        """The map from the real line for each run of elements, and its length."""
        start = 0
        for count, ends in self.runs:
            own, start = slice(start, start + count), start + count
            low, high = self.low[own], self.high[own]
            if ends == 2:
                yield (maps.Logistic if logit else maps.Probit)(low, high), count
            elif ends == 1:
                xp, rises = numpy_for(low), low > -np.inf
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
    """A transform that is not monotone fails the check against the law's samples."""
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
                "its support is no box. Transform each element alone, or an unbounded law."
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


def _ends(name: str, law: Distribution) -> tuple[Real, Real]:
    if isinstance(law, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution):
        return _ends(name, law.base_dist)
    if type(law).support is dist.TransformedDistribution.support:
        ends = _ends(name, law.base_dist)
        for transform in law.transforms:
            ends = _image(name, transform, ends)
        return ends
    if isinstance(law, dist.MixtureSameFamily):
        part = law.component_distribution
        low, high = (jnp.broadcast_to(end, part.shape()) for end in _ends(name, part))
        return low.min(law.mixture_dim), high.max(law.mixture_dim)
    if isinstance(law, dist.MixtureGeneral):
        if any(laws.is_fixed(part) for part in law.component_distributions):
            raise law_checks.point_mass(name)
        each = [
            [jnp.broadcast_to(end, law.shape()) for end in _ends(name, part)]
            for part in law.component_distributions
        ]
        return jnp.array(each)[:, 0].min(0), jnp.array(each)[:, 1].max(0)
    return _declared(name, law.support)


def true_ends(name: str, law: Distribution) -> tuple[Array, Array]:
    """The least and the greatest value of each element, in the distribution's own shape."""
    low, high = (jnp.broadcast_to(jnp.asarray(end, float), law.shape()) for end in _ends(name, law))
    return low, high


def declared_ends(name: str, law: Distribution) -> tuple[Real, Real]:
    """Those that NumPyro states, which may be too wide."""
    return _declared(name, law.support)


def check_site(name: str, law: Distribution) -> bool:
    """The checks of `settle`, for a concrete distribution of any shape. Whether it is proper."""
    parameter = Parameter(name, laws.numbered(math.prod(law.shape())))
    with jax.ensure_compile_time_eval():
        low, high = (np.ravel(end) for end in true_ends(name, law))
        law_checks.check_arguments(parameter, law, low, high)
        if laws.is_flat(law) or laws.is_known(law):
            return not laws.is_flat(law)
        return law_checks.checked_draws(name, law, law.shape(), low, high) is not None


def _stand_in(law: Distribution) -> Distribution:
    """A concrete law whose support is of the same kind."""
    return jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, law)


def _check_range(parameter: Parameter, low: Floats, high: Floats) -> None:
    name = parameter.name
    if np.any(low < parameter.lowest) or np.any(high > parameter.highest):
        raise InputError(
            f"The prior of {name!r} has the support [{low.min():g}, {high.max():g}], but the model "
            f"exists only for {name} in [{parameter.lowest:g}, {parameter.highest:g}]. "
            "Choose a prior inside that range."
        )


def settle(parameter: Parameter, law: Distribution) -> tuple[Support, bool]:
    """The support, and whether the tails are heavy. Traced values cannot be checked."""
    name, core = parameter.name, laws.core(law)
    law_checks.check_form(parameter, law)

    def each(values: Real) -> Floats:
        xp = numpy_for(values)
        return xp.broadcast_to(xp.asarray(values, float).reshape(-1), (parameter.size,))

    with jax.ensure_compile_time_eval():
        low, high = map(each, (core.v, core.v) if laws.is_fixed(law) else _ends(name, law))
        known = (low, high)
        if is_traced(known):
            known = tuple(map(each, _ends(name, _stand_in(law))))  # type: ignore[assignment]
        finite = np.isfinite(list(known)).sum(0).tolist()
        is_heavy, is_proper = laws.has_heavy_tails(law), not laws.is_flat(law)
        centre, scale = (core.loc, core.scale) if is_heavy else (0.0, 1.0)
        if not is_traced(law):
            if not laws.is_fixed(law):
                law_checks.check_arguments(parameter, law, low, high)
            if is_proper and not laws.is_known(law):
                drawn = law_checks.checked_draws(name, law, parameter.shape, low, high)
                is_proper = drawn is not None
                if drawn is not None:
                    levels = np.quantile(drawn, [0.001, 0.25, 0.5, 0.75, 0.999], axis=0)
                    centre, scale = levels[2], (levels[3] - levels[1]) / 2
                    is_heavy = bool(np.any(levels[4] - levels[0] > 2 * _HEAVY * scale))
            _check_range(parameter, low, high)
    runs = tuple((len(list(run)), ends) for ends, run in itertools.groupby(finite))
    return Support(low, high, each(centre), each(scale), runs, is_proper), is_heavy and 0 in finite
