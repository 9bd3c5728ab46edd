"""Members of about one size are padded to one shape, since each shape is compiled on its own."""

from collections.abc import Hashable, Sequence

import numpy as np

from diisjax.modelling.model import Model
from diisjax.runtime.types import certain

# Compiling the simulator for a further shape takes about as long as this many microseconds in each
# of a fit's ten thousand or more steps. A higher value compiles less, and simulates more padding.
_COST_OF_A_SHAPE = 200.0


def size_classes(costs: Sequence[float]) -> list[list[int]]:
    """The places of the members in each class, from the cost of one step of each.

    Padded, every member costs as much as the largest in its class. The classes minimize that total
    plus the cost of compiling them, by dynamic programming over the members in rising order.
    """
    order = np.argsort(costs, stable=True)
    least = np.zeros(len(order) + 1)  # The total for so many of the smallest members,
    first = np.zeros(len(order) + 1, int)  # and where their last class begins.
    for stop, largest in enumerate(np.take(costs, order), 1):
        totals = least[:stop] + _COST_OF_A_SHAPE + largest * (stop - np.arange(stop))
        least[stop], first[stop] = totals.min(), totals.argmin()
    classes, stop = [], len(order)
    while stop:
        classes.append(order[first[stop] : stop].tolist())
        stop = first[stop]
    return classes


def stand_ins(members: Sequence[Model]) -> list[Model]:
    """For each member, a padded model or else itself."""
    kinds: dict[Hashable, list[int]] = {}
    for place, member in enumerate(members):
        if (padding := member.padding) is not None:
            kinds.setdefault((type(member), padding.kind), []).append(place)
    found = dict(enumerate(members))
    for places in kinds.values():
        for chosen in size_classes([members[place].traits.step_cost for place in places]):
            its_places = [places[k] for k in chosen]
            models = [members[place] for place in its_places]
            if len(models) > 1:
                padded = certain(models[0].padding).alike(models)
                found.update(zip(its_places, padded, strict=True))
    return list(found.values())
