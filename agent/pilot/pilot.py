"""The core that the daemon, the simulator and replay all run."""

from functools import partial
from math import inf

from msgspec.structs import replace

from agent.control.lateral.play_compensation import across_play
from agent.control.lateral.tracking import TrackingState, rear_or_straight
from agent.control.standstill import LEAST_COMMAND_M_S, STANDSTILL_M_S
from agent.estimation.estimate import Estimate
from agent.estimation.estimator import Estimator
from agent.geometry.arrays import clamp
from agent.geometry.trailer_kinematics import Pose
from agent.perception.clustering import load_ndimage
from agent.pilot import learnt
from agent.pilot.context import TickContext
from agent.pilot.jobs import autosteer
from agent.pilot.jobs.terrain.map_source import lidar_faults, select_height_map, starts_blind
from agent.pilot.jobs.terrain.not_ground import moved_boxes
from agent.pilot.order_handler import handle_order, not_ready_reasons, resume_after_steady_fix
from agent.pilot.reporting import make_status
from agent.pilot.safety import collision_avoidance as collision
from agent.pilot.safety import scanner_view
from agent.pilot.safety.faults import FAULTS, ActiveFaults, with_effect
from agent.pilot.safety.reception import GNSS_GAP_GRACE_S
from agent.pilot.safety.swept_outline import (
    PathAhead,
    SweptOutline,
    standing_outline,
    swept_outline,
)
from agent.pilot.state import PilotState
from agent.pilot.team.peer_manager import dead_reckoning_error_m, footprint_of
from agent.pilot.team.right_of_way.coordinator import Intent
from agent.pilot.team.traffic import TrafficLimit
from agent.schema.jobs import Job, maps_by_lidar, position_tolerance_of
from agent.schema.learnt import LearntValues
from agent.schema.orders import Answer
from agent.schema.peers import KnownPeer, PeerState
from agent.schema.stations import KnownStations
from agent.schema.tick import Inputs, Outputs
from agent.terrain.map.elevation_map import HeightMap
from agent.terrain.map.lidar_mapper import NotGround
from drivers.readings import Command
from profiles.schema import Profile

_UNHINDERED = TrafficLimit()


class Pilot:
    """The control loop of one robot. The same inputs give the same outputs, bit for bit."""

    def __init__(self, profile: Profile, name: str, state: PilotState | None = None) -> None:
        self.profile, self.name = profile, name
        self.state = state or PilotState(Estimator.start(profile))
        self._height_map: HeightMap | None = None  # the last; the state can give it again
        self._has_scanners = bool(profile.fitted_scanners)
        if self._has_scanners:
            load_ndimage()  # or it would make a tick late

    @property
    def job(self) -> Job | None:
        return self.state.job

    def known_peers(self, now: float) -> tuple[KnownPeer, ...]:
        """Return the peers that a restart should be given again, with `RestorePeers`."""
        return self.state.peer_manager.table.known(now, self.name)

    def learnt_values(self) -> LearntValues | None:
        """Return what a restart should be given again, with `RestoreLearnt`."""
        return self.state.learnt.trusted

    def known_stations(self) -> KnownStations:
        """Return the base stations that a restart should be given again, with `RestoreStations`."""
        return self.state.health.base_station.known

    def step(self, inputs: Inputs) -> Outputs:
        """Run one tick: estimate, check, obey, match to the path, choose the mode, steer, limit."""
        state, profile, now = self.state, self.profile, inputs.time
        estimate = state.estimator.update(now, inputs.readings, state.limiter.last_command, profile)
        machine_faults = self._check_machine(inputs, estimate)
        estimate = self._reset_if_misled(now, estimate, machine_faults)
        faults = self._tolerated(machine_faults)
        ctx = self._context(now, estimate, faults)
        answers = self._handle_orders(inputs, ctx, machine_faults)
        if inputs.orders or ctx.mode != state.state_machine.mode:  # an order may clear a peer
            faults = self._tolerated(machine_faults)
            ctx = self._context(now, ctx.estimate, faults)
        ctx, pose = self._perceive(inputs, self._in_plane_of_job(ctx))
        ctx, tracking = self._match_path(ctx)
        ctx = self._update_mode(ctx, faults | self._check_job(tracking, ctx))
        ahead = state.task.path_ahead(tracking, ctx) if state.task and tracking else None
        ctx, brake_m = self._keep_clear(ahead, pose, ctx)
        wanted = self._compute_command(tracking, ahead, ctx)
        if collision.must_brake(abs(estimate.speed), collision.safe_speed(brake_m, profile.drive)):
            wanted = wanted.halted()
        state.limiter.observe(estimate.speed, estimate.wheel_yaw_rate, profile)
        command = state.limiter.limit(wanted, ctx.halting, profile)
        if state.task:
            state.state_machine.events += state.task.note_command(command, ctx)
        self._keep_learnt(machine_faults)
        self._close_job()
        state.estimator.localizer.rides_false_fix = self._rides_outages
        status = make_status(state, ctx, not_ready_reasons(state, now, machine_faults))
        requests = state.task.take_requests() if state.task else ()
        events = state.state_machine.take_events()
        return Outputs(command, status, answers, events, self._peer_message(ctx), requests)

    def _check_machine(self, inputs: Inputs, estimate: Estimate) -> ActiveFaults:
        state, now = self.state, inputs.time
        state.health.receive(inputs.readings)
        faults = state.health.check(now, state.estimator, estimate, state.limiter, self.profile)
        faults |= state.peer_manager.receive(now, self.name, inputs.peers)
        return faults | ({"command_not_finite": ""} if state.limiter.not_finite else {})

    def _tolerated(self, faults: ActiveFaults) -> ActiveFaults:
        """Return the machine's faults, less the poor reception that its job allows for."""
        reception = self.state.health.reception
        if not reception.outage:
            return faults
        return reception.tolerate(faults, position_tolerance_of(self.job))

    @property
    def _rides_outages(self) -> bool:
        return position_tolerance_of(self.job) is not None and not self.state.state_machine.halting

    def _reset_if_misled(self, now: float, estimate: Estimate, faults: ActiveFaults) -> Estimate:
        """Return the estimate, after restarting the pose EKF if it has been fed false readings."""
        estimator, task = self.state.estimator, self.state.task
        localizer = estimator.localizer
        if task:
            bound_m = self.state.health.reception.uncertainty_m
            task.monitor.update_uncertainty(localizer.jump_total, bound_m)
        odometry = estimator.sensors.gnss_odometry
        flipped, odometry.heading_flipped = odometry.heading_flipped, False
        misled = flipped or any(FAULTS[name].resets_heading for name in faults)
        if localizer.origin is None or not misled:
            return estimate
        localizer.reset(self.profile)
        if trusted := self.state.learnt.trusted:
            learnt.restore_pose(trusted, localizer.ekf, sigma_share=1.0)
        return estimator.move_origin(localizer.origin, now, self.profile)

    def _context(self, now: float, estimate: Estimate, faults: ActiveFaults) -> TickContext:
        state, table = self.state, self.state.peer_manager.table
        return TickContext(
            now=now,
            name=self.name,
            profile=self.profile,
            estimate=estimate,
            mode=state.state_machine.mode,
            halting=state.state_machine.halting,
            expected_speed=state.limiter.expected_speed,
            speed_cap=self.profile.safety.slow_speed_m_s if with_effect(faults, "slow") else inf,
            peers=table.tracks(now, self.name),
            one_way_peers=table.one_way_peers(now),
            expected_yaw_rate=state.limiter.expected_yaw_rate,
            probing_drive=state.limiter.probing,
            reshape_wait_reason=state.peer_manager.reshape.wait_reason,
        )

    def _handle_orders(
        self, inputs: Inputs, ctx: TickContext, faults: ActiveFaults
    ) -> tuple[Answer, ...]:
        state = self.state
        answers = tuple(handle_order(order, state, ctx, faults) for order in inputs.orders)
        resume_after_steady_fix(state, ctx, faults)
        if state.task:
            state.task.receive_solutions(inputs.solutions)
        return answers

    def _in_plane_of_job(self, ctx: TickContext) -> TickContext:
        estimator, task = self.state.estimator, self.state.task
        moving = self.state.state_machine.mode in ("driving", "stopping")
        if not (task and moving) or task.job.origin == estimator.localizer.origin:
            return ctx
        return ctx._replace(estimate=estimator.move_origin(task.job.origin, ctx.now, self.profile))

    def _perceive(self, inputs: Inputs, ctx: TickContext) -> tuple[TickContext, Pose]:
        """Take in the scans. Return the context with the obstacles, and the pose they are from."""
        state, estimate = self.state, ctx.estimate
        pose, origin = (
            (estimate.east, estimate.north, estimate.yaw),
            state.estimator.localizer.origin,
        )
        if not self.profile.all_scanners:  # a simulated log has scans, and no port
            return ctx, pose
        assumed = state.task.assumed_pose if state.task and ctx.mode == "driving" else None
        pose = pose if estimate.has_heading else assumed or pose
        placed = origin if estimate.has_position and (estimate.has_heading or assumed) else None
        peers = partial(scanner_view.peer_outlines, placed, pose, ctx)
        state.detector.update(ctx.now, inputs.readings, estimate, pose, peers, self.profile)
        job = state.task.job if state.task and ctx.mode != "idle" else None
        watching = job is not None and job.origin == origin and job.protective_field is not False
        if watching and self._has_scanners:
            ctx = ctx._replace(obstacles=state.detector.obstacles(ctx.now, pose))
        blind = ctx.mode == "driving" and starts_blind(job)
        left_out = NotGround(pose, peers, moved_boxes(ctx.obstacles))
        hold = ctx.mode == "driving" and state.task is not None and state.task.holds_map
        unused = ctx.mode == "driving" and not maps_by_lidar(job)
        state.mapper.update(
            ctx.now, inputs.readings, estimate, self.profile, blind, left_out, hold, unused
        )
        return ctx, pose

    def _match_path(self, ctx: TickContext) -> tuple[TickContext, TrackingState | None]:
        state, task = self.state, self.state.task
        if task is None or state.state_machine.mode not in ("driving", "stopping"):
            return ctx, None
        # Matching comes first: without a heading, it gives the pose that the map is seen from.
        tracking = task.match_path(ctx)
        pose = task.assumed_pose
        if not (state.mapper.held and self._height_map):
            self._height_map = select_height_map(
                task.job, state.mapper, ctx.estimate, pose, self.profile, self._height_map
            )
        return ctx._replace(height_map=self._height_map) if self._height_map else ctx, tracking

    def _check_job(self, tracking: TrackingState | None, ctx: TickContext) -> ActiveFaults:
        state, task = self.state, self.state.task
        if task is None or state.state_machine.mode == "idle":
            return {}
        faults = task.monitor.check_heartbeat(task.job, ctx.now)
        ports = state.health.port_problems
        faults |= lidar_faults(task.job, state.mapper, ports, ctx.now, ctx.profile)
        if self._has_scanners:
            faults |= scanner_view.scanner_faults(task.job, state.detector, ports, ctx)
        if not ctx.estimate.has_position or state.estimator.localizer.origin != task.job.origin:
            return faults
        if state.state_machine.halting:
            return faults | task.check_halted(ctx)
        of_job = task.check(tracking, ctx)
        of_job = state.protective_field.overrule(of_job) if self._has_scanners else of_job
        return faults | of_job | state.peer_manager.traffic.faults

    def _update_mode(self, ctx: TickContext, faults: ActiveFaults) -> TickContext:
        state_machine = self.state.state_machine
        by_person = self.profile.drive.by_person  # then there is no braking to wait for
        still = abs(ctx.estimate.speed) < STANDSTILL_M_S and not ctx.estimate.turning_on_spot
        braked = ctx.expected_speed == 0 and ctx.expected_yaw_rate == 0
        was_steering = state_machine.engaged
        state_machine.update(ctx.now, faults, braked, by_person or still)
        if by_person:
            autosteer.release_steering(state_machine, was_steering)
        if ctx.mode != state_machine.mode:
            ctx = ctx._replace(mode=state_machine.mode)
        deadline = self.state.stop_deadline
        deadline.update(ctx)
        halting = state_machine.halting or deadline.due
        if halting == ctx.halting and not deadline.deceleration:
            return ctx
        return ctx._replace(halting=halting, stop_deceleration=deadline.deceleration)

    def _keep_clear(
        self, ahead: PathAhead | None, pose: Pose, ctx: TickContext
    ) -> tuple[TickContext, float]:
        """Return the context with the limits of peers and obstacles, and the metres to stop in."""
        task, swept = self.state.task, None
        if ahead and (ctx.peers or ctx.obstacles):
            swept = swept_outline(ahead, ctx.estimate, self.profile)
        ctx, brake_m = self._keep_clear_of_peers(swept, ctx)
        if not (self._has_scanners and task) or ctx.mode == "idle":
            return ctx, brake_m
        way = scanner_view.way_to_watch(task.job, ahead, swept, pose, self.state.detector, ctx)
        limit = self.state.protective_field.update(task.job, way, ctx)
        ctx = ctx._replace(
            speed_cap=min(ctx.speed_cap, limit.speed_m_s),
            free_distance_m=min(ctx.free_distance_m, limit.free_m),
        )
        return ctx, min(brake_m, limit.brake_m)

    def _keep_clear_of_peers(
        self, swept: SweptOutline | None, ctx: TickContext
    ) -> tuple[TickContext, float]:
        state, task, intent = self.state, self.state.task, None
        if task and ctx.peers and ctx.mode != "idle" and not self.profile.drive.by_person:
            if swept is None and ctx.mode != "stopped":
                swept = standing_outline(ctx.estimate, self.profile)
            going = ctx.mode == "driving" and "waiting_for_team" not in state.state_machine.active
            doubt_m = task.monitor.position_uncertainty_m
            intent = Intent(
                task.job.origin, task.planned_ground(), swept, going, task.teammates(ctx), doubt_m
            )
        traffic = state.peer_manager.traffic
        limit = traffic.update(intent, "peer_deadlock" in state.state_machine.latched, ctx)
        if traffic.waiting_for or limit != _UNHINDERED:
            ctx = ctx._replace(
                speed_cap=min(ctx.speed_cap, limit.speed_m_s),
                free_distance_m=limit.body_m,
                waiting_for=traffic.waiting_for,
            )
        return ctx, limit.brake_m

    def _compute_command(
        self, tracking: TrackingState | None, ahead: PathAhead | None, ctx: TickContext
    ) -> Command:
        state, state_machine = self.state, self.state.state_machine
        if not state_machine.engaged:
            return Command(
                0.0, ctx.estimate.steering, False, rear_steering=ctx.estimate.rear_steering
            )
        if state.task is None or tracking is None or state_machine.hold_steering:
            return Command(0.0, state.limiter.last_command.steering, True)
        wanted = state.task.compute_command(tracking, ahead, ctx)
        wanted = replace(wanted, steering=across_play(wanted.steering, ctx.estimate.actuator))
        if servo := ctx.estimate.rear_actuator:
            rear = rear_or_straight(wanted.rear_steering, ctx.estimate)
            wanted = replace(wanted, rear_steering=across_play(rear, servo))
        if state.task.monitor.braking_for_fence:
            least = clamp(wanted.speed, -LEAST_COMMAND_M_S, LEAST_COMMAND_M_S)
            return replace(wanted.halted(), speed=least)
        return wanted

    def _keep_learnt(self, faults: ActiveFaults) -> None:
        """Note the values that are fit to keep, and drop what a failing part has taught."""
        state, dead_zone = self.state, self.state.limiter.dead_zone
        if not learnt.STEERING_FAULTS.isdisjoint(faults):
            learnt.restore_steering(state.learnt.trusted, state.estimator, self.profile)
        faulty = bool(state.state_machine.latched or with_effect(faults, "stop"))
        state.learnt.update(state.estimator, dead_zone, faulty, self.profile)
        stopped_for = state.state_machine.latched if state.state_machine.mode == "stopped" else {}
        state.learnt.review(stopped_for, state.estimator, dead_zone, self.profile)

    def _close_job(self) -> None:
        """Go idle once the job is finished, or is cancelled and the machine has stopped."""
        state, state_machine = self.state, self.state.state_machine
        if state.cancelling and state_machine.mode in ("idle", "stopped"):
            state.task, state.cancelling = None, False
            state_machine.finish("The job is cancelled.", engaged=False)
        elif state.task and state.task.finished and state_machine.mode != "idle":
            message = f"Arrived at the end of {state.task.job.name}."
            if unworked_m := state.task.report().unworked_m:
                message += f" {unworked_m:.1f} m of its work were skipped."
            state_machine.finish(message, state_machine.engaged)
            if self.profile.drive.by_person:
                autosteer.release_steering(state_machine, state_machine.engaged)

    def _peer_message(self, ctx: TickContext) -> PeerState:
        """Extend the breadcrumb trail, and return what to tell the peers at this tick."""
        state, task, localizer = self.state, self.state.task, self.state.estimator.localizer
        peers, fix_age = state.peer_manager, ctx.now - (localizer.used_at or -inf)
        trusted = fix_age < self.profile.safety.gnss_gap_s + GNSS_GAP_GRACE_S or self._rides_outages
        peers.breadcrumbs.update(ctx.now, ctx.estimate, localizer.origin, trusted)
        footprint = None
        if localizer.origin is not None and ctx.estimate.has_position:
            assumed = task.assumed_pose if task and ctx.mode in ("driving", "stopping") else None
            footprint = footprint_of(ctx.estimate, assumed, localizer.origin, self.profile)
        formation = task.formation_state(ctx) if task else None
        sweep = task.sweep_message(ctx.now) if task else None
        doubt_m = dead_reckoning_error_m(
            localizer, state.health.reception, self._rides_outages, ctx
        )
        doubt_m += task.monitor.jumped_m if task and state.job else 0.0
        return peers.make_message(ctx, state.state_machine, footprint, doubt_m, formation, sweep)
