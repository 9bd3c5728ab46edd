"""Random trend formulas and network terms, on data with factors of every sort."""

import inspect
import random

import numpy as np
import pandas as pd

from diisjax.families.networks.catalogue import TERMS

ROWS = 24


def _cycled(values, seed):
    return [values[k] for k in np.random.default_rng(seed).permutation(ROWS) % len(values)]


def _factor(levels, seed, unused=(), ordered=False):
    return pd.Categorical(_cycled(levels, seed), [*unused, *levels], ordered)


DATA = pd.DataFrame(
    {
        "x": np.random.default_rng(0).uniform(0.5, 3, ROWS).round(3),
        "z": np.random.default_rng(1).normal(size=ROWS).round(2),
        "k": _cycled([1, 2, 3, 10], 2),
        "wet": _cycled([True, False], 3),
        "text": _cycled(["east", "West", "north"], 4),
        "sign": _cycled(["<5", "5-9", ">9", "_none"], 5),
        "tree": _factor(["oak", "ash", "elm"], 6),
        "soil": _factor(["clay", "sand"], 7, unused=["chalk"]),
        "use": _factor([42, 11, 21], 8),
        "cover": _factor(["low", "mid", "high"], 9, ordered=True),
        "grade": _factor([9, 10, 12, 15], 10, unused=[8], ordered=True),
    }
)
NUMBERS, TEXTS = ["x", "z", "k"], ["text", "sign"]
FACTORS, ORDERED = ["tree", "soil", "use"], ["cover", "grade"]


def in_r(value):
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, list):
        return f"c({', '.join(map(in_r, value))})"
    return f'"{value}"' if isinstance(value, str) else str(value)


def column_in_r(name):
    values = in_r(DATA[name].tolist())
    if name not in FACTORS + ORDERED:
        return values
    levels = in_r(DATA[name].cat.categories.tolist())
    return f"factor({values}, {levels}, ordered = {in_r(name in ORDERED)})"


class Grammar(random.Random):
    def one_of(self, *makers):
        return self.choice(makers)()

    def values_of(self, name, count=None):
        distinct = DATA[name].drop_duplicates().tolist()
        return self.sample(distinct, min(count or len(distinct), len(distinct)))

    def number(self, depth=2):
        if not depth:
            return self.choice(NUMBERS)
        inner = lambda: self.number(self.randrange(depth))  # noqa: E731
        constant = lambda: self.choice(["2", "0.5", "3", "pi"])  # noqa: E731
        smooth = "abs sqrt exp log log2 log10 log1p sin cos tan tanh atan"
        steps = "floor ceiling sign trunc round as.integer"
        return self.one_of(
            lambda: f"({inner()} {self.choice('+-*/')} {self.one_of(inner, constant)})",
            lambda: f"({self.choice(['', '-'])}{inner()}^{self.choice('23')})",
            lambda: f"({self.choice(NUMBERS)} {self.choice(['%%', '%/%'])} {self.choice('23')})",
            lambda: f"{self.choice(smooth.split())}({inner()})",
            lambda: f"{self.choice(steps.split())}({self.choice(NUMBERS)})",
            lambda: f"log({self.choice('xk')}, {self.choice(['', 'base = '])}{constant()})",
            lambda: f"round({self.choice(NUMBERS)}, {self.choice(['', 'digits = '])}1)",
            lambda: f"atan2({self.choice(['', 'x = '])}{inner()}, {inner()})",
            lambda: (
                f"{self.choice(['pmin', 'pmax'])}({inner()}, "
                f"{inner()}{self.choice(['', ', 1', ', z, k'])})"
            ),
            lambda: f"ifelse({self.logical(depth - 1)}, {inner()}, {self.one_of(inner, constant)})",
            lambda: f"as.numeric({self.choice([self.factor, self.logical])(depth - 1)})",
            lambda: f"as.numeric(as.character({self.choice(['use', 'grade'])}))",
            lambda: f"({self.logical(depth - 1)} * {inner()})",
        )

    def logical(self, depth=2):
        name = self.choice(TEXTS + FACTORS + ORDERED + ["k", "wet"])
        sign = self.choice(["<", "<=", ">", ">=", "==", "!="])
        simple = (
            lambda: "wet",
            lambda: f"({name} {sign} {in_r(self.values_of(name)[0])})",
            lambda: f"({in_r(self.values_of(name)[0])} {sign} {name})",
            lambda: f"({name} %in% {in_r(self.values_of(name, 2))})",
            lambda: f"({self.choice(NUMBERS)} {sign} {self.choice(['1', '2', 'x'])})",
            lambda: f"(k %in% {self.choice(['1:2', '3:1'])})",
        )
        inner = lambda: self.logical(depth - 1)  # noqa: E731
        joined = (
            lambda: f"(!{inner()})",
            lambda: f"({inner()} {self.choice('&|')} {inner()})",
            lambda: f"({self.number(depth - 1)} > 1.2345)",
        )
        return self.one_of(*simple, *joined * bool(depth))

    def factor(self, depth=2):
        name = self.choice(TEXTS + FACTORS + ORDERED)
        either = self.choice([name, "k", "wet", "k/3"])
        return self.one_of(
            *[lambda: name] * 4,
            lambda: f"{self.choice(['factor', 'as.factor', 'ordered', 'as.character'])}({either})",
            lambda: f"factor({name}, levels = {in_r(self.values_of(name))})",
            lambda: f"factor({name}, {in_r(self.values_of(name))}, ordered = {self.choice('TF')})",
            lambda: f"relevel(factor({name}), {in_r(str(self.values_of(name)[0]))})",
            lambda: f'ifelse({self.logical(0)}, "yes", {self.choice([name, in_r("No")])})',
        )

    def variable(self):
        number = self.choice(NUMBERS)
        splines = ["4", "df = 6", "df = 3, degree = 1", "knots = c(1.1, 1.2)", "degree = 2"]
        return self.one_of(
            *[lambda: self.choice(list(DATA))] * 6,
            *[self.factor] * 3,
            *[lambda: f"I({self.number()})", lambda: f"I({self.logical()})"] * 2,
            lambda: (
                f"poly({number}, "
                f"{self.choice(['', 'degree = '])}{self.choice('123')}"
                f"{self.choice(['', ', raw = TRUE'])})"
            ),
            lambda: f"poly(x, z, degree = {self.choice('12')}{self.choice(['', ', raw = TRUE'])})",
            lambda: f"bs({number}, {self.choice(splines)})",
            lambda: f"scale({number}{self.choice(['', ', FALSE', ', scale = FALSE', ', 1, 2'])})",
        )

    def terms(self, depth):
        if not depth:
            return self.variable()
        inner = lambda: self.terms(self.randrange(depth))  # noqa: E731
        return self.one_of(
            *[lambda: f"{inner()} + {inner()}"] * 3,
            *[lambda: f"{inner()} {self.choice(['*', ':', '/', '%in%'])} {inner()}"] * 3,
            lambda: f"({inner()} + {inner()}) {self.choice(['*', ':', '/', '%in%'])} {inner()}",
            lambda: f"{inner()} {self.choice(['*', ':', '/', '%in%'])} ({inner()} + {inner()})",
            lambda: f"({inner()} + {inner()} + {self.variable()})^2",
            lambda: "({0} * {1} - {0})".format(self.variable(), inner()),
        )

    def trend(self):
        before = self.choice([""] * 8 + ["0 + ", "-1 + ", "1 + ", ". + "])
        after = self.choice([""] * 8 + [" - 1", " + 0", " + offset(log(x))", " + offset(wet)"])
        return f"~ {before}{self.terms(self.randint(1, 2))}{after}"

    def attribute(self, is_number):
        if is_number:
            return self.one_of(
                lambda: in_r(self.choice([*NUMBERS, "wet"])), lambda: f"~{self.number(1)}"
            )
        names = [name for name in DATA if name not in ("x", "z")]
        return self.one_of(
            *[lambda: in_r(self.choice(names))] * 4,
            lambda: f"~{self.choice(names)}",
            lambda: f"~{self.logical(0)}",
            lambda: f"~{self.factor()}",
            lambda: in_r(self.sample([*TEXTS, "k"], 2)),
        )

    def levels(self, attribute):
        name = (attribute or "").strip('"')
        by_value = (
            lambda: f"I({in_r(self.values_of(name, 2))})",
            lambda: in_r(self.values_of(name, 2)),
        )
        by_place = ["1", "2", "-1", "-2", "c(2, 1)", "1:2", "-(1:2)", "-c(1, 3)", "TRUE", "NULL"]
        by_place += ["c(TRUE, FALSE)", "c(FALSE, TRUE, TRUE)"]
        return self.one_of(*[lambda: self.choice(by_place)] * 3, *by_value * (name in TEXTS))

    def pairs_of_levels(self):
        side = self.choice([2, 3, 4])
        cells = [self.random() < 0.4 for _ in range(side**2)]
        return self.one_of(
            lambda: self.levels(None),
            lambda: f"matrix({in_r(cells)}, {side}{self.choice(['', ', byrow = TRUE'])})",
            lambda: f"matrix({in_r(self.choices([1, 2], k=4))}, ncol = 2)",
            lambda: f"diag(TRUE, {side})",
        )

    def argument(self, term, name, attribute):
        simple = {
            "d": ["1", "0:2", "c(3, 1)"],
            "k": ["3", "3:4"] if term == "cycle" else ["2", "1:3"],
            "from": ["1", "c(1, 3)"],
            "to": ["4", "Inf", "c(4, 6)"],
            "decay": ["0", "0.25", "log(2)"],
            "lambda": ["2", "1.5"],
            "fixed": ["TRUE"],
            "cutoff": ["20"],
            "type": ['"OTP"', '"ITP"', '"OSP"', '"ISP"'],  # ergm 4.12 miscounts RTP.
            "diff": ["TRUE", "FALSE"],
            "homophily": ["FALSE"],
            "base": ["1", "2", "0", "1:2"],
            "keep": ["1", "2:1"],
            "pow": ["1", "2", "3"],
            "dir": ['"t-h"', '"h-t"'],
            "sign.action": ['"identity"', '"abs"', '"posonly"', '"negonly"'],
            "alpha": ["1", "0.5"],
            "beta": ["1"],
            "x": ['"near"'],
        }
        if term == "triadcensus":  # For -1, ergm gives no statistic at all.
            return self.choice(["0", "1:3", "c(3, 0)", "-2", "NULL", "TRUE", "c(TRUE, FALSE)"])
        if name in simple:
            return self.choice(simple[name])
        if name in ("attr", "by", "same"):
            return attribute
        return (
            self.pairs_of_levels()
            if name == "levels2"
            else self.levels(attribute if name == "levels" else None)
        )

    def term(self):
        """The kind of network, and a term for it."""
        with_levels = [name for name in TERMS if name.endswith(("factor", "match", "mix"))]
        name = self.choice(
            self.choice([list(TERMS), list(TERMS), with_levels, ["nodemix", "nodecov"]])
        )
        function, suits = TERMS[name]
        if suits in ("successive", "several"):  # These are btergm's.
            return self.term()
        attribute = self.attribute(name.endswith(("cov", "diff")))
        if name == "absdiffcat":  # ergm tells apart differences that only rounding parts.
            attribute = self.choice(['"k"', "~round(x)", "~as.numeric(tree)"])
        written, is_in_order = [], True
        for p in list(inspect.signature(function).parameters.values())[1:]:
            spelled = p.name.rstrip("_").replace("_", ".")
            is_needed = p.default is p.empty or spelled in ("decay", "fixed")
            is_possible = p.kind is p.POSITIONAL_OR_KEYWORD and not self.is_left_out(name, spelled)
            if not is_possible or not (
                is_needed or self.random() < (0.6 if spelled in ("attr", "by", "levels2") else 0.25)
            ):
                is_in_order = False
                continue
            is_in_order &= self.random() < 0.7
            written.append(
                f"{spelled} = " * (not is_in_order) + self.argument(name, spelled, attribute)
            )
        kind = self.choice(["undirected", "directed"]) if suits == "all" else suits
        if name == "nodemix" and self.random() < 0.3:
            kind = "two-mode"
        return kind, f"{name}({', '.join(written)})"

    @staticmethod
    def is_left_out(term, argument):
        """ergm 4.12 counts the levels that are excluded from stars and triples, which brute force
        does not; and it has no arguments of ours that it never took."""
        counts_excluded = term.endswith(("star", "triple", "triangle", "ties"))
        return (
            (argument == "levels" and counts_excluded)
            or (argument == "attr" and term in ("edgecov", "dyadcov"))
            or (term[:2] in ("b1", "b2") and term.endswith("sociality") and argument == "base")
            or (("b1" in term or "b2" in term) and argument in ("type", "homophily"))
        )
