"""What the readers say of missing values, and of codes for them that nobody declared."""

import numpy as np

from diisjax.files.readers.source import Source, option


def count_gaps(source: Source, values: np.ndarray, what: str) -> None:
    if missing := int(np.isnan(values).sum()):
        source.note(f"{missing:,} of {values.size:,} {what} are missing.")


def refuse_undeclared(source: Source, values: np.ndarray, is_code: np.ndarray) -> None:
    for row, column in np.argwhere(is_code)[:1]:
        raise source.error(
            f"the value {values[row, column]:g}, first in row {row + 1} and column {column + 1} of "
            "the data, looks like a code for a missing one. If it is, declare it with "
            f"{option('missing')}; if not, recode it."
        )


def whole_if_complete(values: np.ndarray) -> np.ndarray:
    return values if np.isnan(values).any() else values.astype(int)
