"""For each built-in model: its command-line options, and how to build it from files."""

from collections.abc import Callable
from typing import Any, NamedTuple

import click

Options = dict[str, Any]  # The readers' options.


class Family(NamedTuple):
    build: Callable[..., Any]
    about: str
    example: str
    options: tuple[click.Option, ...]


def _names(_context: Any, _parameter: Any, text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def _columns(flag: str, about: str) -> click.Option:
    return click.Option([flag], metavar="A,B,...", callback=_names, help=about)


_PERIODIC = click.Option(["--periodic"], is_flag=True, help="Opposite edges are neighbours.")
_COLUMN = click.Option(["--column"], help="The column to read, by name or number from 1.")
_LAYOUT = click.Option(
    ["--layout"], type=click.Choice(["edges", "matrix"]), help="How the network is written."
)


def _ising(path: str, prior: Any, reading: Options, periodic: bool) -> Any:
    from diisjax import models
    from diisjax import readers

    return models.Ising(readers.read_lattice(path, **reading), prior, periodic)


def _potts(path: str, prior: Any, reading: Options, colors: int | None, periodic: bool) -> Any:
    import numpy as np

    from diisjax import InputError
    from diisjax import models
    from diisjax import readers

    found, labels = np.unique(readers.read_labels(path, **reading), return_inverse=True)
    if colors is not None and len(found) > colors:
        raise InputError(f"{path} has {len(found)} colours, but --colors is {colors}. Raise it.")
    return models.Potts(labels, colors or max(len(found), 2), periodic, prior)


def _strauss(
    path: str, prior: Any, reading: Options, radius: float, window: Any, columns: Any
) -> Any:
    from diisjax import models
    from diisjax import readers

    points = readers.read_points(path, columns=columns, window=window, **reading)
    return models.Strauss(points, radius, [window[:2], window[2:]], prior)


def _normal_gamma(path: str, prior: Any, reading: Options, column: Any, **hyper: float) -> Any:
    from diisjax import InputError
    from diisjax import models
    from diisjax import readers

    if prior:
        raise InputError("This model's prior is set by --psi0, --alpha0 and --beta0, not --prior.")
    return models.NormalGamma(readers.read_values(path, column=column, **reading), **hyper)


def _chain(path: str, prior: Any, reading: Options, column: Any) -> Any:
    from diisjax import models
    from diisjax import readers

    y = readers.read_values(path, column=column, two_valued=True, **reading)
    return models.AutologisticChain(y, prior)


def _ising_network(path: str, prior: Any, reading: Options, columns: Any) -> Any:
    from diisjax import models
    from diisjax import readers

    answers, names = readers.read_answers(path, columns=columns, **reading)
    return models.IsingNetwork(answers, prior, names=names)


def _within(places: Any, distance: float, most_pairs: int) -> Any:
    from scipy import sparse, spatial

    from diisjax import InputError

    tree, reach = spatial.KDTree(places), distance * (1 + 1e-9)
    pairs = tree.count_neighbors(tree, reach) - len(places)
    if not 0 < pairs <= most_pairs:
        raise InputError(
            f"{pairs // 2:,} pairs of sites lie within {distance:g} of each other. "
            "Set --distance to the spacing of neighbours."
        )
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    ties = sparse.coo_array(([1] * len(first), (first, second)), shape=(len(places),) * 2)
    return ties + ties.T


def _autologistic(path: str, prior: Any, reading: Options, **chosen: Any) -> Any:
    import numpy as np

    from diisjax import InputError
    from diisjax import models
    from diisjax import readers

    if (chosen["graph"] is None) == (chosen["coordinates"] is None):
        raise InputError("Say who neighbours whom, with either --graph or --coordinates.")
    y = readers.read_values(path, column=chosen["response"], two_valued=True, **reading)
    if chosen["graph"]:
        graph = readers.read_network(
            chosen["graph"], nodes=path, directed=False, layout=chosen["layout"], **reading
        )
    else:
        places = readers.read_columns(path, chosen["coordinates"], **reading)
        graph = _within(places, chosen["distance"], readers.Options(**reading).max_cells)
    names = chosen["covariates"] or []
    table = readers.read_columns(path, names, **reading)
    if chosen["intercept"]:
        table, names = np.column_stack([np.ones(len(y)), table]), ["intercept", *names]
    return models.Autologistic(y, graph, table, prior, names=names)


def _ergm(
    path: str, prior: Any, reading: Options, formula: str, edge_covariate: Any, **how: Any
) -> Any:
    from diisjax import models
    from diisjax import readers

    graph = readers.read_network(path, **how, **reading)
    matrices = {name: readers.read_matrix(file, **reading) for name, file in edge_covariate}
    return models.ERGM(graph, formula, prior, edge_covariates=matrices)


FAMILIES = {
    "ising": Family(_ising, "A two-valued lattice or image.", "lattice.csv", (_PERIODIC,)),
    "potts": Family(
        _potts,
        "A lattice or image of labels.",
        "labels.png --colors 4",
        (
            click.Option(
                ["--colors"],
                type=click.IntRange(2),
                help="Possible colours. Default: those that occur.",
            ),
            _PERIODIC,
        ),
    ),
    "strauss": Family(
        _strauss,
        "A point pattern.",
        "pines.csv --radius 7 --window 0 96 0 100 --prior 'beta=Uniform(0,0.05)'",
        (
            click.Option(["--radius"], type=float, required=True, help="The interaction radius."),
            click.Option(
                ["--window"],
                type=float,
                nargs=4,
                required=True,
                metavar="X0 X1 Y0 Y1",
                help="The rectangle that was surveyed.",
            ),
            _columns("--columns", "The columns of x and y."),
        ),
    ),
    "ergm": Family(
        _ergm,
        "A network: an edge list, an adjacency matrix or GraphML.",
        """ties.csv --nodes people.csv --formula "edges + nodematch('office')\"""",
        (
            click.Option(["--formula"], required=True, help="The terms, spelled as in statnet."),
            click.Option(
                ["--nodes"], metavar="FILE", help="A table of the nodes and their attributes."
            ),
            click.Option(
                ["--directed/--undirected"], default=None, help="Whether ties have a direction."
            ),
            click.Option(
                ["--edge-covariate"],
                nargs=2,
                multiple=True,
                metavar="NAME FILE",
                help="A matrix for edgecov('NAME'), in the nodes' order.",
            ),
            _LAYOUT,
        ),
    ),
    "autologistic": Family(
        _autologistic,
        "Presence and absence at sites, one a row, with covariates.",
        "sites.csv --response present --covariates altitude,rain --coordinates x,y",
        (
            click.Option(["--response"], required=True, help="The two-valued column."),
            _columns("--covariates", "Columns to use as covariates."),
            click.Option(
                ["--intercept/--no-intercept"],
                default=True,
                help="Add a column of ones (the default).",
            ),
            _columns("--coordinates", "Columns that place the sites."),
            click.Option(
                ["--distance"],
                type=click.FloatRange(0, 1e100, min_open=True),
                default=1.0,
                show_default=True,
                help="With --coordinates: sites this near are neighbours.",
            ),
            click.Option(
                ["--graph"], metavar="FILE", help="The neighbours, as a network of the rows."
            ),
            _LAYOUT,
        ),
    ),
    "ising-network": Family(
        _ising_network,
        "Yes/no answers, one respondent a row.",
        "answers.xlsx",
        (_columns("--columns", "The questions. Default: every yes/no column."),),
    ),
    "autologistic-chain": Family(
        _chain, "A two-valued series, with a coupling for each link.", "series.csv", (_COLUMN,)
    ),
    "normal-gamma": Family(
        _normal_gamma,
        "Normal data: the test case with a known answer.",
        "values.csv --psi0 10",
        (
            _COLUMN,
            click.Option(["--psi0"], default=0.0, show_default=True, help="The prior mean of psi."),
            click.Option(
                ["--alpha0"], default=1.0, show_default=True, help="The prior shape of tau."
            ),
            click.Option(
                ["--beta0"], default=1.0, show_default=True, help="The prior rate of tau."
            ),
        ),
    ),
}
