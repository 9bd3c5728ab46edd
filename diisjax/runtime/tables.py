"""A small table that prints well on a terminal, in a notebook and in a paper."""

import collections
import csv
import dataclasses
import html
import io
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from diisjax.runtime.errors import InputError, require
from diisjax.runtime.types import Values
from diisjax.runtime.writing import write_atomically

if TYPE_CHECKING:
    import pandas

Target = str | os.PathLike[str] | None
_NUMBER = r"[-+]?\d+(\.\d*)?(e[-+]\d+)?"
_FIGURE = re.compile(rf"{_NUMBER}( \[{_NUMBER}, {_NUMBER}\])?")
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line's end, it would open an argument.
    "*": "{*}",
}


def interval_of(level: float) -> dict[str, float]:
    """The two quantiles of a central interval, by their labels."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return {f"{100 * share:.10g}%": share for share in ((1 - level) / 2, (1 + level) / 2)}


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


class _Figure(str):
    """A value that is a number, or a number with its interval. No name is ever taken for one."""


def _value(text: str) -> str:
    return _Figure(text) if _FIGURE.fullmatch(text) else text


def _as_markdown(text: str) -> str:
    if isinstance(text, _Figure):
        return text
    return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", _one_line(text))


def _as_latex(text: str) -> str:
    if isinstance(text, _Figure):
        return "$" + re.sub(r"e([-+]\d+)", lambda m: rf" \times 10^{{{int(m[1])}}}", text) + "$"
    return "".join(_LATEX.get(mark, mark) for mark in _one_line(text))


def _as_cell(value: object) -> object:
    """A spreadsheet would run text that begins like a formula."""
    is_risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") and value != "="
    return f"'{value}" if is_risky and not isinstance(value, _Figure) else value


def _plain_name(row: str) -> str:
    found = re.fullmatch(r"(exp\()?(\w+)\[(.*)\](?(1)\))", row, re.DOTALL)
    if found is None:
        return row
    opening, parameter, label = found.groups("")
    stem = parameter.removeprefix("coef_").replace("_", " ")
    return opening + (label if parameter == "coef" else f"{stem}: {label}") + ")" * bool(opening)


def _given(text: str, path: Target) -> str:
    if path is not None:
        with write_atomically(path) as file:
            file.write(text.encode())
    return text


@dataclasses.dataclass(frozen=True)
class Table:
    """`table["mean"]` is a column as a dict by row; `table["mean"]["coupling"]` is a number.

    Each method that gives text also writes it to `path`, if there is one.
    """

    rows: Sequence[str]
    columns: Mapping[str, Values]
    caption: str = ""
    digits: Mapping[str, int] = dataclasses.field(default_factory=dict)  # Decimals, by column.

    def __getitem__(self, column: str) -> dict[str, Any]:
        return dict(zip(self.rows, np.asarray(self.columns[column]).tolist(), strict=True))

    def plain_names(self, names: Mapping[str, str] | None = None) -> "Table":
        """The same table with rows that suit a paper: "edges" for "coef[edges]", and "threshold: a"
        for "threshold[a]".

        Args:
            names: your own for any rows, by their present or their plain names.
        """
        names = names or {}
        plain = [_plain_name(row) for row in self.rows]
        for name in names.keys() - {*self.rows, *plain}:
            raise InputError(f"The table has no row {name!r}. Its first is {plain[0]!r}.")
        rows = [
            names.get(old, names.get(new, new)) for old, new in zip(self.rows, plain, strict=True)
        ]
        # A row keeps its name if the new one would not tell it from another.
        counts = collections.Counter(rows)
        rows = [new if counts[new] == 1 else old for old, new in zip(self.rows, rows, strict=True)]
        return dataclasses.replace(self, rows=rows)

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """By row, then by column."""
        columns = {name: self[name] for name in self.columns}
        return {row: {name: values[row] for name, values in columns.items()} for row in self.rows}

    def to_dataframe(self) -> "pandas.DataFrame":
        """With every digit."""
        return require("pandas", "plot").DataFrame(dict(self.columns), index=list(self.rows))

    def to_csv(self, path: Target = None) -> str:
        """With every digit. Text that a spreadsheet would take for a formula gains an
        apostrophe."""
        values = (
            [
                _value(cell) if isinstance(cell, str) else cell
                for cell in np.asarray(column).tolist()
            ]
            for column in self.columns.values()
        )
        lines, text = [["", *self.columns], *zip(self.rows, *values, strict=True)], io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows(map(_as_cell, line) for line in lines)
        return _given(text.getvalue(), path)

    def _cells(self) -> list[list[str]]:
        columns = (
            [f"{value:.{self.digits[name]}f}" for value in values]
            if name in self.digits
            else values
            for name, values in self.columns.items()
        )
        body = zip(self.rows, *columns, strict=True)
        return [
            ["", *self.columns],
            *([_text(name), *(_value(_text(value)) for value in row)] for name, *row in body),
        ]

    def to_markdown(self, path: Target = None) -> str:
        """A pipe table, and its caption."""
        head, *body = _aligned([[*map(_as_markdown, row)] for row in self._cells()])
        rule = [":" + "-" * len(head[0][1:]), *("-" * len(cell[1:]) + ":" for cell in head[1:])]
        lines = [f"| {' | '.join(row)} |" for row in (head, rule, *body)]
        return _given(
            "\n".join(lines + ["", _as_markdown(self.caption)] * bool(self.caption)) + "\n", path
        )

    def to_latex(self, path: Target = None) -> str:
        """A `tabular` that needs no package, with its caption as a comment."""
        cells = _aligned([[*map(_as_latex, row)] for row in self._cells()])
        head, *body = (" & ".join(row) + r" \\" for row in cells)
        lines = [f"% {_one_line(line)}" for line in self.caption.splitlines()]
        lines += [rf"\begin{{tabular}}{{l{'r' * len(self.columns)}}}", r"\hline", head, r"\hline"]
        return _given("\n".join([*lines, *body, r"\hline", r"\end{tabular}", ""]), path)

    def to_html(self, path: Target = None) -> str:
        """A `<table>`, and its caption."""
        head, *body = ([html.escape(cell) for cell in row] for row in self._cells())
        lines = ["".join(f"<th>{cell}</th>" for cell in head)] + [
            f"<th>{name}</th>" + "".join(f"<td>{value}</td>" for value in values)
            for name, *values in body
        ]
        rows = "".join(f"<tr>{line}</tr>" for line in lines)
        caption = f"<p>{html.escape(self.caption)}</p>" * bool(self.caption)
        return _given(f"<table>{rows}</table>{caption}", path)

    def __repr__(self) -> str:
        lines = ["  ".join(row) for row in _aligned(self._cells())]
        return "\n".join(lines + [self.caption] * bool(self.caption))

    def _repr_html_(self) -> str:
        return self.to_html()


def _aligned(cells: list[list[str]]) -> list[list[str]]:
    widths = [max(2, *map(len, column)) for column in zip(*cells, strict=True)]
    return [[name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])] for name, *rest in cells]
