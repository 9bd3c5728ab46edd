"""A column means the same in a trend, as an attribute, as marks and as an item's answers.

The expected columns are those of R's `model.matrix`, and the counts those of spatstat.
"""

import contextlib
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from diisjax import InputError, InputWarning, models

ORDER, PLACES = ["low", "mid", "high"], np.array([0, 1, 2, 2, 1, 0])
TABLE = pd.DataFrame(
    {
        "cover": pd.Categorical.from_codes(PLACES, ORDER, ordered=True),
        "soil": pd.Categorical.from_codes(PLACES, ["sand", "clay", "loam"]),
        "use": pd.Categorical.from_codes(PLACES, [11, 21, 42]),
        "x": [0.5, 3.0, 1.0, 2.5, 0.2, 4.0],
    }
)
WINDOW = [[0, 10], [0, 10]]


def columns(trend, table=TABLE):
    model = models.Autologistic([1, 0, 1, 1, 0, 0], nx.path_graph(6), table, trend=trend)
    return np.asarray(model.covariates)[:, 1:].T


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("soil", [PLACES == 1, PLACES == 2]),
        ("factor(soil)", [PLACES == 1, PLACES == 2]),
        ("as.character(soil)", [PLACES == 2, PLACES == 0]),
        ("relevel(soil, 'loam')", [PLACES == 0, PLACES == 1]),
        ("factor(cover)", [(PLACES - 1) / 2**0.5, (3 * (PLACES - 1) ** 2 - 2) / 6**0.5]),
        ("I(cover > 'low')", [PLACES > 0]),
        ("I('high' > cover)", [PLACES < 2]),
        ("as.numeric(use)", [PLACES + 1]),
        ("as.numeric(as.character(use))", [np.array([11, 21, 42])[PLACES]]),
        ("pmax(x, 1, as.numeric(cover))", [[1, 3, 3, 3, 2, 4]]),
        ("x %in% soil", [TABLE.x * (level == PLACES) for level in range(3)]),
        ("I(soil %in% c('clay', 'sand'))", [PLACES < 2]),
    ],
)
def test_a_factor_stays_one_inside_an_expression(term, expected):
    np.testing.assert_allclose(columns(f"~ {term}"), np.array(expected, float), atol=1e-12)


@pytest.mark.parametrize("term", ["I(soil > 'clay')", "I(soil + 1)", "log(x, 2, 3)", "abs(x, y=1)"])
def test_what_r_would_not_compute_is_refused(term):
    with pytest.raises(InputError, match=r"soil|log|abs"):
        columns(f"~ {term}")


def test_arithmetic_on_levels_that_are_numbers_is_pointed_out():
    with pytest.warns(InputWarning, match="R would refuse"):
        np.testing.assert_array_equal(columns("~ I(use + 1)"), [[12, 22, 43, 43, 22, 12]])


@pytest.mark.parametrize("infinite", [np.inf, "inf", "-Inf"])
def test_an_infinite_value_never_turns_numbers_into_categories_in_silence(infinite):
    with pytest.raises((InputError, InputWarning), match=r"(?i)inf"), warnings_as_errors():
        columns("~ rain", {"rain": [infinite, 410.5, 420.5, 433.0, 470.5, 501.0]})


def warnings_as_errors():
    return warnings.catch_warnings(action="error", category=InputWarning)


@pytest.mark.parametrize(
    ("trend", "names"),
    [("~ wet - 1", ["wetFALSE", "wetTRUE"]), ("~ wet:x", ["wetFALSE:x", "wetTRUE:x"])],
)
def test_a_logical_raster_is_a_factor(trend, names):
    wet = (np.array([[True, False], [False, False]]), WINDOW)
    model = models.PointProcess(
        [[1, 9], [2, 2], [8, 3]], WINDOW, covariates={"wet": wet}, trend=trend
    )
    assert list(model.statistic_names[-2:]) == [f"sum of {name}" for name in names]
    np.testing.assert_allclose(model.observed[-2:], [10, 1] if "x" in trend else [2, 1], atol=0.05)


def oaks_before_ashes(**more):
    """The oaks are 1 apart and the ashes 2. Only the declared order lets both pairs count."""
    marks = pd.Categorical(["oak", "oak", "ash", "ash"], ["oak", "ash"])
    trees, radii = [[1, 1], [2, 1], [6, 6], [8, 6]], "MultiStrauss(matrix(c(1.2, 0.5, 0.5, 3), 2))"
    model = models.PointProcess(trees, WINDOW, radii, marks=marks, **more)
    return model, dict(zip(model.statistic_names, model.observed.tolist(), strict=True))


def test_radii_and_the_baseline_follow_the_declared_order_of_marks():
    _, found = oaks_before_ashes(trend="~ marks")
    assert (found["oak:oak"], found["oak:ash"], found["ash:ash"]) == (1, 0, 1)
    assert found["sum of marksash"] == 2


def test_without_a_trend_the_intercepts_stay_sorted_and_that_is_said():
    with pytest.warns(InputWarning, match="sorted order: ash, oak"):
        model, found = oaks_before_ashes()
    assert model.prior.parameters[0].labels == ("ash", "oak")
    assert (found["oak:oak"], found["ash:ash"]) == (1, 1)


def network(formula, values):
    return models.ERGM(nx.path_graph(len(values)), formula, nodes={"g": values})


def test_an_unordered_attribute_stays_sorted_and_that_is_said():
    with pytest.warns(InputWarning, match="factor"):
        model = network("nodefactor('g')", TABLE.soil)
    assert model.statistic_names == ("nodefactor.g.loam", "nodefactor.g.sand")
    assert network("nodefactor(~factor(g))", TABLE.soil).observed.tolist() == [4, 4]


def test_networks_with_some_of_the_ordered_levels_each():
    parts = [["mid", "high"], ["low", "mid"]]
    tables = [{"g": pd.Categorical(own * 2, own, ordered=True)} for own in parts]
    model = models.ERGM([nx.path_graph(4)] * 2, "nodefactor('g')", nodes=tables)
    assert model.statistic_names == ("nodefactor.g.mid", "nodefactor.g.high")
    assert model.observed.tolist() == [6, 3]


USES = {
    "attribute": lambda values: network("nodematch('g')", values),
    "trend": lambda values: columns("~ factor(g)", {"g": values}),
    "marks": lambda values: models.PointProcess(np.c_[1:7, 1:7], WINDOW, marks=values),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("code", [-99, -9999, -(2**31), 999])
def test_a_code_for_a_missing_value_is_pointed_out_wherever_categories_are_used(use, code):
    with pytest.warns(InputWarning, match=f"{code}.*missing value"):
        USES[use](np.array([1, 2, 1, 2, 1, code]))


def test_ordered_answers_count_in_their_declared_order():
    answers = pd.DataFrame({"a": TABLE.cover, "b": [1, 2, 3, 1, 2, 3]})
    np.testing.assert_array_equal(
        models.OrdinalNetwork(answers).observed,
        models.OrdinalNetwork(answers.assign(a=PLACES)).observed,
    )


def test_answers_in_words_without_an_order_are_refused():
    with pytest.raises(InputError, match="have no order"):
        models.OrdinalNetwork(TABLE[["cover", "soil"]])


@pytest.mark.parametrize("is_ordered", [False, True])
def test_the_first_mode_is_the_lower_level(is_ordered):
    modes = pd.Categorical(["person"] * 3 + ["event"] * 2, ["person", "event"], is_ordered)
    graph = nx.to_numpy_array(nx.Graph([(0, 3), (1, 3), (2, 3), (2, 4)]), range(5))
    with contextlib.nullcontext() if is_ordered else pytest.warns(InputWarning, match="as ordered"):
        model = models.ERGM(graph, "b1star(2)", nodes={"mode": modes}, bipartite="mode")
    assert model.observed.tolist() == [1 if is_ordered else 3]
