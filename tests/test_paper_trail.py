"""From a fit to a paper: tables, ArviZ, the report, and the commands that make them."""

import csv
import io
import json
import os
import re
import shutil

import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from click.testing import CliRunner
from PIL import Image
from scipy import special, stats

import diisjax
from diisjax import Table, analysis, models, plots
from diisjax_cli.main import main
from tests.helpers import KEY, run

slow = pytest.mark.slow
HOSTILE = ["<script>document.title='owned'</script>", "=1+1", "a|b_{c}$ 50% \\input{x}", "睡眠"]


def test_text_stays_text():
    table = Table(HOSTILE, {"[x]": [1.5, -2e-7, 3.0, 4.0]}, "a\n\\end{document}")
    assert "<script>" not in table.to_html() + table.to_markdown().replace("\\<", "")
    assert [row[0] for row in csv.reader(io.StringIO(table.to_csv()))][1:] == [
        HOSTILE[0],
        "'=1+1",
        *HOSTILE[2:],
    ]
    assert all(
        len(re.findall(r"(?<!\\)\|", line)) == 3 for line in table.to_markdown().splitlines()[:6]
    )
    assert r"a\textbar{}b\_\{c\}\$ 50\% \textbackslash{}input\{x\}" in table.to_latex()
    assert r"$-2 \times 10^{-7}$" in table.to_latex()
    assert "\n\\end{document}" not in table.to_latex()
    assert table.to_dataframe().loc["=1+1", "[x]"] == -2e-7


def test_levels_ratios_and_models_side_by_side(draws):
    values = np.exp(draws["coupling"])
    table = draws.summary(0.9, exponentiate=True)
    assert [table[k]["coupling"] for k in ("mean", "5%", "95%")] == pytest.approx(
        [values.mean(), *np.quantile(values, [0.05, 0.95])]
    )
    both = diisjax.table({"one": draws, "other": draws})
    low, high = np.quantile(draws["coupling"], [0.025, 0.975])
    assert both["other"]["coupling"] == f"{draws['coupling'].mean():.2f} [{low:.2f}, {high:.2f}]"
    with pytest.raises(diisjax.InputError, match="between 0 and 1"):
        draws.summary(95)


def test_every_interval_is_the_tables(draws):
    interval = [draws.summary(0.8)[end]["field"] for end in ("10%", "90%")]
    figure = plots.marginals(draws, level=0.8)
    bar = next(line.get_xdata() for line in figure.axes[0].lines if len(line.get_xdata()) == 2)
    np.testing.assert_allclose(bar, interval)
    forest = plots.forest(draws, level=0.8)
    np.testing.assert_allclose(forest.axes[0].collections[0].get_segments()[0][:, 0], interval)
    assert "80%" in figure.get_suptitle()
    assert "80%" in forest.get_suptitle()


def test_simulating_at_chosen_parameters_and_from_the_prior(ising):
    lattices = diisjax.simulate(KEY, ising, {"field": 0.4, "coupling": 0.0}, 256, steps=3)
    assert lattices.mean() == pytest.approx(np.tanh(0.4), abs=0.025)
    model = ising.replaced(
        prior=models.Ising(
            np.eye(8), {"field": dist.Uniform(0, 1), "coupling": dist.Delta(0.0)}
        ).prior
    )
    assert diisjax.simulate(KEY, model, n=2048, steps=3).mean() == pytest.approx(
        np.log(np.cosh(1)), abs=0.02
    )


def test_ties_and_their_marginal_effects():
    model = models.ERGM(nx.path_graph(5), "edges + triangle")
    draws = diisjax.sample(KEY, model, 1000)
    ties = nx.to_numpy_array(nx.path_graph(5))
    chances = special.expit(
        draws["coef"][:, :1, None] + draws["coef"][:, 1:, None] * (ties @ ties)
    ) * (1 - np.eye(5))
    np.testing.assert_allclose(analysis.tie_probabilities(model, draws).mean, chances.mean(0))
    effects = draws["coef"][:, 1] * (chances * (1 - chances)).sum((1, 2)) / 20
    assert analysis.marginal_effects(model, draws)["mean"]["triangle"] == pytest.approx(
        effects.mean()
    )
    census = diisjax.predictive_check(KEY, model, draws, 32).histograms["triad census"]
    assert census[0].tolist() == [1, 6, 3, 0]


@pytest.mark.parametrize("sums", [True, pytest.param(False, marks=slow)])
def test_arviz_reads_the_groups(sums):
    import arviz_plots
    import arviz_stats

    answers = (np.random.default_rng(0).random((80, 2)) < 0.4) * 1.0
    answers[3, 0] = answers[7] = np.nan
    fitted = diisjax.fit(KEY, models.IsingNetwork(answers), diisjax.Settings(exact_sums=sums))
    draws = diisjax.sample(KEY, fitted, 2000)
    tree = diisjax.to_arviz(KEY, fitted, draws, 64)
    kinds = np.array([[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 1]])
    agrees = ((answers == kinds[:, None, :2]) | np.isnan(answers)).all(2)
    expected = np.log(
        special.softmax(draws.to_dataframe().values @ kinds.T, 1) @ np.delete(agrees, 7, 1)
    )
    np.testing.assert_allclose(
        tree["log_likelihood"]["data"][0], expected, atol=1e-9 if sums else 0.005
    )
    np.testing.assert_allclose(
        tree["log_prior"]["threshold"][0], stats.norm.logpdf(draws["threshold"], 0, 2.5)
    )
    assert arviz_stats.loo(tree).p == pytest.approx(3, abs=0.5)
    assert len(arviz_stats.psense_summary(tree)) == 3
    arviz_plots.plot_ppc_tstat(tree, var_names="statistics", backend="matplotlib")


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    ties = [
        f"{wave},n{a},n{b}"
        for wave in (1, 2, 3)
        for a, b in nx.gnp_random_graph(9, 0.3, wave).edges
    ]
    (tmp_path / "ties.csv").write_text("\n".join(["wave,from,to", *ties]))
    for k in range(2):
        nx.write_edgelist(nx.cycle_graph(5 + k), f"class{k}.txt", data=False)
    mood = random.normal(size=(160, 1))
    rows = np.c_[mood + random.normal(size=(160, 4)) > 0, np.arange(160) % 2] * 1
    with open("survey.csv", "w", encoding="utf-8") as file:
        csv.writer(file).writerows([[*HOSTILE, "arm"], *rows])
    np.savetxt(
        "trees.csv", random.random((60, 2)) ** [0.6, 1], "%.4f", ",", header="x,y", comments=""
    )
    sites = np.c_[np.indices((6, 6)).reshape(2, -1).T, random.random(36) < 0.5]
    np.savetxt("sites.csv", sites, "%d", ",", header="x,y,seen", comments="")
    shades = random.normal(
        np.where(np.arange(12)[:, None] < 6, [60, 90, 200], [180, 90, 40]), 15, (12, 12, 3)
    )
    Image.fromarray(shades.clip(0, 255).astype(np.uint8)).save("photo.png")

    def invoke(line):
        result = CliRunner().invoke(
            main,
            [*line.split(), *["--no-cache"] * (not line.startswith("inspect"))],
            catch_exceptions=False,
        )
        assert result.exit_code == 0, result.output
        return result.stdout

    return invoke


@pytest.mark.parametrize(
    ("line", "size"),
    [
        ("ergm class0.txt class1.txt --formula edges", "2 networks, 11 nodes"),
        ("ergm ties.csv --groups wave --formula edges", "3 networks"),
        ("ergm ties.csv --waves wave --formula edges+memory", "2 networks, 18 nodes"),
        ("ising-network survey.csv --header --groups arm", "2 data sets"),
        ("hidden-potts photo.png --colors 2 --shared-sd --diagonal", "144 sites, 3 channels"),
        (
            "autologistic sites.csv --response seen --coordinates x,y --centred --trend ~x*y",
            "36 sites",
        ),
    ],
)
def test_new_ways_to_read(command, line, size):
    assert size in json.loads(command(f"inspect {line} --json"))["data"]


@pytest.mark.parametrize(
    ("line", "row"),
    [
        ("ergm ties.csv --waves wave --formula Form(~edges)+Persist(~edges)", "coef{[}Form"),
        pytest.param(
            "ising-network survey.csv --header --groups arm --select",
            r"interaction\_difference",
            marks=slow,
        ),
        pytest.param(
            "points trees.csv --window 0 1 0 1 --trend ~x --interaction Strauss(0.05) --border "
            "0.05",
            "gamma",
            marks=slow,
        ),
        pytest.param("hidden-potts photo.png --colors 2 --shared-sd", "mean{[}1,2]", marks=slow),
        pytest.param(
            "autologistic sites.csv --response seen --coordinates x,y --centred",
            "coupling",
            marks=slow,
        ),
    ],
)
def test_from_a_file_to_a_report(command, tmp_path, line, row):
    printed = command(f"sample {line} --save-fit fit.npz --out draws.npz --draws 2000")
    assert printed.endswith("Report: ok\n")
    latex = command("show fit.npz --format latex --draws 2000")
    assert row in latex
    assert latex == command("show draws.npz --format latex")
    assert "report" in command("show fit.npz draws.npz --draws 2000")
    assert "of the simulations" in command("check fit.npz --plot check.png")
    command("report fit.npz --out report.html --draws 2000")
    page = (tmp_path / "report.html").read_text()
    assert "can be trusted" in page
    assert page.count("<img") >= 3
    assert not re.search(r"<script|https?:", page)


@slow
def test_the_radii_command(command):
    found = json.loads(
        command("radii strauss trees.csv --window 0 1 0 1 --radius 0.03 --radii 0.03,0.05 --json")
    )
    assert sum(row["probability"] for row in found["radii"].values()) == pytest.approx(1)
    assert 0.03 < found["summary"]["radius"]["mean"] < 0.05


@slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_in_a_browser(command, tmp_path):
    command("sample ising-network survey.csv --header --groups arm --save-fit fit.npz")
    command("report fit.npz")
    flags = [
        *("--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"),
        *(
            "--disable-component-update",
            "--disable-sync",
            f"--user-data-dir={tmp_path / 'profile'}",
        ),
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    address = (tmp_path / "report.html").as_uri()
    page = run("chromium", *flags, "--dump-dom", address).stdout
    assert "<title>diisjax report</title>" in page
    assert "&lt;script&gt;" in page
    assert "睡眠" in page
    run(
        "chromium",
        *flags,
        f"--screenshot={tmp_path / 'page.png'}",
        "--window-size=1100,1000",
        address,
    )
    pixels = np.asarray(Image.open(tmp_path / "page.png").convert("L"))
    assert np.mean(pixels[400:] < 100) > 0.03  # The picture of the answers has been drawn.
