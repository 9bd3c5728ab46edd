"""What a fit says about each site of a map or an image."""

import jax
import numpy as np
from jax import Array
from scipy import special

from diisjax.families.groups import in_group
from diisjax.families.lattices.hidden_potts import HiddenPotts
from diisjax.families.lattices.spins import SpinModel
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.results.estimates import Estimate
from diisjax.results.simulating import impute, thetas_of
from diisjax.runtime.types import Floats

_MOST_VALUES = 2**25


def fitted_probabilities(
    model: Model | Fit, draws: Draws, level: float = 0.95, *, group: str | None = None
) -> Estimate:
    """Each site's probability of +1 or presence, given its neighbours as they were seen.

    A neighbour that was not seen counts as halfway between the two values. For a `Joint`
    model, name a `group`.
    """
    own, draws = in_group(model, draws, group, SpinModel, "an Autologistic or an Ising model")  # type: ignore[type-abstract]
    theta = thetas_of(own, draws, None, max(min(_MOST_VALUES // own.spins.size, 2000), 100))
    state = own.sites.lay_out(own.spins.reshape(-1, 1), 0)
    fields = np.asarray(jax.jit(type(own).local_fields)(own, theta, state))[own.sites.slot_of_site]
    chances = special.expit(2 * fields.T).reshape(len(theta), *own.spins.shape)
    places = getattr(own, "coordinates", None)
    return Estimate.of("each site's probability", own.with_blanks(chances), level, places=places)


def label_probabilities(
    key: Array, model: Model | Fit, draws: Draws, n: int | None = None, *, group: str | None = None
) -> Floats:
    """[sites..., labels]: the share of `n` images from `impute` in which a site has each label.

    For a `Joint` model, name a `group`.
    """
    own, draws = in_group(model, draws, group, HiddenPotts, "a HiddenPotts model")
    labels = np.asarray(impute(key, own, draws, n))
    shares = np.stack([np.mean(labels == k, 0) for k in range(own.n_colors)], -1)
    return np.where(np.isnan(labels[0])[..., None], np.nan, shares)
