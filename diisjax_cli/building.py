"""From what the user typed to a model."""

import numpy as np
import numpyro.distributions as dist

from diisjax import InputError, SpikeAndSlab, models
from diisjax.families.family import family_of
from diisjax.files.readers.priors import parse_priors
from diisjax.modelling.model import Model
from diisjax.priors.programs.hierarchy import build_prior
from diisjax_cli.families import Groups, Request, resolved


def build_model(request: Request) -> Model:
    prior = parse_priors(request.priors)
    model = resolved(request.command.build)(request.file, prior, request.reading, **request.options)
    if isinstance(model, Groups):
        model = models.Joint(model.models, model.differ, prior)
    return _with_selection(model) if request.select else model


def _with_selection(model: Model) -> Model:
    """With a spike at 0 beside the prior of each element that its family lets be selected."""
    selectable = family_of(model).selectable(model)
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
        chosen[name] = SpikeAndSlab(slab, np.where(may_be_zero, 0.5, 1))
    return model.replaced(prior=build_prior(list(prior.parameters), current, chosen))
