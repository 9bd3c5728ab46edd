"""The names of this family's classes and fields in a saved file. See files/schema.py."""

from diisjax.families.family import SavedKinds
from diisjax.families.joint.model import Joint
from diisjax.families.joint.sharing import Sharing

KINDS: SavedKinds = {
    "joint": (Joint, "members sharing prior names moved inherits_factor source"),
    "sharing": (Sharing, "parameters differ elements positive count"),
}
