"""Other packages' formats, and what a file says about itself."""

import gzip
import io
import logging
import struct
import zlib

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from PIL import Image

from diisjax import InputError, InputWarning, models, readers

pytestmark = pytest.mark.filterwarnings("ignore::diisjax.InputWarning")

STAR = nx.Graph([("1", "2"), ("2", "3"), ("2", "4")])
NETWORKS = {
    "Pajek": '% A remark\n*Vertices 4\n1 "1" 0.1 0.2\n*Edges\n1 2 1.0\n*Edgeslist\n2 3 4\n',
    "Pajek matrix": "*Vertices 4\n*Matrix\n0 1 0 0\n1 0 1 1\n0 1 0 0\n0 1 0 0\n",
    "GML": "\n".join(nx.generate_gml(STAR)),
    "GEXF": "\n".join(nx.generate_gexf(STAR)),
    "Matrix Market": "%%MatrixMarket matrix coordinate pattern symmetric\n4 4 3\n2 1\n3 2\n4 2\n",
    "DL": "DL N=4\nFORMAT = FULLMATRIX\nLABELS:\n2,1,3,4\nDATA:\n"
    "0 1 1 1\n1 0 0 0\n1 0 0 0\n1 0 0 0\n",
    "DL lists": "dl n = 4, format = nodelist1\nlabels embedded\ndata:\n2 1 3 4\n1 2\n3 2\n4 2\n",
    "GAL": "0 4 map POLY_ID\n1 1\n2\n2 3\n1 3 4\n3 1\n2\n4 1\n2\n",
    "KONECT": "% sym positive\n% 3 4 4\n1 2 5 1300\n2 3 1 1301\n2 4 2 1302\n",
    "SNAP": "# Undirected graph: a.txt\n# FromNodeId\tToNodeId\n1\t2\n2\t3\n2\t4\n",
    "dyads": "ego_sex,ego,alter,tie\nf,1,2,1\nf,1,3,0\nm,2,3,1\nm,2,4,1\n",
}


@pytest.mark.parametrize("name", NETWORKS)
def test_networks(saved, name):
    for content in (
        NETWORKS[name],
        NETWORKS[name].replace("\n", "\r\n"),
        gzip.compress(NETWORKS[name].encode()),
    ):
        graph = readers.read_network(saved(content))
        assert not graph.is_directed()
        assert set(map(frozenset, graph.edges)) == set(map(frozenset, STAR.edges))


@pytest.mark.parametrize(
    "text",
    [
        "*Vertices 3\n*Arcs\n1 2\n*Edges\n2 3\n",
        "% asym unweighted\n1 2\n2 3\n3 2\n",
        "Source,Target,Type\na,b,Directed\nb,c,Directed\nc,b,Directed\n",
    ],
)
def test_a_file_that_says_it_is_directed(saved, text):
    graph = readers.read_network(saved(text))
    assert (graph.is_directed(), graph.number_of_edges()) == (True, 3)


@pytest.mark.parametrize(
    "text",
    [
        "*Vertices 5 2\n*Edges\n1 3\n1 4\n2 4\n2 5\n",
        "% bip unweighted\n1 1\n1 2\n2 2\n2 3\n",
        ",golf,chess,choir\nAnn,1,1,0\nBo,0,1,1\n",
        "%%MatrixMarket matrix coordinate pattern general\n2 3 4\n1 1\n1 2\n2 2\n2 3\n",
    ],
)
def test_a_file_of_two_modes(saved, text):
    model = models.ERGM(
        readers.read_network(saved(text)), "b1star(2) + b2star(2)", bipartite="bipartite"
    )
    assert model.observed.tolist() == [2, 1]


def test_unseen_ties(saved):
    for text in ("from,to,tie\na,b,1\nb,c,NA\n", "0,1,0\n1,0,-9\n0,-9,0\n"):
        assert models.ERGM(
            readers.read_network(
                saved(text), missing=-9, layout="edges" if "to" in text else "matrix"
            )
        ).missing_counts == (1, 3)


@pytest.mark.parametrize("diagonal", ["0", "NA"])
@pytest.mark.parametrize("fence", ["", "```\n"])
def test_a_symmetric_matrix_keeps_its_first_row(saved, diagonal, fence):
    text = "d,2,5,7\n2,d,3,4\n5,3,d,9\n7,4,9,d\n".replace("d", diagonal)
    assert readers.read_matrix(saved(fence + text + fence))[0].tolist() == [0, 2, 5, 7]


def test_a_matrix_and_a_table_meet_by_their_names(saved):
    ties, ages = (
        saved(",1,2,3\n1,0,1,1\n2,1,0,0\n3,1,0,0\n"),
        saved("id,age\n3,1\n2,10\n1,100\n", "ages"),
    )
    assert models.ERGM(readers.read_network(ties, nodes=ages), "nodecov('age')").observed == 211
    far = readers.read_matrix(saved(",c,a,b\na,5,-,1\nb,20,1,-\nc,-,5,20\n", "far"), labelled=True)
    assert (
        models.ERGM(nx.path_graph("abc"), "edgecov(far)", edge_covariates={"far": far}).observed
        == 21
    )


RATINGS = pd.DataFrame({"calm": [1, 2, np.nan, 5], "tense": [4.0, 4, 2, 1]})
WRITERS = {
    "Parquet": lambda path: RATINGS.to_parquet(path),
    "Stata": lambda path: RATINGS.to_stata(path, write_index=False),
    "SPSS": lambda path: pyreadstat.write_sav(
        RATINGS.fillna(9), path, missing_ranges={"calm": [9]}
    ),
    "rds": lambda path: rdata.write_rds(path, RATINGS),
    "rda": lambda path: rdata.write_rda(path, {"survey": RATINGS}),
    "Qualtrics": lambda path: path.write_text(
        'Progress,calm,tense\nProgress,Calm?,Tense?\n"{""ImportId"":""progress""}","{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"\n'
        "1,1,4\n2,2,4\n3,,2\n3,5,1\n"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_tables(tmp_path, name, caplog):
    WRITERS[name](path := tmp_path / "data")
    with caplog.at_level(logging.INFO, "diisjax.readers"):
        values, names = readers.read_ratings(path)
    np.testing.assert_array_equal(values, RATINGS)
    assert names == list(RATINGS)
    assert "1 of 8 answers are missing" in caplog.text


def test_answers_coded_1_and_2(saved):
    with pytest.warns(InputWarning, match="2 is read as yes"):
        assert readers.read_answers(saved("a,b\n1,2\n2,2\n1,1\n"))[0].tolist() == [
            [0, 1],
            [1, 1],
            [0, 0],
        ]


@pytest.mark.parametrize(
    ("reader", "text", "code"),
    [
        (readers.read_ratings, "a,b\n1,2\n3,-99\n5,4\n", -99),
        (readers.read_ratings, "a,b\n1,2\n3,9\n5,4\n", 9),
        (readers.read_answers, "a,b\n1,0\n0,-9\n1,1\n", -9),
        (readers.read_labels, "1,2\n3,99\n2,2\n", 99),
        (readers.read_image, "10.5,200\n30,-999\n20,25\n", -999),
    ],
)
def test_a_code_must_be_declared(saved, reader, text, code):
    with pytest.raises(InputError, match=f"{code}.*--missing"):
        reader(saved(text))
    found = reader(saved(text), missing=[code])
    assert np.argwhere(np.isnan(found[0] if isinstance(found, tuple) else found)).tolist() == [
        [1, 1]
    ]


RASTER = (
    "NCOLS 3\nNROWS 2\nXLLCENTER 15\nYLLCORNER 100\nCELLSIZE 10\nNODATA_VALUE -1\n1 2 -1\n4 5 600\n"
)


def tiff(values, **tags):
    Image.fromarray(values).save(file := io.BytesIO(), "tiff", **tags)
    return file.getvalue()


def test_rasters(saved):
    cells, extent = np.array([[1, 2, np.nan], [4, 5, 600]]), [[10, 40], [100, 120]]
    tags = {33550: (10.0, 10.0, 0.0), 33922: (0.0, 0.0, 0.0, 10.0, 120.0, 0.0), 42113: "0"}
    long = "Y,X,height\n105,35,600\n115,15,1\n115,25,2\n105,15,4\n105,25,5\n"
    for content in (RASTER, long, tiff(np.nan_to_num(cells).astype(np.uint16), tiffinfo=tags)):
        np.testing.assert_equal(readers.read_raster(saved(content)), (cells, extent))


WINDOWS = {
    "WKT": "POLYGON ((0 0, 4 0, 4 4, 0 4, 0 0), (1 1, 2 1, 2 2, 1 1))",
    "GeoJSON": '{"type": "FeatureCollection", "features": '
    '[{"type": "Feature", "properties": {}, "geometry": '
    '{"type": "Polygon", "coordinates": [[[0, 0], [4, 0], [4, 4], [0, 4], [0, 0]], '
    "[[1, 1], [2, 1], [2, 2], [1, 1]]]}}]}",
    "corners": "ring,x,y\n1,0,0\n1,4,0\n1,4,4\n1,0,4\n2,1,1\n2,2,1\n2,2,2\n",
}


@pytest.mark.parametrize("name", WINDOWS)
def test_windows(saved, name):
    assert readers.read_window(saved(WINDOWS[name])).area == 15.5


def deep_colour():
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    head = chunk(b"IHDR", struct.pack(">IIBBBBB", 1, 1, 16, 2, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n" + head + chunk(b"IDAT", zlib.compress(bytes(7))) + chunk(b"IEND", b"")
    )


def sheet(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}</graphml>'


@pytest.mark.parametrize(
    ("reader", "content", "fault"),
    [
        (readers.read_network, "from,to,sign\na,b,1\nb,c,-1\n", "line 3.*negative"),
        (readers.read_network, "*Vertices 2\n*Edges\n1 2\n*Events\n", "Pajek.*Export"),
        (readers.read_network, "dl n=2 format=blockmatrix\ndata:\n", "UCINET"),
        (readers.read_network, GRAPHML.format("<graph/><graph/>"), "2 graphs"),
        (
            readers.read_network,
            GRAPHML.format('<graph><node id="a"><graph/></node></graph>'),
            "nested",
        ),
        (readers.read_network, ",a,b,c\na,0,1,0\nb,1,0,1\nd,0,1,0\n", "match only in part"),
        (readers.read_lattice, deep_colour(), "16-bit"),
        (readers.read_lattice, b"\x89HDF\r\n", "NetCDF.*xarray"),
        (
            readers.read_labels,
            "x,y,v\n1,1,0\n1,2,1\n2,1,1\n2,2,0\n3,1,0\n1,1,1\n",
            "line 7.*same x and y",
        ),
        (readers.read_points, "2\nPINES\n0 9 0 9 1\n1 2\n3 4\n", "ppinit"),
        (readers.read_points, sheet(["x", "y"], [1, 2], ["=A2", "=B2"]), "A3 holds a formula"),
        (readers.read_points, b"1,2\n" * 3_000_000, "max_points"),
        (readers.read_values, b"1\n" * 11_000_000, "max_cells"),
        (readers.read_window, "x,y\n0,0\n1,1\n1,0\n0,1\n", "crosses itself"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_refused_by_name(saved, reader, content, fault):
    with pytest.raises(InputError, match=fault):
        reader(saved(content))


def test_numbers_in_a_workbook_have_no_decimal_mark(saved):
    found = readers.read_points(saved(sheet(["x", "y"], [1.125, "2,5"])), decimal=",")
    assert found.tolist() == [[1.125, 2.5]]


def test_tabs_and_spaces_mixed(saved):
    assert readers.read_points(saved("x y z\n1 2\t0\n3\t4\t0\n")).tolist() == [[1, 2], [3, 4]]


def test_nodes_named_like_a_header(saved):
    assert readers.read_network(saved("u,v\nv,w\nw,u\n")).number_of_edges() == 3
