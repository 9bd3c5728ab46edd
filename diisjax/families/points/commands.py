"""This family's commands. The command line reads this file by its path, so that --help need not
import JAX. So it must import nothing from diisjax.
"""

from typing import Any

import click

from diisjax_cli.families import Command
from diisjax_cli.options import listed, named_files

_WINDOW: dict[str, Any] = {
    "type": float,
    "nargs": 4,
    "metavar": "X0 X1 Y0 Y1",
    "help": "The rectangle that was surveyed.",
}


def commands() -> list[Command]:
    return [
        Command(
            "points",
            build="diisjax.families.points.builders:points",
            about="A point pattern, with a trend, marks and an interaction.",
            example="trees.csv --polygon plot.geojson --covariate slope slope.tif "
            "--interaction 'Strauss(r=5)'",
            options=(
                click.Option(
                    ["--interaction"],
                    default="Poisson()",
                    help="Spelled as in spatstat. Default: Poisson().",
                ),
                click.Option(["--window"], **_WINDOW),
                click.Option(
                    ["--polygon"],
                    metavar="FILE",
                    help="The window: a map, an owin, WKT or a table of corners. "
                    "A ppp has its own.",
                ),
                named_files("--covariate", "A raster of numbers."),
                named_files("--factor", "A raster of classes."),
                click.Option(
                    ["--trend"],
                    multiple=True,
                    help="A formula such as '~ slope + I(slope^2)'; or x or y, "
                    "as a further covariate.",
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
            varied="interaction",
            over_radii="diisjax.families.points.radii:over_radii",
        ),
        Command(
            "strauss",
            build="diisjax.families.points.builders:strauss",
            about="A point pattern.",
            example="pines.csv --radius 7 --window 0 96 0 100 --prior 'beta=Uniform(0,0.05)'",
            options=(
                click.Option(
                    ["--radius"], type=float, required=True, help="The interaction radius."
                ),
                click.Option(["--window"], required=True, **_WINDOW),
                listed("--columns", "The columns of x and y."),
            ),
            varied="radius",
            over_radii="diisjax.families.points.radii:over_radii",
        ),
    ]
