import csv
import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from scipy import stats

import diisjax
from diisjax_cli.main import main
from diisjax_cli.output import Files
from tests.helpers import assert_matches, run

FILES = {
    "pines.csv": "x;y\n1,5;2\n3;4\n50;50\n",
    "ties.csv": "from,to\na,b\nb,c\na,c\n",
    "people.csv": "id,Office\na,x\nb,x\nc,y\nd,y\n",
    "far.csv": "0,1,2,3\n1,0,1,2\n2,1,0,1\n3,2,1,0\n",
    "sites.csv": "id,x,y,rain,seen\na,0,0,10,yes\nb,0,1,20,yes\nc,1,1,40,no\n",
    "answers.csv": "sad,tense\n1,0\n1,1\n0,0\n",
    "labels.csv": "5,5,7\n5,9,7\n",
    "ratings.csv": "id,calm,tense\n7,1,3\n8,2,\n9,-99,2\n",
    "plot.wkt": "POLYGON ((0 0, 100 0, 0 110, 0 0))",
    "slope.csv": "1,2\n3,4\n",
    "twice.csv": "x,y,seen\n0,0,1\n0,1,0\n0,0,1\n",
    "series.csv": "y\n1\n1\n0\n",
}
FLAT = "--prior field=Uniform(-1,1) --prior coupling=Uniform(0,1) --no-cache"


@pytest.fixture
def command(tmp_path, monkeypatch, lattice):
    monkeypatch.chdir(tmp_path)
    np.savetxt("lattice.csv", lattice, "%d", ",")
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return lambda line: CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.mark.parametrize(
    ("line", "statistics"),
    [
        ("strauss pines.csv --radius 7 --window 0 96 0 100", [3, 1]),
        (
            "ergm ties.csv --nodes people.csv --formula edges+nodematch('office')+isolates",
            [3, 1, 1],
        ),
        (
            "ergm ties.csv --nodes people.csv --formula edgecov('m') --edge-covariate m far.csv",
            [4],
        ),
        ("autologistic sites.csv --response seen --covariates rain --coordinates x,y", [1, -10, 0]),
        ("autologistic sites.csv --response seen --graph ties.csv", [1, -1]),
        ("IsingNetwork answers.csv", [2, 1, 1]),
        ("potts labels.csv", [3]),
        ("potts labels.csv --missing 7 --missing-is-outside", [2]),
        ("ordinal-network ratings.csv --missing -99", [1, 1, 1, 0]),
        (
            "points pines.csv --polygon plot.wkt --covariate slope slope.csv "
            "--interaction Strauss(7)",
            [3, 3 + 3 + 4, 1],
        ),
        ("autologistic-chain series.csv", [1, 1, -1]),
        ("normal-gamma sites.csv --column y", [2 / 3, 2 / 3]),
    ],
)
def test_inspect(command, line, statistics):
    result = command(f"inspect {line} --json")
    assert list(json.loads(result.stdout)["statistics"].values()) == pytest.approx(statistics)
    assert "separated by" in result.stderr


def test_inspect_prints_the_same_for_the_same_data(command, tmp_path):
    (tmp_path / "other.txt").write_text("My survey\nyes\tno\nyes\tyes\n\nno\tno\n", "utf-16")
    assert (
        command("inspect ising-network other.txt").stdout
        == command("inspect ising-network answers.csv").stdout
    )


def test_sample_writes_the_draws_and_a_plot(command, lattice, solver):
    result = command(
        f"sample ising lattice.csv {FLAT} --seed 1 --out draws.npz --plot posterior.png"
    )
    assert result.exit_code == 0
    assert "Report: ok" in result.stdout
    assert "simulating" in result.stderr
    draws = diisjax.load("draws.npz")
    assert_matches(draws, solver.posterior(lattice))
    assert Image.open("posterior.png").width > 500

    result = command(f"sample ising lattice.csv {FLAT} --seed 1 --out draws.csv --json")
    np.testing.assert_array_equal(
        np.loadtxt("draws.csv", delimiter=",", skiprows=1), draws.to_dataframe()
    )
    assert json.loads(result.stdout)["summary"]["field"]["mean"] == draws["field"].mean()


def test_sites_that_share_coordinates_are_pointed_out(command):
    assert (
        "share their coordinates"
        in command("inspect autologistic twice.csv --response seen --coordinates x,y").stderr
    )


def test_evidence_and_comparisons(command):
    network, formulas = (
        "ergm ties.csv --nodes people.csv --no-cache --json",
        ["edges", "edges+nodematch('office')"],
    )
    logs = [
        json.loads(
            command(f"sample {network} --formula {formula} --evidence --save-fit {k}.npz").stdout
        )["evidence"]["log"]
        for k, formula in enumerate(formulas)
    ]
    grid = np.linspace(-9, 9, 2001)
    assert logs[0] == pytest.approx(
        np.log(np.trapezoid(stats.norm(0, 10).pdf(grid) / (2 + 2 * np.cosh(grid)) ** 3, grid)),
        abs=0.03,
    )
    for line, names in (
        ("0.npz 1.npz --no-cache --json", ["0.npz", "1.npz"]),
        (f"{network} --formula {formulas[0]} --formula {formulas[1]} --plot models.png", formulas),
    ):
        table = json.loads(command(f"compare {line}").stdout)["models"]
        assert [table[name]["log evidence"] for name in names] == pytest.approx(logs, abs=0.1)


def test_a_report_that_is_not_ok_gives_status_3(command):
    result = command(f"sample ising lattice.csv {FLAT} --set bound_margin=0.5 --out draws.npz")
    assert result.exit_code == 3
    assert "bound was too low" in result.stdout
    assert not diisjax.load("draws.npz").report.ok


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("ising absent.csv", "Cannot read absent.csv"),
        ("ising labels.csv", "line 1"),
        ("ising lattice.csv --out nowhere/draws.csv", "Cannot write"),
        ("ising lattice.csv --out .", "Cannot write"),
        ("ising lattice.csv --out lattice.csv", "overwrite the data"),
        ("ising lattice.csv --plot picture.doc", ".png"),
        ("ising lattice.csv --prior feild=Normal(0,1)", "unknown parameter"),
        ("ising lattice.csv --prior field=__import__('os')", "Cannot read the prior"),
        ("ising lattice.csv --set speed=11", "Unknown setting"),
        ("strauss pines.csv --radius 7 --window 0 10 0 10", "line 4"),
        ("strauss pines.csv --radius nan --window 0 96 0 100", "radius has NaN"),
        ("ergm ties.csv --formula edges+stars", "Unknown term"),
        ("ordinal-network ratings.csv", "--missing"),
        ("points pines.csv", "--window or --polygon"),
        ("hidden-potts labels.csv --colors 4", "too few distinct levels"),
        ("potts labels.csv --colors 2", "3 colours"),
    ],
)
def test_bad_input_gives_status_2_and_one_message(command, line, fault):
    result = command(f"sample {line} --no-cache")
    assert (result.exit_code, result.stdout) == (2, "")
    (message,) = result.stderr.splitlines()
    assert fault in message


def test_labels_cannot_become_formulas(draws, tmp_path):
    model = diisjax.models.IsingNetwork([[1, 0]], names=["=1+1", 'a";=2\n@b'])
    labelled = diisjax.Draws(
        model.prior.unpack(np.ones((2, 3))), draws.report, model.prior.parameters
    )
    Files().write_draws(str(tmp_path / "draws.csv"), labelled)
    for delimiter in ",;\t":
        header = next(
            csv.reader((tmp_path / "draws.csv").read_text().splitlines(), delimiter=delimiter)
        )
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in header)


@pytest.mark.slow
@pytest.mark.method
def test_the_cache_key_does_not_follow_the_hash_seed():
    script = (
        "import jax, diisjax; model = diisjax.models.Strauss([], 1, [[0, 2], [0, 3]]); "
        "print(jax.tree.leaves(model.prior))"
    )
    orders = {run(sys.executable, "-c", script, PYTHONHASHSEED=seed).stdout for seed in range(3)}
    assert len(orders) == 1
    assert "1.5" in orders.pop()


def test_the_library_leaves_slow_imports_until_they_are_needed():
    slow = {"click", "diisjax.readers", "matplotlib", "networkx", "pandas", "shapely"}
    result = run(sys.executable, "-c", "import sys, diisjax; print(*sys.modules)")
    assert "diisjax.models" in result.stdout.split()
    assert not slow & set(result.stdout.split())


def test_help_does_not_import_jax():
    script = (
        "import sys; from diisjax_cli.main import main; "
        "main(['sample', 'ergm', '-h'], standalone_mode=False); "
        "assert 'jax' not in sys.modules"
    )
    result = run(sys.executable, "-c", script)
    assert result.returncode == 0
    assert "diisjax sample ergm ties.csv" in result.stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_leaves_the_older_file_and_a_fit_to_refine(number, command, tmp_path, monkeypatch):
    (tmp_path / "draws.csv").write_text("older")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    script = (  # A process started in the background may have inherited a deaf SIGINT.
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from diisjax_cli.main import main; main()"
    )
    line = [sys.executable, "-c", script, "sample", "ising", "lattice.csv", "--out", "draws.csv"]
    with subprocess.Popen(
        [*line, "--save-fit", "fit.npz"], stderr=subprocess.PIPE, text=True
    ) as process:
        next(message for message in process.stderr if "round 1" in message)
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert (tmp_path / "draws.csv").read_text() == "older"
    assert any((tmp_path / "diisjax").iterdir())
    assert diisjax.load("fit.npz").report.cut_short
    assert "Report: ok" in command("refine fit.npz --no-cache").stdout
    assert diisjax.load("fit.npz").report.ok


def test_a_model_without_evidence_is_refused_before_the_fit(command, tmp_path):
    (tmp_path / "path.csv").write_text("from,to\n" + "".join(f"n{k},n{k + 1}\n" for k in range(8)))
    line = "sample ergm path.csv --formula edges --constraints bd(maxout=3) --evidence --progress"
    result = command(f"{line} --no-cache")
    assert result.exit_code == 2
    assert "locating" not in result.stderr


def test_the_files_are_written_before_the_evidence_can_fail(command, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise diisjax.InputError("The evidence failed.")

    monkeypatch.setattr(diisjax, "evidence", fail)
    line = "sample ising-network answers.csv --evidence --save-fit fit.npz --out draws.npz"
    assert command(f"{line} --draws 100 --no-cache").exit_code == 2
    assert diisjax.load("fit.npz").report.ok
    assert diisjax.load("draws.npz").shape == (100,)


def test_inspect_tells_the_order_of_waves_and_of_levels(command, tmp_path):
    rows = [f"a,{'bcd'[k % 3]},W{k}" for k in (10, 2, 1, 11)]
    (tmp_path / "waves.csv").write_text("\n".join(["from,to,wave", *rows]))
    line = "inspect ergm waves.csv --waves wave --nodes people.csv"
    told = command(f"{line} --formula edges+memory+nodefactor('office')").stderr
    assert "W1, W2, W10, W11" in told.replace("'", "")
    assert "sorted order, are x, y" in told
