"""spatstat's interactions. Each gives its statistics on a whole pattern, and their change when a
point is added."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.models.points.cells import NOBODY, Grid, Pattern
from diisjax.runtime.errors import InputError
from diisjax.runtime.scalar import get, loop
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.syntax import as_tuple, bind, parse_calls

T = TypeVar("T")
TIE = 1 + 1e-9  # Pairs exactly at a radius lie at it, in whatever units they were rounded.
_ROWS = 32  # Across a disc, whose area is counted on a lattice: a row of it is one word.
_DISC = 15.5  # Its radius there.


class Place(NamedTuple):
    """Where a point is added or taken away, and the pattern without it."""

    pattern: Pattern
    grid: Grid
    x: Array
    y: Array
    mark: Array
    own: Array  # The point's slot, or NOBODY if it is new.

    def fold(self, visit: Callable[[Array, Array, T], T], start: T, around: Any = None) -> T:
        """As `Pattern.fold`, here or `around` another point. Neither centre is its own neighbour."""
        x, y = (
            (self.x, self.y)
            if around is None
            else (get(self.pattern.x, around), get(self.pattern.y, around))
        )

        def unless_own(point: Array, squared: Array, carried: T) -> T:
            is_centre = (point == self.own) | (point == (NOBODY if around is None else around))
            return visit(point, jnp.where(is_centre, np.inf, squared), carried)

        return self.pattern.fold(self.grid, x, y, unless_own, start)

    def count_within(self, radius: Any, around: Any = None) -> Array:
        limit = (radius * TIE) ** 2
        return self.fold(lambda _, squared, count: count + (squared <= limit), jnp.int32(0), around)


def close_pairs(points: Any, reach: Any) -> tuple[Any, Any, Any]:
    """Both ends and the squared distance of all pairs in reach, and of others under a trace."""
    if is_traced(points, reach):
        first, second = np.triu_indices(len(points), 1)
    else:
        from scipy.spatial import KDTree

        first, second = KDTree(points).query_pairs(float(reach) * TIE**2, output_type="ndarray").T
    return first, second, ((points[first] - points[second]) ** 2).sum(1)


class Interaction(eqx.Module):
    """Its statistics are one for each `gamma`, and last, with a hard core, the pairs inside it."""

    may_attract: ClassVar[bool] = False  # Whether a process exists with gamma above 1.

    @property
    @abc.abstractmethod
    def reach(self) -> Any: ...

    @property
    def has_core(self) -> bool:
        return False

    @abc.abstractmethod
    def total(self, points: Any, marks: Any) -> Any: ...

    @abc.abstractmethod
    def change(self, place: Place) -> Array: ...


class Pairwise(Interaction):
    """Each statistic counts the pairs in a band of distances, and perhaps of one pair of marks."""

    inner: Any  # [statistics]: a pair counts beyond this distance,
    outer: Any  # and up to this.
    kind: Any = None  # [marks, marks]: the one statistic that a pair may count for.
    core: bool = eqx.field(static=True, default=False)

    @property
    def reach(self) -> Any:
        return self.outer.max(initial=0)

    @property
    def has_core(self) -> bool:
        return self.core

    def _counts(self, squared: Any, marks: tuple[Any, Any]) -> Any:
        squared = squared[..., None]
        inside = (squared > self.inner * abs(self.inner)) & (squared <= self.outer**2)
        if self.kind is None:
            return inside
        kind = get(self.kind.ravel(), marks[0] * len(self.kind) + marks[1])
        return inside & (kind[..., None] == np.arange(len(self.outer), dtype=np.int32))

    def total(self, points: Any, marks: Any) -> Any:
        first, second, squared = close_pairs(points, self.reach)
        return self._counts(squared, (marks[first], marks[second])).sum(0) * 1.0

    def change(self, place: Place) -> Array:
        def visit(point: Array, squared: Array, total: Array) -> Array:
            return total + self._counts(squared, (place.mark, get(place.pattern.mark, point)))

        none = jnp.zeros(len(self.outer))
        return place.fold(visit, none) if len(none) else none


class Geyer(Interaction):
    radius: Any
    saturation: Any
    may_attract: ClassVar[bool] = True

    @property
    def reach(self) -> Any:
        return self.radius

    def total(self, points: Any, marks: Any) -> Any:
        first, second, squared = close_pairs(points, self.radius)
        ends = np.array([first, second])[:, squared <= (self.radius * TIE) ** 2]
        return np.minimum(np.bincount(ends.ravel()), self.saturation).sum(keepdims=True)

    def change(self, place: Place) -> Array:
        def visit(point: Array, squared: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            def neighbour(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
                room = self.saturation - place.count_within(self.radius, point)
                return found[0] + 1, found[1] + jnp.clip(room, 0, 1)

            return loop(squared <= (self.radius * TIE) ** 2, neighbour, found)

        count, gains = place.fold(visit, (jnp.zeros(()), jnp.zeros(())))
        return (jnp.minimum(count, self.saturation) + gains)[None]


class AreaInter(Interaction):
    """Areas are counted on a lattice of spacing radius / 15.5, which errs by under 1% of a disc."""

    radius: Any
    may_attract: ClassVar[bool] = True

    @property
    def reach(self) -> Any:
        return 2 * self.radius

    def _spans(self, x: Any, y: Any, rows: Any) -> tuple[Any, Any]:
        """The first lattice column that the disc covers in each row, and the one past its last."""
        xp, scale = numpy_for(x), _DISC / self.radius
        half = xp.sqrt(xp.maximum(_DISC**2 - (rows - y * scale) ** 2, 0))
        return xp.ceil(x * scale - half), xp.ceil(x * scale + half)

    def _corner(self, value: Any) -> Any:
        return numpy_for(value).ceil(value * _DISC / self.radius - _DISC)

    def total(self, points: Any, marks: Any) -> Any:
        rows = self._corner(points[:, 1:]) + np.arange(_ROWS)
        start, stop = self._spans(points[:, :1], points[:, 1:], rows)
        along = rows * (stop.max(initial=0) + 2 * _ROWS)  # Lays the rows end to end.
        order = np.argsort((start + along).ravel())
        start, stop = ((ends + along).ravel()[order] for ends in (start, stop))
        covered = np.maximum.accumulate(stop)[:-1]
        twice = np.maximum(np.minimum(covered, stop[1:]) - start[1:], 0).sum()
        return np.array([twice / (math.pi * _DISC**2)])

    def change(self, place: Place) -> Array:
        left, rows = self._corner(place.x), self._corner(place.y) + np.arange(_ROWS)

        def disc(x: Array, y: Array) -> Array:
            ends = (jnp.clip(end - left, 0, _ROWS).astype(int) for end in self._spans(x, y, rows))
            start, stop = (jnp.left_shift(1, end) for end in ends)
            return stop - start

        def visit(point: Array, squared: Array, covered: Array) -> Array:
            x, y = get(place.pattern.x, point), get(place.pattern.y, point)
            return loop(squared < self.reach**2, lambda _, covered: covered | disc(x, y), covered)

        twice = place.fold(visit, jnp.zeros(_ROWS, int)) & disc(place.x, place.y)
        return lax.population_count(twice).sum(keepdims=True) / (math.pi * _DISC**2)


Found = tuple[Interaction, list[str]]  # With a label for each gamma.


def within(radii: Any, kind: Any = None, core: bool = False) -> Pairwise:
    return Pairwise(-numpy_for(radii).ones_like(radii), radii * TIE, kind, core)


def _poisson(marks: list[str]) -> Found:
    return within(np.zeros(0)), []


def _strauss(marks: list[str], r: Any) -> Found:
    return within(_one("r", r)), ["close pairs"]


def _hardcore(marks: list[str], hc: Any) -> Found:
    return within(_one("hc", hc), core=True), []


def _strauss_hard(marks: list[str], r: Any, hc: Any) -> Found:
    if _one("hc", hc) >= _one("r", r):
        raise InputError("The hard core hc must be smaller than the radius r.")
    return within(np.append(r, hc), core=True), ["close pairs"]


def _geyer(marks: list[str], r: Any, sat: Any) -> Found:
    return Geyer(_one("r", r)[0], _one("sat", sat)[0]), ["saturated neighbours"]


def _pair_piece(marks: list[str], r: Any) -> Found:
    if np.any(np.diff(r) <= 0):
        raise InputError("The radii of PairPiece must increase.")
    labels = [f"{low:g} to {high:g}" for low, high in zip([0, *r], r, strict=False)]
    return Pairwise(np.append(-1, r[:-1] / TIE), r / TIE), labels


def _multi_strauss(marks: list[str], r: Any) -> Found:
    first, second = np.triu_indices(len(marks))
    if len(marks) < 2 or len(r) != len(first):
        raise InputError(
            f"MultiStrauss needs marks of two kinds or more, and a radius for each pair of kinds. "
            f"There are {len(marks)} kinds, so {len(first)} pairs, and {len(r)} radii."
        )
    kind = np.zeros((len(marks),) * 2, np.int32)
    kind[first, second] = kind[second, first] = range(len(r))
    return within(r, kind), [f"{marks[a]}:{marks[b]}" for a, b in zip(first, second, strict=True)]


def _area(marks: list[str], r: Any) -> Found:
    return AreaInter(_one("r", r)[0]), ["overlap of discs"]


def _one(name: str, values: np.ndarray) -> np.ndarray:
    if len(values) != 1:
        raise InputError(f"{name} must be one number, not {len(values)}.")
    return values


_INTERACTIONS: dict[str, tuple[Callable[..., Found], tuple[str, ...]]] = {
    "Poisson": (_poisson, ()),
    "Strauss": (_strauss, ("r",)),
    "StraussHard": (_strauss_hard, ("r", "hc")),
    "Hardcore": (_hardcore, ("hc",)),
    "Geyer": (_geyer, ("r", "sat")),
    "PairPiece": (_pair_piece, ("r",)),
    "MultiStrauss": (_multi_strauss, ("r",)),
    "AreaInter": (_area, ("r",)),
}


def _check_name(name: str) -> None:
    if name not in _INTERACTIONS:
        raise InputError(f"Unknown interaction {name!r}. Use one of: {', '.join(_INTERACTIONS)}.")


def read_interaction(text: str, marks: list[str]) -> Found:
    call, *more = parse_calls(text, "interaction", _check_name)
    if more:
        raise InputError("Give one interaction. Hybrids of several are not supported.")
    build, names = _INTERACTIONS[call.name]
    keywords = {"r" if name == "radii" else name: value for name, value in call.keywords.items()}
    arguments = bind(call._replace(keywords=keywords), names, len(names))
    for name, value in arguments.items():
        if not all(isinstance(one, float) and one > 0 for one in as_tuple(value)):
            raise InputError(f"In {call.name}, {name} must be positive numbers, not {value!r}.")
    return build(marks, **{name: np.array(as_tuple(value)) for name, value in arguments.items()})
