"""How a mixed table is read, and what is reported of its fit."""

import json

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot as plt
from scipy import stats

import diisjax
from diisjax import analysis, models, plots
from diisjax.families.answers.edges import edges_of
from diisjax_cli.building import build_model
from diisjax_cli.families import Request, all_commands
from diisjax_cli.main import main
from tests.helpers import KEY
from tests.remedies.helpers import draws_at


def survey(rows=200, seed=0):
    generator = np.random.default_rng(seed)
    trait = generator.normal(size=rows)

    def noisy():
        return trait + generator.normal(size=rows)

    moods = np.array(["low", "fair", "good"])[np.digitize(noisy(), [-0.7, 0.7])]
    return pd.DataFrame(
        {
            "mood": pd.Categorical(moods, ["low", "fair", "good"], ordered=True),
            "age": np.round(45 + 8 * noisy()),
            "job": np.array(["care", "shop", "office"])[np.digitize(noisy(), [-0.5, 0.8])],
            "smokes": noisy() > 0.5,
            "drinks": generator.poisson(np.exp(0.3 * trait)),
            "sleep": 7 - 0.5 * noisy(),
        }
    )


def test_kinds_follow_from_the_columns_and_are_stated():
    model = models.MixedNetwork(survey(), {"drinks": "count"})
    assert model.notes == (
        "Ordinal, from low to good: mood.",
        "Continuous, standardized: age, sleep.",
        "Nominal, with office, shop against care: job.",
        "Binary, from 0 to 1: smokes.",
        f"Count, truncated at {survey().drinks.max()}: drinks.",
    )
    threshold, location, _, interaction = model.prior.parameters
    assert threshold.labels == (
        "mood=fair", "mood=good", "job=office", "job=shop", "smokes=1", "drinks log rate"
    )  # fmt: skip
    assert location.labels == ("age", "sleep")
    assert interaction.labels[:4] == ("mood:age", "mood:job=office", "mood:job=shop", "mood:smokes")
    assert interaction.blocks[:4] == ("mood:age", "mood:job", "mood:job", "mood:smokes")
    np.testing.assert_allclose(
        model.data[:, [1, 3, 4, 5]], survey().iloc[:, [1, 3, 4, 5]].astype(float)
    )
    np.testing.assert_allclose(model.responses[:, 1], stats.zscore(survey().age, ddof=1))


def test_a_code_for_no_answer_does_not_make_a_rating_continuous():
    ratings = np.random.default_rng(0).integers(1, 6, (60, 2))
    ratings[7, 0] = 99
    with pytest.raises(diisjax.InputError, match="looks like a code for no answer"):
        models.MixedNetwork(ratings)


def test_groups_share_their_scales_whatever_each_one_holds():
    table = survey().drop(columns="drinks")
    first, second = table[table.job != "care"], table[table.job == "care"].iloc[:, ::-1]
    joint = models.Joint([models.MixedNetwork(own) for own in (first, second)])
    whole = models.MixedNetwork(table)
    assert joint.prior.parameters == whole.prior.parameters
    np.testing.assert_allclose(joint.observed, whole.observed, atol=1e-9)


def test_the_density_is_that_of_the_data_in_its_own_units():
    y = np.random.default_rng(0).normal([50, 3], [10, 0.2], (30, 2))
    model = models.MixedNetwork(y)
    theta = np.array([0.0, 0, 1, 1, 0])
    found = theta @ model.observed + model.log_base() - model.exact_sum.log_normalizer(theta[None])
    assert found[0] == pytest.approx(stats.norm.logpdf(y, y.mean(0), y.std(0, ddof=1)).sum())


def test_a_nominal_edge_does_not_depend_on_the_first_level():
    table = {"x": [0, 1, 1, 0], "a": list("pqrp"), "b": list("uvww")}
    model = models.MixedNetwork(table)
    theta = np.r_[np.zeros(5), 1, -2, 0.5, 0.25, 1, 2, 3, -1][None]
    # The log odds ratios of a and b are 0 0 0, 0 1 2 and 0 3 -1, by row.
    np.testing.assert_allclose(edges_of(model, theta), [[3, 0.5, 5]])


def test_closeness_betweenness_and_bridges_match_networkx(draws):
    generator, names = np.random.default_rng(0), list("abcdefg")
    model = models.IsingNetwork(generator.integers(2, size=(20, 7)), names=names)
    weights = generator.normal(size=21) * (generator.random(21) < 0.5)
    fixed = draws_at(model, draws.report, threshold=np.zeros(7), interaction=weights)
    sets = {"first": ["a", "b", "c"], "second": ["d", "e", "f"]}
    found = analysis.centrality(model, fixed, measures=["closeness", "betweenness"], sets=sets)

    matrix = np.zeros((7, 7))
    matrix[np.triu_indices(7, 1)] = np.abs(weights)
    matrix += matrix.T
    graph = nx.from_numpy_array(np.divide(1, matrix, 0 * matrix, where=matrix > 0))
    closeness = nx.closeness_centrality(graph, distance="weight")
    betweenness = nx.betweenness_centrality(graph, weight="weight", normalized=False)
    np.testing.assert_allclose(found.closeness[0] * 6, list(closeness.values()))
    np.testing.assert_allclose(found.betweenness[0], list(betweenness.values()))
    bridges = [*matrix[:3, 3:6].sum(1), *matrix[:3, 3:6].sum(0), 0]
    np.testing.assert_allclose(found.bridge[0], bridges)
    assert found.summary().rows[::7] == ["closeness[a]", "betweenness[a]", "bridge[a]"]
    assert len(plots.centrality(found).axes) == 3
    plt.close("all")


def test_an_item_that_stands_alone_is_close_to_none(draws):
    model = models.IsingNetwork(np.eye(3))
    fixed = draws_at(model, draws.report, threshold=np.zeros(3), interaction=[1, 0, 0])
    found = analysis.centrality(model, fixed)
    assert not found.closeness.any()
    assert not found.betweenness.any()


def test_predictability_is_that_of_the_conditional_distributions(draws):
    table = survey()[["sleep", "job", "smokes"]]
    model = models.MixedNetwork(table)
    values = {"threshold": [0.1, 0.2, -0.3], "location": [0.2], "precision": [1.5]}
    fixed = draws_at(model, draws.report, **values, interaction=[-1, -0.5, -0.4, 0.6, 0.3])
    found = analysis.predictability(model, fixed).columns
    y, job, smokes = model.responses.T
    means = (0.2 - (job == 1) - 0.5 * (job == 2) - 0.4 * smokes) / 1.5
    assert found["R2"][0] == pytest.approx(1 - np.mean((y - means) ** 2) / y.var())
    likeliest = np.argmax([0 * y, 0.1 - y + 0.6 * smokes, 0.2 - 0.5 * y + 0.3 * smokes], 0)
    assert found["accuracy"][1] == pytest.approx(np.mean(likeliest == job))
    assert np.isnan([found["R2"][1], found["accuracy"][0]]).all()


@pytest.fixture(scope="module")
def selected():
    table = survey().astype({"drinks": float})
    table.loc[::17, "sleep"] = table.loc[::23, "job"] = table.loc[::29, "drinks"] = np.nan
    prior = {"interaction": diisjax.SpikeAndSlab(dist.Normal(0, 1))}
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(table))
    fitted = diisjax.fit(
        KEY, models.MixedNetwork(table, {"drinks": "count"}, prior, weights=weights)
    )
    return fitted, diisjax.sample(KEY, fitted, 2000)


@pytest.mark.slow
def test_a_fit_is_saved_shown_and_reported(selected, tmp_path):
    fitted, found = selected
    assert found.report.ok, found.report.message
    for name, saved in (("fit", fitted), ("draws", found)):
        saved.save(tmp_path / name)
    assert diisjax.load(tmp_path / "draws").summary().caption == found.summary().caption
    again = diisjax.sample(KEY, diisjax.load(tmp_path / "fit"), 2000)
    np.testing.assert_allclose(again["interaction"], found["interaction"])

    assert len(diisjax.inclusion(fitted, found).rows) == 15
    assert len(plots.network(found, fitted, evidence=True).axes) == 3
    diisjax.write_report(KEY, fitted, tmp_path / "report.html", found)
    text = (tmp_path / "report.html").read_text()
    assert all(
        part in text for part in ("Count, truncated at", "Partial correlations", "as counts")
    )
    plt.close("all")


@pytest.mark.slow
def test_simulated_tables_are_in_the_data_s_units(selected):
    fitted, found = selected
    data, filled = fitted.model.data, diisjax.impute(KEY, fitted, found, 8)
    np.testing.assert_allclose(filled, np.where(np.isnan(data), filled, data))
    assert np.isfinite(filled).all()
    predicted = diisjax.predict(KEY, fitted, found, 64)
    gaps = (predicted.mean((0, 1)) - np.nanmean(data, 0)) / np.nanstd(data, 0)
    np.testing.assert_allclose(gaps, 0, atol=0.1)
    assert np.isfinite(diisjax.simulate(KEY, fitted.model, n=4, steps=5)).all()
    assert diisjax.to_arviz(KEY, fitted, found, 8)["log_likelihood"]["data"].shape == (1, 2000, 200)


def test_the_command_states_the_kinds_and_reads_weights(tmp_path):
    table = survey(40).assign(id=range(100, 140), w=2, remark=[f"note {k}" for k in range(40)])
    table.to_csv(path := tmp_path / "survey.csv", index=False)
    options = "--kinds drinks=count --ranges drinks=0:9 --weights w --json"
    result = CliRunner().invoke(main, ["inspect", "mixed-network", str(path), *options.split()])
    assert result.exit_code == 0, result.output
    assert "Count, truncated at 9: drinks." in result.stderr
    assert "Nominal, with good, low against fair: mood." in result.stderr
    assert json.loads(result.stdout)["statistics"]["sum of 4"] == 2 * table.drinks.sum()


def test_an_item_s_differences_in_thresholds_are_selected_together(tmp_path):
    ratings = pd.DataFrame(np.random.default_rng(0).integers(3, size=(40, 2)), columns=["a", "b"])
    ratings.assign(town=["p", "q"] * 20).to_csv(path := tmp_path / "ratings.csv", index=False)
    command = next(own for own in all_commands() if own.name == "ordinal-network")
    options = dict.fromkeys(option.name for option in command.options)
    options |= {"groups": "town", "select_thresholds": True}
    spikes = build_model(Request(command, str(path), (), {}, options)).prior.spikes
    assert spikes["threshold_difference"].blocks == ("q: a", "q: a", "q: b", "q: b")
    assert set(spikes) == {"interaction", "interaction_difference", "threshold_difference"}


def read(tmp_path, text, **options):
    (path := tmp_path / "items.csv").write_text(text.replace(" / ", "\n") + "\n")
    return diisjax.readers.read_items(path, **options)


def test_words_are_levels_unless_all_say_yes_or_no(tmp_path):
    text = "drug,sex,agrees,sure / none,F,yes,yes / ssri,F,no,no / other,M,,unsure / none,F,no,yes"
    assert read(tmp_path, text) == {
        "drug": ["none", "ssri", "other", "none"],
        "sex": ["F", "F", "M", "F"],
        "agrees": [1, 0, None, 0],
        "sure": ["yes", "no", "unsure", "yes"],
    }
    assert list(read(tmp_path, "job,region / care,east / shop,west / care,west")) == [
        "job",
        "region",
    ]


@pytest.mark.parametrize("columns", [None, ["1", "2", "3", "4"]])
def test_the_column_of_weights_is_no_item_in_a_file_without_names(tmp_path, columns):
    found = read(tmp_path, "1,0,2.5,7 / 0,1,0.5,8 / 1,1,1.5,6", besides="3", columns=columns)
    assert list(found.values()) == [[1, 0, 1], [0, 1, 1], [7, 8, 6]]


def test_a_declared_scale_keeps_the_ends_that_nobody_chose():
    declared = pd.Categorical([2, 3, 4, 2], range(1, 6), ordered=True)
    model = models.MixedNetwork({"a": declared, "b": [4, 5, 5, 4]}, ranges={"b": (1, 5)})
    assert model.notes == ("Ordinal, from 1 to 5: a, b.",)


def test_columns_whose_indexes_differ_are_refused():
    table = survey(10)
    with pytest.raises(diisjax.InputError, match="different indexes"):
        models.MixedNetwork({"age": table.age, "sleep": table.sleep.sort_values()})


def test_a_dict_of_columns_may_be_traced():
    table = {name: survey(10)[name].to_numpy() for name in ("age", "sleep")}
    found = jax.jit(lambda own: models.MixedNetwork(own, "continuous").observed)(table)
    np.testing.assert_allclose(found, models.MixedNetwork(table).observed, atol=1e-9)


def test_rows_that_stand_for_many_have_no_histogram():
    table = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    weighted, counted = (models.IsingNetwork(table, weights=w) for w in ([1, 1, 1.5, 0.5], [9] * 4))
    np.testing.assert_allclose(weighted.display.features(table)["yes answers"], [1, 2.5, 0.5])
    assert counted.display.features(table) == {}
