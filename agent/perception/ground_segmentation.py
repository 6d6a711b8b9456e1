"""Tells the ground from what stands on it, and solid things from dust, in one scan.

A scanner with rings is walked outwards along each column, which carries the ground's height and
slope with it (Himmelsbach et al. 2010). All is in the body frame, and only changes of slope count,
so neither a hillside nor the machine's pitching needs the IMU.
"""

from functools import lru_cache
from math import radians, tan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.geometry.arrays import Array
from agent.perception.obstacles import Flags
from drivers.lidar.beams import BeamGeometry, Beams

MIN_HEIGHT_M = 0.3  # what is lower may be a clod, a kerb or the side of a rut
ABOVE_CROP_M = 0.25  # by which a thing must stand out of the crop: the wheels may be in ruts
# Two returns are of one surface if their ranges differ by less than this, and a share of the range.
SURFACE_M, SURFACE_SHARE = 0.06, 0.012
COHERENT_M, COHERENT_SHARE = 0.15, 0.1  # the same for a surface that is grazed, like the ground

# A machine that leans lifts the crop beside it by this much. So near, a person's returns are dense.
LEANING_M, DENSE_RANGE_M = 0.3, 4.0

# Where columns are this far apart, a leg may give one return. The other is then within a stride.
LEG_WIDTH_M, STRIDE_M, STRIDE_COLUMNS = 0.05, 0.4, 3

MIN_LEVEL_SHARE = 1e-3  # of a beam's length, so that a plumb one has a slope
FACE_SLOPE = tan(radians(50))  # between two rings: steeper is no ground
MAX_RISE, MAX_FALL = tan(radians(25)), tan(radians(14))  # of the ground, beyond its last slope
ROUGHNESS_M = 0.08
MAX_GROUND_SLOPE = tan(radians(20))  # to the plane of the wheels
SLOPE_LENGTH_M = 2.0  # over which the slope is averaged, and for which it is taken to last

# One ring cannot tell a bank from a wall. It takes for ground what is spread out and far off.
PLANAR_GROUND_SLOPE = tan(radians(12))
PERSON_WIDTH_M, SURROUNDING_M, MIN_SURROUNDING_RETURNS = 0.65, 1.5, 2
PLANAR_MIN_HEIGHT_M = 0.05
LEAP_M = 0.8  # between the ranges of neighbouring beams, more than in a crop
# What is this near, and in line with the machine, may be people abreast. It can just stop for them.
PLANAR_NEAR_M, PLANAR_LANE_M = 1.2, 0.65
# So near, even a child's leg gives three returns in a row. The top of a crop gives chance pairs.
PLANAR_DENSE_RANGE_M = 1.35


class Segmentation(NamedTuple):
    """What each beam of a scan ended on."""

    standing: Flags  # something solid that is higher than the ground and the crop
    ground: Flags  # or crop
    stray: Flags  # a return with none like it beside it
    heights: Array  # above the ground
    min_height_m: float
    hit: Flags  # anything at all, the machine included
    distances: Array  # of its end from the scanner, in the plane of the wheels


@lru_cache(maxsize=8)
def inclinations(geometry: BeamGeometry) -> tuple[Array, Array]:
    """Return the level share of each beam's length, and its slope."""
    ahead, left, up = geometry.directions
    run = np.maximum(np.sqrt(ahead * ahead + left * left), MIN_LEVEL_SHARE)
    return run, up / run


def segment(beams: Beams, points: Array, foreign: Flags, crop_m: float) -> Segmentation:
    """Classify a scan. `points` are its ends, and `foreign` the returns not of the machine."""
    shape = beams.geometry.rings, beams.geometry.columns
    hit, distances = beams.hit, beams.ranges * inclinations(beams.geometry)[0]
    ranges = np.where(hit, beams.ranges, np.nan)
    likeness = _likeness(ranges, shape[1])
    neighbours = _count_neighbours(likeness, SURFACE_M + SURFACE_SHARE * ranges)
    stray = foreign & (_count_neighbours(likeness, COHERENT_M + COHERENT_SHARE * ranges) == 0)
    if shape[0] == 1:
        heights, least_m = points[2], max(PLANAR_MIN_HEIGHT_M, crop_m)
        gentle = foreign & (heights - crop_m < PLANAR_GROUND_SLOPE * distances)
        gentle &= (distances > PLANAR_NEAR_M) | (np.abs(points[1]) > PLANAR_LANE_M)
        # Noise in every beam is spread out too, but no ground leaps so from each beam to the next.
        leaps = likeness[1] > LEAP_M + COHERENT_SHARE * ranges[1:]
        gentle[1:-1] &= ~(stray[1:-1] & leaps[1:] & leaps[:-1])
        ground = (heights <= least_m) | _is_spread_out(points, foreign, gentle)
        solid = neighbours >= 1
        if crop_m:
            in_a_row = np.convolve(neighbours == 2, np.ones(3), "same") > 0
            solid &= in_a_row | (beams.ranges > PLANAR_DENSE_RANGE_M)
    else:
        least_m = max(MIN_HEIGHT_M, crop_m + ABOVE_CROP_M)
        coherent = np.where(foreign & ~stray, distances, np.nan).reshape(shape)
        heights = _heights_above_ground(coherent, points[2].reshape(shape), crop_m).ravel()
        ground, solid = heights <= least_m, neighbours >= 2
        if crop_m:
            doubtful = (heights < least_m + LEANING_M) & (beams.ranges < DENSE_RANGE_M)
            solid &= ~doubtful | (neighbours == 4)
    ground &= foreign
    sparse = foreign & ~ground & (heights > least_m)  # a stray return may have no height
    sparse &= beams.ranges > LEG_WIDTH_M / beams.geometry.column_width
    if np.count_nonzero(sparse & ~solid):
        solid |= sparse & _has_other_leg(np.where(sparse, ranges, np.nan).reshape(shape))
    standing = foreign & solid & ~ground
    return Segmentation(standing, ground, stray & ~ground, heights, least_m, hit, distances)


def _likeness(ranges: Array, columns: int) -> dict[int, Array]:
    """Return how far each range is from the next along its ring, and along its column.

    The keys are the steps from a beam to those two.
    """
    likeness = {1: np.abs(ranges[1:] - ranges[:-1])}
    if len(ranges) > columns:
        likeness[1][columns - 1 :: columns] = np.nan  # from the end of one ring to the next
        likeness[columns] = np.abs(ranges[columns:] - ranges[:-columns])
    return likeness


def _count_neighbours(likeness: dict[int, Array], tolerance: Array) -> NDArray[np.uint8]:
    count = np.zeros(len(tolerance), dtype=np.uint8)
    for step, apart in likeness.items():
        alike = (apart < tolerance[step:]).view(np.uint8)
        count[step:] += alike
        count[:-step] += alike
    return count


def _has_other_leg(ranges: Array) -> Flags:
    """Return which returns have another within a stride of them, along their ring."""
    paired = np.zeros(ranges.shape, dtype=bool)
    for apart in range(1, STRIDE_COLUMNS + 1):
        alike = np.abs(ranges[:, apart:] - ranges[:, :-apart]) < STRIDE_M
        paired[:, apart:] |= alike
        paired[:, :-apart] |= alike
    return paired.ravel()


def _heights_above_ground(distances: Array, ups: Array, crop_m: float) -> Array:
    """Return each return's height above the ground before it; NaN where its distance is.

    Under a crop the ground lies anywhere from a return down to the crop's height below it. So it is
    moved only as far as it must be.
    """
    steep = ups[1:] - ups[:-1] > FACE_SLOPE * np.abs(distances[1:] - distances[:-1])
    may_be_ground = distances.copy()  # NaN on a face
    np.putmask(may_be_ground[1:], steep, np.nan)
    np.putmask(may_be_ground[:-1], steep, np.nan)
    reached, level, slope = np.zeros((3, ups.shape[1]))
    heights = np.empty(ups.shape)
    # As arrays, since NumPy would convert each number anew for each ring.
    zero, crop, length, rough, up_slope, down_slope, steepest, steepest_down = _as_rows(
        (
            0,
            crop_m,
            SLOPE_LENGTH_M,
            ROUGHNESS_M,
            MAX_RISE,
            -MAX_FALL,
            MAX_GROUND_SLOPE,
            -MAX_GROUND_SLOPE,
        ),
        ups.shape[1],
    )
    for distance, candidate, up, found in zip(distances, may_be_ground, ups, heights, strict=True):
        run = np.fmax(distance - reached, zero)
        expected = level + slope * np.minimum(run, length)
        rise = height = up - expected
        if crop_m:
            rise = height - np.minimum(np.maximum(height, zero), crop)
        is_ground = (rise < rough + up_slope * run) & (candidate > reached)
        # It follows a rut down only a little, or the far side would stand out.
        change = np.zeros(len(run))
        np.putmask(change, is_ground, np.maximum(rise, down_slope * run))
        np.putmask(level, is_ground, expected + change)
        np.putmask(reached, is_ground, distance)
        slope = np.minimum(np.maximum(slope + change / (run + length), steepest_down), steepest)
        np.subtract(height, change, found)
    np.putmask(heights, np.isnan(distances), np.nan)
    return heights


@lru_cache(maxsize=8)
def _as_rows(values: tuple[float, ...], columns: int) -> list[Array]:
    return [np.full(columns, float(value)) for value in values]


def _is_spread_out(points: Array, hit: Flags, judged: Flags) -> Flags:
    """Return which of the `judged` returns of one ring have others round them, as ground has."""
    spread = np.zeros(len(judged), dtype=bool)
    if not np.count_nonzero(judged):
        return spread
    places = (points[0] + 1j * points[1]).astype(np.complex64)
    apart = np.abs(places[judged, None] - places[hit])
    around = (apart > PERSON_WIDTH_M) & (apart < SURROUNDING_M)
    spread[judged] = np.add.reduce(around, axis=1, dtype=np.int16) >= MIN_SURROUNDING_RETURNS
    # The middle of a short line is near to both its ends.
    beside = (apart < PERSON_WIDTH_M) & spread[hit]
    spread[judged] |= beside.any(axis=1)
    return spread
