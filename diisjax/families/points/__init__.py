"""Point patterns."""

from diisjax.families.family import INTERCEPTS, Family, Selectable, selectable_elements
from diisjax.families.points import pictures, reporting, saved
from diisjax.families.points.pairwise import Pairwise
from diisjax.families.points.pattern_model import PatternModel
from diisjax.families.points.process import PointProcess
from diisjax.families.points.strauss import Strauss


def _selectable(model: PatternModel) -> Selectable:
    """With marks, each kind of point has an intercept, which bears its name."""
    marks = model.mark_names if isinstance(model, PointProcess) else ()
    return selectable_elements(model, "coef", (*INTERCEPTS, *marks))


FAMILY = Family(
    models=(PointProcess, Strauss),
    saved=saved.KINDS,
    ingredients=(Pairwise,),
    draw_data=pictures.draw_data,
    sections=reporting.sections,
    selectable=_selectable,
)
