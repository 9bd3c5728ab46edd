"""Options that the commands of several families have."""

import click

COLUMN = click.Option(["--column"], help="The column to read, by name or number from 1.")
LAYOUT = click.Option(
    ["--layout"],
    type=click.Choice(["edges", "matrix", "two-mode", "lists"]),
    help="How the network is written.",
)


def _names(
    _context: click.Context, _parameter: click.Parameter, text: str | None
) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def listed(flag: str, about: str, required: bool = False) -> click.Option:
    return click.Option([flag], required=required, metavar="A,B,...", callback=_names, help=about)


def named_files(flag: str, about: str) -> click.Option:
    return click.Option([flag], nargs=2, multiple=True, metavar="NAME FILE", help=about)
