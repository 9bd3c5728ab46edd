"""The report states the model that was fitted."""

import html

import jax
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import diisjax
from diisjax import graphs, models
from diisjax.methods import each_prior, statement_of
from diisjax.runtime.tables import Table
from tests.helpers import KEY, UNIT_SQUARE

FORMULA, CONSTRAINT = "edges + absdiff('age')", "~blockdiag('room')"


def rooms(formula=FORMULA):
    graph = nx.disjoint_union(nx.path_graph(4), nx.cycle_graph(4))
    nodes = {"room": np.arange(8) // 4, "age": np.arange(8) % 3}
    return models.ERGM(graph, formula, nodes=nodes, constraints=CONSTRAINT)


def test_a_saved_fit_still_states_its_formula_constraints_and_methods(tmp_path):
    diisjax.fit(KEY, rooms()).save(tmp_path / "fit.npz")
    fitted = diisjax.load(tmp_path / "fit.npz")
    diisjax.write_report(KEY, fitted, tmp_path / "a.html", diisjax.sample(KEY, fitted, 300), 0.9)
    text = html.unescape((tmp_path / "a.html").read_text())
    methods = text.partition("<h2>Methods</h2>")[2].partition("</p>")[0]
    wanted = [FORMULA, CONSTRAINT, f"diisjax {diisjax.__version__}", f"JAX {jax.__version__}"]
    wanted += ["Bhattacharya", "300 independent draws", "central 90%", "coef[edges] ~ Normal"]
    assert [words for words in wanted if words not in methods] == []


def test_the_text_of_a_formula_is_never_stale_and_compiles_nothing():
    traces = []
    passed_on = jax.jit(lambda model: traces.append(1) or model)
    for formula in (FORMULA, "edges+absdiff( 'age' )"):
        assert statement_of(passed_on(rooms(formula))).written["formula"] == formula
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("options", "name", "coding"),
    [
        ({}, "an autologistic regression", "y = -1/+1"),
        ({"coding": "01"}, "an autologistic regression", "y = 0/1"),
        ({"centred": True}, "a centred autologistic regression", "y = 0/1 and mu"),
    ],
)
def test_the_coding_is_stated_for_several_maps_too(options, name, coding):
    one = models.Autologistic(np.arange(9) % 4 == 0, graphs.grid((3, 3)), **options)
    for model in (one, models.Joint([one, one])):
        found = statement_of(model)
        assert found.name == name
        assert coding in found.density
        assert found.details.count("The 9 sites form 12 pairs of neighbours.") == 1


def test_what_differs_between_data_sets_is_stated_for_each():
    points = np.random.default_rng(0).random((20, 2))
    each = {
        f"plot {r}": models.PointProcess(points, UNIT_SQUARE, f"Strauss({r})") for r in (0.1, 0.2)
    }
    found = statement_of(models.Joint(each))
    assert found.written == {}
    assert found.details[-1].startswith("Data set plot 0.2. The interaction: Strauss(0.2).")


def test_each_element_has_its_own_prior():
    slab = dist.Normal(np.array([-2.0, 0.0]), np.array([3.0, 0.5]))
    prior = {"coef": diisjax.SpikeAndSlab(slab, np.array([1.0, 0.25]))}
    assert each_prior(models.ERGM(nx.path_graph(5), "edges + triangle", prior))["prior"] == {
        "coef[edges]": "Normal(loc=-2, scale=3)",
        "coef[triangle]": "0, or with probability 0.25: Normal(loc=0, scale=0.5)",
    }


def test_a_hierarchy_is_stated_site_by_site():
    def prior():
        spread = numpyro.sample("spread", dist.HalfNormal(2.0))
        numpyro.sample("field", dist.Normal(1.0, spread))

    found = each_prior(models.Ising(np.eye(3), prior))["prior"]
    assert found["field"].startswith("Normal(loc=1, scale=depends on other parameters)")
    assert found["spread"].startswith("HalfNormal(scale=2)")
    assert found["coupling"].endswith("(default)")


def test_plain_names():
    rows = ["coef[edges]", "exp(coef[a[1]])", "coef_difference[b: edges]", "decay[gwesp]", "field"]
    table = Table(rows, {"mean": np.arange(5)})
    plain = ["edges", "exp(a[1])", "difference: b: edges", "decay: gwesp", "field"]
    assert table.plain_names().rows == plain
    assert table.plain_names({"edges": "Ties", "decay[gwesp]": "Decay"}).rows[::3] == [
        "Ties",
        "Decay",
    ]
    assert table.plain_names({"edges": "field"}).rows[::4] == ["coef[edges]", "field"]
    with pytest.raises(diisjax.InputError, match="no row 'ties'"):
        table.plain_names({"ties": "Ties"})


def contrast():
    both = numpyro.sample("both", dist.Normal().expand([2]))
    numpyro.sample("field", dist.Normal(both[0] - both[1], 1))


def reweighted():
    numpyro.factor("pull", -((numpyro.sample("field", dist.Normal()) - 2) ** 2))


@pytest.mark.parametrize(
    ("prior", "meant"),
    [
        (contrast, "Normal(loc=depends on other parameters, scale=1), in a NumPyro model"),
        (reweighted, "Normal(loc=0, scale=1), in a NumPyro model that a factor reweights"),
        ({"field": dist.Normal().mask(False)}, "Normal, masked so that it is flat"),
        ({"field": dist.VonMises(0.0, 2.0)}, "VonMises(loc=0, concentration=2)"),
        (
            {
                "field": dist.TransformedDistribution(
                    dist.Normal(), dist.transforms.AffineTransform(5, 10)
                )
            },
            "Normal(loc=0, scale=1), through AffineTransform(loc=5, scale=10)",
        ),
        (
            {
                "field": dist.MixtureSameFamily(
                    dist.Categorical(np.array([0.25, 0.75])), dist.Normal(np.array([-1.0, 2.0]))
                )
            },
            "a mixture with 0.25 of Normal(loc=-1, scale=1) and 0.75 of Normal(loc=2, scale=1)",
        ),
    ],
)
def test_nothing_that_defines_a_prior_is_left_out(prior, meant):
    assert each_prior(models.Ising(np.eye(3), prior))["prior"]["field"] == meant


@pytest.mark.filterwarnings("ignore::diisjax.InputWarning")
def test_unlike_members_and_partial_differences_are_stated():
    y, graph = np.arange(9) % 4 == 0, graphs.grid((3, 3))
    each = {coding: models.Autologistic(y, graph, coding=coding) for coding in ("01", "spins")}
    first, second = statement_of(models.Joint(each)).details[-2:]
    assert "y = 0/1" in first
    assert "y = -1/+1" in second
    networks = [models.ERGM(nx.path_graph(size), "edges + triangle") for size in (4, 5)]
    assert (
        "differences in coef[edges]."
        in statement_of(models.Joint(networks, "coef[edges]")).details[0]
    )


def test_a_point_pattern_s_trend_is_quoted_once_beside_its_interaction():
    points = np.random.default_rng(0).random((20, 2))
    found = statement_of(models.PointProcess(points, UNIT_SQUARE, "Strauss(r=0.05)", trend="~ x"))
    assert found.written == {"interaction": "Strauss(r=0.05)", "trend": "~ x"}
    assert not any("~ x" in line for line in found.details)
