"""The migration from format 3.

A point process's trend is saved as a formula, and its columns are made again as it is opened. So a
formula that format 3's release read otherwise than R does is rewritten, to keep its fit's meaning.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from diisjax.columns.spelling import is_number, spelled_as_level
from diisjax.families.answers.kinds import Binary, Ordinal
from diisjax.families.answers.table import where_missing
from diisjax.files.schema import BY_NAME
from diisjax.formulas.expressions import Expression, read_expression
from diisjax.formulas.tokens import Tokens
from diisjax.inputs.trends.design import Levels
from diisjax.modelling.learning import Source
from diisjax.samplers.spike_couplings import Couplings

Fields = dict[str, Any]
_JOINING = ("", "+", "-", "*", ":", "/", "^")  # The operators between terms.


def _as_it_was_read(node: Expression, is_term: bool) -> Expression:
    """`%in%` was a comparison even between terms, and `pmin` and `pmax` used two arguments."""
    if node.args is None:
        return node
    count = 2 if node.head in ("pmin", "pmax") else None
    args = tuple(
        _as_it_was_read(arg, is_term and node.head in _JOINING) for arg in node.args[:count]
    )
    found = Expression(node.head, args, node.keywords[:count])
    return Expression("I", (found,), (None,)) if is_term and node.head == "%in%" else found


def _quoted(node: Expression) -> Expression:
    """With its variables in backticks, which labels leave out."""
    if node.args is None:
        return Expression(f"`{node.head}`") if node.is_variable else node
    return Expression(node.head, tuple(map(_quoted, node.args)), node.keywords)


def _respelled(levels: Levels) -> Levels:
    """factor() of a fraction had up to 17 digits in its levels, where it now has R's 15."""
    is_long = lambda name: is_number(name) and name == repr(float(name)) and "." in name  # noqa: E731
    if not levels.variable.startswith(("factor(", "as.factor(")):
        return levels
    names = (
        spelled_as_level(float(name)) if is_long(name) and len(name) > 16 else name
        for name in levels.names
    )
    return levels._replace(names=tuple(names))


def _design(old: Fields) -> Fields:
    tokens = Tokens(old["text"], "trend")
    tokens.skip_left_side()
    whole = read_expression(tokens)
    labels = {
        str(part): str(_as_it_was_read(part, is_term=part.head == "%in%")) for part in whole.parts()
    }
    rewritten = _as_it_was_read(whole, is_term=True)
    return {
        "text": old["text"] if rewritten == whole else f"~ {_quoted(rewritten)}",
        "levels": tuple(
            _respelled(own)._replace(variable=labels.get(own.variable, own.variable))
            for own in old["levels"]
        ),
        "learned": {labels.get(name, name): own for name, own in old["learned"].items()},
        "factors": (),
    }


def _layer(old: Fields) -> Fields:
    """TRUE and FALSE were the numbers 1 and 0."""
    return {"cells": old["cells"] * 1.0} if old["cells"].dtype == bool else {}


def _sharing(old: Fields) -> Fields:
    """Every element of a parameter had a difference, and those could break a rising order."""
    sizes = {p.name: p.size for p in old["parameters"]}
    return {
        "elements": tuple(tuple(range(sizes[name])) for name in old["differ"]),
        "parameters": tuple(p._replace(rising=False) for p in old["parameters"]),
    }


def _joint(old: Fields) -> Fields:
    """The members' own factor of the prior was left out."""
    return {"inherits_factor": False, "source": Source()}


def _learner(old: Fields) -> Fields:
    """What a model learned from its data was not recorded."""
    return {"source": Source()}


def _autologistic(old: Fields) -> Fields:
    """There was one graph without weights, and the sites' coordinates were not recorded."""
    return _learner(old) | {"weights": None, "is_zero_one": False, "coordinates": None}


def _answers(old: Fields) -> Fields:
    """Only the missing answers themselves were recorded, and rows had no weights."""
    return _learner(old) | where_missing(old["unseen"]) | {"weighting": None}


def _missing_answers(old: Fields) -> Fields:
    """No item was continuous."""
    return {"measurements": old["items"][..., :0]}


def _report(old: Fields) -> Fields:
    """How much was simulated was not recorded."""
    return {"effort": np.zeros_like(old["surrogate_error"])}


def _sheared(old: Fields) -> Fields:
    """A sweep moved one element at a time, and each came with any collapsed one."""
    precision = old["precision"]
    couplings = Couplings(np.zeros_like(precision), precision, np.zeros((0, 2), int))
    return {"couplings": couplings, "period": np.int64(1)}


_KINDS_OF_ITEM = {"ising network": Binary, "ordinal network": Ordinal}
_LEARNERS = ("ergm", "point process")
_CHANGED: dict[str, Callable[[Fields], Fields]] = {
    "design": _design,
    "layer": _layer,
    "sharing": _sharing,
    "joint": _joint,
    "report": _report,
    "sheared frame": _sheared,
    "collection": lambda old: {"waves": None},
    "draws": lambda old: {"notes": ()},
    "parameter": lambda old: {"blocks": None},
    "spike": lambda old: {"blocks": None},
    "rows with gaps": _missing_answers,
    "autologistic": _autologistic,
    "ising network": _answers,
    "ordinal network": _answers,
    **dict.fromkeys(_LEARNERS, _learner),
}


def build(kind: str, fields: Fields) -> Any:
    if kind == "surrogate":  # Its field `plain` marked the paper's, which is now a kind of its own.
        fields = dict(fields)
        kind = "interpolating surrogate" if fields.pop("plain") else "surrogate"
    if kind in _KINDS_OF_ITEM:  # The items were known only by their numbers of categories.
        fields = dict(fields)
        fields["kinds"] = tuple(map(_KINDS_OF_ITEM[kind], fields.pop("sizes")))
    return BY_NAME[kind].build(fields | (_CHANGED[kind](fields) if kind in _CHANGED else {}))
