"""Named parameters, and the NumPyro distributions that may serve as their priors."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpyro.distributions import Distribution

from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Floats

Priors = Mapping[str, Distribution]
Program = Callable[[], object]  # A NumPyro model.
GivenPrior = Priors | Program | None

# These have one mode and, on the real line, light tails. Any other is searched more widely.
_PLAIN = (
    dist.Normal, dist.MultivariateNormal, dist.Uniform, dist.HalfNormal, dist.LogNormal, dist.Gamma,
    dist.Exponential, dist.Beta, dist.Laplace, dist.Logistic, dist.Delta, dist.ImproperUniform,
)  # fmt: skip
# Their supports are as they declare, so they need no check against their samples.
_KNOWN = (*_PLAIN, dist.Cauchy, dist.StudentT, dist.HalfCauchy)


class Parameter(NamedTuple):
    """A scalar, or a vector with one label an element, and the range that the model allows."""

    name: str
    labels: tuple[str, ...] | None = None
    lowest: float = -math.inf
    highest: float = math.inf
    rising: bool = False  # Whether the prior is cut down to where the elements increase.
    # For each element, the label of its block. `SpikeAndSlab` leaves a block out as a whole.
    blocks: tuple[str, ...] | None = None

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

    def unlabelled(self) -> "Parameter":
        """With numbers in place of its labels."""
        if self.labels is None:
            return self
        return self._replace(labels=numbered(self.size), blocks=renumbered(self.blocks))


def numbered(count: int) -> tuple[str, ...]:
    return tuple(str(index) for index in range(count))


def renumbered(labels: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """Each distinct label is replaced by a number."""
    numbers: dict[str, str] = {}
    return labels and tuple(numbers.setdefault(own, str(len(numbers))) for own in labels)


def _wrappers(distribution: Distribution) -> Iterator[Distribution]:
    yield distribution
    if isinstance(
        distribution, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution
    ):
        yield from _wrappers(distribution.base_dist)


def core(distribution: Distribution) -> Distribution:
    """Without the wrappers that only change its shape, or mask it."""
    return [*_wrappers(distribution)][-1]


def is_flat(distribution: Distribution) -> bool:
    """Whether it may be improper. A mask of False is NumPyro's other way to say so."""
    masks = [
        distribution._mask
        for distribution in _wrappers(distribution)
        if isinstance(distribution, dist.MaskedDistribution)
    ]
    is_masked = any(is_traced(mask) or not np.all(mask) for mask in masks)
    return is_masked or isinstance(core(distribution), dist.ImproperUniform)


def is_known(distribution: Distribution) -> bool:
    return type(core(distribution)) in _KNOWN


def is_fixed(distribution: Distribution) -> bool:
    return isinstance(core(distribution), dist.Delta)


def is_plain(distribution: Distribution) -> bool:
    return isinstance(core(distribution), _PLAIN)


def has_heavy_tails(distribution: Distribution) -> bool:
    return isinstance(core(distribution), dist.Cauchy | dist.StudentT)


def draw(
    key: jax.Array, distribution: Distribution, shape: tuple[int, ...], count: int
) -> jax.Array:
    """[count, elements]"""
    batch = shape[: len(shape) - len(distribution.event_shape)]
    return distribution.expand(batch).sample(key, (count,)).reshape(count, -1)


def spelled(value: Distribution | Floats, element: int | None = None) -> str:
    """A distribution with its arguments. Those that vary by element are given for one `element`,
    or else by their range. NaN stands for one that depends on other parameters."""
    if not isinstance(value, Distribution):
        values = np.ravel(value) + 0.0  # The sum turns -0 into 0.
        if np.isnan(values).any():
            return "depends on other parameters"
        if element is not None and len(values) > 1:
            return f"{values[element]:.3g}"
        low, high = values.min(), values.max()
        return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
    distribution, kind = core(value), type(core(value)).__name__
    if is_flat(value) and not isinstance(distribution, dist.ImproperUniform):
        return f"{kind}, masked so that it is flat"
    if isinstance(distribution, dist.MultivariateNormal):
        loc, sd = (spelled(own, element) for own in (distribution.loc, distribution.variance**0.5))
        is_correlated = np.any(np.tril(distribution.scale_tril, -1))
        return f"{kind}(loc={loc}, sd={sd}{', correlated' * bool(is_correlated)})"
    if isinstance(distribution, dist.MixtureSameFamily | dist.MixtureGeneral):
        return _spelled_mixture(distribution)
    if type(distribution) is dist.TransformedDistribution:
        maps = (_spelled_transform(own, element) for own in distribution.transforms)
        return f"{spelled(distribution.base_dist, element)}, through {' and '.join(maps)}"
    is_named = (
        isinstance(distribution, dist.TransformedDistribution) and distribution.arg_constraints
    )
    names = [*([] if is_named else ["base_dist", "v"]), *distribution.arg_constraints]
    names = [name for name in names if vars(distribution).get(name) is not None]
    if distribution.event_shape:
        element = None  # Its arguments do not run along the elements.
    arguments = (
        f"{name}={spelled(getattr(distribution, name), element)}" for name in dict.fromkeys(names)
    )
    return f"{kind}({', '.join(arguments)})"


def _spelled_transform(transform: dist.transforms.Transform, element: int | None) -> str:
    names = [name for name in ("loc", "scale", "exponent") if name in vars(transform)]
    arguments = (f"{name}={spelled(getattr(transform, name), element)}" for name in names)
    return f"{type(transform).__name__}({', '.join(arguments)})"


def _spelled_mixture(mixture: dist.MixtureSameFamily | dist.MixtureGeneral) -> str:
    weights, each = np.asarray(mixture.mixing_distribution.probs), []
    for k in range(weights.shape[-1]):
        if isinstance(mixture, dist.MixtureGeneral):
            component = spelled(mixture.component_distributions[k])
        else:
            component = spelled(mixture.component_distribution, None if mixture.shape() else k)
        each.append(f"{spelled(weights[..., k])} of {component}")
    return f"a mixture with {' and '.join(each)}"


def as_array(leaf: Floats) -> Floats:
    """One dtype for 1 and 1.0, so that neither recompiles the other's program."""
    is_mask = getattr(leaf, "dtype", None) == np.bool_
    return leaf if is_mask else numpy_for(leaf).asarray(leaf, dtype=np.float64)


def _leaves_by_name(tree: PyTree) -> Iterator[Any]:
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
class Distributions(dict[str, Distribution]):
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
        return Distributions, (dict(self),)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return self._flat

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Distributions":
        by_index = dict(zip(_stable_order(structure), leaves, strict=True))
        return cls(structure.unflatten([by_index[index] for index in range(len(by_index))]))
