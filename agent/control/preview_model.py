"""The linear model that the preview law plans with.

With V the speed, all in the frame of the direction of travel, and t the tangent of the wheel angle:

    lateral'  = V (angle + drift - compliance x load)
    angle'    = yaw rate - V x curvature
    load'     = (V x yaw rate + gravity across the slope - load) / slip lag
    yaw rate' = (direction x V / L x (gain x t + pull - understeer x load) - yaw rate) / yaw lag
    t         = the command after a dead time and two lags
"""

from math import cos, sin

import numpy as np

from agent.control.tracking import Tracking
from agent.estimation.estimate import Estimate
from agent.estimation.handling import PULL_LENGTH, yaw_lag
from agent.estimation.motion import GRAVITY
from agent.estimation.pose_filter import COMPLIANCE_RANGE, DRIFT_LENGTH, slip_lag
from agent.geometry.arrays import Array, changes, clamp
from agent.geometry.lane import Lane
from agent.geometry.train import Towed
from profiles.schema import Profile, Trailer

LATERAL, ANGLE, LOAD, YAW_RATE, WHEEL, INNER, COMMAND, ONE, HITCH = range(9)


def dynamics(
    steps: Array,
    speeds: Array,
    travel: Array,
    tracking: Tracking,
    lane: Lane,
    estimate: Estimate,
    profile: Profile,
) -> Array:
    """Each step's matrix of rates, times its duration."""
    direction, compliance = tracking.curve.direction, estimate.compliance
    if direction > 0:
        # The front axle meets wet ground first. The heading that this costs equals the slip that
        # the rear is about to gain, and the gyrometer shows it well before the fixes can.
        sudden = -estimate.skew * estimate.load / (estimate.load**2 + 0.5)
        compliance = clamp(compliance + sudden, *COMPLIANCE_RANGE)
    course = np.interp(travel, lane.travel, lane.course)
    middle = (travel[1:] + travel[:-1]) / 2
    # The ground is taken to stay the plane that it is here, while the machine turns on it.
    turned = (course[1:] + course[:-1]) / 2 - course[0]
    across, along = sin(estimate.roll) * cos(estimate.pitch), sin(estimate.pitch)
    gravity = direction * GRAVITY * (across * np.cos(turned) + along * np.sin(turned))
    slipping = 1 / slip_lag(compliance, float(speeds[0]))
    yawing = 1 / yaw_lag(compliance, float(speeds[0]))
    turning = yawing * direction * speeds / profile.body.wheelbase_m
    steering = 1 / estimate.actuator.time_constant
    rates = np.zeros((len(steps), 8, 8))
    rates[:, LATERAL, ANGLE] = speeds
    rates[:, LATERAL, LOAD] = -speeds * compliance
    rates[:, LATERAL, ONE] = speeds * direction * estimate.drift * np.exp(-middle / DRIFT_LENGTH)
    rates[:, ANGLE, YAW_RATE] = 1.0
    rates[:, LOAD, LOAD] = -slipping
    rates[:, LOAD, YAW_RATE] = slipping * speeds
    rates[:, LOAD, ONE] = slipping * gravity
    rates[:, YAW_RATE, YAW_RATE] = -yawing
    rates[:, YAW_RATE, WHEEL] = turning * estimate.steering_gain
    rates[:, YAW_RATE, LOAD] = -turning * estimate.understeer
    rates[:, YAW_RATE, ONE] = turning * estimate.pull * np.exp(-middle / PULL_LENGTH)
    rates[:, WHEEL, WHEEL] = rates[:, INNER, INNER] = -steering
    rates[:, WHEEL, INNER] = rates[:, INNER, COMMAND] = steering
    rates *= steps[:, None, None]
    rates[:, ANGLE, ONE] = -changes(course)
    return rates


def with_trailer(
    machine: Array,
    runs: Array,
    steps: Array,
    travel: Array,
    lane: Lane,
    towed: Towed,
    estimate: Estimate,
    trailer: Trailer,
    direction: int,
) -> Array:
    """Adds the hitch angle to the machine's matrices. If the trailer leads, the errors are its."""
    rates = np.pad(machine, ((0, 0), (0, 1), (0, 1)))
    length, overhang, middle = trailer.length_m, trailer.hitch_m, (travel[1:] + travel[:-1]) / 2
    planned = np.interp(middle, lane.travel, towed.hitch)
    about = planned + (estimate.hitch - planned[0]) * np.exp(-middle / length)
    cosine, sine = np.cos(about), np.sin(about)
    turn = runs * np.interp(middle, lane.travel, lane.curvature)
    # The rear axle's slide is already there, as the machine's own sideways motion.
    for column in (LOAD, ONE):
        rates[:, HITCH, column] = direction * machine[:, LATERAL, column] * cosine / length
    rates[:, HITCH, YAW_RATE] = -steps * (1 + overhang * cosine / length)
    rates[:, HITCH, HITCH] = (overhang * turn * sine - direction * runs * cosine) / length
    rates[:, HITCH, ONE] -= runs * (direction * sine + estimate.trailer_slide) / length
    rates[:, HITCH, ONE] -= rates[:, HITCH, HITCH] * about
    if towed.leads:
        rolled = changes(np.interp(travel, lane.travel, towed.lane.travel))
        bend = changes(np.interp(travel, lane.travel, towed.lane.course))
        # A trailer that is folded further rolls less far, and meets less of the bend.
        less = bend * np.tan(np.clip(planned, -1.2, 1.2))
        rates[:, ANGLE] = rates[:, HITCH]
        rates[:, ANGLE, YAW_RATE] += steps
        rates[:, ANGLE, HITCH] += less
        rates[:, ANGLE, ONE] -= bend + less * planned
        rates[:, LATERAL] = 0.0
        rates[:, LATERAL, ANGLE] = rolled
        rates[:, LATERAL, ONE] = direction * runs * estimate.trailer_slide
    return rates


def exponential(matrices: Array) -> Array:
    """By scaling and squaring, for the whole stack at once; scipy would double the memory."""
    squarings = max(int(np.log2(1 - matrices.diagonal(axis1=1, axis2=2).min())) + 2, 4)
    small = matrices / 2**squarings
    square = small @ small
    result: Array = np.eye(matrices.shape[1]) + small + square / 2 + square @ small / 6
    for _ in range(squarings):
        result = result @ result
    return result
