"""The names of this family's classes and fields in a saved file. See files/schema.py."""

from diisjax.families.family import SavedKinds
from diisjax.families.points import interactions
from diisjax.families.points.cells import Grid
from diisjax.families.points.covariates import Quadrature
from diisjax.families.points.formula import Layer, Trend
from diisjax.families.points.pairwise import Tabulated
from diisjax.families.points.process import PointProcess
from diisjax.families.points.region import Axis, Region
from diisjax.families.points.strauss import Strauss

KINDS: SavedKinds = {
    "strauss": (Strauss, "points radius window observed prior capacity grid"),
    "point process": (
        PointProcess,
        "points marks region:saved_region interaction quadrature observed prior kinds capacity "
        "grid trend border offset source",
    ),
    "trend": (Trend, "design layers marks kinds centre level"),
    "layer": (Layer, "cells edges names"),
    "hard cores": (interactions.WithCores, "soft cores"),
    "grid": (Grid, "columns rows depth"),
    "region": (Region, "origin sides area status insides edges values axes"),
    "axis": (Axis, "edges first cuts"),
    "quadrature": (Quadrature, "nodes areas"),
    "pairwise": (interactions.Bands, "outer is_banded kind core"),
    "tabulated interaction": (Tabulated, "table steps outer core"),
    "geyer": (interactions.Geyer, "radius saturation"),
    "area interaction": (interactions.AreaInter, "radius"),
}
