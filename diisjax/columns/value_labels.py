"""What the value labels of SPSS and Stata say: which codes are missing, and which is yes."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from diisjax.columns.column import Column
from diisjax.columns.spelling import is_number

_YES = re.compile(r"yes|true|present|agree|ja|oui|s[i\xed]", re.IGNORECASE)
_NO = re.compile(r"no|false|absent|disagree|nein|non|nee", re.IGNORECASE)
# A label that is wholly one of these phrases can mean nothing but a missing answer.
NO_ANSWER = re.compile(
    r"((refus(ed|al)|(declined?|refused?|prefer not) to (answer|say|state|respond)"
    r"|(don.?t|do not) know|no (answer|response)|not (applicable|answered|asked|ascertained)"
    r"|inapplicable|missing( (data|values?))?|dk|na|n/a|iap)(\W+|\W+or\W+|$))+",
    re.IGNORECASE,
)
# A label that only begins like one may be an answer, as "Declined" is beside "Improved".
_PERHAPS_NO_ANSWER = re.compile(
    r"refus|don.?t know|do not know|no (answer|response)|not (applicable|answered|asked|ascert)"
    r"|missing|inapplicable|skipped|prefer not|declined|(dk|na|n/a|iap)$",
    re.IGNORECASE,
)


def _words(label: str) -> str:
    """Without the code with which a label may begin, as in "1. Yes"."""
    return re.sub(r"^[-\d\W]+", "", label).strip()


def yes_and_no(labels: Mapping[float, str]) -> tuple[float, float] | None:
    """The two codes, if there are just two labels, of which one says yes and the other no."""
    firsts = {code: re.split(r"\W", _words(label))[0] for code, label in labels.items()}
    yes, no = ([code for code in firsts if kind.fullmatch(firsts[code])] for kind in (_YES, _NO))
    return (yes[0], no[0]) if (len(labels), len(yes), len(no)) == (2, 1, 1) else None


class Decoded(NamedTuple):
    """A survey's file has many columns, so what was decided is told only of those that are used."""

    column: Column
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()


def without_non_answers(column: Column) -> Decoded:
    """Codes that are labelled like "Refused" become missing, unless they may be answers."""
    if not column.value_labels:
        return Decoded(column)
    labels, seen = column.value_labels, set(np.unique(column.values[~column.is_missing]).tolist())
    suspects = [code for code, label in labels.items() if _PERHAPS_NO_ANSWER.match(_words(label))]
    others = {code: label for code, label in labels.items() if code not in suspects}
    scale, dropped, notes, doubts = (seen | set(others)) - set(suspects), [], [], []
    is_yes_or_no = len(scale) == 2 and yes_and_no(others) is not None
    for code in suspects:
        named = f"{code:g} ({labels[code]!r})"
        is_on_scale = code >= 0 and bool(scale & {code - 1, code + 1}) and not is_yes_or_no
        if not is_on_scale:
            dropped.append(code)
            if code in seen:
                notes.append(f"{named} counts as missing.")
        elif NO_ANSWER.fullmatch(_words(labels[code])):
            dropped.append(code)
            if code in seen:
                doubts.append(
                    f"{named} continues the scale, but is read as a missing answer. If it is a "
                    "point of the scale, give it another value label."
                )
        elif code in seen:
            doubts.append(
                f"{named} continues the scale, so it is read as an answer. If it means that none "
                "was given, declare it with missing= (--missing)."
            )
    values = np.where(np.isin(column.values, dropped), np.nan, column.values)
    kept = {code: label for code, label in labels.items() if code not in dropped}
    return Decoded(Column(values, value_labels=kept), notes, doubts)


def _with_yes_as_one(found: Decoded, alike: Sequence[Column]) -> Decoded:
    """A yes/no item as 1 and 0, whichever codes its value labels give to yes and to no.

    Often only the two ends of a longer scale have labels, such as "Disagree strongly" and "Agree
    strongly". That shows in other values, here or in the columns with the same labels (`alike`).
    """
    column, labels = found.column, found.column.value_labels
    if (pair := yes_and_no(labels)) is None:
        return found
    has_other_values = any(not np.all(one.is_missing | np.isin(one.values, pair)) for one in alike)
    are_single_words = all(_words(label).isalpha() for label in labels.values())
    if has_other_values or not (are_single_words or np.ptp(pair) == 1 or sum(pair) == 0):
        return found
    yes, no = pair
    values = np.where(column.is_missing, np.nan, column.values == yes)
    return Decoded(
        Column(values, value_labels={1.0: labels[yes], 0.0: labels[no]}),
        [
            *found.notes,
            f"{yes:g} ({labels[yes]!r}) is read as 1, and {no:g} ({labels[no]!r}) as 0.",
        ],
        found.doubts,
    )


def decoded(columns: Sequence[Column]) -> list[Decoded]:
    """The columns of one table. Answers keep their codes, unless their labels say otherwise."""
    each = list(map(without_non_answers, columns))
    alike = collections.defaultdict(list)
    for own in each:
        alike[frozenset(own.column.value_labels.items())].append(own.column)
    return [
        _with_yes_as_one(own, alike[frozenset(own.column.value_labels.items())]) for own in each
    ]


def _of_text(column: Column, labels: Mapping[str, str]) -> Column:
    """Text codes such as "J" and "N" have no scale, so their labels alone decide."""
    places = {
        place * 1.0: labels[code] for place, code in enumerate(column.levels) if code in labels
    }
    answers = {
        place: label for place, label in places.items() if not NO_ANSWER.fullmatch(_words(label))
    }
    values = np.where(
        np.isin(column.values, [*places.keys() - answers.keys()]), np.nan, column.values
    )
    is_yes_or_no = yes_and_no(answers) and np.isin(values[~np.isnan(values)], [*answers]).all()
    return Column(values, value_labels=answers) if is_yes_or_no else column.with_values(values)


def attached(column: Column, labels: Mapping[float | str, str]) -> Column:
    """Text may have value labels too. It then stands for its numbers, or else for its labels."""
    if not labels:
        return column
    if column.has_levels and not all(is_number(level) or not level for level in column.levels):
        return _of_text(column, {str(code): label for code, label in labels.items()})
    if column.has_levels:
        column = Column(column.by_level([float(level or "nan") for level in column.levels]))
    known = {float(code): label for code, label in labels.items() if is_number(str(code))}
    return Column(column.values, value_labels=known)
