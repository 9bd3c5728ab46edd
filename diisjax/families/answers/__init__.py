"""Tables of answers, one respondent a row."""

from diisjax.families.answers import saved
from diisjax.families.answers.ising_network import IsingNetwork
from diisjax.families.answers.ordinal_network import OrdinalNetwork
from diisjax.families.family import Family

FAMILY = Family(models=(IsingNetwork, OrdinalNetwork), saved=saved.KINDS)
