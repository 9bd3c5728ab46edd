"""Formulas, constraints and graphs of an ERGM. The statistics were counted from the ties below."""

import itertools

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest

from diisjax.models import ERGM
from tests.remedies.helpers import assert_same, cases, parameters, refused, statistics, warned


def network(ties, kind=nx.Graph, count=5, **attributes):
    graph = nx.empty_graph(count, kind)
    graph.add_edges_from((int(tail), int(head)) for tail, head in ties.split())
    for name, values in attributes.items():
        nx.set_node_attributes(graph, dict(enumerate(values)), name)
    return graph


PEOPLE = {"club": "aaabb", "age": [10, 20, 30, 40, 60], "grade": [7, 7, 8, 8, 9]}
FRIENDS = network("01 02 12 23 34", **PEOPLE)  # Degrees 2, 2, 3, 2 and 1.
LATER = network("01 02 23 24", **PEOPLE)
LAST = network("01 12 24", **PEOPLE)
ADVICE = network("01 10 02 12 23 32 34", nx.DiGraph, **PEOPLE)
EVENTS = network("03 13 04 14 24", club="aabxy", mode=[0, 0, 0, 1, 1])
MATRIX = nx.to_numpy_array(FRIENDS)
GAPS = np.abs(np.subtract.outer(PEOPLE["age"], PEOPLE["age"]))  # They sum to 70 over FRIENDS.


def counted(graph, formula="edges", **options):
    options |= {"bipartite": "mode"} if graph is EVENTS else {}
    return statistics(ERGM(graph, formula, **options))


def possible(model):
    """How many networks the model allows."""
    with_tables = model.exact_sum.with_tables
    model = model if with_tables is None else with_tables()
    log_c = model.exact_sum.log_normalizer(np.zeros((1, model.prior.width)))[0]
    return round(float(np.exp(log_c - model.log_base())))


def degrees_of_every_network(count=5):
    ends = np.eye(count)[np.array(np.triu_indices(count, 1))].sum(0)
    return np.array(list(itertools.product((0, 1), repeat=len(ends)))) @ ends


@cases(
    "message, graph, wrong, right, meant",
    (refused("For categories, use nodefactor or nodematch."), FRIENDS, "nodecov('club')",
     "nodefactor('club') + nodematch('club')", {"nodefactor.club.b": 3, "nodematch.club": 4}),
    (refused("Restrict the other by an attribute, as in triangle('group')."), FRIENDS,
     "triangle:nodematch('club')", "triangle('club')", {"triangle.club": 1}),
    (refused("have a direction ... if not, remove it"), FRIENDS, "edges + mutual", "edges",
     {"edges": 5}),
    (refused("have no direction ... or remove it"), ADVICE, "edges + kstar(2)", "edges",
     {"edges": 7}),
    (refused("If they are the same, remove one."), FRIENDS, "triangle + triangles", "triangle",
     {"triangle": 1}),
    (refused("For levels that are numbers, write I(...)."), FRIENDS,
     "nodefactor('grade', levels=c(8, 9))", "nodefactor('grade', levels=I(c(8, 9)))",
     {"nodefactor.grade.8": 5, "nodefactor.grade.9": 1}),
    (refused("in levels2= alone. Write c(...) here."), FRIENDS,
     "nodefactor('grade', levels=matrix(c(1, 3), 1, 2))", "nodefactor('grade', levels=c(1, 3))",
     {"nodefactor.grade.7": 4, "nodefactor.grade.9": 1}),
    (warned("base= and keep= are ignored where the levels are picked too."), FRIENDS,
     "nodefactor('grade', base=2, levels=3)", "nodefactor('grade', levels=3)",
     {"nodefactor.grade.9": 1}),
    (refused("No level is left of ... . Drop the term."), FRIENDS, "edges + nodefactor(~age > 0)",
     "edges", {"edges": 5}),
    (refused("A level is picked twice. List each once."), FRIENDS,
     "nodefactor('grade', levels=c(2, 2))", "nodefactor('grade', levels=c(2))",
     {"nodefactor.grade.8": 5}),
    (refused("Give nodes= by name."), FRIENDS, "sociality(3:4)", "sociality(nodes=3:4)",
     {"sociality3": 3, "sociality4": 2}),
    (refused("are for two-mode networks. Use levels."), FRIENDS,
     "nodemix('grade', b1levels=1:2)", "nodemix('grade', levels=1:2)",
     {"mix.grade.7.8": 2, "mix.grade.8.8": 1}),
    (refused("In a two-mode network, use b1levels and b2levels, not levels."), EVENTS,
     "nodemix('club', levels=1, levels2=TRUE)",
     "nodemix('club', b1levels=1, b2levels=1:2, levels2=TRUE)",
     {"mix.club.a.x": 2, "mix.club.a.y": 2}),
    (warned("For all, write levels2=TRUE."), FRIENDS, "nodemix('club', base=0)",
     "nodemix('club', levels2=TRUE)",
     {"mix.club.a.a": 3, "mix.club.a.b": 1, "mix.club.b.b": 1}),
    (refused("has no tail or head. Use absdiff."), FRIENDS, "diff('age')", "absdiff('age')",
     {"absdiff.age": 70}),
    (refused("need an attribute. Give same= or by=."), ADVICE, "mutual(levels=1)",
     "mutual(levels=1, same='club') + mutual(levels=1, by='club')",
     {"mutual.club": 1, "mutual.by.club.a": 3}),
    (refused("Give same= or by=, not both."), ADVICE, "mutual(same='club', by='club')",
     "mutual(same='club')", {"mutual.club": 1}),
    (refused("keep and levels need an attribute. Give attr=."), ADVICE, "asymmetric(diff=TRUE)",
     "asymmetric(diff=TRUE, attr='club')", {"asymmetric.club.a": 2, "asymmetric.club.b": 1}),
    (refused("diff and levels need an attribute. Give attr=."), FRIENDS, "triangle(diff=TRUE)",
     "triangle(diff=TRUE, attr='club')", {"triangle.club.a": 1, "triangle.club.b": 0}),
    (refused("attr and levels need fixed=TRUE."), FRIENDS, "gwdegree(0, attr='club')",
     "gwdegree(0, attr='club', fixed=TRUE)", {"gwdeg0.club.a": 3, "gwdeg0.club.b": 2}),
    (refused("To estimate the weight, use gwdegree."), FRIENDS, "altkstar(2)", "gwdegree",
     {"degree#1": 1, "degree#2": 3, "degree#3": 1, "degree#4": 0}),
    (warned("Raise the cutoff, or leave it out."), FRIENDS, "gwdegree(cutoff=2)",
     "gwdegree(cutoff=3)", {"degree#1": 1, "degree#2": 3, "degree#3": 1}),
    (warned("Raise the cutoff, or leave it out."), FRIENDS, "gwdegree(cutoff=2)", "gwdegree()",
     {"degree#1": 1, "degree#2": 3, "degree#3": 1, "degree#4": 0}),
    (refused("Give alpha= or beta=, not both."), EVENTS, "b1nodematch('club', FALSE, 1, 0.5, 0.5)",
     "b1nodematch('club', FALSE, 1, alpha=0.5)", {"b1nodematch.club": 2**0.5}),
    (refused("could mean ... . Write it in full."), FRIENDS, "nodemix('club', lev=1)",
     "nodemix('club', levels2=1)", {"mix.club.a.a": 3}),
    (refused("Use its own argument for an attribute if it has one"), FRIENDS,
     "F(~triangle, ~nodematch('club'))", "triangle('club')", {"triangle.club": 1}),
    (refused("Write fixed=TRUE, or move the term out of it."), [FRIENDS, LAST],
     "N(~gwesp(0), ~0 + n)", "N(~gwesp(0, fixed=TRUE), ~0 + n)", {"N(n)~gwesp.fixed.0": 15}),
    (refused("Use b1star, b2star or cycle(4)."), EVENTS, "triadcensus",
     "b1star(2) + b2star(2) + cycle(4)", {"b1star2": 2, "b2star2": 4, "cycle4": 1}),
    (refused("List those to keep, from 0."), FRIENDS, "triadcensus(c(-1, -2))",
     "triadcensus(c(0, 3))", {"triadcensus.0": 0, "triadcensus.3": 1}),
    (refused("which are one. Keep one."), FRIENDS, "nodecov(attr='age', attrname='age')",
     "nodecov(attrname='age')", {"nodecov.age": 290}),
)  # fmt: skip
def test_a_formula_is_rewritten(message, graph, wrong, right, meant):
    with message:
        counted(graph, wrong)
    assert counted(graph, right) == pytest.approx(meant)


@cases(
    "message, wrong",
    (refused("has no argument ... . Write "), "absdiff('age', power=2)"),
    (refused("was given too many arguments. Write "), "absdiff('age', 2, 3)"),
    (refused("needs its argument ... . Write "), "absdiff(pow=2)"),
)
def test_the_usage_that_is_shown_is_accepted(message, wrong):
    with message:
        counted(FRIENDS, wrong)
    usage = message.find(r"Write (.*)\.$")
    formula = usage.replace("attr", "attr='age'").replace("pow", "pow=2")
    assert counted(FRIENDS, formula) == {"absdiff2.age": 1100}


def test_the_suggested_term_is_the_one_meant():
    with refused("Did you mean ") as said:
        counted(FRIENDS, "nodemtch('club')")
    assert counted(FRIENDS, said.find(r"mean (\w+)") + "('club')") == {"nodematch.club": 4}


def test_a_term_that_only_statnet_has_becomes_an_edge_covariate():
    with refused("Write it through terms=; or, if it depends on a pair ... , pass its values as a"):
        counted(FRIENDS, "edges + smalldiff('age', 15)")
    own = {"smalldiff": lambda ties: (ties * (GAPS < 15)).sum() / 2}
    assert counted(FRIENDS, "smalldiff", terms=own) == {"smalldiff": 3}
    near = {"near": GAPS < 15}
    assert counted(FRIENDS, "edgecov('near')", edge_covariates=near) == {"edgecov.near": 3}


def test_another_layer_becomes_an_edge_covariate():
    with refused("Model one relation, with any other as an edge covariate."):
        counted(FRIENDS, "L(~edges)")
    with refused("Pass the other layers as edge_covariates."):
        counted(FRIENDS, layers=[LATER])
    found = counted(FRIENDS, "edgecov('work')", edge_covariates={"work": LATER})
    assert found == {"edgecov.work": 3}


def test_an_own_term_is_written_for_jax_and_made_finite():
    with refused("Use jax.numpy, and jnp.where in place of if."):
        counted(FRIENDS, "own", terms={"own": lambda ties: max(ties.sum(), 12)})
    own = {"own": lambda ties: jax.numpy.where(ties.sum() > 12, ties.sum(), 12)}
    assert counted(FRIENDS, "own", terms=own) == {"own": 12}
    with refused("Make it finite for every network, also where a node has no tie."):
        counted(FRIENDS, "own", terms={"own": lambda ties: (1 / ties.sum(0)).min()})
    assert counted(FRIENDS, "own", terms={"own": lambda y: (1 / (1 + y.sum(0))).min()}) == {
        "own": 0.25
    }
    with warned("is not in the formula, and has no effect. Write it in the formula."):
        counted(FRIENDS, "edges", terms=own)
    assert counted(FRIENDS, "edges + own", terms=own) == {"edges": 5, "own": 12}


def test_a_matrix_is_passed_or_stored():
    with refused("Pass edge_covariates={ ... : matrix}, or store it as graph.graph[") as said:
        counted(FRIENDS, "edgecov('gap')")
    given = eval(said.find(r"Pass edge_covariates=(.*), or"), {"matrix": GAPS})
    assert counted(FRIENDS, "edgecov('gap')", edge_covariates=given) == {"edgecov.gap": 70}
    graph = FRIENDS.copy()
    exec(said.find(r"store it as (.*)\.") + " = matrix", {"graph": graph, "matrix": GAPS})
    assert counted(graph, "edgecov('gap')") == {"edgecov.gap": 70}


def test_a_missing_attribute_is_filled_in_or_its_node_dropped():
    graph = network("01 02 12 23 34", age=[10, 20, 30, 40])
    with refused("Fill it in, or drop the node."):
        counted(graph, "nodecov('age')")
    assert counted(graph.subgraph(range(4)), "nodecov('age')") == {"nodecov.age": 190}
    graph.nodes[4]["age"] = 60
    assert counted(graph, "nodecov('age')") == {"nodecov.age": 290}


def test_factor_keeps_the_declared_order():
    nodes = {"side": pd.Categorical(list("aaabb"), ["b", "a"])}
    with warned("or in a term write ~factor( ... ) in its place.") as said:
        counted(FRIENDS, "nodefactor('side')", nodes=nodes)
    formula = "nodefactor({})".format(said.find("write (.*) in its place"))
    assert counted(FRIENDS, formula, nodes=nodes) == {"nodefactor.factor(side).a": 7}


def test_dots_are_taken_out_of_levels():
    nodes = {"u": ["a.b"] * 3 + ["a"] * 2, "v": ["c"] * 3 + ["b.c"] * 2}
    with refused("Take the dots out of them."):
        counted(FRIENDS, "nodematch(c('u', 'v'))", nodes=nodes)
    plain = {name: [level.replace(".", "") for level in own] for name, own in nodes.items()}
    assert counted(FRIENDS, "nodematch(c('u', 'v'))", nodes=plain) == {"nodematch.u.v": 4}


@pytest.mark.slow
def test_too_many_levels_are_picked_from_or_merged():
    path, nodes = nx.path_graph(2100), {"rank": np.arange(2100) + 0.5}
    with refused("Pick some levels with levels=, or use nodecov for a number."):
        counted(path, "nodefactor('rank')", nodes=nodes)
    with refused("levels; the most is ... . Merge some."):
        counted(path, "nodemix('rank', levels=1:2)", nodes=nodes)
    formula = "nodefactor('rank', levels=1:2) + nodecov('rank') + nodemix('late')"
    assert counted(path, formula, nodes=nodes | {"late": nodes["rank"] > 100}) == {
        "nodefactor.rank.0.5": 1,
        "nodefactor.rank.1.5": 2,
        "nodecov.rank": 2099 * 2100,
        "mix.late.FALSE.TRUE": 1,
        "mix.late.TRUE.TRUE": 1999,
    }


def test_two_statistics_with_one_label_get_their_own_attributes():
    formula = "nodematch('club', levels=1) + nodematch('{}', levels=2)"
    with refused("If not, give one of them its own copy of the attribute"):
        counted(FRIENDS, formula.format("club"))
    found = counted(FRIENDS, formula.format("copy"), nodes={"copy": list("aaabb")})
    assert found == {"nodematch.club": 3, "nodematch.copy": 1}


def test_the_direction_is_stated():
    with refused("If the ties have a direction, pass directed=True"):
        counted(MATRIX, "edges + mutual")
    assert counted(MATRIX, "edges + mutual", directed=True) == {"edges": 10, "mutual": 5}
    both_ways = nx.path_graph(12).to_directed()
    with warned("If so, pass directed=False."):
        counted(both_ways)
    assert counted(both_ways, directed=False) == {"edges": 11}


def test_ties_that_are_listed_one_way_lose_their_direction():
    one_way = np.triu(MATRIX)
    with refused("If the ties have no direction, pass A + A.T, or graph.to_undirected()"):
        counted(one_way, "kstar(2)")
    for both_ways in (one_way + one_way.T, nx.DiGraph(one_way).to_undirected()):
        assert counted(both_ways, "kstar(2)", directed=False) == {"kstar2": 6}


def test_a_matrix_is_added_to_its_transpose():
    one_way = np.triu(MATRIX)
    with refused("some ties are not returned. Pass A + A.T.") as said:
        counted(one_way, directed=False)
    both = eval(said.find(r"Pass (.*)\.$"), {"A": one_way})
    assert counted(both, "edges + kstar(2)", directed=False) == {"edges": 5, "kstar2": 6}


def test_two_modes_are_named():
    with refused("Pass bipartite= (--bipartite)"):
        ERGM(EVENTS, "b1star(2)")
    assert statistics(ERGM(EVENTS, "b1star(2)", bipartite="mode")) == {"b1star2": 2}


def test_a_list_of_edges_becomes_a_graph():
    edges = np.array(FRIENDS.edges)
    with refused("For a list of edges or a two-mode table, build a networkx graph."):
        counted(edges)
    assert counted(nx.Graph(edges.tolist()), "edges + triangle") == {"edges": 5, "triangle": 1}


@cases(
    "message, weight",
    (warned("negative weight, and count as ties. Remove them if they are not."), -1),
    (warned("the weight 0, and count as ties. Remove them if they are not."), 0),
)
def test_what_is_no_tie_is_removed(message, weight):
    graph = FRIENDS.copy()
    graph.add_edge(0, 4, weight=weight)
    with message:
        assert counted(graph) == {"edges": 6}
    graph.remove_edge(0, 4)
    assert counted(graph) == {"edges": 5}


@cases(
    "message, code",
    (warned("Write NaN for a tie that was not observed."), 9),
    (refused("Use 1 for a tie, 0 for none, and NaN for a tie that was not observed."), -1),
)
def test_a_code_becomes_a_missing_tie(message, code):
    matrix = MATRIX.copy()
    matrix[0, 4] = matrix[4, 0] = code
    with message:
        ERGM(matrix)
    model = ERGM(np.where(matrix == code, np.nan, matrix))
    assert (statistics(model), model.missing_counts) == ({"edges": 5}, (1, 10))


def test_distances_are_cut_to_ties():
    distances = np.abs(np.subtract.outer(range(6), range(6)))
    with warned(", keep only the pairs that count as ties."):
        counted(distances)
    assert counted(distances == 1, "edges + kstar(2)") == {"edges": 5, "kstar2": 4}


def test_a_part_of_a_large_network_is_fitted():
    path = nx.path_graph(10_001)
    with refused("Fit a subnetwork of that size."):
        counted(path)
    assert counted(path.subgraph(range(30))) == {"edges": 29}


def test_a_graph_is_read_outside_jit():
    with refused("Build the model outside jax.jit and pass it in; for jax.vmap, stack models"):
        jax.jit(ERGM)(MATRIX)
    each = [ERGM(FRIENDS), ERGM(LATER)]
    assert_same(jax.jit(lambda model: model.observed)(each[0]), [5])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    assert_same(jax.vmap(lambda model: model.observed)(stacked), [[5], [4]])


def test_names_are_spelled_alike_or_left_out():
    graph = nx.relabel_nodes(nx.star_graph(2), dict(enumerate("abc")))  # Degrees 2, 1 and 1.
    age = pd.Series([30, 20, 10], list("CBA"))
    with warned("To match by name, spell them alike."):
        counted(graph, "nodecov('age')", nodes={"age": age})
    by_name = counted(graph, "nodecov('age')", nodes={"age": age.rename(str.lower)})
    assert by_name == {"nodecov.age": 70}

    age.index = list("cbb")
    with refused("Give each name once, or pass a plain array to match by position."):
        counted(graph, "nodecov('age')", nodes={"age": age})
    assert counted(graph, "nodecov('age')", nodes={"age": age.set_axis(list("cba"))}) == by_name
    assert counted(graph, "nodecov('age')", nodes={"age": age.to_numpy()}) == {"nodecov.age": 90}


def test_each_offset_gets_a_coefficient():
    formula = "edges + offset(nodematch('club', diff=TRUE))"
    with refused("offset_coef= (--offset-coef) has ... values. Give one for each."):
        ERGM(FRIENDS, formula, offset_coef=[1])
    model = ERGM(FRIENDS, formula, offset_coef=[1, 10])
    assert (parameters(model), model.log_base()) == (["coef[edges]"], 3 * 1 + 1 * 10)


def test_a_forbidden_tie_is_removed():
    formula = "edges + offset(nodemix('club', levels2=2))"
    with refused("an offset of -inf forbids. Remove it."):
        ERGM(FRIENDS, formula, offset_coef=[-np.inf])
    model = ERGM(network("01 02 12 34", **PEOPLE), formula, offset_coef=[-np.inf])
    assert (statistics(model), possible(model)) == ({"edges": 4}, 2**4)


def test_a_constraint_is_left_out_or_becomes_an_offset():
    graph = network("01 02 12 34", **PEOPLE)
    with refused("Leave it out, or write it as an offset() with offset_coef=[-inf].") as said:
        ERGM(graph, constraints="Dyads(fix=~nodemix('club', levels2=2))")
    assert possible(ERGM(graph)) == 2**10
    given = eval(said.find(r"offset_coef=(.*)\.$"), {"inf": np.inf})
    model = ERGM(graph, "edges + offset(nodemix('club', levels2=2))", offset_coef=given)
    assert possible(model) == 2**4


@cases(
    "message, wrong",
    (refused("Write the bounds by name, as in maxout=4."), "bd(3)"),
    (refused("Widen them, or mend the data."), "bd(maxout=2)"),
    (refused("It is for directed networks only. Use edges, or bd."), "odegrees"),
)
def test_degrees_are_bounded(message, wrong):
    with message:
        ERGM(FRIENDS, "triangle", constraints=wrong)
    model = ERGM(FRIENDS, "triangle", constraints="bd(maxout=3)")
    assert possible(model) == np.sum(degrees_of_every_network().max(1) <= 3)


def test_a_term_that_a_constraint_fixes_is_removed():
    with refused("says nothing of its coefficient. Remove the term."):
        ERGM(FRIENDS, "edges + triangle", constraints="edges")
    model = ERGM(FRIENDS, "triangle", constraints="edges")
    assert (statistics(model), model.space.conserved) == ({"triangle": 1}, "edges")


def test_blocks_are_named():
    with refused("Say which pairs of levels are fixed, as in levels2=diag(TRUE, 2).") as said:
        ERGM(FRIENDS, constraints="blocks('club')")
    constraint = "blocks('club', {})".format(said.find(r"as in (.*)\.$"))
    assert possible(ERGM(FRIENDS, constraints=constraint)) == 2 ** (3 * 2)


def test_fixed_ties_are_named_and_agree_with_the_data():
    with refused("Name a matrix or a graph of edge_covariates, as present= or absent=."):
        ERGM(FRIENDS, constraints="fixedas")
    constraint = "fixedas(present='kin', absent='foes')"
    given = {"kin": network("01 04"), "foes": network("13")}
    with refused("Mend one of the two."):
        ERGM(FRIENDS, constraints=constraint, edge_covariates=given)
    model = ERGM(FRIENDS, constraints=constraint, edge_covariates=given | {"kin": network("01")})
    assert (statistics(model), possible(model)) == ({"edges": 5}, 2**8)


def test_ties_and_blocks_are_made_to_agree():
    with refused("Remove it, or check bipartite and constraints."):
        ERGM(FRIENDS, constraints="blockdiag('club')")
    with refused("No pair of nodes can have a tie. Check bipartite and constraints."):
        ERGM(network("", **PEOPLE), constraints="blockdiag('age')")
    model = ERGM(network("01 02 12 34", **PEOPLE), constraints="blockdiag('club')")
    assert (statistics(model), possible(model)) == ({"edges": 4}, 2**4)


def test_a_networks_attribute_is_stored_or_given_to_its_nodes():
    classes, formula = [network("01 12", count=3), network("01 12 23", count=4)], "N(~edges, ~year)"
    with refused("Store one as graph.graph[ ... ], or give all its nodes the same one."):
        counted(classes, formula)
    classes[0].graph["year"] = 7
    nx.set_node_attributes(classes[1], 9, "year")
    assert counted(classes, formula) == {"N(1)~edges": 5, "N(year)~edges": 2 * 7 + 3 * 9}


def test_networks_are_made_alike():
    with refused("Some networks are directed and some are not. Make them alike."):
        counted([FRIENDS, ADVICE])
    assert counted([FRIENDS, ADVICE.to_undirected()]) == {"edges": 10}


def test_each_network_gets_a_covariate_or_all_share_one():
    waves, formula = [FRIENDS, LATER, LAST], "edgecov('gap')"
    with refused("Give one for each, or a single one for all."):
        counted(waves, formula, edge_covariates={"gap": [GAPS, GAPS]})
    assert counted(waves, formula, edge_covariates={"gap": GAPS}) == {"edgecov.gap": 70 + 70 + 50}
    each = [GAPS, 2 * GAPS, 3 * GAPS]
    assert counted(waves, formula, edge_covariates={"gap": each}) == {"edgecov.gap": 360}


def test_fewer_networks_take_an_edge_covariate(monkeypatch):
    monkeypatch.setattr("diisjax.families.networks.several._MOST_CELLS", 50)
    with refused("too large for an edge covariate. Fit fewer."):
        counted([FRIENDS, LATER, LAST], "edgecov('gap')", edge_covariates={"gap": GAPS})
    found = counted([FRIENDS, LATER], "edgecov('gap')", edge_covariates={"gap": GAPS})
    assert found == {"edgecov.gap": 140}


def test_terms_in_time_get_waves():
    with refused("Pass a list of waves"):
        counted(FRIENDS, "timecov")
    assert counted([FRIENDS, LATER], "timecov") == {"timecov": 5 + 2 * 4}
    with refused("Pass a list of waves, with series=True"):
        counted([FRIENDS, LATER], "memory('autoregression')")
    with refused("series=True needs a list of two networks or more"):
        counted(FRIENDS, "memory('autoregression')", series=True)
    found = counted([FRIENDS, LATER], "memory('autoregression')", series=True)
    assert found == {"memory.autoregression": 3}


def test_every_term_goes_inside_one_half():
    with refused("need a list of waves with series=True, and every term inside exactly one"):
        counted([FRIENDS, LATER], "edges + Persist(~edges)", series=True)
    found = counted([FRIENDS, LATER], "Form(~edges) + Persist(~edges)", series=True)
    assert found == {"Form~edges": 6, "Persist~edges": 3}


def test_a_constrained_series_is_written_with_memory():
    options = {"series": True, "constraints": "bd(maxout=3)"}
    with refused("Write it with memory() in place of Form and Persist."):
        counted([FRIENDS, LATER], "Form(~edges) + Persist(~edges)", **options)
    found = counted([FRIENDS, LATER], "edges + memory()", **options)
    assert found == {"edges": 4, "memory.stability": 3 - 1}


def test_waves_are_matched_by_the_names_of_their_nodes():
    formula, smaller = "memory('autoregression')", LATER.subgraph([1, 2, 3, 4])
    with refused("so their nodes need names. Pass graphs."):
        counted([MATRIX, nx.to_numpy_array(smaller)], formula, series=True)
    assert counted([FRIENDS, smaller], formula, series=True) == {"memory.autoregression": 1}

    first = nx.relabel_nodes(FRIENDS, dict(enumerate("abcde")))
    second = nx.relabel_nodes(LATER, dict(enumerate("ABCDE")))
    with refused("Nodes are matched by name, so spell them alike."):
        counted([first, second], formula, series=True)
    found = counted([first, nx.relabel_nodes(second, str.lower)], formula, series=True)
    assert found == {"memory.autoregression": 3}


def test_a_separable_model_is_spelled_in_one_way():
    waves = [FRIENDS, LATER, LAST]
    with refused("Give both formation= and dissolution=, and then no formula."):
        counted(waves, formation="~edges")
    found = counted(waves, formation="~edges", dissolution="~edges")
    assert found == {"Form~edges": 6 + 5, "Persist~edges": 3 + 2}
    with refused("It takes no linear model. Write N(~ ... (~terms), ~covariates)."):
        counted(waves, "Form(~edges, ~0 + n) + Persist(~edges)", series=True)
    found = counted(waves, "N(~Form(~edges), ~0 + n) + Persist(~edges)", series=True)
    assert found == {"N(n)~Form~edges": 5 * 11, "Persist~edges": 5}


def test_waves_are_passed_in_the_suggested_order():
    waves = {"2021": LATER, "2020": FRIENDS}
    with warned("If that is meant, pass them so.") as said:
        counted(waves, "timecov")
    order = said.find(r"suggest the order (.*?)\.").split(", ")
    assert counted({name: waves[name] for name in order}, "timecov") == {"timecov": 5 + 2 * 4}


def test_all_waves_are_fitted_without_series():
    with warned("To fit all the waves, leave out series=True"):
        assert counted([FRIENDS, LATER], series=True) == {"edges": 4}
    assert counted([FRIENDS, LATER]) == {"edges": 9}


def test_a_transform_is_written_as_in_r():
    with refused("Write transform as R does, such as function(t) t^2.") as said:
        counted([FRIENDS, LATER], "timecov(transform='t^2')")
    formula = "timecov(transform={})".format(said.find(r"such as (.*)\.$"))
    assert counted([FRIENDS, LATER], formula) == {"timecov": 5 + 4 * 4}


def test_an_operator_stands_around_whole_terms():
    with refused("must stand around whole terms, as in {}(~edges)."):
        counted([FRIENDS, LATER], "N(~edges):nodematch('club')")
    assert counted([FRIENDS, LATER], "N(~edges:nodematch('club'))") == {"edges:nodematch.club": 6}
