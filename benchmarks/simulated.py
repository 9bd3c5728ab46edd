"""Cases of simulated data, by the library's own simulators: for timing it need only be typical."""

import json
from pathlib import Path
from typing import Any

import jax
import networkx as nx
import numpy as np
from scipy import sparse

from benchmarks.cases import WITHOUT_HEADER
from diisjax import models
from diisjax.runtime import rng
from examples import exact

_FLAT = {"field": ["Uniform", -1, 1], "coupling": ["Uniform", 0, 1]}
_WIDE = {"coef": ["Normal", 0, 10]}
_LAW_FIRM = "edges + nodematch('office') + nodematch('practice') + gwesp(0.5, fixed=TRUE)"


def _save(path: Path, table: Any, header: str) -> None:
    np.savetxt(path, table, "%.10g", ",", header=header, comments="")


def write(folder: Path, kind: str, data: Any, prior: dict[str, Any], **options: Any) -> Path:
    folder.mkdir()
    if data is not None:
        header = ",".join(f"column_{k}" for k in range(np.size(data[0])))
        _save(folder / "data.csv", data, "" if kind in WITHOUT_HEADER else header)
    case = {"model": kind, "options": options, "prior": prior}
    (folder / "case.json").write_text(json.dumps(case))
    return folder


def draws(model: Any, theta: Any, count: int, steps: int) -> list[Any]:
    @jax.jit
    def run(key: rng.Key, model: Any) -> Any:
        step = model.kernel(jax.numpy.tile(np.array(theta), (model.lanes, 1)))
        start = model.initial(rng.fold_in(key, 0), jax.numpy.zeros(model.lanes, int))
        advance = lambda k, state: step(rng.fold_in(key, k + 1), state)  # noqa: E731
        return model.realize(jax.lax.fori_loop(0, steps, advance, start))

    blocks = (jax.device_get(run(np.uint64(k), model)) for k in range(0, count, model.lanes))
    return [one for block in blocks for one in model.display.present(block[:count])][:count]


def draw(model: Any, theta: Any, steps: int = 300) -> Any:
    return draws(model, theta, 1, steps)[0]


def lattice(root: Path, shape: tuple[int, int], field: float = 0.05, coupling: float = 0.3) -> Path:
    data = draw(models.Ising(np.ones(shape)), [field, coupling], 100)
    return write(root / "ising_{}x{}".format(*shape), "Ising", data, _FLAT)


def pattern(root: Path, points: int) -> Path:
    """About that many points, at the paper's density."""
    side = (points / 78) ** 0.5
    options: dict[str, Any] = {"radius": 0.05, "window": [[0, side]] * 2}
    start = np.random.default_rng(0).uniform(0, side, (points, 2))
    data = draw(models.Strauss(start, **options), [110, 0.45], 50)
    prior = {"beta": ["Uniform", 0, 150], "gamma": ["Uniform", 0, 1]}
    data = data[~np.isnan(data[:, 0])]
    return write(root / f"strauss_{points}", "Strauss", data, prior, **options)


def clusters(root: Path) -> Path:
    corners, interaction = np.array([[0, 0], [50, 0], [50, 40], [0, 40]]), "Geyer(r=1.5, sat=2)"
    start = np.random.default_rng(0).uniform(0, 40, (100, 2))
    data = draw(models.PointProcess(start, [[0, 50], [0, 40]], interaction), [-3.5, 1.5])
    prior = _WIDE | {"gamma": ["LogNormal", 0, 1]}
    data = data[~np.isnan(data[:, 0])]
    folder = write(root / "clusters", "PointProcess", data, prior, interaction=interaction)
    _save(folder / "window.csv", np.insert(corners, 0, 0, 1), "ring,x,y")
    return folder


def chain(root: Path, length: int) -> Path:
    generator = np.random.default_rng(0)
    data = exact.draw_chain(generator, 0.1, generator.random(length - 1))
    return write(root / f"chain_{length}", "AutologisticChain", data, _FLAT)


def network(root: Path, nodes: int) -> Path:
    """Two attributes and clustering, with about the same mean degree at any size."""
    table = {"office": np.arange(nodes) % 2, "practice": np.arange(nodes) // 2 % 2}
    model = models.ERGM(nx.gnm_random_graph(nodes, 2 * nodes, 0), _LAW_FIRM, nodes=table)
    theta = [np.log(1 / nodes), 0.9, 0.6, 0.5 if nodes < 100 else 1.0]
    ties = sparse.triu(sparse.coo_array(draw(model, theta, 30))).nonzero()
    folder = write(root / f"network_{nodes}", "ERGM", None, _WIDE, formula=_LAW_FIRM)
    _save(folder / "ties.csv", np.transpose(ties), "from,to")
    _save(folder / "nodes.csv", np.transpose([*table.values()]), ",".join(table))
    return folder


def answers(root: Path, items: int, rows: int) -> Path:
    """Each item is linked to about four others. The true values are kept in truth.csv."""
    generator, pairs = np.random.default_rng(0), np.triu_indices(items, 1)
    count = len(pairs[0])
    links = (generator.random(count) < 4 / items) * generator.uniform(0.3, 1.0, count)
    pull = sum(np.bincount(ends, links, items) for ends in pairs)
    theta = np.concatenate([generator.normal(-0.3 - pull / 2, 0.3), links])
    data = draw(models.IsingNetwork(generator.random((rows, items)) < 0.5), theta)
    folder = write(root / f"answers_{items}", "IsingNetwork", data, {})
    _save(folder / "truth.csv", theta, "")
    return folder


def image(root: Path, side: int, colours: int) -> Path:
    generator = np.random.default_rng(0)
    start = models.Potts(generator.integers(colours, size=(side, side)), colours)
    labels = draw(start, [0.9 * np.log(1 + colours**0.5)])
    noisy = generator.normal(labels, 0.4)
    prior = {"coupling": ["Uniform", 0, 3]}
    return write(root / f"image_{side}", "HiddenPotts", noisy, prior, n_colors=colours)


def standard(root: Path) -> list[Path]:
    marriages = nx.to_numpy_array(nx.florentine_families_graph())
    torus: dict[str, Any] = {"n_colors": 2, "periodic": True}
    critical = draw(models.Potts(np.zeros((100, 100)), **torus), [0.8814])
    places = np.indices((50, 50)).reshape(2, -1).T
    slope = places[:, :1] * 20.0
    adjacent = nx.to_scipy_sparse_array(nx.grid_2d_graph(50, 50))
    grid = models.Autologistic(np.ones(2500), adjacent, np.insert(slope, 0, 1, 1))
    sites = np.column_stack([places, slope, draw(grid, [0.2, -4e-4, 0.35])])
    return [
        lattice(root, (10, 10), 0.05, 0.38),
        lattice(root, (14, 179), -0.38, 0.2),
        write(root / "potts_critical", "Potts", critical, {"coupling": ["Uniform", 0, 2]}, **torus),
        write(root / "map_2500", "Autologistic", sites, {}),
        image(root, 40, 3),
        pattern(root, 78),
        clusters(root),
        write(root / "marriages", "ERGM", marriages, _WIDE, formula="edges + kstar(2)"),
        network(root, 36),
        network(root, 200),
        answers(root, 9, 355),
        answers(root, 18, 355),
    ]
