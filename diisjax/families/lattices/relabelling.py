"""Labels that rise in the first channel's mean, where there are several channels."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diisjax.priors import distributions
from diisjax.priors.prior import Prior
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints, Real


class Relabelled(Prior):
    """A prior that treats all labels alike. One of the equal modes is fitted, and each draw is
    sorted. To cut the prior down instead would lose a part of that mode wherever two labels are
    close in the first channel."""

    _: dataclasses.KW_ONLY
    centres: Floats  # [labels, channels]: the means in the mode that is fitted.

    @classmethod
    def of(cls, prior: Prior, centres: Floats) -> Prior:
        """`prior` itself, if it tells the labels apart."""
        if type(prior) is not Prior and not isinstance(prior, cls):
            return prior
        for p in prior.parameters[1:]:
            distribution = prior.distributions[p.name]
            leaves = [
                leaf
                for leaf in jax.tree.leaves(distribution)
                if np.size(leaf) == centres.size == p.size
            ]
            if distributions.core(distribution).event_shape or any(
                np.ptp(x.reshape(centres.shape), axis=0).any() for x in leaves
            ):
                return prior
        fields = {field.name: getattr(prior, field.name) for field in dataclasses.fields(Prior)}
        return cls(**fields, centres=centres)

    def _means(self, params: Mapping[str, Floats]) -> Floats:
        return params["mean"].reshape(*params["mean"].shape[:-1], *self.centres.shape)

    def _permuted(self, params: Mapping[str, Floats], order: Ints) -> dict[str, PyTree]:
        xp = numpy_for(dict(params), order)

        def one(values: Floats) -> Floats:
            by_label = values.reshape(*order.shape, -1)
            return xp.take_along_axis(by_label, order[..., None], -2).reshape(values.shape)

        is_by_label = [p.name for p in self.parameters if p.size == self.centres.size]
        return {name: one(own) if name in is_by_label else own for name, own in params.items()}

    def _as_fitted(self, params: Mapping[str, Floats]) -> dict[str, Floats]:
        xp, unit = numpy_for(dict(params), self.centres), self.centres.std(0) + 1e-300
        gaps = (self._means(params)[..., None, :, :] - self.centres[:, None]) / unit
        nearest, own = (gaps**2).sum(-1).argmin(-1), np.arange(len(self.centres))
        is_clear = xp.all(xp.sort(nearest, -1) == own, -1, keepdims=True)
        return self._permuted(params, xp.where(is_clear, nearest, own))

    def values(self, z: Array) -> dict[str, Array]:
        params = super().values(z)
        return self._permuted(params, jnp.argsort(self._means(params)[..., 0], -1))

    def thetas(self, params: Mapping[str, Floats]) -> Floats:
        return super().thetas(self._as_fitted(params))

    def pack(self, params: Mapping[str, Floats]) -> Array:
        return super().pack(self._as_fitted(self.unpack(super().pack(params))))

    def jacobian_constant(self) -> Real:
        """Each of the equal modes adds as much to the evidence."""
        return super().jacobian_constant() + math.lgamma(len(self.centres) + 1)

    def choices(self) -> dict[str, object]:
        return super().choices() | {"centres": self.centres}

    def with_choices(self, choices: Mapping[str, Floats]) -> Self:
        return dataclasses.replace(super().with_choices(choices), centres=choices["centres"])
