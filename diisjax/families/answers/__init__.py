"""Tables of answers, one respondent a row."""

from diisjax.families.answers import pictures, reporting, saved
from diisjax.families.answers.ising_network import IsingNetwork
from diisjax.families.answers.mixed_network import MixedNetwork
from diisjax.families.answers.ordinal_network import OrdinalNetwork
from diisjax.families.family import Family, Selectable, selectable_elements
from diisjax.modelling.model import Model


def _selectable(model: Model) -> Selectable:
    return selectable_elements(model, "interaction")


FAMILY = Family(
    models=(IsingNetwork, OrdinalNetwork, MixedNetwork),
    saved=saved.KINDS,
    draw_data=pictures.draw_data,
    histogram_axes=pictures.HISTOGRAM_AXES,
    statement=reporting.statement,
    sections=reporting.sections,
    joint_sections=reporting.sections,
    selectable=_selectable,
    inspect=reporting.inspect,
)
