"""What the report says of several data sets: what their family says of each."""

from collections.abc import Iterator

import jax
from jax import Array

from diisjax.drawing.canvas import MOST_PANELS
from diisjax.families.family import Heading, Section, family_of
from diisjax.families.groups import by_group
from diisjax.families.joint.model import Joint
from diisjax.inference.draws import Draws


def is_quick_to_draw(model: Joint) -> bool:
    return all(map(family_of(model.members[0]).is_quick_to_draw, model.members[:MOST_PANELS]))


def sections(key: Array, model: Joint, draws: Draws, level: float) -> Iterator[Section]:
    """For as many data sets as the picture of the data shows."""
    family = family_of(model.members[0])
    if family.joint_sections is not None:
        yield from family.joint_sections(key, model, draws, level)
        return
    groups = list(by_group(model, draws).items())
    has_sections = False
    for number, (name, (member, its_draws)) in enumerate(groups[:MOST_PANELS]):
        its_sections = list(
            family.sections(jax.random.fold_in(key, number), member, its_draws, level)
        )
        if its_sections:
            has_sections = True
            yield Heading(f"Data set {name}")
            yield from its_sections
    if has_sections and len(groups) > MOST_PANELS:
        yield f"These are the first {MOST_PANELS} of {len(groups)} data sets."
