"""Merges the gyro, the wheels and the steering sensor into one stream of samples."""

from bisect import bisect_right
from collections.abc import Iterator
from math import cos, exp, inf, sin

from msgspec import Struct, field
from msgspec.structs import replace

from agent.estimation.accelerometer_check import AccelerometerCheck
from agent.estimation.gnss_odometry import GnssOdometry
from agent.estimation.vibration import Vibration, VibrationFilter
from agent.geometry.kinematics import turn_slope
from drivers.readings import GRAVITY_M_S2, Fix, Inertial, Odometry, Reading, SteeringAngle, Vector
from profiles.schema import Profile

STILL_SPEED_M_S = 0.015  # of the smoothed wheel speed
STILL_YAW_RATE_RAD_S = 0.025  # of a skid steer, by its wheels and smoothed likewise
ON_SPOT_M_S = 0.1  # below it, such a rate is a turn on the spot
STILL_TIME_S = 0.4  # below that speed before the body has stopped rocking
SPEED_SMOOTHING_S = 0.1
MAX_BURST_S = 0.2  # over which gyro readings with one time stamp are spread back
GYRO_TIMEOUT_S = 0.15  # after which the steering angle stands in for the gyro
MAX_SAMPLE_GAP_S = 0.5  # a longer gap is integrated as this long
MAX_REST_TILT_RATE_RAD_S = 0.05  # smoothed, of roll and pitch together, for their bias to be learnt
BIAS_SAMPLES = 200  # over which that bias is averaged
RECEIVER_YAW_WALK_PER_S = 0.003  # a rate that is made of headings errs more than a gyro's
YAW_LAG_S = 0.05  # from the wheels' angle to the rate of turn
STEERING_HISTORY_S = 0.8
GYRO_BLEND_TIME_S = 0.2  # over which a gyro's headings correct the steering
ANTENNA_BLEND_TIME_S = 0.8
MIN_PITCH_COSINE = 0.1  # it keeps the yaw rate finite on a machine that stands on end
BOARD_LATENCY_S = 0.03  # a steering board's heading waits for the next command


class HeadingRateEstimator(Struct):
    """A complementary filter that makes a yaw rate of a receiver's or a board's headings.

    Their differences are late, coarse and, from two antennas, noisy. The steering says promptly and
    smoothly how the rate changes; the headings say, over a longer time, by how much it errs.
    """

    angles: list[tuple[float, float, float]] = []  # time, and the front and rear steering angles
    excess: float = 0.0  # rad/s that it turns beyond what it is steered
    time: float = 0.0
    speed: float = 0.0

    def add_steering(self, reading: SteeringAngle, rear: float) -> None:
        self.angles.append((reading.time, reading.angle, rear))
        while reading.time - self.angles[0][0] >= STEERING_HISTORY_S:
            del self.angles[0]

    def steering_at(self, time: float) -> tuple[float, float]:
        """Return the interpolated front and rear angle. Past an end, that end's."""
        angles = self.angles or [(time, 0.0, 0.0)]
        later = bisect_right(angles, (time, inf, inf))
        if not 0 < later < len(angles):
            return angles[-1 if later else 0][1:]
        (began, front, rear), (ended, next_front, next_rear) = angles[later - 1 : later + 1]
        share = (time - began) / (ended - began)
        return front + share * (next_front - front), rear + share * (next_rear - rear)

    def correct(self, reading: Inertial, speed: float, spin: float, profile: Profile) -> Inertial:
        """Return the reading as a gyro would have given it at the instant of its heading.

        `spin` is the wheels' yaw rate in a turn on the spot, of which the steering says nothing.
        """
        with_fix = profile.imu.protocol == "receiver"
        time = reading.time - (profile.gnss.latency_s if with_fix else BOARD_LATENCY_S)
        elapsed = min(max(time - self.time, 0.0), MAX_SAMPLE_GAP_S)

        def steered(ago: float, speed: float) -> float:
            return (
                speed
                * turn_slope(*self.steering_at(time - ago - YAW_LAG_S))
                / profile.body.wheelbase_m
            )

        # A difference of two headings is the rate midway between them.
        error = reading.rates[2] - spin - steered(elapsed / 2, (speed + self.speed) / 2)
        from_antennas = with_fix and profile.gnss.baseline_m
        blend_time = ANTENNA_BLEND_TIME_S if from_antennas else GYRO_BLEND_TIME_S
        self.excess += (1 - exp(-elapsed / blend_time)) * (error - self.excess)
        self.time, self.speed = time, speed
        yaw_rate = steered(0.0, speed) + spin + self.excess
        return replace(reading, time=time, rates=(*reading.rates[:2], yaw_rate))


class MotionSample(Struct, frozen=True):
    time: float = 0.0
    wheel_speed: float = 0.0  # as reported; exactly zero when still
    steering: float = 0.0
    rates: Vector = (0.0, 0.0, 0.0)
    roll: float = 0.0
    pitch: float = 0.0
    still: bool = False
    has_gyro: bool = False
    has_tilt: bool = False  # false until the IMU has given one
    # Ahead and left: the specific force, less gravity as the IMU's own tilt has it.
    linear_acceleration: tuple[float, float] | None = None
    vibration: Vibration = Vibration()
    on_spot: bool = False  # a skid steer turns so
    rear_steering: float = 0.0  # as reported
    rear_wheels: float = 0.0  # their true angle, along which `wheel_speed` is

    def yaw_rate(self, bias: float) -> float:
        """Return the rate about the vertical, which on a slope is not the body's own axis."""
        yaw_rate = self.rates[1] * sin(self.roll) + (self.rates[2] - bias) * cos(self.roll)
        level = cos(self.pitch)
        return yaw_rate / (level if level > MIN_PITCH_COSINE else MIN_PITCH_COSINE)

    @property
    def shake(self) -> float:
        """Return the part of the yaw rate that is vibration."""
        return self.rates[2] - self.vibration.calm_rates[2]

    def horizontal(self, x: float, y: float, z: float) -> tuple[float, float]:
        """Return a body vector's horizontal parts, ahead and left."""
        up = y * sin(self.roll) + z * cos(self.roll)
        return x * cos(self.pitch) + up * sin(self.pitch), y * cos(self.roll) - z * sin(self.roll)

    @property
    def slope_load(self) -> float:
        """Return the leftward specific force with which the tyres hold the body on a side slope."""
        return GRAVITY_M_S2 * sin(self.roll) * cos(self.pitch)


class SensorSync(Struct):
    latest: MotionSample = field(default_factory=MotionSample)
    wheels: Odometry | None = None
    smooth_speed: float = 0.0
    moved_at: float = -STILL_TIME_S
    steering: float = 0.0
    rear_steering: float = 0.0
    wheel_yaw_rate: float = 0.0  # of a skid steer, smoothed
    steering_at: float = 0.0
    gyro_at: float | None = None
    # Of the roll and pitch rates, which leak into the yaw rate on a slope. Learnt at rest.
    level_bias: tuple[float, float] = (0.0, 0.0)
    rest_samples: int = 0
    vibration: VibrationFilter = field(default_factory=VibrationFilter)
    accelerometer: AccelerometerCheck = field(default_factory=AccelerometerCheck)
    gnss_odometry: GnssOdometry = field(default_factory=GnssOdometry)  # where there are no wheels
    # Where the IMU gives headings.
    heading_rate: HeadingRateEstimator = field(default_factory=HeadingRateEstimator)

    @property
    def on_spot(self) -> bool:
        turning = abs(self.wheel_yaw_rate) > STILL_YAW_RATE_RAD_S
        return turning and abs(self.smooth_speed) < ON_SPOT_M_S

    def merge(self, readings: tuple[Reading, ...], profile: Profile) -> list[MotionSample]:
        """Return one sample for each gyro reading; without those, for each odometry reading."""
        samples, from_headings = [], profile.imu.gives_headings
        stamps: dict[float, int] = {}  # how many gyro readings have each
        for reading in readings:
            if isinstance(reading, Inertial):
                stamps[reading.time] = stamps.get(reading.time, 0) + 1
        for reading in readings if profile.has_odometry else self._with_odometry(readings, profile):
            if isinstance(reading, SteeringAngle):
                self._record_steering(reading, from_headings)
            elif isinstance(reading, Inertial):
                self.gyro_at = reading.time
                if from_headings:
                    speed = self.wheels.speed if self.wheels else 0.0
                    spin = self.wheel_yaw_rate if self.on_spot else 0.0
                    reading = self.heading_rate.correct(reading, speed, spin, profile)
                elif (left := stamps[reading.time]) > 1:
                    stamps[reading.time] -= 1
                    reading = self._spread(reading, left)
                samples.append(self._sample(reading, profile, has_gyro=True))
            elif isinstance(reading, Odometry):
                self._record_odometry(reading)
                if self.gyro_at is None or reading.time - self.gyro_at > GYRO_TIMEOUT_S:
                    yaw_rate = (
                        reading.speed
                        * turn_slope(self.steering, self.rear_steering)
                        / profile.body.wheelbase_m
                    )
                    guess = Inertial(
                        reading.time, (0.0, 0.0, self.wheel_yaw_rate if self.on_spot else yaw_rate)
                    )
                    samples.append(self._sample(guess, profile, has_gyro=False))
        return samples

    def _with_odometry(self, readings: tuple[Reading, ...], profile: Profile) -> Iterator[Reading]:
        """Yield the readings as they are merged, with the speed of each fix in its place."""
        for reading in readings:
            if isinstance(reading, Fix):
                last = self.latest
                yaw_rate = last.yaw_rate(0.0) * last.has_gyro
                odometry = self.gnss_odometry.odometry(reading, yaw_rate, last.steering, profile)
                reading = odometry or reading
            yield reading

    def _spread(self, reading: Inertial, left: int) -> Inertial:
        """Date one of a burst back, or only the first of them would be integrated."""
        since = min(max(self.latest.time, reading.time - MAX_BURST_S), reading.time)
        return replace(reading, time=since + (reading.time - since) / left)

    def _record_steering(self, reading: SteeringAngle, from_headings: bool) -> None:
        self.steering = reading.angle
        if reading.yaw_rate is not None:
            share = 1 - exp(-max(reading.time - self.steering_at, 0.0) / SPEED_SMOOTHING_S)
            self.wheel_yaw_rate += share * (reading.yaw_rate - self.wheel_yaw_rate)
            self.steering_at = reading.time
            self.moved_at = reading.time if self.on_spot else self.moved_at
        if reading.rear is not None:
            self.rear_steering = reading.rear
        if from_headings:
            self.heading_rate.add_steering(reading, self.rear_steering)

    def _record_odometry(self, reading: Odometry) -> None:
        elapsed = max(reading.time - self.wheels.time, 0.0) if self.wheels else 1.0
        share = 1 - exp(-elapsed / SPEED_SMOOTHING_S)
        self.smooth_speed += share * (reading.speed - self.smooth_speed)
        if abs(self.smooth_speed) > STILL_SPEED_M_S:
            self.moved_at = reading.time
        self.wheels = reading

    def _sample(self, reading: Inertial, profile: Profile, has_gyro: bool) -> MotionSample:
        wheels, history = self.wheels, self.heading_rate
        if wheels and reading.time - wheels.time > profile.safety.sensor_timeout_s:
            wheels = None  # or their last speed would be dead-reckoned on for ever
        if reading.time - self.steering_at > profile.safety.sensor_timeout_s:
            self.wheel_yaw_rate = 0.0  # likewise
        still = wheels is not None and reading.time - self.moved_at > STILL_TIME_S
        (rolling, pitching, yawing), (about_x, about_y) = reading.rates, self.level_bias
        rolling, pitching = rolling - about_x, pitching - about_y
        rates = rolling, pitching, yawing
        if has_gyro and not profile.imu.gives_headings:
            vibration = self.vibration.update(reading.time, rates, reading.acceleration)
        else:  # differences of headings, or the steering's rate of turn, hold no vibration
            vibration = Vibration(rates, rates, walk=RECEIVER_YAW_WALK_PER_S * has_gyro)
        smooth = vibration.smooth_rates
        if still and has_gyro and abs(smooth[0]) + abs(smooth[1]) < MAX_REST_TILT_RATE_RAD_S:
            self.rest_samples = count = min(self.rest_samples + 1, BIAS_SAMPLES)
            self.level_bias = about_x + rolling / count, about_y + pitching / count
        roll, pitch = reading.tilt or (self.latest.roll, self.latest.pitch)
        angles = self.steering, self.rear_steering
        front, rear = history.steering_at(reading.time) if history.angles else angles
        self.latest = MotionSample(
            time=self.latest.time if self.latest.time > reading.time else reading.time,
            wheel_speed=0.0 if still or wheels is None else wheels.speed,
            steering=front,
            rates=rates,
            roll=roll,
            pitch=pitch,
            still=still,
            on_spot=self.on_spot,
            has_gyro=has_gyro,
            has_tilt=self.latest.has_tilt or reading.tilt is not None,
            linear_acceleration=self.accelerometer.linear_acceleration(reading, still),
            vibration=vibration,
            rear_steering=rear,
        )
        return self.latest
