"""How the command line finds the families' commands.

A family that has commands gives them from a function `commands()`. Importing anything under
`diisjax` imports JAX, which is too slow for --help. So the list of families, and the `commands.py`
in a family's folder, are read by their paths, and import nothing from `diisjax`. Such a file names
its builders as text, and they are imported when a command runs.

A family in a single file holds its model too, and must be imported. That is put off until no
folder has the command that was asked for.
"""

import functools
import importlib
import importlib.util
import pkgutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType, ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import click

if TYPE_CHECKING:
    from diisjax.modelling.model import Model

Reading: TypeAlias = dict[str, Any]  # The keywords that every reader takes.
Function: TypeAlias = Callable[..., Any] | str  # Itself, or "module:name".


class Command(NamedTuple):
    """A MODEL of the command line, as in `diisjax sample MODEL FILE`.

    Attributes:
        name: in lower case, with hyphens.
        build: `(path, prior, reading, **options)` gives the model, or `Groups` of models.
        about: one line, for the help.
        example: what follows the name in the help's example.
        options: its own. One whose metavar ends in FILE names an input, which no output may
            overwrite.
        varied: the option that `compare` takes several times. Without one, `compare` takes only
            its saved fits.
        over_radii: the function behind `diisjax radii`, for a model that has a radius.
    """

    name: str
    build: Function
    about: str
    example: str
    options: tuple[click.Parameter, ...] = ()
    varied: str | None = None
    over_radii: Function | None = None


class Groups(NamedTuple):
    """Models to be fitted jointly, by name, and the parameters in which they may differ.

    `selected` names any parameter whose differences may be exactly 0, with a label for each of its
    elements. The differences of elements with one label are selected together.
    """

    models: Mapping[str, "Model"]
    differ: Sequence[str]
    selected: Mapping[str, Sequence[str]] = MappingProxyType({})


class Request(NamedTuple):
    """What the user typed about the model."""

    command: Command
    file: str
    priors: tuple[str, ...]
    reading: Reading
    options: dict[str, Any]
    select: bool = False

    def inputs(self) -> list[str]:
        """The files that are read, along with any names that the options give them."""
        files = [self.file]
        for option in self.command.options:
            if isinstance(option, click.Argument) or (option.metavar or "").endswith("FILE"):
                files += _texts_in(self.options[str(option.name)])
        return files


def _texts_in(value: str | tuple[Any, ...] | None) -> list[str]:
    if isinstance(value, tuple):
        return [text for part in value for text in _texts_in(part)]
    return [value] if value else []


def resolved(function: Function) -> Callable[..., Any]:
    return pkgutil.resolve_name(function) if isinstance(function, str) else function


@functools.cache
def _read_by_path(path: Path) -> ModuleType:
    """Unlike an import, this does not run the `__init__.py` of the packages around the file."""
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def all_commands() -> Iterator[Command]:
    """Those of the folders come first, so a search that ends among them imports no JAX."""
    root = Path(__file__).parents[1] / "diisjax" / "families"
    names = _read_by_path(root / "__init__.py").NAMES
    for name in names:
        if (root / name / "commands.py").is_file():
            yield from _read_by_path(root / name / "commands.py").commands()
    for name in names:
        if not (root / name).is_dir():
            module = importlib.import_module(f"diisjax.families.{name}")
            if hasattr(module, "commands"):
                yield from module.commands()
