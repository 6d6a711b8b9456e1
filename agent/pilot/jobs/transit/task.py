"""The job of following a path, with an approach before its work and a return after it.

A transit goes through these stages, and each change of route is made at rest:

    [finding_heading] ──> planning ──> checking ──> driving ──> the work, or arrived

Meanwhile the task's route and tracker are those of the transit, so every guard applies as in the
work. The implement is off, and the job's own progress stands still.
"""

from typing import Self

from msgspec import UNSET
from msgspec.structs import replace

from agent.control.lateral.tracking import TrackingState
from agent.control.path_tracker import PathTracker
from agent.control.standstill import SETTLED_M_S
from agent.geometry.arrays import Array, wrap
from agent.geometry.reference_path import LateralOffset, ReferencePath
from agent.geometry.route_matching import place_at
from agent.geometry.trailer_kinematics import Pose, TrailerPath
from agent.pilot.context import TickContext
from agent.pilot.jobs.follow_path import FollowPathTask, work_tracker
from agent.pilot.jobs.implement_switch import Forecast, Switching
from agent.pilot.jobs.joining import SAME_PLACE_M, Remarks, find_start, left_out_m, may_approach
from agent.pilot.jobs.path_task import PathTask
from agent.pilot.jobs.presumed_heading import MAX_ANGLE_RAD, PresumedHeading, is_on_line
from agent.pilot.jobs.transit import places
from agent.pilot.jobs.transit.transit import TransitState
from agent.pilot.safety.faults import ActiveFaults, fault_report
from agent.pilot.safety.job_monitor import JobMonitor
from agent.pilot.team.right_of_way.own_envelope import PlannedRoute
from agent.planning.mobility import Mobility
from agent.planning.transit.ways import way_route
from agent.schema.jobs import FollowJob, PathJob, Progress
from agent.schema.peers import FormationState
from agent.schema.route import Route
from agent.schema.solver import PlannerRequest, Solution
from agent.schema.status import JobReport, TransitReport
from agent.schema.transit import ArcWay, TransitProgress

CREEP_LINE_M = 2.0  # longer than any creep
IN_A_TEAM = "A formation cannot approach or return by itself. Park its robots on the path."


class TransitTask(FollowPathTask, kw_only=True):
    transit: TransitState | None = None
    changing_route: bool = False  # for one tick it claims no ground, which ends its envelope

    @classmethod
    def from_job(cls, job: FollowJob, progress: Progress, name: str, monitor: JobMonitor) -> Self:
        task = super().from_job(job, progress, name, monitor)
        if saved := progress.transit:
            task.transit = TransitState(
                saved.kind, progress.leg, progress.distance_m, way=saved.way
            )
            task.transit.saved_m, task.tracker = saved.along_m, _way_tracker()
        return task

    @property
    def route(self) -> Route | None:
        transit = self.transit
        if transit is None:
            return self.job.route
        return transit.route if transit.stage in ("finding_heading", "driving") else None

    @property
    def along_m(self) -> float:
        transit = self.transit
        return self.job.route.along(transit.leg, transit.distance) if transit else super().along_m

    @property
    def finished(self) -> bool:
        if self.transit:
            return self.transit.stage == "arrived"
        return super().finished and self.job.return_to is UNSET

    @property
    def assumed_pose(self) -> Pose | None:
        return None if self.transit and not self.presumed.holds else self.tracker.pose

    @property
    def in_transit(self) -> bool:
        return self.transit is not None

    def activate(self, ctx: TickContext, resuming: bool) -> str:
        job = self.job
        if transit := self.transit:
            failed = transit.problem and transit.kind == "approach"
            return (
                self._join_or_retry(transit, ctx) if failed else self._resume_transit(transit, ctx)
            )
        if resuming:
            return super().activate(ctx, resuming)
        if job.return_to is not UNSET and not may_approach(job, ctx.profile):
            return IN_A_TEAM
        refusal = (
            self._approach(ctx, False) if job.approach is True else super().activate(ctx, False)
        )
        if refusal or job.return_to is UNSET:
            return refusal
        return places.return_refusal(job, job.return_to, ctx.profile)

    def resume_by_approach(self, ctx: TickContext) -> str:
        if self.transit:
            return self._resume_transit(self.transit, ctx)
        return self._approach(ctx, resuming=True)

    def match_path(self, ctx: TickContext) -> TrackingState | None:
        before = self.route
        if ctx.mode == "driving":
            self._step(ctx)
        self.changing_route = self.route is not before
        return None if self.changing_route else super().match_path(ctx)

    def check(self, tracking: TrackingState | None, ctx: TickContext) -> ActiveFaults:
        faults, transit = super().check(tracking, ctx), self.transit
        if transit and transit.problem:
            return {f"no_{transit.kind}": transit.problem} | faults
        return faults | self._creep_faults(self.presumed, ctx) if transit else faults

    def planned_ground(self) -> PlannedRoute | None:
        return None if self.changing_route else super().planned_ground()

    def paced_job(self, ctx: TickContext) -> PathJob:
        return replace(self.job, route=self.route) if self.transit else self.job

    def speed_caps(
        self, path: ReferencePath, towed: TrailerPath | None, ctx: TickContext
    ) -> float | Array:
        if self.transit:  # without those of the implement
            return PathTask.speed_caps(self, path, towed, ctx)
        return super().speed_caps(path, towed, ctx)

    def teammates(self, ctx: TickContext) -> set[str]:
        return set() if self.transit else super().teammates(ctx)

    def formation_state(self, ctx: TickContext) -> FormationState | None:
        """Return nothing in a transit, so that followers wait for the work, and end with it."""
        told = None if self.transit else super().formation_state(ctx)
        at_end = self.tracker.phase == "finished"
        return replace(told, finished=True, rates=(0.0,)) if told and at_end else told

    def receive_solutions(self, solutions: tuple[Solution, ...]) -> None:
        if self.transit:
            for solution in solutions:
                self.transit.receive(solution)

    def take_requests(self) -> tuple[PlannerRequest, ...]:
        return self.transit.take_requests() if self.transit else ()

    def report(self) -> JobReport:
        transit = self.transit
        if transit is None:
            return super().report()
        on_way = transit.route if transit.way else None
        driven_m = transit.saved_m
        if on_way and on_way.legs:
            driven_m = max(on_way.along(self.tracker.leg, self.tracker.distance), 0.0)
        report, length_m = super().report(), on_way.length if on_way else 0.0
        saved = TransitProgress(transit.kind, transit.way, driven_m)
        return replace(
            report,
            progress=replace(
                report.progress, leg=transit.leg, distance_m=transit.distance, transit=saved
            ),
            driven_m=self.along_m,
            phase=transit.kind,
            transit=TransitReport(transit.stage, driven_m, length_m),
        )

    def _switch(self, forecast: Forecast, ctx: TickContext) -> Switching:
        return Switching() if self.transit else super()._switch(forecast, ctx)

    def _approach(self, ctx: TickContext, resuming: bool) -> str:
        """Set off for the start, or for where it was interrupted. Return the refusal, or ""."""
        job, presumed, pose = self.job, PresumedHeading(), None
        if not may_approach(job, ctx.profile) or self.formation.membership.members:
            return IN_A_TEAM
        if refusal := self.job_refusal(ctx):
            return refusal
        if not isinstance(placed := self.locate(ctx, resuming), str):
            presumed, pose = self.presume(placed, ctx), placed.pose
            if self._loses_nothing(placed, presumed, resuming, ctx):
                return super().activate(ctx, resuming)
        place = places.next_work(job, self.implement.worked_to_m) if resuming else None
        transit = TransitState("approach", *(place or (self.tracker.leg, self.tracker.distance)))
        return self._set_off(transit, presumed, pose, ctx)

    def _loses_nothing(
        self, placed: PathTracker, presumed: PresumedHeading, resuming: bool, ctx: TickContext
    ) -> bool:
        """Return whether the machine stands lined up on its path, with no work undone behind it."""
        along_m = self.job.route.along(placed.leg, placed.distance)
        missed_m = (
            left_out_m(self.job, self.implement, self.along_m, along_m) if resuming else along_m
        )
        return missed_m < SAME_PLACE_M and _is_lined_up(self.job.route, placed, presumed, ctx)

    def _join_or_retry(self, transit: TransitState, ctx: TickContext) -> str:
        """After an approach has failed, join the path if a person has driven the machine there."""
        self.transit, way_tracker = None, self.tracker
        self.tracker = work_tracker(self.job, transit.leg, transit.distance)
        told_m = self.refused_skip_m
        if not (refusal := super().activate(ctx, resuming=True)):
            return ""
        self.transit, self.tracker = transit, way_tracker
        skips = self.refused_skip_m not in (None, told_m)
        return refusal if skips else self._resume_transit(transit, ctx)

    def _resume_transit(self, transit: TransitState, ctx: TickContext) -> str:
        fresh = TransitState(transit.kind, transit.leg, transit.distance)
        if transit.way and self._rejoin(transit, transit.way, fresh, ctx):
            return ""
        return self._set_off(fresh, PresumedHeading(), None, ctx)

    def _rejoin(
        self, transit: TransitState, way: ArcWay, fresh: TransitState, ctx: TickContext
    ) -> bool:
        """Go on along the way that it was on, if the machine stands on it and no robot does."""
        route, last = way_route(way, self.job.origin, Mobility.of(ctx.profile)), self.tracker
        if not route.legs:
            return False
        if transit.route is None:
            last = _way_tracker()
            last.begin_leg(route, *place_at(route, transit.saved_m))
        if isinstance(start := find_start(last, route, ctx, resuming=True), str):
            return False
        placed = last.placed_at(route, start, ctx)
        presumed = self.presumed.at_start(route, last, placed, ctx)
        if not _is_lined_up(route, placed, presumed, ctx) or self.guard_refusal(
            placed, presumed, ctx
        ):
            return False
        if ctx.estimate.has_heading and places.peer_stands_on(route, placed, self.job, ctx):
            return False
        fresh.lay_out(way, self.job, ctx.profile)
        self.transit, self.tracker, self.presumed = fresh, placed, presumed
        self.remarks = Remarks(f"It goes on with its {fresh.kind}, with the implement off.")
        return True

    def _set_off(
        self, transit: TransitState, presumed: PresumedHeading, pose: Pose | None, ctx: TickContext
    ) -> str:
        """Begin a transit that has no way yet. `pose` is the machine's, if that is presumed."""
        job, along_m = self.job, self.job.route.along(transit.leg, transit.distance)
        name = (
            "the start of the path" if along_m < SAME_PLACE_M else f"{along_m:.1f} m along the path"
        )
        goal = places.machine_pose(job, transit.leg, transit.distance, ctx.profile)[0][:2]
        if transit.kind == "return":
            name, goal = "where the job was given", self._home
        tracker = replace(_way_tracker(), pose=pose)
        if refusal := places.departure_refusal(job, goal, name, ctx):
            return refusal
        if refusal := self.guard_refusal(tracker, presumed, ctx):
            return refusal
        for fault in self._creep_faults(presumed, ctx).items():
            return fault_report(*fault).message
        self.transit, self.tracker, self.presumed = transit, tracker, presumed
        self.refused_skip_m = None
        note = f"It drives to {name} with the implement off"
        note += ", and joins the path there." if transit.kind == "approach" else "."
        note += " First it creeps to find its heading." * (not ctx.estimate.has_heading)
        self.remarks = Remarks(note)
        return ""

    @property
    def _home(self) -> tuple[float, float]:
        return (0.0, 0.0) if self.job.return_to is UNSET else self.job.return_to

    def _creep_faults(self, presumed: PresumedHeading, ctx: TickContext) -> ActiveFaults:
        blind = not (ctx.estimate.has_heading or presumed.holds)
        peer = places.peer_within_creep(self.job, ctx) if blind else ""
        return {"no_room_to_start": f"the robot {peer}"} if peer else {}

    def _step(self, ctx: TickContext) -> None:
        """Move on to the next stage, if the present one is over."""
        transit, tracker = self.transit, self.tracker
        if transit is None:
            followed = bool(self.formation.membership.members)
            if tracker.phase == "finished" and self.job.return_to is not UNSET and not followed:
                self.transit = TransitState("return", tracker.leg, tracker.distance)
                self.tracker = replace(_way_tracker(), pose=tracker.pose)
        elif transit.stage == "finding_heading":
            transit.stage = "planning" if ctx.estimate.has_heading else transit.stage
        elif transit.stage == "planning":
            self._plan(transit, ctx)
        elif transit.stage == "checking":
            if transit.check_next_stretch(self.job, ctx.profile):
                self._drive_way(transit)
        elif tracker.phase == "finished":
            self._arrive(transit)

    def _plan(self, transit: TransitState, ctx: TickContext) -> None:
        estimate = ctx.estimate
        transit.check_timeout(ctx.now)
        transit.check_unmoved(estimate, self.monitor.position_uncertainty_m)
        if transit.problem or abs(estimate.speed) > SETTLED_M_S:
            return
        if not estimate.has_heading:
            self._creep(transit, ctx)
        elif transit.way:
            self.tracker, route = (
                _way_tracker(),
                transit.lay_out(transit.way, self.job, ctx.profile),
            )
            if route.legs:
                self.tracker.begin_leg(route, 0, 0.0)
        elif transit.request is None:
            transit.ask(self.job, self._home, ctx)

    def _creep(self, transit: TransitState, ctx: TickContext) -> None:
        """Set off straight on. Unless the heading is presumed, the line's own is arbitrary."""
        estimate = ctx.estimate
        pose = self.assumed_pose or (estimate.east, estimate.north, estimate.yaw)
        line = ArcWay((pose[0], pose[1], wrap(pose[2])), 0.0, ((CREEP_LINE_M, 0.0),))
        transit.route = way_route(line, self.job.origin, Mobility.of(ctx.profile))
        transit.stage, transit.request, transit.way = "finding_heading", None, None
        self.tracker, self.presumed.furthest_m = replace(_way_tracker(), pose=pose), 0.0
        self.reset_avoidance()

    def _drive_way(self, transit: TransitState) -> None:
        if transit.route and transit.route.legs:
            transit.stage = "driving"
            self.reset_avoidance()
        else:
            self._arrive(transit)

    def _arrive(self, transit: TransitState) -> None:
        if transit.kind == "return":
            transit.stage = "arrived"
            return
        pose, self.presumed.furthest_m = self.tracker.pose, self.along_m - SAME_PLACE_M
        self.transit, self.tracker = None, work_tracker(self.job, transit.leg, transit.distance)
        self.tracker.pose = pose
        self.reset_avoidance()


def _way_tracker() -> PathTracker:
    return PathTracker(LateralOffset(0.0))


def _is_lined_up(
    route: Route, placed: PathTracker, presumed: PresumedHeading, ctx: TickContext
) -> bool:
    if not ctx.estimate.has_heading:
        return presumed.holds
    return is_on_line(placed) and abs(placed.angle_to(route, ctx)) < MAX_ANGLE_RAD
