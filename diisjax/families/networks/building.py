"""The steps from arguments to fields that binary and valued networks share."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from diisjax.families.networks import catalogue, own_terms
from diisjax.families.networks.arguments import Network, pooled
from diisjax.families.networks.formula import Parsed, default_priors
from diisjax.families.networks.operators import Build
from diisjax.families.networks.own_terms import OwnTerms
from diisjax.families.networks.several import Collection, Union
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.terms import Term
from diisjax.formulas.calls import FormulaCall, names_in, parse_calls
from diisjax.modelling.learning import Built, require_same
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats

_NOT_FITTED = {
    "target_stats": "target.stats is not supported: diisjax needs the whole network.",
    "layers": "Multilayer networks are not supported. Pass the other layers as edge_covariates.",
    "egodata": "Egocentric data is not supported: diisjax needs the whole network.",
}


class Reading(NamedTuple):
    net: Network
    calls: list[FormulaCall]
    constraints: str | None
    offset_coef: Floats | None
    own_terms: OwnTerms
    reference: str | None = None  # Of a valued network.

    def builder(self, built_in: Build) -> Build:
        """A user's term takes the place of a built-in one of its name."""

        def build(call: FormulaCall, net: Network) -> list[Term]:
            if call.name not in self.own_terms:
                for name in self.own_terms.keys() & set(names_in([call])):
                    raise InputError(f"{name} is a term of your own, and cannot be in a product.")
                return built_in(call, net)
            function = self.own_terms[call.name]
            term = functools.partial(own_terms.term, name=call.name, function=function)
            return [catalogue.called(term, call, net)]

        return build


def refuse_others(arguments: Mapping[str, object]) -> None:
    for name in arguments:
        if name.replace(".", "_") not in _NOT_FITTED:
            raise TypeError(f"ERGM() got an unexpected keyword argument {name!r}")
        raise InputError(_NOT_FITTED[name.replace(".", "_")])


def calls_and_terms(
    text: str, terms: object, check_name: Callable[[str], None]
) -> tuple[list[FormulaCall], OwnTerms]:
    """From the arguments `formula` and `terms`. `check_name` knows the built-in terms."""
    own = own_terms.checked(terms)
    calls = parse_calls(
        text, "formula", lambda name: None if name in own else check_name(name), catalogue.OPERATORS
    )
    return calls, own_terms.checked(own, list(names_in(calls)))


def as_written(
    formula: str, constraints: str | None, offset_coef: Floats | None
) -> dict[str, str | None]:
    """The arguments that the report quotes."""
    offsets = None if offset_coef is None else ", ".join(map(str, np.ravel(offset_coef)))
    return {"formula": formula, "constraints": constraints, "offset coefficients": offsets}


def spelled_kind(is_directed: bool, is_two_mode: bool) -> str:
    return f"directed={is_directed}" + (" and two modes" if is_two_mode else "")


def described(space: DyadSpace, collection: Collection | None) -> str:
    size = f"{space.nodes} nodes"
    if collection is not None:
        count = len(collection.names)
        size = f"{count} network{'s' * (count > 1)}, {sum(collection.sizes)} nodes in all"
    return f"{size}, {'' if space.directed else 'un'}directed{', bipartite' * space.is_two_mode}"


def _spelled_terms(parsed: Parsed) -> str:
    """The statistics of a term with an estimated decay may differ in number."""
    return " + ".join(
        ", ".join(term.curve[:1] if term.curve else term.labels) + term.variant
        for term in parsed.terms
    )


def build_together(
    readings: Sequence[Reading],
    build_one: Callable[[Reading, Network], tuple[Parsed, dict[str, object]]],
) -> Built:
    """`build_one` gets each network with the levels of all, and gives its formula and fields."""
    nets = [own.net for own in readings]
    require_same("kind", [spelled_kind(net.directed, net.modes is not None) for net in nets])
    nets = pooled(nets)
    each, fields = zip(*map(build_one, readings, nets), strict=True)
    require_same("terms", list(map(_spelled_terms, each)))
    for own, net in zip(fields, nets, strict=True):
        own["collection"] = Collection.of(net) if isinstance(net, Union) else None
    learned = str(sorted(nets[0].levels_seen))
    return Built(list(fields), each[0].parameters, default_priors(each), learned)
