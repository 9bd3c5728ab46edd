"""The benchmarks' own data must be data that they can read."""

import json

import numpy as np
import pytest

from benchmarks import cases, loops, simulated


@pytest.mark.slow
def test_every_standard_case_reads_back_as_its_model(tmp_path):
    for folder in simulated.standard(tmp_path):
        case = cases.read(folder)
        assert type(case.model()).__name__ == case.kind


@pytest.mark.slow
def test_every_inner_loop_can_still_be_measured(capsys):
    loops.main()
    _, *rows = capsys.readouterr().out.splitlines()
    assert [float(row.split()[-3]) > 0 for row in rows] == [True] * 5


def test_a_pattern_reads_back_with_its_grid(tmp_path):
    points = np.array([[0.1, 1.9], [3.8, 0.2], [2.0, 2.0]])
    folder = simulated.write(
        tmp_path / "trees", "PointProcess", points, {}, interaction="Poisson()"
    )
    described = json.loads((folder / "case.json").read_text())
    (folder / "case.json").write_text(
        json.dumps(described | {"covariates": ["height"], "pixel": 2})
    )
    (folder / "window.csv").write_text("ring,x,y\n0,0,0\n0,4,0\n0,4,2.5\n0,0,2.5\n")
    (folder / "height.csv").write_text("1,2,3\n10,20,30\n")
    case = cases.read(folder)
    assert case.covariate("height")(*points.T).tolist() == [10, 3, 20]
    assert case.model().prior.size == 2
