"""The migration from format 2: values for the fields that came later."""

from collections.abc import Callable
from typing import Any

import numpy as np

from diisjax.files.schema import BY_NAME
from diisjax.models.networks.neighbours import to_sparse
from diisjax.models.networks.starts import log_odds
from diisjax.models.points.cells import Grid
from diisjax.models.points.region import Axis
from diisjax.models.supports import settle

Fields = dict[str, Any]


def _prior(old: Fields) -> Fields:
    laws = old["distributions"]
    return {"supports": tuple(settle(p, laws[p.name])[0] for p in old["parameters"])}


def _region(old: Fields) -> Fields:
    if old["status"] is None:
        return {"axes": None}
    each = zip(old["sides"], old["status"].shape[::-1], strict=True)
    return {"axes": tuple(Axis.cut_at(np.linspace(0, side, count + 1)) for side, count in each)}


def _process(old: Fields) -> Fields:
    """Its grid had a bucket of slots for each cell."""
    region, own = old["region"], old["interaction"]
    local = old["points"] - region.origin
    grid = Grid.for_pattern(local, region.sides, own.reach, old["capacity"], own.cost)
    return {"grid": grid, "trend": None, "border": None, "offset": np.float64(0)}


def _strauss(old: Fields) -> Fields:
    low, high = old["window"].T
    return {
        "grid": Grid.for_pattern(old["points"] - low, high - low, old["radius"], old["capacity"])
    }


def _report(old: Fields) -> Fields:
    """Its one figure for the surrogate was a bound on both the misfit and the error."""
    never = np.zeros_like(old["mixed"])
    unchecked = dict.fromkeys(("other_modes", "step_error", "frozen"), never * 0.0)
    bound = {"misfit": old["surrogate_error"], "max_error": old["tolerance"]}
    return bound | unchecked | {"cut_short": never}


def _ergm(old: Fields) -> Fields:
    space, unseen = old["space"], np.zeros((0, 2), int) if old["unseen"] is None else old["unseen"]
    ties = to_sparse(old["starts"].tables[0], space.nodes)
    odds = log_odds(old["formula"], space, ties, unseen)
    return {"log_odds": odds, "collection": None, "strata": None}


_ADDED: dict[str, Callable[[Fields], Fields]] = {
    "autologistic": lambda _: {"offset": None, "centring": None},
    "hidden potts": lambda old: {
        "reference": np.zeros(1 + 3 * old["n_colors"]),
        "shared_sd": False,
    },
    "point process": _process,
    "strauss": _strauss,
    "dyad space": lambda _: dict.fromkeys(("sizes", "conserved", "listed")),
    "ergm": _ergm,
    "matrix term": lambda _: {"first": None},
    "prior": _prior,
    "region": _region,
    "report": _report,
    "sites": lambda _: {"width": None},
    "settings": lambda _: {"error": None, "max_seconds": None},
}


def build(kind: str, fields: Fields) -> Any:
    return BY_NAME[kind].build(fields | (_ADDED[kind](fields) if kind in _ADDED else {}))
