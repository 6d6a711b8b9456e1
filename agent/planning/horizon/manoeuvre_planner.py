"""Plans the manoeuvres that bring a team at rest to a target (the paper's moving mode).

A team that faces as its target does changes lanes, all at once. Else one that stands in line goes
together, in the first shape for which there is a path: as it is to arrive, in a column, or abreast.
Otherwise its members go one at a time, and each answer moves one.
"""

from cmath import phase, rect
from collections.abc import Sequence
from itertools import groupby
from math import pi

import numpy as np
from msgspec.structs import replace

from agent.geometry.arrays import wrap
from agent.planning.horizon import distance_field, hybrid_astar, shape_change, trajectory_optimizer
from agent.planning.horizon.arcs import make_arcs, pose_of
from agent.planning.horizon.distance_field import RoundedBoxes, boundary_distance, gaps_to_all
from agent.planning.horizon.leader_limits import leader_limits, team_outline
from agent.planning.horizon.shape_change import ShapeTransition, SlotLayout, TeamPose
from agent.planning.horizon.trajectory_optimizer import ArcTrajectory, TrajectoryConstraints
from agent.schema.route import Fence
from agent.schema.solver import (
    MAX_ARCS,
    PEER_RADIUS_M,
    ArcTrack,
    Manoeuvre,
    ManoeuvreMember,
    ManoeuvreRequest,
    MemberPart,
    ObstacleBox,
    Rectangle,
    Solution,
)
from agent.schema.vehicles import Pose, SweepSlot, VehicleSpec

ALIGNED_RAD = 0.2  # between a member's heading and the team's
ARRIVED_ACROSS_M, ARRIVED_ALONG_M, ARRIVED_HEADING_RAD = 0.35, 1.0, 0.15  # from its slot
ABOUT_TURN_RAD = 2 * pi / 3  # a turn of more than this to a near target is made on the spot
NEAR_TEAM_LENGTHS, NEAR_MARGIN_M = 3, 20.0  # a target within their sum is near
TARGET_GAP_M = 0.3  # round a member at its target
TRACKING_ALLOWANCE_M = 0.3  # of a target's radius that are left to the followers
MIN_GOAL_RADIUS_M = 0.05
MIN_LEG_M = 0.1
_NOW = np.zeros(1)


def obstacle_box_of(vehicle: VehicleSpec, pose: Pose) -> ObstacleBox:
    middle = complex(*pose[:2]) + rect((vehicle.nose_m - vehicle.tail_m) / 2, pose[2])
    sizes = vehicle.length_m / 2, vehicle.half_width_m
    return ObstacleBox(middle.real, middle.imag, PEER_RADIUS_M, pose[2], *sizes)


def plan_manoeuvres(request: ManoeuvreRequest, fence: Fence, coarse: bool = False) -> Solution:
    """Plan to the first target that has room: for the whole team, or else for one member.

    A `coarse` plan is not optimised. It needs no CasADi, and tells if there is a way and how long.
    """
    if (found := _first_target_with_room(request, fence)) is None:
        return Solution(id=request.id, problem="there is no room for the team at its target")
    index, target, request = found
    members = request.movers
    away = [member for member in members if not _has_arrived(member, target)]
    if away and (merge := _merge(request, target, fence)):
        return Solution(id=request.id, runs=(merge,), target=index, whole=True)
    manoeuvres = _plan_together(request, target, fence, coarse) if away else []
    if manoeuvres is not None:
        return Solution(id=request.id, runs=tuple(manoeuvres), target=index, whole=True)
    for member in sorted(away, key=lambda each: each.slot.behind_m) if len(members) > 1 else ():
        if manoeuvres := _plan_alone(request, member, target, fence, coarse):
            whole = len(away) == 1
            return Solution(id=request.id, runs=tuple(manoeuvres), target=index, whole=whole)
    stranded = tuple(member.member for member in away) if len(away) < len(members) else ()
    return Solution(id=request.id, problem="no way to its target was found", stranded=stranded)


def _first_target_with_room(
    request: ManoeuvreRequest, fence: Fence
) -> tuple[int, TeamPose, ManoeuvreRequest] | None:
    """Return its index, the team there, and the request with the slots that it has there."""
    for index, pose in enumerate(request.targets):
        if request.layouts:
            placed = zip(request.movers, request.layouts[index], strict=True)
            request = replace(request, movers=tuple(replace(m, slot=slot) for m, slot in placed))
        target = TeamPose(complex(*pose[:2]), pose[2], tuple(m.slot for m in request.movers))
        if _fits(request, target, fence):
            return index, target, request
    return None


def _slot_position(member: ManoeuvreMember, target: TeamPose) -> complex:
    return target.ahead(-member.slot.behind_m, member.slot.left_m)


def _fits(request: ManoeuvreRequest, target: TeamPose, fence: Fence) -> bool:
    edges, boxes = boundary_distance(fence), RoundedBoxes.of_obstacles(request.blocks, _NOW)
    heading = np.array([target.heading])
    placed = (
        (Rectangle.of(member.build), np.array([_slot_position(member, target)]), heading)
        for member in request.movers
    )
    return all(gaps_to_all(edges, boxes, *each) >= TARGET_GAP_M for each in placed)


def _has_arrived(member: ManoeuvreMember, target: TeamPose) -> bool:
    off = (complex(*member.pose[:2]) - _slot_position(member, target)) * rect(1.0, -target.heading)
    turned = abs(wrap(member.pose[2] - target.heading))
    near = abs(off.real) < ARRIVED_ALONG_M and abs(off.imag) < ARRIVED_ACROSS_M
    return near and turned < ARRIVED_HEADING_RAD


def _team_pose_of(members: Sequence[ManoeuvreMember]) -> TeamPose | None:
    """Return where and in what shape the team stands, or None if its headings differ."""
    heading = phase(sum(rect(1.0, member.pose[2]) for member in members))
    if any(abs(wrap(member.pose[2] - heading)) > ALIGNED_RAD for member in members):
        return None
    first = complex(*members[0].pose[:2])
    relative = [(complex(*member.pose[:2]) - first) * rect(1.0, -heading) for member in members]
    head = max(each.real for each in relative)
    shape = tuple(SweepSlot(head - each.real, each.imag) for each in relative)
    return TeamPose(first + rect(head, heading), heading, shape)


def _merge(request: ManoeuvreRequest, target: TeamPose, fence: Fence) -> Manoeuvre | None:
    if any(abs(wrap(each.pose[2] - target.heading)) > ALIGNED_RAD for each in request.movers):
        return None
    edges, boxes = boundary_distance(fence), RoundedBoxes.of_obstacles(request.blocks, _NOW)
    return shape_change.merge_into_lanes(request, target, edges, boxes)


def _plan_together(
    request: ManoeuvreRequest, target: TeamPose, fence: Fence, coarse: bool
) -> list[Manoeuvre] | None:
    members, team = request.movers, _team_pose_of(request.movers)
    if team is None:
        return None
    foremost = min(slot.behind_m for slot in target.shape)
    middle = float(np.mean([slot.left_m for slot in target.shape]))
    kept = tuple(SweepSlot(slot.behind_m - foremost, slot.left_m - middle) for slot in target.shape)
    shapes = [kept]
    if len(members) > 1:
        # Abreast a team is shortest, which is what counts in turning round where it stands.
        near = abs(target.point - team.point) < NEAR_TEAM_LENGTHS * target.length + NEAR_MARGIN_M
        about_turn = near and abs(wrap(target.heading - team.heading)) > ABOUT_TURN_RAD
        shapes.insert(0 if about_turn else 1, shape_change.abreast(members))
        shapes.insert(1, shape_change.column(members))
    grid = distance_field.DistanceGrid(fence, request.blocks, [team.point, target.point])
    for shape in dict.fromkeys(shapes):
        manoeuvres = _plan_in_shape(request, team, target, shape, grid, fence, coarse)
        if manoeuvres is not None:
            return manoeuvres
    return None


def _plan_alone(
    request: ManoeuvreRequest, member: ManoeuvreMember, target: TeamPose, fence: Fence, coarse: bool
) -> list[Manoeuvre] | None:
    others = [obstacle_box_of(m.build, m.pose) for m in request.movers if m is not member]
    blocks, slot = (*request.blocks, *others), SweepSlot(0.0, 0.0)
    movers = (replace(member, slot=slot),)
    alone = replace(request, movers=movers, targets=(), radius_m=0.0, blocks=blocks)
    place = TeamPose(_slot_position(member, target), target.heading, (slot,))
    return _plan_together(alone, place, fence, coarse) if _fits(alone, place, fence) else None


def _plan_in_shape(
    request: ManoeuvreRequest,
    team: TeamPose,
    target: TeamPose,
    shape: SlotLayout,
    grid: distance_field.DistanceGrid,
    fence: Fence,
    coarse: bool,
) -> list[Manoeuvre] | None:
    """Close up into `shape`, search by hybrid A*, optimise the trajectory, and spread out."""
    members, edges = request.movers, boundary_distance(fence)
    boxes = RoundedBoxes.of_obstacles(request.blocks, _NOW)
    vehicles, lefts = [member.build for member in members], [slot.left_m for slot in shape]
    limits, reverse = leader_limits(vehicles, lefts), leader_limits(vehicles, lefts, -1)
    outline, length = team_outline(vehicles, lefts), max(slot.behind_m for slot in shape)
    whole = replace(outline, back=outline.back + length)  # each member passes the others' slots

    def transitions(pose: TeamPose, spreading: bool) -> list[ShapeTransition]:
        found = shape_change.clear_transitions(members, pose, shape, spreading, edges, boxes)
        poses = ((np.array([t.closed.point]), np.array([t.closed.heading])) for t in found)
        gaps = [gaps_to_all(edges, boxes, whole, *each)[0] for each in poses]
        return [each for each, gap in zip(found, gaps, strict=True) if gap > 0 or not length]

    closings = transitions(team, False)
    spreadings = closings and transitions(target, True)
    if not spreadings:
        return None
    starts = [_endpoint(each, sign, sign < 0) for each in closings for sign in (1, -1)]
    goals = [_endpoint(each, sign, sign > 0) for each in spreadings for sign in (1, -1)]
    path = hybrid_astar.search_path(grid, outline, limits, length, starts, goals)
    if path is None:
        return None
    start, goal = starts[path.start], goals[path.goal]
    closing, spreading = closings[path.start // 2], spreadings[path.goal // 2]
    speed = request.speed_m_s
    constraints = TrajectoryConstraints(edges, boxes, outline, length, limits, reverse, speed)
    radius = 0.0 if spreading.manoeuvre else request.radius_m - TRACKING_ALLOWANCE_M
    trajectory = trajectory_optimizer.optimize_trajectory(
        start.point,
        start.heading,
        path.pieces,
        constraints,
        max(radius, MIN_GOAL_RADIUS_M),
        0 if coarse else trajectory_optimizer.MAX_LINEARISATIONS,
    )
    if trajectory is None:
        return None
    legs = _legs(trajectory, members, shape, start.direction, goal.direction, constraints)
    manoeuvres = [each for each in (closing.manoeuvre, *legs, spreading.manoeuvre) if each]
    size = sum(len(each.track.arcs) + len(each.parts) for each in manoeuvres)
    return manoeuvres if size <= MAX_ARCS else None


def _endpoint(change: ShapeTransition, sign: int, at_rear: bool) -> hybrid_astar.SearchEndpoint:
    """Return a leg's start, at the virtual leader that leads it, or its goal, at the other."""
    closed = change.closed
    point = closed.ahead(-closed.length if at_rear else 0.0)
    cost = change.cost + hybrid_astar.CUSP_COST_M * bool(change.manoeuvre)
    return hybrid_astar.SearchEndpoint(point, closed.heading, sign, cost)


def _legs(
    trajectory: ArcTrajectory,
    members: Sequence[ManoeuvreMember],
    shape: SlotLayout,
    first: int,
    last: int,
    constraints: TrajectoryConstraints,
) -> list[Manoeuvre]:
    """Return a manoeuvre for each direction in turn. Each starts and ends on a straight line."""
    points, headings = trajectory.poses(np.array([0.0, 1.0]))
    points = np.append(trajectory.point, points[:, 1])
    headings = np.append(trajectory.heading, headings[:, 1])
    directions = np.where(trajectory.lengths > 0, 1, -1).tolist()
    groups = groupby(range(len(directions)), directions.__getitem__)
    legs = [(direction, list(steps)) for direction, steps in groups]
    spans = [(direction, steps[0], steps[-1] + 1) for direction, steps in legs]
    if not spans or spans[0][0] != first:  # a leg of nothing but running on
        spans.insert(0, (first, 0, 0))
    if spans[-1][0] != last:
        spans.append((last, len(directions), len(directions)))
    manoeuvres, team_length = [], constraints.team_length
    for direction, begin, end in spans:
        driven = np.abs(trajectory.lengths[begin:end])
        lengths = np.concatenate([[team_length], driven, [team_length]])
        total = float(lengths.sum())
        if total - team_length < MIN_LEG_M:
            continue
        curvatures = direction * np.concatenate([[0.0], trajectory.curvatures[begin:end], [0.0]])
        heading = headings[begin] + pi * (direction < 0)
        start = pose_of(points[begin] - rect(team_length, heading), heading)
        speeds = constraints.speeds(direction * np.ones(len(curvatures)), direction * curvatures)
        parts = []
        for member, slot in zip(members, shape, strict=True):
            behind = slot.behind_m if direction > 0 else team_length - slot.behind_m
            stretch = team_length - behind, total - behind
            parts.append(MemberPart(member.member, *stretch, behind, direction * slot.left_m))
        track = ArcTrack(start, 0.0, make_arcs(lengths, curvatures, speeds))
        manoeuvres.append(Manoeuvre(1 if direction > 0 else -1, track, tuple(parts)))
    return manoeuvres
