"""A Joint model has the results, the pictures and the report's sections of its members."""

import re

import matplotlib
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest

import diisjax
from diisjax import analysis, models
from diisjax.families.answers.pictures import _groups
from diisjax.families.family import Heading, Picture, family_of
from tests.helpers import KEY, UNIT_SQUARE, fixed_draws

matplotlib.use("agg")
GENERATOR = np.random.default_rng(0)


def pattern(count):
    points = GENERATOR.random((count, 2))
    return models.PointProcess(points, UNIT_SQUARE, covariates={"x": lambda x, y: x})


def network(nodes):
    return models.ERGM(nx.cycle_graph(nodes), "edges + triangle")


def lattice(side):
    return models.Ising(GENERATOR.random((side, side)) < 0.5)


def image(side):
    return models.HiddenPotts(GENERATOR.normal(np.arange(side) > 2, 0.1, (side, side)), 2)


def means(found):
    return found.columns["mean"] if isinstance(found, diisjax.Table) else found.mean


@pytest.mark.parametrize(
    ("build", "differ", "difference", "function"),
    [
        (pattern, "coef", [0.5, -1], analysis.trend),
        (network, "coef", [0.5, -1], analysis.marginal_effects),
        (network, "coef", [0.5, -1], analysis.tie_probabilities),
        (lattice, "coupling", [0.2], analysis.fitted_probabilities),
    ],
)
def test_a_group_has_the_results_of_its_own_model(build, differ, difference, function, draws):
    alone = build(6)
    joint = models.Joint({"a": build(5), "b": alone}, differ)
    theta = np.array([0.1, 0.3])
    joint_draws = fixed_draws(joint, [*theta, *difference], draws.report)
    its_theta = theta + np.pad(difference, (2 - len(difference), 0))
    expected = function(alone, fixed_draws(alone, its_theta, draws.report))
    np.testing.assert_allclose(means(function(joint, joint_draws, group="b")), means(expected))
    with pytest.raises(diisjax.InputError, match="Pass group= one of: a, b"):
        function(joint, joint_draws)


@pytest.mark.parametrize(
    ("build", "shown"),
    [
        (pattern, "the intensity"),
        (network, "Average marginal effects on a tie's probability."),
        (lattice, "fitted probabilities"),
        (image, "the labels"),
    ],
)
def test_each_data_set_has_its_own_sections(build, shown, draws):
    joint = models.Joint({"a": build(6), "b": build(6)})
    joint_draws = fixed_draws(joint, joint.guess(), draws.report)
    sections = list(family_of(joint).sections(KEY, joint, joint_draws, 0.9))
    assert sections[::2] == [Heading("Data set a"), Heading("Data set b")]
    titles = [own.about if isinstance(own, Picture) else own.caption for own in sections[1::2]]
    assert titles == [shown, shown]
    plt.close("all")


def test_a_long_list_of_data_sets_is_cut_short_and_says_so(draws):
    joint = models.Joint([network(5)] * 13)
    joint_draws = fixed_draws(joint, [0, 0], draws.report)
    sections = list(family_of(joint).sections(KEY, joint, joint_draws, 0.9))
    assert sum(isinstance(own, Heading) for own in sections) == 12
    assert sections[-1] == "These are the first 12 of 13 data sets."


def test_the_network_shows_a_difference_in_one_pair(draws):
    each = {name: models.IsingNetwork(GENERATOR.random((9, 3)) < 0.5) for name in "abc"}
    joint = models.Joint(each, "interaction[0:2]")
    panels = _groups(fixed_draws(joint, [0, 0, 0, 1, 2, 3, 10, 20], draws.report), joint)
    assert [panel[0] for panel in panels] == ["a", "b", "c", "b - a", "c - a"]
    np.testing.assert_allclose([panels[2][1], panels[4][1]], [[1, 22, 3], [0, 20, 0]])


def test_questionnaires_share_one_picture_of_their_networks(tmp_path):
    each = {name: models.IsingNetwork(GENERATOR.random((60, 2)) < 0.5) for name in ("a", "<b>")}
    fitted = diisjax.fit(KEY, models.Joint(each, "interaction"))
    diisjax.write_report(KEY, fitted, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    pictures = re.findall('<img alt="(.*?)"', page)
    assert pictures[2:5] == ["the network of items", "centrality", "centrality"]
    assert "<h3>Centrality in &lt;b&gt;</h3>" in page
    assert '<p class="title">Overall strength.</p><table>' in page
