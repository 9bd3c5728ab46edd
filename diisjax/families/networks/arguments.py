"""What a term may look at, and statnet's ways of spelling arguments."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from diisjax.columns import codes
from diisjax.columns.categories import Categories, categories
from diisjax.columns.column import Column, Factor, plain_values
from diisjax.columns.spelling import alphabetical_rank, in_default_order, listed
from diisjax.families.networks.space import firsts_of
from diisjax.formulas import functions
from diisjax.formulas.calls import Argument, as_tuple
from diisjax.formulas.expressions import Expression
from diisjax.formulas.functions import evaluate
from diisjax.inputs import checks, graphs, labels
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import Floats, GraphLike, TableLike

UNSET: Any = object()  # NULL is a value in statnet: it picks every level.
_MOST_DECAY = 20
_MOST_LEVELS = 500  # In one term. More are nearly always a number that was taken for a factor.


@dataclasses.dataclass(frozen=True)
class Network:
    nodes: Sequence[Any]
    directed: bool
    attributes: Mapping[Any, Any]
    matrices: Mapping[Any, Any]
    names: labels.Names = None  # By which labelled matrices are matched.
    ties: sparse.csr_array | None = dataclasses.field(default=None, kw_only=True)  # Those seen.
    modes: np.ndarray | None = None  # 0 or 1 for each node of a two-mode network.
    unseen: sparse.csr_array | None = None
    # If it is fitted together with others: the nodes of all, and where its own begin among them.
    pool: "Pool | None" = dataclasses.field(default=None, kw_only=True)
    first_in_pool: int = dataclasses.field(default=0, kw_only=True)
    # The levels that terms have asked for. Their labels do not show the baselines.
    levels_seen: set[tuple[str, ...]] = dataclasses.field(default_factory=set, kw_only=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        """Of the networks that it consists of."""
        return (len(self.nodes),)

    @property
    def own_size(self) -> np.ndarray:
        """For each node, that of its network."""
        return np.repeat(self.sizes, self.sizes)

    @property
    def everyone(self) -> "Network":
        """The nodes from which its levels are learned."""
        return self if self.pool is None else self.pool.everyone

    def own_part(self, values: np.ndarray) -> np.ndarray:
        """Of values for `everyone`."""
        return values[self.first_in_pool : self.first_in_pool + len(self.nodes)]

    def by_network(self, pairs: sparse.csr_array, dtype: type = np.int8) -> Floats:
        """As `matrix` gives it."""
        cells = pairs.tocoo()
        table: np.ndarray = np.zeros((len(self.nodes), max(self.sizes)), dtype)
        table[cells.row, cells.col - firsts_of(self.sizes)[cells.row]] = cells.data
        return table

    def attribute(self, name: Argument) -> list[object]:
        """Its values as they were given, which may be missing."""
        if name == "vertex.names" and name not in self.attributes:
            return list(self.nodes)
        if name not in self.attributes:  # A spreadsheet's header may be in another case.
            alike = [key for key in self.attributes if str(key).casefold() == str(name).casefold()]
            name = alike[0] if len(alike) == 1 else name
        if name not in self.attributes:
            known = ", ".join(map(str, self.attributes)) or "none"
            raise InputError(f"The nodes have no attribute {name!r}. They have: {known}.")
        values = plain_values(self.attributes[name])
        if len(values) != len(self.nodes):
            raise InputError(f"{name!r} has {len(values)} values for {len(self.nodes)} nodes.")
        return values

    def _column(self, name: Argument, mode: int | None) -> Column:
        """An attribute or an expression of attributes, for the nodes of one mode or for all."""
        nodes = np.flatnonzero(self.members(mode)).tolist()
        if isinstance(name, Expression):
            column = evaluate(name, lambda variable: self._column(variable, mode))
            if len(column) != len(nodes):
                raise InputError(f"~{name} must give one value for each node.")
            is_absent = column.is_missing
        else:
            given = self.attribute(name)
            column = Column.of([given[node] for node in nodes], f"The attribute {name!r}")
            is_blank = column.has_levels and column.by_level([not x.strip() for x in column.levels])
            is_absent = column.is_missing | (is_blank == 1)
        for place in np.flatnonzero(is_absent)[:1]:
            raise InputError(
                f"Node {self.nodes[nodes[place]]!r} has a missing value for {joined(name)!r}. "
                "Fill it in, or drop the node."
            )
        return column

    def members(self, mode: int | None) -> np.ndarray:
        return np.ones(len(self.nodes), bool) if mode is None else np.asarray(self.modes == mode)

    def numbers(self, name: Argument, mode: int | None = None) -> np.ndarray:
        """0 for the nodes of the other mode, which need not have the attribute."""
        if self.pool is not None:
            return self.own_part(self.pool.numbers(name, mode))
        if len(as_tuple(name)) > 1:
            raise InputError(f"It takes one attribute, not {len(as_tuple(name))}.")
        column, values = self._column(as_tuple(name)[0], mode), np.zeros(len(self.nodes))
        what = f"The attribute {joined(name)!r}"
        try:
            found = functions.numbers(column)
        except InputError as error:
            raise InputError(
                f"{what} must hold numbers, but {error} For categories, use nodefactor or "
                "nodematch."
            ) from None
        values[self.members(mode)] = checks.numeric(what, found, 1)
        codes.warn_among_measurements(what, found)
        return values

    def _categories(self, name: Argument, mode: int | None) -> Categories:
        column, what = self._column(name, mode), f"the attribute {joined(name)!r}"
        if column.kind == "factor" and not isinstance(name, Expression):
            declared = column.occurring_levels()
            default = in_default_order(declared)
            column = column.with_levels(Factor("text", tuple(default)))
            if default != declared:
                notice(
                    f"The levels of {what} are taken in sorted order ({listed(default)}), where "
                    f"statnet would follow their declared one ({listed(declared)}). For that, "
                    f"declare it as ordered, or in a term write ~factor({name}) in its place."
                )
        return categories(what, column)

    def levels(self, attr: Argument, mode: int | None = None) -> Categories:
        """The levels in order, and each node's place among them: -1 in the other mode."""
        if self.pool is not None:
            names, of_all = self.pool.levels(attr, mode)
            self.levels_seen.add(tuple(names))
            return Categories(names, self.own_part(of_all))
        found = [self._categories(name, mode) for name in as_tuple(attr)]
        if len(found) > 1:
            texts = zip(*(np.array(own.levels)[own.places] for own in found), strict=True)
            found = [_combined(joined(attr), list(texts))]
        places = np.full(len(self.nodes), -1, np.int32)
        places[self.members(mode)] = found[0].places
        self.levels_seen.add(tuple(found[0].levels))
        return Categories(found[0].levels, places)

    def _from_graph(self, what: str, other: GraphLike, attribute: str | None) -> Floats:
        """Its ties, or one of their attributes."""
        other = other.to_networkx() if hasattr(other, "to_networkx") else other
        found, matrix = graphs.read_graph(other, is_covariate=True), np.zeros((len(other),) * 2)
        place = {node: k for k, node in enumerate(other)}
        for tail, head, about in other.edges(data=True):
            if attribute is not None and attribute not in about:
                raise InputError(f"{what} has a tie from {tail!r} that has no {attribute!r}.")
            value = 1 if attribute is None else checks.numeric(what, about[attribute], 0)
            matrix[place[tail], place[head]] = value
            if not other.is_directed():
                matrix[place[head], place[tail]] = value
        order = labels.order(what.lower(), graphs.names_for(found, self.names), self.names)
        return matrix if order is None else matrix[np.ix_(order, order)]

    def matrix(self, name: Argument, attribute: str | None = None) -> np.ndarray:
        """[nodes, the nodes of the largest network]"""
        if name not in self.matrices:
            raise InputError(
                f"It needs a matrix named {name!r}. "
                f"Pass edge_covariates={{{name!r}: matrix}}, "
                f"or store it as graph.graph[{name!r}]."
            )
        what, table, count = f"The matrix {name!r}", self.matrices[name], len(self.nodes)
        if graphs.is_graph(table):
            table = self._from_graph(what, table, attribute)
        elif self.modes is not None and not isinstance(table, Mapping):
            table = self._from_two_modes(what, table)
        matrix = graphs.square(what, labels.both_axes_by_name(what.lower(), table, self.names))
        if len(matrix) != count:
            raise InputError(f"{what} has shape {matrix.shape}, but there are {count} nodes.")
        codes.warn_among_measurements(what, matrix, negative_only=True)
        if not self.directed and not np.allclose(matrix, matrix.T, atol=0):
            raise InputError(f"{what} must be symmetric, as the network is undirected.")
        return matrix

    def _from_two_modes(self, what: str, table: TableLike) -> Any:
        """A table with a row for each node of the first mode, and a column for the second's."""
        sides = [np.flatnonzero(self.members(mode)) for mode in (0, 1)]
        if getattr(table, "shape", np.shape(table) if isinstance(table, list) else None) != tuple(
            map(len, sides)
        ):
            return table
        for axis, side in enumerate(sides):
            wanted = self.names and [self.names[node] for node in side.tolist()]
            places = labels.order(what.lower(), labels.along(table, axis), wanted)
            sides[axis] = side if places is None else side[np.argsort(places)]
        matrix = np.zeros((len(self.nodes),) * 2)
        matrix[np.ix_(*sides)] = checks.numeric(what, table, 2)
        return matrix + matrix.T


class Pool:
    """The nodes of several networks, as one without ties. Each attribute is read only once."""

    def __init__(self, networks: Sequence[Network]) -> None:
        names = dict.fromkeys(name for net in networks for name in net.attributes)
        attributes: dict[object, list[object]] = {name: [] for name in names}
        for net in networks:
            for name, values in attributes.items():
                own = plain_values(net.attributes.get(name, ()))
                values += own if len(own) == len(net.nodes) else [None] * len(net.nodes)
        modes = [net.modes for net in networks if net.modes is not None]
        self.networks = networks
        self.everyone = Network(
            [node for net in networks for node in net.nodes],
            networks[0].directed,
            attributes,
            {},
            modes=np.concatenate(modes) if modes else None,
        )
        self.levels = functools.cache(self.everyone.levels)
        self.numbers = functools.cache(self.everyone.numbers)


def pooled(networks: Sequence[Network]) -> list[Network]:
    """Each with the levels of all."""
    if len(networks) == 1:
        return [dataclasses.replace(networks[0], levels_seen=set())]
    pool, stops = Pool(networks), np.cumsum([len(net.nodes) for net in networks]).tolist()
    return [
        dataclasses.replace(net, pool=pool, first_in_pool=stop - len(net.nodes), levels_seen=set())
        for net, stop in zip(networks, stops, strict=True)
    ]


def _combined(name: str, rows: list[tuple[str, ...]]) -> Categories:
    """Several attributes as one, whose levels statnet spells with dots and sorts as text."""
    spelled = {row: ".".join(row) for row in rows}
    levels = sorted(set(spelled.values()), key=alphabetical_rank)
    if len(levels) < len(spelled):
        raise InputError(f"Two levels of {name} would be spelled alike. Take the dots out of them.")
    places = {level: place for place, level in enumerate(levels)}
    return Categories(levels, np.array([places[spelled[row]] for row in rows], np.int32))


def joined(attr: Argument) -> str:
    """As statnet spells attributes in a label."""
    spell = lambda one: str(one).replace(" ", "") if isinstance(one, Expression) else str(one)  # noqa: E731
    return ".".join(map(spell, as_tuple(attr)))


def whole_numbers(name: str, value: Argument, least: int) -> list[int]:
    values = as_tuple(value)
    if not all(isinstance(v, float) and v.is_integer() and least <= v < 2**31 for v in values):
        raise InputError(f"{name} takes whole numbers from {least} up, not {value!r}.")
    check_count(name, len(values))
    return [int(v) for v in values]


def check_count(what: str, count: int, most: int = _MOST_LEVELS) -> None:
    """Called before the tables are made, which could take gigabytes."""
    if count > most:
        raise InputError(
            f"{what} would give {count:,} parameters; the most is {most:,}. Pick some levels with "
            "levels=, or use nodecov for a number."
        )


def flag(name: str, value: Argument) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be TRUE or FALSE, not {value!r}.")
    return value


def number(name: str, value: Argument, least: float, most: float) -> float:
    if not isinstance(value, float) or not least <= value <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}.")
    return value


def one_of(name: str, value: Argument, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return str(value)


def decay_of(value: Argument) -> float:
    return number("The decay", value, 0, _MOST_DECAY)


def geometric(decay: float, counts: np.ndarray) -> np.ndarray:
    """e^decay (1 - (1 - e^-decay)^count): each further one adds less than the last."""
    return math.exp(decay) * (1 - (-math.expm1(-decay)) ** counts)
