"""A network of roads: the surfaces to sweep, the ground to drive on, and the junctions."""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import shapely
from msgspec import Struct
from scipy.sparse.csgraph import connected_components

from agent.geometry.geodesy import to_wgs84
from agent.schema.elevation import Elevation
from agent.schema.route import Origin
from profiles.errors import quoted
from tools.planning.allocation.geometry import (
    Points,
    RoadLine,
    Shape,
    buffered,
    overlap,
    point,
    polygons,
    union,
)

VERGE_M = 1.5
MEETS_WITHIN_M = 0.3  # between surfaces: a road may be drawn to another's edge, and by hand
_BLADE_ROOM_M = 1.5  # that an open road keeps of a closed one that joins it and is no wider


class Road(Struct, frozen=True):
    name: str
    width_m: float
    priority: float  # the highest is swept first
    axis: Points
    verge_m: float = VERGE_M  # firm ground on each side, which is not swept
    run_off_m: float = VERGE_M  # and beyond each end
    street: str = ""  # the name that it shares with others in its file


class MapNotes(Struct, frozen=True):
    """What its user should know of how a network was read."""

    lines: tuple[str, ...] = ()
    credit: str = ""  # that whatever is made from it must carry


class Junction(NamedTuple):
    roads: tuple[str, str]
    place: complex


class NetworkPiece(NamedTuple):
    """Roads and aprons that hang together, in the order in which they were drawn."""

    roads: tuple[str, ...]
    aprons: tuple[Shape, ...]


class SkippedRoad(Struct, frozen=True, kw_only=True):
    """A road that is not joined to where any plough stands."""

    road: str
    area_m2: float
    lat: float  # of its point that is nearest to the roads in reach
    lon: float
    gap_m: float
    message: str


class RoadNetwork:
    """Roads, aprons and obstacles. The roads may be in several pieces."""

    def __init__(
        self,
        origin: Origin,
        roads: Sequence[Road],
        aprons: Sequence[Shape] = (),
        obstacles: Sequence[tuple[str, Shape]] = (),
        elevation: Elevation | None = None,
        notes: MapNotes | None = None,
    ) -> None:
        self.elevation, self.notes = elevation, notes or MapNotes()
        self.origin, self.aprons, self.obstacles = origin, tuple(aprons), tuple(obstacles)
        ranked = sorted(roads, key=lambda road: (-road.priority, -road.width_m))
        self.roads = {road.name: road for road in ranked}
        self.axes = {road.name: RoadLine.through(road.axis) for road in ranked}
        self.surfaces = {road.name: self._band(road, 0.0, 0.0) for road in ranked}
        self.grounds = {r.name: self._band(r, r.verge_m, r.run_off_m) for r in ranked}
        self.surface = union(self.surfaces.values())
        self.ground = union([*self.grounds.values(), *self.aprons])
        self.junctions, self.pieces = self._find_junctions(roads), self._find_pieces(roads)
        self.skipped: tuple[SkippedRoad, ...] = ()  # by `in_reach_of`
        # Where two surfaces overlap, that belongs to the wider road.
        self._by_width = [road.name for road in sorted(ranked, key=lambda road: -road.width_m)]
        self.own = {
            name: surface.difference(union(self.surfaces[each] for each in self._above(name)))
            for name, surface in self.surfaces.items()
        }

    @cached_property
    def free_ground(self) -> Shape:
        """The ground on which no obstacle stands."""
        return self.ground.difference(union(shape for _, shape in self.obstacles))

    def in_reach_of(self, places: Iterable[complex]) -> "RoadNetwork":
        """Return the network of the pieces nearest to these places. The rest is in `skipped`."""
        shapes = [union([*map(self.surfaces.__getitem__, r), *aprons]) for r, aprons in self.pieces]
        nearest = {int(shapely.distance(shapes, point(each)).argmin()) for each in places}
        if len(nearest) in (0, len(self.pieces)):
            return self
        kept = [self.pieces[index] for index in sorted(nearest)]
        roads = [self.roads[name] for piece in kept for name in piece.roads]
        aprons = [apron for piece in kept for apron in piece.aprons]
        near = RoadNetwork(self.origin, roads, aprons, self.obstacles, self.elevation, self.notes)
        near.skipped = tuple(self._skipped(n, near) for n in self.roads if n not in near.roads)
        return near

    def named(self, name: str) -> list[str]:
        """Return the road of this name, in any case, or all the pieces of such a street."""
        wanted, roads = name.casefold(), self.roads.values()
        return [r.name for r in roads if wanted in (r.name.casefold(), r.street.casefold() or None)]

    def where(self, place: complex) -> str:
        lat, lon = to_wgs84(self.origin, place.real, place.imag)
        return f"({lat:.6f}, {lon:.6f})"

    def barred(self, name: str, closed: Collection[str]) -> Shape:
        """The ground that is lost while this road is closed, among others."""
        others = [ground for each, ground in self.grounds.items() if each not in closed]
        verges = self.grounds[name].difference(union([*others, *self.aprons]))
        passing = (
            self.surfaces[each]
            for each, road in self.roads.items()
            if each not in closed and road.width_m >= self.roads[name].width_m
        )
        return self.own[name].difference(buffered(union(passing), _BLADE_ROOM_M)).union(verges)

    def _band(self, road: Road, beside_m: float, beyond_m: float) -> Shape:
        axis = self.axes[road.name]
        return axis.strip(-beyond_m, axis.length + beyond_m, 0.0, road.width_m + 2 * beside_m)

    def _above(self, name: str) -> list[str]:
        wider = self._by_width[: self._by_width.index(name)]
        return [each for each in wider if overlap(self.surfaces[each], self.surfaces[name])]

    def _find_junctions(self, roads: Sequence[Road]) -> list[Junction]:
        shapes, junctions = [self.surfaces[road.name] for road in roads], []
        for one, other in np.argwhere(np.triu(_meetings(shapes), 1)):
            for shared in polygons(buffered(shapes[one], 2 * MEETS_WITHIN_M) & shapes[other]):
                middle = complex(shared.centroid.x, shared.centroid.y)
                junctions.append(Junction((roads[one].name, roads[other].name), middle))
        return junctions

    def _find_pieces(self, roads: Sequence[Road]) -> list[NetworkPiece]:
        """Return the pieces that have a road, the largest first."""
        shapes = [*(self.surfaces[road.name] for road in roads), *self.aprons]
        groups = connected_components(_meetings(shapes), directed=False)[1]
        areas, pieces = np.bincount(groups, weights=shapely.area(shapes)), []
        for group in np.argsort(-areas, kind="stable"):
            names = tuple(road.name for road in compress(roads, groups == group))
            aprons = tuple(compress(self.aprons, groups[len(roads) :] == group))
            pieces += [NetworkPiece(names, aprons)] * bool(names)
        return pieces

    def _skipped(self, name: str, near: "RoadNetwork") -> SkippedRoad:
        surface = self.surfaces[name]
        others = [(f"road {quoted(each)}", shape) for each, shape in near.surfaces.items()]
        others += [("an apron", apron) for apron in near.aprons]
        other, shape = min(others, key=lambda each: surface.distance(each[1]))
        gap = shapely.shortest_line(surface, shape)
        lat, lon = to_wgs84(self.origin, *gap.coords[0])
        return SkippedRoad(
            road=name,
            area_m2=round(surface.area, 1),
            lat=round(lat, 7),
            lon=round(lon, 7),
            gap_m=round(gap.length, 1),
            message=f"it is not joined to the ploughs' roads, and {gap.length:.1f} m from {other}",
        )


def _meetings(shapes: Sequence[Shape]) -> np.ndarray:
    """[one, other]: whether they are joined."""
    column = np.array(shapes)[:, None]
    return np.asarray(shapely.dwithin(column, column.T, MEETS_WITHIN_M))
