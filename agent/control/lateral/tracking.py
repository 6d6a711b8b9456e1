"""The machine's cross-track and heading errors: all that a steering law sees of the path."""

from math import atan, atan2, pi
from typing import NamedTuple

from msgspec import UNSET, UnsetType

from agent.estimation.estimate import Estimate
from agent.geometry.arrays import clamp, wrap
from agent.geometry.curve import Curve, FrenetPoint
from agent.geometry.reference_path import LateralOffset
from agent.geometry.trailer_kinematics import Pose
from profiles.schema import Profile


class TrackingState(NamedTuple):
    """The pose in the path's Frenet frame, by direction of travel, alike forward and in reverse."""

    curve: Curve
    match: FrenetPoint
    angle: float  # the body's axis, in the direction of travel, less the path's course
    offset: float  # wanted here, with its derivatives by distance
    offset_slope: float
    offset_bend: float

    @property
    def cross_track_error(self) -> float:
        return self.match.lateral - self.offset

    @property
    def heading_error(self) -> float:
        stretch = 1 - self.match.curvature * self.offset
        return wrap(self.angle - atan2(self.offset_slope, stretch))


def match_to_path(curve: Curve, offset: LateralOffset, pose: Pose, near: float) -> TrackingState:
    """Match a pose (east, north, yaw) to the curve, about the distance `near` along it."""
    match = curve.match(pose[0], pose[1], near)
    angle = wrap(pose[2] + (0.0 if curve.direction > 0 else pi) - match.course)
    return TrackingState(curve, match, angle, *offset.at(match.distance))


def steering_for(curvature: float, direction: int, estimate: Estimate, profile: Profile) -> float:
    """Return the steering command that holds this curvature at a walking pace."""
    slope = direction * profile.body.wheelbase_m * curvature / estimate.steering_gain
    return atan(slope) - estimate.steering_offset


class SteeringAngles(NamedTuple):
    """The commands that a steering law gives, in rad."""

    front: float
    rear: float | UnsetType = UNSET  # only from a law that steers both axles


def rear_or_straight(rear: float | UnsetType, estimate: Estimate) -> float:
    """Return the rear command. A law that steers only the front has the rear wheels straight."""
    return -estimate.rear_offset if rear is UNSET else rear


def aiming_error(
    wanted: SteeringAngles, estimate: Estimate, profile: Profile
) -> tuple[float, float]:
    """Return the rad that the wheels lack of their commands, and the s from lock to lock."""
    axles = (
        (profile.steering, estimate.steering, wanted.front),
        (profile.rear_steering, estimate.rear_steering, rear_or_straight(wanted.rear, estimate)),
    )
    errors, swings_s = [], []
    for axle, angle, command in axles:
        if axle:
            errors.append(abs(angle - clamp(command, -axle.max_angle, axle.max_angle)))
            swings_s.append(2 * axle.max_angle / axle.max_rate)
    return max(errors), max(swings_s)
