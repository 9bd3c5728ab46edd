"""Trend formulas, and the columns that they are made of."""

import networkx as nx
import numpy as np
import pandas as pd

from diisjax import Settings
from diisjax.inference.plan import check_request
from diisjax.models import ERGM, Autologistic
from tests.remedies.helpers import assert_same, cases, refused, statistics, warned

X, Y = np.array([1.0, 2, 3, 4, 6, 9]), np.array([2.0, 0, 1, 5, 3, 4])
SOIL = ["clay", "loam", "sand"] * 2
LOAM, SAND = [0, 1, 0] * 2, [0, 0, 1] * 2
DOSE = np.array([10, 20, 50] * 2)
SITES = {
    "x": X,
    "y": Y,
    "soil": pd.Categorical(SOIL),
    "dose": pd.Categorical(DOSE),
    "typed": list(map(str, DOSE)),
    "day": pd.to_datetime(["2020-01-01", "2020-01-03"] * 3).date,
}


def model(covariates, count=6, **options):
    return Autologistic(np.arange(count) % 2, nx.path_graph(count), covariates, **options)


def columns(trend, count=6, **covariates):
    """By label, without the intercept."""
    found = model(covariates or SITES, count, trend=trend)
    each = zip(found.prior.parameters[0].labels, found.covariates.T, strict=True)
    return {label: column.tolist() for label, column in each if label != "(Intercept)"}


@cases(
    "message, wrong, right, meant",
    (warned("To say so, write as.numeric(as.character(...))."), "~ I(dose / 10)",
     "~ I(as.numeric(as.character(dose)) / 10)", [DOSE / 10]),
    (warned("For their own values, write as.numeric(as.character(...))."), "~ as.numeric(dose)",
     "~ as.numeric(as.character(dose))", [DOSE]),
    (refused("To test for any of several values, write %in%."), "~ I(x == c(2, 6))",
     "~ I(x %in% c(2, 6))", [[0, 1, 0, 0, 1, 0]]),
    (refused("Declare one, or write %in%."), "~ I(soil > 'clay')",
     "~ I(soil %in% c('loam', 'sand'))", [[0, 1, 1] * 2]),
    (refused("Declare one, or write %in%."), "~ I(soil > 'clay')",
     "~ I(ordered(soil, c('sand', 'clay', 'loam')) > 'clay')", [LOAM]),
    (refused("Write as.numeric() around the text."), "~ I(typed > 15)",
     "~ I(as.numeric(typed) > 15)", [[0, 1, 1] * 2]),
    (refused("Write as.character() or as.numeric() around the factor."),
     "~ ifelse(x > 3, soil, 'clay')", "~ ifelse(x > 3, as.character(soil), 'clay')",
     [[0, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 1]]),
    (refused("Write as.character() or as.numeric() around the factor."),
     "~ ifelse(x > 3, soil, 0)", "~ ifelse(x > 3, as.numeric(soil), 0)", [[0, 0, 0, 1, 2, 3]]),
    (refused("give degree and raw by name, as in poly(x, y, degree = 2, raw = TRUE)."),
     "~ poly(x, y, 2, TRUE)",
     "~ poly(x, y, degree = 2, raw = TRUE)", [X, X**2, Y, X * Y, Y**2]),
    (refused("Take a lower degree."), "~ poly(x, y, log(x), sqrt(x), degree = 12, raw = TRUE)",
     "~ poly(x, y, log(x), sqrt(x), degree = 1, raw = TRUE)", [X, Y, np.log(X), X**0.5]),
    (refused("Give other knots, or a lower df."), "~ bs(x, knots = 20, degree = 1)",
     "~ bs(x, knots = 4, degree = 1)",
     [np.interp(X, [1, 4, 9], [0, 1, 0]), np.interp(X, [1, 4, 9], [0, 0, 1])]),
    (refused("Give other knots, or a lower df."), "~ bs(pmin(x, 2), df = 3, degree = 1)",
     "~ bs(pmin(x, 2), df = 1, degree = 1)", [[0, 1, 1, 1, 1, 1]]),
    (refused("or write factor( ... ) for a level for each date."), "~ day", "~ factor(day)",
     [[0, 1] * 3]),
    (warned("so each is a level of a factor. Write factor("), "~ typed", "~ factor(typed)",
     [LOAM, SAND]),
    (warned("Write factor( ... ) to say so, or as.numeric( ... ) for a slope."), "~ typed",
     "~ as.numeric(typed)", [DOSE]),
    (refused("Check its variables' range."), "~ log(y)", "~ log(y + 1)", [np.log(Y + 1)]),
    (refused("Write polynom(x, degree), or polynom(x, y, degree)."), "~ polynom(x)",
     "~ polynom(x, 2)", [X, X**2]),
    (refused("Write polynom(x, degree), or polynom(x, y, degree)."), "~ polynom(x, y, x, 2)",
     "~ polynom(x, y, 2)", [X, Y, X**2, X * Y, Y**2]),
    (refused("Put sums in I()."), "~ x + 2", "~ I(x + 2)", [X + 2]),
    (refused("Put arithmetic in I()."), "~ 1 / x", "~ I(1 / x)", [1 / X]),
    (refused("can stand only as a term. Name a covariate."), "~ log(.)", "~ log(x)", [np.log(X)]),
)  # fmt: skip
def test_a_trend_is_rewritten(message, wrong, right, meant):
    with message:
        columns(wrong)
    assert_same(list(columns(right).values()), meant)


def test_an_intercept_stands_alone():
    with refused("Write ~ 1 for an intercept alone.") as said:
        columns("~ 0")
    assert_same(model(SITES, trend=said.find("Write (.*) for")).covariates, np.ones((6, 1)))


def test_a_sign_goes_inside_the_offset():
    with refused("Put any sign or product inside it."):
        columns("~ y - offset(x)")
    assert_same(model(SITES, trend="~ y + offset(-x)").offset, -X)


def test_dates_are_passed_as_days():
    with refused("holds dates. Pass them as numbers, such as days from a start"):
        columns("~ day")
    days = [(day - SITES["day"][0]).days for day in SITES["day"]]
    assert columns("~ day", day=days) == {"day": [0, 2] * 3}


def test_a_trend_is_shortened():
    many = {f"v{k}": np.roll(X, k) + k for k in range(10)}
    with refused("terms. Write fewer."):
        columns("~ .^10", **many)
    assert columns("~ v0 * v1", **many)["v0:v1"] == (X * (np.roll(X, 1) + 1)).tolist()
    plots = {"row": [f"r{k % 40}" for k in range(80)], "bed": [f"b{k // 2}" for k in range(80)]}
    with refused("columns. Write fewer."):
        columns("~ row * bed", 80, **plots)
    assert len(columns("~ row + bed", 80, **plots)) == 39 + 39


def test_a_variable_that_is_spelled_like_a_level_is_renamed():
    with refused("Rename one of their variables."):
        columns("~ soil + soilsand", soil=SOIL, soilsand=X)
    found = columns("~ soil + grain", soil=SOIL, grain=X)
    assert found == {"soilloam": LOAM, "soilsand": SAND, "grain": X.tolist()}


def test_a_missing_covariate_is_filled_in():
    x = pd.Series([1, 2, None, 4, 6, 9])
    with refused("Site ... has a missing value for ... . Fill it in."):
        columns("~ x", x=x)
    assert columns("~ x", x=x.fillna(3)) == {"x": X.tolist()}


def test_levels_are_spelled_alike():
    soil = ["clay", "Clay", "sand"] * 2
    with warned("count as two levels. If they are one, spell them alike."):
        columns("~ soil", soil=soil)
    assert columns("~ soil", soil=[level.lower() for level in soil]) == {"soilsand": SAND}


def test_a_code_among_levels_is_filled_in_or_dropped():
    with warned("If it is a code, fill in those values or drop their rows."):
        columns("~ soil", soil=["clay", "?", "sand"] * 2)
    assert columns("~ soil", soil=["clay", "clay", "sand"] * 2) == {"soilsand": SAND}
    assert columns("~ soil", 4, soil=["clay", "sand"] * 2) == {"soilsand": [0, 1] * 2}


def test_a_slip_among_numbers_is_mended():
    with warned("If it is a slip or a code for a missing value, mend it."):
        columns("~ x", x=[1, 2, 3, 4, "6o", 9])
    assert columns("~ x", x=[1, 2, 3, 4, 6, 9]) == {"x": X.tolist()}


def test_a_constant_covariate_is_dropped():
    model = Autologistic(X > 3, nx.path_graph(6), {"x": X, "year": 2020}, trend="~ x + year")
    with warned("Drop it, or check how it was made."):
        check_request(model, Settings())
    assert columns("~ x", x=X, year=[2020] * 6) == {"x": X.tolist()}


def test_ordered_parts_declare_the_same_categories():
    def pairs(*orders):
        nodes = [{"rank": pd.Categorical(own[-2:], own, ordered=True)} for own in orders]
        return statistics(ERGM([nx.path_graph(2)] * 2, "nodefactor('rank')", nodes=nodes))

    with refused("Declare the same categories in every part."):
        pairs(["low", "high"], ["mid", "high"])
    found = pairs(["low", "mid", "high"], ["low", "mid", "high"])
    assert found == {"nodefactor.rank.high": 2}


def test_columns_are_named_once_each():
    table = np.column_stack([X, Y])
    with refused("names for ... columns. Give one for each."):
        model(table, names=["x"])
    with refused("Two columns are named ... . Give each its own name."):
        model(table, names=["x", "x"])
    found = statistics(model(table, names=["x", "y"]))
    assert found == {"sum of y x[x]": 5, "sum of y x[y]": 3, "sum of neighbour products": -5}


@cases(
    "message, wrong, mend",
    (refused("Remove or fill them."), np.ma.masked_equal(X, 3), lambda x: x.filled(3)),
    (refused("complex numbers. Pass real ones."), X + 0j, np.real),
    (
        refused("It must be finite: remove or fill it."),
        np.where(X == 3, np.nan, X),
        lambda x: np.nan_to_num(x, nan=3),
    ),
)
def test_an_array_is_made_finite_and_real(message, wrong, mend):
    with message:
        model(wrong)
    assert_same(model(mend(wrong)).covariates[:, 0], X)


def test_a_code_in_a_covariate_is_put_right():
    """A covariate may have no gap, so NaN is no remedy here."""
    x = np.where(X == 3, -9999, X)
    with warned("If it is a code, fill it in."):
        columns("~ x", x=x)
    mended = np.where(x == -9999, 3, x)
    assert columns("~ x", x=mended) == {"x": X.tolist()}


def test_a_factor_among_plain_covariates_gets_a_formula():
    table = pd.DataFrame({"use": pd.Categorical([11, 42, 21, 11]), "x": [1.0, 2, 4, 3]})
    sites = ([1, 0, 1, 1], nx.path_graph(4), table)
    with warned("For a coefficient of each level, pass trend='~ .'."):
        assert Autologistic(*sites).covariates[:, 0].tolist() == [11, 42, 21, 11]
    found = Autologistic(*sites, trend="~ .").covariates
    assert found.T.tolist() == [[1, 1, 1, 1], [0, 0, 1, 0], [0, 1, 0, 0], [1, 2, 4, 3]]
