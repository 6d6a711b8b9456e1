"""The job of following a route: leg after leg, each from rest to rest."""

from math import degrees, dist, inf, isfinite, radians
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
from agent.geometry.arrays import Array
from agent.geometry.curve import Curve
from agent.geometry.lane import Lane, lane_ahead
from agent.geometry.offset import Offset
from agent.geometry.placing import closest, passes, starting_place
from agent.pilot import geofence
from agent.pilot.faults import Findings, report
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
    watched_at: float = 0.0  # when the operator was last heard
    trusted_shift: tuple[float, float] = (0.0, 0.0)  # the locator's, when the job was given
    doubt: float = 0.0  # m that the position has jumped since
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
        direction = route.legs[place.leg].direction
        for name, detail in self._fence(point, yaw, direction, 0.0, LONGEST_CREEP, profile).items():
            return report(name, detail).message
        self.leg, self.distance = place.leg, place.distance
        self._begin_leg()
        return ""

    def note_shift(self, shift: tuple[float, float]) -> None:
        self.doubt = dist(shift, self.trusted_shift)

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
        point, yaw = (estimate.east, estimate.north), estimate.yaw if estimate.oriented else None
        pace, creep = max(abs(estimate.speed), abs(expected_speed)), LONGEST_CREEP - self.crept
        return found | self._fence(point, yaw, tracking.curve.direction, pace, creep, profile)

    def check_halted(self, estimate: Estimate, profile: Profile) -> Findings:
        """Once it has been stopped, only being outside the fence is news."""
        point, yaw = (estimate.east, estimate.north), estimate.yaw if estimate.oriented else None
        found = self._fence(point, yaw, self.curve.direction, 0.0, 0.0, profile)
        return found if "outside_geofence" in found else {}

    def check_heartbeat(self, now: float) -> Findings:
        limit = self.job.heartbeat_s
        lost = limit is not None and now - self.watched_at > limit
        return {"heartbeat_lost": f"for {limit:g} s"} if lost else {}

    def _fence(
        self,
        point: tuple[float, float],
        yaw: float | None,
        direction: int,
        pace: float,
        creep: float,
        profile: Profile,
    ) -> Findings:
        fence = self.job.fence
        if fence is None:
            return {}
        if yaw is None:
            return geofence.check_without_heading(fence, point, creep, self.doubt, profile)
        return geofence.check(fence, (*point, yaw), direction, pace, self.doubt, profile)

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
        limits = speed.speed_limits(lane, self._caps(lane, estimate, cap, profile), profile)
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

    def _caps(self, lane: Lane, estimate: Estimate, cap: float, profile: Profile) -> float | Array:
        drive, direction, fence = profile.drive, self.curve.direction, self.job.fence
        top = min(cap, drive.max_speed_m_s, self.job.max_speed_m_s or inf)
        if direction < 0:
            top = min(top, drive.max_reverse_speed_m_s)
        if not estimate.oriented:
            return min(top, profile.control.creep_speed_m_s)
        if fence is None:
            return top
        pose = estimate.east, estimate.north, estimate.yaw
        return geofence.speed_caps(fence, pose, direction, lane, self.doubt, profile).clip(max=top)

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
