"""Imports and tracing make so many objects that the cycle collector slows them by a fifth."""

import contextlib
import gc
from collections.abc import Iterator

_MANY_OBJECTS = 100_000  # Only an import or a first call makes so many.


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        # Nearly all of them last, so they go straight to the oldest generation, unvisited.
        if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        if was_on:
            gc.enable()
