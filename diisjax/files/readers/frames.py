"""Tables that statistics packages and databases save. Each is measured before it is unpacked."""

import io
import re
from typing import Any

from diisjax.files.readers import cells, maps, r_objects
from diisjax.files.readers.binary import spelled_cell
from diisjax.files.readers.source import VECTORS, Source
from diisjax.files.readers.text import Row
from diisjax.models.labels import is_missing
from diisjax.runtime.errors import InputError

_YES = re.compile(r"(yes|true|present|agree|ja|oui|s[i\xed])\b", re.I)
_NO = re.compile(r"(no|false|absent|disagree|nein|non|nee)\b", re.I)
_NO_ANSWER = re.compile(
    r"(refus|don.?t know|do not know|no (answer|response)|not (applicable|answered|asked|ascert)"
    r"|missing|inapplicable|skipped|prefer not|declined|(dk|na|n/a|iap)$)",
    re.I,
)


def _parquet(source: Source) -> Any:
    file = source.library("pyarrow.parquet").ParquetFile(io.BytesIO(source.content))
    about = file.metadata
    source.limit("max_cells", about.num_rows * about.num_columns, "cells")
    unpacked = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    source.limit("max_bytes", unpacked, "bytes when unpacked")
    return file.read().to_pandas()


def _meanings(source: Source, column: str, labels: dict[Any, str]) -> dict[Any, Any]:
    """The codes whose labels say that they are no answer, or which of two is yes."""
    words = {code: re.sub(r"^[-\d\W]+", "", str(label)) for code, label in labels.items()}
    found: dict[Any, Any] = {code: None for code, word in words.items() if _NO_ANSWER.match(word)}
    if found:
        source.note(f"in {column!r}, {', '.join(repr(labels[c]) for c in found)} count as missing.")
    rest = {code: word for code, word in words.items() if code not in found}
    yes, no = ([code for code, word in rest.items() if kind.match(word)] for kind in (_YES, _NO))
    return found | (
        {yes[0]: 1.0, no[0]: 0.0} if (len(rest), len(yes), len(no)) == (2, 1, 1) else {}
    )


def _labelled(source: Source) -> Any:
    """Answers keep their codes, unless the labels say that one is missing, or that one is yes."""
    library = source.library("pyreadstat")
    read = library.read_sav if source.kind == "SPSS" else library.read_dta
    about = read(io.BytesIO(source.content), metadataonly=True)[1]
    most_rows = source.options.max_cells // max(about.number_columns, 1)
    source.limit("max_cells", (about.number_rows or 0) * about.number_columns, "cells")
    frame = read(io.BytesIO(source.content), row_limit=most_rows + 1)[0]
    declared = {cells.number(code, ".") for code in source.options.missing}
    for column, labels in about.variable_value_labels.items():
        meanings = dict.fromkeys(declared) | _meanings(source, column, labels)
        frame[column] = [meanings.get(code, code) for code in frame[column]]
    return frame


READERS = {
    "Parquet": _parquet,
    "SPSS": _labelled,
    "Stata": _labelled,
    "R data": r_objects.table,
    **dict.fromkeys(VECTORS, maps.point_table),
}


def read_frame(source: Source) -> list[Row]:
    """Names that a package made up are left out, and `source.has_header` says if any are left."""
    with source.parsed_as(f"{source.kind} file"):
        frame = READERS[source.kind](source)
    for name, kind in frame.dtypes.items():
        if getattr(kind, "ordered", False):
            source.orders[str(name)] = [spelled_cell(source, word) for word in kind.categories]
    source.limit("max_cells", frame.size, "cells")
    if not frame.size:
        raise InputError(f"{source.path}: it is empty: there is no data to fit.")
    rows = [
        [spelled_cell(source, None if is_missing(v) else v) or "NA" for v in row]
        for row in frame.astype(object).to_numpy().tolist()
    ]
    header, index = list(map(str, frame.columns)), list(map(str, frame.index))
    source.has_header = list(frame.columns) != list(range(len(header)))
    if source.has_header and not any(
        index == [str(k + first) for k in range(len(index))] for first in (0, 1)
    ):
        header, rows = ["", *header], [[name, *row] for name, row in zip(index, rows, strict=True)]
    return list(enumerate([header] * source.has_header + rows, 1 - source.has_header))
