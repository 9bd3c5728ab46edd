"""Shorten long names so that they can still be told apart.

Long names are mostly alike, as the questions of one questionnaire or the levels of one factor are.
So the words that many of them share are left out first, wherever in a name they stand.
"""

import collections
import itertools
import re
from collections.abc import Collection, Sequence

ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"
_SHORTEST_GAP = 10  # Characters. To leave out fewer would save little, and garble a name.


def _without(name: str, common: Collection[str]) -> str:
    """The first word always stays, since it says what kind of thing is named."""
    words = list(re.finditer(r"(\w+)\W*", name))[1:]
    parts = [name[: words[0].start()] if words else name]
    for is_common, run in itertools.groupby(words, lambda word: word[1] in common):
        text = "".join(word[0] for word in run)
        parts.append(ELLIPSIS if is_common and len(text) >= _SHORTEST_GAP else text)
    return "".join(parts)


def abbreviated(names: Sequence[str], length: int) -> list[str]:
    """The names, with as few words left out as bring each within `length` characters. A name stays
    longer if it shares too few words, or if it would otherwise read like another."""
    uses = collections.Counter(word for name in names for word in set(re.findall(r"\w+", name)))
    shortest = list(names)
    for least in sorted(set(uses.values()) - {1}, reverse=True):
        common = {word for word, count in uses.items() if count >= least}
        shorter = [
            so_far if len(so_far) <= length else _without(name, common)
            for name, so_far in zip(names, shortest, strict=True)
        ]
        if len(set(shorter)) < len(set(names)):
            break
        shortest = shorter
    return shortest


def cut_to(name: str, length: int) -> str:
    """With its middle left out, if it is longer than `length`."""
    half = length // 2
    return name if len(name) <= length else f"{name[:half]}{ELLIPSIS}{name[1 - half :]}"
