"""Plans changes of formation along a straight line: closing a team up, and spreading it out.

Closing up, each member first shifts sideways while the others are still ahead or behind, and only
then draws level. Spreading out is the same, backwards in time.
"""

from cmath import rect
from collections.abc import Sequence
from itertools import combinations, pairwise
from math import hypot, pi, sqrt
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from agent.planning.horizon.arcs import arcs_of, make_arcs, pose_of
from agent.planning.horizon.distance_field import BoundaryDistance, RoundedBoxes, gaps_to_all
from agent.planning.horizon.leader_limits import CURVATURE_SHARE
from agent.schema.solver import (
    ArcTrack,
    Manoeuvre,
    ManoeuvreMember,
    ManoeuvreRequest,
    MemberPart,
    Rectangle,
)
from agent.schema.vehicles import SweepSlot, min_gap_m

SIDE_GAP_M = 0.6  # between members abreast, beyond what a nose swings out
SHIFT_CURVATURE_SHARE = 0.6  # of the sharpest curvature
MIN_GAP_M, MIN_MEMBER_GAP_M = 0.3, 0.5  # to anything else, and between members
SAME_ACROSS_M, SAME_ALONG_M = 0.2, 0.8  # that the followers make good by themselves
SPEED_SHARE = 0.8  # of the slowest member's top speed in reverse
MIN_RAMP_M = 0.5
CHECK_SPACING_M = 0.5
GAP_TOLERANCE_M = 0.05  # that a member which starts too near may still lose,
TOUCHING_M = 0.05  # down to this

SlotLayout = tuple[SweepSlot, ...]


class TeamPose(NamedTuple):
    """A team on a straight line."""

    point: complex  # of its front virtual leader
    heading: float
    shape: SlotLayout

    @property
    def length(self) -> float:
        return max(slot.behind_m for slot in self.shape)

    def ahead(self, along: float, left: float = 0.0) -> complex:
        return self.point + complex(along, left) * rect(1.0, self.heading)


class ShapeTransition(NamedTuple):
    closed: TeamPose
    manoeuvre: Manoeuvre | None  # None if there is nothing to change
    cost: float  # in metres


def abreast(members: Sequence[ManoeuvreMember]) -> SlotLayout:
    """Return slots side by side, with room for an inner member's nose to swing out in a turn."""
    order = sorted(range(len(members)), key=lambda index: members[index].slot.left_m)
    lefts = {order[0]: 0.0}
    for right, left in pairwise(order):
        pair = members[right].build, members[left].build
        flanks = [1 / (CURVATURE_SHARE * v.max_curvature) + v.half_width_m for v in pair]
        swing = max(hypot(flank, v.nose_m) - flank for flank, v in zip(flanks, pair, strict=True))
        lefts[left] = lefts[right] + sum(v.half_width_m for v in pair) + swing + SIDE_GAP_M
    middle = lefts[order[-1]] / 2
    return tuple(SweepSlot(0.0, lefts[index] - middle) for index in range(len(members)))


def column(members: Sequence[ManoeuvreMember]) -> SlotLayout:
    """Return slots one behind another, at the least safe gaps."""
    order = sorted(range(len(members)), key=lambda index: members[index].slot.behind_m)
    behind = {order[0]: 0.0}
    for first, second in pairwise(order):
        behind[second] = behind[first] + min_gap_m(members[first].build, members[second].build)
    return tuple(SweepSlot(behind[index], 0.0) for index in range(len(members)))


def clear_transitions(
    members: Sequence[ManoeuvreMember],
    team: TeamPose,
    shape: SlotLayout,
    spreading: bool,
    edges: BoundaryDistance,
    boxes: RoundedBoxes,
) -> list[ShapeTransition]:
    """Return the clear transitions from `team` into `shape`; or, `spreading`, the other way."""
    across = [old.left_m - new.left_m for old, new in zip(team.shape, shape, strict=True)]
    along = [old.behind_m - new.behind_m for old, new in zip(team.shape, shape, strict=True)]
    middle = (max(across) + min(across)) / 2
    if np.ptp(across) < 2 * SAME_ACROSS_M and np.ptp(along) < SAME_ALONG_M:
        closed = TeamPose(team.ahead(-float(np.mean(along)), middle), team.heading, shape)
        return [ShapeTransition(closed, None, 0.0)]
    found = []
    for left in sorted({round(each, 2) for each in (middle, min(across), max(across))}):
        for direction in (1, -1):
            transition = _transition(members, team, shape, left, direction, spreading)
            if transition.manoeuvre and is_clear(transition.manoeuvre, members, edges, boxes):
                found.append(transition)
    return found


def merge_into_lanes(
    request: ManoeuvreRequest, target: TeamPose, edges: BoundaryDistance, boxes: RoundedBoxes
) -> Manoeuvre | None:
    """Return one manoeuvre in which all members, which face as the target does, change lanes.

    Forward it ends at the target. In reverse it may end up to `run_in_m` before that, if the way on
    is clear. The members shift sideways before they draw into their rows, or else afterwards.
    """
    members, slots = request.movers, target.shape
    places = [(complex(*m.pose[:2]) - target.point) * rect(1.0, -target.heading) for m in members]
    shifts = [slot.left_m - place.imag for slot, place in zip(slots, places, strict=True)]
    ramps = _ramps(members, shifts)
    # Where the leader would be along the target's line, if each member were in its row.
    heads = np.array(
        [place.real + slot.behind_m for slot, place in zip(slots, places, strict=True)]
    )

    def drive(
        starts: Sequence[complex], head: float, direction: int, shift_last: bool
    ) -> Manoeuvre:
        """Return the drive from `starts` into the slots behind a leader at `head`."""
        froms = [direction * start.real for start in starts]
        tos = [direction * (head - slot.behind_m) for slot in slots]
        leading, parts = tos if shift_last else froms, []
        for index, (member, start) in enumerate(zip(members, starts, strict=True)):
            stretch, ramp = (froms[index], tos[index]), ramps[index]
            across = direction * start.imag, direction * (slots[index].left_m - start.imag)
            shift_from = stretch[1] - ramp if shift_last else stretch[0]
            behind = max(leading) - leading[index]
            parts.append(MemberPart(member.member, *stretch, behind, *across, shift_from, ramp))
        forward = min(request.speed_m_s, *(SPEED_SHARE * m.build.max_speed_m_s for m in members))
        speed = forward if direction > 0 else _reversing_speed(members)
        return _along_line(target, direction, parts, speed)

    back = min(float((heads - ramps).min()), 0.0)  # to which all must reverse to change lanes
    lined_up = [complex(back - slot.behind_m, slot.left_m) for slot in slots]
    ways = [(0.0, 1)] * bool((heads + ramps).max() <= 0)
    if back > -SAME_ACROSS_M or (
        back > -request.run_in_m and is_clear(drive(lined_up, 0.0, 1, True), members, edges, boxes)
    ):
        ways.append((back, -1))
    tried = (drive(places, *way, shift_last) for way in ways for shift_last in (False, True))
    return next((each for each in tried if is_clear(each, members, edges, boxes)), None)


def _transition(
    members: Sequence[ManoeuvreMember],
    team: TeamPose,
    shape: SlotLayout,
    left: float,
    towards: int,
    spreading: bool,
) -> ShapeTransition:
    """Plan one transition. The closed team lies in the direction `towards` from `team`.

    Distances are measured ahead of `team`.
    """
    shifts = [new.left_m + left - old.left_m for old, new in zip(team.shape, shape, strict=True)]
    ramps = _ramps(members, shifts)
    opens = [-slot.behind_m for slot in team.shape]
    head = towards * max(
        towards * (place + slot.behind_m) + ramp
        for place, slot, ramp in zip(opens, shape, ramps, strict=True)
    )
    closes = [head - slot.behind_m for slot in shape]
    direction = -towards if spreading else towards
    foremost = max(direction * place for place in opens)
    parts = []
    for index, member in enumerate(members):
        opened, closed = direction * opens[index], direction * closes[index]
        offset, shift = direction * team.shape[index].left_m, direction * shifts[index]
        ramp, behind = ramps[index], foremost - opened
        if spreading:
            place = closed, opened, behind, offset + shift, -shift, opened - ramp
        else:
            place = opened, closed, behind, offset, shift, opened
        parts.append(MemberPart(member.member, *place, ramp))
    manoeuvre = _along_line(team, direction, parts, _reversing_speed(members))
    closed_team = TeamPose(team.ahead(head, left), team.heading, shape)
    length = max(part.to_m for part in parts) - manoeuvre.track.first_m
    return ShapeTransition(closed_team, manoeuvre, length)


def _ramps(members: Sequence[ManoeuvreMember], shifts: Sequence[float]) -> list[float]:
    return [
        ramp_length(shift, SHIFT_CURVATURE_SHARE * member.build.max_curvature)
        for shift, member in zip(shifts, members, strict=True)
    ]


def _reversing_speed(members: Sequence[ManoeuvreMember]) -> float:
    return min(SPEED_SHARE * member.build.max_reverse_speed_m_s for member in members)


def _along_line(
    team: TeamPose, direction: int, parts: Sequence[MemberPart], speed: float
) -> Manoeuvre:
    """Return the manoeuvre of these parts along the team's line, measured from its point."""
    first, last = min(part.from_m for part in parts), max(part.to_m for part in parts)
    line = make_arcs(np.array([last - first]), np.zeros(1), np.array([speed]))
    start = pose_of(team.ahead(direction * first), team.heading + pi * (direction < 0))
    return Manoeuvre(1 if direction > 0 else -1, ArcTrack(start, first, line), tuple(parts))


def ramp_length(shift: float, curvature: float) -> float:
    """Return the length of half a cosine wave that shifts this far within this curvature."""
    return max(pi * sqrt(abs(shift) / (2 * curvature)), MIN_RAMP_M)


def is_clear(
    manoeuvre: Manoeuvre,
    members: Sequence[ManoeuvreMember],
    edges: BoundaryDistance,
    boxes: RoundedBoxes,
) -> bool:
    """Return whether all keep clear of obstacles and each other, or no nearer than at first."""
    arcs, first = arcs_of(manoeuvre.track), manoeuvre.first_m
    last = max(part.to_m + part.behind_m for part in manoeuvre.parts)
    leader = np.linspace(first, last, int((last - first) / CHECK_SPACING_M) + 2)
    driven = []
    for part, member in zip(manoeuvre.parts, members, strict=True):
        poses = arcs.member_poses(part, np.clip(leader - part.behind_m, part.from_m, part.to_m))
        driven.append((Rectangle.of(member.build, manoeuvre.direction), *poses))
        gaps = gaps_to_all(edges, boxes, *driven[-1])
        if _too_near(gaps, MIN_GAP_M) or gaps[-1] < MIN_GAP_M:
            return False
    apart = (RoundedBoxes.of_outline(*a, 0.0).gaps(*b) for a, b in combinations(driven, 2))
    return not any(_too_near(gaps, MIN_MEMBER_GAP_M) for gaps in apart)


def _too_near(gaps: Array, needed: float) -> bool:
    return bool(gaps.min() < max(min(needed, gaps[0] - GAP_TOLERANCE_M), TOUCHING_M))
