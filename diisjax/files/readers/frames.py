"""Tables that statistics packages and databases save. Each is measured before it is unpacked."""

import io
import warnings
from typing import Any

from diisjax.files.readers.binary import spelled_cell
from diisjax.files.readers.source import Source, option
from diisjax.files.readers.text import Row
from diisjax.models.labels import is_missing
from diisjax.runtime.errors import InputError, require


def _library(source: Source, name: str) -> Any:
    try:
        return require(name, "formats")
    except ImportError as error:
        raise source.error(str(error)) from error


def _parquet(source: Source) -> Any:
    file = _library(source, "pyarrow.parquet").ParquetFile(io.BytesIO(source.content))
    about = file.metadata
    source.limit("max_cells", about.num_rows * about.num_columns, "cells")
    unpacked = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    source.limit("max_bytes", unpacked, "bytes when unpacked")
    return file.read().to_pandas()


def _labelled(source: Source) -> Any:
    """Answers keep their codes, not their labels. Codes that are declared missing become so."""
    library = _library(source, "pyreadstat")
    read = library.read_sav if source.kind == "SPSS" else library.read_dta
    about = read(io.BytesIO(source.content), metadataonly=True)[1]
    most_rows = source.options.max_cells // max(about.number_columns, 1)
    source.limit("max_cells", (about.number_rows or 0) * about.number_columns, "cells")
    return read(io.BytesIO(source.content), row_limit=most_rows + 1)[0]


def _r_object(source: Source) -> Any:
    rdata, pandas = _library(source, "rdata"), _library(source, "pandas")
    is_workspace = source.content.startswith(b"RD")
    parsed = rdata.parser.parse_data(source.content, extension=".rda" if is_workspace else ".rds")
    found = rdata.conversion.convert(parsed)
    found, wanted = found if is_workspace else {"": found}, source.options.sheet
    tables = {name: one for name, one in found.items() if getattr(one, "ndim", 0) in (1, 2)}
    if not tables:
        raise source.error(
            "it holds no data frame or matrix. For a network or ppp object, save "
            "as.matrix(net) or as.data.frame(pattern) instead."
        )
    if wanted not in tables and (len(tables) > 1 or (wanted and is_workspace)):
        raise source.error(
            f"it holds the tables {', '.join(tables)}. Choose with {option('sheet')}."
        )
    table = tables.get(wanted, next(iter(tables.values())))
    if hasattr(table, "dims"):  # A matrix with dimnames.
        table = table.to_pandas()
    if hasattr(table, "mask") and not hasattr(table, "index"):
        table = table.astype(float).filled(float("nan"))
    return pandas.DataFrame(table)


READERS = {"Parquet": _parquet, "SPSS": _labelled, "Stata": _labelled, "R data": _r_object}


def read_frame(source: Source) -> list[Row]:
    """Names that a package made up are left out, and `source.has_header` says if any are left."""
    with source.parsed_as(f"{source.kind} file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = READERS[source.kind](source)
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
