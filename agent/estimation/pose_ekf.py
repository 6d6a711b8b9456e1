"""The extended Kalman filter (EKF) for the pose of the ground point under the rear axle.

The gyro and the wheels drive it; fixes correct it (agent.estimation.fix_fusion). The rear axle
slides sideways by a learnt cornering compliance times the lateral load on its tyres (speed x yaw
rate, plus gravity on a side slope, plus a learnt side force), so slip is known before it shows as
an error. Nothing divides by the speed: at rest, slip moves nothing and is not learnt. The error of
the IMU's tilt (agent.estimation.tilt_error) is among the states. The sensors' noise is the
profile's, or the vibration that is measured if that is more. A rear axle that is steered rolls
along its wheels, and slides across them.
"""

from cmath import rect
from math import cos, exp, sin, sqrt
from operator import add

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from agent.estimation import tilt_error
from agent.estimation.ekf_states import (
    BOUNDS,
    COMPLIANCE,
    COMPLIANCE_RANGE,
    COMPLIANCE_SIGMA,
    DRIFT_AHEAD,
    EAST,
    FIRST_CARRIED,
    GYRO_BIAS,
    GYRO_SCALE,
    IDENTITY,
    INITIAL_SIGMAS,
    LATENCY,
    NORTH,
    SCALE,
    SIDE_FORCE,
    SLIP_BIAS,
    SLIP_BIAS_SIGMA_RAD,
    STATES,
    TILT_AHEAD,
    TILT_CARRIED,
    TILT_LEFT,
    YAW,
)
from agent.estimation.kalman import Observation, kalman_update, propagate
from agent.estimation.motion_interval import MotionInterval, MotionStep
from agent.estimation.rest_monitor import RestMonitor
from agent.estimation.sensor_sync import MAX_SAMPLE_GAP_S, MotionSample
from agent.estimation.tilt_monitor import TiltMonitor
from agent.geometry.arrays import Array, clamp
from drivers.readings import GRAVITY_M_S2
from profiles.schema import Profile

SLIP_BIAS_LENGTH_M = 4.0  # over which slip that the load does not explain fades
SIDE_FORCE_LENGTH_M = 200.0  # an implement pulls for a whole pass
UNSEEN_SIDE_FORCE_LENGTH_M = 30.0  # one antenna cannot tell a steady pull from the heading
SIDE_FORCE_WALK_PER_M = 0.03
COMPLIANCE_LENGTH_M = 11.0  # in which the ground may change from firm to wet
USUAL_LOAD_M_S2 = 1.2
# Under an even load one antenna cannot tell the compliance from the heading. So it returns, over
# this length, to the value that it had when the load last changed.
UNSEEN_COMPLIANCE_LENGTH_M = 20.0
LOAD_NOISE_M_S2 = 0.3
EVEN_LOAD_LENGTH_M, TELLING_LOAD_M_S2, TELLING_LENGTH_M = 8.0, 0.5, 4.0
# Of what the gyro shows of the compliance: its error, and the most that one tick may change it.
SHIFT_ERROR_SHARE, MAX_SHIFT_SHARE = 0.3, 0.4
# Of the side force that would explain a pull: how much is believed, and its error. Where on the
# body the force acts is not known.
PULL_SHARE, PULL_ERROR_SHARE = 0.8, 0.7
FIRM_COMPLIANCE = 0.015
MIN_SLIP_LAG_S = 0.02
ACCELERATION_SMOOTHING_S = 0.15

# Process noise: each state's random walk, in its own unit, over one second or one metre.
POSITION_WALK_PER_S, POSITION_WALK_PER_M = 0.003, 0.0035
SPOT_WALK_PER_RAD = 0.05  # of the position: a skid steer turns about a centre that shifts
YAW_WALK_PER_S, NO_GYRO_YAW_WALK_PER_M = 0.0008, 0.03
NO_GYRO_YAW_WALK_PER_RAD = 0.25  # on the spot, where the tyres scrub
TURN_ERROR_SHARE = 0.01  # of the angle turned from one fix to the next
GYRO_BIAS_WALK_PER_S, GYRO_SCALE_WALK_PER_S = 5e-5, 5e-5
SCALE_WALK_PER_M, SCALE_WALK_PER_M_RAD = 0.004, 0.08  # the second by pitch: wheels slip on a grade
FIRST_SCALE_WALK_PER_M, MAX_SCALE_WALK_PER_M, SCALE_NOISE_LENGTH_M = 0.02, 0.05, 10.0
SPIN_LENGTH_M = 30.0  # times the scale's noise: the variance of the spin, whose error lasts
LATENCY_WALK_PER_S = 2e-4


def slip_lag(compliance: float, speed: float) -> float:
    """Return the seconds that the tyres take to build up slip: the bicycle model's lag."""
    lag = compliance * abs(speed)
    return MIN_SLIP_LAG_S if lag < MIN_SLIP_LAG_S else lag


def rotate(yaw: float, ahead: float, left: float) -> tuple[float, float]:
    """Return a level vector of the body, east and north."""
    cosine, sine = cos(yaw), sin(yaw)
    return ahead * cosine - left * sine, ahead * sine + left * cosine


class PoseEkf(Struct):
    state: list[float]
    covariance: Array
    seen_compliance: float  # as it was when the load last changed
    motion: MotionSample = field(default_factory=MotionSample)  # the last that the state has taken
    lateral_load: float = 0.0  # leftward specific force that the rear tyres have built up
    even_load: float = 0.0  # that, smoothed over some metres
    # The part of it that comes of steering the rear wheels. Its slip looks like an error of timing,
    # so nothing is learnt from it.
    swing_load: float = 0.0
    acceleration: float = 0.0
    earlier_acceleration: float = 0.0  # before the last prediction's samples
    # The variance that the scale has lately gained in a metre: spinning wheels change it quickly.
    scale_noise: float = FIRST_SCALE_WALK_PER_M**2
    tilt_monitor: TiltMonitor = field(default_factory=TiltMonitor)
    rest: RestMonitor = field(default_factory=RestMonitor)

    @classmethod
    def start(cls, profile: Profile) -> "PoseEkf":
        state = [0.0] * STATES
        state[SCALE] = profile.drive.odometry_scale
        state[COMPLIANCE] = profile.body.compliance
        state[LATENCY] = profile.gnss.latency_s
        state[GYRO_SCALE], state[TILT_CARRIED] = 1.0, FIRST_CARRIED
        sigmas = [INITIAL_SIGMAS.get(index, 0.0) for index in range(STATES)]
        if not profile.has_odometry and profile.imu.protocol == "receiver":
            sigmas[LATENCY] = 0.0  # all that it could be measured against comes with the fix
        return cls(state, np.diag(np.square(sigmas)), state[COMPLIANCE])

    def copy(self) -> "PoseEkf":
        """Return a copy to look ahead with. It shares the covariance until that is replaced."""
        monitor, rest = self.tilt_monitor.copy(), replace(self.rest)
        return replace(self, state=self.state.copy(), tilt_monitor=monitor, rest=rest)

    @property
    def sideslip(self) -> float:
        """Return the rear axle's level, leftward speed for each m/s of rolling either way."""
        return self.state[SLIP_BIAS] - self.state[COMPLIANCE] * self.lateral_load

    @property
    def rolling_yaw(self) -> float:
        """Return the direction in which the rear wheels point."""
        return self.state[YAW] + self.motion.rear_wheels

    @property
    def attitude(self) -> MotionSample:
        """Return the last sample with its tilt corrected. `motion` has it as the IMU gave it."""
        motion, weight = self.motion, self.tilt_monitor.weight
        if not weight:
            return motion
        roll = motion.roll - weight * self.state[TILT_LEFT]
        pitch = motion.pitch + weight * self.state[TILT_AHEAD]
        return replace(motion, roll=roll, pitch=pitch)

    @property
    def calm_yaw_rate(self) -> float:
        """Return the last sample's rate about the vertical, without the vibration."""
        return self.yaw_rate(self.motion) - self.motion.shake

    def yaw_rate(self, sample: MotionSample) -> float:
        """Return a sample's rate about the vertical, less the gyro's learnt errors."""
        scale = self.state[GYRO_SCALE] if sample.has_gyro else 1.0
        return scale * sample.yaw_rate(self.state[GYRO_BIAS])

    def dead_reckon(self, motion: MotionSample) -> MotionStep:
        """Move the state, not the covariance, on to `motion`."""
        before, state, self.motion = self.motion, self.state, motion
        elapsed = min(motion.time - before.time, MAX_SAMPLE_GAP_S)
        speed = state[SCALE] * (before.wheel_speed + motion.wheel_speed) / 2
        resting = motion.still and self.rest.is_resting(motion, state[GYRO_BIAS])
        yaw_rate = 0.0 if resting else (self.yaw_rate(before) + self.yaw_rate(motion)) / 2
        rolled = before.wheel_speed or motion.wheel_speed
        attitude, slid = self.attitude, abs(before.wheel_speed) * self.sideslip if rolled else 0.0
        settling = 1 - exp(-elapsed / slip_lag(state[COMPLIANCE], speed))
        load = (
            speed * (yaw_rate - (before.shake + motion.shake) / 2)
            + attitude.slope_load
            + state[SIDE_FORCE]
        )
        swung = speed * (motion.rear_wheels - before.rear_wheels)
        if elapsed > 0:  # steering the rear wheels bends their path, as a turn does
            load += swung / elapsed
            self.swing_load += settling * (swung / elapsed - self.swing_load)
        self.lateral_load += settling * (load - self.lateral_load)
        self.acceleration += (motion.wheel_speed - before.wheel_speed) / ACCELERATION_SMOOTHING_S
        self.acceleration *= exp(-elapsed / ACCELERATION_SMOOTHING_S)
        run, turned, gained = speed * elapsed, yaw_rate * elapsed, 0j
        if rolled:
            sideslip = self.sideslip
            ahead, left = run * cos(attitude.pitch), abs(run) * sideslip
            gained = complex(
                state[SCALE] * (motion.wheel_speed - before.wheel_speed) - left * yaw_rate,
                state[SCALE] * (abs(motion.wheel_speed) * sideslip - slid) + run * yaw_rate,
            )
            if rear := (before.rear_wheels + motion.rear_wheels) / 2:  # into the body's axes
                gained = (gained + 1j * swung) * rect(1.0, rear)
                ahead, aside = attitude.horizontal(*rotate(rear, run, 0.0), 0.0)
                ahead, left = ahead - left * sin(rear), aside + left * cos(rear)
            east, north = rotate(state[YAW] + turned / 2, ahead, left)
            state[EAST] += east
            state[NORTH] += north
            state[SLIP_BIAS] *= exp(-abs(run) / SLIP_BIAS_LENGTH_M)
        state[YAW] += turned
        step = MotionStep(elapsed, abs(run), turned, gained, resting)
        if motion.has_tilt:
            tilt_error.propagate(state, step)
        return step

    def predict(self, samples: list[MotionSample], profile: Profile) -> None:
        """Propagate state and covariance through a fraction of a second of samples."""
        start, first, interval = self.state[:3], self.motion, MotionInterval()
        self.earlier_acceleration = self.acceleration
        for sample in samples:
            interval.add(sample, self.dead_reckon(sample), self.tilt_monitor.doubted_s == 0)
        motion, drift = self.motion, None
        self.scale_noise *= exp(-interval.metres / SCALE_NOISE_LENGTH_M)
        transition, noise = self._transition(start, interval), self._process_noise(interval)
        bias_sigma = sqrt(self.covariance.item(GYRO_BIAS, GYRO_BIAS))
        noise[YAW] += self.rest.update(interval, motion, self.state[GYRO_BIAS], bias_sigma)
        if interval.metres:
            self._fade_slip(interval.metres, transition, profile)
        if motion.has_tilt:
            tilt_error.linearise(self.state, interval, transition)
            tilt_error.integrate_force(self.state, interval, transition)
            tilt_error.add_process_noise(self.state, interval, motion, noise)
        self.covariance = propagate(self.covariance, transition, noise)
        if interval.felt_seconds > 0:
            yaw_rate = self.calm_yaw_rate
            spin = motion.wheel_speed**2 * self.scale_noise * SPIN_LENGTH_M
            drift = tilt_error.observe_drift(
                self.state, self.covariance, yaw_rate, motion.still, spin
            )
        self.correct(self._observe_rest(interval, profile), drift)
        if motion.has_tilt and motion.has_gyro and interval.seconds > 0:
            self._revise_tilt(interval, first, profile)

    def _transition(self, start: list[float], interval: MotionInterval) -> Array:
        state, metres = self.state, interval.metres
        east, north = state[EAST] - start[EAST], state[NORTH] - start[NORTH]
        transition = IDENTITY.copy()
        course = (start[YAW] + state[YAW]) / 2 + self.motion.rear_wheels
        if metres:
            self.fill_sideslip(transition, rotate(course, 0.0, metres))
        transition[EAST, YAW], transition[NORTH, YAW] = -north, east
        transition[EAST, SCALE] = east / state[SCALE]
        transition[NORTH, SCALE] = north / state[SCALE]
        if self.motion.has_gyro:
            transition[YAW, GYRO_BIAS] = -interval.turning_seconds * state[GYRO_SCALE]
            transition[YAW, GYRO_SCALE] = interval.turned / state[GYRO_SCALE]
        else:
            transition[YAW, GYRO_BIAS] = -interval.turning_seconds
        transition[SLIP_BIAS, SLIP_BIAS] = exp(-metres / SLIP_BIAS_LENGTH_M)
        return transition

    def _fade_slip(self, metres: float, transition: Array, profile: Profile) -> None:
        """Draw the side force and the compliance back, or the heading would wander with them."""
        state, sees_heading = self.state, bool(profile.gnss.baseline_m)
        length_m = SIDE_FORCE_LENGTH_M if sees_heading else UNSEEN_SIDE_FORCE_LENGTH_M
        transition[SIDE_FORCE, SIDE_FORCE] = kept = exp(-metres / length_m)
        state[SIDE_FORCE] *= kept
        change = self.lateral_load - self.swing_load - self.even_load
        self.even_load += change * (1 - exp(-metres / EVEN_LOAD_LENGTH_M))
        if sees_heading:
            return
        telling = min((change / TELLING_LOAD_M_S2) ** 4, 1.0)
        departure = state[COMPLIANCE] - self.seen_compliance
        self.seen_compliance += departure * (1 - exp(-telling * metres / TELLING_LENGTH_M))
        kept = exp(-(1 - telling) * metres / UNSEEN_COMPLIANCE_LENGTH_M)
        transition[COMPLIANCE, COMPLIANCE] = kept
        state[COMPLIANCE] -= (1 - kept) * departure

    def _process_noise(self, interval: MotionInterval) -> list[float]:
        seconds, metres, turning = interval.seconds, interval.metres, interval.turning_seconds
        room = max(1 - self.covariance.item(COMPLIANCE, COMPLIANCE) / COMPLIANCE_SIGMA**2, 0.0)
        # Under a heavy load the same wander would be a large slip, and would shake the steering.
        room *= (USUAL_LOAD_M_S2 / max(abs(self.lateral_load), USUAL_LOAD_M_S2)) ** 2
        noise, yaw_walk = [0.0] * STATES, max(YAW_WALK_PER_S, self.motion.vibration.walk)
        noise[EAST] = noise[NORTH] = (
            POSITION_WALK_PER_S**2 * seconds
            + POSITION_WALK_PER_M**2 * metres
            + SPOT_WALK_PER_RAD**2 * abs(interval.turned) * self.motion.on_spot
        )
        noise[YAW] = (
            yaw_walk**2 * turning
            + (TURN_ERROR_SHARE * interval.turned) ** 2
            + NO_GYRO_YAW_WALK_PER_M**2 * interval.blind_metres
            + NO_GYRO_YAW_WALK_PER_RAD**2 * interval.blind_turned
        )
        noise[GYRO_BIAS] = GYRO_BIAS_WALK_PER_S**2 * seconds
        noise[GYRO_SCALE] = GYRO_SCALE_WALK_PER_S**2 * turning
        scale_walk = SCALE_WALK_PER_M + SCALE_WALK_PER_M_RAD * abs(self.motion.pitch)
        noise[SCALE] = clamp(self.scale_noise, scale_walk**2, MAX_SCALE_WALK_PER_M**2) * metres
        noise[LATENCY] = LATENCY_WALK_PER_S**2 * turning
        noise[COMPLIANCE] = COMPLIANCE_SIGMA**2 * room * metres / COMPLIANCE_LENGTH_M
        noise[SLIP_BIAS] = SLIP_BIAS_SIGMA_RAD**2 * 2 * metres / SLIP_BIAS_LENGTH_M
        noise[SIDE_FORCE] = SIDE_FORCE_WALK_PER_M**2 * metres
        return noise

    def _observe_rest(self, interval: MotionInterval, profile: Profile) -> Observation | None:
        """Return the zero-rate update: at rest, all that the gyro reads is its bias."""
        if not (count := interval.rest_samples):
            return None
        sigma = max(profile.imu.gyro_sigma_rad_s, self.motion.vibration.white_rms)
        error = interval.rest_rates / count - self.state[GYRO_BIAS]
        variance = sigma**2 / count + self.rest.swing_variance(interval.seconds)
        return Observation(IDENTITY[GYRO_BIAS : GYRO_BIAS + 1], [error], [variance])

    def _revise_tilt(self, interval: MotionInterval, first: MotionSample, profile: Profile) -> None:
        """Change the model of the tilt's error, or the belief in it, with the antenna held."""
        state, before = self.state, self.attitude
        self.tilt_monitor.update(state, self.covariance, interval, (first, self.motion), profile)
        if (after := self.attitude) is not before:
            old, new = (each.horizontal(*profile.gnss.antenna_m) for each in (before, after))
            east, north = rotate(state[YAW], old[0] - new[0], old[1] - new[1])
            state[EAST] += east
            state[NORTH] += north

    def anticipate_slip(self, compliance: float, pull_rad: float, pull_variance: float) -> None:
        """Add the changes of compliance and side force that the gyro has shown before the fixes."""
        before = self.state[COMPLIANCE]
        shift, by_pull = self.shift_slip(compliance, pull_rad)
        self.covariance = self.covariance.copy()
        self.covariance[COMPLIANCE, COMPLIANCE] += SHIFT_ERROR_SHARE**2 * abs(shift) * before
        self.covariance[SIDE_FORCE, SIDE_FORCE] += (PULL_ERROR_SHARE * by_pull) ** 2 * pull_variance

    def shift_slip(self, compliance: float, pull_rad: float) -> tuple[float, float]:
        """Add those changes to the state alone.

        Return the change of compliance that was allowed, and the side force for each rad of pull.
        """
        state, before = self.state, self.state[COMPLIANCE]
        compliance = clamp(compliance, -MAX_SHIFT_SHARE * before, MAX_SHIFT_SHARE * before)
        state[COMPLIANCE] = clamp(before + compliance, *COMPLIANCE_RANGE)
        self.lateral_load *= before / state[COMPLIANCE]  # the force jumps; the slip cannot
        by_pull = 1 / max(before, FIRM_COMPLIANCE)
        force = state[SIDE_FORCE] + PULL_SHARE * by_pull * pull_rad
        state[SIDE_FORCE] = clamp(force, *BOUNDS[SIDE_FORCE])
        return compliance, by_pull

    def lever_arm(self, profile: Profile) -> tuple[float, float]:
        """Return the vector from the controlled point to the antenna, east and north."""
        return rotate(self.state[YAW], *self.attitude.horizontal(*profile.gnss.antenna_m))

    @property
    def position_sigma(self) -> float:
        return sqrt(self.covariance.item(EAST, EAST) + self.covariance.item(NORTH, NORTH))

    @property
    def yaw_sigma(self) -> float:
        return sqrt(self.covariance.item(YAW, YAW))

    def sideslip_derivatives(self) -> dict[int, float]:
        """Return the derivatives of the sideslip, by the states on which it depends."""
        compliance = self.state[COMPLIANCE]
        # No slip answers the load's noise, which would therefore teach a compliance of zero.
        change = self.lateral_load - self.swing_load - self.even_load
        load = self.even_load + change**3 / (change**2 + LOAD_NOISE_M_S2**2)
        by_tilt = self.tilt_monitor.weight * compliance * GRAVITY_M_S2
        return {SLIP_BIAS: 1.0, COMPLIANCE: -load, SIDE_FORCE: -compliance, TILT_LEFT: by_tilt}

    def fill_sideslip(self, rows: Array, sideways: tuple[float, float]) -> None:
        """Fill in the derivatives of the sideslip times a vector, in rows for east and north."""
        for index, derivative in self.sideslip_derivatives().items():
            rows[EAST, index] = sideways[0] * derivative
            rows[NORTH, index] = sideways[1] * derivative

    def correct(self, *observations: Observation | None) -> None:
        """Fuse those observations that were made, all at once."""
        blocks, errors, variances = [], [], []
        for each in filter(None, observations):
            blocks.append(each.rows)
            errors += each.errors
            variances += each.variances
        if not blocks:
            return
        rows = np.concatenate(blocks) if len(blocks) > 1 else blocks[0]
        correction, self.covariance = kalman_update(self.covariance, rows, errors, variances)
        change = correction.tolist()
        self.scale_noise += change[SCALE] ** 2 / SCALE_NOISE_LENGTH_M
        change[DRIFT_AHEAD] -= change[SCALE] * self.motion.wheel_speed  # it is from the wheels
        state = self.state = list(map(add, self.state, change))
        for index, (lowest, highest) in BOUNDS.items():
            if not lowest <= state[index] <= highest:
                state[index] = clamp(state[index], lowest, highest)
