"""Corrects the pose EKF by a fix: the models of the antenna's position, velocity and heading."""

from math import hypot

import numpy as np
from msgspec import Struct

from agent.estimation.ekf_states import (
    EAST,
    IDENTITY,
    LATENCY,
    NORTH,
    SCALE,
    STATES,
    TILT_AHEAD,
    TILT_LEFT,
    YAW,
)
from agent.estimation.kalman import Observation
from agent.estimation.pose_ekf import PoseEkf, rotate
from agent.geometry.arrays import wrap
from profiles.schema import Profile

RESET_POSITION_SIGMA_M = 0.02
# Innovation gates: a fixed part, and a part by speed or by the filter's own uncertainty.
GATE_SIGMAS = 3
POSITION_GATE_M, POSITION_GATE_S = 0.2, 0.05
VELOCITY_GATE_M_S, VELOCITY_GATE_SHARE = 0.3, 0.1
HEADING_GATE_RAD = 0.1
MAX_NOISE_INNOVATION_M = 0.06  # noise explains no more: the wheels spin or are dragged
MIN_VELOCITY_SPEED_M_S = 0.2  # for the receiver's velocity to be fused
MIN_ACCELERATION_M_S2 = 0.3  # for it to say anything of the latency
SWAY_ERROR_SHARE = 0.15  # of the speed of a rocking mast
SWAY_VIBRATION_SHARE = 0.45  # of the gyro's noise, that is left in its calm rates


class GnssMeasurement(Struct, frozen=True):
    """A fix in the local plane."""

    time: float  # when it would have arrived without jitter
    east: float
    north: float
    velocity: tuple[float, float] | None
    heading: float | None
    velocity_variance: float = 0.0  # on each axis, where it is measured to be more than usual


def fuse_fix(
    ekf: PoseEkf, gnss: GnssMeasurement, profile: Profile, position: Observation | None = None
) -> bool:
    """Fuse a fix measured at about the state's time. Return False for a jump, left out.

    `position` is what `observe_position` gives, if the caller has that already.
    """
    position = position or observe_position(ekf, gnss, profile)
    miss, uncertainty = hypot(*position.errors), GATE_SIGMAS * ekf.position_sigma
    if miss > POSITION_GATE_M + POSITION_GATE_S * abs(ekf.motion.wheel_speed) + uncertainty:
        return False
    if miss > MAX_NOISE_INNOVATION_M + uncertainty:
        # Let the position take it, or it would be blamed on the heading and the slip.
        ekf.covariance = ekf.covariance + miss**2 * IDENTITY[:2].T @ IDENTITY[:2]
    ekf.correct(position, observe_velocity(ekf, gnss, profile), observe_heading(ekf, gnss, profile))
    return True


def fuse_without_position(ekf: PoseEkf, gnss: GnssMeasurement, profile: Profile) -> None:
    """Fuse only the velocity and the heading of a fix, where it has them."""
    ekf.correct(observe_velocity(ekf, gnss, profile), observe_heading(ekf, gnss, profile))


def reset_pose(
    ekf: PoseEkf,
    gnss: GnssMeasurement,
    yaw: float,
    yaw_sigma: float,
    profile: Profile,
    by_course: bool,
) -> None:
    """Put the antenna on `gnss` with this heading, and keep what has been learnt."""
    ekf.state[YAW] = yaw
    rows, (east, north), _ = observe_position(ekf, gnss, profile)
    ekf.state[EAST] += east
    ekf.state[NORTH] += north
    covariance = ekf.covariance.copy()
    covariance[:3, :] = covariance[:, :3] = 0.0
    covariance[:3, :3] = np.diag([RESET_POSITION_SIGMA_M**2] * 2 + [yaw_sigma**2])
    mixing = IDENTITY.copy()
    if by_course:
        # A heading taken from the course is wrong by as much as the slip is.
        for index, derivative in ekf.sideslip_derivatives().items():
            mixing[YAW, index] -= derivative if ekf.motion.wheel_speed >= 0 else -derivative
    mixing[:2] -= (rows - IDENTITY[:2]) @ mixing
    ekf.covariance = mixing @ covariance @ mixing.T


def antenna_at(ekf: PoseEkf, gnss: GnssMeasurement, profile: Profile) -> tuple[float, float]:
    """Return where the filter holds that the antenna was when `gnss` was measured."""
    east, north = observe_position(ekf, gnss, profile).errors
    return gnss.east - east, gnss.north - north


def observe_position(ekf: PoseEkf, gnss: GnssMeasurement, profile: Profile) -> Observation:
    """Return how far the fix is from the antenna, east and north."""
    state, early = ekf.state, _early(ekf, gnss)
    arm, velocity = ekf.lever_arm(profile), _antenna_velocity(ekf, profile)
    errors = [
        gnss.east - state[EAST] - arm[0] - early * velocity[0],
        gnss.north - state[NORTH] - arm[1] - early * velocity[1],
    ]
    rows = IDENTITY[:2].copy()
    rows[0, YAW], rows[1, YAW] = -arm[1], arm[0]
    rows[0, LATENCY], rows[1, LATENCY] = -velocity[0], -velocity[1]
    if weight := ekf.tilt_monitor.weight:
        east, north = rotate(state[YAW], weight * profile.gnss.antenna_m[2], 0.0)
        rows[0, TILT_AHEAD], rows[1, TILT_AHEAD] = east, north
        rows[0, TILT_LEFT], rows[1, TILT_LEFT] = -north, east
    return Observation(rows, errors, [profile.gnss.position_sigma_m**2] * 2)


def observe_velocity(ekf: PoseEkf, gnss: GnssMeasurement, profile: Profile) -> Observation | None:
    """Return how far the fix's velocity is from the antenna's; None if it is of no use."""
    state, motion = ekf.state, ekf.motion
    if gnss.velocity is None or abs(motion.wheel_speed) <= MIN_VELOCITY_SPEED_M_S:
        return None
    velocity, early = _antenna_velocity(ekf, profile), _early(ekf, gnss)
    speed = state[SCALE] * motion.wheel_speed
    centripetal, course = speed * ekf.calm_yaw_rate, ekf.rolling_yaw
    change = rotate(course, ekf.acceleration, centripetal)
    errors = [gnss.velocity[i] - velocity[i] - early * change[i] for i in (0, 1)]
    if hypot(*errors) >= VELOCITY_GATE_M_S + VELOCITY_GATE_SHARE * abs(speed):
        return None
    rows = np.zeros((2, STATES))
    ekf.fill_sideslip(rows, rotate(course, 0.0, abs(speed)))
    rows[0, YAW], rows[1, YAW] = -velocity[1], velocity[0]
    rows[0, SCALE], rows[1, SCALE] = rotate(course, motion.wheel_speed, 0.0)
    # On a steady run the acceleration is the wheels' noise, which is in the miss too, and would
    # push the latency up for ever. A true one lasts.
    lasting = min(abs(ekf.acceleration), abs(ekf.earlier_acceleration)) > MIN_ACCELERATION_M_S2
    clear = ekf.acceleration if lasting else 0.0
    turning = centripetal if abs(centripetal) > MIN_ACCELERATION_M_S2 else 0.0  # the gyro's, too
    rows[0, LATENCY], rows[1, LATENCY] = rotate(course, -clear, -turning)
    # A rocking mast moves fast, and a small error of timing shows in its speed.
    sway = SWAY_ERROR_SHARE * hypot(*motion.vibration.calm_rates[:2])
    sway = hypot(sway, SWAY_VIBRATION_SHARE * motion.vibration.white_rms)
    variance = profile.gnss.velocity_sigma_m_s**2 + (sway * profile.gnss.antenna_m[2]) ** 2
    return Observation(rows, errors, [max(variance, gnss.velocity_variance)] * 2)


def observe_heading(ekf: PoseEkf, gnss: GnssMeasurement, profile: Profile) -> Observation | None:
    """Return how far the heading of two antennas is from the state's; None if too far."""
    if gnss.heading is None:
        return None
    yaw_rate = ekf.calm_yaw_rate
    error = wrap(gnss.heading - ekf.state[YAW] - _early(ekf, gnss) * yaw_rate)
    if abs(error) >= HEADING_GATE_RAD + GATE_SIGMAS * ekf.yaw_sigma:
        return None
    rows = np.zeros((1, STATES))
    rows[0, YAW], rows[0, LATENCY] = 1.0, -yaw_rate
    return Observation(rows, [error], [profile.gnss.heading_sigma_rad**2])


def _early(ekf: PoseEkf, gnss: GnssMeasurement) -> float:
    """Return the seconds from the state's time until the fix was measured."""
    return gnss.time - ekf.state[LATENCY] - ekf.motion.time


def _antenna_velocity(ekf: PoseEkf, profile: Profile) -> tuple[float, float]:
    if ekf.motion.still:
        return 0.0, 0.0
    speed = ekf.state[SCALE] * ekf.motion.wheel_speed
    (p, q, r), (x, y, z) = ekf.motion.vibration.calm_rates, profile.gnss.antenna_m
    rolled, slid = (speed, 0.0), (0.0, abs(speed) * ekf.sideslip)
    if rear := ekf.motion.rear_wheels:
        rolled, slid = rotate(rear, *rolled), rotate(rear, *slid)
    in_body = rolled[0] + q * z - r * y, rolled[1] + r * x - p * z, p * y - q * x
    ahead, left = ekf.attitude.horizontal(*in_body)
    return rotate(ekf.state[YAW], ahead + slid[0], left + slid[1])
