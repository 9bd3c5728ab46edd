"""The order in time of waves, as far as their names show it."""

import datetime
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
)


def _by_value(names: Sequence[str]) -> list[Times]:
    return [[(float(name),) for name in names]] if all(map(is_number, names)) else []


def _by_date(names: Sequence[str]) -> list[Times]:
    found: list[Times] = []
    for layout in _DATES:
        try:
            dates = [datetime.datetime.strptime(re.sub(r"[\W_]+", " ", n), layout) for n in names]
        except ValueError:
            continue
        found.append([(float(date.toordinal()),) for date in dates])
    return found


def _by_counter(names: Sequence[str]) -> list[Times]:
    """Names that are alike but for one number, as W1 and W10 are; or but for a year and the smaller
    units after it, as 2021-09-15 and 2022-01-15 are; or for a year and one unit before it."""
    if len({re.sub(r"\d+", "0", name.casefold()) for name in names}) > 1:
        return []
    runs = list(zip(*(re.findall(r"\d+", name) for name in names), strict=True))
    varying = [run for run in runs if len(set(map(int, run))) > 1]
    is_year = [all(len(digits) == 4 for digits in run) for run in runs]
    if len(runs) == 2 and is_year == [False, True]:
        runs.reverse()
    elif len(varying) != 1 and not any(is_year[:1]):
        return []
    return [[tuple(map(float, numbers)) for numbers in zip(*runs, strict=True)]]


def _by_stage(names: Sequence[str]) -> list[Times]:
    words = [re.sub(r"[\W_]", "", name.casefold()) for name in names]
    found: list[Times] = []
    for stages in _STAGES:
        times = [tuple(k for k, one in enumerate(stages) if re.fullmatch(one, w)) for w in words]
        found += [list(times)] * all(times)
    return found


_READINGS: tuple[Callable[[Sequence[str]], list[Times]], ...] = (
    _by_value,
    _by_date,
    _by_counter,
    _by_stage,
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
