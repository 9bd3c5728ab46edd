"""Whatever formula is accepted gives what R gives. The rest must be refused by name."""

import re
import shutil
import warnings

import networkx as nx
import numpy as np
import pytest

from diisjax import InputError, models
from diisjax.families.networks import catalogue, inputs, views
from diisjax.families.networks.constraints import Constraints, space_for
from diisjax.formulas.calls import parse_calls
from tests.formulas.grammar import DATA, FACTORS, ORDERED, ROWS, Grammar, column_in_r, in_r
from tests.helpers import run

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed"),
]
# R sorts text by its locale. This is the order that its users see on Linux, macOS and Windows.
PREAMBLE = f"""
icuSetCollate(locale = "en_US")
data <- data.frame({", ".join(f"{name} = {column_in_r(name)}" for name in DATA)})
answer <- function(make) {{
  found <- tryCatch(suppressWarnings(suppressMessages(make())), error = function(error) NULL)
  if (is.null(found)) return(cat("failed\\n"))
  cat(paste(found$labels, collapse = "@@"), sprintf("%.17g", found$values), sep = "\\t")
  cat("\\n")
}}
"""


def answers_of_r(script, calls, folder):
    """For each call its labels and values, or None where R gives an error."""
    lines = [PREAMBLE, script, *(f"answer(function() {call})" for call in calls)]
    (folder / "check.R").write_text("\n".join(lines))
    done = run("Rscript", "check.R", cwd=folder)
    if "there is no package" in done.stderr:
        pytest.skip(done.stderr)
    assert done.returncode == 0, done.stderr
    rows = [line.split("\t") for line in done.stdout.splitlines()]
    assert len(rows) == len(calls)
    return [
        None
        if row == ["failed"]
        else (row[0].split("@@"), np.array([v.replace("NA", "nan") for v in row[1:] if v], float))
        for row in rows
    ]


def ours(build):
    """The result, or None if it is refused; and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return build(), " ".join(str(one.message) for one in caught)
        except InputError:
            return None, ""


def differs(mine, theirs, compares_labels=True):
    if theirs is None or np.shape(mine[1]) != theirs[1].shape:
        return True
    return (compares_labels and mine[0] != theirs[0]) or not np.allclose(
        mine[1], theirs[1], 1e-9, 1e-9
    )


# As lm and ppm do, it drops the levels that do not occur.
DESIGN = """
library(splines)
design <- function(trend) {
  frame <- model.frame(trend, data, drop.unused.levels = TRUE, na.action = na.fail)
  columns <- model.matrix(attr(frame, "terms"), frame)
  offset <- model.offset(frame)
  list(labels = colnames(columns), values = c(columns, if (is.null(offset)) 0 * data$x else offset))
}
"""


def design(trend):
    model = models.Autologistic(np.arange(ROWS) % 2, nx.path_graph(ROWS), DATA, trend=trend)
    offset = np.zeros(ROWS) if model.offset is None else model.offset
    return list(model.prior.parameters[0].labels), np.append(model.covariates.T, offset)


def test_500_trend_formulas(tmp_path, seed=0):
    grammar = Grammar(seed)
    trends = [grammar.trend() for _ in range(500)]
    wrong, equal = [], 0
    for trend, theirs in zip(
        trends, answers_of_r(DESIGN, [f"design({t})" for t in trends], tmp_path), strict=True
    ):
        mine, warned = ours(lambda trend=trend: design(trend))
        if mine is None or (theirs is None and "which R would refuse" in warned):
            continue
        if differs(mine, theirs):
            wrong.append((trend, mine[0][:12], theirs and theirs[0][:12]))
        equal += 1
    print(f"{equal} of {len(trends)} were compared")
    assert not wrong, "\n".join(map(str, wrong))
    assert equal > 400


GRAPHS = {
    "undirected": nx.gnp_random_graph(ROWS, 0.22, seed=1),
    "directed": nx.gnp_random_graph(ROWS, 0.17, seed=2, directed=True),
    "two-mode": nx.bipartite.random_graph(ROWS // 2, ROWS // 2, 0.3, seed=3),
}
NEAR = np.abs(np.subtract.outer(DATA["z"].to_numpy(), DATA["z"].to_numpy()))
NETWORKS = """
suppressMessages(library(ergm))
build <- function(ends, directed, bipartite, as_text) {
  net <- network.initialize(nrow(data), directed, bipartite = bipartite)
  net <- add.edges(net, ends[c(TRUE, FALSE)], ends[c(FALSE, TRUE)])
  for (name in names(data)) {
    values <- data[[name]]
    if (as_text && is.factor(values) && !is.ordered(values))
      values <- type.convert(as.character(values), as.is = TRUE)
    net <- set.vertex.attribute(net, name, as.list(values))
  }
  set.network.attribute(net, "near", abs(outer(data$z, data$z, "-")))
}
statistics <- function(found) list(labels = names(found), values = found)
"""


def statistics(kind, term):
    """As the constructor finds them, but without its work for the simulator."""
    mode = "bipartite" if kind == "two-mode" else None
    net = inputs.read_network(GRAPHS[kind], DATA, {"near": NEAR}, None, mode, False)
    built = catalogue.build(*parse_calls(term, "formula"), net)
    view = views.Sparse(space_for(net, Constraints()), net.ties.astype(int))
    return built.labels, np.asarray(built.kind.total(view))


def network_in_r(kind, as_text):
    graph, first_mode = GRAPHS[kind], ROWS // 2 if kind == "two-mode" else False
    ends = in_r((np.ravel(graph.edges) + 1).tolist())
    return f"build({ends}, {in_r(graph.is_directed())}, {in_r(first_mode)}, {in_r(as_text)})"


def test_300_network_terms(tmp_path, seed=0):
    grammar = Grammar(seed)
    terms = [grammar.term() for _ in range(300)]
    found = [ours(lambda pair=pair: statistics(*pair)) for pair in terms]
    # An unordered factor is sorted as if it were text, with a warning.
    keys = [
        (kind, "in sorted order" in warned)
        for (kind, _), (_, warned) in zip(terms, found, strict=True)
    ]
    names = {key: f"net{place}" for place, key in enumerate(dict.fromkeys(keys))}
    script = NETWORKS + "\n".join(f"{name} <- {network_in_r(*key)}" for key, name in names.items())
    calls = [
        f"statistics(summary({names[key]} ~ {term}))"
        for key, (_, term) in zip(keys, terms, strict=True)
    ]
    wrong, equal = [], 0
    for (kind, term), (mine, warned), theirs in zip(
        terms, found, answers_of_r(script, calls, tmp_path), strict=True
    ):
        # A network in R forgets that a factor is ordered, and then cannot compare its levels.
        compares_levels = re.search("[<>]", term) and re.search("|".join(ORDERED), term)
        if mine is None or (theirs is None and (compares_levels or "R would refuse" in warned)):
            continue
        if theirs is not None:  # Our labels give a decay with six digits.
            theirs = (
                [label.replace("0.693147180559945", "0.693147") for label in theirs[0]],
                theirs[1],
            )
        # ergm labels a factor's levels by their numbers, where we give their names.
        has_factor = re.search("|".join(['factor\\([^"~]', "ordered", *FACTORS, *ORDERED]), term)
        if differs(mine, theirs, compares_labels=not has_factor):
            wrong.append(
                (kind, term, mine[0][:4], mine[1][:4], theirs and (theirs[0][:4], theirs[1][:4]))
            )
        equal += 1
    print(f"{equal} of {len(terms)} were compared")
    assert not wrong, "\n".join(map(str, wrong))
    assert equal > 200
