"""Find the messages in the source that offer a remedy, and the tests that claim them.

A message is any text of three words or more in the source, so hints in tables count too. Left out
are docstrings, the command line's help, logged notes, the HTML page, and the verdicts of a report,
which are about the computation and not about the input.

A message offers a remedy if one of its clauses begins with an imperative (`VERBS`); if it names
an argument (`x=`), a flag (`--x`), a function of the package (`diisjax.x`), a call as an example or
a tool ("..., with x"); or if it has one of `PHRASES`.
"""

import ast
import re
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
VERBS = """
    add ask build call centre change check choose close convert copy cut declare discount download
    draw drop export fetch fill fit flatten free give go install jitter keep leave list load look
    make map mark mend merge model move name narrow open pass pick press project put raise recode
    remove rename replace resample restrict return reverse run save say set spell start state store
    sum take transform try turn unpack upgrade use widen write
"""
PHRASES = ("Did you mean", "It is written", "goes in a", "must list", "read whole by", "can share")
_VERB = "|".join(VERBS.split())
_OFFER = re.compile(
    rf"(^|[.?}}] )({_VERB.title()}) (?!of )|(^give|([,;:] (or |so )?|jit )({_VERB}))[ :](?!from )"
    r"|\b[a-z_]\w*=(?![={]|\w+ is not)|(?<![\w-])--[a-z]|\bdiisjax\.[a-z]"
    r"|(such as|as in) [\w.{}]+\(|, with \w+$|" + "|".join(PHRASES)
)
_NOT_ABOUT_INPUT = (
    "/commands.py",
    "cli/options.py",
    "cli/main.py",
    "inference/report_checks.py",
    "/reporting.py",
)
_NOT_MESSAGES = ("note", "info", "debug", "compile", "Annotated")


def offers(text):
    is_annotation = text.endswith(" | None")
    return bool(_OFFER.search(text)) and not is_annotation


def has_remedy_words(fragment):
    """A fragment may begin in the middle of a clause."""
    return offers(fragment) or bool(re.search(rf"\b({_VERB})\b", fragment))


def pattern(fragment):
    """In a fragment, ' ... ' and '{}' stand for any text."""
    return ".*".join(map(re.escape, re.split(r" \.\.\. |\{\}", fragment)))


def _callee(node):
    return ast.unparse(node.func).split(".")[-1] if isinstance(node, ast.Call) else None


def _spelled(node):
    """The text, with {} for each value. The readers' `option` is spelled as the user sees it."""
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.JoinedStr):
        return "".join(map(_spelled, node.values))
    if _callee(node.value) == "option" and isinstance(name := node.value.args[0], ast.Constant):
        return f"{name.value}= (--{name.value.replace('_', '-')})"
    return "{}"


def _texts(node):
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if _callee(node) in _NOT_MESSAGES:
        return
    if isinstance(node, ast.JoinedStr) or isinstance(getattr(node, "value", None), str):
        yield _spelled(node).strip()
        return
    for child in ast.iter_child_nodes(node):
        yield from _texts(child)


def messages():
    """Each message, and a file that holds it."""
    paths = sorted([*ROOT.glob("diisjax/**/*.py"), *ROOT.glob("diisjax_cli/**/*.py")])
    return {
        text: path.relative_to(ROOT).as_posix()
        for path in paths
        if not path.as_posix().endswith(_NOT_ABOUT_INPUT)
        for text in _texts(ast.parse(path.read_text(encoding="utf-8")))
        if len(text.split()) >= 3
    }


def claims():
    """The fragments that the tests give to `refused` and `warned`, which match them as they run."""
    return {
        node.args[0].value
        for path in HERE.glob("test_*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if _callee(node) in ("refused", "warned") and isinstance(node.args[0], ast.Constant)
    }
