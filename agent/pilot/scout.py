"""A job's look at the ground ahead: which way to take, how fast, and where to stop.

Every tick the present way is surveyed, and its admissible speeds cap the lane. The whole fan of
ways is surveyed only while that way costs something, since until then none could cost less.
"""

from math import inf, pi
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from agent.control import speed
from agent.control.tracking import Tracking
from agent.estimation.period import PERIOD
from agent.geometry.arrays import Array, clamp
from agent.geometry.curve import CURVATURE, SPEED
from agent.geometry.geodesy import to_globe
from agent.geometry.lane import Lane
from agent.geometry.offset import Offset
from agent.pilot import elbow_room
from agent.pilot.faults import Findings
from agent.pilot.first_creep import check_creep
from agent.pilot.orders import FollowJob
from agent.pilot.situation import Situation
from agent.pilot.status import Candidate, TerrainReport
from agent.pilot.tracker import LONGEST_CREEP, Tracker
from agent.terrain import candidates, selection, towed
from agent.terrain.admissible import Reason, Reasons, braked
from agent.terrain.candidates import Gentleness, Ways
from agent.terrain.ground import Ground, Surveyed
from agent.terrain.heap import keep_warm
from agent.terrain.selection import Going, Mood, Verdicts
from agent.terrain.stance import SPACING, Poses
from agent.terrain.tiled import Tiled
from profiles.schema import Body

PACES = (1.0, 0.55, 0.0)  # shares of the speed that fans are laid out for, one a tick in turn
LEISURE = 0.5  # share of the steering rate that it plans with when it has room
SLOWEST_PACE = 0.4  # m/s
USUAL_SHIFT = 3.0  # m: it looks far enough to move this much sideways, if the corridor allows
SEE_PAST = 6.0  # m surveyed beyond where it would act, so that it knows an obstacle's size
FURTHEST = 80.0  # m
SIGHT_SHARE = 0.65  # of the distance at which it acts: unknown ground further off may yet be seen
LONGEST_SIGHT = 6.8  # m; just beyond that lies the rim of the lidar's map
STANDOFF, STANDOFF_UNKNOWN = 1.0, 0.4  # m short of the last pose that can be taken
CLOSING_TIME, CLOSING_SPEED = 3.5, 0.6  # s and m/s: slower, it can still turn sharper
CONFIRMED = 3  # ticks
PATIENCE = 10.0  # s of waiting for unknown ground to be seen
STRAY = 0.05  # m of tracking error that the margin is for
OFF_AT_END = 0.25  # m
TRAILER_SLACK = 1.0  # m driven on once the way back is clear: a trailer's track is only estimated
BOUNDS = Reason.GEOFENCE, Reason.PEER


class _Range(NamedTuple):
    pace: float  # that it would like to keep
    steady: float  # the sharpest of the path's own bends
    acts_at: float  # m
    hitched: bool


class _Look(NamedTuple):
    offsets: list[Offset]  # the present one first
    ways: Ways
    bodies: list[tuple[Poses, Body]]  # the machine first
    going: Going
    verdicts: Verdicts
    last: int  # column, of the leg


class Scout(Struct):
    swerving: bool = False  # the tracker's detour is of its choosing
    troubled: int = 0  # ticks for which the present way has cost something
    attempts: int = 0  # fans since the way was last clear
    hemmed_by: list[str] = []  # what has ruled out ways in that time
    waited: float = 0.0
    first: float = 0.0  # where `speeds` begin, along the leg
    speeds: Array = field(default_factory=lambda: np.zeros(1))
    report: TerrainReport | None = None
    lingered: float = 0.0  # m for which it could have turned back

    def look(
        self,
        job: FollowJob,
        tracker: Tracker,
        tracking: Tracking,
        teammates: set[str],
        doubt: float,
        at: Situation,
    ) -> Findings:
        """May change the tracker's detour, to one that sets out from the same place."""
        if at.ground is None:
            self.speeds = np.zeros(1)
            return {"ground_unknown": "there is no map"}
        keep_warm()
        ground = Tiled(job.ground) if job.ground and type(at.ground) is Surveyed else at.ground
        if tracker.detour is None:
            return self._creep(job, tracker, ground, at)
        held, distance = tracker.detour, tracker.distance
        self.swerving &= held.target != 0 or distance < held.end
        span, others = _range(job, tracker, tracking, at), []
        settled = distance > held.end + span.acts_at
        if job.corridor_m > 0 and (self._worth_weighing() or held.target != 0):
            most = self._gentleness(span, at)
            others = candidates.fan(held, distance, job.corridor_m, most, at.profile)
            if not (self.troubled or settled):
                others = [others[len(others) // 2]]  # only the way back could be chosen
        look = self._survey(job, tracker, tracking, [held, *others], span, teammates, ground, at)
        sight = min(SIGHT_SHARE * span.acts_at, LONGEST_SIGHT) if job.lidar else None
        urgent = look.verdicts.reasons[0] not in (Reason.NONE, Reason.UNKNOWN if sight else None)
        mood = Mood(urgent, self.troubled >= CONFIRMED, settled)
        row, weighed = _choose(job, look, sight, mood, doubt, at) if others else (0, ())
        if at.profile.trailer and self._lingers(look, row, at):
            row = 0
        if row:
            tracker.detour, self.swerving = look.offsets[row], True

        verdicts = look.verdicts
        reason, clear = Reason(verdicts.reasons[row]), float(verdicts.clear[row])
        blocked = bool(reason) and clear < (
            sight if sight and reason == Reason.UNKNOWN else span.acts_at
        )
        troubled = blocked or (row == 0 and verdicts.trouble < span.acts_at)
        self.troubled = (0 if row else self.troubled) + 1 if troubled else 0
        self.attempts = self.attempts + 1 if blocked and (others or not job.corridor_m) else 0
        ruled = {each.reason for each in weighed}.union(self.hemmed_by if blocked else ())
        self.hemmed_by = [bound.key for bound in BOUNDS if bound.key in ruled]
        room = self._set_speeds(look, row, reason, at)
        chosen = look.offsets[row]
        self.report = TerrainReport(
            aside_m=round(held.at(distance)[0], 3),
            swerve_m=chosen.target,
            speed_m_s=round(float(self.speeds[look.ways.here]), 3),
            clear_m=round(clear, 1),
            obstacle=reason.key,
            slope=round(held.at(distance)[1], 4),
            bend=round(held.at(distance)[2], 4),
            chosen=row - 1 if row else None,
            candidates=weighed,
        )
        return self._findings(job, tracker, look, row, room, at)

    def caps(self, lane: Lane) -> Array:
        """Beyond what was surveyed, what holds at its end."""
        places = self.first + SPACING * np.arange(len(self.speeds))
        return np.asarray(np.interp(lane.distance, places, self.speeds))

    def _worth_weighing(self) -> bool:
        """Ground that only slows it is weighed less often, once no better way has been found."""
        ends = self.report is not None and bool(self.report.obstacle)
        due = ends or self.troubled <= CONFIRMED or self.troubled % CONFIRMED == 0
        return self.troubled > 0 and due

    def _lingers(self, look: _Look, row: int, at: Situation) -> bool:
        """Whether to put off turning back: the first way back that is clear is only just so."""
        reason, clear, way = look.verdicts.reasons[0], look.verdicts.clear[0], look.offsets[row]
        back = way.target == 0 != look.offsets[0].target
        free = not reason or (reason == Reason.END and clear > way.length + STANDOFF)
        self.lingered = self.lingered + abs(at.estimate.speed) * PERIOD if back and free else 0.0
        return 0 < self.lingered < TRAILER_SLACK

    def _gentleness(self, span: _Range, at: Situation) -> Gentleness:
        """Each fan that finds no way is followed by a sharper one, to be driven more slowly."""
        share = PACES[self.attempts % len(PACES)]
        pace, steady = max(share * span.pace, SLOWEST_PACE), span.steady * (share > 0)
        most = candidates.gentleness(pace, steady, span.hitched, at.profile)
        pressed = self.report and self.report.obstacle and self.report.clear_m < 0.85 * span.acts_at
        if pressed or self.attempts or span.hitched:
            return most
        return most._replace(twist=LEISURE * most.twist)

    def _creep(self, job: FollowJob, tracker: Tracker, ground: Ground, at: Situation) -> Findings:
        """Without a heading there is no way to survey. With one, the tracker is about to stop."""
        self.swerving, self.troubled, self.report = False, 0, None
        if at.estimate.oriented or tracker.pose is None:
            self.speeds = np.zeros(1)
            return {}
        yaw = tracker.pose[2] + pi * (tracker.direction < 0)
        run = max(LONGEST_CREEP - tracker.crept, 0.0)
        cap, reason = check_creep(ground, yaw, tracker.direction, run, job.lidar, at)
        self.speeds = np.array([cap])
        if reason == Reason.UNKNOWN:
            return self._wait("unknown ground, just ahead of where it stands")
        self.waited = 0.0
        return {"no_room_to_start": reason.words} if reason else {}

    def _wait(self, detail: str) -> Findings:
        self.waited += PERIOD
        return {"waiting_for_map" if self.waited < PATIENCE else "ground_unknown": detail}

    def _survey(
        self,
        job: FollowJob,
        tracker: Tracker,
        tracking: Tracking,
        offsets: list[Offset],
        span: _Range,
        teammates: set[str],
        ground: Ground,
        at: Situation,
    ) -> _Look:
        profile, trailer, curve = at.profile, at.profile.trailer, tracking.curve
        to_go = max(curve.length - tracker.distance, 0.0)
        reach = min(span.acts_at + SEE_PAST, to_go + 1.0)
        error = tracking.lateral_error
        stray = error - clamp(error, -STRAY, STRAY)
        ways = candidates.lay_out(
            curve, tracker.line, offsets[0], offsets[1:], tracker.distance, reach, stray
        )
        machine, trailed = ways.poses, None
        if trailer and tracker.on_trailer:
            machine, trailed = towed.before(ways.poses, trailer), ways.poses
        elif trailer:
            trailed = towed.behind(machine, ways.here, at.estimate.hitch, trailer)
        bodies = [(machine, profile.body)]
        going = selection.going(ground, machine, ways.here, profile)
        if trailed:
            alone = towed.as_machine(profile)
            bodies.append((trailed, alone.body))
            going = selection.together(going, selection.going(ground, trailed, ways.here, alone))

        # Neither rule is for the approach from where the machine was parked.
        chosen = slice(0 if self.swerving else 1, None)
        free = going.reasons[chosen]
        if at.contacts and len(free):
            lanes = elbow_room.in_peers_lanes(
                ways, tracker.wanted_offset, teammates, job.origin, at
            )
            free[lanes[chosen] & (free == 0)] = Reason.PEER
        last = max(int(np.searchsorted(ways.distance, curve.length)), ways.here)
        if last < len(ways.distance):
            off = np.abs(ways.aside[chosen, last]) > OFF_AT_END
            off |= ways.targets[chosen] != 0
            free[off & (free[:, last] == 0), last] = Reason.END
        wanted = ways.wanted.clip(max=span.pace)
        ways = ways._replace(wanted=wanted)
        return _Look(
            offsets, ways, bodies, going, selection.judge(ways, going, last, profile), last
        )

    def _set_speeds(self, look: _Look, row: int, reason: Reason, at: Situation) -> float:
        """Gives the metres that are left to drive before it must stand."""
        travel, speeds = look.ways.poses.travel[row], look.verdicts.speeds[row]
        room, self.first = inf, float(look.ways.distance[0])
        if reason:
            unknown = reason == Reason.UNKNOWN
            room = float(travel[look.verdicts.ends[row]])
            room -= STANDOFF_UNKNOWN if unknown else STANDOFF
            if not unknown and self.attempts:
                speeds = speeds.clip(max=np.maximum((room - travel) / CLOSING_TIME, CLOSING_SPEED))
            speeds = np.where(travel < room, speeds, 0.0)
        speeds = braked(speeds, travel, at.profile)
        self.speeds = np.where(speeds < speed.DOCKING_SPEED, 0.0, speeds)
        return room

    def _findings(
        self,
        job: FollowJob,
        tracker: Tracker,
        look: _Look,
        row: int,
        room: float,
        at: Situation,
    ) -> Findings:
        reason = Reason(look.verdicts.reasons[row])
        standing = room < 0.4 and abs(at.estimate.speed) < 0.05
        if not standing or self.attempts <= len(PACES):
            self.waited = 0.0
            return {}
        end, poses = look.verdicts.ends[row], look.bodies[0][0]
        tail, nose, _ = at.profile.body.outline
        front = 0.0 if reason == Reason.END else nose if tracker.direction > 0 else -tail
        place = complex(poses.east[row, end], poses.north[row, end])
        place += front * np.exp(1j * poses.yaw[row, end])
        lat, lon = to_globe(job.origin, place.real, place.imag)
        along = job.route.along(tracker.leg, float(look.ways.distance[end])) + abs(front)
        detail = f"{reason.words}, {along:.1f} m along the path, at {lat:.7f}, {lon:.7f}"
        if reason == Reason.PEER:
            return {"peer_in_the_way": detail}
        if reason == Reason.UNKNOWN:
            return self._wait(detail)
        bounds = [bound.words for bound in BOUNDS if bound.key in self.hemmed_by]
        return {"no_way_through": detail + "".join(f"; beside it is {each}" for each in bounds)}


def _range(job: FollowJob, tracker: Tracker, tracking: Tracking, at: Situation) -> _Range:
    """It goes by the speed that it wants, so that slowing down does not shorten its view."""
    profile, drive = at.profile, at.profile.drive
    rows = tracking.curve.sample(tracker.distance + np.arange(0.0, 20.0))
    top = drive.max_speed_m_s if tracker.direction > 0 else drive.max_reverse_speed_m_s
    pace = min(float(rows[:, SPEED].max()), top, job.max_speed_m_s or inf)
    pace = max(pace, abs(at.estimate.speed), SLOWEST_PACE)
    hitched = profile.trailer is not None and (tracker.on_trailer or tracker.direction < 0)
    shift = min(job.corridor_m, USUAL_SHIFT)
    round_it = candidates.gentleness(pace, 0.0, hitched, profile).length(shift) + 0.5 * pace
    faster = pace + 0.5
    to_rest = faster * (drive.lag_s + faster / (2 * speed.BRAKING_SHARE * drive.max_braking_m_s2))
    acts_at = max(min(round_it, FURTHEST), to_rest + STANDOFF) + 2.0
    return _Range(pace, float(np.abs(rows[:, CURVATURE]).max()), acts_at, hitched)


def _choose(
    job: FollowJob, look: _Look, sight: float | None, mood: Mood, doubt: float, at: Situation
) -> tuple[int, tuple[Candidate, ...]]:
    """The row to drive, and how each of the fan has fared."""
    ways, verdicts, machine = look.ways, look.verdicts, look.bodies[0][0]
    pace = abs(at.estimate.speed)
    barred: Reasons = selection.rule_out(ways, machine, verdicts, job.corridor_m, pace, at.profile)
    barred[1:][verdicts.reasons[1:] == Reason.PEER] = Reason.PEER
    way_back = look.offsets[1 + len(look.offsets[1:]) // 2].length + STANDOFF
    cost = selection.costs(
        ways, machine, look.going, verdicts, look.last, sight, way_back, at.profile
    )
    targets, chosen = ways.targets.tolist(), 0
    for row in selection.better(cost, targets, mood):
        if barred[row]:
            continue
        end = min(int(verdicts.ends[row]), look.last)
        if job.fence and not elbow_room.inside_fence(job.fence, doubt, ways, row, end, look.bodies):
            barred[row] = Reason.GEOFENCE
            continue
        chosen = row
        break
    reasons = np.where(barred > 0, barred, verdicts.reasons).tolist()
    clear, rounded = (verdicts.clear * (barred == 0)).round(1).tolist(), cost.round(1).tolist()
    return chosen, tuple(
        Candidate(
            each.target,
            round(each.length, 1),
            clear[row],
            Reason(reasons[row]).key,
            None if barred[row] else rounded[row],
        )
        for row, each in enumerate(look.offsets)
        if row
    )
