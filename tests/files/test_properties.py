"""Any input to a reader or a parser gives a result or the library's own error."""

import contextlib

import networkx as nx
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from diisjax import InputError, models, readers
from diisjax.files.readers.priors import parse_priors, parse_settings
from tests.files.test_formats import NETWORKS, RASTER, WINDOWS
from tests.files.test_readers import EDGES, LATTICE, POINTS, npy, plain, png, workbook

pytestmark = pytest.mark.filterwarnings("ignore::diisjax.InputWarning")
seeded = settings(
    max_examples=400,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

READERS = [
    readers.read_points,
    readers.read_lattice,
    readers.read_labels,
    readers.read_answers,
    readers.read_values,
    readers.read_matrix,
    readers.read_network,
    readers.read_ratings,
    readers.read_raster,
    readers.read_window,
]
CELLS = [
    "0",
    "1",
    "2",
    "3",
    "-1",
    "1.5",
    "1,5",
    "1.250",
    "1e999",
    "",
    " ",
    "NA",
    "yes",
    "x",
    "y",
    "from",
    "to",
    "id",
    "weight",
    "a",
    "#",
    "# a",
    '"',
    "é",
    "²",
]
SAMPLES = [
    plain(POINTS).encode(),
    plain(EDGES).encode("utf-16"),
    workbook(LATTICE),
    npy(np.eye(3)),
    png(np.eye(3) > 0),
    "".join(nx.generate_graphml(nx.path_graph(3))).encode(),
    *(text.encode() for text in (*NETWORKS.values(), *WINDOWS.values(), RASTER)),
]


def soup(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=12).map("".join)


@st.composite
def tables(draw):
    width = draw(st.integers(1, 5))
    row = st.lists(st.sampled_from(CELLS), min_size=width - draw(st.booleans()), max_size=width)
    delimiter = draw(st.sampled_from(",;\t "))
    return "\n".join(map(delimiter.join, draw(st.lists(row, max_size=6)))).encode()


@st.composite
def damaged(draw):
    content = draw(st.sampled_from(SAMPLES))
    start = draw(st.integers(0, len(content)))
    return (
        content[:start] + draw(st.binary(max_size=4)) + content[start + draw(st.integers(0, 9)) :]
    )


@settings(seeded, max_examples=500)
@given(
    st.one_of(tables(), tables(), damaged(), st.binary(max_size=40)),
    tables(),
    st.sampled_from([None, None, True, False]),
)
def test_readers(tmp_path, content, people, header):
    (path := tmp_path / "data").write_bytes(content)
    (nodes := tmp_path / "nodes").write_bytes(people)
    for reader in [
        *READERS,
        lambda path, **options: readers.read_network(path, nodes=nodes, **options),
    ]:
        with contextlib.suppress(InputError):
            found = reader(path, header=header)
            found = found[0] if isinstance(found, tuple) else found
            assert not isinstance(found, np.ndarray) or not np.isinf(found).any()


@seeded
@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    st.sampled_from(",;\t "),
)
def test_points_come_back_exactly(tmp_path, points, delimiter):
    text = "\n".join(delimiter.join(map(str, row)) for row in [("x", "y"), *points])
    (path := tmp_path / "data").write_text(text.replace(".", ",") if delimiter == ";" else text)
    np.testing.assert_array_equal(readers.read_points(path), points)


ARGUMENTS = [
    "(",
    ")",
    ",",
    "=",
    "0",
    "1",
    "2",
    "-1",
    "0.5",
    "1e999",
    "1e30",
    ":",
    "c(",
    "log(",
    "[",
    "]",
    "TRUE",
    "'a'",
    "'",
    "~",
    "+",
    " ",
]
TERMS = [
    "edges",
    "kstar(",
    "degree(",
    "nodematch(",
    "nodecov(",
    "absdiff('a',",
    "edgecov(",
    "gwesp(",
    "gwdegree(",
    "nodefactor(",
    "nodefactor(a, levels=",
    "nodemix(a, levels2=",
    "degrange(",
    "diff(a,",
    "esp(",
    "cycle(",
    "offset(",
    "altkstar(",
]


@settings(seeded, max_examples=2000)
@given(
    st.one_of(
        st.text(),
        st.tuples(
            st.sampled_from(TERMS),
            soup(*ARGUMENTS, "fixed=T", "diff", "-", "I(", "NULL", "a"),
            st.just(")"),
        ).map("".join),
    )
)
def test_formulas(text):
    with contextlib.suppress(InputError):
        model = models.ERGM(
            nx.path_graph(3), text, nodes={"a": [1, 2, 2]}, edge_covariates={"a": np.ones((3, 3))}
        )
        assert np.isfinite(model.observed).all()


@seeded
@given(
    st.sampled_from(["Strauss(", "Geyer(1,", "PairPiece(", "MultiStrauss(", "StraussHard(r="]),
    soup(*ARGUMENTS),
)
def test_interactions(name, arguments):
    with contextlib.suppress(InputError):
        model = models.PointProcess(
            np.eye(2), [[0, 1], [0, 1]], f"{name}{arguments})", marks=[0, 1]
        )
        assert np.isfinite(model.observed).all()


@settings(seeded, max_examples=2000)
@given(
    st.one_of(
        st.text(),
        st.tuples(
            st.sampled_from(
                [
                    "a=Normal(",
                    "a=Uniform(0,",
                    "a=Beta(1,",
                    "a=Exponential(",
                    "a=TruncatedNormal(0,1,",
                    "samples=",
                    "design=",
                    "length_scales=",
                ]
            ),
            soup(*ARGUMENTS, "high="),
            st.sampled_from([")", ""]),
        ).map("".join),
    )
)
def test_priors_and_settings(text):
    with contextlib.suppress(InputError):
        assert len(parse_priors([text])) == 1
    with contextlib.suppress(InputError):
        assert parse_settings([text]).samples >= 2


def test_a_prior_means_what_it_says():
    priors = parse_priors(["beta = uniform(0, 5e-2)", "coef=Normal([-3, 0], scale=2)"])
    assert priors["beta"].high == 0.05
    assert priors["coef"].mean.tolist() == [-3, 0]
    with pytest.raises(InputError, match="Cannot read the prior"):
        parse_priors(["a=Normal(0, exit())"])
