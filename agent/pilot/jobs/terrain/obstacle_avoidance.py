"""Obstacle avoidance on a height map: which path to take, how fast, and where to stop.

Every tick the present path is surveyed, and its admissible speeds cap the reference path. All the
candidates are surveyed only while that path costs something, since until then none could cost less.
"""

from functools import cache
from math import inf, pi

import numpy as np
from msgspec import Struct, field

from agent.control.lateral.tracking import TrackingState
from agent.control.longitudinal.speed import DOCKING_SPEED_M_S, approach_speed
from agent.control.path_tracker import MAX_CREEP_M, PathTracker
from agent.control.standstill import ROLLING_M_S
from agent.geometry.arrays import Array
from agent.geometry.geodesy import to_wgs84
from agent.geometry.reference_path import LateralOffset, ReferencePath
from agent.pilot.context import TickContext
from agent.pilot.jobs.terrain import candidate_survey
from agent.pilot.jobs.terrain.candidate_survey import STANDOFF_M, Lookahead, Survey, check_creep
from agent.pilot.safety.collision_avoidance import safe_speed
from agent.pilot.safety.faults import ActiveFaults
from agent.pilot.safety.protective_field import CLEAR_TIME_S
from agent.schema.jobs import FollowJob, PathJob, corridor_of, maps_by_lidar
from agent.schema.status import Candidate, TerrainReport
from agent.schema.tick import PERIOD_S
from agent.terrain.map.elevation_map import HeightMap
from agent.terrain.map.peer_shadow import nearest_ground_m
from agent.terrain.traversability import candidates
from agent.terrain.traversability.admissible_speed import BlockReason, limit_for_braking
from agent.terrain.traversability.candidates import CurvatureLimits, candidate_offsets
from agent.terrain.traversability.selection import SelectionState
from agent.terrain.traversability.wheel_contact import POSE_SPACING_M

SPEED_SHARES = (1.0, 0.55, 0.0)  # that candidates are laid out for, one a tick in turn
RELAXED_RATE_SHARE = 0.5  # of the steering rate, which it plans with when it has room
NEAR_OBSTACLE_SHARE = 0.85  # of the action distance: an obstacle nearer than this leaves no room
STANDOFF_UNKNOWN_M = 0.4  # in place of STANDOFF_M, before unknown ground
STANDOFF_OBJECT_M = 1.3  # before a tracked thing's clearance: the lidar still sees the ground there
AT_STOP_POINT_M = 0.4
CLOSING_TIME_S, CLOSING_SPEED_M_S = 3.5, 0.6  # to an obstacle: slower, it can still turn sharper
CONFIRM_TICKS = 3
MAP_TIMEOUT_S = 10.0  # of waiting for unknown ground to be seen
TRAILER_RETURN_DELAY_M = 1.0  # once the path back is clear: a trailer's track is only estimated
_STANDOFFS_M = {BlockReason.UNKNOWN: STANDOFF_UNKNOWN_M, BlockReason.OBJECT: STANDOFF_OBJECT_M}
KEEPOUTS = BlockReason.GEOFENCE, BlockReason.PEER
WORKING_BYTES = 6 << 20  # all the candidates at 5 m/s need about 5 MB


class ObstacleAvoidance(Struct):
    """The local planner of a job with a map. It sets the tracker's detour and limits its speed."""

    swerving: bool = False  # the tracker's detour is of its choosing
    impeded_ticks: int = 0  # for which the present path has cost something
    attempts: int = 0  # sets of candidates tried since the path was last clear
    keepouts_met: list[str] = []  # what has ruled out candidates in that time
    waited_s: float = 0.0
    hold_s: float = 0.0  # for which it is still to stand, after waiting for a thing to go
    speeds_from_m: float = 0.0  # where `speeds` begin, along the leg
    speeds: Array = field(default_factory=lambda: np.zeros(1))
    fan_booked: bool = False  # the next tick weighs all candidates, on the map as it is now
    report: TerrainReport | None = None
    return_delay_m: float = 0.0  # driven since it could have turned back

    def update(
        self,
        job: PathJob,
        tracker: PathTracker,
        tracking: TrackingState,
        teammates: set[str],
        jump_m: float,
        ctx: TickContext,
    ) -> ActiveFaults:
        """Survey the ground ahead, choose a path and its speeds, and return any faults.

        It may change the tracker's detour, to one that sets out from the same place. `jump_m` is
        how far the position has jumped during the job.
        """
        if ctx.height_map is None:
            self.speeds = np.zeros(1)
            return {"ground_unknown": "there is no map"}
        _reserve_heap()
        if tracker.detour is None:
            return self._check_without_heading(job, tracker, ctx.height_map, ctx)
        present, distance = tracker.detour, tracker.distance
        self.swerving &= present.target != 0 or distance < present.end
        lookahead = candidate_survey.plan_lookahead(job, tracker, tracking, ctx)
        settled = distance > present.end + lookahead.action_distance_m
        late = self.swerving and present.target == 0 and present.end > tracking.curve.length
        others = self._other_offsets(job, present, distance, lookahead, settled, late, ctx)
        survey = candidate_survey.survey_candidates(
            job, tracker, tracking, [present, *others], lookahead, teammates, self.swerving, ctx
        )
        row, weighed = self._choose(job, survey, settled, late, jump_m, ctx)
        if row:
            tracker.detour, self.swerving = survey.offsets[row], True
        self._count_setbacks(survey, row, weighed, corridor_of(job))
        room_m = self._set_speeds(survey, row, ctx)
        behind_m_s, peer = _speed_behind_peers(survey, row, ctx)
        self.hold_s = max(self.hold_s - PERIOD_S, 0.0)
        self.speeds = np.minimum(self.speeds, 0.0 if self.hold_s else behind_m_s)
        self.report = self._make_report(survey, row, weighed, distance)
        at_rest = abs(ctx.estimate.speed) < ROLLING_M_S
        tried_all_speeds = self.attempts > len(SPEED_SHARES)
        if at_rest and room_m < AT_STOP_POINT_M and tried_all_speeds:
            return self._blockage(job, tracker, survey, row, ctx)
        self.waited_s = 0.0
        if at_rest and not behind_m_s:
            return {"peer_in_the_way": f"{peer}, which hides the ground ahead from the lidar"}
        return {}

    def speed_limits(self, path: ReferencePath) -> Array:
        """Return the admissible speed at each point. Past the survey's end its last one holds."""
        distances = self.speeds_from_m + POSE_SPACING_M * np.arange(len(self.speeds))
        return np.asarray(np.interp(path.distance, distances, self.speeds))

    def _other_offsets(
        self,
        job: PathJob,
        present: LateralOffset,
        distance: float,
        lookahead: Lookahead,
        settled: bool,
        late: bool,
        ctx: TickContext,
    ) -> list[LateralOffset]:
        """Return the candidates to weigh. Mapping by lidar and weighing them all take turns."""
        booked, self.fan_booked = self.fan_booked, False
        due = self._candidates_due() or present.target != 0 or late
        if not (booked or (corridor_of(job) > 0 and due)):
            return []
        whole = booked or self.impeded_ticks > 0 or settled
        if whole and not booked and maps_by_lidar(job):
            self.fan_booked = True
            return []
        limits = self._curvature_limits(lookahead, ctx)
        others = candidate_offsets(present, distance, corridor_of(job), limits, ctx.profile)
        return others if whole else [others[len(others) // 2]]  # only the path back could be chosen

    def _candidates_due(self) -> bool:
        """Return whether to look for a better path: less often, if this one only stays slow."""
        ends, ticks = self.report is not None and bool(self.report.obstacle), self.impeded_ticks
        return ticks > 0 and (ends or ticks <= CONFIRM_TICKS or ticks % CONFIRM_TICKS == 0)

    def _curvature_limits(self, lookahead: Lookahead, ctx: TickContext) -> CurvatureLimits:
        """Return this tick's limits: after each failed attempt sharper, for a lower speed."""
        share = SPEED_SHARES[self.attempts % len(SPEED_SHARES)]
        speed = max(share * lookahead.speed, candidate_survey.MIN_PLANNING_SPEED_M_S)
        path_curvature = lookahead.path_curvature * (share > 0)
        limits = candidates.curvature_limits(speed, path_curvature, lookahead.hitched, ctx.profile)
        near_m = NEAR_OBSTACLE_SHARE * lookahead.action_distance_m
        near = self.report and self.report.obstacle and self.report.clear_m < near_m
        if near or self.attempts or lookahead.hitched:
            return limits
        return limits._replace(sharpness=RELAXED_RATE_SHARE * limits.sharpness)

    def _choose(
        self,
        job: PathJob,
        survey: Survey,
        settled: bool,
        late: bool,
        jump_m: float,
        ctx: TickContext,
    ) -> tuple[int, tuple[Candidate, ...]]:
        """Return the row to drive, 0 for the present path, and a report of each candidate."""
        reason, sight_m = survey.scores.reasons[0], survey.lookahead.sight_m
        urgent = bool(reason) and not (sight_m and reason == BlockReason.UNKNOWN)
        state = SelectionState(urgent, self.impeded_ticks >= CONFIRM_TICKS, settled, late)
        row, weighed = candidate_survey.choose_candidate(job, survey, state, jump_m, ctx)
        return 0 if ctx.profile.trailer and self._delay_return(survey, row, ctx) else row, weighed

    def _delay_return(self, survey: Survey, row: int, ctx: TickContext) -> bool:
        """Return whether to put off turning back: the first clear path back is only just so."""
        reason, clear_m = survey.scores.reasons[0], survey.scores.clear_m[0]
        chosen, step_m = survey.offsets[row], abs(ctx.estimate.speed) * PERIOD_S
        back = chosen.target == 0 != survey.offsets[0].target
        free = not reason or (reason == BlockReason.END and clear_m > chosen.length + STANDOFF_M)
        self.return_delay_m = self.return_delay_m + step_m if back and free else 0.0
        return 0 < self.return_delay_m < TRAILER_RETURN_DELAY_M

    def _count_setbacks(
        self, survey: Survey, row: int, weighed: tuple[Candidate, ...], corridor_m: float
    ) -> None:
        """Count for how long the chosen path has been slow or blocked, and note the keep-outs."""
        scores, lookahead = survey.scores, survey.lookahead
        reason, action_m = BlockReason(scores.reasons[row]), lookahead.action_distance_m
        heeded_m = (lookahead.sight_m or action_m) if reason == BlockReason.UNKNOWN else action_m
        blocked = bool(reason) and float(scores.clear_m[row]) < heeded_m
        impeded = blocked or (row == 0 and scores.slowed_at_m < action_m)
        self.impeded_ticks = (0 if row else self.impeded_ticks) + 1 if impeded else 0
        if not (blocked and self.fan_booked):
            self.attempts = self.attempts + 1 if blocked and (weighed or not corridor_m) else 0
        met = {each.reason for each in weighed}.union(self.keepouts_met if blocked else ())
        self.keepouts_met = [each.key for each in KEEPOUTS if each.key in met]

    def _set_speeds(self, survey: Survey, row: int, ctx: TickContext) -> float:
        """Set the speed limits along the chosen path, and return the metres left to its stop."""
        travel, speeds = survey.paths.poses.travel[row], survey.scores.speeds[row]
        room_m, self.speeds_from_m = inf, float(survey.paths.distance[0])
        if reason := BlockReason(survey.scores.reasons[row]):
            unknown = reason == BlockReason.UNKNOWN
            room_m = float(travel[survey.scores.ends[row]])
            room_m -= _STANDOFFS_M.get(reason, STANDOFF_M)
            if not unknown and self.attempts:
                closing = np.maximum((room_m - travel) / CLOSING_TIME_S, CLOSING_SPEED_M_S)
                speeds = np.minimum(speeds, closing)
            speeds = np.where(travel < room_m, speeds, 0.0)
        speeds = limit_for_braking(speeds, travel, ctx.profile)
        self.speeds = np.where(speeds < DOCKING_SPEED_M_S, 0.0, speeds)
        return room_m

    def _make_report(
        self, survey: Survey, row: int, weighed: tuple[Candidate, ...], distance: float
    ) -> TerrainReport:
        aside, slope, bend = survey.offsets[0].at(distance)
        hidden = (int(poses[row].argmax()) for _, poses in survey.hidden if poses[row].any())
        seen_m = POSE_SPACING_M * (min(hidden, default=inf) - survey.paths.here)
        return TerrainReport(
            aside_m=round(aside, 3),
            swerve_m=survey.offsets[row].target,
            speed_m_s=round(float(self.speeds[survey.paths.here]), 3),
            clear_m=round(min(float(survey.scores.clear_m[row]), seen_m), 1),
            obstacle=BlockReason(survey.scores.reasons[row]).key,
            slope=round(slope, 4),
            bend=round(bend, 4),
            chosen=row - 1 if row else None,
            candidates=weighed,
        )

    def _blockage(
        self, job: PathJob, tracker: PathTracker, survey: Survey, row: int, ctx: TickContext
    ) -> ActiveFaults:
        """Return the fault that names what blocks the path, and where."""
        reason = BlockReason(survey.scores.reasons[row])
        end, poses = survey.scores.ends[row], survey.bodies[0][0]
        tail, nose, _ = ctx.profile.body.outline
        front = 0.0 if reason == BlockReason.END else nose if tracker.direction > 0 else -tail
        position = complex(poses.east[row, end], poses.north[row, end])
        position += front * np.exp(1j * poses.yaw[row, end])
        lat, lon = to_wgs84(job.origin, position.real, position.imag)
        distance = float(survey.paths.distance[end])
        place = f"{distance - tracker.distance:.1f} m ahead"
        if isinstance(job, FollowJob):
            place = f"{job.route.along(tracker.leg, distance) + abs(front):.1f} m along the path"
        detail = f"{reason.description}, {place}, at {lat:.7f}, {lon:.7f}"
        if reason == BlockReason.PEER:
            return {"peer_in_the_way": detail}
        if reason == BlockReason.UNKNOWN:
            return self._wait_for_map(detail)
        if reason == BlockReason.OBJECT and _may_leave(position, ctx):
            self.hold_s = CLEAR_TIME_S
            return {"obstacle_in_the_way": detail}
        beside = [each.description for each in KEEPOUTS if each.key in self.keepouts_met]
        return {"no_way_through": detail + "".join(f"; beside it is {each}" for each in beside)}

    def _check_without_heading(
        self, job: PathJob, tracker: PathTracker, ground: HeightMap, ctx: TickContext
    ) -> ActiveFaults:
        """Check the ground for the creep that finds the heading, when there is no path to survey.

        If the heading is known all the same, the tracker is about to stop.
        """
        self.swerving, self.impeded_ticks, self.report, self.fan_booked = False, 0, None, False
        if ctx.estimate.has_heading or tracker.pose is None:
            self.speeds = np.zeros(1)
            return {}
        course = tracker.pose[2] + pi * (tracker.direction < 0)
        creep_m = max(MAX_CREEP_M - tracker.crept_m, 0.0)
        limit, reason = check_creep(
            ground, course, tracker.direction, creep_m, maps_by_lidar(job), ctx
        )
        self.speeds = np.array([limit])
        if reason == BlockReason.UNKNOWN:
            return self._wait_for_map("unknown ground, just ahead of where it stands")
        self.waited_s = 0.0
        return {"no_room_to_start": reason.description} if reason else {}

    def _wait_for_map(self, detail: str) -> ActiveFaults:
        self.waited_s += PERIOD_S
        return {"waiting_for_map" if self.waited_s < MAP_TIMEOUT_S else "ground_unknown": detail}


def _speed_behind_peers(survey: Survey, row: int, ctx: TickContext) -> tuple[float, str]:
    """Return the speed limit before the ground that peers hide, and the peer that sets it.

    The machine can always stop on known ground, if it brakes hard. And it keeps far enough back to
    see the ground that the peer uncovers, which it could not if that lay inside the nearest ring.
    """
    poses, profile, slowest = survey.paths.poses, ctx.profile, (inf, "")
    for peer, hidden in survey.hidden:
        if not hidden[row, : survey.last + 1].any():
            continue
        first = int(hidden[row].argmax())
        room_m = float(poses.travel[row, first])
        course = poses.direction * np.exp(1j * poses.yaw[row, first])
        away_m_s = max(float((peer.velocity * course.conjugate()).real), 0.0)
        spare_m = room_m - max(nearest_ground_m(profile) - profile.body.outline[1], 0.0)
        closing = approach_speed(spare_m, profile.drive) if spare_m > 0 else 0.0
        speed = min(away_m_s + closing, safe_speed(room_m - STANDOFF_UNKNOWN_M, profile.drive))
        slowest = min(slowest, (speed * (speed >= DOCKING_SPEED_M_S), peer.name))
    return slowest


def _may_leave(place: complex, ctx: TickContext) -> bool:
    """Return whether to wait for the tracked thing nearest to a place, as it may be a person."""
    seen = ctx.obstacles
    if seen is None or not ctx.profile.safety.resume_after_obstacle:
        return False
    nearest = seen.track_ids[np.where(seen.low, inf, np.abs(seen.points - place)).argmin()]
    return any(track.id == nearest and (track.moved or track.compact) for track in seen.tracks)


@cache
def _reserve_heap() -> None:
    """Keep the memory of a tick's arrays in the process: page faults cost more than the sums.

    glibc gives freed memory back to the system, unless it has seen a larger block freed. So one is
    freed unused, and a smaller one is then touched. Elsewhere this does no harm.
    """
    np.empty(2 * WORKING_BYTES, dtype=np.uint8)
    np.ones(WORKING_BYTES, dtype=np.uint8)
