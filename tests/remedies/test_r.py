"""Remedies that are R code. R saves an object, and then what the message asks for instead."""

import shutil

import numpy as np
import pytest

from diisjax import readers
from diisjax.models import ERGM
from tests.helpers import run
from tests.remedies.helpers import assert_same, cases, refused, statistics, ties, warned

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed"),
    pytest.mark.usefixtures("folder"),
]
POINTS = [[1, 2], [3, 4], [5, 7]]
HEIGHTS = [[1, 2, 3], [4, 5, 6]]
OBJECTS = """
path <- matrix(c(0, 1, 0, 1, 0, 1, 0, 1, 0), 3, dimnames = list(letters[1:3], letters[1:3]))
later <- path * c(1, 1, 0) %o% c(1, 1, 0)
net <- function(ties) network::network(ties, directed = FALSE)
places <- cbind(x = c(1, 3, 5), y = c(2, 4, 7))
pattern <- function() spatstat.geom::ppp(places[, 1], places[, 2], c(0, 10), c(0, 10))
heights <- matrix(1:6, 2, byrow = TRUE)
"""


def in_r(code):
    done = run("Rscript", "-e", f"{OBJECTS}\n{code}", cwd=".")
    if "there is no package" in done.stderr:
        pytest.skip(done.stderr)
    assert done.returncode == 0, done.stderr


def save(wrong, right):
    """The remedy finds the first object as x."""
    in_r(f"x <- {{{wrong}}}; saveRDS(x, 'wrong.rds'); saveRDS({{{right}}}, 'right.rds')")


@cases(
    "message, wrong, right",
    (refused("Save networkLite::to_network_networkLite() of it."),
     "networkLite::as.networkLite(net(path))", "networkLite::to_network_networkLite(x)"),
    (refused("Save the network itself."), "network::as.edgelist(net(path))", "net(path)"),
    (refused("Save as.matrix() of it."), "library(Matrix); Matrix(path, sparse = TRUE)",
     "as.matrix(x)"),
    (refused("Save the data on its own, with saveRDS()."),
     "list(path, compiler::cmpfun(function(x) x + 1), rlang::new_weakref(globalenv()))", "x[[1]]"),
)  # fmt: skip
def test_a_network_is_saved_another_way(message, wrong, right):
    save(wrong, right)
    with message:
        readers.read_network("wrong.rds")
    assert ties(readers.read_network("right.rds")) == "a-b b-c"


@cases(
    "message, wrong, right",
    (refused("Save its waves as a list, which networkDynamic::get.networks() gives."),
     "networkDynamic::networkDynamic(network.list = list(net(path), net(later)))",
     "networkDynamic::get.networks(x)"),
    (refused("Save the list of networks from which it was made."),
     "structure(net(path), class = c('combined_networks', 'network'))",
     "list(net(path), net(later))"),
    (refused("Save its array of waves, without the class."),
     "structure(array(c(path, later), c(3, 3, 2), c(dimnames(path), list(NULL))), type = 'oneMode',"
     " sparse = FALSE, nodeSet = 'Actors', netdims = c(3, 3, 2), class = 'sienaDependent')",
     "unclass(x)"),
)  # fmt: skip
def test_waves_are_saved_another_way(message, wrong, right):
    save(wrong, right)
    with message:
        readers.read_network("wrong.rds")
    assert list(map(ties, readers.read_networks("right.rds").values())) == ["a-b b-c", "a-b"]


def test_a_cube_of_waves_is_split():
    save("array(c(path, later, later), c(3, 3, 3))", "asplit(x, 3)")
    with refused("Save a list of its matrices, such as asplit(x, 3) gives."):
        readers.read_network("wrong.rds")
    assert list(map(ties, readers.read_networks("right.rds").values())) == ["0-1 1-2", "0-1", "0-1"]


def test_a_hypergraph_is_saved_with_two_modes():
    save(
        "h <- network::network.initialize(3, FALSE, hyper = TRUE);"
        "network::add.edge(h, 1:2, 1:2); network::add.edge(h, 1:3, 1:3)",
        "network::network(network::as.matrix.network(x, 'incidence'), directed = FALSE,"
        "bipartite = 3, matrix.type = 'bipartite')",
    )
    with refused("Save it as a two-mode network."):
        readers.read_network("wrong.rds")
    model = ERGM(readers.read_network("right.rds"), "edges + b2degree(2:3)", bipartite="bipartite")
    assert statistics(model) == {"edges": 5, "b2degree2": 1, "b2degree3": 1}


@cases(
    "message, wrong, neighbours",
    (refused("Write it as a GAL file, with spdep::write.nb.gal()."), "chain", "x"),
    (
        refused("Write its neighbours as a GAL file, with spdep::write.nb.gal()."),
        "spdep::nb2listw(chain)",
        "x$neighbours",
    ),
)
def test_neighbours_are_written_as_gal(message, wrong, neighbours):
    chain = "chain <- spdep::dnearneigh(cbind(1:3, 0), 0, 1)"
    save(f"{chain}; {wrong}", f"spdep::write.nb.gal({neighbours}, 'right.gal')")
    with message:
        readers.read_network("wrong.rds")
    assert ties(readers.read_network("right.gal")) == "1-2 2-3"


@cases(
    "message, wrong, right",
    (refused("Save sf::st_as_sf() of it."), "sp::SpatialPoints(places)", "sf::st_as_sf(x)"),
    (refused("Save one of its patterns or images."),
     "spatstat.geom::hyperframe(plot = list(pattern(), pattern()), year = 1:2)", "x$plot[[1]]"),
    (refused("Use the reader for those, or save"), "net(path)", "as.data.frame(places)"),
)  # fmt: skip
def test_points_are_saved_another_way(message, wrong, right):
    save(wrong, right)
    with message:
        readers.read_points("wrong.rds")
    assert_same(readers.read_points("right.rds"), POINTS)


def test_a_surface_is_cast_to_polygons():
    surface = "MULTISURFACE (CURVEPOLYGON (COMPOUNDCURVE ((0 0, 4 0, 0 3, 0 0))))"
    save(f"sf::st_as_sfc('{surface}')", "sf::st_cast(x, 'MULTIPOLYGON')")
    with refused("Convert it to points or polygons, with sf::st_cast()."):
        readers.read_window("wrong.rds")
    assert readers.read_window("right.rds").area == 6


def test_another_reader_is_used():
    save("net(path)", "x")
    with refused("Use the reader for those, or save"):
        readers.read_points("wrong.rds")
    assert ties(readers.read_network("wrong.rds")) == "a-b b-c"


def test_a_part_is_named():
    save("structure(list(trees = pattern(), year = 1), class = 'survey')", "x")
    with refused("Name one of its parts ... with sheet=") as said:
        readers.read_points("wrong.rds")
    assert_same(readers.read_points("wrong.rds", sheet=said.find(r"parts \((\w+)")), POINTS)


def test_a_list_is_named_and_read_whole():
    in_r(
        "a <- list(net(later), net(later)); b <- list(net(path), net(later));"
        "save(a, b, file = 'both.rda')"
    )
    with refused("or one list with sheet="):
        readers.read_networks("both.rda")
    assert list(map(ties, readers.read_networks("both.rda", sheet="b").values())) == [
        "a-b b-c",
        "a-b",
    ]


def test_marks_that_are_numbers_are_named():
    save("spatstat.geom::setmarks(pattern(), c(1, 2, 1))", "x")
    with warned("To use a column, name it."):
        assert readers.read_marks("wrong.rds") is None
    assert readers.read_marks("wrong.rds", "marks") == ["1", "2", "1"]


def test_segments_become_a_map_of_distances():
    road = "spatstat.geom::psp(0, 0, 10, 0, spatstat.geom::square(10))"
    save(road, "spatstat.geom::distmap(x)")
    with refused("For a covariate, save distmap() of them."):
        readers.read_raster("wrong.rds")
    cells, extent = readers.read_raster("right.rds")
    assert_same(extent, [[0, 10], [0, 10]])
    assert_same(cells[:, 0], 10 - (np.arange(len(cells)) + 0.5) * 10 / len(cells))


def test_tiles_become_an_image():
    tiles = "library(spatstat.geom); tess(tiles = list(west = square(1), east = owin(1:2, 0:1)))"
    save(tiles, "spatstat.geom::as.im(x)")
    with refused("For a covariate, save as.im() of it."):
        readers.read_raster("wrong.rds")
    cells, _ = readers.read_raster("right.rds")
    assert (cells[0, 0], cells[0, -1]) == ("west", "east")


@cases(
    "message, wrong, right",
    (refused("Write it as a GeoTIFF, with writeRaster()."), "raster::raster(heights, 0, 3, 0, 2)",
     "raster::writeRaster(x, 'right.tif')"),
    (refused("Write it as a GeoTIFF, with writeRaster()."), "terra::wrap(terra::rast(heights))",
     "terra::writeRaster(terra::unwrap(x), 'right.tif')"),
    (refused("Write it as a GeoTIFF, with write_stars()."),
     "stars::st_as_stars(terra::rast(heights))", "stars::write_stars(x, 'right.tif')"),
)  # fmt: skip
def test_a_raster_is_written_as_a_geotiff(message, wrong, right):
    save(wrong, f"{right}; 0")
    with message:
        readers.read_raster("wrong.rds")
    cells, extent = readers.read_raster("right.tif")
    assert_same(cells, HEIGHTS)
    assert_same(extent, [[0, 3], [0, 2]])


def test_ppdata_is_written_as_csv():
    in_r(
        "writeLines(c('3', 'TREES', '0 100 0 100 10', '10 20', '30 40', '50 70'), 'trees.dat');"
        "write.csv(spatial::ppinit('trees.dat')[c('x', 'y')], 'trees.csv')"
    )
    with refused("There, write the x and y of ppinit() as CSV"):
        readers.read_points("trees.dat")
    assert_same(readers.read_points("trees.csv"), POINTS)


def test_a_raster_in_its_own_format_is_written_as_a_geotiff():
    in_r(
        "raster::writeRaster(raster::raster(heights, 0, 3, 0, 2), 'wrong.grd');"
        "raster::writeRaster(raster::raster('wrong.grd'), 'right.tif')"
    )
    with refused("the header of an R raster. {}, with writeRaster"):
        readers.read_raster("wrong.grd")
    assert_same(readers.read_raster("right.tif")[0], HEIGHTS)


def test_a_list_of_networks_is_read_whole():
    save("list(net(path), net(later))", "x")
    with refused("A list of networks is read whole by read_networks."):
        readers.read_network("wrong.rds")
    assert list(map(ties, readers.read_networks("wrong.rds").values())) == ["a-b b-c", "a-b"]
