"""Speed control: the profile along a path, its ramps, and the predictive law for a lagging drive.

The law is equation (9) of Cariou et al. 2010. Read at a place ahead, its reference would never
leave a point where the plan is zero, and read at a time ahead it stops short; so the plan holds
no zeros, and the stop is closed on the distance left.
"""

from math import exp, inf, sqrt
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from agent.geometry.arrays import Array, clamp, diff
from agent.geometry.kinematics import Kinematics
from agent.geometry.reference_path import ReferencePath
from agent.schema.tick import PERIOD_S
from profiles.schema import Drive, Profile

# Plans use only these shares of the machine's limits, and leave the rest to feedback.
ACCELERATION_SHARE = 0.75
BRAKING_SHARE = 0.35
STOP_SHARE = 0.7  # for a stop that the operator asks for
STEERING_RATE_SHARE = 0.6
DOCKING_SPEED_M_S = 0.08  # for the last centimetres; many drives stall below it
DOCKING_TIME_S = 0.35  # near the end, the speed is the distance left over this
DOCKING_LAG_SHARE = 0.8  # of the drive's lag, where that is longer
HORIZON_SHARE = 0.7  # of the drive's lag
MIN_BEND_SPEED_M_S = 0.3  # the steering's rate never asks for less
PREVIEW_M, PREVIEW_S, PREVIEW_MARGIN_M_S = 4.0, 3.0, 1.0

SURPLUS_FADES_S = 2.0  # as fast as the trim takes it up
MAX_SURPLUS = 0.15
FORECAST_TICKS = 20
TRIM_GAIN_PER_S = 0.5
TRIM_RANGE = (0.9, 1.1)
# The speed counts as steady above the first, and within the others.
MIN_STEADY_SPEED_M_S = 0.3
STEADY_REFERENCE_M_S, STEADY_COMMAND_M_S, STEADY_ERROR_SHARE = 0.03, 0.1, 0.2


def horizon(drive: Drive) -> float:
    """Return the closed loop's time constant in s: a horizon that neither leads nor lags a ramp."""
    return HORIZON_SHARE * drive.lag_s


def predictive_command(wanted: float, speed: float, drive: Drive) -> float:
    """Return the command that brings the speed to `wanted` one horizon from now."""
    reached = 1 - exp(-horizon(drive) / drive.lag_s)
    closed = reached * drive.lag_s / horizon(drive)  # the paper's 1 - lambda^h
    return ((wanted - speed) * closed + speed * reached) / (drive.gain * reached)


def stopping_distance(speed: float, drive: Drive) -> float:
    """Return the most metres that the machine rolls once zero speed has been commanded."""
    return speed**2 / (2 * drive.max_braking_m_s2) + abs(speed) * drive.lag_s


def braking_distance(speed: float, deceleration: float, drive: Drive) -> float:
    """Return the metres to rest at this deceleration, which the drive's lag eases at the end."""
    knee = min(abs(speed), deceleration * drive.lag_s)
    return (speed**2 - knee**2) / (2 * deceleration) + knee * drive.lag_s


def comfortable_stopping_distance(speed: float, drive: Drive) -> float:
    """Return the metres in which a robot alone comes to rest, from the tick that takes `stop`."""
    return braking_distance(speed, STOP_SHARE * drive.max_braking_m_s2, drive)


def speed_within(distance: float, deceleration: float, drive: Drive) -> float:
    """Return the speed whose `braking_distance` is this."""
    eased = deceleration * drive.lag_s**2
    if distance <= eased:
        return max(distance, 0.0) / drive.lag_s
    return sqrt(deceleration * (2 * distance - eased))


def deceleration_within(distance: float, speed: float, drive: Drive) -> float:
    """Return the deceleration whose `braking_distance` is this, which the lag alone must allow."""
    return (distance - sqrt(distance**2 - (speed * drive.lag_s) ** 2)) / drive.lag_s**2


def lookahead(speed: float, drive: Drive) -> float:
    """Return the metres of path that the steering previews, plus those of gentle braking."""
    fastest = abs(speed) + PREVIEW_MARGIN_M_S
    braking = fastest**2 / (2 * BRAKING_SHARE * drive.max_braking_m_s2)
    return PREVIEW_M + PREVIEW_S * fastest + braking


def speed_limits(
    path: ReferencePath,
    cap: float | Array,
    profile: Profile,
    direction: int = 1,
    rear_straight: bool = False,
) -> Array:
    """Return the speeds that the path, its bends and the cap allow, after a braking pass."""
    kinematics = Kinematics.of(profile, rear_straight)
    front, rear = kinematics.angles_along(path, direction)
    swing = np.abs(diff(front))
    if kinematics.steers_rear:
        swing = np.maximum(swing, np.abs(diff(rear)))
    steering = STEERING_RATE_SHARE * kinematics.max_rate * diff(path.travel) / (swing + 1e-9)
    grip = np.sqrt(profile.control.max_lateral_acceleration_m_s2 / (np.abs(path.curvature) + 1e-9))
    limits = np.minimum(np.minimum(path.speed, cap), grip)
    np.minimum(limits[1:], np.maximum(steering, MIN_BEND_SPEED_M_S), out=limits[1:])
    room = 2 * BRAKING_SHARE * profile.drive.max_braking_m_s2 * path.travel
    squares = np.minimum.accumulate((limits * limits + room)[::-1])[::-1] - room
    return np.sqrt(np.maximum(squares, 0.0))


def approach_speed(to_go: float, drive: Drive) -> float:
    """Return the speed of steady braking that eases off towards a stop point `to_go` ahead."""
    braking = BRAKING_SHARE * drive.max_braking_m_s2
    easing = braking * max(DOCKING_TIME_S, drive.lag_s * DOCKING_LAG_SHARE)
    return max(sqrt(2 * braking * max(to_go, 0.0) + easing**2) - easing, DOCKING_SPEED_M_S)


class SpeedRamp(NamedTuple):
    """Limits on the speed's rates of change, as magnitudes whatever the direction."""

    acceleration: float  # m/s²
    deceleration: float
    cap: float = inf  # approached at those rates; zero is a controlled stop


def default_ramp(drive: Drive) -> SpeedRamp:
    acceleration = ACCELERATION_SHARE * drive.max_acceleration_m_s2
    return SpeedRamp(acceleration, STOP_SHARE * drive.max_braking_m_s2)


def allowed_speed(
    path: ReferencePath, limits: Array, travel: float, speed: float, drive: Drive
) -> float:
    """Return the speed that the path allows one horizon on from `travel`, its end included."""
    ahead = travel + speed * horizon(drive)
    limit = float(np.interp(ahead, path.travel, limits))
    return min(limit, approach_speed(path.to_go - ahead, drive))


def coasts_to_end(to_go: float, speed: float, drive: Drive) -> bool:
    return to_go <= speed * drive.lag_s


class SpeedController(Struct):
    """Ramps the speed towards what the reference path allows, and predicts how that will go."""

    reference: float = 0.0
    trim: float = 1.0  # on the command: load and grade change a drive's gain

    def ramped(self, limit: float, ramp: SpeedRamp, drive: Drive) -> float:
        """Return the reference as it will be one horizon from now."""
        ahead_s = horizon(drive)
        wanted = min(ramp.cap, limit, self.reference + ramp.acceleration * ahead_s)
        slowest = self.reference - ramp.deceleration * ahead_s
        firmest = self.reference - drive.max_braking_m_s2 * ahead_s
        return max(wanted, min(slowest, max(limit, firmest)))

    def command(self, wanted: float, speed: float, drive: Drive) -> float:
        """Return the speed command for `wanted`, one horizon on, and step the reference."""
        if (
            speed > MIN_STEADY_SPEED_M_S
            and abs(wanted - self.reference) < STEADY_REFERENCE_M_S
            and abs(wanted - speed) < STEADY_ERROR_SHARE * speed
        ):
            step = TRIM_GAIN_PER_S * PERIOD_S * (self.reference / speed - 1)
            self.trim = clamp(self.trim + step, *TRIM_RANGE)
        self.reference += (wanted - self.reference) * min(PERIOD_S / horizon(drive), 1.0)
        if wanted <= 0:
            return 0.0
        return self.trim * max(predictive_command(wanted, speed, drive), 0.0)

    def forecast(
        self,
        path: ReferencePath,
        limits: Array,
        ramp: SpeedRamp,
        speed: float,
        expected: float,
        command: float,
        drive: Drive,
    ) -> tuple[Array, Array]:
        """Predict travel and speed at this tick and the next ones, `command` having gone out.

        `expected` is the speed that the commands so far should have given. What the machine does
        beyond that, as when a grade pushes it, is taken to last in proportion, and to fade.
        """
        # On a ramp the surplus only tells of a wrong lag, and ends with the ramp.
        settled = abs(drive.gain * command - expected) < STEADY_COMMAND_M_S
        steady = expected > MIN_STEADY_SPEED_M_S and settled
        surplus = speed * self.trim / expected - 1 if steady else 0.0
        surplus = clamp(surplus, -MAX_SURPLUS, MAX_SURPLUS)
        future, share = SpeedController(self.reference), 1 - exp(-PERIOD_S / drive.lag_s)
        travels, speeds, command = [0.0], [speed], command / self.trim
        changes = -drive.max_braking_m_s2 * PERIOD_S, drive.max_acceleration_m_s2 * PERIOD_S
        for _ in range(FORECAST_TICKS):
            change = share * ((1 + surplus) * drive.gain * command - speed)
            surplus *= 1 - PERIOD_S / SURPLUS_FADES_S
            change = clamp(change, *changes)
            travel, speed = travels[-1] + (speed + change / 2) * PERIOD_S, speed + change
            travels.append(travel)
            speeds.append(speed)
            limit = allowed_speed(path, limits, travel, speed, drive)
            docked = coasts_to_end(path.to_go - travel, speed, drive)
            wanted = 0 if docked else future.ramped(limit, ramp, drive)
            command = future.command(wanted, speed, drive)
        return np.array(travels), np.array(speeds)
