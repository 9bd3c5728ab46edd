"""statnet's terms. A term is a function whose arguments after `net` are statnet's own.

It returns the labels of its statistics and their kind. Arguments that are keyword-only tell
relatives apart, such as `idegree` and `odegree`; `catalogue.py` sets them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from diisjax.columns.spelling import spelled
from diisjax.families.networks import arguments as read
from diisjax.families.networks import kinds, views
from diisjax.families.networks.arguments import UNSET, Network, joined
from diisjax.families.networks.levels import cells_of, pick
from diisjax.families.networks.motifs import Cycles, IsolatedTies, TwoPaths, Within
from diisjax.families.networks.neighbours import BOTH, IN, OUT
from diisjax.families.networks.space import DyadSpace, firsts_of, numbers_of
from diisjax.formulas.calls import Argument, Matrix, as_tuple
from diisjax.formulas.expressions import Expression
from diisjax.runtime.errors import InputError, notice
from diisjax.runtime.types import Floats, Real

_CUTOFF = 30  # statnet's, for the counts that a curved term tells apart.
_MOST_MIXED = 2000  # Levels. The table has a cell for each pair of them.
_PARTNERS = {
    "OTP": (OUT, IN),
    "ITP": (IN, OUT),
    "OSP": (OUT, OUT),
    "ISP": (IN, IN),
    "RTP": (BOTH, BOTH),
}


class Term(NamedTuple):
    labels: list[str]
    kind: kinds.Kind
    has_units: bool = False  # Whether its default prior follows the spread of its values.
    curve: tuple[str, float] | None = None  # The name and first guess of an estimated decay.
    unit: Real = 1.0  # The default prior's sd is also divided by this.
    fixed: np.ndarray | None = None  # An offset's coefficients. NaN: `offset_coef` gives it.
    variant: str = ""  # Any options that statnet's labels do not show.


class Who(NamedTuple):
    """Whose ties a term counts: all, the outgoing or incoming ones, or those of one mode."""

    prefix: str = ""
    side: int = 0
    mode: int | None = None


ALL = Who()


def _additive(values: np.ndarray, who: Who) -> kinds.Additive:
    values = values.reshape(len(values), -1) * 1.0
    return kinds.Additive(values * (who.side != IN), values * (who.side != OUT))


def each_tie(net: Network, value: Real = 1.0) -> kinds.Additive:
    return _additive(np.full(len(net.nodes), value / 2), ALL)


def _stem(who: Who) -> str:
    return who.prefix if who.mode is not None else f"node{who.prefix}"


def edges(net: Network) -> Term:
    return Term(["edges"], each_tie(net))


def pairs_in_network(net: Network) -> np.ndarray:
    """For each node, how many pairs in its network can have a tie."""
    count, network = net.own_size, numbers_of(net.sizes)
    pairs = count * (count - 1) / (1 if net.directed else 2)
    if net.modes is not None:
        seconds = np.bincount(network, net.modes)[network]
        pairs = np.maximum(seconds * (count - seconds), 1)
    return pairs


def density(net: Network) -> Term:
    return Term(["density"], each_tie(net, 1 / pairs_in_network(net)), True)


def meandeg(net: Network) -> Term:
    return Term(["meandeg"], each_tie(net, (1 if net.directed else 2) / net.own_size), True)


def cov(net: Network, attr: Argument, *, who: Who = ALL) -> Term:
    values = np.column_stack([net.numbers(name, who.mode) for name in as_tuple(attr)])
    return Term(
        [f"{_stem(who)}cov.{joined(name)}" for name in as_tuple(attr)], _additive(values, who), True
    )


def factor(
    net: Network,
    attr: Argument,
    base: Argument = UNSET,
    levels: Argument = UNSET,
    *,
    who: Who = ALL,
) -> Term:
    names, level = net.levels(attr, who.mode)
    chosen = pick(names, levels, -1.0, base)
    labels = [f"{_stem(who)}factor.{joined(attr)}.{names[k]}" for k in chosen]
    return Term(labels, _additive(level[:, None] == chosen, who))


def sociality(
    net: Network,
    attr: Argument = None,
    base: Argument = UNSET,
    levels: Argument = UNSET,
    nodes: Argument = UNSET,
) -> Term:
    if attr is not None or levels is not UNSET:
        raise InputError("Its arguments attr and levels are not supported. Give nodes= by name.")
    return activity(net, base, nodes, who=ALL, name="sociality")


def activity_in_mode(
    net: Network, nodes: Argument = UNSET, base: Argument = UNSET, *, who: Who
) -> Term:
    return activity(net, base, nodes, who=who, name=f"{who.prefix}sociality")


def activity(
    net: Network, base: Argument = UNSET, nodes: Argument = UNSET, *, who: Who, name: str
) -> Term:
    """A node keeps its parameter in every network that it is in."""
    names, numbers = [*map(spelled, net.everyone.nodes)], dict[str, int]()
    number = np.array([numbers.setdefault(one, len(numbers)) for one in names])
    members, known = np.unique(number[net.everyone.members(who.mode)]), list(numbers)
    chosen = members[pick([known[k] for k in members], nodes, -1.0, base)]
    is_chosen = net.own_part(number)[:, None] == chosen
    return Term([f"{name}{k + 1}" for k in chosen], _additive(is_chosen, who))


def _matching(
    net: Network,
    stems: tuple[str, str],
    attr: Argument,
    diff: Argument,
    keep: Argument,
    levels: Argument,
) -> Term:
    """`stems` begin the label of one statistic for all levels, and those of one for each."""
    names, level = net.levels(attr)
    statistic = np.full(len(names), -1, np.int32)
    if read.flag("diff", diff):
        chosen = pick(names, levels, keep=keep)
        labels = [f"{stems[1]}.{joined(attr)}.{names[k]}" for k in chosen]
        statistic[chosen] = range(len(chosen))
    else:
        is_all = levels is UNSET and keep is UNSET
        labels = [f"{stems[0]}.{joined(attr)}"]
        statistic[slice(None) if is_all else pick(names, levels, keep=keep)] = 0
    return Term(labels, kinds.Matching(level, statistic[level], len(labels)))


def nodematch(
    net: Network,
    attr: Argument,
    diff: Argument = False,
    keep: Argument = UNSET,
    levels: Argument = UNSET,
) -> Term:
    return _matching(net, ("nodematch",) * 2, attr, diff, keep, levels)


def table_for(rows: int, columns: int) -> np.ndarray:
    if (levels := max(rows, columns)) > _MOST_MIXED:
        raise InputError(f"It has {levels:,} levels; the most is {_MOST_MIXED:,}. Merge some.")
    return np.full((rows, columns), -1, np.int32)


def nodemix(
    net: Network,
    attr: Argument,
    base: Argument = UNSET,
    b1levels: Argument = UNSET,
    b2levels: Argument = UNSET,
    levels: Argument = UNSET,
    levels2: Argument = UNSET,
) -> Term:
    if net.modes is None:
        if b1levels is not UNSET or b2levels is not UNSET:
            raise InputError("b1levels and b2levels are for two-mode networks. Use levels.")
        names, level = net.levels(attr)
        rows = columns = pick(names, levels)
    else:
        if levels is not UNSET:
            raise InputError("In a two-mode network, use b1levels and b2levels, not levels.")
        (firsts, first), (seconds, second) = (net.levels(attr, mode) for mode in (0, 1))
        names, level = firsts + seconds, np.where(first < 0, second + len(firsts), first)
        rows, columns = pick(firsts, b1levels), [k + len(firsts) for k in pick(seconds, b2levels)]
    is_half = rows is columns and not net.directed
    cells = [(a, b) for k, b in enumerate(columns) for a in (rows[: k + 1] if is_half else rows)]
    if levels2 is UNSET and base is not UNSET and not any(as_tuple(base)):
        notice(
            "As in ergm 4, nodemix leaves out its first pair even so. For all, write levels2=TRUE."
        )
        base = UNSET
    if isinstance(levels2, Matrix):
        wanted = {(rows[a], columns[b]) for a, b in cells_of(levels2, (len(rows), len(columns)))}
        levels2 = tuple(cell in wanted or (is_half and cell[::-1] in wanted) for cell in cells)
    cells = [
        cells[k] for k in pick([f"{names[a]}.{names[b]}" for a, b in cells], levels2, -1.0, base)
    ]
    table = table_for(len(names), len(names))
    for statistic, (a, b) in enumerate(cells):
        table[a, b] = table[(a, b) if net.directed else (b, a)] = statistic
    labels = [f"mix.{joined(attr)}.{names[a]}.{names[b]}" for a, b in cells]
    return Term(labels, kinds.Mixing(level, table, len(cells)))


def absdiffcat(
    net: Network, attr: Argument, base: Argument = UNSET, levels: Argument = UNSET
) -> Term:
    values, level = np.unique(net.everyone.numbers(attr), return_inverse=True)
    table = table_for(len(values), len(values))
    differences, place = np.unique(np.abs(values - values[:, None]).round(10), return_inverse=True)
    names = [f"{value:.10g}" for value in differences[1:]]
    chosen, statistic = pick(names, levels, base=base), np.full(len(differences), -1)
    statistic[np.add(chosen, 1)] = range(len(chosen))
    table[:] = statistic[place]
    labels = [f"absdiff.{joined(attr)}.{names[k]}" for k in chosen]
    return Term(labels, kinds.Mixing(net.own_part(level).astype(np.int32), table, len(chosen)))


def absdiff(net: Network, attr: Argument, pow: Argument = 1.0) -> Term:
    power = read.number("pow", pow, 1e-9, 10)
    label = f"absdiff{'' if power == 1 else f'{power:g}'}.{joined(attr)}"
    return Term([label], kinds.Difference(net.numbers(attr), power, "abs"), True)


def diff(
    net: Network,
    attr: Argument,
    pow: Argument = 1.0,
    dir: Argument = "t-h",
    sign_action: Argument = "identity",
) -> Term:
    power = read.number("pow", pow, 0, 10)
    action = read.one_of("sign.action", sign_action, ("identity", "abs", "posonly", "negonly"))
    way = read.one_of("dir", dir, ("t-h", "tail-head", "h-t", "head-tail"))
    if not net.directed and action != "abs":
        raise InputError("An undirected tie has no tail or head. Use absdiff.")
    if not power.is_integer() and action in ("identity", "negonly"):
        raise InputError("A difference that may be negative needs a whole number as pow.")
    parts = [f"diff{'' if power == 1 else f'{power:g}'}", *[action] * (action != "identity")]
    values = net.numbers(attr) * (1 if way[0] == "t" else -1)
    label = ".".join([*parts, *[way] * (action != "abs"), joined(attr)])
    return Term([label], kinds.Difference(values, power, action), True)


def by_pair(net: Network, values: Floats) -> kinds.Matrix:
    return kinds.Matrix(values, firsts_of(net.sizes) if len(net.sizes) > 1 else None)


def edgecov(net: Network, x: Argument, attr: Argument = None, *, name: str = "edgecov") -> Term:
    is_wrapped = isinstance(x, Expression) and x.head == "as.matrix"
    matrix = net.matrix(next(x.variables()) if is_wrapped else x, attr)
    return Term([f"{name}.{attr or x}"], by_pair(net, matrix), True)


def mutual(
    net: Network,
    same: Argument = None,
    by: Argument = None,
    diff: Argument = False,
    keep: Argument = UNSET,
    levels: Argument = UNSET,
) -> Term:
    term = Term(["mutual"], each_tie(net))
    if same is not None:
        term = _matching(net, ("mutual", "mutual.same"), same, diff, keep, levels)
    elif by is not None:
        names, level = net.levels(by)
        chosen = pick(names, levels, keep=keep)
        labels = [f"mutual.by.{joined(by)}.{names[k]}" for k in chosen]
        term = Term(labels, _additive(level[:, None] == chosen, ALL))
    elif diff or keep is not UNSET or levels is not UNSET:
        raise InputError("diff, keep and levels need an attribute. Give same= or by=.")
    if same is not None and by is not None:
        raise InputError("Give same= or by=, not both.")
    return Term(term.labels, kinds.Reciprocity(term.kind))  # type: ignore[arg-type]


def asymmetric(
    net: Network,
    attr: Argument = None,
    diff: Argument = False,
    keep: Argument = UNSET,
    levels: Argument = UNSET,
) -> Term:
    term = Term(["asymmetric"], each_tie(net))
    if attr is not None:
        term = _matching(net, ("asymmetric",) * 2, attr, diff, keep, levels)
    elif diff or keep is not UNSET or levels is not UNSET:
        raise InputError("diff, keep and levels need an attribute. Give attr=.")
    return Term(term.labels, kinds.Reciprocity(term.kind, False))  # type: ignore[arg-type]


def _degrees(net: Network) -> np.ndarray:
    """Every possible degree, and more: a column, to set against a row of arguments."""
    return np.c_[: 2 * max(net.sizes) + 1]


def _of_degree(
    net: Network,
    who: Who,
    labels: list[str],
    values: np.ndarray,
    by: Argument = None,
    levels: Argument = UNSET,
    stems: list[str] | None = None,
    dot: str = ".",
) -> Term:
    """With `by`, each statistic comes once for each level, under a label made from its stem."""
    weights = net.members(who.mode)[:, None]
    if by is not None:
        names, level = net.levels(by, who.mode)
        chosen = pick(names, levels)
        read.check_count("The term", len(chosen) * len(labels))
        weights = np.repeat(level[:, None] == chosen, len(labels), 1)
        values = np.tile(values, len(chosen))
        labels = [f"{stem}.{joined(by)}{dot}{names[k]}" for k in chosen for stem in stems or labels]
    elif levels is not UNSET:
        raise InputError("levels needs an attribute to pick from.")
    return Term(labels, kinds.Degree(values * 1.0, weights * np.ones(len(labels)), who.side))


def _no_homophily(homophily: Argument) -> None:
    if read.flag("homophily", homophily):
        raise InputError("The argument homophily=TRUE is not supported.")


def _within(
    net: Network, term: Term, attr: Argument, diff: Argument = False, levels: Argument = UNSET
) -> Term:
    """On the ties whose ends match in `attr`; with `diff`, level by level."""
    if attr is None:
        if diff or levels is not UNSET:
            raise InputError("diff and levels need an attribute. Give attr=.")
        return term
    names, level = net.levels(attr)
    labels = [f"{label}.{joined(attr)}" for label in term.labels]
    if not read.flag("diff", diff):
        is_kept = levels is UNSET or np.isin(level, pick(names, levels))
        return Term(labels, Within(term.kind, np.where(is_kept, level, -1)))
    chosen = pick(names, levels)
    each = tuple(Within(term.kind, np.where(level == k, level, -1)) for k in chosen)
    return Term([f"{label}.{names[k]}" for k in chosen for label in labels], kinds.Joined(each))


def mindegree(net: Network, d: Argument, *, who: Who) -> Term:
    counts = read.whole_numbers("d", d, 0)
    return _of_degree(net, who, [f"{who.prefix}mindeg{k}" for k in counts], _degrees(net) >= counts)


def isolatededges(net: Network) -> Term:
    return Term(["isolatededges"], IsolatedTies())


def degree(
    net: Network,
    d: Argument,
    by: Argument = None,
    homophily: Argument = False,
    levels: Argument = UNSET,
    *,
    who: Who = ALL,
) -> Term:
    _no_homophily(homophily)
    counts = read.whole_numbers("d", d, 0)
    labels, stems = ([f"{who.prefix}{word}{k}" for k in counts] for word in ("degree", "deg"))
    return _of_degree(net, who, labels, _degrees(net) == counts, by, levels, stems)


def degrange(
    net: Network,
    from_: Argument,
    to: Argument = "Inf",
    by: Argument = None,
    homophily: Argument = False,
    levels: Argument = UNSET,
    *,
    who: Who = ALL,
) -> Term:
    _no_homophily(homophily)
    lows = read.whole_numbers("from", from_, 0)
    highs = [
        math.inf if end == "Inf" else read.whole_numbers("to", end, 1)[0] for end in as_tuple(to)
    ]
    if len(lows) != len(highs) and 1 not in (len(lows), len(highs)):
        raise InputError("from and to must have the same length, or one of them one value.")
    low, high = np.broadcast_arrays(lows, highs)
    labels = [
        f"{who.prefix}deg{a}{'+' if b == math.inf else f'to{b:g}'}"
        for a, b in zip(low, high, strict=True)
    ]
    values = (_degrees(net) >= low) & (_degrees(net) < high)
    return _of_degree(net, who, labels, values, by, levels, dot="")


def concurrent(
    net: Network, by: Argument = None, levels: Argument = UNSET, *, who: Who = ALL
) -> Term:
    return _of_degree(net, who, [f"{who.prefix}concurrent"], _degrees(net) > 1, by, levels, dot="")


def isolates(net: Network) -> Term:
    return _of_degree(net, Who(side=BOTH * net.directed), ["isolates"], _degrees(net) == 0)


def popularity(net: Network, *, who: Who = ALL) -> Term:
    return _of_degree(net, who, [f"{who.prefix}degree1.5"], _degrees(net) ** 1.5)


def star(
    net: Network, k: Argument, attr: Argument = None, levels: Argument = UNSET, *, who: Who = ALL
) -> Term:
    sizes = read.whole_numbers("k", k, 1)
    values = np.minimum(comb(_degrees(net), sizes), 1e100)
    term = _of_degree(net, who, [f"{who.prefix or 'k'}star{size}" for size in sizes], values)
    return _within(net, term, attr, levels=levels)


def altkstar(net: Network, lambda_: Argument, fixed: Argument = False) -> Term:
    if not read.flag("fixed", fixed):
        raise InputError("Only fixed=TRUE is supported. To estimate the weight, use gwdegree.")
    weight, degrees = read.number("lambda", lambda_, 1, 1e6), _degrees(net)
    values = weight**2 * ((1 - 1 / weight) ** degrees - 1) + weight * degrees
    return _of_degree(net, ALL, [f"altkstar.{weight:g}"], values)


def _cutoff(net: Network, cutoff: Argument, seen: Callable[[views.Sparse], int]) -> int:
    """By default statnet's, or with room above the largest count that was `seen`."""
    space = DyadSpace.build(len(net.nodes), net.directed, sizes=net.sizes)
    most = 0 if net.ties is None else int(seen(views.Sparse(space, net.ties.astype(int))))
    if cutoff is UNSET:
        return _CUTOFF if 3 * most <= 2 * _CUTOFF else 2 * most
    if most > (given := read.whole_numbers("cutoff", cutoff, 1)[0]):
        notice(
            f"The network has a count of {most}, above the term's cutoff of {given}, and all "
            f"greater counts are taken as {given}. Raise the cutoff, or leave it out."
        )
    return given


def _curved(
    counts: np.ndarray,
    decay: Argument,
    cutoff: int,
    name: str,
    make: Callable[[list[str], Any], Term],
) -> Term:
    """A statistic for each count up to the cutoff. The last one takes all greater counts too."""
    last = min(cutoff, len(counts) - 1)
    labels = [f"{name.removeprefix('gw')}#{k}" for k in range(1, last + 1)]
    term = make(labels, np.minimum(counts, last) == np.arange(1, last + 1))
    return term._replace(curve=(name, 0.5 if decay is None else read.decay_of(decay)))


def gwdegree(
    net: Network,
    decay: Argument = None,
    fixed: Argument = False,
    attr: Argument = None,
    cutoff: Argument = UNSET,
    levels: Argument = UNSET,
    *,
    who: Who = ALL,
) -> Term:
    stem, degrees = f"gw{who.prefix}deg", _degrees(net)
    if isinstance(attr, float):  # A number here has always been taken for the cutoff.
        attr, cutoff = None, attr
    if read.flag("fixed", fixed):
        decay = read.decay_of(decay)
        labels, values = [f"{stem}.fixed.{decay:g}"], read.geometric(decay, degrees)
        return _of_degree(net, who, labels, values, attr, levels, [f"{stem}{decay:g}"])
    if attr is not None or levels is not UNSET:
        raise InputError("attr and levels need fixed=TRUE.")
    among, side = net.members(who.mode), int(who.side == IN)
    cutoff = _cutoff(net, cutoff, lambda view: int(view.degrees()[side][among].max()))
    cutoff = min(cutoff, max(net.sizes) - 1)
    return _curved(degrees, decay, cutoff, f"{stem}ree", lambda *made: _of_degree(net, who, *made))


def _partners(net: Network) -> np.ndarray:
    return np.c_[: max(net.sizes) + 1]


def _of_partners(
    net: Network,
    labels: list[str],
    values: Floats,
    pairs: str,
    type: Argument = "OTP",
    mode: Argument = None,
) -> Term:
    """`pairs` are "e", those with a tie; "n", those without; or "d", all."""
    relations = _PARTNERS[read.one_of("type", type, list(_PARTNERS)) if net.directed else "OTP"]
    tied, untied = values * float(pairs != "n"), None if pairs == "e" else values * 1.0
    among = None if mode is None else net.members(mode)
    return Term(labels, kinds.Partners(tied, untied, among, *relations))


def _typed(net: Network, stem: str, type: Argument) -> str:
    return f"{stem}.{type}" if net.directed else stem


def shared(
    net: Network, d: Argument, type: Argument = "OTP", *, pairs: str, who: Who = ALL
) -> Term:
    counts, stem = read.whole_numbers("d", d, 0), _typed(net, f"{who.prefix}{pairs}sp", type)
    labels = [f"{stem}{count}" for count in counts]
    return _of_partners(net, labels, _partners(net) == counts, pairs, type, who.mode)


def gwshared(
    net: Network,
    decay: Argument = None,
    fixed: Argument = False,
    cutoff: Argument = UNSET,
    type: Argument = "OTP",
    *,
    pairs: str,
    who: Who = ALL,
) -> Term:
    stem = _typed(net, f"gw{who.prefix}{pairs}sp", type)

    def make(labels: list[str], values: Floats) -> Term:
        return _of_partners(net, labels, values, pairs, type, who.mode)

    if not read.flag("fixed", fixed):
        kind = make([""], _partners(net)).kind
        assert isinstance(kind, kinds.Partners)

        def most(view: views.Sparse) -> int:
            counts = view.partner_counts(kind.first, kind.second, kind.among)[pairs != "e"]
            return np.flatnonzero(counts).max(initial=0)

        return _curved(
            _partners(net)[:-2],
            decay,
            _cutoff(net, cutoff, most),
            stem,
            lambda labels, values: make(labels, np.pad(values, ((0, 2), (0, 0)), "edge")),
        )
    decay = read.decay_of(decay)
    return make([f"{stem}.fixed.{decay:g}"], read.geometric(decay, _partners(net)))


def triple(
    net: Network,
    attr: Argument = None,
    diff: Argument = False,
    levels: Argument = UNSET,
    *,
    name: str,
    type: str,
    share: float = 1.0,
) -> Term:
    term = _of_partners(net, [name], share * _partners(net), "e", type)
    return _within(net, term, attr, diff, levels)


def closed_ties(
    net: Network,
    attr: Argument = None,
    diff: Argument = False,
    levels: Argument = UNSET,
    *,
    name: str,
    type: str,
) -> Term:
    if levels is UNSET and not isinstance(diff, bool):  # Only levels can be meant by this value.
        diff, levels = False, diff
    if read.flag("diff", diff):
        raise InputError("As in statnet, diff=TRUE is not supported.")
    return _within(
        net, _of_partners(net, [name], _partners(net) > 0, "e", type), attr, levels=levels
    )


def triangle(
    net: Network, attr: Argument = None, diff: Argument = False, levels: Argument = UNSET
) -> Term:
    if not net.directed:
        return triple(net, attr, diff, levels, name="triangle", type="OTP", share=1 / 3)
    both = (
        triple(net, name="", type="OTP").kind,
        triple(net, name="", type="ITP", share=1 / 3).kind,
    )
    return _within(net, Term(["triangle"], kinds.Joined(both, summed=True)), attr, diff, levels)


def twopath(net: Network, *, name: str = "twopath") -> Term:
    if net.directed:
        return Term([name], TwoPaths())
    return _of_degree(net, ALL, [name], comb(_degrees(net), 2))


def cycle(net: Network, k: Argument) -> Term:
    def of_length(length: int) -> kinds.Kind:
        if length == 3:
            return triple(net, name="", type="ITP", share=1 / 3).kind
        if (length, net.directed) == (2, True):
            return mutual(net).kind
        if (length, net.directed) == (4, False):
            return _of_partners(net, [""], comb(_partners(net), 2) / 2, "d").kind
        if length == 5 - net.directed:
            return Cycles(length)
        raise InputError("The lengths supported are 3 to 5, or 2 to 4 in a directed network.")

    lengths = read.whole_numbers("k", k, 2)
    return Term([f"cycle{n}" for n in lengths], kinds.Joined(tuple(map(of_length, lengths))))


def shared_by_matches(
    net: Network,
    attr: Argument,
    diff: Argument = False,
    keep: Argument = UNSET,
    beta: Argument = 1.0,
    alpha: Argument = 1.0,
    levels: Argument = UNSET,
    *,
    who: Who,
) -> Term:
    """Two-paths between nodes of one mode that match (Bomiriya and others, 2023, "Modeling
    homophily in exponential-family random graph models for bipartite networks").

    `alpha` discounts the paths that join one pair, and `beta` those that pass through one tie.
    """
    alpha, beta = read.number("alpha", alpha, 0, 1), read.number("beta", beta, 0, 1)
    if alpha != 1 and beta != 1:
        raise InputError("Give alpha= or beta=, not both.")
    names, level = net.levels(attr, who.mode)
    chosen, stem = pick(names, levels, keep=keep), f"{who.prefix}nodematch.{joined(attr)}"
    each: tuple[kinds.Kind, ...]
    if beta == 1:
        values = (_partners(net) > 0) * _partners(net) ** alpha
        each = tuple(kinds.Partners(values, values, level == k) for k in chosen)
    else:  # A node of the other mode with d neighbours of one level adds d (d - 1)^beta / 2.
        d, is_other = _degrees(net), ~net.members(who.mode)
        by_degree = kinds.Degree((d > 1) * d * abs(d - 1) ** beta / 2, is_other[:, None] * 1.0, 0)
        each = tuple(Within(by_degree, np.where(is_other | (level == k), 0, -1)) for k in chosen)
    if read.flag("diff", diff):
        return Term([f"{stem}.{names[k]}" for k in chosen], kinds.Joined(each))
    return Term([stem], kinds.Joined(each, summed=True))
