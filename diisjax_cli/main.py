"""The commands and their options. Nothing heavy is imported until one runs."""

import functools
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import click

from diisjax_cli.families import Command, Request, all_commands
from diisjax_cli.options import listed

_Resolved = tuple[str | None, click.Command | None, list[str]]
_COUNT = click.IntRange(1)
_PRIOR = click.Option(
    ["--prior"],
    multiple=True,
    metavar="NAME=DISTRIBUTION",
    help="Such as 'beta=Uniform(0,0.05)'. Repeat for each parameter.",
)
_SELECT = click.Option(
    ["--select"],
    is_flag=True,
    help="Let each edge, or each coefficient but the intercept, be exactly 0.",
)
_LEVEL = click.Option(
    ["--level"],
    type=click.FloatRange(0, 1, True, True),
    default=0.95,
    show_default=True,
    help="Of the intervals.",
)
_FORMAT = click.Option(
    ["--format"],
    type=click.Choice(["text", "csv", "markdown", "latex", "html"]),
    default="text",
    help="Of the table.",
)
_VERBOSE = click.Option(
    ["--verbose", "-v"], is_flag=True, help="Also print the figures behind the verdict."
)
_SHOWING = (
    _LEVEL,
    click.Option(
        ["--exponentiate"], is_flag=True, help="Show exp(parameter), such as odds ratios."
    ),
    click.Option(
        ["--plain-names"], is_flag=True, help="Name the table's rows 'edges', not 'coef[edges]'."
    ),
    _FORMAT,
    _VERBOSE,
)
_JSON = click.Option(["--json", "as_json"], is_flag=True, help="Print the result as JSON.")
_READING = (
    click.Option(
        ["--header/--no-header"], default=None, help="Whether the table has column names."
    ),
    click.Option(["--delimiter"], help="The character between cells; 'tab' or 'space' for those."),
    click.Option(["--decimal"], type=click.Choice([".", ","]), help="The decimal mark."),
    click.Option(["--encoding"], help="Such as cp1250."),
    click.Option(
        ["--sheet"], help="Which of several sheets, R objects, layers, bands or relations."
    ),
    click.Option(
        ["--missing"],
        metavar="CODE,...",
        multiple=True,
        help="Further codes for a missing value, such as -99.",
    ),
    click.Option(["--max-bytes"], type=_COUNT, help="Limit on a file's size, also unpacked."),
    click.Option(["--max-cells"], type=_COUNT, help="Limit on cells or pixels."),
    click.Option(["--max-points"], type=_COUNT, help="Limit on points."),
    click.Option(["--max-nodes"], type=_COUNT, help="Limit on nodes."),
)
_RUNNING = (
    click.Option(
        ["--seed"],
        type=click.IntRange(0, 2**63 - 1),
        default=0,
        show_default=True,
        help="The same seed gives the same draws.",
    ),
    click.Option(
        ["--set", "settings"],
        multiple=True,
        metavar="NAME=VALUE",
        help="A setting that the report asks for.",
    ),
    click.Option(["--mpi"], is_flag=True, help="Share the work among the ranks of mpiexec."),
    click.Option(
        ["--cache/--no-cache"],
        default=True,
        help="Keep compiled code for the next run (the default).",
    ),
    click.Option(
        ["--progress/--no-progress"], default=True, help="Show progress on stderr (the default)."
    ),
)
_SAMPLING = (
    click.Option(
        ["--draws"],
        type=click.IntRange(1, 10**9),
        default=10_000,
        show_default=True,
        help="How many.",
    ),
    click.Option(
        ["--out"], metavar="FILE", help="Write the draws: .csv, or .npz for diisjax.load."
    ),
    click.Option(["--plot"], metavar="FILE", help="Draw the marginals: .png, .pdf or .svg."),
    click.Option(
        ["--save-fit"], metavar="FILE", help="Write the fit as .npz, for compare or diisjax.load."
    ),
    click.Option(["--evidence"], is_flag=True, help="Also give the log evidence."),
    *_SHOWING,
    *_RUNNING,
)
_COMPARING = (
    click.Option(["--plot"], metavar="FILE", help="Draw the comparison: .png, .pdf or .svg."),
    *_RUNNING,
)
_EXAMPLES = """\b
Examples:
  diisjax sample ising lattice.csv --seed 1 --out draws.csv --plot posterior.png
  diisjax sample strauss pines.csv --radius 7 --window 0 96 0 100
  diisjax sample ergm ties.csv --nodes people.csv --formula "edges + nodematch('office')"
  mpiexec -n 8 diisjax sample ising lattice.csv --mpi
  diisjax show fit.npz --format latex
  diisjax check fit.npz --plot check.png
  diisjax report fit.npz --out report.html
  diisjax refine fit.npz --error 0.005
  diisjax inspect strauss pines.csv --radius 7 --window 0 96 0 100
  diisjax compare ergm ties.csv --formula edges --formula "edges + gwesp(0.5, fixed=TRUE)"
  diisjax compare small.npz large.npz

\b
Exit status: 0 for success, 2 for bad input, 3 if the report is not ok."""


def _act(action: str, *arguments: Any, **values: Any) -> None:
    # Slurm, Docker and `timeout` send SIGTERM before they kill. It acts as Ctrl-C does.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from diisjax_cli import actions

        status = getattr(actions, action)(*arguments, **values)
    except KeyboardInterrupt:
        click.echo("\ndiisjax: interrupted.", err=True)
        sys.stdout.flush()
        os._exit(130)  # Python would wait for the block that is being simulated.
    sys.exit(status)


def _run(action: str, command: Command, file: str, prior: tuple[str, ...], **values: Any) -> None:
    reading = {str(option.name): values.pop(option.name or "") for option in _READING}
    reading["delimiter"] = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        reading["delimiter"], reading["delimiter"]
    )
    reading["missing"] = [code.strip() for codes in reading["missing"] for code in codes.split(",")]
    given = {name: value for name, value in reading.items() if value is not None}
    own = {str(option.name): values.pop(option.name or "") for option in command.options}
    select = values.pop("select", False)
    _act(action, Request(command, file, prior, given, own, select), **values)


class _Models(click.Group):
    """An action whose subcommands are the families' commands. They are made only when asked for.

    Args:
        subcommand: makes one from a family's command, or gives None if the action does not suit it.
    """

    def __init__(
        self,
        action: str,
        about: str,
        subcommand: Callable[[Command], click.Command | None],
        usage: str = "MODEL FILE [OPTIONS]",
    ) -> None:
        super().__init__(action, help=about, epilog=_EXAMPLES, subcommand_metavar=usage)
        self._subcommand = subcommand

    def _subcommands(self) -> Iterator[click.Command]:
        yield from self.commands.values()
        yield from filter(None, map(self._subcommand, all_commands()))

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({str(command.name) for command in self._subcommands()})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Also by the class's name, which has capitals in place of hyphens."""
        plain = cmd_name.lower().replace("_", "").replace("-", "")
        for command in self._subcommands():
            if str(command.name).replace("-", "") == plain:
                return command
        return None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> _Resolved:
        if self.get_command(ctx, args[0]) is None:  # Click suggests a name from those it holds.
            self.commands = {str(command.name): command for command in self._subcommands()}
        return super().resolve_command(ctx, args)


class _ModelsOrFits(_Models):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> _Resolved:
        """A first argument that names no model is a saved fit."""
        return super().resolve_command(
            ctx, args if self.get_command(ctx, args[0]) else ["fits", *args]
        )


def _subcommand(action: str, options: tuple[click.Option, ...], command: Command) -> click.Command:
    return click.Command(
        command.name,
        callback=functools.partial(_run, action, command),
        params=[click.Argument(["file"]), *command.options, _PRIOR, *options, _JSON, *_READING],
        help=command.about,
        epilog=f"\b\nExample:\n  diisjax {action} {command.name} {command.example}",
    )


def _radii_subcommand(command: Command) -> click.Command | None:
    if command.over_radii is None:
        return None
    options = (
        listed("--radii", "They take the place of the model's own radius.", required=True),
        *(option for option in _SAMPLING if option.name not in ("save_fit", "evidence")),
    )
    return _subcommand("radii", options, command)


def _comparing_subcommand(command: Command) -> click.Command | None:
    def repeated_if_varied(option: click.Parameter) -> click.Parameter:
        if option.name != command.varied or not isinstance(option, click.Option):
            return option
        return click.Option(
            option.opts,
            type=option.type,
            multiple=True,
            required=True,
            help=f"{option.help} Once for each model.",
        )

    if command.varied is None:
        return None
    options = map(repeated_if_varied, command.options)
    return click.Command(
        command.name,
        callback=functools.partial(_run, "compare", command),
        params=[click.Argument(["file"]), *options, _PRIOR, *_COMPARING, _JSON, *_READING],
        help=f"Models that differ in --{command.varied}.",
    )


def _comparing_group() -> click.Group:
    group = _ModelsOrFits(
        "compare",
        "Compare models of the same data by their evidence.",
        _comparing_subcommand,
        usage="MODEL FILE [OPTIONS] | FIT FIT...",
    )
    group.add_command(
        click.Command(
            "fits",
            callback=functools.partial(_act, "compare_fits"),
            params=[click.Argument(["files"], nargs=-1, required=True), *_COMPARING, _JSON],
            help="Fits that --save-fit wrote.",
        )
    )
    return group


@click.group(
    epilog=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="diisjax")
def main() -> None:
    """Independent posterior draws for lattice, point-process and network models."""


main.add_command(
    _Models(
        "sample",
        "Draw from a model's posterior.",
        functools.partial(_subcommand, "sample", (_SELECT, *_SAMPLING)),
    )
)
main.add_command(
    click.Command(
        "refine",
        callback=functools.partial(_act, "refine"),
        params=[
            click.Argument(["file"]),
            click.Option(["--error"], type=float, help="Of the posterior means, in sd."),
            click.Option(["--max-seconds"], type=float, help="End then, with what there is."),
            *(option for option in _SAMPLING if option.name != "settings"),
            _JSON,
        ],
        help="Carry on with a saved fit. The result replaces it, unless --save-fit is given.",
    )
)
main.add_command(_comparing_group())
main.add_command(
    _Models(
        "inspect",
        "Show what is read from the files: sizes and statistics.",
        functools.partial(_subcommand, "inspect", ()),
    )
)
main.add_command(
    _Models(
        "radii",
        "Weigh a list of interaction radii, and draw from the average over them.",
        _radii_subcommand,
    )
)


def _on_saved(action: str, about: str, *params: click.Parameter) -> None:
    running = (option for option in _RUNNING if option.name not in ("settings", "mpi"))
    callback = functools.partial(_act, action)
    main.add_command(
        click.Command(action, callback=callback, params=[*params, *running], help=about)
    )


_DRAWS, _, _PLOT = _SAMPLING[:3]
_on_saved(
    "show",
    "Print the table of a saved fit or saved draws, or of several side by side.",
    *(click.Argument(["files"], nargs=-1, required=True), *_SHOWING, _DRAWS, _PLOT, _JSON),
)
_on_saved(
    "check",
    "Set data simulated from a saved fit beside the observed data.",
    click.Argument(["file"]),
    click.Option(
        ["--draws"],
        type=click.IntRange(2, 10**5),
        default=256,
        show_default=True,
        help="How many data sets.",
    ),
    click.Option(["--plot"], metavar="FILE", help="Draw the check: .png, .pdf or .svg."),
    click.Option(["--verbose", "-v"], is_flag=True, help="Also check each of several data sets."),
    *(_LEVEL, _FORMAT, _JSON),
)
_on_saved(
    "report",
    "Write one HTML file about a saved fit.",
    click.Argument(["file"]),
    click.Option(["--out", "report"], metavar="FILE", default="report.html", show_default=True),
    *(_LEVEL, _DRAWS),
)
