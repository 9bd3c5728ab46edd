"""The optional parts of a joint model, each built from the same part of its members."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.families.joint.members import Groups
from diisjax.families.joint.observed import FullyObserved
from diisjax.families.joint.sharing import Sharing
from diisjax.modelling.model import Model, Posterior
from diisjax.modelling.parts import (
    Data,
    DataSets,
    Display,
    ExactSum,
    FarPhase,
    Identity,
    ImportanceSampler,
    Latent,
    PrecisionRecall,
    Preparation,
    PseudoLikelihood,
    Risks,
    Rows,
    SizeLimit,
    State,
)
from diisjax.normalizer.row_atoms import RowGroups
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Count, Floats, Real, certain
from diisjax.simulation.chains import enlarged, has_reached_limit

if TYPE_CHECKING:
    from diisjax.families.joint.model import Joint

Part = TypeVar("Part")


def _of_all(parts: Sequence[Part | None]) -> list[Part]:
    """The members' parts if every member has one, and else an empty list."""
    found = [part for part in parts if part is not None]
    return found if len(found) == len(parts) else []


def _changed(joint: "Joint", change: Callable[[Model], Model | None]) -> "Joint | None":
    """With each member that `change` gives another model for. None if it gives none."""
    changed = [change(member) for member in joint.members]
    if all(new is None for new in changed):
        return None
    each = zip(joint.members, changed, strict=True)
    return joint.replaced(members=tuple(old if new is None else new for old, new in each))


def _at_each(joint: "Joint", theta: Array, work: Callable[[Model, Array], Array]) -> Array:
    """[members, rows], in no fixed order, from `work(member, its own rows of theta)`."""
    thetas = jax.vmap(joint.sharing.thetas, out_axes=1)(theta)
    return jnp.concatenate(joint.groups.map(lambda own, k, _: work(own, thetas[k])))


def moved_in(members: Sequence[Model], sharing: Sharing) -> tuple[tuple[int, ...], ...]:
    """As `Joint.moved`."""
    normalized = [member.normalized() for member in members]
    unconditional, conditional = ([own[place] for own in normalized] for place in (0, -1))
    return tuple(map(sharing.moved, (members, unconditional, conditional)))


def exact_sum(joint: "Joint") -> ExactSum | None:
    """The log normalizers add up."""
    sums = _of_all([member.exact_sum for member in joint.members])
    if not sums:
        return None

    def total(version: str, theta: Array) -> Array:
        def of_member(member: Model, rows: Array) -> Array:
            own = certain(member.exact_sum)
            return (getattr(own, version) or own.log_normalizer)(rows)

        return _at_each(joint, theta, of_member).sum(0)

    def tabulated(member: Model) -> Model | None:
        with_tables = certain(member.exact_sum).with_tables
        return None if with_tables is None else with_tables()

    is_approximate = any(own.refined is not None for own in sums)
    return ExactSum(
        sum(own.terms for own in sums),
        functools.partial(total, "log_normalizer"),
        rounded=functools.partial(total, "rounded"),
        refined=functools.partial(total, "refined") if is_approximate else None,
        with_tables=lambda: _changed(joint, tabulated) or joint,
        cost=sum(own.cost for own in sums),
        is_too_slow=any(own.is_too_slow for own in sums),
        has_poles=any(own.has_poles for own in sums),
    )


def latent(joint: "Joint") -> Latent | None:
    """Some members may be complete, and are then held still as a whole."""
    each = [(member, member.latent) for member in joint.members]
    if all(own is None for _, own in each):
        return None
    _, unconditionally_moved, conditionally_moved = joint.moved

    def unconditional() -> Model:
        members = (member if own is None else own.unconditional() for member, own in each)
        return joint.replaced(members=tuple(members), moved=(unconditionally_moved,) * 3)

    def conditional() -> Model:
        members = (FullyObserved(one) if own is None else own.conditional() for one, own in each)
        return joint.replaced(members=tuple(members), moved=(conditionally_moved,) * 3)

    missing = [own.missing for _, own in each if own is not None and own.missing is not None]
    most_missing = max(own.most_missing for _, own in each if own is not None)
    return Latent(unconditional, conditional, sum(missing) if missing else None, most_missing)


def independent_rows(joint: "Joint") -> Rows | None:
    """Members that share all parameters pool their rows. Otherwise each is a group of its own."""
    each = _of_all([member.independent_rows for member in joint.members])
    if not each:
        return None
    form, statistics = joint.form, each[0].groups.statistics
    counts = [own.groups.counts for own in each]
    counts = numpy_for(counts).concatenate(counts, -1)

    def tables(state: State) -> list[Array]:
        found = joint.read(lambda own, its: certain(own.independent_rows).tables(its)[0], state)
        by_member = joint.groups.in_order(found, 1)
        return by_member if form.moved else [jnp.concatenate(by_member, 1)]

    def with_fewer(share: float) -> Model:
        return joint.replaced(members=tuple(own.with_fewer(share) for own in each))

    kinds, sizes = each[0].kinds, tuple(own.sizes[0] for own in each)
    if not form.moved:
        pooled = RowGroups(counts.sum(-1, keepdims=True), statistics)
        return Rows(pooled, kinds, tables, (sum(sizes),), with_fewer)
    size = form.natural_size + (len(each) - 1) * len(form.moved)
    maps = np.stack([form.of_each(unit) for unit in np.eye(size)], 1)
    return Rows(RowGroups(counts, statistics, maps), kinds, tables, sizes, with_fewer)


class _SumOfMembers(eqx.Module):
    """The sum of the members' log pseudo-likelihoods, each at its own parameters."""

    sharing: Sharing
    functions: tuple[Callable[[Array], Array], ...]

    def __call__(self, theta: Array) -> Array:
        thetas = self.sharing.thetas(theta)
        return jnp.concatenate(
            Groups.of(self.functions).map(lambda own, k, _: own(thetas[k]))
        ).sum()


def pseudo_likelihood(joint: "Joint") -> PseudoLikelihood | None:
    if not _of_all([member.pseudo_likelihood for member in joint.members]):
        return None

    def build() -> _SumOfMembers:
        found = joint.groups.map(lambda own, *_: own.pseudo_likelihood())
        return _SumOfMembers(joint.sharing.unlabelled(), tuple(joint.groups.in_order(found)))

    return build


def size_limit(joint: "Joint") -> SizeLimit | None:
    if all(member.size_limit is None for member in joint.members):
        return None

    def is_reached(state: State) -> Array:
        return jnp.concatenate(joint.read(has_reached_limit, state), 1).any(1)

    return SizeLimit(is_reached, lambda: _changed(joint, enlarged))


def importance_sampler(joint: "Joint") -> ImportanceSampler | None:
    if not _of_all([member.importance_sampler for member in joint.members]):
        return None

    def estimate(key: rng.Key, theta: Array, samples: int) -> Array:
        thetas = joint.sharing.thetas(theta)

        def of_member(member: Model, k: Array, _: None) -> Array:
            return certain(member.importance_sampler)(rng.fold_in(key, k), thetas[k], samples)

        return jnp.concatenate(Groups.of(joint.members).map(of_member)).sum()

    return estimate


def _prepared(joint: "Joint", members: tuple[Posterior, ...]) -> "Joint":
    """A member may have found its natural parameters to come in another order."""
    prepared = joint.replaced(members=members)
    before, after = ([own.form for own in model.members] for model in (joint, prepared))
    if list(map(type, before)) == list(map(type, after)):
        return prepared
    if not is_traced(prepared):
        return prepared.replaced(moved=moved_in(prepared.members, joint.sharing))
    if joint.moved[0]:  # The order cannot be read, so any of them may be one that differs.
        return prepared.replaced(moved=(tuple(range(joint.form.natural_size)),) * 3)
    return prepared


def _check_earlier_fit(joint: "Joint") -> None:
    """Up to format 3, members whose ranges follow their priors kept their own, and no difference of
    theirs was on the log scale. A saved fit of them holds no model, so it cannot be migrated."""
    sharing = joint.sharing
    is_own = joint.members[0].joining.under_prior is not None
    if is_own and set(sharing.differ) & set(sharing.positive):
        raise InputError(
            "This fit is from an earlier version, which did not add the differences of a positive "
            "parameter on the log scale. Fit the joint model anew."
        )


def preparation(joint: "Joint") -> Preparation | None:
    each = _of_all([member.preparation for member in joint.members])
    if not each:
        return None

    def run(key: rng.Key, communicator: Communicator) -> tuple[Posterior, Real]:
        found = (own.run(rng.fold_in(key, k), communicator) for k, own in enumerate(each))
        members, shares = zip(*found, strict=True)
        return _prepared(joint, members), numpy_for(shares).array(shares).max()

    def restore(saved: dict[str, PyTree]) -> Posterior:
        if "moved" not in saved:
            _check_earlier_fit(joint)
        pairs = zip(each, saved["members"], strict=False)
        members = tuple(own.restore(its) for own, its in pairs)
        return joint.replaced(members=members, moved=saved.get("moved", joint.moved))

    choices = {"members": tuple(own.choices for own in each), "moved": joint.moved}
    return Preparation(run, choices, restore)


def _far_phase(joint: "Joint") -> FarPhase | None:
    """One member's far phase is enough to endanger them all."""
    if all(member.risks.far_phase is None for member in joint.members):
        return None

    def in_any(test: str, theta: Array) -> Array:
        def of_member(member: Model, rows: Array) -> Array:
            own = member.risks.far_phase
            return jnp.zeros(len(rows), bool) if own is None else getattr(own, test)(rows)

        return _at_each(joint, theta, of_member).any(0)

    def without_moves(member: Model) -> Model | None:
        own = member.risks.far_phase
        return None if own is None else own.without_moves()

    def travel_steps(start: Array) -> Count:
        def of_member(member: Model, *_: object) -> Count:
            own = member.risks.far_phase
            return 0 if own is None else own.travel_steps(start)

        return jnp.concatenate(joint.groups.map(of_member)).max()

    return FarPhase(
        lambda: _changed(joint, without_moves),
        functools.partial(in_any, "may_matter"),
        functools.partial(in_any, "dominates"),
        travel_steps,
    )


def risks(joint: "Joint") -> Risks:
    """A user's step is checked on one data set at a time, through `factors`. A search for other
    modes gets the whole model, and so is the members' own function."""
    each = [member.risks for member in joint.members]

    def energy_error(theta: Array) -> Real:
        """The data sets are independent, so the variances add up."""
        thetas = joint.sharing.thetas(theta)
        errors = [
            own.energy_error(thetas[k])
            for k, own in enumerate(each)
            if own.energy_error is not None
        ]
        return jnp.linalg.norm(jnp.array(errors))

    is_approximate = any(own.energy_error is not None for own in each)
    return Risks(_far_phase(joint), energy_error if is_approximate else None, each[0].other_modes)


def display(joint: "Joint") -> Display:
    """Histograms are summed over the data sets, and curves are shown for each."""
    each = {name: own.display for name, own in zip(joint.names, joint.members, strict=True)}

    def present(realized: PyTree) -> Data:
        shown = {}
        found = joint.groups.in_order(realized, 1)
        for name, member, (data, _) in zip(joint.names, joint.members, found, strict=True):
            padding = member.padding
            shown[name] = each[name].present(data if padding is None else padding.trimmed(data))
        return shown

    def features(data: Data) -> dict[str, Floats]:
        found = [own.features(data[name]) for name, own in each.items()]
        names = [name for name in found[0] if all(name in one for one in found)]
        longest = {name: max(len(one[name]) for one in found) for name in names}
        return {
            name: np.sum([np.pad(one[name], (0, length - len(one[name]))) for one in found], 0)
            for name, length in longest.items()
        }

    def curves(data: Data) -> dict[str, tuple[Floats, Floats]]:
        return {
            f"{name}: {label}": curve
            for name, own in each.items()
            for label, curve in own.curves(data[name]).items()
        }

    def simulated(realized: PyTree) -> list[Floats]:
        return [statistics for _, statistics in joint.groups.in_order(realized, 1)]

    def forecasts(simulated: Iterable[Data]) -> dict[str, PrecisionRecall]:
        every = list(simulated)
        return {
            f"{name}: {label}": curve
            for name, own in each.items()
            if own.forecasts is not None
            for label, curve in own.forecasts(one[name] for one in every).items()
        }

    return Display(
        lambda: sum(own.value_count() for own in each.values()),
        present,
        features,
        curves,
        DataSets(joint.names, joint.observed_apart, simulated),
        forecasts=forecasts if any(own.forecasts for own in each.values()) else None,
        plain=lambda data: {name: own.plain(data[name]) for name, own in each.items()},
    )


def identity(joint: "Joint") -> Identity:
    each = [member.identity for member in joint.members]
    given: list[Floats] = []
    if any(own.given for own in each):
        for own in each:  # With its length, so that one member's cannot pass for another's.
            given += [np.array(len(own.given)), *own.given]

    def user_code(theta: Array) -> dict[str, PyTree]:
        thetas = joint.sharing.thetas(theta)
        found = [certain(own.user_code)(thetas[k]) for k, own in enumerate(each)]
        return {name: [one[name] for one in found] for name in found[0]}

    data = tuple(array for own in each for array in own.data)
    return Identity(data, tuple(given), user_code if each[0].user_code else None)
