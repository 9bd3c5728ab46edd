"""From what the user typed to a model."""

from collections.abc import Mapping, Sequence

import numpy as np
import numpyro.distributions as dist

from diisjax import InputError, SpikeAndSlab, models
from diisjax.families.family import family_of
from diisjax.families.groups import difference_labels
from diisjax.files.readers.priors import parse_priors
from diisjax.modelling.model import Model
from diisjax.priors.programs.hierarchy import build_prior
from diisjax_cli.families import Groups, Request, resolved


def build_model(request: Request) -> Model:
    prior = parse_priors(request.priors)
    model = resolved(request.command.build)(request.file, prior, request.reading, **request.options)
    blocks: dict[str, Sequence[str] | None] = {}
    if isinstance(model, Groups):
        for name, labels in model.selected.items():
            own = difference_labels(labels, range(len(labels)), list(model.models))
            blocks[f"{name}_difference"] = own
        model = models.Joint(model.models, model.differ, prior)
    return _with_selection(model, blocks) if request.select or blocks else model


def _with_selection(model: Model, blocks: Mapping[str, Sequence[str] | None]) -> Model:
    """With a spike at 0 beside the prior of each element that its family lets be selected, and of
    any further parameters' `blocks`."""
    selectable = family_of(model).selectable(model) | {name: [True] for name in blocks}
    if not selectable:
        raise InputError(
            f"--select finds no edge or coefficient to select in {type(model).__name__}."
        )
    prior = model.prior
    current = prior.as_given()
    chosen = {name: own for name, own in current.items() if name not in prior.defaulted}
    for name, may_be_zero in selectable.items():
        slab = current[name]
        if slab.event_shape:  # A slab has independent elements.
            slab = dist.Normal(slab.mean, np.sqrt(slab.variance))
        chosen[name] = SpikeAndSlab(slab, np.where(may_be_zero, 0.5, 1), blocks.get(name))
    return model.replaced(prior=build_prior(list(prior.parameters), current, chosen))
