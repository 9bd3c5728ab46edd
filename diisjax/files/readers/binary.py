"""Workbooks and NumPy arrays. Each is measured before it is unpacked."""

import io
import math
import re
import warnings
import zipfile
from typing import Any

import numpy as np

from diisjax.files.readers.cells import is_value
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.text import Row


def spelled_cell(source: Source, value: Any) -> str:
    """A number is spelled with the decimal mark by which the text cells will be read."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value).replace(".", source.options.decimal or ".")


def _sheet_rows(source: Source, sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # What the file declares may be false, or count mere formatting.
    rows, total = [], 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        total += max(len(values), 1)
        source.limit("max_cells", total, "cells")
        if filled := [k for k, value in enumerate(values) if value is not None]:
            rows.append(
                (number, [spelled_cell(source, value) for value in values[: filled[-1] + 1]])
            )
    width = max((len(cells) for _, cells in rows), default=0)
    source.limit("max_cells", width * (rows[-1][0] if rows else 0), "cells")
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]


def _check_formulas(source: Source, archive: zipfile.ZipFile, sheet: Any) -> None:
    content = archive.read(sheet._worksheet_path)
    if found := re.search(
        rb'<c r="(\w+)"(?: s="\d+")?(?: t="n")?><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>',
        content,
    ):
        raise source.error(
            f"cell {found[1].decode()} holds a formula that was never computed. Open the workbook "
            "in a spreadsheet program and save it again."
        )


def _is_prose(rows: list[Row]) -> bool:
    return all(sum(map(bool, row)) == 1 and not any(map(is_value, row)) for _, row in rows)


def read_workbook(source: Source) -> list[Row]:
    import openpyxl

    with source.parsed_as(".xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
        archive = zipfile.ZipFile(io.BytesIO(source.content))
        unpacked = sum(member.file_size for member in archive.infolist())
        source.limit("max_bytes", unpacked, "bytes when unpacked")
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise source.error(
                "this is a zip archive or an .npz file. Unpack the one file to read."
            )
        book = openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)
        sheets, wanted = {sheet.title: sheet for sheet in book.worksheets}, source.options.sheet
        if wanted is not None and wanted not in sheets:
            raise source.error(f"there is no sheet {wanted!r}, only {', '.join(sheets)}.")
        for name in [wanted] if wanted else sheets:
            _check_formulas(source, archive, sheets[name])
        found = {
            name: _sheet_rows(source, sheets[name]) for name in ([wanted] if wanted else sheets)
        }
    filled = [name for name, rows in found.items() if rows]
    tables = [name for name in filled if not _is_prose(found[name])]
    if len(filled) > len(tables) == 1:
        source.assume(f"read the sheet {tables[0]!r}; the others hold only text.")
        return found[tables[0]]
    if len(filled) > 1:
        raise source.error(
            f"the sheets {', '.join(filled)} all hold data. Choose with {option('sheet')}."
        )
    return found[filled[0]] if filled else []


def read_npy(source: Source) -> list[Row]:
    with source.parsed_as(".npy file"):
        file = io.BytesIO(source.content)
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = (
            np.lib.format.read_array_header_1_0
            if is_first_version
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        source.limit("max_cells", math.prod(max(side, 1) for side in shape), "cells")
        source.limit("max_bytes", math.prod(shape) * dtype.itemsize, "bytes when unpacked")
        if dtype.kind not in "biufU" or len(shape) not in (1, 2):
            raise source.error(
                f"it holds {dtype} of shape {shape}. Save numbers, with one or two axes."
            )
        array = np.load(io.BytesIO(source.content), allow_pickle=False)
    rows = (array[:, None] if array.ndim == 1 else array).tolist()
    return [
        (number, [spelled_cell(source, value) for value in row])
        for number, row in enumerate(rows, 1)
    ]
