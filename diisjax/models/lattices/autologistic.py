"""Autologistic regression: presence and absence on any graph, with covariates."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.models import checks, codes, graphs, labels
from diisjax.models.hierarchy import build_prior
from diisjax.models.lattices.sites import Sites
from diisjax.models.lattices.spins import SpinModel, pair_sum
from diisjax.models.laws import GivenPrior, Parameter
from diisjax.models.prior import Prior
from diisjax.models.scales import covariate_units
from diisjax.runtime.errors import InputError
from diisjax.runtime.staging import is_traced, numpy_for


def _coefficient_scales(covariates: Any) -> Any:
    """2.5 for a standardized covariate. An intercept must also offset the others' means."""
    xp, (unit, means) = numpy_for(covariates), covariate_units(covariates)
    is_constant = covariates.std(0) <= 1e-9 * abs(covariates.mean(0))
    return 2.5 * xp.where(is_constant, xp.sqrt(1 + means @ means), 1) / unit


def _permuted(ties: Any, order: np.ndarray) -> Any:
    return ties[order][:, order]


def _check_neighbours(ties: Any, unseen: Any, count: int) -> None:
    if ties.shape[0] != count:
        raise InputError(f"y has {count} values, but the graph has {ties.shape[0]} nodes.")
    if unseen.nnz:
        raise InputError("graph has NaN (a missing value). Who neighbours whom must be known.")
    if not graphs.is_symmetric(ties):
        raise InputError(
            "graph must be undirected: its matrix is not symmetric. Pass A + A.T, or "
            "graph.to_undirected()."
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
    """

    spins: Any
    covariates: Any
    observed: Any
    prior: Prior

    def __init__(
        self,
        y: Any,
        graph: Any,
        covariates: Any = None,
        prior: GivenPrior = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        network, own = graphs.read_graph(graph), labels.along(y, 0)
        nodes = graphs.names_for(network, own, labels.along(covariates, 0))
        places = labels.order("y", own, nodes)
        # The sites keep the order of y. Only if y has no names are they known by the graph's.
        ties = network.ties if places is None else _permuted(network.ties, np.argsort(places))
        y = labels.rows_by_name("y", y, own if places is not None else nodes)
        is_named = own is not None and (places is not None or own != list(range(len(own))))
        covariates = labels.rows_by_name(
            "covariates", covariates, own if is_named else nodes or own
        )
        values = checks.numeric("y", y, 1, gaps=True)
        self.unseen, self.spins = checks.gaps_in("y", values), checks.two_valued("y", values)
        count = len(self.spins)
        _check_neighbours(ties, network.unseen, count)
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
        for name, own in zip(columns, () if is_traced(table) else self.covariates.T, strict=False):
            codes.warn_among_measurements(f"The covariate {name!r}", own, negative_only=True)
        totals = self.spins @ self.covariates, pair_sum(self.sites, self.spins)
        self.observed = checks.spoiled(numpy_for(totals).append(*totals), values)
        parameters = [
            Parameter("coef", ("intercept",) if covariates is None else columns),
            Parameter("coupling"),
        ]
        defaults = {
            "coef": dist.Normal(np.zeros(len(columns)), _coefficient_scales(self.covariates)),
            "coupling": dist.Normal(0.0, 1.0),
        }
        self.prior = build_prior(parameters, defaults, prior)
        self.is_held = False

    @property
    def statistic_names(self) -> tuple[str, ...]:
        columns = self.prior.parameters[0].labels or ()
        return (*(f"sum of y x[{label}]" for label in columns), "sum of neighbour products")

    def describe(self) -> str:
        return f"{self.spins.shape[-1]} sites"

    def guess(self) -> Array:
        links = jnp.sum(self.sites.neighbours < self.sites.slots) / len(self.spins)
        return jnp.zeros(len(self.observed)).at[-1].set(0.5 / (links + 1))

    def _slot_covariates(self) -> Array:
        return jnp.asarray(self.covariates)[self.sites.site_of_slot]

    def uncoupled(self, theta: Array) -> Array:
        return theta.at[-1].set(0)

    def forces(self, theta: Array) -> tuple[Array, Array]:
        return self._slot_covariates() @ theta[:, :-1].T, theta[:, -1]

    def statistics(self, state: Array) -> Array:
        linear = state[:-1].T.astype(float) @ self._slot_covariates()
        return jnp.column_stack([linear, self.pair_sums(state)])
