"""A table whose file gives each column a type, as statistics packages and maps do."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diisjax.columns.column import Column
from diisjax.files.readers.source import Source

if TYPE_CHECKING:
    from pandas import DataFrame

POINTS, POLYGONS = (0, 4), (3, 6, 7)  # Shapely's numbers for these kinds of geometry.


class Frame(NamedTuple):
    columns: list[tuple[str, Column]]  # Names may repeat.
    row_names: Sequence[str] | None = None
    has_header: bool = True  # If not, the names of the columns were made up.
    doubts: Mapping[str, Sequence[str]] = {}  # To be warned of, if that column is used.
    notes: Mapping[str, Sequence[str]] = {}  # Likewise, to be noted.


def from_pandas(source: Source, table: "DataFrame") -> Frame:
    columns = []
    for name, values in table.items():
        first = next(iter(values.dropna()), None)
        if isinstance(first, dict | list | np.ndarray):
            source.assume(f"its column {name!r} holds lists or records, and is left out.")
            continue
        # Times keep the spelling that pandas prints.
        given = list(values) if values.dtype.kind in "mM" else values
        columns.append((str(name), Column.of(given)))
    has_header = list(table.columns) != list(range(len(table.columns)))
    return Frame(columns, list(map(str, table.index)), has_header)


def of_wanted_kind(source: Source, shapes: np.ndarray, are_points: bool) -> np.ndarray:
    """Which of the Shapely geometries are points, or else polygons."""
    import shapely

    wanted, kinds = ("point", POINTS) if are_points else ("polygon", POLYGONS)
    is_wanted = np.isin(shapely.get_type_id(shapes), kinds) & ~shapely.is_empty(shapes)
    if not is_wanted.any():
        held = {shape.geom_type for shape in shapes if shape is not None}
        raise source.error(
            f"this {source.kind} file has no {wanted}: it holds {', '.join(held) or 'nothing'}. "
            "Points and windows each need a layer of their kind."
        )
    if not is_wanted.all():
        source.assume(f"{np.sum(~is_wanted):,} features are no {wanted}s, and are left out.")
    return is_wanted


def with_coordinates(source: Source, frame: Frame, shapes: np.ndarray) -> Frame:
    """With x and y from the geometry of each row, and a row for each point of a multipoint.

    A table of areas keeps its rows and has no x and y. `source` learns that, so that two other
    columns are never taken for them.
    """
    import shapely

    if not np.isin(shapely.get_type_id(shapes), POINTS).any() and frame.columns:
        source.holds_areas = True
        return frame
    kept = np.flatnonzero(of_wanted_kind(source, shapes, are_points=True))
    if shapely.has_z(shapes[kept]).any():
        source.note("its points have a third coordinate, which is left out.")
    places, feature = shapely.get_coordinates(shapes[kept], return_index=True)
    columns = [("x", Column(places[:, 0])), ("y", Column(places[:, 1]))]
    for name, column in frame.columns:
        if name.lower() in ("x", "y"):
            source.note(f"its column {name!r} is left out, as the geometry gives x and y.")
        else:
            columns.append((name, column[kept[feature]]))
    return frame._replace(columns=columns, row_names=None)
