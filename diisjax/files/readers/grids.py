"""Lattices and rasters: images, ESRI's ASCII grids, and tables with a cell a row or a row a row."""

import io
import re
from typing import Any

import numpy as np

from diisjax.columns.codes import BEYOND_DATA, among_labels, among_measurements
from diisjax.files.readers import cells, codes, systems, text
from diisjax.files.readers.columns import AXES, require_rows, two_valued, value_columns
from diisjax.files.readers.maps import Grid, brightness, read_tiff, with_world_file
from diisjax.files.readers.r import spatial
from diisjax.files.readers.source import IMAGES, Source, option
from diisjax.files.readers.table import CellTable, read_table
from diisjax.inputs.coordinate_systems import located_extent
from diisjax.runtime.writing import PathLike

_ESRI_LINE = re.compile(
    r"\s*(ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|d[xy]|nodata_value)\s+(\S+)[^\S\n]*\n",
    re.I,
)
_PLACES = (re.compile(r"col(umn)?|j", re.I), re.compile(r"row|i", re.I))
_BITS, _SAMPLE_FORMAT, _MAP_TAGS = 258, 339, {33550, 33922, 34264, 34735, 42112, 42113}  # TIFF's.
_LEAST_FILLED = 0.01  # Of a long table's grid. With fewer cells, its places are not on one.


def _picture(source: Source) -> Any:
    """Opened by Pillow, if it is a plain one. A map, or other samples than Pillow's, need GDAL."""
    from PIL import PngImagePlugin, TiffImagePlugin

    if source.kind == "PNG":
        return PngImagePlugin.PngImageFile(io.BytesIO(source.content))
    try:
        image = TiffImagePlugin.TiffImageFile(io.BytesIO(source.content))
    except (SyntaxError, OSError, ValueError):
        return None
    tags = image.tag_v2
    kind = np.max(tags.get(_BITS, 1)), np.max(tags.get(_SAMPLE_FORMAT, 1))
    is_plain = kind <= (8, 1) or (
        kind in ((16, 1), (16, 2), (32, 2), (32, 3)) and image.mode[0] in "IF"
    )
    return image if is_plain and not _MAP_TAGS & set(tags) else None


def _image(source: Source) -> Grid:
    with source.parsed_as(f"{source.kind} image"):
        if (image := _picture(source)) is None:
            return read_tiff(source)
        source.limit("max_cells", image.width * image.height, "pixels")
        if getattr(image, "n_frames", 1) > 1:
            raise source.error(f"it holds {image.n_frames} images. Save the one to fit on its own.")
        if image.mode[0] in "IF":  # A conversion to RGBA would clip these.
            values = np.array(image, float)
            values[values == image.info.get("transparency", np.nan)] = np.nan
            return Grid(values, None, 2.0**16 - 1)
        if source.kind == "PNG" and source.content[24] > 8:
            raise source.error(
                "this is a 16-bit image with several channels, which would be cut to 8 bits. "
                "Save it as a TIFF, as 16-bit grey, or in 8-bit colour."
            )
        pixels = np.asarray(image.convert("RGBA"))
    values, colours = brightness(pixels[..., :3])
    return Grid(np.where(pixels[..., 3] < 255, np.nan, values), None, 255.0, colours)


def _r_image(source: Source) -> Grid | None:
    if (found := spatial.image(source)) is None:
        return None
    column, extent = found
    if column.has_levels:
        column = column.as_factor()
        source.note(f"its classes count from 0: {', '.join(column.levels)}.")
    return Grid(column.values, extent)


def _esri(source: Source) -> Grid | None:
    if source.kind != "text" or not re.match(
        rb"\W*n(cols|rows)\s+\d", source.content[:80].replace(b"\0", b""), re.I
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
    # -9999 is the format's own default. The cells may spell a float32 with other digits.
    code = about.get("nodata_value", -9999)
    values[
        np.isclose(values, code, 1e-5 if abs(code) > BEYOND_DATA else 1e-7 * (code % 1 > 0), 0)
    ] = np.nan
    extent = [
        [low, low + step * count] for low, step, count in zip(lows, steps, shape[::-1], strict=True)
    ]
    systems.declare_beside(source)
    return Grid(values.reshape(shape), extent)


def _long_columns(table: CellTable, column: str | None) -> list[int] | None:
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


def _steps(table: CellTable, column: int) -> tuple[np.ndarray, list[float]]:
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


def _from_long(table: CellTable, columns: list[int], values: np.ndarray) -> Grid:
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
    grid = _image(source) if source.kind in IMAGES else _esri(source) or _r_image(source)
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


def _labels(table: CellTable, columns: list[int]) -> np.ndarray:
    values = table.numbers(columns, words=True, may_be_missing=True)
    for row, column in np.argwhere((values % 1 > 0) | (np.abs(values) > 2**53))[:1]:
        raise table.error(
            row, columns[column], f"holds {values[row, column]:g}. Labels are whole numbers."
        )
    return values


def read_labels(path: PathLike, *, column: str | None = None, **options: Any) -> np.ndarray:
    """A grid of whole numbers and NaN. An image's colours are numbered from 0, darkest first."""
    source = Source(path, options)
    grid = _read(source, column, _labels)
    values, white = grid.values, grid.white
    if white is not None:
        ranks = np.searchsorted(np.unique(values), values)
        return _whole(np.where(np.isnan(values), np.nan, ranks))
    if np.any(values % 1 > 0):
        raise source.error("it holds fractions. Labels are whole numbers.")
    codes.refuse_undeclared(source, values, np.isin(values, among_labels(values)))
    return _whole(values)


def _measurements(source: Source, column: str | None, channels: bool = False) -> Grid:
    grid = _read(source, column, lambda table, columns: table.numbers(columns, may_be_missing=True))
    if grid.is_coloured and not channels:
        source.assume("it is in colour, and is read as its brightness.")
    codes.refuse_undeclared(
        source, grid.values, np.isin(grid.values, among_measurements(grid.values))
    )
    return grid


def read_image(
    path: PathLike, *, column: str | None = None, channels: bool = False, **options: Any
) -> np.ndarray:
    """A grid of grey levels or other measurements, and NaN.

    With `channels`, a colour image is [rows, columns, 3], and otherwise its brightness.
    """
    grid = _measurements(Source(path, options), column, channels)
    if grid.colours is None or not channels:
        return grid.values
    return np.where(np.isnan(grid.values)[..., None], np.nan, grid.colours)


def read_raster(
    path: PathLike, *, column: str | None = None, name: str | None = None, **options: Any
) -> tuple[np.ndarray, Any]:
    """As `read_image`, with the extent that the file gives or else None: a covariate's pair.

    Of several images or bands, that with the covariate's `name` is read. R's factors give text
    that remembers the order of its levels, and R's logical images give booleans.
    """
    source = Source(path, options)
    source.name = name
    if (found := spatial.image(source)) and found[0].kind != "number":
        pixels, extent = found
        if pixels.has_levels:
            return pixels.to_objects(), extent
        return np.ma.masked_array(pixels.values > 0, pixels.is_missing), extent
    grid = _measurements(source, column)
    grid = with_world_file(source, grid) if source.kind in IMAGES else grid
    return grid.values, grid.extent and located_extent(grid.extent, source.system)
