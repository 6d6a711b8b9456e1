"""A base described by a DBC file and a mapping: commands to frames, frames to readings."""

from difflib import get_close_matches
from itertools import product
from math import atan, atan2, copysign, cos, exp, hypot, inf, isfinite, pi, sin, tan
from typing import get_args

from cantools.database import Database, DecodeError, EncodeError, Message

from drivers.base.bus import CanFrame
from drivers.base.message_layout import MAX_FLOAT32, MessageLayout
from drivers.base.motors import motor_quantities, motor_scales
from drivers.hitch import hitch_angle
from drivers.readings import BaseState, Command, Odometry, Reading, SteeringAngle
from profiles.devices import Feedback, Flag, Output, Turning
from profiles.errors import UserError
from profiles.schema import Body, Profile

_IMPOSSIBLE_M_S = 50.0
_IMPOSSIBLE_RAD_S = 20.0

_MIN_SPEED_M_S = 0.2  # below which a yaw rate says little about an angle
_FLAG_SILENCE_S, _FLAG_SILENCE_CYCLES = 1.5, 3  # the longer holds; many bases report once a second


def quantities(command: Command, body: Body) -> dict[str, float]:
    """Return all that a signal may carry, by Ackermann geometry."""
    rear = command.rear_steering or 0.0
    # In the body's frame and for each m/s: the speed ahead, and each axle's speed to the left.
    ahead, rear_left = cos(rear), sin(rear)
    slope = ahead * tan(command.steering)
    turn = slope - rear_left
    spread = turn * body.track_m / (2 * body.wheelbase_m)
    left, right = ahead - spread, ahead + spread
    spin = command.yaw_rate or 0.0
    side = spin * body.track_m / 2  # a turn on the spot drives the two sides against each other
    return {
        "engaged": int(command.engaged),
        "implement": int(command.implement and command.speed != 0),  # any stop switches it off
        "speed": command.speed,
        "steering": command.steering,
        "rear_steering": rear,
        "inner_wheel_angle": atan2(slope, ahead - abs(spread)),
        "yaw_rate": command.speed * turn / body.wheelbase_m + spin,
        "front_left_speed": command.speed * hypot(left, slope) - side,
        "front_right_speed": command.speed * hypot(right, slope) + side,
        "rear_left_speed": command.speed * copysign(hypot(left, rear_left), left) - side,
        "rear_right_speed": command.speed * copysign(hypot(right, rear_left), right) + side,
    }


def central_angle(inner: float, body: Body) -> float:
    """Return the bicycle model's angle, from that of the front wheel on the inside of the turn."""
    slope = tan(abs(inner))
    return copysign(atan(slope / (1 + slope * body.track_m / (2 * body.wheelbase_m))), inner)


class VirtualSteering:
    """The angle of the front wheel that a skid steer lacks.

    Moving, it is the angle that would give the measured yaw rate. At rest no angle has any effect,
    so it follows the command, as late as the profile says that steering does.
    """

    def __init__(self, profile: Profile) -> None:
        self._wheelbase, self._steering = profile.body.wheelbase_m, profile.steering
        self.command = Command()
        self.speed = 0.0  # measured
        self._lagged = self._time = 0.0

    def angle(self, yaw_rate: float, time: float) -> float:
        command, speed = self.command, self.speed
        share = 1 - exp(-max(time - self._time, 0.0) / self._steering.lag_s)
        self._lagged += share * (command.steering * command.engaged - self._lagged)
        self._time = time
        # Zero speed commands a zero yaw rate at any angle, so braking tells nothing either.
        telling = min(abs(speed), abs(command.speed)) if command.engaged else abs(speed)
        trust = telling**4 / (telling**4 + _MIN_SPEED_M_S**4)
        measured = atan(self._wheelbase * yaw_rate / speed) if speed else 0.0
        angle = trust * measured + (1 - trust) * self._lagged
        # By hand it can turn on the spot, which no angle describes.
        return min(max(angle, -self._steering.max_angle), self._steering.max_angle)


class _Mean:
    """The mean of some signals, given when all are new, so that one dead sensor makes it stale."""

    def __init__(self, scales: dict[str, float], limit: float) -> None:
        self.scales, self._limit = scales, limit  # by signal
        self._new: dict[str, float] = {}

    def update(self, values: dict[str, float]) -> float | None:
        for name, scale in self.scales.items():
            if name in values:
                self._new[name] = values[name] * scale
        if len(self._new) < len(self.scales):
            return None
        new, self._new = self._new.values(), {}
        for value in new:
            if not abs(value) < self._limit:
                return None
        return sum(new) / len(new)


def _mean_of(feedback: Feedback, key: str, limit: float) -> _Mean:
    _check_scale(feedback.scale, f"base.{key}")
    return _Mean(dict.fromkeys(feedback.signals, feedback.scale), limit)


def _motion_feedback(profile: Profile) -> tuple[_Mean | None, _Mean, str]:
    """Return the measurements of the speed and of the turning, and the latter's key."""
    base, body = profile.base, profile.body
    if motors := base.motors:
        left, right = (1 / scale for scale in motor_scales(motors, body.wheel_radius_m))
        arm = body.track_m / 2
        yaw_rate = {motors.left: -left / arm, motors.right: right / arm}
        speeds = _Mean({motors.left: left, motors.right: right}, _IMPOSSIBLE_M_S)
        return speeds, _Mean(yaw_rate, _IMPOSSIBLE_M_S / arm), "motors"
    turning = base.steering or base.yaw_rate
    if not turning or (profile.has_odometry and not base.speed):
        raise UserError("base.speed and base.steering must name the signals that measure them")
    speed = _mean_of(base.speed, "speed", _IMPOSSIBLE_M_S) if base.speed else None
    key, limit = ("yaw_rate", _IMPOSSIBLE_RAD_S) if base.yaw_rate else ("steering", pi / 2)
    return speed, _mean_of(turning, key, limit), key


class DbcCodec:
    """Applies a mapping. Raises UserError for one that does not fit the file or the machine."""

    def __init__(self, database: Database, profile: Profile) -> None:
        base = profile.base
        self._body, self._manual, self._faults = profile.body, base.manual, base.faults
        self._dbc, self._skid_steer = base.dbc, profile.skid_steer
        self._owners = {
            f"{message.name}.{signal.name}": message
            for message in database.messages
            for signal in message.signals
        }
        self._profile = profile
        self._speed, self._turning, turning_key = _motion_feedback(profile)
        self._rear = _rear_feedback(profile)
        self._rear_angle: float | None = None  # until it goes out with the front one
        self._inner_wheel = base.inner_wheel
        self._virtual: VirtualSteering | None = None
        self._flagged = {flag.signal for flag in (base.manual, *base.faults) if flag}
        self._flags: dict[str, float] = {}
        self._flags_at: dict[str, float] = {}  # when each last came, or else the base's first frame
        self._flags_due = -inf  # before which none can be overdue
        hitch = profile.trailer.sensor if profile.trailer else None
        self._hitch = hitch if hitch and not hitch.port else None
        if self._hitch and not self._hitch.signal:
            raise UserError("trailer.sensor needs a signal or a port")
        self._heard: dict[tuple[int, bool], MessageLayout] = {}
        for key, names in (
            ("speed", base.speed.signals if base.speed else ()),
            (turning_key, tuple(self._turning.scales)),
            ("rear_steering", base.rear_steering.signals if base.rear_steering else ()),
            ("manual", [base.manual.signal] if base.manual else []),
            ("faults", [flag.signal for flag in base.faults]),
            ("dbc, for trailer.sensor", [self._hitch.signal] if self._hitch else []),
        ):
            for name in names:
                message = self._find(name, key)
                self._heard[message.frame_id, message.is_extended_frame] = MessageLayout(message)
        self._sent: dict[Message, dict[str, Output]] = {}
        self._encoded: tuple[Command, list[CanFrame]] | None = None
        for output in base.send:
            self._add(output)
        self._layouts = {message: MessageLayout(message) for message in self._sent}
        self._check_outputs(profile)
        if profile.skid_steer:
            self._virtual = VirtualSteering(profile)

    def encode(self, command: Command) -> list[CanFrame]:
        """Return a command's frames. Raises ValueError for what the signals cannot carry."""
        speed, steering = command.speed, command.steering
        if not (abs(speed) < _IMPOSSIBLE_M_S and abs(steering) < pi / 2):
            raise ValueError(f"speed {speed} and steering {steering} are no command")
        if (rear := command.rear_steering) and not (self._rear and abs(rear) < pi / 2):
            raise ValueError(f"this base cannot steer its rear axle to {rear} rad")
        if command.yaw_rate and not (
            self._skid_steer and abs(command.yaw_rate) < _IMPOSSIBLE_RAD_S
        ):
            raise ValueError(f"this base cannot turn on the spot at {command.yaw_rate} rad/s")
        if self._encoded is None or self._encoded[0] != command:  # most calls are repeats
            self._encoded = command, self._frames(command)
        if self._virtual:
            self._virtual.command = command
        return [*self._encoded[1]]

    def _frames(self, command: Command) -> list[CanFrame]:
        known = quantities(command, self._body) | motor_quantities(command, self._profile)
        frames = []
        for message, outputs in self._sent.items():
            values = {}
            for name, each in outputs.items():
                value = known[each.value] if isinstance(each.value, str) else each.value
                values[name] = each.offset + each.scale * value
            if not all(abs(value) < MAX_FLOAT32 for value in values.values()):
                raise ValueError(f"{message.name}: a value is too large")
            try:
                data = self._layouts[message].encode(values)
            except (EncodeError, OverflowError) as error:
                raise ValueError(f"{message.name}: {error}") from error
            frames.append(CanFrame(message.frame_id, data, message.is_extended_frame))
        return frames

    def decode(self, frame: CanFrame, time: float) -> list[Reading]:
        values = self.signals(frame)
        return self.readings(values, time) if values else []

    def signals(self, frame: CanFrame) -> dict[str, float]:
        """Return a frame's values by MESSAGE.SIGNAL; none if it is damaged or not mapped."""
        if not (layout := self._heard.get((frame.identifier, frame.extended))):
            return {}
        try:
            return layout.decode(frame.data)
        except DecodeError:
            return {}

    def readings(self, values: dict[str, float], time: float) -> list[Reading]:
        readings: list[Reading] = []
        if self._speed and (speed := self._speed.update(values)) is not None:
            readings.append(Odometry(time, speed))
            if self._virtual:
                self._virtual.speed = speed
        if self._rear and (rear := self._rear.update(values)) is not None:
            self._rear_angle = rear
        if (turning := self._turning.update(values)) is not None:
            yaw_rate = turning if self._virtual else None
            rear, self._rear_angle = self._rear_angle, None
            readings.append(SteeringAngle(time, self._angle(turning, time), yaw_rate, rear))
        if self._hitch and self._hitch.signal in values:
            readings.append(hitch_angle(values[self._hitch.signal], time, self._hitch))
        return readings + self._state(values, time) if self._flagged else readings

    def _state(self, values: dict[str, float], time: float) -> list[Reading]:
        """Return the base's state if a flag has come, or if one is overdue: that is a fault."""
        if time <= self._flags_due and self._flagged.isdisjoint(values):
            return []
        flags = {name: values[name] for name in self._flagged & values.keys()}
        self._flags |= flags
        self._flags_at |= dict.fromkeys(flags if self._flags_at else self._flagged, time)
        self._flags_due = min(self._flags_at.values()) + _FLAG_SILENCE_S
        silent = []
        if time > self._flags_due:
            silent = sorted(name for name in self._flagged if self._overdue(name, time))
        if not (flags or silent):
            return []
        raised = [flag.signal for flag in self._faults if self._raised(flag)]
        faults = [f"{name} = {self._flags[name]}" for name in raised]
        faults += [f"{name} does not come" for name in silent]
        return [BaseState(time, self._raised(self._manual), ", ".join(faults))]

    def _overdue(self, name: str, time: float) -> bool:
        cycle_s = (self._owners[name].cycle_time or 0) / 1000
        return time - self._flags_at[name] > max(_FLAG_SILENCE_S, _FLAG_SILENCE_CYCLES * cycle_s)

    def _angle(self, turning: float, time: float) -> float:
        if self._virtual:
            return self._virtual.angle(turning, time)
        return central_angle(turning, self._body) if self._inner_wheel else turning

    def _raised(self, flag: Flag | None) -> bool:
        return flag is not None and self._flags.get(flag.signal, flag.normal[0]) not in flag.normal

    def _find(self, name: str, key: str) -> Message:
        if not (message := self._owners.get(name)):
            near = get_close_matches(name, self._owners, 1)
            hint = f"did you mean {near[0]}?" if near else "write MESSAGE.SIGNAL"
            raise UserError(f"base.{key}: {self._dbc} has no signal {name!r}; {hint}")
        if message.length > 8:
            raise UserError(f"base.{key}: {message.name} is longer than a CAN frame's 8 bytes")
        return message

    def _add(self, output: Output) -> None:
        message = self._find(output.signal, "send")
        if any(message is layout.message for layout in self._heard.values()):
            raise UserError(f"base.send: {message.name} is also mapped as coming from the base")
        _check_scale(output.scale, f"base.send: {output.signal}")
        if not isinstance(output.value, str) and not isfinite(output.value):
            raise UserError(f"base.send: {output.signal} is set to {output.value}")
        outputs = self._sent.setdefault(message, {})
        if (name := output.signal.partition(".")[2]) in outputs:
            raise UserError(f"base.send: {output.signal} is given twice")
        outputs[name] = output

    def _check_outputs(self, profile: Profile) -> None:
        _check_quantities(profile)
        for message, outputs in self._sent.items():
            for signal in message.signals:
                if signal.name not in outputs and signal.multiplexer_ids is None:
                    raise UserError(f"base.send: {message.name}.{signal.name} has no value")
        drive = profile.drive
        reverse = min(drive.max_reverse_speed_m_s, drive.max_speed_m_s)
        speeds = (0.0, drive.max_speed_m_s / drive.gain, -reverse / drive.gain)
        angles = (0.0, profile.steering.max_angle, -profile.steering.max_angle)
        lock = profile.rear_steering.max_angle if profile.rear_steering else 0.0
        for speed, angle, rear, engaged in product(speeds, angles, {-lock, lock}, (True, False)):
            try:
                self.encode(Command(speed, angle, engaged, implement=engaged, rear_steering=rear))
            except ValueError as error:
                raise UserError(
                    f"base.send: {self._dbc} cannot carry {speed * drive.gain:g} m/s "
                    f"at {angle:.3g} rad, which the profile allows. {error}"
                ) from error


def _rear_feedback(profile: Profile) -> _Mean | None:
    """Return the rear angle's measurement. That axle is mapped both ways, or not at all."""
    feedback = profile.base.rear_steering
    sent = any(output.value == "rear_steering" for output in profile.base.send)
    if profile.rear_steering is None:
        if feedback or sent:
            raise UserError("base maps rear_steering, but the profile has no [rear_steering]")
        return None
    if feedback is None:
        raise UserError("base.rear_steering must name the signal that measures the rear angle")
    if not sent:
        raise UserError('base.send must carry value = "rear_steering" to the rear axle')
    return _mean_of(feedback, "rear_steering", pi / 2)


def _check_quantities(profile: Profile) -> None:
    """Refuse a mapping that sends too little to drive this kind of machine, or too much."""
    used = [str(output.value) for output in profile.base.send]
    steers = any(value in get_args(Turning) for value in used)
    drives = any(value.endswith("speed") for value in used)
    motors = {value for value in used if value.endswith("motor")}
    if profile.base.motors:
        if len(motors) < 2 or steers or drives:
            raise UserError(
                "base.send must carry left_motor and right_motor, and no other speed or steering, "
                "since base.motors is given"
            )
    elif motors:
        raise UserError(f"base.send: {min(motors)} needs [base.motors]")
    elif profile.drive.by_person:
        if drives or "yaw_rate" in used or not (steers and "engaged" in used):
            raise UserError(
                "base.send must carry the steering and `engaged`, and no speed, "
                "since drive.by_person is set"
            )
    elif not (steers and drives):
        raise UserError("base.send must carry a speed and the steering to the base")


def _check_scale(scale: float, place: str) -> None:
    if scale == 0 or not isfinite(scale):
        raise UserError(f"{place}: scale cannot be {scale}")
