"""Point patterns."""

from diisjax.families.family import Family
from diisjax.families.points import saved
from diisjax.families.points.process import PointProcess
from diisjax.families.points.strauss import Strauss

FAMILY = Family(models=(PointProcess, Strauss), saved=saved.KINDS)
