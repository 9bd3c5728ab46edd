"""What the pictures show, and the summaries behind them."""

import itertools

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
import shapely
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import diisjax
from diisjax import analysis, graphs, models, plots
from diisjax.drawing.abbreviations import abbreviated
from diisjax.drawing.canvas import plain
from diisjax.drawing.layouts import layout
from tests.helpers import KEY, UNIT_SQUARE, fixed_draws


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def report():
    answers = np.random.default_rng(0).random((30, 2)) < 0.5
    return diisjax.fit(KEY, models.IsingNetwork(answers)).report


def keys_of(axis):
    legends = [
        child for child in axis.get_children() if isinstance(child, plt.matplotlib.legend.Legend)
    ]
    return [text.get_text() for legend in dict.fromkeys(legends) for text in legend.get_texts()]


def test_nodes_are_coloured_sized_and_labelled():
    graph = nx.karate_club_graph()
    model = models.ERGM(nx.Graph(graph.edges), nodes={"club": dict(graph.nodes(data="club"))})
    (axis,) = plots.data(model, color="club", size="degree", label=True).axes
    assert keys_of(axis) == ["Mr. Hi", "Officer", "degree 1", "degree 17"]
    assert sorted(int(text.get_text()) for text in axis.texts) == list(range(34))
    his, theirs = axis.collections[1:]
    assert len(his.get_offsets()) == 17
    assert theirs.get_sizes().max() > his.get_sizes().max()  # The officer has 17 ties, he has 16.


def series():
    waves = [nx.gnp_random_graph(8, 0.3, seed=k) for k in range(3)]
    waves[2] = nx.relabel_nodes(waves[2], {k: 7 - k for k in range(8)})  # In another order.
    return waves, models.ERGM(waves, "edges + memory()", series=True)


def test_a_node_keeps_its_place_from_wave_to_wave():
    waves, model = series()
    axes = plots.data(model, label=True).axes
    places = [{text.get_text(): tuple(text.xy) for text in axis.texts} for axis in axes]
    assert places[0] == places[1] == places[2]
    for axis, wave in zip(axes, waves, strict=True):
        drawn = {frozenset(map(tuple, line)) for line in axis.collections[0].get_segments()}
        assert drawn == {frozenset(places[0][str(end)] for end in tie) for tie in wave.edges}


def test_precision_and_recall_of_the_next_wave():
    waves = [nx.empty_graph(4), nx.empty_graph(4)]
    waves[0].add_edge(0, 1)
    waves[1].add_edges_from([(0, 1), (2, 3)])
    model = models.ERGM(waves, "edges + memory()", series=True)
    (name,) = model.data
    each = [[(0, 1), (1, 2), (2, 3)], [(0, 1), (1, 2)], [(0, 1)]]
    simulated = [
        {name: nx.to_numpy_array(nx.compose(nx.empty_graph(4), nx.Graph(own)))} for own in each
    ]
    every, new = model.display.forecasts(simulated).values()
    np.testing.assert_allclose(every, [[0.5, 0.5, 1, 1], [1, 1 / 2, 2 / 3, 2 / 6]])
    np.testing.assert_allclose(new, [[0, 1, 1], [0, 1 / 2, 1 / 5]])
    assert every.area == pytest.approx(5 / 6)


def test_the_check_begins_with_what_was_not_fitted(report):
    model = series()[1]
    own = {"ties in the last wave": lambda waves: list(waves.values())[-1].sum() / 2}
    check = diisjax.predictive_check(
        KEY, model, fixed_draws(model, [-1, 0.5], report), 32, statistics=own
    )
    assert check.observed["ties in the last wave"] == series()[0][2].number_of_edges()
    labels = [axis.get_xlabel() for axis in plots.predictive(check).axes]
    assert labels[:2] == ["ties in the last wave", "degree"]
    assert labels[-2].startswith("recall of new ties")
    assert labels[-1].startswith("fitted statistics")
    chosen = plots.predictive(check, panels=["edges", "degree"]).axes
    assert [axis.get_xlabel() for axis in chosen] == ["edges", "degree"]


def test_morans_i_and_join_counts_follow_their_definitions():
    generator = np.random.default_rng(0)
    graph, y = nx.connected_watts_strogatz_graph(40, 4, 0.1, seed=0), generator.random(40) < 0.4
    model = models.Autologistic(y, graph)
    (steps, morans), (_, both), (_, unlike) = model.display.curves(model.data).values()
    distances, centred = nx.floyd_warshall_numpy(graph), y - y.mean()
    for k, step in enumerate(steps):
        weights = 1.0 * (distances == step)
        expected = len(y) / weights.sum() * (centred @ weights @ centred) / (centred @ centred)
        assert morans[k] == pytest.approx(expected)
        assert (both[k], unlike[k]) == (y @ weights @ y / 2, y @ weights @ ~y)
    assert len(steps) == 6


def test_sites_stand_at_their_coordinates_or_as_their_polygons(report, tmp_path):
    generator = np.random.default_rng(0)
    places = generator.permutation(np.indices((4, 3)).reshape(2, -1).T * 10.0)
    model = models.Autologistic(generator.random(12) < 0.5, graphs.within(places, 10))
    np.testing.assert_array_equal(plots.data(model).axes[0].collections[0].get_offsets(), places)
    found = analysis.fitted_probabilities(model, fixed_draws(model, [0, 0.3], report))
    squares = [shapely.box(*place, *(place + 10)) for place in places]
    (shown,) = plots.estimate(found, places=squares).axes[0].collections
    np.testing.assert_array_equal(shown.get_array(), found.mean)
    np.testing.assert_array_equal([path.vertices.min(0) for path in shown.get_paths()], places)


def test_a_map_without_coordinates_keeps_its_shape():
    places = layout(sparse.csr_array(graphs.grid((30, 20))))
    cells = np.indices((30, 20)).reshape(2, -1).T
    assert np.corrcoef(pdist(places), pdist(cells))[0, 1] > 0.98


WINDOWS = {
    "square": shapely.box(0, 0, 1, 1),
    "ring": shapely.Point(0.5, 0.5).buffer(0.5).difference(shapely.Point(0.5, 0.5).buffer(0.25)),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_l_is_level_for_poisson_patterns_in_any_window(name):
    generator, window = np.random.default_rng(0), WINDOWS[name]

    def pattern():
        points = generator.random((400, 2))
        points = points[shapely.contains_xy(window, *points.T)]
        return np.column_stack([points, generator.integers(0, 2, len(points))])

    first = pattern()
    display = models.PointProcess(
        first[:, :2], window, marks=np.array(["ash", "oak"])[first[:, 2].astype(int)]
    ).display
    each = [display.curves(pattern()) for _ in range(100)]
    for curve in ("L(r) - r", "L(r) - r between ash and oak", "L(r) - r among oak"):
        # Without the correction, the last value is below -0.025.
        assert np.abs(np.mean([own[curve][1] for own in each], 0)[10:]).max() < 0.001


def test_cross_type_curves_count_the_pairs_of_their_kinds():
    generator = np.random.default_rng(0)
    points, marks = generator.random((60, 2)), generator.choice(["ash", "oak"], 60)
    model = models.PointProcess(points, UNIT_SQUARE, marks=marks)
    r, found = model.display.curves(model.data)["L(r) - r between ash and oak"]
    d = squareform(pdist(points))[marks == "ash"][:, marks == "oak"].ravel()
    overlap = 1 - 4 * d / np.pi + d**2 / np.pi  # Of a unit square with itself.
    ripley = np.sum((d <= r[-1]) / overlap) / len(d)
    assert found[-1] + r[-1] == pytest.approx(np.sqrt(ripley / np.pi), rel=1e-3)
    assert keys_of(plots.data(model).axes[0]) == ["ash", "oak"]


def test_evidence_for_and_against_each_difference(report):
    generator = np.random.default_rng(0)
    each = {
        name: models.IsingNetwork(generator.random((20, 3)) < 0.5) for name in ("north", "south")
    }
    prior = {"interaction_difference": diisjax.SpikeAndSlab(dist.Normal(0, 1))}
    model = models.Joint(each, differ=["interaction"], prior=prior)
    theta = generator.normal(1, 0.1, (400, 9))
    theta[:, 6:] *= generator.random((400, 3)) < [0.99, 0.5, 0.01]
    draws = diisjax.Draws(model.prior.unpack(theta), report, model.prior.parameters)
    axes = plots.network(draws, model, evidence=True).axes
    assert axes[0].get_title() == "Difference of south from north: evidence for"
    nodes = np.array([text.get_position() for text in axes[0].texts])
    for axis, pair in zip(axes, ([0, 1], [0, 2], [1, 2]), strict=True):
        (line,) = axis.lines
        np.testing.assert_array_equal(line.get_xydata(), nodes[pair])


def test_every_plot_draws_on_given_axes_and_leaves_the_rest_alone(report):
    generator = np.random.default_rng(0)
    items = models.IsingNetwork(generator.random((30, 3)) < 0.5)
    fitted = diisjax.fit(KEY, items)
    draws = diisjax.sample(KEY, fitted, 200)
    points = models.PointProcess(generator.random((9, 2)), UNIT_SQUARE)
    names = list(draws.columns())[:2]
    each = [
        (plots.data, items),
        (plots.forest, draws),
        (plots.marginals, draws),
        (plots.pairs, draws, names),
        (plots.network, draws),
        (plots.centrality, analysis.centrality(fitted, draws)),
        (plots.predictive, diisjax.predictive_check(KEY, fitted, draws, 32)),
        (plots.surrogate, fitted),
        (plots.annuli, fitted),
        (plots.labels, generator.integers(0, 2, (5, 4, 4))),
        (plots.trend, points, fixed_draws(points, [2], report)),
        (plots.estimate, analysis.trend(points, fixed_draws(points, [2], report))),
        (plots.comparison, diisjax.compare(KEY, {"one": fitted, "other": fitted})),
    ]
    assert {plot.__name__ for plot, *_ in each} == set(plots.__all__)
    for plot, *arguments in each:
        figure, axes = plt.subplots(1, 7, figsize=(9, 2))
        figure.suptitle("mine")
        assert plot(*arguments, axes=axes) is figure
        assert axes[0].has_data() and not axes[-1].has_data()
        assert (figure.get_suptitle(), figure.get_figwidth()) == ("mine", 9)
        assert len(plt.get_fignums()) == 1
        plt.close(figure)


TOPICS = ("worry", "poor sleep", "tiredness", "low appetite")
QUESTIONS = [f"In the past two weeks, how often did you suffer from {x} at home?" for x in TOPICS]


def test_shortened_names_keep_the_words_that_tell_them_apart(report):
    model = models.IsingNetwork(np.random.default_rng(0).random((30, 4)) < 0.5, names=QUESTIONS)
    draws = fixed_draws(model, np.zeros(10), report)
    pairs = list(itertools.combinations(TOPICS, 2))
    singles = [(topic,) for topic in TOPICS]
    check = diisjax.predictive_check(KEY, model, draws, 16)
    for labels, topics in (
        (plots.data(model).axes[0].get_xticklabels(), singles),
        (plots.forest(draws).axes[1].get_yticklabels(), pairs),
        (plots.predictive(check).axes[-1].get_yticklabels(), singles),
    ):
        assert len({label.get_text() for label in labels}) == len(labels) >= len(topics)
        for label, own in zip(labels, topics, strict=False):
            text = label.get_text().replace("\n", " ")
            assert len(text) < 90
            assert all(topic in text for topic in own)
    panels = plots.marginals(draws, list(draws.columns())[4:6]).axes
    assert all("worry" in axis.get_title() for axis in panels)  # Both pairs have this item.


def test_names_of_the_same_words_are_not_shortened_into_one():
    first, second = "the number of visits to a doctor", "the number of nights in a hospital"
    names = [f"effect of {first} on {second}", f"effect of {second} on {first}", "intercept"]
    assert len(set(abbreviated(names, 20))) == 3
    assert abbreviated(names, 100) == names


def test_a_long_name_is_broken_between_its_parts():
    assert (
        plain("nodematch.first_appointment.History", 30) == "nodematch.first_appointment.\nHistory"
    )


def test_a_band_that_is_too_thin_to_see_is_drawn_around_its_median(report):
    model = models.Potts(np.random.default_rng(0).integers(0, 8, (30, 30)), 8)
    check = diisjax.predictive_check(KEY, model, fixed_draws(model, [0.01], report), 32)
    ((_, observed, simulated),) = check.curves.values()
    axis = plots.predictive(check).axes[0]
    assert axis.get_ylabel().endswith("less the simulations' median")
    np.testing.assert_allclose(axis.lines[-1].get_ydata(), observed - np.median(simulated, 0))
