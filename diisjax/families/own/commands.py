"""This family's commands. The command line reads this file by its path, so that --help need not
import JAX. So it must import nothing from diisjax.
"""

import click

from diisjax_cli.families import Command
from diisjax_cli.options import COLUMN


def commands() -> list[Command]:
    return [
        Command(
            "normal-gamma",
            build="diisjax.families.own.builders:normal_gamma",
            about="Normal data: the test case with a known answer.",
            example="values.csv --psi0 10",
            options=(
                COLUMN,
                click.Option(
                    ["--psi0"], default=0.0, show_default=True, help="The prior mean of psi."
                ),
                click.Option(
                    ["--alpha0"], default=1.0, show_default=True, help="The prior shape of tau."
                ),
                click.Option(
                    ["--beta0"], default=1.0, show_default=True, help="The prior rate of tau."
                ),
            ),
        ),
    ]
