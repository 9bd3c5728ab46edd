"""A model that is given by one row's density alone."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from diisjax.families.own import coverage, row_moves, rules
from diisjax.families.own.forms import RowByRow
from diisjax.families.own.parameters import inside, own_prior, without_derivative
from diisjax.families.own.rule_choice import NO_RULE, Rule, Summands
from diisjax.families.own.spaces import Integers, Reals, RowSpace, read_space
from diisjax.families.own.survey import Survey, survey
from diisjax.inputs import checks
from diisjax.modelling.model import FEW_LANES, MANY_LANES, Model, Traits
from diisjax.modelling.parts import (
    Display,
    ExactSum,
    Identity,
    Joining,
    Preparation,
    Step,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import Priors, Program
from diisjax.priors.functions import Function, Params
from diisjax.priors.prior import Prior
from diisjax.runtime import rng
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for, on_host, stage
from diisjax.runtime.types import Floats, Ints, Real

_AT_ONCE = 2**20  # Terms.
_PROBES = 512  # About how many terms the search for missed mass adds to each group's.
_COMPARED_ROWS = 256  # Whose densities a saved fit keeps.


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


@stage("rule")
def _totals(model: "Unnormalized", theta: Floats, rule: Rule) -> Array:
    """log C by that rule, and log f of the data."""
    own = model.replaced(rule=rule)
    log_c = jnp.asarray(own.repeats) @ own.log_sums(jnp.asarray(theta))
    return jnp.vstack([log_c, jax.vmap(lambda one: own.log_densities(one, own.rows).sum())(theta)])


@stage(light=lambda model: len(model.members) <= 1000)
def _frames(model: "Unnormalized") -> rules.Frame:
    own = jax.tree.map(jnp.asarray, model)

    def one(k: Array) -> rules.Frame:
        return rules.place(own.space, own.of_row(own.first_guess, k), own.rows[k], own.rows)

    return lax.map(one, own.members, batch_size=min(len(own.members), 256))


def _moved_to(model: "Unnormalized", found: Survey, guess: Array) -> Survey:
    """The survey with its points about another `guess`, if the data is possible there."""
    if not np.isfinite(model.log_densities(guess, model.rows)).all():
        return found
    prior = model.prior
    shift = prior.unconstrain(guess) - prior.unconstrain(found.guess)
    nearby = prior.constrain(prior.unconstrain(found.nearby) + shift)[0]
    return on_host(found._replace(guess=guess, nearby=nearby))


def _under_prior(
    models: Sequence["Unnormalized"], prior: Prior, differs: np.ndarray
) -> list[Model]:
    """A rule must be accurate where the joint posterior lies. For a parameter that is shared, that
    is nearer to the mean of the data sets' own estimates than to any one of them."""
    unsettled = [model._unsettled(prior) for model in models]
    surveys = [model._surveyed() for model in unsettled]
    shared = np.mean([found.guess for found in surveys], 0)
    settled: list[Model] = []
    for model, found in zip(unsettled, surveys, strict=True):
        if rules.follows_mass(model.space):
            found = _moved_to(model, found, jnp.where(differs, found.guess, shared))
        settled.append(model._settled(found))
    return settled


class Unnormalized(Model):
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
    space: RowSpace
    prior: Prior
    observed: Floats
    first_guess: Floats
    elsewhere: Real
    scale: Real  # Of the simulator's moves.
    members: Ints  # A row of each group that shares a normalizer,
    repeats: Ints  # and the group's size.
    frames: rules.Frame | None
    distant: Ints  # Rows that meet every cluster of the data. The first two are its extremes.
    rule: Rule = eqx.field(static=True)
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
        self.frames, self.distant = None, np.zeros(2, int)
        self.rule, self.is_affine = NO_RULE, False
        unsettled = self.replaced()
        for name, value in vars(unsettled._settled(unsettled._surveyed())).items():
            setattr(self, name, value)

    def _surveyed(self) -> Survey:
        return on_host(survey(without_derivative(self)))

    def _unsettled(self, prior: Prior) -> Self:
        """Under another prior, and without all that was chosen under this one."""
        return self.replaced(
            prior=prior,
            first_guess=inside(prior, self.first_guess),
            observed=self.rows.ravel() * 1.0,
            elsewhere=0.0,
            scale=1.0,
            frames=None,
            distant=np.zeros(2, int),
            rule=NO_RULE,
            is_affine=False,
        )

    def _settled(self, found: Survey) -> Self:
        """With the statistics, and the rule for the normalizer, that suit what was `found`."""
        if not is_traced(found):
            self._check(found)
        own = self.replaced(
            is_affine=not is_traced(found) and bool(found.is_affine),
            first_guess=found.guess,
            elsewhere=found.elsewhere,
            scale=found.scale,
            distant=found.distant,
        )
        own = own.replaced(observed=on_host(own._summarize(own.rows)))
        summands = Summands(own.space, own.rows.shape, len(own.members))
        if not summands.can_be_summed():
            return own
        if rules.follows_mass(own.space):
            own = own.replaced(frames=on_host(_frames(without_derivative(own))))
        if is_traced(found.nearby):
            return own.replaced(rule=summands.untested_rule())
        totals = functools.partial(_totals, without_derivative(own), found.nearby)
        return own.replaced(rule=summands.cheapest_rule(totals))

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

    def _likelihood_values(self, theta: Array) -> PyTree:
        """Also the ends of the support, which the normalizer depends on."""
        rows = jnp.asarray(self.rows)
        ends = [getattr(self.space, end, 0) for end in ("low", "high")]
        others = [rows, jnp.roll(rows, 1, 0)]
        if isinstance(self.space, Integers | Reals):  # Some lie beyond the data, or the support.
            others += [rows - 1, 2 * rows + 1, 10 * rows]
        values = jnp.stack([self.log_densities(theta, own) for own in others])
        is_discrete = self.space.dtype is int
        return (
            values[:, :: len(rows) // _COMPARED_ROWS + 1],
            values[0].sum(),
            jnp.array([*ends, is_discrete], float),
        )

    def _summarize(self, rows: Floats) -> Floats:
        if not self.is_affine:
            return rows.ravel() * 1.0
        return jax.grad(lambda theta: self.log_densities(theta, rows).sum())(self.first_guess)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        if self.is_affine:
            return tuple(f"statistic of {c}" for p in self.prior.parameters for c in p.columns)
        return tuple(f"data[{index}]" for index in range(self.rows.size))

    @property
    def data(self) -> Floats:
        return self.rows

    @property
    def traits(self) -> Traits:
        updates = sum(row_moves.moves_and_jumps(self.space, self.rows.shape[1:]))
        cost = updates * (0.02 * len(self.rows) + 0.002 * self.rows.size)
        return Traits(cost, MANY_LANES if cost < 200 else FEW_LANES, 1024, has_extremes=False)

    def describe(self) -> str:
        count, *shape = self.rows.shape
        return f"{count} rows of shape {tuple(shape)}" if shape else f"{count} values"

    def guess(self) -> Array:
        return jnp.asarray(self.first_guess)

    @property
    def form(self) -> Form:
        if self.is_affine:
            return Form()
        ranges = self.prior.ranges.unlabelled()
        return RowByRow(self.log_f, ranges, self.rows.shape, self.rows.dtype, self.covariates)

    @property
    def preparation(self) -> Preparation:
        """The search for other modes was made as the model was built."""
        return Preparation(lambda key, communicator: (self, self.elsewhere), {}, lambda _: self)

    @property
    def joining(self) -> Joining:
        return Joining(under_prior=_under_prior)

    @property
    def exact_sum(self) -> ExactSum | None:
        if not self.rule.level:
            return None
        refined = None if rules.is_whole(self.space) else self._finer()._log_normalizer
        return ExactSum(self._sum_terms, self._log_normalizer, refined=refined)

    @property
    def display(self) -> Display:
        return Display(lambda: self.rows.size, row_log_likelihoods=self._row_log_likelihoods)

    @property
    def identity(self) -> Identity:
        def user_code(theta: Array) -> dict[str, PyTree]:
            return {"likelihood": self._likelihood_values(theta)}

        return Identity((self.data,), user_code=user_code)

    @property
    def _sum_terms(self) -> float:
        return rules.count(self.space, self.rows.shape[1:], self.rule.level) * len(self.members)

    def _finer(self) -> Self:
        """With half as many terms again, and a search for mass that they miss."""
        return self.replaced(
            rule=self.rule._replace(level=self.rule.level * 3 // 2, adds_missed_mass=True)
        )

    def log_sums(self, theta: Array) -> Array:
        """[groups, points]"""
        (level, has_long_tails, adds_missed_mass), rows = self.rule, jnp.asarray(self.rows)

        def of_group(group: tuple[Ints, rules.Frame | None]) -> Array:
            member, frame = group
            rule = rules.nodes(self.space, rows[0], level, frame, has_long_tails)
            terms = jax.vmap(
                lambda one: rules.log_terms(self.of_row(one, member), rule), out_axes=1
            )(theta)
            total = jax.nn.logsumexp(terms, 0)
            if not adds_missed_mass:
                return total
            probes = coverage.probes(
                self.space, rule, frame, rows[jnp.append(self.distant, member)]
            )
            missed = jax.vmap(
                lambda one, own: coverage.log_missed(self.of_row(one, member), own, probes), (0, 1)
            )(theta, terms)
            return jnp.logaddexp(total, missed)

        groups = (self.members, self.frames)
        terms = self._sum_terms + adds_missed_mass * _PROBES * len(self.members)
        parts = terms * len(theta) / _AT_ONCE
        if parts <= 1:
            return jax.vmap(of_group)(groups)
        batch = math.ceil(len(self.members) / parts)
        return lax.map(jax.checkpoint(of_group), groups, batch_size=batch)

    def _log_normalizer(self, theta: Array) -> Array:
        """Less the part of log f(data) that the energy leaves out."""
        total = jnp.asarray(self.repeats) @ self.log_sums(theta)
        if not self.is_affine:
            return total
        whole = self.log_densities(self.guess(), self.rows).sum()
        return total - (whole - self.first_guess @ self.observed)

    def _row_log_likelihoods(self, theta: Array, log_c: Array) -> Array | None:
        own = self.log_densities(theta, self.rows)
        if self.rule.level:
            return own - self.log_sums(theta[None])[_groups(self.covariates, len(own))[1], 0]
        return own - log_c / len(own) if len(self.members) == 1 else None

    def initial(self, key: rng.Key, start: Array) -> Array:
        """At an extreme, every row is a copy of one extreme row of the data, if it can be.

        A simulator that cannot cross between clusters of the data then shows that it remembers its
        start.
        """
        rows = jnp.asarray(self.rows)

        def extreme(index: Array) -> Array:
            copies = jnp.broadcast_to(rows[index], rows.shape)
            is_possible = jnp.isfinite(self.log_densities(self.guess(), copies))
            return jnp.where(is_possible.reshape(-1, *[1] * (rows.ndim - 1)), copies, rows)

        return jnp.stack([rows, rows, *jax.vmap(extreme)(jnp.asarray(self.distant[:2]))])[start]

    def kernel(self, theta: Array) -> Step:
        log_f = functools.partial(jax.vmap(self.log_densities), theta)
        return row_moves.kernel(self.space, jnp.asarray(self.rows), self.scale, self.lanes, log_f)

    def statistics(self, state: Array) -> Array:
        return jax.vmap(lambda rows: jnp.asarray(self._summarize(rows)))(state)

    def realize(self, state: Array) -> Array:
        return state
