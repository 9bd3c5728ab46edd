"""The coordinate system that a file declares."""

from diisjax.files.readers.source import Source
from diisjax.models.points.coordinate_systems import name_of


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
    if not (system.is_geographic or system.is_projected):  # A local grid, or a placeholder.
        return
    source.system = system
    source.note(f"its coordinate system is {name_of(system)}.")
    if system.is_geographic:
        source.assume(
            "it is in longitude and latitude, whose degrees differ in length. For a point pattern, "
            "project all the files first, for instance to UTM metres."
        )
