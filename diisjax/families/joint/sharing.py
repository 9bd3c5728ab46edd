"""Which parameters the data sets share, and how each set's own follow from them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.columns.spelling import listed
from diisjax.families.groups import difference_labels
from diisjax.modelling.model import Model
from diisjax.priors import distributions
from diisjax.priors.distributions import GivenPrior, Parameter, Priors
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats

Differing = dict[str, tuple[int, ...]]  # By parameter, the places of the elements that differ.


class Sharing(eqx.Module):
    """The joint `theta` is the first set's, and then the differences, parameter by parameter.

    Attributes:
        parameters: of one data set.
        differ: those that have differences.
        elements: for each of those, the places of the elements that have one.
        positive: the parameters whose differences are added on the log scale.
        count: the number of data sets.
    """

    parameters: tuple[Parameter, ...] = eqx.field(static=True)
    differ: tuple[str, ...] = eqx.field(static=True)
    elements: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    positive: tuple[str, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, parameters: tuple[Parameter, ...], differing: Differing, count: int) -> "Sharing":
        positive = tuple(p.name for p in parameters if p.lowest >= 0)
        return cls(parameters, tuple(differing), tuple(differing.values()), positive, count)

    def unlabelled(self) -> "Sharing":
        """For the engine, whose compiled code should not depend on labels."""
        return dataclasses.replace(self, parameters=tuple(p.unlabelled() for p in self.parameters))

    def places(self, name: str) -> np.ndarray:
        """Of a parameter's elements that differ."""
        return np.array(dict(zip(self.differ, self.elements, strict=True)).get(name, ()), int)

    @property
    def differs(self) -> np.ndarray:
        """For each element of one data set's `theta`, whether it has a difference."""
        each = [np.isin(np.arange(p.size), self.places(p.name)) for p in self.parameters]
        return np.concatenate(each)

    def _blocks(self, theta: Floats) -> list[tuple[Parameter, Array]]:
        """[sets, elements] for each parameter, heedless of its limits."""
        shared = np.cumsum([p.size for p in self.parameters])
        *firsts, rest = jnp.split(theta, shared)
        blocks = []
        for p, first in zip(self.parameters, firsts, strict=True):
            steps = jnp.zeros((self.count, p.size))
            if p.name in self.differ:
                places = self.places(p.name)
                own, rest = jnp.split(rest, [(self.count - 1) * len(places)])
                columns = slice(None) if len(places) == p.size else places
                steps = steps.at[1:, columns].set(own.reshape(-1, len(places)))
            blocks.append((p, first * jnp.exp(steps) if p.name in self.positive else first + steps))
        return blocks

    def thetas(self, theta: Floats) -> Array:
        """[sets, width]. A value beyond its limit, which the prior excludes, is held at that."""
        blocks = self._blocks(theta)
        return jnp.concatenate([jnp.clip(own, p.lowest, p.highest) for p, own in blocks], 1)

    @property
    def can_pass_limits(self) -> bool:
        """A difference on the log scale cannot take a value below 0."""
        return any(
            p.rising or p.highest < math.inf or p.lowest not in (-math.inf, 0)
            for p in self.parameters
            if p.name in self.differ
        )

    def log_allowed(self, theta: Array) -> Array:
        """A difference must not take a set to where its model does not exist."""
        is_beyond = jnp.zeros((), bool)
        for p, own in self._blocks(theta):
            if p.name in self.differ:
                is_beyond |= jnp.any((own[1:] < p.lowest) | (own[1:] > p.highest))
                if p.rising:
                    is_beyond |= jnp.any(jnp.diff(own[1:]) < 0)
        return jnp.where(is_beyond, -jnp.inf, 0.0)

    def moved(self, members: Sequence[Model]) -> tuple[int, ...]:
        """The natural parameters that are not the same in all members: those that the differences
        reach, and those that a member computes in its own way."""
        # Two points in general position, inside any range that holds the guess and 0.
        theta = np.asarray(members[0].guess(), float)
        theta = theta * np.linspace(0.9, 0.95, len(theta)) + 1e-3
        other = theta * (1 - self.differs * np.linspace(0.01, 0.02, len(theta)))
        first, *rest = (member.form for member in members)
        forms = [first, *(form for form in rest if not eqx.tree_equal(form, first))]
        reference = np.asarray(first.natural(jnp.asarray(theta)))
        is_moved = np.zeros(len(reference), bool)
        for form in forms:
            for point in (theta, other):
                is_moved |= np.asarray(form.natural(jnp.asarray(point))) != reference
        return tuple(np.flatnonzero(is_moved).tolist())


def read_differ(differ: Sequence[str] | str, parameters: Sequence[Parameter]) -> Differing:
    """From names of parameters, and of single elements as the summary spells them."""
    wanted = [differ] if isinstance(differ, str) else list(differ)
    for name in wanted:
        if not any(name in (p.name, *p.columns) for p in parameters):
            stem = str(name).partition("[")[0]
            known = [p.name for p in parameters]
            known = next((p.columns for p in parameters if p.name == stem), known)
            raise InputError(
                f"differ names {name!r}, which is no parameter and no element of one. Choose from: "
                f"{listed(known, 20)}."
            )
    found = {
        p.name: tuple(k for k, own in enumerate(p.columns) if p.name in wanted or own in wanted)
        for p in parameters
    }
    return {name: places for name, places in found.items() if places}


def _usual_difference(
    distribution: dist.Distribution, places: tuple[int, ...], count: int
) -> dist.Distribution:
    """As wide as the parameter's own normal prior, for `count` data sets."""
    distribution = distributions.core(getattr(distribution, "slab", distribution))
    if not isinstance(distribution, dist.Normal | dist.MultivariateNormal):
        return dist.Normal(0.0, 1.0)
    if distribution.event_shape:
        scale = np.linalg.norm(distribution.scale_tril, axis=-1)
    else:
        scale = np.asarray(distribution.scale)
    return dist.Normal(0.0, np.tile(scale[list(places)], count) if scale.size > 1 else scale)


def joint_prior(
    first: Prior,
    names: Sequence[str],
    differing: Differing,
    inherited: Priors,
    given: GivenPrior,
) -> Prior:
    """Of the first data set's parameters, and of the later ones' differences from those."""
    parameters, defaults = list(first.parameters), first.as_given()
    for p in first.parameters:
        if p.name not in differing:
            continue
        places = differing[p.name]
        labels = difference_labels(p.labels, places, names) or tuple(names[1:])
        blocks = difference_labels(p.blocks, places, names)
        difference = Parameter(f"{p.name}_difference", labels, blocks=blocks)
        parameters.append(difference)
        defaults[difference.name] = _usual_difference(defaults[p.name], places, len(names) - 1)
    if given is None or isinstance(given, Mapping):
        given = {**inherited, **(given or {})}
    return build_prior(parameters, defaults, given)
