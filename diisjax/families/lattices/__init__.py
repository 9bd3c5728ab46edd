"""Values at sites that have neighbours: lattices, images, maps and chains."""

from diisjax.families.family import Family
from diisjax.families.lattices import saved
from diisjax.families.lattices.autologistic import Autologistic
from diisjax.families.lattices.chain import AutologisticChain
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.ising import Ising
from diisjax.families.lattices.potts import Potts

FAMILY = Family(
    models=(Autologistic, AutologisticChain, HiddenPotts, Ising, Potts), saved=saved.KINDS
)
