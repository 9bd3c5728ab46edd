"""This family's commands. The command line reads this file by its path, so that --help need not
import JAX. So it must import nothing from diisjax.
"""

import click

from diisjax_cli.families import Command
from diisjax_cli.options import LAYOUT, listed, named_files


def commands() -> list[Command]:
    return [
        Command(
            "ergm",
            build="diisjax.families.networks.builders:ergm",
            about="A network: an edge list, an adjacency matrix, or a file from another package.",
            example="""ties.csv --nodes people.csv --formula "edges + nodematch('office')\"""",
            options=(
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
                    ["--groups"],
                    metavar="COLUMN",
                    help="The edge list's column for a tie's network.",
                ),
                listed("--order", "The names of the waves, in the order of time."),
                click.Option(
                    ["--formula"], required=True, help="The terms, spelled as in statnet."
                ),
                click.Option(
                    ["--nodes"], metavar="FILE", help="A table of the nodes and their attributes."
                ),
                click.Option(
                    ["--directed/--undirected"], default=None, help="Whether ties have a direction."
                ),
                named_files(
                    "--edge-covariate",
                    "A matrix for edgecov('NAME'), matched by its names or else in the nodes' "
                    "order.",
                ),
                click.Option(
                    ["--bipartite"],
                    metavar="ATTRIBUTE",
                    help="The attribute that tells two modes apart.",
                ),
                listed(
                    "--offset-coef", "The coefficients of offset() terms; -inf forbids their ties."
                ),
                click.Option(["--constraints"], help="Such as \"blockdiag('class')\"."),
                click.Option(
                    ["--response"],
                    metavar="COLUMN",
                    help="For ties that are counts: their column or attribute. Any name suits a "
                    "matrix.",
                ),
                click.Option(
                    ["--reference"],
                    help="With --response: Poisson (the default), Geometric, 'Binomial(n)' or "
                    "'DiscUnif(a, b)'.",
                ),
                LAYOUT,
            ),
            varied="formula",
        ),
    ]
