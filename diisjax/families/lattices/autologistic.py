"""Autologistic regression: presence and absence on any graph, with covariates."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.columns import codes
from diisjax.columns.column import Column, is_factor
from diisjax.families.lattices.centring import CentredForm, Centring, centring_for
from diisjax.families.lattices.sited import check_neighbours, permuted
from diisjax.families.lattices.sites import Sites
from diisjax.families.lattices.spins import SpinModel, pair_sum
from diisjax.inputs import checks, graphs, labels
from diisjax.inputs.scales import covariate_units
from diisjax.inputs.trends.design import Design
from diisjax.inputs.trends.terms import without_dot
from diisjax.modelling.parts import (
    Risks,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Floats, GraphLike, Ints, Real, TableLike


def _coefficient_scales(covariates: Floats) -> Floats:
    """2.5 for a standardized covariate. An intercept must also offset the others' means."""
    xp, (unit, means) = numpy_for(covariates), covariate_units(covariates)
    is_constant = covariates.std(0) <= 1e-9 * abs(covariates.mean(0))
    return 2.5 * xp.where(is_constant, xp.sqrt(1 + means @ means), 1) / unit


def _by_formula(
    text: str, table: TableLike, sites: labels.Names, count: int
) -> tuple[dict[str, Floats], Floats]:
    given = labels.columns_by_name("covariates", {} if table is None else table, sites)

    @functools.cache
    def variable(name: str) -> Column:
        if name not in given or len(given[name]) != count:
            raise InputError(
                f"The trend uses {name!r}, so covariates needs that column, with {count} values. "
                f"It has: {', '.join(map(str, given)) or 'none'}."
            )
        column = Column.of(given[name], f"The covariate {name!r}")
        for site in np.flatnonzero(column.is_missing)[:1]:
            raise InputError(f"Site {site} has a missing value for {name!r}. Fill it in.")
        return column

    identifiers = labels.id_column(given, None, sites)
    text = without_dot(text, (name for name in given if name != identifiers))
    return Design.learn(text, variable).columns(variable, count)


def _warn_of_factors(covariates: TableLike | None) -> None:
    """Without a formula every column is a number, even one whose owner declared it a factor."""
    for name in getattr(covariates, "columns", ()):
        if is_factor(covariates[name]):  # type: ignore[index]
            notice(
                f"The covariate {name!r} is a factor, but without a formula every column is used "
                f"as numbers. For a coefficient of each level, pass trend='~ .'."
            )


class Autologistic(SpinModel):
    """log f = sum(y_i x_i . coef) + coupling * sum(y_i y_j over the edges), y = -1/+1.

    Args:
        y: [n] of -1/+1, 0/1 or booleans. NaN is a site that was not seen.
        graph: who neighbours whom: a symmetric [n, n] matrix, dense or sparse, or a networkx
            graph. Inputs that name their sites are matched by name, and others by position.
        covariates: [n, p], used as given, so include a column of ones for an intercept. By
            default, an intercept alone.
        prior: NumPyro distributions by name. Defaults: `coef` Normal(0, 2.5 / the sd that
            the other covariates leave to each), wider for an intercept; `coupling` Normal(0, 1).
        names: labels for `coef`. By default, a data frame's column names.
        trend: a formula such as "~ soil * rain + I(rain^2)", of the columns of `covariates`, which
            is then a data frame or a dict. `coef` has the columns of R's `model.matrix`.
        centred: ngspatial's model and parameters. With z = 0/1 and mu = logistic(x . coef), log f =
            sum(z_i (x_i . coef - coupling sum(mu_j over i's neighbours))) + coupling sum(z_i z_j).
            The default priors are then twice as wide for `coef`, and four times for `coupling`.
    """

    spins: Ints
    covariates: Floats
    observed: Floats
    prior: Prior
    offset: Floats | None
    centring: Centring | None

    def __init__(
        self,
        y: TableLike,
        graph: GraphLike,
        covariates: TableLike | None = None,
        prior: GivenPrior = None,
        *,
        names: Sequence[str] | None = None,
        trend: str | None = None,
        centred: bool = False,
    ) -> None:
        network, own = graphs.read_graph(graph), labels.along(y, 0)
        nodes = graphs.names_for(network, own, labels.along(covariates, 0))
        places = labels.order("y", own, nodes)
        # The sites keep the order of y. Only if y has no names are they known by the graph's.
        ties = network.ties if places is None else permuted(network.ties, np.argsort(places))
        y = labels.rows_by_name("y", y, own if places is not None else nodes)
        is_named = own is not None and (places is not None or own != list(range(len(own))))
        known, self.offset = own if is_named else nodes or own, None
        if trend is None:
            _warn_of_factors(covariates)
            covariates = labels.rows_by_name("covariates", covariates, known)
        else:
            made, offset = _by_formula(trend, covariates, known, len(y))
            covariates, names = np.column_stack(list(made.values())), list(made)
            self.offset = offset if offset.any() else None
        values = checks.numeric("y", y, 1, may_be_missing=True)
        self.unseen, self.spins = checks.missing_in("y", values), checks.two_valued("y", values)
        count = len(self.spins)
        check_neighbours("y", ties, network.unseen, count)
        self.sites = Sites.on_graph(ties)

        table = checks.numeric(
            "covariates", np.ones(count) if covariates is None else covariates, None
        )
        self.covariates = table[:, None] if table.ndim == 1 else table
        if self.covariates.ndim != 2 or len(self.covariates) != count:
            raise InputError(
                f"covariates must have a row for each of the {count} values of y, but its shape "
                f"is {table.shape}."
            )
        columns = checks.column_names(covariates, self.covariates.shape[1], names)
        checks.warn_of_constant_columns(self.covariates, columns, intercepts=0)
        unchecked = () if is_traced(table) or trend is not None else self.covariates.T
        for name, own in zip(columns, unchecked, strict=False):
            codes.warn_among_measurements(f"The covariate {name!r}", own, negative_only=True)
        scales, self.centring = _coefficient_scales(self.covariates) * (1 + centred), None
        if centred:
            if is_traced(values, table):
                raise InputError("A centred model cannot be built under a trace. Build it outside.")
            self.centring = centring_for(
                ties * 1.0, self.spins, self.covariates, self._offset, scales
            )
        totals = self.spins @ self._columns, pair_sum(self.sites, self.spins)
        self.observed = checks.spoiled(numpy_for(totals).append(*totals), values)
        parameters = [
            Parameter("coef", ("intercept",) if covariates is None else columns),
            Parameter("coupling"),
        ]
        defaults = {
            "coef": dist.Normal(np.zeros(len(columns)), scales),
            "coupling": dist.Normal(0.0, 4.0 if centred else 1.0),
        }
        self.prior = build_prior(parameters, defaults, prior)
        self.is_held = False

    @property
    def statistic_names(self) -> tuple[str, ...]:
        columns = self.prior.parameters[0].labels or ()
        inner = [""] * (self.observed.shape[-1] - len(columns) - 1)
        return *(f"sum of y x[{label}]" for label in columns), *inner, "sum of neighbour products"

    def describe(self) -> str:
        return f"{self.spins.shape[-1]} sites"

    def guess(self) -> Array:
        links = jnp.sum(self.sites.neighbours < self.sites.slots) / len(self.spins)
        coupling = (0.5 if self.centring is None else 2.0) / (links + 1)
        return jnp.zeros(self.covariates.shape[1] + 1).at[-1].set(coupling)

    @property
    def _offset(self) -> Real:
        return 0.0 if self.offset is None else self.offset

    @property
    def _columns(self) -> Floats:
        """Whose sums over the spins are statistics."""
        if self.centring is None:
            return self.covariates
        return numpy_for(self.centring).column_stack([self.covariates, self.centring.directions])

    @property
    def form(self) -> Form:
        if self.centring is None:
            return Form()
        return CentredForm(self.centring.pulled, self.covariates, self.offset)

    @property
    def risks(self) -> Risks:
        if self.centring is None:
            return Risks()
        return Risks(energy_error=functools.partial(self._missed_pull, self.centring))

    def _weights(self, theta: Array) -> Array:
        """What each statistic is multiplied by."""
        form = self.form
        return form.weights(theta) if isinstance(form, CentredForm) else theta

    def log_base(self) -> Real:
        return jnp.sum(self.spins * self._offset) / (1 if self.centring is None else 2)

    def _missed_pull(self, centring: Centring, theta: Array) -> Real:
        """The length of the part of the pull on the sites that the directions leave out."""
        means = jax.nn.sigmoid(self.covariates @ theta[:-1] + self._offset)
        pulls = take(
            jnp.append(0.5 - means[self.sites.site_of_slot], 0), self.sites.neighbours
        ).sum(0)
        kept = centring.directions @ ((0.5 - means) @ centring.pulled)
        return jnp.abs(theta[-1]) * jnp.linalg.norm(pulls[self.sites.slot_of_site] - kept)

    def uncoupled(self, theta: Array) -> Array:
        return theta.at[-1].set(0)

    def forces(self, theta: Array) -> tuple[Array, Array]:
        weights = jax.vmap(self._weights)(theta)
        field = self._columns @ weights[:, :-1].T
        if self.offset is not None:
            field += self.offset[:, None] / (1 if self.centring is None else 2)
        return jnp.asarray(field)[self.sites.site_of_slot], weights[:, -1]

    def statistics(self, state: Array) -> Array:
        spins, order = state[:-1].T, self.sites.site_of_slot
        sums = [spins.astype(float) @ take(self.covariates, order)]
        if self.centring is not None:
            sums.append(jnp.float32(spins) @ take(jnp.float32(self.centring.directions), order))
        return jnp.column_stack([*sums, self.pair_sums(state)])
