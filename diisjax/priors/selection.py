"""A prior under which each element may be exactly 0."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln

from diisjax.inputs import checks
from diisjax.priors import distributions, maps
from diisjax.priors.distributions import Parameter, Priors
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Bools, Floats

_INSIDE = 1e-12  # From the end of a slab's support.
# Stands for infinity in `log_atoms`. No slab's log mass comes near it, and a much larger one would
# leave no digits for the terms that are added to it.
_CERTAIN = 1e6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SpikeAndSlab:
    """A prior under which each element is exactly 0, or else follows `slab`.

    Args:
        slab: a proper NumPyro distribution for each element, with a finite density at 0.
        probability: of the slab. One number; one for each element, where 1 keeps an element in; or
            a NumPyro `Beta`, for one unknown probability that the elements share.
        blocks: a label for each element. Those with the same label are 0 together or not at all,
            and the probability is that of their block. By default each element stands alone, but
            for the interactions of a nominal item with one other item.
    """

    slab: dist.Distribution
    probability: Floats | dist.Beta = 0.5
    blocks: Sequence[str] | None = dataclasses.field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        if self.blocks is not None:
            object.__setattr__(self, "blocks", tuple(map(str, self.blocks)))


class Spike(eqx.Module):
    """Of one parameter."""

    probability: Floats  # Of each element's slab, on average.
    weight: Floats | None  # The sum of a Beta prior's two shapes.
    chosen: tuple[int, ...] = eqx.field(static=True)  # The elements that may be 0.
    blocks: tuple[str, ...] | None = eqx.field(static=True)  # As in `SpikeAndSlab`.

    @classmethod
    def of(cls, parameter: Parameter, given: SpikeAndSlab) -> "Spike":
        name, chance, weight = parameter.name, given.probability, None
        if (
            not isinstance(given.slab, dist.Distribution)
            or distributions.core(given.slab).event_shape
        ):
            raise InputError(f"The slab of {name!r} must be a NumPyro distribution of one element.")
        if parameter.lowest >= 0 or parameter.rising:
            raise InputError(
                f"{name!r} is positive or ordered, and a value of 0 does not leave it out. Use "
                "diisjax.inclusion or diisjax.compare to test it."
            )
        if isinstance(chance, dist.Beta) and not chance.batch_shape:
            weight = distributions.as_array(chance.concentration1 + chance.concentration0)
            chance = chance.concentration1 / weight
        elif isinstance(chance, dist.Distribution):
            raise InputError(f"The probability of {name!r} may have a single Beta as its prior.")
        chance = checks.numeric("probability", chance, None).ravel()
        if len(chance) not in (1, parameter.size):
            raise InputError(f"Give one probability for {name!r}, or {parameter.size}.")
        chance = numpy_for(chance).broadcast_to(chance, parameter.size)
        blocks = parameter.blocks if given.blocks is None else tuple(given.blocks)
        if blocks is not None and len(blocks) != parameter.size:
            raise InputError(f"blocks must have a label for each of {name!r}'s {parameter.size}.")
        if is_traced(chance):
            return cls(chance, weight, tuple(range(parameter.size)), blocks)
        if np.any((chance <= 0) | (chance > 1)):
            raise InputError(f"The probability of {name!r} must be above 0, and at most 1.")
        for element in np.flatnonzero(chance != chance[_firsts(blocks, parameter.size)])[:1]:
            raise InputError(
                f"{parameter.columns[element]} is selected in a block with others. Give all of "
                "them the same probability."
            )
        return cls(chance, weight, tuple(np.flatnonzero(chance < 1).tolist()), blocks)

    @property
    def firsts(self) -> np.ndarray:
        """For each chosen element, the place among those of the first one in its block."""
        labels = self.blocks and [self.blocks[element] for element in self.chosen]
        return _firsts(labels, len(self.chosen))

    @property
    def leaders(self) -> np.ndarray:
        """The place of one chosen element from each block."""
        return np.unique(self.firsts)

    def _of_leaders(self, values: Floats) -> Floats:
        return values if self.blocks is None else values[..., self.leaders]

    def log_mass(self, is_in: Bools) -> Array:
        """Of the indicators [..., chosen]."""
        chance = self._of_leaders(self.probability[np.array(self.chosen, int)])
        is_whole = self.blocks is None or jnp.all(is_in == is_in[..., self.firsts], -1)
        is_in = self._of_leaders(is_in)
        if self.weight is None:
            total = jnp.where(is_in, jnp.log(chance), jnp.log1p(-chance)).sum(-1)
        else:
            a, b, count = self.weight * chance[0], self.weight * (1 - chance[0]), is_in.sum(-1)
            total = betaln(a + count, b + len(chance) - count) - betaln(a, b)
        return jnp.where(is_whole, total, -jnp.inf)

    def log_odds(self, is_in: Bools | None = None) -> Array:
        """For each chosen element, those of its block's slab: given the other blocks' indicators,
        or on average."""
        chance = self.probability[np.array(self.chosen, int)]
        if self.weight is not None and is_in is not None:
            others = self._of_leaders(is_in).sum(-1, keepdims=True) - is_in
            chance = (self.weight * chance + others) / (self.weight + len(self.leaders) - 1)
        return jax.scipy.special.logit(chance)

    def draw(self, keys: Array, count: int, beside: Array | None) -> Array:
        """Indicators [count, elements]. A shared probability is drawn given any values `beside`."""
        chance, size = self.probability, len(self.probability)
        if self.weight is not None:
            a, b = self.weight * chance[0], self.weight * (1 - chance[0])
            if beside is not None:
                sizes = jnp.abs(jnp.asarray(self._of_leaders(beside)))
                a, b = a + (sizes > 0).sum(1)[:, None], b + (sizes == 0).sum(1)[:, None]
            chance = jax.random.beta(keys[0], a, b, (count, 1))
        return jax.random.uniform(keys[1], (count, size))[:, _firsts(self.blocks, size)] < chance


def _firsts(labels: Sequence[str] | None, count: int) -> np.ndarray:
    """For each element, the place of the first one with its label."""
    if labels is None:
        return np.arange(count)
    places: dict[str, int] = {}
    return np.array([places.setdefault(label, place) for place, label in enumerate(labels)], int)


class Bounds(NamedTuple):
    low: Floats
    high: Floats


class Selection(Prior):
    """The elements that may be 0 are their own coordinates in `z`, whatever their slab's support.

    `log_prob` is that of the slabs alone. The posterior has the density that follows from it,
    times `log_spikes`, with respect to a measure that gives each 0 a unit mass.
    """

    _: dataclasses.KW_ONLY
    spikes: dict[str, Spike]

    @classmethod
    def of(cls, parameters: list[Parameter], defaults: Priors, given: Priors) -> Prior:
        Prior.check_names(parameters, given)
        chosen = {**defaults, **given}
        spikes = {
            p.name: Spike.of(p, distribution)
            for p in parameters
            if isinstance(distribution := chosen[p.name], SpikeAndSlab)
        }
        slabs = (
            {k: getattr(distribution, "slab", distribution) for k, distribution in own.items()}
            for own in (defaults, given)
        )
        plain = Prior.build(parameters, *slabs)
        if not (spikes := {name: spike for name, spike in spikes.items() if spike.chosen}):
            return plain
        fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
        prior = cls(**fields, spikes=spikes)
        for p in prior.selected:
            support, distribution = prior.support_of(p), prior.distributions[p.name]
            if is_traced(distribution):
                continue
            has_zero = np.all(
                (support.low <= 0) & (support.high >= 0)
            ) and not distributions.is_fixed(distribution)
            with jax.ensure_compile_time_eval():
                is_finite = has_zero and np.isfinite(distribution.log_prob(np.zeros(p.shape))).all()
            if not (is_finite and support.is_proper):
                raise InputError(
                    f"The slab of {p.name!r} must be proper, with a density at 0 that is finite "
                    "and not 0. Use a Normal, a Cauchy or a HalfNormal, say."
                )
        return prior

    def spelled(self, name: str, element: int | None = None) -> str:
        slab = super().spelled(name, element)
        if name not in self.spikes or element not in (None, *self.spikes[name].chosen):
            return slab
        chance = distributions.spelled(self.as_given()[name].probability, element)
        return f"0, or with probability {chance}: {slab}"

    def unlabelled(self) -> Self:
        spikes = {
            name: dataclasses.replace(spike, blocks=distributions.renumbered(spike.blocks))
            for name, spike in self.spikes.items()
        }
        return dataclasses.replace(super().unlabelled(), spikes=spikes)

    def as_given(self) -> dict[str, dist.Distribution]:
        given = super().as_given()
        for name, spike in self.spikes.items():
            chance = spike.probability
            if spike.weight is not None:
                chance = dist.Beta(spike.weight * chance[0], spike.weight * (1 - chance[0]))
            given[name] = SpikeAndSlab(given[name], chance, spike.blocks)
        return given

    @property
    def selected(self) -> list[Parameter]:
        return [p for p in self.free if p.name in self.spikes]

    @property
    def is_plain(self) -> bool:
        return all(
            distributions.is_plain(distribution) or k in self.spikes
            for k, distribution in self.distributions.items()
        )

    def _maps(self) -> Iterator[tuple[maps.Map, int, Parameter]]:
        for to_support, size, parameter in super()._maps():
            yield maps.Line() if parameter.name in self.spikes else to_support, size, parameter

    def _inside(self, parameter: Parameter, values: Array) -> Array:
        support = self.support_of(parameter)
        ends = (
            end.reshape(parameter.shape) for end in (support.low + _INSIDE, support.high - _INSIDE)
        )
        return jnp.clip(values, *ends)

    def log_prob(self, theta: Array) -> Array:
        """Level beyond a slab's ends, which only the sampler heeds."""
        values = self.unpack(theta)
        values |= {p.name: self._inside(p, values[p.name]) for p in self.selected}
        return super().log_prob(self.pack(values))

    def _own(self, each: dict[str, Floats]) -> Floats:
        """From each selected parameter's elements to those that may be 0."""
        parts = [each[p.name][np.array(self.spikes[p.name].chosen)] for p in self.selected]
        return numpy_for(parts).concatenate(parts)

    @property
    def spiked(self) -> np.ndarray:
        """The coordinates of `z` that may be 0."""
        stops = np.cumsum([p.size for p in self.free])
        each = zip(self.free, stops, strict=True)
        return np.asarray(self._own({p.name: np.arange(stop - p.size, stop) for p, stop in each}))

    @property
    def firsts(self) -> np.ndarray:
        """For each of `spiked`, the place among those of the first one in its block."""
        each = [self.spikes[p.name].firsts for p in self.selected]
        starts = np.cumsum([0, *map(len, each[:-1])])
        return np.concatenate([own + start for own, start in zip(each, starts, strict=True)])

    @property
    def is_in_block(self) -> np.ndarray:
        """For each of `spiked`, whether it is selected together with others."""
        return np.asarray(np.bincount(self.firsts)[self.firsts] > 1)

    @property
    def bounds(self) -> Bounds | None:
        """Of every coordinate of `z`, as far as its map does not see to them. None: there are
        none."""
        supports = [self.support_of(p) for p in self.selected]
        if not any(ends for support in supports for _, ends in support.runs):
            return None
        each = [
            (self.support_of(p).low, self.support_of(p).high)
            if p.name in self.spikes
            else (np.full(p.size, -np.inf), np.full(p.size, np.inf))
            for p in self.free
        ]
        return Bounds(*map(jnp.concatenate, zip(*each, strict=True)))

    def _slabs_at_zero(self) -> Floats:
        at_zero = lambda p: self.distributions[p.name].log_prob(self._inside(p, jnp.zeros(p.shape)))  # noqa: E731
        return self._own({p.name: at_zero(p).reshape(p.size) for p in self.selected})

    def _by_spike(self, is_in: Bools) -> Iterator[tuple[Spike, Bools]]:
        spikes = [self.spikes[p.name] for p in self.selected]
        stops = np.cumsum([len(spike.chosen) for spike in spikes])[:-1]
        return zip(spikes, jnp.split(is_in, stops, -1), strict=True)

    def log_spikes(self, z: Array) -> Array:
        is_in = z[..., self.spiked] != 0
        total = sum(spike.log_mass(own) for spike, own in self._by_spike(is_in))
        total -= jnp.where(is_in, 0, self._slabs_at_zero()).sum(-1)
        if (bounds := self.bounds) is not None:
            total = jnp.where(jnp.all((z >= bounds.low) & (z <= bounds.high), -1), total, -jnp.inf)
        return total

    def log_block_atoms(self, is_in: Bools, is_given: bool = True) -> Array:
        """For each element, what `log_spikes` gains as its whole block goes to 0; or would, on
        average."""
        each = self._by_spike(is_in)
        odds = [
            jnp.broadcast_to(s.log_odds(own if is_given else None), own.shape) for s, own in each
        ]
        at_zero = jnp.asarray(self._slabs_at_zero())
        if self.is_in_block.any():
            at_zero = jnp.zeros_like(at_zero).at[self.firsts].add(at_zero)[self.firsts]
        return -jnp.concatenate(odds, -1) - at_zero

    def log_atoms(self, is_in: Bools, is_given: bool = True) -> Array:
        """Likewise as each element alone goes to 0. One in a block can neither go nor come
        alone."""
        atoms = self.log_block_atoms(is_in, is_given)
        if not self.is_in_block.any():
            return atoms
        return jnp.where(self.is_in_block, jnp.where(is_in, -_CERTAIN, _CERTAIN), atoms)

    def draw(self, key: rng.Key, count: int, beside: Array | None = None) -> Array:
        values = self.unpack(super().draw(key, count))
        keys = rng.to_jax(rng.fold_in(key, 1), 2 * len(self.spikes)).reshape(-1, 2)
        for (name, spike), own in zip(self.spikes.items(), keys, strict=True):
            present = None if beside is None else self.unpack(beside)[name].reshape(count, -1)
            is_in = spike.draw(own, count, present)
            values[name] = jnp.where(is_in.reshape(values[name].shape), values[name], 0)
        return jnp.asarray(self.thetas(values))
