"""The job of following a route: leg after leg, each from rest to rest."""

from math import degrees, inf, isfinite, radians
from typing import Literal

import numpy as np
from msgspec import Struct, field

from agent.control import lenain, preview, speed
from agent.control.approach import plan_approach
from agent.control.lenain import CurvatureServo
from agent.control.tracking import Tracking, steering_for, track
from agent.estimation.estimate import Estimate
from agent.estimation.period import PERIOD
from agent.geometry.angles import wrap
from agent.geometry.curve import Curve
from agent.geometry.lane import Lane, lane_ahead
from agent.geometry.offset import Offset
from agent.geometry.placing import closest, passes, starting_place
from agent.pilot import geofence
from agent.pilot.faults import Findings
from agent.pilot.orders import FollowJob, Progress
from agent.pilot.status import JobReport
from profiles.schema import Profile

# aiming: at rest, turning the wheels for the leg. docking: rolling out onto its end point.
Phase = Literal["aiming", "running", "docking", "finished"]

RESUME_WINDOW = 20.0  # m either way from the saved progress in which the machine is looked for
LONGEST_CREEP = 0.75  # m commanded without finding the heading
LONGEST_AIMING = 3.0  # s: some bases do not steer at rest
STALL_DISTANCE = 1.0  # m commanded, of which a third must be made good


class Follow(Struct):
    job: FollowJob
    leg: int = 0
    distance: float = 0.0
    phase: Phase = "aiming"
    phase_time: float = 0.0
    approach: Offset | None = None  # planned once the heading is known
    lateral: float = 0.0
    reference: float = 0.0  # speed, as a magnitude
    servo: CurvatureServo = field(default_factory=CurvatureServo)
    fence_cap: float = inf
    unwatched: float = 0.0  # seconds since the operator's last heartbeat
    crept: float = 0.0
    commanded: float = 0.0  # metres asked for since `checkpoint`
    checkpoint: tuple[float, float] | None = None

    @property
    def curve(self) -> Curve:
        return Curve(self.job.route.legs[self.leg])

    @property
    def offset(self) -> Offset:
        return self.approach or Offset(self.curve.direction * self.job.offset_m)

    def place(
        self, point: tuple[float, float], yaw: float | None, resuming: bool, profile: Profile
    ) -> str:
        """Gets ready to drive on from `point`, or gives the reason why not."""
        route, safety, offset = self.job.route, profile.safety, self.job.offset_m
        if not isfinite(sum(point)):
            return "The path is on another part of the globe. Are lat and lon swapped?"
        if resuming:
            window = self.distance - RESUME_WINDOW, self.distance + RESUME_WINDOW
            tied = closest(passes(route, self.leg, point, offset, window), yaw)
            place = min(tied, key=lambda each: abs(each.distance - self.distance))
        else:
            place = starting_place(route, point, yaw, offset, safety.max_start_distance_m)
        along = sum(leg.length for leg in route.legs[: place.leg]) + place.distance
        if place.gap > safety.max_start_distance_m:
            gap = f"{place.gap:.1f} m" if place.gap < 1000 else f"{place.gap / 1000:.0f} km"
            return (
                f"The robot is {gap} from the path, which is nearest {along:.1f} m along it. "
                f"Bring it within {safety.max_start_distance_m:g} m."
            )
        if yaw is not None and (turn := abs(wrap(yaw - place.yaw))) > radians(
            safety.max_start_angle_deg
        ):
            return (
                f"The robot faces the wrong way: {degrees(turn):.0f}° off the path, {along:.1f} m "
                f"along it. Turn it to within {safety.max_start_angle_deg:g}°."
            )
        if not resuming and route.length - along < 0.5:
            return "The robot stands at the end of the path. Bring it to the start."
        self.leg, self.distance, self.unwatched = place.leg, place.distance, 0.0
        self._begin_leg()
        return ""

    def match(self, estimate: Estimate, profile: Profile) -> Tracking:
        pose = estimate.east, estimate.north, estimate.yaw
        if not estimate.oriented:
            self.approach = None
        tracking = track(self.curve, self.offset, pose, self.distance)
        if estimate.oriented and self.approach is None and not self._astray(tracking, profile):
            slide = estimate.drift - estimate.compliance * estimate.load
            slip = tracking.curve.direction * slide
            self.approach = plan_approach(tracking, slip, tracking.offset, profile)
            tracking = track(self.curve, self.offset, pose, self.distance)
        self.distance, self.lateral = tracking.match.distance, tracking.match.lateral
        return tracking

    def check(
        self, tracking: Tracking, estimate: Estimate, expected_speed: float, profile: Profile
    ) -> Findings:
        found = self._check_tracking(tracking, estimate, abs(expected_speed) * PERIOD, profile)
        if self.job.fence and (estimate.oriented or self.phase == "aiming"):
            fenced, self.fence_cap = geofence.guard(
                self.job.fence, estimate, tracking.curve.direction, expected_speed, profile
            )
            found |= fenced
        self.unwatched += PERIOD
        if self.job.heartbeat_s is not None and self.unwatched > self.job.heartbeat_s:
            found["heartbeat_lost"] = f"for {self.job.heartbeat_s:g} s"
        return found

    def _check_tracking(
        self, tracking: Tracking, estimate: Estimate, run: float, profile: Profile
    ) -> Findings:
        if not estimate.oriented:
            self.crept += run
            return {"heading_not_found": ""} if self.crept > LONGEST_CREEP else {}
        if self.approach is None:
            return {"wrong_way": f"{abs(degrees(tracking.angle)):.0f}° off"}
        error = abs(tracking.lateral_error)
        if error > profile.safety.max_path_error_m or abs(tracking.angle_error) > 1.0:
            return {"off_path": f"{error:.2f} m and {abs(degrees(tracking.angle_error)):.0f}°"}
        self.commanded += run
        start, here = self.checkpoint, (estimate.east, estimate.north)
        if start is None or abs(complex(*here) - complex(*start)) > STALL_DISTANCE / 3:
            self.checkpoint, self.commanded = here, 0.0
        return {"no_progress": ""} if self.commanded > STALL_DISTANCE + 5 * run else {}

    def guide(
        self, tracking: Tracking, estimate: Estimate, cap: float, braking: bool, profile: Profile
    ) -> tuple[float, float]:
        """The speed and the steering angle to ask for."""
        curve, reach = tracking.curve, speed.lookahead(estimate.speed, profile.drive)
        lane = lane_ahead(curve, self.offset, self.distance, reach)
        limits = speed.speed_limits(lane, min(cap, self._top_speed(estimate, profile)), profile)
        if self.phase == "aiming" or self.approach is None:
            curvature = float(np.interp(0.3, lane.travel, lane.curvature))
            steering = steering_for(curvature, curve.direction, estimate, profile)
            self.servo = CurvatureServo(steering, steering)
        elif profile.control.law == "lenain":
            steering = lenain.steer(tracking, estimate, self.servo, profile)
        else:
            steering = preview.steer(tracking, lane, limits, estimate, profile)
        pace = curve.direction * estimate.speed
        command = 0.0
        if self.phase == "running":
            wanted = self._pace(
                lane,
                float(np.interp(pace * speed.horizon(profile.drive), lane.travel, limits)),
                pace,
                braking,
                profile,
            )
            if wanted > 0:
                command = max(speed.predictive_command(wanted, pace, profile.drive), 0.0)
        if not braking:
            self._advance_phase(lane, steering, estimate, profile)
        return curve.direction * command if self.phase == "running" else 0.0, steering

    def report(self) -> JobReport:
        legs, direction = self.job.route.legs, self.curve.direction
        return JobReport(
            id=self.job.id,
            name=self.job.name,
            finished=self.phase == "finished",
            progress=Progress(self.leg, self.distance),
            driven_m=sum(leg.length for leg in legs[: self.leg]) + self.distance,
            length_m=self.job.route.length,
            lateral_error_m=direction * self.lateral - self.job.offset_m,
            offset_m=self.job.offset_m,
            target_speed_m_s=direction * self.reference,
            heartbeat_s=self.job.heartbeat_s,
        )

    def _astray(self, tracking: Tracking, profile: Profile) -> bool:
        return abs(tracking.angle) > radians(profile.safety.max_start_angle_deg + 5)

    def _top_speed(self, estimate: Estimate, profile: Profile) -> float:
        drive = profile.drive
        top = min(drive.max_speed_m_s, self.job.max_speed_m_s or inf, self.fence_cap)
        if self.curve.direction < 0:
            top = min(top, drive.max_reverse_speed_m_s)
        return top if estimate.oriented else min(top, profile.control.creep_speed_m_s)

    def _pace(
        self, lane: Lane, limit: float, pace: float, braking: bool, profile: Profile
    ) -> float:
        """Moves the reference on by a tick, and gives it as it will be one horizon from now."""
        drive, horizon = profile.drive, speed.horizon(profile.drive)
        goal = min(limit, speed.approach_speed(lane.to_go - pace * horizon, drive))
        rise = speed.ACCELERATION_SHARE * drive.max_acceleration_m_s2
        fall = speed.STOP_SHARE * drive.max_braking_m_s2
        wanted = min(0.0 if braking else goal, self.reference + rise * horizon)
        wanted = max(wanted, min(self.reference - fall * horizon, goal if braking else 1e9))
        change = (wanted - self.reference) * min(PERIOD / horizon, 1.0)
        self.reference += change
        return wanted

    def _advance_phase(
        self, lane: Lane, steering: float, estimate: Estimate, profile: Profile
    ) -> None:
        self.phase_time += PERIOD
        pace = abs(estimate.speed)
        if self.phase == "aiming":
            reachable = np.clip(steering, -profile.steering.max_angle, profile.steering.max_angle)
            swing_time = 2 * profile.steering.max_angle / profile.steering.max_rate
            aimed = abs(estimate.steering - reachable) < 0.05
            if aimed or self.phase_time > LONGEST_AIMING + swing_time:
                self.phase, self.phase_time = "running", 0.0
        if self.phase == "running" and lane.to_go <= pace * profile.drive.lag_s:
            self.phase, self.phase_time, self.reference = "docking", 0.0, 0.0
        elif self.phase == "docking" and pace < 0.015:
            if self.leg + 1 == len(self.job.route.legs):
                self.phase = "finished"
            else:
                self.leg, self.distance = self.leg + 1, 0.0
                self._begin_leg()

    def _begin_leg(self) -> None:
        self.phase, self.phase_time, self.approach, self.reference = "aiming", 0.0, None, 0.0
        self.crept, self.checkpoint = 0.0, None
