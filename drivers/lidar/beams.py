"""Any scanner's scan as beams in the machine's body frame, and ranges back into a scan."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from drivers.imu.mounting import Mounting
from drivers.lidar import scan as tables
from drivers.lidar.scan import Table, pack_ranges, sector, unpack_ranges
from drivers.readings import AnyScan, PlanarScan, Scan
from profiles.devices import Scanner

MAX_WATCHING_SLOPE = 0.5  # of a beam; a steeper one meets the ground or the sky within a few metres


class BeamGeometry(NamedTuple):
    """Where a scanner's beams go: ring by ring from the lowest, each from right to left.

    The arrays are 3 by rings times columns, in the body frame. They are shared, and read-only.
    """

    origins: Table
    directions: Table  # unit vectors
    rings: int
    columns: int
    first_azimuth: float  # of the rightmost column, in the scanner's own axes
    column_width: float
    max_range_m: float  # a range of this much means "at least so far"

    def __hash__(self) -> int:
        """By identity, so that what follows from a shared geometry can be cached."""
        return id(self)


class Beams(NamedTuple):
    """One scan, in the order of its geometry. Each beam is in the body frame of its own time."""

    geometry: BeamGeometry
    ranges: Table  # 0 where nothing came back
    times: Table  # on the monotonic clock

    @property
    def hit(self) -> NDArray[np.bool_]:
        """Which beams ended on something within range."""
        return (self.ranges > 0) & (self.ranges < self.geometry.max_range_m)

    @property
    def points(self) -> Table:
        """Where each beam ended. One with no return ends at its origin."""
        return self.geometry.origins + self.geometry.directions * self.ranges


def beam_geometry(scanner: Scanner) -> BeamGeometry:
    """Return the beams of the view that the profile gives a scanner."""
    width = tables.PLANAR_COLUMN if scanner.planar else tables.COLUMN
    return _geometry(scanner, *sector(scanner, width))


def scan_beams(scan: AnyScan, scanner: Scanner) -> Beams | None:
    """Return a scan's beams; None if it is damaged, or is of another kind of scanner."""
    ranges = unpack_ranges(scan)
    if ranges is None or isinstance(scan, PlanarScan) != scanner.planar:
        return None
    rings, columns = ranges.shape
    geometry = _geometry(scanner, scan.first_azimuth, columns)
    times = scan.time - scan.age + scan.sweep * _lateness(rings, columns)
    return Beams(geometry, np.minimum(ranges.ravel(), geometry.max_range_m), times)


@lru_cache(maxsize=8)
def _lateness(rings: int, columns: int) -> Table:
    """Return when each beam fires, in sweeps after the middle. Both kinds turn clockwise."""
    return np.tile(0.5 - (np.arange(columns) + 0.5) / columns, rings)


def pack_scan(
    ranges: Table, scanner: Scanner, index: int, time: float, age: float, sweep: float = 0.0
) -> AnyScan:
    """Return the reading for one range a beam of `beam_geometry`, with 0 for no return."""
    geometry = beam_geometry(scanner)
    table = np.minimum(ranges.reshape(geometry.rings, geometry.columns), geometry.max_range_m)
    kind = PlanarScan if scanner.planar else Scan
    return kind(time, age, sweep, geometry.first_azimuth, pack_ranges(table), index)


def watched_bearings(scanners: Iterable[Scanner]) -> NDArray[np.bool_]:
    """Return whether any of them looks along each whole degree, leftwards from straight ahead.

    It goes by the views alone: the machine's own body and its trailer may still be in the way.
    """
    watched = np.zeros(360, dtype=bool)
    for scanner in scanners:
        x, y, z = beam_geometry(scanner).directions
        bearings = np.degrees(np.arctan2(y, x))[np.abs(z) <= MAX_WATCHING_SLOPE * np.hypot(x, y)]
        for rounded in (np.floor(bearings), np.ceil(bearings)):
            watched[rounded.astype(int) % 360] = True
    return watched


@lru_cache(maxsize=32)
def _geometry(scanner: Scanner, first: float, columns: int) -> BeamGeometry:
    if scanner.planar:
        width, max_range_m, lifts = tables.PLANAR_COLUMN, tables.PLANAR_RANGE_M, np.zeros(1)
        azimuths = first + width * np.arange(columns)
        own_axes = np.stack([np.cos(azimuths), np.sin(azimuths), np.zeros(columns)])
    else:
        width, max_range_m, lifts = tables.COLUMN, tables.MAX_RANGE_M, tables.LIFTS
        own_axes = tables.beams(first, columns).reshape(3, -1)
    mounting = Mounting(scanner.mounting_deg)
    rotation = np.array([mounting.rotate((x, y, z)) for x, y, z in np.eye(3)]).T
    origins = np.array(scanner.position_m)[:, None] + rotation[:, 2:] * np.repeat(lifts, columns)
    directions = rotation @ own_axes
    origins.flags.writeable = directions.flags.writeable = False
    return BeamGeometry(origins, directions, len(lifts), columns, first, width, max_range_m)
