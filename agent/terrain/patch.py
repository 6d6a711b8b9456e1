"""The ground near some lines of poses, read from the map once and prepared for many look-ups.

It is read at the map's own nodes, and every look-up takes the highest node nearby. So a post of
one cell is seen at its full height, wherever the poses happen to fall.
"""

from collections.abc import Callable
from math import ceil

import numpy as np
from numpy.typing import NDArray

from agent.geometry.arrays import Array
from agent.terrain.filters import Floats

Heights = Callable[[Array, Array], Array]
Mask = NDArray[np.bool_]
PITCH = 0.1  # m between the patch's nodes, as nearly as the map's cells allow
BLOCK = 4  # nodes along the side of what is read or left out as one


class Patch:
    """Places are given in nodes, as `place` makes them. Heights are above an arbitrary level."""

    def __init__(
        self, heights: Heights, cell: float, east: Array, north: Array, reach: float
    ) -> None:
        """Holds all within `reach` of these points."""
        pooled = max(round(PITCH / cell), 1)
        self.pitch = pooled * cell / max(round(cell / PITCH), 1)
        side = BLOCK * self.pitch
        columns, rows = (np.floor(each.ravel() / side).astype(np.intp) for each in (east, north))
        rim = ceil((reach + 2 * self.pitch) / side)
        self._west, self._south = int(columns.min()) - rim, int(rows.min()) - rim
        columns, rows = columns - self._west, rows - self._south
        wanted = np.zeros((rows.max() + rim + 1, columns.max() + rim + 1), dtype=bool)
        wanted[rows, columns] = True
        for _ in range(rim):
            wanted = _grown(wanted, diagonally=True)
        self._nodes = self._read(heights, wanted, cell, pooled)
        self._width = self._nodes.shape[1]
        self._top = _around(self._nodes, np.maximum)

    def _read(self, heights: Heights, wanted: Mask, cell: float, pooled: int) -> Floats:
        rows, columns = np.nonzero(wanted)
        within = np.arange(BLOCK)
        east = ((columns + self._west)[:, None, None] * BLOCK + within) * self.pitch
        north = ((rows + self._south)[:, None, None] * BLOCK + within[:, None]) * self.pitch
        east, north = np.broadcast_arrays(east, north)
        shifts = (cell * (np.arange(pooled) - pooled // 2)).tolist()
        found = np.max([heights(east + x, north + y) for x in shifts for y in shifts], axis=0)
        level = np.fmin.reduce(found, axis=None)  # single precision cannot hold an altitude
        nodes = np.full((len(wanted), BLOCK, wanted.shape[1], BLOCK), np.nan, dtype=np.float32)
        nodes[rows, :, columns, :] = found - level
        return nodes.reshape(len(wanted) * BLOCK, -1)

    def place(self, east: Array, north: Array) -> tuple[Floats, Floats]:
        return (
            (east / self.pitch - self._west * BLOCK).astype(np.float32),
            (north / self.pitch - self._south * BLOCK).astype(np.float32),
        )

    def nearest(self, column: Floats, row: Floats) -> NDArray[np.int32]:
        """The index into any layer of the node nearest to each place."""
        return (row + 0.5).astype(np.int32) * self._width + (column + 0.5).astype(np.int32)

    def highest(self, column: Floats, row: Floats) -> Floats:
        """Of the nine nodes round each place; NaN if any is unknown."""
        return self._top.take(self.nearest(column, row), mode="clip")

    def under_tyre(self, column: Floats, row: Floats) -> Floats:
        """As `highest`, but changing smoothly from place to place."""
        west, south = np.floor(column), np.floor(row)
        first = south.astype(np.intp) * self._width + west.astype(np.intp)
        a, b, c, d = (
            self._top.take(first + to, mode="clip") for to in (0, 1, self._width, self._width + 1)
        )
        across = column - west
        low = a + across * (b - a)
        smooth = low + (row - south) * (c + across * (d - c) - low)
        # Between nodes this far apart in height lies an edge, which must not become a ramp.
        sheer = np.maximum(np.abs(a - d), np.abs(b - c)) > self.pitch
        return np.where(sheer, np.maximum(np.maximum(a, b), np.maximum(c, d)), smooth)

    def near_steps(self, highest: float, margins: tuple[float, float]) -> NDArray[np.uint8] | None:
        """A layer: within how many of the margins a step higher than this lies. None if no step.

        A step is taken over two cells, since resampling spreads a sheer one that far.
        """
        steps = _around(self._nodes, np.fmax) - _around(self._nodes, np.fmin) > highest
        if not steps.any():
            return None
        near, grown = np.zeros(steps.shape, dtype=np.uint8), 0
        for margin in sorted(margins):
            # The marked nodes already lie half a cell beyond the edge, and more when rounded to.
            while (grown + 1.5) * self.pitch < margin:
                steps, grown = _grown(steps, diagonally=grown % 2 == 0), grown + 1
            near += steps
        return near

    def noise(self, cell: float) -> float:
        """The standard deviation of the map's heights about smooth ground, from most of it."""
        lag = max(ceil(cell / self.pitch), 2)
        some = self._nodes[::3, ::lag]
        bends = np.abs(some[:, 2:] - 2 * some[:, 1:-1] + some[:, :-2])
        bends = bends[bends == bends]
        if not len(bends):
            return 0.0
        rank = int(0.68 * len(bends))
        # Between the nodes of a coarse map interpolation hides a third of it.
        hidden = 1.5 if cell > 1.5 * self.pitch else 1.0
        return hidden * float(np.partition(bends, rank)[rank]) / 6**0.5


def _around(nodes: Floats, pick: np.ufunc) -> Floats:
    rows, found = nodes.copy(), np.full_like(nodes, np.nan)
    pick(pick(nodes[:, :-2], nodes[:, 2:]), nodes[:, 1:-1], out=rows[:, 1:-1])
    pick(pick(rows[:-2], rows[2:]), rows[1:-1], out=found[1:-1])
    return found


def _grown(mask: Mask, diagonally: bool) -> Mask:
    grown = mask.copy()
    grown[:, 1:] |= mask[:, :-1]
    grown[:, :-1] |= mask[:, 1:]
    source = grown.copy() if diagonally else mask
    grown[1:] |= source[:-1]
    grown[:-1] |= source[1:]
    return grown
