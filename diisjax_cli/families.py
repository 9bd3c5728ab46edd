"""For each built-in model: its command-line options."""

from typing import Any, NamedTuple

import click


class Family(NamedTuple):
    builder: str  # In builders.py, which is slow to import.
    about: str
    example: str
    options: tuple[click.Parameter, ...]
    varied: str | None = None  # The option that `compare` takes several times.


class Request(NamedTuple):
    family: Family
    file: str
    priors: tuple[str, ...]
    reading: dict[str, Any]
    options: dict[str, Any]
    select: bool = False

    def inputs(self) -> list[str]:
        single = [self.options.get(name) for name in ("nodes", "graph", "mask", "polygon")]
        named = [self.options.get(name, ()) for name in ("edge_covariate", "covariate", "factor")]
        return [
            self.file,
            *self.options.get("more_files", ()),
            *filter(None, single),
            *(file for pairs in named for _, file in pairs),
        ]


def _names(_context: Any, _parameter: Any, text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def listed(flag: str, about: str, required: bool = False) -> click.Option:
    return click.Option([flag], required=required, metavar="A,B,...", callback=_names, help=about)


_PERIODIC = click.Option(["--periodic"], is_flag=True, help="Opposite edges are neighbours.")
_COLUMN = click.Option(["--column"], help="The column to read, by name or number from 1.")
_LAYOUT = click.Option(
    ["--layout"],
    type=click.Choice(["edges", "matrix", "two-mode", "lists"]),
    help="How the network is written.",
)


_GROUPS = click.Option(
    ["--groups"],
    metavar="COLUMN",
    help="Fit the groups that this column names, and their differences.",
)
_GRID = (
    _PERIODIC,
    click.Option(["--column"], help="The values, in a table with a row for each cell."),
    click.Option(
        ["--mask"],
        metavar="FILE",
        help="A two-valued grid: 1 where a cell is no part of the region.",
    ),
    click.Option(
        ["--missing-is-outside", "outside"],
        is_flag=True,
        help="Cells with no value are no part of the region.",
    ),
)
_WINDOW: dict[str, Any] = {
    "type": float,
    "nargs": 4,
    "metavar": "X0 X1 Y0 Y1",
    "help": "The rectangle that was surveyed.",
}


def _named_files(flag: str, about: str) -> click.Option:
    return click.Option([flag], nargs=2, multiple=True, metavar="NAME FILE", help=about)


FAMILIES = {
    "ising": Family("ising", "A two-valued lattice or image.", "lattice.csv", _GRID),
    "potts": Family(
        "potts",
        "A lattice or image of labels.",
        "labels.png --colors 4",
        (
            click.Option(
                ["--colors"],
                type=click.IntRange(2),
                help="Possible colours. Default: those that occur.",
            ),
            *_GRID,
        ),
        "colors",
    ),
    "hidden-potts": Family(
        "hidden_potts",
        "A noisy image, over labels that are not seen.",
        "scan.tif --colors 3",
        (
            click.Option(
                ["--colors"], type=click.IntRange(2), required=True, help="How many labels."
            ),
            click.Option(
                ["--shared-sd"], is_flag=True, help="One sd in each channel, for all labels."
            ),
            click.Option(["--grey"], is_flag=True, help="Read a colour image as its brightness."),
            click.Option(["--diagonal"], is_flag=True, help="A pixel has 8 neighbours, not 4."),
            *_GRID,
        ),
        "colors",
    ),
    "points": Family(
        "points",
        "A point pattern, with a trend, marks and an interaction.",
        "trees.csv --polygon plot.geojson --covariate slope slope.tif --interaction 'Strauss(r=5)'",
        (
            click.Option(
                ["--interaction"],
                default="Poisson()",
                help="Spelled as in spatstat. Default: Poisson().",
            ),
            click.Option(["--window"], **_WINDOW),
            click.Option(
                ["--polygon"],
                metavar="FILE",
                help="The window: a map, an owin, WKT or a table of corners. A ppp has its own.",
            ),
            _named_files("--covariate", "A raster of numbers."),
            _named_files("--factor", "A raster of classes."),
            click.Option(
                ["--trend"],
                multiple=True,
                help="A formula such as '~ slope + I(slope^2)'; or x or y, as a further covariate.",
            ),
            click.Option(
                ["--border"],
                type=float,
                help="Points this near the window's edge are taken as given.",
            ),
            click.Option(
                ["--marks"], metavar="COLUMN", help="The column that holds each point's kind."
            ),
            listed("--columns", "The columns of x and y."),
        ),
        "interaction",
    ),
    "strauss": Family(
        "strauss",
        "A point pattern.",
        "pines.csv --radius 7 --window 0 96 0 100 --prior 'beta=Uniform(0,0.05)'",
        (
            click.Option(["--radius"], type=float, required=True, help="The interaction radius."),
            click.Option(["--window"], required=True, **_WINDOW),
            listed("--columns", "The columns of x and y."),
        ),
        "radius",
    ),
    "ergm": Family(
        "ergm",
        "A network: an edge list, an adjacency matrix, or a file from another package.",
        """ties.csv --nodes people.csv --formula "edges + nodematch('office')\"""",
        (
            click.Argument(["more_files"], nargs=-1),
            click.Option(
                ["--series"],
                is_flag=True,
                help="The files, or the networks of an R list, are waves in the order of time.",
            ),
            click.Option(
                ["--waves"], metavar="COLUMN", help="The edge list's column for a tie's wave."
            ),
            click.Option(
                ["--groups"], metavar="COLUMN", help="The edge list's column for a tie's network."
            ),
            listed("--order", "The names of the waves, in the order of time."),
            click.Option(["--formula"], required=True, help="The terms, spelled as in statnet."),
            click.Option(
                ["--nodes"], metavar="FILE", help="A table of the nodes and their attributes."
            ),
            click.Option(
                ["--directed/--undirected"], default=None, help="Whether ties have a direction."
            ),
            _named_files(
                "--edge-covariate",
                "A matrix for edgecov('NAME'), matched by its names or else in the nodes' order.",
            ),
            click.Option(
                ["--bipartite"],
                metavar="ATTRIBUTE",
                help="The attribute that tells two modes apart.",
            ),
            listed("--offset-coef", "The coefficients of offset() terms; -inf forbids their ties."),
            click.Option(["--constraints"], help="Such as \"blockdiag('class')\"."),
            _LAYOUT,
        ),
        "formula",
    ),
    "autologistic": Family(
        "autologistic",
        "Presence and absence at sites, one a row, with covariates.",
        "sites.csv --response present --covariates altitude,rain --coordinates x,y",
        (
            click.Option(["--response"], required=True, help="The two-valued column."),
            listed("--covariates", "Columns to use as covariates."),
            click.Option(["--trend"], help="In their place, a formula such as '~ soil * rain'."),
            click.Option(["--centred"], is_flag=True, help="The centred model, as in ngspatial."),
            click.Option(
                ["--intercept/--no-intercept"],
                default=True,
                help="Add a column of ones (the default).",
            ),
            listed("--coordinates", "Columns that place the sites."),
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
        "ising_network",
        "Yes/no answers, one respondent a row.",
        "answers.xlsx",
        (listed("--columns", "The questions. Default: every yes/no column."), _GROUPS),
    ),
    "ordinal-network": Family(
        "ordinal_network",
        "Answers on rating scales, one respondent a row.",
        "ratings.sav --missing -99",
        (
            listed("--columns", "The questions. Default: every column of ratings."),
            _GROUPS,
            click.Option(
                ["--lowest"], type=int, help="The scale's lowest value. Default: the least given."
            ),
            click.Option(
                ["--categories"],
                type=int,
                help="The scale's length. Default: up to each item's highest answer.",
            ),
        ),
    ),
    "autologistic-chain": Family(
        "chain", "A two-valued series, with a coupling for each link.", "series.csv", (_COLUMN,)
    ),
    "normal-gamma": Family(
        "normal_gamma",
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
