"""This family's commands. The command line reads this file by its path, so that --help need not
import JAX. So it must import nothing from diisjax.
"""

import click

from diisjax_cli.families import Command
from diisjax_cli.options import COLUMN, LAYOUT, listed, named_files

_PERIODIC = click.Option(["--periodic"], is_flag=True, help="Opposite edges are neighbours.")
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


def commands() -> list[Command]:
    return [
        Command(
            "ising",
            build="diisjax.families.lattices.builders:ising",
            about="A two-valued lattice or image.",
            example="lattice.csv",
            options=_GRID,
        ),
        Command(
            "potts",
            build="diisjax.families.lattices.builders:potts",
            about="A lattice or image of labels.",
            example="labels.png --colors 4",
            options=(
                click.Option(
                    ["--colors"],
                    type=click.IntRange(2),
                    help="Possible colours. Default: those that occur.",
                ),
                *_GRID,
            ),
            varied="colors",
        ),
        Command(
            "hidden-potts",
            build="diisjax.families.lattices.builders:hidden_potts",
            about="A noisy image, over labels that are not seen.",
            example="scan.tif --colors 3",
            options=(
                click.Option(
                    ["--colors"], type=click.IntRange(2), required=True, help="How many labels."
                ),
                click.Option(
                    ["--shared-sd"], is_flag=True, help="One sd in each channel, for all labels."
                ),
                click.Option(
                    ["--grey"], is_flag=True, help="Read a colour image as its brightness."
                ),
                click.Option(["--diagonal"], is_flag=True, help="A pixel has 8 neighbours, not 4."),
                *_GRID,
            ),
            varied="colors",
        ),
        Command(
            "autologistic",
            build="diisjax.families.lattices.builders:autologistic",
            about="Presence and absence at sites, one a row, with covariates.",
            example="sites.csv --response present --covariates altitude,rain --coordinates x,y",
            options=(
                click.Option(["--response"], required=True, help="The two-valued column."),
                listed("--covariates", "Columns to use as covariates."),
                click.Option(
                    ["--trend"], help="In their place, a formula such as '~ soil * rain'."
                ),
                click.Option(
                    ["--centred"], is_flag=True, help="The centred model, as in ngspatial."
                ),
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
                named_files("--named-graph", "One of several graphs, each with its own coupling."),
                click.Option(["--directed"], is_flag=True, help="Each row of a graph is an arc."),
                click.Option(
                    ["--weighted"], is_flag=True, help="Multiply each pair by its weight."
                ),
                click.Option(
                    ["--coding"],
                    type=click.Choice(["spins", "01"]),
                    default="spins",
                    help="The response's values in the formula: -1/+1 (the default), or 0/1.",
                ),
                LAYOUT,
            ),
        ),
        Command(
            "autologistic-chain",
            build="diisjax.families.lattices.builders:chain",
            about="A two-valued series, with a coupling for each link.",
            example="series.csv",
            options=(COLUMN,),
        ),
    ]
