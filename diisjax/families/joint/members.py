"""Work on many pytrees at once, such as a joint model's members. Those of one shape form a group,
which is stacked and so shares its compiled code."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from diisjax.modelling.model import Model


def groups_of(members: Sequence[PyTree]) -> list[list[int]]:
    """The places of the members, in groups of one structure and shape."""
    groups: dict[object, list[int]] = {}
    for place, member in enumerate(members):
        leaves, structure = jax.tree.flatten(member)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(place)
    return list(groups.values())


def by_group(
    members: Sequence[PyTree], work: Callable[..., PyTree], states: Sequence[PyTree] | None = None
) -> tuple[PyTree, ...]:
    """`work(member, its place, its state)`. Each group's results, like its states, are stacked."""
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


def in_order(members: Sequence[PyTree], results: Sequence[PyTree], axis: int = 0) -> list[PyTree]:
    """From the results of `by_group`, stacked along `axis`, to a result for each member."""
    found = {
        place: jax.tree.map(lambda x, row=row: x[(slice(None),) * axis + (row,)], result)
        for group, result in zip(groups_of(members), results, strict=True)
        for row, place in enumerate(group)
    }
    return [found[place] for place in range(len(members))]


def in_chunks(member: Model, lanes: int, work: Callable[..., PyTree], state: PyTree) -> PyTree:
    """`work(some lanes, their state)` on as many blocks of the member's lanes as make up
    `lanes`."""
    numbers = np.arange(lanes).reshape(-1, member.lanes)
    if len(numbers) > 1:
        return lax.map(lambda one: work(*one), (numbers, state))
    return jax.tree.map(lambda x: x[None], work(numbers[0], jax.tree.map(lambda x: x[0], state)))
