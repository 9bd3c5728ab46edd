"""The models whose fits and draws lie in tests/data/format_3, with the settings of each.

The files were written by the release that brought format 3, and stay as they are. In a checkout of
that release, `python format_3_models.py FOLDER` writes them.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import shapely
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

import diisjax
from diisjax import Settings, SpikeAndSlab, graphs, models

SQUARE = [[0, 1], [0, 1]]
SIMULATED = Settings(exact_sums=False)
DRAWS = 200


def random():
    return np.random.default_rng(3)


def with_missing_values(values):
    return np.where(np.random.default_rng(4).random(values.shape) < 0.05, np.nan, values)


def lattice():
    return 1.0 * (random().random((8, 8)) < 0.55)


def answers(items=3, rows=80):
    return 1.0 * (random().random((rows, items)) < 0.45)


def ratings():
    return 1.0 * random().integers(1, 4, (80, 3))


def points(count=40):
    return random().random((count, 2))


def network(nodes=14, seed=1, directed=False):
    graph = nx.gnp_random_graph(nodes, 0.25, seed=seed, directed=directed)
    for node, about in graph.nodes(data=True):
        about.update(group="abc"[node % 3], age=20.0 + node * 7 % 11, mode=node % 2)
    return graph


def network_with_missing_ties():
    graph = network()
    graph.add_edges_from([(0, 5), (3, 9)], na=True)
    return graph


def two_modes():
    graph = network(16)
    graph.remove_edges_from([(a, b) for a, b in graph.edges if a % 2 == b % 2])
    return graph


def waves():
    return [network(10, seed, directed=True) for seed in range(3)]


def sites():
    cover = pd.Categorical.from_codes(np.arange(36) % 3, ["low", "mid", "high"], ordered=True)
    table = {"height": random().normal(size=36), "cover": cover}
    return np.random.default_rng(5).random(36) < 0.5, graphs.grid((6, 6)), table


def image():
    return random().normal(np.indices((12, 12))[1] // 6 * 4.0)


def rasters():
    soil = np.array([["wet", "dry"], ["dry", "wet"]])
    is_open = np.array([[True, False, False], [False, True, True]])
    return {
        "height": (random().normal(size=(4, 4)), SQUARE),
        "soil": (soil, SQUARE),
        "open": (is_open, SQUARE),
    }


def hierarchy():
    spread = numpyro.sample("spread", dist.HalfNormal(0.5))
    numpyro.sample("interaction", dist.Normal(0, spread))


def shifted_hierarchy():
    """NumPyro declares the real line as the support of `spread`, which has a heavy-tailed child."""
    shifted = dist.TransformedDistribution(dist.Gamma(9.0, 9.0), AffineTransform(0.1, 1.0))
    numpyro.sample("interaction", dist.StudentT(4, 0, 0.1 + numpyro.sample("spread", shifted) ** 2))


def counts():
    def log_f(params, y):
        return y * params["log_rate"] - params["nu"] * jax.scipy.special.gammaln(y + 1.0)

    prior = {"log_rate": dist.Normal(0, 1), "nu": dist.LogNormal(0, 0.5)}
    data = random().poisson(3, 30)
    return models.Unnormalized(data, log_f, prior, constraints.nonnegative_integer)


def custom():
    return models.Custom(
        np.array([3, 1, 4, 1, 5]),
        {"rate": dist.Gamma(1, 1)},
        lambda key, params, y: jax.random.poisson(key, params["rate"], y.shape),
        statistics=jnp.sum,
        natural=lambda params: jnp.log(params["rate"]),
    )


def marked(interaction, **more):
    return models.PointProcess(points(), SQUARE, interaction, marks=["oak", "ash"] * 20, **more)


def differences():
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    numpyro.sample("coef_difference", dist.Normal(0.0, spread).expand([1]))


def normal_samples():
    def log_f(params, y):
        return -0.5 * ((y - params["mean"]) / params["sd"]) ** 2

    prior = {"mean": dist.Uniform(-5, 5), "sd": dist.Uniform(0.2, 4)}
    each = random().normal(size=(2, 12))
    return [models.Unnormalized(y, log_f, prior, constraints.real) for y in each]


MODELS = {
    "ising": lambda: models.Ising(lattice()),
    "ising_missing": lambda: models.Ising(with_missing_values(lattice())),
    "ising_split": lambda: models.Ising(lattice(), {"field": dist.Delta(0.0)}),
    "ising_chains": lambda: models.Ising(lattice(), {"field": dist.StudentT(3, 0, 1)}),
    "potts": lambda: models.Potts(random().integers(0, 3, (8, 8)), 3),
    "hidden_potts": lambda: models.HiddenPotts(image(), 2),
    "autologistic_chain": lambda: models.AutologisticChain(lattice()[0]),
    "autologistic": lambda: models.Autologistic(*sites(), trend="~ cover + scale(height)"),
    "centred": lambda: models.Autologistic(*sites(), trend="~ height", centred=True),
    "answers": lambda: models.IsingNetwork(answers()),
    "answers_rows": lambda: models.IsingNetwork(answers(4)),
    "answers_not_ok": lambda: models.IsingNetwork(answers(5, 200)),
    "answers_selection": lambda: models.IsingNetwork(
        answers(), {"interaction": SpikeAndSlab(dist.Normal(0, 1), dist.Beta(1, 1))}
    ),
    "answers_hierarchy": lambda: models.IsingNetwork(answers(), hierarchy),
    "answers_shifted": lambda: models.IsingNetwork(answers(), shifted_hierarchy),
    "ratings_missing": lambda: models.OrdinalNetwork(with_missing_values(ratings())),
    "joint": lambda: models.Joint(
        {"a": models.IsingNetwork(answers()[:50]), "b": models.IsingNetwork(answers()[50:])},
        differ=["interaction"],
    ),
    "joint_multilevel": lambda: models.Joint(
        [models.PointProcess(points(count), SQUARE) for count in (20, 45)], "coef", differences
    ),
    "joint_own": lambda: models.Joint(normal_samples(), ["mean"]),
    "strauss": lambda: models.Strauss(points(), 0.06, SQUARE),
    "poisson": lambda: models.PointProcess(points(), SQUARE, covariates=rasters()),
    "trend": lambda: marked(
        "Poisson()", covariates=rasters(), trend="~ marks + soil + open + poly(height, 2)"
    ),
    "trend_misread": lambda: marked(
        "Poisson()",
        covariates=rasters(),
        trend="~ open:x + pmin(x, y, height) + I(y > 0.5) %in% open + factor(round(x) / 3)",
    ),
    "marks": lambda: marked("MultiStrauss(c(0.08, 0.06, 0.08))"),
    "hard_cores": lambda: marked(
        "MultiStraussHard(c(0.1, NA, 0.1), c(0.002, 0.002, 0.002))", prior={"gamma": dist.Uniform()}
    ),
    "geyer": lambda: models.PointProcess(
        points(), shapely.Point(0.5, 0.5).buffer(0.71, 4).buffer(0.02), "Geyer(0.07, 2)"
    ),
    "area_border": lambda: models.PointProcess(points(), SQUARE, "AreaInter(0.03)", border=0.06),
    "independent": lambda: models.ERGM(network(), "edges + nodefactor('group') + nodecov('age')"),
    "census": lambda: models.ERGM(nx.cycle_graph(5), "edges + kstar(2)"),
    "ergm": lambda: models.ERGM(network(), "edges + gwesp(0.3, fixed=TRUE)"),
    "ergm_hinges": lambda: models.ERGM(
        network(30),
        "edges + nodemix('group') + absdiff('age') + nodecov('age') + gwesp(0.3, fixed=TRUE)",
    ),
    "ergm_moments": lambda: models.ERGM(
        nx.gnp_random_graph(50, 0.4, seed=1), "sociality(nodes=TRUE)", {"coef": dist.Normal(0, 1)}
    ),
    "ergm_curved": lambda: models.ERGM(network(16), "edges + gwesp(0.3, cutoff=6)"),
    "ergm_missing": lambda: models.ERGM(network_with_missing_ties(), "edges + isolates"),
    "ergm_two_modes": lambda: models.ERGM(two_modes(), "edges + b1degree(1)", bipartite="mode"),
    "ergm_constrained": lambda: models.ERGM(network(), "edges", constraints="bd(maxout=8)"),
    "waves_separable": lambda: models.ERGM(
        waves(), "Form(~edges + mutual) + Persist(~edges)", series=True
    ),
    "waves_memory": lambda: models.ERGM(waves(), "edges + memory + timecov()", series=True),
    "normal_gamma": lambda: models.NormalGamma(random().normal(size=10)),
    "paper": lambda: models.NormalGamma(random().normal(size=10)),
    "unnormalized": counts,
    "unnormalized_simulated": counts,
    "custom": custom,
    "density": lambda: models.Density(lambda params: -(params["x"] ** 4), {"x": 0.5}),
}
SETTINGS = {
    "ising_split": Settings(chain="split"),
    "ising_chains": Settings(sampler="chains"),
    "answers_rows": SIMULATED,
    "answers_not_ok": Settings(length_scales=1.0),
    "joint_own": SIMULATED,
    "ergm_moments": SIMULATED,
    "unnormalized_simulated": SIMULATED,
    "paper": Settings(design=diisjax.Ball(3.0, 128), coordinates="logit", transport="affine"),
}
HOLD_CODE = (
    *("answers_hierarchy", "answers_shifted", "joint_multilevel", "joint_own"),
    *("unnormalized", "unnormalized_simulated", "custom", "density"),
)

if __name__ == "__main__":
    folder, key = Path(sys.argv[1]), jax.random.key(0)
    for name in sys.argv[2:] or MODELS:
        fitted = diisjax.fit(key, MODELS[name](), SETTINGS.get(name))
        fitted.save(folder / f"{name}_fit.npz")
        diisjax.sample(key, fitted, DRAWS).save(folder / f"{name}_draws.npz")
        parts = getattr(fitted.whole, "mean", fitted.whole), fitted.sampler
        print(name, fitted.report.ok, *(type(part).__name__ for part in parts), flush=True)
