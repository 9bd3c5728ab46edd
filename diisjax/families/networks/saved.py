"""The names of this family's classes and fields in a saved file. See files/schema.py."""

from diisjax.families.family import SavedKinds
from diisjax.families.networks import combinations, kinds, motifs
from diisjax.families.networks.census import Census
from diisjax.families.networks.formula import Formula
from diisjax.families.networks.independent import Pairs
from diisjax.families.networks.mixing import Cells
from diisjax.families.networks.model import ERGM
from diisjax.families.networks.several import Collection, Waves
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.strata import Strata
from diisjax.families.networks.toggles import Networks
from diisjax.families.networks.valued import fields, shapes
from diisjax.families.networks.valued.independent import Mode
from diisjax.families.networks.valued.kinds import ByValue, Covariance, Mutuality
from diisjax.families.networks.valued.model import ValuedERGM
from diisjax.families.networks.valued.proposals import Tuning
from diisjax.families.networks.valued.triads import Closure

KINDS: SavedKinds = {
    "census": (Census, "statistics counts"),
    "ergm": (
        ERGM,
        "formula space starts pulls densest unseen sums bases census observed prior is_held "
        "log_odds collection strata block_pairs source",
    ),
    "valued ergm": (
        ValuedERGM,
        "formula space reference starts pairs unseen tuning regressed sums mode extremes "
        "emptied observed prior collection source largest room tie_share is_held",
    ),
    "valued networks": (fields.Networks, "values statistics"),
    "tuning of proposals": (Tuning, "values knots dropped likely visited"),
    "mode of independent ties": (Mode, "coef log_likelihood"),
    "reference": (shapes.Reference, "name low high"),
    "power of a value": (shapes.Power, "power"),
    "interval of values": (shapes.Between, "low high is_reversed"),
    "log factorial": (shapes.Dispersion, ""),
    "term by value": (ByValue, "shape weight"),
    "mutuality term": (Mutuality, "form threshold"),
    "covariance term": (Covariance, "side takes_roots spread centring"),
    "closure term": (Closure, "twopath combine affect is_cyclic threshold"),
    "strata": (Strata, "of_node members first sizes table chances"),
    "collection": (Collection, "names sizes carried waves"),
    "waves": (Waves, "identities before"),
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
    "cells term": (Cells, "row column statistic count both_ways"),
    "condition": (combinations.Condition, "tested bound comparison"),
    "picked covariates": (combinations.PickedCovariates, "kind places"),
    "picked term": (combinations.Picked, "kind places"),
    "crossed term": (combinations.Crossed, "kind columns"),
    "reciprocity term": (kinds.Reciprocity, "weight is_mutual"),
    "degree term": (kinds.Degree, "values weights side"),
    "partners term": (kinds.Partners, "tied untied among first second"),
}
