"""Several data sets behind the model interface."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.families.joint.members import Seen, by_group, groups_of, in_chunks, in_order
from diisjax.families.joint.sharing import Sharing, check_alike, share
from diisjax.modelling import abilities
from diisjax.modelling.abilities import (
    Capped,
    Factored,
    Incomplete,
    Phased,
    Quadrature,
    SelfStarting,
    Several,
    Summable,
)
from diisjax.modelling.model import Model, State, Step, Traits
from diisjax.priors.distributions import GivenPrior, numbered
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for, on_host
from diisjax.runtime.types import Count, Floats, Real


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


class Joint(Quadrature, Incomplete, Capped, Phased, SelfStarting, Factored, Several):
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
    # The natural parameters that differ: for these members, and for their free and held models.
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
        versions = (first, abilities.free(first), abilities.held(first) or first)
        self.moved = tuple(map(self.sharing.moved, versions))

    def _changed(self, change: Callable[[Model], Model]) -> Self:
        members = tuple(map(change, self.members))
        is_same = all(map(operator.is_, members, self.members))
        return self if is_same else self.replaced(members=members)

    @property
    def null_values(self) -> dict[str, float | None]:  # type: ignore[override]
        return self.members[0].null_values

    def describe(self) -> str:
        return f"{len(self.members)} data sets of {type(self.members[0]).__name__}"

    def log_prior(self, theta: Array) -> Array:
        return self.prior.log_prob(theta) + self.sharing.log_allowed(theta)

    def guess(self) -> Array:
        shared = jnp.concatenate(by_group(self.members, lambda own, *_: own.guess())).mean(0)
        return jnp.pad(shared, (0, self.prior.width - len(shared)))

    def factors(self, theta: Array) -> list[tuple[Model, Array]]:
        return list(zip(self.members, on_host(self.sharing.thetas(theta)), strict=True))

    # The likelihood. Its natural parameters are the first set's, and each other's differences.

    @property
    def _moved(self) -> np.ndarray:
        return np.array(self.moved[0], int)

    @property
    def _sums_statistics(self) -> bool:
        first = self.members[0]
        size = jax.eval_shape(first.natural, np.zeros(first.prior.width)).size
        return all(own.is_exponential and own.observed.shape[-1] == size for own in self.members)

    @property
    def is_exponential(self) -> bool:
        return self._sums_statistics

    @property
    def is_linear(self) -> bool:
        return all(own.is_linear for own in self.members)

    def natural(self, theta: Array) -> Array:
        each = jax.vmap(self.members[0].natural)(self.sharing.thetas(theta))
        return jnp.append(each[0], (each[1:] - each[0])[:, self._moved])

    def _combined(self, each: Sequence[Floats]) -> Floats:
        """From each set's statistics [..., s]."""
        if self._sums_statistics:
            each = [
                sum(each[1:], each[0]),
                *(own[..., self._moved] for own in each[1:] if self.moved[0]),
            ]
        return numpy_for(each).concatenate(each, -1)

    @property  # type: ignore[misc]
    def observed(self) -> Floats:  # type: ignore[override]
        return self._combined([own.observed for own in self.members])

    @property
    def statistic_names(self) -> tuple[str, ...]:
        each = [
            np.array([f"{name}: {one}" * bool(one) for one in own.statistic_names], object)
            for name, own in zip(self.names, self.members, strict=True)
        ]
        if not self._sums_statistics:
            return tuple(np.concatenate(each))
        return *self.members[0].statistic_names, *(x for own in each[1:] for x in own[self._moved])

    def energy(self, eta: Array, statistics: Floats) -> Array:
        if self._sums_statistics:
            return eta @ statistics
        count, sizes = len(self.members), [own.observed.shape[-1] for own in self.members]
        first, steps = jnp.split(eta, [len(eta) - (count - 1) * len(self._moved)])
        etas = jnp.tile(first, (count, 1))
        etas = etas.at[1:, self._moved].add(steps.reshape(count - 1, len(self._moved)))
        each = jnp.split(statistics, np.cumsum(sizes)[:-1])
        stacks = [jnp.stack([each[k] for k in group]) for group in groups_of(self.members)]
        found = by_group(self.members, lambda own, k, its: own.energy(etas[k], its), stacks)
        return jnp.concatenate(found).sum()

    def _at_each(self, theta: Array, work: Callable[..., Array]) -> Array:
        """[sets, rows], in no fixed order, from `work(member, its rows of theta)`."""
        thetas = jax.vmap(self.sharing.thetas, out_axes=1)(theta)
        return jnp.concatenate(by_group(self.members, lambda own, k, _: work(own, thetas[k])))

    @property
    def sum_terms(self) -> float:
        return sum(own.sum_terms if isinstance(own, Summable) else np.inf for own in self.members)

    def ready_to_sum(self) -> Self:
        return self._changed(lambda own: own.ready_to_sum() if isinstance(own, Summable) else own)

    def finer(self) -> Self:
        return self._changed(lambda own: own.finer() if isinstance(own, Quadrature) else own)

    def log_normalizer(self, theta: Array) -> Array:
        return self._at_each(theta, lambda own, rows: own.log_normalizer(rows)).sum(0)

    def quick_log_normalizer(self, theta: Array) -> Array:
        return self._at_each(theta, lambda own, rows: own.quick_log_normalizer(rows)).sum(0)

    def free(self) -> Model:
        own = self._changed(abilities.free)
        return self if own is self else own.replaced(moved=(self.moved[1],) * 3)

    def held(self) -> Model | None:
        each = [abilities.held(own) for own in self.members]
        if all(one is None for one in each):
            return None
        members = (one or Seen(own) for one, own in zip(each, self.members, strict=True))
        return self.replaced(members=tuple(members), moved=(self.moved[2],) * 3)

    def gaps(self) -> tuple[Count, Count] | None:
        found = [gaps for own in self.members if (gaps := abilities.gaps(own)) is not None]
        if not found:
            return None
        whole = sum(abilities.values_in(own) for own in self.members if abilities.gaps(own) is None)
        return sum(gaps[0] for gaps in found), whole + sum(gaps[1] for gaps in found)

    @property
    def is_complete(self) -> bool:
        return all(map(abilities.is_complete, self.members))

    def prepared(self, key: rng.Key, communicator: Communicator) -> tuple[Self, Real]:
        each = [
            own.prepared(rng.fold_in(key, k), communicator)
            if isinstance(own, SelfStarting)
            else (own, 0.0)
            for k, own in enumerate(self.members)
        ]
        members, shares = zip(*each, strict=True)
        return self.replaced(members=members), numpy_for(shares).array(shares).max()

    def choices(self) -> dict[str, PyTree]:
        each = (own.choices() if isinstance(own, SelfStarting) else {} for own in self.members)
        return {"members": tuple(each)}

    def with_choices(self, choices: dict[str, PyTree]) -> Self:
        each = zip(self.members, choices["members"], strict=False)
        return self.replaced(members=tuple(own.replaced(**its) for own, its in each))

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

    def _read(self, work: Callable[[Model, State], PyTree], state: State) -> tuple[PyTree, ...]:
        """For each group, [lanes, members, ...]."""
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
        found = self._read(lambda own, its: own.statistics(its), state)
        if self._sums_statistics and not self.moved[0]:
            return jnp.concatenate(found, 1).sum(1)
        return jnp.asarray(self._combined(in_order(self.members, found, 1)))

    def realize(self, state: State) -> PyTree:
        return self._read(lambda own, its: (own.realize(its), own.statistics(its)), state)

    def is_full(self, state: State) -> Array:
        return jnp.concatenate(self._read(abilities.is_full, state), 1).any(1)

    def enlarged(self) -> Self:
        return self._changed(abilities.enlarged)

    def near_data(self) -> Self:
        return self._changed(lambda own: own.near_data() if isinstance(own, Phased) else own)

    def _in_any(self, theta: Array, test: Callable[[Phased, Array], Array]) -> Array:
        if not all(isinstance(own, Phased) for own in self.members):
            return jnp.zeros(len(theta), bool)
        return self._at_each(theta, test).any(0)

    def far_phase_may_matter(self, theta: Array) -> Array:
        return self._in_any(theta, lambda own, rows: own.far_phase_may_matter(rows))

    def is_degenerate(self, theta: Array) -> Array:
        return self._in_any(theta, lambda own, rows: own.is_degenerate(rows))

    def settling_steps(self, start: Array) -> Count:
        steps = lambda own, *_: own.settling_steps(start) if isinstance(own, Phased) else 0  # noqa: E731
        return jnp.concatenate(by_group(self.members, steps)).max()

    # As users see it.

    @property
    def set_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def data(self) -> dict[str, Floats]:
        return {name: own.data for name, own in zip(self.names, self.members, strict=True)}

    def identity(self) -> tuple[Floats, ...]:
        return tuple(part for own in self.members for part in abilities.identity(own))

    def taken_as_given(self) -> tuple[Floats, ...]:
        each = list(map(abilities.taken_as_given, self.members))
        return (
            tuple(part for own in each for part in (np.array(len(own)), *own)) if any(each) else ()
        )

    def present(self, realized: PyTree) -> dict[str, Floats]:
        each = zip(self.names, self.members, in_order(self.members, realized, 1), strict=True)
        return {name: abilities.present(own, its[0]) for name, own, its in each}

    def observed_apart(self) -> list[list[tuple[str, float]]]:
        each = ((own.statistic_names, np.asarray(own.observed).tolist()) for own in self.members)
        return [list(zip(*pair, strict=True)) for pair in each]

    def statistics_apart(self, realized: PyTree) -> list[Floats]:
        return [its[1] for its in in_order(self.members, realized, 1)]

    def features(self, data: dict[str, Floats]) -> dict[str, Floats]:
        """The sums over the sets."""
        each = [*map(abilities.features, self.members, data.values())]
        longest = {name: max(len(one[name]) for one in each) for name in each[0]}
        return {
            name: np.sum([np.pad(one[name], (0, length - len(one[name]))) for one in each], 0)
            for name, length in longest.items()
        }

    def curves(self, data: dict[str, Floats]) -> dict[str, tuple[Floats, Floats]]:
        return {
            f"{name}: {label}": curve
            for own, (name, its) in zip(self.members, data.items(), strict=True)
            for label, curve in abilities.curves(own, its).items()
        }
