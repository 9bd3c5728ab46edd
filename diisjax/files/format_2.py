"""The migration from format 2 to format 3: values for the fields that came later."""

from collections.abc import Callable
from typing import Any

import numpy as np

from diisjax.families.networks.neighbours import to_sparse
from diisjax.families.networks.starts import log_odds, pairs_of_blocks
from diisjax.families.points.region import Axis
from diisjax.files import format_3
from diisjax.priors.supports import settle

Fields = dict[str, Any]


def _prior(old: Fields) -> Fields:
    distributions = old["distributions"]
    return {"supports": tuple(settle(p, distributions[p.name])[0] for p in old["parameters"])}


def _region(old: Fields) -> Fields:
    if old["status"] is None:
        return {"axes": None}
    each = zip(old["sides"], old["status"].shape[::-1], strict=True)
    return {"axes": tuple(Axis.cut_at(np.linspace(0, side, count + 1)) for side, count in each)}


def _grid(old: Fields) -> Fields:
    """Its depth was the slots of one cell. A stretch has three, and their candidates."""
    return {"depth": old["depth"] * (4 if old["columns"] * old["rows"] > 1 else 1)}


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
    pairs = pairs_of_blocks(old["formula"], space)
    jumping = {"block_pairs": pairs, "pulls": old["pulls"] if pairs is None else None}
    return {"log_odds": odds, "collection": None, "strata": None} | jumping


_ADDED: dict[str, Callable[[Fields], Fields]] = {
    "autologistic": lambda _: {"offset": None, "centring": None},
    "hidden potts": lambda old: {
        "reference": np.zeros(1 + 3 * old["n_colors"]),
        "shared_sd": False,
    },
    "point process": lambda _: {"trend": None, "border": None, "offset": np.float64(0)},
    "frame": lambda _: {"steadiness": np.float64(6)},  # Its chains' length was measured so.
    "grid": _grid,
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
    return format_3.build(kind, fields | (_ADDED[kind](fields) if kind in _ADDED else {}))
