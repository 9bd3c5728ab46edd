"""Networks: exponential random graph models."""

from diisjax.families.family import Family
from diisjax.families.networks import saved
from diisjax.families.networks.model import ERGM

FAMILY = Family(models=(ERGM,), saved=saved.KINDS)
