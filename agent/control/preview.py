"""The default steering law: a linear preview over the steering's lags and the tyres' slip.

It goes beyond Lenain et al. 2012, whose observer learns of slip only once it has made an error.
Here the path's bends and the slope say what load is coming, the learnt compliance says what slip
that will make, and a least-squares plan of the next few seconds steers for it beforehand. Only the
plan's first command is used.

With V the speed, all in the frame of the direction of travel, and t the tangent of the wheel angle:

    lateral'  = V (angle + drift - compliance x load)
    angle'    = yaw rate - V x curvature
    load'     = (V x yaw rate + gravity across the slope - load) / slip lag
    yaw rate' = (direction x V / L x (gain x t + pull - understeer x load) - yaw rate) / yaw lag
    t         = the command after a dead time and two lags

At rest steering moves nothing and the problem is singular, so it is planned for a least speed.
"""

from math import atan, cos, sin, tan

import numpy as np

from agent.control.tracking import Tracking
from agent.estimation.estimate import Estimate
from agent.estimation.handling import PULL_LENGTH, yaw_lag
from agent.estimation.motion import GRAVITY
from agent.estimation.period import PERIOD
from agent.estimation.pose_filter import DRIFT_LENGTH, slip_lag
from agent.geometry.arrays import Array
from agent.geometry.lane import Lane
from profiles.schema import Profile

LATERAL, ANGLE, LOAD, YAW_RATE, WHEEL, INNER, COMMAND, ONE = range(8)

LEAST_SPEED = 0.4  # m/s
FINE_STEPS, COARSE_STEPS = 10, 10
BANDWIDTH_BY_LAG = 3.0  # rad/s times the seconds of lag from command to yaw rate
BANDWIDTH_BY_DISTANCE = 2.8  # rad a wheelbase, which is what limits it at low speed
DAMPING = 0.7  # weight of the sideways speed, in units of the bandwidth


def steer(
    tracking: Tracking, lane: Lane, limits: Array, estimate: Estimate, profile: Profile
) -> float:
    """`limits` are the speeds planned along the lane."""
    actuator, direction = estimate.actuator, tracking.curve.direction
    wheelbase, speed = profile.body.wheelbase_m, max(abs(estimate.speed), LEAST_SPEED)
    lag = actuator.lag + yaw_lag(estimate.compliance, speed) + PERIOD / 2
    bandwidth = min(BANDWIDTH_BY_LAG / lag, BANDWIDTH_BY_DISTANCE * speed / wheelbase)

    # Commands already sent fill the dead time; the free ones follow.
    whole, part = divmod(actuator.dead_time, PERIOD)
    sent = actuator.commands[: int(whole) + 1][::-1]
    coarse = max(0.15, 0.45 / bandwidth)
    steps = np.array([part] + [PERIOD] * (int(whole) + FINE_STEPS) + [coarse] * COARSE_STEPS)
    times = np.concatenate([[0.0], np.cumsum(steps)])
    speeds = _speeds_ahead(times[1:] - steps / 2, speed, lane, limits, profile)
    travel = np.concatenate([[0.0], np.cumsum(speeds * steps)])
    transitions = _exponential(_dynamics(steps, speeds, travel, tracking, lane, estimate, profile))

    def tangent(command: float) -> float:
        return tan(command + actuator.bias + estimate.steering_offset)

    free = FINE_STEPS + COARSE_STEPS
    # Column 0 is the motion with every free command at zero; the others, each command's effect.
    state = np.zeros((8, 1 + free))
    state[:, 0] = (
        tracking.lateral_error,
        tracking.angle_error,
        direction * estimate.load,
        estimate.yaw_rate,
        tan(actuator.angle + estimate.steering_offset),
        tan(actuator.inner + estimate.steering_offset),
        0.0,
        1.0,
    )
    for transition, command in zip(transitions, sent, strict=False):
        state[COMMAND, 0] = tangent(command)
        state = transition @ state
    lateral = np.empty((1 + free, 1 + free))
    lateral[0] = state[LATERAL]
    for index, transition in enumerate(transitions[len(sent) :]):
        state[COMMAND, index : index + 2] = 0.0, 1.0
        state = transition @ state
        lateral[index + 1] = state[LATERAL]

    spans = steps[len(sent) :]
    roots = np.sqrt(spans)[:, None]
    errors = np.vstack(
        [lateral[1:] * roots, np.diff(lateral, axis=0) / roots * DAMPING / bandwidth]
    )
    issued = np.concatenate([[-PERIOD], times[len(sent) : -1] - actuator.dead_time])
    # This weight puts the closed loop's poles near the bandwidth, whatever the speed.
    smoothness = (speed**2 / wheelbase) ** 2 / bandwidth**6
    limit = profile.steering.max_angle
    plan = _solve(
        errors,
        smoothness,
        np.diff(issued),
        tangent(actuator.commands[0]),
        (tangent(-limit), tangent(limit)),
        profile.steering.max_rate,
    )
    return atan(plan) - actuator.bias - estimate.steering_offset


def _speeds_ahead(times: Array, speed: float, lane: Lane, limits: Array, profile: Profile) -> Array:
    planned = np.interp(speed * times, lane.travel, limits)
    fastest = speed + 0.8 * profile.drive.max_acceleration_m_s2 * times
    slowest = np.maximum(speed - 0.4 * profile.drive.max_braking_m_s2 * times, 0.6 * speed)
    speeds: Array = np.maximum(np.minimum(planned, fastest), np.maximum(slowest, LEAST_SPEED))
    return speeds


def _dynamics(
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
    rates[:, ANGLE, ONE] = -np.diff(course)
    return rates


def _exponential(matrices: Array) -> Array:
    """By scaling and squaring, for the whole stack at once; scipy would double the memory."""
    squarings = max(int(np.log2(1 - matrices.diagonal(axis1=1, axis2=2).min())) + 2, 4)
    small = matrices / 2**squarings
    square = small @ small
    result: Array = np.eye(8) + small + square / 2 + square @ small / 6
    for _ in range(squarings):
        result = result @ result
    return result


def _solve(
    errors: Array,
    smoothness: float,
    intervals: Array,
    last: float,
    bounds: tuple[float, float],
    max_rate: float,
) -> float:
    """The first of the commands that least offend, within the steering's angle and rate."""
    size = len(intervals)
    differences = np.eye(size) - np.eye(size, k=-1)
    weighted = differences.T / intervals
    expected = np.zeros(size)
    expected[0] = last
    accuracy, accuracy_target = errors[:, 1:].T @ errors[:, 1:], -errors[:, 1:].T @ errors[:, 0]
    effort, effort_target = weighted @ differences, weighted @ expected
    for _ in range(6):
        hessian = accuracy + smoothness * effort
        plan = _bounded(hessian, accuracy_target + smoothness * effort_target, *bounds)
        # A steering that hits its rate limit lags more and the loop weaves: ask for less instead.
        if np.abs((differences @ plan - expected) / intervals).max() < 0.7 * max_rate:
            break
        smoothness *= 4
    return float(plan[0])


def _bounded(hessian: Array, target: Array, low: float, high: float) -> Array:
    """Pins the commands that pass a bound and solves for the rest, a few times over."""
    plan: Array = np.asarray(np.linalg.solve(hessian, target), dtype=np.float64)
    loose = np.ones(len(plan), dtype=bool)
    for _ in range(4):
        outside = (plan < low) | (plan > high)
        if not outside.any():
            break
        loose &= ~outside
        plan = np.clip(plan, low, high)
        rest = target[loose] - hessian[np.ix_(loose, ~loose)] @ plan[~loose]
        plan[loose] = np.linalg.solve(hessian[np.ix_(loose, loose)], rest)
    return plan
