"""From a model or a fit to the model and the draws of one data set.

A family's results go through these functions, and so serve a `Joint` of its models too.
"""

from collections.abc import Sequence
from typing import TypeVar, cast

from diisjax.families.family import family_of
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.results.simulating import thetas_of
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import on_host
from diisjax.runtime.types import certain

M = TypeVar("M")


def expected(given: Model | Fit, kind: type[M], name: str) -> M:
    model = given.model if isinstance(given, Fit) else given
    if not isinstance(model, kind):
        raise InputError(f"This needs {name}, or its fit, not {type(model).__name__}.")
    return on_host(model)


def members_of(model: Model) -> dict[str, Model]:
    """The models that this one is made of, by name. Empty for a model of one data set."""
    members = family_of(model).members
    return {} if members is None else members(model)


def difference_labels(
    labels: Sequence[str] | None, places: Sequence[int], names: Sequence[str]
) -> tuple[str, ...] | None:
    """From labels of a parameter's elements to those of its differences, in the groups
    with these `names`."""
    if labels is None:
        return None
    return tuple(f"{name}: {labels[place]}" for name in names[1:] for place in places)


def by_group(model: Model, draws: Draws) -> dict[str, tuple[Model, Draws]]:
    """Each data set's model, and the draws of its own parameters. A single one has the name ""."""
    members = members_of(model)
    if not members:
        return {"": (model, draws)}
    theta = thetas_of(model, draws, None, draws.shape[-1])
    thetas = certain(family_of(model).member_thetas)(model, theta)
    # The members' priors play no part in the fit. The first's gives the names that all share.
    prior = next(iter(members.values())).prior
    groups = {}
    for (name, member), its_theta in zip(members.items(), thetas, strict=True):
        its_draws = Draws(
            prior.unpack(its_theta), draws.report, prior.parameters, notes=draws.notes
        )
        groups[name] = (member.replaced(prior=prior), its_draws)
    return groups


def in_group(
    given: Model | Fit, draws: Draws, group: str | None, kind: type[M], kind_name: str
) -> tuple[M, Draws]:
    """The model and the draws of the named data set. Its class must be `kind`."""
    model = given.model if isinstance(given, Fit) else given
    groups = {
        name: (expected(member, kind, kind_name), its_draws)
        for name, (member, its_draws) in by_group(cast(Model, model), draws).items()
    }
    name = "" if group is None else str(group)
    if name not in groups:
        known = "It has no groups" if "" in groups else f"Pass group= one of: {', '.join(groups)}"
        raise InputError(f"The model has no group {group!r}. {known}.")
    return groups[name]
