"""The part of the pose EKF for the error of roll and pitch that the machine's acceleration makes.

An attitude filter that knows nothing of the speed draws its vertical towards the felt gravity:

    error' = settling rate x (acceleration / g - error) - j x carried share x yaw rate x error

The error is the lean of that vertical, ahead + j left, in rad. A filter that works with rotations
carries it round in a turn, fixed to the world; one that filters each angle alone leaves it fixed to
the body. A sound IMU has a settling rate of zero, and then the error stays zero.

A wrong vertical makes the accelerometer's integral drift away from the wheels' velocity, which is
how both parameters are learnt. Without an accelerometer, see agent.estimation.tilt_settling.
"""

from cmath import rect
from math import exp, hypot

from agent.estimation.ekf_states import (
    DRIFT,
    DRIFT_AHEAD,
    DRIFT_LEFT,
    FIRST_CARRIED,
    FORCE_BIAS,
    FORCE_BIAS_AHEAD,
    FORCE_BIAS_LEFT,
    IDENTITY,
    IMU_AHEAD,
    INITIAL_SIGMAS,
    STATES,
    TILT,
    TILT_AHEAD,
    TILT_CARRIED,
    TILT_LEFT,
    TILT_SETTLING,
)
from agent.estimation.kalman import Observation
from agent.estimation.motion_interval import MotionInterval, MotionStep
from agent.estimation.sensor_sync import MotionSample
from agent.geometry.arrays import Array
from drivers.readings import GRAVITY_M_S2

MODEL_ERROR_SHARE = 0.25  # of the error's rate, as a walk over one second: real filters adapt
SETTLING_WALK_PER_S, CARRIED_WALK_PER_RAD, FORCE_BIAS_WALK_PER_S = 2e-4, 2e-3, 0.007
DRIFT_WALK_PER_S = 0.01  # m/s, besides the measured noise
DRIFT_SIGMA_AT_REST_M_S, DRIFT_SIGMA_M_S = 0.03, 0.15  # the wheels slip, and the body rocks
MAX_DRIFT_INNOVATION_M_S = 0.6  # beyond it the wheels spin, or the machine was struck
SIGNIFICANT_SIGMAS, MAX_DOUBTED_PER_S = 1.5, 0.012


def propagate(state: list[float], step: MotionStep) -> None:
    """Move the error on by one sample."""
    error, settling = complex(state[TILT_AHEAD], state[TILT_LEFT]), state[TILT_SETTLING]
    if error or settling:
        error += settling * _by_settling(error, step)
        error *= rect(1.0, -state[TILT_CARRIED] * step.turned)
        state[TILT_AHEAD], state[TILT_LEFT] = error.real, error.imag


def linearise(state: list[float], interval: MotionInterval, transition: Array) -> None:
    """Fill in the error's rows of an interval's transition matrix."""
    kept = exp(-state[TILT_SETTLING] * interval.seconds)
    _multiply(transition, TILT_AHEAD, rect(kept, -state[TILT_CARRIED] * interval.turned))
    # The fixes alone cannot tell the parameters from slip, and would learn them wrong.
    if interval.felt_seconds > 0:
        error = complex(*state[TILT])
        settled, turned = _by_settling(error, interval.whole), -1j * interval.turned * error
        for column, change in ((TILT_SETTLING, settled), (TILT_CARRIED, turned)):
            transition[TILT_AHEAD, column], transition[TILT_LEFT, column] = change.real, change.imag


def integrate_force(state: list[float], interval: MotionInterval, transition: Array) -> None:
    """Move the accelerometer's drift on by an interval, and fill in its rows likewise."""
    if (felt := interval.felt_seconds) > 0:
        turned = rect(1.0, -interval.turned)
        _multiply(transition, DRIFT_AHEAD, turned)
        transition[DRIFT_AHEAD, TILT_AHEAD] = transition[DRIFT_LEFT, TILT_LEFT] = (
            GRAVITY_M_S2 * felt
        )
        transition[DRIFT_AHEAD, FORCE_BIAS_AHEAD] = transition[DRIFT_LEFT, FORCE_BIAS_LEFT] = felt
        false_force = GRAVITY_M_S2 * complex(*state[TILT]) + complex(*state[FORCE_BIAS])
        drift = turned * complex(*state[DRIFT]) + felt * false_force - interval.unfelt
        state[DRIFT] = drift.real, drift.imag


def add_process_noise(
    state: list[float], interval: MotionInterval, last: MotionSample, noise: list[float]
) -> None:
    """Fill in the variance that each of these states gains in an interval."""
    seconds, felt = interval.seconds, interval.felt_seconds
    settled = state[TILT_SETTLING] * _by_settling(complex(*state[TILT]), interval.whole)
    if seconds > 0:
        noise[TILT_AHEAD] = noise[TILT_LEFT] = abs(MODEL_ERROR_SHARE * settled) ** 2 / seconds
    if felt > 0:
        noise[TILT_SETTLING] = SETTLING_WALK_PER_S**2 * interval.turning_seconds
        noise[TILT_CARRIED] = CARRIED_WALK_PER_RAD**2 * abs(interval.turned)
        noise[FORCE_BIAS_AHEAD] = noise[FORCE_BIAS_LEFT] = FORCE_BIAS_WALK_PER_S**2 * felt
        walk = hypot(DRIFT_WALK_PER_S, last.vibration.velocity_walk)
        noise[DRIFT_AHEAD] = noise[DRIFT_LEFT] = walk**2 * felt


def observe_drift(
    state: list[float], covariance: Array, yaw_rate: float, still: bool, spin_variance: float
) -> Observation:
    """Return the velocity aiding: the accelerometer's integral must keep with the wheels."""
    rows = IDENTITY[DRIFT].copy()
    rows[1, IMU_AHEAD] = -yaw_rate
    errors = [-state[DRIFT_AHEAD], yaw_rate * state[IMU_AHEAD] - state[DRIFT_LEFT]]
    if (miss := hypot(*errors)) > MAX_DRIFT_INNOVATION_M_S:
        # Let the drift take it, or it would be blamed on the tilt.
        covariance[DRIFT, DRIFT] += miss**2 * IDENTITY[DRIFT, DRIFT]
    variance = (DRIFT_SIGMA_AT_REST_M_S if still else DRIFT_SIGMA_M_S) ** 2
    return Observation(rows, errors, [variance + spin_variance, variance])


def significance(state: list[float], covariance: Array) -> float:
    """Return the share of the error to believe: none while a sound IMU would explain the data.

    It is the shrinkage of the non-negative garrote, on the settling rate.
    """
    squared, variance = state[TILT_SETTLING] ** 2, covariance.item(TILT_SETTLING, TILT_SETTLING)
    doubt = min(SIGNIFICANT_SIGMAS**2 * variance, MAX_DOUBTED_PER_S**2)
    return 1 - doubt / squared if squared > doubt else 0.0


def forget(state: list[float], covariance: Array) -> None:
    """Go back to a sound IMU, of which nothing has been learnt."""
    covariance[TILT_AHEAD:] = covariance[:, TILT_AHEAD:] = 0.0
    for index in range(TILT_AHEAD, STATES):
        state[index] = FIRST_CARRIED if index == TILT_CARRIED else 0.0
        covariance[index, index] = INITIAL_SIGMAS.get(index, 0.0) ** 2


def _multiply(transition: Array, ahead: int, factor: complex) -> None:
    """Fill in the block that multiplies a pair of states, ahead + j left, by a factor."""
    left = ahead + 1
    transition[ahead, ahead] = transition[left, left] = factor.real
    transition[ahead, left], transition[left, ahead] = -factor.imag, factor.imag


def _by_settling(error: complex, step: MotionStep) -> complex:
    """Return the error's change for each unit of settling rate."""
    return step.gained / GRAVITY_M_S2 - error * step.seconds
