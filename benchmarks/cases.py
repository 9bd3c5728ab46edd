"""Benchmark cases. A case is a folder with case.json and data.csv, and perhaps reference.json.

A network may have ties.csv in place of data.csv, nodes.csv, and pair_NAME.csv for each edge
covariate. A `PointProcess` has window.csv,
and NAME.csv for each covariate but x and y: a grid whose cell (i, j) is centred at (j, i) * pixel,
or a raster, north up, whose extent is under "rasters" in case.json.
Imports are local, so that neither side of a comparison pays for the other's.
"""

import csv
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

WITHOUT_HEADER = ("Ising", "Potts", "HiddenPotts", "ERGM")
_AXES = ("x", "y")


class Case(NamedTuple):
    folder: Path
    kind: str
    options: dict[str, Any]
    prior: dict[str, list[Any]]
    directed: bool
    covariates: list[str]  # Of a `PointProcess`.
    pixel: float
    rasters: dict[str, list[list[float]]]  # Their extents.

    @property
    def axes(self) -> list[int]:
        """The coordinates that are covariates."""
        return [_AXES.index(name) for name in self.covariates if name in _AXES]

    def covariate(self, name: str) -> Callable[..., Any]:
        if name in _AXES:
            return lambda *xy: xy[_AXES.index(name)]
        grid = np.loadtxt(self.folder / f"{name}.csv", delimiter=",")
        return lambda x, y: grid[tuple(np.rint(np.divide([y, x], self.pixel)).astype(int))]

    def raster(self, name: str) -> tuple[np.ndarray, list[list[float]]]:
        import pandas as pd

        return pd.read_csv(self.folder / f"{name}.csv", header=None).to_numpy(), self.rasters[name]

    @property
    def data(self) -> np.ndarray:
        header = int(self.kind not in WITHOUT_HEADER)
        return np.genfromtxt(self.folder / "data.csv", delimiter=",", skip_header=header)

    def rows(self, name: str) -> list[dict[str, Any]]:
        if not (self.folder / name).exists():
            return []
        with open(self.folder / name) as file:
            return [
                {key: int(text) if text.isdigit() else text for key, text in row.items()}
                for row in csv.DictReader(file)
            ]

    def graph(self) -> Any:
        import networkx as nx

        nodes = self.rows("nodes.csv")
        if ties := self.rows("ties.csv"):
            graph = nx.empty_graph(len(nodes), nx.DiGraph if self.directed else nx.Graph)
            graph.add_edges_from((tie["from"], tie["to"]) for tie in ties)
        else:
            graph = nx.from_numpy_array(self.data, edge_attr=None)
        nx.set_node_attributes(graph, dict(enumerate(nodes)))
        for path in self.folder.glob("pair_*.csv"):
            graph.graph[path.stem.removeprefix("pair_")] = np.loadtxt(path, delimiter=",")
        return graph

    def window(self) -> Any:
        """The first ring is the outline, and the others are holes."""
        import shapely

        corners = np.loadtxt(self.folder / "window.csv", delimiter=",", skiprows=1)
        outline, *holes = (corners[corners[:, 0] == k, 1:] for k in np.unique(corners[:, 0]))
        return shapely.Polygon(outline, holes)

    def marks(self) -> list[Any] | None:
        return [row["mark"] for row in self.rows("data.csv") if "mark" in row] or None

    def sites(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The response, who neighbours whom, and the covariates, which follow two coordinates."""
        places, covariates, y = np.split(self.data, [2, -1], 1)
        adjacent = sum(np.abs(axis[:, None] - axis) for axis in places.T) == 1
        return y[:, 0], np.asarray(adjacent), np.insert(covariates, 0, 1, 1)

    def model(self) -> Any:
        import numpyro.distributions as dist

        from diisjax import models

        prior = {
            name: getattr(dist, law)(*(np.array(arg, float) for arg in args))
            for name, (law, *args) in self.prior.items()
        }
        options: dict[str, Any] = self.options | ({"prior": prior} if prior else {})
        if self.kind == "Autologistic":
            return models.Autologistic(*self.sites(), **options)
        if self.kind == "PointProcess":
            points = self.data[:, :2]
            trend: dict[str, Any] = {name: self.covariate(name) for name in self.covariates}
            trend |= {name: self.raster(name) for name in self.rasters}
            options |= {"covariates": trend, "marks": self.marks()}
            return models.PointProcess(points, self.window(), **options)
        data = self.graph() if self.kind == "ERGM" else self.data
        return getattr(models, self.kind)(data, **options)


def read(folder: Path) -> Case:
    case = json.loads((folder / "case.json").read_text())
    model = case["model"], case["options"], case["prior"]
    extras = case.get("directed", False), case.get("covariates", []), case.get("pixel", 1.0)
    return Case(folder, *model, *extras, case.get("rasters", {}))
