"""What the report says of several data sets: what their family says of each."""

from collections.abc import Iterator

import jax
from jax import Array

from diisjax.drawing.canvas import MOST_PANELS
from diisjax.families.family import Heading, Section, Statement, family_of
from diisjax.families.groups import by_group
from diisjax.families.joint.model import Joint
from diisjax.inference.draws import Draws


def is_quick_to_draw(model: Joint) -> bool:
    return all(map(family_of(model.members[0]).is_quick_to_draw, model.members[:MOST_PANELS]))


def _differing(model: Joint) -> Iterator[str]:
    for parameter in model.sharing.parameters:
        places = model.sharing.places(parameter.name)
        is_whole = len(places) == parameter.size
        columns = next(p.columns for p in model.prior.parameters if p.name == parameter.name)
        yield from [parameter.name] if is_whole else (columns[k] for k in places)


def statement(model: Joint) -> Statement:
    """What holds for all the data sets is said once."""
    each = [family_of(member).statement(member) for member in model.members]
    first = each[0]
    shared = [line for line in first.details if all(line in own.details for own in each)]
    written = {
        what: text
        for what, text in first.written.items()
        if all(own.written.get(what) == text for own in each)
    }
    apart, are_alike = [], all(own[:2] == first[:2] for own in each)
    for name, own in zip(model.names, each, strict=True):
        lines = [
            f"The {what}: {text}." for what, text in own.written.items() if what not in written
        ]
        lines += [] if are_alike else [f"This is {own.name}.", own.density]
        lines += [line for line in own.details if line not in shared]
        apart += [f"Data set {name}. {' '.join(lines)}"] * bool(lines)
    sharing = f"The data sets ({', '.join(model.names)}) are independent, and share all parameters."
    if model.sharing.differ:
        sharing = (
            f"{sharing[:-1]} but for differences in {', '.join(_differing(model))}. Those are "
            f"added to the values of {model.names[0]}, on the log scale for a positive parameter."
        )
    if not are_alike:
        first = first._replace(name="a joint model", density="The data sets have unlike models.")
    return first._replace(written=written, details=[sharing, *shared, *apart])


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
