"""The simulated steering and drive, from a command to the wheels."""

from collections import deque
from math import atanh, copysign, exp, radians, sin

from agent.geometry.arrays import clamp
from profiles.schema import Profile
from tools.sim.models.constants import GRAVITY, STEP_S
from tools.sim.models.model_errors import ModelErrors

STICKS_BELOW_M_S = 0.005
ROLLING_RESISTANCE_M_S2 = 0.03 * GRAVITY
_ALIGNS_OVER_M = 0.25  # that a loose wheel rolls while it swings into its direction of travel
_SPIN_LAG_SHARE = 1 - exp(-STEP_S / 0.2)
_MAX_TRACTION_SHARE, _MAX_WHEEL_SLIP = 0.99, 0.7


def _beyond(value: float, threshold: float) -> float:
    """Return the part of a value that lies outside ±threshold."""
    return value - clamp(value, -threshold, threshold) if threshold else value


class SteeringServo:
    """Dead time, then a position loop within a rate limit and end stops.

    An electric servo is a first-order lag. A hydraulic one has a valve whose spool follows the
    error with a lag of its own, and a cylinder that integrates the flow, so it can overshoot.
    """

    def __init__(self, profile: Profile, errors: ModelErrors, rear: bool = False) -> None:
        axle = (profile.rear_steering or profile.steering) if rear else profile.steering
        lag = axle.lag_s * errors.steering_lag_factor
        lag *= errors.rear_steering_lag_factor if rear else 1.0
        dead_steps = round(lag * errors.steering_dead_share / STEP_S)
        self._waiting = deque([0.0] * dead_steps)
        self._share = 1 - exp(-STEP_S / max(lag - dead_steps * STEP_S, 1e-3))
        self._most = axle.max_rate * errors.steering_rate_factor * STEP_S
        self._end_stop = axle.max_angle
        self._dead_band = radians(errors.steering_dead_band_deg)
        self._overlap = radians(errors.valve_overlap_deg)
        self._spool_keep = exp(-STEP_S / errors.valve_lag_s) if errors.valve_lag_s else 0.0
        self._spool = 0.0  # as the error in angle that would hold it there
        self.angle = 0.0

    def lagged_change(self, wanted: float, actual: float) -> float:
        self._waiting.append(wanted)
        error = self._waiting.popleft() - actual
        error = error if abs(error) >= self._dead_band else 0.0
        self._spool = error + self._spool_keep * (self._spool - error)
        return _beyond(self._spool, self._overlap) * self._share

    def step(self, wanted: float) -> float:
        change = self.lagged_change(clamp(wanted, -self._end_stop, self._end_stop), self.angle)
        return self._move(clamp(change, -self._most, self._most))

    def run_away(self) -> float:
        """At full rate to the nearer end stop."""
        return self._move(self._most if self.angle >= 0 else -self._most)

    def _move(self, change: float) -> float:
        self.angle = clamp(self.angle + change, -self._end_stop, self._end_stop)
        return self.angle


class Backlash:
    """A joint with play. Its far side stays where it is until the near side takes up the gap."""

    def __init__(self, width_deg: float) -> None:
        self._half_width = radians(width_deg) / 2
        self._far = 0.0

    def step(self, near: float, pushed: float = 0.0) -> float:
        """Return the far side's angle, after a load has pushed it by this much within the gap."""
        self._far = clamp(self._far + pushed, near - self._half_width, near + self._half_width)
        return self._far


class RearSteering:
    """A steered rear axle: its servo, the play on either side of its sensor, and its offset."""

    def __init__(self, profile: Profile, errors: ModelErrors) -> None:
        assert profile.rear_steering is not None
        self.offset = profile.rear_steering.offset + radians(errors.rear_steering_offset_deg)
        self._servo = SteeringServo(profile, errors, rear=True)
        self._sensed_play = Backlash(errors.steering_sensed_play_deg)
        self._play = Backlash(errors.steering_play_deg)
        self.sensed = 0.0

    def step(self, wanted: float | None, runs_away: bool, swing: float) -> float:
        """Return where the wheels point, one step on. With no angle wanted, the servo stands."""
        if runs_away:
            self._servo.run_away()
        elif wanted is not None:
            self._servo.step(wanted)
        self.sensed = self._sensed_play.step(self._servo.angle, swing)
        return self._play.step(self.sensed, swing) + self.offset


def aligning_swing(slip: float, held_up_to: float, speed: float) -> float:
    """Return how far a loose wheel swings in one step towards its direction of travel.

    Its side force acts behind the kingpin. Friction holds it up to the slip angle `held_up_to`.
    """
    return _beyond(slip, held_up_to) * min(abs(speed) * STEP_S / _ALIGNS_OVER_M, 0.5)


class Drivetrain:
    """A speed loop with a lag and limits, a dead zone, and a brake that opens before it bites."""

    def __init__(self, profile: Profile, errors: ModelErrors) -> None:
        self._drive, self._errors = profile.drive, errors
        self._share = 1 - exp(-STEP_S / (profile.drive.lag_s * errors.drive_lag_factor))
        self._free_steps = self._bite_steps = round(errors.drive_bite_s / STEP_S)
        self._way = 0.0  # in which it last set off
        self.rolling_back = False  # against the command, since the brake opened

    def step(self, speed: float, wanted: float, adhesion: float, pitch: float = 0.0) -> float:
        """Return the wheels' speed one step on. The tyres hold up to `adhesion`, in m/s²."""
        wanted = self.past_dead_zone(wanted)
        if wanted == 0 and abs(speed) < STICKS_BELOW_M_S:
            self._free_steps, self.rolling_back = self._bite_steps, False
            return 0.0
        if wanted and self._free_steps:
            self._free_steps, self._way = self._free_steps - 1, wanted
            speed = _beyond(speed + GRAVITY * sin(pitch) * STEP_S, ROLLING_RESISTANCE_M_S2 * STEP_S)
            self.rolling_back = True
        else:
            speed = self._driven(speed, wanted, adhesion)
        self.rolling_back &= speed * self._way < 0
        return speed

    def past_dead_zone(self, wanted: float) -> float:
        zone, top = self._errors.drive_dead_zone_m_s, self._drive.max_speed_m_s
        if abs(wanted) <= zone:
            return 0.0
        rescaled = self._errors.drive_dead_zone_rescaled and zone < top
        return _beyond(wanted, zone) * top / (top - zone) if rescaled else wanted

    def _driven(self, speed: float, wanted: float, adhesion: float) -> float:
        drive = self._drive
        settled = wanted * drive.gain * self._errors.drive_gain_factor
        settled = clamp(settled, -drive.max_speed_m_s, drive.max_speed_m_s)
        change = (settled - speed) * self._share
        limit = drive.max_braking_m_s2 if change * speed < 0 else drive.max_acceleration_m_s2
        most = min(limit, adhesion) * STEP_S
        return speed + clamp(change, -most, most)


class WheelSpin:
    """The driven wheels' longitudinal slip: it grows with their force, and faster near the grip."""

    def __init__(self, errors: ModelErrors, friction: float) -> None:
        self._most = friction * GRAVITY
        self._compliance = errors.wheel_slip_per_m_s2
        self._drag = ROLLING_RESISTANCE_M_S2 + errors.draft_m_s2
        self._slip = 0.0  # the rim's lead on the ground, over the rim's speed

    def ground_speed(self, rim: float, acceleration: float, pitch: float, grip: float) -> float:
        """Return the speed over the ground one step on, for this speed of the rim."""
        force = acceleration - GRAVITY * sin(pitch) + copysign(self._drag, rim) * bool(rim)
        used = clamp(force / (grip * self._most), -_MAX_TRACTION_SHARE, _MAX_TRACTION_SHARE)
        slip = clamp(self._compliance * self._most * atanh(used), -_MAX_WHEEL_SLIP, _MAX_WHEEL_SLIP)
        self._slip += _SPIN_LAG_SHARE * (slip - self._slip)
        return rim - abs(rim) * self._slip
