"""This family's commands. The command line reads this file by its path, so that --help need not
import JAX. So it must import nothing from diisjax.
"""

import click

from diisjax_cli.families import Command
from diisjax_cli.options import listed

_GROUPS = click.Option(
    ["--groups"],
    metavar="COLUMN",
    help="Fit the groups that this column names, and their differences.",
)


def commands() -> list[Command]:
    return [
        Command(
            "ising-network",
            build="diisjax.families.answers.builders:ising_network",
            about="Yes/no answers, one respondent a row.",
            example="answers.xlsx",
            options=(listed("--columns", "The questions. Default: every yes/no column."), _GROUPS),
        ),
        Command(
            "ordinal-network",
            build="diisjax.families.answers.builders:ordinal_network",
            about="Answers on rating scales, one respondent a row.",
            example="ratings.sav --missing -99",
            options=(
                listed("--columns", "The questions. Default: every column of ratings."),
                _GROUPS,
                click.Option(
                    ["--lowest"],
                    type=int,
                    help="The scale's lowest value. Default: the least given.",
                ),
                click.Option(
                    ["--categories"],
                    type=int,
                    help="The scale's length. Default: up to each item's highest answer.",
                ),
            ),
        ),
    ]
