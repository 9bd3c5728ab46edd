"""Work on many models at once. Those of one shape share compiled code."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.modelling import abilities
from diisjax.modelling.abilities import Presentable, Summable
from diisjax.modelling.model import Model, Step, Traits
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats


def groups_of(members: Sequence[Model]) -> list[list[int]]:
    groups: dict[object, list[int]] = {}
    for place, member in enumerate(members):
        leaves, structure = jax.tree.flatten(member)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(place)
    return list(groups.values())


def by_group(
    members: Sequence[Model], work: Callable[..., PyTree], states: Sequence[PyTree] | None = None
) -> tuple[PyTree, ...]:
    """`work(member, its number, its state)`. Each group's results, like its states, are stacked."""
    results = []
    for k, group in enumerate(groups_of(members)):
        state = None if states is None else states[k]
        if len(group) == 1:
            found = work(members[group[0]], group[0], jax.tree.map(lambda x: x[0], state))
            results.append(jax.tree.map(lambda x: jnp.asarray(x)[None], found))
            continue
        stack = jax.tree.map(lambda *each: jnp.stack(each), *(members[place] for place in group))
        results.append(lax.map(lambda one: work(*one), (stack, np.array(group), state)))
    return tuple(results)


def in_order(members: Sequence[Model], results: Sequence[PyTree], axis: int = 0) -> list[PyTree]:
    """From `by_group`, a result for each member."""
    found = {
        place: jax.tree.map(lambda x, row=row: x[(slice(None),) * axis + (row,)], result)
        for group, result in zip(groups_of(members), results, strict=True)
        for row, place in enumerate(group)
    }
    return [found[place] for place in range(len(members))]


def in_chunks(member: Model, lanes: int, work: Callable[..., PyTree], state: PyTree) -> PyTree:
    """`work(lanes, state)` on as many blocks of the member's own lanes as make up `lanes`."""
    numbers = np.arange(lanes).reshape(-1, member.lanes)
    if len(numbers) > 1:
        return lax.map(lambda one: work(*one), (numbers, state))
    return jax.tree.map(lambda x: x[None], work(numbers[0], jax.tree.map(lambda x: x[0], state)))


class Seen(Summable, Presentable):
    """The held model of data that has no gaps: nothing moves."""

    whole: Model
    prior: Prior
    observed: Floats

    def __init__(self, whole: Model) -> None:
        self.whole, self.prior, self.observed = whole, whole.prior, whole.observed

    @property
    def data(self) -> Floats:
        return self.whole.data

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return self.whole.statistic_names

    @property
    def is_exponential(self) -> bool:
        return self.whole.is_exponential

    @property
    def is_linear(self) -> bool:
        return self.whole.is_linear

    @property
    def traits(self) -> Traits:
        return self.whole.traits._replace(step_cost=0.0)

    @property
    def sum_terms(self) -> float:
        return 1

    def guess(self) -> Array:
        return self.whole.guess()

    def natural(self, theta: Array) -> Array:
        return self.whole.natural(theta)

    def energy(self, eta: Array, statistics: Floats) -> Array:
        return self.whole.energy(eta, statistics)

    def log_normalizer(self, theta: Array) -> Array:
        energies = jax.vmap(lambda one: self.energy(self.natural(one), self.observed))(theta)
        return energies + abilities.log_base(self.whole)

    def initial(self, key: rng.Key, start: Array) -> Array:
        return jnp.zeros(self.lanes)

    def kernel(self, theta: Array) -> Step:
        return lambda key, state: state

    def statistics(self, state: Array) -> Array:
        return state[:, None] + self.observed

    def realize(self, state: Array) -> Array:
        return state

    def present(self, realized: Floats) -> Floats:
        """Copies of the data."""
        copies = lambda one: numpy_for(one).array([one] * len(realized))  # noqa: E731
        return jax.tree.map(copies, self.data)
