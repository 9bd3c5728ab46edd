"""Named parameters, and the NumPyro distributions that may serve as their priors."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for

Priors = Mapping[str, Distribution]

# These have one mode and, on the real line, light tails. Any other is searched more widely.
_PLAIN = (
    dist.Normal, dist.MultivariateNormal, dist.Uniform, dist.HalfNormal, dist.LogNormal, dist.Gamma,
    dist.Exponential, dist.Beta, dist.Laplace, dist.Logistic, dist.Delta, dist.ImproperUniform,
)  # fmt: skip


class Parameter(NamedTuple):
    """A scalar, or a vector with one label an element, and the range that the model allows."""

    name: str
    labels: tuple[str, ...] | None = None
    lowest: float = -math.inf
    highest: float = math.inf
    rising: bool = False  # Whether the prior is cut down to where the elements increase.

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.labels is None else (len(self.labels),)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> list[str]:
        if self.labels is None:
            return [self.name]
        return [f"{self.name}[{label}]" for label in self.labels]


def numbered(count: int) -> tuple[str, ...]:
    return tuple(str(index) for index in range(count))


def core(distribution: Distribution) -> Any:
    """Without the wrappers that only change its shape."""
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def is_fixed(distribution: Distribution) -> bool:
    return isinstance(core(distribution), dist.Delta)


def is_plain(distribution: Distribution) -> bool:
    return isinstance(core(distribution), _PLAIN)


def has_heavy_tails(distribution: Distribution) -> bool:
    return isinstance(core(distribution), dist.Cauchy | dist.StudentT)


def centre_and_scale(distribution: Distribution) -> tuple[Any, Any] | None:
    """Of a normal law, a half of one or its exponential, on the host. None for any other."""
    law = core(distribution)
    if isinstance(law, dist.MultivariateNormal):
        return np.asarray(law.loc), np.linalg.norm(law.scale_tril, axis=1)
    if isinstance(law, dist.Normal | dist.LogNormal | dist.HalfNormal):
        return np.asarray(getattr(law, "loc", 0)), np.asarray(law.scale)
    return None


def _support(distribution: Distribution) -> Any:
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def bounds(distribution: Distribution) -> tuple[Any, Any]:
    """The ends of the support, None where it is open."""
    support = _support(distribution)
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def check_law(parameter: Parameter, distribution: Any) -> None:
    name = parameter.name
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"The prior of {name!r} must be a NumPyro distribution, such as "
            f"numpyro.distributions.Normal(0, 1), not {type(distribution).__name__}."
        )
    low, high = bounds(distribution)
    support = _support(distribution)
    is_real = isinstance(support, type(constraints.real))
    if support.is_discrete or (low is None and high is None and not is_real):
        raise InputError(
            f"The prior of {name!r} has the support {support}. Use a continuous one: "
            "the real line, a half-line or an interval."
        )
    allowed = [parameter.shape] + [(), (1,) * len(parameter.shape)] * (not distribution.event_shape)
    if distribution.shape() not in allowed:
        raise InputError(
            f"The prior of {name!r} has shape {distribution.shape()}, but the parameter has shape "
            f"{parameter.shape}. Give a scalar distribution or one of that shape."
        )
    if parameter.rising and any(np.size(end) > 1 for end in (low, high)):
        raise InputError(f"The elements of {name!r} are ordered, so give them the same bounds.")
    if is_traced(distribution):
        return
    low = np.asarray(-math.inf if low is None else low)
    high = np.asarray(math.inf if high is None else high)
    scale = np.asarray(getattr(distribution, "scale", 1.0))
    has_nan = any(np.isnan(np.asarray(leaf)).any() for leaf in jax.tree.leaves(distribution))
    if has_nan or np.any(low >= high) or np.any(scale <= 0):
        raise InputError(
            f"The prior of {name!r} is not a distribution: its bounds must be in order, its scale "
            "positive and no argument NaN."
        )
    if is_fixed(distribution):
        low = high = np.asarray(core(distribution).v)
    if np.any(low < parameter.lowest) or np.any(high > parameter.highest):
        raise InputError(
            f"The prior of {name!r} has the support [{low.min():g}, {high.max():g}], but the model "
            f"exists only for {name} in [{parameter.lowest:g}, {parameter.highest:g}]. "
            "Choose a prior inside that range."
        )


def as_array(leaf: Any) -> Any:
    """One dtype for 1 and 1.0, so that neither recompiles the other's program."""
    return numpy_for(leaf).asarray(leaf, dtype=np.float64)


def _leaves_by_name(tree: Any) -> Iterator[Any]:
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Distribution)):
        if isinstance(leaf, Distribution):
            fields = sorted(leaf.gather_pytree_data_fields())
            yield from _leaves_by_name([vars(leaf).get(name) for name in fields])
        else:
            yield leaf


@functools.cache
def _stable_order(structure: Any) -> tuple[int, ...]:
    return tuple(_leaves_by_name(structure.unflatten(range(structure.num_leaves))))


@jax.tree_util.register_pytree_node_class
class Laws(dict[str, Distribution]):
    """Distributions by name, whose leaves come in the same order in every process.

    NumPyro's own order follows the hash seed, which would defeat the compilation cache and make
    MPI ranks seem to differ.
    """

    @functools.cached_property
    def _flat(self) -> tuple[tuple[Any, ...], Any]:
        """Kept, as every stage asks for it and NumPyro is slow to answer."""
        leaves, structure = jax.tree.flatten(dict(self))
        return tuple(leaves[index] for index in _stable_order(structure)), structure

    def __reduce__(self) -> tuple[Any, ...]:
        return Laws, (dict(self),)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return self._flat

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Laws":
        by_index = dict(zip(_stable_order(structure), leaves, strict=True))
        return cls(structure.unflatten([by_index[index] for index in range(len(by_index))]))
