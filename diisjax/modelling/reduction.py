"""From a model to what the engine sees of it: arrays, the prior and the form of the likelihood."""

from collections.abc import Callable

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from diisjax.modelling.model import Model, Posterior
from diisjax.normalizer.reduced import ReducedModel
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import EmulatedNormalizer, ExactNormalizer, Normalizer, Target
from diisjax.runtime.types import certain


class Summed(eqx.Module):
    """It stands in the place of a surrogate where the model's own exact sum is used."""


class BoundFunction(eqx.Module):
    """`function` with `subject` as its first argument, as a pytree that the cache can name."""

    function: Callable[..., Array] = eqx.field(static=True)
    subject: PyTree

    def __call__(self, *arguments: object) -> Array:
        return self.function(self.subject, *arguments)


def reduced(model: Model) -> ReducedModel:
    return ReducedModel(model.prior.unlabelled(), model.form, model.observed, model.is_complete)


def _log_normalizer(model: Model, theta: Array, may_round: bool) -> Array:
    exact = certain(model.exact_sum)
    if may_round and exact.rounded is not None:
        return exact.rounded(theta)
    return exact.log_normalizer(theta)


def normalizer_of(model: Model, found: Surrogate | Summed) -> Normalizer:
    """Only an exact sum keeps the model itself, since its terms are the model's own."""
    if isinstance(found, Surrogate):
        return EmulatedNormalizer(reduced(model), found)
    return ExactNormalizer(reduced(model), BoundFunction(_log_normalizer, model))


def target_of(model: Posterior, *found: Surrogate | Summed | None) -> Target:
    """The posterior, given what was found for the denominator and for any numerator.

    With nothing found, it is the prior.
    """
    known = [one for one in found if one is not None]
    normalizers: list[Normalizer] = []
    if known:
        assert isinstance(model, Model)
        normalizers = list(map(normalizer_of, model.normalized(), known))
    return Target(model.prior.unlabelled(), model.prior_factor, *normalizers)
