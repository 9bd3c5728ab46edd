"""Terms that users write themselves, as functions of a network's matrix."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.networks import catalogue, kinds, views
from diisjax.families.networks.arguments import Network
from diisjax.families.networks.several import MOST_DENSE
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.surroundings import Dyad
from diisjax.families.networks.terms import Term
from diisjax.priors.distributions import numbered
from diisjax.priors.functions import Function as Recorded
from diisjax.runtime.errors import InputError, notice, untraceable
from diisjax.runtime.scalar import get
from diisjax.runtime.staging import numpy_for
from diisjax.runtime.types import Floats, Ints

Function = Callable[[Array], Array]
OwnTerms = Mapping[str, Function]
_NAME = re.compile(r"[^\W\d_][\w.]*")
_DENSITIES = np.linspace(0, 1, 12) ** 2  # Of the networks on which a function is tried first.
# Roughly the microseconds of one proposal: for a loop that XLA cannot compile as one function, and
# for each cell of the matrices before and after.
_LOOP_COST, _CELL_COST = 10.0, 0.01
T = TypeVar("T")


def _as_vector(recorded: Recorded, matrix: Array) -> Array:
    return jnp.ravel(recorded(matrix)).astype(float)


@jax.jit
def _at_each(recorded: Recorded, matrices: Floats) -> Array:
    return lax.map(functools.partial(_as_vector, recorded), jnp.asarray(matrices, float))


class Own(kinds.Kind):
    """The sum over the networks of a function of each one's matrix.

    Attributes:
        first: for each node, the first node of its network.
        shape: for each node, the place of its network's size among the different sizes.
        sizes: of the networks.
        recorded: for each of the different sizes, the function as it was when the model was built.
    """

    first: Ints
    shape: Ints
    sizes: tuple[int, ...] = eqx.field(static=True)
    recorded: tuple[Recorded, ...]
    count: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.count

    @property
    def looks_around(self) -> bool:
        """It may reward triangles, which then must be proposed."""
        return True

    @property
    def holds_code(self) -> bool:
        return True

    @property
    def _by_size(self) -> list[tuple[int, Recorded]]:
        return list(zip(sorted(set(self.sizes)), self.recorded, strict=True))

    def total(self, view: views.View) -> Floats:
        firsts, each = np.cumsum(self.sizes) - self.sizes, []
        for size, recorded in self._by_size:
            own = firsts[np.equal(self.sizes, size)].tolist()
            matrices = [view.matrix_of(first, size) for first in own]
            xp = numpy_for(matrices)
            each.append(xp.asarray(_at_each(recorded, xp.stack(matrices))))
        # Each network's value is counted for its first node.
        places = np.full(sum(self.sizes), len(self.sizes))
        places[firsts[np.argsort(self.sizes, stable=True)]] = range(len(self.sizes))
        return view.over_nodes(xp.concatenate([*each, xp.zeros((1, self.count))])[places])

    def change(self, dyad: Dyad) -> Array:
        def in_network_of(size: int, recorded: Recorded) -> Array:
            before, after = dyad.matrices(get(self.first, dyad.tail.node), size)
            return _as_vector(recorded, after) - _as_vector(recorded, before)

        each = [functools.partial(in_network_of, *own) for own in self._by_size]
        return lax.switch(get(self.shape, dyad.tail.node), each)


def move_cost(terms: kinds.Kind, space: DyadSpace) -> float:
    """Roughly the microseconds that a user's terms add to each proposal."""
    return terms.holds_code * (_LOOP_COST + _CELL_COST * space.largest**2)


def checked(given: object, used: Sequence[str] | None = None) -> OwnTerms:
    """The argument `terms`. `used` are the names in the formula, once that has been read."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(map(callable, given.values())):
        raise InputError("terms must be a dict of functions, each under its name in the formula.")
    for name in given:
        if not (isinstance(name, str) and _NAME.fullmatch(name)) or name in catalogue.OPERATORS:
            raise InputError(f"{name!r} cannot stand in a formula as the name of a term.")
        if used is not None and name not in used:
            notice(
                f"The term {name!r} is not in the formula, and has no effect. Write it in the "
                "formula."
            )
    return dict(given)


def _trials(net: Network, first: int, size: int) -> np.ndarray:
    """[trials, size, size]: the data, and random networks of its kind from empty to complete."""
    assert net.ties is not None
    seen = net.ties[first : first + size, first : first + size].toarray() * 1.0
    generator, values = np.random.default_rng(0), np.append(seen[seen != 0], 1.0)
    shape = (len(_DENSITIES), size, size)
    is_tied = generator.random(shape) < np.reshape(_DENSITIES, (-1, 1, 1))
    ties = is_tied * generator.choice(values, shape) * (1 - np.eye(size))
    if not net.directed:
        ties = np.triu(ties) + np.triu(ties).swapaxes(1, 2)
    if net.modes is not None:
        ties *= net.modes[first : first + size] != net.modes[first : first + size, None]
    return np.concatenate([seen[None], ties])


def _tried(
    function: Function, net: Network, first: int, size: int
) -> tuple[Recorded, tuple[int, ...]]:
    """The function and the shape of its result, once it has passed on networks of this size."""
    try:
        recorded = Recorded.of("A term", function, np.zeros((size, size)))
        shape = recorded.shape(np.zeros((size, size)))
    except Exception as error:  # The user's code may raise anything.
        raise untraceable(f"the function on a {size} by {size} matrix", error) from error
    if len(shape) > 1 or 0 in shape:
        raise InputError(f"It must give a number or a vector, and gave the shape {shape}.")
    trials = _trials(net, first, size)
    for place in np.flatnonzero(~np.isfinite(_at_each(recorded, trials)).all(1))[:1]:
        ties = np.count_nonzero(trials[place]) // (1 if net.directed else 2)
        raise InputError(
            f"It gives NaN or infinity for a network of {size} nodes and {ties} ties. Make it "
            "finite for every network, also where a node has no tie."
        )
    return recorded, shape


def term(net: Network, *, name: str, function: Function) -> Term:
    if max(net.sizes) > MOST_DENSE:
        raise InputError(f"A term of your own takes networks of up to {MOST_DENSE:,} nodes.")
    firsts = (np.cumsum(net.sizes) - net.sizes).astype(np.int32)
    sizes, examples, places = np.unique(net.sizes, True, True)
    each = zip(firsts[examples].tolist(), sizes.tolist(), strict=True)
    recorded, shapes = zip(*(_tried(function, net, *own) for own in each), strict=True)
    shape, *others = set(shapes)
    if others:
        raise InputError("It must give as many statistics for a network of any size.")
    labels = [f"{name}.{number}" for number in numbered(*shape)] if shape else [name]
    first, place = (np.repeat(own, net.sizes).astype(np.int32) for own in (firsts, places))
    return Term(labels, Own(first, place, net.sizes, recorded, len(labels)))
