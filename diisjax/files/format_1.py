"""The migration from format 1 to format 2. Its kinds bore the names of that release's classes."""

from typing import Any

import numpy as np
from scipy import sparse

from diisjax.families.networks import kinds, terms
from diisjax.families.networks.arguments import Network, geometric
from diisjax.families.networks.formula import Formula
from diisjax.families.networks.neighbours import BOTH
from diisjax.families.networks.space import DyadSpace
from diisjax.families.points.cells import Grid
from diisjax.files import format_2
from diisjax.modelling.learning import Source
from diisjax.models import ERGM
from diisjax.samplers.perfect import usual_points

Fields = dict[str, Any]
_WHOLE: Fields = {"unseen": None, "is_held": False}
_ZERO = np.float64(0)
# The present name, and the values of the fields that came later.
_RENAMED: dict[str, tuple[str, Fields]] = {
    "Report": (
        "report",
        {"degenerate": _ZERO, "by_chains": np.False_, "distance": _ZERO, "moves": _ZERO},
    ),
    "Settings": ("settings", {"exact_sums": True, "sampler": "auto"}),
    "TMCMC": ("long run", {}),
    "GP": ("gaussian process", {}),
    "VaryingQuadratic": ("varying quadratic", {}),
    "Validation": ("validation", {"noise": _ZERO, "doubtful": np.zeros(0, bool)}),
    "Prior": ("prior", {"stretched": (), "defaulted": ()}),
    "Parameter": ("parameter", {"rising": False}),
    "NormalGamma": ("normal gamma", {}),
    "Ising": ("ising", _WHOLE),
    "AutologisticChain": ("chain", _WHOLE),
    "Autologistic": ("autologistic", _WHOLE),
    "Potts": ("potts", _WHOLE | {"is_latent": False}),
}
_UNCHANGED = (
    "Ball",
    "Radii",
    "Surrogate",
    "Atoms",
    "Quadratic",
    "Transport",
    "Shells",
    "Annuli",
    "Sites",
)


def _draws(params: Any, **fields: Any) -> Any:
    return format_2.build("draws", fields | {"values": params, "missing": None})


def _fit(surrogate: Any, transport: Any, shells: Any, annuli: Any, **fields: Any) -> Any:
    parts, settings = (
        {"transport": transport, "shells": shells, "annuli": annuli},
        fields["settings"],
    )
    if settings.chain == "split":
        parts |= {
            "points": settings.annulus_points or usual_points(len(transport.shift)),
            "margin": settings.bound_margin,
        }
    sampler = format_2.build("split chain" if settings.chain == "split" else "rejection", parts)
    return format_2.build("fit", fields | {"whole": surrogate, "seen": None, "sampler": sampler})


def _answers(**fields: Any) -> Any:
    items = fields["prior"].parameters[0].labels
    added = {"sizes": (2,) * len(items), "items": items, "lowest": 0.0, "completions": None}
    return format_2.build("ising network", fields | added | _WHOLE)


def _pattern(**fields: Any) -> Any:
    low, high = fields["window"].T
    grid = Grid.for_pattern(
        fields["points"] - low, high - low, fields["radius"], fields["capacity"]
    )
    return format_2.build("strauss", fields | {"grid": grid})


def _network(adjacency: np.ndarray, prior: Any, observed: Any, **rest: Any) -> ERGM:
    old, count = rest["terms"], len(adjacency)
    net = Network(range(count), old["directed"], {}, {})
    matrices, tables = iter(old["matrices"]), iter(old["tables"])

    def kind(term: Fields) -> kinds.Kind:
        if term["kind"] == "dyad":
            return kinds.Matrix(next(matrices))
        if term["kind"] == "degree":
            return kinds.Degree(next(tables)[:, None], np.ones((count, 1)), BOTH * net.directed)
        if term["kind"] in ("esp", "dsp"):
            values = geometric(term["decay"], np.c_[: count + 1])
            return kinds.Partners(values, values if term["kind"] == "dsp" else None, None)
        return {"mutual": terms.mutual, "triangle": terms.triangle}[term["kind"]](net).kind  # type: ignore[operator]

    labels = tuple(term["label"] for term in old["terms"])
    formula = Formula(
        kinds.Joined(tuple(map(kind, old["terms"]))), np.zeros(0), np.zeros(0), labels
    )
    fields = ERGM.fields_for(
        formula, DyadSpace.build(count, net.directed), sparse.csr_array(adjacency)
    )
    return ERGM.from_fields(**fields | {"prior": prior, "observed": observed, "source": Source()})


_REBUILT: dict[str, Any] = {
    "Draws": _draws,
    "Fit": _fit,
    "IsingNetwork": _answers,
    "ERGM": _network,
    "Strauss": _pattern,
    "Statistics": dict,
    "Term": dict,
}


def build(kind: str, fields: Fields) -> Any:
    if kind in _REBUILT:
        return _REBUILT[kind](**fields)
    name, added = (kind.lower(), {}) if kind in _UNCHANGED else _RENAMED[kind]
    return format_2.build(name, fields | added)
