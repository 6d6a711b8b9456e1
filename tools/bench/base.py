"""A base behind an slcan adapter: the profile's DBC file and mapping, read from the other side."""

import re
from collections import defaultdict
from typing import cast

from cantools.database import DecodeError

from drivers.base.dbc import DbcCodec, quantities
from drivers.base.driver import load_dbc
from drivers.base.frames import Frame, TextReader, to_text
from drivers.readings import BaseState, Command, Odometry, SteeringAngle
from profiles.devices import Flag
from profiles.schema import Profile

_SETTING = re.compile(rb"[OC]|S[0-8]|")
_LONGEST_LINE = 64


class SlcanBase:
    def __init__(self, profile: Profile) -> None:
        self._profile, base = profile, profile.base
        self._database = load_dbc(base.dbc)
        DbcCodec(self._database, profile)  # refuses a bad mapping in the daemon's own words
        self._open = False
        self.state = BaseState(0.0)
        self.refusing = False  # as an adapter that is alone on its bus
        self._rest = b""
        self._heard: dict[str, float] = {}  # by quantity
        self._told: dict[str, dict[str, float]] = defaultdict(dict)  # by message and signal
        self._flags = [flag for flag in (base.manual, *base.faults) if flag]
        self._outputs = {output.signal: output for output in base.send}

    def receive(self, data: bytes) -> tuple[bytes, Command | None]:
        """The adapter's answers, and the command as it stands if a frame of it came."""
        *lines, rest = (self._rest + data).split(b"\r")
        self._rest = rest[-_LONGEST_LINE:]
        answers, commanded = b"", False
        for line in lines:
            if _SETTING.fullmatch(line):
                self._open = {b"O": True, b"C": False}.get(line, self._open)
                answers += b"\r"
            elif self._open and not self.refusing and (frames := TextReader().feed(line + b"\r")):
                commanded |= self._hear(frames[0])
            else:
                answers += b"\a"
        return answers, self._command() if commanded else None

    def _hear(self, frame: Frame) -> bool:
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
            str(output.value): value / output.scale
            for name, value in values.items()
            if (output := self._outputs.get(f"{message.name}.{name}"))
            and isinstance(output.value, str)
        }
        self._heard |= heard
        return bool(heard)

    def _command(self) -> Command:
        heard = self._heard
        steering = heard.get("steering", 0.0)
        # Whichever speeds the base is sent, against what they would be at 1 m/s.
        shares = quantities(Command(1.0, steering), self._profile.body)
        speeds = [name for name in heard if name.endswith("speed")]
        speed = sum(heard[name] for name in speeds) / (sum(shares[name] for name in speeds) or 1.0)
        return Command(speed, steering, engaged=bool(heard.get("engaged", 1)))

    def report(self, reading: Odometry | SteeringAngle) -> bytes:
        """The frames that carry a measurement. Status flags go with the steering."""
        base = self._profile.base
        if isinstance(reading, Odometry):
            feedback, value, values = base.speed, reading.speed, {}
        else:
            feedback, value = base.steering, reading.angle
            values = {flag.signal: self._flag_value(flag) for flag in self._flags}
        if not (self._open and feedback):
            return b""
        values |= dict.fromkeys(feedback.signals, value / feedback.scale)
        changed = {}
        for path, number in values.items():
            name, _, signal = path.partition(".")
            self._told[name][signal] = number
            changed[name] = self._told[name]
        return to_text(self._frame(name, signals) for name, signals in changed.items())

    def _flag_value(self, flag: Flag) -> float:
        raised = self.state.manual if flag is self._profile.base.manual else self.state.fault
        return (
            min(set(range(len(flag.normal) + 1)) - set(flag.normal)) if raised else flag.normal[0]
        )

    def _frame(self, name: str, values: dict[str, float]) -> Frame:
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
        return Frame(message.frame_id, data, message.is_extended_frame)
