"""Readings of a made-up motion, fed to the filters with no simulator."""

from math import radians, sin, tau
from random import Random

from agent.estimation.pose_ekf import PoseEkf
from agent.estimation.sensor_sync import SensorSync
from drivers.readings import GRAVITY_M_S2, Inertial, Odometry

BIAS_RAD_S = 0.003


def tone(deg_s, hertz):
    return lambda time: radians(deg_s) * sin(tau * hertz * time)


def nothing(time):
    return 0.0


class Bench:
    """A machine on level ground. Its motions are functions of time."""

    def __init__(self, profile, rate_hz=50, accelerometer=True):
        self.profile, self.rate_hz, self.accelerometer = profile, rate_hz, accelerometer
        self.sensors, self.ekf = SensorSync(), PoseEkf.start(profile)
        self.random, self.count = Random(1), 0

    def samples(self, speed=0.0, turning=nothing, shake=nothing):
        """Return a tenth of a second of samples."""
        readings, gauss = [], self.random.gauss
        for _ in range(self.rate_hz // 10):
            self.count += 1
            time = self.count / self.rate_hz
            rates = shake(time), shake(time), gauss(turning(time) + shake(time) + BIAS_RAD_S, 0.002)
            force = gauss(0, 0.05), gauss(speed * turning(time), 0.05), GRAVITY_M_S2
            tilt = gauss(0, 0.001), gauss(0, 0.001)
            inertial = Inertial(time, rates, tilt, force if self.accelerometer else None)
            readings += [Odometry(time, speed), inertial]
        return self.sensors.merge(tuple(readings), self.profile)

    def run_for(self, seconds, **motions):
        for _ in range(round(10 * seconds)):
            self.ekf.predict(self.samples(**motions), self.profile)
        return self.ekf
