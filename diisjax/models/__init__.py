"""The built-in models. Each is a pytree of its data and its prior."""

from diisjax.models.autologistic import Autologistic
from diisjax.models.chain import AutologisticChain
from diisjax.models.custom import Custom, Density
from diisjax.models.ergm import ERGM
from diisjax.models.ising import Ising
from diisjax.models.ising_network import IsingNetwork
from diisjax.models.normal_gamma import NormalGamma
from diisjax.models.potts import Potts
from diisjax.models.strauss import Strauss

__all__ = [
    "ERGM",
    "Autologistic",
    "AutologisticChain",
    "Custom",
    "Density",
    "Ising",
    "IsingNetwork",
    "NormalGamma",
    "Potts",
    "Strauss",
]
