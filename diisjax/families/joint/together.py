"""Make the members of a joint model alike, so that a shared parameter means the same in each."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from diisjax.modelling.learning import (
    NOT_RECORDED,
    Source,
    Unbuilt,
    Unlike,
    checksum_of,
)
from diisjax.modelling.model import Model
from diisjax.priors import distributions
from diisjax.priors.distributions import GivenPrior, Parameter, Priors
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import site_shapes
from diisjax.runtime.errors import InputError, notice, without_repeats
from diisjax.runtime.types import certain


class Together(NamedTuple):
    """Members that have the same parameters.

    Attributes:
        members: in their order.
        inherited: the priors that the first was given, and that the joint model does not replace.
        adapted: as in `Built`.
    """

    members: tuple[Model, ...]
    inherited: Priors
    adapted: Callable[[Prior], Prior] = lambda prior: prior


def names_in(given: GivenPrior) -> Collection[str]:
    """The parameters that a prior speaks of. One that is no prior at all is refused later."""
    if isinstance(given, Mapping):
        return given.keys()
    is_program = callable(given) and not isinstance(given, distributions.Distribution)
    return site_shapes(given).keys() if is_program else ()  # type: ignore[arg-type]


def _explicit_priors(member: Model) -> Priors | None:
    """None for a NumPyro model."""
    prior: Prior | Unbuilt = member.prior
    if isinstance(prior, Unbuilt):
        given = prior.given_prior or {}
        return given if isinstance(given, Mapping) else None
    if not prior.is_factorized:
        return None
    return {name: own for name, own in prior.as_given().items() if name not in prior.defaulted}


def _are_same(one: PyTree, other: PyTree) -> bool:
    """Of two priors of a parameter."""
    slabs = [distributions.core(getattr(own, "slab", own)) for own in (one, other)]
    first, second = jax.tree.leaves(one), jax.tree.leaves(other)
    if type(slabs[0]) is not type(slabs[1]) or len(first) != len(second):
        return False
    try:
        return all(np.allclose(a, b, 1e-9, 0) for a, b in zip(first, second, strict=True))
    except ValueError:  # Their shapes differ.
        return False


def inherited_priors(members: Mapping[str, Model], replaced: Collection[str]) -> Priors:
    (_, first), *rest = ((name, _explicit_priors(own)) for name, own in members.items())
    if first is None:
        raise InputError("Give the NumPyro model as the prior of Joint, not of its data sets.")
    for name, own in rest:
        ignored = ["its parameters"]
        if own is not None:
            kept = [key for key in own if key not in replaced]
            ignored = [k for k in kept if k not in first or not _are_same(own[k], first[k])]
        if ignored:
            notice(
                f"The prior that data set {name} has for {ignored[0]} is ignored, as shared "
                "parameters have the first data set's. Pass the one that is meant to Joint."
            )
            break
    return {name: own for name, own in first.items() if name not in replaced}


def _check_shapes(parameters: Sequence[Parameter], inherited: Priors) -> None:
    for p in parameters:
        given = inherited.get(p.name)
        slab = getattr(given, "slab", given)
        if not isinstance(slab, distributions.Distribution):
            continue
        size = max(int(np.prod(slab.shape())), np.size(getattr(given, "probability", 1)))
        if size != p.size and (size > 1 or slab.event_shape):
            raise InputError(
                f"The first data set's prior of {p.name!r} is for {size} elements, but the data "
                f"sets together have {p.size}: {', '.join(p.labels or ())}. Give Joint a prior "
                "for those."
            )


def _rebuilt(members: Sequence[Model], sources: Sequence[Source], inherited: Priors) -> Together:
    said = {message for source in sources for message in source.said}
    with without_repeats(said):
        built = certain(sources[0].builder)([source.reading for source in sources])
    _check_shapes(built.parameters, inherited)
    prior, checksum = built.prior(inherited), checksum_of(built.learned)
    rebuilt = []
    for member, source, fields in zip(members, sources, built.fields, strict=True):
        if hasattr(member, "source"):  # Else its own fields served as its reading.
            kept = dataclasses.replace(source, checksum=checksum, said=frozenset(said))
            fields = fields | {"source": kept}
        rebuilt.append(member.replaced(**fields, prior=prior))
    return Together(tuple(rebuilt), inherited, built.adapted)


def _check_as_they_are(
    members: Mapping[str, Model], sources: Sequence[Source], stated: Collection[str]
) -> None:
    """Members that cannot be rebuilt will do if each has learned the same. The default priors of
    the `stated` parameters are not used."""
    lost = next(name for name, own in zip(members, sources, strict=True) if own.builder is None)
    priors = [member.prior for member in members.values()]
    checksums = {int(source.checksum) for source in sources}

    def agrees(prior: Prior) -> bool:
        compared = [name for name in prior.defaulted if name not in stated]
        return all(_are_same(prior.distributions[k], priors[0].distributions[k]) for k in compared)

    are_alike = _have_same_parameters(list(members.values())) and all(map(agrees, priors))
    if len(checksums - {int(NOT_RECORDED)}) > 1 or not are_alike:
        raise InputError(
            "The data sets differ in their parameters, scales, levels or default priors, and those "
            f"cannot be learned from all together: the model of data set {lost} has lost its "
            "input, as one from a fit, a file or jax.jit does. Build it again from its data."
        )
    if int(NOT_RECORDED) in checksums:
        notice(
            "A model from a file of an earlier version does not record the scales and levels that "
            "it learned, so they are taken to be those of the other data sets. To be sure of that, "
            "build it again from its data."
        )


def _check_parameters(members: Mapping[str, Model]) -> None:
    (first_name, first), *rest = members.items()
    for name, member in rest:
        own, its = ([c for p in m.prior.parameters for c in p.columns] for m in (first, member))
        if own != its:
            odd = next(iter(sorted(set(own) ^ set(its))), "the order")
            raise InputError(
                f"Data sets {first_name} and {name} have different parameters, such as {odd}. Give "
                "all the same items, terms and options."
            )


def _warn_of_options(members: Sequence[Model]) -> None:
    each = [member.joining.options() for member in members]
    for what, value in each[0].items():
        if others := [own[what] for own in each if own[what] != value]:
            _warn_of_difference(
                f"The data sets differ in their {what}: one has {value}, and another {others[0]}."
            )


def _warn_of_difference(difference: str) -> None:
    notice(
        f"{difference} Each keeps its own, though they share parameters. If that is not meant, "
        "make them alike."
    )


def _have_same_parameters(members: Sequence[Model]) -> bool:
    if any(isinstance(member.prior, Unbuilt) for member in members):
        return False
    return all(member.prior.parameters == members[0].prior.parameters for member in members)


def learn_together(members: Mapping[str, Model], replaced: Collection[str]) -> Together:
    """`replaced` are the parameters for which the joint model has a prior of its own."""
    models = tuple(members.values())
    inherited = inherited_priors(members, replaced)
    sources = [own for model in models if (own := model.joining.source) is not None]
    found = Together(models, inherited)
    if sources and all(source.builder is not None for source in sources):
        try:
            found = _rebuilt(models, sources, inherited)
        except Unlike as unlike:
            # Unlike models may still be meant to share parameters that have the same names.
            if not _have_same_parameters(models):
                raise
            _warn_of_difference(f"{unlike.difference} So none learns from the others' data.")
            return found
    elif sources:
        _check_as_they_are(members, sources, {*replaced, *inherited})
    _check_parameters(dict(zip(members, found.members, strict=True)))
    _warn_of_options(found.members)
    found.members[0].joining.warn(found.members)
    return found
