"""Fits a turn between two neighbouring passes."""

from math import radians
from typing import NamedTuple

import numpy as np
import shapely

from agent.geometry.spline import Points
from agent.planning.limits import Limits
from agent.planning.line import footprints, trace
from agent.planning.passes import Pass
from agent.planning.pieces import ORIGIN, Pieces, length_of
from agent.planning.room import Room
from agent.planning.turns import Choice, Turn, Turns

SLANTS = tuple(radians(angle) for angle in (0, 15, -15, 30, -30, 45, -45, 60, -60, 70, -70))
LOSS_COST = 30.0  # metres of driving that are worth one metre of a pass left unworked
STOP_COST = 4.0  # and one stop point
RETREAT_STEP = 0.25  # m
LEAST_WORK = 1.0  # m that are kept of a pass


class Visit(NamedTuple):
    """A pass, and the way onto it. Places along a pass count in the direction of travel."""

    lane: Pass
    sign: int  # 1 eastward
    way: Pieces
    left_at: float  # where the way leaves the pass before
    arrival: float
    kind: str  # of the turn; or "transit", or "start"


class _Shape(NamedTuple):
    turn: Turn
    shift: float
    hull: Points
    cost: float


class Joins:
    def __init__(self, limits: Limits, choice: Choice, width: float) -> None:
        self._limits, self._width = limits, width
        turns = Turns(limits, choice)
        self._shapes = {
            side: [_shape(turn, limits) for turn in turns.at(side * width, SLANTS)]
            for side in (1, -1)
        }
        # From the end of a pass, at a headland that is square to it.
        self.depth = limits.lead + min(
            float(shape.hull.real.max()) + max(-shape.shift - 2 * limits.lead, 0.0)
            for shape in self._shapes[1]
        )

    def onto(self, lane: Pass, now: Visit, room: Room) -> tuple[float, Visit] | None:
        """The best turn and its cost. One that has no room is drawn back into the field."""
        sign, lead = now.sign, self._limits.lead
        start, end = now.lane.span(sign, lead)
        next_start, next_end = lane.span(-sign, lead)
        best: tuple[float, Visit] | None = None
        for turn, shift, hull, cost in self._shapes[sign * (lane.strip - now.lane.strip)]:
            needed = -next_start - shift  # to begin here is to come out as the next pass starts
            latest = max(end, needed)
            earliest = max(max(start, now.arrival), -next_end - shift) + LEAST_WORK
            earliest = max(earliest, latest - 2 * self.depth - self._width)
            places = np.arange(latest, earliest, -RETREAT_STEP)
            losses = np.maximum(end - places, 0) + np.maximum(needed - places, 0)
            costs = cost + np.abs(places - end) + np.abs(places - needed) + LOSS_COST * losses
            worth = costs < (best[0] if best else np.inf)
            for tried in (slice(0, 1), slice(1, None)):  # most fit at once
                some, prices = places[tried][worth[tried]], costs[tried][worth[tried]]
                hulls = sign * (hull + some[:, None]) + 1j * now.lane.north
                fits = room.holds(hulls) if len(some) else np.zeros(0, dtype=bool)
                if not fits.any():
                    continue
                place = float(some[fits.argmax()])
                arrival = -place - shift
                out = room.holds_straight(now.lane.north, sign, min(place, end), place)
                if out and room.holds_straight(
                    lane.north, -sign, arrival, max(arrival, next_start)
                ):
                    visit = Visit(lane, -sign, turn.pieces, place, arrival, turn.kind)
                    best = float(prices[fits.argmax()]), visit
                    break
        return best


def _shape(turn: Turn, limits: Limits) -> _Shape:
    line = trace(turn.pieces, ORIGIN, limits, 0.2)
    corners = footprints(line, limits).ravel()
    hull = shapely.MultiPoint(np.column_stack([corners.real, corners.imag])).convex_hull
    outline = shapely.get_coordinates(hull.simplify(0.01)) @ np.array([1, 1j])
    return _Shape(turn, turn.shift, outline, length_of(turn.pieces) + STOP_COST * len(line.stops))
