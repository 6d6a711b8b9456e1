"""Identifies play between the steering's angle sensor and the wheels, from the gyro.

For each width of play, the sensor's angle gives a wheel angle, and that a rate of turn. The gyro's
rate is regressed on it through several lags, so that a wrong gain or a slow yaw is not taken for
play. Both are band-passed first: the offset, slopes and side forces are slow, and vibration is
fast. The play in use changes only as far as the residuals clearly demand, so it stays zero on a
sound machine.

Where both axles steer, one width is fitted for both. The speed is then a regressor too, or the
offsets' turn as the machine sets off would be explained by wheels that stand askew in their play.
"""

from math import exp

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from agent.estimation.backlash import PLAYS_RAD, follow
from agent.estimation.pose_ekf import PoseEkf
from agent.estimation.sensor_sync import MotionSample
from agent.geometry.arrays import Array
from agent.schema.tick import PERIOD_S
from profiles.schema import Profile

YAW_LAGS_S = np.array([0.03, 0.13, 0.35])  # the real response is a mixture of these
ANTI_ALIAS_S, LOW_PASS_S, HIGH_PASS_S = 0.05, 0.15, 1.0
MIN_SPEED_M_S = 0.3
MEMORY_RAD = 8.0  # of the steering's travel: holding a straight line forgets nothing
MAX_MEMORY_TICKS = 6000
FIT_PERIOD_TICKS, MIN_TICKS = 5, 20
SIGNIFICANCE = 25.0  # in mean squared residuals; neighbouring ones are far from independent
MIN_COST_SHARE = 0.05  # that a width must save as well, since the model is never exact
DRIFT_RATE = 0.05  # a fit, towards the best width while the one in use is not ruled out
MAX_GROWTH_RAD = 0.005  # a fit
RIDGE_RAD2_S2 = 1e-5

_LAG_SHARES = (1 - np.exp(-PERIOD_S / YAW_LAGS_S))[None, :]
_LOW_SHARE, _HIGH_SHARE = (1 - exp(-PERIOD_S / each) for each in (LOW_PASS_S, HIGH_PASS_S))
_LAGS = len(YAW_LAGS_S)
_HALF_PLAYS = PLAYS_RAD / 2


class SteeringPlayEstimator(Struct):
    wheels: Array  # [width]: the wheel angle
    rates: Array  # [width, lag]: the rate of turn that it gives; the last column is the gyro's
    smooth: Array  # those, low-passed
    trend: Array  # and their slow part
    moments: Array  # [width]: the sums of products of the band-passed rates
    yaw_rate: float = 0.0  # the gyro's, low-passed
    weight: float = 0.0  # ticks in those sums
    ticks: int = 0  # in a row that were fit to learn from
    play: float = 0.0  # rad from one flank to the other
    wheel: float = 0.0  # the angle behind that play, on the sensor's scale
    rear_wheels: Array = field(default_factory=lambda: np.zeros(len(PLAYS_RAD)))  # as `wheels`

    @classmethod
    def start(cls, both_axles: bool = False) -> "SteeringPlayEstimator":
        shape = len(PLAYS_RAD), _LAGS + both_axles + 1
        rates, smooth, trend = (np.zeros(shape) for _ in range(3))
        return cls(np.zeros(len(PLAYS_RAD)), rates, smooth, trend, np.zeros((*shape, shape[1])))

    def at_wheels(self, samples: list[MotionSample]) -> list[MotionSample]:
        """Return the samples with the wheels' angle in place of the sensor's."""
        if samples and not self.play:
            self.wheel = samples[-1].steering
            return samples
        corrected = []
        for sample in samples:
            self.wheel = follow(self.wheel, sample.steering, self.play)
            corrected.append(replace(sample, steering=self.wheel))
        return corrected

    def update(
        self, samples: list[MotionSample], speed: float, pose: PoseEkf, profile: Profile
    ) -> None:
        """Learn from one tick's samples, which hold the sensor's angle."""
        if not samples or profile.skid_steer:  # a skid steer has no linkage
            return
        angle, before = sum(each.steering for each in samples) / len(samples), self.wheels.item(1)
        self.wheels = _follow_each(self.wheels, angle)
        if profile.rear_steering:
            angle = sum(each.rear_steering for each in samples) / len(samples)
            self.rear_wheels = _follow_each(self.rear_wheels, angle)
        if abs(speed) < MIN_SPEED_M_S or not all(each.has_gyro for each in samples):
            self.ticks = 0
            return
        slopes = np.tan(self.wheels + profile.steering.offset)
        if profile.rear_steering:
            rear = self.rear_wheels + profile.rear_steering.offset
            slopes = np.cos(rear) * slopes - np.sin(rear)
            self.rates[:, _LAGS:-1] = speed / profile.body.wheelbase_m
        steered = speed / profile.body.wheelbase_m * slopes
        lagged = self.rates[:, :_LAGS]
        lagged += (_LAG_SHARES if self.ticks else 1.0) * (steered[:, None] - lagged)
        self.rates[:, -1] = self._mean_yaw_rate(samples, pose)
        if not self.ticks:
            self.smooth, self.trend = self.rates.copy(), self.rates.copy()
        self.smooth += _LOW_SHARE * (self.rates - self.smooth)
        self.trend += _HIGH_SHARE * (self.smooth - self.trend)
        passed = self.smooth - self.trend
        kept = exp(-abs(self.wheels.item(1) - before) / MEMORY_RAD - 1 / MAX_MEMORY_TICKS)
        self.moments *= kept
        self.moments += passed[:, :, None] * passed[:, None, :]
        self.weight, self.ticks = kept * self.weight + 1, self.ticks + 1
        if self.ticks % FIT_PERIOD_TICKS == 0 and self.weight > MIN_TICKS:
            self._fit()

    def _mean_yaw_rate(self, samples: list[MotionSample], pose: PoseEkf) -> float:
        """Return the tick's mean, low-passed first: an engine's tone would alias into the band."""
        share, total = 1 - exp(-PERIOD_S / len(samples) / ANTI_ALIAS_S), 0.0
        if not self.ticks:
            self.yaw_rate = sum(map(pose.yaw_rate, samples)) / len(samples)
        for sample in samples:
            self.yaw_rate += share * (pose.yaw_rate(sample) - self.yaw_rate)
            total += self.yaw_rate
        return total / len(samples)

    def _fit(self) -> None:
        cost = self._residual_sums()
        best = int(cost.argmin())
        allowed = cost[best] * (1 + SIGNIFICANCE / self.weight + MIN_COST_SHARE)
        if np.interp(self.play, PLAYS_RAD, cost) > allowed:
            # Too much makes the steering hunt, and one early swing fits almost any width.
            least = float(PLAYS_RAD[(cost <= allowed).argmax()])
            wanted = least if least > self.play else float(PLAYS_RAD[best])
            self.play = min(wanted, self.play + MAX_GROWTH_RAD)
        elif self.play and cost.max() > allowed:
            self.play += DRIFT_RATE * (float(PLAYS_RAD[best]) - self.play)
            self.play *= self.play > PLAYS_RAD.item(1) / 2

    def _residual_sums(self) -> Array:
        """Return the sum of squared residuals of each width's regression."""
        normal = self.moments[:, :-1, :-1] + RIDGE_RAD2_S2 * np.eye(self.rates.shape[1] - 1)
        cross = self.moments[:, :-1, -1:]
        explained = (np.linalg.solve(normal, cross) * cross).sum(axis=(1, 2))
        sums: Array = self.moments[:, -1, -1] - explained
        return sums


def _follow_each(wheels: Array, angle: float) -> Array:
    """Return where the wheels are behind each width of play, once the sensor is at this angle."""
    moved: Array = np.minimum(np.maximum(wheels, angle - _HALF_PLAYS), angle + _HALF_PLAYS)
    return moved
