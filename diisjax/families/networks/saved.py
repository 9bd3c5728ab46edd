"""The names of this family's classes and fields in a saved file. See files/schema.py."""

from diisjax.families.family import SavedKinds
from diisjax.families.networks import kinds, motifs
from diisjax.families.networks.census import Census
from diisjax.families.networks.formula import Formula
from diisjax.families.networks.independent import Pairs
from diisjax.families.networks.model import ERGM
from diisjax.families.networks.several import Collection
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.strata import Strata
from diisjax.families.networks.toggles import Networks

KINDS: SavedKinds = {
    "census": (Census, "statistics counts"),
    "ergm": (
        ERGM,
        "formula space starts pulls densest unseen sums bases census observed prior is_held "
        "log_odds collection strata block_pairs source",
    ),
    "strata": (Strata, "of_node members first sizes table chances"),
    "collection": (Collection, "names sizes carried"),
    "formula": (Formula, "terms:kinds offsets first_decays labels curves"),
    "dyad space": (
        DyadSpace,
        "group members first count directed is_two_mode sizes conserved listed",
    ),
    "networks": (Networks, "tables statistics"),
    "independent pairs": (Pairs, "statistics counts"),
    "joined terms": (kinds.Joined, "parts summed"),
    "additive term": (kinds.Additive, "of_tail of_head"),
    "matching term": (kinds.Matching, "level statistic count"),
    "mixing term": (kinds.Mixing, "level statistic count"),
    "difference term": (kinds.Difference, "values power action"),
    "matrix term": (kinds.Matrix, "values first"),
    "product term": (kinds.Product, "left right"),
    "triads term": (motifs.Triads, "table thirds"),
    "isolated ties term": (motifs.IsolatedTies, ""),
    "two-paths term": (motifs.TwoPaths, ""),
    "cycles term": (motifs.Cycles, "length"),
    "term within levels": (motifs.Within, "kind level"),
    "weighted term": (motifs.Weighted, "kind shares"),
    "reciprocity term": (kinds.Reciprocity, "weight is_mutual"),
    "degree term": (kinds.Degree, "values weights side"),
    "partners term": (kinds.Partners, "tied untied among first second"),
}
