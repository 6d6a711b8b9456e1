"""Groups the returns that stand on the ground into clusters, and drops those too small to be."""

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.geometry.arrays import Array
from agent.geometry.boxes import Points
from agent.perception.free_space import CHILD_HEIGHT_M, UNDER_TOP_M, VirtualScan
from agent.perception.ground_segmentation import inclinations
from agent.perception.obstacles import Flags
from drivers.lidar.beams import Beams
from drivers.lidar.scan import RING_STEP

Indices = NDArray[np.int64]

LINK_M = 0.25  # the side of a cell; returns in cells that touch are of one cluster
GRID_CELLS = 128
MIN_AREA_M2, MIN_PLANAR_WIDTH_M = 0.008, 0.04  # that a cluster must show to many rings, or to one
MIN_RETURNS = 2  # one from each leg
STRONG_RETURNS = 6
LEG_RADIUS_M, LEGS_APART_M = 0.15, 0.5  # at most, at the height of a planar scanner
LOW_M = 0.85  # that the beam over a low thing is at most above the ground
_TOUCHING = np.ones((3, 3), dtype=bool)


class Clusters(NamedTuple):
    points: Points  # in the odometry frame
    labels: Indices  # of each point; the other arrays go by these
    centres: Points
    radii: Array
    heights: Array
    seen_over: Flags  # a beam passed over it, lower than a child's head
    strong: Flags  # it has too many returns to be chance


@cache
def load_ndimage() -> ModuleType:
    """Import SciPy's labelling, whose 17 MB a machine without a scanner is spared."""
    return import_module("scipy.ndimage")


def grid_cells(points: Points, middle: complex) -> Indices:
    """Return each point's cell in a square grid round `middle`, whose rim holds all beyond."""
    row, column = (
        np.floor(along / LINK_M) - (centre // LINK_M - GRID_CELLS // 2)
        for along, centre in ((points.real, middle.real), (points.imag, middle.imag))
    )
    row, column = (np.minimum(np.maximum(each, 0.0), GRID_CELLS - 1.0) for each in (row, column))
    return np.asarray((row * GRID_CELLS + column).astype(np.int64))


def largest_by_label(values: Array, labels: Indices, count: int) -> Array:
    """Return the largest value with each label, and at least zero."""
    largest = np.zeros(count)
    np.maximum.at(largest, labels, values)
    return largest


def find_clusters(
    beams: Beams, which: Indices, points: Points, heights: Array, view: VirtualScan
) -> Clusters:
    """Cluster the ends of the beams `which`, given their places and heights."""
    geometry, ranges = beams.geometry, beams.ranges[which]
    cells, taken = grid_cells(points, complex(view.east, view.north)), np.zeros(GRID_CELLS**2, bool)
    taken[cells] = True
    first, end = cells[cells.argmin()] // GRID_CELLS, cells[cells.argmax()] // GRID_CELLS + 1
    grid, count = load_ndimage().label(taken.reshape(GRID_CELLS, -1)[first:end], _TOUCHING)
    labels = grid.ravel()[cells - first * GRID_CELLS].astype(np.int64) - 1
    returns, widths = np.bincount(labels, minlength=count), ranges * geometry.column_width
    if geometry.rings == 1:
        real = np.bincount(labels, widths, count) >= MIN_PLANAR_WIDTH_M
        tops = np.full(count, max(CHILD_HEIGHT_M, view.height_m + 2 * UNDER_TOP_M))
        seen_over = np.zeros(count, dtype=bool)
    else:
        real = np.bincount(labels, widths * ranges * RING_STEP, count) >= MIN_AREA_M2
        tops, slopes = largest_by_label(heights, labels, count), inclinations(geometry)[1][which]
        may_be_tall = slopes + RING_STEP / 2 > view.highest_slope(points)
        may_be_tall |= heights + ranges * RING_STEP > LOW_M
        seen_over = np.bincount(labels, may_be_tall, count) == 0
    real &= returns >= MIN_RETURNS
    centres, radii = _circles(points, labels, returns)
    if geometry.rings == 1 and (pairs := _leg_pairs(centres, real & (radii <= LEG_RADIUS_M))):
        for leg, other in pairs:
            labels[labels == other], real[other] = leg, False
        returns = np.bincount(labels, minlength=count)
        centres, radii = _circles(points, labels, returns)
    kept, strong = real[labels], returns >= STRONG_RETURNS
    labels = (real.cumsum() - 1)[labels[kept]]
    return Clusters(
        points[kept], labels, centres[real], radii[real], tops[real], seen_over[real], strong[real]
    )


def _circles(points: Points, labels: Indices, returns: Indices) -> tuple[Points, Array]:
    """Return the centre and the radius of each cluster, given how many returns it has."""
    count = len(returns)
    sums = np.bincount(labels, points.real, count) + 1j * np.bincount(labels, points.imag, count)
    centres: Points = np.asarray(sums / np.maximum(returns, 1), dtype=np.complex128)
    return centres, largest_by_label(np.abs(points - centres[labels]), labels, count)


def _leg_pairs(centres: Points, thin: Flags) -> list[tuple[int, int]]:
    """Return the thin clusters that are each other's nearest, and a step apart.

    Legs part at every step. Each would get a track, and one be lost when they close again.
    """
    legs = thin.nonzero()[0]
    if len(legs) < 2:
        return []
    apart = np.abs(centres[legs, None] - centres[legs])
    np.fill_diagonal(apart, np.inf)
    nearest = apart.argmin(axis=1).tolist()
    return [
        (legs.item(one), legs.item(other))
        for one, other in enumerate(nearest)
        if one < other and nearest[other] == one and apart[one, other] <= LEGS_APART_M
    ]
