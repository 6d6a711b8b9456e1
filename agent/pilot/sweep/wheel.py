"""Drives the last good plan as a short lane, and stops where it runs out."""

from math import ceil, degrees, inf, pi
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from agent.control import preview, speed
from agent.control.pacer import Pacer, Ramp, allowed, coasts_to_end, usual_ramp
from agent.control.tracking import Tracking, steering_for, track
from agent.estimation.period import PERIOD
from agent.geometry.arrays import Array, clamp
from agent.geometry.curve import Curve, make_leg
from agent.geometry.lane import SPACING, Lane, lane_ahead
from agent.geometry.offset import Offset
from agent.geometry.route import Leg
from agent.pilot.faults import Findings
from agent.pilot.situation import Situation
from agent.pilot.team.separation import safe_speed
from agent.pilot.tracker import LONGEST_AIMING, STALL_DISTANCE
from agent.planning.horizon.arcs import arcs_of, pose_of
from agent.planning.horizon.plans import Track
from agent.planning.horizon.team import Pose

ON_PLAN = 0.25  # m: nearer than this, the next plan goes on from this one, not from the machine
OFF_PLAN = 0.5  # m, or the profile's limit if that is less: plans pass close to things
NEAR_ENOUGH = 0.08  # m from a plan's end
SHORTEST_PLAN = 0.1  # m
COMMITTED_S = 0.9
SIDEWAYS_M_S2 = 0.6  # gentle, so that it keeps to its plan where that passes close to things
STRAYED, STRAYED_SPEED = 0.15, 0.7  # m from its plan, and the m/s that it then slows to
_ON_THE_LINE = Offset(0.0)


class Start(NamedTuple):
    """Of the next plan."""

    pose: Pose
    curvature: float | None  # None at rest
    ahead_m: float  # of the machine


class Wheel(Struct):
    plan: Track | None = None  # begins at distance zero
    leg: Leg | None = None  # the same, as samples
    kept: Track | None = None  # of it, for the plan that is awaited
    direction: int = 1
    distance: float = 0.0
    lateral: float = 0.0
    ends_m: float = 0.0
    aiming_s: float | None = 0.0  # at rest, turning the wheels; None once it has set off
    steering: float = 0.0  # as last commanded
    pacer: Pacer = field(default_factory=Pacer)
    commanded: float = 0.0  # metres asked for since `checkpoint`
    checkpoint: tuple[float, float] = (0.0, 0.0)

    @property
    def to_go(self) -> float:
        return self.ends_m - self.distance if self.plan else 0.0

    @property
    def shared(self) -> Track | None:
        """The plan, with the machine at distance zero."""
        return self.plan and replace(self.plan, first_m=-self.distance)

    def forget(self) -> None:
        self.plan, self.leg, self.aiming_s = None, None, 0.0
        self.lateral = self.pacer.reference = self.commanded = 0.0

    def start(self, direction: int, at: Situation) -> Start:
        """Keeps the next moment of this plan, for the next to go on from.

        The steering law needs to see a bend coming. And were each plan to begin at the machine,
        the law would never see its error.
        """
        estimate, kept = at.estimate, None
        here = pose_of(complex(estimate.east, estimate.north), estimate.yaw + pi * (direction < 0))
        if self.plan and self.to_go > NEAR_ENOUGH and self.distance > -ON_PLAN:
            ahead = min(COMMITTED_S * abs(estimate.speed), self.to_go)
            kept = arcs_of(self.plan).between(self.distance, self.distance + ahead)
        start = kept.start if kept and abs(self.lateral) < ON_PLAN else here
        self.kept = Track(start, 0.0, kept.arcs if kept else ())
        arcs = arcs_of(self.kept)
        curvature = arcs.at(arcs.end - 1e-3)[2] if arcs.end > SHORTEST_PLAN else None
        return Start(pose_of(*arcs.at(arcs.end)[:2]), curvature, arcs.end)

    def take_up(self, more: Track, direction: int, timed: bool, at: Situation) -> None:
        """`timed`: its speeds matter, for the ground or for something that moves."""
        kept = self.kept or Track(more.start, 0.0)
        plan = Track(kept.start, 0.0, kept.arcs + more.arcs)
        arcs = arcs_of(plan)
        distance, lateral = arcs.match(complex(at.estimate.east, at.estimate.north), 0.0)
        if arcs.end < SHORTEST_PLAN:
            self.ends_m = min(self.ends_m, self.distance)  # it still steers while it brakes
        elif abs(lateral) < OFF_PLAN:
            distances = np.linspace(0.0, arcs.end, ceil(arcs.end / SPACING) + 1)
            points, courses = arcs.sample(distances)
            rows = arcs.rows(distances.clip(max=arcs.end - 1e-3))
            bends = arcs.curvatures[rows]
            speeds = np.sqrt(SIDEWAYS_M_S2 / np.maximum(np.abs(bends), 1e-4))
            speeds = np.minimum(speeds, arcs.speeds[rows]) if timed else speeds
            table = np.column_stack([points.real, points.imag, courses, bends, speeds])
            self.leg = make_leg(1 if direction > 0 else -1, distances[1], table)
            self.plan, self.direction = plan, direction
            self.distance, self.lateral, self.ends_m = distance, lateral, arcs.end

    def match(self, at: Situation) -> Tracking | None:
        if self.leg is None:
            return None
        pose = at.estimate.east, at.estimate.north, at.estimate.yaw
        tracking = track(Curve(self.leg), _ON_THE_LINE, pose, self.distance)
        self.distance, self.lateral = tracking.match.distance, tracking.match.lateral
        return tracking

    def check(self, tracking: Tracking, at: Situation) -> Findings:
        error, angle = abs(tracking.lateral_error), abs(tracking.angle_error)
        if error > min(OFF_PLAN, at.profile.safety.max_path_error_m) or angle > 1.0:
            return {"off_path": f"{error:.2f} m and {degrees(angle):.0f}°"}
        run, here = abs(at.expected_speed) * PERIOD, (at.estimate.east, at.estimate.north)
        self.commanded += run
        if abs(complex(*here) - complex(*self.checkpoint)) > STALL_DISTANCE / 3:
            self.checkpoint, self.commanded = here, 0.0
        return {"no_progress": ""} if self.commanded > STALL_DISTANCE + 5 * run else {}

    def rests(self, wanted: float, at: Situation) -> bool:
        """It stands, ready, and is to stay so: there is nothing to work out."""
        still = at.expected_speed == 0 and abs(at.estimate.speed) < 0.03
        if resting := still and not wanted and self.aiming_s is None:
            self.pacer.reference = 0.0
        return resting

    def lane(self, tracking: Tracking, at: Situation) -> Lane:
        reach = speed.lookahead(at.estimate.speed, at.profile.drive)
        lane = lane_ahead(tracking.curve, _ON_THE_LINE, self.distance, reach)
        return lane._replace(to_go=self.to_go)

    def drive(
        self,
        tracking: Tracking,
        lane: Lane,
        limits: Array,
        wanted: float,
        room: float,
        at: Situation,
    ) -> tuple[float, float]:
        """The signed speed and the steering. `room` is what the guards leave."""
        estimate, profile, drive = at.estimate, at.profile, at.profile.drive
        pace = self.direction * estimate.speed
        if self.aiming_s is not None:
            self.steering = self._aim(lane, at)
            return 0.0, self.steering
        ramp = Ramp(drive.max_acceleration_m_s2, inf, wanted)
        if at.mode != "driving":
            ramp = usual_ramp(drive)._replace(cap=0.0)
        if abs(self.lateral) > STRAYED:
            ramp = ramp._replace(cap=min(ramp.cap, STRAYED_SPEED))
        safe = safe_speed(room, drive)
        # In good time, and gently; the full guard is for what comes unforeseen.
        limit = min(allowed(lane, limits, 0.0, abs(pace), drive), speed.approach_speed(room, drive))
        wanted = min(self.pacer.ramped(limit, ramp, drive), safe)
        if pace > safe + 0.1 or safe < 0.05 or coasts_to_end(lane.to_go - NEAR_ENOUGH, pace, drive):
            wanted = 0.0
        ahead = limits.clip(max=max(wanted, abs(pace)))
        self.steering = preview.steer(tracking, lane, None, ahead, estimate, profile)
        return self.direction * self.pacer.command(wanted, pace, drive), self.steering

    def _aim(self, lane: Lane, at: Situation) -> float:
        wheels, curvature = at.profile.steering, float(np.interp(0.3, lane.travel, lane.curvature))
        steering = steering_for(curvature, self.direction, at.estimate, at.profile)
        error = abs(at.estimate.steering - clamp(steering, -wheels.max_angle, wheels.max_angle))
        self.aiming_s = (self.aiming_s or 0.0) + PERIOD
        if error < 0.08 or self.aiming_s > LONGEST_AIMING:
            self.aiming_s = None
        return steering
