"""The default steering law with four-wheel steering: one MPC that keeps both axles on the path.

It is the model of agent.control.lateral.preview_mpc with a second servo, linearised about the
angles that put both axles on the path. Its angle is the body's yaw less that of the chord between
them. With V the speed, b the planned rear angle and d the direction of travel, it adds:

    lateral'    += V (rear angle - b)
    load'       += V x rear angle' / slip lag
    yaw rate    : the bicycle's turn, cos(rear) tan(front) - sin(rear), in place of tan(front)
    front error  = cos(front - rear) x lateral + d x wheelbase x cos(front) x angle

Where the lock or a cusp leaves no way to keep both on the path, the rear axle comes first: it is
the controlled point, by which the other guards judge.
"""

from typing import NamedTuple

import numpy as np

from agent.control.lateral import preview_mpc
from agent.control.lateral.preview_mpc import (
    ANGLE,
    COARSE_STEPS,
    COMMAND,
    DAMPING,
    FINE_STEPS,
    FREE,
    INNER,
    LATERAL,
    LOAD,
    MAX_SOFTENINGS,
    MIN_SPEED_M_S,
    ONE,
    SOFTENING_FACTOR,
    WHEEL,
    YAW_RATE,
)
from agent.control.lateral.tracking import SteeringAngles, TrackingState
from agent.estimation.estimate import Estimate
from agent.estimation.steering_lag import HISTORY_TICKS, ActuatorState
from agent.geometry.arrays import Array, clamp, cumulative, diff, wrap
from agent.geometry.kinematics import Kinematics
from agent.geometry.reference_path import ReferencePath
from agent.schema.tick import PERIOD_S
from profiles.schema import AxleSteering, Profile

FRONT_WEIGHT = 0.7  # of the front axle's error, against the rear one's
FRONT_YIELDS_M = 0.05  # further off than this, the front axle's error counts for ever less
REAR_SMOOTHNESS = 2.0  # against the front's: the rear wheels move the controlled point at once
STATES = 11
REAR_WHEEL, REAR_INNER, REAR_COMMAND = range(8, STATES)
_DIFFERENCES = np.kron(np.eye(2), np.eye(FREE) - np.eye(FREE, k=-1))
_SENT_AT = PERIOD_S * np.arange(-HISTORY_TICKS, 0)  # the past commands, oldest first


class _Axle(NamedTuple):
    actuator: ActuatorState
    offset: float
    limits: AxleSteering

    @property
    def lead(self) -> float:
        """The settled angle of the wheels minus the command."""
        return self.actuator.bias + self.offset


def aim(
    tracking: TrackingState,
    path: ReferencePath,
    ahead_m: float,
    estimate: Estimate,
    profile: Profile,
) -> SteeringAngles:
    """Return the front and the rear command with which to set off, against the slope's slip."""
    kinematics, direction = Kinematics.of(profile), tracking.curve.direction
    angles = kinematics.angles_along(path, direction)
    front, rear = (float(np.interp(ahead_m, path.travel, each)) for each in angles)
    # The body may lack its yaw offset, and the rear wheels must still roll along the path. Going
    # forward the front ones make it up. In reverse it comes by itself, as the front axle trails.
    planned = float(np.interp(0.0, path.travel, kinematics.yaw_offsets(path, direction)))
    slip, offset = direction * estimate.sideslip, tracking.heading_error
    if not estimate.has_heading and estimate.rear_actuator:
        # After a restart in a bend, only the way that the rear wheels stand tells of that offset.
        offset = -(estimate.rear_actuator.commands[0] + estimate.rear_offset + slip)
    lacking = clamp(planned - offset, min(planned, 0.0), max(planned, 0.0))
    front, rear = front + 2 * lacking * (direction > 0), rear + lacking
    return SteeringAngles(
        front - slip - estimate.steering_offset, rear - slip - estimate.rear_offset
    )


def steer(
    tracking: TrackingState,
    path: ReferencePath,
    limits: Array,
    estimate: Estimate,
    profile: Profile,
) -> SteeringAngles:
    """Return the front and the rear command in rad. `limits` are the speeds planned on `path`."""
    assert estimate.rear_actuator is not None
    assert profile.rear_steering is not None
    axles = (
        _Axle(estimate.actuator, estimate.steering_offset, profile.steering),
        _Axle(estimate.rear_actuator, estimate.rear_offset, profile.rear_steering),
    )
    direction, speed = tracking.curve.direction, max(abs(estimate.speed), MIN_SPEED_M_S)
    lag = max(axle.actuator.lag for axle in axles)
    bandwidth, smoothness, coarse = preview_mpc.tuning(speed, lag, None, False, estimate, profile)
    waiting = int(max(axle.actuator.dead_time for axle in axles) / PERIOD_S)
    steps = np.array([PERIOD_S] * (waiting + FINE_STEPS) + [coarse] * COARSE_STEPS)
    times = cumulative(steps)
    speeds = preview_mpc.speeds_ahead(times[1:] - steps / 2, speed, path, limits, profile)
    travel = cumulative(speeds * steps)

    offsets = Kinematics.of(profile).yaw_offsets(path, direction)
    # In reverse it steers the bend to the end: any yaw that it gave up, the next leg would lack.
    ends_m = path.to_go if direction > 0 else np.inf
    course = np.interp(np.minimum(path.travel, ends_m), path.travel, path.course)
    chords = path._replace(course=course + offsets)
    rear = -np.interp(travel, path.travel, offsets)
    turning = direction * diff(np.interp(travel, path.travel, chords.course)) / diff(travel)
    start = _initial_state(tracking, float(rear[0]), estimate, axles)
    rear = (rear[1:] + rear[:-1]) / 2
    front = np.arctan2(profile.body.wheelbase_m * turning + np.sin(rear), np.cos(rear))
    front = np.minimum(np.maximum(front, -profile.steering.max_angle), profile.steering.max_angle)
    rates = preview_mpc.dynamics(steps, speeds, travel, tracking, chords, estimate, profile)
    rates = _add_rear_axle(rates, steps, speeds, front, rear, estimate, axles[1])

    issued = cumulative(steps[waiting:])[:-1]
    states = _predict(start, preview_mpc.matrix_exponential(rates), times, issued, axles)
    arm = direction * profile.body.wheelbase_m * np.cos(np.concatenate([front[:1], front]))
    across = np.cos(np.concatenate([front[:1] - rear[:1], front - rear]))
    front_error = across[:, None] * states[:, LATERAL] + arm[:, None] * states[:, ANGLE]
    weight = FRONT_WEIGHT * FRONT_YIELDS_M / max(abs(float(front_error[0, 0])), FRONT_YIELDS_M)
    roots, errors = np.sqrt(steps)[:, None], []
    for error in (states[:, LATERAL], weight * front_error):
        errors += [error[1:] * roots, diff(error) / roots * DAMPING / bandwidth]
    swings = [
        diff(states[:, wheel]) / (steps[:, None] * axle.limits.max_rate)
        for wheel, axle in zip((WHEEL, REAR_WHEEL), axles, strict=True)
    ]
    plan = _solve(np.concatenate(errors), smoothness, issued, axles, np.concatenate(swings))
    return SteeringAngles(plan.item(0) - axles[0].lead, plan.item(FREE) - axles[1].lead)


def _initial_state(
    tracking: TrackingState, planned_rear: float, estimate: Estimate, axles: tuple[_Axle, _Axle]
) -> Array:
    state = np.zeros(STATES)
    state[LATERAL], state[ANGLE] = (
        tracking.cross_track_error,
        wrap(tracking.heading_error + planned_rear),
    )
    state[LOAD] = tracking.curve.direction * estimate.lateral_load
    state[YAW_RATE] = estimate.yaw_rate
    for wheel, inner, axle in ((WHEEL, INNER, axles[0]), (REAR_WHEEL, REAR_INNER, axles[1])):
        state[wheel] = axle.actuator.angle + axle.offset
        state[inner] = axle.actuator.inner + axle.offset
    return state


def _add_rear_axle(
    machine: Array,
    steps: Array,
    speeds: Array,
    front: Array,
    rear: Array,
    estimate: Estimate,
    axle: _Axle,
) -> Array:
    """Add the rear servo to the matrices, whose wheel states then hold angles and not tangents."""
    rates = np.zeros((len(steps), STATES, STATES))
    rates[:, :REAR_WHEEL, :REAR_WHEEL] = machine
    runs, servo = speeds * steps, 1 / axle.actuator.time_constant
    rates[:, REAR_WHEEL, REAR_WHEEL] = rates[:, REAR_INNER, REAR_INNER] = -servo * steps
    rates[:, REAR_WHEEL, REAR_INNER] = rates[:, REAR_INNER, REAR_COMMAND] = servo * steps
    rates[:, LATERAL, REAR_WHEEL] = runs
    rates[:, LATERAL, ONE] -= runs * rear
    rates[:, LOAD, REAR_INNER] = servo * machine[:, LOAD, YAW_RATE]
    rates[:, LOAD, REAR_WHEEL] = -rates[:, LOAD, REAR_INNER]
    gain, cosine, sine = estimate.steering_gain, np.cos(rear), np.sin(rear)
    turning, slope = machine[:, YAW_RATE, WHEEL] / gain, gain * np.tan(front)
    by_front, by_rear = gain * cosine / np.cos(front) ** 2, -slope * sine - cosine
    rates[:, YAW_RATE, WHEEL] = turning * by_front
    rates[:, YAW_RATE, REAR_WHEEL] = turning * by_rear
    rates[:, YAW_RATE, ONE] += turning * (slope * cosine - sine - by_front * front - by_rear * rear)
    return rates


def _predict(
    start: Array, transitions: Array, times: Array, issued: Array, axles: tuple[_Axle, _Axle]
) -> Array:
    """Return the states at `times`, as [time, state, column].

    Column 0 is the motion with every free command at zero; the others, each command's effect.
    The axles' dead times differ, so each servo is given its mean delayed command over a step.
    """
    states, durations = np.zeros((len(times), STATES, 1 + 2 * FREE)), diff(times)[:, None]
    states[0, :, 0], states[:, ONE, 0] = start, 1.0
    for axle, row, first in ((axles[0], COMMAND, 1), (axles[1], REAR_COMMAND, 1 + FREE)):
        sent = np.array(axle.actuator.commands[::-1]) + axle.lead
        edges = np.concatenate([_SENT_AT, issued, [np.inf]]) + axle.actuator.dead_time
        acted = diff(np.minimum(np.maximum(times[:, None], edges[:-1]), edges[1:]))
        shares = acted / durations
        states[:-1, row, 0] = shares[:, : len(sent)].dot(sent)
        states[:-1, row, first : first + FREE] = shares[:, len(sent) :]
    preview_mpc.run_model(transitions, states, slice(LATERAL, REAR_COMMAND))
    return states


def _solve(
    errors: Array, smoothness: float, issued: Array, axles: tuple[_Axle, _Axle], swings: Array
) -> Array:
    """Return the least-squares plan of both axles, within their angles and rates."""
    intervals = np.concatenate([[PERIOD_S], diff(issued)])
    weights = np.concatenate([1 / intervals, REAR_SMOOTHNESS / intervals])
    last = np.zeros(2 * FREE)
    last[::FREE] = [axle.actuator.commands[0] + axle.lead for axle in axles]
    lead, lock = np.array([(a.lead, a.limits.max_angle) for a in axles]).repeat(FREE, axis=0).T
    products, effort = errors.T.dot(errors), (_DIFFERENCES.T * weights).dot(_DIFFERENCES)
    for _ in range(MAX_SOFTENINGS):
        hessian = products[1:, 1:] + smoothness * effort
        target = smoothness * weights * last - products[1:, 0]
        plan = preview_mpc.solve_bounded(hessian, target, lead - lock, lead + lock)
        if preview_mpc.is_within_rate(swings, plan):
            break
        smoothness *= SOFTENING_FACTOR
    return plan
