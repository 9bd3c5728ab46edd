"""The sums that spreadsheets put under a table, and beside it. They are no data."""

import math
import re
from collections.abc import Sequence

from diisjax.files.readers import cells
from diisjax.files.readers.source import Source
from diisjax.files.readers.text import Row

_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?|all", re.IGNORECASE)
_ROUNDING = 1e-3


def _ends_in_its_sum(line: Sequence[str]) -> bool:
    """A header or a name at its start is no number, and adds nothing."""
    for mark in ".,":
        *parts, total = (cells.number(cell, mark) for cell in line)
        numbers = [part for part in parts if part is not None]
        for start in (0, 1):  # The header may be a number.
            if total is not None and math.isclose(sum(numbers[start:]), total, rel_tol=_ROUNDING):
                return True
    return False


def without(source: Source, rows: list[Row]) -> list[Row]:
    """Only a last row that is named like a total, and holds nothing but sums, is taken for one."""
    line, (name, *sums) = rows[-1]
    filled = [place for place, cell in enumerate(sums, 1) if not cells.is_missing(cell)]
    if len(rows) < 3 or not filled or not _TOTAL.fullmatch(name):
        return rows
    if not all(_ends_in_its_sum([row[place] for _, row in rows]) for place in filled):
        return rows
    source.assume(f"line {line} holds the totals of the rows above it, and is left out.")
    rows, heading = rows[:-1], rows[0][1][-1]
    is_total = len(sums) > 2 and _TOTAL.fullmatch(heading)
    if is_total and all(_ends_in_its_sum(row) for _, row in rows[1:]):
        source.assume(f"the column {heading!r} holds the totals of the others, and is left out.")
        return [(line, row[:-1]) for line, row in rows]
    return rows
