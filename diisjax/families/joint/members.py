"""Work on many pytrees at once, such as a joint model's members. Those of one shape form a group,
which is stacked and so shares its compiled code."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from diisjax.modelling.model import Model
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Floats


def groups_of(members: Sequence[PyTree]) -> list[list[int]]:
    """The places of the members, in groups of one structure and shape."""
    groups: dict[object, list[int]] = {}
    for place, member in enumerate(members):
        leaves, structure = jax.tree.flatten(member)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(place)
    return list(groups.values())


def _stacked(*leaves: Floats) -> Floats:
    is_key = jax.dtypes.issubdtype(getattr(leaves[0], "dtype", float), jax.dtypes.prng_key)
    return jnp.stack(leaves) if is_key or is_traced(leaves) else np.stack(leaves)


class Groups(eqx.Module):
    """Pytrees in groups of one shape.

    Attributes:
        stacks: each group's members along a first axis, or its only member as it is.
        places: of each group's members among all.
    """

    stacks: tuple[PyTree, ...]
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, members: Sequence[PyTree]) -> "Groups":
        places, stacks = tuple(map(tuple, groups_of(members))), []
        for group in places:
            first, *rest = (members[place] for place in group)
            stacks.append(jax.tree.map(_stacked, first, *rest) if rest else first)
        return cls(tuple(stacks), places)

    def map(
        self, work: Callable[..., PyTree], states: Sequence[PyTree] | None = None
    ) -> tuple[PyTree, ...]:
        """`work(member, its place, its state)`. A group's results, like its states, are stacked."""
        results = []
        for k, (stack, group) in enumerate(zip(self.stacks, self.places, strict=True)):
            state = None if states is None else states[k]
            if len(group) == 1:
                found = work(stack, group[0], jax.tree.map(lambda x: x[0], state))
                results.append(jax.tree.map(lambda x: jnp.asarray(x)[None], found))
            else:
                results.append(lax.map(lambda one: work(*one), (stack, np.array(group), state)))
        return tuple(results)

    def in_order(self, results: Sequence[PyTree], axis: int = 0) -> list[PyTree]:
        """From the results of `map`, stacked along `axis`, to a result for each member."""
        found = {
            place: jax.tree.map(lambda x, row=row: x[(slice(None),) * axis + (row,)], result)
            for group, result in zip(self.places, results, strict=True)
            for row, place in enumerate(group)
        }
        return [found[place] for place in range(len(found))]

    def members(self) -> list[PyTree]:
        """In their own order."""
        found = {}
        for stack, group in zip(self.stacks, self.places, strict=True):
            for row, place in enumerate(group):
                is_alone = len(group) == 1
                found[place] = stack if is_alone else jax.tree.map(lambda x, k=row: x[k], stack)
        return [found[place] for place in range(len(found))]


def in_chunks(member: Model, lanes: int, work: Callable[..., PyTree], state: PyTree) -> PyTree:
    """`work(some lanes, their state)` on as many blocks of the member's lanes as make up
    `lanes`."""
    numbers = np.arange(lanes).reshape(-1, member.lanes)
    if len(numbers) > 1:
        return lax.map(lambda one: work(*one), (numbers, state))
    return jax.tree.map(lambda x: x[None], work(numbers[0], jax.tree.map(lambda x: x[0], state)))
