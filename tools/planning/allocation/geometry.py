"""Lines to measure along and beside, and the polygons that the allocation deals in.

A place is a complex number: east + i north.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely
from shapely import Polygon
from shapely.geometry.base import BaseGeometry

from agent.geometry.arrays import Array
from agent.geometry.polyline import SAME_POINT_M, Polyline, Vertices
from agent.schema.vehicles import VehicleSpec
from tools.planning.plane import rows

Shape = BaseGeometry
Points = tuple[tuple[float, float], ...]


def vertices_of(shape: Shape) -> Vertices:
    return np.asarray(shapely.get_coordinates(shape) @ np.array([1, 1j]))


def point(place: complex) -> shapely.Point:
    return shapely.Point(place.real, place.imag)


def buffered(shape: Shape, by_m: float) -> Shape:
    return shape.buffer(by_m, quad_segs=4)


def union(shapes: Iterable[Shape]) -> Shape:
    return shapely.union_all([Polygon(), *shapes])


def polygons(shape: Shape, least_m2: float = 1e-3) -> list[Polygon]:
    parts: Any = shapely.get_parts(shapely.get_parts(shape))  # a collection may be nested
    return [part for part in parts if isinstance(part, Polygon) and part.area >= least_m2]


def common(one: Shape, other: Shape) -> Shape:
    """Return the ground that both hold, without the lines on which they only touch.

    GEOS may fail on a collection that mixes the two.
    """
    return shapely.MultiPolygon(polygons(one & other, least_m2=1e-6))


def overlap(one: Shape, other: Shape) -> bool:
    """Return whether they overlap by more than the rounding along a shared edge."""
    return one.intersects(other) and one.intersection(other).area > 0.01


def disc(place: complex, radius_m: float) -> Shape:
    return buffered(point(place), 1.02 * radius_m)  # its 16 sides lie outside the circle


def corners(places: Vertices, yaws: Array, build: VehicleSpec, margin_m: float = 0.0) -> Vertices:
    """[pose, corner] of a machine's outline, for places of its rear axle."""
    tail, nose = -build.tail_m - margin_m, build.nose_m + margin_m
    side = 1j * (build.half_width_m + margin_m)
    outline = np.array([tail - side, nose - side, nose + side, tail + side])
    return np.asarray(places[:, None] + outline * np.exp(1j * yaws)[:, None])


class RoadLine(Polyline):
    """A polyline without repeated vertices, from which strips and parallel lines are cut."""

    def __init__(self, points: Vertices) -> None:
        super().__init__(points[np.append(True, np.abs(np.diff(points)) > SAME_POINT_M)])
        self.shape = shapely.LineString(rows(self.points))

    @classmethod
    def through(cls, points: Points) -> "RoadLine":
        return cls(np.array([complex(*each) for each in points]))

    @property
    def coordinates(self) -> Points:
        """The vertices as jobs and records hold them, to the millimetre."""
        return tuple((round(each.real, 3), round(each.imag, 3)) for each in self.points.tolist())

    def reversed(self) -> "RoadLine":
        return RoadLine(self.points[::-1])

    def place(self, along_m: float, left_m: float = 0.0) -> complex:
        places, directions = self.at(np.array([along_m]))
        return complex(places[0] + 1j * left_m * directions[0])

    def direction(self, along_m: float) -> complex:
        return complex(self.at(np.array([along_m]))[1][0])

    def cut(self, from_m: float, to_m: float, left_m: float = 0.0) -> "RoadLine":
        inner = self.distances[1:-1]
        between = inner[(inner > from_m + 0.01) & (inner < to_m - 0.01)]
        part = RoadLine(self.at(np.concatenate(([from_m], between, [to_m])))[0])
        if abs(left_m) < 1e-3:
            return part
        if not len(between):
            return RoadLine(part.points + 1j * left_m * part.directions[0])
        beside = shapely.line_merge(part.shape.offset_curve(left_m, quad_segs=4), directed=True)
        if shapely.get_num_geometries(beside) > 1:  # it has gaps where the line crosses itself
            return part.shifted_at(part.distances, np.full(len(part.points), left_m))
        return part if beside.is_empty else RoadLine(vertices_of(beside))

    def strip(self, from_m: float, to_m: float, left_m: float, width_m: float) -> Shape:
        if to_m - from_m < 0.01:
            return Polygon()
        return self.cut(from_m, to_m, left_m).strip_along(width_m)

    def strip_along(self, width_m: float) -> Shape:
        return self.shape.buffer(width_m / 2, quad_segs=4, cap_style="flat")

    def tapered(self, from_m: float, to_m: float, knots_m: Array, lefts_m: Array) -> "RoadLine":
        """Return a stretch that is `lefts_m` beside the line at the knots, and moves evenly."""
        if not np.ptp(lefts_m):
            return self.cut(from_m, to_m, float(lefts_m[0]))
        inner = np.union1d(self.distances[1:-1], knots_m)
        inner = inner[(inner > from_m + 0.01) & (inner < to_m - 0.01)]
        along = np.concatenate(([from_m], inner[np.diff(inner, prepend=from_m) > 0.01], [to_m]))
        return self.shifted_at(along, np.interp(along, knots_m, lefts_m))

    def shifted_at(self, along_m: Array, lefts_m: Array) -> "RoadLine":
        """Return the line through the places that are so far along this one, and to its left."""
        courses = np.angle(self.at(along_m - 0.001)[1] + self.at(along_m + 0.001)[1])
        return RoadLine(self.at(along_m)[0] + 1j * np.exp(1j * courses) * lefts_m)

    def locate(self, places: Vertices) -> tuple[Array, Array]:
        """How far along the line, and how far to its left."""
        along = np.asarray(shapely.line_locate_point(self.shape, shapely.points(rows(places))))
        feet, directions = self.at(along)
        offsets = (places - feet) / directions
        beyond = (along <= 0) | (along >= self.length - 1e-9)
        left = np.where(beyond, offsets.imag, np.copysign(np.abs(offsets), offsets.imag))
        return along + np.where(beyond, offsets.real, 0.0), left

    def bounds(self, shape: Shape) -> tuple[float, float, float, float]:
        """Return the shape's least and greatest arc length, and then its offsets to the left."""
        dense = shape if len(self.points) == 2 else shapely.segmentize(shape, 1.0)
        along, left = self.locate(vertices_of(dense))
        return float(along.min()), float(along.max()), float(left.min()), float(left.max())
