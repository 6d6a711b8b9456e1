"""Closing a team up, and spreading it out again, along a straight line.

Closing up, each member first shifts sideways while the others are still ahead or behind, and only
then draws level. Spreading out is the same, backwards in time.
"""

from cmath import rect
from collections.abc import Sequence
from itertools import combinations, pairwise
from math import hypot, pi, sqrt
from typing import NamedTuple

import numpy as np

from agent.planning.horizon.arcs import arcs_of, make_arcs, pose_of
from agent.planning.horizon.bounds import CURVATURE_SHARE
from agent.planning.horizon.plans import Mover, Outline, Part, Run, Track
from agent.planning.horizon.surroundings import Boxes, Edges, gaps_to_all
from agent.planning.horizon.team import Slot, least_gap

SIDE_GAP = 0.6  # m between members abreast, beyond what a nose swings out
SHIFT_BEND = 0.6  # of the sharpest curvature
LEAST_GAP, LEAST_APART = 0.3, 0.5  # m to anything else, and between members
SAME_ACROSS, SAME_ALONG = 0.2, 0.8  # m that the followers make good by themselves

Shape = tuple[Slot, ...]


class Stance(NamedTuple):
    """A team on a straight line."""

    point: complex  # of its front virtual leader
    heading: float
    shape: Shape

    @property
    def train(self) -> float:
        return max(slot.behind_m for slot in self.shape)

    def ahead(self, along: float, left: float = 0.0) -> complex:
        return self.point + complex(along, left) * rect(1.0, self.heading)


class Change(NamedTuple):
    closed: Stance
    run: Run | None  # None if there is nothing to change
    cost: float  # in metres


def abreast(movers: Sequence[Mover]) -> Shape:
    """In a turn an inner member's nose swings towards the lane of the next."""
    order = sorted(range(len(movers)), key=lambda index: movers[index].slot.left_m)
    lefts = {order[0]: 0.0}
    for right, left in pairwise(order):
        pair = movers[right].build, movers[left].build
        flanks = [1 / (CURVATURE_SHARE * b.max_curvature) + b.half_width_m for b in pair]
        swing = max(hypot(flank, b.nose_m) - flank for flank, b in zip(flanks, pair, strict=True))
        lefts[left] = lefts[right] + sum(b.half_width_m for b in pair) + swing + SIDE_GAP
    return tuple(Slot(0.0, lefts[index] - lefts[order[-1]] / 2) for index in range(len(movers)))


def column(movers: Sequence[Mover]) -> Shape:
    order = sorted(range(len(movers)), key=lambda index: movers[index].slot.behind_m)
    behind = {order[0]: 0.0}
    for first, second in pairwise(order):
        behind[second] = behind[first] + least_gap(movers[first].build, movers[second].build)
    return tuple(Slot(behind[index], 0.0) for index in range(len(movers)))


def changes(
    movers: Sequence[Mover],
    stance: Stance,
    shape: Shape,
    spreading: bool,
    edges: Edges,
    boxes: Boxes,
) -> list[Change]:
    """The clear ways from `stance` into `shape`; or, `spreading`, from `shape` into `stance`."""
    across = [old.left_m - new.left_m for old, new in zip(stance.shape, shape, strict=True)]
    along = [old.behind_m - new.behind_m for old, new in zip(stance.shape, shape, strict=True)]
    middle = (max(across) + min(across)) / 2
    if np.ptp(across) < 2 * SAME_ACROSS and np.ptp(along) < SAME_ALONG:
        closed = Stance(stance.ahead(-float(np.mean(along)), middle), stance.heading, shape)
        return [Change(closed, None, 0.0)]
    found = []
    for left in sorted({round(each, 2) for each in (middle, min(across), max(across))}):
        for direction in (1, -1):
            change = _change(movers, stance, shape, left, direction, spreading)
            if change.run and is_clear(change.run, movers, edges, boxes):
                found.append(change)
    return found


def _change(
    movers: Sequence[Mover], stance: Stance, shape: Shape, left: float, way: int, spreading: bool
) -> Change:
    """`way` is the direction from `stance` to the closed team. Places are ahead of `stance`."""
    shifts = [new.left_m + left - old.left_m for old, new in zip(stance.shape, shape, strict=True)]
    ramps = [
        ramp_length(shift, SHIFT_BEND * mover.build.max_curvature)
        for shift, mover in zip(shifts, movers, strict=True)
    ]
    opens = [-slot.behind_m for slot in stance.shape]
    head = way * max(
        way * (place + slot.behind_m) + ramp
        for place, slot, ramp in zip(opens, shape, ramps, strict=True)
    )
    closes = [head - slot.behind_m for slot in shape]
    direction = -way if spreading else way
    foremost = max(direction * place for place in opens)
    parts = []
    for index, mover in enumerate(movers):
        opened, closed = direction * opens[index], direction * closes[index]
        offset, shift = direction * stance.shape[index].left_m, direction * shifts[index]
        ramp, behind = ramps[index], foremost - opened
        if spreading:
            place = closed, opened, behind, offset + shift, -shift, opened - ramp
        else:
            place = opened, closed, behind, offset, shift, opened
        parts.append(Part(mover.member, *place, ramp))
    first, last = min(part.from_m for part in parts), max(part.to_m for part in parts)
    builds = [mover.build for mover in movers]
    speed = min(0.8 * b.max_reverse_speed_m_s for b in builds)
    line = make_arcs(np.array([last - first]), np.zeros(1), np.array([speed]))
    start = pose_of(stance.ahead(direction * first), stance.heading + pi * (direction < 0))
    run = Run(1 if direction > 0 else -1, Track(start, first, line), tuple(parts))
    return Change(Stance(stance.ahead(head, left), stance.heading, shape), run, last - first)


def ramp_length(shift: float, curvature: float) -> float:
    """Of half a cosine wave that shifts a lane this far, and bends no more than this."""
    return max(pi * sqrt(abs(shift) / (2 * curvature)), 0.5)


def is_clear(run: Run, movers: Sequence[Mover], edges: Edges, boxes: Boxes) -> bool:
    """Of the surroundings and of each other, or at least no nearer than at the run's ends."""
    arcs, last = arcs_of(run.track), max(part.to_m + part.behind_m for part in run.parts)
    leader = np.linspace(run.first_m, last, int((last - run.first_m) / 0.5) + 2)
    driven = []
    for part, mover in zip(run.parts, movers, strict=True):
        poses = arcs.lane(part, np.clip(leader - part.behind_m, part.from_m, part.to_m))
        driven.append((Outline.of(mover.build, run.direction), *poses))
        gaps = gaps_to_all(edges, boxes, *driven[-1])
        if gaps.min() < max(min(LEAST_GAP, gaps[0] - 0.05), 0.05) or gaps[-1] < LEAST_GAP:
            return False
    for one, other in combinations(driven, 2):
        gaps = Boxes.of_outline(*one, 0.0).gaps(*other)
        if gaps.min() < max(min(LEAST_APART, gaps[0] - 0.05), 0.05):
            return False
    return True
