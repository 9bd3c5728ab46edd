"""The built-in models. Each is a pytree of its data and its prior."""

from typing import TYPE_CHECKING

from diisjax.families.family import listed as _listed

# For editors and type checkers alone. The families' own lists decide what is here.
if TYPE_CHECKING:
    from diisjax.families.answers.ising_network import IsingNetwork as IsingNetwork
    from diisjax.families.answers.mixed_network import MixedNetwork as MixedNetwork
    from diisjax.families.answers.ordinal_network import OrdinalNetwork as OrdinalNetwork
    from diisjax.families.joint.model import Joint as Joint
    from diisjax.families.lattices.autologistic import Autologistic as Autologistic
    from diisjax.families.lattices.chain import AutologisticChain as AutologisticChain
    from diisjax.families.lattices.hidden_potts import HiddenPotts as HiddenPotts
    from diisjax.families.lattices.ising import Ising as Ising
    from diisjax.families.lattices.potts import Potts as Potts
    from diisjax.families.networks.model import ERGM as ERGM
    from diisjax.families.own.custom import Custom as Custom
    from diisjax.families.own.density import Density as Density
    from diisjax.families.own.normal_gamma import NormalGamma as NormalGamma
    from diisjax.families.own.unnormalized import Unnormalized as Unnormalized
    from diisjax.families.points.pairwise import Pairwise as Pairwise
    from diisjax.families.points.process import PointProcess as PointProcess
    from diisjax.families.points.strauss import Strauss as Strauss

_MODELS = {
    model.__name__: model for family in _listed() for model in (*family.models, *family.ingredients)
}
globals().update(_MODELS)
__all__ = sorted(_MODELS)
