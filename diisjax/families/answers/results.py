"""What psychometricians report of a network of items."""

import dataclasses
import itertools
from typing import Literal

import jax
import numpy as np
from scipy import special

from diisjax.families.answers import sums
from diisjax.families.answers.table import AnswerTable
from diisjax.families.groups import by_group, in_group
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.results.estimates import summarized
from diisjax.results.simulating import model_of, thetas_of
from diisjax.runtime.errors import InputError
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Floats

_KIND = "an IsingNetwork or an OrdinalNetwork, or a Joint of them"


def thetas_by_group(given: Model | Fit, draws: Draws) -> dict[str, tuple[AnswerTable, Floats]]:
    """Each group's model and draws of `theta`. A single one has the name ""."""
    return {
        name: _one(member, its_draws, None)
        for name, (member, its_draws) in by_group(model_of(given), draws).items()
    }


def _one(given: Model | Fit, draws: Draws, group: str | None) -> tuple[AnswerTable, Floats]:
    model, draws = in_group(model_of(given), draws, group, AnswerTable, _KIND)  # type: ignore[type-abstract]
    return model, thetas_of(model, draws, None, draws.shape[-1])


def edges_of(model: AnswerTable, theta: Floats) -> Floats:
    return theta[..., sum(model.sizes) - len(model.sizes) :]


def _ends(count: int) -> Floats:
    """[pairs, items]"""
    return np.eye(count)[np.array(np.triu_indices(count, 1))].sum(0)


@dataclasses.dataclass(frozen=True, repr=False)
class Centrality:
    """Draws, [n, items], of `strength`, the sum of an item's absolute interactions, and of
    `influence`, the same sum with their signs."""

    items: tuple[str, ...]
    strength: Floats
    influence: Floats
    draws: Draws

    def summary(self, level: float = 0.95) -> Table:
        rows = [f"{name}[{item}]" for name in ("strength", "influence") for item in self.items]
        values = np.column_stack([self.strength, self.influence])
        return summarized(rows, values, level, self.draws, "Strength and expected influence.")

    def exceeds(self, measure: Literal["strength", "influence"] = "strength") -> Table:
        """The probability that the row's item is more central than the column's."""
        if measure not in ("strength", "influence"):
            raise InputError(f"measure must be 'strength' or 'influence', not {measure!r}.")
        values = getattr(self, measure)
        columns = {item: np.mean(values > values[:, [k]], 0) for k, item in enumerate(self.items)}
        caption = f"The probability that the row's {measure} exceeds the column's."
        return Table(self.items, columns, caption, dict.fromkeys(self.items, 2))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def centrality(model: Model | Fit, draws: Draws, group: str | None = None) -> Centrality:
    """Each item's strength and expected influence. For a `Joint` model, in the named `group`."""
    own, theta = _one(model, draws, group)
    edges, ends = edges_of(own, theta), _ends(len(own.items))
    return Centrality(own.items, np.abs(edges) @ ends, edges @ ends, draws)


def overall_strength(model: Model | Fit, draws: Draws, level: float = 0.95) -> Table:
    """The sum of all absolute interactions: in each group, and its difference between any two."""
    each = {
        k or "all": np.abs(edges_of(*own)).sum(1)
        for k, own in thetas_by_group(model, draws).items()
    }
    each |= {f"{b} - {a}": each[b] - each[a] for a, b in itertools.combinations(each, 2)}
    values = np.transpose(list(each.values()))
    table = summarized(list(each), values, level, draws, "Overall strength.")
    return dataclasses.replace(table, columns={**table.columns, "above 0": np.mean(values > 0, 0)})


def predictability(
    model: Model | Fit, draws: Draws, group: str | None = None, level: float = 0.95
) -> Table:
    """How well the other items predict each one, in the rows that have no missing value.

    `R2` is the share of its variance that its conditional mean explains. `accuracy` is the share
    of answers that are its likeliest category, and `baseline` that of its commonest one.
    """
    own, theta = _one(model, draws, group)
    rows = own.responses if own.unseen is None else own.responses[~own.unseen.any(1)]
    if len(rows) < 2:
        raise InputError(
            "Predictability needs rows with no missing value. Use diisjax.impute for others."
        )
    category, explained, right = np.arange(max(own.sizes)), [], []
    tables = jax.vmap(lambda point: sums.tables(own.sizes, point))(theta[:500])
    for thresholds, interactions in zip(*map(np.asarray, tables), strict=True):
        chances = special.softmax(thresholds + (rows @ interactions)[..., None] * category, 2)
        explained.append(
            1
            - ((rows - chances @ category) ** 2).mean(0)
            / np.where(rows.var(0), rows.var(0), np.nan)
        )
        right.append(np.mean(chances.argmax(2) == rows, 0))
    table = summarized(
        list(own.items), np.array(explained), level, draws, "R2 of each item, given the others."
    )
    more = {"accuracy": np.mean(right, 0), "baseline": (rows[..., None] == category).mean(0).max(1)}
    return dataclasses.replace(
        table, columns={("R2" if k == "mean" else k): x for k, x in table.columns.items()} | more
    )


def spin_coding(model: Model | Fit, draws: Draws) -> Draws:
    """The draws of an `IsingNetwork`, or a `Joint` of them, for answers coded -1/+1."""
    groups = thetas_by_group(model, draws)
    own = next(iter(groups.values()))[0]
    if max(own.sizes) > 2:
        raise InputError("-1/+1 coding is for yes/no answers, and this model has rating scales.")
    count, thetas = len(own.items), np.array([theta for _, theta in groups.values()])
    couplings = edges_of(own, thetas) / 4
    each = {
        "threshold": thetas[..., :count] / 2 + couplings @ _ends(count),
        "interaction": couplings,
    }
    params = {name: values[0] for name, values in each.items()}
    parameters = list(own.prior.parameters)
    for p in own.prior.parameters:
        steps = np.hstack([np.zeros((thetas.shape[1], 0)), *(each[p.name][1:] - params[p.name])])
        if steps.any():  # Groups that differ in their edges alone then differ in thresholds too.
            labels = tuple(
                f"{name}: {label}" for name in list(groups)[1:] for label in p.labels or ()
            )
            parameters.append(p._replace(name=f"{p.name}_difference", labels=labels))
            params[parameters[-1].name] = steps
    return dataclasses.replace(draws, params=params, parameters=tuple(parameters))
