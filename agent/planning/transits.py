"""Finds the way to a pass that no turn reaches: round the headland, or back along a worked pass.

It is an A* search over poses set out along the headland and at the ends of passes. A link between
two is only drawn and tried against the boundary when the search comes to need it.
"""

from collections.abc import Collection, Iterator, Sequence
from heapq import heappop, heappush
from itertools import count, product
from math import ceil, cos
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from agent.planning.joins import LEAST_WORK, LOSS_COST, Visit
from agent.planning.line import trace
from agent.planning.links import Links, Word
from agent.planning.passes import Pass
from agent.planning.pieces import Piece, Pieces, Pose, length_of
from agent.planning.room import MARGIN, Room, contains
from agent.planning.trailer_turn import hitch_after

CROP_COST = 8.0  # for each metre inside the headland, other than along a worked pass
STRAY_COST = 3.0  # and for each in another robot's block
BEND_COST = 3.0  # m for each radian, which keeps the way from weaving
GREED = 1.3  # on the distance to go: a way a little longer, found much sooner
RETREATS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)  # turning radii by which a pass may be cut short
WORDS_TRIED = 3
STEP = 0.5  # m between the poses that are tried


class _Gate(NamedTuple):
    lane: Pass
    sign: int
    along: float
    loss: float


class _Reached(NamedTuple):
    pose: Pose
    cost: float
    angle: float  # of the hitch
    way: Pieces
    left_at: float


class Transits:
    def __init__(
        self, room: Room, inner: shapely.Geometry, headland: float, passes: Sequence[Pass]
    ) -> None:
        self._room, self._limits, self._links = room, room.limits, Links(room.limits)
        self._crop = shapely.buffer(inner, -0.3)
        shapely.prepare(self._crop)
        radius, lead = self._limits.radius, self._limits.lead
        self._reach = max(6 * radius, 1.5 * headland) + 2 * lead
        norths = [lane.north for lane in passes]
        self._block = min(norths) - headland, max(norths) + headland
        near = room.side + MARGIN + 0.5
        depths = sorted({near, max(near, (near + headland) / 2), max(near, headland - 0.5)})
        self._poses = [pose for depth in depths for pose in self._ring(depth)]
        self._ring_size = len(self._poses)
        self._crossings: dict[int, tuple[Pass, float]] = {}  # each leads to the pose after it
        for lane, sign in product(_some(passes, 4 * radius), (1, -1)):
            start, end = lane.span(sign, 0.0)
            if room.holds_straight(lane.north, sign, start, end):
                self._crossings[len(self._poses)] = lane, end - start
                self._poses += [lane.pose(sign, start), lane.pose(sign, end)]
        self._tree = _tree(self._poses)
        self._drawn: dict[tuple[Pose, Pose, int], tuple[float, Pieces] | None] = {}
        self.trapped = False  # the last search hardly got off its pass

    def onto(self, wanted: Sequence[Pass], now: Visit, todo: Collection[Pass]) -> Visit | None:
        """The way to the nearest of the wanted passes."""
        gates = list(self._gates(wanted))
        if not gates:
            self.trapped = False
            return None
        fixed = len(self._poses)
        poses = self._poses + [gate.lane.pose(gate.sign, gate.along) for gate in gates]
        goals = _tree(poses[fixed:])
        to_go = GREED * goals.query([_place(pose) for pose in poses])[0]
        # An entry: its rank, a tie-break, its node, where from, and how much is known of its link.
        heap: list[tuple[float, int, int, _Reached, int]] = []
        order, closed = count(), set()

        def push(cost: float, node: int, reached: _Reached, known: int) -> None:
            loss = LOSS_COST * gates[node - fixed].loss if node >= fixed else 0.0
            heappush(heap, (cost + loss + to_go[node], next(order), node, reached, known))

        def spread(at: _Reached, on_ring: bool) -> None:
            near = self._tree.query_ball_point(_place(at.pose), self._reach)
            near += [fixed + n for n in goals.query_ball_point(_place(at.pose), self._reach)]
            for node in near:
                along_ring = on_ring and node < self._ring_size
                if node not in closed and (not along_ring or _onward(at.pose, poses[node])):
                    push(at.cost + abs(poses[node].point - at.pose.point), node, at, 0)

        for source in self._exits(now):
            spread(source, False)
        while heap:
            _, _, node, at, known = heappop(heap)
            if node in closed:
                continue
            if known == 0:
                if words := self._links.words(at.pose, poses[node]):
                    push(at.cost + min(map(_price, words)), node, at, 1)
            elif known == 1:
                if link := self._link(at, poses[node]):
                    push(at.cost + link[0], node, self._after(at, *link, poses[node]), 2)
            elif node >= fixed:
                lane, sign, along, _ = gates[node - fixed]
                return Visit(lane, sign, at.way, at.left_at, along, "transit")
            else:
                closed.add(node)
                if node in self._crossings:
                    lane, length = self._crossings[node]
                    cost = length * (CROP_COST if lane in todo else 1.0)
                    across = self._after(at, cost, (Piece(length),), poses[node + 1])
                    push(across.cost, node + 1, across, 2)
                spread(at, node < self._ring_size)
        self.trapped = len(closed) < fixed / 8
        return None

    def _ring(self, depth: float) -> Iterator[Pose]:
        """Poses both ways round every edge, this far from it."""
        area = shapely.simplify(self._room.within(depth), 0.1)
        for ring in shapely.get_rings(shapely.get_parts(area)):
            number = ceil(ring.length / (2 * self._limits.radius))
            along = (np.arange(number) + 0.5) * ring.length / number
            before, points, after = (
                shapely.get_coordinates(shapely.line_interpolate_point(ring, along + by)) @ [1, 1j]
                for by in (-0.5, 0.0, 0.5)
            )
            for way in (after - before, before - after):
                yield from map(Pose, points.tolist(), np.angle(way).tolist())

    def _gates(self, wanted: Sequence[Pass]) -> Iterator[_Gate]:
        """A trailer is given twice its length to fall in line before its work begins."""
        lead = self._limits.lead
        for lane, sign, radii in product(wanted, (1, -1), RETREATS[:5]):
            start, end = lane.span(sign, lead)
            loss = radii * self._limits.radius
            along, working = start + loss - 2 * lead, start + loss + LEAST_WORK
            if working < end and self._room.holds_straight(lane.north, sign, along, working):
                yield _Gate(lane, sign, along, loss)

    def _exits(self, now: Visit) -> Iterator[_Reached]:
        start, end = now.lane.span(now.sign, self._limits.lead)
        for radii in RETREATS:
            along = max(end - radii * self._limits.radius, start, now.arrival)
            yield _Reached(now.lane.pose(now.sign, along), LOSS_COST * (end - along), 0, (), along)

    def _after(self, at: _Reached, cost: float, pieces: Pieces, pose: Pose) -> _Reached:
        trailer = self._limits.trailer
        angle = hitch_after(pieces, at.angle, trailer) if trailer else 0.0
        return _Reached(pose, at.cost + cost, angle, at.way + pieces, at.left_at)

    def _link(self, at: _Reached, end: Pose) -> tuple[float, Pieces] | None:
        key = at.pose, end, round(20 * at.angle)
        if key not in self._drawn:
            self._drawn[key] = self._draw(at, end)
        return self._drawn[key]

    def _draw(self, at: _Reached, end: Pose) -> tuple[float, Pieces] | None:
        words = self._links.words(at.pose, end)[:WORDS_TRIED]
        for length, word in words:
            if length > words[0][0] + 4 * self._limits.radius:
                break
            pieces = self._links.pieces(word)
            line = trace(pieces, at.pose, self._limits, STEP)
            if self._room.holds_line(line, at.angle):
                north = line.point.imag
                astray = (north < self._block[0]) | (north > self._block[1])
                extra = CROP_COST * contains(self._crop, line.point) + STRAY_COST * astray
                return _price((length, word)) + length_of(pieces) * float(extra.mean()), pieces
        return None


def _price(link: tuple[float, Word]) -> float:
    length, (out, _, middle, home) = link
    return length + BEND_COST * (abs(out) + abs(middle) + abs(home))


def _onward(start: Pose, end: Pose) -> bool:
    """Whether one pose of the headland leads on to the other without turning back."""
    bearing = float(np.angle(end.point - start.point))
    return min(cos(bearing - start.yaw), cos(bearing - end.yaw)) > 0.3


def _some(passes: Sequence[Pass], apart: float) -> list[Pass]:
    """The passes of strips that lie about this far apart."""
    norths: list[float] = []
    for north in sorted({lane.north for lane in passes}):
        if not norths or north - norths[-1] >= apart:
            norths.append(north)
    return [lane for lane in passes if lane.north in norths]


def _place(pose: Pose) -> tuple[float, float]:
    return pose.point.real, pose.point.imag


def _tree(poses: Sequence[Pose]) -> KDTree:
    return KDTree(np.array([_place(pose) for pose in poses]).reshape(-1, 2))
