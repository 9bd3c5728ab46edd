"""A file as people really save it gives the same result as a clean one."""

import io
import struct
import zipfile
import zlib

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from PIL import Image

from diisjax import InputError, InputWarning, models, readers

pytestmark = pytest.mark.filterwarnings("ignore::diisjax.InputWarning")

POINTS = pd.DataFrame({"x": [1.5, 20.25, 3.0, 1250.5], "y": [0.125, 4.0, 2.5, 7.75]})
LATTICE = pd.DataFrame([[1, 0, 0, 1], [1, 1, 0, 0], [0, 1, 1, 1]], columns=["V1", "V2", "V3", "V4"])
ANSWERS = pd.DataFrame({"müde": [1, 0, 0, 1, 1], "sad": [0, 0, 1, 1, 0], "tense": [1, 1, 0, 1, 0]})
EDGES = pd.DataFrame({"from": ["Zoë", "Ann Lee", "Zoë", "Bo"], "to": ["Ann Lee", "Bo", "Bo", "Cy"]})


def workbook(table, **options):
    table.to_excel(file := io.BytesIO(), **options)
    return file.getvalue()


def plain(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def from_one(table):
    return table.set_axis([str(k + 1) for k in range(len(table))])


SPELLINGS = {
    "clean": plain,
    "byte-order mark": lambda t: plain(t).encode("utf-8-sig"),
    "UTF-16": lambda t: plain(t, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda t: plain(t).encode("utf-16-be"),
    "Windows": lambda t: plain(t).replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda t: plain(t).replace("\n", "\r"),
    "semicolons": lambda t: plain(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: plain(t, decimal=","),
    "Excel's hint": lambda t: "sep=;\n" + plain(t, sep=";", decimal=","),
    "spaces": lambda t: plain(t, sep=" "),
    "title": lambda t: "Survey of 2019\n\n" + plain(t),
    "title with a comma": lambda t: "Uppsala, Sweden\n" + plain(t),
    "padded title": lambda t: "Survey" + "," * (t.shape[1] - 1) + "\n" + plain(t),
    "empty rows": lambda t: "\n" + plain(t).replace("\n", "\n\n", 2) + ",,\n \n",
    "trailing commas": lambda t: plain(t).replace("\n", ",\n"),
    "upper-case header": lambda t: plain(t.rename(columns=str.upper)),
    "no header": lambda t: plain(t, header=False),
    "pandas": lambda t: t.to_csv(),
    "pandas without names": lambda t: pd.DataFrame(t.to_numpy()).to_csv(),
    "R write.csv": lambda t: from_one(t).to_csv(quoting=2),
    "R write.table": lambda t: from_one(t).to_csv(sep=" ", quoting=2, index_label=False),
    "a column of notes": lambda t: plain(t.assign(note="fine, I think")),
    "a column of ids": lambda t: from_one(t).to_csv(index_label="id"),
    "xlsx": lambda t: workbook(t, index=False),
    "xlsx with margins": lambda t: workbook(t, startrow=2, startcol=1),
}


def ties(graph):
    return sorted(map(sorted, graph.edges))


@pytest.mark.parametrize("spelling", SPELLINGS)
class TestSpellings:
    def test_points(self, saved, spelling):
        np.testing.assert_array_equal(
            readers.read_points(saved(SPELLINGS[spelling](POINTS))), POINTS
        )

    def test_lattice(self, saved, spelling):
        np.testing.assert_array_equal(
            readers.read_lattice(saved(SPELLINGS[spelling](LATTICE))), 2 * LATTICE - 1
        )

    def test_answers(self, saved, spelling):
        answers, names = readers.read_answers(saved(SPELLINGS[spelling](ANSWERS)))
        np.testing.assert_array_equal(answers, ANSWERS)
        assert names[0].lower() == (
            "0" if spelling in ("no header", "pandas without names") else "müde"
        )

    def test_edges(self, saved, spelling):
        graph = readers.read_network(saved(SPELLINGS[spelling](EDGES)))
        assert ties(graph) == sorted(map(sorted, EDGES.to_numpy().tolist()))


@pytest.mark.parametrize(
    "words", [("-1", "+1"), ("FALSE", "TRUE"), ("no", "Yes"), ("N", "Y"), ("0.0", "1.0")]
)
@pytest.mark.parametrize("header", [True, False])
def test_two_valued_words(saved, words, header):
    path = saved(plain(LATTICE.map(words.__getitem__), header=header))
    np.testing.assert_array_equal(readers.read_lattice(path), 2 * LATTICE - 1)
    np.testing.assert_array_equal(readers.read_answers(path)[0], LATTICE)


@pytest.mark.parametrize("slip", ["ANN LEE", "Ann  Lee", "Ann Lee.", "\uff21nn Lee"])
def test_node_names_that_look_alike_are_kept_apart_with_a_warning(saved, slip):
    path = saved(f"from,to\nAnn Lee,Bo\nBo,Cy\nCy,{slip}\n".encode())
    with pytest.warns(InputWarning, match=r"'Ann Lee' \(line 2\) and .* \(line 4\)"):
        assert len(readers.read_network(path)) == 4


@pytest.mark.filterwarnings("error::diisjax.InputWarning")
def test_node_names_that_differ_give_no_warning(saved):
    assert len(readers.read_network(saved(b"from,to\nn1.1,n11\nn11,n-11\n"))) == 3


def test_column_numbers_without_row_names(saved):
    np.testing.assert_array_equal(
        readers.read_lattice(saved(plain(pd.DataFrame(LATTICE.to_numpy())))), 2 * LATTICE - 1
    )
    np.testing.assert_array_equal(
        readers.read_points(saved(plain(pd.DataFrame(POINTS.to_numpy())))), POINTS
    )


@pytest.mark.parametrize(
    "text",
    [
        "y\n1.5\n2\n-3.25\n",
        "y\n1,5\n2\n-3,25\n",
        "1.5 2 -3.25",
        '"x"\n"1" 1.5\n"2" 2\n"3" -3.25\n',
        ",0\n0,1.5\n1,2\n2,-3.25\n",
        "Weights in kg\ny\n1.5\n2\n-3.25\n",
    ],
)
def test_one_series(saved, text):
    assert readers.read_values(saved(text)).tolist() == [1.5, 2, -3.25]


def test_a_gap_in_a_single_column_is_pointed_out(saved):
    with pytest.warns(InputWarning, match="line 2 is empty"):
        assert readers.read_values(saved("y\n\n3\n4\n")).tolist() == [3, 4]


def test_extra_columns_among_answers_are_named(saved):
    with pytest.warns(InputWarning, match="'age'"):
        assert readers.read_answers(saved(plain(ANSWERS.assign(age=[31, 45, 27, 60, 38]))))[
            1
        ] == list(ANSWERS)


def png(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "png")
    return file.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def test_arrays_and_images(saved):
    bits = LATTICE.to_numpy()
    colours = np.array([[0, 0, 90], [250, 200, 0]], np.uint8)
    for content in (
        npy(bits),
        npy(bits > 0),
        png(bits > 0),
        png(colours[bits]),
        png((300 + 400 * bits).astype(np.uint16)),
    ):
        np.testing.assert_array_equal(readers.read_lattice(saved(content)), 2 * bits - 1)
    assert readers.read_labels(saved(png(np.array([[9, 200, 50]], np.uint8)))).tolist() == [
        [0, 2, 1]
    ]
    np.testing.assert_array_equal(readers.read_points(saved(npy(POINTS.to_numpy()))), POINTS)


def test_networks_in_every_layout(saved):
    graph = nx.from_pandas_edgelist(EDGES, "from", "to")
    graph.add_node("Di")
    matrix = nx.to_pandas_adjacency(graph, dtype=int)
    people = saved("Name;Office\nZoë;1,5\nAnn Lee;2\nBo;2\nCy;1,5\nDi;3\n", "people")
    for content in (
        plain(EDGES),
        matrix.to_csv(),
        matrix.iloc[:, ::-1].to_csv(),
        plain(matrix),
        "\n".join(nx.generate_graphml(graph)),
    ):
        found = readers.read_network(saved(content), nodes=people)
        assert ties(found) == ties(graph)
        assert dict(found.nodes(data="Office")) == {
            "Zoë": 1.5,
            "Ann Lee": 2,
            "Bo": 2,
            "Cy": 1.5,
            "Di": 3,
        }
    for content in (
        plain(matrix, header=False),
        npy(matrix.to_numpy()),
        pd.DataFrame(matrix.to_numpy()).to_csv(),
    ):
        found = readers.read_network(saved(content), nodes=people)
        np.testing.assert_array_equal(nx.to_numpy_array(found), matrix)
        assert [office for _, office in found.nodes(data="Office")] == [1.5, 2, 2, 1.5, 3]


def test_direction(saved):
    assert readers.read_network(saved("1 2\n2 1\n2 3\n"), directed=True).number_of_edges() == 3
    with pytest.warns(InputWarning, match="read as directed"):
        assert readers.read_network(saved("0,1,0\n0,0,1\n0,1,0\n")).is_directed()


@pytest.mark.parametrize(
    ("reader", "text", "fault"),
    [
        (readers.read_points, "x,y\n1,2\n\n3,\n", "line 4.*'y'.*missing"),
        (readers.read_points, "x,y\n1,2\nNA,4\n", "line 3.*missing"),
        (readers.read_points, "x,y\n1,2\n3,4,5\n6,7\n", "line 3.*3 cells"),
        (readers.read_points, "x,y\n1,2\n3,4 m\n5,6\n", "line 3.*'4 m'"),
        (readers.read_points, "1,oops\n3,4\n5,6\n", "line 1.*'oops'"),
        (readers.read_points, "x;y\n1,5;2\n3.5;4\n", "line 3.*decimal"),
        (readers.read_points, "x\ty\n1,250\t2\n3\t4\n", "line 2.*thousands"),
        (readers.read_points, "5,1,2\n3,4,5\n9,9,9\n", "columns="),
        (readers.read_points, 'x,y\n1,"2\n3,4\n', "line 2.*never closed"),
        (readers.read_lattice, "1,0,1\n1,2,1\n", "line 2.*third value"),
        (readers.read_lattice, "1,-1,-1\n1,1,0\n", "line 2.*'0', a third value"),
        (readers.read_lattice, "1,0\n1,0,1\n1,1,1\n", "line 1.*2 cells"),
        (readers.read_lattice, "\n\n", "empty"),
        (readers.read_lattice, png(np.arange(3, dtype=np.uint8)[None]), "3 colours"),
        (readers.read_lattice, png(np.ones((2, 2), np.uint8))[:-30], "not a readable PNG"),
        (readers.read_lattice, npy(np.array([print])), "Save numbers"),
        (readers.read_lattice, b"\xd0\xcf\x11\xe0", "old.*Excel"),
        (readers.read_values, "y\nabout 12\n3\n4\n5\n", "line 2.*'about 12'"),
        (readers.read_values, "y\n#DIV/0!\n3\n4\n5\n", "line 2.*DIV"),
        (readers.read_labels, "1,2\n1.5,2\n", "line 2.*whole"),
        (readers.read_answers, "a,b\nyes,no\nno,maybe\nno,yes\n", "line 3.*'maybe'"),
        (readers.read_answers, "a,b\n1,0\n0,9\n1,1\n", "line 3.*third value"),
        (readers.read_network, "boss,worker\na,b\nb,c\n", "line 1.*header or a tie"),
        (readers.read_network, "from,to\na,b\nc,\n", "line 3.*missing"),
        (readers.read_network, "1,2,5\n2,3,1\n1,3,2\n", "layout="),
        (readers.read_network, "0,1,0,1\n1,0,1,1\n", "square"),
        (readers.read_network, '<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
    ],
)
def test_faults_are_named(saved, reader, text, fault):
    with pytest.raises(InputError, match=fault):
        reader(saved(text))


@pytest.mark.parametrize(
    ("first", "values"),
    [("1,0,", [1, -1, np.nan]), (",0,1", [np.nan, -1, 1]), ("NA,NA,NA", [np.nan] * 3)],
)
def test_gaps_in_a_first_row(saved, first, values):
    found = readers.read_lattice(saved(f"{first}\n1,0,1\n0,1,1\n"))
    np.testing.assert_array_equal(found, [values, [1, -1, 1], [-1, 1, 1]])


def test_faults_that_need_a_second_input(saved):
    with pytest.raises(InputError, match=r"line 3.*outside the window"):
        readers.read_points(saved(plain(POINTS)), window=[[0, 10], [0, 10]])
    with pytest.raises(InputError, match=r"line 5.*'Cy' is not in the node table"):
        readers.read_network(
            saved(plain(EDGES)), nodes=saved("id,a\nZoë,1\nAnn Lee,1\nBo,2\n", "people")
        )


def test_a_sheet_is_never_chosen_in_silence(saved):
    book = openpyxl.Workbook()
    book.active.append([1, 0])
    book.create_sheet("second").append([0, 0])
    book.save(path := saved(b""))
    with pytest.raises(InputError, match="sheet="):
        readers.read_lattice(path)
    assert readers.read_lattice(path, sheet="second").tolist() == [[-1, -1]]
    book["second"].delete_rows(1)
    book["second"]["A1"] = "Surveyed in May"
    book.save(path)
    with pytest.warns(InputWarning, match="only text"):
        assert readers.read_lattice(path).tolist() == [[1, -1]]


def test_limits_are_adjustable(saved):
    for reader, table, limit in [
        (readers.read_points, POINTS, "max_points"),
        (readers.read_points, POINTS, "max_bytes"),
        (readers.read_lattice, LATTICE, "max_cells"),
        (readers.read_network, EDGES, "max_nodes"),
    ]:
        with pytest.raises(InputError, match=f"limit of 3.*{limit}"):
            reader(saved(plain(table)), **{limit: 3})


def test_small_files_that_unpack_into_huge_ones(saved):
    image = bytearray(png(np.ones((2, 2), np.uint8)))
    image[16:24] = struct.pack(">II", 100_000, 100_000)
    image[29:33] = struct.pack(">I", zlib.crc32(image[12:29]))
    array = npy(np.ones((1, 1))).replace(b"(1, 1), }" + b" " * 10, b"(100000, 100000), }")
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(sparse := io.BytesIO())
    for content in (bytes(image), array, sparse.getvalue()):
        with pytest.raises(InputError, match="max_cells"):
            readers.read_lattice(saved(content))
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2_000_000))
    with pytest.raises(InputError, match="when unpacked"):
        readers.read_lattice(saved(packed.getvalue()), max_bytes=1_000_000)


def test_a_matrix_whose_names_stand_last(tmp_path):
    (path := tmp_path / "ties.csv").write_text(
        "d,c,b,a,\n0,0,1,0,a\n0,1,0,1,b\n1,0,1,0,c\n0,1,0,0,d"
    )
    graph = readers.read_network(path)
    assert not graph.is_directed()
    assert sorted(map(sorted, graph.edges)) == [["a", "b"], ["b", "c"], ["c", "d"]]


def test_the_column_of_groups_is_no_question(tmp_path, recwarn):
    (path := tmp_path / "survey.csv").write_text("a,arm,b\n1,99,3\n2,10,1\n3,99,2\n2,10,2")
    ratings, names = readers.read_ratings(path, besides="arm")
    assert (names, ratings[:, 1].tolist(), list(recwarn)) == (["a", "b"], [3, 1, 2, 2], [])


def test_a_slip_among_numbers_is_pointed_out(tmp_path):
    (path := tmp_path / "sites.csv").write_text("height\n1.5\n2.5\n#REF!\n0.5\n3\n7")
    table = readers.read_variables(path, ["height"])
    with pytest.warns(InputWarning, match="'#REF!' stands among numbers"):
        models.Autologistic([0, 1, 0, 1, 1, 0], nx.path_graph(6), table, trend="~height")
