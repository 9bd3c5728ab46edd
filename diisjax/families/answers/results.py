"""What psychometricians report of a network of items."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.answers.conditionals import (
    OrderedItems,
    given_the_others,
    groups_of,
    scores_in,
)
from diisjax.families.answers.edges import edges_of, ends_of, thetas_by_group, thetas_in
from diisjax.families.answers.kinds import Kinds, Nominal
from diisjax.families.answers.layout import layout_of
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.results.estimates import summarized
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import on_host, stage
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Floats

_PREDICTING_DRAWS = 500  # More would hardly change an interval, and each visits every answer.


def overall_strength(model: Model | Fit, draws: Draws, level: float = 0.95) -> Table:
    """The sum of all absolute edges: in each group, and its difference between any two."""
    each = {
        k or "all": np.abs(edges_of(*own)).sum(1)
        for k, own in thetas_by_group(model, draws).items()
    }
    each |= {f"{b} - {a}": each[b] - each[a] for a, b in itertools.combinations(each, 2)}
    values = np.transpose(list(each.values()))
    table = summarized(list(each), values, level, draws, "Overall strength.")
    return dataclasses.replace(table, columns={**table.columns, "above 0": np.mean(values > 0, 0)})


@stage("kinds", light=False)
def _prediction_errors(kinds: Kinds, theta: Floats, answers: Floats, shares: Floats) -> Array:
    """[2, draws, items]: the mean squared error of each item's conditional mean, and how often its
    likeliest value is the answer. `answers` is [items, rows], and the rows' `shares` sum to 1."""
    layout = layout_of(kinds)

    def at(point: Array) -> Array:
        found = jnp.full((2, len(kinds)), jnp.nan)
        for group in groups_of(layout):
            own, given = group.answers_in(answers), given_the_others(group, point, scores)
            means = group.expected(*given, shares)[1][0]
            found = found.at[0, group.items].set((own - means) ** 2 @ shares)
            if isinstance(group, OrderedItems):
                is_right = group.chances(*given).argmax(0) == own
                found = found.at[1, group.items].set(is_right @ shares)
        return found

    scores = scores_in(layout, answers)
    return jnp.swapaxes(lax.map(at, theta), 0, 1)


def predictability(
    model: Model | Fit, draws: Draws, group: str | None = None, level: float = 0.95
) -> Table:
    """How well the other items predict each one, in the rows that have no missing value.

    `R2` is the share of its variance that its conditional mean explains; a nominal item has none.
    For a discrete item, `accuracy` is the share of answers that are its likeliest category, and
    `baseline` that of its commonest one.
    """
    own, theta = thetas_in(model, draws, group)
    is_used = own.is_seen.all(1) & (own.weights > 0)
    if is_used.sum() < 2:
        raise InputError(
            "Predictability needs rows with no missing value. Use diisjax.impute for others."
        )
    answers, shares = own.responses[is_used].T, own.weights[is_used] / own.weights[is_used].sum()
    errors, right = on_host(
        _prediction_errors(own.kinds, theta[:_PREDICTING_DRAWS], answers, shares)
    )
    variances = (answers - (answers @ shares)[:, None]) ** 2 @ shares
    has_variance = (np.ptp(answers, axis=1) > 0) & [not isinstance(k, Nominal) for k in own.kinds]
    explained = 1 - errors / np.where(has_variance, variances, np.nan)
    table = summarized(
        list(own.items), explained, level, draws, "R2 of each item, given the others."
    )
    baseline = np.full(len(own.items), np.nan)
    for item in own.layout.discrete:
        baseline[item] = np.bincount(answers[item].astype(int), shares).max()
    columns = {("R2" if name == "mean" else name): x for name, x in table.columns.items()}
    return dataclasses.replace(
        table, columns=columns | {"accuracy": right.mean(0), "baseline": baseline}
    )


def partial_correlations(
    model: Model | Fit, draws: Draws, group: str | None = None, level: float = 0.95
) -> Table:
    """Of each pair of continuous items in a `MixedNetwork`, given all the other items.

    It is interaction_ij / sqrt(precision_i precision_j), in any units.
    """
    own, theta = thetas_in(model, draws, group)
    layout = own.layout
    if len(layout.continuous) < 2:
        raise InputError(
            "Partial correlations are of two continuous items, which this model lacks."
        )
    first, second = np.triu_indices(len(layout.continuous), 1)
    places, precisions = layout.continuous_scores, theta[:, layout.precisions]
    values = theta[:, layout.link_places[places[first], places[second]]]
    values = values / np.sqrt(precisions[:, first] * precisions[:, second])
    names = np.array(own.items)[layout.continuous]
    rows = [f"{one}:{other}" for one, other in zip(names[first], names[second], strict=True)]
    return summarized(rows, values, level, draws, "Partial correlations of the continuous items.")


def spin_coding(model: Model | Fit, draws: Draws) -> Draws:
    """The draws of an `IsingNetwork`, or a `Joint` of them, for answers coded -1/+1."""
    groups = thetas_by_group(model, draws)
    own = next(iter(groups.values()))[0]
    if set(own.sizes) != {2}:
        raise InputError("-1/+1 coding is for yes/no answers, and this model has rating scales.")
    count, thetas = len(own.items), np.array([theta for _, theta in groups.values()])
    couplings = thetas[..., count:] / 4
    each = {
        "threshold": thetas[..., :count] / 2 + couplings @ ends_of(count),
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
