"""The base of the tasks that drive along a route: path tracker, formation and guards."""

from math import inf

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from agent.control.lateral.tracking import TrackingState
from agent.control.longitudinal import speed
from agent.control.path_tracker import MAX_CREEP_M, PathTracker
from agent.control.spot_turn import SpotTurn
from agent.control.standstill import LEAST_COMMAND_M_S, MOVING_M_S, SETTLED_M_S
from agent.geometry.arrays import Array, clamp
from agent.geometry.reference_path import ReferencePath
from agent.geometry.spot_turns import spot_turn_limits
from agent.geometry.trailer_kinematics import Pose, TrailerPath
from agent.pilot.context import TickContext
from agent.pilot.jobs.implement_switch import Switching
from agent.pilot.jobs.task import Task
from agent.pilot.jobs.terrain.obstacle_avoidance import ObstacleAvoidance
from agent.pilot.safety import jack_knife
from agent.pilot.safety.collision_avoidance import MIN_SAFE_SPEED_M_S
from agent.pilot.safety.faults import ActiveFaults
from agent.pilot.safety.swept_outline import PathAhead
from agent.pilot.team.formation import FormationController
from agent.pilot.team.gap_controller import LeaderState, TeammateState
from agent.pilot.team.membership import TEAM_TIMEOUT_S, absence_reason
from agent.schema.jobs import PathJob, Progress, Team, position_tolerance_of
from agent.schema.peers import FormationState
from agent.schema.route import Route
from agent.schema.status import JobReport, TeamReport
from drivers.readings import Command
from profiles.errors import UserError

CATCH_UP_FACTOR, CATCH_UP_MARGIN_M_S = 1.25, 0.3  # on the path's speed, for a follower to close up
MAX_TOLD_M = 1000  # the bound of a peer message on errors, offsets and gaps


class PathTask(Task, kw_only=True):
    """A subclass says what its route is, and where its leader is on it."""

    job: PathJob
    tracker: PathTracker
    formation: FormationController
    avoidance: ObstacleAvoidance | None = None  # if the job has a map

    @property
    def route(self) -> Route | None:
        raise NotImplementedError

    def leader_state(self, ctx: TickContext) -> LeaderState | None:
        """Return the leader on this robot's route, or None while there is none to follow."""
        raise NotImplementedError

    def teammate_states(self, ctx: TickContext) -> list[TeammateState]:
        return [
            TeammateState(name, told, footprint, told.distance, peer.age)
            for name, peer in self.formation.membership.teammates(ctx).items()
            if (told := peer.state.formation) and (footprint := peer.state.footprint)
        ]

    @property
    def finished(self) -> bool:
        return self.tracker.phase == "finished"

    @property
    def assumed_pose(self) -> Pose | None:
        return self.tracker.pose

    @property
    def holds_map(self) -> bool:
        return self.avoidance is not None and self.avoidance.fan_booked

    @property
    def implement_works(self) -> bool:
        """Whether it is in the ground still, by the model of its delays."""
        return False

    def match_path(self, ctx: TickContext) -> TrackingState | None:
        return self.tracker.match(self.route, ctx) if self.route else None

    def check(self, tracking: TrackingState | None, ctx: TickContext) -> ActiveFaults:
        tracker, creep = self.tracker, MAX_CREEP_M - self.tracker.crept_m
        faults = tracker.check(tracking, ctx) if tracking else {}
        faults |= self.monitor.check_fence(
            self.job, self.fence_context(ctx), tracker.direction, creep
        )
        if tracker.turn:
            faults = self.monitor.check_disc(self.job, ctx) | faults
        faults |= jack_knife.check_angle(ctx, tracker.direction)
        faults |= self._check_team(tracking, ctx)
        if self.avoidance and tracking:
            mates, jump_m = (
                set(self.formation.membership.members),
                self.monitor.position_uncertainty_m,
            )
            job = self.paced_job(ctx)
            faults |= self.avoidance.update(job, tracker, tracking, mates, jump_m, ctx)
        return faults

    def fence_context(self, ctx: TickContext) -> TickContext:
        """Return the context with the pose by which the geofence is to judge the machine."""
        return ctx

    def paced_job(self, ctx: TickContext) -> PathJob:
        """Return the job, capped at the speed for which the ground ahead is to be judged."""
        return self.job

    def check_halted(self, ctx: TickContext) -> ActiveFaults:
        self.formation.membership.update(self.job.team, ctx)
        self.formation.rates = (abs(ctx.estimate.speed),)
        faults = self.monitor.check_fence(self.job, ctx, self.tracker.direction, 0.0)
        return faults if "outside_geofence" in faults else {}

    def path_ahead(self, tracking: TrackingState, ctx: TickContext) -> PathAhead:
        tracker, (path, towed) = self.tracker, self.tracker.reference_paths(tracking, ctx)
        assert tracker.pose is not None  # matching has set it
        return PathAhead(
            path, towed, tracker.direction, tracker.pose, path.to_go, turning=bool(tracker.turn)
        )

    def teammates(self, ctx: TickContext) -> set[str]:
        leader = self.formation.membership.leader
        return {
            name
            for name, (state, age, *_) in ctx.peers.items()
            if age < TEAM_TIMEOUT_S
            if name == leader
            or (state.formation and state.formation.leader == leader and state.mode != "idle")
        }

    def compute_command(
        self, tracking: TrackingState, ahead: PathAhead | None, ctx: TickContext
    ) -> Command:
        tracker, formation, route = self.tracker, self.formation, self.route
        assert route is not None  # or there would be no tracking
        assert ahead is not None
        if tracker.turn:
            return self._turn_on_spot(tracker.turn, route, ahead.path, ctx)
        path, towed, ramp = ahead.path, ahead.towed, None
        if formation.gap_controller:
            catch_up = CATCH_UP_FACTOR * path.speed * path.stretch + CATCH_UP_MARGIN_M_S
            path = path._replace(speed=catch_up)
        caps = self.speed_caps(path, towed, ctx)
        limits = speed.speed_limits(path, caps, ctx.profile, tracker.direction)
        if formation.gap_controller:
            leader, mates = self.leader_state(ctx), self.teammate_states(ctx)
            wanted = formation.follower_speed(tracker, leader, mates, path, limits, ctx)
            settled = formation.gap_controller.resting and ctx.estimate.speed < SETTLED_M_S
            if leader and leader.finished and settled:
                tracker.phase = "finished"
            speeds = np.minimum(limits, max(wanted, ctx.estimate.speed))
        else:
            wanted, ramp = formation.leader_speed(tracker, path, limits, ctx)
            speeds = np.minimum(limits, max(ramp.cap, abs(ctx.estimate.speed)))
        steering = tracker.steering_command(tracking, path, towed, speeds, ctx)
        switching = self.switch_implement(path, limits, ramp, wanted, ctx)
        ramp = ramp._replace(cap=0.0) if ramp and switching.wait else ramp
        target = 0.0 if switching.wait else wanted
        command = tracker.speed_command(route, target, path.to_go, steering, ctx)
        under_way = wanted > 0 or abs(ctx.estimate.speed) > MOVING_M_S
        if switching.on and not command and under_way and tracker.phase == "running":
            command = tracker.direction * LEAST_COMMAND_M_S
        formation.publish_speed_plan(tracker, path, limits, ramp, command, ctx)
        working = switching.on and bool(command)
        return Command(command, steering.front, True, working, rear_steering=steering.rear)

    def _turn_on_spot(
        self, turn: SpotTurn, route: Route, path: ReferencePath, ctx: TickContext
    ) -> Command:
        """Return a tick's command of a turn. Caps on the speed apply to the furthest corner."""
        limits, rate = spot_turn_limits(ctx.profile), 0.0
        cap = min(ctx.speed_cap, self.job.max_speed_m_s or inf)
        held = ctx.halting or ctx.free_distance_m <= 0 or cap < MIN_SAFE_SPEED_M_S
        held |= self.implement_works
        self.formation.rates = (0.0,)
        if ctx.mode == "driving" and not (held or self.formation.wait_reason):
            limits = limits._replace(yaw_rate=min(limits.yaw_rate, cap / limits.radius_m))
            rate = turn.yaw_rate(
                ctx.estimate, limits, ctx.profile.steering.lag_s, ctx.probing_drive
            )
            if not (rate or ctx.expected_yaw_rate):
                self.tracker.end_turn(route, ctx)
        return Command(0.0, self.tracker.aim(path, ctx), True, yaw_rate=rate or UNSET)

    def speed_caps(
        self, path: ReferencePath, towed: TrailerPath | None, ctx: TickContext
    ) -> float | Array:
        """Return the caps on the speed along the path, in m/s."""
        direction = self.tracker.direction
        caps = self.monitor.speed_caps(self.job, ctx, direction, path, towed)
        if (seen := self.fence_context(ctx)) is not ctx:
            caps = np.minimum(caps, self.monitor.speed_caps(self.job, seen, direction, path, towed))
        return np.minimum(caps, self.avoidance.speed_limits(path)) if self.avoidance else caps

    def switch_implement(
        self,
        path: ReferencePath,
        limits: Array,
        ramp: speed.SpeedRamp | None,
        wanted: float,
        ctx: TickContext,
    ) -> Switching:
        """Decide on the implement of a machine that wants this speed. A follower has no `ramp`."""
        return Switching()

    def check_new_slot(self, ctx: TickContext) -> str:
        """Go on checking a slot that was offered, and take it up once it has passed.

        Return why it is refused, or "".
        """
        formation, check = self.formation, self.formation.slot_check
        try:
            if check is None or not check.advance(self.job, ctx.profile):
                return ""
        except UserError as error:
            formation.slot_check = None
            return str(error)
        formation.take_slot(check, check.slot.offset_m != self.job.offset_m, self.tracker)
        behind = formation.membership.leader if formation.gap_controller else ""
        team = Team(behind, check.slot.gap_m if behind else 0.0, self.job.team.members)
        self.job = replace(self.job, offset_m=check.slot.offset_m, team=team)  # for a restart
        return ""

    def _new_slot_faults(self, ctx: TickContext) -> ActiveFaults:
        refusal = self.check_new_slot(ctx)
        return {"slot_refused": refusal.rstrip(".")} if refusal else {}

    def formation_state(self, ctx: TickContext) -> FormationState | None:
        tracker, controller, route = self.tracker, self.formation.gap_controller, self.route
        return FormationState(
            job=self.job.id[-16:],
            leader=self.formation.membership.leader,
            path_length=self.job.length,
            distance=route.along(tracker.leg, tracker.distance) if route else 0.0,
            lateral=clamp(tracker.lateral, -MAX_TOLD_M, MAX_TOLD_M),
            offset=clamp(tracker.target_offset, -MAX_TOLD_M, MAX_TOLD_M),
            rates=(0.0,) if self.finished else self.formation.rates,
            finished=self.finished,
            gap=clamp(controller.gap_now, -MAX_TOLD_M, MAX_TOLD_M) if controller else 0.0,
            leader_cap=controller.leader_cap if controller else None,
            acceleration=speed.ACCELERATION_SHARE * ctx.profile.drive.max_acceleration_m_s2,
            shape=self.formation.shape_id,
            swerve=tracker.detour.target if tracker.detour else 0.0,
        )

    def report(self) -> JobReport:
        tracker, route, offset_m = self.tracker, self.route, self.tracker.target_offset
        return JobReport(
            id=self.job.id,
            name=self.job.name,
            finished=self.finished,
            progress=Progress(tracker.leg, tracker.distance),
            driven_m=route.along(tracker.leg, tracker.distance) if route else 0.0,
            length_m=self.job.length,
            lateral_error_m=tracker.direction * tracker.lateral - offset_m,
            offset_m=offset_m,
            target_speed_m_s=tracker.direction * tracker.speed_controller.reference,
            heartbeat_s=self.job.heartbeat_s,
            tolerance_m=position_tolerance_of(self.job),
            terrain=self.avoidance.report if self.avoidance else None,
        )

    def team_report(self) -> TeamReport | None:
        formation, controller = self.formation, self.formation.gap_controller
        if controller is None and not formation.membership.members:
            return None
        return TeamReport(
            leader=formation.membership.leader,
            members=tuple(sorted(formation.membership.members)),
            gap_m=controller.gap_now if controller else 0.0,
            gap_error_m=controller.error if controller else 0.0,
            shape=formation.shape_id,
        )

    def _check_team(self, tracking: TrackingState | None, ctx: TickContext) -> ActiveFaults:
        formation, team = self.formation, self.job.team
        faults = formation.membership.update(team, ctx)
        if formation.gap_controller is None:
            absent = formation.membership.leader_wait_reason(team, ctx)
            formation.wait_reason = absent or ctx.reshape_wait_reason
            faults |= self._new_slot_faults(ctx)
        else:
            faults |= self._check_slot(tracking, ctx)
        if formation.wait_reason:
            faults["waiting_for_team"] = formation.wait_reason
        return faults

    def _check_slot(self, tracking: TrackingState | None, ctx: TickContext) -> ActiveFaults:
        """Update a follower's gap error, and return a fault for a lost link or an unsafe slot."""
        formation, behind, leader = self.formation, self.job.team.behind, self.leader_state(ctx)
        controller, leader_name = formation.gap_controller, formation.membership.leader
        if controller is None or leader is None or tracking is None:
            formation.wait_reason = self.no_leader_reason(ctx)
            return {}
        formation.wait_reason = "" if leader.going else f"{leader_name} is stopped"
        mates = self.teammate_states(ctx)
        if behind != leader_name:
            gaps = (mate.formation.gap for mate in mates if mate.name == behind)
            controller.inherited_gap = next(gaps, controller.inherited_gap)
        controller.update_error(leader, self.tracker.distance)
        if shape := ctx.peers[leader_name].state.shape:
            formation.offer_shape(shape, leader.distance - leader.relayed_m, ctx.name, self.tracker)
        else:
            formation.slot_check = None
        if refused := self._new_slot_faults(ctx):
            return refused
        ahead = controller.predecessor(mates, self.tracker.target_offset, ctx)
        for name in (leader_name, ahead.name if ahead else leader_name):
            if not ctx.peers[name].fresh:
                return {"link_lost": name}
        return controller.check(mates, self.tracker.target_offset, ctx)

    def no_leader_reason(self, ctx: TickContext) -> str:
        leader_name = self.formation.membership.leader
        if leader_name == ctx.name:
            return "the robots are told to follow each other in a circle"
        return absence_reason(leader_name, ctx)
