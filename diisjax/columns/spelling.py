"""How names and levels are spelled and sorted."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

# The Unicode collation algorithm, which R follows outside the C locale, puts these before digits.
_PUNCTUATION = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_SHOWN = 8  # Names in a message.


def spelled(name: object) -> str:
    """One spelling for 7, 7.0 and "7"."""
    if isinstance(name, tuple):
        return f"({', '.join(map(spelled, name))})"
    if isinstance(name, float | np.floating) and float(name).is_integer():
        return str(int(name))
    return unicodedata.normalize("NFC", str(name))


def spelled_as_level(value: object) -> str:
    """As R names a level: TRUE and FALSE in capitals, and fractions with 15 significant digits."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, float) and not value.is_integer():
        return f"{value:.15g}"
    return spelled(value)


def is_missing(value: object) -> bool:
    """None, NaN, NaT, pandas' NA or a masked entry. No text is missing."""
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return True
    return not hasattr(value, "__len__") and bool(value != value)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def alphabetical_rank(text: str) -> tuple[list[int], str, str]:
    """A key for R's usual order: accents and case only break ties, with the lower case first."""
    decomposed = unicodedata.normalize("NFD", text)
    plain = [mark for mark in decomposed.casefold() if not unicodedata.combining(mark)]
    places = [
        _PUNCTUATION.index(mark) - len(_PUNCTUATION) if mark in _PUNCTUATION else ord(mark)
        for mark in plain
    ]
    return places, decomposed.casefold(), text.swapcase()


def in_default_order(levels: Iterable[str]) -> list[str]:
    """For levels with no declared order: by value if all are numbers, and else by the alphabet."""
    levels = list(levels)
    if all(map(is_number, levels)):
        return sorted(levels, key=lambda text: (float(text), text))
    return sorted(levels, key=alphabetical_rank)


def lookalikes(names: Iterable[str]) -> tuple[str, str] | None:
    """The first two that differ only in case, spacing or a final mark."""
    spellings: dict[str, str] = {}
    for name in names:
        folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        if (first := spellings.setdefault(folded, name)) != name:
            return first, name
    return None


def listed(names: Iterable[object], most: int = _SHOWN) -> str:
    """For a message. A long list is cut short, and says how long it is."""
    texts = list(map(str, names))
    if len(texts) <= most:
        return ", ".join(texts)
    return f"{', '.join(texts[: most - 1])}, ..., {texts[-1]} ({len(texts):,} in all)"
