"""Several data sets behind the model interface."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.families.joint import parts, ranges
from diisjax.families.joint.classes import stand_ins
from diisjax.families.joint.form import JointForm
from diisjax.families.joint.members import Groups, in_chunks
from diisjax.families.joint.sharing import Sharing, joint_prior, read_differ
from diisjax.families.joint.together import inherited_priors, learn_together, names_in
from diisjax.modelling.learning import Source, Unbuilt, require_same
from diisjax.modelling.model import Model, Traits
from diisjax.modelling.parts import (
    ControlVariates,
    Display,
    ExactSum,
    Identity,
    ImportanceSampler,
    Latent,
    Preparation,
    PseudoLikelihood,
    Risks,
    Rows,
    SizeLimit,
    State,
    Step,
)
from diisjax.normalizer.reduced import Form
from diisjax.normalizer.target import PriorFactor
from diisjax.priors.distributions import GivenPrior, numbered
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError, InputWarning
from diisjax.runtime.staging import is_traced, on_host
from diisjax.runtime.types import Floats, Real, certain


def _by_name(models: Sequence[Model] | Mapping[str, Model]) -> dict[str, Model]:
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise InputError("Joint takes a list of models, or a dict of them by name.")
    names = map(str, models) if isinstance(models, Mapping) else numbered(len(models))
    members = dict(
        zip(names, models.values() if isinstance(models, Mapping) else models, strict=True)
    )
    for name, member in members.items():
        if not isinstance(member, Model) or isinstance(member, Joint):
            raise InputError(
                f"Data set {name} is a {type(member).__name__}. Joint takes models of data, such "
                "as IsingNetwork(answers), in one flat list."
            )
    if is_traced(members):
        raise InputError("A Joint model cannot be built under a trace. Build it outside jax.jit.")
    (first_name, first), *rest = members.items()
    for name, member in rest:
        if type(member) is not type(first):
            raise InputError(
                f"Data set {first_name} is {type(first).__name__}, and {name} is "
                f"{type(member).__name__}. Joint takes models of one family."
            )
    return members


def _natural(form: Form, theta: Array) -> Array:
    return form.natural(theta)


def _natural_size(member: Model) -> int:
    return int(jax.eval_shape(_natural, member.form, np.zeros(member.prior.width)).size)


def _under_joint_prior(
    members: tuple[Model, ...], sharing: Sharing, prior: Prior
) -> tuple[tuple[Model, ...], Sharing]:
    """Members whose parameters have no ranges of their own take those of the joint prior."""
    under_prior = members[0].joining.under_prior
    if under_prior is None:
        return members, sharing
    parameters = ranges.with_ranges(prior, members[0].prior)
    differing = dict(zip(sharing.differ, sharing.elements, strict=True))
    sharing = Sharing.of(parameters, differing, sharing.count)
    its_prior = ranges.prior_of_each(prior, sharing)
    members = tuple(under_prior(members, its_prior, sharing.differs))
    require_same("number of natural parameters", [_natural_size(own) for own in members])
    return members, sharing


def _derived_from(members: Sequence[Model]) -> dict[str, object]:
    """The fields of `Joint` that follow from its members."""
    padded = stand_ins(members)
    costs, lanes, thinnings, coarse, extremes = zip(*(own.traits for own in padded), strict=True)
    is_coarse = len(coarse) == 1 and coarse[0]
    return {
        "groups": Groups.of(padded),
        "simulator": Traits(sum(costs), max(lanes), max(thinnings), is_coarse, all(extremes)),
        "natural_size": _natural_size(members[0]),
    }


class _Arguments(NamedTuple):
    members: dict[str, Model]
    differ: Sequence[str] | str
    prior: GivenPrior


class _JointCut(eqx.Module):
    """The prior is cut off where any data set would have no model."""

    sharing: Sharing
    of_each: PriorFactor | None

    def __call__(self, theta: Array) -> Array:
        total = self.sharing.log_allowed(theta)
        if self.of_each is None:
            return total
        return total + jax.vmap(self.of_each)(self.sharing.thetas(theta)).sum()


class _JointFactor(eqx.Module):
    """The first data set's own factor of the shared parameters' prior, and any cut."""

    inherited: PriorFactor
    cut: PriorFactor | None
    width: int = eqx.field(static=True)

    def __call__(self, theta: Array) -> Array:
        total = self.inherited(theta[: self.width])
        return total if self.cut is None else total + self.cut(theta)


class Joint(Model):
    """Independent data sets of one family, which share their parameters. They may differ in size.

    Whatever a model learns from its data is learned once, from all the data sets together: a
    trend's `scale`, `poly` and `bs`, the levels of factors, attributes and marks, rating scales, a
    hard core that is left out, and the default priors. Items and covariates are matched by name,
    and come in the first data set's order. `members` holds the models as they are then.

    Args:
        models: a list of models, or a dict of them by name.
        differ: the parameters that need not be equal, such as "coef", or single elements of them,
            such as "coef[(Intercept)]". Each gains `<name>_difference`: for each data set after
            the first, what is added to the first's value, on the log scale for a positive
            parameter. The prior is cut off where a data set would leave the parameter's range.
        prior: NumPyro distributions by name, or a NumPyro model. Defaults: any priors that the
            first data set was given, and else the family's; for a difference, Normal about 0, as
            wide as that default of its parameter if it is normal, and else with sd 1.
    """

    members: tuple[Model, ...]
    sharing: Sharing
    prior: Prior
    names: tuple[str, ...] = eqx.field(static=True)
    # The natural parameters that differ: for these members, and for their unconditional and
    # conditional models.
    moved: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    inherits_factor: bool = eqx.field(static=True)  # The first member's `prior_factor`.
    source: Source  # Its reading holds the arguments, for `as_in_format_3`.
    # These follow from the members, and are not saved.
    groups: Groups  # Of the members' padded stand-ins, on which all compiled work is done.
    simulator: Traits = eqx.field(static=True)
    natural_size: int = eqx.field(static=True)  # Of one member.

    def __init__(
        self,
        models: Sequence[Model] | Mapping[str, Model],
        differ: Sequence[str] | str = (),
        prior: GivenPrior = None,
    ) -> None:
        by_name, replaced = _by_name(models), names_in(prior)
        self.names, self.source = tuple(by_name), Source(reading=_Arguments(by_name, differ, prior))
        members, inherited, adapted = learn_together(by_name, replaced)
        first = members[0]
        differing = read_differ(differ, first.prior.parameters)
        if len(members) == 1:
            differing = {}
        self.prior = joint_prior(first.prior, self.names, differing, inherited, prior)
        if not differing:
            self.prior = adapted(self.prior)
        sharing = Sharing.of(first.prior.parameters, differing, len(members))
        self.members, self.sharing = _under_joint_prior(members, sharing, self.prior)
        self.moved = parts.moved_in(self.members, self.sharing)
        is_factor_replaced = any(name in replaced for name in first.joining.factor_of)
        has_factor = type(first.prior_factor) is not type(first.prior_cut)  # Beyond any cut.
        self.inherits_factor = has_factor and not is_factor_replaced
        for name, value in _derived_from(self.members).items():
            setattr(self, name, value)

    def replaced(self, **fields: Any) -> Self:
        if "members" in fields:
            fields |= _derived_from(fields["members"])
        return super().replaced(**fields)

    def as_in_format_3(self) -> Self:
        """The model that these arguments gave up to format 3, when nothing was learned together.

        A saved fit that holds code is opened with a model that the user builds again, and its
        surrogate and sampler are right only for the model as it was then.
        """
        if not isinstance(self.source.reading, _Arguments):
            return self
        by_name, differ, given = self.source.reading
        members = tuple(by_name.values())
        if any(isinstance(member.prior, Unbuilt) for member in members):
            return self  # No earlier version could build those.
        first = members[0].prior
        differing = read_differ(differ, first.parameters) if len(members) > 1 else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # The constructor has given them.
            inherited = inherited_priors(by_name, names_in(given))
            prior = joint_prior(first, self.names, differing, inherited, given)
        parameters = tuple(p._replace(rising=False) for p in first.parameters)
        sharing = Sharing.of(parameters, differing, len(members))
        moved = parts.moved_in(members, sharing)
        return self.replaced(
            members=members, sharing=sharing, prior=prior, moved=moved, inherits_factor=False
        )

    @property
    def null_values(self) -> dict[str, float | None]:  # type: ignore[override]
        return self.members[0].null_values

    def describe(self) -> str:
        return f"{len(self.members)} data sets of {type(self.members[0]).__name__}"

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for member in self.members for note in member.notes))

    @property
    def prior_cut(self) -> PriorFactor | None:
        """Members that have the same parameters have the same cut."""
        of_each = self.members[0].prior_cut
        if of_each is None and not self.sharing.can_pass_limits:
            return None
        return _JointCut(self.sharing.unlabelled(), of_each)

    @property
    def prior_factor(self) -> PriorFactor | None:
        if not self.inherits_factor:
            return self.prior_cut
        first = self.members[0]
        return _JointFactor(certain(first.prior_factor), self.prior_cut, first.prior.width)

    def guess(self) -> Array:
        shared = jnp.concatenate(self.groups.map(lambda own, *_: own.guess())).mean(0)
        return jnp.pad(shared, (0, self.prior.width - len(shared)))

    def factors(self, theta: Array) -> list[tuple[Model, Array]]:
        return list(zip(self.members, on_host(self.sharing.thetas(theta)), strict=True))

    def padded_factors(self, theta: Array) -> list[tuple[Model, Array]]:
        return list(zip(self.groups.members(), on_host(self.sharing.thetas(theta)), strict=True))

    # The likelihood.

    @property
    def form(self) -> JointForm:
        forms = tuple(member.form for member in self.members)
        sizes = tuple(member.observed.shape[-1] for member in self.members)
        return JointForm(self.sharing.unlabelled(), forms, sizes, self.natural_size, self.moved[0])

    def log_base(self) -> Real:
        return sum(member.log_base() for member in self.members)

    @property  # type: ignore[misc]
    def observed(self) -> Floats:  # type: ignore[override]
        return self.form.combined([member.observed for member in self.members])

    @property
    def statistic_names(self) -> tuple[str, ...]:
        each = [
            [f"{name}: {label}" if label else "" for label in member.statistic_names]
            for name, member in zip(self.names, self.members, strict=True)
        ]
        if not self.form.is_exponential:
            return tuple(label for labels in each for label in labels)
        differing = (labels[place] for labels in each[1:] for place in self.moved[0])
        return *self.members[0].statistic_names, *differing

    @property
    def is_complete(self) -> bool:
        return all(member.is_complete for member in self.members)

    @property
    def data(self) -> dict[str, Floats]:
        return {name: own.data for name, own in zip(self.names, self.members, strict=True)}

    def observed_apart(self) -> list[list[tuple[str, float]]]:
        """Each data set's own statistics, with their names."""
        each = ((own.statistic_names, np.asarray(own.observed).tolist()) for own in self.members)
        return [list(zip(*pair, strict=True)) for pair in each]

    # The simulator. A state holds each group's members, and each member's blocks of lanes.

    @property
    def traits(self) -> Traits:
        return self.simulator

    def _on_lanes(self, work: Callable[..., PyTree], state: State = None) -> tuple[PyTree, ...]:
        """`work(member, its number, some lanes, their state)`"""
        return self.groups.map(
            lambda own, k, its: in_chunks(own, self.lanes, functools.partial(work, own, k), its),
            state,
        )

    def read(self, work: Callable[[Model, State], PyTree], state: State) -> tuple[PyTree, ...]:
        """`work(member, its state)`, as [lanes, members, ...] for each group of members."""
        found = self._on_lanes(lambda own, k, lanes, its: work(own, its), state)
        return jax.tree.map(lambda x: x.reshape(len(x), -1, *x.shape[3:]).swapaxes(0, 1), found)

    def initial(self, key: rng.Key, start: Array) -> State:
        return self._on_lanes(
            lambda own, k, lanes, _: own.initial(
                rng.fold_in(key, k, lanes[0]), jnp.asarray(start)[lanes]
            )
        )

    def kernel(self, theta: Array) -> Step:
        thetas = jax.vmap(self.sharing.thetas, out_axes=1)(theta)

        def step(key: rng.Key, state: State) -> State:
            def move(own: Model, k: Array, lanes: Array, its: State) -> State:
                return own.kernel(thetas[k][lanes])(rng.fold_in(key, k, lanes[0]), its)

            return self._on_lanes(move, state)

        return step

    def statistics(self, state: State) -> Array:
        form, found = self.form, self.read(lambda own, its: own.statistics(its), state)
        if form.is_exponential and not form.moved:  # Their order does not matter then.
            return jnp.concatenate(found, 1).sum(1)
        return jnp.asarray(form.combined(self.groups.in_order(found, 1)))

    def realize(self, state: State) -> PyTree:
        return self.read(lambda own, its: (own.realize(its), own.statistics(its)), state)

    # The optional parts.

    @property
    def exact_sum(self) -> ExactSum | None:
        return parts.exact_sum(self)

    @property
    def latent(self) -> Latent | None:
        return parts.latent(self)

    @property
    def independent_rows(self) -> Rows | None:
        return parts.independent_rows(self)

    @property
    def pseudo_likelihood(self) -> PseudoLikelihood | None:
        return parts.pseudo_likelihood(self)

    @property
    def control_variates(self) -> ControlVariates | None:
        """Those of the members, combined as their statistics are if there are as many."""
        if any(member.control_variates is None for member in self.members):
            return None

        def at(theta: Array, state: State) -> Array:
            form, thetas = self.form, jax.vmap(self.sharing.thetas, out_axes=1)(theta)
            found = self._on_lanes(
                lambda own, k, lanes, its: certain(own.control_variates)(thetas[k][lanes])(its),
                state,
            )
            each = [own.reshape(self.lanes, -1) for own in self.groups.in_order(found)]
            if all(own.shape[1] == form.natural_size for own in each):
                return jnp.asarray(form.combined(each))
            return jnp.concatenate(each, 1)

        return lambda theta: functools.partial(at, theta)

    @property
    def size_limit(self) -> SizeLimit | None:
        return parts.size_limit(self)

    @property
    def importance_sampler(self) -> ImportanceSampler | None:
        return parts.importance_sampler(self)

    @property
    def preparation(self) -> Preparation | None:
        return parts.preparation(self)

    @property
    def risks(self) -> Risks:
        return parts.risks(self)

    @property
    def display(self) -> Display:
        return parts.display(self)

    @property
    def identity(self) -> Identity:
        return parts.identity(self)
