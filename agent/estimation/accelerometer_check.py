"""Takes gravity out of the accelerometer's readings, and withholds those that cannot be true."""

from math import cos, exp, sin

from msgspec import Struct

from drivers.readings import GRAVITY_M_S2, Inertial

VERTICAL_SMOOTHING_S = 0.5
MAX_VERTICAL_ERROR_M_S2 = 2.5  # smoothed; beyond it the sensor is upside down, dead or misscaled
MAX_REPEAT_S = 0.25  # of one value on the move; beyond it the axis is frozen or clipped


class AccelerometerCheck(Struct):
    time: float | None = None
    vertical_error: float = 0.0
    last: tuple[float, float] = (0.0, 0.0)
    repeated_s: tuple[float, float] = (0.0, 0.0)

    def linear_acceleration(self, reading: Inertial, still: bool) -> tuple[float, float] | None:
        """Return the specific force ahead and left, less gravity as the IMU's own tilt has it."""
        if reading.tilt is None or reading.acceleration is None:
            return None
        (roll, pitch), (ahead, left, up) = reading.tilt, reading.acceleration
        x, y, z = -sin(pitch), sin(roll) * cos(pitch), cos(roll) * cos(pitch)
        elapsed = 0.0 if self.time is None or reading.time < self.time else reading.time - self.time
        share = 1.0 if self.time is None else 1 - exp(-elapsed / VERTICAL_SMOOTHING_S)
        error = ahead * x + left * y + up * z - GRAVITY_M_S2
        self.vertical_error += share * (error - self.vertical_error)
        moved_s = 0.0 if still else elapsed  # a coarse sensor repeats itself at rest
        self.repeated_s = (
            self.repeated_s[0] + moved_s if ahead == self.last[0] else 0.0,
            self.repeated_s[1] + moved_s if left == self.last[1] else 0.0,
        )
        self.time, self.last = reading.time, (ahead, left)
        frozen = self.repeated_s[0] > MAX_REPEAT_S or self.repeated_s[1] > MAX_REPEAT_S
        if frozen or abs(self.vertical_error) > MAX_VERTICAL_ERROR_M_S2:
            return None
        return ahead - GRAVITY_M_S2 * x, left - GRAVITY_M_S2 * y
