"""What the report says of a point pattern."""

from collections.abc import Iterator

from jax import Array

from diisjax.drawing.estimates import estimate
from diisjax.families.family import Picture, Section, Statement, stated
from diisjax.families.points.pattern_model import PatternModel
from diisjax.families.points.process import PointProcess
from diisjax.families.points.results import intensity
from diisjax.inference.draws import Draws
from diisjax.modelling.model import Model


def statement(model: PatternModel) -> Statement:
    name = "a Gibbs point process" if isinstance(model, PointProcess) else "a Strauss process"
    found = stated(
        model,
        name,
        f"The statistics are: {', '.join(model.statistic_names)}.",
        f"The modelled window has an area of {float(model.region.area):.6g}.",
    )
    if not isinstance(model, PointProcess) or model.trend is None:
        return found
    # The trend is quoted like the interaction, so that the paragraph on the methods has it too.
    trend = model.trend.design.text
    details = [line for line in found.details if trend not in line]
    return found._replace(written={**found.written, "trend": trend}, details=details)


def sections(key: Array, model: Model, draws: Draws, level: float) -> Iterator[Section]:
    if isinstance(model, PointProcess):
        yield Picture(estimate(intensity(key, model, draws, level=level)), "the intensity")
