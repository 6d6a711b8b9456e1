"""The simulated GNSS receiver: fixes that are noisy, late, and at times float, false or missing."""

from math import cos, hypot, radians, sin
from random import Random

from msgspec.structs import replace

from agent.geometry.arrays import wrap
from agent.geometry.geodesy import to_wgs84
from agent.schema.route import Origin
from drivers.readings import DAY_S, Fix, NoFix, Vector
from tools.sim.models.constants import STEP_S
from tools.sim.models.noise import GaussMarkov, SmoothWander, substream
from tools.sim.models.plant import Plant
from tools.sim.models.reception import PoorReception
from tools.sim.models.truth import GroundTruth

_FIRST_EPOCH_S = DAY_S - 20  # every run crosses the receiver's midnight
_ALTITUDE_M = 280.0
_SATELLITES, _SATELLITES_IN_FLOAT = 17, 11
FIXED_ACCURACY_M = 0.014  # stated for any fixed solution, true or false
_STATED_SHARE = 0.3  # of a float solution's typical error
_COURSE_FROM_M_S = 0.1  # RMC's course is empty below this


class _SpellError:
    """The position's error in one spell of poor reception."""

    def __init__(self, spell: PoorReception, random: Random, period_s: float) -> None:
        self.spell, self._period_s, self._epochs = spell, period_s, 0
        self._random = substream(random, "velocity")
        self._last: Vector | None = None
        self.velocity = (0.0, 0.0)  # the error of the stated one
        self._wander = [
            SmoothWander(random, spell.wander_m, spell.wander_s, period_s) for _ in range(3)
        ]

    def step(self) -> Vector:
        spell, elapsed = self.spell, self._epochs * self._period_s
        self._epochs += 1
        east, north, up = (each.step() for each in self._wander)
        east += spell.step_m[0] + spell.drift_m_s[0] * elapsed
        north += spell.step_m[1] + spell.drift_m_s[1] * elapsed
        last = self._last if self._last and spell.velocity_wanders else (east, north)
        gauss, noise = self._random.gauss, spell.velocity_noise_m_s
        self.velocity = (
            gauss((east - last[0]) / self._period_s, noise),
            gauss((north - last[1]) / self._period_s, noise),
        )
        self._last = east, north, up
        return self._last


class ReceiverModel:
    def __init__(self, plant: Plant, origin: Origin, random: Random) -> None:
        self._gnss, self._errors = plant.profile.gnss, plant.model_errors
        self._origin, self._random = origin, random
        self._delays, self._sky = substream(random, "delays"), substream(random, "sky")
        self._period = 1 / plant.model_errors.gnss_rate_hz
        self._epochs = 0
        self._due = random.uniform(0, self._period)
        self._last_arrival = 0.0
        size, memory_s = self._errors.gnss_wander_m, self._errors.gnss_wander_s
        self._wander = [GaussMarkov(random, size, memory_s, self._period) for _ in range(3)]
        self._error: _SpellError | None = None
        self.spells = list(self._errors.reception)  # the first that holds counts

    def sense(self, before: GroundTruth, truth: GroundTruth) -> Fix | NoFix | None:
        if truth.time < self._due:
            return None
        antenna = truth.to_world(self._gnss.antenna_m)
        spell = next((each for each in self.spells if each.holds(self._due, *antenna[:2])), None)
        if spell is not (self._error and self._error.spell):
            self._error = _SpellError(spell, self._sky, self._period) if spell else None
        error = self._error.step() if self._error else (0.0, 0.0, 0.0)
        fix = self._measure(before, truth, antenna, error)
        self._epochs += 1
        self._due += self._period * (1 + self._errors.gnss_clock_drift)
        return self._as_reported(fix, spell)

    def _measure(
        self, before: GroundTruth, truth: GroundTruth, antenna: Vector, error: Vector
    ) -> Fix:
        errors, gauss = self._errors, self._random.gauss
        previous = before.to_world(self._gnss.antenna_m)
        velocity = [(new - old) / STEP_S for new, old in zip(antenna, previous, strict=True)]
        since = truth.time - self._due  # epochs fall between the plant's steps
        east, north, up = (
            place - speed * since + wander.step() + gauss(0, errors.gnss_noise_m) + off
            for place, speed, wander, off in zip(
                antenna, velocity, self._wander, error, strict=True
            )
        )
        if self._error:
            velocity = [velocity[axis] + self._error.velocity[axis] for axis in (0, 1)]
        lat, lon = to_wgs84(self._origin, east, north)
        twist = radians(lon - self._origin.lon) * sin(radians(lat))  # of the plane from true north
        heading = None
        if errors.dual_antenna or self._gnss.baseline_m:
            noise = radians(gauss(0, errors.gnss_heading_noise_deg))
            heading = wrap(truth.heading - truth.rates[2] * since - twist + noise)
        self._last_arrival = max(self._due + self._latency(), self._last_arrival, truth.time)
        blur = errors.gnss_velocity_noise_m_s
        return Fix(
            time=self._last_arrival,
            epoch=round(_FIRST_EPOCH_S + self._epochs * self._period, 3) % DAY_S,
            lat=lat,
            lon=lon,
            kind="rtk_fixed",
            altitude=_ALTITUDE_M + up,
            satellites=_SATELLITES,
            correction_age=1.0,
            accuracy=FIXED_ACCURACY_M if errors.gnss_states_accuracy else None,
            velocity=(
                velocity[0] * cos(twist) + velocity[1] * sin(twist) + gauss(0, blur),
                velocity[1] * cos(twist) - velocity[0] * sin(twist) + gauss(0, blur),
            ),
            heading=heading,
        )

    def _latency(self) -> float:
        errors = self._errors
        latency = self._gnss.latency_s + errors.gnss_extra_latency_s
        latency = max(latency + self._random.gauss(0, errors.gnss_jitter_s), 0.0)
        if errors.gnss_delay_spread_s:
            latency += self._delays.uniform(0, errors.gnss_delay_spread_s)
        return latency + errors.gnss_backlog_s * (self._due >= errors.gnss_backlog_from_s)

    def _as_reported(self, fix: Fix, spell: PoorReception | None) -> Fix | NoFix | None:
        source = self._errors.gnss_velocity
        if source == "none" or (source == "rmc" and hypot(*fix.velocity or ()) < _COURSE_FROM_M_S):
            fix = replace(fix, velocity=None)
        if spell is None or spell.kind == "false_fix":
            return fix
        if spell.kind != "float":
            return NoFix(fix.time) if spell.kind == "no_fix" else None
        typical = hypot(*spell.step_m, spell.wander_m, spell.wander_m)
        return replace(
            fix,
            kind="rtk_float",
            satellites=_SATELLITES_IN_FLOAT,
            accuracy=fix.accuracy and max(_STATED_SHARE * typical, fix.accuracy),
            heading=None,  # the baseline between two antennas loses its fix too
        )
