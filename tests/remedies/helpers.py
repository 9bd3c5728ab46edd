"""Provoke a message, and look at what its remedy gives.

The fragment that is given to `refused` or `warned` must be written out, hold the remedy's own
words, and fit one message only. test_completeness.py then counts that message as tried.
"""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from diisjax import Draws, InputError, InputWarning
from tests.remedies.scan import pattern


class Message:
    """A context in which an error or a warning must hold the fragment."""

    def __init__(self, fragment, kind):
        self.fragment, self.kind, self.text = fragment, kind, ""

    def __enter__(self):
        self._catching = warnings.catch_warnings(record=True)
        self._warnings = self._catching.__enter__()
        warnings.simplefilter("always")
        return self

    def __exit__(self, _kind, error, _traceback):
        self._catching.__exit__(None, None, None)
        if error is not None and not isinstance(error, self.kind):
            return False
        said = [one.message for one in self._warnings] + [error]
        texts = [
            "\n".join([str(one), *getattr(one, "__notes__", ())])
            for one in said
            if isinstance(one, self.kind)
        ]
        fitting = [text for text in texts if re.search(pattern(self.fragment), text, re.DOTALL)]
        assert fitting, f"Expected {self.fragment!r}, but got {texts}."
        self.text = fitting[0]
        return True

    def find(self, expression):
        """The snippet that the message suggests: the expression's one group."""
        found = re.search(expression, self.text)
        assert found, f"{expression!r} is not in {self.text!r}."
        return found[1]


def refused(fragment, kind=InputError):
    return Message(fragment, kind)


def warned(fragment):
    return Message(fragment, InputWarning)


def cases(names, *rows):
    """A table of cases, each named by the message in its first column."""
    ids = [re.sub(r"\W+", "-", row[0].fragment)[-50:].strip("-") for row in rows]
    return pytest.mark.parametrize(names, rows, ids=ids)


def statistics(model):
    return dict(zip(model.statistic_names, np.asarray(model.observed).tolist(), strict=True))


def parameters(model):
    return [column for parameter in model.prior.drawn for column in parameter.columns]


def assert_same(found, meant):
    """Arrays of one shape, in which NaN equals NaN."""
    assert np.shape(found) == np.shape(meant)
    np.testing.assert_allclose(np.asarray(found, float), meant, atol=1e-9)


def ties(graph):
    """Such as 'a-b b-c', or 'a>b' if directed."""
    if graph.is_directed():
        return " ".join(sorted(f"{tail}>{head}" for tail, head in graph.edges))
    return " ".join(sorted("-".join(sorted(map(str, ends))) for ends in graph.edges))


def write(name, content):
    """In a text, a slash between spaces ends a line."""
    is_text = isinstance(content, str)
    Path(name).write_bytes((content.replace(" / ", "\n") + "\n").encode() if is_text else content)
    return name


def draws_at(model, report, **values):
    """Draws that all have these values, so that what follows from them can be worked out."""
    params = {name: np.array([value] * 8, float) for name, value in values.items()}
    return Draws(params, report, model.prior.drawn)
