"""The coordinate system that a file declares."""

from pathlib import Path

from diisjax.files.readers.source import Source
from diisjax.inputs.coordinate_systems import name_of


def declare_beside(source: Source) -> None:
    """The system in a .prj file of the same name, if there is one."""
    if (beside := Path(source.path).with_suffix(".prj")).is_file():
        declare(source, beside.read_text(errors="replace").strip())


def declare(source: Source, definition: object) -> None:
    """Keep it with `source`. `definition` is a code such as EPSG:4326, WKT, PROJJSON or None."""
    if not definition:
        return
    try:
        import rasterio

        with rasterio.Env():  # GDAL would otherwise print its own complaints.
            system = rasterio.CRS.from_user_input(definition)
    except (ImportError, ValueError) as error:
        source.assume(
            f"its coordinate system could not be read ({error}), so it is not compared with those "
            "of the other files."
        )
        return
    if system.to_wkt().startswith("GEOCCS"):
        source.assume(
            f"its coordinate system {name_of(system)} has its origin at the centre of the earth, "
            "so x and y make no map. Project all the files first, for instance to UTM metres."
        )
    elif not (system.is_geographic or system.is_projected):
        source.note("its coordinate system is a local one, so it is not compared with others.")
        return
    source.system = system
    source.note(f"its coordinate system is {name_of(system)}.")
    if system.is_geographic:
        source.assume(
            "it is in longitude and latitude, whose degrees differ in length. For a point pattern, "
            "project all the files first, for instance to UTM metres."
        )
