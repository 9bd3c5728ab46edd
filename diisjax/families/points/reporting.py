"""What the report says of a point pattern."""

from collections.abc import Iterator

from jax import Array

from diisjax.drawing.estimates import estimate
from diisjax.families.family import Picture, Section
from diisjax.families.points.process import PointProcess
from diisjax.families.points.results import intensity
from diisjax.inference.draws import Draws
from diisjax.modelling.model import Model


def sections(key: Array, model: Model, draws: Draws, level: float) -> Iterator[Section]:
    if isinstance(model, PointProcess):
        yield Picture(estimate(intensity(key, model, draws, level=level)), "the intensity")
