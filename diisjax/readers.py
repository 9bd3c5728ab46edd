"""Read data files as people save them. docs/files.md describes the formats.

Every reader takes the fields of `Options` as keywords. A file that is wrong or ambiguous raises
`InputError`. Notes on how a file was decoded go to the logger "diisjax.readers", and anything that
had to be assumed is an `InputWarning`.
"""

from diisjax.files.readers.arrays import (
    read_columns,
    read_marks,
    read_points,
    read_values,
    read_variables,
)
from diisjax.files.readers.grids import read_image, read_labels, read_lattice, read_raster
from diisjax.files.readers.matrices import read_matrix
from diisjax.files.readers.networks import read_network
from diisjax.files.readers.questionnaires import read_answers, read_items, read_ratings
from diisjax.files.readers.several_networks import read_networks
from diisjax.files.readers.source import Options
from diisjax.files.readers.windows import read_window

__all__ = [
    "Options",
    "read_answers",
    "read_columns",
    "read_image",
    "read_items",
    "read_labels",
    "read_lattice",
    "read_marks",
    "read_matrix",
    "read_network",
    "read_networks",
    "read_points",
    "read_raster",
    "read_ratings",
    "read_values",
    "read_variables",
    "read_window",
]
