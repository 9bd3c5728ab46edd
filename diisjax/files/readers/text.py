"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from diisjax.files.readers.source import Source, option

Row = tuple[int, list[str]]  # The line number, and the cells.

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it begins with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SPACED_DECIMAL_COMMAS = re.compile(r"[-+]?\d+(,\d+)?( +[-+]?\d+(,\d+)?)+")
_DECIMAL_COMMA = re.compile(r"[-+\N{MINUS SIGN}]?\d+(,\d+([eE][-+]?\d+)?)?")
_SAMPLE = 200  # Lines from which the delimiter is detected.


def decode(source: Source) -> str:
    content, encoding = source.content, source.options.encoding
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        text = content.decode(encoding or "utf-8")
        if encoding:
            source.note(f"decoded as {encoding}.")
    except LookupError as error:
        raise source.error(f"unknown encoding {encoding!r}. Try utf-8 or cp1252.") from error
    except UnicodeError as error:
        if encoding:
            raise source.error(f"this is not {encoding} text. Set {option('encoding')}.") from error
        # Numbers read the same in every code page, and distinct names stay distinct.
        text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
        text = content.decode("latin-1").translate(text)
        source.assume(
            f"not UTF-8; read as Windows-1252. If names look wrong, set {option('encoding')}."
        )
    if "\0" in text:
        raise source.error("this is a binary file of unknown kind. Save the data as CSV or .xlsx.")
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")
    # The fences around pasted Markdown become empty lines, so that the others keep their numbers.
    return re.sub(r"(?m)^```\w*$", "", text) if text.lstrip().startswith("```") else text


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    for cells in reader:
        yield start, cells
        start = reader.line_num + 1


def _is_one_column(lines: list[str]) -> bool:
    """One name above numbers such as 1,5 means decimal commas, unless R numbered the rows."""
    body = list(itertools.takewhile(_DECIMAL_COMMA.fullmatch, reversed(lines)))[::-1]
    head = lines[: len(lines) - len(body)]
    numbered = [line.split(",")[0] for line in body] == [str(k + 1) for k in range(len(body))]
    is_name = bool(head) and "," not in head[-1] and len(head[-1].split()) == 1
    return is_name and len(body) > len(head) and not numbered


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Whether the rows are alike if split at any blank, but not if split at tabs alone."""
    by_tabs = {line.count("\t") for line in lines}
    widths = {len(line.split()) for line in lines}
    return len(by_tabs) > 1 and len(widths) == 1 and not re.search("[,;|]", "".join(lines))


def check_size(source: Source) -> int:
    """A first count on the bytes, so that a huge file is refused at once. Returns its lines."""
    content, start = source.content, source.content[:20_000].replace(b"\0", b"").splitlines()[1:-1]
    lines = max(content.count(b"\n"), content.count(b"\r"))
    if lines < _SAMPLE or not start:
        return lines
    filled = [line for line in start if line.strip()]
    lines = lines * len(filled) // len(start)
    width = min(
        (
            len(re.split(rb"[ \t]+|[,;|]", line.strip()))
            for line in filled
            if not re.search(rb"[A-Za-z]", line)
        ),
        default=1,
    )
    # Decimal commas may have doubled the width.
    source.limit(
        "max_cells",
        lines * max(width // 2 if b";" in start[-1] or b"\t" in start[-1] else width, 1),
        "cells",
    )
    return lines


def _detect_delimiter(source: Source, text: str, one_column: bool) -> str:
    filled = (
        line.strip(" \n") for line in io.StringIO(text) if line.strip() and line[0] not in "#%"
    )
    lines = list(itertools.islice(filled, _SAMPLE))
    spaced = [line for line in lines if _SPACED_DECIMAL_COMMAS.fullmatch(line)]
    if 2 * len(spaced) > len(lines):
        return " "
    if one_column and _is_one_column(lines):
        return ";"
    if _mixes_tabs_and_spaces(lines):
        return " "
    for delimiter in _DELIMITERS:
        if delimiter != source.options.decimal:
            widths = [len(cells) for _, cells in _split(lines, delimiter)]
            if (
                2 * sum(width > 1 for width in widths) >= len(widths)
                and max(widths[-2:], default=0) > 1
            ):
                return delimiter
    return ";" if source.options.decimal == "," else ","


def read_text(source: Source, one_column: bool, ragged: bool = False) -> tuple[list[Row], str]:
    """The rows and the delimiter. `one_column` says that a single column is to be expected."""
    check_size(source)
    text, delimiter = decode(source), source.options.delimiter
    if declared := re.match(r'"?sep=([^"\n])"?\n', text):  # Excel's hint.
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    source.remarks = re.findall(r"(?m)^[#%].*", text[:4000])
    # A comment is no row, whatever delimiters or quotes it holds. Its line keeps its number.
    text = re.sub(r"(?m)^(#[ \t]|##|%[ \t]).*", "", text)
    rows: list[Row] = []
    try:
        if ragged and delimiter is None:
            delimiter = next((mark for mark in _DELIMITERS if mark in text), " ")
        delimiter = delimiter or _detect_delimiter(source, text, one_column)
        if delimiter != " ":
            source.limit("max_cells", text.count(delimiter), "cells")
        total = 0
        for line, cells in _split(io.StringIO(text), delimiter):
            if sum(cell.count("\n") for cell in cells) and text.count('"') % 2:
                raise source.error("a quotation mark is never closed. Close or remove it.", line)
            total += len(cells)
            source.limit("max_cells", total, "cells")
            rows += [(line, cells)] * bool(cells)
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise source.error(
            f"cannot split it into cells ({error}). Check its quotes.", line
        ) from error
    source.note(f"cells are separated by {_DELIMITERS.get(delimiter, repr(delimiter))}.")
    return rows, delimiter
