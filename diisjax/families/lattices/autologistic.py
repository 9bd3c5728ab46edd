"""Autologistic regression: presence and absence on any graph, with covariates."""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy import sparse

from diisjax.families.lattices.centring import CentredForm, Centring, centring_for
from diisjax.families.lattices.covariates import Covariates, matrices_for, read_covariates
from diisjax.families.lattices.sited import check_neighbours, permuted
from diisjax.families.lattices.sites import Sites
from diisjax.families.lattices.spins import SpinModel, pair_sum
from diisjax.inputs import checks, graphs, labels
from diisjax.inputs.scales import covariate_units
from diisjax.modelling.learning import Built, Source, build_alone, require_same
from diisjax.modelling.parts import (
    Joining,
    Padding,
    Risks,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.priors.prior import Prior
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Bools, Floats, GraphLike, Ints, Real, TableLike


def _coefficient_scales(covariates: Floats) -> Floats:
    """2.5 for a standardized covariate. An intercept must also offset the others' means."""
    xp, (unit, means) = numpy_for(covariates), covariate_units(covariates)
    is_constant = covariates.std(0) <= 1e-9 * abs(covariates.mean(0))
    return 2.5 * xp.where(is_constant, xp.sqrt(1 + means @ means), 1) / unit


class _Reading(NamedTuple):
    values: Floats  # Of y.
    unseen: Bools | None
    spins: Ints
    ties: sparse.csr_array
    sites: Sites
    covariates: Covariates
    is_centred: bool


def _spelled_centring(is_centred: bool) -> str:
    return f"centred={is_centred}"


def _fields(
    reading: _Reading, covariates: Floats, offset: Floats | None, scales: Floats
) -> dict[str, object]:
    spins, columns, centring = reading.spins, covariates, None
    if reading.is_centred:
        if is_traced(reading.values, covariates):
            raise InputError("A centred model cannot be built under a trace. Build it outside.")
        shift = 0.0 if offset is None else offset
        centring = centring_for(reading.ties, spins, covariates, shift, scales)
        columns = np.column_stack([covariates, centring.directions])
    totals = spins @ columns, pair_sum(reading.sites, spins)
    return {
        "sites": reading.sites,
        "unseen": reading.unseen,
        "is_held": False,
        "spins": spins,
        "covariates": covariates,
        "observed": checks.spoiled(numpy_for(totals).append(*totals), reading.values),
        "offset": offset,
        "centring": centring,
    }


def _build(readings: Sequence[_Reading]) -> Built:
    require_same("centring", [_spelled_centring(own.is_centred) for own in readings])
    is_centred = readings[0].is_centred
    columns, each, offsets, learned = matrices_for([own.covariates for own in readings])
    scales = _coefficient_scales(numpy_for(each).concatenate(each))
    if is_centred:
        scales = 2 * scales
    fields = [_fields(*own, scales) for own in zip(readings, each, offsets, strict=True)]
    defaults = {
        "coef": dist.Normal(np.zeros(len(columns)), scales),
        "coupling": dist.Normal(0.0, 4.0 if is_centred else 1.0),
    }
    return Built(fields, [Parameter("coef", columns), Parameter("coupling")], defaults, learned)


def _warn_of_constants(models: Sequence["Autologistic"]) -> None:
    tables = [model.covariates for model in models]
    if not is_traced(tables):
        columns = models[0].prior.parameters[0].labels or ()
        checks.warn_of_constant_columns(np.concatenate(tables), columns, intercepts=0)


class Autologistic(SpinModel):
    """log f = sum(y_i x_i . coef) + coupling * sum(y_i y_j over the edges), y = -1/+1.

    Args:
        y: [n] of -1/+1, 0/1 or booleans. NaN is a site that was not seen.
        graph: who neighbours whom: a symmetric [n, n] matrix, dense or sparse, or a networkx
            graph. Inputs that name their sites are matched by name, and others by position.
        covariates: [n, p], or columns by name. They are used as given, so include a column of
            ones for an intercept. By default, an intercept alone. In a dict, one number or word
            stands for all the sites, which suits the data sets of a `Joint`.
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
    source: Source
    by_site: ClassVar[dict[str, float]] = {"spins": 0, "covariates": 0, "offset": 0}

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
        known = own if is_named else nodes or own
        values = checks.numeric("y", y, 1, may_be_missing=True)
        unseen, spins = checks.missing_in("y", values), checks.two_valued("y", values)
        check_neighbours("y", ties, network.unseen, len(spins))
        sites = Sites.on_graph(ties)
        given = read_covariates(covariates, names, trend, known, len(spins))
        reading = _Reading(values, unseen, spins, ties * 1.0, sites, given, bool(centred))
        build_alone(self, _build, reading, prior)

    @property
    def statistic_names(self) -> tuple[str, ...]:
        columns = self.prior.parameters[0].labels or ()
        inner = [""] * (self.observed.shape[-1] - len(columns) - 1)
        return *(f"sum of y x[{label}]" for label in columns), *inner, "sum of neighbour products"

    def describe(self) -> str:
        return f"{self.spins.shape[-1]} sites"

    def guess(self) -> Array:
        links = jnp.sum(self.sites.neighbours < self.sites.slots) / self.sites.is_site.sum(
            dtype=int
        )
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

    @property
    def joining(self) -> Joining:
        def options() -> dict[str, str]:
            return {"centring": _spelled_centring(self.centring is not None)}

        return Joining(self.source, options, warn=_warn_of_constants)

    @property
    def padding(self) -> Padding | None:
        """The number of a centred model's statistics follows its own graph."""
        return super().padding if self.centring is None else None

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
