"""The protective field: what the scanners see limits the speed of every job.

It slows for what is near, stops short of what is in the way or about to be, and goes no faster than
it can see. It is no certified safeguard.
"""

from math import inf
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct

from agent.control.longitudinal import speed as law
from agent.control.standstill import MOVING_M_S
from agent.geometry.geodesy import to_wgs84
from agent.perception.obstacle_memory import SPACING_M
from agent.perception.obstacles import CLEARANCE_M, SeenObstacles
from agent.pilot.context import TickContext
from agent.pilot.safety import field_limits
from agent.pilot.safety.collision_avoidance import BLOCKED_DISTANCE_M
from agent.pilot.safety.faults import ActiveFaults
from agent.pilot.safety.field_limits import COARSE_ERROR_M, Limit
from agent.pilot.safety.swept_outline import SweptOutline
from agent.schema.jobs import Job, maps_by_lidar
from agent.schema.status import ObstacleReport, ProtectiveFieldReport

CLEAR_TIME_S = 2.0  # for which the way must be free before it goes on
CLEAR_DISTANCE_M = 0.9  # that counts as free for that
STANDOFF_M = 0.1  # beyond the clearance
MAPPING_STANDOFF_M = 0.8  # more, so that the lidar can map the ground that a person then leaves
LOW_CLEARANCE_M = 0.05  # beside a low thing, where a map has chosen the way past it
BLIND_SIGHT_M = 1.0  # with less, no scanner looks that way
HELD_MARGIN_M_S = 0.15  # above the speed, within which a limit counts as slowing the machine
WARNING_TIME_S = 3.0  # for a person who drives, on top of the stopping distance
DEFERRING_DISTANCE_M = 3.0
TURN_REST_LAGS = 4.0  # of the steering, in which a turn on the spot comes to rest
# A job's map takes a person for terrain, and would stop for good.
TERRAIN_STOPS = "no_way_through", "no_room_to_start", "ground_unknown"

_State = Literal["clear", "slowing", "waiting", "blind"]


class FieldLimit(NamedTuple):
    """What the field leaves of this tick's drive."""

    free_m: float = inf  # to where it would rest
    brake_m: float = inf  # to where it must have stopped
    speed_m_s: float = inf


class Way(NamedTuple):
    """What the machine is about to drive, and how far the scanners see that way."""

    swept: SweptOutline
    direction: int
    cruise_m_s: float
    sight_m: float


class ProtectiveField(Struct):
    """One is made each time that a job is started or resumed."""

    blocked_at: float | None = None  # while it waits: when the way was last blocked
    may_leave: bool = False  # what is in the way could be a person
    report: ProtectiveFieldReport | None = None
    faults: ActiveFaults = {}  # of the last tick

    @property
    def waits_for_unseen(self) -> bool:
        report = self.report
        if report is None or report.obstacle is None:
            return False
        return report.state == "waiting" and not report.obstacle.in_view

    def overrule(self, faults: ActiveFaults) -> ActiveFaults:
        """Return a job's faults with the field's, and without its map's stops for a person."""
        dropped = TERRAIN_STOPS if self.may_leave or self.report is None else ()
        return self.faults | {name: text for name, text in faults.items() if name not in dropped}

    def update(self, job: Job, way: Way | None, ctx: TickContext) -> FieldLimit:
        """Run one tick of a job. Without a `way` the machine is not about to move."""
        seen, speed, drive = ctx.obstacles, abs(ctx.estimate.speed), ctx.profile.drive
        if job.protective_field is False:
            self.report, self.faults = ProtectiveFieldReport(state="off"), {}
            return FieldLimit()
        if way is None or seen is None:
            self.report, self.faults = self.report or ProtectiveFieldReport(state="clear"), {}
            return FieldLimit()
        swept = field_limits.within_lookahead(way.swept)
        stop, passing = _limits(job, way._replace(swept=swept), seen, ctx)
        brake_m = free_m = max(stop.value - STANDOFF_M, 0.0)
        if drive.by_person:
            self._warn_driver(job, stop, swept, seen, ctx)
            return FieldLimit()
        person = free_m < inf and _may_be_person(seen, stop.point)
        if person and maps_by_lidar(job):
            free_m = max(free_m - MAPPING_STANDOFF_M, 0.0)
        blocked = self._update_wait(free_m, ctx)
        if blocked or self.blocked_at is None:
            self.may_leave = person and free_m < DEFERRING_DISTANCE_M
        if self.blocked_at is not None:
            last = self.report.obstacle if self.report else None
            obstacle = _describe(job, stop, swept, seen) if blocked else last
            self._note("waiting", 0.0, obstacle, way, ctx)
            return FieldLimit(0.0, 0.0, 0.0)

        approach = law.approach_speed(free_m - speed * law.horizon(drive), drive)
        # Neither of these is a reason to brake hard.
        eased = speed - law.STOP_SHARE * drive.max_braking_m_s2 * law.horizon(drive)
        passing = passing._replace(value=max(passing.value, eased))
        sighted = field_limits.speed_within_sight(way.sight_m, drive)
        sighted = max(sighted, ctx.profile.safety.blind_reverse_speed_m_s, eased)
        cap = min(Limit(approach, stop.point), passing, Limit(sighted))
        slowing = cap.value < min(speed + HELD_MARGIN_M_S, way.cruise_m_s)
        state: _State = "slowing" if slowing else "clear"
        obstacle = _describe(job, cap, swept, seen) if slowing else None
        self._note("blind" if way.sight_m < BLIND_SIGHT_M else state, cap.value, obstacle, way, ctx)
        return FieldLimit(free_m, brake_m, cap.value)

    def _update_wait(self, free_m: float, ctx: TickContext) -> bool:
        """Begin, prolong or end the wait. Return whether the way is blocked just now."""
        if self.blocked_at is None:
            blocked = free_m < BLOCKED_DISTANCE_M and abs(ctx.estimate.speed) < MOVING_M_S
        else:
            blocked = free_m < CLEAR_DISTANCE_M
        if blocked:
            self.blocked_at = ctx.now
        elif self.blocked_at is not None and ctx.now - self.blocked_at >= CLEAR_TIME_S:
            self.blocked_at = None
        return blocked

    def _note(
        self, state: _State, cap: float, obstacle: ObstacleReport | None, way: Way, ctx: TickContext
    ) -> None:
        limit = None if state == "clear" else round(cap, 2)
        self.report = ProtectiveFieldReport(state=state, speed_limit_m_s=limit, obstacle=obstacle)
        self.faults = {}
        if state == "blind":
            going = "reversing" if way.direction < 0 else "going forward"
            self.faults = {"driving_blind": "turning on the spot" if way.swept.disc else going}
        elif state == "waiting" and obstacle and ctx.mode == "driving":
            by_itself = ctx.profile.safety.resume_after_obstacle
            followed = obstacle.in_view or obstacle.moving
            waits = "waiting_for_obstacle" if followed else "obstacle_out_of_view"
            self.faults = {waits if by_itself else "protective_stop": _in_words(obstacle)}

    def _warn_driver(
        self, job: Job, stop: Limit, swept: SweptOutline, seen: SeenObstacles, ctx: TickContext
    ) -> None:
        speed = abs(ctx.estimate.speed)
        needed_m = law.stopping_distance(speed, ctx.profile.drive) + WARNING_TIME_S * speed
        near = stop.value < needed_m + BLOCKED_DISTANCE_M
        obstacle = _describe(job, stop, swept, seen) if near else None
        self.faults = {"obstacle_ahead": _in_words(obstacle)} if obstacle else {}
        self.report = ProtectiveFieldReport(state="warning" if near else "clear", obstacle=obstacle)


def _limits(job: Job, way: Way, seen: SeenObstacles, ctx: TickContext) -> tuple[Limit, Limit]:
    """Return the free distance, and the speed for passing what is near."""
    if not len(seen.points):
        return Limit(), Limit()
    drive, by_lidar = ctx.profile.drive, maps_by_lidar(job)
    swept, speed = way.swept, abs(ctx.estimate.speed)
    if swept.disc:
        rest_s = field_limits.DETECTION_S + TURN_REST_LAGS * ctx.profile.steering.lag_s
        return field_limits.free_to_turn(swept.disc, seen, rest_s), Limit()
    # A job with a map passes low things at the map's margin. The lidar's own map has them all.
    on_map = seen.low & (by_lidar or job.ground is not None)
    travel, gaps = field_limits.coarse_gaps(swept, seen.points)
    near = gaps.min(axis=1) < CLEARANCE_M + COARSE_ERROR_M
    crossing = field_limits.free_before_crossing(swept, seen, speed, way.cruise_m_s, drive)
    passing = field_limits.passing_speed(travel, gaps, seen.moved, ~on_map, drive)
    if not np.count_nonzero(near):
        return crossing, passing
    # It does not set off from someone close behind, but may drive on. Rolling back is not that.
    if way.direction * ctx.estimate.speed >= MOVING_M_S:
        close = seen.moved & (gaps[:, 0] < CLEARANCE_M)
        near &= ~(close & field_limits.is_behind(swept, seen.points))
    low = field_limits.free_distance(swept, seen, near & on_map & (not by_lidar), LOW_CLEARANCE_M)
    tall = field_limits.free_distance(swept, seen, near & ~on_map)
    stop = min(
        field_limits.keep_in_view(swept, seen, tall),
        low._replace(value=low.value - CLEARANCE_M + LOW_CLEARANCE_M),
        field_limits.free_before_oncoming(swept, seen, near & ~on_map, speed, drive),
        crossing,
    )
    return stop, passing


def _may_be_person(seen: SeenObstacles, point: int) -> bool:
    track = seen.track_of(point)
    return bool(seen.moved[point] or (not seen.low[point] and (track is None or track.compact)))


def _describe(
    job: Job, limit: Limit, swept: SweptOutline, seen: SeenObstacles
) -> ObstacleReport | None:
    """Return the thing that sets a limit; of a large one, the point that does."""
    if limit.point < 0:
        return None
    track, place = seen.track_of(limit.point), complex(seen.points[limit.point])
    points, radius_m, in_view = np.array([place]), SPACING_M, bool(seen.in_view[limit.point])
    if track and track.compact:
        points, place = seen.points[seen.track_ids == track.id], track.centre
        radius_m = max(track.radius_m, radius_m)
    lat, lon = to_wgs84(job.origin, place.real, place.imag)
    return ObstacleReport(
        lat=round(lat, 7),
        lon=round(lon, 7),
        radius_m=round(radius_m, 2),
        distance_m=round(float(field_limits.gaps_to(swept.boxes(np.s_[:, :1]), points).min()), 2),
        moving=bool(track and (track.velocity or track.lost)),
        in_view=in_view or bool(track and track.in_view),
    )


def _in_words(obstacle: ObstacleReport) -> str:
    what = "something that moves" if obstacle.moving else "something"
    return f"{what}, {obstacle.distance_m:.1f} m away, at {obstacle.lat:.7f}, {obstacle.lon:.7f}"
