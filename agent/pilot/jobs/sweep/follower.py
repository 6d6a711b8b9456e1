"""A member's part in the virtual leader's manoeuvre: its MPC requests, speed and blade."""

from cmath import rect
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from agent.control.longitudinal.speed import stopping_distance
from agent.control.standstill import SWEEP_REST_M_S
from agent.geometry.arrays import Array
from agent.geometry.kinematics import Kinematics
from agent.pilot.context import TickContext
from agent.pilot.jobs.sweep import obstacles
from agent.pilot.jobs.sweep.alignment import SEARCH_AHEAD_M, SEARCH_BEHIND_M, axis_of
from agent.pilot.jobs.sweep.election import LeaderElection, Members
from agent.pilot.jobs.sweep.local_plan import LocalPlan
from agent.pilot.jobs.sweep.solver_client import SOLVE_TIMEOUT_S, SolverClient
from agent.planning.horizon.arcs import Points, arcs_of, pose_of
from agent.schema import solver
from agent.schema.jobs import SweepJob
from agent.schema.solver import MemberPart, ObstacleBox, Rectangle, TeammatePlan
from agent.schema.sweep import Swept
from agent.schema.sweep_messages import VirtualLeaderState
from agent.schema.tick import PERIOD_S

LOWER_BEFORE_M, RAISE_AFTER_M = 1.0, 0.3  # from a stage's ends
MERGE_GAP_M = 0.08  # between two stretches that count as one: at rest the blade is up
STEP_WINDOW_M = 4.0  # either way from where the blade last was, in which it is looked for
MAX_STRETCHES = 2000  # further ones are not told, and so count as not swept

SWEEPING_STEP_M, MOVING_STEP_M, MIN_STEP_S = 1.2, 0.7, 0.35  # of the reference
MAX_DETOUR_M, MAX_MOVING_DETOUR_M = 8.0, 1.0  # beyond that the team plans a new manoeuvre
SOLVE_PERIOD_S, ALERT_PERIOD_S = 1.0, 0.5  # the second while anything but teammates is near
NEAR_M, NEAR_S = 30.0, 10.0  # the solver is told of what may come this near in this time
CURVATURE_SHARE = 0.9
MAX_PREDICTION_S = 1.0  # of the leader's place, from its last known state
GAP_GAIN_PER_S, MIN_TARGET_M_S = 0.8, 0.15  # the gain is on how far it is behind its slot
DUE_WITHIN_M = 1.5  # of the leader's way before its slot sets off
ARRIVED_WITHIN_M, PLAN_DONE_M = 0.4, 0.2  # of the end of its part, and of its plan
TRAFFIC_M, TRAFFIC_S = 40.0, 40.0  # what may come this near in this time may cross
CROSSING_STEP_M, CROSSING_REACH_M = 0.4, 26.0
FIRST_SPARE_S, OTHERS_SPARE_S, SET_OFF_S = 4.0, 2.0, 3.0  # added to the time needed to get over
YIELD_BRAKING_M_S2, YIELDING_M, YIELDED_M = 0.7, 3.0, 0.2  # towards the place where it waits


def job_speed(job: SweepJob) -> float:
    return min(job.speed_m_s, job.max_speed_m_s or inf)


class SweepContext(NamedTuple):
    """What the follower and the virtual leader know at one tick."""

    job: SweepJob
    election: LeaderElection
    team: Members
    discs: dict[str, ObstacleBox]
    ctx: TickContext


class SweepFollower(Struct):
    """Keeps this robot in its slot behind the virtual leader."""

    solver: SolverClient = field(default_factory=lambda: SolverClient("follower"))
    plan: LocalPlan = field(default_factory=LocalPlan)
    serial: int = 0  # of the manoeuvre that it is on
    direction: int = 1
    along: float = 0.0  # on that manoeuvre's track
    due: bool = False  # its slot has set off
    arrived: bool = False
    blocked: bool = False  # its plan ends before something
    timed: bool = False  # see `LocalPlan.accept`
    last_plan: bool = False  # its plan reaches the end of its part
    asked_at: float = -inf
    seen: int = 0  # members, and obstacles near it, when it last asked
    yielding: bool = False
    clearing: bool = False
    target_speed: float = 0.0
    blade_m: float = 0.0  # along the axis, while the team sweeps

    def reset(self) -> None:
        self.solver.cancel()
        self.plan.clear()
        self.serial, self.asked_at = 0, -inf

    def update(
        self, leader: VirtualLeaderState | None, blade_m: float, sweep: SweepContext
    ) -> None:
        """Take up the solver's answer, set the target speed, and ask for the next plan if due.

        `blade_m` is how far its blade is along the axis, while the team sweeps.
        """
        self.blade_m = blade_m
        self.target_speed, self.yielding, self.clearing = 0.0, False, False
        ctx, part = sweep.ctx, self._join(leader, sweep)
        if leader is None or part is None:
            return
        age = min(ctx.now - sweep.election.leader_at, MAX_PREDICTION_S)
        slot, arcs = leader.at_m + leader.speed * age - part.behind_m, arcs_of(leader.runs[0].track)
        if not self.due:
            if slot + DUE_WITHIN_M < part.from_m or arcs.end < part.from_m:
                return
            self.due, self.along = True, part.position_m(leader.at_m)
        self.along = arcs.match(complex(ctx.estimate.east, ctx.estimate.north), self.along)[0]
        if (answer := self.solver.poll(ctx.now)) and answer.track:
            self.plan.accept(answer.track, self.direction, self.timed, ctx)
            self.blocked = answer.blocked
        near_end = part.to_m - self.along < ARRIVED_WITHIN_M and self.plan.to_go < PLAN_DONE_M
        self.arrived |= near_end and abs(ctx.estimate.speed) < SWEEP_REST_M_S
        if self.arrived:
            return
        wait = self._yield_distance(leader, part, sweep)
        axis = axis_of(sweep.job, leader.stage) if leader.sweeping else None
        left_m = axis.left_m(part.member, blade_m) if axis else part.left_m
        stretch = 1 - left_m * arcs.at(self.along)[2]
        target = stretch * (leader.speed + GAP_GAIN_PER_S * (slot - self.along))
        if target > MIN_TARGET_M_S and slot > part.from_m and wait > YIELDED_M:
            self.target_speed = min(target, sqrt(2 * YIELD_BRAKING_M_S2 * wait))
        near = len(obstacles.near_robot(sweep.discs.values(), ctx, NEAR_M, NEAR_S))
        period = ALERT_PERIOD_S if near or self.blocked else SOLVE_PERIOD_S
        seen, stale = near + len(leader.members), ctx.now - self.asked_at > period - PERIOD_S / 2
        if not self.solver.busy and (stale or seen != self.seen):
            self.seen = seen
            self._request_plan(leader, part, wait, sweep)

    def _join(self, leader: VirtualLeaderState | None, sweep: SweepContext) -> MemberPart | None:
        """Return its part in the leader's manoeuvre, if it has one. It joins a new one at rest."""
        me = sweep.election.me
        parts = leader.runs[0].parts if leader and leader.runs and me in leader.members else ()
        part = next((part for part in parts if part.member == me), None)
        if leader and part and leader.serial == self.serial:
            return part
        self.solver.cancel()
        self.due = self.arrived = self.blocked = False
        if abs(sweep.ctx.estimate.speed) > SWEEP_REST_M_S:
            return None  # it brakes along the plan that it has
        self.reset()
        if leader and part:
            self.serial, self.direction = leader.serial, leader.runs[0].direction
            self.along = part.from_m
        return part

    def _yield_distance(
        self, leader: VirtualLeaderState, part: MemberPart, sweep: SweepContext
    ) -> float:
        """Return how far it may go before it waits for crossing traffic.

        The first member waits unless the last can get over too.
        """
        job, ctx, run = sweep.job, sweep.ctx, leader.runs[0]
        peers = obstacles.peer_boxes(job, ctx, _teammate_plans(leader, sweep))
        # Of two robots whose ways cross, the one whose name comes later gives way.
        boxes = [*sweep.discs.values(), *(box for name, box in peers.items() if name < ctx.name)]
        moving = obstacles.near_robot(filter(obstacles.moves, boxes), ctx, TRAFFIC_M, TRAFFIC_S)
        if not moving:
            return inf
        count = max(int((part.to_m - self.along) / CROSSING_STEP_M), 0) + 2
        travel = np.arange(0.0, CROSSING_REACH_M, CROSSING_STEP_M)[:count]
        arcs, speed = arcs_of(run.track), abs(ctx.estimate.speed)
        cruise = min(job_speed(job), float(arcs.speeds[arcs.rows(self.along + travel)].min()))
        behind = [each.behind_m - part.behind_m for each in run.parts]
        spare = FIRST_SPARE_S if min(behind) >= 0 else OTHERS_SPARE_S
        spare += SET_OFF_S * max(1 - speed / cruise, 0.0)
        wait, self.clearing = obstacles.yield_to_crossing(
            moving,
            Rectangle.of(job.members[part.member].build, run.direction),
            travel,
            self._slot_poses(leader, part, self.along + travel, job),
            (travel + max(behind)) / cruise + spare,
            stopping_distance(speed, ctx.profile.drive),
        )
        self.yielding = wait < YIELDING_M
        return wait

    def _slot_poses(
        self, leader: VirtualLeaderState, part: MemberPart, distances: Array, job: SweepJob
    ) -> tuple[Points, Array]:
        """Return its poses at these distances along the track; in a sweep, those of its lane."""
        arcs, axis = arcs_of(leader.runs[0].track), axis_of(job, leader.stage)
        if axis is None or not leader.sweeping:
            return arcs.member_poses(part, distances)
        ahead_m = job.members[part.member].build.blade_ahead_m
        lefts, slopes = axis.axle_lefts(part.member, self.blade_m + distances - self.along, ahead_m)
        # In a bend the body is at an angle to the axis, which would draw the blades together.
        lefts = lefts * np.hypot(1.0, ahead_m * arcs.curvatures[arcs.rows(distances)])
        points, courses = arcs.sample(distances)
        return points + 1j * lefts * np.exp(1j * courses), courses + np.arctan(slopes)

    def _request_plan(
        self, leader: VirtualLeaderState, part: MemberPart, wait: float, sweep: SweepContext
    ) -> None:
        """Ask for a plan as though the team were under way; each tick decides the real speed."""
        job, ctx, run, mates = sweep.job, sweep.ctx, leader.runs[0], _teammate_plans(leader, sweep)
        boxes = [*sweep.discs.values(), *obstacles.peer_boxes(job, ctx, mates).values()]
        boxes = obstacles.near_robot(boxes, ctx, NEAR_M, NEAR_S)
        arcs, spec = arcs_of(run.track), job.members[part.member].build
        cruise = min(job_speed(job), float(arcs.speeds[arcs.rows(np.array([self.along]))][0]))
        step = max(SWEEPING_STEP_M if leader.sweeping else MOVING_STEP_M, MIN_STEP_S * cruise)
        start = self.plan.commit_start(run.direction, ctx)
        first = arcs.match(complex(*start.pose[:2]), self.along + start.ahead_m)[0]
        last = max(min(part.to_m, arcs.end, self.along + wait), first)
        distances = np.minimum(first + step * np.arange(solver.HORIZON_STEPS + 1), last)
        curvature = CURVATURE_SHARE * Kinematics.of(ctx.profile, rear_straight=True).max_curvature
        max_speed = spec.max_speed_m_s if run.direction > 0 else spec.max_reverse_speed_m_s
        request = solver.TrackingRequest(
            id=self.solver.id_at(ctx.now),
            direction=run.direction,
            start=start.pose,
            curvature=start.curvature,
            first_m=start.ahead_m,
            reference=tuple(map(pose_of, *self._slot_poses(leader, part, distances, job))),
            step_s=step / cruise,
            delay_s=start.ahead_m / cruise,
            outline=Rectangle.of(spec, run.direction),
            limits=solver.MotionLimits(-curvature, curvature, max_speed),
            widest_detour_m=MAX_DETOUR_M if leader.sweeping else MAX_MOVING_DETOUR_M,
            blocks=tuple(boxes),
            mates=tuple(mates.values()),
            earlier=self.plan.shared,
        )
        self.solver.submit(request, ctx.now, SOLVE_TIMEOUT_S)
        self.asked_at, self.last_plan = ctx.now, bool(distances[-1] >= part.to_m)
        self.timed = bool(job.ground) or any(map(obstacles.moves, boxes))


def _teammate_plans(leader: VirtualLeaderState, sweep: SweepContext) -> dict[str, TeammatePlan]:
    """Return the plans of those under way in this manoeuvre. The rest count as obstacles."""
    plans = {}
    for index in leader.members:
        mate, message = sweep.team[index], sweep.team[index].message
        working = index != sweep.election.me and mate.status != "out"
        if working and message and message.plan and message.serial == leader.serial:
            outline = Rectangle.of(sweep.job.members[index].build, leader.runs[0].direction)
            plans[mate.name] = TeammatePlan(message.plan, abs(mate.speed) * mate.age, outline)
    return plans


class CoverageTracker(Struct):
    """Lowers and raises the blade, and tracks the coverage that it has really achieved."""

    swept: tuple[Swept, ...] = ()
    first: int = -1  # stage of the axis that the blade is on
    along: float = 0.0  # on that axis
    error: float = 0.0  # to the left of its place
    lowered: bool = False  # the blade is to be down
    worked: bool = False  # it has been down, since the last tick

    def update(self, leader: VirtualLeaderState | None, forward: bool, sweep: SweepContext) -> None:
        """Record what the blade cleared since the last tick, and decide whether it is to be down.

        While the team regroups, a member that drives along its own lane still sweeps it.
        """
        job, me, estimate = sweep.job, sweep.election.me, sweep.ctx.estimate
        axis = axis_of(job, leader.stage) if leader and me in leader.members else None
        if not (axis and leader and (leader.sweeping or leader.resume_m > 0)):
            self.first, self.lowered = -1, False
            return
        was, was_placed = self.along, self.first >= 0 and abs(self.error) <= job.tolerance_m
        slot = job.slots(leader.stage)[me]
        blade = complex(estimate.east, estimate.north)
        blade += rect(job.members[me].build.blade_ahead_m, estimate.yaw)
        window = was - STEP_WINDOW_M, was + STEP_WINDOW_M
        if self.first != axis.first:
            was_placed, belongs = False, leader.resume_m - slot.behind_m
            window = belongs - SEARCH_BEHIND_M, belongs + SEARCH_AHEAD_M
        self.along, left = axis.line.project(blade, *window)
        self.first, self.error = axis.first, left - axis.left_m(me, self.along)
        placed = abs(self.error) <= job.tolerance_m
        if self.worked and was_placed and placed:
            for stretch in axis.lowered_stretches(was, self.along):
                self._add(*stretch)
        in_lane = leader.sweeping or (placed and self.along > was)
        ahead = axis.lowered_stretches(self.along - RAISE_AFTER_M, self.along + LOWER_BEFORE_M)
        self.lowered = any(ahead) and forward and in_lane

    def reached(self, job: SweepJob, stage: int, me: int) -> float:
        """Return where on that stage's axis the leader's blade was when this one last swept."""
        axis = axis_of(job, stage)
        ends = [each.to_m for each in self.swept[-1:] if each.stage == stage]
        if axis is None or not (ends or stage > axis.first):
            return 0.0
        return axis.start_of(stage) + max(ends, default=0.0) + job.slots(stage)[me].behind_m

    def _add(self, stage: int, begin: float, end: float) -> None:
        begin, end, apart = round(begin, 3), round(end, 3), []
        for each in self.swept:
            touches = each.from_m - MERGE_GAP_M <= end and begin <= each.to_m + MERGE_GAP_M
            if each.stage == stage and touches:
                begin, end = min(begin, each.from_m), max(end, each.to_m)
            else:
                apart.append(each)
        if len(apart) < MAX_STRETCHES and end > begin:
            apart.append(Swept(stage, begin, end))
            self.swept = tuple(sorted(apart, key=lambda each: (each.stage, each.from_m)))
