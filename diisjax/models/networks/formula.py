"""From a formula's text to its statistics, its parameters and their default priors."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.models import checks
from diisjax.models.base import MOST_PARAMETERS
from diisjax.models.hierarchy import build_prior
from diisjax.models.laws import GivenPrior, Parameter
from diisjax.models.networks import catalogue, kinds
from diisjax.models.networks.arguments import Network, check_count
from diisjax.models.networks.space import Space
from diisjax.models.networks.terms import Term
from diisjax.models.prior import Prior
from diisjax.models.scales import covariate_units
from diisjax.runtime.errors import InputError
from diisjax.runtime.syntax import Call, parse_calls

FORBIDDEN = -1e4  # Stands for an offset of -Inf: its exponential is 0, and 0 times it is too.
_PRIOR_SD = 10.0
_VALUES_FOR_UNITS = 4_000_000  # From which spreads are taken: for four terms, all of 1,000 nodes.


class Formula(eqx.Module):
    """The statistics that have parameters come first, and those of offsets last."""

    kinds: kinds.Joined
    offsets: Any  # Their coefficients.
    first_decays: Any
    labels: tuple[str, ...] = eqx.field(static=True)  # Without those of offsets.
    curves: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())  # Start and stop.

    @property
    def coefficient_of(self) -> np.ndarray:
        """The place of each statistic's coefficient. Those of a curved term share one."""
        opens = np.ones(len(self.labels), int)
        for start, stop in self.curves:
            opens[start + 1 : stop] = 0
        return np.cumsum(opens) - 1

    def weights(self, theta: Array) -> Array:
        """What each statistic is multiplied by, at one point."""
        if not self.curves:
            return theta
        weights = theta[self.coefficient_of]
        for (start, stop), decay in zip(self.curves, theta[-len(self.curves) :], strict=True):
            fading = jnp.cumprod(jnp.full(stop - start, -jnp.expm1(-decay)).at[0].set(1))
            weights = weights.at[start:stop].multiply(jnp.cumsum(fading))
        return weights

    def all_weights(self, theta: Array) -> Array:
        return jnp.append(self.weights(theta), self.offsets)


def _offset_values(given: Any, labels: list[str]) -> np.ndarray:
    try:
        values = np.ravel(np.array([] if given is None else given, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"offset_coef must be a list of numbers, not {given!r}.") from error
    if len(values) != len(labels):
        raise InputError(
            f"The formula has {len(labels)} offset statistics ({', '.join(labels) or 'none'}), but "
            f"offset_coef= (--offset-coef) has {len(values)} values. Give one for each."
        )
    return checks.numeric("offset_coef", np.maximum(values, FORBIDDEN), 1, may_be_empty=True)


def _prior_scales(found: list[Term], space: Space) -> np.ndarray:
    """The same for a standardized covariate. `edges` must also offset the covariates' means."""
    units = [np.ones(1 if term.curve else len(term.labels)) for term in found]
    dyadic = [k for k, term in enumerate(found) if isinstance(term.kind, kinds.Dyadic)]
    shift = 1.0
    if any(found[k].has_units for k in dyadic):
        together = kinds.Joined(tuple(found[k].kind for k in dyadic))
        values = together.at(*space.some_pairs(_VALUES_FOR_UNITS // max(together.size, 4)))
        stops = np.cumsum([part.size for part in together.parts])[:-1]
        each = (np.split(part, stops) for part in covariate_units(values))
        for k, unit, means in zip(dyadic, *each, strict=True):
            if found[k].has_units:
                units[k], shift = unit, shift + means @ means
    is_intercept = [term.labels[0] in ("edges", "density", "meandeg") for term in found]
    return np.concatenate(
        [
            _PRIOR_SD * shift ** (0.5 * own) / unit
            for own, unit in zip(is_intercept, units, strict=True)
        ]
    )


def _is_offset(call: Call) -> bool:
    return call.name == "offset" and bool(call.args) and isinstance(call.args[0], Call)


def read_formula(
    text: str, net: Network, space: Space, offset_coef: Any = None, prior: GivenPrior = None
) -> tuple[Formula, Prior]:
    calls = parse_calls(text, "formula", catalogue.check_name)
    found = [catalogue.build(call, net) for call in calls if not _is_offset(call)]
    fixed = [catalogue.build(call.args[0], net) for call in calls if _is_offset(call)]
    if not found or any(term.curve for term in fixed):
        raise InputError("A formula needs a term that is no offset, and offsets a fixed decay.")
    names = [name for term in found for name in (term.curve[:1] if term.curve else term.labels)]
    check_count("The formula", len(names), 4 * MOST_PARAMETERS)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"The formula has {twice[0]} twice, and the two are collinear. Remove one."
        )

    stops = np.cumsum([len(term.labels) for term in found]).tolist()
    curved = [(term, stop) for term, stop in zip(found, stops, strict=True) if term.curve]
    decays = dict(term.curve for term in found if term.curve)
    formula = Formula(
        kinds.Joined(tuple(term.kind for term in found + fixed)),
        _offset_values(offset_coef, [label for term in fixed for label in term.labels]),
        np.maximum([*decays.values()], 0.05),
        tuple(label for term in found for label in term.labels),
        tuple((stop - len(term.labels), stop) for term, stop in curved),
    )
    parameters = [Parameter("coef", tuple(names))]
    defaults = {"coef": dist.Normal(np.zeros(len(names)), _prior_scales(found, space))}
    if decays:
        parameters.append(Parameter("decay", tuple(decays), lowest=0))
        defaults["decay"] = dist.LogNormal(-0.5, 0.75)  # From 0.14 to 2.6, as published ones are.
    return formula, build_prior(parameters, defaults, prior)
