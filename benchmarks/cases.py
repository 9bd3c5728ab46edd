"""Benchmark cases. A case is a folder with case.json and data.csv, and perhaps nodes.csv and
reference.json. Simulated cases are written in the same form.

Imports are local, so that neither side of a comparison pays for the other's.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_FLAT = {"field": ["Uniform", -1, 1], "coupling": ["Uniform", 0, 1]}
_WITHOUT_HEADER = ("Ising", "Potts", "ERGM")
LAW_FIRM = "edges + nodematch('office') + nodematch('practice') + gwesp(0.5, fixed=TRUE)"


class Case(NamedTuple):
    folder: Path
    kind: str
    options: dict[str, Any]
    prior: dict[str, list[Any]]
    data: np.ndarray

    def graph(self) -> Any:
        import networkx as nx

        graph = nx.from_numpy_array(self.data, edge_attr=None)
        if (self.folder / "nodes.csv").exists():
            names, *rows = np.loadtxt(self.folder / "nodes.csv", str, delimiter=",").tolist()
            for node, row in enumerate(rows):
                graph.nodes[node].update(zip(names, row, strict=True))
        return graph

    def model(self) -> Any:
        import numpyro.distributions as dist

        from diisjax import models

        prior = {name: getattr(dist, law)(*args) for name, (law, *args) in self.prior.items()}
        options: dict[str, Any] = self.options | ({"prior": prior} if prior else {})
        if self.kind == "Autologistic":  # Columns: two grid coordinates, covariates, the response.
            places, covariates, y = np.split(self.data, [2, -1], 1)
            adjacent = np.abs(places[:, None] - places).sum(-1) == 1
            return models.Autologistic(y[:, 0], adjacent, np.insert(covariates, 0, 1, 1), **options)
        return getattr(models, self.kind)(
            self.graph() if self.kind == "ERGM" else self.data, **options
        )


def read(folder: Path) -> Case:
    case = json.loads((folder / "case.json").read_text())
    data = np.loadtxt(
        folder / "data.csv", delimiter=",", skiprows=int(case["model"] not in _WITHOUT_HEADER)
    )
    return Case(folder, case["model"], case["options"], case["prior"], data)


def write(folder: Path, kind: str, data: Any, prior: dict[str, Any], **options: Any) -> Path:
    folder.mkdir()
    np.savetxt(
        folder / "data.csv", data, "%.10g", ",", header="" if kind in _WITHOUT_HEADER else "data"
    )
    (folder / "case.json").write_text(
        json.dumps({"model": kind, "options": options, "prior": prior})
    )
    return folder


def _simulated(model: Any, theta: list[float], steps: int = 300) -> np.ndarray:
    """From the library's own simulator: for timing, the data need only be typical."""
    import jax

    from diisjax.runtime import rng
    from diisjax.models.base import LANES

    @jax.jit
    def run(model: Any) -> Any:
        step = model.kernel(jax.numpy.tile(np.array(theta), (LANES, 1)))
        start = model.initial(np.uint64(0), np.zeros(LANES, int))
        advance = lambda k, state: step(rng.fold_in(np.uint64(1), k), state)  # noqa: E731
        return model.realize(jax.lax.fori_loop(0, steps, advance, start))[0]

    return np.asarray(run(model))


def lattice(root: Path, shape: tuple[int, int], field: float, coupling: float) -> Path:
    from diisjax import models

    data = _simulated(models.Ising(np.ones(shape)), [field, coupling])
    return write(root / "ising_{}x{}".format(*shape), "Ising", data, _FLAT)


def pattern(root: Path, points: int) -> Path:
    """About that many points, at the paper's density."""
    from diisjax import models

    options: dict[str, Any] = {"radius": 0.05, "window": [[0, (points / 78) ** 0.5]] * 2}
    data = _simulated(models.Strauss(np.zeros((points, 2)), **options), [110, 0.45], 50)
    prior = {"beta": ["Uniform", 0, 150], "gamma": ["Uniform", 0, 1]}
    return write(
        root / f"strauss_{points}", "Strauss", data[~np.isnan(data[:, 0])], prior, **options
    )


def chain(root: Path, length: int) -> Path:
    from examples import exact

    generator = np.random.default_rng(0)
    data = exact.draw_chain(generator, 0.1, generator.random(length - 1))
    return write(root / f"chain_{length}", "AutologisticChain", data, _FLAT)


def network(root: Path, nodes: int) -> Path:
    """Two attributes and clustering, with a mean degree near 6 at any size."""
    import networkx as nx

    from diisjax import models

    table = {"office": np.arange(nodes) % 2, "practice": np.arange(nodes) // 2 % 2}
    model = models.ERGM(nx.gnm_random_graph(nodes, 3 * nodes, 0), LAW_FIRM, nodes=table)
    data = _simulated(model, [np.log(1.6 / nodes), 0.9, 0.6, 0.5], 10)
    folder = write(
        root / f"network_{nodes}", "ERGM", data, {"coef": ["Normal", 0, 10]}, formula=LAW_FIRM
    )
    np.savetxt(
        folder / "nodes.csv",
        np.transpose([*table.values()]),
        "%d",
        ",",
        header=",".join(table),
        comments="",
    )
    return folder


def standard(root: Path) -> list[Path]:
    import networkx as nx

    from diisjax import models

    marriages = nx.to_numpy_array(nx.florentine_families_graph())
    torus: dict[str, Any] = {"n_colors": 2, "periodic": True}
    critical = _simulated(models.Potts(np.zeros((100, 100)), **torus), [0.8814])
    answers = _simulated(models.IsingNetwork(np.zeros((355, 9))), [-2.5] * 9 + [0.6] * 36)
    places = np.indices((50, 50)).reshape(2, -1).T
    slope = places[:, :1] * 20.0
    grid = models.Autologistic(np.ones(2500), nx.grid_2d_graph(50, 50), np.insert(slope, 0, 1, 1))
    sites = np.column_stack([places, slope, _simulated(grid, [0.2, -4e-4, 0.35])])
    return [
        lattice(root, (10, 10), 0.05, 0.38),
        lattice(root, (14, 179), -0.38, 0.2),
        pattern(root, 78),
        write(root / "potts_critical", "Potts", critical, {"coupling": ["Uniform", 0, 2]}, **torus),
        write(
            root / "marriages",
            "ERGM",
            marriages,
            {"coef": ["Normal", 0, 10]},
            formula="edges + kstar(2)",
        ),
        network(root, 36),
        write(root / "map_2500", "Autologistic", sites, {}),
        write(root / "answers_9", "IsingNetwork", answers, {}),
    ]
