"""The interactions, as spatstat spells them."""

from collections.abc import Callable

import numpy as np

from diisjax.models.points.interactions import (
    TIE,
    AreaInter,
    Geyer,
    Interaction,
    Pairwise,
    WithCores,
    within,
)
from diisjax.runtime.errors import InputError
from diisjax.runtime.syntax import Argument, as_tuple, bind, parse_calls
from diisjax.runtime.types import certain

Found = tuple[Interaction, list[str]]  # With a label for each gamma.


def _poisson(marks: list[str]) -> Found:
    return within(np.zeros(0)), []


def _strauss(marks: list[str], r: Argument) -> Found:
    return within(_one("r", r)), ["close pairs"]


def _hardcore(marks: list[str], hc: Argument) -> Found:
    return within(_one("hc", hc), core=True), []


def _strauss_hard(marks: list[str], r: Argument, hc: Argument) -> Found:
    if _one("hc", hc) >= _one("r", r):
        raise InputError("The hard core hc must be smaller than the radius r.")
    return within(np.append(r, hc), core=True), ["close pairs"]


def _geyer(marks: list[str], r: Argument, sat: Argument) -> Found:
    return Geyer(_one("r", r)[0], _one("sat", sat)[0]), ["saturated neighbours"]


def _pair_piece(marks: list[str], r: Argument) -> Found:
    if np.any(np.diff(r) <= 0):
        raise InputError("The radii of PairPiece must increase.")
    labels = [f"{low:g} to {high:g}" for low, high in zip([0, *r], r, strict=False)]
    return Pairwise(r / TIE, True), labels


def _by_marks(name: str, marks: list[str], radii: np.ndarray) -> tuple[Pairwise, list[str]]:
    """`radii` is a whole matrix, or its upper triangle row by row. NaN: no interaction."""
    first, second = np.triu_indices(len(marks))
    if len(marks) > 1 and len(radii) == len(marks) ** 2:
        matrix = radii.reshape(len(marks), -1)
        if not np.array_equal(matrix, matrix.T, equal_nan=True):
            raise InputError(f"The matrix of radii in {name} must be symmetric.")
        radii = matrix[first, second]
    if len(marks) < 2 or len(radii) != len(first):
        raise InputError(
            f"{name} needs marks of two kinds or more, and a radius for each pair of kinds. "
            f"There are {len(marks)} kinds, so {len(first)} pairs, and {len(radii)} radii."
        )
    if not (is_used := ~np.isnan(radii)).any():
        raise InputError(f"All the radii in {name} are NA. Give one at least.")
    first, second, kind = first[is_used], second[is_used], np.full((len(marks),) * 2, -1, np.int32)
    kind[first, second] = kind[second, first] = range(len(first))
    labels = [f"{marks[a]}:{marks[b]}" for a, b in zip(first, second, strict=True)]
    return within(radii[is_used], kind), labels


def _multi_strauss(marks: list[str], r: Argument) -> Found:
    return _by_marks("MultiStrauss", marks, r)


def _multi_hard(marks: list[str], hc: Argument) -> Found:
    return WithCores(within(np.zeros(0)), _by_marks("MultiHard", marks, hc)[0]), []


def _multi_strauss_hard(marks: list[str], r: Argument, hc: Argument) -> Found:
    (soft, labels), (cores, _) = (_by_marks("MultiStraussHard", marks, own) for own in (r, hc))
    of_soft, of_core = certain(soft.kind), certain(cores.kind)
    both = (of_soft >= 0) & (of_core >= 0)
    if np.any(cores.outer[of_core[both]] >= soft.outer[of_soft[both]]):
        raise InputError("Each hard core must be smaller than its pair's radius.")
    return WithCores(soft, cores), labels


def _area(marks: list[str], r: Argument) -> Found:
    return AreaInter(_one("r", r)[0]), ["overlap of discs"]


def _one(name: str, values: np.ndarray) -> np.ndarray:
    if len(values) != 1:
        raise InputError(
            f"{name} must be one number, not {len(values)}. For several radii, use "
            "analysis.over_radii."
        )
    return values


_INTERACTIONS: dict[str, tuple[Callable[..., Found], tuple[str, ...]]] = {
    "Poisson": (_poisson, ()),
    "Strauss": (_strauss, ("r",)),
    "StraussHard": (_strauss_hard, ("r", "hc")),
    "Hardcore": (_hardcore, ("hc",)),
    "Geyer": (_geyer, ("r", "sat")),
    "PairPiece": (_pair_piece, ("r",)),
    "MultiStrauss": (_multi_strauss, ("r",)),
    "MultiHard": (_multi_hard, ("hc",)),
    "MultiStraussHard": (_multi_strauss_hard, ("r", "hc")),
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
    older = {"radii": "r", "iradii": "r", "hradii": "hc"}
    keywords = {older.get(name, name): value for name, value in call.keywords.items()}
    arguments = {}
    for name, value in bind(call._replace(keywords=keywords), names, len(names)).items():
        given = [np.nan if one == "NA" and "Multi" in call.name else one for one in as_tuple(value)]
        if not all(isinstance(one, float) and not one <= 0 for one in given):
            raise InputError(f"In {call.name}, {name} must be positive numbers, not {value!r}.")
        arguments[name] = np.array(given)
    return build(marks, **arguments)
