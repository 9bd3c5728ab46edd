"""`Draws`, the result of `sample`: its arrays by name, its summary, and its export and display."""

import functools
import html
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array

from diisjax.inference.report import Report
from diisjax.priors.distributions import Parameter
from diisjax.runtime.errors import InputError, require
from diisjax.runtime.staging import is_traced
from diisjax.runtime.tables import Table, interval_of
from diisjax.runtime.types import Floats

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataTree

_MOST_ROWS_SHOWN = 20  # Of the summary, when draws are printed. More would fill a screen.


@functools.singledispatch
def write(result: object, path: str | os.PathLike[str]) -> None:
    """Save a fit or draws. `diisjax.files`, which knows the format, registers how."""
    raise TypeError(f"A {type(result).__name__} cannot be saved.")


def described(values: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, sd, median and central interval of each column of [draws, quantities]."""
    low, high = interval_of(level).items()
    shares = dict([low, ("50%", 0.5), high])
    quantiles = dict(zip(shares, np.quantile(values, list(shares.values()), axis=0), strict=True))
    return {"mean": values.mean(0), "sd": values.std(0)} | quantiles


def _names_for_xarray(names: Iterable[str]) -> dict[str, str]:
    """Respell the names that xarray and ArviZ cannot take, and keep all of them distinct.

    A slash parts the groups of a tree, and ArviZ keeps two names for its own dimensions.
    """
    found = {name: name for name in names}
    for name in [name for name in found if "/" in name or name in ("chain", "draw")]:
        respelled = name.replace("/", "_")
        while respelled in found.values():
            respelled += "_"
        found[name] = respelled
    return found


class Draws(eqx.Module):
    """Independent posterior draws: `draws[name]` is [n] or [n, size], in the model's units."""

    params: dict[str, Array]
    report: Report
    parameters: tuple[Parameter, ...] = eqx.field(static=True)
    missing: Floats | None = None  # The numbers of missing values, and of all values.
    notes: tuple[str, ...] = eqx.field(static=True, default=())  # The model's, for the summary.

    def __getitem__(self, name: str) -> Array:
        if name not in self.params:
            raise KeyError(f"No parameter {name!r}. The parameters are: {', '.join(self)}.")
        return self.params[name]

    def keys(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    @property
    def shape(self) -> tuple[int, ...]:
        """(n,), after the axes that `vmap` added."""
        first = self.parameters[0]
        return self[first.name].shape[: self[first.name].ndim - len(first.shape)]

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """The elements' names, for each vector parameter."""
        return {p.name: p.labels for p in self.parameters if p.labels is not None}

    def columns(self) -> dict[str, np.ndarray]:
        """One array for each scalar, under names such as "coef[edges]"."""
        if len(self.shape) > 1:
            raise InputError(
                f"These draws hold a batch of results, of shape {self.shape[:-1]}. "
                "Pick one with jax.tree.map(lambda leaf: leaf[i], draws)."
            )
        columns: dict[str, np.ndarray] = {}
        for parameter in self.parameters:
            values = np.asarray(self[parameter.name]).reshape(-1, parameter.size)
            columns.update(zip(parameter.columns, values.T, strict=True))
        return columns

    def summary(self, level: float = 0.95, exponentiate: bool = False) -> Table:
        """Mean, sd, median and a central interval. `error` is the mean's standard error.

        With `exponentiate`, of exp(parameter), such as an odds ratio; one that is positive by
        nature stays as it is. With exact zeros among the draws, `zeros` is their share.
        """
        columns, notes = self.columns(), [self._caption()]
        zeros = np.array([np.mean(values == 0) for values in columns.values()])
        if exponentiate:
            chosen = [p for p in self.parameters if p.lowest < 0]
            columns |= {name: np.exp(columns[name]) for p in chosen for name in p.columns}
            notes.append(f"Exponentiated: {', '.join(p.name for p in chosen) or 'nothing'}.")
        figures = described(np.array(list(columns.values())).T, level)
        figures["error"] = figures["sd"] * self.relative_error
        if np.any((zeros > 0) & (zeros < 1)):
            figures["zeros"] = zeros
        return Table(list(columns), figures, " ".join(notes))

    @property
    def relative_error(self) -> float:
        """Of a posterior mean, in sd: Monte Carlo and surrogate together."""
        return float(np.hypot(max(self.shape[0], 1) ** -0.5, self.report.surrogate_error))

    def _caption(self) -> str:
        """The notes under a summary: the model's own, the sampler, any missing values, and a failed
        verdict."""
        notes = [*self.notes, f"Sampler: {self.report.sampler_description}."]
        if self.missing is not None:
            count, total = np.asarray(self.missing)
            notes.append(
                f"Missing: {count:,.0f} of {total:,.0f} values ({count / total:.1%}), summed out."
            )
        if not self.report.ok:
            notes.append("NOT ok: see the report.")
        return " ".join(notes)

    def to_dataframe(self) -> "DataFrame":
        """A pandas DataFrame with a row for each draw."""
        return require("pandas", "plot").DataFrame(self.columns()).rename_axis("draw")

    def to_arviz(self) -> "DataTree":
        """An xarray DataTree for ArviZ. The results of a `vmap` over keys become chains."""
        return self.with_groups({}, {}, {})

    def with_groups(
        self,
        groups: Mapping[str, Mapping[str, Floats]],
        coords: dict[str, list[str]],
        dims: dict[str, list[str]],
    ) -> "DataTree":
        # The draws become the group "posterior", beside the further `groups` that ArviZ knows.
        posterior = {
            p.name: np.asarray(self[p.name]).reshape(-1, self.shape[-1], *p.shape)
            for p in self.parameters
        }
        groups = {"posterior": posterior, **groups}
        names = _names_for_xarray(name for group in groups.values() for name in group)
        tree = require("arviz_base", "plot").from_dict(
            {
                key: {names[name]: own for name, own in group.items()}
                for key, group in groups.items()
            },
            coords=coords | {f"{names[name]}_dim": list(own) for name, own in self.labels.items()},
            dims=dims | {names[name]: [f"{names[name]}_dim"] for name in self.labels},
        )
        verdict = {"report_ok": int(np.all(self.report.ok)), "report_message": self.report.message}
        tree["posterior"].attrs.update(verdict, inference_library="diisjax")
        return tree

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `diisjax.load` opens."""
        write(self, path)

    def _headline(self) -> str:
        return f"{' x '.join(f'{size:,}' for size in self.shape)} draws of {', '.join(self)}"

    def _first_rows(self) -> tuple[Table, str]:
        """The top of the summary, and a note of how much is left out."""
        table = self.summary()
        hidden = len(table.rows) - _MOST_ROWS_SHOWN
        shown = {name: values[:_MOST_ROWS_SHOWN] for name, values in table.columns.items()}
        note = f"... and {hidden} more rows in .summary()" if hidden > 0 else ""
        return Table(table.rows[:_MOST_ROWS_SHOWN], shown, table.caption), note

    def _can_summarize(self) -> bool:
        return not is_traced(self) and len(self.shape) == 1 and self.shape[0] > 0

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Draws({self._headline()}, traced)"
        table = self._first_rows() if self._can_summarize() else ()
        return "\n".join(
            filter(None, [self._headline(), *map(str, table), self.report._headline()])
        )

    def _repr_html_(self) -> str:
        parts = [f"<p><b>{html.escape(self._headline())}</b></p>"]
        if self._can_summarize():
            table, note = self._first_rows()
            parts.append(table._repr_html_())
            if note:
                parts.append(f"<p>{note}</p>")
        return "".join([*parts, self.report._repr_html_()])
