"""Values at sites, drawn at the sites' coordinates or as their polygons."""

import numpy as np

from diisjax.drawing.canvas import Axis, label_coordinates, pyplot
from diisjax.inputs import checks
from diisjax.runtime.errors import InputError
from diisjax.runtime.types import Floats, Geometry


def read_places(places: Floats | Geometry, count: int) -> np.ndarray:
    """[count, 2] coordinates, or [count] polygons."""
    import shapely

    given = np.asarray(getattr(places, "geometry", places))
    if given.dtype == object and given.ndim == 1 and shapely.is_geometry(given).all():
        is_polygon = np.isin(shapely.get_type_id(given), (3, 6))
        found = given if is_polygon.all() else shapely.get_coordinates(shapely.centroid(given))
    else:
        found = np.asarray(checks.numeric("places", given, 2))
    if len(found) != count or found.shape[1:] not in ((), (2,)):
        raise InputError(
            f"places must hold an x and a y, or a polygon, for each of the {count} sites or nodes, "
            f"in their order. Its shape is {found.shape}."
        )
    return found


def centres_of(places: np.ndarray) -> Floats:
    import shapely

    return places if places.ndim == 2 else shapely.get_coordinates(shapely.centroid(places))


def draw_map(axis: Axis, places: np.ndarray, **style: object) -> object:
    """`style` is that of a Matplotlib collection, which is returned for a colour scale."""
    from scipy.spatial import KDTree
    from shapely.plotting import patch_from_polygon

    collections = pyplot().matplotlib.collections
    if places.ndim == 1:
        shapes = list(map(patch_from_polygon, places))
        shown = collections.PatchCollection(shapes, edgecolors="0.4", linewidths=0.3)
        axis.add_collection(shown)
    else:
        # The discs of neighbours just touch, unless that would make them too small to see.
        nearest = KDTree(places).query(places, 2)[0][:, 1] if len(places) > 1 else 1.0
        width = max(np.median(nearest), np.ptp(places, axis=0).max() / 300) or 1.0
        shown = collections.EllipseCollection(
            width, width, 0, units="xy", offsets=places, offset_transform=axis.transData
        )
        axis.add_collection(shown, autolim=False)
        axis.update_datalim([places.min(0) - width / 2, places.max(0) + width / 2])
    shown.set(**style)
    axis.autoscale_view()
    label_coordinates(axis)
    return shown
