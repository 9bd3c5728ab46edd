"""The interactions, as spatstat spells them."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.columns.spelling import listed, spelled_as_level
from diisjax.families.points.interactions import (
    TIE,
    AreaInter,
    Bands,
    Geyer,
    Interaction,
    WithCores,
    within,
)
from diisjax.families.points.marks import Marks
from diisjax.families.points.pairwise import Pairwise, default_prior, tabulated
from diisjax.formulas.calls import Argument, Matrix, as_tuple, bind, parse_calls, renamed
from diisjax.priors.distributions import Distribution
from diisjax.runtime.errors import InputError, NeedsMoreData, note
from diisjax.runtime.types import Floats, Ints, certain

# Softcore's feature has no end. By default it is cut where it has fallen to this share of its value
# at sigma0. A larger share would change the intercept, and a smaller one slow large patterns down.
_NEGLIGIBLE = 1e-6
_STRONGEST = 50.0  # Lennard and Jones's default prior allows either term so much at sigma0.


class Found(NamedTuple):
    interaction: Interaction
    labels: list[str]  # One for each gamma.
    prior: Distribution | None = None  # Of gamma, if the usual default does not suit.


class _Pattern(NamedTuple):
    """A hard core that is left out must suit all the patterns that are fitted together."""

    marks: Marks
    points_of_all: Sequence[Floats]
    places_of_all: Sequence[Ints]  # Among the kinds of marks.

    def of_kind(self, kind: str) -> list[Floats]:
        each = zip(self.points_of_all, self.places_of_all, strict=True)
        return [points[places == self.marks.kinds.index(kind)] for points, places in each]


def _nearest(points: Sequence[Floats], others: Sequence[Floats] | None = None) -> float:
    """The least distance between two of one pattern's `points`, or from one of them to one of its
    `others`. NaN if there is no such pair."""
    from scipy.spatial import KDTree

    targets, neighbour = (points, 2) if others is None else (others, 1)  # Not a point itself.
    distances = [
        KDTree(its_targets).query(own, [neighbour])[0].min()
        for own, its_targets in zip(points, targets, strict=True)
        if len(own) and len(its_targets) >= neighbour
    ]
    return float(min(distances, default=np.nan))


def _least_distance(points: Sequence[Floats], others: Sequence[Floats] | None = None) -> float:
    """spatstat's default hard core: the `_nearest` distance times n / (n + 1), where n is the size
    of the smaller set, in all the patterns."""
    if not (least := _nearest(points, others)):
        raise InputError("Two points coincide, so no hard core suits the data. Drop one of them.")
    count = min(sum(map(len, points)), sum(map(len, others or points)))
    return least * count / (count + 1)


def _is_left_out(hc: Argument) -> bool:
    return hc in (None, "NA")


def _core(pattern: _Pattern, hc: Argument) -> np.ndarray:
    if not _is_left_out(hc):
        return _one("hc", hc)
    if np.isnan(found := _least_distance(pattern.points_of_all)):
        raise NeedsMoreData("It takes two points to set the hard core from the data. Give hc.")
    note(f"the hard core is set from the data, to {found:.6g}.")
    return np.array([found])


def _poisson(pattern: _Pattern) -> Found:
    return Found(within(np.zeros(0)), [])


def _strauss(pattern: _Pattern, r: Argument) -> Found:
    return Found(within(_one("r", r)), ["close pairs"])


def _hardcore(pattern: _Pattern, hc: Argument = None) -> Found:
    return Found(within(_core(pattern, hc), core=True), [])


def _radius_and_core(pattern: _Pattern, r: Argument, hc: Argument) -> tuple[np.ndarray, np.ndarray]:
    radius, core = _one("r", r), _core(pattern, hc)
    if core >= radius:
        kind = NeedsMoreData if _is_left_out(hc) else InputError
        raise kind(f"The hard core hc, {core[0]:g}, must be smaller than the radius r.")
    return radius, core


def _strauss_hard(pattern: _Pattern, r: Argument, hc: Argument = None) -> Found:
    return Found(within(np.append(*_radius_and_core(pattern, r, hc)), core=True), ["close pairs"])


def _geyer(pattern: _Pattern, r: Argument, sat: Argument) -> Found:
    return Found(Geyer(_one("r", r)[0], _one("sat", sat)[0]), ["saturated neighbours"])


def _pair_piece(pattern: _Pattern, r: Argument) -> Found:
    radii = _positive("r", r)
    if np.any(np.diff(radii) <= 0):
        raise InputError("The radii must increase.")
    labels = [f"{low:g} to {high:g}" for low, high in zip([0, *radii], radii, strict=False)]
    return Found(Bands(radii / TIE, True), labels)


def _types(marks: Marks, types: Argument) -> list[str]:
    """The marks in the order of a matrix's rows."""
    if types is None:
        return marks.declared
    named = list(map(spelled_as_level, as_tuple(types)))
    if len(set(named)) < len(named) or not set(marks.kinds) <= set(named):
        raise InputError(f"types must name each mark once: {listed(marks.kinds)}.")
    return named


def _radii_by_pair(
    name: str, given: Argument, marks: Marks, types: Argument
) -> dict[tuple[str, str], float]:
    """From a whole matrix, or its upper triangle row by row. NA and 0 stand for no interaction."""
    cells = [np.nan if cell in ("NA", 0) else cell for cell in as_tuple(given)]
    radii, named = _positive(name, tuple(cells)), _types(marks, types)
    # A level that no point has may be left out of the matrix.
    for kinds in (named, [kind for kind in named if kind in marks.kinds]):
        first, second = np.triu_indices(len(kinds))
        if len(kinds) > 1 and len(radii) == len(kinds) ** 2:
            matrix = radii.reshape(len(kinds), -1)
            if not np.array_equal(matrix, matrix.T, equal_nan=True):
                raise InputError(f"The matrix {name} must be symmetric.")
            radii = matrix[first, second]
        elif len(kinds) < 2 or len(radii) != len(first) or isinstance(given, Matrix):
            continue
        pairs = [(kinds[a], kinds[b]) for a, b in zip(first, second, strict=True)]
        return dict(zip(pairs, radii.tolist(), strict=True))
    may_lack_kinds = marks.factor is not None and len(radii) > len(first)
    raise (NeedsMoreData if may_lack_kinds else InputError)(
        "It needs marks of two kinds or more, and a radius for each pair of kinds. There are "
        f"{len(kinds)} kinds, so {len(first)} pairs, and {len(radii)} radii."
    )


def _by_marks(
    name: str, radii: dict[tuple[str, str], float], marks: Marks
) -> tuple[Bands, list[str]]:
    used = {
        pair: r for pair, r in radii.items() if not np.isnan(r) and set(pair) <= set(marks.kinds)
    }
    if not used:
        are_all_absent = np.isnan(list(radii.values())).all() and name in ("r", "hc")
        kind_of_error = InputError if are_all_absent else NeedsMoreData
        raise kind_of_error(f"All of {name} is NA. Give one radius at least.")
    kind = np.full((len(marks.kinds),) * 2, -1, np.int32)
    for statistic, pair in enumerate(used):
        first, second = map(marks.kinds.index, pair)
        kind[first, second] = kind[second, first] = statistic
    labels = list(map(":".join, used))
    each = (f"{label} {radius:.6g}" for label, radius in zip(labels, used.values(), strict=True))
    note(f"{name} for each pair of marks: {listed(each, 21)}.")
    return within(np.array(list(used.values())), kind), labels


def _cores(pattern: _Pattern, hc: Argument, types: Argument) -> Bands:
    marks = pattern.marks
    if hc is not None:
        return _by_marks("hc", _radii_by_pair("hc", hc, marks, types), marks)[0]
    if len(marks.kinds) < 2:
        raise (InputError if marks.factor is None else NeedsMoreData)(
            "It needs marks of two kinds or more."
        )
    own = {kind: pattern.of_kind(kind) for kind in marks.kinds}
    pairs = itertools.combinations_with_replacement(marks.kinds, 2)
    radii = {(a, b): _least_distance(own[a], None if a == b else own[b]) for a, b in pairs}
    return _by_marks("hc, set from the data,", radii, marks)[0]


def _multi_strauss(pattern: _Pattern, r: Argument, types: Argument = None) -> Found:
    return Found(*_by_marks("r", _radii_by_pair("r", r, pattern.marks, types), pattern.marks))


def _multi_hard(pattern: _Pattern, hc: Argument = None, types: Argument = None) -> Found:
    return Found(WithCores(within(np.zeros(0)), _cores(pattern, hc, types)), [])


def _multi_strauss_hard(
    pattern: _Pattern, r: Argument, hc: Argument = None, types: Argument = None
) -> Found:
    soft, labels = _by_marks("r", _radii_by_pair("r", r, pattern.marks, types), pattern.marks)
    cores = _cores(pattern, hc, types)
    of_soft, of_core = certain(soft.kind), certain(cores.kind)
    both = (of_soft >= 0) & (of_core >= 0)
    if np.any(cores.outer[of_core[both]] >= soft.outer[of_soft[both]]):
        raise (NeedsMoreData if hc is None else InputError)(
            "Each hard core must be smaller than its pair's radius."
        )
    return Found(WithCores(soft, cores), labels)


def _area(pattern: _Pattern, r: Argument) -> Found:
    return Found(AreaInter(_one("r", r)[0]), ["overlap of discs"])


def _own(pattern: _Pattern, given: Pairwise) -> Found:
    interaction, labels, sizes = tabulated(given, _nearest(pattern.points_of_all))
    return Found(interaction, labels, default_prior(sizes, interaction.has_core))


def _fiksel(pattern: _Pattern, r: Argument, hc: Argument = None, kappa: Argument = None) -> Found:
    """Fiksel (1984): a pair has the potential a exp(-kappa d), and gamma is exp(a)."""
    if not isinstance(kappa, float):
        raise InputError("kappa, the rate at which the interaction fades, must be one number.")
    radius, core = _radius_and_core(pattern, r, hc)
    given = Pairwise(lambda d: {"fading pairs": jnp.exp(-kappa * d)}, radius[0] / TIE**2, core[0])
    return _own(pattern, given)


def _sigma0(pattern: _Pattern, given: Argument) -> float:
    if not _is_left_out(given):
        return float(_one("sigma0", given)[0])
    if not (found := _nearest(pattern.points_of_all)) > 0:
        kind = InputError if found == 0 else NeedsMoreData
        raise kind("sigma0 cannot be set from the data's least distance. Give sigma0.")
    note(f"sigma0 is set from the data, to {found:.6g}.")
    return found


def _softcore(
    pattern: _Pattern, kappa: Argument, sigma0: Argument = None, reach: Argument = None
) -> Found:
    """Ogata and Tanemura (1984): a pair has the potential -(sigma / d)^(2 / kappa). So gamma is
    exp(-(sigma / sigma0)^(2 / kappa))."""
    if not (index := _one("kappa", kappa)[0]) < 1:
        raise InputError(f"kappa must lie between 0 and 1, not {index:g}.")
    scale = _sigma0(pattern, sigma0)
    if reach is None:
        widths = [np.hypot(*np.ptp(own, axis=0)) for own in pattern.points_of_all if len(own) > 2]
        reach = float(min(scale * _NEGLIGIBLE ** (-index / 2), 0.99 * max(widths, default=np.inf)))
        note(f"pairs interact up to the distance {reach:.6g}.")
    given = Pairwise(lambda d: {"soft core": (scale / d) ** (2 / index)}, _one("reach", reach)[0])
    return _own(pattern, given)


def _lennard_jones(pattern: _Pattern, sigma0: Argument = None) -> Found:
    """A pair has the potential -4 epsilon ((sigma / d)^12 - (sigma / d)^6). As in spatstat, it is
    taken to be -inf within sigma0 / 4, and 0 beyond 4 sigma0."""
    scale = _sigma0(pattern, sigma0)

    def features(distance: Array) -> dict[str, Array]:
        return {"repulsion": (scale / distance) ** 12, "attraction": (scale / distance) ** 6}

    # Flat in the coefficients, with the signs that make epsilon positive.
    prior = dist.LogUniform(np.exp([-_STRONGEST, 0]), np.exp([0, _STRONGEST]))
    return _own(pattern, Pairwise(features, 4 * scale, scale / 4))._replace(prior=prior)


def _positive(name: str, given: Argument) -> np.ndarray:
    if not all(isinstance(one, float) and not one <= 0 for one in as_tuple(given)):
        raise InputError(f"{name} must be positive numbers, not {given!r}.")
    return np.array(as_tuple(given))


def _one(name: str, given: Argument) -> np.ndarray:
    if len(values := _positive(name, given)) != 1:
        raise InputError(
            f"{name} must be one number, not {len(values)}. For several radii, use "
            "analysis.over_radii."
        )
    return values


_INTERACTIONS: dict[str, Callable[..., Found]] = {
    "Poisson": _poisson,
    "Strauss": _strauss,
    "StraussHard": _strauss_hard,
    "Hardcore": _hardcore,
    "Geyer": _geyer,
    "PairPiece": _pair_piece,
    "MultiStrauss": _multi_strauss,
    "MultiHard": _multi_hard,
    "MultiStraussHard": _multi_strauss_hard,
    "AreaInter": _area,
    "Fiksel": _fiksel,
    "LennardJones": _lennard_jones,
    "Softcore": _softcore,
}
_SPATSTATS_NAMES = {"radii": "r", "iradii": "r", "hradii": "hc"}


def _check_name(name: str) -> None:
    if name not in _INTERACTIONS:
        raise InputError(f"Unknown interaction {name!r}. Use one of: {', '.join(_INTERACTIONS)}.")


def read_interaction(
    text: str | Pairwise,
    marks: Marks,
    points_of_all: Sequence[Floats],
    places_of_all: Sequence[Ints],
) -> Found:
    """That of one pattern, among all that are fitted together."""
    pattern = _Pattern(marks, points_of_all, places_of_all)
    if isinstance(text, Pairwise):
        return _own(pattern, text)
    call, *more = parse_calls(text, "interaction", _check_name)
    if more:
        raise InputError("Give one interaction. Hybrids of several are not supported.")
    build = _INTERACTIONS[call.name]
    own = list(inspect.signature(build).parameters.values())[1:]
    required = sum(p.default is p.empty for p in own)
    arguments = bind(renamed(call, _SPATSTATS_NAMES), tuple(p.name for p in own), required)
    try:
        return build(pattern, **arguments)
    except InputError as error:
        raise type(error)(f"In {call.name}: {error}") from None
