"""A small table that prints well on a terminal and in a notebook."""

import dataclasses
import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


@dataclasses.dataclass(frozen=True)
class Table:
    """`table["mean"]` is a column as a dict by row; `table["mean"]["coupling"]` is a number."""

    rows: Sequence[str]
    columns: Mapping[str, Any]
    caption: str = ""
    digits: Mapping[str, int] = dataclasses.field(
        default_factory=dict
    )  # Fixed decimals, by column.

    def __getitem__(self, column: str) -> dict[str, Any]:
        return dict(zip(self.rows, np.asarray(self.columns[column]).tolist(), strict=True))

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """By row, then by column."""
        columns = {name: self[name] for name in self.columns}
        return {row: {name: values[row] for name, values in columns.items()} for row in self.rows}

    def _cells(self) -> list[list[str]]:
        columns = (
            [f"{value:.{self.digits[name]}f}" for value in values]
            if name in self.digits
            else values
            for name, values in self.columns.items()
        )
        body = zip(self.rows, *columns, strict=True)
        return [["", *self.columns], *([_text(value) for value in row] for row in body)]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])])
            for name, *values in cells
        ]
        return "\n".join(lines + [self.caption] * bool(self.caption))

    def _repr_html_(self) -> str:
        head, *body = ([html.escape(cell) for cell in row] for row in self._cells())
        lines = ["".join(f"<th>{cell}</th>" for cell in head)] + [
            f"<th>{name}</th>" + "".join(f"<td>{value}</td>" for value in values)
            for name, *values in body
        ]
        rows = "".join(f"<tr>{line}</tr>" for line in lines)
        return f"<table>{rows}</table>" + f"<p>{html.escape(self.caption)}</p>" * bool(self.caption)
