"""Moving mode: the runs that bring a team at rest to a target.

A team that stands in line goes together, in the first shape for which there is a way: as it is to
arrive, in a column, or abreast. Otherwise its members go one at a time, and each answer moves one.
"""

from cmath import phase, rect
from collections.abc import Sequence
from itertools import groupby
from math import pi

import numpy as np
from msgspec.structs import replace

from agent.geometry.angles import wrap
from agent.geometry.route import Fence
from agent.planning.horizon.arcs import make_arcs, pose_of
from agent.planning.horizon.bounds import cross_section, leader_limits
from agent.planning.horizon.plans import (
    MOST_ARCS,
    PEER_RADIUS,
    Block,
    Mover,
    Outline,
    Part,
    Run,
    Solution,
    Track,
    Way,
)
from agent.planning.horizon.refining import Corridor, Course, refine
from agent.planning.horizon.reshaping import Change, Shape, Stance, abreast, changes, column
from agent.planning.horizon.search import CUSP_COST, Chart, End, find_way
from agent.planning.horizon.surroundings import Boxes, edges_of, gaps_to_all
from agent.planning.horizon.team import Build, Pose, Slot

IN_LINE = 0.2  # rad between a member's heading and the team's
THERE_ACROSS, THERE_ALONG, THERE_TURNED = 0.35, 1.0, 0.15  # m, m and rad from its place
TARGET_GAP = 0.3  # m round a member at its target
TRACKING = 0.3  # m of a target's radius that are left to the followers
EXACTLY = 0.05  # m
SHORTEST_LEG = 0.1  # m
_NOW = np.zeros(1)


def block_of(build: Build, pose: Pose) -> Block:
    middle = complex(*pose[:2]) + rect((build.nose_m - build.tail_m) / 2, pose[2])
    sizes = build.length_m / 2, build.half_width_m
    return Block(middle.real, middle.imag, PEER_RADIUS, pose[2], *sizes)


def find_runs(request: Way, fence: Fence) -> Solution:
    movers, slots = request.movers, tuple(mover.slot for mover in request.movers)
    stances = (Stance(complex(*pose[:2]), pose[2], slots) for pose in request.targets)
    roomy = ((index, each) for index, each in enumerate(stances) if _fits(request, each, fence))
    index, target = next(roomy, (0, None))
    if target is None:
        return Solution(id=request.id, problem="there is no room for the team at its target")
    away = [mover for mover in movers if not _is_there(mover, target)]
    runs = _together(request, target, fence) if away else []
    if runs is not None:
        return Solution(id=request.id, runs=tuple(runs), target=index, whole=True)
    for mover in sorted(away, key=lambda mover: mover.slot.behind_m) if len(movers) > 1 else ():
        if runs := _alone(request, mover, target, fence):
            return Solution(id=request.id, runs=tuple(runs), target=index, whole=len(away) == 1)
    stranded = tuple(mover.member for mover in away) if len(away) < len(movers) else ()
    return Solution(id=request.id, problem="no way to its target was found", stranded=stranded)


def _place(mover: Mover, target: Stance) -> complex:
    return target.ahead(-mover.slot.behind_m, mover.slot.left_m)


def _fits(request: Way, target: Stance, fence: Fence) -> bool:
    edges, boxes = edges_of(fence), Boxes.of_blocks(request.blocks, _NOW)
    heading = np.array([target.heading])
    return all(
        gaps_to_all(
            edges, boxes, Outline.of(mover.build), np.array([_place(mover, target)]), heading
        )
        >= TARGET_GAP
        for mover in request.movers
    )


def _is_there(mover: Mover, target: Stance) -> bool:
    off = (complex(*mover.pose[:2]) - _place(mover, target)) * rect(1.0, -target.heading)
    turned = abs(wrap(mover.pose[2] - target.heading))
    return abs(off.real) < THERE_ALONG and abs(off.imag) < THERE_ACROSS and turned < THERE_TURNED


def _stance_of(movers: Sequence[Mover]) -> Stance | None:
    heading = phase(sum(rect(1.0, mover.pose[2]) for mover in movers))
    if any(abs(wrap(mover.pose[2] - heading)) > IN_LINE for mover in movers):
        return None
    first = complex(*movers[0].pose[:2])
    seen = [(complex(*mover.pose[:2]) - first) * rect(1.0, -heading) for mover in movers]
    head = max(each.real for each in seen)
    shape = tuple(Slot(head - each.real, each.imag) for each in seen)
    return Stance(first + rect(head, heading), heading, shape)


def _together(request: Way, target: Stance, fence: Fence) -> list[Run] | None:
    movers, stance = request.movers, _stance_of(request.movers)
    if stance is None:
        return None
    foremost = min(slot.behind_m for slot in target.shape)
    middle = float(np.mean([slot.left_m for slot in target.shape]))
    kept = tuple(Slot(slot.behind_m - foremost, slot.left_m - middle) for slot in target.shape)
    shapes = [kept]
    if len(movers) > 1:
        # Abreast a team is shortest, which is what counts in turning round where it stands.
        near = abs(target.point - stance.point) < 3 * target.train + 20.0
        about_turn = near and abs(wrap(target.heading - stance.heading)) > 2 * pi / 3
        shapes.insert(0 if about_turn else 1, abreast(movers))
        shapes.insert(1, column(movers))
    chart = Chart(fence, request.blocks, [stance.point, target.point])
    for shape in dict.fromkeys(shapes):
        runs = _in_shape(request, stance, target, shape, chart, fence)
        if runs is not None:
            return runs
    return None


def _alone(request: Way, mover: Mover, target: Stance, fence: Fence) -> list[Run] | None:
    others = tuple(block_of(each.build, each.pose) for each in request.movers if each is not mover)
    alone = Way(
        id=request.id,
        movers=(Mover(mover.member, mover.build, mover.pose, Slot(0.0, 0.0)),),
        targets=(),
        radius_m=0.0,
        speed_m_s=request.speed_m_s,
        blocks=request.blocks + others,
    )
    place = Stance(_place(mover, target), target.heading, (Slot(0.0, 0.0),))
    return _together(alone, place, fence) if _fits(alone, place, fence) else None


def _in_shape(
    request: Way, stance: Stance, target: Stance, shape: Shape, chart: Chart, fence: Fence
) -> list[Run] | None:
    movers, edges, boxes = request.movers, edges_of(fence), Boxes.of_blocks(request.blocks, _NOW)
    builds, lefts = [mover.build for mover in movers], [slot.left_m for slot in shape]
    limits, reverse = leader_limits(builds, lefts), leader_limits(builds, lefts, -1)
    outline, train = cross_section(builds, lefts), max(slot.behind_m for slot in shape)
    whole = replace(outline, back=outline.back + train)  # each member passes the others' places

    def roomy(found: list[Change]) -> list[Change]:
        poses = ((np.array([c.closed.point]), np.array([c.closed.heading])) for c in found)
        gaps = [gaps_to_all(edges, boxes, whole, *pose)[0] for pose in poses]
        return [change for change, gap in zip(found, gaps, strict=True) if gap > 0 or not train]

    closings = roomy(changes(movers, stance, shape, False, edges, boxes))
    spreadings = closings and roomy(changes(movers, target, shape, True, edges, boxes))
    if not spreadings:
        return None
    starts = [_end(change, way, way < 0) for change in closings for way in (1, -1)]
    goals = [_end(change, way, way > 0) for change in spreadings for way in (1, -1)]
    rough = find_way(chart, outline, limits, train, starts, goals)
    if rough is None:
        return None
    closing, spreading, start = (
        closings[rough.start // 2],
        spreadings[rough.goal // 2],
        starts[rough.start],
    )
    corridor = Corridor(edges, boxes, outline, train, limits, reverse, request.speed_m_s)
    radius = EXACTLY if spreading.run else max(request.radius_m - TRACKING, EXACTLY)
    course = refine(start.point, start.heading, rough.pieces, corridor, radius)
    if course is None:
        return None
    legs = _legs(course, movers, shape, start.direction, goals[rough.goal].direction, corridor)
    runs = [run for run in (closing.run, *legs, spreading.run) if run]
    return runs if sum(len(run.track.arcs) + len(run.parts) for run in runs) <= MOST_ARCS else None


def _end(change: Change, direction: int, at_rear: bool) -> End:
    """A leg begins at the virtual leader that leads it, and ends at the one that follows."""
    closed = change.closed
    point = closed.ahead(-closed.train if at_rear else 0.0)
    return End(point, closed.heading, direction, change.cost + CUSP_COST * bool(change.run))


def _legs(
    course: Course, movers: Sequence[Mover], shape: Shape, first: int, last: int, corridor: Corridor
) -> list[Run]:
    """One run for each direction in turn. The team starts and ends each on a straight line."""
    points, headings = course.poses(np.array([0.0, 1.0]))
    points = np.append(course.point, points[:, 1])
    headings = np.append(course.heading, headings[:, 1])
    ways = np.where(course.lengths > 0, 1, -1).tolist()
    legs = [(way, list(steps)) for way, steps in groupby(range(len(ways)), ways.__getitem__)]
    spans = [(way, steps[0], steps[-1] + 1) for way, steps in legs]
    if not spans or spans[0][0] != first:  # a leg of nothing but running on
        spans.insert(0, (first, 0, 0))
    if spans[-1][0] != last:
        spans.append((last, len(ways), len(ways)))
    runs, train = [], corridor.train
    for way, begin, end in spans:
        lengths = np.concatenate([[train], np.abs(course.lengths[begin:end]), [train]])
        total = float(lengths.sum())
        if total - train < SHORTEST_LEG:
            continue
        bends = way * np.concatenate([[0.0], course.curvatures[begin:end], [0.0]])
        heading = headings[begin] + pi * (way < 0)
        start = pose_of(points[begin] - rect(train, heading), heading)
        speeds = corridor.speeds(way * np.ones(len(bends)), way * bends)
        parts = []
        for mover, slot in zip(movers, shape, strict=True):
            behind = slot.behind_m if way > 0 else train - slot.behind_m
            parts.append(
                Part(mover.member, train - behind, total - behind, behind, way * slot.left_m)
            )
        track = Track(start, 0.0, make_arcs(lengths, bends, speeds))
        runs.append(Run(1 if way > 0 else -1, track, tuple(parts)))
    return runs
