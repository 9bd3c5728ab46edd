"""The prior: independent distributions on named parameters, and their image on the real line."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from diisjax.priors import distributions, maps
from diisjax.priors.distributions import Distributions, Parameter, Priors
from diisjax.priors.supports import Support, settle
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Real


class Prior(eqx.Module):
    """Independent priors on a flat vector `theta`, whose image on the real line is `z`.

    An interval is reached by the probit and a half-line by exp(z). With `logit`, the paper's
    maps are used: the logistic function and exp(2 z). The heavy tails of the `stretched`
    parameters are reached by sinh. A parameter with a Delta prior has no place in `z`.
    """

    distributions: Distributions = eqx.field(converter=Distributions)
    supports: tuple[Support, ...]
    parameters: tuple[Parameter, ...] = eqx.field(static=True)
    logit: bool = eqx.field(static=True, default=False)
    stretched: tuple[str, ...] = eqx.field(static=True, default=())
    defaulted: tuple[str, ...] = eqx.field(static=True, default=())

    @staticmethod
    def check_names(parameters: list[Parameter], given: object) -> None:
        names = [parameter.name for parameter in parameters]
        if not isinstance(given, Mapping):
            raise InputError(
                f"prior must be a dict from parameter name ({', '.join(names)}) to NumPyro "
                f"distribution, or a NumPyro model, not {type(given).__name__}."
            )
        for name in given:
            if name not in names:
                raise InputError(
                    f"The prior names an unknown parameter, {name!r}. "
                    f"This model's parameters are: {', '.join(names)}."
                )

    @staticmethod
    def build(parameters: list[Parameter], defaults: Priors, given: Priors | None) -> "Prior":
        """The user's distributions, with the model's defaults for the parameters left out."""
        names, given = [parameter.name for parameter in parameters], {} if given is None else given
        Prior.check_names(parameters, given)
        chosen = {**defaults, **given}
        settled = {p.name: settle(p, chosen[p.name]) for p in parameters}
        if all(distributions.is_fixed(chosen[name]) for name in names):
            raise InputError(
                "A Delta prior holds a parameter fixed, and here it holds them all, so there is "
                "nothing to draw. Leave at least one parameter free."
            )
        return Prior(
            jax.tree.map(distributions.as_array, chosen),
            tuple(support for support, _ in settled.values()),
            tuple(parameters),
            stretched=tuple(name for name, (_, is_heavy) in settled.items() if is_heavy),
            defaulted=tuple(n for n in names if n not in given),
        )

    def spelled(self, name: str, element: int | None = None) -> str:
        """The prior of a parameter, or of one of its elements."""
        text = distributions.spelled(self.distributions[name], element)
        return text + " (default)" * (name in self.defaulted)

    def unlabelled(self) -> Self:
        """The same prior without what only users see. Labels are part of a pytree's structure, so
        with them the engine would be compiled anew for each formula."""
        parameters = tuple(parameter.unlabelled() for parameter in self.parameters)
        return dataclasses.replace(self, parameters=parameters, defaulted=())

    def as_given(self) -> dict[str, Distribution]:
        return dict(self.distributions)

    @property
    def is_factorized(self) -> bool:
        """Whether each parameter has a distribution of its own, in `distributions`."""
        return True

    @property
    def drawn(self) -> tuple[Parameter, ...]:
        """What the draws hold: the parameters, and any hyperparameters."""
        return self.parameters

    @property
    def ranges(self) -> "Prior":
        """A prior whose `z` is a one-to-one image of `theta`."""
        return self

    @property
    def free(self) -> list[Parameter]:
        return [
            p for p in self.parameters if not distributions.is_fixed(self.distributions[p.name])
        ]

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
        return all(map(distributions.is_plain, self.distributions.values()))

    @property
    def is_proper(self) -> bool:
        return all(support.is_proper for support in self.supports)

    def support_of(self, parameter: Parameter) -> Support:
        return self.supports[self.parameters.index(parameter)]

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

    def values(self, z: Array) -> dict[str, Array]:
        """Draws, from [n, size]."""
        return self.unpack(self.constrain(z)[0])

    def places(self, params: Mapping[str, Floats]) -> Array:
        """The inverse of `values`."""
        return self.unconstrain(self.thetas(params))

    def thetas(self, params: Mapping[str, Floats]) -> Floats:
        """Draws, as [n, width]."""
        return numpy_for(dict(params)).column_stack([params[p.name] for p in self.parameters])

    def choices(self) -> dict[str, object]:
        """What a fit rests on, beyond the arguments. It is saved even if the prior cannot be."""
        return {"stretched": self.stretched}

    def with_choices(self, choices: Mapping[str, Any]) -> Self:
        return dataclasses.replace(self, stretched=choices.get("stretched", ()))

    def _maps(self) -> Iterator[tuple[maps.Map, int, Parameter]]:
        """Each map, the number of elements that it serves, and whose they are."""
        for parameter, support in zip(self.parameters, self.supports, strict=True):
            if distributions.is_fixed(self.distributions[parameter.name]):
                yield maps.Fixed(support.low), parameter.size, parameter
                continue
            for to_support, size in support.maps(self.logit, parameter.name in self.stretched):
                yield to_support, size, parameter

    def _pieces(self, vector: Floats, is_z: bool = False) -> Iterator[tuple[Any, maps.Map, Any]]:
        """Runs of coordinates with one kind of map, which are compiled once.

        With each comes its place in `vector`'s last axis, and whether it is kept rising.
        """
        start = 0
        kind = lambda item: (type(item[0]), item[2].rising and item[2].name)  # noqa: E731
        for (_, rising), run in itertools.groupby(self._maps(), kind):
            parts, sizes, _ = zip(*run, strict=True)
            joined = maps.join(parts, sizes)
            if isinstance(joined, maps.Fixed) and is_z:
                yield jnp.zeros((*vector.shape[:-1], sum(sizes))), joined, False
                continue
            yield vector[..., start : start + sum(sizes)], joined, rising
            start += sum(sizes)

    @property
    def is_bounded(self) -> np.ndarray:
        """For each coordinate of `z`, whether its map is curved."""
        free = [item for item in self._maps() if not isinstance(item[0], maps.Fixed)]
        curved = [p.rising or not isinstance(to_support, maps.Line) for to_support, _, p in free]
        return np.repeat(curved, [size for _, size, _ in free])

    @property
    def is_angle(self) -> np.ndarray:
        return np.zeros(self.size, bool)

    def jacobian_constant(self) -> Real:
        return sum(size * maps.omitted(to_support) for to_support, size, _ in self._maps())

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

    def _inverted(self, theta: Floats, invert: Callable[[maps.Map, Array], Array]) -> Array:
        values = []
        for piece, to_support, rising in self._pieces(theta):
            if not isinstance(to_support, maps.Fixed):
                z = invert(to_support, piece)
                if rising:
                    gaps = jnp.maximum(jnp.diff(z), TINY)
                    z = jnp.concatenate([z[..., :1], jnp.log(gaps)], -1)
                values.append(z)
        return jnp.concatenate(values, -1)

    def unconstrain(self, theta: Floats) -> Array:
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

    def log_spikes(self, z: Array) -> Real:
        """What point masses add to the log density."""
        return 0.0

    def draw(self, key: rng.Key, count: int, beside: Array | None = None) -> Array:
        """[count, d] values of `theta`, heedless of any ordering. NaN for an improper distribution.

        Any hidden variable that elements share is drawn given the rows of `beside`, apart
        from their NaN. Elements of the result can then replace those there, as a Gibbs step.
        """
        keys = rng.to_jax(key, len(self.parameters))
        columns = [
            distributions.draw(own, self.distributions[p.name], p.shape, count)
            if support.is_proper
            else jnp.full((count, p.size), jnp.nan)
            for p, support, own in zip(self.parameters, self.supports, keys, strict=True)
        ]
        return jnp.concatenate(columns, 1)

    def scattered(self, key: rng.Key, count: int) -> Array:
        """Values of `z` from which to look for modes."""
        drawn = self.unconstrain(self.draw(key, count))
        return jnp.where(jnp.isfinite(drawn), drawn, rng.normal(key, drawn.shape))

    @property
    def units(self) -> np.ndarray:
        """For each coordinate of `z`, the number of its group. Groups are independent a priori."""
        opens = []
        for parameter in self.free:
            is_joint = (
                parameter.rising
                or distributions.core(self.distributions[parameter.name]).event_shape
            )
            opens += [True] + [not is_joint] * (parameter.size - 1)
        return np.cumsum(opens) - 1
