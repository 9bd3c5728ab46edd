"""Several data sets in one model."""

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

from diisjax.modelling.learning import Source
from diisjax.models import (
    ERGM,
    Autologistic,
    AutologisticChain,
    Custom,
    HiddenPotts,
    IsingNetwork,
    Joint,
    OrdinalNetwork,
    PointProcess,
    Potts,
    Strauss,
)
from tests.helpers import UNIT_SQUARE
from tests.remedies.helpers import assert_same, parameters, refused, warned

pytestmark = pytest.mark.filterwarnings("error::diisjax.InputWarning")
CODES = np.array([[0, 1], [1, 2], [2, 2], [2, 0]])
YES = pd.DataFrame([[1, 0], [1, 1], [0, 0]], columns=["sad", "tense"])
POINTS = np.array([[0.1, 0.1], [0.2, 0.2], [0.8, 0.5]])
IMAGE = np.random.default_rng(0).normal(np.repeat([0, 5], 2), 0.5, (4, 4))


def ring(values, prior=None, trend="~ g", **options):
    return Autologistic(
        [0, 1, 1, 0], nx.cycle_graph(4), {"g": values}, prior, trend=trend, **options
    )


def test_a_covariate_has_one_form():
    with refused("Give it in one form in all."):
        Joint([ring("a"), ring(2)])
    assert parameters(Joint([ring("a"), ring("b")]))[1] == "coef[gb]"


def test_one_scale_is_stated():
    with refused("Give all the same, or leave it out."):
        Joint([OrdinalNetwork(CODES, categories=3), OrdinalNetwork(CODES, categories=4)])
    joint = Joint([OrdinalNetwork(CODES), OrdinalNetwork(CODES, categories=4)])
    assert joint.members[0].sizes == (4, 4)


def test_an_item_that_was_not_asked_is_missing():
    longer = IsingNetwork(YES.assign(calm=[0, 1, 1]))
    with refused("Give all the same items, with NaN where one was not asked."):
        Joint([longer, IsingNetwork(YES)])
    with pytest.warns(UserWarning, match="Nobody answered"):
        shorter = IsingNetwork(YES.assign(calm=np.nan))
    assert Joint([longer, shorter]).missing_counts == (3, 18)


def test_differ_names_what_the_summary_shows():
    with refused("which is no parameter and no element of one. Choose from: ") as said:
        Joint([IsingNetwork(YES)] * 2, "interaction[tense:sad]")
    joint = Joint([IsingNetwork(YES)] * 2, said.find(r"from: (.*)\."))
    assert parameters(joint)[-1] == "interaction_difference[1: sad:tense]"


def test_the_prior_is_passed_to_the_whole():
    prior = {"interaction": dist.Normal(0, 0.1)}
    with warned("Pass the one that is meant to Joint."):
        Joint([IsingNetwork(YES), IsingNetwork(YES, prior)])
    joint = Joint([IsingNetwork(YES), IsingNetwork(YES, prior)], prior=prior)
    assert joint.prior.distributions["interaction"].scale == 0.1


def test_a_prior_is_for_the_columns_of_all():
    each = [ring(list("abab"), {"coef": dist.Normal(np.zeros(2), 1)}), ring(list("acac"))]
    with refused("Give Joint a prior for those."):
        Joint(each)
    joint = Joint(each, prior={"coef": dist.Normal(np.arange(3.0), 1)})
    assert_same(joint.prior.distributions["coef"].mean, [0, 1, 2])


def test_a_model_without_its_input_is_built_again():
    first, second = ring(list("acac")), ring(list("bcbc"))
    with refused("as one from a fit, a file or jax.jit does. Build it again from its data."):
        Joint([jax.jit(lambda model: model)(first), second])
    with warned("To be sure of that, build it again from its data."):
        Joint([first.replaced(source=Source()), second])
    assert parameters(Joint([first, second]))[1:3] == ["coef[gb]", "coef[gc]"]


def test_chains_have_the_same_links():
    with refused("Give all the same items, terms and options."):
        Joint([AutologisticChain([0, 1, 1]), AutologisticChain([0, 1])])
    assert len(parameters(Joint([AutologisticChain([0, 1, 1])] * 2))) == 3


@pytest.mark.parametrize(
    ("build", "one", "other"),
    [
        (lambda own: ring([1, 2, 3, 5], trend=own), "~ g", "~ log(g)"),
        (lambda own: PointProcess(POINTS, UNIT_SQUARE, own), "Strauss(0.2)", "StraussHard(0.2)"),
        (lambda own: HiddenPotts(IMAGE, 2, shared_sd=own), True, False),
    ],
)
def test_options_that_change_the_parameters_are_made_alike(build, one, other):
    with refused("Make them alike, or fit each on its own."):
        Joint([build(one), build(other)])
    assert parameters(Joint([build(one), build(one)])) == parameters(build(one))


@pytest.mark.parametrize(
    ("build", "one", "other"),
    [
        (lambda own: Potts(CODES, own), 3, 4),
        (lambda own: ring([1, 2, 3, 5], centred=own), True, False),
        (lambda own: ERGM(nx.path_graph(3, own)), nx.Graph, nx.DiGraph),
        (lambda own: Strauss(POINTS, own, UNIT_SQUARE), 0.2, 0.3),
        (lambda own: PointProcess(POINTS, UNIT_SQUARE, own), "Geyer(0.2, 1)", "Geyer(0.2, 2)"),
    ],
)
def test_other_options_are_made_alike(build, one, other):
    with warned("If that is not meant, make them alike."):
        Joint([build(one), build(other)])
    assert parameters(Joint([build(one), build(one)])) == parameters(build(one))


def test_an_earlier_fit_with_additive_differences_is_made_anew():
    def sample(y):
        return Custom(
            y,
            {"sd": dist.LogNormal(0, 1)},
            lambda key, params, y: params["sd"] * jax.random.normal(key, y.shape),
            log_likelihood=lambda params, y: -0.5 * ((y / params["sd"]) ** 2).sum(),
        )

    joint = Joint([sample(y) for y in IMAGE[:2]], "sd")
    choices = joint.preparation.choices
    with refused("Fit the joint model anew."):
        joint.preparation.restore({"members": choices["members"]})
    assert joint.preparation.restore(choices).moved == joint.moved
