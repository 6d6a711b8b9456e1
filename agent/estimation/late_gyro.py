"""Makes a gyrometer of the headings that come with the fixes.

Their differences are late, coarse and, from two antennas, noisy. The steering says promptly and
smoothly how the rate of turn changes; the headings say, over a longer time, by how much it errs.
"""

from math import exp, tan

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from drivers.readings import Inertial, SteeringAngle
from profiles.schema import Profile

YAW_LAG = 0.05  # s from the wheels' angle to the rate of turn
MEMORY = 0.8  # s of steering angles
TRUST_TIME = 0.2  # s over which a gyro's headings correct the steering
TRUST_TIME_OF_ANTENNAS = 0.8


class LateGyro(Struct):
    angles: list[tuple[float, float]] = []  # time and steering angle
    excess: float = 0.0  # rad/s that it turns beyond what it is steered
    time: float = 0.0
    speed: float = 0.0

    def hear(self, reading: SteeringAngle) -> None:
        recent = (each for each in self.angles if reading.time - each[0] < MEMORY)
        self.angles = [*recent, (reading.time, reading.angle)]

    def steering_at(self, time: float) -> float:
        times, angles = np.array(self.angles or [(time, 0.0)]).T
        return float(np.interp(time, times, angles))

    def mend(self, reading: Inertial, speed: float, profile: Profile) -> Inertial:
        """As it would have been at the instant of its fix."""
        time = reading.time - profile.gnss.latency_s
        elapsed = min(max(time - self.time, 0.0), 0.5)

        def steered(ago: float, speed: float) -> float:
            return speed * tan(self.steering_at(time - ago - YAW_LAG)) / profile.body.wheelbase_m

        # A difference of two headings is the rate midway between them.
        error = reading.rates[2] - steered(elapsed / 2, (speed + self.speed) / 2)
        trust_time = TRUST_TIME_OF_ANTENNAS if profile.gnss.baseline_m else TRUST_TIME
        self.excess += (1 - exp(-elapsed / trust_time)) * (error - self.excess)
        self.time, self.speed = time, speed
        turning = steered(0.0, speed) + self.excess
        return replace(reading, time=time, rates=(*reading.rates[:2], turning))
