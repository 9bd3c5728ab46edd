"""Names decide, in whatever container they come."""

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from diisjax import InputError, InputWarning, models

NAMES = list("fcadbeg")
GRAPH = nx.relabel_nodes(nx.gnm_random_graph(7, 11, seed=3), dict(enumerate(NAMES)))
PEOPLE = pd.DataFrame({"age": 2.0 ** np.arange(7), "team": list("xxyyxzy")}, NAMES)
NEAR = pd.DataFrame(np.add.outer(*[3.0 ** np.arange(7)] * 2) ** 0.5, NAMES, NAMES)
FORMULA = "nodecov('age') + nodematch('team') + edgecov(near)"
TABLES = {
    "index": lambda t: t,
    "id column": lambda t: t.reset_index(names="id"),
    "any text column": lambda t: t.reset_index(names="who"),
    "Series": lambda t: dict(t.items()),
    "dicts by node": lambda t: t.to_dict(),
    "dict of rows": lambda t: t.to_dict("index"),
    "Polars": lambda t: pl.from_pandas(t.reset_index(names="name")),
    "xarray": lambda t: t.to_xarray(),
}
MATRICES = {"frame": lambda m: m, "dict of dicts": lambda m: m.to_dict(), "xarray": xr.DataArray}


@pytest.mark.slow
@settings(max_examples=120, derandomize=True, database=None, deadline=None)
@given(
    *[st.permutations(NAMES)] * 4, st.sampled_from(list(TABLES)), st.sampled_from(list(MATRICES))
)
@pytest.mark.method
def test_shuffling_a_labelled_input_changes_nothing(rows, down, across, ties, table, matrix):
    plain = models.ERGM(
        nx.to_numpy_array(GRAPH),
        FORMULA,
        nodes=PEOPLE.to_dict("list"),
        edge_covariates={"near": NEAR.to_numpy()},
    )
    near = {"near": MATRICES[matrix](NEAR.loc[down, across])}
    for graph in (GRAPH, nx.to_pandas_adjacency(GRAPH).loc[ties, down]):
        model = models.ERGM(
            graph, FORMULA, nodes=TABLES[table](PEOPLE.loc[rows]), edge_covariates=near
        )
        np.testing.assert_allclose(model.observed, plain.observed)
    y = PEOPLE["team"] == "x"
    expected = models.Autologistic(y.to_numpy(), nx.to_numpy_array(GRAPH), PEOPLE["age"].to_numpy())
    for own in (y[rows], y[rows].to_dict()):
        model = models.Autologistic(own, GRAPH, PEOPLE.loc[down, ["age"]])
        np.testing.assert_array_equal(model.observed, expected.observed)


def test_numbered_nodes_and_igraphs_names():
    ages = PEOPLE[["age"]].reset_index(drop=True)
    expected = models.ERGM(GRAPH, "nodecov('age')", nodes=PEOPLE).observed
    numbered = nx.Graph(list(nx.convert_node_labels_to_integers(GRAPH).edges)[::-1])
    assert models.ERGM(numbered, "nodecov('age')", nodes=ages[::-1]).observed == expected
    other = igraph.Graph.TupleList(GRAPH.edges)
    assert models.ERGM(other, "nodecov('age')", nodes=PEOPLE[::-1]).observed == expected


def test_names_that_match_in_part_or_not_at_all():
    with pytest.raises(InputError, match="lacks 'f'; it also has 'F'"):
        models.ERGM(GRAPH, "nodecov('age')", nodes=PEOPLE.rename({"f": "F"}))
    with pytest.warns(InputWarning, match="matched by position"):
        models.ERGM(GRAPH, "nodecov('age')", nodes=PEOPLE.rename(str.upper))


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["b", "C", "a"], ["b", "C"]),
        (["10", "9", "2"], ["9", "10"]),
        (["NA", "EU", "AS"], ["EU", "NA"]),
        (pd.Categorical(["lo", "hi", "mid"], ["lo", "mid", "hi"], True), ["mid", "hi"]),
        (pl.Series(["lo", "hi", "mid"], dtype=pl.Enum(["lo", "mid", "hi"])), ["mid", "hi"]),
    ],
)
def test_the_order_of_levels(values, levels):
    names = models.ERGM(nx.path_graph(3), "nodefactor('a')", nodes={"a": values}).statistic_names
    assert [name.rpartition(".")[2] for name in names] == levels


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, pd.NaT, np.ma.masked])
def test_what_is_missing_is_no_level(gap):
    with pytest.raises(InputError, match="Node 2 has a missing value"):
        models.ERGM(nx.path_graph(3), "nodematch('a')", nodes={"a": ["x", "x", gap]})


def test_containers():
    grid = np.array([[1.0, 0, 1], [0, np.nan, 1]])
    for held in (
        pd.DataFrame(grid).astype("Int64"),
        pl.DataFrame(grid).fill_nan(None),
        xr.DataArray(grid),
        np.ma.masked_invalid(grid),
        sparse.csr_array(grid),
    ):
        for family in (models.Ising, models.IsingNetwork):
            np.testing.assert_array_equal(family(held).data, family(grid).data)


def test_a_diagonal_may_hold_anything():
    ties, far = nx.to_numpy_array(GRAPH), NEAR.to_numpy().copy()
    expected = models.ERGM(ties, "edges + edgecov(far)", edge_covariates={"far": far})
    np.fill_diagonal(ties, np.nan)
    np.fill_diagonal(far, -np.inf)
    model = models.ERGM(ties, "edges + edgecov(far)", edge_covariates={"far": far})
    np.testing.assert_array_equal(model.observed, expected.observed)
    assert model.missing_counts is None


def test_negative_weights_are_pointed_out():
    with pytest.warns(InputWarning) as caught:
        models.ERGM(nx.Graph([(0, 1, {"weight": -1})]))
    assert "negative weight" in str(caught[0].message)
