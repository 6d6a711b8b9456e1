"""A base behind an slcan adapter: the profile's DBC file and mapping, read from the other side."""

from collections import defaultdict
from math import atan, tan
from typing import cast

from cantools.database import DecodeError
from msgspec import UNSET

from drivers.base.bus import CanFrame
from drivers.base.dbc import DbcCodec, central_angle, quantities
from drivers.base.driver import load_dbc
from drivers.readings import Command, HitchAngle, Odometry, Reading, SteeringAngle
from profiles.devices import Flag, Motors
from profiles.schema import Profile
from tools.sim.bench.emulators.bases import SlcanAdapter
from tools.sim.bench.emulators.encoding import hitch_counts
from tools.sim.bench.emulators.motor_controllers import (
    directions,
    drive_sides,
    speeds_of_sides,
    units_per_m_s,
)
from tools.sim.models.skid_steer import SkidSteer


class DbcBaseEmulator(SlcanAdapter):
    def __init__(self, profile: Profile) -> None:
        super().__init__()
        self._profile, base = profile, profile.base
        self._database = load_dbc(base.dbc)
        DbcCodec(self._database, profile)  # refuses a bad mapping in the daemon's own words
        self._speed = 0.0  # as last reported
        self._heard: dict[str, float] = {}  # by quantity
        self._told: dict[str, dict[str, float]] = defaultdict(dict)  # by message and signal
        self._flags = [flag for flag in (base.manual, *base.faults) if flag]
        self._outputs = {output.signal: output for output in base.send}

    def receive(self, data: bytes) -> tuple[bytes, Command | None]:
        """The adapter's answers, and the command as it stands if a frame of it came."""
        answers, frames = self._from_host(data)
        commanded = [frame for frame in frames if self._hear(frame)]
        return answers, self._command() if commanded else None

    def _hear(self, frame: CanFrame) -> bool:
        for message in self._database.messages:
            if (message.frame_id, message.is_extended_frame) == (frame.identifier, frame.extended):
                break
        else:
            return False
        try:
            values = cast(dict[str, float], message.decode(frame.data, decode_choices=False))
        except DecodeError:
            return False
        heard = {
            str(output.value): (value - output.offset) / output.scale
            for name, value in values.items()
            if (output := self._outputs.get(f"{message.name}.{name}"))
            and isinstance(output.value, str)
        }
        self._heard |= heard
        return bool(heard)

    def _command(self) -> Command:
        heard, body = self._heard, self._profile.body
        steering = heard.get("steering", central_angle(heard.get("inner_wheel_angle", 0.0), body))
        if heard.get("yaw_rate") and heard.get("speed"):
            steering = atan(body.wheelbase_m * heard["yaw_rate"] / heard["speed"])
        # Whichever speeds the base is sent, against what they would be at 1 m/s.
        rear = heard.get("rear_steering", UNSET)
        shares = quantities(Command(1.0, steering, rear_steering=rear), body)
        speeds = [name for name in heard if name.endswith("speed")]
        speed = sum(heard[name] for name in speeds) / (sum(shares[name] for name in speeds) or 1.0)
        engaged, implement = bool(heard.get("engaged", 1)), bool(heard.get("implement"))
        return Command(speed, steering, engaged, implement, rear_steering=rear)

    def report(self, reading: Reading) -> bytes:
        """The frames that carry a measurement. Status flags go with the steering."""
        base, trailer = self._profile.base, self._profile.trailer
        feedback, value, values = None, 0.0, {}
        if isinstance(reading, Odometry):
            feedback, value, self._speed = base.speed, reading.speed, reading.speed
        elif isinstance(reading, SteeringAngle):
            feedback, value = base.steering or base.yaw_rate, self._turning(reading.angle)
            values = {flag.signal: self._flag_value(flag) for flag in self._flags}
            if (rear := base.rear_steering) and reading.rear is not None:
                values |= dict.fromkeys(rear.signals, reading.rear / rear.scale)
        elif isinstance(reading, HitchAngle) and trailer:
            values = {trailer.sensor.signal: hitch_counts(reading, trailer.sensor)}
        if feedback:
            values |= dict.fromkeys(feedback.signals, value / feedback.scale)
        return self._tell(values)

    def _tell(self, values: dict[str, float]) -> bytes:
        changed = {}
        for path, number in values.items():
            name, _, signal = path.partition(".")
            self._told[name][signal] = number
            changed[name] = self._told[name]
        return self._to_host(self._frame(name, signals) for name, signals in changed.items())

    def _turning(self, angle: float) -> float:
        base, body = self._profile.base, self._profile.body
        if base.yaw_rate:
            return self._speed * tan(angle) / body.wheelbase_m
        inner = quantities(Command(0.0, angle), body)["inner_wheel_angle"]
        return inner if base.inner_wheel else angle

    def _flag_value(self, flag: Flag) -> float:
        raised = self.state.manual if flag is self._profile.base.manual else self.state.fault
        abnormal = set(range(len(flag.normal) + 1)) - set(flag.normal)
        return min(abnormal) if raised else flag.normal[0]

    def _frame(self, name: str, values: dict[str, float]) -> CanFrame:
        message = self._database.get_message_by_name(name)
        # Signals that nobody reads are sent as raw zero, which every signal can hold.
        raw = {signal.name: 0.0 if signal.is_float else 0 for signal in message.signals}
        for signal in message.signals:
            if signal.name not in values:
                continue
            count = (values[signal.name] - signal.offset) / signal.scale
            if not signal.is_float:
                lowest = -(2 ** (signal.length - 1)) if signal.is_signed else 0
                count = min(max(round(count), lowest), lowest + 2**signal.length - 1)
            if signal.multiplexer_signal and signal.multiplexer_ids:
                raw[signal.multiplexer_signal] = signal.multiplexer_ids[0]
            raw[signal.name] = count
        data = message.encode(raw, scaling=False, strict=False)
        return CanFrame(message.frame_id, data, message.is_extended_frame)


class DbcMotorsEmulator(DbcBaseEmulator):
    """A differential drive that is described by its mapping alone."""

    def __init__(self, plant: SkidSteer, motors: Motors) -> None:
        super().__init__(plant.profile)
        self._plant, self._signals = plant, (motors.left, motors.right)
        per_m_s = units_per_m_s(motors, plant.profile.body.wheel_radius_m)
        self._scales = [way * per_m_s for way in directions(motors)]

    def receive(self, data: bytes) -> tuple[bytes, Command | None]:
        answers, command = super().receive(data)
        if command:
            left = self._heard.get("left_motor", 0.0) / self._scales[0] * command.engaged
            right = self._heard.get("right_motor", 0.0) / self._scales[1] * command.engaged
            drive_sides(self._plant, left, right, command.implement)
        return answers, None

    def report(self, reading: Reading) -> bytes:
        if not isinstance(reading, Odometry):
            return super().report(reading)
        speeds = speeds_of_sides(self._plant, reading.speed)
        sides = zip(self._signals, self._scales, speeds, strict=True)
        return self._tell({signal: scale * speed for signal, scale, speed in sides})
