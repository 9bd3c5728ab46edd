"""The built-in models. Each is a pytree of its data and its prior."""

from diisjax.models.answers.ising_network import IsingNetwork
from diisjax.models.answers.ordinal_network import OrdinalNetwork
from diisjax.models.joint.model import Joint
from diisjax.models.lattices.autologistic import Autologistic
from diisjax.models.lattices.chain import AutologisticChain
from diisjax.models.lattices.hidden_potts import HiddenPotts
from diisjax.models.lattices.ising import Ising
from diisjax.models.lattices.potts import Potts
from diisjax.models.networks.model import ERGM
from diisjax.models.own.custom import Custom
from diisjax.models.own.density import Density
from diisjax.models.own.normal_gamma import NormalGamma
from diisjax.models.own.unnormalized import Unnormalized
from diisjax.models.points.process import PointProcess
from diisjax.models.points.strauss import Strauss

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
