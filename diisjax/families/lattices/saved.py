"""The names of this family's classes and fields in a saved file. See files/schema.py."""

from diisjax.families.family import SavedKinds
from diisjax.families.lattices.autologistic import Autologistic
from diisjax.families.lattices.centring import Centring
from diisjax.families.lattices.chain import AutologisticChain
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.ising import Ising
from diisjax.families.lattices.potts import Potts
from diisjax.families.lattices.relabelling import Relabelled
from diisjax.families.lattices.sites import Sites

_PRIOR = "distributions supports parameters logit stretched defaulted"
_SITED = "sites observed prior unseen is_held"

KINDS: SavedKinds = {
    "sites": (Sites, "neighbours site_of_slot slot_of_site is_site branching chunk lattice width"),
    "ising": (Ising, f"spins {_SITED}"),
    "chain": (AutologisticChain, f"spins {_SITED}"),
    "autologistic": (
        Autologistic,
        f"spins covariates offset centring weights is_zero_one coordinates source {_SITED}",
    ),
    "potts": (Potts, f"labels first_label n_colors is_latent {_SITED}"),
    "hidden potts": (
        HiddenPotts,
        f"image start first_guess reference n_colors shared_sd {_SITED}",
    ),
    "centring": (Centring, "directions pulled"),
    "relabelled prior": (Relabelled, f"{_PRIOR} centres"),
}
