"""Identifies how the tilt settles on the felt gravity, for an IMU that sends no acceleration.

A bank of the models of agent.estimation.tilt_error is fed the machine's acceleration. Each one's
error, taken from the reported tilt, leaves a slope of the ground. The ground does not lean whenever
the machine turns or brakes, so the model that leaves the steadiest slope is believed. It is changed
only on clear evidence, and so stays that of a sound IMU unless the IMU is not.
"""

from math import exp, log
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from agent.estimation.ekf_states import FIRST_CARRIED
from agent.estimation.motion_interval import MotionStep
from agent.estimation.sensor_sync import MotionSample
from agent.geometry.arrays import Array
from drivers.readings import GRAVITY_M_S2

_RATES_PER_S = np.geomspace(1 / 40, 1.5, 28)
SETTLING_PER_S = np.concatenate([[0.0], _RATES_PER_S, _RATES_PER_S])
CARRIED = np.repeat([FIRST_CARRIED, 0.0, 1.0], [1, len(_RATES_PER_S), len(_RATES_PER_S)])
STEADY_M, STEADY_S = 12.0, 12.0  # over which the ground's slope is taken to hold
SAMPLE_M, SAMPLE_S = 4.0, 8.0  # after which the ground's bumps count as a new sample
TELLING_RAD = 0.02  # between the models' slopes; while they agree, nothing is learnt
MEMORY_SAMPLES = 200
NOISE_RAD = 0.002
MIN_PITCH_SHARE = 0.05  # of the roll's change; less may be a roll seen through a skewed mounting
MIN_LOG_LIKELIHOOD, MIN_COST_RATIO = 3.0, 1.15  # by which another model must be better


class TiltModel(NamedTuple):
    settling_per_s: float
    carried: float
    error: complex


def _pairs() -> Array:
    return np.zeros((len(SETTLING_PER_S), 2))


def _as_complex(pairs: Array) -> NDArray[np.complex128]:
    return pairs.view(np.complex128)[:, 0]


class TiltSettlingEstimator(Struct):
    errors: Array = field(default_factory=_pairs)  # of each model: ahead and left
    slopes: Array = field(default_factory=_pairs)  # that each leaves, smoothed
    costs: Array = field(default_factory=lambda: np.zeros(len(SETTLING_PER_S)))
    samples: float = 0.0
    first_tilt: tuple[float, float] | None = None
    tilt_changes: tuple[float, float] = (0.0, 0.0)  # the largest of roll and of pitch since then

    @classmethod
    def start(cls, error: complex) -> "TiltSettlingEstimator":
        """Return a bank whose unsound models all begin with this error."""
        errors = _pairs()
        errors[1:] = error.real, error.imag
        return cls(errors)

    def update(
        self, step: MotionStep, motion: MotionSample, settling_per_s: float, carried: float
    ) -> TiltModel | None:
        """Return a model that fits clearly better than the given one, if there is one."""
        errors = _as_complex(self.errors)
        errors = errors + SETTLING_PER_S * (step.gained / GRAVITY_M_S2 - errors * step.seconds)
        errors *= np.exp(-1j * CARRIED * step.turned)
        left = complex(-motion.pitch, motion.roll) - errors
        slopes = _as_complex(self.slopes) * np.exp(-1j * step.turned)
        if self.first_tilt is None:
            slopes, self.first_tilt = left, (motion.roll, motion.pitch)
        rolled, pitched = self.tilt_changes = (
            max(self.tilt_changes[0], abs(motion.roll - self.first_tilt[0])),
            max(self.tilt_changes[1], abs(motion.pitch - self.first_tilt[1])),
        )
        # Without a pitch, a slope in a U-turn looks just like the error.
        has_pitch = pitched > MIN_PITCH_SHARE * rolled
        changes = left - slopes
        slopes = slopes + changes * (1 - exp(-step.metres / STEADY_M - step.seconds / STEADY_S))
        self.errors, self.slopes = (each[:, None].view(np.float64) for each in (errors, slopes))
        telling = min(float(np.abs(changes - changes[0]).max()) / TELLING_RAD, 1.0) ** 2
        weight = has_pitch * telling * (step.metres / SAMPLE_M + step.seconds / SAMPLE_S)
        kept = exp(-weight / MEMORY_SAMPLES)
        self.costs = kept * self.costs + weight * (np.abs(changes) ** 2 + NOISE_RAD**2)
        self.samples = kept * self.samples + weight
        apart = np.abs(SETTLING_PER_S - settling_per_s) + 1e-3 * np.abs(CARRIED - carried)
        best, held = int(self.costs.argmin()), int(apart.argmin())
        if self.costs[held] <= MIN_COST_RATIO * self.costs[best]:
            return None
        if self.samples * log(self.costs[held] / self.costs[best]) < MIN_LOG_LIKELIHOOD:
            return None
        return TiltModel(float(SETTLING_PER_S[best]), float(CARRIED[best]), complex(errors[best]))
