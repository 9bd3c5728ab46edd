"""Annuli in the transported space: a proposal for each, its mass, and bounds on pi / q."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.runtime import rng
from diisjax.runtime.blocks import Communicator, map_blocks
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import on_host, repeat, stage
from diisjax.runtime.types import Count, Flag, Floats
from diisjax.samplers.population import LogDensity
from diisjax.samplers.transport import Transport, through_diffeomorphism

DOUBLINGS = 3  # Of M. The default annuli then reach ten million sd.
_FIRST_COUNT = 32
NEGLIGIBLE = 2e-5  # Mass outside: a fifth of a draw in 10,000.
_CHUNK = 2048  # Points whose weights are taken at once.


class Shells(eqx.Module):
    """Annulus i lies between `radii[i]` and `radii[i + 1]`.

    Its proposal has a uniform direction and a radius with density r^(power[i] - 1); a power equal
    to the dimension is the uniform distribution.
    """

    radii: Floats
    power: Floats
    span: Floats  # 1 - (inner radius / outer radius)^power
    diffeomorphism: float | None = eqx.field(static=True, default=None)

    @classmethod
    def build(
        cls,
        size: int,
        fixed: tuple[float, float, int] | None = None,
        tilted: bool = True,
        diffeomorphism: float | None = None,
    ) -> "Shells":
        """With room for the doublings. `fixed` is the first radius, the step and the count."""
        if fixed is None:
            # Equal steps across a normal's bulk; beyond, equal ratios, to reach heavy tails.
            bulk = np.linspace(max(size**0.5 - 3.5, 0.4), size**0.5 + 4, _FIRST_COUNT)
            growth = 1 + 0.06 / max(1, size / 4) ** 0.5
            tail = bulk[-1] * growth ** np.arange(1, _FIRST_COUNT * (2**DOUBLINGS - 1) + 1)
            radii = np.concatenate([[0], bulk, tail])
        else:
            radii = np.append(0, fixed[0] + fixed[1] * np.arange(fixed[2] * 2**DOUBLINGS))
        power = np.full(len(radii) - 1, float(size))
        if tilted:
            middle = (radii[1:-1] + radii[2:]) / 2
            power[1:] = np.where(middle < size**0.5 + 4, size - middle**2, -2)
            power[np.abs(power) < 1e-3] = 1e-3
        return cls(radii, power, 1 - (radii[:-1] / radii[1:]) ** power, diffeomorphism)


class Proposer(eqx.Module):
    target: LogDensity
    transport: Transport
    shells: Shells

    def propose(self, key: rng.Key, annulus: Array, quantile: Array) -> tuple[Array, Array]:
        """A point `z` in each given annulus, and log(pi / q) there. `quantile` sets the radius."""
        size = len(self.transport.shift)
        shells = self.shells
        outer, power, span = shells.radii[1:], shells.power, shells.span
        log_at_rim = jnp.log(power / span) - size * jnp.log(outer)
        outer, power, span, log_at_rim = (
            take(part, annulus) for part in (outer, power, span, log_at_rim)
        )
        log_inward = jnp.log(1 - quantile * span) / power
        log_proposal = (power - size) * log_inward + log_at_rim

        direction = rng.normal(key, (len(quantile), size))
        length = outer * jnp.exp(log_inward) * lax.rsqrt(direction**2 @ jnp.ones(size))
        z, log_jacobian = self.transport(direction * length[:, None])
        if self.shells.diffeomorphism is None:
            return z, self.target(z) + log_jacobian - log_proposal
        z, log_stretch = through_diffeomorphism(z, self.shells.diffeomorphism)
        return z, (self.target(z) - log_stretch) - (log_proposal - log_jacobian - log_stretch)


class Annuli(NamedTuple):
    """Arrays have an entry for each possible annulus; those past `count` have no mass."""

    count: Count  # type: ignore[assignment]  # It hides tuple.count.
    log_mass: Array
    log_lower: Array  # Bounds on pi / q.
    log_upper: Array
    relative_variance: Array  # Of each mass.
    mass_error: Array  # The standard error of the masses together, as a share of the whole.
    mass_outside: Array
    cost: Array  # Expected moves a draw.


@dataclasses.dataclass(frozen=True)
class _Measure:
    points: int

    @property
    def is_light(self) -> bool:
        return self.points <= 512

    def __call__(self, annulus: Array, key: rng.Key, proposer: Proposer) -> Array:
        chunks = math.ceil(self.points / _CHUNK)
        each = math.ceil(self.points / chunks)

        def chunk(index: Array) -> Array:
            jitter = rng.uniform(rng.fold_in(key, annulus, index, 0), (each,))
            strata = (jitter + np.arange(each)) / each
            which = jnp.full(each, annulus)
            return proposer.propose(rng.fold_in(key, annulus, index, 1), which, strata)[1]

        log_weights = jnp.maximum(lax.map(chunk, jnp.arange(chunks)).ravel(), -1e200)
        peak = log_weights.max()
        weights = jnp.exp(log_weights - peak)
        mean = weights.mean()
        variance = ((weights**2).mean() / mean**2 - 1) / len(weights)
        return jnp.array([peak + jnp.log(mean), log_weights.min(), peak, variance])


@stage()
def _extend(annuli: Annuli, found: Array, added: Count, margin: float) -> Annuli:
    """Append the first `added` rows of `found`."""
    index = jnp.arange(len(found))
    count = annuli.count + added
    widen = jnp.log(margin) * np.array([0, -1, 1, 0])
    fresh = (index >= annuli.count) & (index < count)
    table = jnp.where(fresh, (found[index - annuli.count] + widen).T, jnp.array(annuli[1:5]))
    log_mass, log_lower, log_upper, variance = table
    scaled = jnp.exp(log_mass - log_mass.max())
    share, log_total = scaled / scaled.sum(), log_mass.max() + jnp.log(scaled.sum())

    # What lies beyond is extrapolated from how the outermost annuli's mass falls off.
    group = (count - 1 - index) // jnp.maximum(count // 8, 1)
    last, before = (group == np.arange(2)[:, None]) @ share
    decay = jnp.minimum(last / (before + 1e-300), 0.99)
    return Annuli(
        count,
        log_mass,
        log_lower,
        log_upper,
        variance,
        jnp.sqrt(share**2 @ jnp.maximum(variance, 0)),
        jnp.where(log_total > -1e199, jnp.minimum(last * decay / (1 - decay), 1), 1),
        jnp.exp(log_upper - log_total).sum(),
    )


def doubled(
    key: rng.Key,
    proposer: Proposer,
    annuli: Annuli,
    points: int,
    margin: float,
    communicator: Communicator,
) -> Annuli:
    """Measure the first M annuli, or as many again as there are."""
    room, done = len(proposer.shells.power), on_host(annuli.count)
    added = done + np.int64(room // 2**DOUBLINGS) * (done == 0)
    found = map_blocks(
        _Measure(points), (key, proposer), room, communicator, first=done, count=added
    )
    return _extend(annuli, found, added, margin)


def survey(
    key: rng.Key,
    proposer: Proposer,
    points: int,
    margin: float,
    communicator: Communicator,
    negligible: float = NEGLIGIBLE,
) -> Annuli:
    """Measure the first M annuli, and double M until the mass outside is `negligible`."""
    room = len(proposer.shells.power)

    def unfinished(annuli: Annuli) -> Flag:
        count, outside = on_host((annuli.count, annuli.mass_outside))
        return (count == 0) | ((count < room) & (outside > negligible))

    nothing, one = np.full(room, -np.inf), np.float64(1)
    empty = Annuli._make([np.int64(0), nothing, nothing, nothing, np.zeros(room), one, one, one])
    return repeat(
        unfinished,
        lambda annuli: doubled(key, proposer, annuli, points, margin, communicator),
        empty,
        key,
        proposer,
    )
