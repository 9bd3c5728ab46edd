"""The numbers that people and programs write in place of a missing value."""

import numpy as np

from diisjax.runtime.errors import notice
from diisjax.runtime.types import Floats

_LONG_CODES = (-99999, -9999, -999, -99, 999, 9999, 99999, -32768, -32767, 65535)
_CODES = (
    *_LONG_CODES, -998, -997, -98, -97, -88, -77, -66, -9, -8, -7, 55, 66, 77, 88, 96, 97, 98, 99,
    255, 666, 777, 888, 996, 997, 998, 7777, 8888, 9998,
)  # fmt: skip
_SHORT_CODES = (-6, -5, -4, -3, -2, -1, 7, 8, 9)  # Codes only beside a short scale.
_TIE_CODES = (6, 8, 9, 10, 11, 88, 98, 99, 999, 9999)
_HUGE = (2**31 - 1, 2**31, 2**32 - 1)  # The ends of 32-bit integers,
BEYOND_DATA = 1e30  # and those of floats: GDAL's -3.4e38, netCDF's 9.97e36 and UCINET's 1e38.
_APART = 3  # Steps from all other answers, from which a value is no part of their scale.
_LONGEST_SCALE = 12  # Distinct values. Among more, a small number is no code for standing apart.
_MANY_ANSWERS = 50  # From so many, an item's own scale shows, whatever the others' are.


def _distances(found: np.ndarray, is_suspect: np.ndarray) -> tuple[np.ndarray, ...]:
    """The suspects, how far each lies beyond all other values, and those others."""
    present, others = found[is_suspect], found[~is_suspect]
    if not len(others):
        return present[:0], present[:0], found
    return present, np.maximum(others.min() - present, present - others.max()), others


def _distinct(values: Floats) -> np.ndarray:
    return np.unique(values[~np.isnan(values)]).astype(float)


def among_labels(values: np.ndarray) -> np.ndarray:
    found = _distinct(values)
    present, distance, others = _distances(found, np.isin(found, _CODES))
    return present[distance > np.maximum(_APART, np.ptp(others))] if len(present) else present


def _off_the_scale(values: Floats) -> np.ndarray:
    """A scale may run through a suspect, as one from 0 to 10 does; a code stands apart."""
    found = _distinct(values)
    if not len(found):
        return found
    below, above = found[:-1], found[1:]
    breaks = above - below >= _APART
    # Negative values are part of a scale only if it is about as long on both sides of 0.
    is_lopsided = found[-1] > 1 - found[0] or found[0] < -1 - found[-1]
    breaks |= (below < 0) & (above >= 0) & (is_lopsided | ((above > 0) & (found[0] != -found[-1])))
    if len(values) >= _MANY_ANSWERS and found[-1] <= 9:  # 7 beside 1 to 5, and 9 beside 1 to 7.
        breaks |= (above - below == 2) & np.isin(above, (7, 9))
    scales = np.split(found, np.flatnonzero(breaks) + 1)
    main = max(
        scales, key=lambda scale: np.isin(values, scale).sum() * (not np.isin(scale, _CODES).all())
    )
    rest = [scale for scale in scales if scale is not main]
    return np.concatenate([[], *(s for s in rest if np.isin(s, _CODES + _SHORT_CODES).all())])


def among_ratings(values: Floats) -> np.ndarray:
    """For [respondents, items], where the codes stand. Each item may have its own scale."""
    if len(values) < _MANY_ANSWERS:
        return np.isin(values, _off_the_scale(values.ravel()))
    return np.column_stack([np.isin(item, _off_the_scale(item)) for item in values.T])


def among_levels(values: np.ndarray) -> np.ndarray:
    """Codes among numbers that name categories, such as 9 or -99 beside 1 and 2."""
    found = [among_labels(values), among_measurements(values)]
    if len(_distinct(values)) <= _LONGEST_SCALE:
        found.append(_off_the_scale(values))
    return np.unique(np.concatenate(found))


def among_words(values: np.ndarray) -> np.ndarray:
    """Codes in a column that otherwise holds words, which are NaN here."""
    found = _distinct(values)
    return found[
        np.isin(found, _LONG_CODES) | ((found < 0) & np.isin(found, _CODES + _SHORT_CODES))
    ]


def among_ties(weights: np.ndarray) -> np.ndarray:
    """Codes that stand apart above the strengths of ties, as RSiena's 6, 9, 10 and 11 do."""
    found = _distinct(weights[(weights > 0) & (weights < BEYOND_DATA)])
    for place in np.flatnonzero(np.diff(found) >= _APART) + 1:
        strengths, suspects = found[:place], found[place:]
        if (
            np.isin(strengths, range(1, _LONGEST_SCALE)).all()
            and np.isin(suspects, _TIE_CODES).all()
        ):
            return suspects
    return found[:0]


def among_measurements(values: Floats, negative_only: bool = False) -> np.ndarray:
    values = np.ravel(values)
    is_suspect = np.isin(values, _LONG_CODES) | np.isin(np.abs(values), _HUGE)
    is_suspect |= np.abs(values) > BEYOND_DATA
    if negative_only:
        is_suspect &= values < 0
    if not is_suspect.any():
        return np.zeros(0)
    found = _distinct(values)
    present, distance, others = _distances(found, np.isin(found, values[is_suspect]))
    if not len(present):
        return present
    is_flag = len(others) == 1  # Beside one other value, as in a mask of 0 and 65535.
    is_apart = (distance > np.ptp(others)) & ~(is_flag & (present == 65535))
    return present[is_apart | ((present < 0) & (others.min() >= 0))]


def warn_among_measurements(
    what: str, values: Floats, negative_only: bool = False, may_be_missing: bool = False
) -> None:
    remedy = "If it is a code, set it to NaN." if may_be_missing else "If it is a code, fill it in."
    for code in among_measurements(values, negative_only)[:1]:
        notice(
            f"{what} holds {code:g}, which looks like a code for a missing value, but is taken as "
            f"data. {remedy}"
        )
