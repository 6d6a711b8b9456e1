"""Samples one leg, and projects points on it. No call costs more on a longer leg."""

from functools import cached_property
from math import ceil, cos, sin
from struct import Struct
from typing import Literal, NamedTuple

import numpy as np

from agent.geometry.arrays import Array, clamp
from agent.schema.route import COLUMNS, Leg

EAST, NORTH, COURSE, CURVATURE, SPEED = range(len(COLUMNS))
SEARCH_WINDOW_M = 1.5  # either way: more than a tick's travel, less than any loop of a path
# Floors on 1 - curvature x offset, which is zero at the centre of curvature.
MIN_STRETCH, MIN_MATCH_STRETCH = 0.05, 0.2
_ROW = Struct(f"<{len(COLUMNS)}d")
_POINT = np.dtype("<c16")  # a row's east and north


class FrenetPoint(NamedTuple):
    """A point in the Frenet frame of a curve."""

    distance: float  # along the curve; runs on past either end
    lateral: float  # to the left of the direction of travel
    course: float
    curvature: float


def make_leg(direction: Literal[1, -1], step: float, rows: Array) -> Leg:
    return Leg(direction, float(step), np.ascontiguousarray(rows, dtype="<f8").tobytes())


def leg_between(leg: Leg, first_m: float, last_m: float) -> Leg:
    """Return the samples of a leg that span these distances: two at least."""
    row_bytes = _ROW.size
    first = int(clamp(first_m / leg.step, 0, len(leg.samples) // row_bytes - 2))
    end = max(ceil(last_m / leg.step) + 1, first + 2)
    return Leg(leg.direction, leg.step, leg.samples[first * row_bytes : end * row_bytes])


class Curve:
    """A view of a leg's samples; making one copies nothing."""

    def __init__(self, leg: Leg) -> None:
        self.direction, self.step, self._samples = leg.direction, leg.step, leg.samples
        self._count = len(leg.samples) // _ROW.size
        self.length = leg.step * (self._count - 1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Curve):
            return NotImplemented
        mine = self.direction, self.step, self._samples
        return mine == (other.direction, other.step, other._samples)

    def __hash__(self) -> int:
        return hash(self.length)  # a hash of the samples would cost more on a longer leg

    @cached_property
    def rows(self) -> Array:
        return np.frombuffer(self._samples, dtype="<f8").reshape(-1, len(COLUMNS))

    def sample(self, distances: Array) -> Array:
        """Return the rows interpolated at these distances. Past an end, that end's row."""
        position = np.minimum(np.maximum(distances / self.step, 0.0), len(self.rows) - 1)
        index = np.minimum(position.astype(np.intp), len(self.rows) - 2)
        before = self.rows[index]
        rows: Array = before + (position - index)[:, None] * (self.rows[index + 1] - before)
        return rows

    def at(self, distance: float) -> list[float]:
        """Return one row as `sample` does, without numpy's cost."""
        index, share = self._between(distance)
        before, after = self._row(index), self._row(index + 1)
        return [a + share * (b - a) for a, b in zip(before, after, strict=True)]

    def match(self, east: float, north: float, near: float) -> FrenetPoint:
        """Project a point on the curve, close to `near` so that crossings are not confused."""
        middle = round(clamp(near, 0.0, self.length) / self.step)
        reach = int(SEARCH_WINDOW_M / self.step) + 1
        first = max(0, middle - reach)
        count = min(middle + reach + 1, self._count) - first
        window = np.ndarray(count, _POINT, self._samples, first * _ROW.size, (_ROW.size,))
        index = first + int(np.abs(window - complex(east, north)).argmin())
        x, y, course, curvature, _ = self._row(index)
        along = (east - x) * cos(course) + (north - y) * sin(course)
        left = (north - y) * cos(course) - (east - x) * sin(course)
        # Second order: the foot of the perpendicular on the sample's osculating circle.
        run = along / max(1 - curvature * left, MIN_MATCH_STRETCH)
        distance = index * self.step + run
        lateral = left - curvature * run * along / 2
        course += curvature * run
        index, share = self._between(distance)
        before, after = self._row(index)[CURVATURE], self._row(index + 1)[CURVATURE]
        return FrenetPoint(distance, lateral, course, before + share * (after - before))

    def _between(self, distance: float) -> tuple[int, float]:
        """Return the row before a distance, and the share of the way from there to the next."""
        position = clamp(distance / self.step, 0.0, self._count - 1)
        index = min(int(position), self._count - 2)
        return index, position - index

    def _row(self, index: int) -> tuple[float, ...]:
        return _ROW.unpack_from(self._samples, index * _ROW.size)
