"""The job of following a path from a file, alone, as a leader or in a slot behind one."""

from functools import lru_cache
from math import inf
from typing import Self

import numpy as np
from msgspec import field
from msgspec.structs import replace

from agent.control.lateral.tracking import TrackingState
from agent.control.longitudinal.speed import SpeedRamp, default_ramp
from agent.control.path_tracker import MAX_CREEP_M, PathTracker
from agent.geometry.arrays import Array
from agent.geometry.curve import Curve, FrenetPoint
from agent.geometry.geodesy import to_plane
from agent.geometry.reference_path import LateralOffset, ReferencePath
from agent.geometry.trailer_kinematics import TrailerPath
from agent.pilot.context import TickContext
from agent.pilot.jobs import implement_switch
from agent.pilot.jobs.implement_switch import ImplementSwitch, Switching
from agent.pilot.jobs.joining import (
    SAME_PLACE_M,
    describe_join,
    find_start,
    left_out_m,
    may_approach,
)
from agent.pilot.jobs.path_task import PathTask
from agent.pilot.jobs.presumed_heading import PresumedHeading, roll_on_m
from agent.pilot.jobs.terrain.obstacle_avoidance import ObstacleAvoidance
from agent.pilot.peer_table import PeerTrack
from agent.pilot.safety import jack_knife
from agent.pilot.safety.collision_avoidance import must_brake, safe_speed
from agent.pilot.safety.faults import ActiveFaults, fault_report, with_effect
from agent.pilot.safety.job_monitor import JobMonitor
from agent.pilot.team.formation import FormationController
from agent.pilot.team.gap_controller import LeaderState
from agent.pilot.team.right_of_way.own_envelope import PlannedRoute
from agent.pilot.team.stop_relay import with_relayed_stop
from agent.schema.jobs import FollowJob, Progress
from agent.schema.route import Origin, Route
from agent.schema.status import JobReport
from agent.schema.tick import Event
from drivers.readings import Command

# By which two robots' fits of one file may differ; lengthwise, plus a share of the distance.
LENGTH_TOLERANCE_M, ALONG_TOLERANCE_M, ACROSS_TOLERANCE_M = 1.0, 1.2, 0.5
LENGTH_TOLERANCE_SHARE = 0.002


class FollowPathTask(PathTask, kw_only=True):
    job: FollowJob
    implement: ImplementSwitch = field(default_factory=ImplementSwitch)
    presumed: PresumedHeading = field(default_factory=PresumedHeading)

    @classmethod
    def from_job(cls, job: FollowJob, progress: Progress, name: str, monitor: JobMonitor) -> Self:
        along_m = job.route.along(progress.leg, progress.distance_m)
        worked_to_m = along_m if progress.worked_to_m is None else progress.worked_to_m
        return cls(
            job=job,
            tracker=work_tracker(job, progress.leg, progress.distance_m),
            formation=FormationController.for_team(job.team, name),
            monitor=monitor,
            implement=ImplementSwitch(worked_to_m, progress.skipped_m),
            presumed=PresumedHeading(progress.lined_up),
        )

    @property
    def route(self) -> Route | None:
        return self.job.route

    @property
    def implement_works(self) -> bool:
        return self.implement.working

    def activate(self, ctx: TickContext, resuming: bool) -> str:
        job = self.job
        if refusal := self.job_refusal(ctx):
            return refusal
        if isinstance(placed := self.locate(ctx, resuming), str):
            return placed + " With --approach it drives there by itself." * may_approach(
                job, ctx.profile
            )
        presumed = self.presume(placed, ctx)
        if refusal := self.guard_refusal(placed, presumed, ctx):
            return refusal
        if resuming and (refusal := self._skip_refusal(placed, ctx)):
            return refusal
        last_m = self.along_m if resuming or self.along_m else None
        self.tracker, self.presumed = placed, presumed
        self.remarks = describe_join(job, self.implement, last_m, self.along_m, ctx.profile)
        self.formation.reset(ctx)
        self.reset_avoidance()
        return ""

    def _skip_refusal(self, placed: PathTracker, ctx: TickContext) -> str:
        """Return, once for each place, why a machine that was moved past work does not go on.

        It does not go back unasked either: it may have been driven round something in its way.
        """
        job, told_m, self.refused_skip_m = self.job, self.refused_skip_m, None
        along_m = job.route.along(placed.leg, placed.distance)
        rolled_to_m = self.along_m + roll_on_m(job.route, self.tracker, ctx.profile.drive)
        moved_past_m = self.implement.unworked_m(job.work, along_m)
        moved_past_m -= self.implement.unworked_m(job.work, rolled_to_m)
        confirmed = told_m is not None and along_m < told_m + SAME_PLACE_M
        if moved_past_m < SAME_PLACE_M or confirmed or not may_approach(job, ctx.profile):
            return ""
        self.refused_skip_m = along_m
        return (
            f"The robot stands {along_m - self.along_m:.1f} m past where it was interrupted, so "
            f"going on would skip {left_out_m(job, self.implement, self.along_m, along_m):.1f} m "
            "of work. `resume --approach` goes back for that. To leave it out, `resume` again."
        )

    def job_refusal(self, ctx: TickContext) -> str:
        """Return why this machine could not do the job from anywhere, or ""."""
        job, legs = self.job, self.job.route.legs
        if job.team.behind == ctx.name:
            return f"{ctx.name} cannot follow itself."
        if job.team.behind and (len(legs) > 1 or legs[0].direction < 0):
            cannot = "reverse" if any(leg.direction < 0 for leg in legs) else "turn on the spot"
            return f"A formation cannot {cannot}. Give it a path that only goes forward."
        if job.point == "trailer" and ctx.profile.trailer is None:
            return f"The path is for a trailer, and the profile {ctx.profile.name} has none."
        return ""

    def locate(self, ctx: TickContext, resuming: bool) -> PathTracker | str:
        """Return a tracker from where the machine stands on the job's path, or why it does not."""
        self.tracker.start_margin_m = self.job.corridor_m if self._mapped and resuming else 0.0
        start = find_start(self.tracker, self.job.route, ctx, resuming)
        return (
            start if isinstance(start, str) else self.tracker.placed_at(self.job.route, start, ctx)
        )

    def presume(self, placed: PathTracker, ctx: TickContext) -> PresumedHeading:
        return self.presumed.at_start(self.job.route, self.tracker, placed, ctx)

    def guard_refusal(
        self, placed: PathTracker, presumed: PresumedHeading, ctx: TickContext
    ) -> str:
        """Return why the geofence or the hitch angle would stop it at once, or ""."""
        seen, direction = presumed.context(placed, ctx), placed.direction
        faults = self.monitor.check_fence(self.job, seen, direction, MAX_CREEP_M)
        if placed.turn:
            faults |= self.monitor.check_disc(self.job, ctx)
        faults |= with_effect(jack_knife.check_angle(ctx, direction), "stop")
        return next((fault_report(*fault).message for fault in faults.items()), "")

    def reset_avoidance(self) -> None:
        self.avoidance = ObstacleAvoidance() if self._mapped else None

    @property
    def _mapped(self) -> bool:
        return self.job.ground is not None or self.job.lidar

    def match_path(self, ctx: TickContext) -> TrackingState | None:
        tracking, route = super().match_path(ctx), self.route
        if tracking and route:
            self.presumed.update(route, self.tracker, tracking, ctx)
        return tracking

    def fence_context(self, ctx: TickContext) -> TickContext:
        return self.presumed.context(self.tracker, ctx)

    def check_halted(self, ctx: TickContext) -> ActiveFaults:
        self.presumed.watch_halted(self.tracker, ctx)
        return super().check_halted(ctx)

    def check(self, tracking: TrackingState | None, ctx: TickContext) -> ActiveFaults:
        faults = super().check(tracking, ctx)
        leader = self._leader(ctx)
        if leader and self._distance_of(leader) is None:
            return {"different_path": leader.state.name} | faults
        return faults

    def planned_ground(self) -> PlannedRoute | None:
        route = self.route
        return PlannedRoute(route, self.tracker, self.job.corridor_m) if route else None

    @property
    def along_m(self) -> float:
        """The progress from the start of the job's route."""
        return self.job.route.along(self.tracker.leg, self.tracker.distance)

    def speed_caps(
        self, path: ReferencePath, towed: TrailerPath | None, ctx: TickContext
    ) -> float | Array:
        caps = super().speed_caps(path, towed, ctx)
        if not self.job.work:
            return caps
        along = self.along_m - self.tracker.distance + path.distance
        return np.minimum(caps, implement_switch.speed_caps(self.job.work, along, ctx.profile))

    def switch_implement(
        self,
        path: ReferencePath,
        limits: Array,
        ramp: SpeedRamp | None,
        wanted: float,
        ctx: TickContext,
    ) -> Switching:
        speed, drive = abs(ctx.estimate.speed), ctx.profile.drive
        if not self.job.work or must_brake(speed, safe_speed(ctx.free_distance_m, drive)):
            return Switching()
        if ramp is None:  # a follower will do as its leader plans to
            leader = self.leader_state(ctx)
            ramp = default_ramp(drive)._replace(cap=max(wanted, leader.rates[-1] if leader else 0))
        return self._switch(implement_switch.forecast_along(path, limits, ramp, speed, drive), ctx)

    def _switch(self, forecast: implement_switch.Forecast, ctx: TickContext) -> Switching:
        if not self.job.work or ctx.mode != "driving" or self.tracker.detour is None:
            return Switching()
        work, along = self.job.work, self.along_m
        self.implement.advance(work, ctx.now, along)
        leg_end, speed = self.job.route.along(self.tracker.leg + 1, 0.0), abs(ctx.estimate.speed)
        return self.implement.decide(work, along, leg_end, speed, forecast, ctx.profile)

    def note_command(self, command: Command, ctx: TickContext) -> list[Event]:
        work, along, switch = self.job.work, self.along_m, self.implement
        if not work:
            return []
        switch.advance(work, ctx.now, along)
        switch.command(command.implement, ctx.profile)
        return switch.take_events(work, along, self.finished or ctx.mode == "stopped")

    def report(self) -> JobReport:
        job, switch, report = self.job, self.implement, super().report()
        progress = replace(report.progress, lined_up=self.presumed.holds)
        along_m, unworked_m = self.along_m, 0.0
        if job.work:
            worked_to_m, skipped_m = round(switch.worked_to_m, 3), round(switch.skipped_m, 3)
            progress = replace(progress, worked_to_m=worked_to_m, skipped_m=skipped_m)
            unworked_m = round(switch.unworked_m(job.work, along_m), 2)
        percent = round(100 * job.share_behind(along_m), 1)
        return replace(report, progress=progress, unworked_m=unworked_m, work_percent=percent)

    def leader_state(self, ctx: TickContext) -> LeaderState | None:
        leader = self._leader(ctx)
        distance = self._distance_of(leader) if leader else None
        if leader is None or leader.state.formation is None or distance is None:
            return None
        told = leader.state.formation
        going = leader.state.mode == "driving" or told.finished
        heard = LeaderState(distance, told.rates, leader.age, going, told.finished)
        return with_relayed_stop(heard, leader.state.name, ctx)

    def _leader(self, ctx: TickContext) -> PeerTrack | None:
        """Return the leader, once it has been seen at work: a job it finished draws nobody."""
        membership = self.formation.membership
        known = self.formation.gap_controller and membership.leader in membership.members
        return ctx.peers.get(membership.leader) if known else None

    def _distance_of(self, peer: PeerTrack) -> float | None:
        """Return a peer's distance along this robot's copy of the path; None on another path."""
        told, footprint = peer.state.formation, peer.state.footprint
        tolerance = LENGTH_TOLERANCE_M + LENGTH_TOLERANCE_SHARE * self.job.length
        if told is None or abs(told.path_length - self.job.length) > tolerance:
            return None
        if footprint is None or peer.state.mode not in ("driving", "stopping"):
            return told.distance
        line = Curve(self.job.route.legs[0])
        match = _match_peer(line, self.job.origin, footprint.lat, footprint.lon, told.distance)
        if match is None or abs(match.lateral - told.lateral) > ACROSS_TOLERANCE_M:
            return None
        tolerance = ALONG_TOLERANCE_M + LENGTH_TOLERANCE_SHARE * told.distance
        return match.distance if abs(match.distance - told.distance) < tolerance else None


@lru_cache(maxsize=1)  # the checks and the speed law of one tick ask for the same
def _match_peer(
    line: Curve, origin: Origin, lat: float, lon: float, near_m: float
) -> FrenetPoint | None:
    point = to_plane(origin, lat, lon)
    return line.match(*point, near_m) if abs(sum(point)) < inf else None


def work_tracker(job: FollowJob, leg: int, distance_m: float) -> PathTracker:
    tracker = PathTracker(LateralOffset(job.offset_m), on_trailer=job.point == "trailer")
    tracker.begin_leg(job.route, leg, distance_m)
    return tracker
