"""Models that users write themselves, and one that shows how."""

from diisjax.families.family import Family
from diisjax.families.own import saved
from diisjax.families.own.custom import Custom
from diisjax.families.own.density import Density
from diisjax.families.own.normal_gamma import NormalGamma
from diisjax.families.own.unnormalized import Unnormalized

FAMILY: Family[NormalGamma] = Family(
    models=(Custom, Density, NormalGamma, Unnormalized), saved=saved.KINDS
)
