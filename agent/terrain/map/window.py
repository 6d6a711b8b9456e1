"""A local window of a height map, read once and prepared for many look-ups.

It is read at the map's own nodes, and every look-up takes the highest node nearby. So a post of
one cell is seen at its full height, wherever the poses happen to fall.
"""

from functools import reduce
from math import ceil

import numpy as np
from numpy.typing import NDArray

from agent.geometry.arrays import Array
from agent.terrain.map.elevation_map import ElevationMap, Floats, HeightMap, Mask

RESOLUTION_M = 0.1  # between the window's nodes, as nearly as the map's cells allow
BLOCK_CELLS = 4  # cells along the side of what is read or left out as one
NOISE_SAMPLE_NODES = 6000  # about so many are used to measure the noise
ONE_SIGMA_SHARE = 0.68  # of a normal distribution
COARSE_NOISE_FACTOR = 1.4  # a tyre evens out the nodes under it, but less so where they are few


class MapWindow:
    """Positions are given in nodes, as `to_grid` makes them. Heights have an arbitrary datum."""

    def __init__(self, ground: HeightMap, east: Array, north: Array, reach: float) -> None:
        """Read all the ground within `reach` of these points."""
        self._cell = ground.cell
        pooled = max(round(RESOLUTION_M / ground.cell), 1)
        parts = max(round(ground.cell / RESOLUTION_M), 1)
        self.resolution = pooled * ground.cell / parts
        side = BLOCK_CELLS * pooled * ground.cell
        columns, rows = (np.floor(each.ravel() / side).astype(np.intp) for each in (east, north))
        rim = ceil((reach + 2 * self.resolution + (parts > 1) * ground.cell) / side)
        west, south = columns.item(columns.argmin()) - rim, rows.item(rows.argmin()) - rim
        last_column, last_row = columns.item(columns.argmax()), rows.item(rows.argmax())
        self._corner = west * side, south * side
        wanted = np.zeros((last_row - south + rim + 1, last_column - west + rim + 1), bool)
        if not isinstance(ground, ElevationMap):
            wanted[rows - south, columns - west] = True
            for _ in range(rim):
                wanted = _dilate(wanted, diagonally=True)
        self._pooled = _max_pool(_read(ground, wanted, west, south, BLOCK_CELLS * pooled), pooled)
        self._nodes = _upsample(self._pooled, parts)
        self._width = self._nodes.shape[1]
        self._top = _filter_3x3(self._nodes, np.maximum)

    def to_grid(self, east: Array, north: Array) -> tuple[Floats, Floats]:
        x, y = east - self._corner[0], north - self._corner[1]
        return (x / self.resolution).astype(np.float32), (y / self.resolution).astype(np.float32)

    def nearest(self, column: Floats, row: Floats) -> NDArray[np.int32]:
        """Return the index into any layer of the node nearest to each position."""
        first: NDArray[np.int32] = (row + 0.5).astype(np.int32) * self._width
        return first + (column + 0.5).astype(np.int32)

    def highest(self, column: Floats, row: Floats) -> Floats:
        """Return the highest of the nine nodes round each position; NaN if any is unknown."""
        return self._top.take(self.nearest(column, row), mode="clip")

    def under_tyre(self, column: Floats, row: Floats) -> tuple[Floats, Floats]:
        """Return `highest` interpolated smoothly, and the most by which the nodes there differ."""
        west, south = np.floor(column), np.floor(row)
        first = south.astype(np.intp) * self._width + west.astype(np.intp)
        flat, corners = self._top.ravel(), (0, 1, self._width, self._width + 1)
        a, b, c, d = (flat[to:].take(first, mode="clip") for to in corners)
        across = column - west
        low = a + across * (b - a)
        smooth = low + (row - south) * (c + across * (d - c) - low)
        return smooth, np.maximum(np.abs(a - d), np.abs(b - c))

    def near_steps(self, highest: float, margins: tuple[float, float]) -> NDArray[np.uint8] | None:
        """Return a layer: within how many margins a step above `highest` lies. None if no step.

        A step is taken over two cells, since resampling spreads a sheer one that far.
        """
        steps = _filter_3x3(self._nodes, np.fmax) - _filter_3x3(self._nodes, np.fmin) > highest
        if not steps.any():
            return None
        near, grown = np.zeros(steps.shape, dtype=np.uint8), 0
        for margin in sorted(margins):
            # The marked nodes already lie half a cell beyond the edge, and more when rounded to.
            while (grown + 1.5) * self.resolution < margin:
                steps, grown = _dilate(steps, diagonally=grown % 2 == 0), grown + 1
            near += steps
        return near

    def noise(self) -> float:
        """Return a robust standard deviation, in m, of the heights about smooth ground."""
        coarse = self._cell > 1.5 * RESOLUTION_M
        some = self._pooled[:: self._pooled.size // NOISE_SAMPLE_NODES + 1, :: 1 if coarse else 2]
        bends = np.abs(some[:, 2:] - 2 * some[:, 1:-1] + some[:, :-2])
        bends = bends[bends == bends]
        if not len(bends):
            return 0.0
        rank = int(ONE_SIGMA_SHARE * len(bends))
        factor = COARSE_NOISE_FACTOR if coarse else 1.0
        bends.partition(rank)
        return factor * float(bends[rank]) / 6**0.5


def _read(ground: HeightMap, wanted: Mask, west: int, south: int, side: int) -> Floats:
    """Return the map's nodes in at least the wanted blocks, each `side` nodes square."""
    height, width = wanted.shape
    if isinstance(ground, ElevationMap):
        return ground.rectangle(west * side, south * side, width * side, height * side)
    rows, columns = np.nonzero(wanted)
    up, across = np.divmod(np.arange(side * side)[:, None], side)
    east, north = across + (columns + west) * side, up + (rows + south) * side
    found = ground.heights(*(np.asarray(each * ground.cell, np.float64) for each in (east, north)))
    found = found - np.fmin.reduce(found, axis=None)  # for single precision
    nodes, stride = np.full(wanted.size * side * side, np.nan, dtype=np.float32), width * side
    nodes[up * stride + across + (rows * stride + columns) * side] = found.astype(np.float32)
    return nodes.reshape(height * side, -1)


def _max_pool(nodes: Floats, size: int) -> Floats:
    """Return a fine map's highest node in each square."""
    for _ in range(2 if size > 1 else 0):
        nodes = reduce(np.maximum, (nodes[first::size] for first in range(size))).T
    return nodes


def _upsample(nodes: Floats, parts: int) -> Floats:
    """Return a coarse map with each cell cut into parts."""
    shares = np.arange(parts, dtype=np.float32)[:, None] / parts
    for _ in range(2 if parts > 1 else 0):
        between = nodes[:-1, None] + shares * np.diff(nodes, axis=0)[:, None]
        nodes = between.reshape(-1, nodes.shape[1]).T
    return np.ascontiguousarray(nodes)


def _filter_3x3(nodes: Floats, pick: np.ufunc) -> Floats:
    """Return the pick of the nine nodes round each; NaN along the edges."""
    flat, width, found = nodes.ravel(), nodes.shape[1], np.empty(nodes.shape, nodes.dtype)
    rows = pick(pick(flat[:-2], flat[2:]), flat[1:-1])  # flat, since that is several times as fast
    inner = found.ravel()[width + 1 : -width - 1]
    pick(pick(rows[: -2 * width], rows[2 * width :]), rows[width:-width], out=inner)
    found[:: len(found) - 1] = found[:, :: width - 1] = np.nan
    return found


def _dilate(mask: Mask, diagonally: bool) -> Mask:
    grown = mask.copy()
    grown[:, 1:] |= mask[:, :-1]
    grown[:, :-1] |= mask[:, 1:]
    source = grown.copy() if diagonally else mask
    grown[1:] |= source[:-1]
    grown[:-1] |= source[1:]
    return grown
