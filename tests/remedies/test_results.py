"""Fitting, saving, and what is made of a fit.

Most tests use a path of 6 nodes with the term edges alone: 5 successes in 15 trials, whose
posterior and evidence are summed on a grid here.
"""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import diisjax
from diisjax import Settings, SpikeAndSlab, analysis, models
from diisjax.inference.plan import make_plan
from diisjax.samplers.chains import Coupled
from tests.helpers import KEY, UNIT_SQUARE
from tests.remedies.helpers import assert_same, cases, draws_at, refused, warned, write

pytestmark = pytest.mark.usefixtures("folder")
slow = pytest.mark.slow
GRID, STEP = np.linspace(-15, 15, 3001, retstep=True)
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())
ANSWERS = np.array([[1, 0], [1, 1], [0, 0], [0, 1], [1, 1]])
TREES = np.array([[0.1, 0.1], [0.2, 0.1], [0.6, 0.7], [0.6, 0.9], [0.9, 0.3]])


def path(law=None, formula="edges", **options):
    prior = (
        law
        if callable(law) and not isinstance(law, dist.Distribution)
        else {"coef": law or dist.Normal(0.0, 2.0)}
    )
    return models.ERGM(nx.path_graph(6), formula, prior, **options)


def joint_density(sd=2.0):
    return np.exp(5 * GRID - 15 * np.logaddexp(0, GRID)) * stats.norm.pdf(GRID, 0, sd)


def exact_mean(sd=2.0):
    return np.average(GRID, weights=joint_density(sd))


def log_evidence(sd=2.0):
    return np.log(joint_density(sd).sum() * STEP)


BAYES_FACTOR = np.exp(log_evidence()) / 0.5**15


def assert_posterior(given, sd=2.0):
    drawn = given if isinstance(given, diisjax.Draws) else diisjax.sample(KEY, given, 4000)
    assert drawn.report.ok
    assert np.mean(drawn["coef"]) == pytest.approx(exact_mean(sd), abs=0.04)


def column(table, name):
    return np.asarray(table.columns[name], float)


@pytest.fixture(scope="module")
def fitted():
    return diisjax.fit(KEY, path())


@pytest.fixture(scope="module")
def draws(fitted):
    return diisjax.sample(KEY, fitted, 4000)


def test_a_key_is_made(fitted):
    with refused("Make one with jax.random.key(0).") as said:
        diisjax.sample(0, fitted, 4000)
    assert_posterior(diisjax.sample(eval(said.find(r"with (.*)\.$"), {"jax": jax}), fitted, 4000))


def test_a_model_is_built_and_fitted_first(fitted):
    with refused("Expected a model, such as diisjax.models.Ising(lattice)") as said:
        diisjax.fit(KEY, np.eye(3))
    model = eval(said.find("such as (.*), not"), {"diisjax": diisjax, "lattice": np.eye(3)})
    assert_same(model.observed, [-3, -4])
    with refused("Expected the result of diisjax.fit"):
        diisjax.log_likelihood(path(), {"coef": np.zeros(1)})
    assert diisjax.log_likelihood(fitted, {"coef": np.zeros(1)}) == pytest.approx(15 * np.log(0.5))


def test_float64_is_left_on(fitted):
    with refused("Leave jax_enable_x64 on."), jax.enable_x64(False):
        diisjax.sample(KEY, fitted, 4000)
    with jax.enable_x64(True):
        assert_posterior(fitted)


def test_settings_go_to_fit(fitted):
    settings = Settings(max_cost=3000)
    with refused("Pass them to fit."):
        diisjax.sample(KEY, fitted, 4000, settings)
    again = diisjax.fit(KEY, path(), settings)
    assert again.report.max_cost == 3000
    assert_posterior(again)


def test_fewer_draws_are_asked_for(fitted):
    with refused("Ask for fewer; a saved fit gives more at any time."):
        diisjax.sample(KEY, fitted, 10**13)
    fitted.save("fit.npz")
    assert_posterior(diisjax.load("fit.npz"))


def test_a_model_is_made_smaller(fitted):
    with refused("Fit a smaller model, or raise Settings.max_parameters."):
        diisjax.fit(KEY, path(formula="edges + triangle"), Settings(max_parameters=1))
    assert_posterior(diisjax.fit(KEY, path(), Settings(max_parameters=1)))


def test_parameters_are_given_by_name_one_point_at_a_time(fitted):
    with refused("Give a dict with exactly these parameters:") as said:
        diisjax.log_likelihood(fitted, [0.0])
    many = {said.find(r": (\w+)\.$"): np.array([[0.0], [1.0]])}
    with refused("For many points, use jax.vmap."):
        diisjax.log_likelihood(fitted, many)
    found = jax.vmap(lambda one: diisjax.log_likelihood(fitted, one))(many)
    assert_same(found, [15 * np.log(0.5), 5 - 15 * np.log1p(np.e)])


@slow
def test_the_sites_of_a_prior_are_given_by_name():
    prior = path(
        lambda: numpyro.sample("coef", dist.Normal(numpyro.sample("mean", dist.Normal()), 1))
    ).prior
    with refused("Give a dict with these parameters:") as said:
        prior.point({"coef": np.ones(1)})
    values = dict.fromkeys(said.find(r": (.*)\.$").split(", "), 1.0)
    assert prior.point(values)[1] == pytest.approx(stats.norm.logpdf([1, 0]).sum())


@slow
def test_a_batch_of_draws_is_mapped_and_picked_from(fitted):
    keys = jax.random.split(KEY, 2)
    with refused("Map over keys with jax.vmap."):
        diisjax.sample(keys, fitted, 4000)
    batch = jax.vmap(lambda key: diisjax.sample(key, fitted, 4000))(keys)
    with refused("Pick one with jax.tree.map(lambda leaf: leaf[i], draws).") as said:
        batch.summary()
    one = eval(said.find(r"Pick one with (.*)\.$"), {"jax": jax, "draws": batch, "i": 1})
    assert column(one.summary(), "mean") == pytest.approx([exact_mean()], abs=0.04)


def test_a_traced_result_is_saved_after_jit(draws):
    with refused("Return it from jax.jit, then save it."):
        jax.jit(lambda own: own.save("draws.npz"))(draws)
    jax.jit(lambda own: own)(draws).save("draws.npz")
    assert_posterior(diisjax.load("draws.npz"))


@slow
def test_a_batch_of_fits_is_saved_one_by_one():
    fits = jax.vmap(lambda sd: diisjax.fit(KEY, path(dist.Normal(0.0, sd))))(np.array([2.0, 0.3]))
    with refused("Save a batch of fits one by one: jax.tree.map(lambda x: x[i], fits).") as said:
        fits.save("fit.npz")
    eval(said.find(r"one: (.*)\.$"), {"jax": jax, "fits": fits, "i": 1}).save("fit.npz")
    assert_posterior(diisjax.load("fit.npz"), 0.3)


@cases(
    "message, name",
    (refused("it is not a writable file. Choose another path."), "."),
    (refused("Choose a folder that exists and is writable."), "absent/draws.npz"),
)
def test_another_place_is_chosen(message, name, draws):
    with message:
        draws.save(name)
    draws.save("draws.npz")
    assert_same(diisjax.load("draws.npz")["coef"], draws["coef"])


def test_a_damaged_file_is_copied_again(draws, folder):
    draws.save("draws.npz")
    whole = (folder / "draws.npz").read_bytes()
    with refused("Copy or save it again."):
        diisjax.load(write("copy.npz", whole[:500]))
    assert_same(diisjax.load(write("copy.npz", whole))["coef"], draws["coef"])


def test_an_interrupted_fit_is_recovered(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("diisjax.runtime.checkpoints._interrupted", None)
    with monkeypatch.context() as patched:
        patched.setattr("diisjax.safeguards.own_risks.other_modes_share", interrupt)
        with refused("diisjax.interrupted_fit() gives it.", KeyboardInterrupt):
            diisjax.fit(KEY, path())
    assert_posterior(diisjax.interrupted_fit())


def test_draws_belong_to_their_fit(fitted, draws):
    with refused("draws must be the result of diisjax.sample for this fit."):
        diisjax.inclusion(fitted, draws.params)
    with refused("draws must be the result of diisjax.sample for this model."):
        analysis.tie_probabilities(fitted, draws.params)
    assert column(diisjax.inclusion(fitted, draws), "Bayes factor") == pytest.approx(
        [BAYES_FACTOR], rel=0.15
    )
    chance = np.average(special.expit(GRID), weights=joint_density())
    assert analysis.tie_probabilities(fitted, draws).mean[0, 1] == pytest.approx(chance, abs=0.02)


def test_a_large_network_gets_marginal_effects(fitted, monkeypatch):
    monkeypatch.setattr("diisjax.families.networks.results._MOST_PAIRS", 10)
    fixed = draws_at(fitted.model, fitted.report, coef=[np.log(3)])
    with refused("Use marginal_effects."):
        analysis.tie_probabilities(fitted, fixed)
    assert_same(column(analysis.marginal_effects(fitted, fixed), "mean"), [np.log(3) * 3 / 16])


def test_a_group_is_named(fitted):
    groups = {"young": models.IsingNetwork(ANSWERS), "old": models.IsingNetwork(1 - ANSWERS)}
    joint = models.Joint(groups, differ=["interaction"])
    fixed = draws_at(
        joint, fitted.report, threshold=[0, 0], interaction=[1], interaction_difference=[2]
    )
    with refused("Pass group= one of:") as said:
        analysis.centrality(joint, fixed)
    each = [
        analysis.centrality(joint, fixed, group=name)
        for name in said.find(r"of: (.*)\.").split(", ")
    ]
    assert_same([one.strength[0] for one in each], [[1, 1], [3, 3]])


@slow
def test_gaps_are_imputed_for_predictability(fitted):
    model = models.IsingNetwork(np.array([[1, np.nan], [np.nan, 0], [np.nan, 1], [0, np.nan]]))
    fixed = draws_at(model, fitted.report, threshold=[-15, -15], interaction=[30])
    with refused("Use diisjax.impute for others."):
        analysis.predictability(model, fixed)
    filled = models.IsingNetwork(diisjax.impute(KEY, model, fixed, 1)[0])
    assert_same(filled.data, [[1, 1], [0, 0], [1, 1], [0, 0]])
    assert_same(column(analysis.predictability(filled, fixed), "accuracy"), [1, 1])


def test_the_levels_of_a_factor_are_listed(fitted):
    model = models.PointProcess(
        TREES, UNIT_SQUARE, covariates={"soil": (np.array([["clay", "sand"]]), UNIT_SQUARE)}
    )
    fixed = draws_at(model, fitted.report, coef=np.log([4, 1.5]))
    with refused("For a factor, list its levels as at=."):
        analysis.effect(model, fixed, "soil")
    assert_same(analysis.effect(model, fixed, "soil", at=["clay", "sand"]).mean, [4, 6])


@pytest.fixture
def plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    yield diisjax.plots
    pyplot.close("all")


def test_an_estimate_is_plotted(fitted, plots):
    fixed = draws_at(fitted.model, fitted.report, coef=[np.log(3)])
    with refused("Pass the Estimate of one map, curve or network, from diisjax.analysis."):
        plots.estimate(fixed)
    figure = plots.estimate(analysis.tie_probabilities(fitted, fixed))
    assert figure.axes[0].images[0].get_array()[0, 1] == pytest.approx(0.75)


@slow
def test_imputed_labels_are_plotted(fitted, plots):
    truth = np.repeat([0, 1], 32).reshape(8, 8)
    model = models.HiddenPotts(np.random.default_rng(0).normal(5.0 * truth, 0.3), 2)
    fixed = draws_at(model, fitted.report, coupling=0.5, mean=[0, 5], sd=[0.3, 0.3])
    with refused("Pass the images that diisjax.impute gives for a lattice."):
        plots.labels(truth)
    figure = plots.labels(diisjax.impute(KEY, model, fixed))
    colours = np.asarray(figure.axes[0].images[0].get_array())
    assert_same(np.any(colours != colours[0, 0], -1), truth == 1)
    assert len(np.unique(colours.reshape(truth.size, -1), axis=0)) == 2


def test_a_plot_of_evidence_gets_the_model(fitted, plots):
    model = models.IsingNetwork(ANSWERS, {"interaction": SpikeAndSlab(dist.Normal(0, 1))})
    always_in = diisjax.Draws(
        {"threshold": np.zeros((99, 2)), "interaction": np.ones((99, 1))},
        fitted.report,
        model.prior.drawn,
    )
    with refused("Pass the model or its fit too."):
        plots.network(always_in, evidence=True)
    axes = plots.network(always_in, model, evidence=True).axes
    assert "evidence for" in axes[0].get_title()
    assert len(axes[0].lines) + len(axes[0].collections) >= len(axes[1].lines) + len(
        axes[1].collections
    )


@slow
def test_parameters_are_given_for_a_flat_prior():
    with refused("so nothing can be drawn from it. Give params."):
        diisjax.simulate(KEY, path(FLAT))
    networks = diisjax.simulate(KEY, path(FLAT), params={"coef": [np.log(3)]}, n=256)
    assert networks.sum() / (256 * 30) == pytest.approx(0.75, abs=0.03)


@slow
def test_simulation_gets_a_model_and_runs_under_jit_as_predict(fitted):
    fixed = draws_at(fitted.model, fitted.report, coef=[30])
    with refused("has no data to simulate. Pass a model or its fit."):
        diisjax.predict(KEY, fixed, fixed)
    with refused("Under a trace, use predict."):
        jax.jit(lambda key: diisjax.predictive_check(key, fitted, fixed))(KEY)
    assert_same(jax.jit(lambda key: diisjax.predict(key, fitted, fixed))(KEY), [1 - np.eye(6)] * 8)


@slow
def test_less_dense_patterns_are_simulated():
    model = models.Strauss(TREES, 0.01, UNIT_SQUARE)
    with refused("Choose parameters, or a prior, under which they are less dense."):
        diisjax.simulate(
            KEY,
            model.replaced(capacity=8192, grid=model.grid.deepened(8192)),
            {"beta": 1e6, "gamma": 1.0},
            steps=20,
        )
    patterns = diisjax.simulate(KEY, model, {"beta": 10.0, "gamma": 1.0}, 256)
    assert np.isfinite(patterns[..., 0]).sum(1).mean() == pytest.approx(10, abs=0.7)


@slow
def test_a_posterior_mean_is_differentiated_in_the_prior():
    def mean(sd):
        return diisjax.expectation(KEY, path(dist.Normal(0.0, sd)), lambda p: p["coef"][0], 4000)

    def of_data(ties):
        model = path().replaced(observed=ties[None])
        return diisjax.expectation(KEY, model, lambda p: p["coef"][0], 4000)

    with refused("in the prior's hyperparameters, use diisjax.expectation.", TypeError):
        jax.grad(lambda sd: diisjax.sample(KEY, path(dist.Normal(0.0, sd)), 9)["coef"].sum())(1.0)
    with refused("diisjax.expectation and log_density have derivatives in the prior's", TypeError):
        jax.grad(of_data)(5.0)
    assert jax.grad(mean)(1.0) == pytest.approx(
        (exact_mean(1.01) - exact_mean(0.99)) / 0.02, rel=0.15
    )


@slow
def test_models_of_the_same_data_are_compared(fitted):
    narrow = path(dist.Normal(0.0, 0.3))
    with refused("Fit both to the same values and window, with the same border."):
        diisjax.compare(KEY, {"wide": fitted, "other": models.ERGM(nx.cycle_graph(6))})
    held = path(
        constraints="fixedas(present='kin')",
        edge_covariates={"kin": nx.to_numpy_array(nx.path_graph(6))},
    )
    with refused("Give both the same constraints, or the same fixed values."):
        diisjax.compare(KEY, {"wide": fitted, "held": held})
    found = diisjax.compare(KEY, {"wide": fitted, "narrow": narrow}).evidence
    assert [one.log for one in found.values()] == pytest.approx(
        [log_evidence(), log_evidence(0.3)], abs=0.05
    )


@slow
def test_evidence_runs_under_jit(fitted):
    with refused("Under a trace, use evidence."):
        jax.jit(lambda key: diisjax.compare(key, {"a": fitted, "b": fitted}))(KEY)
    found = jax.jit(lambda key: diisjax.evidence(key, fitted).log)(KEY)
    assert found == pytest.approx(log_evidence(), abs=0.05)


@slow
def test_a_flat_prior_is_replaced(fitted, draws):
    flat = diisjax.fit(KEY, path(FLAT))
    with refused("Replace ImproperUniform by a Normal, say;"):
        diisjax.evidence(KEY, flat)
    with refused("A Bayes factor needs a proper prior. Replace ImproperUniform."):
        diisjax.inclusion(flat, draws)
    assert diisjax.evidence(KEY, fitted).log == pytest.approx(log_evidence(), abs=0.05)
    assert column(diisjax.inclusion(fitted, draws), "Bayes factor") == pytest.approx(
        [BAYES_FACTOR], rel=0.15
    )


@slow
def test_a_numpyro_model_is_tested_by_compare():
    def fit(sd):
        return diisjax.fit(KEY, path(lambda: numpyro.sample("coef", dist.Normal(0, sd))))

    wide = fit(2.0)
    with refused("Use compare on two fits."):
        diisjax.inclusion(wide, diisjax.sample(KEY, wide, 100))
    found = diisjax.compare(KEY, {"with": wide, "without": fit(1e-3)}).evidence
    assert np.exp(found["with"].log - found["without"].log) == pytest.approx(BAYES_FACTOR, rel=0.05)


def test_inclusion_stands_in_for_doubtful_evidence(fitted, draws):
    doubtful = diisjax.Evidence(np.float64(0), np.float64(2), np.True_, fitted.report)
    with refused("change of phase. For nested models, use diisjax.inclusion.", AssertionError):
        assert doubtful.ok, doubtful.message
    assert column(diisjax.inclusion(fitted, draws), "Bayes factor") == pytest.approx(
        [BAYES_FACTOR], rel=0.15
    )


@slow
def test_bounded_degrees_are_tested_by_inclusion():
    """A degree of at most 1 leaves the matchings, which can be counted."""
    graph = nx.Graph([(0, 1), (2, 3)])
    graph.add_nodes_from(range(8))
    fitted = diisjax.fit(
        KEY, models.ERGM(graph, "edges", {"coef": dist.Normal(0, 2)}, constraints="bd(maxout=1)")
    )
    with refused("pair of nodes alone. For nested models, use diisjax.inclusion."):
        diisjax.evidence(KEY, fitted)
    likelihood = np.exp(2 * GRID) / np.polyval([105, 420, 210, 28, 1], np.exp(GRID))
    meant = likelihood @ stats.norm.pdf(GRID, 0, 2) * STEP * 764
    found = diisjax.inclusion(fitted, diisjax.sample(KEY, fitted, 10_000))
    assert column(found, "Bayes factor") == pytest.approx([meant], rel=0.15)


@slow
def test_a_positive_parameter_is_tested_by_inclusion():
    """The radius spans the window, so every pair is close and C is a series."""

    def model(gamma):
        return models.Strauss(TREES[:1], 2, UNIT_SQUARE, {"beta": dist.Delta(3.0), "gamma": gamma})

    with refused("Use diisjax.inclusion or diisjax.compare to test it."):
        model(SpikeAndSlab(dist.Uniform(0, 1)))
    fitted = diisjax.fit(KEY, model(dist.Uniform(0, 1)))
    found = diisjax.inclusion(fitted, diisjax.sample(KEY, fitted, 40_000))
    gamma, n = np.linspace(0, 1, 1001)[:, None], np.arange(30)
    likelihood = 1 / (stats.poisson.pmf(n, 3) * gamma ** special.comb(n, 2)).sum(1)
    assert column(found, "Bayes factor") == pytest.approx([likelihood.mean()], rel=0.2)


@slow
def test_several_radii_are_weighed():
    with refused("For several radii, use analysis.over_radii."):
        models.PointProcess(TREES, UNIT_SQUARE, "Strauss(c(0.05, 0.25))")
    prior = {"gamma": dist.Uniform(0, 1e-4)}  # Nearly a hard core, which the larger radius breaks.
    model = models.PointProcess(TREES, UNIT_SQUARE, "Strauss(0.25)", prior=prior)
    found = analysis.over_radii(KEY, model, [0.05, 0.25], 1000)
    assert np.mean(found.draws["radius"] == 0.05) > 0.99


@slow
def test_selection_leaves_the_sampler_alone():
    model = path(SpikeAndSlab(dist.Normal(0.0, 2.0)))
    with refused("With SpikeAndSlab, leave its settings alone."):
        diisjax.fit(KEY, model, Settings(sampler="perfect"))
    share = np.mean(diisjax.sample(KEY, model, 4000, Settings())["coef"] != 0)
    assert share == pytest.approx(BAYES_FACTOR / (1 + BAYES_FACTOR), abs=0.03)


@slow
@cases(
    "message, wrong, right",
    (refused("Leave Settings.importance_samples at None."), {"importance_samples": 10}, {}),
    (refused("Give one value or "), {"length_scales": [1, 1]}, {"length_scales": [1]}),
    (
        refused("Ball.centre has ... . Give one, or "),
        {"design": diisjax.Ball(3, centre=[0, 0])},
        {"design": diisjax.Ball(3, centre=[-0.7])},
    ),
)
def test_a_setting_is_put_right(message, wrong, right):
    with message:
        diisjax.fit(KEY, path(), Settings(exact_sums=False, **wrong))
    assert_posterior(diisjax.fit(KEY, path(), Settings(exact_sums=False, **right)))


def test_a_setting_of_the_surrogate_gets_one_to_act_on():
    with warned("To simulate one that could be summed, also set exact_sums=False."):
        make_plan(path(), Settings(length_scales=1.0))
    plan = make_plan(path(), Settings(length_scales=1.0, exact_sums=False))
    assert plan.normalizing.ways[0].rates == (1.0,)


def test_a_setting_of_the_other_sampler_is_left_alone():
    with warned("a Markov chain for each draw. Leave it at its default."):
        make_plan(path(), Settings(sampler="chains", bound_margin=2.0))
    assert isinstance(make_plan(path(), Settings(sampler="chains")).sampling, Coupled)


@slow
def test_a_prior_suits_the_data():
    def model(prior=None):  # With this offset, the log odds of a tie lie near -800.
        formula = "edges + offset(nodecov('one'))"
        nodes = {"one": np.ones(6)}
        return models.ERGM(nx.path_graph(6), formula, prior, nodes=nodes, offset_coef=[400])

    with warned("Choose a prior that suits the data's units, or centre and scale the data."):
        diisjax.fit(KEY, model())
    drawn = diisjax.sample(KEY, model({"coef": dist.Normal(-800, 2)}), 4000)
    assert np.mean(drawn["coef"]) == pytest.approx(exact_mean() - 800, abs=0.04)


def normal_mean(sd=1.0, **options):
    """Three values from Normal(mean, 1), whose log C is 0 at mean 0."""

    def step(key, params, y):
        return params["mean"] + jax.random.normal(key, y.shape)

    prior, data = {"mean": dist.Normal(0, sd)}, np.array([0.5, 1.0, 2.5])
    return models.Custom(data, prior, step, statistics=jnp.sum, **options)


@pytest.fixture(scope="module")
def custom():
    return diisjax.fit(KEY, normal_mean())


def assert_normal_mean(fitted):
    drawn = diisjax.sample(KEY, fitted, 4000)["mean"]
    assert (drawn.mean(), drawn.std()) == pytest.approx((1, 0.5), abs=0.04)


@slow
def test_a_known_point_gives_evidence(custom):
    with refused("Give it as Custom(..., known=({name: value, ...}, log_c))"):
        diisjax.evidence(KEY, custom)
    found = diisjax.evidence(KEY, diisjax.fit(KEY, normal_mean(known=({"mean": 0.0}, 0.0))))
    assert found.log == pytest.approx(4**2 / 8 - np.log(4) / 2, abs=0.1)


@slow
def test_a_fit_with_code_is_loaded_with_its_model(custom):
    custom.save("fit.npz")
    with refused("Build the model again and call load(path, model=model)."):
        diisjax.load("fit.npz")
    with refused("Build the model exactly as it was for the fit, or fit this one anew."):
        diisjax.load("fit.npz", model=normal_mean(2.0))
    assert_normal_mean(diisjax.load("fit.npz", model=normal_mean()))


@slow
def test_a_step_is_checked_under_another_jax(custom, monkeypatch):
    custom.save("fit.npz")
    monkeypatch.setattr(jax, "__version__", "99")

    def step(key, params, y):
        return -params["mean"] + jax.random.normal(key, y.shape)

    changed = models.Custom(
        custom.model.data, {"mean": dist.Normal(0, 1.0)}, step, statistics=jnp.sum
    )
    with warned("Check that the step is unchanged."):
        diisjax.load("fit.npz", model=changed)
    assert_normal_mean(diisjax.load("fit.npz", model=normal_mean()))


def counts():
    prior, support = {"rate": dist.Gamma(2, 1)}, dist.constraints.nonnegative_integer
    return models.Unnormalized([2, 3, 1], poisson, prior, support)


def poisson(params, y):
    return y * jnp.log(params["rate"]) - jax.scipy.special.gammaln(y + 1.0)


@slow
def test_sums_are_left_on_for_evidence():
    with refused("Leave Settings.exact_sums on, and keep the rows small."):
        diisjax.compare(KEY, {"a": counts(), "b": counts()}, Settings(exact_sums=False))
    found = diisjax.evidence(KEY, diisjax.fit(KEY, counts(), Settings(exact_sums=True)))
    assert found.log == pytest.approx(np.log(special.gamma(8) / 4**8 / (2 * 6)), abs=0.05)


@slow
def test_a_fit_whose_sum_no_longer_holds_is_made_anew(monkeypatch):
    diisjax.fit(KEY, counts()).save("fit.npz")
    monkeypatch.setattr("diisjax.families.own.rule_choice._AIM", 0)  # No rule is good enough.
    with refused("Fit the model anew."):
        diisjax.load("fit.npz", model=counts())
    assert diisjax.sample(KEY, counts(), 4000)["rate"].mean() == pytest.approx(8 / 4, abs=0.06)


def test_a_time_limit_is_for_a_fit_that_is_not_traced():
    def traced(settings):
        return jax.eval_shape(lambda key: diisjax.fit(key, path(), settings), KEY)

    with warned("Leave it at None and limit Settings.max_rounds instead, or fit outside of them."):
        traced(Settings(max_seconds=1e-6))
    assert traced(Settings(max_rounds=2)).settings.max_rounds == 2
    with pytest.warns(diisjax.UntrustedWarning, match="it was stopped"):
        assert diisjax.fit(KEY, path(), Settings(max_seconds=1e-6)).report.cut_short
