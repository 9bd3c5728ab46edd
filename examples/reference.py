"""Write the reference of the public names, from their docstrings."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import diisjax

_RESULTS = (
    "Centrality",
    "Comparison",
    "Draws",
    "Estimate",
    "Evidence",
    "Fit",
    "OverRadii",
    "PredictiveCheck",
    "Report",
    "Table",
)
_MEMBERS = ("ok", "message", "summary", "columns", "save", "exceeds", "figures", "in_words")


def _signature(value: Any) -> str:
    if inspect.isclass(value) and issubclass(value, BaseException):
        return ""
    given = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters
    bare = [one.replace(annotation=one.empty) for name, one in given.items() if name != "self"]
    return str(inspect.Signature(bare))


def _prose(value: Any) -> str:
    """The docstring, with its arguments as a list."""
    text = re.sub(r"\n {8}", " ", inspect.getdoc(value) or "")
    text = re.sub(r"^(Args|Attributes):$", "", text, flags=re.MULTILINE)
    return re.sub(r"\n{3,}", "\n\n", re.sub(r"^    (\w+):", r"- `\1`:", text, flags=re.MULTILINE))


def _entries(module: Any) -> Iterator[str]:
    for name in sorted(module.__all__, key=str.lower):
        value = getattr(module, name)
        if inspect.ismodule(value):
            continue
        is_result = name in _RESULTS
        call = "" if is_result else f"`{name}{_signature(value)}`\n\n"
        own = sorted(key for key in vars(value) if not key.startswith("_")) if is_result else []
        members = [key for key in own if key in _MEMBERS]
        members += [key for key in own if key.startswith("to_")]
        listed = f"\n\nIt has {', '.join(f'`{key}`' for key in members)}." if members else ""
        yield f"### {name}\n\n{call}{_prose(value)}{listed}"


def page() -> str:
    parts = ["# Reference", "`make docs` builds this page from the docstrings."]
    for module in (
        diisjax,
        diisjax.models,
        diisjax.analysis,
        diisjax.graphs,
        diisjax.readers,
        diisjax.plots,
    ):
        parts += [f"## {module.__name__.split('.')[-1]}", *_entries(module)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(page())
