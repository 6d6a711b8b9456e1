"""Plausibility checks: sensors that do send, against each other and against the commands."""

from math import cos, degrees, hypot, sin

from msgspec import Struct, field
from msgspec.structs import replace

from agent.control.standstill import MOVING_M_S
from agent.estimation.ekf_states import SCALE
from agent.estimation.estimate import Estimate
from agent.estimation.estimator import Estimator
from agent.estimation.localizer import Localizer
from agent.geometry.arrays import clamp
from agent.geometry.kinematics import turn_slope
from agent.pilot.safety.faults import ActiveFaults
from agent.pilot.safety.limiter import Limiter
from agent.pilot.safety.rear_sign_check import RearSignCheck
from agent.schema.tick import PERIOD_S
from drivers.readings import GRAVITY_M_S2, Inertial
from profiles.schema import Drive, Profile

# A stuck gyro
GYRO_STUCK_S = 0.45  # of one repeated rate of turn while moving
TURNING_RAD_S = 0.03  # a rate of turn that counts as moving
MAX_RATE_ERROR_RAD_S = 0.15  # of a repeated rate, from the one that the steering gives
MAX_BARE_RATE_ERROR_RAD_S = 0.1  # the same in an IMU with no accelerometer
MIN_TURN_SHARE = 0.5  # of the wheels' rate, that a turn on the spot makes good

# Wrong odometry
REVERSED_M_S, REVERSED_S = 0.08, 0.15  # wheels and command are opposed above this, for this long
STALL_SHARE, STALL_MARGIN_M_S = 0.4, 0.05  # wheels are stalled below this share, less the margin
ODOMETRY_MARGIN_M_S, ODOMETRY_SHARE = 0.2, 0.3  # by which wheels and receiver may differ
MAX_SWAY_M_S = 0.5  # added to that for the swing of the antenna
MAX_FIX_AGE_S = 0.3  # a fix at 5 Hz, with its jitter
DISAGREEMENT_S, OUTVOTED_S = 0.55, 0.05  # that it must last with one witness, and with two

# Rolling back on a hill before the drive bites
MAX_BITE_S = 0.6  # from then on it must be slowing
MAX_ROLL_BACK_M = 0.75
ROLL_BACK_LEAD_S = 0.3  # that it may have rolled before wheels and command count as opposed
GRADE_FACTOR = 1.3  # on the measured grade

# A runaway
SLUGGISH_LAG_FACTOR = 2.5  # on the drive's lag, for the slowest drive that is still sound
RUNAWAY_FACTOR, RUNAWAY_MARGIN_M_S, RUNAWAY_S = 1.25, 0.15, 0.65  # above that drive, this long
RUNAWAY_MARGIN_RAD_S = 0.15

# Steering that does not follow
MAX_STEERING_ERROR_RAD = 0.06  # beyond what the slowest and the quickest steering would do
STEERING_ERROR_S = 0.25  # that it must last
CATCHING_UP_RAD, RUNNING_OFF_RAD = -0.015, 0.03  # growth of that error in one tick


def _opposed(speed: float, expected: float) -> bool:
    return speed * expected < 0 and min(abs(speed), abs(expected)) > REVERSED_M_S


class PlausibilityMonitor(Struct):
    since: dict[str, float] = {}  # when each lasting condition began
    inertial: Inertial | None = None
    rates_changed_at: float = 0.0
    reading_changed_at: float = 0.0
    imu_stuck: bool = False
    steering_errors: dict[str, float] = {}  # at the last tick, by the fault that they would be
    coasting: float = 0.0  # the most that a sluggish drive would still be doing
    spinning: float = 0.0  # likewise, on the spot
    opposed_m: float = 0.0  # that the wheels have turned against the command
    opposed_speed: float = 0.0  # at which they did at the last tick
    rear_sign: RearSignCheck = field(default_factory=RearSignCheck)

    def receive(self, reading: Inertial) -> None:
        last, self.inertial = self.inertial, reading
        if last is None or last.rates != reading.rates:
            self.rates_changed_at, self.imu_stuck = reading.time, False
            self.reading_changed_at = reading.time
        elif replace(last, time=reading.time) != reading:
            self.reading_changed_at = reading.time

    def check(
        self,
        now: float,
        estimator: Estimator,
        estimate: Estimate,
        limiter: Limiter,
        profile: Profile,
    ) -> ActiveFaults:
        """Return the faults of gyro, drive and steering. Wrong odometry hides a runaway."""
        drive, speed, expected = profile.drive, estimate.speed, limiter.expected_speed
        odometry = self._check_odometry(now, estimator.localizer, speed, expected, profile)
        odometry = self._check_direction(now, estimate, expected) or odometry
        odometry = odometry if profile.has_odometry else {}
        runaway = {} if drive.by_person else self._check_runaway(now, abs(speed), limiter, drive)
        runaway = runaway or self._check_spin(now, estimate, limiter, profile)
        error = estimator.steering_lag.model_error
        steering = self._check_steering("steering_not_following", now, error, abs(speed))
        if estimator.rear_axle:
            error = estimator.rear_axle.lag.model_error
            steering |= self._check_steering("rear_steering_not_following", now, error, abs(speed))
            live = now - self.rates_changed_at < 1.5 * PERIOD_S  # a stuck gyro is no witness
            if self.rear_sign.is_reversed(estimator, profile) and live:
                steering["rear_steering_not_following"] = "by the gyro, its sign is reversed"
        return self._check_gyro(now, estimate, profile) | (odometry or runaway) | steering

    def _lasts(self, name: str, holds: bool, now: float, seconds: float) -> bool:
        """Debounce a condition: return whether it has held without a break for this long."""
        if not holds:
            self.since.pop(name, None)
            return False
        return now - self.since.setdefault(name, now) >= seconds

    def _check_gyro(self, now: float, estimate: Estimate, profile: Profile) -> ActiveFaults:
        """Find a gyro that repeats one reading while the machine moves.

        A coarse gyro repeats itself at rest, and on a smooth straight its rates may.
        """
        if self.inertial is None or now - self.inertial.time > profile.safety.sensor_timeout_s:
            return {}
        yaw_rate, before = self.inertial.rates[2], now - 1.5 * PERIOD_S
        steered_rate = (
            estimate.speed
            * turn_slope(estimate.steering, estimate.rear_steering)
            / profile.body.wheelbase_m
        )
        moving = abs(estimate.speed) > MOVING_M_S or abs(yaw_rate) > TURNING_RAD_S
        if estimate.turning_on_spot:  # the tyres scrub, so any rate down to a share will do
            low, high = sorted((MIN_TURN_SHARE * estimate.wheel_yaw_rate, estimate.wheel_yaw_rate))
            steered_rate, moving = clamp(yaw_rate, low, high), True
        # Without an accelerometer's noise, a whole reading may repeat as well.
        bare = profile.imu.protocol == "one-axis" or profile.imu.gives_headings
        max_error = MAX_BARE_RATE_ERROR_RAD_S if bare else MAX_RATE_ERROR_RAD_S
        frozen = self.reading_changed_at < before and not bare
        wrong = self.rates_changed_at < before and abs(yaw_rate - steered_rate) > max_error
        stuck = (frozen or wrong) and moving
        self.imu_stuck |= self._lasts("imu", stuck, now, GYRO_STUCK_S - PERIOD_S)
        return {"imu_stuck": ""} if self.imu_stuck else {}

    def _check_direction(self, now: float, estimate: Estimate, expected: float) -> ActiveFaults:
        """Find wheels that turn against the command, unless the machine is rolling back.

        That is no faster than gravity makes it, and ends soon; a reversed wire goes on and on.
        """
        speed, opposed = abs(estimate.speed), _opposed(estimate.speed, expected)
        slowing, self.opposed_speed = speed < self.opposed_speed, speed * opposed
        self.opposed_m = (self.opposed_m + speed * PERIOD_S) * opposed
        if not self._lasts("reversed", opposed, now, REVERSED_S):
            return {}
        elapsed = now - self.since["reversed"]
        downhill = GRAVITY_M_S2 * sin(estimate.pitch if estimate.speed > 0 else -estimate.pitch)
        rolling_back = (
            speed < GRADE_FACTOR * downhill * (elapsed + ROLL_BACK_LEAD_S)
            and (slowing or elapsed < MAX_BITE_S)
            and self.opposed_m < MAX_ROLL_BACK_M
        )
        return {} if rolling_back else {"wheels_reversed": ""}

    def _check_odometry(
        self, now: float, localizer: Localizer, speed: float, expected: float, profile: Profile
    ) -> ActiveFaults:
        """Compare the wheel speed with the command, and with the receiver's while there is one."""
        opposed = _opposed(speed, expected)
        stalled = abs(speed) < STALL_SHARE * abs(expected) - STALL_MARGIN_M_S
        if localizer.ground_speed is not None and now - localizer.received_at < MAX_FIX_AGE_S:
            motion = localizer.ekf.motion  # as it was when the fix was measured
            wheels = abs(localizer.ekf.state[SCALE] * motion.wheel_speed) * cos(motion.pitch)
            other, source = localizer.ground_speed, "by the receiver"
            sway = hypot(*motion.rates) * hypot(*profile.gnss.antenna_m)
            tolerance = ODOMETRY_MARGIN_M_S + ODOMETRY_SHARE * min(other, wheels)
            differs = abs(other - wheels) > tolerance + min(sway, MAX_SWAY_M_S)
        else:
            # Dead reckoning rests on the wheels, and only the command is left to check them.
            wheels, other, source = abs(speed), abs(expected), "commanded"
            differs = now - localizer.received_at >= MAX_FIX_AGE_S and stalled
        lasting = self._lasts("wheels", differs, now, DISAGREEMENT_S)
        # A dead encoder makes the speed law race, so two witnesses against it are enough.
        outvoted = self._lasts("outvoted", differs and stalled and other > wheels, now, OUTVOTED_S)
        # Wrong wheels soon look like a jump of the position: name them before that is named.
        if (lasting or outvoted or (differs and localizer.rejected > 1)) and not opposed:
            return {"odometry_wrong": f"{wheels:.1f} m/s against {other:.1f} {source}"}
        return {}

    def _check_runaway(
        self, now: float, speed: float, limiter: Limiter, drive: Drive
    ) -> ActiveFaults:
        """Find a machine that is faster than even a sluggish drive with weak brakes would be."""
        lag = SLUGGISH_LAG_FACTOR * drive.lag_s
        slowing = min(drive.max_braking_m_s2 / 2, self.coasting / lag)
        self.coasting = max(self.coasting - slowing * PERIOD_S, abs(limiter.expected_speed))
        if not limiter.last_command.engaged:
            self.coasting = speed
        too_fast = speed > RUNAWAY_FACTOR * self.coasting + RUNAWAY_MARGIN_M_S
        lasting = self._lasts("runaway", too_fast, now, RUNAWAY_S)
        return {"runaway": f"{speed:.1f} m/s"} if lasting else {}

    def _check_spin(
        self, now: float, estimate: Estimate, limiter: Limiter, profile: Profile
    ) -> ActiveFaults:
        """Find a skid steer that turns on the spot faster than a sluggish drive would."""
        kept = 1 - PERIOD_S / max(SLUGGISH_LAG_FACTOR * profile.steering.lag_s, PERIOD_S)
        rate = abs(estimate.wheel_yaw_rate)
        self.spinning = max(kept * self.spinning, abs(limiter.expected_yaw_rate))
        if not (limiter.last_command.engaged and estimate.turning_on_spot):
            self.spinning = rate
        too_fast = rate > RUNAWAY_FACTOR * self.spinning + RUNAWAY_MARGIN_RAD_S
        lasting = self._lasts("spin", too_fast, now, RUNAWAY_S)
        return {"runaway": f"{degrees(rate):.0f}°/s on the spot"} if lasting else {}

    def _check_steering(self, fault: str, now: float, error: float, speed: float) -> ActiveFaults:
        """Find steering that stays away from its commands; sooner if it is running off.

        Wheels that are catching up, as on a base that does not steer at rest, are following.
        """
        growth, self.steering_errors[fault] = error - self.steering_errors.get(fault, 0.0), error
        astray = error > MAX_STEERING_ERROR_RAD and speed > MOVING_M_S and growth > CATCHING_UP_RAD
        running_off = astray and error > 2 * MAX_STEERING_ERROR_RAD and growth > RUNNING_OFF_RAD
        lasting = self._lasts(fault, astray, now, STEERING_ERROR_S)
        if lasting or (running_off and now > self.since[fault]):
            return {fault: f"{degrees(error):.0f}° off"}
        return {}
