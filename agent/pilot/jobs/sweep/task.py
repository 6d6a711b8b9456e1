"""The task of sweeping in a team: it ties election, virtual leader and follower to the pilot."""

from math import hypot, inf
from typing import Self

import numpy as np
from msgspec import field
from msgspec.structs import replace

from agent.control.lateral.tracking import TrackingState, match_to_path, steering_for
from agent.control.longitudinal.speed import speed_limits
from agent.control.path_tracker import MAX_CREEP_M, PathTracker
from agent.control.standstill import MOVING_M_S, SWEEP_REST_M_S
from agent.geometry.arrays import clamp
from agent.geometry.curve import Curve, make_leg
from agent.geometry.fence import depth_inside
from agent.geometry.reference_path import LateralOffset, ReferencePath
from agent.pilot.context import TickContext
from agent.pilot.jobs.sweep import obstacles
from agent.pilot.jobs.sweep.alignment import axis_of
from agent.pilot.jobs.sweep.election import LeaderElection, Members
from agent.pilot.jobs.sweep.follower import CoverageTracker, SweepContext, SweepFollower, job_speed
from agent.pilot.jobs.sweep.obstacles import ObstacleSet
from agent.pilot.jobs.sweep.sightings import Sightings
from agent.pilot.jobs.sweep.virtual_leader import VirtualLeader
from agent.pilot.jobs.task import Task
from agent.pilot.safety.collision_avoidance import BLOCKED_DISTANCE_M
from agent.pilot.safety.faults import ActiveFaults, fault_report
from agent.pilot.safety.job_monitor import JobMonitor
from agent.pilot.safety.job_validation import profile_mismatch
from agent.pilot.safety.swept_outline import PathAhead
from agent.schema.jobs import Progress, SweepJob
from agent.schema.solver import FAR_M, Rectangle, Solution, SolveRequest
from agent.schema.status import JobReport
from agent.schema.sweep import Activity, Sweep, SweepReport
from agent.schema.sweep_messages import PlacedObstacle, SweepMessage, VirtualLeaderState
from drivers.readings import Command

STALL_TIMEOUT_S, GIVE_UP_TIMEOUT_S = 15.0, 120.0  # without progress
CATCH_UP_FACTOR = 1.4  # of the job's speed, at which a member may go on the outside of a bend
MIN_COMMAND_M_S = 0.02  # while it rolls: at zero the limiter raises the blade
CREEP_S = 2.0  # within which no obstacle may come near a robot that is finding its heading
_NO_PLAN = Curve(make_leg(1, 1.0, np.array([[0.0, 0, 0, 0, 0], [1.0, 0, 0, 0, 0]])))


class SweepTask(Task, kw_only=True):
    """Carries out a `SweepJob`. It never assumes a pose before the heading is known."""

    job: SweepJob
    election: LeaderElection
    obstacles: ObstacleSet
    coverage: CoverageTracker
    stage: int
    virtual_leader: VirtualLeader = field(default_factory=VirtualLeader)
    follower: SweepFollower = field(default_factory=SweepFollower)
    sightings: Sightings = field(default_factory=Sightings)
    finished: bool = False
    on_axis: bool = False  # it was sweeping, so it faces along the road
    team_faults: ActiveFaults = field(default_factory=dict)  # by the team's logic at this tick
    guard_faults: ActiveFaults = field(default_factory=dict)  # by the guards at the last
    unheard: tuple[str, ...] = ()  # silent members that it was resumed without: they may be at work
    halted: bool = False  # a teammate is not heard
    moved_at: float = 0.0
    stalled_s: float = 0.0
    stall: str = ""

    @classmethod
    def from_job(cls, job: SweepJob, progress: Progress, name: str, monitor: JobMonitor) -> Self:
        names, now = [member.name for member in job.members], monitor.heartbeat_at
        given_at = now if progress == Progress(0, 0.0) else None
        # Older than anything that a teammate may know of the same obstacles.
        placed = {obstacle.id: (obstacle, now - 1e6) for obstacle in progress.obstacles}
        return cls(
            job=job,
            monitor=monitor,
            election=LeaderElection(names.index(name) if name in names else 0),
            obstacles=ObstacleSet(given_at, placed),
            coverage=CoverageTracker(progress.swept),
            stage=progress.leg,
            on_axis=progress.distance_m > 0,
        )

    @property
    def tracker(self) -> PathTracker:
        return self.follower.plan.tracker

    def activate(self, ctx: TickContext, resuming: bool) -> str:
        estimate, (_, nose, half_width) = ctx.estimate, ctx.profile.extent
        if refusal := profile_mismatch(self.job, ctx.name, ctx.profile):
            return refusal
        depth = depth_inside(self.job.area, estimate.east, estimate.north)
        if not depth > 0:
            return "The robot is outside the job's area. Bring it onto the road."
        needed = hypot(nose, half_width) + MAX_CREEP_M
        begun = self.stage > 0 or self.election.leader is not None
        if begun and not (estimate.has_heading or self.on_axis or depth > needed):
            return f"Finding the heading takes {needed:.1f} m all round: drive 1 m by hand first."
        for name, detail in self.monitor.check_fence(self.job, ctx, 1, MAX_CREEP_M).items():
            return fault_report(name, detail).message
        leader, names = self.election.leader, [member.name for member in self.job.members]
        at_work = [names[index] for index in leader.members] if leader else names
        self.unheard = tuple(name for name in (*at_work, *self.unheard) if name not in ctx.peers)
        self.election.exclude_lost(self.job, ctx)
        if self.election.leader:
            self.election.leader = replace(self.election.leader, tries=0)
        self.follower.reset()
        self.virtual_leader.reset()
        self.virtual_leader.retry_at, self.tracker.crept_m = -inf, 0.0
        self.moved_at, self.guard_faults = ctx.now, {}
        return ""

    def receive_solutions(self, solutions: tuple[Solution, ...]) -> None:
        for solution in solutions:
            self.virtual_leader.solver.receive(solution)
            self.follower.solver.receive(solution)

    def take_requests(self) -> tuple[SolveRequest, ...]:
        solvers = self.follower.solver, self.virtual_leader.solver
        requests = tuple(solver.request for solver in solvers if solver.request)
        for solver in solvers:
            solver.request = None
        return requests

    def match_path(self, ctx: TickContext) -> TrackingState | None:
        self._update_team(ctx)
        if not ctx.estimate.has_heading:
            return match_to_path(_NO_PLAN, LateralOffset(0.0), (0.0, 0.0, 0.0), 0.0)
        return self.follower.plan.match(ctx)

    def check(self, tracking: TrackingState | None, ctx: TickContext) -> ActiveFaults:
        tracker, creep_m = self.tracker, MAX_CREEP_M - self.tracker.crept_m
        faults = self.monitor.check_fence(self.job, ctx, tracker.direction, creep_m)
        if not ctx.estimate.has_heading:
            faults |= tracker.check_creep(ctx)
        elif tracking:
            faults |= tracker.check_tracking(tracking, ctx)
        return faults | self.team_faults | self.guard_faults

    def check_halted(self, ctx: TickContext) -> ActiveFaults:
        if ctx.mode == "stopped":
            self._update_team(ctx)
        faults = self.monitor.check_fence(self.job, ctx, self.tracker.direction, 0.0)
        return faults if "outside_geofence" in faults else {}

    def path_ahead(self, tracking: TrackingState, ctx: TickContext) -> PathAhead | None:
        estimate, follower, to_go = ctx.estimate, self.follower, self.follower.plan.to_go
        if not estimate.has_heading:
            return None
        path, towed = self.tracker.reference_paths(tracking, ctx)
        pose = estimate.east, estimate.north, estimate.yaw
        ends_m = to_go if follower.last_plan and not follower.blocked else inf
        return PathAhead(
            path._replace(to_go=to_go),
            towed,
            self.tracker.direction,
            pose,
            ends_m,
            to_go,
            rear_straight=True,
        )

    def planned_ground(self) -> SweepJob:
        return self.job

    def teammates(self, ctx: TickContext) -> set[str]:
        return {
            name
            for name, peer in ctx.peers.items()
            if peer.state.sweep and peer.state.sweep.job == self.job.id and name not in self.unheard
        }

    def compute_command(
        self, tracking: TrackingState, ahead: PathAhead | None, ctx: TickContext
    ) -> Command:
        if ahead is None:
            return self._creep(ctx)
        job, plan, target = self.job, self.follower.plan, self.follower.target_speed
        if plan.rests(target, ctx):
            self.guard_faults = {}
            return Command(0.0, plan.steering, True)
        path = ahead.path
        caps = self.monitor.speed_caps(
            job, ctx, self.tracker.direction, path, None, rear_straight=True
        )
        caps = np.minimum(caps, CATCH_UP_FACTOR * job_speed(job))
        limits = speed_limits(path, caps, ctx.profile, rear_straight=True)
        free_m = 0.0 if self.halted else self._free_distance(path, ctx)
        speed = plan.drive(tracking, path, limits, target, free_m, ctx)
        lowered = self.coverage.lowered and ctx.mode == "driving"
        if lowered and ctx.estimate.speed > SWEEP_REST_M_S:
            speed = max(speed, MIN_COMMAND_M_S)
        self.coverage.worked = lowered and speed > 0 and not ctx.halting
        return Command(speed, plan.steering, True, self.coverage.worked)

    def sweep_message(self, now: float) -> SweepMessage:
        return self._message(self.obstacles.to_broadcast(now))

    def report(self) -> JobReport:
        job, stage, along = self.job, self.stage, max(self._along(), 0.0)
        done = sum(each.length for each in job.stages[:stage] if isinstance(each, Sweep))
        tracker, saved_m = self.tracker, along if self.on_axis else 0.0
        error = self.coverage.error if self.on_axis else tracker.direction * tracker.lateral
        me, axis = self.election.me, axis_of(job, stage)
        offset_m = job.slots(min(stage, len(job.stages) - 1))[me].left_m
        return JobReport(
            id=job.id,
            name=job.name,
            finished=self.finished,
            progress=Progress(stage, saved_m, self.coverage.swept, self.obstacles.persistent),
            driven_m=done + along,
            length_m=job.length,
            lateral_error_m=error,
            offset_m=axis.left_m(me, axis.start_of(stage) + along) if axis else offset_m,
            target_speed_m_s=tracker.direction * tracker.speed_controller.reference,
            heartbeat_s=job.heartbeat_s,
        )

    def sweep_report(self) -> SweepReport:
        leader, members = self.election.leader, self.job.members
        solvers = self.virtual_leader.solver, self.follower.solver
        return SweepReport(
            stage=self.stage,
            stages=len(self.job.stages),
            activity=self._activity(),
            along_m=self._along(),
            host=members[self.election.host].name if leader else "",
            crew=tuple(members[index].name for index in leader.members) if leader else (),
            swept=self.coverage.swept,
            stalled_s=round(self.stalled_s, 1),
            stall=self.stall,
            solves=sum(solver.solves for solver in solvers),
            failed_solves=sum(solver.failures for solver in solvers),
            obstacles=tuple(obstacle.id for obstacle in self.obstacles.present),
            seen=self.sightings.report,
        )

    def _update_team(self, ctx: TickContext) -> None:
        """Run a tick of the election, the virtual leader if it is hosted here, and the follower."""
        job, election = self.job, self.election
        heard = {name for name, peer in ctx.peers.items() if peer.fresh}
        self.unheard = tuple(sorted(set(self.unheard) - heard))
        team = election.member_states(job, self._message(), ctx)
        self.obstacles.receive(job, team, ctx.now)
        self.sightings.update(job, self.obstacles, ctx)
        self.team_faults = election.update(team, len(job.stages), ctx) | self.obstacles.check()
        if election.leader is None and (founders := election.founding_members(team)):
            election.take_over(self._first_leader(founders, team), team, ctx)
        sweep = SweepContext(job, election, team, self.obstacles.discs(job, ctx.now), ctx)
        if election.leader and election.hosting:
            team[election.me] = team[election.me]._replace(message=self._message())
            election.leader = self.virtual_leader.step(election.leader, sweep)
            election.leader_at = ctx.now
        else:
            self.virtual_leader.reset()
        self.halted = bool(election.silent(team))
        leader = election.leader if ctx.estimate.has_heading else None
        self.coverage.update(leader, self.follower.direction > 0, sweep)
        self.coverage.worked = False
        if ctx.mode != "stopped" and not ctx.halting:
            self.follower.update(leader, self.coverage.along, sweep)
        self._update_stage(team, ctx)
        self.team_faults |= self._check_team(team, ctx)

    def _first_leader(self, founders: list[int], team: Members) -> VirtualLeaderState:
        """Return a virtual leader that goes on from the furthest that any founder has got."""
        messages = [message for index in founders if (message := team[index].message)]
        stage, reached = max((message.stage, message.reached_m) for message in messages)
        axis = axis_of(self.job, stage)
        return VirtualLeaderState(axis.first if axis else stage, tuple(founders), resume_m=reached)

    def _update_stage(self, team: Members, ctx: TickContext) -> None:
        leader, last = self.election.leader, len(self.job.stages)
        if leader and self.election.me in leader.members:
            axis = axis_of(self.job, leader.stage)
            self.on_axis, stage = leader.sweeping, leader.stage
            if axis and self.coverage.first >= 0:
                stage = axis.stage_at(self.coverage.along)
            self.stage = max(self.stage, stage)
            if any(mate.message and mate.message.stage == last for mate in team):
                self.stage = last
        self.finished = self.stage == last and abs(ctx.estimate.speed) < SWEEP_REST_M_S

    def _check_team(self, team: Members, ctx: TickContext) -> ActiveFaults:
        """Return the faults of the team as a whole: membership, way, solver and progress."""
        leader, me, now, faults = self.election.leader, self.election.me, ctx.now, {}
        if leader and me not in leader.members:
            stranded = me in leader.stranded
            faults["left_behind"] = "it has no way past" if stranded else "too far away"
        elif reason := self.election.wait_reason(team, ctx):
            faults["waiting_for_team"] = reason
        if leader and leader.trouble:
            faults["no_way"] = leader.trouble
        own, hosted = self.follower.solver, self.virtual_leader.solver
        if failure := own.recent_failure(now) or hosted.recent_failure(now):
            faults["solve_failed"] = failure
        working = leader.members if leader and me in leader.members else (me,)
        faults |= self._check_stall([team[index] for index in working], faults, ctx)
        if leader and me in leader.members and len(working) < len(team):
            left = (mate.name for index, mate in enumerate(team) if index not in working)
            faults["teammate_left"] = ", ".join(left)
        return faults

    def _check_stall(self, working: Members, known: ActiveFaults, ctx: TickContext) -> ActiveFaults:
        """Return a fault, with its likely causes, once no member has moved for a while."""
        if ctx.mode != "driving" or any(abs(mate.speed) > MOVING_M_S for mate in working):
            self.moved_at = ctx.now
        if ctx.now - self.moved_at <= STALL_TIMEOUT_S:
            self.stalled_s, self.stall = 0.0, ""
            return {}
        held = [f"{m.name}: {m.message.held}" for m in working if m.message and m.message.held]
        self.stalled_s = ctx.now - self.moved_at
        self.stall = "; ".join([*known.values(), *held][:3]) or "no member knows why"
        gives_up = self.stalled_s > GIVE_UP_TIMEOUT_S and "waiting_for_team" not in known
        return {"sweep_given_up" if gives_up else "team_stalled": self.stall}

    def _message(self, placed: tuple[PlacedObstacle, ...] = ()) -> SweepMessage:
        election, follower, me = self.election, self.follower, self.election.me
        going = follower.due and not follower.arrived and not follower.blocked
        held = next((fault_report(*each).message for each in self.guard_faults.items()), "")
        held = held.partition(". ")[0] or "its way is blocked" * follower.blocked
        reached = 0.0 if election.leader else self.coverage.reached(self.job, self.stage, me)
        return SweepMessage(
            job=self.job.id,
            stage=self.stage,
            reached_m=reached,
            term=election.term,
            host=election.host,
            virtual_leader=election.leader if election.hosting else None,
            serial=follower.serial,
            along_m=clamp(follower.along, -FAR_M, FAR_M),
            arrived=follower.arrived,
            plan=follower.plan.shared if going else None,
            yielding=follower.yielding,
            clearing=follower.clearing,
            held=("it gives way to something that crosses" if follower.yielding else held)[:200],
            placed=placed,
        )

    def _free_distance(self, path: ReferencePath, ctx: TickContext) -> float:
        """Return the distance to the nearest peer or obstacle: a guard that trusts no plan."""
        follower, direction = self.follower, self.tracker.direction
        outline = Rectangle.of(self.job.members[self.election.me].build, direction)
        discs = self.obstacles.discs(self.job, ctx.now)
        free_m, name = obstacles.free_distance(discs, outline, path, abs(ctx.estimate.speed))
        stands = abs(ctx.estimate.speed) < MOVING_M_S and follower.target_speed > 0
        self.guard_faults = {}
        if stands and free_m < min(BLOCKED_DISTANCE_M, ctx.free_distance_m):
            self.guard_faults = {"obstacle_in_the_way": name}
        elif stands and ctx.obstacles and not (ctx.speed_cap or ctx.waiting_for):
            self.guard_faults = {"obstacle_in_the_way": "its protective field holds it"}
        elif stands and ctx.waiting_for:
            self.guard_faults = {"peer_in_the_way": ctx.waiting_for}
        return min(free_m, ctx.free_distance_m)

    def _creep(self, ctx: TickContext) -> Command:
        """Creep straight on to find the heading, unless that could touch something."""
        _, nose, half_width = ctx.profile.extent
        here, reach = complex(ctx.estimate.east, ctx.estimate.north), nose + MAX_CREEP_M
        self.guard_faults, advice = {}, "drive 1 m by hand to show the heading"
        for name, disc in self.obstacles.discs(self.job, ctx.now).items():
            if obstacles.within([disc], here, reach, CREEP_S):
                self.guard_faults = {"obstacle_in_the_way": f"{name}; {advice}"}
        for name, box in obstacles.peer_boxes(self.job, ctx, ()).items():
            if abs(complex(box.east, box.north) - here) < reach + half_width:
                self.guard_faults = {"peer_in_the_way": f"{name}; {advice}"}
        speed = min(ctx.profile.control.creep_speed_m_s, ctx.speed_cap)
        going = ctx.mode == "driving" and not self.guard_faults
        return Command(speed * going, steering_for(0.0, 1, ctx.estimate, ctx.profile), True)

    def _along(self) -> float:
        """Return how far the blade is along the present stage's axis, or zero."""
        axis = axis_of(self.job, self.stage)
        if axis is None or self.coverage.first != axis.first:
            return 0.0
        return min(self.coverage.along, axis.length) - axis.start_of(self.stage)

    def _activity(self) -> Activity:
        leader = self.election.leader
        if self.stage == len(self.job.stages):
            return "finished"
        if leader is None:
            return "gathering"
        if self.election.me not in leader.members:
            return "left"
        return "sweeping" if leader.sweeping else "moving" if leader.runs else "planning"
