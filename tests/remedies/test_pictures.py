"""Options of pictures and checks that cannot be followed as they are given."""

import jax
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest

import diisjax
from diisjax import analysis, models, plots
from tests.helpers import KEY, fixed_draws
from tests.remedies.helpers import cases, refused

NODES = {"name": [f"n{k}" for k in range(30)], "age": np.arange(30)}
PATH = models.ERGM(nx.path_graph(30), nodes=NODES)
TWO = models.ERGM([nx.path_graph(3), nx.path_graph(4)])


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def draws():
    return fixed_draws(TWO, [0.0], diisjax.fit(KEY, TWO).report, 32)


@cases(
    "message, model, wrong, right",
    (refused("takes no {}=. Leave it out."), models.Ising(np.eye(3)), {"color": "age"}, {}),
    (refused("size= needs a number for every node"), PATH, {"size": "name"}, {"size": "age"}),
    (refused("Pass it as label=, or merge some values."), PATH, {"color": "name"},
     {"label": "name"}),
    (refused("pass the model as you built it, or a list with a value for each node."),
     jax.tree.map(np.asarray, PATH), {"color": "age"}, {"color": NODES["age"]}),
)  # fmt: skip
def test_the_nodes_are_marked_otherwise(message, model, wrong, right):
    with message:
        plots.data(model, **wrong)
    assert plots.data(model, **right).axes[0].has_data()


def test_each_panel_gets_its_axes():
    with refused("Pass as many, or none."):
        plots.data(TWO, axes=plt.subplots()[1])
    assert all(axis.has_data() for axis in plots.data(TWO, axes=plt.subplots(2)[1]).axes)


def test_a_matrix_is_drawn_without_places(draws):
    found = analysis.tie_probabilities(PATH, draws)
    with refused("one value for each site. Leave it out."):
        plots.estimate(found, places=np.eye(2))
    assert plots.estimate(found).axes[0].images[0].get_array().shape == (30, 30)


def test_statistics_of_ones_own_are_single_numbers_with_new_names(draws):
    def sizes(networks):
        return [ties.sum() / 2 for ties in networks.values()]

    with refused("For several numbers, pass several functions."):
        diisjax.predictive_check(KEY, TWO, draws, statistics={"sizes": sizes})
    with refused("Give yours another name."):
        diisjax.predictive_check(KEY, TWO, draws, statistics={"edges": len})
    each = {f"size {k}": lambda networks, k=k: sizes(networks)[k] for k in range(2)}
    check = diisjax.predictive_check(KEY, TWO, draws, statistics=each)
    assert check.observed == {"edges": 5, "size 0": 2, "size 1": 3}


def test_panels_are_chosen_by_name(draws):
    many = {f"constant {k}": len for k in range(16)}
    check = diisjax.predictive_check(KEY, TWO, draws, statistics=many)
    assert plots.predictive(check).get_suptitle().startswith("15 of 21 checks")
    with refused("Choose among:") as message:
        plots.predictive(check, panels=["degrees"])
    chosen = message.find(r"(degree),")
    assert plots.predictive(check, panels=[chosen]).axes[0].get_xlabel() == "degree"
