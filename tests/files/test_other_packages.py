"""R objects, maps, labelled surveys and network software's files."""

import json
import zipfile

import numpy as np
import pandas as pd
import pyogrio.raw
import pyreadstat
import pytest
import rasterio
import shapely

from diisjax import InputError, InputWarning, models, readers
from tests.helpers import ROOT

R = ROOT / "tests" / "data" / "r"
PLACES = np.array([[1.0, 2.0], [3.0, 5.0]])


def written(tmp_path, text, name="data"):
    (path := tmp_path / name).write_text(text)
    return path


def ties(graph):
    return sorted("".join(ends) + "?" * bool(na) for *ends, na in graph.edges(data="na"))


def test_statnets_network():
    graph = readers.read_network(R / "network.rds")
    assert (list(graph), graph.is_directed()) == (["ann", "bo", "cy", "di", "ed"], True)
    assert ties(graph) == ["annbo", "boann", "cydi", "diann?"]
    assert [graph.nodes[n]["office"] for n in ("cy", "di")] == ["south", None]
    model = models.ERGM(graph, "edges + nodeocov('age') + edgecov('gap')")
    assert (model.observed.tolist(), model.missing_counts) == ([3, 123, 3], (1, 20))


def test_one_of_several_r_objects():
    with pytest.raises(InputError, match=r"events, net, waves\$1, waves\$2.*sheet"):
        readers.read_network(R / "networks.rda")
    events = readers.read_network(R / "networks.rda", sheet="events")
    assert ([mode for _, mode in events.nodes(data="bipartite")], events.size()) == (
        [0, 0, 1, 1, 1],
        4,
    )


def test_igraph():
    graph = readers.read_network(R / "igraph.rds")
    assert (dict(graph.nodes(data="size")), graph.size()) == ({"a": 1, "b": 2, "c": 3, "d": 4}, 1)


def test_spatstats_objects():
    assert readers.read_points(R / "trees.rds").tolist() == [[1, 1], [5, 5], [8, 3]]
    assert readers.read_marks(R / "trees.rds") == ["oak", "ash", "oak"]
    assert readers.read_marks(R / "girths.rds", "kind") == ["a", "b", "a"]
    assert readers.read_window(R / "plot.rda").area == 9 * 6 - 4
    assert readers.read_window(R / "mask.rds").equals(
        shapely.box(0, 0, 2, 2) - shapely.box(1, 1, 2, 2)
    )
    height, extent = readers.read_raster(R / "plot.rda", name="height")
    np.testing.assert_equal((height, extent), ([[2, 4, np.nan], [1, 3, 5]], [[0, 9], [0, 6]]))
    soil = readers.read_raster(R / "plot.rda", sheet="extra$soil")[0]
    assert soil.tolist() == [["dry", "wet", "wet"], ["wet", "dry", "wet"]]


def test_an_ordered_factor_is_a_rating():
    assert readers.read_ratings(R / "ratings.rds")[0].tolist() == [[0, 1], [2, 3], [1, 2]]


@pytest.mark.parametrize(("yes", "no"), [(1, 2), (0, 1), (2, 1)])
def test_value_labels_say_which_is_yes(yes, no, tmp_path):
    frame = pd.DataFrame({"tea": [yes, no, 8.0], "jam": [no, no, yes * 1.0]})
    labels = {name: {yes: "Yes", no: "No", 8: "Don't know"} for name in frame}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels)
    np.testing.assert_equal(
        readers.read_answers(tmp_path / "a.sav")[0], [[1, 0], [0, 0], [np.nan, 1]]
    )


@pytest.mark.parametrize(
    ("kind", "code"), [("int8", -128), ("uint32", 2**32 - 1), ("float64", -9999)]
)
def test_geotiff(kind, code, tmp_path):
    place = rasterio.Affine(10, 0, 100, 0, 10, 500)  # South up.
    about = {"dtype": kind, "nodata": code, "transform": place, "compress": "lzw"}
    with rasterio.open(tmp_path / "a", "w", "GTiff", 2, 2, 1, **about) as file:
        file.write(np.array([[5, 2], [3, code]], kind), 1)
        file.scales = [0.5]
    found = readers.read_raster(tmp_path / "a")
    np.testing.assert_equal(found, ([[1.5, np.nan], [2.5, 1]], [[100, 120], [500, 520]]))


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "zip"])
def test_vector_maps(suffix, tmp_path):
    def save(name, shapes, system):
        path = tmp_path / f"{name}.{suffix.replace('zip', 'shp')}"
        fields = [np.array(["oak", "ash"], object)], ["kind"]
        pyogrio.raw.write(
            path, shapely.to_wkb(shapes), *fields, geometry_type=shapes[0].geom_type, crs=system
        )
        if suffix == "zip":
            with zipfile.ZipFile(path := tmp_path / f"all {name}.zip", "w") as archive:
                for part in tmp_path.glob(f"{name}.*"):
                    archive.write(part, part.name)
        return path

    trees = save("trees", shapely.points(PLACES), "EPSG:32633")
    np.testing.assert_array_equal(readers.read_points(trees), PLACES)
    assert readers.read_marks(trees, "kind") == ["oak", "ash"]
    with pytest.warns(InputWarning, match="longitude"):
        assert (
            readers.read_window(save("plot", shapely.box([0, 1], 0, [1, 3], 2), "EPSG:4326")).area
            == 6
        )
    with pytest.raises(InputError, match="no polygon"):
        readers.read_window(trees)


def test_a_linked_coordinate_system_is_not_followed(tmp_path):
    link = {"type": "link", "properties": {"href": str(tmp_path / "absent")}}
    content = shapely.box(0, 0, 2, 2).__geo_interface__ | {"crs": link}
    with pytest.warns(InputWarning, match="not given by name"):
        assert readers.read_window(written(tmp_path, json.dumps(content))).area == 4


GRAPHML = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><key id="k" for="edge" attr.name="{}" '
    'attr.type="double"><default>{}</default></key><graph edgedefault="undirected"><node id="a"/>'
    '<node id="b"/><node id="c"/><edge source="a" target="b"><data key="k">{}</data></edge>'
    '<edge source="b" target="c"/></graph></graphml>'
)
NETWORKS = {
    "dl n=3\nlabels:\na b c\ndata:\n0 1 0\n1 0 1E38\n0 1E38 0\n": ["ab", "bc?"],
    "DL N=3 FORMAT=LOWERHALF DIAGONAL ABSENT\nLABELS:\na,b,c\nDATA:\n1\n0 1\n": ["ab", "bc"],
    "dl nr=1, nc=2\nrow labels:\na\ncol labels:\nb c\ndata:\n1 1\n": ["ab", "ac"],
    GRAPHML.format("na", 1, 0): ["ab", "bc?"],
    GRAPHML.format("weight", 0, 1): ["ab"],
    "a b c d\nb c\nc a d\nd\n": ["ab", "ac", "ad", "bc", "cd"],
    "0 3 plots code\na b 1.5\nb a 1.5\nb c 0\nc b 0\n": ["ab", "bc"],
    '*partition k\n*vertices 2\n1\n2\n*network p\n*vertices 2\n1 "a"\n2 "b"\n*arcs :1\n2 1\n': [
        "ba"
    ],
    "id1,id2,id3\n0,1,0\n1,0,0\n0,0,0\n": ["id1id2"],
    '# Office, "spring\n1 2\n2 3\n3 4\n4 5\n': ["12", "23", "34", "45"],
}


@pytest.mark.filterwarnings("ignore::diisjax.InputWarning")
@pytest.mark.parametrize("text", NETWORKS)
def test_networks(text, tmp_path):
    assert ties(readers.read_network(written(tmp_path, text))) == NETWORKS[text]


def test_several_relations(tmp_path):
    text = "DL N=2 NM=2\nROW LABELS:\na\nb\nLEVEL LABELS:\nlikes\nowes\nDATA:\n0 1\n1 0\n0 7\n0 0\n"
    with pytest.raises(InputError, match="likes, owes"):
        readers.read_network(path := written(tmp_path, text))
    graph = readers.read_network(path, sheet="likes")
    assert (ties(graph), graph.graph["owes"].tolist()) == (["ab"], [[0, 7], [0, 0]])


def test_a_table_of_all_pairs_names_its_column(tmp_path):
    rows = "".join(f"{a},{b},{2 * (a + 1 == b)}\n" for a in range(5) for b in range(5) if a != b)
    with pytest.warns(InputWarning, match="friendship"):
        readers.read_network(written(tmp_path, "ego,alter,friendship\n" + rows))
