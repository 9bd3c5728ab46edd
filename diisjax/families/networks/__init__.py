"""Networks: exponential random graph models."""

from diisjax.families.family import Family, Selectable
from diisjax.families.networks import pictures, reporting, saved
from diisjax.families.networks.formula import is_intercept
from diisjax.families.networks.model import ERGM


def _selectable(model: ERGM) -> Selectable:
    labels = model.prior.parameters[0].labels or ()
    return {"coef": [not is_intercept(label) for label in labels]}


FAMILY = Family(
    models=(ERGM,),
    saved=saved.KINDS,
    data_panels=pictures.data_panels,
    is_quick_to_draw=pictures.is_quick_to_draw,
    histogram_axes=pictures.HISTOGRAM_AXES,
    statement=reporting.statement,
    sections=reporting.sections,
    selectable=_selectable,
)
