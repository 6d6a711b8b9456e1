"""Merges the gyrometer, the wheels and the steering sensor into one stream of samples."""

from math import cos, exp, sin, tan

from msgspec import Struct, field

from agent.estimation.ground_speed import GroundSpeed
from agent.estimation.late_gyro import LateGyro
from drivers.readings import Fix, Inertial, Odometry, Reading, SteeringAngle, Vector
from profiles.schema import Profile

GRAVITY = 9.81
STILL_SPEED = 0.015  # m/s, of the smoothed wheel speed
STILL_TIME = 0.4  # s below that speed before the body has stopped rocking
GYRO_SILENCE = 0.15  # s after which the steering angle stands in for the gyrometer


class Motion(Struct, frozen=True):
    time: float = 0.0
    wheel_speed: float = 0.0  # as reported; exactly zero when still
    steering: float = 0.0
    rates: Vector = (0.0, 0.0, 0.0)
    roll: float = 0.0
    pitch: float = 0.0
    still: bool = False
    has_gyro: bool = False

    def yaw_rate(self, bias: float) -> float:
        """About the vertical, which on a slope is not the body's own axis."""
        turning = self.rates[1] * sin(self.roll) + (self.rates[2] - bias) * cos(self.roll)
        return turning / max(cos(self.pitch), 0.1)

    @property
    def slope_load(self) -> float:
        """The leftward specific force with which the tyres hold the body on a side slope."""
        return GRAVITY * sin(self.roll) * cos(self.pitch)


class MotionMerger(Struct):
    latest: Motion = field(default_factory=Motion)
    wheels: Odometry | None = None
    smooth_speed: float = 0.0
    moved_at: float = -STILL_TIME
    steering: float = 0.0
    gyro_at: float | None = None
    # Of the roll and pitch rates, which leak into the yaw rate on a slope. Learnt at rest.
    level_bias: tuple[float, float] = (0.0, 0.0)
    rest_samples: int = 0
    ground_speed: GroundSpeed = field(default_factory=GroundSpeed)  # where there are no wheels
    late_gyro: LateGyro = field(default_factory=LateGyro)  # where the receiver is the IMU

    def merge(self, readings: tuple[Reading, ...], profile: Profile) -> list[Motion]:
        """One sample for each gyrometer reading; without those, for each of the wheels."""
        samples, late = [], profile.imu.protocol == "receiver"
        for reading in readings:
            if isinstance(reading, Fix) and not profile.has_odometry:
                last = self.latest
                turning = last.yaw_rate(0.0) * last.has_gyro
                reading = (
                    self.ground_speed.odometry(reading, turning, last.steering, profile) or reading
                )
            if isinstance(reading, SteeringAngle):
                self.steering = reading.angle
                if late:
                    self.late_gyro.hear(reading)
            elif isinstance(reading, Inertial):
                self.gyro_at = reading.time
                if late:
                    speed = self.wheels.speed if self.wheels else 0.0
                    reading = self.late_gyro.mend(reading, speed, profile)
                samples.append(self._sample(reading, profile, has_gyro=True))
            elif isinstance(reading, Odometry):
                self._note_wheels(reading)
                if self.gyro_at is None or reading.time - self.gyro_at > GYRO_SILENCE:
                    turning = reading.speed * tan(self.steering) / profile.body.wheelbase_m
                    guess = Inertial(reading.time, (0.0, 0.0, turning))
                    samples.append(self._sample(guess, profile, has_gyro=False))
        return samples

    def _note_wheels(self, reading: Odometry) -> None:
        elapsed = max(reading.time - self.wheels.time, 0.0) if self.wheels else 1.0
        self.smooth_speed += (1 - exp(-elapsed / 0.1)) * (reading.speed - self.smooth_speed)
        if abs(self.smooth_speed) > STILL_SPEED:
            self.moved_at = reading.time
        self.wheels = reading

    def _sample(self, reading: Inertial, profile: Profile, has_gyro: bool) -> Motion:
        wheels, late = self.wheels, self.late_gyro
        if wheels and reading.time - wheels.time > profile.safety.sensor_timeout_s:
            wheels = None  # or their last speed would be reckoned on for ever
        still = wheels is not None and reading.time - self.moved_at > STILL_TIME
        rolling, pitching = (reading.rates[axis] - self.level_bias[axis] for axis in (0, 1))
        if still and has_gyro and abs(rolling) + abs(pitching) < 0.05:
            self.rest_samples = min(self.rest_samples + 1, 200)
            self.level_bias = (
                self.level_bias[0] + rolling / self.rest_samples,
                self.level_bias[1] + pitching / self.rest_samples,
            )
        roll, pitch = reading.tilt or (self.latest.roll, self.latest.pitch)
        self.latest = Motion(
            time=max(reading.time, self.latest.time),
            wheel_speed=0.0 if still or wheels is None else wheels.speed,
            steering=late.steering_at(reading.time) if late.angles else self.steering,
            rates=(rolling, pitching, reading.rates[2]),
            roll=roll,
            pitch=pitch,
            still=still,
            has_gyro=has_gyro,
        )
        return self.latest
