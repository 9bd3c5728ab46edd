"""Workbooks, NumPy arrays and images. Each is measured before it is unpacked."""

import io
import math
import warnings
import zipfile
from typing import Any

import numpy as np

from diisjax.files.readers.cells import is_value
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.text import Row


def _cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value)


def _sheet_rows(source: Source, sheet: Any) -> list[Row]:
    source.limit("max_cells", (sheet.max_row or 0) * (sheet.max_column or 0), "cells")
    sheet.reset_dimensions()  # What the file declares may be false.
    rows, total = [], 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        total += max(len(values), 1)
        source.limit("max_cells", total, "cells")
        if any(value is not None for value in values):
            rows.append((number, [_cell(value) for value in values]))
    width = max((len(cells) for _, cells in rows), default=0)
    source.limit("max_cells", width * len(rows), "cells")
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]


def _is_prose(rows: list[Row]) -> bool:
    return all(sum(map(bool, row)) == 1 and not any(map(is_value, row)) for _, row in rows)


def read_workbook(source: Source) -> list[Row]:
    import openpyxl

    with source.parsed_as(".xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
        with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        source.limit("max_bytes", unpacked, "bytes when unpacked")
        book = openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)
        sheets, wanted = {sheet.title: sheet for sheet in book.worksheets}, source.options.sheet
        if wanted is not None and wanted not in sheets:
            raise source.error(f"there is no sheet {wanted!r}, only {', '.join(sheets)}.")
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
    return [(number, [_cell(value) for value in row]) for number, row in enumerate(rows, 1)]


def read_image(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's colour, numbered from the darkest, and the colours' brightness from 0 to 1."""
    from PIL import PngImagePlugin

    with source.parsed_as("PNG image"):
        image = PngImagePlugin.PngImageFile(io.BytesIO(source.content))
        source.limit("max_cells", image.width * image.height, "pixels")
        if image.mode.startswith("I"):  # 16-bit grey, which a conversion to RGBA would clip.
            codes = np.asarray(image).astype(np.int64)
            distinct = np.unique(codes)
            brightness = distinct / 65535
        else:
            pixels = np.asarray(image.convert("RGBA"))
            if (pixels[..., 3] < 255).any():
                row, column = np.argwhere(pixels[..., 3] < 255)[0] + 1
                raise source.error(f"pixel {column} is transparent: a missing value. Fill it.", row)
            codes = pixels[..., :3] @ np.array([65536, 256, 1])
            distinct = np.unique(codes)
            brightness = (distinct[:, None] >> [16, 8, 0] & 255) @ [0.299, 0.587, 0.114] / 255
    order = np.argsort(brightness, kind="stable")
    return np.argsort(order)[np.searchsorted(distinct, codes)], brightness[order]
