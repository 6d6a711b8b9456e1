"""Heights between a raster's cells. Places are in cells, with the first one's centre at 0."""

import numpy as np
from scipy import ndimage

from agent.geometry.arrays import Array

STANDS_OUT = 0.05  # m


def sharp(grid: Array, row: Array, column: Array) -> Array:
    """The nearest cell, tilted by the gentler of the slopes to its two sides on each axis.

    This is the minmod limiter. A plane stays a plane, where the nearest cell alone would make
    stairs of it; a step stays a step, where interpolation would make a ramp of it.
    """
    down, right = np.rint(row).astype(int), np.rint(column).astype(int)
    own: Array = grid[down, right]

    def slope(before: Array, after: Array) -> Array:
        behind, ahead = own - before, after - own
        gentler = np.where(np.abs(behind) < np.abs(ahead), behind, ahead)
        return np.where(behind * ahead > 0, gentler, 0.0)

    heights: Array = (
        own
        + (row - down) * slope(grid[down - 1, right], grid[down + 1, right])
        + (column - right) * slope(grid[down, right - 1], grid[down, right + 1])
    )
    return heights


def smooth(grid: Array, row: Array, column: Array) -> Array:
    """Bilinear, for cells so coarse that their edges mean nothing."""
    heights: Array = ndimage.map_coordinates(grid, [row, column], order=1, cval=np.nan)
    return heights


def widen_thin_things(grid: Array, size: tuple[int, int]) -> Array:
    """Posts and slots become `size` cells wide, so that a coarser lattice cannot miss them."""
    if size == (1, 1):
        return grid

    def peaks(heights: Array) -> Array:
        without = ndimage.grey_opening(np.nan_to_num(heights, nan=np.inf), size)
        tops = np.where(heights - without > STANDS_OUT, heights, -np.inf)
        widened: Array = ndimage.maximum_filter(tops, size)
        return widened

    return np.maximum(np.minimum(grid, -peaks(-grid)), peaks(grid))
