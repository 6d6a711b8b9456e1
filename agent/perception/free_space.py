"""The ground that one scan has shown to be empty, by bearing (Petrovskaya and Thrun 2009)."""

from cmath import rect
from functools import lru_cache
from math import tau
from typing import Self

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from agent.geometry.arrays import Array
from agent.geometry.boxes import Points
from agent.perception.ground_segmentation import MIN_HEIGHT_M, Segmentation, inclinations
from agent.perception.obstacles import Flags
from agent.perception.scanner_health import covered_strips
from drivers.lidar.beams import BeamGeometry, Beams

CHILD_HEIGHT_M, CHILD_WIDTH_M = 1.0, 0.25
MIN_COLUMNS = 2.5  # across a child, for it to be found
MIN_SHOWING_M = 0.25  # of someone who is to be found in a crop that hides a child
BEARINGS = 180
SIGHT_BEARINGS = 6  # either side of the direction of travel
CROP_SIGHT_SHARE = 0.85  # further off, rings take someone who stands out of a crop for its top
SEEN_THROUGH_M = 0.15  # that a beam must go beyond a place
UNDER_TOP_M = 0.1  # at which it must pass, under the top of what stood there
PLANAR_GROUND_GAP_M = 0.7  # before the line where one ring meets the ground: a person blends in
_NO_BEAM = 1e3  # in place of a slope or a distance
_ROUNDING_M = 0.005
_AROUND = np.arange(-SIGHT_BEARINGS, SIGHT_BEARINGS + 1) + np.array([[BEARINGS // 2], [0]])


class VirtualScan(Struct):
    """Seen from a scanner's place in the odometry frame. The arrays go by bearing."""

    time: float
    east: float
    north: float
    yaw: float  # of the machine
    height_m: float
    empty_m: Array  # as far as a child would have been found, and nothing was
    watched_m: Array  # the same, were nothing standing there
    shaded_m: Array  # beyond which a covered strip of the window could hide a child; or empty
    lowest: Array  # the slopes of the beams, to the plane of the wheels
    highest: Array
    sight_m: tuple[float, float]  # what is watched straight ahead, and straight behind

    @classmethod
    def of_scan(
        cls,
        beams: Beams,
        found: Segmentation,
        own: Flags,
        level: NDArray[np.floating],
        time: float,
        pose: tuple[complex, float],
    ) -> Self:
        """`own` beams end on the machine. `level` [2, beam] are their directions, from above."""
        slopes, height_m = inclinations(beams.geometry)[1], beams.geometry.origins[2, 0]
        bearings = _bearing_index(np.arctan2(level[1], level[0]))
        reach = np.zeros(BEARINGS)
        lowest, highest = reach + _NO_BEAM, reach - _NO_BEAM
        np.maximum.at(reach, bearings, _useful_reach(beams, found))
        if (shaded := _shaded(beams, bearings)).size:
            reach = np.minimum(reach, shaded)
        np.minimum.at(lowest, bearings, np.where(own, _NO_BEAM, slopes))
        np.maximum.at(highest, bearings, slopes)
        # What one ring takes for ground may be people, so nearly the nearest of that counts.
        rank = 1 if beams.geometry.rings == 1 else SIGHT_BEARINGS
        in_crop = beams.geometry.rings > 1 and found.min_height_m > MIN_HEIGHT_M
        share = CROP_SIGHT_SHARE if in_crop else 1.0
        sight = [share * sorted(way)[rank] for way in reach[_AROUND].tolist()]
        empty = reach.copy()
        if len(standing := found.standing.nonzero()[0]):
            runs = np.hypot(*level.take(standing, axis=1))
            np.minimum.at(empty, bearings[standing], beams.ranges[standing] * runs)
        (place, yaw), sight_m = pose, (sight[0], sight[1])
        return cls(
            time,
            place.real,
            place.imag,
            yaw,
            float(height_m),
            empty,
            reach,
            shaded,
            lowest,
            highest,
            sight_m,
        )

    def is_empty(self, places: Points, heights: Array | float, spread: int = 1) -> Flags:
        """Return where a thing of this height would have been seen, and was not.

        `spread` bearings to either side must agree, since the place is not known exactly.
        """
        return self.look_at(places, heights, spread)[0]

    def look_at(
        self, places: Points, heights: Array | float, spread: int = 1
    ) -> tuple[Flags, Flags, Array]:
        """Return `is_empty`, where they would show if nothing hid them, and their distances."""
        distances, bearings = self._polar(places, spread)
        beam_m = self.height_m + self.lowest[bearings].max(axis=0) * distances
        met, beyond = beam_m < heights - UNDER_TOP_M, distances + SEEN_THROUGH_M
        empty = met & (self.empty_m[bearings].min(axis=0) > beyond)
        return empty, met & (self.watched_m[bearings].min(axis=0) > beyond), distances

    @property
    def has_shade(self) -> bool:
        return bool(self.shaded_m.size)

    def is_shaded(self, places: Points) -> Flags:
        """Return which places are in view, but could hold someone who is not found."""
        distances, bearings = self._polar(places, 0)
        return np.asarray(distances > self.shaded_m[bearings[0]])

    def highest_slope(self, places: Points) -> Array:
        """Return the slope of the highest beam towards each place."""
        return np.asarray(self.highest[self._polar(places, 1)[1]].min(axis=0))

    def _polar(self, places: Points, spread: int) -> tuple[Array, NDArray[np.int64]]:
        seen = (places - complex(self.east, self.north)) * rect(1.0, -self.yaw)
        around = np.arange(-spread, spread + 1)[:, None]
        return np.abs(seen), (_bearing_index(np.arctan2(seen.imag, seen.real)) + around) % BEARINGS


def _bearing_index(angles: NDArray[np.floating]) -> NDArray[np.int64]:
    """Return 0 for straight behind, and half of BEARINGS for straight ahead."""
    index = (angles * (BEARINGS / tau) + (BEARINGS + 1) / 2).astype(np.int64)
    index[index == BEARINGS] = 0
    return index


def _shaded(beams: Beams, bearings: NDArray[np.int64]) -> Array:
    """Return `shaded_m`. A child must show beside a covered strip to be found."""
    if (strips := covered_strips(beams)) is None:
        return np.zeros(0)
    shaded, covered = np.full(BEARINGS, _NO_BEAM), np.flatnonzero(strips)
    needed = strips[covered] + MIN_COLUMNS * beams.geometry.column_width
    np.minimum.at(shaded, bearings[covered], CHILD_WIDTH_M / needed)
    return shaded


@lru_cache(maxsize=8)
def _level_reach(geometry: BeamGeometry, least_m: float) -> tuple[Array, float]:
    """Return `_useful_reach` over level ground, and the furthest that a child is resolved."""
    slopes = inclinations(geometry)[1]
    height_m, top_m = geometry.origins[2, 0], max(CHILD_HEIGHT_M, least_m + MIN_SHOWING_M)
    resolved_m = min(CHILD_WIDTH_M / (MIN_COLUMNS * geometry.column_width), geometry.max_range_m)
    room_m = np.where(slopes < 0, height_m - least_m, top_m - height_m)
    reach = np.minimum(room_m / np.maximum(np.abs(slopes), 1 / _NO_BEAM), resolved_m)
    up = height_m + slopes * reach
    reach[(up > top_m + UNDER_TOP_M) | (up < least_m - _ROUNDING_M)] = 0.0
    return reach, resolved_m


def _useful_reach(beams: Beams, found: Segmentation) -> Array:
    """Return the furthest that each beam would have met a child, above the ground and the crop."""
    geometry, least_m, distances = beams.geometry, found.min_height_m, found.distances
    (reach, resolved_m), height_m = _level_reach(geometry, least_m), geometry.origins[2, 0]
    if geometry.rings == 1:
        landing = np.minimum(distances - PLANAR_GROUND_GAP_M, reach)
    else:  # it comes down evenly from the scanner to where it landed
        landing = distances * (height_m - least_m) / np.fmax(height_m - found.heights, UNDER_TOP_M)
    stopped = np.where(found.hit & ~found.standing, np.minimum(distances, reach), reach)
    return np.asarray(np.where(found.ground, np.minimum(landing, resolved_m), stopped))
