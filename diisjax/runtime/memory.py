"""Stay within the process's memory: refuse what cannot fit, and let old compiled code go."""

import contextlib
import gc
import math
import os
from collections.abc import Hashable
from pathlib import Path

import jax

from diisjax.runtime import cache
from diisjax.runtime.errors import InputError

_MOST_SHAPES = 20  # Each keeps 50 MiB or so of compiled code.
_SPARE_MAPS = 8000  # One fit may add a few thousand, and Linux allows a process only so many.
_shapes: set[Hashable] = set()


def _limit() -> float:
    """In bytes: the least of the machine's memory, its container's and the process's own."""
    limits = [math.inf]
    with contextlib.suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_room(count: int, each: int, what: str) -> None:
    """For `count` things of `each` floats, and one copy of them."""
    if (needed := 16 * count * each) > 2**28 and needed > (limit := _limit()):
        raise InputError(
            f"{count:,} {what} need {needed / 2**30:,.1f} GiB, but this process may use "
            f"{limit / 2**30:,.1f}. Ask for fewer; a saved fit gives more at any time."
        )


def _is_short_of_maps() -> bool:
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > most - _SPARE_MAPS
    except (OSError, ValueError):
        return False


def make_room_for(shapes: Hashable) -> None:
    """Before work that compiles anew for each new `shapes`. What is needed again compiles again."""
    if shapes in _shapes:
        return
    if len(_shapes) >= _MOST_SHAPES or (_shapes and _is_short_of_maps()):
        _shapes.clear()
        cache.forget()
        jax.clear_caches()
        gc.collect()
    _shapes.add(shapes)
