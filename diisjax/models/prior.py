"""Named parameters, their priors, and the map between their supports and the real line."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from numpyro.distributions import Distribution, constraints

from diisjax.errors import InputError
from diisjax.staging import is_traced, numpy_for

Priors = Mapping[str, Distribution]


class Parameter(NamedTuple):
    """A scalar, or a vector with one label an element, and the range that the model allows."""

    name: str
    labels: tuple[str, ...] | None = None
    lowest: float = -math.inf
    highest: float = math.inf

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


def _support(distribution: Distribution) -> Any:
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def bounds(distribution: Distribution) -> tuple[Any, Any]:
    """The ends of the support, None where it is open."""
    support = _support(distribution)
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def _joined(ends: tuple[Any, ...], sizes: tuple[int, ...]) -> Any:
    if ends[0] is None or len(ends) == 1:
        return ends[0]
    xp = numpy_for(ends)
    return xp.concatenate([xp.full(size, end) for end, size in zip(ends, sizes, strict=True)])


def _check(parameter: Parameter, distribution: Any) -> None:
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
    if np.any(low < parameter.lowest) or np.any(high > parameter.highest):
        raise InputError(
            f"The prior of {name!r} has the support [{low.min():g}, {high.max():g}], but the model "
            f"exists only for {name} in [{parameter.lowest:g}, {parameter.highest:g}]. "
            "Choose a prior inside that range."
        )


def _as_array(leaf: Any) -> Any:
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

    def tree_flatten(self) -> tuple[list[Any], Any]:
        leaves, structure = jax.tree.flatten(dict(self))
        return [leaves[index] for index in _stable_order(structure)], structure

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Laws":
        by_index = dict(zip(_stable_order(structure), leaves, strict=True))
        return cls(structure.unflatten([by_index[index] for index in range(len(by_index))]))


class Prior(eqx.Module):
    """Independent priors on a flat vector `theta`, whose image on the real line is `z`.

    An interval is reached by the probit and a half-line by exp(z). With `logit`, the paper's
    maps are used: the logistic function and exp(2 z).
    """

    distributions: Laws = eqx.field(converter=Laws)
    parameters: tuple[Parameter, ...] = eqx.field(static=True)
    logit: bool = eqx.field(static=True, default=False)

    @classmethod
    def build(cls, parameters: list[Parameter], defaults: Priors, given: Priors | None) -> "Prior":
        """The user's distributions, with the model's defaults for the parameters left out."""
        names = [parameter.name for parameter in parameters]
        given = {} if given is None else given
        if not isinstance(given, Mapping):
            raise InputError(
                f"prior must be a dict from parameter name ({', '.join(names)}) to NumPyro "
                f"distribution, not {type(given).__name__}."
            )
        for name in given:
            if name not in names:
                raise InputError(
                    f"The prior names an unknown parameter, {name!r}. "
                    f"This model's parameters are: {', '.join(names)}."
                )
        chosen = {**defaults, **given}
        for parameter in parameters:
            _check(parameter, chosen[parameter.name])
        return cls(jax.tree.map(_as_array, chosen), tuple(parameters))

    @property
    def size(self) -> int:
        return sum(parameter.size for parameter in self.parameters)

    def unpack(self, theta: Array) -> dict[str, Array]:
        """[..., d] to named values."""
        stops = itertools.accumulate(parameter.size for parameter in self.parameters)
        return {
            p.name: theta[..., stop - p.size : stop].reshape(theta.shape[:-1] + p.shape)
            for p, stop in zip(self.parameters, stops, strict=True)
        }

    def pack(self, params: Mapping[str, Any]) -> Array:
        """Named values, of one point, to [d]."""
        shapes = {parameter.name: parameter.shape for parameter in self.parameters}
        if not isinstance(params, Mapping) or set(params) != set(shapes):
            raise InputError(f"Give a dict with exactly these parameters: {', '.join(shapes)}.")
        xp = numpy_for(dict(params))
        values = {name: xp.asarray(params[name], dtype=np.float64) for name in shapes}
        for name, value in values.items():
            if value.shape != shapes[name]:
                raise InputError(
                    f"{name!r} must have shape {shapes[name]}, not {value.shape}. "
                    "For many points, use jax.vmap."
                )
        return xp.concatenate([value.ravel() for value in values.values()])

    def _pieces(self, vector: Array) -> Iterator[tuple[Array, Any, Any]]:
        """Runs of coordinates with one kind of support, and its ends. A run is compiled once."""
        ends = [(bounds(self.distributions[p.name]), p.size) for p in self.parameters]
        start = 0
        for _, run in itertools.groupby(ends, lambda item: [end is None for end in item[0]]):
            pairs, sizes = zip(*run, strict=True)
            low, high = (_joined(side, sizes) for side in zip(*pairs, strict=True))
            yield vector[..., start : start + sum(sizes)], low, high
            start += sum(sizes)

    @property
    def is_bounded(self) -> np.ndarray:
        """For each coordinate, whether its map to the real line is curved."""
        ends = [bounds(self.distributions[parameter.name]) for parameter in self.parameters]
        curved = [low is not None or high is not None for low, high in ends]
        return np.repeat(curved, [parameter.size for parameter in self.parameters])

    def constrain(self, z: Array) -> tuple[Array, Array]:
        """`theta` and the log Jacobian, up to a constant."""
        values, log_jacobian = [], jnp.zeros(z.shape[:-1])
        for piece, low, high in self._pieces(z):
            if low is None and high is None:
                values.append(piece)
                continue
            if low is None or high is None:
                log_slope = piece * (1 + self.logit)
                gap = jnp.exp(log_slope)
                values.append(high - gap if low is None else low + gap)
            else:
                if self.logit:
                    share = jax.nn.sigmoid(piece)
                    log_slope = jax.nn.log_sigmoid(piece) + jax.nn.log_sigmoid(-piece)
                else:
                    share = 0.5 * jax.lax.erfc(-piece * math.sqrt(0.5))
                    log_slope = -0.5 * piece**2
                values.append(low + (high - low) * jnp.clip(share, 1e-300, 1 - 2e-16))
                log_slope += jnp.log(high - low)
            log_jacobian += log_slope.sum(-1)
        return jnp.concatenate(values, -1), log_jacobian

    def unconstrain(self, theta: Array) -> Array:
        values = []
        for piece, low, high in self._pieces(theta):
            if low is None and high is None:
                values.append(piece)
            elif low is None or high is None:
                gap = high - piece if low is None else piece - low
                values.append(jnp.log(gap) / (1 + self.logit))
            else:
                share = jnp.clip((piece - low) / (high - low), 1e-300, 1 - 2e-16)
                values.append(special.logit(share) if self.logit else special.ndtri(share))
        return jnp.concatenate(values, -1)

    def excludes(self, theta: Array) -> Array:
        """Whether one point is outside the support."""
        outside = jnp.zeros((), bool)
        for piece, low, high in self._pieces(theta):
            outside |= low is not None and (piece < low).any()
            outside |= high is not None and (piece > high).any()
        return outside

    def starting_point(self, guess: Array) -> Array:
        """A `z` near `guess`, which may lie outside the support. Roughly right is enough."""
        values = []
        for piece, low, high in self._pieces(guess):
            if low is None and high is None:
                values.append(piece)
            elif low is None or high is None:
                gap = high - piece if low is None else piece - low
                values.append(jnp.log(jnp.where(gap > 0, gap, 0.1)) / (1 + self.logit))
            else:
                share = (piece - low) / (high - low)
                share = jnp.where(share > 0, jnp.minimum(share, 0.98), 0.02)
                # The inverse error function, from Winitzki's approximation: cheap to compile.
                log_term = jnp.log(4 * share * (1 - share))
                shifted = 4.33 + log_term / 2
                size = jnp.sqrt(2 * jnp.abs(jnp.sqrt(shifted**2 - log_term / 0.147) - shifted))
                values.append(special.logit(share) if self.logit else jnp.sign(share - 0.5) * size)
        return jnp.concatenate(values, -1)

    def log_prob(self, theta: Array) -> Array:
        """At one point inside the support."""
        terms = [
            jnp.sum(self.distributions[name].log_prob(value))
            for name, value in self.unpack(theta).items()
        ]
        return sum(terms[1:], terms[0])
