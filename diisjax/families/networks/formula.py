"""From a formula's terms to its statistics, its parameters and their default priors."""

import collections
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from diisjax.families.networks import kinds
from diisjax.families.networks.arguments import Network, check_count
from diisjax.families.networks.curved import CurvedTerms
from diisjax.families.networks.kinds import Kind
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.terms import Term
from diisjax.families.networks.views import Sparse
from diisjax.inputs import checks
from diisjax.inputs.scales import covariate_units
from diisjax.modelling.model import MOST_PARAMETERS
from diisjax.priors.distributions import Parameter, Priors
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, certain

FORBIDDEN = -1e4  # Stands for an offset of -Inf: its exponential is 0, and 0 times it is too.
_AROUND_INTERCEPT = re.compile(r"((Form|Persist|Diss|N\((.*,)?1\))~)*")
_TIME_TREND = re.compile(r"(?<![^~:])timecov")  # In a label, where a term's name can begin.
_PRIOR_SD = 10.0
_VALUES_FOR_UNITS = 4_000_000  # From which spreads are taken: for four terms, all of 1,000 nodes.


def is_intercept(label: str, names: Collection[str] = ("edges", "sum", "nonzero")) -> bool:
    """Whether it is one of these terms, also in one half of a separable model or as the intercept
    of a linear model."""
    around, tilde, name = label.rpartition("~")
    return name in names and bool(_AROUND_INTERCEPT.fullmatch(around + tilde))


class Formula(eqx.Module):
    """The statistics that have parameters come first, and those of offsets last."""

    kinds: kinds.Joined
    offsets: Floats  # Their coefficients.
    first_decays: Floats
    labels: tuple[str, ...] = eqx.field(static=True)  # Without those of offsets.
    curves: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())  # Start and stop.

    @property
    def form(self) -> CurvedTerms:
        return CurvedTerms(len(self.labels), self.curves)

    @property
    def coefficient_of(self) -> np.ndarray:
        return self.form.coefficient_of

    @property
    def intercepts(self) -> list[int]:
        """The statistics that count all ties, or all those of one half of a separable model."""
        return [k for k, label in enumerate(self.labels) if is_intercept(label, ["edges"])]

    def parts(self, statistics: Collection[int]) -> tuple[Kind, ...]:
        """Those that begin with one of these."""
        sizes = [part.size for part in self.kinds.parts]
        starts = np.cumsum(sizes) - sizes
        return tuple(p for p, k in zip(self.kinds.parts, starts, strict=True) if k in statistics)

    @property
    def offset_parts(self) -> tuple[Kind, ...]:
        return self.parts(range(len(self.labels), self.kinds.size))

    @property
    def forbidding_parts(self) -> tuple[Kind, ...]:
        """Those of constraints, and of offsets of -inf."""
        return self.parts(len(self.labels) + np.flatnonzero(np.asarray(self.offsets) <= FORBIDDEN))

    def forbids(self, statistics: np.ndarray) -> np.ndarray:
        """For each row, whether an offset of -inf counts something in it."""
        counted = statistics[:, len(self.labels) :][:, self.offsets <= FORBIDDEN]
        return np.asarray(counted.any(1))

    def all_weights(self, theta: Floats) -> Array:
        return jnp.append(self.form.weights(theta), self.offsets)


def _offset_values(given: Any, fixed: list[Term]) -> Floats:
    """Those that the formula states, and the `given` ones in the other places."""
    stated = np.concatenate([[], *(certain(term.fixed) for term in fixed)])
    every_label = [label for term in fixed for label in term.labels]
    labels = [every_label[place] for place in np.flatnonzero(np.isnan(stated))]
    try:
        values = np.ravel(np.array([] if given is None else given, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"offset_coef must be a list of numbers, not {given!r}.") from error
    if len(values) != len(labels):
        raise InputError(
            f"The formula has {len(labels)} offset statistics ({', '.join(labels) or 'none'}), but "
            f"offset_coef= (--offset-coef) has {len(values)} values. Give one for each."
        )
    stated[np.isnan(stated)] = values
    return checks.numeric("offset_coef", np.maximum(stated, FORBIDDEN), 1, may_be_empty=True)


class Parsed(NamedTuple):
    """A formula on one network."""

    formula: Formula
    parameters: list[Parameter]
    terms: list[Term]  # Without the offsets.
    space: DyadSpace


def _values_at_pairs(each: Sequence[Parsed], dyadic: list[int]) -> tuple[Floats, Floats | None]:
    """Those terms' values at some pairs of all the networks, and how many pairs each stands for."""
    values, weights = [], []
    for own in each:
        together = kinds.Joined(tuple(own.terms[k].kind for k in dyadic))
        most = _VALUES_FOR_UNITS // max(together.size, 4) // len(each)
        values.append(together.at(*own.space.some_pairs(most)))
        weights.append(np.full(len(values[-1]), own.space.pairs / len(values[-1])))
    if len(each) == 1:
        return values[0], None
    return np.concatenate(values), np.concatenate(weights)


def prior_scales(each: Sequence[Parsed]) -> np.ndarray:
    """The same for a standardized covariate. `edges` must also offset the covariates' means."""
    found = each[0].terms
    units = [np.ones(1 if term.curve else len(term.labels)) for term in found]
    dyadic = [k for k, term in enumerate(found) if term.kind.covariate is not None]
    shift = 1.0
    if any(found[k].has_units for k in dyadic):
        stops = np.cumsum([found[k].kind.size for k in dyadic])[:-1]
        by_term = (np.split(x, stops) for x in covariate_units(*_values_at_pairs(each, dyadic)))
        for k, unit, means in zip(dyadic, *by_term, strict=True):
            if found[k].has_units:
                units[k], shift = unit, shift + means @ means
    intercepts = ("edges", "density", "meandeg", "sum", "nonzero")
    return np.concatenate(
        [
            _PRIOR_SD * shift ** (0.5 * is_intercept(term.labels[0], intercepts)) / unit / term.unit
            for term, unit in zip(found, units, strict=True)
        ]
    )


def default_priors(each: Sequence[Parsed]) -> Priors:
    """From all the networks, whose formulas must have the same terms."""
    scales = prior_scales(each)
    defaults = {"coef": dist.Normal(np.zeros(len(scales)), scales)}
    if each[0].formula.curves:
        defaults["decay"] = dist.LogNormal(-0.5, 0.75)  # From 0.14 to 2.6, as published ones are.
    return defaults


def _with_time_trends_numbered(found: list[Term]) -> list[Term]:
    """As in btergm. Several `timecov` terms differ in arguments that their label does not show."""
    counts = collections.Counter(tuple(term.labels) for term in found)
    seen: collections.Counter[tuple[str, ...]] = collections.Counter()
    numbered = []
    for term in found:
        seen[labels := tuple(term.labels)] += 1
        name = f"timecov{seen[labels] if counts[labels] > 1 else ''}"
        numbered.append(term._replace(labels=[_TIME_TREND.sub(name, label) for label in labels]))
    return numbered


def _told_apart(terms: list[Term]) -> list[Term]:
    """statnet's labels are kept, unless two variants of a term would share one."""
    counts = collections.Counter(label for term in terms for label in term.labels)
    return [
        term._replace(labels=[label + term.variant for label in term.labels], variant="")
        if term.variant and max(counts[label] for label in term.labels) > 1
        else term
        for term in terms
    ]


def formula_of(
    terms: list[Term],
    net: Network,
    space: DyadSpace,
    offset_coef: Floats | None = None,
    violations: tuple[kinds.Kind, ...] = (),
) -> Parsed:
    found = _with_time_trends_numbered([term for term in terms if term.fixed is None])
    found = _told_apart(found)
    fixed = [term for term in terms if term.fixed is not None]
    if not found or any(term.curve for term in fixed):
        raise InputError("A formula needs a term that is no offset, and offsets a fixed decay.")
    names = [name for term in found for name in (term.curve[:1] if term.curve else term.labels)]
    check_count("The formula", len(names), 2 * MOST_PARAMETERS)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"The formula has two statistics with the label {twice[0]}. If they are the same, "
            "remove one. If not, give one of them its own copy of the attribute or matrix."
        )

    if space.conserved and (constant := set(names) & {"edges", "density", "meandeg", "N(1)~edges"}):
        raise InputError(
            f"The constraint {space.conserved} fixes {min(constant)}, so the data says nothing of "
            "its coefficient. Remove the term."
        )
    offsets = _offset_values(offset_coef, fixed)
    if fixed:
        assert net.ties is not None
        totals = kinds.Joined(tuple(term.kind for term in fixed)).total(Sparse(space, net.ties * 1))
        if np.any(totals[offsets <= FORBIDDEN]):
            raise InputError("The network has a tie that an offset of -inf forbids. Remove it.")

    stops = np.cumsum([len(term.labels) for term in found]).tolist()
    curved = [(term, stop) for term, stop in zip(found, stops, strict=True) if term.curve]
    decays = dict(term.curve for term in found if term.curve)
    formula = Formula(
        kinds.Joined((*(term.kind for term in found + fixed), *violations)),
        np.append(offsets, [FORBIDDEN] * len(violations)),
        np.maximum([*decays.values()], 0.05),
        tuple(label for term in found for label in term.labels),
        tuple((stop - len(term.labels), stop) for term, stop in curved),
    )
    parameters = [Parameter("coef", tuple(names))]
    if decays:
        parameters.append(Parameter("decay", tuple(decays), lowest=0))
    return Parsed(formula, parameters, found, space)
