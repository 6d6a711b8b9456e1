"""Where in a field the machines may go."""

from math import hypot

import numpy as np
import shapely
from numpy.typing import NDArray

from agent.geometry.spline import Points
from agent.planning.limits import Limits
from agent.planning.line import Line, footprints

MARGIN = 1.3  # m from any outline to the boundary; there the geofence allows about 1 m/s
FINDING_HEADING = 1.8  # m beyond its outline that a machine may creep, in any direction


class Room:
    def __init__(self, field: shapely.Polygon, limits: Limits) -> None:
        self.field, self.limits = field, limits
        self._tail, self._nose, half_width = limits.profile.extent
        reach = max(map(abs, limits.offsets))
        self.side = reach + half_width
        ahead, left, up = limits.profile.gnss.antenna_m
        radius = hypot(max(self._tail, self._nose) + abs(ahead), half_width + abs(left))
        self._safe = self.within(MARGIN)
        self._axles = self.within(MARGIN + half_width - 0.05)
        self._open = self.within(MARGIN + reach + radius + half_width)
        self._parking = self.within(radius + hypot(ahead, left) + 0.1 * up + FINDING_HEADING)
        # A field whose necks are too narrow to pass is worked on its largest side.
        sides = shapely.get_parts(self.within(self.side + MARGIN + 0.05))
        self.lanes: shapely.Geometry = max(sides, key=shapely.area, default=shapely.Polygon())

    def within(self, depth: float) -> shapely.Geometry:
        """What lies this far inside every edge."""
        area = self.field.buffer(-depth, quad_segs=12)
        shapely.prepare(area)
        return area

    def holds(self, shapes: Points) -> NDArray[np.bool_]:
        """For each [shape, corner]."""
        polygons = shapely.polygons(np.stack([shapes.real, shapes.imag], axis=-1))
        return np.asarray(shapely.contains(self._safe, polygons))

    def holds_straight(self, north: float, sign: int, start: float, end: float) -> bool:
        """Along a pass. `start` and `end` count in the direction of travel, which `sign` gives."""
        west, east = sorted((sign * (start - self._tail), sign * (end + self._nose)))
        box = shapely.box(west, north - self.side, east, north + self.side)
        return bool(shapely.contains(self._safe, box))

    def holds_line(self, line: Line, angle: float = 0.0) -> bool:
        if not contains(self._axles, line.point).all():
            return False
        if contains(self._open, line.point).all():
            return True
        shapes = footprints(line, self.limits, angle)
        return bool(contains(self._safe, shapes).all() and self.holds(shapes).all())

    def can_start(self, points: Points) -> bool:
        return bool(contains(self._parking, points).all())


def contains(area: shapely.Geometry, points: Points) -> NDArray[np.bool_]:
    return np.asarray(shapely.contains_xy(area, points.real, points.imag))
