"""The command line. `inspect` shows which model a command means."""

import errno
import json
import re
import shlex
import signal
import sys
import warnings

import pytest
from click.testing import CliRunner

import diisjax
from diisjax.files.readers.priors import parse_priors, parse_settings
from diisjax.runtime import deadline
from diisjax_cli.main import main
from tests.remedies.helpers import cases, refused, warned, write

FILES = {
    "labels.csv": "5,5,7 / 5,9,7",
    "trees.csv": "x,y / 1,1 / 2,1 / 6,7",
    "plot.wkt": "POLYGON ((0 0, 10 0, 10 10, 0 10, 0 0))",
    "sites.csv": "id,x,y,rain,seen / a,0,0,10,yes / b,0,30,20,yes / c,30,30,40,no",
    "ties.csv": "from,to / a,b / b,c",
    "later.csv": "from,to / a,b / b,d",
    "waves.csv": "from,to,wave / a,b,1 / b,c,1 / a,b,2",
    "people.csv": "id,mode / a,0 / b,1 / c,0 / d,0",
    "answers.csv": "sad,tense,town / 1,0,p / 1,1,p / 0,0,q / 1,1,q",
    "gap.csv": "sad,tense,town / 1,0,p / 1,1,p / 0,0,q / 1,1,",
    "values.csv": "y / 1.5 / 2.5 / 5",
}
PLOT = "points trees.csv --window 0 10 0 10"
SITES = "autologistic sites.csv --response seen"
RAIN = {"sum of y x[rain]": -10, "sum of neighbour products": 0}
MEMORY = "--formula edges+memory('autoregression')"
SAMPLE = "sample ergm ties.csv --formula edges --prior coef=Normal(0,1) --draws 2000 --no-cache"
MEAN = 0.302  # Of the posterior of 2 ties in 3 pairs, by quadrature.


@pytest.fixture(autouse=True)
def files(folder):
    for name, text in FILES.items():
        write(name, text)


def command(line):
    """Its JSON. What it says on stderr is raised or warned of, as in Python."""
    result = CliRunner().invoke(main, [*line.split(), "--json"], catch_exceptions=False)
    if result.exit_code:
        raise diisjax.InputError(result.stderr)
    for text in re.findall("warning: (.*)", result.stderr):
        warnings.warn(text, diisjax.InputWarning, stacklevel=1)
    return json.loads(result.stdout)


def counted(line):
    return command(f"inspect {line}")["statistics"]


def assert_posterior(path):
    assert diisjax.load(path)["coef"].mean() == pytest.approx(MEAN, abs=0.06)


@cases(
    "message, wrong, right, meant",
    (refused("but --colors is ... . Raise it."), "potts labels.csv --colors 2",
     "potts labels.csv --colors 3", {"equal neighbour pairs": 3}),
    (refused("Give the window, with either --window or --polygon."), "points trees.csv", PLOT,
     {"points": 3}),
    (refused("Give the window, with either --window or --polygon."), PLOT + " --polygon plot.wkt",
     "points trees.csv --polygon plot.wkt", {"points": 3}),
    (refused("Give --trend once, with all terms in its formula."), PLOT + " --trend ~x --trend ~y",
     PLOT + " --trend ~x+y", {"points": 3, "sum of x": 9, "sum of y": 9}),
    (refused("with either --graph, --named-graph or --coordinates."), SITES + " --trend ~rain-1",
     SITES + " --trend ~rain-1 --graph ties.csv", RAIN),
    (refused("Set the distance (--distance) to the spacing of neighbours."),
     SITES + " --trend ~rain-1 --coordinates x,y --distance 1",
     SITES + " --trend ~rain-1 --coordinates x,y --distance 30", RAIN),
    (refused("With --trend, the formula names the covariates, and - 1 drops the intercept."),
     SITES + " --graph ties.csv --trend ~rain --no-intercept",
     SITES + " --graph ties.csv --trend ~rain-1", RAIN),
    (refused("--waves and --groups take one file: an edge list, or a graph."),
     "ergm waves.csv ties.csv --groups wave --formula edges",
     "ergm waves.csv --groups wave --formula edges", {"edges": 3}),
    (refused("Give --waves or --groups, not both."),
     f"ergm waves.csv --waves wave --groups wave {MEMORY}",
     f"ergm waves.csv --waves wave {MEMORY}", {"edges": 1, "memory.autoregression": 1}),
    (refused("List several files in their order."),
     "ergm later.csv ties.csv --order ties.csv,later.csv --formula timecov",
     "ergm ties.csv later.csv --formula timecov", {"timecov": 2 + 2 * 2}),
    (warned("If it only had no tie, list everyone with --nodes."),
     f"ergm ties.csv later.csv --series {MEMORY}",
     f"ergm ties.csv later.csv --series {MEMORY} --nodes people.csv",
     {"edges": 2, "memory.autoregression": 1}),
    (warned("leave out series=True (--series), or write --groups for --waves."),
     "ergm waves.csv --waves wave --formula edges", "ergm waves.csv --groups wave --formula edges",
     {"edges": 3}),
    (warned("with --waves or --groups, or as by="), "ergm waves.csv --formula edges",
     "ergm waves.csv --formula edges --groups wave", {"edges": 3}),
    (refused("pass directed=True (--directed)"), "ergm ties.csv --formula istar(1)+mutual",
     "ergm ties.csv --formula istar(1)+mutual --directed", {"istar1": 2, "mutual": 0}),
    (refused("(in a shell, --undirected)"), "ergm ties.csv --formula kstar(2) --directed",
     "ergm ties.csv --formula kstar(2) --undirected", {"kstar2": 1}),
    (refused("Pass bipartite= (--bipartite)"),
     "ergm ties.csv --nodes people.csv --formula b2star(2)",
     "ergm ties.csv --nodes people.csv --formula b2star(2) --bipartite mode", {"b2star2": 1}),
)  # fmt: skip
def test_a_command_is_rewritten(message, wrong, right, meant):
    with message:
        counted(wrong)
    assert counted(right) == meant


def test_every_respondent_gets_a_group():
    with refused("Respondent ... . Fill it in, or remove the row."):
        counted("ising-network gap.csv --groups town")
    found = counted("ising-network answers.csv --groups town")
    assert (found["yes to sad"], found["q: yes to sad"], found["q: yes to tense"]) == (3, 1, 1)


def test_groups_are_named_by_a_column_that_has_a_few():
    write("one.csv", FILES["answers.csv"].replace("q", "p"))
    with refused("values; --groups takes 2 to "):
        counted("ising-network one.csv --groups town")
    assert list(counted("ising-network one.csv --columns sad,tense").values()) == [3, 2, 2]


def test_a_prior_and_a_setting_are_written_like_the_example():
    with refused("Cannot read ... . Write it like ") as said:
        parse_priors(["Uniform(0,0.05)"])
    law = parse_priors(shlex.split(said.find(r"like (.*)\.$")))["beta"]
    assert (type(law).__name__, law.low, law.high) == ("Uniform", 0, 0.05)
    with refused("Cannot read ... . Write it like ") as said:
        parse_settings(["samples 64"])
    assert parse_settings([said.find(r"like (.*)\.$")]) == diisjax.Settings(samples=64)


def test_one_known_prior_is_kept():
    with refused("Unknown prior ... . Use one of:") as said:
        parse_priors(["coef=Gaussian(1,2)"])
    with refused("is given twice. Keep one."):
        parse_priors(["coef=Normal(0,1)", "coef=Normal(1,2)"])
    law = parse_priors(["coef={}(1,2)".format(said.find(r" (Normal),"))])["coef"]
    assert (law.mean, law.variance) == (1, 4)


@pytest.mark.slow
def test_the_normal_models_prior_has_its_own_flags():
    line = "sample normal-gamma values.csv --draws 4000 --no-cache --out draws.npz"
    with refused("This model's prior is set by --psi0, --alpha0 and --beta0, not --prior."):
        command(line + " --prior psi=Normal(7,1)")
    with refused("--select finds no edge or coefficient to select"):
        command(line + " --select")
    command(line + " --psi0 7 --alpha0 3 --beta0 2")
    assert diisjax.load("draws.npz")["psi"].mean() == pytest.approx((7 + 9) / 4, abs=0.07)


def test_outputs_get_names_of_their_own(folder):
    with refused("Two outputs have the same name. Give each its own."):
        command(SAMPLE + " --out fit.npz --save-fit fit.npz")
    with refused("would overwrite the data. Choose another name."):
        command(SAMPLE + " --out ties.csv")
    command(SAMPLE + " --out draws.npz --save-fit fit.npz")
    assert_posterior("draws.npz")

    with refused("holds draws, not a fit. Write one with sample --save-fit."):
        command("refine draws.npz --no-cache")
    command("refine fit.npz --draws 2000 --no-cache --out refined.npz")
    assert_posterior("refined.npz")


@pytest.mark.slow
def test_one_file_is_plotted(folder):
    command(SAMPLE + " --out draws.npz --save-fit fit.npz")
    with refused("--plot takes one file."):
        command("show draws.npz fit.npz --plot plot.svg --no-cache")
    command("show draws.npz --plot plot.svg --no-cache")
    assert "coef[edges]" in (folder / "plot.svg").read_text()


def test_another_folder_is_chosen(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr("os.fsync", full)
        patched.setattr("tempfile.tempdir", str(folder))
        with refused("Free some space, or choose another folder."):
            command(SAMPLE + " --out draws.npz")
    (folder / "other").mkdir()
    command(SAMPLE + " --out other/draws.npz")
    assert_posterior("other/draws.npz")


@pytest.mark.parametrize("presses", [1, 2])
def test_an_interrupted_fit_is_carried_on_or_lost(presses, folder, monkeypatch):
    def fit(*args, usual=diisjax.fit, **options):
        fitted = usual(*args, **options)
        for _ in range(presses):
            signal.getsignal(signal.SIGINT)(signal.SIGINT, None)
        return fitted

    monkeypatch.setattr(diisjax, "fit", fit)
    monkeypatch.setattr("os._exit", sys.exit)
    monkeypatch.setattr(deadline, "_is_asked", False)
    with refused("Press Ctrl-C again to lose it.") as said:
        command(SAMPLE + " --save-fit fit.npz")
    deadline._is_asked = False  # As in a new process.
    assert (folder / "fit.npz").exists() == (presses == 1)
    if presses == 1:
        command(said.find("To carry on: diisjax (.*)") + " --draws 2000 --no-cache --out draws.npz")
        assert_posterior("draws.npz")


def test_thresholds_are_selected_between_groups():
    with refused("--select-thresholds compares groups. Name their column in --groups."):
        counted("ising-network answers.csv --select-thresholds")
    assert counted("ising-network answers.csv --select-thresholds --groups town")["yes to sad"] == 3


def test_kinds_are_written_by_name():
    with refused(". Write each entry as in "):
        counted("mixed-network answers.csv --kinds sad=count,tense")
    assert counted("mixed-network answers.csv --kinds sad=count,tense=count")["sum of 0"] == 3
