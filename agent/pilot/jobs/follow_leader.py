"""The job of following wherever a leader goes, along the breadcrumb trail that it lays."""

from math import degrees, inf, radians

import numpy as np
from msgspec import field
from msgspec.structs import replace

from agent.control.lateral.tracking import TrackingState
from agent.control.path_tracker import MAX_CREEP_M, PathTracker
from agent.control.standstill import ROLLING_M_S
from agent.geometry.curve import COURSE, CURVATURE
from agent.geometry.reference_path import LateralOffset
from agent.geometry.route_matching import closest_approaches, nearest_matches
from agent.pilot.context import TickContext
from agent.pilot.jobs.joining import start_refusal
from agent.pilot.jobs.path_task import CATCH_UP_MARGIN_M_S, PathTask
from agent.pilot.jobs.terrain.obstacle_avoidance import ObstacleAvoidance
from agent.pilot.safety.faults import ActiveFaults, fault_report
from agent.pilot.safety.job_monitor import JobMonitor
from agent.pilot.team.breadcrumbs import CRUMB_SPACING_M, BreadcrumbPath
from agent.pilot.team.formation import FormationController
from agent.pilot.team.gap_controller import LeaderState, TeammateState
from agent.pilot.team.right_of_way.own_envelope import PlannedRoute
from agent.pilot.team.stop_relay import with_relayed_stop
from agent.schema.jobs import TrailJob, corridor_of, maps_by_lidar
from agent.schema.peers import PLAN_STEP_S, BreadcrumbMessage, FormationState
from agent.schema.route import Route

ACCELERATION_HOLD_S = 0.8  # for which a driver is taken to keep up an acceleration
BEND_LOOKAHEAD_M, BEND_LOOKAHEAD_S = 1.0, 1.5  # their sum is the stretch that must be too tight
MAX_CURVATURE_FACTOR = 1.15  # on the machine's limit, beyond which a bend is too tight
MAX_CORNER_RAD = radians(45)  # within two crumbs: a leader that turned on the spot


class FollowLeaderTask(PathTask, kw_only=True):
    job: TrailJob
    breadcrumbs: BreadcrumbPath | None = None
    joined_route: Route | None = None  # the copy, once the machine has found itself on it
    faults: ActiveFaults = field(default_factory=dict)

    @classmethod
    def from_job(cls, job: TrailJob, name: str, monitor: JobMonitor) -> "FollowLeaderTask":
        formation = FormationController.for_team(job.team, name)
        tracker = PathTracker(LateralOffset(job.offset_m))
        return cls(job=job, tracker=tracker, formation=formation, monitor=monitor)

    @property
    def route(self) -> Route | None:
        return self.joined_route

    def activate(self, ctx: TickContext, resuming: bool) -> str:
        """Begin to fetch the trail afresh. Whether it is near is only known a few ticks later."""
        if self.job.team.behind in ("", ctx.name):
            return "Name another robot to follow."
        for name, detail in self.monitor.check_fence(self.job, ctx, 1, MAX_CREEP_M).items():
            return fault_report(name, detail).message
        self.breadcrumbs, self.joined_route, self.faults = None, None, {}
        self.tracker = PathTracker(LateralOffset(self.job.offset_m))
        self.tracker.start_margin_m = corridor_of(self.job) if resuming else 0.0
        self.avoidance = ObstacleAvoidance() if maps_by_lidar(self.job) else None
        self.formation.reset(ctx)
        if self.formation.gap_controller:
            self.formation.gap_controller.gap = LateralOffset(self.job.team.gap_m)
        return ""

    def match_path(self, ctx: TickContext) -> TrackingState | None:
        message, trail, joined = self._trail_message(ctx), self.breadcrumbs, self.joined_route
        if trail is not None and joined and (message is None or message.id != trail.id):
            self.faults = {"trail_broken": self.formation.membership.leader}
        elif message is not None:
            if trail is None or not (joined or trail.can_join(message)):
                trail = self.breadcrumbs = BreadcrumbPath(message.id, self.job.origin)
            trail.extend(message, ctx.profile.drive.max_speed_m_s)
            if trail.broken:
                self.faults = {"trail_broken": self.formation.membership.leader}
            elif joined:
                self._trim(trail)
                self.joined_route = trail.route()
            elif trail.reaches(message):
                self._join(trail.route(), ctx)
        return super().match_path(ctx)

    def check(self, tracking: TrackingState | None, ctx: TickContext) -> ActiveFaults:
        faults = self.faults | super().check(tracking, ctx)
        if tracking:
            reach = BEND_LOOKAHEAD_M + BEND_LOOKAHEAD_S * ctx.estimate.speed
            ahead = self.tracker.distance + np.linspace(0.0, reach, 6)
            bends = tracking.curve.sample(ahead)[:, CURVATURE]
            # The line beside a bend is tighter on its inside.
            limit = MAX_CURVATURE_FACTOR * ctx.profile.max_curvature
            if (np.abs(bends) > limit * (1 - bends * tracking.offset)).all():
                faults["trail_too_tight"] = f"radius {1 / np.abs(bends).max():.1f} m"
            ahead = self.tracker.distance + np.arange(0.0, reach, CRUMB_SPACING_M)
            before, after = (
                tracking.curve.sample(ahead + on_m)[:, COURSE] for on_m in (0, 2 * CRUMB_SPACING_M)
            )
            if (corner := float(np.abs(after - before).max())) > MAX_CORNER_RAD:
                faults["trail_too_tight"] = f"{degrees(corner):.0f}° on the spot"
        return faults

    def paced_job(self, ctx: TickContext) -> TrailJob:
        """Return the job capped at about the leader's speed: a trail states none of its own."""
        leader = self.leader_state(ctx)
        pace = (max(leader.rates) if leader else 0.0) + CATCH_UP_MARGIN_M_S
        return replace(self.job, max_speed_m_s=min(pace, self.job.max_speed_m_s or inf))

    def planned_ground(self) -> PlannedRoute | None:
        if not (self.joined_route and (trail := self.breadcrumbs)):
            return None
        laid_m = (trail.next_crumb - 1) * CRUMB_SPACING_M
        corridor_m = corridor_of(self.job)
        return PlannedRoute(
            self.joined_route, self.tracker, corridor_m, trail.start_distance, laid_m
        )

    def leader_state(self, ctx: TickContext) -> LeaderState | None:
        """Return the leader with its speed plan, or with a guess at one if a person drives it."""
        tip, trail = self._trail_message(ctx), self.breadcrumbs
        leader = ctx.peers.get(self.formation.membership.leader)
        if not (tip and leader and trail and self.joined_route) or tip.id != trail.id:
            return None
        state, distance = leader.state, tip.distance - trail.start_distance
        speed = state.footprint.speed if state.footprint else 0.0
        if state.formation and state.mode in ("driving", "stopping"):
            rates = state.formation.rates if speed > -ROLLING_M_S else (0.0,)  # a plan has no sign
            heard = LeaderState(distance, rates, leader.age, state.mode == "driving")
            return with_relayed_stop(heard, state.name, ctx)
        times = np.minimum(PLAN_STEP_S * np.arange(6), ACCELERATION_HOLD_S)
        speeds = np.maximum(speed + tip.acceleration * times, 0.0) * (speed > ROLLING_M_S)
        rates = tuple((speeds * tip.level_share).tolist())
        return LeaderState(distance, rates, leader.age, state.mode == "idle")

    def teammate_states(self, ctx: TickContext) -> list[TeammateState]:
        if self.breadcrumbs is None:
            return []
        leader, lead = self.formation.membership.leader, self.leader_state(ctx)
        mates = [
            mate._replace(distance=mate.distance - self.breadcrumbs.start_distance)
            for mate in super().teammate_states(ctx)
            if mate.name != leader and mate.formation.path_length == 0
        ]
        if lead and (footprint := ctx.peers[leader].state.footprint):
            told = FormationState("", leader, 0.0, lead.distance, 0.0, 0.0, lead.rates)
            mates.append(TeammateState(leader, told, footprint, lead.distance, lead.age))
        return mates

    def formation_state(self, ctx: TickContext) -> FormationState:
        told = super().formation_state(ctx)
        assert told
        if self.breadcrumbs is None:
            return replace(told, next_breadcrumb=0)
        distance = told.distance + self.breadcrumbs.start_distance
        return replace(told, distance=distance, next_breadcrumb=self.breadcrumbs.next_crumb)

    def no_leader_reason(self, ctx: TickContext) -> str:
        leader = ctx.peers.get(self.formation.membership.leader)
        if leader is None or not leader.fresh:
            return super().no_leader_reason(ctx)
        if leader.state.trail is None:
            return f"{leader.state.name} has no trail yet: drive it a metre forward"
        return f"fetching the trail of {leader.state.name}"

    def _trail_message(self, ctx: TickContext) -> BreadcrumbMessage | None:
        leader = ctx.peers.get(self.formation.membership.leader)
        return leader.state.trail if leader and (leader.fresh or self.joined_route) else None

    def _join(self, route: Route, ctx: TickContext) -> None:
        """Start on the newest part of the trail that is nearest, or note why it cannot."""
        estimate = ctx.estimate
        matches = closest_approaches(route, 0, (estimate.east, estimate.north), self.job.offset_m)
        start = nearest_matches(matches, estimate.yaw if estimate.has_heading else None)[-1]
        if refusal := start_refusal(self.tracker, route, start, ctx):
            self.faults = {"trail_out_of_reach": refusal.split(". ")[0].lower()}
        else:
            self.joined_route = route
            self.tracker.begin_leg(route, 0, start.distance)

    def _trim(self, trail: BreadcrumbPath) -> None:
        controller, dropped = self.formation.gap_controller, trail.trim(self.tracker.distance)
        if dropped and controller:
            self.tracker.trim_start(dropped)
            controller.gap = replace(controller.gap, start=controller.gap.start - dropped)
