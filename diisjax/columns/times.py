"""The order in time of waves, as far as their names show it."""

import datetime
import itertools
import re
from collections.abc import Callable, Sequence

from diisjax.columns.spelling import is_number

Times = list[tuple[float, ...]]
_STAGES = (
    ("pre|pretest|before|baseline|start", "mid|during", "post|posttest|after|end", "followup"),
    ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth"),
)
# Each way of writing a date that could be meant. A name such as 01/02/2022 fits two of them.
_DATES = (
    *("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%m %Y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%b %Y", "%B %Y", "%Y %b", "%Y %B"),
    *("%d %b %y", "%y %b %d", "%Y %b %d", "%Y %m %d", "%Y %m", "%Y%m%d", "%d%m%Y", "%m%d%Y"),
)
_CLOCKS = ("", " %H %M", " %H %M %S")
_YEARS = range(1700, 2200)
_CYCLES = (
    "january february march april may june july august september october november december",
    "monday tuesday wednesday thursday friday saturday sunday",
)
# Such a number may count backwards, as in t-2 or "3 months before".
_BACKWARDS = re.compile(r"^(t|day)?\s*-\s*\d|before|prior|ago\b|^lag|minus", re.IGNORECASE)


def _by_value(names: Sequence[str]) -> list[Times]:
    """Numbers may be dates too, as 9.2021 and 15092021 are, or years, as in 98, 99, 00."""
    if not all(map(is_number, names)):
        return []
    values = list(map(float, names))
    found: list[Times] = [[(value,) for value in values], *_by_date(names)]
    is_short = all(re.fullmatch(r"[0-26-9]\d", name) for name in names)
    if is_short and min(values) < 10:
        found.append([((value + 50) % 100,) for value in values])
    return found


def _by_date(names: Sequence[str]) -> list[Times]:
    spaced = [" ".join(re.findall(r"\d+|[^\W\d_]+", name)) for name in names]
    found: list[Times] = []
    for layout, clock in itertools.product(_DATES, _CLOCKS):
        if " " not in layout and any(len(name.split(" ")[0]) != 8 for name in spaced):
            continue
        try:
            dates = [datetime.datetime.strptime(name, layout + clock) for name in spaced]
        except ValueError:
            continue
        if all(date.year in _YEARS for date in dates):
            found.append([date.timetuple()[:6] for date in dates])
    return found


def _by_counter(names: Sequence[str]) -> list[Times]:
    """Names that are alike but for one number, as W1 and W10 are; or but for a year and the smaller
    units after it, as 2021-09-15 and 2022-01-15 are; or for a year and one unit before it."""
    names = [re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", name.casefold()) for name in names]
    if len({re.sub(r"\d+", "0", name) for name in names}) > 1 or _BACKWARDS.search(names[0]):
        return []
    runs = list(zip(*(re.findall(r"\d+", name) for name in names), strict=True))
    varying = [run for run in runs if len(set(map(int, run))) > 1]
    is_year = [all(len(digits) == 4 for digits in run) for run in runs]
    if len(runs) == 2 and is_year == [False, True]:
        runs.reverse()
    elif not any(is_year[:1]):
        # A day and a month without a year, as in 15/12 and 15/01, may run into the next year.
        is_bare = len(runs) > 1 and not any(map(str.isalpha, names[0]))
        if len(varying) != 1 or is_bare:
            return []
    found: list[Times] = [[tuple(map(float, numbers)) for numbers in zip(*runs, strict=True)]]
    fractions = [re.fullmatch(r"\D*(\d+)[.,](\d+)\D*", name) for name in names]
    if all(fractions) and not any(is_year):  # Is t1.25 before t1.5, or after it?
        found.append([(float(f"{one[1]}.{one[2]}"),) for one in fractions if one])
    return found


def _by_cycle(names: Sequence[str]) -> list[Times]:
    """Months without a year, and weekdays, have no first one. So they keep the order in which they
    are given, if that is the shortest way through them, or the calendar's for three or more."""
    words = [name.casefold().rstrip(".") for name in names]
    for cycle in map(str.split, _CYCLES):
        places = [k for word in words for k, one in enumerate(cycle) if one.startswith(word)]
        if len(places) != len(names) or min(map(len, words)) < 3:
            continue
        *steps, back = ((b - a) % len(cycle) for a, b in itertools.pairwise([*places, places[0]]))
        is_usual = len(names) > 2 and (back == max(steps) or places == sorted(places))
        if sum(steps) + back == len(cycle) and min(steps) > 0 and (back > max(steps) or is_usual):
            return [[(place,) for place in range(len(names))]]
    return []


def _by_stage(names: Sequence[str]) -> list[Times]:
    words = [re.sub(r"[\W_]", "", name.casefold()) for name in names]
    found: list[Times] = []
    for stages in _STAGES:
        times = [tuple(k for k, one in enumerate(stages) if re.fullmatch(one, w)) for w in words]
        if all(times):
            found.append(list(times))
    return found


_READINGS: tuple[Callable[[Sequence[str]], list[Times]], ...] = (
    _by_value,
    _by_date,
    _by_counter,
    _by_stage,
    _by_cycle,
)


def in_order_of_time(names: Sequence[str]) -> list[str] | None:
    """None if the names do not settle it: if they tell no time, or can be read in two ways."""
    if len(names) < 2:
        return list(names)
    for reading in _READINGS:
        orders = {
            tuple(name for _, name in sorted(zip(times, names, strict=True)))
            for times in reading(names)
            if len(set(times)) == len(names)
        }
        if orders:
            return list(orders.pop()) if len(orders) == 1 else None
    return None
