"""The list of the families of models. Each is a folder here, or a single file, with a `FAMILY`.

The command line reads this file by its path, so it must import nothing.
"""

NAMES = (
    "answers",
    "joint",
    "lattices",
    "networks",
    "own",
    "points",
)
