"""The path tracker of every job: path matching, the choice of steering law, progress checks.

It drives a route leg after leg, each from rest to rest. Jobs say which route, and how fast.
"""

from math import cos, degrees, dist, inf, pi, radians, sin
from typing import Literal, Protocol

import numpy as np
from msgspec import UNSET, Struct, UnsetType, field
from msgspec.structs import replace

from agent.control.lateral import four_wheel_mpc, lenain, preview_mpc
from agent.control.lateral.baselines import BASELINES, BaselineLaw
from agent.control.lateral.join import plan_join
from agent.control.lateral.tracking import (
    SteeringAngles,
    TrackingState,
    aiming_error,
    match_to_path,
    steering_for,
)
from agent.control.longitudinal.speed import SpeedController, coasts_to_end, lookahead
from agent.control.spot_turn import SpotTurn, TurningCentre
from agent.control.standstill import MOVING_M_S, SETTLED_M_S
from agent.estimation.estimate import Estimate
from agent.geometry.arrays import Array, clamp, wrap
from agent.geometry.curve import COURSE, Curve
from agent.geometry.kinematics import Kinematics
from agent.geometry.reference_path import LateralOffset, ReferencePath, path_ahead
from agent.geometry.route_matching import RouteMatch
from agent.geometry.spot_turns import turn_before, yaw_on
from agent.geometry.trailer_kinematics import (
    Pose,
    TrailerPath,
    machine_path_from_trailer,
    trailer_path_from_machine,
    trailer_pose,
)
from agent.schema.route import Route
from agent.schema.status import Mode
from agent.schema.tick import PERIOD_S
from profiles.schema import Profile

# turning: on the spot, to face along the leg. aiming: at rest, turning the wheels for it.
# docking: rolling out onto its end point.
TrackingPhase = Literal["turning", "aiming", "running", "docking", "finished"]

JOIN_MARGIN_M, JOIN_MARGIN_DEG = 1.0, 5  # beyond a start's limits: the first metre is driven blind
MAX_CREEP_M = 0.75  # driven without finding the heading
MIN_CREEP_SHARE = 0.4  # of the commanded speed counts, however little the wheels report
CREEP_HITCH_STEP_RAD = 0.03
AIM_AHEAD_M = 0.3  # where the curvature is read that the wheels are aimed for
AIMING_TIMEOUT_S = 3.0  # some bases do not steer at rest
MAX_HEADING_ERROR_RAD = 1.0
STALL_DISTANCE_M, STALL_TICKS = 1.0, 5  # commanded, plus these ticks; a third must be made good


class TrackerInput(Protocol):
    """What the tracker reads of the pilot's `TickContext`."""

    @property
    def profile(self) -> Profile: ...
    @property
    def estimate(self) -> Estimate: ...
    @property
    def mode(self) -> Mode: ...
    @property
    def expected_speed(self) -> float: ...
    @property
    def probing_drive(self) -> bool: ...


def _commanded_speed(ctx: TrackerInput) -> float:
    """Return the speed that the machine should make good; none while its dead zone is sought."""
    return 0.0 if ctx.probing_drive else abs(ctx.expected_speed)


class PathTracker(Struct):
    """The state of tracking one path. Its first five fields are its parameters."""

    nominal_offset: LateralOffset  # wanted, to the left of the direction of travel
    on_trailer: bool = False  # the trailer's axle is to be on the line, not the machine's
    max_error_m: float = inf  # on the cross-track error, where it is less than the profile's
    aim_tolerance_rad: float = 0.05
    waits_for_swing: bool = True  # aiming may also take the time from one lock to the other
    leg: int = 0
    direction: int = 1
    distance: float = 0.0
    lateral: float = 0.0
    phase: TrackingPhase = "aiming"
    aiming_s: float = 0.0
    detour: LateralOffset | None = None  # from the line, on the way onto it; None without a heading
    pose: Pose | None = None  # the machine's; without a heading, as if it faced along the path
    speed_controller: SpeedController = field(default_factory=SpeedController)
    servo: lenain.CurvatureServo = field(default_factory=lenain.CurvatureServo)
    crept_m: float = 0.0
    crept_from: tuple[float, float] = (0.0, 0.0)  # the antenna, as the creep began
    commanded_m: float = 0.0  # asked for since `checkpoint`
    checkpoint: tuple[float, float] | None = None
    start_margin_m: float = 0.0  # further off that it may start: it was stopped in a swerve
    baseline: BaselineLaw = field(default_factory=BaselineLaw)
    turn: SpotTurn | None = None  # while the phase is "turning"
    centre: TurningCentre = TurningCentre()
    overrun_m: float = 0.0  # past the leg's end, at which the next turn is to be made

    @property
    def offset(self) -> LateralOffset:
        """The nominal offset with the detour on top."""
        nominal = self.nominal_offset
        return replace(self.detour, base=nominal) if self.detour else nominal

    @property
    def target_offset(self) -> float:
        """The nominal offset here, in m to the body's left."""
        return self.direction * self.nominal_offset.at(self.distance)[0]

    def placed_at(self, route: Route, start: RouteMatch, ctx: TrackerInput) -> "PathTracker":
        """Return a copy that begins at a start, with the machine's pose and its place found."""
        placed = replace(self, speed_controller=replace(self.speed_controller))
        placed.centre = self.centre.or_assumed(ctx.profile)
        placed.begin_leg(route, start.leg, start.distance)
        if start.turning:
            placed.begin_turn(route, ctx)
        curve = Curve(route.legs[start.leg])
        for _ in range(2):  # without a heading, the pose depends on the place
            placed.match_curve(curve, placed._place(curve, ctx))
        return placed

    def angle_to(self, route: Route, ctx: TrackerInput) -> float:
        """Return the angle from the leg to the axle that is to be on it. It needs the heading."""
        yaw = ctx.estimate.yaw + self.on_trailer * ctx.estimate.hitch + pi * (self.direction < 0)
        return wrap(yaw - Curve(route.legs[self.leg]).at(self.distance)[COURSE])

    def begin_leg(self, route: Route, leg: int, distance: float) -> None:
        """Start on a leg at this distance. The offset stays on the same side of the body."""
        direction = route.legs[leg].direction
        if (leg, direction) != (self.leg, self.direction):
            target = self.nominal_offset.target * direction * self.direction
            self.nominal_offset, self.baseline = LateralOffset(target), BaselineLaw()
        self.leg, self.direction, self.distance = leg, direction, distance
        self.detour, self.crept_m, self.checkpoint = None, 0.0, None
        self.turn, self.overrun_m = None, self.centre.overrun_m(route, leg)
        self.restart()

    def begin_turn(self, route: Route, ctx: TrackerInput) -> None:
        """Turn on the spot to face along the leg, before it is driven."""
        self.phase = "turning"
        self.turn = SpotTurn.begin(yaw_on(route.legs[self.leg], 0.0), ctx.estimate)

    def end_turn(self, route: Route, ctx: TrackerInput) -> None:
        """Go on to aiming, if the machine has come to rest facing along the leg."""
        estimate, turn = ctx.estimate, self.turn
        if turn and turn.is_aligned(estimate) and not estimate.turning_on_spot:
            self.centre = self.centre.after(turn, estimate)
            self.begin_leg(route, self.leg, self.distance)

    def restart(self) -> None:
        """Go back to aiming, from rest."""
        self.phase = "aiming"
        self.aiming_s = self.speed_controller.reference = self.commanded_m = 0.0

    def trim_start(self, length_m: float) -> None:
        """Shift all distances back, as the leg has lost this much of its beginning."""
        self.distance -= length_m
        nominal = self.nominal_offset
        self.nominal_offset = replace(nominal, start=nominal.start - length_m)
        if self.detour:
            self.detour = replace(self.detour, start=self.detour.start - length_m)

    def match(self, route: Route, ctx: TrackerInput) -> TrackingState:
        """Match the controlled axle to the leg, and plan the approach once it has a heading."""
        curve = Curve(route.legs[self.leg])
        axle = self._place(curve, ctx)
        if ctx.estimate.has_heading and self.detour is None and self.turn is None:
            tracking = match_to_path(curve, self.offset, axle, self.distance)
            self.detour = self._approach(tracking, ctx)
        return self.match_curve(curve, axle)

    def match_curve(self, curve: Curve, pose: Pose) -> TrackingState:
        """Return the errors of a pose from the curve, and move the progress on to there."""
        tracking = match_to_path(curve, self.offset, pose, self.distance)
        self.distance, self.lateral = tracking.match.distance, tracking.match.lateral
        return tracking

    def check(self, tracking: TrackingState, ctx: TrackerInput) -> dict[str, str]:
        """Return the faults of finding the heading, of joining the path, or of tracking it."""
        if self.turn:
            return self.turn.check(ctx.estimate)
        if not ctx.estimate.has_heading:
            return self.check_creep(ctx)
        if self.detour is not None:
            return self.check_tracking(tracking, ctx)
        if abs(tracking.angle) < radians(ctx.profile.safety.max_start_angle_deg):
            return {"off_path": f"{abs(tracking.cross_track_error):.2f} m"}
        return {"wrong_way": f"{abs(degrees(tracking.angle)):.0f}° off"}

    def check_creep(self, ctx: TrackerInput) -> dict[str, str]:
        """Count a tick of creeping, and return a fault once that should have shown the heading."""
        speed, here = self.direction * ctx.estimate.speed, (ctx.estimate.east, ctx.estimate.north)
        if not self.crept_m:
            self.crept_from = here
        if speed > -MOVING_M_S:  # what it rolls back on a hill, it must drive again
            speed = max(speed, MIN_CREEP_SHARE * _commanded_speed(ctx))
        self.crept_m = max(self.crept_m + speed * PERIOD_S, -MAX_CREEP_M)
        # The fence and the peers rely on this bound, even if the wheels report too little.
        gone_m = max(self.crept_m, dist(here, self.crept_from))
        return {"heading_not_found": ""} if gone_m > MAX_CREEP_M else {}

    def check_tracking(self, tracking: TrackingState, ctx: TrackerInput) -> dict[str, str]:
        """Return a fault for too large a cross-track or heading error, or for lack of progress."""
        error, angle = abs(tracking.cross_track_error), abs(tracking.heading_error)
        max_error = min(self.max_error_m, ctx.profile.safety.max_path_error_m)
        if error > max_error or angle > MAX_HEADING_ERROR_RAD:
            return {"off_path": f"{error:.2f} m and {degrees(angle):.0f}°"}
        step = _commanded_speed(ctx) * PERIOD_S
        self.commanded_m += step
        start, here = self.checkpoint, (ctx.estimate.east, ctx.estimate.north)
        if start is None or abs(complex(*here) - complex(*start)) > STALL_DISTANCE_M / 3:
            self.checkpoint, self.commanded_m = here, 0.0
        stalled = self.commanded_m > STALL_DISTANCE_M + STALL_TICKS * step
        return {"no_progress": ""} if stalled else {}

    def aim(self, path: ReferencePath, ctx: TrackerInput) -> float:
        """Return the feed-forward steering angle in rad with which to set off along the path."""
        curvature = float(np.interp(AIM_AHEAD_M, path.travel, path.curvature))
        return steering_for(curvature, self.direction, ctx.estimate, ctx.profile)

    def advance_aiming(
        self, front: float, ctx: TrackerInput, rear: float | UnsetType = UNSET
    ) -> None:
        """Count a tick of aiming, and begin running once the wheels are there or time is up."""
        self.aiming_s += PERIOD_S
        error, swing_s = aiming_error(SteeringAngles(front, rear), ctx.estimate, ctx.profile)
        timeout_s = AIMING_TIMEOUT_S + swing_s * self.waits_for_swing
        if error < self.aim_tolerance_rad or self.aiming_s > timeout_s:
            self.phase = "running"

    def reference_paths(
        self, tracking: TrackingState, ctx: TrackerInput
    ) -> tuple[ReferencePath, TrailerPath | None]:
        """Return the machine's path ahead, and the trailer's if there is one."""
        reach, trailer = lookahead(ctx.estimate.speed, ctx.profile.drive), ctx.profile.trailer
        reach += 2 * trailer.length_m if trailer else 0.0
        path = path_ahead(tracking.curve, self.offset, self.distance, reach)
        if trailer is None:
            return path._replace(to_go=path.to_go + self.overrun_m), None
        if self.on_trailer:
            return machine_path_from_trailer(path, self.direction, trailer)
        return path, trailer_path_from_machine(path, self.direction, ctx.estimate.hitch, trailer)

    def steering_command(
        self,
        tracking: TrackingState,
        path: ReferencePath,
        towed: TrailerPath | None,
        limits: Array,
        ctx: TrackerInput,
    ) -> SteeringAngles:
        """Return the front steering angle, and the rear one if both axles are steered."""
        estimate, profile = ctx.estimate, ctx.profile
        if not Kinematics.of(profile).steers_rear:
            return SteeringAngles(self._steer_front(tracking, path, towed, limits, ctx))
        if self.detour is None or self.phase == "aiming":
            return four_wheel_mpc.aim(tracking, path, AIM_AHEAD_M, estimate, profile)
        return four_wheel_mpc.steer(tracking, path, limits, estimate, profile)

    def _steer_front(
        self,
        tracking: TrackingState,
        path: ReferencePath,
        towed: TrailerPath | None,
        limits: Array,
        ctx: TrackerInput,
    ) -> float:
        """Return the steering angle in rad, from the law that suits profile, phase and trailer."""
        estimate, profile, trailer = ctx.estimate, ctx.profile, ctx.profile.trailer
        wheelbase, hitch, direction = profile.body.wheelbase_m, estimate.hitch, self.direction
        # The papers have no law that keeps a trailer on the line going forward.
        by_lenain = profile.control.law == "lenain" and not (self.on_trailer and direction > 0)
        if self.detour is None and trailer and towed and direction < 0:
            # Creeping without a heading: all that can be done is to keep the trailer from folding.
            target = float(np.interp(0.0, path.travel, towed.hitch))
            target = clamp(target, hitch - CREEP_HITCH_STEP_RAD, hitch + CREEP_HITCH_STEP_RAD)
            return lenain.steer_to_hitch_angle(target, hitch, -1, (0, 0), wheelbase, trailer)
        hitched = towed is not None and (towed.is_controlled or direction < 0)
        if self.detour is None or (self.phase == "aiming" and (by_lenain or not hitched)):
            steering = self.aim(path, ctx)
            self.servo = lenain.CurvatureServo(steering, steering)
            return steering
        if profile.control.law in BASELINES and not hitched:  # they would fold a trailer
            return self.baseline.steer(tracking, path, estimate, profile)
        if not by_lenain:
            return preview_mpc.steer(tracking, path, towed, limits, estimate, profile)
        held = None
        if trailer and towed:
            held = lenain.hitch_setpoint(tracking, path, towed, trailer)
        if trailer is None or held is None:
            return lenain.steer(tracking, estimate, self.servo, profile)
        slips = lenain.slip_angles(estimate, profile)
        angle = lenain.steer_to_hitch_angle(held, hitch, direction, slips, wheelbase, trailer)
        return angle - profile.steering.offset

    def speed_command(
        self, route: Route, target: float, to_go: float, steering: SteeringAngles, ctx: TrackerInput
    ) -> float:
        """Advance the phase, and return the signed speed command: zero unless it is running."""
        running, direction = self.phase == "running", self.direction
        if ctx.mode == "driving":
            self._step_phase(route, to_go, steering, ctx)
        if not (running and self.phase == "running"):
            return 0.0
        speed = direction * ctx.estimate.speed
        return direction * self.speed_controller.command(target, speed, ctx.profile.drive)

    def _place(self, curve: Curve, ctx: TrackerInput) -> Pose:
        """Set the machine's pose, and return that of the axle that is to be on the line."""
        estimate = ctx.estimate
        self.pose = estimate.east, estimate.north, estimate.yaw
        if not estimate.has_heading:
            self.pose, self.detour = self._assumed_pose(curve, ctx), None
        axle = self.axle_pose(self.pose, ctx)
        if self.phase == "aiming":  # it was placed by its antenna, or by the other axle
            for _ in range(4):
                self.distance = curve.match(*axle[:2], self.distance).distance
        return axle

    def axle_pose(self, pose: Pose, ctx: TrackerInput) -> Pose:
        """Return the pose of the axle that is to be on the line."""
        trailer = ctx.profile.trailer if self.on_trailer else None
        return trailer_pose(pose, ctx.estimate.hitch, trailer) if trailer else pose

    def _assumed_pose(self, curve: Curve, ctx: TrackerInput) -> Pose:
        estimate = ctx.estimate
        yaw = curve.at(self.distance)[COURSE] + pi * (self.direction < 0)
        yaw -= self.on_trailer * estimate.hitch
        lever = complex(*estimate.lever_arm) * complex(cos(yaw), sin(yaw))
        return estimate.east - lever.real, estimate.north - lever.imag, yaw

    def _approach(self, tracking: TrackingState, ctx: TrackerInput) -> LateralOffset | None:
        """Return the detour that joins the line, or None if the machine is too far off it."""
        safety, estimate, nominal = ctx.profile.safety, ctx.estimate, self.nominal_offset
        max_error = safety.max_start_distance_m + self.start_margin_m + JOIN_MARGIN_M
        max_angle = radians(safety.max_start_angle_deg + JOIN_MARGIN_DEG)
        if not (abs(tracking.cross_track_error) < max_error and abs(tracking.angle) < max_angle):
            return None
        slip = estimate.trailer_sideslip if self.on_trailer else estimate.sideslip
        hitched = self.on_trailer or self.direction < 0
        return plan_join(tracking, self.direction * slip, nominal, hitched, ctx.profile)

    def _step_phase(
        self, route: Route, to_go: float, steering: SteeringAngles, ctx: TrackerInput
    ) -> None:
        if self.phase == "aiming":
            self.advance_aiming(steering.front, ctx, steering.rear)
        speed, onwards = abs(ctx.estimate.speed), max(self.direction * ctx.estimate.speed, 0.0)
        if self.phase == "running" and coasts_to_end(to_go, onwards, ctx.profile.drive):
            self.phase, self.speed_controller.reference = "docking", 0.0
        elif self.phase == "docking" and speed < SETTLED_M_S:
            if self.leg + 1 == len(route.legs):
                self.phase = "finished"
            else:
                self.begin_leg(route, self.leg + 1, 0.0)
                if turn_before(route, self.leg, ctx.profile):
                    self.begin_turn(route, ctx)
