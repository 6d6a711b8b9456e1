"""Judges by one scan whether a scanner is covered or blinded."""

from functools import lru_cache
from math import degrees, radians, tan

import numpy as np

from agent.geometry.arrays import Array
from agent.perception.ground_segmentation import Segmentation
from agent.perception.obstacles import Flags
from drivers.lidar.beams import BeamGeometry, Beams

WINDOW_M = 0.12  # a return from nearer is of something on the scanner
MAX_COVERED_SHARE = 0.5
SURE_LANDING_M = 5.0  # a beam that would meet level ground within this must come back
SURE_LANDING_FACTOR = 1.5  # or within this much of the lowest ring, of a high and level scanner
MIN_LANDED_SHARE = 0.15
MAX_STRAY_SHARE = 0.3
LANE_SLOPE = tan(radians(15))  # either side of the way that it faces, which is also judged alone
FRONT_SLOPE = tan(radians(60))
MAX_LANE_STRIP, MAX_FRONT_STRIP = radians(10), radians(30)  # of columns in a row that see nothing
MIN_STRIP_SHARE = 0.15  # of the lane or the front, that such a strip must reach into
MIN_JUDGED_BEAMS = 20


def scan_problem(beams: Beams, found: Segmentation) -> tuple[str, str] | None:
    """Return the name and the detail of a fault, if the scan is of no use.

    A level planar scanner in an open field has no returns at all, and nothing is wrong with it.
    """
    must_land, lane, front = _parts_of_view(beams.geometry)
    on_window = found.hit & (beams.ranges < WINDOW_M)
    landed = (beams.ranges >= WINDOW_M) & ~found.stray
    for part, where in ((np.ones(len(lane), dtype=bool), "its"), (lane, "its middle")):
        if _share(on_window, part, 0.0) > MAX_COVERED_SHARE:
            return "lidar_covered", f"{where} beams end on its window"
        lands = _share(landed, part & must_land, 1.0)
        strays = _share(found.stray, part, 0.0)
        if strays > MAX_STRAY_SHARE or lands < min(strays, MIN_LANDED_SHARE):
            return "lidar_blinded", f"{where} beams give only scattered returns"
        if lands < MIN_LANDED_SHARE:
            return "lidar_covered", f"hardly any of {where} beams come back from the ground"
    if (strips := covered_strips(beams)) is None:
        return None
    for part, widest in ((lane, MAX_LANE_STRIP), (front, MAX_FRONT_STRIP)):
        if _share(strips > widest, part, 0.0) >= MIN_STRIP_SHARE:
            return (
                "lidar_covered",
                f"it sees nothing in {degrees(strips[part].max()):.0f}° of its view",
            )
    return None


def covered_strips(beams: Beams) -> Array | None:
    """Return for each beam the width of the strip of covered columns that it is in, or zero.

    Nothing comes back from beyond the window in such a column, though something should.
    None means that no column is covered.
    """
    geometry = beams.geometry
    covered = beams.ranges.reshape(geometry.rings, -1).max(axis=0) < WINDOW_M
    if np.count_nonzero(covered):
        covered &= (beams.hit | _parts_of_view(geometry)[0]).reshape(geometry.rings, -1).any(axis=0)
    if not np.count_nonzero(covered):
        return None
    strip = np.cumsum(~covered)
    widths = np.bincount(strip, covered)[strip] * covered * geometry.column_width
    return np.tile(widths, geometry.rings)


@lru_cache(maxsize=8)
def _parts_of_view(geometry: BeamGeometry) -> tuple[Flags, Flags, Flags]:
    """Return the beams that must meet the ground, those of the lane, and those of the front."""
    (ahead, left, up), height, within_m = geometry.directions, geometry.origins[2], SURE_LANDING_M
    if geometry.rings > 1 and (fall := -up.min()) > 0:
        within_m = max(within_m, min(SURE_LANDING_FACTOR * height[0] / fall, geometry.max_range_m))
    facing, aside = np.copysign(1.0, ahead.sum()) * ahead, np.abs(left)
    return up * within_m < -height, aside < LANE_SLOPE * facing, aside < FRONT_SLOPE * facing


def _share(which: Flags, among: Flags, otherwise: float) -> float:
    count = np.count_nonzero(among)
    return (
        float(np.count_nonzero(which & among) / count) if count >= MIN_JUDGED_BEAMS else otherwise
    )
