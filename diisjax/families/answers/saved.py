"""The names of this family's classes and fields in a saved file. See files/schema.py."""

from diisjax.families.answers.ising_network import IsingNetwork
from diisjax.families.answers.ordinal_network import OrdinalNetwork
from diisjax.families.answers.sums import MissingAnswers
from diisjax.families.family import SavedKinds

_ANSWERS = (
    "responses observed prior sizes items lowest unseen completions incomplete most_missing "
    "is_held source"
)

KINDS: SavedKinds = {
    "ising network": (IsingNetwork, _ANSWERS),
    "ordinal network": (OrdinalNetwork, _ANSWERS),
    "rows with gaps": (MissingAnswers, "rows items repeats"),
}
