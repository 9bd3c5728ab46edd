"""Values at sites that have neighbours: lattices, images, maps and chains."""

from diisjax.families.family import INTERCEPTS, Family, Selectable, selectable_elements
from diisjax.families.lattices import pictures, reporting, saved
from diisjax.families.lattices.autologistic import Autologistic
from diisjax.families.lattices.chain import AutologisticChain
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.ising import Ising
from diisjax.families.lattices.potts import Potts
from diisjax.modelling.model import Model


def _selectable(model: Model) -> Selectable:
    """The coefficients but the intercept, or the couplings of a model that has none."""
    return selectable_elements(model, "coef", INTERCEPTS) or selectable_elements(model, "coupling")


FAMILY = Family(
    models=(Autologistic, AutologisticChain, HiddenPotts, Ising, Potts),
    saved=saved.KINDS,
    data_panels=pictures.data_panels,
    is_quick_to_draw=pictures.is_quick_to_draw,
    statement=reporting.statement,
    sections=reporting.sections,
    selectable=_selectable,
)
