"""What the report says of a network."""

from collections.abc import Iterator

from jax import Array

from diisjax.families.family import Section
from diisjax.families.networks.model import ERGM
from diisjax.families.networks.results import marginal_effects
from diisjax.inference.draws import Draws


def sections(key: Array, model: ERGM, draws: Draws, level: float) -> Iterator[Section]:
    if not model.space.conserved:  # Under such a constraint, no tie can change alone.
        yield marginal_effects(model, draws, level)
