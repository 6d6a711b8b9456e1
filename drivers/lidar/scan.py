"""A scan's ranges as a table of rings by columns, and as the text that a Scan carries."""

import zlib
from binascii import a2b_base64, b2a_base64
from functools import lru_cache
from math import ceil, radians

import numpy as np
from numpy.typing import NDArray

from drivers.readings import AnyScan, PlanarScan
from profiles.devices import Lidar

Table = NDArray[np.float64]

RINGS = 16
LOWEST, RING_STEP = radians(-15), radians(2)
ELEVATIONS = LOWEST + RING_STEP * np.arange(RINGS)
LIFTS = -0.04191 * np.tan(ELEVATIONS)  # m: where each beam crosses the sensor's axis
COLUMN = radians(0.5)  # finer than a 10 cm cell at 10 m
MAX_COLUMNS = 720
MAX_RANGE_M = 20.0  # what is further is given as this, which still proves the way to it free
PLANAR_COLUMN = radians(1)  # an LD06 measures every 0.8° at ten turns a second
PLANAR_RANGE_M = 12.0  # its maker's figure, for a white target


def sector(settings: Lidar, column: float = COLUMN) -> tuple[float, int]:
    """The azimuth of the first column's middle, and how many columns follow it leftwards."""
    right, left = settings.view_deg
    return radians(right) + column / 2, ceil(round(radians(left - right) / column, 6))


@lru_cache(maxsize=4)
def beams(first: float, columns: int) -> Table:
    """Unit vectors in the sensor's axes: 3 by rings by columns."""
    azimuth, elevation = np.meshgrid(first + COLUMN * np.arange(columns), ELEVATIONS)
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])


def pack_ranges(metres: Table) -> str:
    """Centimetres, as steps along each ring: all the low bytes, then the high ones, deflated."""
    centimetres = np.rint(100 * np.minimum(np.maximum(metres, 0.0), MAX_RANGE_M)).astype("<i2")
    steps = centimetres + 128  # small steps fit the low byte
    steps[..., 1:] -= centimetres[..., :-1]
    packed = steps.astype("<i2").tobytes()
    planes = packed[::2] + packed[1::2]
    return b2a_base64(zlib.compress(planes, 3), newline=False).decode()


def unpack_ranges(scan: AnyScan) -> Table | None:
    """Return the ranges in metres, 0 for no return; None if the text is damaged."""
    rings = 1 if isinstance(scan, PlanarScan) else RINGS
    ranges = _unpack(scan.ranges, rings)
    return None if ranges is None else ranges.copy()


@lru_cache(maxsize=4)  # the detector and the map read the same scan
def _unpack(text: str, rings: int) -> Table | None:
    try:
        planes = zlib.decompressobj().decompress(a2b_base64(text), 2 * rings * MAX_COLUMNS)
    except (ValueError, zlib.error):
        return None
    if not planes or len(planes) % (2 * rings):
        return None
    low, high = np.frombuffer(planes, np.uint8).reshape(2, rings, -1)
    steps = high.view(np.int8).astype(np.int32) * 256 + low - 128
    metres = np.add.accumulate(steps, axis=1) / 100
    return np.asarray(np.minimum(np.maximum(metres, 0.0), MAX_RANGE_M))
