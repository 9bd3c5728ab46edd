"""Read data files as people save them. docs/cli.md describes the formats.

Every reader takes the fields of `Options` as keywords. A file that is wrong or ambiguous raises
`InputError`. Notes on how a file was decoded go to the logger "diisjax.readers", and anything that
had to be assumed is an `InputWarning`.
"""

from diisjax.files.readers.arrays import (
    read_answers,
    read_columns,
    read_labels,
    read_lattice,
    read_matrix,
    read_points,
    read_values,
)
from diisjax.files.readers.networks import read_network
from diisjax.files.readers.source import Options

__all__ = [
    "Options",
    "read_answers",
    "read_columns",
    "read_labels",
    "read_lattice",
    "read_matrix",
    "read_network",
    "read_points",
    "read_values",
]
