"""One HTML file about a fit, which needs no network."""

import base64
import dataclasses
import html
import io
import os
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from diisjax.drawing.canvas import Figure, pyplot
from diisjax.families.family import Heading, Picture, Section, Statement, family_of
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit, check_fit
from diisjax.inference.sampling import sample
from diisjax.methods import each_prior, methods_paragraph, statement_of
from diisjax.modelling.model import Model, Posterior
from diisjax.priors.selection import Selection
from diisjax.results.inclusion import inclusion
from diisjax.results.predictive import predictive_check
from diisjax.runtime.staging import on_host
from diisjax.runtime.tables import Table, interval_of
from diisjax.runtime.writing import check_writable, write_atomically

_DRAWS = 10_000
_MOST_PRIORS = 30  # Rows. A longer table is folded away, under one with a row for each parameter.
_MOST_ROWS = 30  # A longer table scrolls in a box, so that the pictures after it are not buried.
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>diisjax report</title>
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width">
"""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0 }
th, td { padding: .15rem .7rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child { text-align: left; font-weight: normal; overflow-wrap: anywhere;
  min-width: 7rem }
p, pre, h1, h3 { overflow-wrap: anywhere }
.title { font-weight: bold; margin-top: 2rem }
table + p:not(.title) { margin-top: -.5rem; font-size: .9em }
@media screen { .long { max-height: 36rem; overflow-y: auto;
  border: 1px solid #ddd; padding: 0 .5rem } }
.long tr:first-child th { position: sticky; top: 0; background: white }
pre, .methods { background: #f4f5f7; padding: .7rem 1rem; white-space: pre-wrap }
img { max-width: 100%; display: block; margin: 1rem 0 }
.ok, .bad { padding: .7rem 1rem; border-left: .4rem solid; white-space: pre-line }
.ok { border-color: #1a7f37; background: #eaf6ec }
.bad { border-color: #cf222e; background: #fdecec }
"""


def _text(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>'


def _table(table: Table) -> str:
    if len(table.rows) <= _MOST_ROWS:
        return table.to_html()
    note = _text(f"This table has {len(table.rows):,} rows.")
    rows, end, caption = table.to_html().partition("</table>")
    return f'{note}<div class="long" tabindex="0">{rows}{end}</div>{caption}'


def _folded(title: str, table: Table) -> str:
    return f"<details><summary>{title}</summary>{table.to_html()}</details>"


def _picture(figure: Figure, about: str) -> str:
    """As SVG with its text kept, so that the browser finds fonts; in an <img>, no script runs."""
    plt = pyplot()
    content = io.BytesIO()
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": "diisjax"}):
        figure.savefig(content, format="svg", metadata={"Date": None})
    plt.close(figure)
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{html.escape(about)}" src="data:image/svg+xml;base64,{encoded}">'


def _verdict(draws: Draws) -> str:
    if not draws.report.ok:
        return _text(f"These results cannot be trusted.\n{draws.report.message}", "bad")
    return _text(
        f"The computation can be trusted: every check of it passed. There are {draws.shape[0]:,} "
        f"independent draws, and each posterior mean is exact to about {draws.relative_error:.2g} "
        "of its standard deviation. Whether the model suits the data is for the predictive check.",
        "ok",
    )


def _as_html(section: Section) -> str:
    if isinstance(section, Picture):
        return _picture(section.figure, section.about)
    if isinstance(section, Heading):
        return f"<h3>{html.escape(section.text)}</h3>"
    if isinstance(section, Table):  # Only its caption says what it holds, so that comes first.
        return _text(section.caption, "title") + _table(dataclasses.replace(section, caption=""))
    return _text(section)


def _model_and_priors(model: Posterior, statement: Statement, priors: Table) -> Iterator[str]:
    yield "<h2>Model and priors</h2>"
    if isinstance(model, Model):
        yield _text(f"This is {statement.name}.")
    if "log f" in statement.density:
        yield _text("Its likelihood is f divided by a normalizing constant, where")
    yield _text(statement.density)
    for what, text in statement.written.items():
        yield f"<p>The {what}:</p><pre>{html.escape(text.strip())}</pre>"
    yield from map(_text, statement.details)
    if len(priors.rows) <= _MOST_PRIORS:
        yield priors.to_html()
    else:
        yield model.prior_table().to_html() + _folded("Each element's prior", priors)


def _sections(key: Array, fitted: Fit, draws: Draws, level: float) -> Iterator[str]:
    from diisjax import plots

    model, has_draws = fitted.model, all(np.isfinite(own).all() for own in draws.params.values())
    yield f"<h1>{html.escape(type(model).__name__)}: {html.escape(model.describe())}</h1>"
    yield "<h2>Verdict</h2>" + _verdict(draws)
    if isinstance(model, Model):
        yield "<h2>Data</h2>"
        if counts := model.missing_counts:
            missing, total = counts
            yield _text(f"{missing:,.0f} of {total:,.0f} values are missing, and are summed out.")
        if family_of(model).is_quick_to_draw(model):
            yield _picture(plots.data(model), "the data")
    statement, priors = statement_of(model), each_prior(model)
    yield from _model_and_priors(model, statement, priors)
    yield "<h2>Methods</h2>" + _text(
        methods_paragraph(fitted, draws, level, statement, priors), "methods"
    )
    yield "<h2>Posterior</h2>" + _table(draws.summary(level))
    if not has_draws:
        return
    yield _picture(plots.forest(draws, level=level), "each parameter's interval")
    if isinstance(model, Model):
        own_sections = family_of(model).sections(jax.random.fold_in(key, 1), model, draws, level)
        yield from map(_as_html, own_sections)
    if isinstance(model.prior, Selection):
        yield "<h3>Inclusion</h3>" + _table(inclusion(fitted, draws))
    if isinstance(model, Model):
        check = predictive_check(jax.random.fold_in(key, 2), fitted, draws)
        yield "<h2>Predictive check</h2>" + _text(check.in_words(level))
        yield _picture(plots.predictive(check, level), "the data beside simulations")
        yield _folded("Statistics", check.summary(level))
    yield _folded("The computation's figures", draws.report.figures())


def write_report(
    key: Array,
    fitted: Fit,
    path: str | os.PathLike[str],
    draws: Draws | None = None,
    level: float = 0.95,
) -> Draws:
    """Write one HTML file: the verdict, the data, the model and its priors, a paragraph on the
    methods, the table, pictures and the predictive check. It needs the extra [plot].

    Args:
        key: a JAX key.
        fitted: the result of `fit` or `load`.
        path: of the file.
        draws: of that fit. By default 10,000 are made. They are returned.
        level: of all intervals and bands.
    """
    check_fit(fitted)
    interval_of(level)
    check_writable(path)
    draws = on_host(sample(key, fitted, _DRAWS) if draws is None else draws)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|No installed font|Matplotlib currently does not")
        body = "\n".join(_sections(key, on_host(fitted), draws, level))
    with write_atomically(path) as file:
        file.write(f"{_HEAD}<style>{_STYLE}</style>\n{body}</html>\n".encode())
    return draws
