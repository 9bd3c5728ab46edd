"""The built-in models. Each is a pytree of its data and its prior."""

from diisjax.families.answers.ising_network import IsingNetwork
from diisjax.families.answers.ordinal_network import OrdinalNetwork
from diisjax.families.joint.model import Joint
from diisjax.families.lattices.autologistic import Autologistic
from diisjax.families.lattices.chain import AutologisticChain
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.ising import Ising
from diisjax.families.lattices.potts import Potts
from diisjax.families.networks.model import ERGM
from diisjax.families.own.custom import Custom
from diisjax.families.own.density import Density
from diisjax.families.own.normal_gamma import NormalGamma
from diisjax.families.own.unnormalized import Unnormalized
from diisjax.families.points.process import PointProcess
from diisjax.families.points.strauss import Strauss

__all__ = [
    "ERGM",
    "Autologistic",
    "AutologisticChain",
    "Custom",
    "Density",
    "HiddenPotts",
    "Ising",
    "IsingNetwork",
    "Joint",
    "NormalGamma",
    "OrdinalNetwork",
    "PointProcess",
    "Potts",
    "Strauss",
    "Unnormalized",
]
