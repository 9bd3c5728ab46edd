"""One run of a NumPyro model, in which each sample site takes its value from the real line.

A site with a location and a scale is centred only as far as the data pins it down: its coordinate
is the standard score under the normal that its distribution and a normal likelihood would give.
That removes a hierarchy's funnel, both where groups have much data and where they have little.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.nn import softplus
from jax.scipy.linalg import solve_triangular
from numpyro import handlers
from numpyro.distributions import constraints, transforms
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Message, Messenger

from diisjax.priors import distributions, supports
from diisjax.priors.distributions import Parameter
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import TINY
from diisjax.runtime.staging import is_traced
from diisjax.runtime.types import Flag, Real

_LOCATED = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic, dist.LogNormal)
_NOT_FOLLOWED = {
    "control_flow": "The prior has sites inside NumPyro's scan or cond. Write a Python loop.",
    "prng_key": (
        "The prior asks for a random key, as a site does that handlers.block hides. Draw every "
        "random value with numpyro.sample, and hide none."
    ),
    "mutable": "The prior has a mutable site, which only SVI updates. Write it as a constant.",
}


class Centring(NamedTuple):
    """A normal likelihood for each coordinate. Zeros leave every site non-centred."""

    precision: Array
    pull: Array  # The precision times the mean. For an angle, its centre.


class Site(NamedTuple):
    distribution: dist.Distribution
    z: Array
    inner: Array  # On the scale of its location, or else `z`.
    value: Array  # An angle is continuous here, and may leave (-pi, pi).


def is_angle(distribution: dist.Distribution) -> bool:
    return distributions.core(distribution).support is constraints.circular


def _is_constant(values: Real, constant: float) -> bool:
    return not is_traced(values) and bool(np.all(np.asarray(values) == constant))


def wrapped(angle: Array) -> Array:
    return (angle + math.pi) % (2 * math.pi) - math.pi


def _normal_part(
    distribution: dist.Distribution, centring: Centring
) -> tuple[transforms.Transform, transforms.Transform] | None:
    """From `z` to the location's scale, and from there to the value."""
    core, (precision, pull) = distributions.core(distribution), centring
    if isinstance(core, dist.MultivariateNormal) and len(distribution.shape()) == 1:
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


def has_box_support(distribution: dist.Distribution) -> bool:
    """Whether each element ranges over the real line, a half-line or an interval."""
    support = distributions.core(distribution).support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    has_end = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    is_box = has_end or isinstance(support, type(constraints.real))
    return is_box and not support.is_discrete and not is_angle(distribution)


class _Box(NamedTuple):
    """NumPyro's maps from the real line, for ends that may be infinite in some elements."""

    low: Array
    high: Array

    def _pieces(self) -> tuple[list[Array], Array, Array]:
        """Which elements have both ends, only the lower, or only the upper; and finite ends."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low = jnp.where(has_low, self.low, 0)
        return [has_low & has_high, has_low, has_high], low, jnp.where(has_high, self.high, low + 1)

    def __call__(self, z: Array) -> Array:
        kinds, low, high = self._pieces()
        distance = jnp.exp(jnp.where(kinds[1] ^ kinds[2], z, 0))
        between = low + (high - low) * transforms.SigmoidTransform()(z)
        return jnp.select(kinds, [between, low + distance, high - distance], z)

    def inv(self, value: Array) -> Array:
        kinds, low, high = self._pieces()
        above, below = jnp.log(value - low), jnp.log(high - value)
        return jnp.select(kinds, [above - below, above, below], value)

    def log_abs_det_jacobian(self, z: Array, value: Array) -> Array:
        kinds, low, high = self._pieces()
        width = jnp.where(kinds[0], high - low, 1)
        return jnp.select(kinds, [jnp.log(width) - softplus(z) - softplus(-z), z, z], 0.0)


class Run(Messenger):
    """Sites in `given` take those values, and the others theirs from `z`, or else from zeros.

    This handler only chooses the values. NumPyro computes their density, so that plates, masks,
    scales and all its other handlers mean what they mean there.
    """

    def __init__(
        self,
        parameters: tuple[Parameter, ...],
        z: Array | None = None,
        centring: Centring | None = None,
        given: Mapping[str, Array] | None = None,
        trusts_numpyros_supports: Flag = False,
    ) -> None:
        super().__init__()
        self.parameters = {parameter.name: parameter for parameter in parameters}
        self.z, self.centring, self.given = z, centring, given or {}
        self.trusts_numpyros_supports = trusts_numpyros_supports
        self.sites: dict[str, Site] = {}
        self.values: dict[str, Array] = {}  # With those of deterministic and fixed sites.
        self.log_densities: dict[str, Array] = {}  # With those of factors and observed sites.
        self.log_jacobian = jnp.zeros(())
        self.is_reweighted = False  # Whether a factor or a scale changes the total mass.
        self.held_at_first_value: list[str] = []  # The names given to `numpyro.param`.
        self.used = 0

    @property
    def log_density(self) -> Array:
        return sum(self.log_densities.values(), jnp.zeros(()))

    def of(self, program: Callable[[], object]) -> "Run":
        def placed() -> None:
            with self:
                program()

        with handlers.block():  # An enclosing NumPyro model must not see these sites.
            self.log_densities = compute_log_probs(placed, (), {}, {})[0]
        return self

    def process_message(self, msg: Message) -> None:
        name, kind = msg.get("name", ""), msg["type"]
        if kind in _NOT_FOLLOWED and msg.get("value") is None:
            raise InputError(_NOT_FOLLOWED[kind])
        if kind == "plate" and msg["value"] is None:
            raise InputError(
                f"The prior's plate {name!r} subsamples, which would make its density random. "
                "Leave out subsample_size."
            )
        if kind == "param":
            self.held_at_first_value.append(name)
        if kind in ("sample", "deterministic") and name in self.values:
            raise InputError(f"The prior has two sites named {name!r}. Rename one.")
        if kind == "deterministic":
            self.values[name] = jnp.asarray(msg["value"], float)
        elif kind == "sample":
            self._place(name, msg)

    def _place(self, name: str, msg: Message) -> None:
        distribution, scale = self._shaped(name, msg), msg["scale"]
        self.is_reweighted |= msg["is_observed"] or not (scale is None or _is_constant(scale, 1))
        if msg["is_observed"]:
            # NumPyro cannot compare a NumPy value with the traced ends of a support.
            msg["value"] = value = jnp.asarray(msg["value"])
            if name in self.parameters:
                shape = value.shape or self.parameters[name].shape
                self.values[name] = jnp.broadcast_to(value.astype(float), shape)
        elif msg["value"] is not None:
            raise InputError(
                f"A handler such as substitute sets the site {name!r}, which NumPyro would draw "
                "all the same. To hold it at that value, make it a Delta."
            )
        elif distributions.is_fixed(distribution):
            self.is_reweighted |= not _is_constant(distributions.core(distribution).log_density, 0)
            msg["value"] = self.values[name] = (
                jnp.broadcast_to(distributions.core(distribution).v, distribution.shape()) * 1.0
            )
        else:
            self.sites[name] = site = self._site(name, distribution)
            self.values[name] = site.value
            msg["value"] = wrapped(site.value) if is_angle(distribution) else site.value

    def _shaped(self, name: str, msg: Message) -> dist.Distribution:
        """The site's distribution, with the shape of its value."""
        if not isinstance(distribution := msg["fn"], dist.Distribution):
            raise InputError(
                f"The site {name!r} needs a NumPyro distribution, not "
                f"{type(distribution).__name__}."
            )
        distribution = distribution.expand_by(msg["kwargs"].get("sample_shape", ()))
        is_scalar = name in self.parameters and not distribution.shape()
        return distribution.expand(self.parameters[name].shape) if is_scalar else distribution

    def _onto_support(self, name: str, distribution: dist.Distribution) -> transforms.Transform:
        core = distributions.core(distribution)
        if has_box_support(distribution) and not (
            distributions.is_known(distribution) or core.event_shape
        ):
            both = supports.declared_ends(name, core), supports.true_ends(name, distribution)
            return _Box(
                *(jnp.where(self.trusts_numpyros_supports, *end) for end in zip(*both, strict=True))
            )
        try:
            return transforms.biject_to(distribution.support)
        except NotImplementedError:
            raise InputError(
                f"The site {name!r} has the support {distribution.support}, which no map from the "
                "real line reaches. Sum a discrete site out, and write a direction as angles."
            ) from None

    def _next(self, shape: tuple[int, ...]) -> tuple[Array, Centring]:
        own = slice(self.used, self.used + math.prod(shape))
        self.used = own.stop
        z, *centring = (
            jnp.zeros(shape) if whole is None else whole[own].reshape(shape)
            for whole in (self.z, *(self.centring or (None, None)))
        )
        return z, Centring(*centring)

    def _angle(self, name: str, distribution: dist.Distribution) -> Site:
        """Free to wind until it has a centre, and then cut opposite to that."""
        z, (is_cut, centre) = self._next(distribution.shape())
        if name in self.given:
            turn = wrapped(self.given[name] - centre)
            z = jnp.where(is_cut, jnp.arctanh(turn / (math.pi + 1e-12)), turn)
        log_slope = np.log(4 * math.pi) - 2 * jnp.logaddexp(z, -z)
        self.log_jacobian += (is_cut * log_slope).sum()
        return Site(distribution, z, z, centre + jnp.where(is_cut, math.pi * jnp.tanh(z), z))

    def _site(self, name: str, distribution: dist.Distribution) -> Site:
        if is_angle(distribution):
            return self._angle(name, distribution)
        outer = self._onto_support(name, distribution)
        shape = (
            distribution.shape()
            if isinstance(outer, _Box)
            else outer.inverse_shape(distribution.shape())
        )
        z, centring = self._next(tuple(shape))
        inner: transforms.Transform = transforms.IdentityTransform()
        if name in self.parameters and self.parameters[name].rising:
            inner = transforms.OrderedTransform()
        else:
            inner, outer = _normal_part(distribution, centring) or (inner, outer)
        if name in self.given:
            z = jnp.nan_to_num(inner.inv(outer.inv(self.given[name] + TINY)), posinf=0, neginf=0)
        middle = inner(z)
        value = outer(middle)
        self.log_jacobian += inner.log_abs_det_jacobian(z, middle).sum()
        self.log_jacobian += outer.log_abs_det_jacobian(middle, value).sum()
        return Site(distribution, z, middle, value)
