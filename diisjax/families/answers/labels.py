"""The names of a questionnaire's parameters and statistics."""

import math
from collections.abc import Sequence

from diisjax.families.answers.kinds import OwnParameter
from diisjax.families.answers.layout import OWN_PARAMETERS, Layout
from diisjax.priors.distributions import Parameter

Levels = Sequence[Sequence[str]]  # For each item, what its values from 0 on stand for.


def _own(layout: Layout, items: Sequence[str], levels: Levels) -> list[OwnParameter]:
    """With their templates filled in."""
    filled = []
    for item, place in layout.own_parameters:
        own = layout.kinds[item].own()[place]
        level = "" if math.isnan(own.term.category) else levels[item][int(own.term.category)]
        label, statistic = (
            text.format(item=items[item], level=level) for text in (own.label, own.statistic)
        )
        filled.append(own._replace(label=label, statistic=statistic))
    return filled


def interactions_of(layout: Layout, items: Sequence[str], levels: Levels = ()) -> Parameter:
    """A nominal item's interactions with one other item form a block."""
    owners = layout.scores.items
    scores = [
        items[item] if math.isnan(level) else f"{items[item]}={levels[item][int(level)]}"
        for item, level in zip(owners, layout.scores.categories, strict=True)
    ]
    ends = list(zip(layout.first, layout.second, strict=True))
    labels = tuple(f"{scores[first]}:{scores[second]}" for first, second in ends)
    pairs = tuple(f"{items[owners[first]]}:{items[owners[second]]}" for first, second in ends)
    return Parameter("interaction", labels, blocks=pairs if layout.has_nominal else None)


def parameters_of(layout: Layout, items: Sequence[str], levels: Levels) -> list[Parameter]:
    """Those that have any element."""
    each, parameters = _own(layout, items, levels), []
    for name in OWN_PARAMETERS:
        if labels := tuple(own.label for own in each if own.name == name):
            parameters.append(Parameter(name, labels, 0.0 if name == "precision" else -math.inf))
    return [*parameters, interactions_of(layout, items, levels)]


def statistics_of(layout: Layout, items: Sequence[str], levels: Levels) -> tuple[str, ...]:
    products = (f"product {pair}" for pair in interactions_of(layout, items, levels).labels or ())
    return *(own.statistic for own in _own(layout, items, levels)), *products
