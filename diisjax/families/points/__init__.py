"""Point patterns."""

from diisjax.families.family import INTERCEPTS, Family, Selectable, selectable_elements
from diisjax.families.points import pictures, reporting, saved
from diisjax.families.points.pairwise import Pairwise
from diisjax.families.points.pattern_model import PatternModel
from diisjax.families.points.process import PointProcess
from diisjax.families.points.strauss import Strauss


def _selectable(model: PatternModel) -> Selectable:
    """With marks, each kind of point has an intercept, which bears its name."""
    return selectable_elements(model, "coef", (*INTERCEPTS, *model.mark_names))


FAMILY = Family(
    models=(PointProcess, Strauss),
    saved=saved.KINDS,
    ingredients=(Pairwise,),
    draw_data=pictures.draw_data,
    statement=reporting.statement,
    sections=reporting.sections,
    selectable=_selectable,
)
