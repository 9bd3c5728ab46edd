"""What the report says of a network."""

from collections.abc import Iterator

from jax import Array

from diisjax.families.family import Section, Statement, stated
from diisjax.families.networks.model import ERGM
from diisjax.families.networks.results import marginal_effects
from diisjax.families.networks.valued.model import ValuedERGM
from diisjax.inference.draws import Draws

_DENSITY = "log f = the sum of each coefficient times its term's statistic, as statnet defines it."


def statement(model: ERGM) -> Statement:
    name, density = "an exponential random graph model", _DENSITY
    details = [f"The statistics are: {', '.join(model.statistic_names)}."]
    if isinstance(model, ValuedERGM):
        name = f"a valued exponential random graph model with a {model.reference} reference"
        density = _DENSITY.replace("=", "= the log of the reference measure +")
    elif model.collection is not None and model.collection.carried is not None:
        name = "a separable temporal exponential random graph model"
    elif model.collection is not None and model.collection.waves is not None:
        name = "a temporal exponential random graph model"
    if "temporal" in name:
        details.append("Each wave is modelled given the ones before it.")
    if not model.source.written:
        details.append("This fit's file is too old to hold the formula and any constraints.")
    return stated(model, name, *details, density=density)


def sections(key: Array, model: ERGM, draws: Draws, level: float) -> Iterator[Section]:
    if not model.space.conserved:  # Under such a constraint, no tie can change alone.
        yield marginal_effects(model, draws, level)
