"""Coordinate systems, GeoParquet, world files, and the rasters that are not read."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import pytest
import rasterio
import shapely
from PIL import Image

from diisjax import InputError, InputWarning, models, readers

pytestmark = pytest.mark.filterwarnings("error::diisjax.InputWarning")
PLACES = np.array([[1.0, 2.0], [3.0, 5.0]])
POINTS = shapely.to_wkb(shapely.points(PLACES))
CORNER = np.array([500_000, 5_600_000])
UTM = rasterio.CRS.from_epsg(32632)


def geopackage(path, shapes, system):
    kind = shapes[0].geom_type
    pyogrio.raw.write(path, shapely.to_wkb(shapes), [], [], geometry_type=kind, crs=system)
    return path


@pytest.fixture
def geoparquet(tmp_path):
    def save(geometry, **about):
        table = pa.table({"plot": [7, 8], "height": [1.5, 2.5], "geometry": geometry})
        geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"} | about}}
        pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), tmp_path / "map")
        return tmp_path / "map"

    return save


@pytest.fixture
def pattern(tmp_path):
    """A model of three files, each in its own system."""

    def model(of_points, of_window, of_raster):
        places = np.random.default_rng(0).uniform(0, 1000, (20, 2)) + CORNER
        trees = geopackage(tmp_path / "trees.gpkg", shapely.points(places), of_points)
        plot = geopackage(tmp_path / "plot.gpkg", [shapely.box(*CORNER, *CORNER + 1000)], of_window)
        place = rasterio.Affine(500, 0, CORNER[0], 0, -500, CORNER[1] + 1000)
        about = {"crs": of_raster, "transform": place, "dtype": "float32"}
        with rasterio.open(tmp_path / "soil", "w", "GTiff", 2, 2, 1, **about) as file:
            file.write(np.array([[[1.5, 2.5], [3.5, 4.5]]], "f4"))
        return models.PointProcess(
            readers.read_points(trees),
            readers.read_window(plot),
            "Strauss(r = 100)",
            trend="~ soil",
            covariates={"soil": readers.read_raster(tmp_path / "soil")},
        )

    return model


@pytest.mark.parametrize("odd", range(3))
def test_files_in_different_systems_are_refused(pattern, odd):
    systems = ["EPSG:23032" if place == odd else "EPSG:32632" for place in range(3)]
    with pytest.raises(InputError, match=r"coordinate systems differ.*EPSG:23032"):
        pattern(*systems)


def test_systems_that_nearly_agree_get_a_warning(pattern):
    with pytest.warns(InputWarning, match=r"EPSG:25832.*nearly agree"):
        pattern("EPSG:32632", "EPSG:32632", "EPSG:25832")


@pytest.mark.parametrize("code", [4647, 4547, 2263, 32632])
def test_projected_coordinates_are_not_called_degrees(code, tmp_path):
    path = geopackage(tmp_path / "a.gpkg", shapely.points(PLACES), f"EPSG:{code}")
    assert readers.read_points(path).crs.to_epsg() == code


@pytest.mark.parametrize(
    ("code", "message"), [(4326, "longitude"), (7844, "longitude"), (4978, "centre of the earth")]
)
def test_coordinates_that_make_no_map(code, message, tmp_path):
    with pytest.warns(InputWarning, match=message):
        readers.read_points(geopackage(tmp_path / "a.gpkg", shapely.points(PLACES), f"EPSG:{code}"))


@pytest.mark.parametrize(
    ("geometry", "encoding"), [(POINTS, "WKB"), ([{"x": x, "y": y} for x, y in PLACES], "point")]
)
def test_points_in_geoparquet(geoparquet, geometry, encoding):
    path = geoparquet(geometry, encoding=encoding, crs=UTM.to_dict(projjson=True))
    points = readers.read_points(path)
    assert (points.tolist(), points.crs) == (PLACES.tolist(), UTM)
    assert list(readers.read_variables(path)) == ["x", "y", "plot", "height"]


def test_geoparquet_is_in_degrees_unless_it_says_otherwise(geoparquet):
    with pytest.warns(InputWarning, match="longitude"):
        readers.read_points(geoparquet(POINTS))
    assert not hasattr(readers.read_points(geoparquet(POINTS, crs=None)), "crs")


def test_areas_in_geoparquet(geoparquet):
    path = geoparquet(shapely.to_wkb(shapely.box([0, 1], 0, [1, 3], 2)), crs=None)
    assert readers.read_window(path).equals(shapely.box(0, 0, 3, 2))
    with pytest.raises(InputError, match="no point"):
        readers.read_points(path)
    with pytest.raises(InputError, match="encoding 'polygon'"):
        readers.read_window(geoparquet([[[{"x": 0.0, "y": 0.0}]]] * 2, encoding="polygon"))


def test_attributes_beside_an_undeclared_geometry_are_no_coordinates(tmp_path):
    frame = pd.DataFrame({"plot": [7, 8], "height": [1.5, 2.5], "geom": POINTS})
    frame.to_parquet(tmp_path / "a")
    np.testing.assert_array_equal(readers.read_points(tmp_path / "a"), PLACES)
    points = shapely.points(PLACES)
    for texts in (shapely.to_wkt(points), shapely.to_wkb(points, True), shapely.to_geojson(points)):
        frame.assign(geom=texts).to_csv(tmp_path / "b", index=False)
        with pytest.raises(InputError, match="written as text"):
            readers.read_points(tmp_path / "b")


def test_nested_columns_of_parquet_are_named(tmp_path):
    pd.DataFrame({"age": [7, 8], "pets": [[1, 2], [3]]}).to_parquet(tmp_path / "a")
    with pytest.warns(InputWarning, match="'pets' holds lists"):
        assert readers.read_variables(tmp_path / "a") == {"age": [7, 8]}


def test_a_damaged_feature_of_geojson_is_not_skipped(saved):
    point = {"type": "Point", "coordinates": [1, 2]}
    features = [{"type": "Feature", "geometry": point}, {"geometry": point}]
    with pytest.raises(InputError, match="feature 2"):
        readers.read_points(saved(json.dumps({"type": "FeatureCollection", "features": features})))


@pytest.mark.parametrize(("image", "world"), [("a.png", "a.pgw"), ("a.tif", "a.tfw")])
def test_a_world_file_places_its_image(image, world, saved, tmp_path):
    Image.fromarray(np.array([[1, 2, 3], [4, 5, 6]], "u1")).save(tmp_path / image)
    assert readers.read_raster(tmp_path / image)[1] is None
    saved("10\n0\n0\n-5\n105\n497.5\n", world)
    saved(UTM.to_wkt(), "a.prj")
    values, extent = readers.read_raster(tmp_path / image)
    assert (values.tolist(), extent) == ([[1, 2, 3], [4, 5, 6]], [[100, 130], [490, 500]])
    assert extent.crs == UTM


def test_esris_grid_may_begin_with_its_rows(saved):
    text = "nrows 1\nncols 2\nxllcorner 5\nyllcorner 0\ncellsize 1\n1.5 2.5\n"
    np.testing.assert_equal(readers.read_raster(saved(text)), ([[1.5, 2.5]], [[5, 7], [0, 1]]))


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.grd", "[general]\ncreator=R package 'raster'\n[georeference]\nnrows=2\n", "R raster"),
        ("a.grd", "[general]\ncreated=2020-01-01\n", "R raster"),
        ("a.gri", b"\0\0\x80?" * 4, "several files"),
        ("a.grd", "DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4\n", "Surfer"),
        ("a.grd", b"CDF\x01\0\0\0\0", "NetCDF"),
        ("a.asc", "north: 1\nsouth: 0\neast: 2\nwest: 0\nrows: 1\ncols: 2\n1 2\n", "GRASS"),
        ("a.rdc", "file format : Idrisi Raster A.1\n", "Idrisi"),
        ("a.vrt", '<VRTDataset rasterXSize="2" rasterYSize="2">', "virtual raster"),
        ("a.jp2", b"\0\0\0\x0cjP  \r\n", "JPEG 2000"),
        ("a.grb", b"GRIB\0\0\0\x02", "GRIB"),
        ("a.pgm", "P2\n2 1\n255\n1 2\n", "PGM"),
    ],
)
def test_other_rasters_are_refused_by_name(name, content, kind, saved):
    with pytest.raises(InputError, match=kind):
        readers.read_raster(saved(content, name))
