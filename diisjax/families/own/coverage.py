"""The mass that a sum or a quadrature rule leaves out: in the tails, and where the data lies.

Two rules that agree can both stop short of a heavy tail, or both step over a narrow bump. So the
rule that checks another also looks far beyond its own range, and at rows of the data.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diisjax.families.own import rules
from diisjax.families.own.rules import Frame, LogF, Nodes
from diisjax.families.own.spaces import Circle, Integers, RowSpace
from diisjax.priors.programs.sites import wrapped
from diisjax.runtime import linalg

_PROBED_ROWS = 32  # Chosen for lying far apart, and as many again at even steps through the data.
# How far the tails are followed, in ranges of the rule. That is a third of a tail that falls like
# y^-1.1, and is still short of where powers of whole numbers overflow.
_FARTHER = 100.0
_TAIL_NODES = {1: 256, 2: 48, 3: 20}  # Along each axis. Only the order of the mass matters.
_UNRESOLVED = math.log(100)  # A row that is this much likelier than the nearest node is missed.


class Probes(NamedTuple):
    tails: Nodes
    data: Nodes  # Rows of the data, each with the weight that a node there would have.
    nearest: Array  # For each of those, its nearest node of the rule.


def distant_rows(space: RowSpace, rows: Array) -> Array:
    """The numbers of some rows that meet every cluster of the data. The first two are extremes.

    Each of the first half is the row that lies farthest from all that were chosen before it.
    """
    points = rules.on_line(space, rows)
    points = (points - points.mean(0)) / (points.std(0) + linalg.TINY)

    def choose(distances: Array, index: Array) -> tuple[Array, Array]:
        chosen = distances.argmax()
        own = ((points - points[chosen]) ** 2).sum(1)
        return jnp.where(index == 0, own, jnp.minimum(distances, own)), chosen

    count = min(_PROBED_ROWS, max(len(rows), 2))
    farthest = lax.scan(choose, (points**2).sum(1), jnp.arange(count))[1]
    return jnp.append(farthest, np.linspace(0, len(rows) - 1, count).astype(int))


def _tails(space: RowSpace, shape: tuple[int, ...], white: Array, frame: Frame) -> Nodes:
    """A coarse rule for what lies outside the box of the rule's own nodes, which are `white`."""
    low, high = white.min(0), white.max(0)
    end, axes = jnp.arcsinh(_FARTHER * jnp.abs(white).max()), white.shape[1]
    t = rules.grid(np.linspace(-1, 1, _TAIL_NODES[axes]), axes) * end
    log_volumes = jnp.log(jnp.cosh(t) * 2 * end / (_TAIL_NODES[axes] - 1)).sum(1)
    points = frame.mean + jnp.sinh(t) @ frame.factor.T
    points = jnp.round(points) if isinstance(space, Integers) else points
    own = _whitened(points, frame)
    is_outside = jnp.any((own < low - 1e-9) | (own > high + 1e-9), 1)
    log_volumes += jnp.log(jnp.diagonal(frame.factor)).sum()
    return rules.at_points(space, shape, points, jnp.where(is_outside, log_volumes, -jnp.inf))


def _whitened(points: Array, frame: Frame) -> Array:
    return (points - frame.mean) @ linalg.invert_lower(frame.factor).T


def probes(space: RowSpace, rule: Nodes, frame: Frame | None, rows: Array) -> Probes:
    """`rows` are some of the data. Without a `frame`, the support is bounded and has no tails."""
    shape, points = rows.shape[1:], rules.on_line(space, rows)
    nodes, own = rule.points, wrapped(points) if isinstance(space, Circle) else points
    tails = jax.tree.map(lambda part: part[:0], rule)
    if frame is not None:
        if isinstance(space, Integers):  # Their rule runs along the axes.
            frame = frame._replace(factor=jnp.diag(jnp.linalg.norm(frame.factor, axis=1)))
        nodes, own = _whitened(nodes, frame), _whitened(points, frame)
        tails = _tails(space, shape, nodes, frame)
    distances = ((own[:, None] - nodes) ** 2).sum(2)
    nearest = jnp.where(rule.log_weights > -jnp.inf, distances, jnp.inf).argmin(1)
    return Probes(tails, rules.at_points(space, shape, points, rule.log_volumes[nearest]), nearest)


def log_missed(log_f: LogF, terms: Array, found: Probes) -> Array:
    """Roughly the log of the mass that the rule's own `terms` leave out."""
    tails, at_data = rules.log_terms(log_f, found.tails), rules.log_terms(log_f, found.data)
    unresolved = jnp.where(at_data > terms[found.nearest] + _UNRESOLVED, at_data, -jnp.inf)
    overflowed = jnp.isposinf(tails)  # As log(cosh(y)) does, far out. It shows no mass.
    return jax.nn.logsumexp(jnp.append(jnp.where(overflowed, -jnp.inf, tails), unresolved.max()))
