"""The windows and grids of several patterns, padded to one shape. See `Padding` in parts.py."""

import dataclasses
import math
from collections.abc import Hashable, Sequence

import numpy as np

from diisjax.families.points.covariates import Quadrature
from diisjax.families.points.region import Axis, Region
from diisjax.families.points.tiles import tiled
from diisjax.runtime.linalg import largest_shape, padded_to
from diisjax.runtime.types import certain


def kind_of(region: Region) -> Hashable:
    """Rasters are padded together if their sizes are within a factor of 4, to spare the memory."""
    if region.status is None:
        return None
    return round(math.log(region.status.size, 4)), region.values is None


def _alike_axes(axes: Sequence[Axis], pixels: int) -> list[Axis]:
    """The buckets keep their width, so the last edge moves out as their number grows."""
    most, buckets = largest_shape([axis.cuts for axis in axes])
    found = []
    for edges, first, cuts in axes:
        end = edges[-1] * buckets / len(first)
        cuts = padded_to(padded_to(cuts, (len(cuts), buckets)), (most,), np.inf)
        found.append(Axis(padded_to(edges, (pixels + 1,), end), padded_to(first, (buckets,)), cuts))
    return found


def alike_regions(regions: Sequence[Region]) -> list[Region]:
    """The further pixels lie beyond the window's frame, and repeat those at its edge."""
    if regions[0].status is None:
        return list(regions)
    # Each gains at least one pixel, whose far edge is the one that `_alike_axes` moves.
    rows, columns = np.add(largest_shape([certain(own.status) for own in regions]), 1).tolist()
    most_edges, statuses, _ = largest_shape([certain(own.edges) for own in regions])
    across = _alike_axes([certain(own.axes)[0] for own in regions], columns)
    up = _alike_axes([certain(own.axes)[1] for own in regions], rows)
    found: list[Region] = []
    for region, *axes in zip(regions, across, up, strict=True):
        status, values = certain(region.status), region.values
        if values is not None:
            by_mark = values.reshape(-1, *status.shape, values.shape[-1])
            values = padded_to(by_mark, (len(by_mark), rows, columns)).reshape(-1, values.shape[-1])
        padded = dataclasses.replace(
            region,
            status=padded_to(status, (rows, columns)),
            insides=padded_to(certain(region.insides), (statuses,), 0),
            edges=padded_to(certain(region.edges), (most_edges, statuses), 0),
            values=values,
            axes=(axes[0], axes[1]),
        )
        found.append(tiled(padded))
    return found


def alike_quadratures(each: Sequence[Quadrature]) -> list[Quadrature]:
    """The further nodes have no area."""
    count = largest_shape([own.areas for own in each])
    return [Quadrature(padded_to(own.nodes, count), padded_to(own.areas, count, 0)) for own in each]
