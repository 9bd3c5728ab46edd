"""R's dates and times. They are numbers in a model, as in R, and text where they name a wave."""

import datetime
import zoneinfo

import numpy as np

from diisjax.files.readers.r.values import RValue

_SECONDS_A_DAY = 86_400


def unit_of(value: RValue) -> str | None:
    """What the numbers count, if they are dates, times or durations."""
    if "Date" in value.classes:
        return "days since 1970-01-01"
    if "POSIXct" in value.classes:
        return "seconds since 1970-01-01"
    return next(iter(value.attribute_texts("units")), None) if "difftime" in value.classes else None


def _zone_of(value: RValue) -> datetime.tzinfo:
    try:
        return zoneinfo.ZoneInfo(value.attribute_texts("tzone")[0])
    except (LookupError, ValueError, OSError):  # It names none, or one that is not known here.
        return datetime.UTC


def spellings(value: RValue) -> dict[float, str]:
    """Each of its numbers as R prints it. Empty if they are no dates or times."""
    if not {"Date", "POSIXct"} & set(value.classes) or value.type not in ("INT", "REAL"):
        return {}
    numbers, zone = np.unique(value.array()), _zone_of(value)
    step, found = _SECONDS_A_DAY if "Date" in value.classes else 1, {}
    try:
        for number in numbers[~np.isnan(numbers)].tolist():
            moment = datetime.datetime.fromtimestamp(number * step, zone).replace(tzinfo=None)
            found[number] = str(moment).removesuffix(" 00:00:00")
    except (OverflowError, ValueError, OSError):  # Infinite, or beyond the calendar.
        return {}
    return found if len(set(found.values())) == len(found) else {}
