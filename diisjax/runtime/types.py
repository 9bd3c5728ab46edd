"""Names for what annotations speak of.

A driver holds NumPy values in an eager call and tracers under `jit`, so each of these is either.
"""

from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from jax import Array

T = TypeVar("T")
Floats: TypeAlias = Array | np.ndarray
Ints: TypeAlias = Array | np.ndarray
Bools: TypeAlias = Array | np.ndarray
Real: TypeAlias = float | np.floating | Array | np.ndarray  # One of them, as are the next two.
Count: TypeAlias = int | np.integer | Array | np.ndarray
Flag: TypeAlias = bool | np.bool_ | Array | np.ndarray

# What users pass in, from packages that need not be installed or have no types.
MpiCommunicator: TypeAlias = Annotated[Any, "an mpi4py communicator, or None"]
Values: TypeAlias = Annotated[Any, "one value or an array: of numbers, booleans or text"]
TableLike: TypeAlias = Annotated[Any, "an array, nested lists, a DataFrame or a dict of columns"]
GraphLike: TypeAlias = Annotated[Any, "a networkx graph, or a dense, sparse or labelled matrix"]
Geometry: TypeAlias = Annotated[Any, "a Shapely geometry"]
Window: TypeAlias = Annotated[Any, "a rectangle's ranges, a polygon or a raster's mask"]


def certain(value: T | None) -> T:
    """An optional field that the caller knows to be set."""
    assert value is not None
    return value
