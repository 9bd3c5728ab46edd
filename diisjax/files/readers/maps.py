"""GeoTIFF, by rasterio; and shapefiles, GeoPackage and GeoJSON, by pyogrio."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from diisjax.columns.column import Column
from diisjax.files.readers import systems, text
from diisjax.files.readers.frame import Frame, with_coordinates
from diisjax.files.readers.source import Source

_LUMA = np.array([0.299, 0.587, 0.114])


class Grid(NamedTuple):
    values: np.ndarray  # With NaN where there is none. In a colour image, the brightness.
    # [[x0, x1], [y0, y1]], if the file says. The first row is at y1.
    extent: Sequence[Sequence[float]] | None = None
    white: float | None = None  # An image's greatest value.
    colours: np.ndarray | None = None  # [rows, columns, 3], of an image that is in colour.

    @property
    def is_coloured(self) -> bool:
        return self.colours is not None


def brightness(channels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Of [rows, columns, 3]; and the channels, if it is in colour."""
    if not np.any(np.ptp(channels, axis=2) > 0):
        return channels[..., 0] * 1.0, None
    weights = _LUMA + np.array([256, 1, 0]) * 1e-9  # Equally bright ones stay apart.
    return channels @ weights, channels * 1.0


def read_tiff(source: Source) -> Grid:
    rasterio = source.library("rasterio")
    with source.parsed_as("TIFF image"), rasterio.MemoryFile(source.content) as file:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That it has no place on a map.
            raster = file.open(driver="GTiff")
        with raster:
            source.limit("max_cells", raster.width * raster.height, "pixels")
            if len(raster.subdatasets) > 1:
                raise source.error(
                    f"it holds {len(raster.subdatasets)} images. Save the one to fit on its own."
                )
            roles = [role.name for role in raster.colorinterp]
            bands = {
                raster.descriptions[k] or str(k + 1): [k + 1]
                for k, role in enumerate(roles)
                if role != "alpha"
            }
            is_rgb = roles[:3] == ["red", "green", "blue"] and source.options.sheet not in bands
            chosen = [1, 2, 3] if is_rgb else source.choose(bands, "bands")
            pixels = np.moveaxis(raster.read(chosen, masked=True), 0, -1)
            if pixels.dtype.kind == "c":
                raise source.error("it holds complex numbers. Save their modulus.")
            values, colours = brightness(pixels.astype(float).filled(np.nan))
            values = values * raster.scales[chosen[0] - 1] + raster.offsets[chosen[0] - 1]
            white, place = 2.0 ** min(8 * pixels.itemsize, 16) - 1, raster.transform
            systems.declare(source, raster.crs)
    grid = Grid(values, None, white, colours)
    return grid if place.is_identity else _placed(source, grid, place[:6])


def _placed(source: Source, grid: Grid, place: Sequence[float]) -> Grid:
    """North up, and with its extent. `place` maps a pixel's corner to x and y, row by row."""
    width, x_shear, left, y_shear, height, top = place
    if x_shear or y_shear:
        raise source.error("it is rotated against the map's axes. Turn it north up, with gdalwarp.")
    rows, columns = grid.values.shape
    extent = [sorted([left, left + width * columns]), sorted([top, top + height * rows])]
    upright = np.s_[:: 1 if height < 0 else -1, :: 1 if width > 0 else -1]
    colours = None if grid.colours is None else grid.colours[upright]
    return Grid(grid.values[upright], extent, grid.white, colours)


def with_world_file(source: Source, grid: Grid) -> Grid:
    """An image that does not know its place on a map may have a file beside it that does."""
    path = Path(source.path)
    suffixes = (".pgw", ".pngw") if source.kind == "PNG" else (".tfw", ".tifw", ".tiffw")
    beside = next(filter(Path.is_file, map(path.with_suffix, (*suffixes, ".wld"))), None)
    if beside is None or grid.extent is not None:
        return grid
    with source.parsed_as(f"image with the world file {beside.name}"):
        numbers = map(float, beside.read_text().replace(",", ".").split())
        width, y_shear, x_shear, height, x, y = numbers  # x and y are the first pixel's centre.
    source.note(f"its place on the map is read from {beside.name}.")
    systems.declare_beside(source)
    return _placed(source, grid, (width, x_shear, x - width / 2, y_shear, height, y - height / 2))


def _opened(source: Source) -> tuple[Any, bool]:
    """What GDAL is to open, and whether the coordinate system that it reports is the file's own."""
    if source.kind == "GeoJSON":
        content = json.loads(text.decode(source))
        if content.get("type") == "Topology":
            raise source.error("this is TopoJSON. Convert it to GeoJSON, with ogr2ogr.")
        # A system that is given as a link would be fetched.
        is_named = (content.get("crs") or {}).get("type") == "name"
        if content.get("crs") and not is_named:
            source.assume(
                "its coordinate system is not given by name, so it is not read, and not compared "
                "with those of the other files."
            )
        for place, feature in enumerate(content.get("features") or (), 1):
            if not isinstance(feature, dict) or feature.get("type") != "Feature":
                # GDAL would skip it without a word.
                raise source.error(f'feature {place} lacks "type": "Feature". Mend or remove it.')
        kept = {key: value for key, value in content.items() if key != "crs" or is_named}
        return json.dumps(kept).encode(), is_named
    is_beside = source.kind == "shapefile" and not source.content.startswith(b"PK")
    return str(Path(source.path).absolute()) if is_beside else source.content, True


def read_features(source: Source, are_points: bool) -> tuple[np.ndarray, Frame]:
    """The geometries of one layer, as Shapely's, and their attributes.

    Of several layers, those with points or else those with polygons are preferred.
    """
    import shapely

    pyogrio, wanted = source.library("pyogrio"), "Point" if are_points else "Polygon"
    with source.parsed_as(f"{source.kind} file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's, about its own conventions.
        opened, is_declared = _opened(source)
        every = pyogrio.list_layers(opened)
        layers = {name: k for k, (name, kind) in enumerate(every) if wanted in str(kind)}
        layer = source.choose(layers or {name: k for k, (name, _) in enumerate(every)}, "layers")
        most = source.options.max_points + 1
        about, _, shapes, fields = pyogrio.raw.read(
            opened, layer=layer, force_2d=True, max_features=most
        )
        source.limit("max_points", len(shapes), "features")
        shapes = shapely.from_wkb(shapes)
    systems.declare(source, is_declared and about["crs"])
    return shapes, Frame(list(zip(about["fields"], map(Column.of, fields), strict=True)))


def point_table(source: Source) -> Frame:
    shapes, attributes = read_features(source, are_points=True)
    return with_coordinates(source, attributes, shapes)
