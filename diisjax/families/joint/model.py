"""Several data sets behind the model interface."""

import functools
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.families.joint import parts
from diisjax.families.joint.form import JointForm
from diisjax.families.joint.members import by_group, in_chunks, in_order
from diisjax.families.joint.sharing import Sharing, check_alike, share
from diisjax.modelling.model import Model, Traits
from diisjax.modelling.parts import (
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
from diisjax.modelling.reduction import BoundFunction
from diisjax.normalizer.reduced import Form
from diisjax.normalizer.target import PriorFactor
from diisjax.priors.distributions import GivenPrior, numbered
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, on_host
from diisjax.runtime.types import Floats, Real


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
    check_alike(members)
    return members


def _natural(form: Form, theta: Array) -> Array:
    return form.natural(theta)


class Joint(Model):
    """Independent data sets of one family, which share their parameters. They may differ in size.

    Args:
        models: a list of models, or a dict of them by name.
        differ: the parameters that need not be equal. Each gains `<name>_difference`: for each
            data set after the first, what is added to the first's value, on the log scale for a
            positive parameter.
        prior: NumPyro distributions by name, or a NumPyro model. Defaults: the first data set's
            priors; for a difference, Normal about 0, as wide as the parameter's own prior if that
            is normal, and else with sd 1.
    """

    members: tuple[Model, ...]
    sharing: Sharing
    prior: Prior
    names: tuple[str, ...] = eqx.field(static=True)
    # The natural parameters that differ: for these members, and for their unconditional and
    # conditional models.
    moved: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        models: Sequence[Model] | Mapping[str, Model],
        differ: Sequence[str] | str = (),
        prior: GivenPrior = None,
    ) -> None:
        members = _by_name(models)
        first, self.names = next(iter(members.values())), tuple(members)
        self.members = tuple(members.values())
        self.sharing, self.prior = share(first, self.names, differ, prior)
        normalized = first.normalized()
        self.moved = tuple(map(self.sharing.moved, (first, normalized[0], normalized[-1])))

    @property
    def null_values(self) -> dict[str, float | None]:  # type: ignore[override]
        return self.members[0].null_values

    def describe(self) -> str:
        return f"{len(self.members)} data sets of {type(self.members[0]).__name__}"

    @property
    def prior_factor(self) -> PriorFactor:
        return BoundFunction(Sharing.log_allowed, self.sharing.unlabelled())

    def guess(self) -> Array:
        shared = jnp.concatenate(by_group(self.members, lambda own, *_: own.guess())).mean(0)
        return jnp.pad(shared, (0, self.prior.width - len(shared)))

    def factors(self, theta: Array) -> list[tuple[Model, Array]]:
        return list(zip(self.members, on_host(self.sharing.thetas(theta)), strict=True))

    # The likelihood.

    @property
    def form(self) -> JointForm:
        forms = tuple(member.form for member in self.members)
        sizes = tuple(member.observed.shape[-1] for member in self.members)
        width = self.members[0].prior.width
        natural_size = jax.eval_shape(_natural, forms[0], np.zeros(width)).size
        return JointForm(self.sharing.unlabelled(), forms, sizes, natural_size, self.moved[0])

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
        costs, lanes, thinnings, coarse, extremes = zip(
            *(own.traits for own in self.members), strict=True
        )
        is_coarse = len(coarse) == 1 and coarse[0]
        return Traits(sum(costs), max(lanes), max(thinnings), is_coarse, all(extremes))

    def _on_lanes(self, work: Callable[..., PyTree], state: State = None) -> tuple[PyTree, ...]:
        """`work(member, its number, some lanes, their state)`"""
        return by_group(
            self.members,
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
        return jnp.asarray(form.combined(in_order(self.members, found, 1)))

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
