"""Independent data sets that share parameters."""

from diisjax.families.family import Family
from diisjax.families.joint import saved
from diisjax.families.joint.model import Joint

FAMILY = Family(models=(Joint,), saved=saved.KINDS)
