"""What a family of models brings to the library."""

import dataclasses
import functools
import importlib
from collections.abc import Mapping
from typing import TypeAlias

from diisjax.families import NAMES
from diisjax.modelling.model import Posterior

SavedKinds: TypeAlias = Mapping[str, tuple[type, str]]


@dataclasses.dataclass(frozen=True)
class Family:
    """
    Attributes:
        models: the classes that `diisjax.models` offers.
        saved: by its name in a saved file, each class that a model holds, and its fields.
    """

    models: tuple[type[Posterior], ...]
    saved: SavedKinds


@functools.cache
def listed() -> tuple[Family, ...]:
    return tuple(importlib.import_module(f"diisjax.families.{name}").FAMILY for name in NAMES)
