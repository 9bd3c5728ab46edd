"""Networks: exponential random graph models."""

from diisjax.families.family import Family, Selectable
from diisjax.families.networks import pictures, reporting, saved
from diisjax.families.networks.model import ERGM


def _selectable(model: ERGM) -> Selectable:
    """The term `edges` is the intercept, also within an operator, as in Form~edges."""
    labels = model.prior.parameters[0].labels or ()
    return {"coef": [label.split("~")[-1] != "edges" for label in labels]}


FAMILY = Family(
    models=(ERGM,),
    saved=saved.KINDS,
    draw_data=pictures.draw_data,
    is_quick_to_draw=pictures.is_quick_to_draw,
    histogram_axes=pictures.HISTOGRAM_AXES,
    sections=reporting.sections,
    selectable=_selectable,
)
