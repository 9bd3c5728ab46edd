"""The manual: its code runs, its links lead somewhere, and its reference is complete."""

import importlib
import re
import shlex
import shutil
import sys

import numpy as np
import pytest

import diisjax
from diisjax.families.networks.catalogue import TERMS
from diisjax.families.networks.valued import terms as valued
from tests.helpers import ROOT, run

PAGES = sorted((ROOT / "docs").glob("*.md"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def with_code(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[page.stem for page in pages])


@pytest.fixture
def folder(tmp_path):
    """With the files that the examples name."""
    generator = np.random.default_rng(0)
    np.savetxt(tmp_path / "lattice.csv", generator.random((8, 8)) < 0.6, "%d", ",")
    np.savetxt(tmp_path / "pines.csv", generator.uniform(0, 96, (50, 2)), "%.2f", ",")
    (tmp_path / "ties.csv").write_text("from,to\na,b\nb,c\na,c\nd,e\nc,d\n")
    (tmp_path / "people.csv").write_text("id,office\na,x\nb,x\nc,x\nd,y\ne,y\nf,y\n")
    return tmp_path


def succeed(*command, cwd):
    settings = {"MPLBACKEND": "agg", "UCX_TLS": "self,sm", "RETICULATE_PYTHON": sys.executable}
    result = run(*command, cwd=cwd, XDG_CACHE_HOME=cwd, **settings)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.slow
@with_code("python")
def test_python_blocks_run_in_order(page, folder):
    errors = succeed(sys.executable, "-c", "\n".join(blocks(page, "python")), cwd=folder).stderr
    assert "UntrustedWarning" not in errors or page.stem == "paper"


@pytest.mark.slow
@with_code("sh")
def test_shell_blocks(page, folder):
    """Those that install or need a cluster are only parsed."""
    for block in blocks(page, "sh"):
        succeed("bash", "-n", "-c", block, cwd=folder)
        for line in re.findall(r"^diisjax .*", block, re.MULTILINE):
            succeed(*shlex.split(line), cwd=folder)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@with_code("r")
def test_r_blocks_whose_package_is_installed(page, folder):
    for block in blocks(page, "r"):
        packages = " && ".join(
            f"require({name})" for name in re.findall(r"library\((.*?)\)", block)
        )
        (folder / "block.R").write_text(f"if ({packages}) {{\n{block}}}")
        succeed("Rscript", "block.R", cwd=folder)


@pytest.mark.parametrize("page", [*ROOT.glob("*.md"), *PAGES], ids=lambda page: page.stem)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("name", ["", ".models", ".analysis", ".graphs", ".readers", ".plots"])
def test_the_reference_lists_every_public_name(name):
    module, page = importlib.import_module(f"diisjax{name}"), ROOT / "docs" / "reference.md"
    listed = re.findall(rf":: diisjax{name}\.(\w+)$", page.read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(set(module.__all__) - {"models"})


@pytest.mark.parametrize(
    ("page", "terms"), [("networks", TERMS), ("valued-networks", valued.TERMS)]
)
def test_every_term_is_listed(page, terms):
    assert set(terms) <= set(re.findall(r"`([\w.]+)", (ROOT / "docs" / f"{page}.md").read_text()))


def test_the_citation_has_the_current_version():
    assert f"\nversion: {diisjax.__version__}\n" in (ROOT / "CITATION.cff").read_text()
