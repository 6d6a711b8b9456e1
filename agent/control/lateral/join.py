"""Plans the detour on which a machine that starts beside its line joins it.

Joining along a curve that the machine can steer keeps the steering law's error small from the
first metre, so one law and one limit on the error serve for joining and following alike.
"""

from math import tan

import numpy as np
from msgspec.structs import replace

from agent.control.lateral.four_wheel_join import join_bend
from agent.control.lateral.tracking import TrackingState
from agent.geometry.arrays import clamp
from agent.geometry.kinematics import Kinematics
from agent.geometry.reference_path import LateralOffset, path_ahead
from profiles.schema import Profile

LENGTHS_IN_WHEELBASES = (4.0, 5.0, 6.5, 8.0, 10.0, 13.0, 17.0, 22.0)
LOCK_SHARE, HITCHED_SHARE = 0.6, 0.25
NEAR_M, NEAR_RAD = 0.06, 0.06  # the steering law removes this much sooner than any planned join
MAX_JOIN_ANGLE_RAD = 1.2


def plan_join(
    tracking: TrackingState, slip: float, line: LateralOffset, hitched: bool, profile: Profile
) -> LateralOffset:
    """Return the detour from `line`. `slip` is the angle by which the controlled axle drifts."""
    kinematics, direction = Kinematics.of(profile), tracking.curve.direction
    if not kinematics.steers_rear:
        return _shortest_join(tracking, slip, line, hitched, profile)
    if join := join_bend(tracking, line, kinematics):
        return join
    # The rear wheels cancel the slip, and stand askew in a bend.
    distance = tracking.match.distance
    aside_m = direction * line.at(distance)[0]
    allowed = kinematics.on_leg(tracking.curve, np.array([distance]), aside_m).extremes
    if direction < 0:  # they lead, so the body needs no yaw offset to set off with
        allowed = (*allowed, np.zeros(1))
    drift = -clamp(tracking.angle, float(np.min(allowed)), float(np.max(allowed)))
    return _shortest_join(tracking, drift, line, hitched, profile)


def _shortest_join(
    tracking: TrackingState, slip: float, line: LateralOffset, hitched: bool, profile: Profile
) -> LateralOffset:
    """Return the shortest join to `line` within a share of the steering; else the gentlest."""
    match, curve, lock = tracking.match, tracking.curve, profile.max_curvature
    course = clamp(tracking.angle + slip, -MAX_JOIN_ANGLE_RAD, MAX_JOIN_ANGLE_RAD)
    slope = (1 - match.curvature * match.lateral) * tan(course)
    wanted, wanted_slope, _ = line.at(match.distance)
    excess, slope = match.lateral - wanted, slope - wanted_slope
    if abs(excess) < NEAR_M and abs(slope) < NEAR_RAD:
        return LateralOffset(0.0)
    # A trailer must be swung out and back as well, which takes longer and leaves less steering.
    towed = profile.trailer if hitched else None
    unit = max(profile.body.wheelbase_m, towed.length_m if towed else 0.0)
    share, tried = HITCHED_SHARE if towed else LOCK_SHARE, []
    for wheelbases in LENGTHS_IN_WHEELBASES:
        length = wheelbases * unit
        offset = LateralOffset(0.0, match.distance, length, excess, slope)
        joining, steady = (
            np.abs(path_ahead(curve, each, match.distance, length).curvature)
            for each in (replace(offset, base=line), line)
        )
        allowed = np.maximum(LOCK_SHARE * lock, (steady + lock) / 2)
        allowed = np.minimum(allowed, steady + share * lock)
        tried.append((float((joining - allowed).max()), length, offset))
        if tried[-1][0] <= 0:
            return offset
    return min(tried)[2]
