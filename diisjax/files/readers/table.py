"""Find the table in a file: drop titles, empty rows and row names, and tell header from data."""

import collections
import dataclasses
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from diisjax.columns.column import Column
from diisjax.files.readers import binary, cells, packages, text, totals
from diisjax.files.readers.source import IMAGES, Source, option
from diisjax.files.readers.text import Row
from diisjax.runtime.errors import InputError

_ROW_NAME_HEADERS = re.compile(r"|unnamed: \d+|\.\.\.1|row\.?names?", re.IGNORECASE)
_SAMPLE = 200  # Rows from which a column's kind is judged.
_ABSENT_TEXT = ("", "NA", "NaN", "nan", "<NA>", "#N/A")  # Among words, "none" may be an answer.
HEADER_HINT = "Say which with header= (--header or --no-header)."


@dataclasses.dataclass
class CellTable:
    source: Source
    delimiter: str | None  # None if the file is not text.
    lines: list[int]
    rows: list[list[str]]
    names: list[str] | None = None
    row_names: list[str] | None = None
    header_line: int | None = None
    blank_lines: Sequence[int] = ()  # Between the rows, with nothing but delimiters.

    @property
    def width(self) -> int:
        return len(self.rows[0] if self.rows else self.names or ())

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def label(self, index: int) -> str:
        return f"column {self.names[index]!r}" if self.names else f"column {index + 1}"

    def error(self, row: int, column: int, message: str) -> InputError:
        return self.source.error(f"{self.label(column)} {message}", self.lines[row])

    def is_of_values(self, index: int) -> bool:
        """Whether most of the column is numbers or yes/no, rather than other text."""
        sample = [row[index] for row in self.rows[-_SAMPLE:] if not cells.is_missing(row[index])]
        return 2 * sum(map(cells.is_value, sample)) >= len(sample)

    def find(self, name: str) -> int:
        """A column by name, in any case, or else by its number from 1."""
        names = self.names or []
        for spell in (str, str.casefold):
            found = [k for k, other in enumerate(names) if spell(other) == spell(name)]
            if len(found) > 1:
                raise self.source.error(f"two columns are named {name!r}. Rename one.")
            if found:
                return found[0]
        if name in map(str, range(1, self.width + 1)):
            return int(name) - 1
        known = ", ".join(names) or f"no names, only the numbers 1 to {self.width}"
        raise self.source.error(f"there is no column {name!r}. The columns have {known}.")

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """From the cells that only one mark makes a number."""
        if self.source.options.decimal or self.source.kind not in ("text", "xlsx"):
            return self.source.options.decimal or "."
        proof: dict[str, tuple[int, int]] = {}
        doubt = None
        for index, row in enumerate(self.rows):
            for column in columns:
                if "," in (cell := row[column]) or "." in cell:
                    point, comma = cells.number(cell, "."), cells.number(cell, ",")
                    if (point is None) != (comma is None):
                        proof.setdefault("," if point is None else ".", (index, column))
                    elif point != comma and ("," in cell) != (self.delimiter == ";"):
                        doubt = doubt or (index, column)
        if len(proof) > 1 or (doubt and not proof):
            index, column = max(proof.values()) if proof else doubt or (0, 0)
            fault = (
                "has another decimal mark than the rest"
                if proof
                else "may have a decimal or a thousands mark"
            )
            raise self.error(
                index,
                column,
                f"holds {self.rows[index][column]!r}, which {fault}. "
                f"Set {option('decimal')}, or mend the file.",
            )
        if "," in proof:
            self.source.note("numbers have decimal commas.")
        return next(iter(proof), "," if self.delimiter == ";" else ".")

    def numbers(
        self, columns: Sequence[int], *, words: bool = False, may_be_missing: bool = False
    ) -> np.ndarray:
        """[rows, columns]. `words` allows yes and no; `may_be_missing` makes missing values NaN."""
        decimal = self._decimal_mark(columns)
        for column in columns:
            self._mention(column)

        def value(index: int, column: int) -> float:
            cell = self.rows[index][column]
            found = cells.number(cell, decimal)
            found = cells.word_value(cell) if found is None and words else found
            if found is not None and math.isfinite(found):
                return found
            if not cells.is_missing(cell):
                hint = f"Mend it, or declare it with {option('missing')}."
                if index == 0 and not self.names:
                    hint = f"Is this row a header? {HEADER_HINT}"
                raise self.error(
                    index,
                    column,
                    f"holds {cell[:40]!r}, not a finite number{' or yes/no' * words}. {hint}",
                )
            if not may_be_missing:
                raise self.error(
                    index, column, "has a missing value. Fill it in, or remove the row."
                )
            return math.nan

        found = [[value(index, column) for column in columns] for index in range(len(self.rows))]
        return np.array(found, dtype=float).reshape(len(self.rows), len(columns))

    def typed(self, index: int) -> Column | None:
        """The column as its file declares it. None for a format that has no types."""
        found = self.source.columns.get(self.names[index]) if self.names else None
        return None if found is None else found.column[np.array(self.lines, int) - 1]

    def _mention(self, index: int) -> None:
        """Say what was decided about a column, now that it is used."""
        if self.names and (found := self.source.columns.get(self.names[index])):
            for message in found.notes:
                self.source.note(f"in {self.label(index)}, {message}")
            for message in found.doubts:
                self.source.assume(f"in {self.label(index)}, {message}")

    def variable(self, index: int) -> Column:
        """Of the type that the file declares, or else as numbers, booleans or text."""
        if (typed := self.typed(index)) is not None:
            self._mention(index)
            return typed
        texts = self.column(index)
        infinite = [cells.infinity(cell) for cell in texts]
        finite = [row for row, value in enumerate(infinite) if value is None]
        if finite and all(
            cells.is_number(texts[row]) or cells.is_missing(texts[row]) for row in finite
        ):
            values, lines = np.array(infinite, float), [self.lines[row] for row in finite]
            rest = dataclasses.replace(self, rows=[self.rows[row] for row in finite], lines=lines)
            values[finite] = rest.numbers([index], may_be_missing=True)[:, 0]
            return Column(values)
        present = [None if cell in _ABSENT_TEXT else cell for cell in texts]
        if all(cell is None or cell.lower() in ("true", "false") for cell in present):
            return Column.of([cell and cell.lower() == "true" for cell in present])
        return Column.of(present)

    def names_in(self, index: int) -> Column:
        """A column that names a kind, a group or a wave in every row. Numbers become text."""
        column = self.typed(index)
        self._mention(index)
        if column is not None and (dates := self.source.dates.get((self.names or [])[index])):
            column = Column.of([dates.get(number) for number in column.values.tolist()])
        elif column is None or not column.has_levels:
            texts = map(cells.identifier, self.column(index))
            column = Column.of([None if cells.is_missing(text) else text for text in texts])
        for row in np.flatnonzero(column.is_missing)[:1]:
            raise self.error(row, index, "has a missing value. Fill it in, or remove the row.")
        return column

    def mention_blank_rows(self) -> None:
        for line in self.blank_lines[:1]:
            self.source.assume(
                f"line {line} is empty, and is skipped. If its cells are missing, write NA in them."
            )

    def take_header(self) -> None:
        self.header_line, self.names = self.lines.pop(0), self.rows.pop(0)
        self.source.note(f"line {self.header_line} is the header.")

    def take_row_names(self) -> None:
        self.source.note("the first column holds row names.")
        self.row_names = [row.pop(0) for row in self.rows]
        self.names = self.names and self.names[1:]


def raw_rows(
    source: Source, one_column: bool = False, ragged: bool = False
) -> tuple[list[Row], str | None]:
    if source.kind in IMAGES:
        raise source.error("an image can hold a lattice, but not this kind of data. Use a table.")
    if source.kind == "text":
        return text.read_text(source, one_column, ragged)
    if source.kind in packages.READERS:
        return packages.read_rows(source), None
    return (binary.read_workbook if source.kind == "xlsx" else binary.read_npy)(source), None


def _without_margins(source: Source, rows: list[Row]) -> list[Row]:
    """Without empty rows, comments, titles, and the empty columns around the table."""
    rows = [(line, [cells.tidy(cell) for cell in row]) for line, row in rows]
    rows = [(line, row) for line, row in rows if any(row)]
    if not rows:
        raise source.error("it is empty: there is no data to fit.")
    if source.kind not in ("text", "xlsx"):
        return rows
    filled = [sum(map(bool, row)) for _, row in rows]
    usual = sorted(filled)[len(filled) // 2]

    def is_remark(index: int) -> bool:
        row = rows[index][1]
        if re.match(r"#\s|##|%(\s|$)", row[0]) or row == ["#"]:
            return True
        words = [cell for cell in row if cell]
        is_text = not cells.is_value(words[0]) and not cells.is_missing(words[0])
        # A header may lack the one name above the row names.
        return is_text and usual > 1 and filled[index] < max(usual - 1, 2) and not heads(index)

    def heads(index: int) -> bool:
        """Whether a lone name stands above numbered rows of one value."""
        below = [row[0] for _, row in rows[index + 1 :]]
        name = rows[index][1]
        is_one_word = len(" ".join(name).split()) == 1
        return usual == 2 and cells.counts_up(below) and (is_one_word or not name[0])

    start = next((index for index in range(len(rows)) if not is_remark(index)), len(rows) - 1)
    if start:
        source.note(f"skipped the title above line {rows[start][0]}.")
    rows = [(line, row) for line, row in rows[start:] if not re.match(r"#\s", row[0])] or rows[-1:]
    left = min(next(k for k, cell in enumerate(row) if cell) for _, row in rows)
    right = max(max(k for k, cell in enumerate(row) if cell) for _, row in rows) + 1
    return [(line, row[left:right]) for line, row in rows]


def _without_qualtrics(source: Source, rows: list[Row]) -> list[Row]:
    """Qualtrics puts two more rows under the names, and its own columns before the questions."""
    marks = next((k for k, (_, row) in enumerate(rows[:3]) if k and '"ImportId"' in row[0]), None)
    if marks is None or len({len(row) for _, row in rows}) > 1:
        return rows
    asked = [k for k, cell in enumerate(rows[marks][1]) if '"QID' in cell]
    source.note("this is a Qualtrics export: only its questions are read.")
    source.has_header = True
    return [
        (line, [row[k] for k in asked or range(len(row))])
        for line, row in rows[:1] + rows[marks + 1 :]
    ]


def read_rows(source: Source, one_column: bool = False) -> CellTable:
    """A rectangle, whose first rows may yet turn out to be a header."""
    found, delimiter = raw_rows(source, one_column)
    blank = [line for line, row in found if len(row) > 1 and not any(map(cells.tidy, row))]
    found = _without_qualtrics(source, _without_margins(source, found))
    widths = collections.Counter(len(row) for _, row in found[1:] + found[:1])
    width = widths.most_common(1)[0][0]
    is_text = lambda row: not any(cells.is_number(cell) for cell in row)  # noqa: E731
    # A title that happens to hold the delimiter.
    while (
        len(found) > 2
        and len(found[0][1]) != width
        and is_text(found[0][1][:1])
        and is_text(found[1][1])
    ):
        if len(found[0][1]) == width - 1 and cells.counts_up([row[0] for _, row in found[1:]]):
            break
        source.note(f"skipped the title on line {found.pop(0)[0]}.")
    first = found[0][1]
    if len(found) > 1 and len(first) == width - 1 and (is_text(first) or cells.counts_up(first)):
        firsts = [row[0] for _, row in found[1:]]
        if len(set(firsts)) == len(firsts):
            first.insert(0, "")  # R's write.table leaves out the name above the row names.
    for line, row in found:
        if len(row) != width:
            raise source.error(
                f"this row has {len(row)} cells, but the others have {width}. Mend the ragged row, "
                f"or set {option('delimiter')}.{source.if_ragged}",
                line,
            )
    blank = [line for line in blank if found[0][0] < line < found[-1][0]]
    found = totals.without(source, found)
    return CellTable(
        source, delimiter, [line for line, _ in found], [row for _, row in found], blank_lines=blank
    )


def _is_numbered_header(table: CellTable) -> bool:
    """Whether a first row of 0, 1, 2, ... names the columns, as pandas has it, or is data."""
    first, body = table.rows[0], table.rows[1:_SAMPLE]
    if first[0] == "" and table.width > 1 and cells.counts_up(first[1:]):
        names = [row[0] for row in body]  # If these are no row names, a first value is missing.
        distinct = len(set(names) - {""}) == len(body)
        return distinct and (cells.counts_up(names) or not set(names) <= {"-1", "0", "1"})
    if not body or not cells.counts_up(first, (0, 1) if table.width > 2 else (0,)):
        return False
    spellings = {cell for row in body for cell in row}
    whole = {cell for cell in spellings if re.fullmatch(r"-?[0-9]+", cell)}
    if 2 * len(whole) < len(spellings) or (
        len(whole) < 10 and not set(first) <= whole and table.width > 2
    ):
        return True
    if whole == {"-1", "1"}:
        return True
    table.source.assume(
        f"line {table.lines[0]} is read as data, but could number the columns. {HEADER_HINT}"
    )
    return False


def is_text_header(table: CellTable, index: int = 0) -> bool:
    """Whether the row has names where the rows below have values."""
    row = table.rows[index]
    body = dataclasses.replace(table, rows=table.rows[index + 1 :])
    above = [k for k in range(table.width) if row[k] and body.is_of_values(k)]

    def is_name(k: int) -> bool:
        if cells.word_value(row[k]) is not None:  # "y" names a column of numbers, but is also yes.
            below = {cell.lower() for cell in body.column(k)[:_SAMPLE]}
            return len(row[k]) == 1 and not any(len(cell) == 1 and cell.isalpha() for cell in below)
        return cells.is_name(row[k])

    names = [k for k in above if is_name(k)]
    numbered = [row[k] for k in above if k not in names]
    return bool(names) and (not numbered or (len(numbered) > 2 and cells.counts_up(numbered)))


def has_header(table: CellTable) -> bool:
    """For tables of values. Further rows of text above the header are titles."""
    while len(table.rows) > 2 and is_text_header(table) and is_text_header(table, 1):
        if any(cells.is_number(word) for cell in table.rows[1] for word in cell.split()):
            break  # As likely a spoiled row of data, such as "about 12".
        table.source.note(f"skipped the title on line {table.lines.pop(0)}.")
        table.rows.pop(0)
    return is_text_header(table) or _is_numbered_header(table)


def settle_header(table: CellTable, detect: Callable[[CellTable], bool] = has_header) -> CellTable:
    source = table.source
    wanted = (
        source.kind != "npy" and (detect(table) if source.has_header is None else source.has_header)
        if source.options.header is None
        else source.options.header
    )
    if wanted:
        table.take_header()
    if table.names and table.width > 1 and _ROW_NAME_HEADERS.fullmatch(table.names[0]):
        table.take_row_names()
    if declared := {cells.identifier(code).casefold() for code in source.options.missing}:
        for row in table.rows:
            row[:] = [
                "NA" if cells.identifier(cell).casefold() in declared else cell for cell in row
            ]
    return table


def read_table(source: Source, one_column: bool = False) -> CellTable:
    return settle_header(read_rows(source, one_column))
