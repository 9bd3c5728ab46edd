"""The names of this family's classes and fields in a saved file. See files/schema.py."""

from diisjax.families.answers import kinds
from diisjax.families.answers.ising_network import IsingNetwork
from diisjax.families.answers.missing import MissingAnswers
from diisjax.families.answers.mixed_network import MixedNetwork
from diisjax.families.answers.ordinal_network import OrdinalNetwork
from diisjax.families.answers.weights import Weighting
from diisjax.families.family import SavedKinds

_ANSWERS = (
    "responses observed prior kinds items weighting unseen completions incomplete most_missing "
    "is_held source"
)

KINDS: SavedKinds = {
    "ising network": (IsingNetwork, f"{_ANSWERS} lowest"),
    "ordinal network": (OrdinalNetwork, f"{_ANSWERS} lowest"),
    "mixed network": (MixedNetwork, f"{_ANSWERS} levels centres units spreads is_standardized"),
    "rows with gaps": (MissingAnswers, "rows items repeats measurements"),
    "weighting": (Weighting, "weights rows multipliers total are_whole"),
    **{f"{name} item": (kind, "size") for name, kind in kinds.BY_NAME.items()},
}
