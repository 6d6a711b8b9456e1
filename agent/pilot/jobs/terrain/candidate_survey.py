"""Surveys a job's present path and its candidates, and picks the one to drive. It keeps no state.

In every table the present path is row 0. Without a heading, `check_creep` takes a survey's place.
"""

from cmath import rect
from math import inf, radians, tau
from typing import NamedTuple

import numpy as np

from agent.control.lateral.tracking import TrackingState
from agent.control.longitudinal.speed import BRAKING_SHARE
from agent.control.path_tracker import PathTracker
from agent.geometry.arrays import clamp, largest
from agent.geometry.curve import CURVATURE, SPEED
from agent.geometry.fence import clear_of, footprint_corners
from agent.geometry.geodesy import convergence, to_plane
from agent.geometry.kinematics import Kinematics
from agent.geometry.reference_path import LateralOffset
from agent.pilot.context import TickContext
from agent.pilot.jobs.terrain.clearance import keep_clear
from agent.pilot.jobs.terrain.not_ground import PeerBox, peer_boxes
from agent.pilot.safety.collision_avoidance import share_lane
from agent.schema.jobs import FollowJob, PathJob, corridor_of, maps_by_lidar
from agent.schema.peers import Footprint
from agent.schema.route import Fence, Origin
from agent.schema.status import Candidate
from agent.terrain.map.elevation_map import ElevationMap, HeightMap, Mask
from agent.terrain.map.peer_shadow import in_shadow
from agent.terrain.traversability import candidates, selection
from agent.terrain.traversability import candidates as trailer_poses
from agent.terrain.traversability.admissible_speed import BlockReason
from agent.terrain.traversability.candidates import CandidatePaths
from agent.terrain.traversability.surveyed_stretch import SteadyPath, verdict_along
from agent.terrain.traversability.wheel_contact import POSE_SPACING_M, PoseGrid
from profiles.schema import Body

# The creep by which a machine with one antenna finds its heading
HEADING_OFFSETS_RAD = tau * np.arange(16) / 16  # from the way that it is meant to face
LIKELY_OFFSET_RAD = radians(30)
BRAKING_DISTANCE_M = 0.25  # from the creep's speed

# Keep-out zones, whatever the ground: other robots' lanes and the geofence
ON_LINE_M = 0.15  # on its own line a machine is left to the guards of fence and peers
FENCE_MARGIN_M = 0.4  # more than the fence's guard needs at a crawl
NOSE_SWING_M = 0.2  # by which a nose reaches further out in a swerve
PEER_PREDICTION_S = 5.0  # of driving that are taken as the lane of one that is no teammate
PEER_RANGE_M = 200  # those further off are ignored
OUTWARD_TOLERANCE_M = 0.02  # beyond the present offset
FENCE_CHECK_POSES = 8  # between those that are checked

# The lookahead and the survey
MIN_PLANNING_SPEED_M_S = 0.4
PATH_PREVIEW_M = 20.0  # of the path, whose speed and curvature set the lookahead
USUAL_SHIFT_M = 3.0  # it looks far enough to move this much sideways, if the corridor allows
MAX_SWERVE_LENGTH_M = 80.0
REACTION_S, SPEED_MARGIN_M_S, ACTION_MARGIN_M = 0.5, 0.5, 2.0  # allowances in the lookahead
SURVEY_BEYOND_M = 6.0  # past where it would act, so that it knows an obstacle's size
SURVEY_PAST_END_M = 1.0
SIGHT_SHARE = 0.65  # of the action distance
MAX_SIGHT_M = 6.8  # just beyond that lies the rim of the lidar's map
STANDOFF_M = 1.0  # short of the last pose that can be taken
TRACKING_ALLOWANCE_M = 0.05  # of cross-track error, which the margin is for
MAX_END_OFFSET_M = 0.25  # from the line, where the leg ends

_REASON_KEYS = [reason.key for reason in BlockReason]
Bodies = list[tuple[PoseGrid, Body]]  # the machine first, then any trailer


class Lookahead(NamedTuple):
    """How far ahead the machine heeds the ground, and what its swerves are planned for."""

    speed: float  # that it would like to keep
    path_curvature: float  # the sharpest of the path's own bends
    action_distance_m: float  # within which it swerves or brakes for what it finds
    sight_m: float | None  # with a lidar: unknown ground further off may yet be seen
    hitched: bool  # a swerve must swing a trailer out and back


class Survey(NamedTuple):
    """The present path and the candidates, with what the ground makes of each."""

    offsets: list[LateralOffset]
    paths: CandidatePaths
    bodies: Bodies
    traversability: selection.Traversability
    scores: selection.CandidateScores
    last: int  # the column at which the leg ends
    lookahead: Lookahead
    hidden: list[tuple[PeerBox, Mask]]  # the poses whose ground is unknown because of each peer


def plan_lookahead(
    job: PathJob, tracker: PathTracker, tracking: TrackingState, ctx: TickContext
) -> Lookahead:
    """Return a lookahead that is long enough both to swerve and to brake.

    It goes by the speed that is wanted, so that slowing down does not shorten it.
    """
    profile, drive = ctx.profile, ctx.profile.drive
    rows = tracking.curve.sample(tracker.distance + np.arange(0.0, PATH_PREVIEW_M))
    top = drive.max_speed_m_s if tracker.direction > 0 else drive.max_reverse_speed_m_s
    speed = min(largest(rows[:, SPEED]), top, job.max_speed_m_s or inf)
    speed = max(speed, abs(ctx.estimate.speed), MIN_PLANNING_SPEED_M_S)
    hitched = profile.trailer is not None and (tracker.on_trailer or tracker.direction < 0)
    limits = candidates.curvature_limits(speed, 0.0, hitched, profile)
    swerve_m = limits.shift_length(min(corridor_of(job), USUAL_SHIFT_M)) + REACTION_S * speed
    faster = speed + SPEED_MARGIN_M_S
    braking_m = faster * (drive.lag_s + faster / (2 * BRAKING_SHARE * drive.max_braking_m_s2))
    action_m = max(min(swerve_m, MAX_SWERVE_LENGTH_M), braking_m + STANDOFF_M) + ACTION_MARGIN_M
    sight_m = min(SIGHT_SHARE * action_m, MAX_SIGHT_M) if maps_by_lidar(job) else None
    return Lookahead(speed, largest(np.abs(rows[:, CURVATURE])), action_m, sight_m, hitched)


def survey_candidates(
    job: PathJob,
    tracker: PathTracker,
    tracking: TrackingState,
    offsets: list[LateralOffset],
    lookahead: Lookahead,
    teammates: set[str],
    swerving: bool,
    ctx: TickContext,
) -> Survey:
    """Score a path for each offset by its ground, the peers' lanes and the end of the leg."""
    curve, error = tracking.curve, tracking.cross_track_error
    to_go = max(curve.length - tracker.distance, 0.0)
    horizon = lookahead.action_distance_m + SURVEY_BEYOND_M
    reach = min(horizon, to_go + SURVEY_PAST_END_M)
    error -= clamp(error, -TRACKING_ALLOWANCE_M, TRACKING_ALLOWANCE_M)
    paths = candidates.sample_paths(
        curve, tracker.nominal_offset, offsets[0], offsets[1:], tracker.distance, reach, error
    )
    paths = candidates.with_yaw_offsets(paths, curve.length, ctx.profile)
    verdict, ground = None, ctx.height_map
    if (
        isinstance(ground, ElevationMap)
        and len(offsets) == 1
        and not error
        and _is_steady(job, ctx)
    ):
        end_m = max(curve.length, tracker.distance) + SURVEY_PAST_END_M
        steady = SteadyPath(curve, tracker.nominal_offset, offsets[0], end_m, ctx.profile)
        verdict = verdict_along(ground, steady, paths, tracker.distance, horizon)
    bodies, traversability = _assess_bodies(paths, tracker.on_trailer, verdict, ctx)
    hidden = _hidden_by_peers(job, bodies[0][0], traversability, ctx)
    if corridor_of(job) and ctx.obstacles:
        keep_clear(ctx.obstacles, paths, [body[0] for body in bodies], traversability, ctx.profile)

    # Neither rule is for the approach from where the machine was parked.
    rows = slice(0 if swerving else 1, None)
    reasons = traversability.reasons[rows]
    if ctx.peers and len(reasons):
        lanes = in_peers_lanes(paths, tracker.target_offset, teammates, job.origin, ctx)
        reasons[lanes[rows] & (reasons == 0)] = BlockReason.PEER
    last = max(int(paths.distance.searchsorted(curve.length)), paths.here)
    if last < len(paths.distance):
        off_line = (np.abs(paths.aside[rows, last]) > MAX_END_OFFSET_M) | (paths.targets[rows] != 0)
        reasons[off_line & (reasons[:, last] == 0), last] = BlockReason.END
    paths = paths._replace(path_speeds=np.minimum(paths.path_speeds, lookahead.speed))
    scores = selection.score_candidates(paths, traversability, last, ctx.profile)
    return Survey(offsets, paths, bodies, traversability, scores, last, lookahead, hidden)


def _is_steady(job: PathJob, ctx: TickContext) -> bool:
    """Return whether the poses along a path stay the same as the machine drives it."""
    profile = ctx.profile
    return isinstance(job, FollowJob) and not (
        profile.trailer or Kinematics.of(profile).steers_rear
    )


def _assess_bodies(
    paths: CandidatePaths,
    on_trailer: bool,
    verdict: selection.GroundVerdict | None,
    ctx: TickContext,
) -> tuple[Bodies, selection.Traversability]:
    """Return the poses of the machine and of any trailer, and the worse of their ground."""
    profile, trailer, ground = ctx.profile, ctx.profile.trailer, ctx.height_map
    assert ground is not None
    machine, towed = paths.poses, None
    if trailer and on_trailer:
        machine, towed = trailer_poses.machine_poses_for(paths.poses, trailer), paths.poses
    elif trailer:
        towed = trailer_poses.trailer_poses_for(machine, paths.here, ctx.estimate.hitch, trailer)
    verdict = verdict or selection.judge_ground(ground, machine, profile)
    own = selection.assess_traversability(verdict, machine, paths.here, profile)
    if towed is None:
        return [(machine, profile.body)], own
    towed_profile = trailer_poses.trailer_profile(profile)
    verdict = selection.judge_ground(ground, towed, towed_profile)
    behind = selection.assess_traversability(verdict, towed, paths.here, towed_profile)
    return [(machine, profile.body), (towed, towed_profile.body)], selection.worst_of(own, behind)


def _hidden_by_peers(
    job: PathJob, machine: PoseGrid, ground: selection.Traversability, ctx: TickContext
) -> list[tuple[PeerBox, Mask]]:
    """Return the unknown poses in each peer's shadow, and take them to block nothing.

    They come into view as the peer drives on, so they are no reason to swerve or to brake early.
    """
    profile, estimate = ctx.profile, ctx.estimate
    if not (ctx.peers and maps_by_lidar(job)) or profile.mapping_scanner is None:
        return []
    peers, unknown = peer_boxes(job.origin, ctx), ground.reasons == BlockReason.UNKNOWN.value
    asked = unknown | ground.near_unknown
    if not (peers and asked.any()):
        return []
    tail, nose, half_width = profile.body.outline
    mounted = complex(*profile.all_scanners[profile.mapping_scanner].position_m[:2])
    scanner = complex(estimate.east, estimate.north) + mounted * rect(1.0, estimate.yaw)
    fronts = (nose if machine.direction > 0 else -tail) * np.exp(1j * machine.yaw[asked])
    fronts += machine.east[asked] + 1j * machine.north[asked]
    found = []
    for peer in peers:
        hidden = np.zeros_like(unknown)
        hidden[asked] = in_shadow(fronts, half_width + profile.terrain.margin_m, scanner, peer.box)
        ground.near_unknown[hidden] = False
        hidden &= unknown
        ground.reasons[hidden] = BlockReason.NONE
        found.append((peer, hidden))
    return found


def choose_candidate(
    job: PathJob, survey: Survey, state: selection.SelectionState, jump_m: float, ctx: TickContext
) -> tuple[int, tuple[Candidate, ...]]:
    """Return the row to drive, 0 for the present path, and a report of each candidate."""
    offsets, paths, bodies, traversability, scores, last, lookahead, _ = survey
    if len(offsets) == 1:
        return 0, ()
    machine, speed, profile = bodies[0][0], abs(ctx.estimate.speed), ctx.profile
    barred = selection.infeasible_reasons(paths, machine, scores, corridor_of(job), speed, profile)
    barred[1:][scores.reasons[1:] == BlockReason.PEER.value] = BlockReason.PEER
    return_m = offsets[1 + len(offsets[1:]) // 2].length + STANDOFF_M
    costs = selection.candidate_costs(
        paths, machine, traversability, scores, last, lookahead.sight_m, return_m, profile
    )
    chosen = 0
    for row in selection.rank_improvements(costs, paths.targets.tolist(), state):
        if barred[row]:
            continue
        end = min(int(scores.ends[row]), last)
        if not job.fence or inside_fence(job.fence, jump_m, paths, row, end, bodies):
            chosen = row
            break
        barred[row] = BlockReason.GEOFENCE
    keys = [_REASON_KEYS[each] for each in np.where(barred > 0, barred, scores.reasons).tolist()]
    clear = (scores.clear_m * (barred == 0)).round(1).tolist()
    shown = [None if barred[row] else cost for row, cost in enumerate(costs.round(1).tolist())]
    return chosen, tuple(
        Candidate(offset.target, round(offset.length, 1), clear[row], keys[row], shown[row])
        for row, offset in enumerate(offsets[1:], 1)
    )


def check_creep(
    ground: HeightMap, course: float, direction: int, creep_m: float, lidar: bool, ctx: TickContext
) -> tuple[float, BlockReason]:
    """Return the speed limit for a creep of `creep_m`, or zero and what it could meet.

    On a raster it may be facing any way. A lidar's map is laid out round the way it is taken to
    face, so there straight ahead is right.
    """
    estimate, offsets = ctx.estimate, HEADING_OFFSETS_RAD[:1] if lidar else HEADING_OFFSETS_RAD
    travel = np.arange(0.0, creep_m + BRAKING_DISTANCE_M + 2 * POSE_SPACING_M, POSE_SPACING_M)
    forward = np.exp(1j * (course + offsets))[:, None]
    from_antenna = travel - direction * complex(*estimate.lever_arm)
    positions = complex(estimate.east, estimate.north) + forward * from_antenna
    yaw = np.angle(direction * forward) + 0 * travel
    poses = PoseGrid(positions.real, positions.imag, yaw, 0 * yaw, travel + 0 * yaw, direction)
    verdict = selection.judge_ground(ground, poses, ctx.profile)
    speeds, reasons, _, _ = selection.assess_traversability(verdict, poses, 0, ctx.profile)
    likely = np.cos(offsets) > np.cos(LIKELY_OFFSET_RAD)
    reasons[(reasons == BlockReason.UNKNOWN.value) & ~likely[:, None]] = BlockReason.NONE
    # It is not standing in a wall, so it does not face any way that would put it there.
    possible = reasons[likely | (reasons[:, 0] == BlockReason.NONE)]
    met = possible[possible > 0]
    if len(met):
        return 0.0, BlockReason(met.min())
    return float(speeds[likely].min()), BlockReason.NONE


def in_peers_lanes(
    paths: CandidatePaths, offset: float, teammates: set[str], origin: Origin, ctx: TickContext
) -> Mask:
    """Return which poses of each path enter another robot's lane.

    `offset` is that of this robot's own lane. Those in it keep their distance along it.
    """
    found = np.zeros(paths.aside.shape, dtype=bool)
    own_half_width = ctx.profile.extent[2] + ctx.profile.safety.peer_side_clearance_m + NOSE_SWING_M
    for name, peer in ctx.peers.items():
        formation, footprint = peer.state.formation, peer.state.footprint
        if footprint is None:
            continue
        if name not in teammates or formation is None:
            found |= _near_other_robot(paths.poses, footprint, own_half_width, origin, ctx)
        elif not share_lane(formation.offset - offset, footprint.half_width, ctx.profile):
            # Its lane takes in where it really is, and any swerve that it has told of.
            lane = formation.offset, formation.lateral, formation.offset + formation.swerve
            reach = own_half_width + footprint.half_width
            if formation.offset > offset:
                found |= (paths.lateral > min(lane) - reach) & (paths.aside > 0)
            else:
                found |= (paths.lateral < max(lane) + reach) & (paths.aside < 0)
    found[:, : paths.here] = False
    # A path that only leads back to the line from where the machine already is enters nothing.
    furthest = max(ON_LINE_M, abs(paths.aside[0, paths.here]) + OUTWARD_TOLERANCE_M)
    across = paths.aside * paths.aside[0, paths.here] < 0
    return found & (np.abs(paths.aside) > np.where(across, ON_LINE_M, furthest))


def _near_other_robot(
    poses: PoseGrid, footprint: Footprint, own_half_width: float, origin: Origin, ctx: TickContext
) -> Mask:
    """Return which poses lie in the predicted path of a robot that is no teammate."""
    east, north = to_plane(origin, footprint.lat, footprint.lon)
    if not np.hypot(east - poses.east[0, 0], north - poses.north[0, 0]) < PEER_RANGE_M:
        return np.zeros(poses.east.shape, dtype=bool)
    yaw = (footprint.yaw or 0.0) + convergence(origin, footprint.lat, footprint.lon)
    relative = (poses.east - east + 1j * (poses.north - north)) * np.exp(-1j * yaw)
    length = max(ctx.profile.body.outline[:2])
    if footprint.yaw is None:
        radius = max(footprint.tail, footprint.nose) + length + own_half_width
        return np.asarray(np.abs(relative) < radius)
    travel = PEER_PREDICTION_S * footprint.speed
    back = min(travel, 0.0) - footprint.tail - length
    front = max(travel, 0.0) + footprint.nose + length
    aside = travel * np.sin(footprint.crab) / 2
    beside = np.abs(relative.imag - aside) < footprint.half_width + own_half_width + abs(aside)
    return np.asarray(beside & (relative.real > back) & (relative.real < front))


def inside_fence(
    fence: Fence, jump_m: float, paths: CandidatePaths, row: int, end: int, bodies: Bodies
) -> bool:
    """Return whether a path keeps inside up to column `end`, where it is further out than now."""
    columns = np.arange(paths.here, end, FENCE_CHECK_POSES)
    aside, now = paths.aside[row, columns], paths.aside[0, paths.here]
    columns = columns[np.abs(aside) > np.where(aside * now > 0, abs(now), 0.0) + ON_LINE_M]
    for poses, body in bodies if len(columns) else ():
        east, north, yaw = (each[row, columns] for each in (poses.east, poses.north, poses.yaw))
        corners = footprint_corners(east, north, yaw, body)
        if not clear_of(fence, corners, FENCE_MARGIN_M + jump_m).all():
            return False
    return True
