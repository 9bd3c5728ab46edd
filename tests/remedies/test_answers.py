"""Questionnaires, and several data sets in one model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

from diisjax.models import IsingNetwork, Joint, OrdinalNetwork
from tests.remedies.helpers import assert_same, parameters, refused, statistics, warned

SCALE = ["never", "sometimes", "often"]
CODES = np.array([[0, 1], [1, 2], [2, 2], [2, 0]])
WORDS = pd.DataFrame(np.array(SCALE)[CODES], columns=["sad", "tense"])
YES = np.array([[1, 0], [1, 1], [0, 0]])


def ordered(frame, categories):
    return frame.astype(pd.CategoricalDtype(categories, ordered=True))


def test_words_are_ordered_or_coded():
    with refused("Declare it, with pandas.Categorical(..., categories=[...], ordered=True), or"):
        OrdinalNetwork(WORDS)
    declared = WORDS.apply(lambda own: pd.Categorical(own, categories=SCALE, ordered=True))
    assert_same(OrdinalNetwork(declared).data, CODES)
    assert_same(OrdinalNetwork(declared.apply(lambda own: own.cat.codes)).data, CODES)


def test_no_answer_is_removed_from_the_categories():
    frame = ordered(WORDS, [*SCALE, "Refused"])
    frame.iloc[0, 0] = "Refused"
    with warned("no answer was given, remove it from the categories"):
        OrdinalNetwork(frame)
    model = OrdinalNetwork(frame.apply(lambda own: own.cat.remove_categories("Refused")))
    assert_same(model.data, [[np.nan, 1], *CODES[1:]])


def test_yes_and_no_are_reversed():
    frame = pd.DataFrame(np.where(YES, "yes", "no"))
    with warned("If that is not meant, reverse the categories."):
        IsingNetwork(ordered(frame, ["yes", "no"]))
    assert_same(IsingNetwork(ordered(frame, ["no", "yes"])).data, YES)


def test_a_code_is_set_to_nan():
    answers = np.r_[CODES, [[9, 1]]] * 1.0
    with refused("If a value is a code for no answer, set it to NaN."):
        OrdinalNetwork(answers, lowest=0, categories=3)
    with warned("If it is, set it to NaN; if not, give "):
        OrdinalNetwork(answers)
    assert OrdinalNetwork(answers, lowest=0, categories=10).sizes == (10, 10)
    answers[-1, 0] = np.nan
    model = OrdinalNetwork(answers)
    assert model.sizes == (3, 3)
    assert_same(model.data, answers)


def test_the_scale_is_given_under_jit():
    with refused("Give lowest and categories."):
        jax.jit(OrdinalNetwork)(CODES)
    model = jax.jit(lambda answers: OrdinalNetwork(answers, lowest=0, categories=3))(CODES)
    assert_same(model.observed, [1, 2, 1, 2, 6])


def test_an_empty_item_and_a_copy_are_dropped():
    frame = pd.DataFrame(np.tile(YES, (30, 1)), columns=["sad", "tense"])
    meant = {"yes to sad": 60, "yes to tense": 30, "yes to sad:tense": 30}
    with warned("so its parameters follow the prior. Drop it.") as said:
        IsingNetwork(wider := frame.assign(calm=np.nan))
    assert statistics(IsingNetwork(wider.drop(columns=said.find("answered '(.*)'")))) == meant
    with warned("If one is a copy, drop it.") as said:
        IsingNetwork(wider := frame.assign(low=frame["sad"]))
    assert statistics(IsingNetwork(wider.drop(columns=said.find("and '(.*)' have")))) == meant


@pytest.mark.slow
def test_a_numpyro_model_is_the_prior_of_the_whole():
    def prior():
        numpyro.sample("interaction", dist.Normal(0, numpyro.sample("spread", dist.HalfNormal(1))))

    with refused("Give the NumPyro model as the prior of Joint, not of its data sets."):
        Joint([IsingNetwork(YES, prior), IsingNetwork(1 - YES)])
    joint = Joint([IsingNetwork(YES), IsingNetwork(1 - YES)], prior=prior)
    assert parameters(joint) == ["threshold[0]", "threshold[1]", "interaction[0:1]", "spread"]


def test_groups_are_joined_outside_jit():
    def join(first, second):
        return Joint([IsingNetwork(first), IsingNetwork(second)])

    with refused("A Joint model cannot be built under a trace. Build it outside jax.jit."):
        jax.jit(join)(YES, 1 - YES)
    each = jax.jit(lambda joint: [own.observed for own in joint.members])(join(YES, 1 - YES))
    assert_same(each, [[2, 1, 1], [1, 2, 1]])


def test_data_sets_are_passed_as_models():
    with refused("Joint takes models of data, such as IsingNetwork(answers), in one flat list."):
        Joint([YES, 1 - YES])
    joint = Joint([IsingNetwork(answers) for answers in (YES, 1 - YES)])
    assert_same([own.observed for own in joint.members], [[2, 1, 1], [1, 2, 1]])
