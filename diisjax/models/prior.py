"""The prior: independent laws on named parameters, and their image on the real line."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import ImproperUniform

from diisjax.models import laws, maps
from diisjax.models.laws import Laws, Parameter, Priors
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import numpy_for


class Prior(eqx.Module):
    """Independent priors on a flat vector `theta`, whose image on the real line is `z`.

    An interval is reached by the probit and a half-line by exp(z). With `logit`, the paper's
    maps are used: the logistic function and exp(2 z). The heavy tails of the `stretched`
    parameters are reached by sinh. A parameter with a Delta prior has no place in `z`.
    """

    distributions: Laws = eqx.field(converter=Laws)
    parameters: tuple[Parameter, ...] = eqx.field(static=True)
    logit: bool = eqx.field(static=True, default=False)
    stretched: tuple[str, ...] = eqx.field(static=True, default=())
    defaulted: tuple[str, ...] = eqx.field(static=True, default=())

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
            laws.check_law(parameter, chosen[parameter.name])
        if all(laws.is_fixed(chosen[name]) for name in names):
            raise InputError(
                "A Delta prior holds a parameter fixed, and here it holds them all, so there is "
                "nothing to draw. Leave at least one parameter free."
            )
        return cls(
            jax.tree.map(laws.as_array, chosen),
            tuple(parameters),
            stretched=tuple(n for n in names if laws.has_heavy_tails(chosen[n])),
            defaulted=tuple(n for n in names if n not in given),
        )

    @property
    def free(self) -> list[Parameter]:
        return [p for p in self.parameters if not laws.is_fixed(self.distributions[p.name])]

    @property
    def size(self) -> int:
        """The length of `z`."""
        return sum(parameter.size for parameter in self.free)

    @property
    def width(self) -> int:
        """The length of `theta`."""
        return sum(parameter.size for parameter in self.parameters)

    @property
    def is_plain(self) -> bool:
        return all(map(laws.is_plain, self.distributions.values()))

    @property
    def is_proper(self) -> bool:
        cores = map(laws.core, self.distributions.values())
        return not any(isinstance(law, ImproperUniform) for law in cores)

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

    def _map_of(self, parameter: Parameter) -> maps.Map:
        law = self.distributions[parameter.name]
        if laws.is_fixed(law):
            return maps.Fixed(laws.core(law).v)
        if parameter.name in self.stretched:
            return maps.Stretched(laws.core(law).loc, laws.core(law).scale)
        low, high = laws.bounds(law)
        if low is None and high is None:
            return maps.Line()
        if low is None or high is None:
            rate = 1.0 + self.logit
            return maps.HalfLine(*((high, -1.0, rate) if low is None else (low, 1.0, rate)))
        return (maps.Logistic if self.logit else maps.Probit)(low, high)

    def _pieces(self, vector: Array, is_z: bool = False) -> Iterator[tuple[Any, maps.Map, Any]]:
        """Runs of coordinates with one kind of map, which are compiled once.

        With each comes its place in `vector`'s last axis, and whether it is kept rising.
        """
        start, each = 0, [(self._map_of(p), p) for p in self.parameters]
        kind = lambda item: (type(item[0]), item[1].rising and item[1].name)  # noqa: E731
        for (_, rising), run in itertools.groupby(each, kind):
            parts, parameters = zip(*run, strict=True)
            sizes = [parameter.size for parameter in parameters]
            joined = maps.join(parts, sizes)
            if isinstance(joined, maps.Fixed) and is_z:
                yield jnp.zeros((*vector.shape[:-1], sum(sizes))), joined, False
                continue
            yield vector[..., start : start + sum(sizes)], joined, rising
            start += sum(sizes)

    @property
    def is_bounded(self) -> np.ndarray:
        """For each coordinate of `z`, whether its map is curved."""
        curved = [p.rising or not isinstance(self._map_of(p), maps.Line) for p in self.free]
        return np.repeat(curved, [parameter.size for parameter in self.free])

    def jacobian_constant(self) -> Any:
        return sum(p.size * maps.omitted(self._map_of(p)) for p in self.free)

    def constrain(self, z: Array) -> tuple[Array, Array]:
        """`theta` and the log Jacobian, less `jacobian_constant`."""
        values, log_jacobian = [], jnp.zeros(z.shape[:-1])
        for piece, to_support, rising in self._pieces(z, is_z=True):
            if rising:
                log_jacobian += piece[..., 1:].sum(-1)
                piece = jnp.concatenate([piece[..., :1], jnp.exp(piece[..., 1:])], -1).cumsum(-1)
            value, log_slope = to_support.forward(piece)
            values.append(value)
            if log_slope is not None:
                log_jacobian += log_slope.sum(-1)
        return jnp.concatenate(values, -1), log_jacobian

    def _inverted(self, theta: Array, invert: Callable[[maps.Map, Array], Array]) -> Array:
        values = []
        for piece, to_support, rising in self._pieces(theta):
            if not isinstance(to_support, maps.Fixed):
                z = invert(to_support, piece)
                if rising:
                    gaps = jnp.maximum(jnp.diff(z), TINY)
                    z = jnp.concatenate([z[..., :1], jnp.log(gaps)], -1)
                values.append(z)
        return jnp.concatenate(values, -1)

    def unconstrain(self, theta: Array) -> Array:
        return self._inverted(theta, lambda to_support, piece: to_support.inverse(piece))

    def starting_point(self, guess: Array) -> Array:
        """A `z` near `guess`, which may lie outside the support. Roughly right is enough."""
        return self._inverted(guess, lambda to_support, piece: to_support.near(piece))

    def excludes(self, theta: Array) -> Array:
        """Whether one point is outside the support."""
        outside = jnp.zeros((), bool)
        for piece, to_support, rising in self._pieces(theta):
            outside |= jnp.any(to_support.excludes(piece))
            outside |= bool(rising) and jnp.any(jnp.diff(piece) < 0)
        return outside

    def log_prob(self, theta: Array) -> Array:
        """At one point inside the support."""
        values = self.unpack(theta)
        terms = [jnp.sum(self.distributions[p.name].log_prob(values[p.name])) for p in self.free]
        return sum(terms[1:], terms[0])

    def draw(self, key: rng.Key, count: int) -> Array:
        """[count, d] values of `theta`, heedless of any ordering."""
        columns = [
            self.distributions[p.name]
            .expand(p.shape[: len(p.shape) - len(self.distributions[p.name].event_shape)])
            .sample(one_key, (count,))
            .reshape(count, -1)
            for p, one_key in zip(
                self.parameters, rng.to_jax(key, len(self.parameters)), strict=True
            )
        ]
        return jnp.concatenate(columns, 1)

    @property
    def units(self) -> np.ndarray:
        """For each coordinate of `z`, the number of its group. Groups are independent a priori."""
        opens = []
        for parameter in self.free:
            is_joint = parameter.rising or laws.core(self.distributions[parameter.name]).event_shape
            opens += [True] + [not is_joint] * (parameter.size - 1)
        return np.cumsum(opens) - 1
