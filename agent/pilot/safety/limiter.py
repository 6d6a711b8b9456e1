"""The last stage before the base. Whatever a controller asks for, this is all that it gets."""

from math import exp, isfinite, tan

from msgspec import UNSET, Struct, field
from msgspec.structs import replace

from agent.control.longitudinal.dead_zone import DeadZoneCompensator
from agent.geometry.arrays import clamp
from agent.geometry.spot_turns import spot_turn_limits
from agent.schema.tick import PERIOD_S
from drivers.readings import Command
from profiles.schema import AxleSteering, Drive, Profile

MODEL_REST_M_S = 0.01  # below it, the modelled drive has stopped: a first-order lag never would
MODEL_REST_RAD_S = 0.02


class Limiter(Struct):
    """Clamps speed, acceleration, steering angle and steering rate. A NaN or infinity is a stop.

    It trusts no sensor: acceleration is judged on a first-order model of the drive, which is fed
    with the limiter's own output. Only then is the drive's dead zone inverted, by a bounded amount,
    so that the real drive does as that model does.
    """

    last_command: Command = field(default_factory=Command)
    expected_speed: float = 0.0  # of the modelled drive
    not_finite: bool = False  # the last request held a number that was not finite
    dead_zone: DeadZoneCompensator = field(default_factory=DeadZoneCompensator)
    spot_yaw_rate: float = 0.0  # as last commanded, of a turn on the spot
    expected_yaw_rate: float = 0.0  # of that turn, by the model
    # Of each side in such a turn. It is learnt apart, since the scrub of the tyres adds to it.
    spot_dead_zone: DeadZoneCompensator = field(default_factory=DeadZoneCompensator)

    @property
    def probing(self) -> bool:
        """Whether the wheels stall, and the bounded search for a dead zone runs."""
        return self.dead_zone.trial > 0 or self.spot_dead_zone.trial > 0

    def observe(self, speed: float, wheel_yaw_rate: float, profile: Profile) -> None:
        """Learn the dead zone from what the wheels have made of the last command."""
        drive = profile.drive
        self.dead_zone.observe(speed, drive)
        self.spot_dead_zone.observe(wheel_yaw_rate * profile.body.track_m / 2 * drive.gain, drive)

    def limit(self, wanted: Command, halt: bool, profile: Profile) -> Command:
        """Return the command to send. `halt` zeroes its speed, so the base brakes fully."""
        optional = wanted.rear_steering or 0.0, wanted.yaw_rate or 0.0
        self.not_finite = not all(map(isfinite, (wanted.speed, wanted.steering, *optional)))
        may_move = wanted.engaged and not halt and not self.not_finite
        by_person = profile.drive.by_person
        speed = self._limit_speed(wanted.speed, may_move and not by_person, profile.drive)
        if by_person:  # the speed is only news for the base, and a halt lets go
            wanted = wanted if may_move else Command(0.0, wanted.steering)
            speed = wanted.speed
        last = self.last_command
        angle = _limit_angle(wanted.steering, last.steering, wanted.engaged, profile.steering)
        self.last_command = Command(speed, angle, wanted.engaged, wanted.implement and speed != 0)
        if axle := profile.rear_steering:  # asked for no angle, it stays where it is
            held = last.rear_steering or 0.0
            rear = held if wanted.rear_steering is UNSET else wanted.rear_steering
            rear = _limit_angle(rear, held, wanted.engaged, axle)
            self.last_command = replace(self.last_command, rear_steering=rear)
        if profile.skid_steer:
            standing = may_move and not (speed or self.expected_speed)
            rate = self._limit_spot_turn((wanted.yaw_rate or 0.0) if standing else 0.0, profile)
            # The base makes a yaw rate of the speed that it is sent, of which some is lost.
            rate -= self.dead_zone.added_loss(profile.drive) * tan(angle) / profile.body.wheelbase_m
            self.last_command = replace(self.last_command, yaw_rate=rate or UNSET)
        return self.last_command

    def _limit_spot_turn(self, wanted: float, profile: Profile) -> float:
        """Return the yaw rate. It grows within the acceleration, and may drop to zero at once."""
        limits, last = spot_turn_limits(profile), self.spot_yaw_rate
        step = limits.yaw_acceleration * PERIOD_S
        rate = clamp(wanted, min(last, 0.0) - step, max(last, 0.0) + step)
        self.spot_yaw_rate = rate = clamp(rate, -limits.yaw_rate, limits.yaw_rate)
        share = 1 - exp(-PERIOD_S / profile.steering.lag_s)
        self.expected_yaw_rate += share * (rate - self.expected_yaw_rate)
        if rate == 0 and abs(self.expected_yaw_rate) < MODEL_REST_RAD_S:
            self.expected_yaw_rate = 0.0
        arm_m = profile.body.track_m / 2
        return self.spot_dead_zone.compensate(rate * arm_m, profile.drive) / arm_m

    def _limit_speed(self, wanted: float, may_move: bool, drive: Drive) -> float:
        """Return the speed command, and advance the model of the drive by one tick."""
        low, high = -drive.max_braking_m_s2, drive.max_acceleration_m_s2
        if self.expected_speed < 0 or (self.expected_speed == 0 and wanted < 0):
            low, high = -high, -low
        share = 1 - exp(-PERIOD_S / drive.lag_s)
        slowest, fastest = (self.expected_speed + PERIOD_S * rate / share for rate in (low, high))
        settled = 0.0  # the speed that the command would lead to
        if may_move:
            settled = clamp(wanted * drive.gain, slowest, fastest)
            reverse = min(drive.max_reverse_speed_m_s, drive.max_speed_m_s)
            settled = clamp(settled, -reverse, drive.max_speed_m_s)
        self.expected_speed += share * (clamp(settled, slowest, fastest) - self.expected_speed)
        if settled == 0 and abs(self.expected_speed) < MODEL_REST_M_S:
            self.expected_speed = 0.0
        return self.dead_zone.compensate(settled / drive.gain, drive)


def _limit_angle(wanted: float, last: float, engaged: bool, steering: AxleSteering) -> float:
    angle = wanted if isfinite(wanted) else last
    if engaged:
        swing = steering.max_rate * PERIOD_S
        angle = clamp(angle, last - swing, last + swing)
    return clamp(angle, -steering.max_angle, steering.max_angle)
