"""The names of this family's classes and fields in a saved file. See files/schema.py."""

from diisjax.families.family import SavedKinds
from diisjax.families.own.normal_gamma import NormalGamma

KINDS: SavedKinds = {
    "normal gamma": (NormalGamma, "y observed prior"),
}
