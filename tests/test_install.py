"""The package as users get it, and the examples that they run first."""

import re
import sys

import pytest

from tests.helpers import ROOT, run


def succeed(*command, **options):
    result = run(*command, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def readme_examples():
    return re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)


def test_the_readme_and_the_command_run_from_a_wheel(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    succeed(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, ROOT)
    site = tmp_path / "site"
    succeed(*pip, "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl"))
    script = f"{readme_examples()[0]}\nassert diisjax.__file__.startswith({str(site)!r})"
    assert "Report: ok" in succeed(sys.executable, "-c", script, cwd=tmp_path, PYTHONPATH=site)
    (tmp_path / "y.csv").write_text("1,0,1\n1,1,0\n")
    shown = succeed(
        site / "bin" / "diisjax", "inspect", "ising", "y.csv", cwd=tmp_path, PYTHONPATH=site
    )
    assert "2 x 3 lattice" in shown


@pytest.mark.slow
def test_a_new_environment_installs_from_a_git_url(tmp_path):
    """With only the declared dependencies, and no extra."""
    succeed(sys.executable, "-m", "venv", tmp_path / "env")
    programs = tmp_path / "env" / "bin"
    succeed(programs / "pip", "install", "--quiet", f"git+{ROOT.as_uri()}")
    shown = succeed(programs / "python", "-c", "\n".join(readme_examples()), cwd=tmp_path)
    assert shown.count("Report: ok") == 2
    (tmp_path / "y.csv").write_text("1,0,1\n1,1,0\n")
    assert "Report: ok" in succeed(
        programs / "diisjax", "sample", "ising", "y.csv", "--no-cache", cwd=tmp_path
    )


@pytest.mark.slow
def test_the_quick_start_notebook_runs():
    assert "ran" in succeed(
        sys.executable, "-m", "examples.run_notebooks", "notebooks/quick_start.ipynb"
    )
