"""What a cell's text means: a number in some locale, yes or no, or nothing."""

import functools
import re

_WORDS = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", ".", "?", "-"}
_TIDY = str.maketrans(
    "\N{MINUS SIGN}\N{EN DASH}\xa0\u202f\u2009\N{RIGHT SINGLE QUOTATION MARK}", "--   '"
)
_TIDY |= {0xFEE0 + ord(mark): ord(mark) for mark in "0123456789+-.,"}  # Full-width forms.
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,' ])[0-9]{3}(\1[0-9]{3})*")
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def tidy(cell: str) -> str:
    return cell.strip().strip("\u200b")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def word_value(cell: str) -> float | None:
    return _WORDS.get(cell.lower())


@functools.lru_cache(maxsize=4096)
def number(cell: str, decimal: str) -> float | None:
    """The value if `decimal` is the decimal mark; None if the cell is then no number."""
    whole, mark, fraction = cell.translate(_TIDY).removeprefix("'").partition(decimal)
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[.,' ]", "", whole)
    plain = whole + "." * bool(mark) + fraction
    return float(plain) if "." not in whole and _PLAIN.fullmatch(plain) else None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def infinity(cell: str) -> float | None:
    """The value of "inf", as R, pandas and others write it. None for any other cell."""
    return float(cell) if re.fullmatch(r"[-+]?inf(inity)?", cell, re.IGNORECASE) else None


def is_value(cell: str) -> bool:
    return is_number(cell) or word_value(cell) is not None


def is_name(cell: str) -> bool:
    """Whether a cell could head a column, rather than be a value gone wrong."""
    is_error = re.fullmatch(r"[-+]?inf(inity)?|#[\w/]+[!?]", cell, re.IGNORECASE)
    return any(map(str.isalpha, cell)) and not (is_error or is_number(cell) or is_missing(cell))


def identifier(cell: str) -> str:
    """One spelling for a name that is a whole number, such as 7, 7.0 and 7,0."""
    whole = re.fullmatch(r"([-+]?[0-9]+)[.,]0{1,2}", cell)
    if (
        whole is None
        and re.fullmatch(r"[0-9]\.[0-9]+e\+[0-9]{2}", cell)
        and float(cell).is_integer()
    ):
        return str(int(float(cell)))  # As numpy.savetxt writes it.
    return whole[1] if whole else cell


def counts_up(cells: list[str], firsts: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the cells number rows or columns."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in firsts)
