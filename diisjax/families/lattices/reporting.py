"""What the report says of each site."""

from collections.abc import Iterator

from jax import Array

from diisjax.drawing.estimates import estimate
from diisjax.families.family import Picture, Section
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.pictures import labels
from diisjax.families.lattices.results import fitted_probabilities
from diisjax.families.lattices.spins import SpinModel
from diisjax.inference.draws import Draws
from diisjax.modelling.model import Model
from diisjax.results.simulating import impute

_LABEL_IMAGES = 64  # More make each label's probability finer, and each costs a simulation.


def sections(key: Array, model: Model, draws: Draws, level: float) -> Iterator[Section]:
    if isinstance(model, HiddenPotts) and model.sites.lattice:
        images = impute(key, model, draws, min(_LABEL_IMAGES, draws.shape[0]))
        yield Picture(labels(images), "the labels")
    elif isinstance(model, SpinModel):
        yield Picture(estimate(fitted_probabilities(model, draws, level)), "fitted probabilities")
