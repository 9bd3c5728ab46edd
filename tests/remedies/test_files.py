"""Tables, images and maps in files. Each remedy must lead to the values that the file was of."""

import json
import pickle
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyogrio
import pyreadstat
import pytest
import rasterio
import rasterio.shutil
import shapely
import xarray as xr
from PIL import Image
from pyarrow import parquet
from rasterio import warp
from rasterio.vrt import WarpedVRT
from scipy import io

from diisjax import graphs, readers
from diisjax.models import Autologistic, Ising, PointProcess, Potts
from tests.remedies.helpers import assert_same, cases, refused, statistics, warned, write

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore:Dataset has no geotransform"),
]
NAN = np.nan
POINTS = [[1, 2], [3, 4], [5, 7]]
CSV = "x,y / 1,2 / 3,4 / 5,7"
SPINS = np.array([[1, 1, -1], [1, -1, -1]])
PIXELS = np.uint8(255 * (SPINS > 0))
HEIGHTS = np.array([[1.0, 2, 3], [4, 5, 6]])
NORTH_UP = rasterio.Affine(10, 0, 500_000, 0, -10, 6_000_020)
ESRI = "ncols 3 / nrows 2 / xllcorner 0 / yllcorner 0 / cellsize 1 / NODATA_value -1 / 1 2 3 / "

points, values, lattice = readers.read_points, readers.read_values, readers.read_lattice


def answers(path, **options):
    return readers.read_answers(path, **options)[0]


def ratings(path, **options):
    return readers.read_ratings(path, **options)[0]


def geotiff(name, cells, place=NORTH_UP, crs="EPSG:32633"):
    about = {"count": 1, "dtype": cells.dtype, "transform": place, "crs": crs}
    with rasterio.open(name, "w", "GTiff", *cells.shape[::-1], **about) as file:
        file.write(cells, 1)
    return name


def layer(name, shapes, crs="EPSG:32633", **columns):
    fields = list(map(np.array, columns.values()))
    kind = shapes[0].geom_type
    pyogrio.raw.write(name, shapely.to_wkb(shapes), fields, [*columns], geometry_type=kind, crs=crs)
    return name


def convert_layer(source, target):
    """What ogr2ogr does."""
    about, _, shapes, _ = pyogrio.raw.read(source, force_2d=True)
    return layer(target, shapely.from_wkb(shapes), about["crs"] or "EPSG:32633")


def workbook(name, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)
    return name


@cases(
    "message, read, text, options, meant",
    (refused("Choose one with column= (--column); or"), values, "a,b / 5,2 / 3,4", {"column": "b"},
     [2, 4]),
    (refused("if the commas are decimal marks, set decimal="), values, "1,5 / 2,25 / 7,5",
     {"decimal": ","}, [1.5, 2.25, 7.5]),
    (refused("If it is, declare it with missing="), ratings, "a,b / 2,2 / 1,-99 / 3,1",
     {"missing": -99}, [[2, 2], [1, NAN], [3, 1]]),
    (refused("A code for a missing value needs missing="), answers, "a,b / 1,0 / 0,9 / 1,1",
     {"missing": 9}, [[1, 0], [0, NAN], [1, 1]]),
    (refused("or name two others with columns="), points,
     "shape,a,b / POINT (1 2),1,2 / POINT (3 4),3,4", {"columns": ["a", "b"]}, POINTS[:2]),
    (refused("none named x and y. Choose with columns="), points, "a,b,c / 9,1,2 / 8,3,4",
     {"columns": ["b", "c"]}, POINTS[:2]),
    (refused("it has x and y, and ... Choose one with column="), lattice,
     "x,y,a,b / 0,0,1,0 / 1,0,1,1 / 0,1,0,1 / 1,1,0,1", {"column": "b"}, [[1, 1], [-1, 1]]),
    (refused("Set decimal= (--decimal), or mend the file."), points, "x\ty / 1,250\t2 / 3\t4",
     {"decimal": ","}, [[1.25, 2], [3, 4]]),
    (refused("Set decimal= (--decimal), or mend the file."), points, "x\ty / 1,250\t2 / 3\t4",
     {"decimal": "."}, [[1250, 2], [3, 4]]),
    (refused("Mend it, or declare it with missing="), ratings, "a,b / 2,2 / 1,skip / 3,1",
     {"missing": "skip"}, [[2, 2], [1, NAN], [3, 1]]),
    (warned("Say which with header="), readers.read_labels, "0,1,2 / 2,1,0 / 1,1,2",
     {"header": True}, [[2, 1, 0], [1, 1, 2]]),
    (warned("Say which with header="), readers.read_labels, "0,1,2 / 2,1,0 / 1,1,2",
     {"header": False}, [[0, 1, 2], [2, 1, 0], [1, 1, 2]]),
    (refused("Mend the ragged row, or set delimiter="), points, "x:y / 1,5:2,5 / 3:4 / 5,5:7,5",
     {"delimiter": ":"}, [[1.5, 2.5], [3, 4], [5.5, 7.5]]),
)  # fmt: skip
def test_an_option_is_set(message, read, text, options, meant):
    with message:
        read(write("data.csv", text))
    assert_same(read("data.csv", **options), meant)


@cases(
    "message, read, wrong, right, meant",
    (refused("; if not, recode it."), readers.read_labels, "1,2,2 / 2,99,1", "1,2,2 / 2,3,1",
     [[1, 2, 2], [2, 3, 1]]),
    (warned("If 1 means yes, recode them."), answers, "a,b / 1,2 / 2,2 / 1,1",
     "a,b / 1,0 / 0,0 / 1,1", [[1, 0], [0, 0], [1, 1]]),
    (refused("no columns named x and y. Add those"),
     points, "shape,girth / POINT (1 2),8 / POINT (3 4),9",
     "shape,x,y / POINT (1 2),1,2 / POINT (3 4),3,4", POINTS[:2]),
    (refused("cells, but holds ... . Export it again."), readers.read_image, ESRI + "4 5",
     ESRI + "4 5 6", HEIGHTS),
    (refused("Replace it by the code for no data."), readers.read_image, ESRI + "4 5 inf",
     ESRI + "4 5 -1", [[1, 2, 3], [4, 5, NAN]]),
    (refused("as an earlier one. Keep one."),
     lattice, "x,y,a / 0,0,1 / 1,0,0 / 0,1,0 / 1,1,0 / 2,0,1 / 2,1,1 / 2,1,1",
     "x,y,a / 0,0,1 / 1,0,0 / 0,1,0 / 1,1,0 / 2,0,1 / 2,1,1", [[-1, -1, 1], [1, -1, 1]]),
    (refused("two columns are named ... . Rename one."), lambda path: values(path, column="a"),
     "a,a / 5,2 / 3,4", "b,a / 5,2 / 3,4", [2, 4]),
    (refused("has a missing value. Fill it in, or remove the row."), points, CSV[:-1], CSV, POINTS),
    (refused("has a missing value. Fill it in, or remove the row."), points, CSV[:-1], CSV[:-5],
     POINTS[:2]),
    (warned("If its cells are missing, write NA in them."), lattice, "1,1 / , / 1,0",
     "1,1 / NA,NA / 1,0", [[1, 1], [NAN, NAN], [1, -1]]),
    (refused("Mend the ragged row"), points, CSV + ",8", CSV, POINTS),
    (refused("Close or remove it."),
     points, CSV.replace("3", '"3'), CSV.replace("3", '"3"'), POINTS),
    (refused("Check its quotes."), points, CSV.replace("3", '"3') + "0" * 200_000, CSV, POINTS),
    (refused("a web page. Download the data file itself"), points, "<!DOCTYPE html><p>" + CSV, CSV,
     POINTS),
    (refused("Fetch the data with git lfs pull"), points,
     "version https://git-lfs.github.com/spec/v1 / oid sha256:0 / size 16", CSV, POINTS),
    (refused("a PDF. Export the table as CSV"), points, "%PDF-1.7", CSV, POINTS),
    (refused("a portable SPSS file. Save it as .sav or CSV"), points,
     "?" * 40 + "ASCII SPSS PORT FILE", CSV, POINTS),
    (refused("a SAS file. Export it as CSV"), points, "HEADER RECORD*******LIBRARY", CSV, POINTS),
    (refused("Save the data as CSV or .xlsx."), points, b"\x01\x02data\x00\x03more", CSV, POINTS),
)  # fmt: skip
def test_a_file_is_mended(message, read, wrong, right, meant):
    with message:
        read(write("data.csv", wrong))
    assert_same(read(write("data.csv", right)), meant)


def test_the_columns_of_points_and_cells_are_named():
    with refused("columns= (--columns) must name two columns, x and y."):
        points(write("data.csv", CSV), columns=["y"])
    assert_same(points("data.csv", columns=["y", "x"]), np.fliplr(POINTS))
    with refused("column= (--column) is for a table with columns named x and y."):
        lattice(write("data.csv", "a,b,seen / 0,0,1 / 1,0,0"), column="seen")
    assert_same(lattice(write("data.csv", "x,y,seen / 0,0,1 / 1,0,0"), column="seen"), [[1, -1]])


def test_a_window_holds_every_point():
    with refused("Widen the window, or remove the point."):
        points(write("data.csv", CSV), window=[0, 6, 0, 6])
    assert_same(points("data.csv", window=[0, 6, 0, 8]), POINTS)
    assert_same(points(write("data.csv", CSV[:-6]), window=[0, 6, 0, 6]), POINTS[:2])


def test_a_path_is_checked():
    write("data.csv", CSV)
    with refused("Check the path."):
        points("date.csv")
    assert_same(points("data.csv"), POINTS)


@pytest.mark.parametrize("limit", ["max_bytes", "max_cells", "max_points"])
def test_a_limit_is_raised(limit):
    with refused("If that is intended, raise ") as said:
        points(write("data.csv", CSV), **{limit: 2})
    assert_same(points("data.csv", **{limit: 2} | {said.find(r"raise (\w+)="): 100}), POINTS)


def test_an_encoding_is_set():
    def towns(**options):
        return readers.read_variables("data.csv", **options)["town"]

    write("data.csv", "town,size\nŁódź,7\n".encode("cp1250"))
    with warned("If names look wrong, set encoding="):
        towns()
    with refused("text. Set encoding="):
        towns(encoding="utf-8")
    assert towns(encoding="cp1250") == ["Łódź"]
    write("data.csv", "town,size\nKöln,7\n".encode("cp1252"))
    with refused("Try utf-8 or cp1252.") as said:
        towns(encoding="western")
    assert towns(encoding=said.find(r"or (\w+)\.$")) == ["Köln"]


def test_a_sheet_is_chosen():
    workbook("data.xlsx", north=[["x", "y"], [9, 9]], south=[["x", "y"], *POINTS])
    with refused("all hold data. Choose with sheet=") as said:
        points("data.xlsx")
    assert_same(points("data.xlsx", sheet=said.find(r", (\w+) all")), POINTS)


def test_a_layer_is_chosen():
    layer("data.gpkg", shapely.points([[9, 9]]))
    pyogrio.raw.write(
        "data.gpkg",
        shapely.to_wkb(shapely.points(POINTS)),
        [],
        [],
        layer="trees",
        geometry_type="Point",
        crs="EPSG:32633",
    )
    with refused("it holds the ... . Choose with sheet="):
        points("data.gpkg")
    assert_same(points("data.gpkg", sheet="trees"), POINTS)


def test_a_formula_is_computed():
    workbook("data.xlsx", trees=[["x", "y"], [1, "=A2+1"], *POINTS[1:]])
    with refused("Open the workbook in a spreadsheet program and save it again."):
        points("data.xlsx")
    with zipfile.ZipFile("data.xlsx") as old, zipfile.ZipFile("saved.xlsx", "w") as new:
        for name in old.namelist():  # Such a program keeps each formula's value beside it.
            content = old.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            new.writestr(name, content.replace(b"</f><v/>", b"</f><v>2</v>"))
    assert_same(points("saved.xlsx"), POINTS)


@cases(
    "message, start",
    (refused("Save it as .xlsx or CSV"), b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
    (
        refused("an OpenDocument file. Save it as .xlsx"),
        b"PK\x03\x04" + bytes(26) + b"mimetypeapplication/vnd.oasis",
    ),
    (refused("this is not a readable ... . Save it again."), b"PK\x03\x04 and no more"),
)
def test_a_workbook_is_saved_as_xlsx(message, start):
    with message:
        points(write("data", start))
    assert_same(points(workbook("data.xlsx", trees=[["x", "y"], *POINTS])), POINTS)


def test_an_archive_is_unpacked():
    np.savez("data.npz", trees=POINTS)
    with refused("Unpack the one file to read."):
        points("data.npz")
    with zipfile.ZipFile("data.npz") as archive:
        assert_same(points(archive.extract("trees.npy")), POINTS)


def test_zstd_is_unpacked():
    packed = pyarrow.compress(b"x,y\n1,2\n3,4\n5,7\n", "zstd", asbytes=True)
    with refused("packed with zstd, 7z or RAR. Unpack it first"):
        points(write("data.csv.zst", packed))
    with pyarrow.input_stream("data.csv.zst") as file:
        assert_same(points(write("data.csv", file.read())), POINTS)


def test_an_array_is_saved_with_two_axes():
    np.save("data.npy", SPINS[None])
    with refused("Save numbers, with one or two axes."):
        lattice("data.npy")
    np.save("data.npy", SPINS)
    assert_same(lattice("data.npy"), SPINS)


def test_feather_is_saved_as_parquet():
    pd.DataFrame(POINTS, columns=["x", "y"]).to_feather("data.feather")
    with refused("a Feather file. Save it as Parquet"):
        points("data.feather")
    pd.read_feather("data.feather").to_parquet("data.parquet")
    assert_same(points("data.parquet"), POINTS)


def test_other_formats_are_loaded_in_python():
    xr.DataArray(SPINS * 1.0, dims=("y", "x")).to_netcdf("data.nc", engine="scipy")
    with refused("Open it with xarray, in Python"):
        lattice("data.nc")
    assert_same(Ising(xr.load_dataarray("data.nc")).data, SPINS)
    io.savemat("data.mat", {"spins": SPINS})
    with refused("Use writematrix there, or scipy.io.loadmat in Python"):
        lattice("data.mat")
    assert_same(Ising(io.loadmat("data.mat")["spins"]).data, SPINS)
    assert_same(lattice(write("written.txt", "1,1,-1 / 1,-1,-1")), SPINS)
    with refused("Load it yourself, in Python"):
        lattice(write("data.pkl", pickle.dumps(SPINS)))
    assert_same(Ising(pickle.loads(Path("data.pkl").read_bytes())).data, SPINS)


@cases(
    "message, name",
    (refused("whose compression blurs labels. Use PNG or TIFF"), "data.jpg"),
    (refused("WebP image. Save it as PNG"), "data.gif"),
    (refused("PPM image. Save it as PNG"), "data.pgm"),
)
def test_an_image_is_saved_without_loss(message, name):
    Image.fromarray(PIXELS).save(name)
    with message:
        lattice(name)
    for other in ("data.png", "data.tif"):
        (Image.fromarray(PIXELS) if name == "data.jpg" else Image.open(name)).save(other)
        assert_same(lattice(other), SPINS)


@pytest.mark.parametrize("kind", [np.uint8, np.float64])
def test_one_image_of_a_stack_is_saved(kind):
    """Pillow reads the first kind, and rasterio the second."""
    for cells, more in ((HEIGHTS, {}), (2 * HEIGHTS, {"APPEND_SUBDATASET": "YES"})):
        with rasterio.open("stack.tif", "w", "GTiff", 3, 2, 1, dtype=kind, **more) as file:
            file.write(cells.astype(kind), 1)
    with refused("images. Save the one to fit on its own."):
        readers.read_image("stack.tif")
    rasterio.shutil.copy("GTIFF_DIR:2:stack.tif", "one.tif", driver="GTiff")
    assert_same(readers.read_image("one.tif"), 2 * HEIGHTS)


def test_a_deep_colour_image_is_saved_another_way():
    bands = np.uint16([HEIGHTS * 1000 + k for k in range(3)])
    with rasterio.open(
        "deep.tif", "w", "GTiff", 3, 2, 3, dtype="uint16", photometric="RGB"
    ) as file:
        file.write(bands)
    rasterio.shutil.copy("deep.tif", "deep.png", driver="PNG")
    with refused("Save it as a TIFF, as 16-bit grey, or in 8-bit colour."):
        readers.read_image("deep.png", channels=True)
    colours = np.moveaxis(bands, 0, -1)
    assert_same(readers.read_image("deep.tif", channels=True), colours)
    for pixels in (bands[0], np.uint8(colours % 251)):
        Image.fromarray(pixels).save("other.png")
        assert_same(readers.read_image("other.png", channels=True), pixels)


def test_a_third_colour_is_removed_declared_or_modelled():
    Image.fromarray(np.uint8([[255, 255, 0], [255, 100, 0]])).save("data.png")
    with refused("Save it in two colours ... , or use the Potts model. ... needs missing="):
        lattice("data.png")
    assert_same(lattice("data.png", missing=100), [[1, 1, -1], [1, NAN, -1]])
    assert_same(Potts(readers.read_labels("data.png"), 3).data, [[2, 2, 0], [2, 1, 0]])
    Image.open("data.png").convert("1", dither=Image.Dither.NONE).save("two.png")
    assert_same(lattice("two.png"), SPINS)


def test_points_come_in_a_table():
    Image.fromarray(PIXELS).save("data.png")
    with refused("but not this kind of data. Use a table."):
        points("data.png")
    np.savetxt("data.csv", np.argwhere(PIXELS), "%d", ",", header="x,y", comments="")
    assert_same(points("data.csv"), [[0, 0], [0, 1], [1, 0]])


@cases(
    "message, rows",
    (refused("off the grid of the others. For such sites, use the autologistic model."), "2.4,0,0"),
    (refused("do not lie on a grid. For such sites, use the autologistic model."), "900,900,0"),
)
def test_scattered_sites_go_to_the_autologistic_model(message, rows):
    with message:
        lattice(write("data.csv", "x,y,seen / 0,0,1 / 1,0,1 / 0,1,0 / 1,1,1 / " + rows))
    graph = graphs.within(readers.read_columns("data.csv", ["x", "y"]), 1)
    model = Autologistic(values("data.csv", column="seen", two_valued=True), graph)
    assert statistics(model) == {"sum of y x[intercept]": 1, "sum of neighbour products": 0}


def test_complex_numbers_are_saved_as_their_modulus():
    with refused("Save their modulus."):
        readers.read_image(geotiff("data.tif", HEIGHTS * (0.6 + 0.8j)))
    assert_same(readers.read_image(geotiff("data.tif", np.abs(HEIGHTS * (0.6 + 0.8j)))), HEIGHTS)


def test_a_rotated_raster_is_warped():
    geotiff("data.tif", HEIGHTS.T.copy(), rasterio.Affine(0, 10, 500_000, -10, 0, 6_000_020))
    with refused("Turn it north up, with gdalwarp."):
        readers.read_raster("data.tif")
    with rasterio.open("data.tif") as rotated, WarpedVRT(rotated) as upright:
        rasterio.shutil.copy(upright, "upright.tif", driver="GTiff")
    cells, extent = readers.read_raster("upright.tif")
    assert_same(cells, HEIGHTS)
    assert_same(extent, [[500_000, 500_030], [6_000_000, 6_000_020]])


@cases(
    "message, driver, name",
    (refused("Convert it to a GeoTIFF (.tif)"), "GSAG", "a.grd"),
    (refused("Erdas or virtual raster. {}, with gdal_translate"), "HFA", "a.img"),
    (refused("Erdas or virtual raster. {}, with gdal_translate"), "VRT", "a.vrt"),
    (refused("has several files. {}, with gdal_translate"), "EHdr", "a.bil"),
    (refused("has several files. {}, with gdal_translate"), "RST", "a.rst"),
    (refused("the header of an R raster. {}, with writeRaster"), "RRASTER", "a.grd"),
)
def test_a_raster_is_converted_to_a_geotiff(message, driver, name):
    """rasterio's copy is gdal_translate."""
    rasterio.shutil.copy(geotiff("first.tif", np.float32(HEIGHTS)), name, driver=driver)
    with message:
        readers.read_raster(name)
    rasterio.shutil.copy(name, "data.tif", driver="GTiff")
    cells, extent = readers.read_raster("data.tif")
    assert_same(cells, HEIGHTS)
    assert_same(extent, [[500_000, 500_030], [6_000_000, 6_000_020]])


def test_topojson_is_converted():
    shapes = [{"type": "Point", "coordinates": point} for point in POINTS]
    trees = {"type": "GeometryCollection", "geometries": shapes}
    write("data.json", json.dumps({"type": "Topology", "objects": {"trees": trees}, "arcs": []}))
    with refused("this is TopoJSON. Convert it to GeoJSON, with ogr2ogr."):
        points("data.json")
    assert_same(points(convert_layer("data.json", "data.geojson")), POINTS)


def test_kml_is_converted_and_projected():
    marks = "".join(
        f"<Placemark><Point><coordinates>15,{y}</coordinates></Point></Placemark>" for y in (0, 1)
    )
    write("data.kml", f'<kml xmlns="http://www.opengis.net/kml/2.2"><Folder>{marks}</Folder></kml>')
    with refused("a KML or GPX file. Convert it to GeoJSON (ogr2ogr)"):
        points("data.kml")
    with warned("For a point pattern, project all the files first, for instance to UTM metres."):
        degrees = points(convert_layer("data.kml", "data.geojson"))
    assert_same(degrees, [[15, 0], [15, 1]])
    metres = np.transpose(warp.transform("EPSG:4326", "EPSG:32633", *degrees.T))
    found = points(layer("metres.geojson", shapely.points(metres)))
    assert_same(found.round(), [[500_000, 0], [500_000, 110_530]])


def test_all_inputs_are_projected_to_one_system():
    places = np.array([[500_005.0, 6_000_015], [500_025, 6_000_005]])
    other = np.transpose(warp.transform("EPSG:32633", "EPSG:32632", *places.T))
    height = {"height": readers.read_raster(geotiff("height.tif", HEIGHTS))}
    window = height["height"][1]
    with refused("Project all to one, with to_crs, ogr2ogr or gdalwarp."):
        trees = points(layer("other.gpkg", shapely.points(other), "EPSG:32632"))
        PointProcess(trees, window, covariates=height)
    projected = np.transpose(warp.transform("EPSG:32632", "EPSG:32633", *other.T))
    model = PointProcess(
        points(layer("same.gpkg", shapely.points(projected))), window, covariates=height
    )
    assert statistics(model) == {"points": 2, "sum of height": 1 + 6}


def test_a_shapefile_is_named_by_its_shp():
    layer("data.shp", shapely.points(POINTS))
    with refused("Name its .shp file"):
        points("data.dbf")
    assert_same(points("data.shp"), POINTS)


def survey(last):
    labels = {1: "never", 2: "often", 3: last}
    table = pd.DataFrame({"a": [2, 1, 3], "b": [2, 1, 1]})
    pyreadstat.write_sav(table, "data.sav", variable_value_labels={"a": labels})
    return "data.sav"


def test_a_point_of_the_scale_gets_another_label():
    with warned("If it is a point of the scale, give it another value label."):
        ratings(survey("Don't know"))
    assert_same(ratings(survey("unsure")), [[2, 2], [1, 1], [3, 1]])


def test_a_label_for_no_answer_is_declared():
    with warned("If it means that none was given, declare it with missing="):
        ratings(survey("skipped by the interviewer"))
    assert_same(ratings("data.sav", missing=3), [[2, 2], [1, 1], [NAN, 1]])


def test_labelled_numbers_enter_a_trend_as_stated():
    sites = readers.read_variables(survey("always"))

    def columns(trend):
        return Autologistic([1, 0, 1], nx.path_graph(3), sites, trend=trend).covariates[:, 1:]

    with warned("Write factor( ... ) for categories, or I( ... ) for a slope.") as said:
        columns("~ a")
    assert_same(columns("~ " + said.find("Write (.*) for categories")), [[1, 0], [0, 0], [0, 1]])
    assert_same(columns("~ " + said.find(", or (.*) for a slope")), [[2], [1], [3]])


def test_a_feature_is_mended_or_removed():
    def read(features):
        system = {"type": "name", "properties": {"name": "EPSG:32633"}}
        content = {"type": "FeatureCollection", "crs": system, "features": features}
        return points(write("data.geojson", json.dumps(content)))

    bare = [{"geometry": {"type": "Point", "coordinates": point}} for point in POINTS]
    whole = [feature | {"type": "Feature"} for feature in bare]
    with refused('lacks "type": "Feature". Mend or remove it.'):
        read(whole[:2] + bare[2:])
    assert_same(read(whole), POINTS)
    assert_same(read(whole[:2]), POINTS[:2])


def test_geoparquet_is_saved_as_wkb():
    def read(encoding, shapes):
        about = {"encoding": encoding, "crs": None}
        geo = json.dumps({"primary_column": "geometry", "columns": {"geometry": about}})
        parquet.write_table(
            pyarrow.table({"geometry": shapes}, metadata={"geo": geo}), "data.parquet"
        )
        return points("data.parquet")

    with refused("Save it with the encoding WKB."):
        read("multipoint", [[{"x": x, "y": y} for x, y in POINTS]])
    assert_same(read("WKB", [shapely.multipoints(POINTS).wkb]), POINTS)


def test_geocentric_points_are_projected():
    metres = np.array([[500_000.0, 6_000_000], [500_030, 6_000_040]])
    centred = warp.transform("EPSG:32633", "EPSG:4978", *metres.T, [0, 0])
    with warned("so x and y make no map. Project all the files first"):
        points(layer("centred.gpkg", shapely.points(np.transpose(centred)), "EPSG:4978"))
    projected = np.transpose(warp.transform("EPSG:4978", "EPSG:32633", *centred)[:2])
    assert_same(points(layer("data.gpkg", shapely.points(projected))).round(3), metres)


def test_grass_and_grib_rasters_are_converted():
    write("a.txt", "north: 2 / south: 0 / east: 3 / west: 0 / rows: 2 / cols: 3 / 1 2 3 / 4 5 6")
    with refused("a GRASS or Idrisi raster. {}, with gdal_translate"):
        readers.read_raster("a.txt")
    rasterio.shutil.copy(geotiff("first.tif", HEIGHTS), "a.grb2", driver="GRIB")
    with refused("a JPEG 2000 or GRIB raster. {}, with gdal_translate"):
        readers.read_raster("a.grb2")
    for name in ("a.txt", "a.grb2"):
        rasterio.shutil.copy(name, "data.tif", driver="GTiff")
        assert_same(readers.read_raster("data.tif")[0], HEIGHTS)
