"""A model that is given by one row's density alone."""

import math
from collections.abc import Callable, Mapping
from typing import Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.models import checks
from diisjax.models.abilities import Pointwise, Quadrature, SelfStarting
from diisjax.models.base import FEW_LANES, MANY_LANES, Step, Traits
from diisjax.models.functions import Function, Params
from diisjax.models.laws import Priors, Program
from diisjax.models.own import rules
from diisjax.models.own.parameters import own_prior
from diisjax.models.own.spaces import Space, read_space
from diisjax.models.own.survey import Survey, survey
from diisjax.models.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.blocks import Team
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for, on_host, stage
from diisjax.runtime.types import Floats, Ints, Real

_LEVELS = (16, 24, 32, 48, 64, 96, 128, 256, 512, 1024, 4096)
_TRACED_LEVELS = (128, 48, 24)  # Where no error can be read, the first that is affordable.
_MOST_NODES = 2**16  # Of one row.
_MOST_NODES_A_ROW = 2**11  # Beyond those, simulating the rows is cheaper.
_AIM = 0.005  # For the sd of the error in log C.
_AT_ONCE = 2**20  # Terms.
_LEAST_MOVES = 3  # In a step.


def _groups(covariates: PyTree, rows: int) -> tuple[Ints, ...]:
    """Rows with equal covariates share a normalizer. A row of each group, each row's, and sizes."""
    leaves = jax.tree.leaves(covariates)
    if is_traced(leaves):
        return np.arange(rows), np.arange(rows), np.ones(rows, int)
    table = np.column_stack([np.zeros(rows), *(leaf.reshape(rows, -1) for leaf in leaves)])
    return tuple(part.ravel() for part in np.unique(table, True, True, True, axis=0)[1:])


def _read_covariates(covariates: PyTree, rows: int) -> PyTree:
    def read(given: Floats) -> Floats:
        numbers = checks.numeric("covariates", given, None)
        if numbers.ndim == 0 or len(numbers) != rows:
            raise InputError(
                f"covariates need an entry for each of the {rows} rows, not shape {numbers.shape}."
            )
        is_index = numpy_for(given).asarray(given).dtype.kind in "iub"
        return numbers.astype(int) if is_index else numbers

    if isinstance(covariates, Mapping):
        return {name: read(column) for name, column in covariates.items()}
    return None if covariates is None else read(covariates)


@stage("level")
def _totals(model: "Unnormalized", theta: Array, level: int) -> Array:
    return model.replaced(level=level).log_normalizer(theta)


@stage(light=lambda model: len(model.members) <= 1000)
def _frames(model: "Unnormalized") -> rules.Frame:
    own = jax.tree.map(jnp.asarray, model)

    def one(k: Array) -> rules.Frame:
        return rules.place(own.space, own.of_row(own.first_guess, k), own.rows[k], own.rows)

    return lax.map(one, own.members, batch_size=min(len(own.members), 256))


class Unnormalized(Quadrature, SelfStarting, Pointwise):
    """Independent rows, from their density without its normalizer.

    That is summed or integrated where a row is small, and else simulated.

    Args:
        data: an array with a row for each observation. A single large object is `data[None]`.
        log_f: `log_f(params, row)`, or with covariates `log_f(params, row, its_covariates)`: one
            number. It must be traceable by JAX, and differentiable in `params`.
        prior: a NumPyro distribution for each parameter, or a NumPyro model.
        support: of a row's values. One of NumPyro's `constraints` (`real`, `positive`, `interval`,
            `circular`, `sphere`, `simplex`, `boolean`, `integer_interval`, `nonnegative_integer`),
            or "permutation".
        covariates: an array with an entry for each row, or a dict of such arrays.
    """

    rows: Floats
    covariates: PyTree
    log_f: Function
    space: Space
    prior: Prior
    observed: Floats
    first_guess: Floats
    elsewhere: Real
    scale: Real  # Of the simulator's moves.
    members: Ints  # A row of each group that shares a normalizer,
    repeats: Ints  # and the group's size.
    frames: rules.Frame | None
    level: int = eqx.field(static=True)  # Of the rule; 0 if none is both affordable and accurate.
    is_affine: bool = eqx.field(static=True)

    def __init__(
        self,
        data: Floats,
        log_f: Callable[..., Array],
        prior: Priors | Program,
        support: object,
        covariates: PyTree = None,
    ) -> None:
        rows = checks.numeric("data", data, None)
        if not rows.ndim or not rows.size:
            raise InputError("data must have a row for each observation, and one at least.")
        if not callable(log_f):
            raise InputError(f"log_f must be a function, not {type(log_f).__name__}.")
        self.space = read_space(support, rows.shape[1:])
        if not is_traced(rows) and not (inside := self.space.contains(rows)).all():
            raise InputError(
                f"Row {inside.argmin()} of the data, {rows[inside.argmin()]}, is outside the "
                f"support or on its edge ({np.sum(~inside)} rows are). Mend the data, or widen "
                f"the support."
            )
        self.rows = rows = rows.astype(self.space.dtype)
        self.covariates = _read_covariates(covariates, len(rows))
        example = (
            rows[0],
            *[jax.tree.map(lambda x: x[0], self.covariates)] * (covariates is not None),
        )
        example = jax.tree.map(jnp.asarray, example)
        self.prior, self.first_guess = own_prior(
            prior, None, lambda params: log_f(params, *example)
        )
        params = self.prior.unpack(self.first_guess)
        try:
            self.log_f = Function.of("log_f", log_f, params, *example)
        except KeyError as error:
            raise InputError(
                f"log_f asks for {error}, but the prior has: {', '.join(params)}."
            ) from None
        if shape := self.log_f.shape(params, *example):
            raise InputError(f"log_f must return one number for a row, not shape {shape}. Sum it.")
        self.members, _, self.repeats = _groups(self.covariates, len(rows))
        self.observed, self.elsewhere, self.scale = rows.ravel() * 1.0, 0.0, 1.0
        self.frames, self.level, self.is_affine = None, 0, False
        self._settle(on_host(survey(self.replaced())))

    def _settle(self, found: Survey) -> None:
        if not is_traced(found):
            self._check(found)
            self.is_affine = bool(found.is_affine)
        self.first_guess, self.elsewhere, self.scale = found.guess, found.elsewhere, found.scale
        self.observed = on_host(self._summarize(self.rows))
        if not self._affordable(_LEVELS):
            return
        if rules.follows_mass(self.space):
            self.frames = on_host(_frames(self.replaced()))
        self.level = self._level(found.nearby)

    def _check(self, found: Survey) -> None:
        at = ", ".join(f"{k}={np.round(v, 3)}" for k, v in self.prior.unpack(found.guess).items())
        if not found.is_finite.all():
            raise InputError(
                f"log_f is NaN or infinite for row {found.is_finite.argmin()} of the data, at {at} "
                "and wherever else it was tried. Check it on that row, and the priors' ranges."
            )
        if not found.is_defined:
            raise InputError(
                f"log_f is NaN for some rows in the support, at {at}. Narrow the support, or "
                "return -inf where the density is 0."
            )
        if not found.falls:
            raise InputError(
                f"The density cannot be normalized at {at}: it does not fall away far from the "
                "data. Look for a wrong sign or a missing term in log_f, or narrow the support."
            )

    def _affordable(self, levels: tuple[int, ...]) -> list[int]:
        most = min(
            _MOST_NODES, (_MOST_NODES + _MOST_NODES_A_ROW * len(self.rows)) / len(self.members)
        )
        return [
            level for level in levels if rules.count(self.space, self.rows.shape[1:], level) <= most
        ]

    def _level(self, nearby: Floats) -> int:
        """The first whose sums agree with those of the next."""
        if rules.is_whole(self.space):
            return 1
        if is_traced(nearby):
            return next(iter(self._affordable(_TRACED_LEVELS)), 0)
        levels = self._affordable(_LEVELS[:-1])
        last = np.asarray(_totals(self.replaced(), cast(Array, nearby), levels[0]))
        for level, finer in zip(levels, _LEVELS[1:], strict=False):
            totals = np.asarray(_totals(self.replaced(), cast(Array, nearby), finer))
            if np.std(totals - last) < _AIM and np.abs(totals - last).max() < 4 * _AIM:
                return level
            last = totals
        return 0

    def of_row(self, theta: Array, index: Ints) -> Callable[[Array], Array]:
        """log f, with the covariates of that row of the data."""
        own = jax.tree.map(lambda column: jnp.asarray(column)[index], self.covariates)
        params: Params = self.prior.unpack(theta)
        return lambda row: self.log_f(params, row, *[own] * (own is not None)).astype(float)

    def log_densities(self, theta: Array, rows: Floats, which: Array | None = None) -> Array:
        if which is not None:
            return jax.vmap(lambda k, row: self.of_row(theta, k)(row))(which, rows)
        given, params = [self.covariates] * (self.covariates is not None), self.prior.unpack(theta)
        return jax.vmap(lambda *row: self.log_f(params, *row))(rows, *given).astype(float)

    def _summarize(self, rows: Floats) -> Floats:
        if not self.is_affine:
            return rows.ravel() * 1.0
        return jax.grad(lambda theta: self.log_densities(theta, rows).sum())(self.first_guess)

    @property
    def is_exponential(self) -> bool:
        return self.is_affine

    @property
    def is_linear(self) -> bool:
        return self.is_affine

    @property
    def statistic_names(self) -> tuple[str, ...]:
        if self.is_affine:
            return tuple(f"statistic of {c}" for p in self.prior.parameters for c in p.columns)
        return tuple(f"data[{index}]" for index in range(self.rows.size))

    @property
    def data(self) -> Floats:
        return self.rows

    @property
    def _moves(self) -> int:
        return max(math.prod(self.rows.shape[1:]), _LEAST_MOVES)

    @property
    def traits(self) -> Traits:
        cost = self._moves * (0.02 * len(self.rows) + 0.002 * self.rows.size)
        return Traits(cost, MANY_LANES if cost < 200 else FEW_LANES, 1024, has_extremes=False)

    def describe(self) -> str:
        return f"{len(self.rows)} rows of shape {self.rows.shape[1:]}"

    def guess(self) -> Array:
        return jnp.asarray(self.first_guess)

    def prepared(self, key: rng.Key, team: Team) -> tuple[Self, Real]:
        return self, self.elsewhere

    def choices(self) -> dict[str, Floats]:
        return {}

    def natural(self, theta: Array) -> Array:
        return theta if self.is_affine else self.prior.ranges.unconstrain(theta)

    def energy(self, eta: Array, statistics: Floats) -> Array:
        if self.is_affine:
            return eta @ statistics
        rows = statistics.reshape(self.rows.shape).astype(self.rows.dtype)
        return self.log_densities(self.prior.ranges.constrain(eta)[0], rows).sum()

    @property
    def sum_terms(self) -> float:
        each = rules.count(self.space, self.rows.shape[1:], self.level)
        return each * len(self.members) if self.level else math.inf

    def finer(self) -> Self:
        return self.replaced(level=self.level * 3 // 2)

    def _log_sums(self, theta: Array) -> Array:
        """[groups, points]"""

        def of_group(group: tuple[Ints, rules.Frame | None]) -> Array:
            rule = rules.nodes(self.space, jnp.asarray(self.rows)[0], self.level, group[1])
            terms = jax.vmap(
                lambda one: rules.log_terms(self.of_row(one, group[0]), rule), out_axes=1
            )
            return jax.nn.logsumexp(terms(theta), 0)

        groups, parts = (self.members, self.frames), self.sum_terms * len(theta) / _AT_ONCE
        if parts <= 1:
            return jax.vmap(of_group)(groups)
        batch = math.ceil(len(self.members) / parts)
        return lax.map(jax.checkpoint(of_group), groups, batch_size=batch)

    def log_normalizer(self, theta: Array) -> Array:
        """Less the part of log f(data) that the energy leaves out."""
        total = jnp.asarray(self.repeats) @ self._log_sums(theta)
        if not self.is_affine:
            return total
        whole = self.log_densities(self.guess(), self.rows).sum()
        return total - (whole - self.first_guess @ self.observed)

    def row_log_likelihoods(self, theta: Array, log_c: Array) -> Array | None:
        own = self.log_densities(theta, self.rows)
        if self.level:
            return own - self._log_sums(theta[None])[_groups(self.covariates, len(own))[1], 0]
        return own - log_c / len(own) if len(self.members) == 1 else None

    def initial(self, key: rng.Key, start: Array) -> Array:
        return jnp.broadcast_to(self.rows, (self.lanes, *self.rows.shape))

    def kernel(self, theta: Array) -> Step:
        """Barker's rule, which for two values is Gibbs's, and never flips them in lockstep."""
        data, lanes = jnp.asarray(self.rows), (self.lanes, len(self.rows))
        log_f, numbers = jax.vmap(self.log_densities), jnp.arange(math.prod(lanes)).reshape(lanes)

        def step(key: rng.Key, state: Array) -> Array:
            def advance(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                own, place = rng.fold_in(key, index), index % data[0].size

                def move(number: Array, row: Array) -> tuple[Array, Real]:
                    return self.space.move(rng.fold_in(own, number), row, place, self.scale, data)

                moved, log_ratios = jax.vmap(jax.vmap(move))(numbers, carry[0])
                heights = log_f(theta, moved)
                odds = jnp.exp((carry[1] - heights - log_ratios).astype(jnp.float32))
                accept = rng.uniform32(own, lanes) * (1 + odds) < 1
                rows = jnp.where(accept.reshape(lanes + (1,) * (data.ndim - 1)), moved, carry[0])
                return rows, jnp.where(accept, heights, carry[1])

            return lax.fori_loop(0, self._moves, advance, (state, log_f(theta, state)))[0]

        return step

    def statistics(self, state: Array) -> Array:
        return jax.vmap(lambda rows: jnp.asarray(self._summarize(rows)))(state)

    def realize(self, state: Array) -> Array:
        return state
