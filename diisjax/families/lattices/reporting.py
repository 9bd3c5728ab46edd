"""What the report says of each site."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from diisjax.drawing.estimates import estimate
from diisjax.families.family import Picture, Section, Statement, stated
from diisjax.families.lattices.autologistic import Autologistic
from diisjax.families.lattices.correlograms import adjacency_of
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.pictures import labels
from diisjax.families.lattices.results import fitted_probabilities
from diisjax.families.lattices.sited import SitedModel
from diisjax.families.lattices.spins import SpinModel
from diisjax.inference.draws import Draws
from diisjax.modelling.model import Model
from diisjax.results.simulating import impute
from diisjax.runtime.staging import on_host

_LABEL_IMAGES = 64  # More make each label's probability finer, and each costs a simulation.
_NAMES = {
    "Ising": "an Ising model",
    "Potts": "a Potts model",
    "HiddenPotts": "a hidden Potts model",
    "AutologisticChain": "an autologistic chain",
}


def _autologistic(model: Autologistic, neighbours: str) -> Statement:
    name, y = "an autologistic regression", "0/1" if model.is_zero_one else "-1/+1"
    density = f"log f = sum(y_i x_i . coef) + coupling * sum(y_i y_j over the edges), y = {y}."
    details = [neighbours]
    if model.centring is not None:
        name = "a centred autologistic regression"
        density = (
            "log f = sum(y_i (x_i . coef - coupling * sum(mu_j over i's neighbours))) + coupling * "
            "sum(y_i y_j over the edges), with y = 0/1 and mu = logistic(x . coef)."
        )
    if model.weights is not None:
        details.append(
            "Each graph has its own coupling. A product y_i y_j is multiplied by any weight of its "
            "edge, and counts once for each arc of a directed graph."
        )
    if model.offset is not None:
        details.append("An offset is added to x . coef.")
    return stated(model, name, *details, density=density)


def statement(model: SitedModel) -> Statement:
    sites = on_host(model.sites)
    ties = adjacency_of(sites)
    neighbours = (
        f"The {sites.is_site.sum(dtype=int):,} sites form {ties.nnz // 2:,} pairs of neighbours."
    )
    if isinstance(model, Autologistic):
        return _autologistic(model, neighbours)
    if sites.lattice is not None:
        ends = np.array(np.unravel_index(ties.nonzero(), sites.lattice))
        is_periodic = np.any(abs(ends[:, 0] - ends[:, 1]) > 1)
        neighbours += f" The boundary is {'periodic' if is_periodic else 'free'}."
    return stated(model, _NAMES.get(type(model).__name__, "a lattice model"), neighbours)


def sections(key: Array, model: Model, draws: Draws, level: float) -> Iterator[Section]:
    if isinstance(model, HiddenPotts) and model.sites.lattice:
        images = impute(key, model, draws, min(_LABEL_IMAGES, draws.shape[0]))
        yield Picture(labels(images), "the labels")
    elif isinstance(model, SpinModel):
        yield Picture(estimate(fitted_probabilities(model, draws, level)), "fitted probabilities")
