"""R's data frames, matrices and tables of points."""

from collections.abc import Iterable

import numpy as np

from diisjax.columns import value_labels
from diisjax.columns.column import Column
from diisjax.files.readers.frame import Frame, with_coordinates
from diisjax.files.readers.r import dates, objects, spatial
from diisjax.files.readers.r.values import RValue
from diisjax.files.readers.source import Source

_TABLES = ("data.frame", "sf", "sfc", "sfg", "dist", "array")


def _from_vectors(source: Source, vectors: Iterable[tuple[str, RValue]]) -> Frame:
    columns, doubts, notes = [], {}, {}
    for name, values in vectors:
        if values.is_atomic and values.shape[1:] in ((), (1,)):  # scale() gives one column.
            column = value_labels.attached(values.column(), values.value_labels())
            columns.append((name, column.with_values(column.values.ravel())))
            doubts[name], source.dates[name] = objects.doubts_about(values), dates.spellings(values)
            if unit := dates.unit_of(values):
                notes[name] = [f"the values are {unit}."]
        elif values.type in ("CPLX", "RAW"):
            source.assume(f"its column {name!r} holds complex numbers or bytes, and is left out.")
        elif "sfc" not in values.classes:
            source.assume(f"its column {name!r} holds a list or a matrix, and is left out.")
    return Frame(columns, doubts=doubts, notes=notes)


def _from_data_frame(source: Source, table: RValue) -> Frame:
    frame = _from_vectors(source, zip(table.attribute_texts("names"), table.members, strict=True))
    rows = table.attributes.get("row.names")
    if not rows or (rows.type != "STR" and (len(rows) == 0 or np.isnan(rows.array()[0]))):
        return frame  # Its rows are only counted.
    return frame._replace(row_names=rows.texts())


def _from_matrix(found: objects.Found) -> Frame:
    cells, names = found.value.column(), found.value.axis_names()
    if found.slab is not None:
        axis, place = found.slab
        cells = cells.with_values(cells.values.take(place, axis))
        del names[axis]
    if cells.values.ndim == 1:
        cells, names = cells[:, None], [*names, None]
    if len(set(cells.values.shape)) == 1 and len(cells) > 1:
        names[1] = names[1] or names[0]  # Often only the rows of a network's matrix are named.
    header = names[1] or [str(place) for place in range(cells.values.shape[1])]
    columns = [(name, cells[:, place]) for place, name in enumerate(header)]
    return Frame(columns, names[0], has_header=names[1] is not None)


def _from_distances(source: Source, distances: RValue) -> Frame:
    """R keeps only the lower triangle, column by column."""
    count, names = int(distances.attributes["Size"].single()), distances.attribute_texts("Labels")
    source.limit("max_cells", count**2, "cells")
    matrix = np.zeros((count, count))
    matrix[np.triu_indices(count, 1)] = distances.array()
    columns = zip(names or map(str, range(count)), map(Column, matrix + matrix.T), strict=True)
    return Frame(list(columns), names or None, has_header=bool(names))


def _from_pattern(source: Source, pattern: RValue) -> Frame:
    marks, frame = pattern.named.get("marks"), Frame([])
    if marks and marks.is_atomic and len(marks.shape) == 1:
        frame = _from_vectors(source, [("marks", marks)])
    elif marks and "data.frame" in marks.classes:
        frame = _from_data_frame(source, marks)._replace(row_names=None)
    elif marks:
        source.assume("its marks are neither a vector nor a data frame, and are left out.")
    for name in {"x", "y"} & dict(frame.columns).keys():
        source.assume(f"its mark {name!r} has the name of a coordinate, and is left out.")
    if rejects := pattern.attributes.get("rejects"):
        source.assume(
            f"spatstat set aside {len(rejects['x']):,} points that lie outside the window, and "
            "they are left out."
        )
    others = [(name, column) for name, column in frame.columns if name not in ("x", "y")]
    return frame._replace(columns=others + [(axis, pattern[axis].column()) for axis in "xy"])


def read(source: Source) -> Frame:
    """A point pattern if the file holds one, and else a table."""
    if pattern := objects.find(source, ("ppp",)):
        return _from_pattern(source, pattern.value)
    if (found := objects.find(source, _TABLES)) is None:
        raise objects.nothing_to_read(source, "data frame or matrix")
    if found.kind == "array":
        return _from_matrix(found)
    if found.kind == "dist":
        return _from_distances(source, found.value)
    frame = Frame([]) if found.kind in ("sfc", "sfg") else _from_data_frame(source, found.value)
    if found.kind == "data.frame" and not any("sfc" in own.classes for own in found.value.members):
        return frame
    return with_coordinates(source, frame, spatial.geometries(source, found.value))
