"""The built-in models. Each is a pytree of its data and its prior."""

from diisjax.models.chain import AutologisticChain
from diisjax.models.ising import Ising
from diisjax.models.normal_gamma import NormalGamma
from diisjax.models.strauss import Strauss

__all__ = ["AutologisticChain", "Ising", "NormalGamma", "Strauss"]
