"""A file being read: its options, its limits, and messages that name it."""

import contextlib
import dataclasses
import io
import logging
from collections.abc import Iterator
from typing import Any, Literal

from diisjax.models.checks import whole_number
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.writing import PathLike

_LOG = logging.getLogger("diisjax.readers")
_SIGNATURES = {b"\x89PNG": "png", b"PK\x03\x04": "xlsx", b"\x93NUMPY": "npy"}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed, or an R data file. Unpack it, or export it as CSV",
    b"\xff\xd8\xff": "a JPEG image, whose compression blurs labels. Use PNG",
    b"%PDF": "a PDF. Export the table as CSV",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """None means "detect it".

    Attributes:
        header: whether the first full row holds column names.
        delimiter: one character; " " stands for any run of spaces.
        decimal: "." or ",".
        encoding: such as "cp1250".
        sheet: the name of a workbook's sheet.
        max_bytes: the largest file, also after unpacking.
        max_cells: the most cells of a table, or pixels of an image.
        max_points: the most points of a pattern.
        max_nodes: the most nodes of a network.
    """

    header: bool | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    max_bytes: int = 200_000_000
    max_cells: int = 10_000_000
    max_points: int = 100_000
    max_nodes: int = 100_000

    def __post_init__(self) -> None:
        for name in ("max_bytes", "max_cells", "max_points", "max_nodes"):
            whole_number(name, getattr(self, name))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"delimiter must be one character, such as ';', not {self.delimiter!r}."
            )


def option(name: str) -> str:
    """An option, as both Python and the command line spell it."""
    return f"{name}= (--{name.replace('_', '-')})"


class Source:
    def __init__(self, path: PathLike, options: dict[str, Any]) -> None:
        self.path, self.options, self.kind = path, Options(**options), "text"
        try:
            with open(path, "rb") as file:
                if file.seekable():
                    self.limit("max_bytes", file.seek(0, io.SEEK_END), "bytes")
                    file.seek(0)
                self.content = file.read(self.options.max_bytes + 1)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        self.limit("max_bytes", len(self.content), "bytes")
        for signature, what in _UNREADABLE.items():
            if self.content.startswith(signature):
                raise self.error(f"this is {what}.")
        kinds = (kind for start, kind in _SIGNATURES.items() if self.content.startswith(start))
        self.kind = next(kinds, self.kind)

    def error(self, message: str, line: int | None = None) -> InputError:
        unit = "line" if self.kind == "text" else "row"
        return InputError(f"{self.path}{f', {unit} {line}' if line else ''}: {message}")

    def note(self, message: str) -> None:
        _LOG.info("%s: %s", self.path, message)

    def assume(self, message: str) -> None:
        notice(f"{self.path}: {message}")

    def limit(self, name: str, count: int, what: str) -> None:
        if count > (most := getattr(self.options, name)):
            raise self.error(
                f"it has at least {count:,} {what}, above the limit of {most:,}. "
                f"If that is intended, raise {option(name)}."
            )

    @contextlib.contextmanager
    def parsed_as(self, what: str) -> Iterator[None]:
        """Other libraries' parsers raise errors of every kind on a damaged file."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise self.error(f"this is not a readable {what} ({error}). Save it again.") from error
