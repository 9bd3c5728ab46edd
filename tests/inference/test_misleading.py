"""What follows from a fit must not seem to say what it does not."""

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints

import diisjax
from diisjax import InputError, models
from tests.helpers import KEY


def network(constraint=None):
    marked = {"x": nx.to_numpy_array(nx.star_graph(4)), "y": nx.to_numpy_array(nx.path_graph(5))}
    return models.ERGM(
        nx.cycle_graph(5), "nodecov('age')", nodes={"age": [1, 2, 4, 3, 9]},
        edge_covariates=marked, constraints=constraint,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (None, "fixallbut(x)"),
        ("fixallbut(y)", "fixallbut(x)"),
        (None, "fixedas(present=y)"),
        (None, "edges"),
    ],
)
def test_models_that_take_different_data_as_given_are_not_compared(one, other):
    with pytest.raises(InputError, match="different parts of the data as given"):
        diisjax.compare(KEY, {"one": network(one), "other": network(other)})


@pytest.mark.slow
def test_rows_whose_normalizer_is_unknown_have_no_likelihood_of_their_own():
    rows = np.random.default_rng(0).normal(size=(15, 4))
    log_f = lambda params, row: -params["precision"] * jnp.sum(row**2) / 2  # noqa: E731
    model = models.Unnormalized(rows, log_f, {"precision": dist.Gamma(3, 3)}, constraints.real)
    fitted = diisjax.fit(KEY, model)
    tree = diisjax.to_arviz(KEY, fitted, diisjax.sample(KEY, fitted, 50), 2)
    assert tree["log_likelihood"]["data"].shape == (1, 50)


def test_a_slash_in_a_name_does_not_make_a_group_in_arviz():
    model = models.Density(lambda params: -(params["m/s"] ** 2), {"m/s": 0.0})
    draws = diisjax.sample(KEY, model, 50)
    np.testing.assert_array_equal(draws.to_arviz()["posterior"]["m_s"][0], draws["m/s"])


@pytest.mark.parametrize("name", ["-1", "-3+4", "+e2", "1e-05"])
def test_a_name_that_looks_like_a_number_stays_text(name):
    table = diisjax.Table([name], {"mean": [-0.25]})
    guarded = f"'{name}" if name[0] in "+-" else name
    assert table.to_csv().splitlines()[1] == f'"{guarded}",-0.25'
    assert f"{name} & $-0.25" in table.to_latex()


def test_a_name_that_looks_like_a_link_stays_text():
    assert r"\[3\](4)" in diisjax.Table(["[3](4)"], {"mean": [0.5]}).to_markdown()
