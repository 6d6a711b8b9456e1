"""The simulated IMU: gyro, accelerometer, and the roll and pitch that its own filter gives."""

from math import atan2, cos, hypot, radians, sin, tau
from random import Random

from drivers.readings import Inertial, Tilt, Vector
from tools.sim.models.constants import GRAVITY, STEP_S
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.noise import GaussMarkov, substream
from tools.sim.models.plant import Plant
from tools.sim.models.truth import GroundTruth

_LATENCY_S = 0.004
_ZERO = (0.0, 0.0, 0.0)
# An engine's vibration, over its firing tone at idle.
_HARMONIC_SHARE, _BROADBAND_SHARE = 0.4, 0.2
_PITCH_RISE, _SIZE_RISE = 0.12, 0.3  # at the machine's top speed
_RPM_WANDER, _RPM_WANDER_S = 0.005, 2.0


def _plus(first: Vector, second: Vector, factor: float = 1.0) -> Vector:
    (x, y, z), (p, q, r) = first, second
    return x + factor * p, y + factor * q, z + factor * r


def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def _up(truth: GroundTruth) -> Vector:
    """Return the vertical in the body's axes."""
    level = cos(truth.pitch)
    return -sin(truth.pitch), sin(truth.roll) * level, cos(truth.roll) * level


class _EngineVibration:
    """A firing tone, its second harmonic and broadband noise, sampled with no anti-alias filter."""

    def __init__(self, errors: ModelErrors, random: Random) -> None:
        self._idle_hz, self._random = errors.vibration_hz, random
        self._sizes = (radians(errors.vibration_deg_s),) * 3 + (errors.vibration_m_s2,) * 3
        self._phases = [(random.uniform(0, tau), random.uniform(0, tau)) for _ in self._sizes]
        self._rpm_error = GaussMarkov(random, _RPM_WANDER, _RPM_WANDER_S, STEP_S)
        self._angle = 0.0

    def step(self, load: float) -> tuple[Vector, Vector]:
        """Return the shake of the rates and of the specific force. `load` is from 0 to 1."""
        hertz = self._idle_hz * (1 + _PITCH_RISE * load + self._rpm_error.step())
        self._angle = angle = (self._angle + tau * hertz * STEP_S) % tau
        shake = []
        for size, (first, second) in zip(self._sizes, self._phases, strict=True):
            tones = sin(angle + first) + _HARMONIC_SHARE * sin(2 * angle + second)
            noise = self._random.gauss(0, _BROADBAND_SHARE)
            shake.append(size * (1 + _SIZE_RISE * load) * (tones + noise))
        return (shake[0], shake[1], shake[2]), (shake[3], shake[4], shake[5])


class _TiltFilter:
    """A complementary filter: the gyro carries the vertical, which settles on the felt gravity.

    It is written for its error, and is taken to have removed the gyro's bias.
    """

    def __init__(self, errors: ModelErrors, bias: Vector) -> None:
        self._errors = errors
        self._error = _plus(_ZERO, bias, 1 / GRAVITY)  # of the vertical, in the body's axes

    def step(self, truth: GroundTruth, felt: Vector) -> Tilt:
        errors, up, error = self._errors, _up(truth), self._error
        error = _plus(error, _cross(truth.rates, up), (1 - errors.gyro_factor) * STEP_S)
        if not errors.tilt_settles_by_axis:  # the error stays put in the world as the body turns
            halfway = _plus(error, _cross(truth.rates, error), -STEP_S / 2)
            error = _plus(error, _cross(truth.rates, halfway), -STEP_S)
        residual = _plus(_plus(up, error), felt, -1 / GRAVITY)
        self._error = _plus(error, residual, -min(STEP_S / errors.tilt_settling_s, 1.0))
        x, y, z = _plus(up, self._error)
        return atan2(y, z), atan2(-x, hypot(y, z))


class ImuModel:
    def __init__(self, plant: Plant, random: Random) -> None:
        self._errors = errors = plant.model_errors
        self._random, self._top_speed = random, plant.profile.drive.max_speed_m_s
        own = substream(random, "imu")
        x, y, z = (errors.acceleration_bias_m_s2 * own.choice((-1, 1)) for _ in range(3))
        self._force_bias = x, y, z
        shakes = errors.vibration_deg_s or errors.vibration_m_s2
        self._engine = _EngineVibration(errors, own) if shakes else None
        self._filter = _TiltFilter(errors, self._force_bias) if errors.tilt_settling_s else None
        x, y, z = (radians(errors.gyro_bias_deg_s) * random.choice((-1, 1)) for _ in range(3))
        self._gyro_bias = x, y, z
        drift = radians(errors.tilt_drift_deg)
        self._drift = [GaussMarkov(random, drift, errors.tilt_drift_s, STEP_S) for _ in range(2)]

    def sense(self, before: GroundTruth, truth: GroundTruth) -> Inertial:
        errors, gauss = self._errors, self._random.gauss
        rates, force = truth.rates, self._specific_force(before, truth)
        if self._engine:
            shaken, jolted = self._engine.step(abs(truth.speed) / self._top_speed)
            rates, force = _plus(rates, shaken), _plus(force, jolted)
        roll, pitch = self._filter.step(truth, force) if self._filter else (truth.roll, truth.pitch)
        (x, y, z), scale, noise = rates, errors.gyro_factor, radians(errors.gyro_noise_deg_s)
        rates = gauss(scale * x, noise), gauss(scale * y, noise), gauss(scale * z, noise)
        rates = _plus(rates, self._gyro_bias)
        noise = radians(errors.tilt_noise_deg)
        tilt = (
            gauss(roll + self._drift[0].step(), noise),
            gauss(pitch + self._drift[1].step(), noise),
        )
        (x, y, z), noise = force, errors.acceleration_noise_m_s2
        force = gauss(x, noise), gauss(y, noise), gauss(z, noise)
        return Inertial(truth.time + _LATENCY_S, rates, tilt, force)

    def _specific_force(self, before: GroundTruth, truth: GroundTruth) -> Vector:
        """Return what an accelerometer feels where it is mounted, with its bias."""
        force, arm = _plus(truth.specific_force, self._force_bias), self._errors.imu_position_m
        if arm == _ZERO:
            return force
        tangential = _cross(_plus(truth.rates, before.rates, -1.0), arm)
        centripetal = _cross(truth.rates, _cross(truth.rates, arm))
        return _plus(_plus(force, centripetal), tangential, 1 / STEP_S)
