"""Smooths the hitch angle with the trailer's kinematics, and learns how the trailer slides."""

from math import exp

from msgspec import Struct

from agent.estimation.period import PERIOD
from agent.geometry.arrays import clamp
from agent.geometry.towing import swing
from profiles.schema import Trailer

SLIDE_LENGTH = 3.0  # m over which the trailer's own sideslip is learnt
LARGEST_SLIDE = 0.12


class HitchFilter(Struct):
    angle: float = 0.0
    rate: float = 0.0
    slide: float = 0.0  # of the trailer's axle to its left, for each metre rolled either way
    reading: float | None = None
    unexplained: float = 0.0  # swing that the sensor has not shown, over the last few metres
    frozen_swing: float = 0.0  # what the angle should have done since the reading last changed

    def update(
        self, readings: list[float], speed: float, slide: float, yaw_rate: float, trailer: Trailer
    ) -> None:
        run, turn = speed * PERIOD, yaw_rate * PERIOD if speed else 0.0

        def step(angle: float) -> float:
            own = abs(run) * self.slide / trailer.length_m
            return swing(angle, run, abs(run) * slide, turn, trailer) - own

        change = step(self.angle)
        self.angle, self.rate = self.angle + change, change / PERIOD
        if not readings:
            return
        mean = sum(readings) / len(readings) + change / 2
        if self.reading is None or (not speed and abs(mean - self.angle) > 0.05):  # moved by hand
            self.angle, self.reading, self.frozen_swing = mean, readings[-1], 0.0
            return
        frozen = all(reading == self.reading for reading in readings)
        self.frozen_swing += step(mean + self.frozen_swing) if frozen else -self.frozen_swing
        self.reading, correction = readings[-1], 0.4 * (mean - self.angle)
        self.angle += correction
        if abs(speed) > 0.05:
            learnt = self.slide - correction * trailer.length_m / SLIDE_LENGTH
            self.slide = clamp(learnt, -LARGEST_SLIDE, LARGEST_SLIDE)
            self.unexplained = self.unexplained * exp(-abs(run) / 2.0) - correction
        else:
            self.unexplained *= 0.95
