"""Independent data sets that share parameters."""

import jax
import numpy as np

from diisjax.families.family import Family, Selectable, family_of
from diisjax.families.joint import reporting, saved
from diisjax.families.joint.model import Joint
from diisjax.modelling.model import Model
from diisjax.runtime.types import Floats


def _members(model: Joint) -> dict[str, Model]:
    return dict(zip(model.names, model.members, strict=True))


def _member_thetas(model: Joint, theta: Floats) -> Floats:
    return np.asarray(jax.vmap(model.sharing.thetas, out_axes=1)(theta))


def _selectable(model: Joint) -> Selectable:
    """The members' own elements, and each later data set's differences in those."""
    first = model.members[0]
    shared = family_of(first).selectable(first)
    differences = {
        f"{name}_difference": [elements[k] for k in model.sharing.places(name)]
        * (len(model.members) - 1)
        for name, elements in shared.items()
        if name in model.sharing.differ and len(model.members) > 1
    }
    return shared | differences


FAMILY = Family(
    models=(Joint,),
    saved=saved.KINDS,
    is_quick_to_draw=reporting.is_quick_to_draw,
    statement=reporting.statement,
    sections=reporting.sections,
    selectable=_selectable,
    as_in_format_3=Joint.as_in_format_3,
    members=_members,
    member_thetas=_member_thetas,
)
