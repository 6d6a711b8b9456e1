"""The reference path that the controllers follow: a stretch of a leg, and its lateral offset."""

from functools import lru_cache
from math import ceil, floor, inf
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from agent.geometry.arrays import Array, clamp, cumulative, diff
from agent.geometry.curve import COURSE, CURVATURE, EAST, MIN_STRETCH, NORTH, SPEED, Curve


class LateralOffset(Struct, frozen=True):
    """A quintic from a given offset, slope and bend at `start` to a steady `target`.

    It is a function of distance, not of time, so it is not singular at rest.
    """

    target: float
    start: float = 0.0
    length: float = 1.0
    excess: float = 0.0  # offset at the start, less the target
    slope: float = 0.0
    bend: float = 0.0
    base: "LateralOffset | None" = None  # that this one is added to

    @property
    def end(self) -> float:
        return self.start + self.length if self.excess or self.slope or self.bend else -inf

    def steady_from(self, distance: float) -> float | None:
        """Return the offset if it stays the same from this distance on."""
        under = self.base.steady_from(distance) if self.base else 0.0
        return None if under is None or distance < self.end else self.target + under

    def sample(self, distances: Array) -> tuple[Array, Array, Array]:
        """Return the offset, and its first and second derivatives by distance."""
        own = self._own(distances)
        if self.base is None:
            return own
        under = self.base.sample(distances)
        return own[0] + under[0], own[1] + under[1], own[2] + under[2]

    def _own(self, distances: Array) -> tuple[Array, Array, Array]:
        if distances[0] >= self.end:
            flat = np.zeros(distances.shape)
            return flat + self.target, flat, flat
        a, b, c = self.excess, self.slope * self.length, self.bend * self.length**2 / 2
        d, e, f = -10 * a - 6 * b - 3 * c, 15 * a + 8 * b + 3 * c, -6 * a - 3 * b - c
        part = np.minimum((distances - self.start) / self.length, 1.0)
        u = np.maximum(part, 0.0)
        value = a + b * part + u * u * (c + u * (d + u * (e + u * f)))
        slope = b + u * (2 * c + u * (3 * d + u * (4 * e + u * 5 * f)))
        bend = 2 * c + u * (6 * d + u * (12 * e + u * 20 * f))
        return self.target + value, slope / self.length, bend / self.length**2

    def at(self, distance: float) -> tuple[float, float, float]:
        if distance >= self.end:
            value, rise, curve = self.base.at(distance) if self.base else (0.0, 0.0, 0.0)
            return self.target + value, rise, curve
        values, slopes, bends = self.sample(np.array([distance]))
        return float(values[0]), float(slopes[0]), float(bends[0])


SPACING_M = 0.2  # along the leg
BEHIND_M = 1.0  # kept behind the machine
BLOCK = 64  # samples; a path with a steady offset is worked out in whole blocks, and kept


class ReferencePath(NamedTuple):
    """Samples at fixed positions of the leg, so that nothing flickers as the machine moves."""

    distance: Array  # along the leg
    travel: Array  # along the path itself, from the machine
    stretch: Array  # travel for each metre of the leg
    east: Array
    north: Array
    course: Array  # past the leg's end it keeps turning as it did there
    curvature: Array
    speed: Array  # that the route asks for
    to_go: float  # along the path to the leg's end, or further than the last sample


def path_ahead(curve: Curve, offset: LateralOffset, distance: float, reach: float) -> ReferencePath:
    """Sample the shifted curve from just behind `distance` to `reach` metres beyond it."""
    first = floor((distance - BEHIND_M) / SPACING_M)
    count = ceil((reach + BEHIND_M) / SPACING_M + 2)
    if (steady := offset.steady_from(first * SPACING_M)) is None:
        columns = _columns(curve, offset, first, count)
    else:
        skipped = first % BLOCK
        whole = BLOCK * ceil((skipped + count) / BLOCK)
        kept = _kept_columns(curve, LateralOffset(steady), first - skipped, whole)
        columns = kept[:, skipped : skipped + count].copy()
    distances, travel, rate, east, north, course, curvature, speed = columns
    for end, inner in ((0, 1), (-1, -2)):
        turn = course.item(end) - course.item(inner)
        curvature[end] = turn / (travel.item(end) - travel.item(inner))
    travel -= _at_position(travel, distance / SPACING_M - first)
    to_go = _at_position(travel, curve.length / SPACING_M - first)
    to_go += max(curve.length - distances.item(-1), 0.0)
    return ReferencePath(distances, travel, rate, east, north, course, curvature, speed, to_go)


def _columns(curve: Curve, offset: LateralOffset, first: int, count: int) -> Array:
    """Return the arrays of a ReferencePath as rows. Its ends lack their curvature."""
    distances = SPACING_M * np.arange(first, first + count, dtype=np.float64)
    rows = curve.sample(distances)
    lateral, slope, _ = offset.sample(distances)
    beyond = distances - np.minimum(np.maximum(distances, 0.0), curve.length)
    # An offset inside the turning centre is refused before it gets here; this only keeps it finite.
    stretch = np.maximum(1 - rows[:, CURVATURE] * lateral, MIN_STRETCH)
    course = rows[:, COURSE] + beyond * rows[:, CURVATURE] + np.arctan2(slope, stretch)
    rate = np.hypot(stretch, slope)
    steps = SPACING_M / 2 * (rate[1:] + rate[:-1])
    bends, curvature = diff(course) / steps, np.zeros(count)
    curvature[1:-1] = (bends[1:] + bends[:-1]) / 2
    cosine, sine = np.cos(rows[:, COURSE]), np.sin(rows[:, COURSE])
    east = rows[:, EAST] + beyond * cosine - lateral * sine
    north = rows[:, NORTH] + beyond * sine + lateral * cosine
    travel, speed = cumulative(steps), rows[:, SPEED]
    return np.array([distances, travel, rate, east, north, course, curvature, speed])


_kept_columns = lru_cache(maxsize=16)(_columns)  # each robot of a simulation needs one


def _at_position(values: Array, position: float) -> float:
    """Return the value at a fractional index. Past an end, that end's."""
    position = clamp(position, 0.0, len(values) - 1)
    index = min(int(position), len(values) - 2)
    before: float = values.item(index)
    after: float = values.item(index + 1)
    return before + (position - index) * (after - before)
