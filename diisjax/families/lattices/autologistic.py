"""Autologistic regression: presence and absence on any graph, with covariates."""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.families.lattices.centring import CentredForm, Centring, centring_for
from diisjax.families.lattices.covariates import Covariates, matrices_for, read_covariates
from diisjax.families.lattices.links import (
    UNNAMED,
    Links,
    as_undirected_if_symmetric,
    coordinates_of,
    in_order_of,
    leading,
    links_for,
    read_graphs,
)
from diisjax.families.lattices.spins import SpinModel
from diisjax.inputs import checks, graphs, labels
from diisjax.inputs.scales import covariate_units
from diisjax.modelling.learning import Built, Source, build_alone, require_same
from diisjax.modelling.parts import (
    Joining,
    Padding,
    PathControls,
    Risks,
)
from diisjax.normalizer.reduced import Form
from diisjax.priors.distributions import GivenPrior, Parameter
from diisjax.priors.prior import Prior
from diisjax.runtime.errors import InputError
from diisjax.runtime.linalg import take
from diisjax.runtime.staging import is_traced, numpy_for
from diisjax.runtime.types import Bools, Floats, GraphLike, Ints, Real, TableLike

_CODINGS = ("spins", "01")


def _coefficient_scales(covariates: Floats) -> Floats:
    """2.5 for a standardized covariate. An intercept must also offset the others' means."""
    xp, (unit, means) = numpy_for(covariates), covariate_units(covariates)
    is_constant = covariates.std(0) <= 1e-9 * abs(covariates.mean(0))
    return 2.5 * xp.where(is_constant, xp.sqrt(1 + means @ means), 1) / unit


class _Reading(NamedTuple):
    values: Floats  # Of y.
    unseen: Bools | None
    spins: Ints
    graphs: dict[str, graphs.Graph]
    covariates: Covariates
    is_centred: bool
    is_zero_one: bool
    coordinates: Floats | None


def _spelled_centring(is_centred: bool) -> str:
    return f"centred={is_centred}"


def _spelled_coding(is_zero_one: bool) -> str:
    return f"coding={_CODINGS[is_zero_one]!r}"


def _fields(
    reading: _Reading, links: Links, covariates: Floats, offset: Floats | None, scales: Floats
) -> dict[str, object]:
    spins, columns, centring = reading.spins, covariates, None
    if reading.is_centred:
        if is_traced(reading.values, covariates):
            raise InputError("A centred model cannot be built under a trace. Build it outside.")
        shift = 0.0 if offset is None else offset
        centring = centring_for(links.pairs[0], spins, covariates, shift, scales)
        columns = np.column_stack([covariates, centring.directions])
    values = 1.0 * (spins > 0) if reading.is_zero_one and centring is None else spins
    pairs = [own.tocoo() for own in links.pairs]
    totals = [
        values @ columns,
        *(values[own.row] * values[own.col] @ own.data / 2 for own in pairs),
    ]
    return {
        "sites": links.sites,
        "weights": links.weights,
        "is_zero_one": reading.is_zero_one,
        "unseen": reading.unseen,
        "is_held": False,
        "spins": spins,
        "covariates": covariates,
        "observed": checks.spoiled(numpy_for(totals).hstack(totals), reading.values),
        "offset": offset,
        "centring": centring,
        "coordinates": reading.coordinates,
    }


def _build(readings: Sequence[_Reading]) -> Built:
    require_same("centring", [_spelled_centring(own.is_centred) for own in readings])
    require_same("coding", [_spelled_coding(own.is_zero_one) for own in readings])
    first = readings[0]
    columns, each, offsets, learned = matrices_for([own.covariates for own in readings])
    links, units = links_for([own.graphs for own in readings])
    # From 0 to 1 is half as far as from -1 to +1, and a product of two moves a quarter as far.
    widening = 2 if first.is_centred or first.is_zero_one else 1
    scales = widening * _coefficient_scales(numpy_for(each).concatenate(each))
    fields = [_fields(*own, scales) for own in zip(readings, links, each, offsets, strict=True)]
    names = None if UNNAMED in first.graphs else tuple(first.graphs)
    sd = widening**2 / (units if names else float(units[0]))
    defaults = {
        "coef": dist.Normal(np.zeros(len(columns)), scales),
        "coupling": dist.Normal(0 * sd, sd),
    }
    parameters = [Parameter("coef", columns), Parameter("coupling", names)]
    return Built(fields, parameters, defaults, learned)


def _warn_of_constants(models: Sequence["Autologistic"]) -> None:
    tables = [model.covariates for model in models]
    if not is_traced(tables):
        columns = models[0].prior.parameters[0].labels or ()
        checks.warn_of_constant_columns(np.concatenate(tables), columns, intercepts=0)


class Autologistic(SpinModel):
    """log f = sum(y_i x_i . coef) + coupling * sum(y_i y_j over the edges), y = -1/+1 or 0/1.

    Args:
        y: [n] of -1/+1, 0/1 or booleans. NaN is a site that was not seen.
        graph: who neighbours whom: an [n, n] matrix, dense or sparse, or a networkx graph. In a
            directed one, which an asymmetric matrix is, each arc counts once. A dict of graphs
            gives each its own element of `coupling`. Inputs that name their sites are matched by
            name, and others by position. Pictures put the sites at their coordinates, if the graph
            is from `diisjax.graphs` or its nodes have the attribute "pos", or "x" and "y".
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
        coding: the values of y in the formula: "spins" for -1/+1, or "01", as in models of social
            influence. The default priors are then as wide as for `centred`.
        weighted: whether each pair is multiplied by its weight, which is the matrix's entry or the
            attribute "weight". The default prior of `coupling` is divided by the mean weight.
    """

    spins: Ints
    covariates: Floats
    observed: Floats
    prior: Prior
    offset: Floats | None
    centring: Centring | None
    weights: Floats | None  # As in `Links`.
    coordinates: Floats | None  # For pictures, if the graph came with them.
    source: Source
    is_zero_one: bool = eqx.field(static=True)
    by_link: ClassVar[tuple[str, ...]] = ("weights",)
    by_site: ClassVar[dict[str, float]] = {
        "spins": 0,
        "covariates": 0,
        "offset": 0,
        "coordinates": 0,
    }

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
        coding: str = "spins",
        weighted: bool = False,
    ) -> None:
        if coding not in _CODINGS:
            raise InputError(f"coding must be 'spins', for -1/+1, or '01', not {coding!r}.")
        found, own = read_graphs(graph, weighted), labels.along(y, 0)
        if centred and len(found) > 1:
            raise InputError("The centred model takes one graph. For several, use coding='01'.")
        if UNNAMED in found and coding == "spins" and not weighted:
            found = {UNNAMED: as_undirected_if_symmetric(found[UNNAMED])}
        nodes = graphs.names_for(found[leading(found)], own, labels.along(covariates, 0))
        # The sites keep the order of y. Only if y has no names are they known by the graph's.
        places = labels.order("y", own, nodes)
        y = labels.rows_by_name("y", y, own if places is not None else nodes)
        is_named = own is not None and (places is not None or own != list(range(len(own))))
        known = own if is_named else nodes or own
        values = checks.numeric("y", y, 1, may_be_missing=True)
        unseen, spins = checks.missing_in("y", values), checks.two_valued("y", values)
        order = None if places is None else np.argsort(places)
        coordinates = coordinates_of(graph, found, order)
        found = in_order_of(found, order, known, len(spins))
        given = read_covariates(covariates, names, trend, known, len(spins))
        options = (bool(centred), coding == "01", coordinates)
        reading = _Reading(values, unseen, spins, found, given, *options)
        build_alone(self, _build, reading, prior, {"trend": trend})

    @property
    def _graphs(self) -> int:
        return 1 if self.weights is None else self.weights.shape[-1]

    @property
    def _counts_ones(self) -> bool:
        """Whether the statistics are those of 0/1. The centred model's are always of spins."""
        return self.is_zero_one and self.centring is None

    @property
    def statistic_names(self) -> tuple[str, ...]:
        columns, names = (parameter.labels or () for parameter in self.prior.parameters)
        inner = [""] * (self.observed.shape[-1] - len(columns) - self._graphs)
        pairs = [f"sum of neighbour products in {name}" for name in names]
        sums = (f"sum of y x[{label}]" for label in columns)
        return *sums, *inner, *(pairs or ["sum of neighbour products"])

    def _coded(self, spins: Floats) -> Floats:
        return (spins + 1) // 2 if self.is_zero_one else spins

    @property
    def data(self) -> Floats:
        return self.with_blanks(self._coded(self.spins), self.unseen)

    def _present(self, realized: Floats) -> Floats:
        return self.with_blanks(self._coded(realized))

    def describe(self) -> str:
        return f"{self.spins.shape[-1]} sites"

    def guess(self) -> Array:
        """A weak coupling. Among 0/1 values even that would favour the ones, so there is none."""
        links = jnp.abs(self._link_weights()).sum()
        strength = 0.0 if self._counts_ones else 0.5 if self.centring is None else 2.0
        coupling = strength / (links / self.sites.is_site.sum(dtype=int) + 1)
        return jnp.append(jnp.zeros(self.covariates.shape[1]), jnp.full(self._graphs, coupling))

    @property
    def _is_link(self) -> Array:
        return jnp.asarray(self.sites.neighbours < self.sites.slots)

    def _link_weights(self) -> Array:
        """[degree, slots, graphs], and 0 where there is no neighbour."""
        if self.weights is None:
            return self._is_link[..., None] * 1.0
        return take(self.weights, self.sites.site_of_slot).swapaxes(0, 1) * self._is_link[..., None]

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
            centring = _spelled_centring(self.centring is not None)
            return {"centring": centring, "coding": _spelled_coding(self.is_zero_one)}

        return Joining(self.source, options, warn=_warn_of_constants)

    @property
    def padding(self) -> Padding | None:
        """The number of a centred model's statistics follows its own graph."""
        own = super().padding if self.centring is None else None
        return own and own._replace(kind=self.weights is None)

    @property
    def path_controls(self) -> PathControls | None:
        """Those of other spins are for one coupling that all links share."""
        return super().path_controls if self.weights is None else None

    def _coefficients(self, theta: Array) -> Array:
        """What each statistic is multiplied by."""
        form = self.form
        return form.weights(theta) if isinstance(form, CentredForm) else theta

    def log_base(self) -> Real:
        values = self.spins > 0 if self._counts_ones else self.spins
        return jnp.sum(values * self._offset) / (1 if self.centring is None else 2)

    def _missed_pull(self, centring: Centring, theta: Array) -> Real:
        """The length of the part of the pull on the sites that the directions leave out."""
        means = jax.nn.sigmoid(self.covariates @ theta[:-1] + self._offset)
        others = take(jnp.append(0.5 - means[self.sites.site_of_slot], 0), self.sites.neighbours)
        pulls = (others * self._link_weights()[..., 0]).sum(0)
        kept = centring.directions @ ((0.5 - means) @ centring.pulled)
        return jnp.abs(theta[-1]) * jnp.linalg.norm(pulls[self.sites.slot_of_site] - kept)

    def uncoupled(self, theta: Array) -> Array:
        return theta.at[-self._graphs :].set(0)

    def forces(self, theta: Array) -> tuple[Array, Array]:
        """With z = (y + 1) / 2 for the spins y, a z_i is a y_i / 2 and b z_i z_j is
        b (y_i y_j + y_i + y_j) / 4, but for constants."""
        every = jax.vmap(self._coefficients)(theta).T
        coef, couplings = every[: -self._graphs], every[-self._graphs :]
        field = self._columns @ coef
        if self.offset is not None:
            field += self.offset[:, None] / (1 if self.centring is None else 2)
        field = jnp.asarray(field)[self.sites.site_of_slot]
        if self._counts_ones:
            couplings /= 4
            field = field / 2 + self._link_weights().sum(0) @ couplings
        return field, couplings[0] if self.weights is None else self._link_weights() @ couplings

    def typical_coupling(self, coupling: Array) -> Array:
        if self.weights is None:
            return coupling
        return jnp.abs(coupling).sum((0, 1)) / jnp.maximum(self._is_link.sum(), 1)

    def level_of_sites(self, field: Array) -> Real:
        return field if self._counts_ones else 0.0

    def _pair_statistics(self, values: Array) -> Array:
        if self.weights is None:
            return self.pair_sums(values)
        products = (values[:-1] * take(values, self.sites.neighbours)).astype(float)
        return jnp.tensordot(products, self._link_weights(), ((0, 1), (0, 1))) / 2

    def statistics(self, state: Array) -> Array:
        values = jnp.maximum(state, 0) if self._counts_ones else state
        spins, order = values[:-1].T, self.sites.site_of_slot
        sums = [spins.astype(float) @ take(self.covariates, order)]
        if self.centring is not None:
            sums.append(jnp.float32(spins) @ take(jnp.float32(self.centring.directions), order))
        return jnp.column_stack([*sums, self._pair_statistics(values)])
