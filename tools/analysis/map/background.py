"""Cuts an orthophoto into square tiles of the map's plane, as the page asks for them."""

import threading
from functools import lru_cache
from math import ceil, floor, hypot, isfinite, log2
from typing import TYPE_CHECKING, Self

from msgspec import Struct

from agent.geometry.geodesy import to_plane
from tools.analysis.map.scene import MapFrame

if TYPE_CHECKING:
    from tools.formats.rasters.orthophoto import Orthophoto

TILE_PIXELS = 512
CACHED_TILES = 32  # of up to 1 MB
FAR_M = 1000.0  # from the first position shown, beyond which the page says where the photo is


class BackgroundLayout(Struct, frozen=True):
    """At level n a pixel is 2**n metres. Tile 0, 0 has its south-west corner at the origin."""

    box: tuple[float, float, float, float]  # west, south, east and north
    finest: int
    coarsest: int
    tile_pixels: int
    remark: str


class MapBackground:
    def __init__(self, photo: "Orthophoto", frame: MapFrame) -> None:
        self._photo, self._frame = photo, frame
        self._lock = threading.Lock()  # one tile at a time bounds the memory
        self._cached = lru_cache(CACHED_TILES)(self._rendered)
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Wait for a tile that is being read, since the photo is closed next."""
        with self._lock:
            self._closed = True

    def layout(self) -> BackgroundLayout:
        photo = self._photo
        east, north = to_plane(self._frame.origin_or(photo.centre), *photo.edge)
        box = (float(east.min()), float(north.min()), float(east.max()), float(north.max()))
        if not isfinite(sum(box)):
            remark = "The background lies on another part of the globe."
            return BackgroundLayout((0.0, 0.0, 0.0, 0.0), 1, 0, TILE_PIXELS, remark)  # no level
        span_m = max(box[2] - box[0], box[3] - box[1])
        finest = floor(log2(photo.pixel_m))
        coarsest = max(ceil(log2(span_m / TILE_PIXELS)), finest)
        away_m = hypot(max(box[0], -box[2], 0.0), max(box[1], -box[3], 0.0))
        remark = f"The background lies {away_m / 1000:.0f} km away." * (away_m > FAR_M)
        return BackgroundLayout(box, finest, coarsest, TILE_PIXELS, remark)

    def tile(self, level: int, column: int, row: int) -> bytes:
        """Return a PNG. Raises LookupError for a tile that is off the photo."""
        with self._lock:
            return self._cached(level, column, row)

    def _rendered(self, level: int, column: int, row: int) -> bytes:
        layout = self.layout()
        if self._closed or not layout.finest <= level <= layout.coarsest:
            raise LookupError(level)
        side_m = TILE_PIXELS * 2.0**level
        west, south, east, north = (floor(edge / side_m) for edge in layout.box)
        if not (west <= column <= east and south <= row <= north):
            raise LookupError(column, row)
        origin, corner = self._frame.origin_or(self._photo.centre), (column * side_m, row * side_m)
        return self._photo.png(origin, corner, side_m, TILE_PIXELS)
