"""How the commands build this family's models from files and options."""

from collections.abc import Sequence
from typing import Any

from diisjax import readers
from diisjax.families.networks import inputs
from diisjax.families.networks.model import ERGM
from diisjax.files.readers.several_networks import holds_a_list
from diisjax.files.readers.ties import MODE
from diisjax.priors.distributions import GivenPrior
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import GraphLike
from diisjax_cli.families import Reading


def _networks(
    paths: tuple[str, ...], by: str | None, series: bool, reading: Reading, **how: Any
) -> GraphLike | dict[str, GraphLike] | list[GraphLike]:
    order = how.pop("order")
    if by is not None or (len(paths) == 1 and holds_a_list(paths[0], **reading)):
        if len(paths) > 1 or how.pop("layout") not in (None, "edges" if by else "matrix"):
            raise InputError("--waves and --groups take one file: an edge list, or a graph.")
        return readers.read_networks(paths[0], by, same_nodes=series, order=order, **how, **reading)
    if order is not None:
        raise InputError(
            "--order is for the networks of one file. List several files in their order."
        )
    found = [readers.read_network(path, **how, **reading) for path in paths]
    if len(found) == 1:
        return found[0]
    if series and not how["nodes"] and len({frozenset(graph) for graph in found}) > 1:
        notice(
            "The waves name different nodes, and one that a file lacks counts as absent then. If "
            "it only had no tie, list everyone with --nodes."
        )
    return dict(zip(paths, found, strict=True)) if len(set(paths)) == len(paths) else found


def ergm(
    path: str,
    prior: GivenPrior,
    reading: Reading,
    formula: str,
    edge_covariate: Sequence[tuple[str, str]],
    **how: Any,
) -> ERGM:
    own = {name: how.pop(name) for name in ("bipartite", "offset_coef", "constraints", "reference")}
    if own["reference"] and not how["response"]:
        raise InputError("--reference needs --response, to name the values of the ties.")
    paths, waves, groups = (path, *how.pop("more_files")), how.pop("waves"), how.pop("groups")
    if waves and groups:
        raise InputError("Give --waves or --groups, not both.")
    series = how.pop("series") or bool(waves)
    graph = _networks(paths, waves or groups, series, reading, **how)
    first = next(iter((inputs.several(graph) or {"": graph}).values()))
    own["bipartite"] = own["bipartite"] or first.graph.get(MODE)
    matrices = {
        name: readers.read_matrix(file, labelled=True, **reading) for name, file in edge_covariate
    }
    return ERGM(
        graph,
        formula,
        prior,
        edge_covariates=matrices,
        series=series,
        response=how["response"],
        **own,
    )
