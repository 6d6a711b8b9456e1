"""Drives a route, leg after leg, each from rest to rest. Jobs say which route, and how fast."""

from math import cos, degrees, isfinite, pi, radians, sin
from typing import Literal

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from agent.control import hitch_laws, lenain, preview, speed
from agent.control.approach import plan_approach
from agent.control.baselines import BASELINES
from agent.control.lenain import CurvatureServo
from agent.control.pacer import Pacer, coasts_to_end
from agent.control.tracking import Tracking, steering_for, track
from agent.estimation.period import PERIOD
from agent.geometry.angles import wrap
from agent.geometry.arrays import Array, clamp
from agent.geometry.curve import COURSE, Curve
from agent.geometry.lane import Lane, lane_ahead
from agent.geometry.offset import Offset
from agent.geometry.placing import Place, closest, passes, starting_place
from agent.geometry.route import Route
from agent.geometry.towing import Pose, trailer_pose
from agent.geometry.train import Towed, before_trailer, behind_machine
from agent.pilot.faults import Findings
from agent.pilot.situation import Situation

# aiming: at rest, turning the wheels for the leg. docking: rolling out onto its end point.
Phase = Literal["aiming", "running", "docking", "finished"]

RESUME_WINDOW = 20.0  # m either way from the saved progress in which the machine is looked for
LONGEST_CREEP = 0.75  # m commanded without finding the heading
LONGEST_AIMING = 3.0  # s: some bases do not steer at rest
STALL_DISTANCE = 1.0  # m commanded, of which a third must be made good


class Tracker(Struct):
    line: Offset  # wanted, to the left of the direction of travel
    on_trailer: bool = False  # the trailer's axle is to be on the line, not the machine's
    leg: int = 0
    direction: int = 1
    distance: float = 0.0
    lateral: float = 0.0
    phase: Phase = "aiming"
    phase_time: float = 0.0
    detour: Offset | None = None  # from the line, on the way onto it; None without a heading
    pose: Pose | None = None  # the machine's; without a heading, as if it faced along the path
    pacer: Pacer = field(default_factory=Pacer)
    servo: CurvatureServo = field(default_factory=CurvatureServo)
    crept: float = 0.0
    commanded: float = 0.0  # metres asked for since `checkpoint`
    checkpoint: tuple[float, float] | None = None
    leeway: float = 0.0  # m further off that it may set out: it was stopped going round something

    @property
    def offset(self) -> Offset:
        return replace(self.detour, base=self.line) if self.detour else self.line

    @property
    def wanted_offset(self) -> float:
        """To the body's left, here."""
        return self.direction * self.line.at(self.distance)[0]

    def find_place(self, route: Route, at: Situation, resuming: bool) -> Place | str:
        """Where on the route the machine can set off from, or why there is no such place."""
        estimate, reach = at.estimate, at.profile.safety.max_start_distance_m
        point, yaw = (estimate.east, estimate.north), estimate.yaw if estimate.oriented else None
        if not isfinite(sum(point)):
            return "The path is on another part of the globe. Are lat and lon swapped?"
        if self.on_trailer and at.profile.trailer:
            reach += at.profile.extent[0]  # at either end of a path, one of the two is off it
            point = self._axle((*point, estimate.yaw), at)[:2] if estimate.oriented else point
            yaw = None if yaw is None else yaw + estimate.hitch
        if resuming:
            window = self.distance - RESUME_WINDOW, self.distance + RESUME_WINDOW
            tied = closest(passes(route, self.leg, point, self.wanted_offset, window), yaw)
            place = min(tied, key=lambda each: abs(each.distance - self.distance))
        else:
            place = starting_place(route, point, yaw, self.wanted_offset, reach)
        if not resuming and place.gap <= reach and route.length - route.along(*place[:2]) < 0.5:
            return "The robot stands at the end of the path. Bring it to the start."
        return self.objection(route, place, at) or place

    def objection(self, route: Route, place: Place, at: Situation) -> str:
        safety, along = at.profile.safety, route.along(place.leg, place.distance)
        reach = safety.max_start_distance_m + self.leeway
        if place.gap > reach + self.on_trailer * at.profile.extent[0]:
            gap = f"{place.gap:.1f} m" if place.gap < 1000 else f"{place.gap / 1000:.0f} km"
            return (
                f"The robot is {gap} from the path, which is nearest {along:.1f} m along it. "
                f"Bring it within {reach:g} m."
            )
        turn = abs(degrees(wrap(at.estimate.yaw + self.on_trailer * at.estimate.hitch - place.yaw)))
        if at.estimate.oriented and turn > safety.max_start_angle_deg:
            return (
                f"The robot faces the wrong way: {turn:.0f}° off the path, {along:.1f} m "
                f"along it. Turn it to within {safety.max_start_angle_deg:g}°."
            )
        return ""

    def begin(self, route: Route, leg: int, distance: float) -> None:
        direction = route.legs[leg].direction
        if (leg, direction) != (self.leg, self.direction):
            self.line = Offset(self.line.target * direction * self.direction)
        self.leg, self.direction, self.distance = leg, direction, distance
        self.phase, self.phase_time, self.detour = "aiming", 0.0, None
        self.pacer.reference, self.crept, self.checkpoint = 0.0, 0.0, None
        self.commanded = 0.0

    def shorten(self, metres: float) -> None:
        """The leg has lost this much of its beginning."""
        self.distance -= metres
        self.line = replace(self.line, start=self.line.start - metres)
        if self.detour:
            self.detour = replace(self.detour, start=self.detour.start - metres)

    def match(self, route: Route, at: Situation) -> Tracking:
        curve, estimate = Curve(route.legs[self.leg]), at.estimate
        self.pose = estimate.east, estimate.north, estimate.yaw
        if not estimate.oriented:
            self.pose, self.detour = self._assumed_pose(curve, at), None
        axle = self._axle(self.pose, at)
        if self.phase == "aiming":  # it was placed by its antenna, or by the other axle
            for _ in range(4):
                self.distance = curve.match(*axle[:2], self.distance).distance
        tracking = track(curve, self.offset, axle, self.distance)
        if estimate.oriented and self.detour is None and self._can_join(tracking, at):
            slip = self.direction * (estimate.trailer_slide if self.on_trailer else estimate.slide)
            hitched = self.on_trailer or self.direction < 0
            self.detour = plan_approach(tracking, slip, self.line, hitched, at.profile)
            tracking = track(curve, self.offset, axle, self.distance)
        self.distance, self.lateral = tracking.match.distance, tracking.match.lateral
        return tracking

    def check(self, tracking: Tracking, at: Situation) -> Findings:
        estimate, run = at.estimate, abs(at.expected_speed) * PERIOD
        if not estimate.oriented:
            self.crept += run
            return {"heading_not_found": ""} if self.crept > LONGEST_CREEP else {}
        if self.detour is None:
            if abs(tracking.angle) < radians(at.profile.safety.max_start_angle_deg):
                return {"off_path": f"{abs(tracking.lateral_error):.2f} m"}
            return {"wrong_way": f"{abs(degrees(tracking.angle)):.0f}° off"}
        error = abs(tracking.lateral_error)
        if error > at.profile.safety.max_path_error_m or abs(tracking.angle_error) > 1.0:
            return {"off_path": f"{error:.2f} m and {abs(degrees(tracking.angle_error)):.0f}°"}
        self.commanded += run
        start, here = self.checkpoint, (estimate.east, estimate.north)
        if start is None or abs(complex(*here) - complex(*start)) > STALL_DISTANCE / 3:
            self.checkpoint, self.commanded = here, 0.0
        return {"no_progress": ""} if self.commanded > STALL_DISTANCE + 5 * run else {}

    def lanes(self, tracking: Tracking, at: Situation) -> tuple[Lane, Towed | None]:
        """The machine's, and the trailer's if there is one."""
        reach, trailer = speed.lookahead(at.estimate.speed, at.profile.drive), at.profile.trailer
        reach += 2 * trailer.length_m if trailer else 0.0
        lane = lane_ahead(tracking.curve, self.offset, self.distance, reach)
        if trailer is None:
            return lane, None
        if self.on_trailer:
            return before_trailer(lane, self.direction, trailer)
        return lane, behind_machine(lane, self.direction, at.estimate.hitch, trailer)

    def steer(
        self, tracking: Tracking, lane: Lane, towed: Towed | None, limits: Array, at: Situation
    ) -> float:
        estimate, profile, trailer = at.estimate, at.profile, at.profile.trailer
        wheelbase = profile.body.wheelbase_m
        # The papers have no law that keeps a trailer on the line going forward.
        by_paper = profile.control.law == "lenain" and not (self.on_trailer and self.direction > 0)
        if self.detour is None and trailer and towed and self.direction < 0:
            # Creeping without a heading: all that can be done is to keep the trailer from folding.
            wanted = float(np.interp(0.0, lane.travel, towed.hitch))
            wanted = clamp(wanted, estimate.hitch - 0.03, estimate.hitch + 0.03)
            return hitch_laws.hold_angle(wanted, estimate.hitch, -1, (0, 0), wheelbase, trailer)
        hitched = towed is not None and (towed.leads or self.direction < 0)
        if self.detour is None or (self.phase == "aiming" and (by_paper or not hitched)):
            curvature = float(np.interp(0.3, lane.travel, lane.curvature))
            steering = steering_for(curvature, self.direction, estimate, profile)
            self.servo = CurvatureServo(steering, steering)
            return steering
        if profile.control.law in BASELINES and not hitched:  # they would fold a trailer
            return BASELINES[profile.control.law](lane, self.direction, estimate, profile)
        if not by_paper:
            return preview.steer(tracking, lane, towed, limits, estimate, profile)
        held = (
            hitch_laws.angle_to_hold(tracking, lane, towed, trailer) if trailer and towed else None
        )
        if trailer is None or held is None:
            return lenain.steer(tracking, estimate, self.servo, profile)
        slips = lenain.slips(estimate, profile)
        steering = hitch_laws.hold_angle(
            held, estimate.hitch, self.direction, slips, wheelbase, trailer
        )
        return steering - profile.steering.offset

    def roll(
        self, route: Route, wanted: float, to_go: float, steering: float, at: Situation
    ) -> float:
        """The signed speed command for `wanted`, unless the wheels are turning or the leg ends."""
        running, direction = self.phase == "running", self.direction
        if at.mode == "driving":
            self._advance_phase(route, to_go, steering, at)
        if not (running and self.phase == "running"):
            return 0.0
        pace = direction * at.estimate.speed
        return direction * self.pacer.command(wanted, pace, at.profile.drive)

    def _axle(self, pose: Pose, at: Situation) -> Pose:
        """The pose of the axle that is to be on the line."""
        trailer = at.profile.trailer if self.on_trailer else None
        return trailer_pose(pose, at.estimate.hitch, trailer) if trailer else pose

    def _assumed_pose(self, curve: Curve, at: Situation) -> Pose:
        estimate = at.estimate
        yaw = curve.at(self.distance)[COURSE] + pi * (self.direction < 0)
        yaw -= self.on_trailer * estimate.hitch
        lever = complex(*estimate.lever) * complex(cos(yaw), sin(yaw))
        return estimate.east - lever.real, estimate.north - lever.imag, yaw

    def _can_join(self, tracking: Tracking, at: Situation) -> bool:
        """A little beyond what a job is accepted at: the first metre was driven blind."""
        safety = at.profile.safety
        near = abs(tracking.lateral_error) < safety.max_start_distance_m + self.leeway + 1.0
        return near and abs(tracking.angle) < radians(safety.max_start_angle_deg + 5)

    def _advance_phase(self, route: Route, to_go: float, steering: float, at: Situation) -> None:
        self.phase_time += PERIOD
        pace, wheels = abs(at.estimate.speed), at.profile.steering
        if self.phase == "aiming":
            aimed = abs(at.estimate.steering - clamp(steering, -wheels.max_angle, wheels.max_angle))
            swing_time = 2 * wheels.max_angle / wheels.max_rate
            if aimed < 0.05 or self.phase_time > LONGEST_AIMING + swing_time:
                self.phase, self.phase_time = "running", 0.0
        if self.phase == "running" and coasts_to_end(to_go, pace, at.profile.drive):
            self.phase, self.phase_time, self.pacer.reference = "docking", 0.0, 0.0
        elif self.phase == "docking" and pace < 0.015:
            if self.leg + 1 == len(route.legs):
                self.phase = "finished"
            else:
                self.begin(route, self.leg + 1, 0.0)
