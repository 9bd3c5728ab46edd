"""One run of a NumPyro model, in which each sample site takes its value from the real line.

A site with a location and a scale is centred only as far as the data pins it down: its coordinate
is the standard score under the normal that its law and a normal likelihood would give. That removes
a hierarchy's funnel, both where groups have much data and where they have little.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import constraints, transforms
from numpyro.primitives import Message, Messenger

from diisjax.models import laws
from diisjax.models.laws import Parameter
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import TINY

_LOCATED = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic, dist.LogNormal)


class Centring(NamedTuple):
    """A normal likelihood for each coordinate. Zeros leave every site non-centred."""

    precision: Array
    pull: Array  # The precision times the mean. For an angle, its centre.


class Site(NamedTuple):
    law: dist.Distribution
    z: Array
    inner: Array  # On the scale of its location, or else `z`.
    value: Array  # An angle is continuous here, and may leave (-pi, pi).


def is_angle(law: dist.Distribution) -> bool:
    return laws.core(law).support is constraints.circular


def wrapped(angle: Array) -> Array:
    return (angle + math.pi) % (2 * math.pi) - math.pi


def _normal_part(
    law: dist.Distribution, centring: Centring
) -> tuple[transforms.Transform, transforms.Transform] | None:
    """From `z` to the location's scale, and from there to the value."""
    core, (precision, pull) = laws.core(law), centring
    if isinstance(core, dist.MultivariateNormal) and len(law.shape()) == 1:
        factor = jnp.linalg.cholesky(core.precision_matrix + jnp.diag(precision))
        root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
        mean = root.T @ (root @ (core.precision_matrix @ core.loc + pull))
        lower = jnp.linalg.cholesky(root.T @ root)
        return transforms.LowerCholeskyAffine(mean, lower), transforms.IdentityTransform()
    if not isinstance(core, _LOCATED):
        return None
    variance = core.scale**2 / (1 + precision * core.scale**2)
    mean = core.loc + variance * (pull - precision * core.loc)
    return transforms.AffineTransform(mean, jnp.sqrt(variance)), transforms.biject_to(core.support)


class Run(Messenger):
    """Sites in `given` take those values, and the others theirs from `z`, or else from zeros."""

    def __init__(
        self,
        parameters: tuple[Parameter, ...],
        z: Array | None = None,
        centring: Centring | None = None,
        given: Mapping[str, Array] | None = None,
    ) -> None:
        super().__init__()
        self.parameters = {parameter.name: parameter for parameter in parameters}
        self.z, self.centring, self.given = z, centring, given or {}
        self.sites: dict[str, Site] = {}
        self.values: dict[str, Array] = {}  # With those of deterministic sites.
        self.log_density = self.log_jacobian = jnp.zeros(())
        self.has_factors, self.used = False, 0

    def of(self, program: Callable[[], object]) -> "Run":
        with self:
            program()
        return self

    def process_message(self, msg: Message) -> None:
        name = msg.get("name", "")
        if msg["type"] not in ("sample", "deterministic"):
            return
        msg["stop"] = True  # An enclosing NumPyro model must not see these sites.
        if msg["type"] == "deterministic":
            self.values[name] = jnp.asarray(msg["value"], float)
            return
        if name in self.values:
            raise InputError(f"The prior has two sites named {name!r}. Rename one.")
        law = self._shaped(name, msg["fn"])
        if msg["is_observed"]:
            self.has_factors = True
        elif laws.is_fixed(law):
            msg["value"] = self.values[name] = jnp.broadcast_to(laws.core(law).v, law.shape()) * 1.0
            return
        else:
            self.sites[name] = site = self._site(name, law)
            self.values[name] = site.value
            msg["value"] = wrapped(site.value) if is_angle(law) else site.value
        self.log_density += jnp.sum(
            law.log_prob(msg["value"]) * (1 if msg["scale"] is None else msg["scale"])
        )

    def _shaped(self, name: str, law: dist.Distribution) -> dist.Distribution:
        if not isinstance(law, dist.Distribution):
            raise InputError(
                f"The site {name!r} needs a NumPyro distribution, not {type(law).__name__}. "
                "SpikeAndSlab goes in a dict of priors, and not beside a NumPyro model."
            )
        is_scalar = name in self.parameters and not law.shape()
        return law.expand(self.parameters[name].shape) if is_scalar else law

    def _next(self, shape: tuple[int, ...]) -> tuple[Array, Centring]:
        own = slice(self.used, self.used + math.prod(shape))
        self.used = own.stop
        z, *centring = (
            jnp.zeros(shape) if whole is None else whole[own].reshape(shape)
            for whole in (self.z, *(self.centring or (None, None)))
        )
        return z, Centring(*centring)

    def _angle(self, name: str, law: dist.Distribution) -> Site:
        """Free to wind until it has a centre, and then cut opposite to that."""
        z, (is_cut, centre) = self._next(law.shape())
        if name in self.given:
            turn = wrapped(self.given[name] - centre)
            z = jnp.where(is_cut, jnp.arctanh(turn / (math.pi + 1e-12)), turn)
        log_slope = np.log(4 * math.pi) - 2 * jnp.logaddexp(z, -z)
        self.log_jacobian += (is_cut * log_slope).sum()
        return Site(law, z, z, centre + jnp.where(is_cut, math.pi * jnp.tanh(z), z))

    def _site(self, name: str, law: dist.Distribution) -> Site:
        if is_angle(law):
            return self._angle(name, law)
        try:
            outer = transforms.biject_to(law.support)
        except NotImplementedError:
            raise InputError(
                f"The site {name!r} has the support {law.support}, which no map from the real line "
                "reaches. Sum a discrete site out, and write a direction as angles."
            ) from None
        z, centring = self._next(tuple(outer.inverse_shape(law.shape())))
        inner: transforms.Transform = transforms.IdentityTransform()
        if name in self.parameters and self.parameters[name].rising:
            inner = transforms.OrderedTransform()
        else:
            inner, outer = _normal_part(law, centring) or (inner, outer)
        if name in self.given:
            z = jnp.nan_to_num(inner.inv(outer.inv(self.given[name] + TINY)), posinf=0, neginf=0)
        middle = inner(z)
        value = outer(middle)
        self.log_jacobian += inner.log_abs_det_jacobian(z, middle).sum()
        self.log_jacobian += outer.log_abs_det_jacobian(middle, value).sum()
        return Site(law, z, middle, value)
