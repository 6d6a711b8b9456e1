"""The admissible speed at each pose (Lenain et al. 2012, section III-B).

Each limit is a function of its own. An obstacle is a pose at which one of them is zero.
"""

from enum import IntEnum
from math import radians, sqrt
from typing import Self

import numpy as np
from numpy.typing import NDArray

from agent.geometry.arrays import Array, clamp
from agent.terrain.map.elevation_map import Floats, Mask
from agent.terrain.traversability.filters import (
    at_samples,
    running_minimum,
    second_difference,
    steps_along,
)
from agent.terrain.traversability.wheel_contact import POSE_SPACING_M, PoseGrid, WheelContact
from drivers.readings import GRAVITY_M_S2
from profiles.schema import Profile

TILT_SHARE = 0.9  # of the profile's limits, at which the machine itself would stop
SUPPORT_SHARE = 0.75  # of the support polygon that the apparent gravity may use
MIN_NOISE_M = 0.002
NOISE_GATE_SIGMAS = 3.5  # of the map's noise, that a change of tilt must stand out by
MIN_SPEED_M_S = 0.1  # what can be crossed at all is crossed at least this fast
SLACK_POSES = 3  # either way that a limit also holds for: the pose is not known exactly
SLOWING_SHARE = 0.35  # of the brakes

BlockReasons = NDArray[np.uint8]


class BlockReason(IntEnum):
    """Why a pose cannot be taken. NumPy takes a member's `value` much faster than the member."""

    NONE = 0, "nothing"
    STEP = 1, "a step above a third of the wheel's diameter"
    CHASSIS = 2, "ground that would touch the chassis"
    SUSPENSION = 3, "ground that would lift a wheel"
    ROLL = 4, "a side slope past the roll limit"
    PITCH = 5, "a grade past the pitch limit"
    TIP_OVER = 6, "a slope on which it could tip over"
    GRIP = 7, "a slope too steep for the tyres' grip"
    UNKNOWN = 8, "unknown ground"
    # The rest are not of the ground.
    STEERING = 9, "a turn that the steering cannot make"
    TOO_FAST = 10, "too little room to slow down"
    CORRIDOR = 11, "the edge of the corridor"
    GEOFENCE = 12, "the geofence"
    PEER = 13, "another robot's lane"
    END = 14, "no room to rejoin the path before it ends"
    OBJECT = 15, "something tall, or that has moved, with too little room beside it"

    description: str

    def __new__(cls, value: int, description: str = "") -> Self:
        reason = int.__new__(cls, value)
        reason._value_, reason.description = value, description
        return reason

    @property
    def key(self) -> str:
        """Its name in `status` and in logs."""
        return self.name.lower() if self else ""


def admissible_speeds(
    contact: WheelContact, poses: PoseGrid, profile: Profile
) -> tuple[Array, BlockReasons]:
    """Return the speed that the ground allows at each pose, and why some cannot be taken."""
    body, terrain, safety = profile.body, profile.terrain, profile.safety
    runs = np.maximum(steps_along(poses.travel), 1e-3).astype(np.float32)
    noise = NOISE_GATE_SIGMAS * clamp(contact.noise, MIN_NOISE_M, max(terrain.noise_m, MIN_NOISE_M))
    smoothing_m = terrain.smoothing_m
    roll_noise, pitch_noise = noise / body.track_m, noise / body.wheelbase_m
    tilts = np.array([contact.roll / roll_noise, contact.pitch / pitch_noise])
    roll_gradient, pitch_gradient = _tilt_gradient(tilts, runs, smoothing_m)
    roll_gradient, pitch_gradient = roll_gradient * roll_noise, pitch_gradient * pitch_noise
    if contact.climbs is not None and not smoothing_m:
        front, rear = contact.climbs.reshape(2, 2, *roll_gradient.shape).sum(axis=1)
        climbing = np.maximum(front, rear) / (2 * body.wheelbase_m)
        pitch_gradient = np.maximum(pitch_gradient, climbing)
        roll_gradient = np.maximum(roll_gradient, contact.climbs.max(axis=0) / (2 * body.track_m))
    slowness = np.maximum(  # s/m
        roll_gradient / radians(terrain.max_roll_rate_deg_s),
        pitch_gradient / radians(terrain.max_pitch_rate_deg_s),
    )
    cos_roll, cos_pitch = np.cos(contact.roll), np.cos(contact.pitch)
    gravity = np.array(  # ahead, left, up
        [np.sin(contact.pitch), -np.sin(contact.roll) * cos_pitch, -cos_roll * cos_pitch]
    )
    curvature = (poses.direction * poses.curvature).astype(np.float32)  # towards the body's left
    tipping, tips = _tip_over_limit(contact, gravity, curvature, at_samples(runs), profile)
    sliding, slides = _grip_limit(gravity, curvature, terrain.friction)
    slowness = np.fmax(np.fmax(slowness, tipping), sliding)
    speeds = np.maximum(1 / np.maximum(slowness, 1e-3), MIN_SPEED_M_S)
    speeds = np.minimum(speeds, profile.drive.max_speed_m_s)
    reasons = np.zeros(speeds.shape, dtype=np.uint8)
    for reason, found in (  # of several, the last is given
        (BlockReason.UNKNOWN, contact.unseen),
        (BlockReason.GRIP, slides),
        (BlockReason.TIP_OVER, tips),
        (BlockReason.PITCH, np.abs(contact.pitch) > TILT_SHARE * radians(safety.max_pitch_deg)),
        (BlockReason.ROLL, np.abs(contact.roll) > TILT_SHARE * radians(safety.max_roll_deg)),
        (BlockReason.SUSPENSION, contact.articulation > terrain.suspension_travel_m),
        (BlockReason.CHASSIS, contact.grounded),
        (BlockReason.STEP, contact.step),
    ):
        reasons[found] = reason.value
    if contact.step.any():  # the wheel begins to climb it, and tilts the machine, a radius early
        early = round(body.wheel_radius_m / POSE_SPACING_M)
        soon = running_minimum(np.where(contact.step, 0.0, 1.0), 0, early)
        known = (reasons > 0) & (reasons != BlockReason.UNKNOWN.value)
        reasons[(soon == 0) & known] = BlockReason.STEP.value
    return speeds.astype(np.float64), reasons


def _tilt_gradient(angles: Floats, runs: Floats, smoothing: float) -> Floats:
    """Return the greatest change for each metre, at each pose, of angles in units of their noise.

    Noise would swamp a derivative and smoothing would hide a kerb. So the change is taken over
    ever longer stretches, and counts wherever it stands out from the noise.
    """
    steepest = np.zeros(angles.shape, angles.dtype)
    first = max(round(smoothing / POSE_SPACING_M), 1)
    for span in [first << doubling for doubling in range(5)]:
        if span >= angles.shape[-1]:
            break
        signed = angles[..., span:] - angles[..., :-span]
        change = np.abs(signed)
        if not np.count_nonzero(change > 1):
            continue
        counted = np.minimum(change - 1, 0.5)  # half the share that counts; negative for none
        if span == 1:
            # Between two poses it is steeper than its mean by about half of how that changes.
            easing = np.zeros(angles.shape, angles.dtype)
            easing[..., 1:-1] = np.abs(steps_along(signed))
            change += np.fmin(np.fmax(easing[..., 1:], easing[..., :-1]), change) / 2
        there = slice(span // 2, span // 2 + change.shape[-1])
        change *= counted
        change /= span / 2 * runs[:, there]
        np.fmax(steepest[..., there], change, out=steepest[..., there])
    return steepest


def _tip_over_limit(
    contact: WheelContact, gravity: Floats, curvature: Floats, runs: Floats, profile: Profile
) -> tuple[Floats, Mask]:
    """Return the least s/m that does not tip the machine, and where it tips even at rest.

    The apparent gravity must meet the ground between the wheels. That is gravity less v² G'', with
    G the centre of gravity's position by distance driven. All is in the body's frame, with
    `gravity` of unit length.
    """
    body, half = profile.body, max(round(profile.body.wheelbase_m / 2 / POSE_SPACING_M), 1)
    height, behind = body.gravity_centre_height_m, body.gravity_centre_ahead_m
    squared = (half * runs) ** 2
    forward = height * second_difference(contact.pitch, half) / squared
    sway = height * second_difference(contact.roll, half) / squared
    left = curvature * np.cos(contact.roll) - sway
    up = second_difference(contact.height, half) / squared - curvature * np.sin(contact.roll)
    front, rear, side = -SUPPORT_SHARE * np.array(
        [body.wheelbase_m - behind, behind, body.track_m / 2]
    )
    # For each edge of the support polygon, the moment of a force that holds the machine down.
    moments = np.array(
        [[-height, 0, front], [height, 0, rear], [0, -height, side], [0, height, side]], np.float32
    )
    restoring = moments @ gravity.reshape(3, -1)
    overturning = moments @ np.array([forward, left, up]).reshape(3, -1)
    worst = np.fmax.reduce(overturning / np.maximum(restoring, 1e-6), initial=0.0)
    tips = np.minimum.reduce(restoring) <= 0
    return np.sqrt(worst).reshape(up.shape) / sqrt(GRAVITY_M_S2), tips.reshape(up.shape)


def _grip_limit(gravity: Floats, curvature: Floats, friction: float) -> tuple[Floats, Mask]:
    """Return the least s/m at which the tyres hold slope and turn, and where it slides at rest."""
    held = np.sqrt(np.maximum((friction * gravity[2]) ** 2 - gravity[0] ** 2, 0))
    spare = held + np.sign(curvature) * gravity[1]
    slowness = np.sqrt(np.abs(curvature) / (GRAVITY_M_S2 * np.maximum(spare, 1e-6)))
    return slowness, held <= np.abs(gravity[1])


def steady_speeds(speeds: Array, profile: Profile) -> Array:
    """Widen each dip, for the pose's error, and fill the gap between the two axles' dips."""
    half = round(profile.body.wheelbase_m / 2 / POSE_SPACING_M)
    valleys = running_minimum(speeds, SLACK_POSES + half, SLACK_POSES + half)
    return np.asarray(-running_minimum(-valleys, half, half), dtype=np.float64)


def limit_for_braking(speeds: Array, travel: Array, profile: Profile) -> Array:
    """Lower the speeds so that gentle braking, on a drive that lags, meets every later limit."""
    braking, lag = SLOWING_SHARE * profile.drive.max_braking_m_s2, profile.drive.lag_s
    rests_at = travel + speeds * (lag + speeds / (2 * braking))
    room = np.minimum.accumulate(rests_at[..., ::-1], axis=-1)[..., ::-1] - travel
    lowered = np.sqrt((braking * lag) ** 2 + 2 * braking * np.maximum(room, 0)) - braking * lag
    return np.asarray(np.minimum(lowered, speeds))
