"""UCINET's DL files, which no light library reads: one mode or two, and any number of matrices."""

import re
from typing import NamedTuple

import numpy as np

from diisjax.files.readers import cells
from diisjax.files.readers.source import Source
from diisjax.files.readers.ties import Ties, from_matrix, node_name, one_relation, words

_LAYOUTS = {"fm": "fullmatrix", "lh": "lowerhalf", "uh": "upperhalf"} | {
    f"{word[0]}l{modes}": f"{word}list{modes}" for word in ("edge", "node") for modes in (1, 2)
}
_LABELS = r"\b(?:(row|col(?:umn)?|level|matrix)\s+)?labels\s*(:|embedded\s*:?)"


class _Side(NamedTuple):
    """The rows or the columns."""

    size: int
    names: list[str]
    is_embedded: bool

    def place(self, word: str) -> int:
        if not self.is_embedded:
            return range(1, self.size + 1).index(int(word))
        self.names.extend([node_name(word)] * (node_name(word) not in self.names))
        return self.names.index(node_name(word))

    def all_names(self, stem: str) -> list[str]:
        stem = "unnamed " * bool(self.names) + stem
        return self.names[: self.size] + [
            f"{stem}{k + 1}" for k in range(len(self.names), self.size)
        ]


def _value(word: str) -> float:
    return np.nan if cells.is_missing(word) else float(word)


def _filled(body: str, count: int, rows: _Side, columns: _Side, cut: np.ndarray) -> np.ndarray:
    """[count, rows, columns], from the cells that `cut` marks."""
    found, rest = np.zeros((count, *cut.shape)), iter(w for w in words(body) if w != "!")
    for matrix in found:
        order = np.arange(columns.size)
        if columns.is_embedded:
            order = np.array([columns.place(next(rest)) for _ in order])
        for row, wanted in enumerate(cut):
            place = rows.place(next(rest)) if rows.is_embedded else row
            matrix[place, order[wanted]] = [_value(next(rest)) for _ in range(wanted.sum())]
    if next(rest, None) is not None:
        raise ValueError("it has more values than it declares")
    return found


def _listed(
    source: Source, body: str, count: int, rows: _Side, columns: _Side, by_node: bool
) -> np.ndarray:
    found, repeats = np.zeros((count, rows.size, columns.size)), 0
    for index, part in enumerate(re.split(r"(?m)^\s*[!|]\s*$", body.strip().rstrip("!|"))):
        for first, *rest in filter(None, map(words, part.splitlines())):
            tail = rows.place(first)
            for word in rest if by_node else rest[:1]:
                cell = (index, tail, columns.place(word))
                earlier = 0 if source.response is None else found[cell]  # Counts add up.
                found[cell] = earlier + (1 if by_node or not rest[1:] else _value(rest[1]))
                repeats += earlier != 0
    if repeats:
        source.assume(f"{repeats:,} ties repeat an earlier one, and are added to it.")
    return found


def read_dl(source: Source, content: str) -> Ties:
    head, body = re.split(r"(?i)\bdata\s*:", content, maxsplit=1)
    opening, *sections = re.split(_LABELS, head, flags=re.I)
    keywords = r"(?i)\b(format|diagonal)(?:\s*=\s*|\s+)(\w+)"
    pairs = re.findall(r"(?i)\b(n[mrc]?)\s*[=\s]\s*(\d+)", opening) + re.findall(keywords, head)
    about = {key.lower(): value.lower() for key, value in pairs}
    given: dict[str, list[str]] = {}
    embedded = set()
    for whose, how, text in zip(sections[::3], sections[1::3], sections[2::3], strict=True):
        for side in [whose[:3].lower().replace("lev", "mat")] if whose else ["row", "col"]:
            embedded |= {side} if how != ":" else set()
            given[side] = given.get(side) or [*map(node_name, words(re.sub(keywords, "", text)))]
    layout = _LAYOUTS.get(about.get("format", "fm"), about.get("format", ""))
    if layout not in _LAYOUTS.values():
        raise source.error(f"UCINET's format {layout} is not read. Export it as a full matrix.")
    count = int(about.get("nm", 1))
    rows, columns = (
        _Side(int(about.get(key) or about["n"]), given.get(side, []), side in embedded)
        for key, side in (("nr", "row"), ("nc", "col"))
    )
    source.limit("max_cells", count * rows.size * columns.size, "cells")
    are_apart = bool(rows.names and columns.names) and not set(rows.names) & set(columns.names)
    is_two_mode = rows.size != columns.size or layout.endswith("2") or are_apart
    if not is_two_mode:
        rows = rows._replace(names=rows.names or columns.names)
        columns = columns._replace(names=rows.names)
    if "list" in layout:
        found = _listed(source, body, count, rows, columns, layout.startswith("node"))
    else:
        row, column = np.indices((rows.size, columns.size))
        cut = {"lowerhalf": row >= column, "upperhalf": row <= column}.get(layout, row >= 0)
        found = _filled(
            body,
            count,
            rows,
            columns,
            cut & ((row != column) | (about.get("diagonal") != "absent")),
        )
        found = found if layout == "fullmatrix" else np.where(cut, found, found.swapaxes(1, 2))
    names = rows.all_names("b1.") + columns.all_names("b2.") if is_two_mode else rows.all_names("")
    graphs = (
        from_matrix(source, one, names, not is_two_mode and not np.array_equal(one, one.T, True))
        for one in found
    )
    titles = _Side(count, given.get("mat", []), False).all_names("")
    return one_relation(source, dict(zip(titles, graphs, strict=True)))
