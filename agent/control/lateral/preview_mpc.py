"""The default steering law: linear model predictive control (MPC) with a preview of the path.

It goes beyond Lenain et al. 2012, whose observer learns of slip only once it has made an error.
Here the path's bends and the slope say what load is coming, the learnt compliance says what slip
that will make, and a least-squares plan of the next few seconds steers for it beforehand. The model
holds the steering's lags and the tyres' slip. Only the plan's first command is used.

With a trailer the hitch angle is one more state, linearised about the angle that the path asks for.
Then either the cross-track error is that of the trailer's axle, or, in reverse, the plan also
regulates the hitch angle: the two strategies of Cariou et al. 2010, each with the preview added.

At rest steering moves nothing and the problem is singular, so it is planned for a least speed.
"""

from itertools import accumulate
from math import atan, atan2, cos, hypot, log2, sin, sqrt, tan

import numpy as np

from agent.control.lateral.tracking import TrackingState
from agent.estimation.ekf_states import COMPLIANCE_RANGE
from agent.estimation.estimate import Estimate
from agent.estimation.pose_ekf import MIN_SLIP_LAG_S, SLIP_BIAS_LENGTH_M
from agent.estimation.steering_calibration import DISTURBANCE_LENGTH_M, yaw_lag
from agent.geometry.arrays import Array, clamp, cumulative, diff, largest, smallest
from agent.geometry.reference_path import ReferencePath
from agent.geometry.trailer_kinematics import TrailerPath
from agent.schema.tick import PERIOD_S
from drivers.readings import GRAVITY_M_S2
from profiles.schema import Profile, Trailer

MIN_SPEED_M_S = 0.4
FINE_STEPS, COARSE_STEPS = 10, 10
MIN_COARSE_STEP_S = 0.15
COARSE_STEP_RAD, COARSE_STEP_TRAILERS = 0.45, 0.25  # at the bandwidth; in lengths of a trailer
BANDWIDTH_BY_LAG = 3.3  # rad/s times the seconds of lag from command to yaw rate
# At low speed the limit is the steering angle that the fixes' noise calls for: bandwidth² x
# wheelbase / speed² for each metre of error.
MAX_STEERING_RAD_PER_M = 6.5
RECEIVER_STEERING_RAD_PER_M = 3.5  # with no gyro to smooth the fixes, the estimate is noisier
BANDWIDTH_BY_TRAILER = 2.6  # rad a trailer's length
SUDDEN_SLIP_RAD, SUDDEN_BANDWIDTH_SHARE = 0.008, 0.15  # it is raised so, while the slip changes
HITCH_WEIGHT = 0.35  # of the trailer's sideways error, against the machine's own
DAMPING = 0.7  # weight of the sideways speed, in units of the bandwidth
HITCH_OVERRUN_M = 1.0  # further past the stop, the trailer cannot fold
ACCELERATION_SHARE, BRAKING_SHARE = 0.8, 0.4  # of the drive's limits, in the predicted speeds
MIN_SPEED_SHARE = 0.6  # of the present speed, likewise
RATE_SHARE = 0.7  # of the steering's rate limit, that a plan may use
SOFTENING_FACTOR, MAX_SOFTENINGS = 4, 6  # on the smoothness, while a plan uses more
ACTIVE_SET_PASSES = 4
FREE = FINE_STEPS + COARSE_STEPS  # commands in a plan
_EACH_COMMAND = np.eye(FREE)
# The sums of the squared changes of command: of those a tick apart, and of the later ones.
_FINE_CHANGES, _COARSE_CHANGES = np.split(_EACH_COMMAND - np.eye(FREE, k=-1), [FINE_STEPS + 1])
_FINE_EFFORT = _FINE_CHANGES.T @ _FINE_CHANGES / PERIOD_S
_COARSE_EFFORT = _COARSE_CHANGES.T @ _COARSE_CHANGES

Bounds = tuple[float, float]
# The first two are the model's inputs.
ONE, COMMAND, LATERAL, ANGLE, LOAD, YAW_RATE, WHEEL, INNER, HITCH = range(9)
MAX_LINEARISED_HITCH_RAD = 1.2


def steer(
    tracking: TrackingState,
    path: ReferencePath,
    towed: TrailerPath | None,
    limits: Array,
    estimate: Estimate,
    profile: Profile,
) -> float:
    """Return the steering angle in rad from a linear MPC over the reference path.

    `path` is the machine's, and `limits` are the speeds planned along it.
    """
    actuator, direction = estimate.actuator, tracking.curve.direction
    speed = max(abs(estimate.speed), MIN_SPEED_M_S)
    on_trailer = towed is not None and towed.is_controlled
    trailer = profile.trailer if towed and (on_trailer or direction < 0) else None
    bandwidth, smoothness, coarse = tuning(
        speed, actuator.lag, trailer, on_trailer, estimate, profile
    )

    # Commands already sent fill the dead time; the free ones follow.
    whole, part = divmod(actuator.dead_time, PERIOD_S)
    sent = actuator.commands[: int(whole) + 1][::-1]
    steps = np.array([part] + [PERIOD_S] * (int(whole) + FINE_STEPS) + [coarse] * COARSE_STEPS)
    speeds = speeds_ahead(np.add.accumulate(steps) - steps / 2, speed, path, limits, profile)
    travel = cumulative(speeds * steps)
    rates = dynamics(steps, speeds, travel, tracking, path, estimate, profile)
    if trailer and towed:
        rates = add_trailer(rates, speeds, steps, travel, path, towed, estimate, trailer, direction)

    def tangent(command: float) -> float:
        return tan(command + actuator.bias + estimate.steering_offset)

    start = _initial_state(tracking, estimate)
    states = _predict(start, [tangent(each) for each in sent], matrix_exponential(rates))
    durations = steps[len(sent) :]
    lateral, roots = states[:, LATERAL].copy(), np.sqrt(durations)[:, None]
    errors = [lateral[1:] * roots, diff(lateral) * (DAMPING / bandwidth / roots)]
    if trailer and towed and not on_trailer:
        reached = travel[len(sent) + 1 :]
        states[1:, HITCH, 0] -= np.interp(reached, path.travel, towed.hitch)
        matters = (reached < max(path.to_go, 0.0) + HITCH_OVERRUN_M)[:, None]
        errors.append(states[1:, HITCH] * roots * matters * HITCH_WEIGHT * trailer.length_m)
    limit, max_rate = profile.steering.max_angle, profile.steering.max_rate
    last, bounds = tangent(actuator.commands[0]), (tangent(-limit), tangent(limit))
    # The wheels' rate in each step, as a share of their limit. Commands may move faster.
    swings = diff(states[:, WHEEL].copy()) / (max_rate * durations)[:, None]
    plan = _solve(np.concatenate(errors), smoothness, coarse, last, bounds, swings)
    return atan(plan) - actuator.bias - estimate.steering_offset


def _initial_state(tracking: TrackingState, estimate: Estimate) -> tuple[float, ...]:
    """Return the states from LATERAL to HITCH."""
    return (
        tracking.cross_track_error,
        tracking.heading_error,
        tracking.curve.direction * estimate.lateral_load,
        estimate.yaw_rate,
        tan(estimate.actuator.angle + estimate.steering_offset),
        tan(estimate.actuator.inner + estimate.steering_offset),
        estimate.hitch,
    )


def _predict(start: tuple[float, ...], sent: list[float], transitions: Array) -> Array:
    """Return the states from the end of the dead time on, as [time, state, column].

    Column 0 is the motion with every free command at zero; the others, each command's effect.
    """
    steps, size, _ = transitions.shape
    states = np.zeros((steps + 1, size, 1 + FREE))
    states[0, LATERAL:, 0] = start[: size - LATERAL]
    states[:, ONE, 0] = 1.0
    states[: len(sent), COMMAND, 0] = sent
    states[len(sent) : -1, COMMAND, 1:] = _EACH_COMMAND
    run_model(transitions, states, slice(LATERAL, size))
    return states[len(sent) :]


def run_model(transitions: Array, states: Array, rows: slice) -> None:
    """Fill in these rows of the states, step by step. The other rows hold the inputs."""
    steps = zip(transitions[:, rows], states, states[1:, rows], strict=False)
    for transition, before, after in steps:
        transition.dot(before, after)


def tuning(
    speed: float,
    steering_lag: float,
    trailer: Trailer | None,
    on_trailer: bool,
    estimate: Estimate,
    profile: Profile,
) -> tuple[float, float, float]:
    """Return the bandwidth in rad/s, the weight on steering rate, and the coarse step in s."""
    wheelbase = profile.body.wheelbase_m
    lag = steering_lag + yaw_lag(estimate.compliance, speed) + PERIOD_S / 2
    stiffness = (
        RECEIVER_STEERING_RAD_PER_M if profile.imu.gives_headings else MAX_STEERING_RAD_PER_M
    )
    bandwidth = min(BANDWIDTH_BY_LAG / lag, speed * sqrt(stiffness / wheelbase))
    # On even ground a stiffer loop would only steer after noise.
    sudden = abs(sum(estimate.excess_ahead) * estimate.lateral_load) / SUDDEN_SLIP_RAD
    bandwidth *= 1 + SUDDEN_BANDWIDTH_SHARE * min(sudden, 1.0)
    # This weight puts the closed loop's poles near the bandwidth, whatever the speed.
    smoothness = (speed**2 / wheelbase) ** 2 / bandwidth**6
    coarse = max(MIN_COARSE_STEP_S, COARSE_STEP_RAD / bandwidth)
    if trailer:
        coarse = max(coarse, COARSE_STEP_TRAILERS * trailer.length_m / speed)
        if on_trailer:  # one more integrator lies between the steering and the error
            bandwidth = min(bandwidth / 2, BANDWIDTH_BY_TRAILER * speed / trailer.length_m)
            smoothness = (speed**3 / wheelbase / trailer.length_m) ** 2 / bandwidth**8
    return bandwidth, smoothness, coarse


def speeds_ahead(
    times: Array, speed: float, path: ReferencePath, limits: Array, profile: Profile
) -> Array:
    """Return the speeds expected at these times: those planned, as far as the drive allows."""
    planned = np.interp(speed * times, path.travel, limits)
    fastest = speed + ACCELERATION_SHARE * profile.drive.max_acceleration_m_s2 * times
    braked = speed - BRAKING_SHARE * profile.drive.max_braking_m_s2 * times
    slowest = np.maximum(braked, max(MIN_SPEED_SHARE * speed, MIN_SPEED_M_S))
    return np.maximum(np.minimum(planned, fastest), slowest)


def _solve(
    errors: Array, smoothness: float, coarse: float, last: float, bounds: Bounds, swings: Array
) -> float:
    """Return the first command of the least-squares plan, within the steering's angle and rate."""
    products, effort = errors.T.dot(errors), _FINE_EFFORT + _COARSE_EFFORT / coarse
    for _ in range(MAX_SOFTENINGS):
        target = -products[1:, 0]
        target[0] += smoothness * last / PERIOD_S
        plan = solve_bounded(products[1:, 1:] + smoothness * effort, target, *bounds)
        # A steering that hits its rate limit lags more and the loop weaves: ask for less instead.
        if is_within_rate(swings, plan):
            break
        smoothness *= SOFTENING_FACTOR
    return plan.item(0)


def is_within_rate(swings: Array, plan: Array) -> bool:
    """Return whether a plan leaves some of the steering's rate spare in every step."""
    return largest(np.abs(swings[:, 0] + swings[:, 1:].dot(plan))) < RATE_SHARE


def solve_bounded(hessian: Array, target: Array, low: float | Array, high: float | Array) -> Array:
    """Solve the box-constrained QP by active sets: pin what passes a bound, and solve the rest."""
    plan: Array = np.asarray(np.linalg.solve(hessian, target), dtype=np.float64)
    if smallest(plan - low) >= 0 >= largest(plan - high):
        return plan
    loose = np.ones(len(plan), dtype=bool)
    for _ in range(ACTIVE_SET_PASSES):
        outside = (plan < low) | (plan > high)
        if not outside.any():
            break
        loose &= ~outside
        plan = np.clip(plan, low, high)
        rest = target[loose] - hessian[np.ix_(loose, ~loose)] @ plan[~loose]
        plan[loose] = np.linalg.solve(hessian[np.ix_(loose, loose)], rest)
    return plan


def dynamics(
    steps: Array,
    speeds: Array,
    travel: Array,
    tracking: TrackingState,
    path: ReferencePath,
    estimate: Estimate,
    profile: Profile,
) -> Array:
    """Return each step's matrix of the linear time-varying model, times the step's duration.

    In the frame of the direction of travel, with V the speed and t the wheel angle's tangent:

        lateral'  = V (angle + slip bias - rear compliance x load)
        angle'    = yaw rate - V x curvature
        load'     = (V x yaw rate + gravity across the slope + side force - load) / slip lag
                    - load x the rear compliance's relative growth
        yaw rate' = (direction x V / L x (gain x t + disturbance + pull
                                          - (front - rear compliance) x load) - yaw rate) / yaw lag
        t         = the command after a dead time and two lags
    """
    direction, wheelbase = tracking.curve.direction, profile.body.wheelbase_m
    course = np.interp(travel, path.travel, path.course)
    runs, bends = speeds * steps, diff(course)
    middle = travel[1:] - runs / 2
    places, compliances = _compliance_ahead(estimate, direction, wheelbase)
    reached = np.interp(middle, places, compliances)
    front = np.interp(middle + wheelbase, places, compliances) * (1 + estimate.understeer)
    softening = diff(np.log(np.interp(travel, places, compliances)))
    # The ground is taken to stay the plane that it is here, while the machine turns on it.
    across, along = sin(estimate.roll) * cos(estimate.pitch), sin(estimate.pitch)
    turned = course[1:] - bends / 2 - (course.item(0) + atan2(along, across))
    gravity = direction * GRAVITY_M_S2 * hypot(across, along) * np.cos(turned)
    # Each lag's number of time constants in a step.
    slipping = steps / np.maximum(reached * speeds, MIN_SLIP_LAG_S)
    yawing = steps / estimate.yaw_lag_ratio / np.maximum(front * speeds, MIN_SLIP_LAG_S)
    steering = steps / estimate.actuator.time_constant
    turning = direction / wheelbase * yawing * speeds
    bias = direction * estimate.slip_bias * np.exp(middle / -SLIP_BIAS_LENGTH_M)
    disturbance = estimate.yaw_disturbance * np.exp(middle / -DISTURBANCE_LENGTH_M)
    matrices = np.zeros((len(steps), HITCH, HITCH))
    rates = matrices.transpose(1, 2, 0)  # [state, by state, step]
    rates[LATERAL, ANGLE] = runs
    rates[LATERAL, LOAD] = -runs * reached
    rates[LATERAL, ONE] = runs * bias
    rates[ANGLE, YAW_RATE] = steps
    rates[ANGLE, ONE] = -bends
    rates[LOAD, LOAD] = -slipping - softening
    rates[LOAD, YAW_RATE] = slipping * speeds
    rates[LOAD, ONE] = slipping * (gravity + direction * estimate.side_force)
    rates[YAW_RATE, YAW_RATE] = -yawing
    rates[YAW_RATE, WHEEL] = turning * estimate.steering_gain
    rates[YAW_RATE, LOAD] = turning * (reached - front)
    rates[YAW_RATE, ONE] = turning * (disturbance + estimate.yaw_pull)
    rates[WHEEL, WHEEL] = rates[INNER, INNER] = -steering
    rates[WHEEL, INNER] = rates[INNER, COMMAND] = steering
    return matrices


def _compliance_ahead(estimate: Estimate, direction: int, wheelbase: float) -> tuple[Array, Array]:
    """Return distances ahead of the rear axle, and the ground's compliance at each.

    What the front axle has met, the rear meets within a wheelbase. An edge of wet ground is not
    sharp, so the last change goes on for a little.
    """
    excess, (low, high) = estimate.excess_ahead, COMPLIANCE_RANGE
    changes = (*excess[::-1], excess[0]) if direction > 0 else ()
    sums = [clamp(each, low, high) for each in accumulate(changes, initial=estimate.compliance)]
    spacing = wheelbase / len(excess)
    return np.array([index * spacing for index in range(len(sums))]), np.array(sums)


def add_trailer(
    machine: Array,
    speeds: Array,
    steps: Array,
    travel: Array,
    path: ReferencePath,
    towed: TrailerPath,
    estimate: Estimate,
    trailer: Trailer,
    direction: int,
) -> Array:
    """Add the hitch angle to the matrices. If the trailer is controlled, the errors are its."""
    rates, runs = np.zeros((len(steps), HITCH + 1, HITCH + 1)), speeds * steps
    rates[:, :HITCH, :HITCH] = machine
    length, overhang, middle = trailer.length_m, trailer.hitch_m, (travel[1:] + travel[:-1]) / 2
    planned = np.interp(middle, path.travel, towed.hitch)
    about = planned + (estimate.hitch - planned[0]) * np.exp(-middle / length)
    cosine, sine = np.cos(about), np.sin(about)
    turn = runs * np.interp(middle, path.travel, path.curvature)
    # The rear axle's sideslip is already there, as the machine's own sideways motion.
    for column in (LOAD, ONE):
        rates[:, HITCH, column] = direction * machine[:, LATERAL, column] * cosine / length
    rates[:, HITCH, YAW_RATE] = -steps * (1 + overhang * cosine / length)
    rates[:, HITCH, HITCH] = (overhang * turn * sine - direction * runs * cosine) / length
    rates[:, HITCH, ONE] -= runs * (direction * sine + estimate.trailer_sideslip) / length
    rates[:, HITCH, ONE] -= rates[:, HITCH, HITCH] * about
    if towed.is_controlled:
        rolled = diff(np.interp(travel, path.travel, towed.path.travel))
        bend = diff(np.interp(travel, path.travel, towed.path.course))
        # A trailer that is folded further rolls less far, and meets less of the bend.
        less = bend * np.tan(np.clip(planned, -MAX_LINEARISED_HITCH_RAD, MAX_LINEARISED_HITCH_RAD))
        rates[:, ANGLE] = rates[:, HITCH]
        rates[:, ANGLE, YAW_RATE] += steps
        rates[:, ANGLE, HITCH] += less
        rates[:, ANGLE, ONE] -= bend + less * planned
        rates[:, LATERAL] = 0.0
        rates[:, LATERAL, ANGLE] = rolled
        rates[:, LATERAL, ONE] = direction * runs * estimate.trailer_sideslip
    return rates


def matrix_exponential(matrices: Array) -> Array:
    """Exponentiate a stack of matrices by scaling and squaring; scipy would double the memory."""
    squarings = max(int(log2(1 - smallest(matrices.diagonal(0, 1, 2)))) + 2, 4)
    small = matrices * 0.5**squarings
    square = small @ small
    result: Array = square @ (small / 6) + square * 0.5 + small
    diagonals = result.reshape(len(result), -1)[:, :: result.shape[1] + 1]
    diagonals += 1.0
    for _ in range(squarings):
        result = result @ result
    return result
