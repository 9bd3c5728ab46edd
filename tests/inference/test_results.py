"""Looking at draws: summaries, conversions, predictive checks and plots."""

import dataclasses

import matplotlib
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest

import diisjax
from diisjax import models
from examples import own_models
from tests.helpers import KEY, UNIT_SQUARE, fixed_draws

matplotlib.use("agg")


def test_summary(draws):
    summary, coupling = draws.summary(), np.asarray(draws["coupling"])
    assert summary["mean"]["coupling"] == coupling.mean()
    assert summary["97.5%"]["coupling"] == np.quantile(coupling, 0.975)
    assert coupling.std() / 100 < summary["error"]["coupling"] < coupling.std() / 10
    assert repr(summary) in repr(draws)
    with pytest.raises(KeyError, match="field, coupling"):
        draws["beta"]


def test_reprs(fitted):
    assert repr(fitted).startswith(
        "Fit of Ising(8 x 8 lattice; parameters: field, coupling)\nReport: ok"
    )


def test_labels_reach_every_view_and_stay_text(draws):
    model = models.IsingNetwork([[1, 0]], names=["<b>sad", "$tired/x_{$"])
    theta = np.random.default_rng(0).normal(size=(256, 3))
    labelled = diisjax.Draws(model.prior.unpack(theta), draws.report, model.prior.parameters)
    assert labelled.to_dataframe()["threshold[<b>sad]"].tolist() == theta[:, 0].tolist()
    posterior = labelled.to_arviz()["posterior"]
    np.testing.assert_array_equal(
        posterior["threshold"].sel(threshold_dim="<b>sad"), theta[None, :, 0]
    )
    assert "&lt;b&gt;sad" in labelled._repr_html_()
    assert "<b>sad" not in labelled._repr_html_()
    diisjax.plots.marginals(labelled).canvas.draw()


def test_predictive_check_centres_on_the_data(fitted, draws):
    check = diisjax.predictive_check(KEY, fitted, draws, 2000)
    data = diisjax.predict(KEY, fitted, draws, 2000)
    np.testing.assert_array_equal(data.sum((1, 2)), check.simulated["sum of spins"])
    # The field's prior is flat and its ends are not reached, so its predictive mean is the data.
    spins = check.simulated["sum of spins"]
    assert spins.mean() == pytest.approx(check.observed["sum of spins"], abs=0.08 * spins.std())
    assert 0.3 < check.summary()["p"]["sum of spins"] < 0.7


RING = nx.cycle_graph(7)
CASES = {
    "NormalGamma": (models.NormalGamma, np.arange(5.0), [1, 2]),
    "AutologisticChain": (models.AutologisticChain, [1, 0, 1], [0.1, 0.5, 0.5]),
    "Autologistic": (lambda y: models.Autologistic(y, RING), np.arange(7) % 2, [0.1, 0.3]),
    "Potts": (lambda y: models.Potts(y, 3), [[1, 2, 3], [1, 1, 2]], [0.5]),
    "IsingNetwork": (models.IsingNetwork, np.eye(3), [0, 0, -1, 1, 0, 0]),
    "ERGM": (lambda y: models.ERGM(y, "edges + triangle"), RING, [-0.5, 0.1]),
    "Strauss": (
        lambda y: models.Strauss(y[~np.isnan(y[:, 0])], 0.1, UNIT_SQUARE),
        np.full((2, 2), 0.5),
        [40, 0.7],
    ),
    "Custom": (own_models.truncated_t, np.arange(1.0, 5), [1, 1]),
}


@pytest.mark.parametrize("name", CASES)
def test_simulated_data_is_valid_input_with_the_reported_statistics(name, draws):
    build, data, theta = CASES[name]
    model = build(data)
    fixed = fixed_draws(model, theta, draws.report)
    check, simulated = (
        diisjax.predictive_check(KEY, model, fixed, 40),
        diisjax.predict(KEY, model, fixed, 40),
    )
    statistics = np.transpose(list(check.simulated.values()))
    assert len(np.unique(statistics, axis=0)) > 3
    np.testing.assert_allclose([build(one).observed for one in simulated], statistics)
    first = model.statistic_names[0]
    assert diisjax.plots.predictive(check, panels=[first]).axes[0].get_xlabel() == first
    diisjax.plots.predictive(check).canvas.draw()
    assert name in diisjax.plots.data(model).axes[0].get_title()
    plt.close("all")


def test_the_plots_of_networks_of_items_and_of_trends(draws):
    model = models.OrdinalNetwork([[1, 2, 3], [2, 1, 1]], names=list("abc"))
    theta = np.random.default_rng(0).normal([0] * 4 + [2, -0.1, -1], 0.3, (500, 7))
    rated = diisjax.Draws(model.prior.unpack(theta), draws.report, model.prior.parameters)
    (axis,) = diisjax.plots.network(rated).axes
    assert [text.get_text() for text in axis.texts] == list("abc")
    widths = [line.get_linewidth() for line in axis.lines]
    assert widths == pytest.approx([7, 0.35, 3.5], abs=0.3)

    model = models.PointProcess([[0.5, 0.5]], UNIT_SQUARE, covariates={"x": lambda x, y: x})
    image = diisjax.plots.trend(model, fixed_draws(model, [1, 2], draws.report)).axes[0].images[0]
    assert image.get_array().max() == pytest.approx(np.exp(3), rel=0.01)


def test_network_histograms():
    graph = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3)])
    graph.add_node(4)
    model = models.ERGM(graph)
    found = [counts.tolist() for counts in model.display.features(model.data).values()]
    degrees, edgewise, dyadwise = [1, 1, 2, 1, 0], [1, 3, 0, 0, 0], [5, 5, 0, 0, 0]
    distances, triads = [4, 4, 2, 0, 0], [2, 5, 2, 1]
    assert found == [degrees, edgewise, dyadwise, distances, triads]


def test_plots_show_the_results(fitted, draws):
    plots = diisjax.plots
    assert [axis.get_title() for axis in plots.marginals(draws).axes] == ["field", "coupling"]
    assert len(plots.pairs(draws).axes) == 4
    assert len(plots.surrogate(fitted).axes[0].lines[0].get_xdata()) == 64
    assert plots.annuli(fitted).axes[0].lines[0].get_ydata().sum() == pytest.approx(1)
    doubtful = dataclasses.replace(draws, report=dataclasses.replace(draws.report, mixed=np.False_))
    assert "NOT ok" in plots.marginals(doubtful).get_suptitle()
