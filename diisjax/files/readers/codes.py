"""Missing values, and the numbers that people write in their place."""

import numpy as np

from diisjax.files.readers.source import Source, option

_LONG_CODES = (-9999, -999, -99, 999, 9999, 99999, -32768)
_CODES = (*_LONG_CODES, -98, -97, -88, -77, -66, -9, -8, -7, 77, 88, 97, 98, 99, 888, 997, 998)
_SHORT_CODES = (-2, -1, 7, 8, 9)  # Codes only beside a short scale.
_APART = 3  # Steps from all other answers, from which a value is no part of their scale.


def count_gaps(source: Source, values: np.ndarray, what: str) -> None:
    if gaps := int(np.isnan(values).sum()):
        source.note(f"{gaps:,} of {values.size:,} {what} are missing.")


def _distances(
    values: np.ndarray, suspects: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The suspects that occur, how far each lies beyond all other values, and those others."""
    found = np.unique(values[~np.isnan(values)])
    present, others = found[np.isin(found, suspects)], found[~np.isin(found, suspects)]
    if not len(others):
        return present[:0], present[:0], found
    return present, np.maximum(others.min() - present, present - others.max()), others


def among_labels(values: np.ndarray) -> np.ndarray:
    present, distance, others = _distances(values, _CODES)
    return present[distance > np.maximum(_APART, np.ptp(others))] if len(present) else present


def among_ratings(values: np.ndarray) -> np.ndarray:
    """A scale may run through a suspect, as one from 0 to 10 does; a code stands apart."""
    found = np.unique(values[~np.isnan(values)])
    if not len(found):
        return found
    steps = np.diff(found)
    breaks = (steps >= _APART) | ((found[:-1] < 0) & (found[1:] > 0) & (found[0] != -found[-1]))
    scales = np.split(found, np.flatnonzero(breaks) + 1)
    main = max(
        scales, key=lambda scale: np.isin(values, scale).sum() * (not np.isin(scale, _CODES).all())
    )
    return np.setdiff1d(found[np.isin(found, _CODES + _SHORT_CODES)], main)


def among_measurements(values: np.ndarray, negative_only: bool = False) -> np.ndarray:
    suspects = tuple(code for code in _LONG_CODES if code < 0 or not negative_only)
    present, distance, others = _distances(values, suspects)
    if not len(present):
        return present
    return present[(distance > np.ptp(others)) | ((present < 0) & (others.min() >= 0))]


def refuse_undeclared(source: Source, values: np.ndarray, suspects: np.ndarray) -> None:
    for code in suspects[:1]:
        row, column = np.argwhere(values == code)[0] + 1
        raise source.error(
            f"the value {code:g}, first in row {row} and column {column} of the data, looks like a "
            f"code for a missing one. If it is, declare it with {option('missing')}; "
            "if not, recode it."
        )
