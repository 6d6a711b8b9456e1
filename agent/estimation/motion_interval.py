"""Sums of the motion over the samples of one prediction of the pose EKF."""

from msgspec import Struct

from agent.estimation.sensor_sync import MotionSample
from drivers.readings import Vector


class MotionStep(Struct, frozen=True):
    """The motion from one sample to the next. Complex numbers are ahead + j left."""

    seconds: float
    metres: float
    turned: float  # rad
    gained: complex  # m/s: the integral of the acceleration, in the body's turning axes
    resting: bool = False  # the heading is held


class MotionInterval(Struct):
    seconds: float = 0.0
    metres: float = 0.0
    turned: float = 0.0
    gained: complex = 0j
    turning_seconds: float = 0.0  # in which the heading was not held
    blind_metres: float = 0.0  # without a gyro
    blind_turned: float = 0.0  # likewise, on the spot
    felt_seconds: float = 0.0  # with an accelerometer
    unfelt: complex = 0j  # m/s: the part of `gained` that the IMU took for gravity in those
    rest_samples: int = 0
    rest_rates: float = 0.0
    rotated: Vector = (0.0, 0.0, 0.0)  # the integral of the gyro's rates

    def add(self, sample: MotionSample, step: MotionStep, use_force: bool) -> None:
        (x, y, z), (p, q, r), seconds = self.rotated, sample.rates, step.seconds
        self.rotated = x + p * seconds, y + q * seconds, z + r * seconds
        self.seconds += step.seconds
        self.metres += step.metres
        self.turned += step.turned
        self.gained += step.gained
        if not sample.has_gyro:
            self.blind_metres += step.metres
            self.blind_turned += abs(step.turned) * sample.on_spot
        if not step.resting:
            self.turning_seconds += step.seconds
        elif sample.has_gyro and step.seconds > 0:
            self.rest_rates += sample.rates[2]
            self.rest_samples += 1
        if use_force and sample.linear_acceleration is not None:
            self.unfelt += step.gained - step.seconds * complex(*sample.linear_acceleration)
            self.felt_seconds += step.seconds

    @property
    def whole(self) -> MotionStep:
        return MotionStep(self.seconds, self.metres, self.turned, self.gained)
