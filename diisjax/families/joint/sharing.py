"""Which parameters the data sets share, and how each set's own follow from them."""

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.modelling.model import Model
from diisjax.priors import distributions
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats


class Sharing(eqx.Module):
    """The joint `theta` is the first set's, and then the differences, parameter by parameter."""

    parameters: tuple[Parameter, ...] = eqx.field(static=True)  # Of one set.
    differ: tuple[str, ...] = eqx.field(static=True)
    positive: tuple[str, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def unlabelled(self) -> "Sharing":
        """For the engine, whose compiled code should not depend on labels."""
        return dataclasses.replace(self, parameters=tuple(p.unlabelled() for p in self.parameters))

    def _blocks(self, theta: Floats) -> list[tuple[Parameter, Array]]:
        """[sets, elements] for each parameter, heedless of its upper limit."""
        shared = np.cumsum([p.size for p in self.parameters])
        *firsts, rest = jnp.split(theta, shared)
        blocks = []
        for p, first in zip(self.parameters, firsts, strict=True):
            steps = jnp.zeros((self.count, p.size))
            if p.name in self.differ:
                own, rest = jnp.split(rest, [(self.count - 1) * p.size])
                steps = steps.at[1:].set(own.reshape(-1, p.size))
            blocks.append((p, first * jnp.exp(steps) if p.name in self.positive else first + steps))
        return blocks

    def thetas(self, theta: Floats) -> Array:
        """[sets, width]"""
        return jnp.concatenate([jnp.minimum(own, p.highest) for p, own in self._blocks(theta)], 1)

    def log_allowed(self, theta: Array) -> Array:
        """A difference must not take a set to where its model does not exist."""
        beyond = [jnp.any(own[1:] > p.highest) for p, own in self._blocks(theta)]
        return jnp.where(jnp.array(beyond).any(), -jnp.inf, 0.0)

    def moved(self, member: Model) -> tuple[int, ...]:
        """The natural parameters that the differences reach."""
        theta = np.asarray(member.guess(), float)
        theta = theta * np.linspace(0.9, 0.95, len(theta)) + 1e-3
        differs = np.concatenate([[p.name in self.differ] * p.size for p in self.parameters])
        other = theta * (1 - differs * np.linspace(0.01, 0.02, len(theta)))
        change = member.natural(jnp.asarray(other)) != member.natural(jnp.asarray(theta))
        return tuple(np.flatnonzero(change).tolist())


def check_alike(members: Mapping[str, Model]) -> None:
    (first_name, first), *rest = members.items()
    for name, member in rest:
        if type(member) is not type(first):
            raise InputError(
                f"Data set {first_name} is {type(first).__name__}, and {name} is "
                f"{type(member).__name__}. Joint takes models of one family."
            )
        own, its = ([c for p in m.prior.parameters for c in p.columns] for m in (first, member))
        if own != its:
            odd = next(iter(sorted(set(own) ^ set(its))), "the order")
            raise InputError(
                f"Data sets {first_name} and {name} have different parameters, such as {odd}. Give "
                "all the same items, terms, marks and levels, and rating scales their lowest= and "
                "categories=."
            )


def _usual_difference(
    distribution: dist.Distribution, is_positive: bool, count: int
) -> dist.Distribution:
    """As wide as the parameter's own normal prior."""
    distribution = distributions.core(getattr(distribution, "slab", distribution))
    if is_positive or not isinstance(distribution, dist.Normal | dist.MultivariateNormal):
        return dist.Normal(0.0, 1.0)
    scale = (
        np.linalg.norm(distribution.scale_tril, axis=-1)
        if distribution.event_shape
        else np.asarray(distribution.scale)
    )
    return dist.Normal(0.0, np.tile(scale, count) if scale.size > 1 else scale)


def share(
    first: Model, names: Sequence[str], differ: Sequence[str] | str, given: GivenPrior
) -> tuple[Sharing, Prior]:
    own, differ = first.prior, [differ] if isinstance(differ, str) else list(differ)
    known = [p.name for p in own.parameters]
    if unknown := [name for name in differ if name not in known]:
        raise InputError(
            f"differ names {unknown[0]!r}, but the parameters are: {', '.join(known)}."
        )
    if not own.is_factorized:
        raise InputError("Give the NumPyro model as the prior of Joint, not of its data sets.")
    positive = tuple(p.name for p in own.parameters if p.lowest >= 0)
    parameters, defaults = list(own.parameters), own.as_given()
    for p in (p for p in own.parameters if p.name in differ and len(names) > 1):
        labels = [
            f"{name}: {label}" if p.labels else name
            for name in names[1:]
            for label in p.labels or [""]
        ]
        parameters.append(Parameter(f"{p.name}_difference", tuple(labels)))
        defaults[parameters[-1].name] = _usual_difference(
            defaults[p.name], p.name in positive, len(names) - 1
        )
    sharing = Sharing(own.parameters, tuple(n for n in known if n in differ), positive, len(names))
    return sharing, build_prior(parameters, defaults, given)
