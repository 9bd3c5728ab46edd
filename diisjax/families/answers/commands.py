"""This family's commands. The command line reads this file by its path, so that --help need not
import JAX. So it must import nothing from diisjax.
"""

import click

from diisjax_cli.families import Command
from diisjax_cli.options import listed

_OF_ROWS = (
    click.Option(
        ["--groups"],
        metavar="COLUMN",
        help="Fit the groups that this column names, and their differences.",
    ),
    click.Option(
        ["--select-thresholds"],
        is_flag=True,
        help="With --groups: as --select, and also let each item's thresholds be equal.",
    ),
    click.Option(
        ["--weights"], metavar="COLUMN", help="It multiplies each respondent's log likelihood."
    ),
)


def commands() -> list[Command]:
    return [
        Command(
            "ising-network",
            build="diisjax.families.answers.builders:ising_network",
            about="Yes/no answers, one respondent a row.",
            example="answers.xlsx",
            options=(
                listed("--columns", "The questions. Default: every yes/no column."),
                *_OF_ROWS,
            ),
        ),
        Command(
            "ordinal-network",
            build="diisjax.families.answers.builders:ordinal_network",
            about="Answers on rating scales, one respondent a row.",
            example="ratings.sav --missing -99",
            options=(
                listed("--columns", "The questions. Default: every column of ratings."),
                *_OF_ROWS,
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
        Command(
            "mixed-network",
            build="diisjax.families.answers.builders:mixed_network",
            about="Ratings beside measurements, counts and categories, one respondent a row.",
            example="survey.csv --kinds drinks=count,job=nominal",
            options=(
                listed(
                    "--columns", "The items. Default: all but identifiers, dates and free text."
                ),
                listed(
                    "--kinds",
                    "ITEM=KIND for some items, or a KIND for each: binary, ordinal, blume-capel, "
                    "count, nominal or continuous. Default: by each column's type.",
                ),
                listed("--ranges", "ITEM=LOWEST:HIGHEST for discrete items. Default: as answered."),
                click.Option(
                    ["--standardize/--no-standardize"],
                    default=True,
                    help="Whether to take continuous items in sd from their means. Default: yes.",
                ),
                *_OF_ROWS,
            ),
        ),
    ]
