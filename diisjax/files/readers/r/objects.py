"""Finding the object to read in an R file, and naming what is not understood about it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from diisjax.columns.spelling import listed
from diisjax.files.readers.r.values import RValue, parsed
from diisjax.files.readers.source import Source, option

# What each class holds. An object's first class that is listed here decides how it is read.
_HOLDS = {
    "network": "networks",
    "igraph": "networks",
    "ppp": "point patterns",
    "owin": "windows",
    "im": "images",
    "sf": "tables",
    "sfc": "tables",
    "sfg": "tables",
    "data.frame": "tables",
    "dist": "tables",
    "array": "tables",  # Any vector or matrix.
}
_LISTS = {
    *("list", "listof", "anylist", "solist", "imlist", "ppplist", "splitppp", "network.list", "by"),
    "AsIs",
}
# These classes and attributes change nothing about the values, or are heeded where those are read.
_PLAIN_CLASSES = {
    *("tbl_df", "tbl", "spec_tbl_df", "grouped_df", "data.table", "tbl_graph", "matrix", "table"),
    *("xtabs", "factor", "ordered", "AsIs", "Date", "POSIXct", "POSIXt", "difftime", "units", "ts"),
    *("haven_labelled", "haven_labelled_spss", "labelled", "vctrs_vctr", "integer64", "numeric"),
    *("double", "integer", "character", "logical", "array", "IDate"),
}
_OF_GEOMETRY = re.compile(r"XYZ?M?|sfc_\w+|(MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION")
_PLAIN_ATTRIBUTES = {
    *("class", "names", "dim", "dimnames", "row.names", "levels", "label", "labels", "comment"),
    *("value.labels", "na_values", "na_range", "variable.labels", "var.labels", "codepage", "spec"),
    *("problems", "groups", ".internal.selfref", "na.action", "format.spss", "format.stata", "tsp"),
    *("format.sas", "display_width", "scaled:center", "scaled:scale", "tzone", "units", "active"),
    *("sf_column", "agr", "crs", "bbox", "precision", "n_empty", "classes", "Size", "Labels"),
    *("Diag", "Upper", "method", "call", "out.attrs", "z_range", "m_range", "sorted", "index"),
    *("rejects", "retained", "lastshift", "bdry", "ids"),
    *("type", "sparse", "nodeSet", "netdims", "allowOnly"),
}
_AS_GEOTIFF = "Write it as a GeoTIFF, with writeRaster()."
_AS_SF = "Save sf::st_as_sf() of it."
# Classes that look like one of those above, or hold one, but mean something else.
_NOT_READ = {
    "networkDynamic": "Save its waves as a list, which networkDynamic::get.networks() gives.",
    "combined_networks": "Save the list of networks from which it was made.",
    "networkLite": "Save networkLite::to_network_networkLite() of it.",
    "egor": "Egocentric data is not supported: diisjax needs whole networks.",
    "edgelist": "It leaves out the nodes that have no tie. Save the network itself.",
    "sienaDependent": "Save its array of waves, without the class.",
    "nb": "Write it as a GAL file, with spdep::write.nb.gal().",
    "listw": "Write its neighbours as a GAL file, with spdep::write.nb.gal().",
    "lpp": "Points on a linear network are not supported.",
    "linnet": "Points on a linear network are not supported.",
    "pp3": "Points in three dimensions are not supported.",
    "psp": "Line segments are not supported. For a covariate, save distmap() of them.",
    "tess": "For a covariate, save as.im() of it.",
    "hyperframe": "Save one of its patterns or images.",
    **{
        f"{values}{layout}Matrix": "Save as.matrix() of it."
        for values in "dln"
        for layout in ("gC", "sC", "tC", "gT", "sT", "tT", "gR", "sR", "tR", "ge", "sy", "tr", "di")
    },
    "RasterLayer": _AS_GEOTIFF,
    "RasterBrick": _AS_GEOTIFF,
    "RasterStack": _AS_GEOTIFF,
    "stars": "Write it as a GeoTIFF, with write_stars().",
    "PackedSpatRaster": _AS_GEOTIFF,
    "SpatialPointsDataFrame": _AS_SF,
    "SpatialPoints": _AS_SF,
    "SpatialPolygonsDataFrame": _AS_SF,
    "SpatialPolygons": _AS_SF,
}
_MOST_LISTED = 10_000  # A longer list is data, not a collection of objects.


class Found(NamedTuple):
    value: RValue
    kind: str | None  # A key of `_HOLDS`, or None if it cannot be read.
    parent: str | None = None  # The name of the list that it is a member of.
    inside: RValue | None = None  # An object of an unknown class, of which it is a part.
    slab: tuple[int, int] | None = None  # Of an array of networks: the axis, and the place on it.


def _kind_of(value: RValue) -> str | None:
    if _NOT_READ.keys() & value.classes:
        return None
    known = next((name for name in value.classes if name in _HOLDS), None)
    return known or ("array" if value.is_atomic and len(value.shape) <= 2 else None)


def _axis_of_waves(value: RValue) -> int | None:
    """Of an array of square matrices. If all its sides are equal, only their names can tell."""
    if not value.is_atomic or len(value.shape) != 3 or not set(value.classes) <= _PLAIN_CLASSES:
        return None
    sides: list[object] = list(value.shape)
    if len(set(sides)) == 1:
        sides = [names and sorted(names) for names in value.axis_names()]
    odd = [axis for axis in range(3) if sides.count(sides[axis]) == 1]
    return odd[0] if len(odd) == 1 else None


def _flattened(name: str, found: Found) -> Iterator[tuple[str, Found]]:
    """The members of lists go by R's names for them, such as extra$elev, or by their places."""
    value, shape = found.value, found.value.shape
    if (axis := _axis_of_waves(value)) is not None:
        for place, key in enumerate(_distinct(value.axis_names()[axis], shape[axis])):
            yield (
                f"{name}${key}".lstrip("$"),
                Found(value, "array", name, found.inside, (axis, place)),
            )
        return
    is_plain = set(value.classes) <= _LISTS
    if found.kind or not is_plain or not value.members or len(value) > _MOST_LISTED:
        yield name, found
    if found.kind is None and len(value) <= _MOST_LISTED:
        keys = _distinct(value.axis_names()[0] if value.members else None, len(value.members))
        inside = found.inside or (None if is_plain else value)
        for key, member in zip(keys, value.members, strict=True):
            yield from _flattened(
                f"{name}${key}".lstrip("$"), Found(member, _kind_of(member), name, inside)
            )


def _distinct(names: list[str] | None, count: int) -> list[str]:
    return (
        names if names and len(set(names) - {""}) == count else [str(k + 1) for k in range(count)]
    )


def objects(source: Source) -> dict[str, Found]:
    if source.objects is None:
        whole = parsed(source).items()
        source.objects = dict(
            pair for name, one in whole for pair in _flattened(name, Found(one, _kind_of(one)))
        )
    return source.objects


def _is_asked_for(source: Source, name: str) -> bool:
    return name.casefold() == (source.options.sheet or "$").casefold()


def _asked_for(source: Source) -> dict[str, Found]:
    """The object that `sheet` names, with its parts. If it names none, all of the file's."""
    every, start = objects(source), f"{source.options.sheet}$"
    for spell in (str, str.casefold) if source.options.sheet is not None else ():
        if asked := {n: one for n, one in every.items() if spell(f"{n}$").startswith(spell(start))}:
            return asked
    return every


def doubts_about(value: RValue) -> list[str]:
    """A sentence for the classes and one for the attributes that are not understood."""
    known = {*_HOLDS, *_PLAIN_CLASSES, *filter(_OF_GEOMETRY.fullmatch, value.classes)}
    classes = [name for name in value.classes if name not in known]
    attributes = [name for name in value.attributes if name not in _PLAIN_ATTRIBUTES]
    return [
        f"its R {what} not understood, and ignored: {listed(names)}."
        for what, names in (("class is", classes), ("attributes are", attributes))
        if names
    ]


def find(source: Source, kinds: tuple[str, ...]) -> Found | None:
    """The object of one of these classes. None if there is none, or another was asked for."""
    if source.kind != "R data":
        return None
    found = {
        name: one
        for name, one in _asked_for(source).items()
        if one.kind in kinds and (one.inside is None or _is_asked_for(source, name))
    }
    if not found:
        return None
    chosen = source.choose(found, _HOLDS[kinds[0]])
    for doubt in doubts_about(chosen.value):
        source.assume(doubt)
    return chosen


def _may_be_adjacency(found: Found) -> bool:
    """A square table, or a matrix of two modes, which has other names along each side."""
    value = found.value
    if found.kind == "data.frame":
        return len(value) > 2 and all(len(column) == len(value) for column in value.members)
    if found.kind != "array" or len(value.shape) < 2:
        return False
    rows, columns = value.axis_names()[:2]
    are_apart = rows and columns and not set(rows) & set(columns)
    return bool(found.slab or value.shape[0] == value.shape[1] or are_apart)


def networks_in_a_list(source: Source) -> dict[str, Found] | None:
    """By their names in it: if the file holds no other network, or `sheet` names that list."""
    if source.kind != "R data":
        return None
    every = {name: one for name, one in objects(source).items() if one.inside is None}
    if source.options.sheet is not None:
        every = {n: one for n, one in every.items() if _is_asked_for(source, one.parent or "")}
    networks = {
        name: one for name, one in every.items() if _HOLDS.get(one.kind or "") == "networks"
    }
    members = networks or every
    parents = {one.parent for one in members.values()}
    if len(members) < 2 or len(parents) > 1 or None in parents:
        return None
    if not networks and not all(map(_may_be_adjacency, members.values())):
        return None
    if others := [n for n, one in every.items() if one.parent in parents and n not in members]:
        source.assume(
            f"these members of its list are no networks, and are left out: {listed(others)}."
        )
    start = len(f"{parents.pop()}$".lstrip("$"))
    return {name[start:]: one for name, one in members.items()}


def lists_of_networks(source: Source) -> list[str]:
    """The names of those that `sheet` could pick."""
    every = objects(source).values() if source.kind == "R data" else ()
    members = (one for one in every if one.kind in ("network", "igraph") or _may_be_adjacency(one))
    return list(dict.fromkeys(one.parent for one in members if one.parent and not one.inside))


def refuse_what_is_not_read(source: Source) -> None:
    """By its name, if the file holds an object for which there is a way to convert it."""
    for one in _asked_for(source).values() if source.kind == "R data" else ():
        for name in (name for name in one.value.classes if name in _NOT_READ):
            raise source.error(f"it holds an object of R's class {name}. {_NOT_READ[name]}")
        if one.kind is None and one.value.is_atomic:
            raise source.error(
                f"it holds an array of {' by '.join(map(str, one.value.shape))}, whose shape does "
                "not tell which side counts the networks. Save a list of its matrices, such as "
                "asplit(x, 3) gives."
            )


def nothing_to_read(source: Source, wanted: str) -> Exception:
    """The error for a file without the `wanted` kind of object. It says what the file does hold."""
    refuse_what_is_not_read(source)
    every = _asked_for(source)
    whole = [one for one in every.values() if one.inside is None]
    held = dict.fromkeys(
        _HOLDS[one.kind] if one.kind else f"an object of the class {one.value.classes[0]}"
        for one in whole
        if one.kind or one.value.classes
    )
    parts = [name for name, one in every.items() if one.inside and one.kind not in (None, "array")]
    if parts:
        remedy = f"Name one of its parts ({listed(parts, 4)}) with {option('sheet')}, or save"
    else:
        remedy = "Use the reader for those, or save" if any(one.kind for one in whole) else "Save"
    return source.error(
        f"it holds {' and '.join(held) or 'other objects'}, but no {wanted}. {remedy} a {wanted}."
    )
