"""A plough's journeys over a roadmap: what they cost, the ground they need, and where it can park.

The roadmap is a graph of nodes along and across every road and apron. It knows how wide a plough
is, but not how it steers: the robots plan their own manoeuvres.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from math import ceil, inf, pi, remainder, tau
from typing import NamedTuple

import numpy as np
import shapely
from msgspec import Struct
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from shapely import Polygon

from agent.geometry.arrays import Array
from agent.geometry.polyline import Vertices
from agent.planning.horizon.leader_limits import SPEED_SHARE
from agent.terrain.map.elevation_map import Mask
from tools.planning.allocation.bends import rounded
from tools.planning.allocation.geometry import (
    RoadLine,
    Shape,
    buffered,
    common,
    corners,
    point,
    polygons,
    union,
    vertices_of,
)
from tools.planning.allocation.network import RoadNetwork
from tools.planning.allocation.records import Plough
from tools.planning.allocation.road_pass import SIDE_ROOM_M, clear_stretches
from tools.planning.plane import polygons_of, rows

STEP_M = 2.0
MAX_NODES = 30_000  # on a larger network the steps are longer
OFF_AXIS_COST = 1.3  # the cost of a metre away from a road's axis
_EDGE_ROOM_M = 0.3  # more than the clearance, between the outermost places and the edge
TRAVEL_M_S = 1.7  # forward; these three only rank choices, until the best is rehearsed
MANOEUVRE_S, TURNING_ROUND_S = 6.0, 22.0
_SHORT_M = 6.0  # a shorter path has no direction to speak of
_AGAINST_RAD = 2 * pi / 3  # from its way, at which a plough faces the other way
BAY_ROOM_M = 0.7  # round a parked machine
TRANSIT_M = 60.0  # a longer way is driven along the roadmap's path, not searched for
_TRANSIT_TRIM_M, _TRANSIT_TOLERANCE_M, _TRANSIT_RADIUS_M = 8.0, 0.5, 7.0
_TURNING_ROOM_LENGTHS = 1.25  # of a machine, from the nearest edge
_BAYS_TRIED = 200


class RoadmapPath(NamedTuple):
    cost_m: float
    line: RoadLine


class Roadmap:
    def __init__(self, network: RoadNetwork, clearance_m: float) -> None:
        self.clearance_m = clearance_m
        self.step_m = max(STEP_M, (network.ground.area / MAX_NODES) ** 0.5)
        columns = zip(*self._sample_nodes(network), strict=True)
        places, directions, on_axis = map(np.concatenate, columns)
        inner = buffered(network.ground, -clearance_m)
        shapely.prepare(inner)
        kept = shapely.contains_xy(inner, places.real, places.imag)
        self.nodes: Vertices = places[kept]
        self.directions: Vertices = directions[kept]  # of the road that each lies on
        self.tree = KDTree(rows(self.nodes))
        pairs = self.tree.query_pairs(1.6 * self.step_m, output_type="ndarray")
        pairs = pairs[np.lexsort(pairs.T)]
        edges = np.asarray(shapely.linestrings(rows(self.nodes[pairs])))
        passable = shapely.covers(inner, edges)
        self.pairs, self.edges = pairs[passable], shapely.STRtree(edges[passable])
        lengths = np.abs(np.diff(self.nodes[self.pairs]))[:, 0] + 1e-3
        along_axis = on_axis[kept][self.pairs].all(axis=1)
        self.costs: Array = lengths * np.where(along_axis, 1, OFF_AXIS_COST)

    def _sample_nodes(self, network: RoadNetwork) -> Iterator[tuple[Vertices, Vertices, Mask]]:
        inset = self.clearance_m + _EDGE_ROOM_M
        for name, road in network.roads.items():
            axis = network.axes[name]
            start, end = -road.run_off_m, axis.length + road.run_off_m
            along = np.linspace(start, end, ceil((end - start) / self.step_m) + 1)
            middles, directions = axis.at(np.union1d(along, axis.distances))
            reach = max(road.width_m / 2 + road.verge_m - inset, 0.0)
            lanes = ceil(reach / self.step_m)
            for left in np.linspace(-reach, reach, 2 * lanes + 1):
                on_axis = np.full(len(middles), abs(left) < 1e-6)
                yield middles + 1j * left * directions, directions, on_axis
        for apron in network.aprons:
            box = vertices_of(shapely.oriented_envelope(apron))
            sides = sorted((box[1] - box[0], box[3] - box[0]), key=abs)
            across, along = (np.linspace(0, 1, ceil(abs(s) / self.step_m) + 1) for s in sides)
            places = (box[0] + across[:, None] * sides[0] + along * sides[1]).ravel()
            directions = np.full(len(places), sides[1] / abs(sides[1]))
            yield places, directions, np.zeros(len(places), bool)


class ShortestPathTree:
    """The cheapest paths from one point to all nodes, round what is `barred` (Dijkstra)."""

    def __init__(self, roadmap: Roadmap, start: complex, barred: Shape) -> None:
        self._map, self._start, self._barred = roadmap, start, barred
        shapely.prepare(barred)
        passable = np.ones(len(roadmap.pairs), bool)
        parts = shapely.get_parts(buffered(barred, roadmap.clearance_m))
        passable[roadmap.edges.query(parts, predicate="intersects")[1]] = False
        near, root = self._near(start), len(roadmap.nodes)
        pairs = np.vstack((roadmap.pairs[passable], np.column_stack((near, near * 0 + root))))
        firsts = OFF_AXIS_COST * np.abs(roadmap.nodes[near] - start) + 1e-3
        graph = coo_array((np.append(roadmap.costs[passable], firsts), pairs.T), (root + 1,) * 2)
        costs, self._before = dijkstra(graph.tocsr(), False, root, return_predecessors=True)
        self.costs: Array = costs[:-1]

    def to(self, goal: complex) -> RoadmapPath | None:
        near = self._near(goal)
        costs = self.costs[near] + OFF_AXIS_COST * np.abs(self._map.nodes[near] - goal)
        if not len(near) or costs.min() == inf:
            return None
        if (direct := abs(goal - self._start)) < 2 * self._map.step_m:
            return RoadmapPath(direct, RoadLine(np.array([self._start, goal + 1e-3])))
        places, node = [goal], near[costs.argmin()]
        while node != len(self.costs):
            places.append(self._map.nodes[node])
            node = self._before[node]
        return RoadmapPath(float(costs.min()), RoadLine(np.array([self._start, *reversed(places)])))

    def _near(self, place: complex) -> np.ndarray:
        """The graph's places that are a short, straight and clear way from this one."""
        found = self._map.tree.query_ball_point((place.real, place.imag), 1.6 * self._map.step_m)
        near = np.array(sorted(found), dtype=int)
        ends = np.column_stack((np.full(len(near), place), self._map.nodes[near]))
        if not len(near):
            return near
        blocked = shapely.dwithin(self._barred, shapely.linestrings(rows(ends)), 0.5)
        return np.asarray(near[~blocked])


class Journey(Struct, frozen=True):
    plough: Plough
    path: RoadmapPath
    goal: complex  # for the rear axle
    direction: complex

    @property
    def duration_s(self) -> float:
        """A guess at its time: forward, in reverse, or with a turn round at either end."""
        first, last = (abs(each) / pi for each in self._turns)
        length_m, build = self.path.line.length, self.plough.build
        forward_s = length_m / TRAVEL_M_S + TURNING_ROUND_S * (first**2 + last**2)
        reverse_s = length_m / (SPEED_SHARE * build.max_reverse_speed_m_s)
        reverse_s += TURNING_ROUND_S * ((1 - first) ** 2 + (1 - last) ** 2)
        return MANOEUVRE_S + min(forward_s, reverse_s)

    @property
    def lane(self) -> Shape:
        """The ground that must be clear of other machines."""
        return buffered(self.path.line.shape, self.plough.build.half_width_m + 0.6)

    @property
    def room(self) -> Shape:
        """Enough ground to turn round in, wherever the roads allow that."""
        build = self.plough.build
        reach = 1.5 / build.max_curvature + build.length_m
        return buffered(self.path.line.shape.simplify(0.5), reach)

    def transits(self, area: Shape) -> tuple[RoadLine, ...]:
        """Return the long stretches that are driven along the path, and not searched for.

        A plough that faces the wrong way, or is to, reverses between that end and the nearest
        place where it can turn.
        """
        line, build = self.path.line, self.plough.build
        if line.length < TRANSIT_M:
            return ()
        room_m = shapely.distance(area.boundary, shapely.points(rows(line.points)))
        turning_m = line.distances[room_m > _TURNING_ROOM_LENGTHS * build.length_m].tolist()
        leaving, arriving = self._turns
        from_m = min(turning_m, default=inf) if abs(leaving) > _AGAINST_RAD else 0.0
        to_m = max(turning_m, default=-inf) if abs(arriving) > _AGAINST_RAD else line.length
        if to_m - from_m < TRANSIT_M:
            return ()
        part = line.cut(from_m + _TRANSIT_TRIM_M, to_m - _TRANSIT_TRIM_M).shape
        line = rounded(
            RoadLine(vertices_of(part.simplify(_TRANSIT_TOLERANCE_M))), _TRANSIT_RADIUS_M
        )
        room = line.strip_along(2 * (build.half_width_m + SIDE_ROOM_M))
        clear = clear_stretches(line, -_TRANSIT_TRIM_M, line.length + _TRANSIT_TRIM_M, room, area)
        stretches = ((start + _TRANSIT_TRIM_M, end - _TRANSIT_TRIM_M) for start, end in clear)
        return tuple(line.cut(*each) for each in stretches if each[1] - each[0] > TRANSIT_M / 2)

    @property
    def _turns(self) -> tuple[float, float]:
        """The angles from its heading to the path, and from the path to the heading at the goal."""
        line, heading = self.path.line, self.plough.heading
        if line.length < _SHORT_M:
            turn = 0.0 if heading is None else float(np.angle(self.direction)) - heading
            return 0.0, remainder(turn, tau)
        leaving = float(np.angle(line.place(_SHORT_M) - line.place(0.0)))
        arriving = line.place(line.length) - line.place(line.length - _SHORT_M)
        first = 0.0 if heading is None else remainder(leaving - heading, tau)
        return first, float(np.angle(self.direction / arriving))


class JourneyPlanner:
    """Finds ways over the ground that is open at one moment."""

    def __init__(self, roadmap: Roadmap, ground: Shape, barred: Shape, standing: Sequence[Plough]):
        self._map, self._ground, self.barred = roadmap, ground, barred
        self.standing = {plough.name: plough.outline for plough in standing}
        self._ways: dict[tuple[str, frozenset[str]], ShortestPathTree] = {}

    @cached_property
    def free(self) -> Shape:
        free = self._ground.difference(self.barred)
        shapely.prepare(free)
        return free

    def journey(
        self, plough: Plough, goal: complex, direction: complex, among: frozenset[str] = frozenset()
    ) -> Journey | None:
        """Find a way round the standing ploughs in `among`; the others are taken to make way."""
        ahead = (plough.build.nose_m - plough.build.tail_m) / 2
        way = self._from(plough, among).to(goal + ahead * direction)
        return way and Journey(plough, way, goal, direction)

    def distance_m(self, plough: Plough, goal: complex) -> float:
        """Return about how far it is to a place, if all other ploughs make way."""
        apart_m, nodes = self._map.tree.query((goal.real, goal.imag), k=[1, 2, 3, 4])
        costs = np.append(self._from(plough, frozenset()).costs, inf)
        return float((costs[nodes] + apart_m).min())

    def to_bays(self, plough: Plough, avoid: Shape, near: complex | None = None) -> list[Journey]:
        """Return journeys to bays clear of `avoid`: the nearest first, to it or to `near`."""
        among = frozenset(self.standing) - {plough.name}
        costs, places = self._from(plough, among).costs, self._map.nodes
        taken = union([avoid, *(buffered(self.standing[name], 1.0) for name in sorted(among))])
        shapely.prepare(taken)
        nodes = np.flatnonzero(np.isfinite(costs))
        nodes = nodes[~shapely.contains_xy(taken, places[nodes].real, places[nodes].imag)]
        far = costs[nodes] if near is None else np.abs(places[nodes] - near)
        nodes = nodes[np.argsort(far, kind="stable")[:_BAYS_TRIED]]
        directions = np.concatenate((self._map.directions[nodes], -self._map.directions[nodes]))
        ahead = (plough.build.nose_m - plough.build.tail_m) / 2
        goals = np.tile(places[nodes], 2) - ahead * directions
        outlines, roomy = (
            polygons_of(corners(goals, np.angle(directions), plough.build, margin))
            for margin in (0.1, BAY_ROOM_M)
        )
        clear = shapely.covers(self.free, roomy) & ~shapely.intersects(taken, outlines)
        fits = np.flatnonzero(clear)
        fits = fits[np.argsort(fits % max(len(nodes), 1), kind="stable")[:24]]
        found = [self.journey(plough, goals[each], directions[each], among) for each in fits]
        journeys = [each for each in found if each]

        def effort(journey: Journey) -> float:
            if near is not None:
                return abs(journey.goal - near) + 0.5 * journey.duration_s
            # A car-like machine takes longer over a short step sideways than over a longer slant.
            return journey.duration_s + max(8.0 - journey.path.line.length, 0.0) * 1.5

        return sorted(journeys, key=effort)

    def area(
        self, journeys: Sequence[Journey], more: Shape, leaving: Collection[str] = ()
    ) -> Polygon | None:
        """The ground to reserve: in one piece, with a hole for each machine that stays."""
        movers = {*leaving, *(journey.plough.name for journey in journeys)}
        others = union(shape for name, shape in self.standing.items() if name not in movers)
        wanted = union([more, *(journey.room for journey in journeys)])
        ends = [point(end) for each in journeys for end in each.path.line.points[[0, -1]]]
        parts = polygons(common(wanted, self.free).difference(others))
        return next((part for part in parts if all(part.covers(end) for end in ends)), None)

    def _from(self, plough: Plough, among: frozenset[str]) -> ShortestPathTree:
        key = (plough.name, among - {plough.name})
        if key not in self._ways:
            barred = union([self.barred, *(self.standing[name] for name in sorted(key[1]))])
            self._ways[key] = ShortestPathTree(self._map, plough.middle, barred)
        return self._ways[key]
