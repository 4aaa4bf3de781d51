"""Distances between places, and compact regions of them, on the globe or in a plane.

Places are `points`: a row of two coordinates for each in a plane, or of three on a sphere whose
radius is the Earth's. So the date line and the poles are no special case.
"""

from __future__ import annotations

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.support.linalg import GOLDEN, row_chunks

EARTH_RADIUS = 6371.01  # km, as in conleyreg
_ON_THE_CUTOFF = 1 + 1e-9  # so that rounding cannot exclude a pair exactly at the cutoff
_STEPS_PER_DEGREE = 1e9  # of longitude: far coarser than the error of adding 360 to one
_TRIAL_PLACES = 500  # whose neighbours are counted, to estimate the number of pairs
# A region is cut across its east-west extent unless its variance from north to south is over this
# many times as large. A value away from one keeps a square map from tipping with a few rows.
_PREFER_EAST = 1.3


def one_spelling(latitudes: Array, longitudes: Array) -> Array:
    """Write each place in one way: its longitude from −180 to under 180, and zero at a pole."""
    half = 180 * _STEPS_PER_DEGREE
    steps = (np.round(longitudes * _STEPS_PER_DEGREE) + half) % (2 * half) - half
    return np.array([latitudes, np.where(np.abs(latitudes) == 90, 0, steps / _STEPS_PER_DEGREE)])


def on_globe(latitudes: Array, longitudes: Array) -> Array:
    """Return the points of some coordinates in degrees."""
    north, east = np.radians(latitudes), np.radians(longitudes)
    across = np.cos(north)
    return EARTH_RADIUS * np.column_stack(
        [across * np.cos(east), across * np.sin(east), np.sin(north)]
    )


def _chord(points: Array, distance: float) -> float:
    """Return the straight line through the globe that spans a great-circle distance."""
    if points.shape[1] == 2:
        return distance
    return 2 * EARTH_RADIUS * np.sin(min(distance / (2 * EARTH_RADIUS), np.pi / 2))


def close_pairs(points: Array, cutoff: float) -> tuple[Codes, Codes, Array]:
    """List each pair of places at most `cutoff` apart, once, and their distance ÷ `cutoff`."""
    from scipy.spatial import KDTree

    reach = _chord(points, cutoff) * _ON_THE_CUTOFF
    first, second = (
        KDTree(points).query_pairs(reach, output_type="ndarray").T.astype(np.int32, order="C")
    )
    distances = np.zeros(len(first))
    axes = np.ascontiguousarray(points.T)
    for rows in row_chunks(len(first), 4):
        for axis in axes:
            distances[rows] += (axis.take(first[rows]) - axis.take(second[rows])) ** 2
        own = np.sqrt(distances[rows])
        if points.shape[1] == 3:
            own = 2 * EARTH_RADIUS * np.arcsin(np.minimum(own / (2 * EARTH_RADIUS), 1))
        distances[rows] = np.minimum(own / cutoff, 1)
    return first, second, distances


def reach_of(points: Array, sizes: Array, cutoff: float) -> tuple[float, float]:
    """Estimate what a cutoff links, without listing it. `sizes` counts each place's rows.

    Returns the number of pairs of places, and the share of the pairs of rows at different places.
    """
    from scipy.spatial import KDTree

    # Large places are likelier to be tried, and each one tried stands for 1 / chance places.
    chances = np.minimum(_TRIAL_PLACES * np.maximum(sizes / sizes.sum(), 1 / len(sizes)), 1)
    tried = np.flatnonzero(np.arange(len(sizes)) * GOLDEN % 1 < chances)
    some, tree = KDTree(points[tried]), KDTree(points, balanced_tree=False)
    reach = _chord(points, cutoff) * _ON_THE_CUTOFF

    def close_and_all(counts: Array) -> tuple[float, float]:
        own = counts[tried] / chances[tried]
        close = some.count_neighbors(tree, reach, weights=(own, counts))
        return close - own @ counts[tried], own @ (counts.sum() - counts[tried])

    close_rows, all_rows = close_and_all(1.0 * sizes)
    return close_and_all(np.ones(len(sizes)))[0] / 2, close_rows / all_rows


def compact_regions(points: Array, sizes: Array, n_regions: int) -> Codes:
    """Return each place's region, among `n_regions` that hold about equally many rows.

    The map is cut in two across its longer side, at the share of the rows that the regions on each
    side need, and then each part in turn. A few rows more or less move the cuts by a few rows.
    """
    if n_regions == 1:
        return np.zeros(len(points), dtype=np.intp)
    n_first = n_regions // 2
    along, across = _longer_side(points, sizes)
    order = np.lexsort((across, along))
    middles = np.cumsum(sizes[order]) - sizes[order] / 2
    cut = np.searchsorted(middles, sizes.sum() * n_first / n_regions)
    first, second = np.split(order, [np.clip(cut, n_first, len(order) - n_regions + n_first)])
    regions = np.empty(len(points), dtype=np.intp)
    regions[first] = compact_regions(points[first], sizes[first], n_first)
    regions[second] = n_first + compact_regions(points[second], sizes[second], n_regions - n_first)
    return regions


def _longer_side(points: Array, sizes: Array) -> Array:
    """Return the places' coordinates along a region's longer side, and along its shorter one."""
    sides = points.T[::-1]
    if points.shape[1] == 3:  # project on the east and the north at the region's centre
        x, y, z = np.average(points, axis=0, weights=sizes)
        east, north = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        to_east = [-np.sin(east), np.cos(east), 0]
        to_north = [-np.sin(north) * np.cos(east), -np.sin(north) * np.sin(east), np.cos(north)]
        sides = np.round(np.array([to_east, to_north]) @ points.T, 6)  # ties, to a millimetre
    eastward, northward = (np.cov(each, aweights=sizes, ddof=0) for each in sides)
    return sides[::-1] if northward > _PREFER_EAST * eastward else sides
