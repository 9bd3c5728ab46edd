"""The family in docs/architecture.md, added to a copy of the package as one file and one line.

It is used in other processes, which import that copy. The exact answers are worked out here.
"""

import itertools
import json
import re
import shutil
import sys
import textwrap

import numpy as np
import pytest
from scipy import special, stats

import diisjax
from examples import exact
from tests.helpers import ROOT, assert_follows, assert_matches, run

pytestmark = [pytest.mark.slow, pytest.mark.method]

PERMUTATIONS = np.array(list(itertools.permutations(range(1, 6))))
GRID = exact.cells(-4, 4, 400)
# One process does it all, so that each stage is compiled once.
SCRIPT = """
    import pathlib
    import jax, numpy as np, numpyro.distributions as dist
    from click.testing import CliRunner
    import diisjax
    from diisjax_cli.main import main
    from diisjax.models import Joint, Rankings

    key = jax.random.key(0)
    first, second = (np.loadtxt(name, delimiter=",", skiprows=1) for name in ("a.csv", "b.csv"))
    both = {"first": Rankings(first), "second": Rankings(second)}
    spiked = {"coef": diisjax.SpikeAndSlab(dist.Normal(0.0, 1.0), 0.5)}
    for name, model in {
        "single": Rankings(first),
        "shared": Joint(both),
        "differing": Joint(both, differ="coef"),
        "selected": Rankings(first, spiked),
    }.items():
        fitted = diisjax.fit(key, model)
        fitted.save(f"{name}_fit.npz")
        diisjax.sample(key, fitted, 10_000).save(f"{name}.npz")

    diisjax.sample(key, diisjax.load("single_fit.npz"), 10_000).save("again.npz")
    diisjax.write_report(key, diisjax.load("differing_fit.npz"), "differing.html")
    print(diisjax.plots.data(Rankings(first)).axes[0].get_xlabel())

    for line in [
        "sample rankings a.csv --columns a,b,c,d,e --select --save-fit fit.npz --json",
        "show fit.npz --json",
        "check fit.npz --json",
        "refine fit.npz",
        "report fit.npz --out report.html",
    ]:
        result = CliRunner().invoke(main, [*line.split(), "--no-cache"], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        pathlib.Path(f"{line.split()[0]}.out").write_text(result.stdout, encoding="utf-8")
"""


def distances(ranks):
    moved = np.abs(ranks - np.arange(1, 6))
    return np.column_stack([moved.sum(1), (moved > 0).sum(1)])


def draw_rankings(seed, coef, judges):
    chances = special.softmax(distances(PERMUTATIONS) @ coef)
    return np.random.default_rng(seed).choice(PERMUTATIONS, judges, p=chances)


FIRST = draw_rankings(0, [-0.4, 0.0], 30)
SECOND = draw_rankings(1, [-0.1, -0.3], 30)


def log_likelihood(ranks, coef):
    kinds, counts = np.unique(distances(PERMUTATIONS), axis=0, return_counts=True)
    log_c = special.logsumexp(coef @ kinds.T, -1, b=counts)
    return coef @ distances(ranks).sum(0) - len(ranks) * log_c


def log_prior(coef):
    return stats.norm.logpdf(coef).sum(-1)


def marginals(ranks):
    coef = np.stack(np.meshgrid(GRID, GRID, indexing="ij"), -1)
    found = exact.marginals(log_likelihood(ranks, coef) + log_prior(coef), GRID, GRID)
    return dict(zip(["coef[footrule]", "coef[hamming]"], found, strict=True))


def chance_that_hamming_is_zero(ranks):
    """From the evidence of the four equally likely models, in which each is 0 or is not."""
    spike = (np.zeros(1), np.ones(1))
    slab = (GRID, stats.norm.pdf(GRID) * (GRID[1] - GRID[0]))
    evidence = []
    for (footrule, its_mass), (hamming, other_mass) in itertools.product([spike, slab], repeat=2):
        coef = np.stack(np.meshgrid(footrule, hamming, indexing="ij"), -1)
        masses = np.outer(its_mass, other_mass)
        evidence.append(special.logsumexp(log_likelihood(ranks, coef), b=masses))
    return special.softmax(evidence).reshape(2, 2)[:, 0].sum()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("new_family")
    for package in ("diisjax", "diisjax_cli"):
        shutil.copytree(ROOT / package, folder / package)
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    code = re.search(r"### A whole family.*?```python\n(.*?)```", page, re.DOTALL)[1]
    families = folder / "diisjax" / "families"
    (families / "rankings.py").write_text(code, encoding="utf-8")
    listing = families / "__init__.py"
    listing.write_text(listing.read_text().replace("NAMES = (\n", 'NAMES = (\n    "rankings",\n'))
    for name, ranks in (("a.csv", FIRST), ("b.csv", SECOND)):
        np.savetxt(folder / name, ranks, "%d", ",", header="a,b,c,d,e", comments="")
    return folder


def python(folder, *arguments):
    settings = {"PYTHONPATH": folder, "XDG_CACHE_HOME": folder / "cache", "MPLBACKEND": "agg"}
    result = run(sys.executable, *arguments, cwd=folder, **settings)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def results(folder):
    assert python(folder, "-c", textwrap.dedent(SCRIPT)).strip() == "rank"
    return folder


def test_its_posterior_is_the_exact_one(results):
    assert_matches(diisjax.load(results / "single.npz"), marginals(FIRST))


def test_data_sets_may_share_their_parameters(results):
    assert_matches(diisjax.load(results / "shared.npz"), marginals(np.vstack([FIRST, SECOND])))


def test_data_sets_may_differ(results):
    def log_posterior(theta):
        coef, difference = np.split(theta, 2, axis=1)
        both = log_likelihood(FIRST, coef) + log_likelihood(SECOND, coef + difference)
        return both + log_prior(theta)

    assert_follows(diisjax.load(results / "differing.npz"), log_posterior)


def test_a_coefficient_may_be_exactly_zero(results):
    draws = diisjax.load(results / "selected.npz")
    assert draws.report.ok
    expected = chance_that_hamming_is_zero(FIRST)
    assert 0.2 < expected < 0.9
    assert np.mean(draws["coef"][:, 1] == 0) == pytest.approx(expected, abs=0.02)


def test_a_saved_fit_gives_the_same_draws(results):
    before, after = (diisjax.load(results / name) for name in ("single.npz", "again.npz"))
    np.testing.assert_array_equal(before["coef"], after["coef"])


def test_the_report_has_its_picture_and_its_section_for_each_data_set(results):
    page = (results / "differing.html").read_text(encoding="utf-8")
    assert '<img alt="the data"' in page
    assert re.findall("<h3>(.*?)</h3>", page) == ["Data set first", "Data set second"]
    assert page.count("Mean ranks.") == 2


def test_the_command_line_has_it(results):
    def text(name):
        return (results / name).read_text(encoding="utf-8")

    summary = json.loads(text("sample.out"))["summary"]
    expected = chance_that_hamming_is_zero(FIRST)
    assert summary["coef[hamming]"]["zeros"] == pytest.approx(expected, abs=0.02)
    assert json.loads(text("show.out"))["summary"] == summary
    assert json.loads(text("check.out"))["ok"]
    assert "Report: ok" in text("refine.out")
    assert "Mean ranks." in text("report.html")


def test_a_fresh_command_line_finds_it(folder):
    line = "-m diisjax inspect rankings a.csv --columns a,b,c,d,e --json"
    seen = json.loads(python(folder, *line.split()))
    assert list(seen["statistics"].values()) == distances(FIRST).sum(0).tolist()


def test_the_help_of_other_families_still_needs_no_jax(folder):
    script = (
        "import sys; from diisjax_cli.main import main; "
        "main(['sample', 'ergm', '-h'], standalone_mode=False); "
        "assert 'jax' not in sys.modules; "
        "main(['sample', '-h'], standalone_mode=False)"
    )
    assert "Rankings, one judge a row." in python(folder, "-c", script)
