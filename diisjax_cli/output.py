"""What the commands print and write."""

import contextlib
import csv
import dataclasses
import functools
import io
import json
import math
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

import diisjax
from diisjax.drawing.canvas import Figure
from diisjax.families.family import family_of
from diisjax.modelling.model import Model
from diisjax.priors.selection import Selection
from diisjax.runtime.errors import InputError, require
from diisjax.runtime.tables import Table
from diisjax.runtime.writing import check_writable, write_atomically

_SUFFIXES = {
    "--out": (".csv", ".npz"),
    "--save-fit": (".npz",),
    "--plot": (".png", ".pdf", ".svg"),
    "--report": (".html", ".htm"),
}
_ROWS_AT_ONCE = 10_000


def printable(text: str) -> str:
    """Names from a file must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def check_targets(how: dict[str, Any], inputs: list[str]) -> None:
    targets = {flag: path for flag in _SUFFIXES if (path := how.get(flag[2:].replace("-", "_")))}
    if len(set(map(os.path.realpath, targets.values()))) < len(targets):
        raise InputError("Two outputs have the same name. Give each its own.")
    for name, path in targets.items():
        check_writable(path)
        flag, suffixes = name.replace("--report", "--out"), _SUFFIXES[name]
        if Path(path).suffix.lower() not in suffixes:
            raise InputError(f"{flag} {path}: the name must end in {' or '.join(suffixes)}.")
        if os.path.realpath(path) in map(os.path.realpath, inputs):
            raise InputError(f"{flag} {path} would overwrite the data. Choose another name.")
    if "--plot" in targets or how.get("report"):
        require("matplotlib", "plot").use("agg")
        require("matplotlib", "plot")


def _write_csv(draws: diisjax.Draws, path: str) -> None:
    columns = draws.columns()
    with write_atomically(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        # A label only ever stands inside "parameter[...]", in quotes, so it cannot begin a cell,
        # unless a spreadsheet splits at another delimiter: those are taken out.
        header = [re.sub(r"[\s;,]+(?=[=+@-])|[\r\n\t]", "_", name) for name in columns]
        csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(header)
        for start in range(0, draws.shape[0], _ROWS_AT_ONCE):
            rows = np.column_stack(
                [values[start : start + _ROWS_AT_ONCE] for values in columns.values()]
            )
            csv.writer(text, lineterminator="\n").writerows(rows.tolist())
        text.detach()


class Files:
    """A file that cannot be written stops nothing else, and goes to the folder for temporary files
    if it can. `check` then raises the error."""

    def __init__(self) -> None:
        self._faults: list[str] = []

    def write(self, path: str | None, write_to: Callable[[str], None]) -> None:
        """Nothing is written without a `path`."""
        if not path:
            return
        try:
            write_to(path)
        except (OSError, InputError) as error:
            self._faults.append(f"Cannot write {path}: {getattr(error, 'strerror', error)}.")
            with contextlib.suppress(OSError, InputError):
                spare = os.path.join(tempfile.mkdtemp(prefix="diisjax-"), Path(path).name)
                write_to(spare)
                self._faults.append(f"It is kept as {spare}.")

    def write_draws(self, path: str | None, draws: diisjax.Draws) -> None:
        is_csv = str(path).lower().endswith(".csv")
        self.write(path, functools.partial(_write_csv, draws) if is_csv else draws.save)

    def write_plot(
        self, how: dict[str, Any], draws: diisjax.Draws, tell: Callable[[str], None]
    ) -> None:
        if how["plot"] and draws.report.unfinished > 0:
            tell("no plot was made, as the draws hold NaN.")
        elif how["plot"]:
            figure = diisjax.plots.marginals(draws, level=how["level"])
            self.write(how["plot"], functools.partial(_save_figure, figure))

    def failures(self) -> str:
        if not self._faults:
            return ""
        return " ".join([*self._faults, "Free some space, or choose another folder."])

    def check(self) -> None:
        if self._faults:
            raise InputError(self.failures())


def _write_figure(figure: Figure, path: str) -> None:
    (files := Files()).write(path, functools.partial(_save_figure, figure))
    files.check()


def _save_figure(figure: Figure, path: str) -> None:
    with write_atomically(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print(as_json: bool, content: dict[str, Any], text: str) -> None:
    click.echo(json.dumps(_finite(content), indent=2) if as_json else printable(text))


def _formatted(table: Table, how: dict[str, Any]) -> str:
    return (
        repr(table) if how["format"] == "text" else getattr(table, f"to_{how['format']}")().rstrip()
    )


def print_table(table: Table, how: dict[str, Any]) -> None:
    _print(
        how["as_json"], {"table": table.to_dict(), "notes": table.caption}, _formatted(table, how)
    )


def _with_verdict(tables: list[Table], notes: list[str], how: dict[str, Any]) -> str:
    """A table for another program stands alone, and what is said of it goes to stderr."""
    if how["format"] == "text":
        return "\n\n".join([*map(repr, tables), *notes])
    click.echo(printable("\n".join(notes)), err=True)
    return _formatted(tables[0], how)


def print_check(check: diisjax.PredictiveCheck, draws: diisjax.Draws, how: dict[str, Any]) -> None:
    table, words = check.summary(how["level"]), check.in_words(how["level"])
    parts = {name: own.summary(how["level"]) for name, own in check.parts.items()}
    content = {
        "statistics": table.to_dict(),
        "parts": {k: own.to_dict() for k, own in parts.items()},
        "notes": words,
        "ok": bool(draws.report.ok),
    }
    tables = [
        table,
        *(
            dataclasses.replace(own, caption=f"In {name}.")
            for name, own in parts.items()
            if how["verbose"]
        ),
    ]
    _print(how["as_json"], content, _with_verdict(tables, [words, repr(draws.report)], how))
    if how["plot"]:
        figure = diisjax.plots.predictive(check, how["level"])
        _write_figure(figure, how["plot"])


def print_draws(
    draws: diisjax.Draws,
    how: dict[str, Any],
    fitted: diisjax.Fit | None = None,
    evidence: diisjax.Evidence | None = None,
    radii: diisjax.Comparison | None = None,
) -> None:
    tables = {"summary": draws.summary(how["level"], how["exponentiate"])}
    if (
        fitted is not None
        and isinstance(fitted.model.prior, Selection)
        and not draws.report.unfinished
    ):
        tables["inclusion"] = diisjax.inclusion(fitted, draws)
    if radii is not None:
        tables["radii"] = radii.summary()
    if how["plain_names"]:
        tables = {name: table.plain_names() for name, table in tables.items()}
    content: dict[str, Any] = {name: table.to_dict() for name, table in tables.items()}
    content = {"draws": draws.shape[0], **content, "report": draws.report.to_dict()}
    if evidence is not None:
        content["evidence"] = {
            "log": float(evidence.log),
            "error": float(evidence.error),
            "ok": evidence.ok,
            "message": evidence.message,
        }
    notes = [draws.report, how["verbose"] and draws.report.ok and draws.report.figures(), evidence]
    text = _with_verdict(list(tables.values()), [repr(note) for note in notes if note], how)
    _print(how["as_json"], content, text)


def print_comparison(comparison: diisjax.Comparison, as_json: bool, plot: str | None) -> None:
    table = comparison.summary()
    _print(
        as_json,
        {"models": table.to_dict(), "ok": comparison.ok, "notes": table.caption},
        repr(table),
    )
    if plot is not None:
        _write_figure(diisjax.plots.comparison(comparison), plot)


def print_model(model: Model, as_json: bool) -> None:
    names, notes = family_of(model).inspect(model)
    for note in (*notes, *model.notes):
        click.echo(printable(f"diisjax: {note}"), err=True)
    values = [float(f"{value:.12g}") for value in np.asarray(model.observed)[np.array(names) != ""]]
    names = [name for name in names if name]
    kind, size = type(model).__name__, model.describe()
    if counts := model.missing_counts:
        missing, total = counts
        size += (
            f"; {missing:,.0f} of {total:,.0f} values are missing, and count as 0 or absent below"
        )
    content = {"model": kind, "data": size, "statistics": dict(zip(names, values, strict=True))}
    table = Table(names, {"observed": [f"{value:.12g}" for value in values]})
    _print(as_json, content, f"{kind}: {size}\n{table}")
