"""Cuts OpenStreetMap's ways where ploughs cannot pass, and finds the obstacles beside them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from msgspec.structs import replace
from shapely.errors import ShapelyError
from shapely.geometry import shape as shape_of

from agent.geometry.arrays import Array
from agent.geometry.geodesy import to_plane, to_wgs84
from agent.schema.route import Origin
from profiles.errors import UserError
from tools.formats.osm.tags import Hazard, Tags, hazard_of, layer_of, osm_id, tag
from tools.formats.paths.path_geojson import GeoJsonShape
from tools.planning.allocation.geometry import (
    RoadLine,
    Shape,
    buffered,
    polygons,
    union,
    vertices_of,
)
from tools.planning.allocation.network import Road

MIN_ROAD_M = 1.0
_ON_AXIS_M = 0.1  # a way's node, after the way was thinned
_SHORT_OF_BARRIER_M = 1.2  # at which a road ends, so that a blade can reach that end
_BARRIER_DEPTH_M = 0.4
_PARAPET_M = 0.5
_NEAR_DEG = 0.1  # what is further from the origin is not projected
_THINNING_M = 0.05

Obstacles = list[tuple[str, Shape]]


class MappedRoad(NamedTuple):
    road: Road
    tags: Tags

    @property
    def axis(self) -> RoadLine:
        return RoadLine.through(self.road.axis)

    def band(self, beside_m: float) -> Shape:
        return self.axis.strip(0.0, self.axis.length, 0.0, self.road.width_m + 2 * beside_m)


class Layout(NamedTuple):
    ways: list[MappedRoad]
    obstacles: Obstacles
    notes: list[str]


class _Found(NamedTuple):
    name: str
    hazard: Hazard
    shape: Shape  # as mapped, without its reach


def lay_flat(
    ways: list[MappedRoad], others: Sequence[GeoJsonShape], origin: Origin, source: str
) -> Layout:
    found = [each for feature in others if (each := _hazard(feature, origin, source))]
    surface = union(way.band(0.0) for way in ways)
    ground = union(buffered(w.band(0.0), 1.5 * max(w.road.verge_m, w.road.run_off_m)) for w in ways)
    shapely.prepare(ground)
    found = [each for each in found if ground.dwithin(each.shape, each.hazard.reach_m)]
    obstacles: Obstacles = []
    for name, hazard, shape in found:
        shape = buffered(shape, hazard.reach_m).simplify(_THINNING_M) & buffered(ground, 1.0)
        parts = polygons(shape.difference(surface) if hazard.crossed else shape)
        obstacles += [(name, part) for part in parts]
    gates = [each for each in found if (each.hazard.key, each.hazard.form) == ("barrier", "point")]
    laid, notes = list[MappedRoad](), list[str]()
    for way in ways:
        barred = [each for each in gates if way.axis.shape.dwithin(each.shape, _ON_AXIS_M)]
        above = [other for other in ways if _passes_over(other, way)]
        obstacles += [(each.name, _across(way, each.shape)) for each in barred]
        obstacles += _parapets(way, ways)
        notes += [
            f"{way.road.name} is cut at {each.name}, which ploughs do not pass." for each in barred
        ]
        notes += [f"{way.road.name} is cut where it passes under {e.road.name}." for e in above]
        gaps = [buffered(each.shape, _SHORT_OF_BARRIER_M) for each in barred]
        clear_m = way.road.run_off_m + way.road.width_m / 2 + way.road.verge_m + _PARAPET_M
        gaps += [each.band(each.road.verge_m + clear_m) for each in above]
        laid += _cut(way, union(gaps))
    return Layout(laid, obstacles, notes)


def _hazard(feature: GeoJsonShape, origin: Origin, source: str) -> _Found | None:
    if (hazard := hazard_of(feature)) is None or feature.parts == []:
        return None
    value = tag(feature.properties, hazard.key) or "ford"
    what = hazard.key if hazard.key == "building" or value == "yes" else value
    name = f"{what[:30]} {osm_id(feature)}".strip()
    try:
        shape = shapely.force_2d(shape_of(feature.geometry))
        if not np.isfinite(shapely.get_coordinates(shape)).all():
            raise ValueError
    except (ShapelyError, ValueError, TypeError, IndexError, KeyError):
        raise UserError(f"{source}, {name}: its coordinates are damaged.") from None
    if feature.kind.endswith("polygon"):
        shape = shapely.make_valid(shape) if hazard.form == "area" else shape.boundary
    elif hazard.form == "area":
        enclosed = union(shapely.get_parts(shapely.polygonize([shapely.node(shape)])))
        shape = shape.convex_hull if enclosed.is_empty else enclosed  # a clipped outline
    lat, lon = to_wgs84(origin, 0.0, 0.0)
    east_deg = _NEAR_DEG / np.cos(np.radians(lat))
    shape &= shapely.box(lon - east_deg, lat - _NEAR_DEG, lon + east_deg, lat + _NEAR_DEG)

    def in_plane(positions: Array) -> Array:
        return np.column_stack(to_plane(origin, positions[:, 1], positions[:, 0]))

    return None if shape.is_empty else _Found(name, hazard, shapely.transform(shape, in_plane))


def _passes_over(upper: MappedRoad, lower: MappedRoad) -> bool:
    """Return whether two ways cross on different layers. Where one ends on the other, they meet."""
    if layer_of(upper.tags) <= layer_of(lower.tags):
        return False
    one, other = upper.axis.shape, lower.axis.shape
    ends = buffered(union([one.boundary, other.boundary]), _ON_AXIS_M)
    return not (one & other).difference(ends).is_empty


def _across(way: MappedRoad, barrier: Shape) -> Shape:
    """Return a bar over a road and its verges: a gate is not to be driven round."""
    along = float(way.axis.locate(vertices_of(barrier))[0][0])
    half, width = _BARRIER_DEPTH_M / 2, way.road.width_m + 2 * way.road.verge_m
    return way.axis.strip(along - half, along + half, 0.0, width + 2 * _ON_AXIS_M)


def _parapets(way: MappedRoad, ways: Sequence[MappedRoad]) -> Obstacles:
    """Return the sides of a bridge, over which other roads' verges and run-off must not reach."""
    if not tag(way.tags, "bridge"):
        return []
    widest = max(each.road.width_m / 2 + each.road.verge_m for each in ways) - way.road.width_m / 2
    kept = way.band(way.road.verge_m)
    joined = (each for each in ways if each is not way and not _passes_over(way, each))
    sides = way.band(widest + _PARAPET_M).difference(union([kept, *(e.band(0.0) for e in joined)]))
    return [(f"the side of the bridge {way.road.name}", each) for each in polygons(sides)]


def _cut(way: MappedRoad, gaps: Shape) -> Iterator[MappedRoad]:
    for line in _open_lines(way.axis):
        rest = line.shape if gaps.is_empty else line.shape.difference(gaps)
        for part in (each for each in shapely.get_parts(rest) if each.length >= MIN_ROAD_M):
            yield way._replace(road=replace(way.road, axis=RoadLine(vertices_of(part)).coordinates))


def _open_lines(line: RoadLine) -> list[RoadLine]:
    """Halve a roundabout or a loop, as a place must be at one distance along its road."""
    if len(line.points) < 3 or (line.shape.is_simple and not line.shape.is_closed):
        return [line]
    middle = len(line.points) // 2
    halves = line.points[: middle + 1], line.points[middle:]
    return [each for half in halves for each in _open_lines(RoadLine(half))]
