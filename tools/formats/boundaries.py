"""Reads the boundary of a field or a geofence: one polygon, with or without holes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from agent.geometry.arrays import Array
from agent.geometry.fence import make_fence
from agent.geometry.fenced import MAX_POINTS, MAX_REACH, MAX_RINGS, flaw_of
from agent.geometry.geodesy import to_globe, to_plane
from agent.geometry.route import Fence, Origin
from agent.geometry.waypoints import Waypoints
from profiles.errors import UserError
from tools.formats import geojson, path_csv
from tools.formats.coordinates import check_count, check_positions
from tools.formats.table import Format, is_json, is_table, read_any

LEAST_AREA = 0.01  # m²; a ring of less is a line
THINNING = 0.02  # m that a boundary of too many points may move as some are dropped


@dataclass(frozen=True, eq=False)
class Boundary:
    """Rings as rows of WGS84 latitude and longitude; the first point is not repeated at the end.

    The outer ring runs anticlockwise and the holes clockwise, however the file has them.
    """

    outer: Array
    holes: tuple[Array, ...] = ()

    @property
    def rings(self) -> tuple[Array, ...]:
        return self.outer, *self.holes

    def area(self, origin: Origin) -> shapely.Polygon:
        outer, *holes = (_in_plane(ring, origin) for ring in self.rings)
        return shapely.Polygon(outer, holes)


def _geojson_rings(text: str, source: str) -> list[Waypoints]:
    match geojson.only_shape(text, source, "Polygon", "polygons").parts:
        case [[*rings]] if rings and all(isinstance(ring, list) for ring in rings):
            pass
        case [_, _, *more]:
            raise UserError(
                f"{source}: its MultiPolygon holds {len(more) + 2} polygons. Keep one in a file."
            )
        case _:
            raise UserError(f"{source}: the polygon's coordinates are not a list of rings.")
    if len(rings) > MAX_RINGS:
        raise UserError(f"{source} has {len(rings)} rings; the limit is {MAX_RINGS}.")
    check_count(sum(map(len, rings)), source)
    found = []
    for number, positions in enumerate(rings):
        name = f"{source}, hole {number}" if number else source
        found.append(Waypoints(*geojson.latitudes_and_longitudes(positions, name), source=name))
        check_positions(found[-1], geojson.ORDER)
    return found


def _csv_rings(text: str, source: str) -> list[Waypoints]:
    ring = path_csv.parse_points(text, source, with_speeds=False)
    check_positions(ring, path_csv.ORDER)
    return [ring]


FORMATS = (Format("GeoJSON", is_json, _geojson_rings), Format("CSV", is_table, _csv_rings))


def read_boundary(file: Path) -> Boundary:
    rings = read_any(file, FORMATS, "boundary")
    corners = [_corners(ring) for ring in rings]
    origin = Origin(*corners[0][0].tolist())
    for ring in rings:
        far = ~(np.hypot(*to_plane(origin, ring.lat, ring.lon)) <= MAX_REACH)
        if far.any():
            raise UserError(
                f"{ring.place(int(far.argmax()))}: the point is more than "
                f"{MAX_REACH / 1000:g} km from the boundary's first."
            )
    planar = [_in_plane(points, origin) for points in corners]
    for ring, points in zip(rings, planar, strict=True):
        if shapely.LineString(points).convex_hull.area < LEAST_AREA:
            raise UserError(f"{ring.source}: the points lie on one line and enclose nothing.")
    if flaw := flaw_of(shapely.Polygon(planar[0], planar[1:])):
        reason, east, north = flaw
        lat, lon = to_globe(origin, east, north)
        place = _nearest_place(rings, origin, complex(east, north))
        raise UserError(f"{place}: the boundary {reason} near here, at ({lat:.7f}, {lon:.7f}).")
    outer, *holes = (
        points if shapely.LinearRing(plane).is_ccw == (number == 0) else points[::-1]
        for number, (points, plane) in enumerate(zip(corners, planar, strict=True))
    )
    return Boundary(outer, tuple(holes))


def read_fence(file: Path, origin: Origin) -> Fence:
    """The boundary in the plane of a route."""
    boundary = read_boundary(file)
    rings = [_in_plane(ring, origin) for ring in boundary.rings]
    if not all((np.abs(ring) <= MAX_REACH).all() for ring in rings):
        lat, lon = boundary.outer[0]
        raise UserError(
            f"{file} lies at ({lat:.5f}, {lon:.5f}), far from the path at ({origin.lat:.5f}, "
            f"{origin.lon:.5f}). Is it the right file, and are latitude and longitude in order?"
        )
    if sum(map(len, rings)) > MAX_POINTS:
        area = shapely.Polygon(rings[0], rings[1:]).simplify(THINNING)
        rings = [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(area)]
    if (count := sum(map(len, rings))) > MAX_POINTS:
        raise UserError(
            f"{file} needs {count} points even when thinned to {THINNING * 100:g} cm; the limit "
            f"for a geofence is {MAX_POINTS}. Simplify it."
        )
    return make_fence(rings)


def _corners(ring: Waypoints) -> Array:
    """Without a point that repeats the next, as the last does in a closed ring."""
    points = np.column_stack([ring.lat, ring.lon])
    corners: Array = points[(points != np.roll(points, -1, axis=0)).any(axis=1)]
    if len(corners) < 3:
        raise UserError(f"{ring.source} has fewer than three different points; a ring needs three.")
    return corners


def _in_plane(ring: Array, origin: Origin) -> Array:
    return np.column_stack(to_plane(origin, ring[:, 0], ring[:, 1]))


def _nearest_place(rings: list[Waypoints], origin: Origin, point: complex) -> str:
    nearest = []
    for ring in rings:
        east, north = to_plane(origin, ring.lat, ring.lon)
        gaps = np.abs(east + 1j * north - point)
        nearest.append((float(gaps.min()), ring.place(int(gaps.argmin()))))
    return min(nearest)[1]
