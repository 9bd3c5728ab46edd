"""Finding the object to read in an R file, and naming what is not understood about it."""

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
    "data.frame": "tables",
    "dist": "tables",
    "array": "tables",  # Any vector or matrix.
}
_LISTS = {"list", "listof", "anylist", "solist", "imlist", "ppplist", "splitppp", "network.list"}
# These classes and attributes change nothing about the values, or are heeded where those are read.
_PLAIN_CLASSES = {
    *("tbl_df", "tbl", "spec_tbl_df", "grouped_df", "data.table", "tbl_graph", "matrix", "table"),
    *("xtabs", "factor", "ordered", "AsIs", "Date", "POSIXct", "POSIXt", "difftime", "units", "ts"),
    *("haven_labelled", "haven_labelled_spss", "labelled", "vctrs_vctr", "integer64", "numeric"),
    *("double", "integer", "character", "logical", "sfc_POINT", "sfc_MULTIPOINT", "sfc_POLYGON"),
    *("sfc_MULTIPOLYGON", "sfc_GEOMETRY"),
}
_PLAIN_ATTRIBUTES = {
    *("class", "names", "dim", "dimnames", "row.names", "levels", "label", "labels", "comment"),
    *("value.labels", "na_values", "na_range", "variable.labels", "var.labels", "codepage", "spec"),
    *("problems", "groups", ".internal.selfref", "na.action", "format.spss", "format.stata", "tsp"),
    *("format.sas", "display_width", "scaled:center", "scaled:scale", "tzone", "units", "active"),
    *("sf_column", "agr", "crs", "bbox", "precision", "n_empty", "classes", "Size", "Labels"),
    *("Diag", "Upper", "method", "call", "out.attrs"),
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
    "pp3": "Points in three dimensions are not supported.",
    "psp": "Line segments are not supported. For a covariate, save distmap() of them.",
    "tess": "For a covariate, save as.im() of it.",
    "hyperframe": "Save one of its patterns or images.",
    "dgCMatrix": "Save as.matrix() of it.",
    "dsCMatrix": "Save as.matrix() of it.",
    "RasterLayer": _AS_GEOTIFF,
    "RasterBrick": _AS_GEOTIFF,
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


def _flattened(name: str, found: Found) -> Iterator[tuple[str, Found]]:
    """The members of lists go by R's names for them, such as extra$elev, or by their places."""
    value, shape = found.value, found.value.shape
    is_stack = value.is_atomic and len(shape) == 3 and len(set(shape)) == 2 and not value.classes
    if is_stack and shape[1] in (shape[0], shape[2]):
        axis = 2 if shape[0] == shape[1] else 0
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
        keys = _distinct(value.attribute_texts("names"), len(value.members))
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


def doubts_about(value: RValue) -> list[str]:
    """A sentence for the classes and one for the attributes that are not understood."""
    classes = [name for name in value.classes if name not in _HOLDS and name not in _PLAIN_CLASSES]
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
    every = objects(source)
    found = {
        name: one
        for name, one in every.items()
        if one.kind in kinds and (one.inside is None or _is_asked_for(source, name))
    }
    if not found or source.options.sheet in every.keys() - found.keys():
        return None
    chosen = source.choose(found, _HOLDS[kinds[0]])
    for doubt in doubts_about(chosen.value):
        source.assume(doubt)
    return chosen


def networks_in_a_list(source: Source) -> dict[str, Found] | None:
    """By their names in it: if the file holds no other network, or `sheet` names that list."""
    if source.kind != "R data":
        return None
    every = {name: one for name, one in objects(source).items() if one.inside is None}
    if source.options.sheet is not None:
        every = {name: one for name, one in every.items() if one.parent == source.options.sheet}
    networks = {
        name: one for name, one in every.items() if _HOLDS.get(one.kind or "") == "networks"
    }
    members = networks or every
    parents = {one.parent for one in members.values()}
    is_square = lambda one: one.slab or one.value.shape == one.value.shape[:1] * 2  # noqa: E731
    if len(members) < 2 or len(parents) > 1 or None in parents:
        return None
    if not networks and not all(one.kind == "array" and is_square(one) for one in members.values()):
        return None
    if others := [n for n, one in every.items() if one.parent in parents and n not in members]:
        source.assume(
            f"these members of its list are no networks, and are left out: {listed(others)}."
        )
    start = len(f"{parents.pop()}$".lstrip("$"))
    return {name[start:]: one for name, one in members.items()}


def nothing_to_read(source: Source, wanted: str) -> Exception:
    """The error for a file without the `wanted` kind of object. It says what the file does hold."""
    every = objects(source)
    asked = [one for name, one in every.items() if _is_asked_for(source, name)]
    for one in asked or every.values():
        for name in (name for name in one.value.classes if name in _NOT_READ):
            return source.error(f"it holds an object of R's class {name}. {_NOT_READ[name]}")
    held = dict.fromkeys(
        _HOLDS[one.kind] if one.kind else f"an object of the class {one.value.classes[0]}"
        for one in asked or every.values()
        if one.inside is None and (one.kind or one.value.classes)
    )
    parts = [name for name, one in every.items() if one.inside and one.kind not in (None, "array")]
    remedy = (
        f"Name one of its parts ({listed(parts, 4)}) with {option('sheet')}"
        if parts
        else "Use the reader for those"
    )
    return source.error(
        f"it holds {' and '.join(held) or 'other objects'}, but no {wanted}. {remedy}, or save a "
        f"{wanted}."
    )
