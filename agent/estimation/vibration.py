"""Separates an engine's vibration from the body's motion, in the IMU's samples."""

from math import exp, inf, sqrt

from msgspec import Struct, field

from agent.geometry.arrays import clamp
from drivers.readings import Vector

BLOCK_S = 0.1  # a mean over this long leaves little of a shake, and is only half as late
SMOOTHING_S = 0.2  # of the blocks' means, for judging rest
LEVEL_SAMPLES = 50  # over which the period and the sizes are averaged
MAX_SAMPLE_PERIOD_S = 0.1
QUIET_RAD_S = 0.01  # with this much noise, a sample is trusted as much as the block's mean
MIN_SAMPLES = 5  # before a level is believed
UNKNOWN_RAD_S, UNKNOWN_M_S2 = 0.1, 1.0  # which stand for it until then
_THIRD_DIFFERENCE_GAIN = 20  # on the variance of white noise


class NoiseLevel(Struct):
    """Measures the noise of a series by its third differences, in which smooth motion is lost."""

    recent: tuple[float, ...] = ()
    variance: float = 0.0
    count: int = 0

    def add(self, value: float) -> None:
        if len(self.recent) < 3:
            self.recent += (value,)
            return
        first, second, third = self.recent
        difference = value - 3 * third + 3 * second - first
        self.count += self.count < LEVEL_SAMPLES
        self.variance += (difference**2 / _THIRD_DIFFERENCE_GAIN - self.variance) / self.count
        self.recent = second, third, value


class ChannelNoise(Struct):
    """The noise of one channel, sample by sample and block by block."""

    of_samples: NoiseLevel = field(default_factory=NoiseLevel)
    of_blocks: NoiseLevel = field(default_factory=NoiseLevel)
    total: float = 0.0
    count: int = 0

    def add(self, value: float, block_size: int) -> None:
        self.of_samples.add(value)
        self.total, self.count = self.total + value, self.count + 1
        if self.count >= block_size:
            self.of_blocks.add(self.total / self.count)
            self.total, self.count = 0.0, 0

    def white_rms(self, block_size: int, unknown: float) -> float:
        """Return the white noise that would add as much to an integral. A tone adds far less."""
        variance = self.of_samples.variance if self.of_samples.count >= MIN_SAMPLES else unknown**2
        by_blocks = self.of_blocks.variance * block_size
        lower = by_blocks < variance and self.of_blocks.count >= MIN_SAMPLES
        return sqrt(by_blocks if lower else variance)


class Vibration(Struct, frozen=True):
    """What a sample's rates are without the vibration, and how strong that is."""

    calm_rates: Vector = (0.0, 0.0, 0.0)  # prompt, but not for integrating
    smooth_rates: Vector = (0.0, 0.0, 0.0)  # late
    rms: float = 0.0  # rad/s, of one sample of the yaw rate
    white_rms: float = 0.0  # its equivalent in white noise
    walk: float = 0.0  # rad that this adds to the heading in one second
    velocity_walk: float = 0.0  # m/s that the accelerometer's noise adds to its integral likewise


class VibrationFilter(Struct):
    time: float = 0.0
    period_s: float = 0.0  # the mean, since samples arrive in bursts
    count: int = 0
    block: list[Vector] = []
    smooth: Vector = (0.0, 0.0, 0.0)
    yaw_rate: ChannelNoise = field(default_factory=ChannelNoise)
    side_force: ChannelNoise = field(default_factory=ChannelNoise)

    def update(self, time: float, rates: Vector, force: Vector | None) -> Vibration:
        """Take one sample of a gyro, and of the accelerometer if there is one."""
        elapsed, self.time = clamp(time - self.time, 0.0, MAX_SAMPLE_PERIOD_S), time
        self.count += self.count < LEVEL_SAMPLES
        self.period_s += (elapsed - self.period_s) / self.count
        size = round(BLOCK_S / clamp(self.period_s, BLOCK_S / LEVEL_SAMPLES, inf))
        self.block.append(rates)
        del self.block[:-size]
        mean = _mean(self.block)
        self.smooth = _towards(self.smooth, mean, 1 - exp(-self.period_s / SMOOTHING_S))
        self.yaw_rate.add(rates[2], size)
        if force is not None:
            self.side_force.add(force[1], size)
        variance, root_period = self.yaw_rate.of_samples.variance, sqrt(self.period_s)
        white = self.yaw_rate.white_rms(size, UNKNOWN_RAD_S)
        calm = _towards(mean, rates, QUIET_RAD_S**2 / (QUIET_RAD_S**2 + variance))
        velocity_walk = self.side_force.white_rms(size, UNKNOWN_M_S2) * root_period
        rms, walk = sqrt(variance), white * root_period
        return Vibration(calm, self.smooth, rms, white, walk, velocity_walk)


def _mean(vectors: list[Vector]) -> Vector:
    x = y = z = 0.0
    for each in vectors:
        x, y, z = x + each[0], y + each[1], z + each[2]
    count = len(vectors)
    return x / count, y / count, z / count


def _towards(old: Vector, new: Vector, share: float) -> Vector:
    return (
        old[0] + share * (new[0] - old[0]),
        old[1] + share * (new[1] - old[1]),
        old[2] + share * (new[2] - old[2]),
    )
