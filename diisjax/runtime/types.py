"""Names for what annotations speak of.

A driver holds NumPy values in an eager call and tracers under `jit`, which share no type that
mypy could follow. These aliases say what a value holds, and leave its container open.
"""

from typing import Annotated, Any, TypeAlias

Floats: TypeAlias = Annotated[Any, "a NumPy or JAX array of floats"]
Ints: TypeAlias = Annotated[Any, "a NumPy or JAX array of whole numbers"]
Bools: TypeAlias = Annotated[Any, "a NumPy or JAX array of booleans"]
Real: TypeAlias = Annotated[Any, "one float, concrete or traced"]
Count: TypeAlias = Annotated[Any, "one whole number, concrete or traced"]
Flag: TypeAlias = Annotated[Any, "one boolean, concrete or traced"]
Communicator: TypeAlias = Annotated[Any, "an mpi4py communicator, or None"]
Column: TypeAlias = Annotated[Any, "one value or an array: of numbers, booleans or text"]
TableLike: TypeAlias = Annotated[Any, "an array, nested lists, a DataFrame or a dict of columns"]
GraphLike: TypeAlias = Annotated[Any, "a networkx graph, or a dense, sparse or labelled matrix"]
Geometry: TypeAlias = Annotated[Any, "a Shapely geometry"]
Window: TypeAlias = Annotated[Any, "a rectangle's ranges, a polygon or a raster's mask"]
