"""A Kalman filter that learns from the gyro how the machine answers its steering.

It is the single-track (bicycle) model's equation for the yaw rate, with c each axle's compliance:

    yaw rate' = (steady - yaw rate) / (lag ratio x front c x |v|)
    steady    = v/L x (gain x tan(angle + offset) + disturbance + pull)
                - |v|/L x (front c - rear c) x load

With the rear wheels steered by b, gain x tan becomes gain x tan x cos b - sin b.
The disturbance turns the machine for a few metres only, as a rut does; an implement's pull lasts.
Going forward, the ground under the front axle passes to the rear within a wheelbase, so the gyro
tells of wet ground well before the fixes can. Ground and pull change seldom but then suddenly, so
their process noise rises while the innovations keep one sign. Nothing is learnt below a walking
pace, where the yaw rate says little.
"""

from itertools import pairwise
from math import cos, exp, inf, sin, sqrt, tan
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from agent.estimation.ekf_states import COMPLIANCE, COMPLIANCE_RANGE, SCALE
from agent.estimation.kalman import measure_state, propagate, symmetric
from agent.estimation.pose_ekf import MIN_SLIP_LAG_S, PoseEkf, slip_lag
from agent.estimation.sensor_sync import MAX_SAMPLE_GAP_S, MotionSample
from agent.estimation.vibration import QUIET_RAD_S
from agent.geometry.arrays import Array, clamp
from profiles.schema import Profile

STAGES = 3  # of the ground between the axles: lags in series that stand for the delay
STATES = 8 + STAGES
# UNDERSTEER is the share by which the front tyres slip more than the rear on the same ground.
# PASSED is the compliance that the rear axle has gained in this tick.
OFFSET, GAIN, UNDERSTEER, LAG_RATIO, DISTURBANCE, PULL, PASSED, YAW_RATE, FRONT = range(9)
EXCESS = slice(FRONT, STATES)  # each stage's compliance less that of the one behind it
_IDENTITY = np.eye(STATES)
_PASSING = tuple(pairwise([*range(FRONT, STATES), PASSED]))  # each stage, and the one behind it

USUAL_LAG_RATIO = 1.25  # machines carry some of their mass outside the axles
MIN_STATE = [-0.2, 0.7, -0.5, 0.5, -0.2, -0.1, -0.04, -inf] + [-0.02] * STAGES
MAX_STATE = [0.2, 1.3, 1.5, 3.0, 0.2, 0.1, 0.04, inf] + [0.02] * STAGES
INITIAL_SIGMAS = [0.03, 0.03, 0.12, 0.12] + [0.0] * (STATES - 4)
# These states wander only up to their initial sigmas.
WALK_PER_M = {OFFSET: 2e-4, GAIN: 1e-3, UNDERSTEER: 0.005, LAG_RATIO: 0.004}
DISTURBANCE_LENGTH_M, DISTURBANCE_SIGMA_RAD = 1.5, 0.0015
PULL_LENGTH_M, PULL_WALK_PER_M = 50.0, 0.0015
STRAIGHT_GROUND_SHARE = 0.05
BEND_M_S2 = 0.5  # of centripetal acceleration
COMPLIANCE_WALK_PER_M = 0.05  # as a share of itself
PASSED_MEMORY_S = 3.0  # for which what was passed to the rear is still corrected
YAW_RATE_WALK_PER_S = 0.005
TRANSIENT_ERROR_SHARE = 0.15  # of the change in the yaw rate
# The noise of ground and pull is multiplied by 1 + gain x (the summed innovations, in sigmas)².
INNOVATION_MEMORY_S, ADAPTATION_GAIN, MAX_ADAPTATION = 0.15, 0.7, 100.0
# A receiver's rate of turn follows the steering at first, so it tells only of slow changes.
RECEIVER_DISTURBANCE_SIGMA_RAD = 0.004
MIN_LEARNING_SPEED_M_S = 0.15
MIN_STEP_S = 0.015  # quicker samples are averaged
GYRO_SIGMA_RAD_S = 0.004
VIBRATION_FACTOR = 1.3  # on its white noise: a tick is too short for all of a tone to cancel


def yaw_lag(compliance: float, speed: float, ratio: float = USUAL_LAG_RATIO) -> float:
    """Return the time constant in s from the wheel angle to the yaw rate."""
    return ratio * slip_lag(compliance, speed)


class SlipChange(NamedTuple):
    """What the gyro has shown, in one tick, of how the rear axle will slip."""

    compliance: float
    pull_rad: float
    pull_variance: float


class SteeringCalibration(Struct):
    state: Array
    covariance: Array
    time: float = 0.0
    steering: float = 0.0
    rear_wheels: float = 0.0
    innovations: float = 0.0  # their fading sum, in sigmas
    pull_variance: float = 0.0  # that the pull has gained in this tick
    filtering: bool = False  # the yaw rate in `state` is the filter's, and is of this tick

    @classmethod
    def start(cls, profile: Profile) -> "SteeringCalibration":
        state = np.zeros(STATES)
        state[OFFSET], state[GAIN] = profile.steering.offset, profile.steering.gain
        state[LAG_RATIO] = USUAL_LAG_RATIO
        return cls(state, np.diag(np.square(INITIAL_SIGMAS)))

    def update(self, samples: list[MotionSample], pose: PoseEkf, profile: Profile) -> SlipChange:
        """Filter one tick's samples, which hold the wheels' own angle."""
        errors: list[float] = []
        state: list[float] = self.state.tolist()
        self.filtering, pull, self.pull_variance = False, state[PULL], 0.0
        if not any(sample.wheel_speed for sample in samples):
            samples = samples[-1:]  # at rest each one only replaces the last
        for sample in samples:
            speed, rate = pose.state[SCALE] * sample.wheel_speed, pose.yaw_rate(sample)
            self.filtering = sample.has_gyro and abs(speed) > MIN_LEARNING_SPEED_M_S
            if not self.filtering:
                self._hold(sample)
                state[YAW_RATE], errors = rate - sample.shake, []
                continue
            last = sample is samples[-1]
            stepped = last or sample.time - self.time >= MIN_STEP_S
            if stepped:
                state = self._predict(state, sample, speed, pose, profile)
            errors.append(rate - state[YAW_RATE])
            # A shake cancels only in the mean of a whole tick.
            if last or (stepped and sample.vibration.rms < QUIET_RAD_S):
                sigma = max(GYRO_SIGMA_RAD_S, VIBRATION_FACTOR * sample.vibration.white_rms)
                self._correct(state, sum(errors) / len(errors), sigma**2 / len(errors))
                errors = []
        if self.filtering:
            self.covariance = symmetric(self.covariance)
        state = list(map(clamp, state, MIN_STATE, MAX_STATE))
        passed, state[PASSED] = state[PASSED], 0.0
        self.state = np.array(state)
        return SlipChange(passed, state[PULL] - pull, self.pull_variance)

    def _predict(
        self,
        state: list[float],
        sample: MotionSample,
        speed: float,
        pose: PoseEkf,
        profile: Profile,
    ) -> list[float]:
        """Move the covariance on to a sample, and return the state there."""
        wheelbase, has_gyro = profile.body.wheelbase_m, not profile.imu.gives_headings
        offset, gain, understeer, ratio, disturbance, pull, gained, yaw_rate, *stages = state
        elapsed = min(sample.time - self.time, MAX_SAMPLE_GAP_S)
        angle = (self.steering + sample.steering) / 2 + offset
        behind = (self.rear_wheels + sample.rear_wheels) / 2
        ahead, slope = cos(behind), cos(behind) * tan(angle)
        self.time, self.steering = sample.time, sample.steering
        self.rear_wheels = sample.rear_wheels
        rear = clamp(pose.state[COMPLIANCE] + gained, COMPLIANCE_RANGE[0], inf)
        front = clamp((rear + sum(stages)) * (1 + understeer), COMPLIANCE_RANGE[0], inf)
        metres, lags = abs(speed) * elapsed, elapsed / yaw_lag(front, speed, ratio)
        share = 1 - exp(-lags)
        steered = share * speed / wheelbase
        loaded = -abs(steered) * pose.lateral_load * pose.state[COMPLIANCE] / rear
        change = steered * (gain * slope - sin(behind) + disturbance + pull) - share * yaw_rate
        change += loaded * (front - rear)
        # Derivatives of that: by the lag's logarithm, and by the front axle's compliance.
        by_lag = -change * (1 - share) * lags / share if share and has_gyro else 0.0
        by_front = loaded + (by_lag / front if front * abs(speed) > MIN_SLIP_LAG_S else 0.0)
        moved, transition = _roll_on(state, metres, speed > 0, wheelbase)
        moved[YAW_RATE] += change
        transition[PASSED, PASSED] = exp(-elapsed / PASSED_MEMORY_S)
        transition[YAW_RATE] = (
            steered * gain * ahead / cos(angle) ** 2,
            steered * slope,
            by_front * front / (1 + understeer),
            by_lag / ratio,
            steered,
            steered,
            by_front * (1 + understeer) - loaded * front / rear,
            1 - share,
            *[by_front * (1 + understeer)] * STAGES,
        )
        self.innovations *= exp(-elapsed / INNOVATION_MEMORY_S)
        noise = self._process_noise(metres, front, speed * yaw_rate, has_gyro)
        noise[YAW_RATE] = YAW_RATE_WALK_PER_S**2 * elapsed + (TRANSIENT_ERROR_SHARE * change) ** 2
        self.pull_variance += noise[PULL]
        self.covariance = propagate(self.covariance, transition, noise)
        return moved

    def _process_noise(
        self, metres: float, front: float, centripetal: float, has_gyro: bool
    ) -> list[float]:
        """Return the variance that the states gain in this run."""
        noise = [0.0] * STATES
        for index, walk in WALK_PER_M.items():
            if self.covariance.item(index, index) < INITIAL_SIGMAS[index] ** 2:
                noise[index] = walk * walk * metres
        sigma = DISTURBANCE_SIGMA_RAD if has_gyro else RECEIVER_DISTURBANCE_SIGMA_RAD
        noise[DISTURBANCE] = 2 * sigma**2 / DISTURBANCE_LENGTH_M * metres
        noise[PULL] = PULL_WALK_PER_M**2 * metres
        if has_gyro:
            adaptation = min(1 + ADAPTATION_GAIN * self.innovations**2, MAX_ADAPTATION)
            # The two look alike at first, but implements pull on the straight. There, wet ground
            # is mostly left for the fixes to find.
            straight = 1 / (1 + (centripetal / BEND_M_S2) ** 2) ** 2
            noise[PULL] *= adaptation * straight
            noise[FRONT] = (COMPLIANCE_WALK_PER_M * front) ** 2 * adaptation * metres
            noise[FRONT] *= 1 - (1 - STRAIGHT_GROUND_SHARE) * straight
        return noise

    def _correct(self, state: list[float], error: float, variance: float) -> None:
        self.innovations += error / sqrt(self.covariance.item(YAW_RATE, YAW_RATE) + variance)
        for index, gain in enumerate(measure_state(self.covariance, YAW_RATE, variance)):
            state[index] += gain * error

    def _hold(self, sample: MotionSample) -> None:
        """Take the yaw rate to be as it is measured, and learn nothing from it."""
        self.time, self.steering = sample.time, sample.steering
        self.rear_wheels = sample.rear_wheels
        self.covariance[YAW_RATE] = self.covariance[:, YAW_RATE] = 0.0
        self.covariance[YAW_RATE, YAW_RATE] = max(GYRO_SIGMA_RAD_S, sample.vibration.white_rms) ** 2


def _roll_on(
    state: list[float], metres: float, forward: bool, wheelbase: float
) -> tuple[list[float], Array]:
    """Return the state and its transition matrix, as far as the distance alone changes them."""
    moved, transition = state.copy(), _IDENTITY.copy()
    for index, length_m in ((DISTURBANCE, DISTURBANCE_LENGTH_M), (PULL, PULL_LENGTH_M)):
        transition[index, index] = kept = exp(-metres / length_m)
        moved[index] *= kept
    share = min(STAGES * metres / wheelbase, 1.0)
    for stage, receiver in _PASSING:
        transition[stage, stage] = 1 - share
        moved[stage] -= share * state[stage]
        if forward or receiver != PASSED:
            transition[receiver, stage] = share
            moved[receiver] += share * state[stage]
    return moved, transition
