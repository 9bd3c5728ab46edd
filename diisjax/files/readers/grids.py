"""Lattices and rasters: images, ESRI's ASCII grids, and tables with a cell a row or a row a row."""

import io
import re
from typing import Any, NamedTuple

import numpy as np

from diisjax.files.readers import cells, codes, text
from diisjax.files.readers.columns import AXES, require_rows, two_valued, value_columns
from diisjax.files.readers.source import IMAGES, Source, option
from diisjax.files.readers.table import Table, read_table
from diisjax.runtime.writing import PathLike

_ESRI_LINE = re.compile(
    r"\s*(ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|d[xy]|nodata_value)\s+(\S+)[^\S\n]*\n",
    re.I,
)
_PLACES = (re.compile(r"col(umn)?|j", re.I), re.compile(r"row|i", re.I))
_PIXEL_SCALE, _TIE_POINT, _GEO_KEYS, _NO_DATA, _BITS = 33550, 33922, 34735, 42113, 258  # TIFF tags.
_PIXEL_IS_POINT = (1025, 0, 1, 2)
_LUMA = np.array([0.299, 0.587, 0.114])
_LEAST_FILLED = 0.01  # Of a long table's grid. With fewer cells, its places are not on one.


class Grid(NamedTuple):
    values: np.ndarray  # With NaN where there is none. In a colour image, the brightness.
    extent: Any = None  # [[x0, x1], [y0, y1]], if the file says. The first row is at y1.
    white: float | None = None  # An image's greatest value.
    is_coloured: bool = False


def _tiff_extent(tags: Any, width: int, height: int) -> Any:
    if _PIXEL_SCALE not in tags or _TIE_POINT not in tags:
        return None
    (across, down, *_), (column, row, _, x, y, *_) = tags[_PIXEL_SCALE], tags[_TIE_POINT]
    keys = np.reshape(tags.get(_GEO_KEYS, ()), (-1, 4)).tolist()
    half = 0.5 * (list(_PIXEL_IS_POINT) in keys)
    left, top = x - (column + half) * across, y + (row + half) * down
    return [[left, left + width * across], [top - height * down, top]]


def _image(source: Source) -> Grid:
    from PIL import PngImagePlugin, TiffImagePlugin

    with source.parsed_as(f"{source.kind} image"):
        opener = (
            PngImagePlugin.PngImageFile if source.kind == "PNG" else TiffImagePlugin.TiffImageFile
        )
        image: Any = opener(io.BytesIO(source.content))
        source.limit("max_cells", image.width * image.height, "pixels")
        tags = getattr(image, "tag_v2", {})
        if getattr(image, "n_frames", 1) > 1 and _PIXEL_SCALE not in tags:  # A map's are overviews.
            raise source.error(f"it holds {image.n_frames} images. Save the one to fit on its own.")
        bits = source.content[24] if source.kind == "PNG" else np.max(tags.get(_BITS, 1))
        extent, is_coloured = _tiff_extent(tags, *image.size), False
        if image.mode[0] in "IF":  # A conversion to RGBA would clip these.
            values, white = np.array(image, float), 2.0 ** min(int(bits), 16) - 1
            values[values == image.info.get("transparency", np.nan)] = np.nan
        elif bits > 8:
            raise source.error(
                "this is a 16-bit image with several channels, which would be cut to 8 bits. "
                "Save it as 16-bit grey, or in 8-bit colour."
            )
        elif image.mode == "P" and extent is not None:  # A map's classes, whatever their colours.
            values, white = np.array(image, float), 255.0
        else:
            pixels, white = np.asarray(image.convert("RGBA")), 255.0
            is_coloured = bool(np.ptp(pixels[..., :3], axis=2).any())
            # The last term keeps colours of equal brightness apart.
            values = (
                pixels[..., :3] @ (_LUMA + np.array([256, 1, 0]) * 1e-9)
                if is_coloured
                else pixels[..., 0] * 1.0
            )
            values[pixels[..., 3] < 255] = np.nan
        if _NO_DATA in tags:
            values[np.isclose(values, float(tags[_NO_DATA]), 1e-7, 0)] = np.nan
    return Grid(values, extent, white, is_coloured)


def _esri(source: Source) -> Grid | None:
    if source.kind != "text" or not re.match(
        rb"\W*ncols\s", source.content[:80].replace(b"\0", b""), re.I
    ):
        return None
    content, head, place = text.decode(source), {}, 0
    while found := _ESRI_LINE.match(content, place):
        head[found[1].lower()], place = found[2], found.end()
    with source.parsed_as("ESRI ASCII grid"):
        about = {name: float(value.replace(",", ".")) for name, value in head.items()}
        shape = int(about["nrows"]), int(about["ncols"])
        source.limit("max_cells", shape[0] * shape[1], "cells")
        values = np.array(content[place:].replace(",", ".").split(), float)
        steps = [about.get(f"d{axis}", about.get("cellsize", 1)) for axis in "xy"]
        lows = [
            about.get(f"{axis}llcorner", about.get(f"{axis}llcenter", 0) - step / 2)
            for axis, step in zip("xy", steps, strict=True)
        ]
    if min(shape) < 1 or values.size != shape[0] * shape[1]:
        raise source.error(
            f"it declares {shape[0]} x {shape[1]} cells, but holds {values.size}. Export it again."
        )
    values[values == about.get("nodata_value", -9999)] = np.nan  # The format's own default.
    extent = [
        [low, low + step * count] for low, step, count in zip(lows, steps, shape[::-1], strict=True)
    ]
    return Grid(values.reshape(shape), extent)


def _long_columns(table: Table, column: str | None) -> list[int] | None:
    """x, y and the value, if the table has a row for each cell."""
    for patterns in (AXES, _PLACES):
        axes = [
            [k for k, name in enumerate(table.names or ()) if axis.fullmatch(name)]
            for axis in patterns
        ]
        if all(len(found) == 1 for found in axes) and axes[0] != axes[1]:
            places = [axes[0][0], axes[1][0]]
            if column is not None:
                return [*places, table.find(column)]
            if len({tuple(row[k] for k in places) for row in table.rows}) < min(len(table.rows), 5):
                continue  # A narrow lattice, whose columns happen to have these names.
            others = [k for k in value_columns(table, least=3) if k not in places]
            if len(others) != 1:
                raise table.source.error(
                    f"it has x and y, and {len(others)} columns of values. "
                    f"Choose one with {option('column')}."
                )
            return [*places, *others]
    if column is not None:
        raise table.source.error(f"{option('column')} is for a table with columns named x and y.")
    return None


def _steps(table: Table, column: int) -> tuple[np.ndarray, list[float]]:
    """Each row's place along an axis, and the ends of that axis."""
    places = table.numbers([column])[:, 0]
    gaps = np.diff(np.unique(places))
    step = np.median(gaps[gaps < 1.5 * gaps.min()]) if len(gaps) else 1.0
    count = np.rint(np.ptp(places) / step)
    step = np.ptp(places) / count if count else step
    index = (places - places.min()) / step
    table.source.limit("max_cells", int(min(count, 1e18)), "cells")
    for row in np.flatnonzero(np.abs(index - np.rint(index)) > 0.05)[:1]:
        raise table.error(
            row,
            column,
            "is off the grid of the others. For such sites, use the autologistic model.",
        )
    return np.rint(index).astype(int), [places.min() - step / 2, places.max() + step / 2]


def _from_long(table: Table, columns: list[int], values: np.ndarray) -> Grid:
    (across, x_ends), (up, y_ends) = (_steps(table, column) for column in columns[:2])
    shape = int(up.max()) + 1, int(across.max()) + 1
    table.source.limit("max_cells", shape[0] * shape[1], "cells")
    if len(values) < _LEAST_FILLED * shape[0] * shape[1]:
        raise table.source.error(
            "its x and y do not lie on a grid. For such sites, use the autologistic model."
        )
    is_map = not _PLACES[1].fullmatch((table.names or [])[columns[1]])
    cell = (up.max() - up if is_map else up) * shape[1] + across
    for row in np.setdiff1d(np.arange(len(cell)), np.unique(cell, True)[1])[:1]:
        raise table.source.error(
            "this row has the same x and y as an earlier one. Keep one.", table.lines[row]
        )
    grid = np.full(shape[0] * shape[1], np.nan)
    grid[cell] = values[:, 0]
    table.source.note(f"each row is a cell, with its value in {table.label(columns[2])}.")
    return Grid(grid.reshape(shape), [x_ends, y_ends] if is_map else None)


def _read(source: Source, column: str | None, numbers: Any) -> Grid:
    """`numbers(table, columns)` turns a table's cells into values."""
    grid = _image(source) if source.kind in IMAGES else _esri(source)
    if grid is not None:
        declared = [cells.number(code, ".") for code in source.options.missing]
        grid.values[np.isin(grid.values, [code for code in declared if code is not None])] = np.nan
        if np.isinf(grid.values).any():
            raise source.error("it holds an infinite value. Replace it by the code for no data.")
    else:
        table = read_table(source)
        require_rows(table)
        columns = _long_columns(table, column)
        if columns is None:
            grid = Grid(numbers(table, value_columns(table)))
            table.mention_blank_rows()
        else:
            grid = _from_long(table, columns, numbers(table, columns[2:]))
    codes.count_gaps(source, grid.values, "cells")
    return grid


def _whole(values: np.ndarray) -> np.ndarray:
    return values if np.isnan(values).any() else values.astype(int)


def read_lattice(path: PathLike, *, column: str | None = None, **options: Any) -> np.ndarray:
    """A two-valued grid, as -1/+1 and NaN. In an image, the brighter colour is +1.

    `column` holds the values, in a table that has a row for each cell.
    """
    source = Source(path, options)
    grid = _read(source, column, two_valued)
    levels = np.unique(grid.values[~np.isnan(grid.values)])
    if len(levels) > 2:
        raise source.error(
            f"the image has {len(levels)} colours, a third value among them. Save it in two "
            f"colours, without smoothing, or use the Potts model. "
            f"A code for no data needs {option('missing')}."
        )
    if grid.white is not None or not set(levels) <= {-1, 0, 1}:
        source.note("the brighter colour, or the greater value, is +1.")
    middle = levels.mean() if len(levels) == 2 else (grid.white or 0) / 2
    return _whole(np.where(np.isnan(grid.values), np.nan, np.where(grid.values > middle, 1, -1)))


def _labels(table: Table, columns: list[int]) -> np.ndarray:
    values = table.numbers(columns, words=True, gaps=True)
    for row, column in np.argwhere((values % 1 > 0) | (np.abs(values) > 2**53))[:1]:
        raise table.error(
            row, columns[column], f"holds {values[row, column]:g}. Labels are whole numbers."
        )
    return values


def read_labels(path: PathLike, *, column: str | None = None, **options: Any) -> np.ndarray:
    """A grid of whole numbers and NaN. An image's colours are numbered from 0, darkest first."""
    source = Source(path, options)
    values, _, white, _ = _read(source, column, _labels)
    if white is not None:
        ranks = np.searchsorted(np.unique(values), values)
        return _whole(np.where(np.isnan(values), np.nan, ranks))
    if np.any(values % 1 > 0):
        raise source.error("it holds fractions. Labels are whole numbers.")
    codes.refuse_undeclared(source, values, codes.among_labels(values))
    return _whole(values)


def _measurements(source: Source, column: str | None) -> Grid:
    grid = _read(source, column, lambda table, columns: table.numbers(columns, gaps=True))
    if grid.is_coloured:
        source.assume("it is in colour, and is read as its brightness.")
    codes.refuse_undeclared(source, grid.values, codes.among_measurements(grid.values))
    return grid


def read_image(path: PathLike, *, column: str | None = None, **options: Any) -> np.ndarray:
    """A grid of grey levels or other measurements, and NaN."""
    return _measurements(Source(path, options), column).values


def read_raster(
    path: PathLike, *, column: str | None = None, **options: Any
) -> tuple[np.ndarray, Any]:
    """As `read_image`, with the extent that the file gives or else None: a covariate's pair."""
    grid = _measurements(Source(path, options), column)
    return grid.values, grid.extent
