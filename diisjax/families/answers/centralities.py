"""How central each item is in its network, with the posterior's uncertainty.

Closeness and betweenness follow Opsahl, Agneessens and Skvoretz (2010, "Node centrality in weighted
networks"), and bridge strength Jones, Ma and McNally (2021, "Bridge centrality").
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.columns.spelling import listed
from diisjax.families.answers.edges import edges_of, ends_of, has_sign, thetas_in
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.modelling.model import Model
from diisjax.results.estimates import summarized
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import stage
from diisjax.runtime.tables import Table
from diisjax.runtime.types import Floats, certain

# Each measure, and its name in a sentence.
MEASURES = {
    "strength": "strength",
    "influence": "expected influence",
    "closeness": "closeness",
    "betweenness": "betweenness",
    "bridge": "bridge strength",
}
_AT_ONCE = 16  # Draws. More would not stay in the processor's cache.


@stage("items", light=False)
def _along_paths(edges: Floats, items: int) -> tuple[Array, Array]:
    """Closeness and betweenness, [draws, items]. An edge's length is 1 over its absolute weight.

    The distances come from Floyd and Warshall's algorithm. The weights are continuous, so each
    pair has one shortest path, and an item lies on it if going through it is no longer.
    """
    is_other = ~np.eye(items, dtype=bool)
    pairs = np.zeros((items, items), int)
    pairs[np.triu_indices(items, 1)] = np.arange(edges.shape[1])

    def of_draw(weights: Array) -> tuple[Array, Array]:
        def through(item: Array, distances: Array) -> Array:
            return distances[item][:, None] + distances[item]

        lengths = jnp.where(is_other, 1 / jnp.abs(weights)[pairs + pairs.T], 0)
        distances = lax.fori_loop(
            0, items, lambda k, old: jnp.minimum(old, through(k, old)), lengths
        )

        def paths_through(item: Array) -> Array:
            is_on_path = through(item, distances) < distances * (1 + 1e-12)
            others = np.arange(items) != item
            return jnp.sum(is_on_path & others & others[:, None]) / 2

        return 1 / distances.sum(1), lax.map(paths_through, jnp.arange(items))

    return lax.map(of_draw, edges, batch_size=_AT_ONCE)


@dataclasses.dataclass(frozen=True, repr=False)
class Centrality:
    """Draws, [n, items], of each measure.

    `strength` is the sum of an item's absolute edges, and `influence` the sum with their signs.
    With 1 over the size of its weight as an edge's length, `closeness` is 1 over the sum of an
    item's distances, and 0 if it cannot reach some other. `betweenness` counts the shortest paths
    that pass through it. `bridge` is the part of its strength that leads to other sets of items.
    """

    items: tuple[str, ...]
    strength: Floats
    influence: Floats
    draws: Draws
    edges: Floats | None = None
    bridge: Floats | None = None
    measures: tuple[str, ...] = ("strength", "influence")

    @functools.cached_property
    def _of_paths(self) -> tuple[Floats, Floats]:
        return jax.tree.map(np.asarray, _along_paths(certain(self.edges), len(self.items)))

    @property
    def closeness(self) -> Floats:
        return self._of_paths[0]

    @property
    def betweenness(self) -> Floats:
        return self._of_paths[1]

    def values_of(self, measure: str) -> Floats:
        if measure not in MEASURES:
            raise InputError(f"measure must be one of {listed(MEASURES)}, not {measure!r}.")
        if (values := getattr(self, measure)) is None:
            raise InputError("Bridge strength needs sets of items. Pass sets= to centrality.")
        return values  # type: ignore[no-any-return]

    def summary(self, level: float = 0.95) -> Table:
        rows = [f"{name}[{item}]" for name in self.measures for item in self.items]
        values = np.column_stack([self.values_of(name) for name in self.measures])
        *first, last = (MEASURES[name] for name in self.measures)
        caption = " and ".join(filter(None, [", ".join(first), last])).capitalize()
        return summarized(rows, values, level, self.draws, f"{caption}.")

    def exceeds(self, measure: str = "strength") -> Table:
        """The probability that the row's item is more central than the column's."""
        values = self.values_of(measure)
        columns = {item: np.mean(values > values[:, [k]], 0) for k, item in enumerate(self.items)}
        caption = f"The probability that the row's {measure} exceeds the column's."
        return Table(self.items, columns, caption, dict.fromkeys(self.items, 2))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def _set_numbers(sets: Mapping[str, Collection[str]], items: Sequence[str]) -> np.ndarray:
    """Of each item, and NaN for one that is in no set."""
    if not isinstance(sets, Mapping) or len(sets) < 2:
        raise InputError("sets must be a dict of at least two lists of items.")
    numbers = dict.fromkeys(items, np.nan)
    for number, members in enumerate(sets.values()):
        for item in [members] if isinstance(members, str) else map(str, members):
            if item not in numbers:
                raise InputError(f"sets names {item!r}, and the items are {listed(items, 64)}.")
            if not np.isnan(numbers[item]):
                raise InputError(f"sets names {item!r} twice. An item can be in only one.")
            numbers[item] = number
    return np.array(list(numbers.values()))


def centrality(
    model: Model | Fit,
    draws: Draws,
    group: str | None = None,
    *,
    measures: Sequence[str] = ("strength", "influence"),
    sets: Mapping[str, Collection[str]] | None = None,
) -> Centrality:
    """How central each item is. An edge of a nominal item has no sign, and adds to no influence.

    Args:
        model: a questionnaire, a `Joint` of them, or the fit of either.
        draws: from its posterior.
        group: the name of a data set in a `Joint`.
        measures: those that the summary and the plot show, of "strength", "influence", "closeness"
            and "betweenness".
        sets: lists of items by name, such as the symptoms of two disorders. With them, "bridge" is
            shown too. An item that is in none, such as a covariate, is part of no bridge.
    """
    own, theta = thetas_in(model, draws, group)
    edges, ends, bridge = edges_of(own, theta), ends_of(len(own.items)), None
    shown = (measures,) if isinstance(measures, str) else tuple(measures)
    if sets is not None:
        first, second = _set_numbers(sets, own.items)[np.array(np.triu_indices(len(own.items), 1))]
        bridge = np.abs(edges) * (np.abs(first - second) > 0) @ ends
        shown = tuple(dict.fromkeys([*shown, "bridge"]))
    strength, influence = np.abs(edges) @ ends, edges * has_sign(own) @ ends
    found = Centrality(own.items, strength, influence, draws, edges, bridge, shown)
    for measure in shown:
        found.values_of(measure)
    return found
