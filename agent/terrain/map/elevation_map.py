"""A tiled digital elevation model: look-ups whose cost does not grow with it, checks, cropping."""

from collections.abc import Callable
from math import ceil, floor
from typing import NamedTuple, Protocol

import numpy as np
import shapely
from msgspec.structs import replace
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from shapely.geometry.base import BaseGeometry

from agent.geometry.arrays import Array, largest, smallest
from agent.schema.elevation import CELL_RANGE_M, KEY_STRIDE, NODES, TILE, UNKNOWN, Elevation
from profiles.errors import UserError

Floats = NDArray[np.floating]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
MAX_NODE_INDEX = 2.0**30
MAX_HEIGHT_MM = 10_000_000
DENSE_POINTS = 16  # for each tile that they span, from which points are read from a mosaic
MOSAICS_KEPT = 2  # the lidar's map and the survey each read their own part of the ground
_CORNERS = np.array([[0], [1], [NODES], [NODES + 1]])

CROP_MARGIN_M = 4.0  # round the polygon: ground is judged by the poses that overhang it, too


class HeightMap(Protocol):
    """Heights in the plane of a job."""

    @property
    def cell(self) -> float: ...

    def heights(self, east: Array, north: Array) -> Array:
        """Return bilinear heights in m, for arrays of any shape. NaN where a corner is unknown."""


class FunctionMap(NamedTuple):
    """A height map that is only ever read point by point."""

    heights: Callable[[Array, Array], Array]
    cell: float


class _Mosaic(NamedTuple):
    """A rectangle of tiles, joined into one grid."""

    columns: range  # of the tiles
    rows: range
    nodes: Floats  # whole mm above the map's datum, which single precision holds exactly; or NaN


class ElevationMap:
    """The height map of an Elevation. It is a view: making one copies nothing.

    It keeps the tiles that were last read, joined. No result depends on what is kept.
    """

    def __init__(self, elevation: Elevation) -> None:
        self.elevation, self.cell = elevation, elevation.cell
        self.keys: Indices = np.frombuffer(elevation.keys, dtype="<i8")
        self._bases = np.frombuffer(elevation.bases, dtype="<i4")
        self._nodes = np.frombuffer(elevation.nodes, dtype="<i2")
        self._datum_mm = self._bases.item(0) if len(self._bases) else 0
        self._mosaics: list[_Mosaic] = []

    def heights(self, east: Array, north: Array) -> Array:
        shape, (column, across), (row, up) = grid_coordinates(east, north, self.cell)
        if not len(column) or not len(self.keys):
            return np.full(shape, np.nan)
        a, b, c, d = self._corners(column, row)
        rise = across * (b - a)
        rise += up * (c - a + across * (d - c) - rise)
        found = a.astype(np.float64)
        found += rise
        found += self._datum_mm
        found *= 0.001
        return found.reshape(shape)

    def rectangle(self, west: int, south: int, columns: int, rows: int) -> Floats:
        """Return a rectangle of nodes from the south-west, in m above the lowest, or NaN."""
        mosaic = self._mosaic(_tiles(west, west + columns - 1), _tiles(south, south + rows - 1))
        nodes = mosaic.nodes[south - TILE * mosaic.rows[0] :, west - TILE * mosaic.columns[0] :]
        found = nodes[:rows, :columns].copy()
        found -= np.fmin.reduce(found, axis=None)
        found *= 0.001
        return found

    def _corners(self, column: Indices, row: Indices) -> list[Floats]:
        """Return the nodes at the four corners of these cells, in mm above the datum."""
        columns, rows = (
            _tiles(each.item(each.argmin()), each.item(each.argmax()) + 1) for each in (column, row)
        )
        if DENSE_POINTS * len(columns) * len(rows) <= len(column):
            mosaic = self._mosaic(columns, rows)
            width, flat = mosaic.nodes.shape[1], mosaic.nodes.ravel()
            first = row * width + column - TILE * (mosaic.rows[0] * width + mosaic.columns[0])
            return [flat[to:].take(first) for to in (0, 1, width, width + 1)]
        tile_column, tile_row = column // TILE, row // TILE
        tile = self._search(tile_row * KEY_STRIDE + tile_column)
        first = (tile * NODES + row - tile_row * TILE) * NODES + column - tile_column * TILE
        stored = self._nodes.take(first + _CORNERS, mode="clip")
        corners = (stored + (self._bases.take(tile) - self._datum_mm)).astype(np.float32)
        corners[(stored == UNKNOWN) | (tile < 0)] = np.nan
        return list(corners)

    def _mosaic(self, columns: range, rows: range) -> _Mosaic:
        """Return one that has at least these tiles."""
        for each in self._mosaics:
            across = columns[0] in each.columns and columns[-1] in each.columns
            if across and rows[0] in each.rows and rows[-1] in each.rows:
                return each
        # One more all round, so that it lasts while the machine drives.
        columns, rows = (range(each.start - 1, each.stop + 1) for each in (columns, rows))
        tiles = self._search(np.array(rows)[:, None] * KEY_STRIDE + np.array(columns))
        nodes = np.full((TILE * len(rows) + 1, TILE * len(columns) + 1), np.nan, dtype=np.float32)
        held = tiles[tiles >= 0]
        stored = self._nodes.reshape(-1, NODES, NODES)[held]
        above = stored + (self._bases[held] - self._datum_mm).astype(np.float32)[:, None, None]
        above[stored == UNKNOWN] = np.nan
        squares = sliding_window_view(nodes, (NODES, NODES), writeable=True)[::TILE, ::TILE]
        squares[tiles >= 0] = above
        self._mosaics = [_Mosaic(columns, rows, nodes), *self._mosaics[: MOSAICS_KEPT - 1]]
        return self._mosaics[0]

    def _search(self, keys: Indices) -> Indices:
        """Return the index of each tile among the keys, or -1."""
        index = np.minimum(self.keys.searchsorted(keys), len(self.keys) - 1)
        return np.where(self.keys[index] == keys, index, -1)


def _tiles(first_node: int, last_node: int) -> range:
    """Return the tiles along one axis that hold these nodes. Two hold a node on their edge."""
    return range((first_node - 1) // TILE, last_node // TILE + 1)


def grid_coordinates(
    east: Array, north: Array, cell: float
) -> tuple[tuple[int, ...], tuple[Indices, Floats], tuple[Indices, Floats]]:
    """Return the points' shape, and for each axis the node before each and the share past it."""
    east, north = np.asarray(east), np.asarray(north)
    if east.shape != north.shape:
        east, north = np.broadcast_arrays(east, north)

    def along(metres: Array) -> tuple[Indices, Floats]:
        position = metres.ravel() / cell
        if len(position) and not max(largest(position), -smallest(position)) < MAX_NODE_INDEX:
            # fmin also turns NaN into a place where there is no map.
            position = np.fmax(np.fmin(position, MAX_NODE_INDEX), -MAX_NODE_INDEX)
        node = np.floor(position)
        position -= node
        return node.astype(np.int64), position.astype(np.float32)

    return east.shape, along(east), along(north)


def tile_indices(keys: Indices) -> tuple[Indices, Indices]:
    """Return the columns and rows of these tiles."""
    rows = (keys + KEY_STRIDE // 2) // KEY_STRIDE
    return keys - rows * KEY_STRIDE, rows


def check_elevation(elevation: Elevation) -> None:
    """Raise UserError if a received map is malformed. Any int16 is a node, so those go unread."""
    finest, coarsest = CELL_RANGE_M
    if not finest <= elevation.cell <= coarsest:
        allowed = f"{finest:g} to {coarsest:g} m"
        raise UserError(f"the elevation map's cells must be {allowed}, not {elevation.cell:g}")
    tiles = elevation.tiles
    sizes = len(elevation.keys), len(elevation.bases), len(elevation.nodes)
    if not tiles:
        raise UserError("the elevation map is empty")
    if sizes != (8 * tiles, 4 * tiles, 2 * NODES**2 * tiles):
        raise UserError("the elevation map is damaged: its parts are not of the same tiles")
    keys = np.frombuffer(elevation.keys, dtype="<i8")
    indices = np.abs(np.stack(tile_indices(keys)))
    if (keys[1:] <= keys[:-1]).any() or indices.max() >= MAX_NODE_INDEX / TILE - 1:
        raise UserError("the elevation map is damaged: its tiles are out of order or of range")
    if np.abs(np.frombuffer(elevation.bases, dtype="<i4").astype(float)).max() > MAX_HEIGHT_MM:
        raise UserError("the elevation map has heights more than 10 km from sea level")


def region_tiles(area: BaseGeometry, cell: float) -> NDArray[np.int64]:
    """Return the keys of the tiles that a job within `area` needs."""
    return tiles_under(area.buffer(CROP_MARGIN_M, quad_segs=2), TILE * cell)


def tiles_under(area: BaseGeometry, side: float) -> NDArray[np.int64]:
    """Return ascending keys, found row by row: a road's bounding box may be all but empty."""
    (west, south, east, north), found = area.bounds, []
    for row in range(floor(south / side), ceil(north / side)):
        band = area & shapely.box(west, row * side, east, (row + 1) * side)
        for left, _, right, _ in shapely.bounds(shapely.get_parts(band)) if band.area else ():
            found.append(row * KEY_STRIDE + np.arange(floor(left / side), ceil(right / side)))
    return np.unique(np.concatenate(found))


def crop_elevation(elevation: Elevation, area: BaseGeometry) -> Elevation:
    kept = np.isin(np.frombuffer(elevation.keys, "<i8"), region_tiles(area, elevation.cell))

    def part(data: bytes) -> bytes:
        return np.frombuffer(data, np.uint8).reshape(elevation.tiles, -1)[kept].tobytes()

    keys, bases, nodes = map(part, (elevation.keys, elevation.bases, elevation.nodes))
    return replace(elevation, keys=keys, bases=bases, nodes=nodes)
