"""Bases as their documents describe them. They share no layout or formula with the drivers."""

import re
import struct
from collections.abc import Iterable
from math import atan, copysign, inf, tan

from drivers.base.bus import CanFrame, SlcanReader, to_text
from drivers.readings import BaseState, Command, Odometry, Reading, SteeringAngle
from tools.sim.models.plant import Plant
from tools.sim.models.skid_steer import SkidSteer

_SETTING = re.compile(rb"[OC]|S[0-8]|")
_LONGEST_LINE = 64


class EmulatedBase:
    state = BaseState(0.0)  # what is to be wrong with it
    refusing = False  # it takes no frame, as an adapter that is alone on its bus

    def receive(self, data: bytes) -> tuple[bytes, Command | None]:
        """Return its answers, and what the plant is to do. Call it once a step of the plant."""
        raise NotImplementedError

    def report(self, reading: Reading) -> bytes:
        raise NotImplementedError


class SlcanAdapter(EmulatedBase):
    """A base behind an slcan adapter, from the side of the bus."""

    def __init__(self) -> None:
        self._open = False
        self._rest = b""

    def _from_host(self, data: bytes) -> tuple[bytes, list[CanFrame]]:
        """The adapter's answers, and the frames that it puts on the bus."""
        *lines, rest = (self._rest + data).split(b"\r")
        self._rest = rest[-_LONGEST_LINE:]
        answers, sent = b"", []
        for line in lines:
            if _SETTING.fullmatch(line):
                self._open = {b"O": True, b"C": False}.get(line, self._open)
                answers += b"\r"
            elif self._open and not self.refusing and (frames := SlcanReader().feed(line + b"\r")):
                sent += frames
            else:
                answers += b"\a"
        return answers, sent

    def _to_host(self, frames: Iterable[CanFrame]) -> bytes:
        return to_text(frames) if self._open else b""


MANUAL_ACTIVE, AUTO_READY, AUTO_ACTIVE, EMERGENCY_STOPPED = 2, 4, 5, 6
_MANUAL_READY = 1
_AMIGA_TIMEOUT_S = 0.5  # assumed, and so is the fall back to auto ready
_PERSON_TAKES_S = 1.0  # to choose Auto Control again at the dashboard


class AmigaEmulator(SlcanAdapter):
    """An Amiga. Someone has chosen Auto Control, and does so after each interruption."""

    def __init__(self, plant: SkidSteer) -> None:
        super().__init__()
        self._plant = plant
        self.mode, self.pto = AUTO_READY, 0
        self._heard_at = self._interrupted_at = 0.0

    def receive(self, data: bytes) -> tuple[bytes, Command | None]:
        """Obey frames by driving the plant directly, as a Command cannot hold a yaw rate."""
        now = self._plant.truth.time
        answers, frames = self._from_host(data)
        if self.state.fault or self.state.manual:
            self.mode = EMERGENCY_STOPPED if self.state.fault else MANUAL_ACTIVE
            self._interrupted_at = now
        elif self.mode == AUTO_ACTIVE:
            self.mode = AUTO_READY if now - self._heard_at > _AMIGA_TIMEOUT_S else AUTO_ACTIVE
        elif self.mode != AUTO_READY:
            chosen = now - self._interrupted_at > _PERSON_TAKES_S
            self.mode = AUTO_READY if chosen else _MANUAL_READY
        for frame in frames:
            if (frame.identifier, frame.extended) == (0x20E, False) and len(frame.data) in (5, 8):
                self._obey(frame.data, now)
        return answers, None

    def _obey(self, data: bytes, now: float) -> None:
        requested, millimetres, milliradians = struct.unpack_from("<Bhh", data)
        if {self.mode, requested} <= {AUTO_READY, AUTO_ACTIVE}:
            self.mode = requested
        self._heard_at, active = now, self.mode == AUTO_ACTIVE
        self.pto = data[5] if active and len(data) == 8 else 0
        if self.mode != MANUAL_ACTIVE:
            command = Command(millimetres / 1000 * active, 0.0, active, self.pto & 3 == 1)
            self._plant.twist(command, milliradians / 1000)

    def report(self, reading: Reading) -> bytes:
        if not isinstance(reading, Odometry):
            return b""
        motion = round(1000 * reading.speed), round(1000 * self._plant.wheel_turn)
        status = struct.pack("<BhhBBB", self.mode, *motion, self.pto, 0, 87)
        return self._to_host([CanFrame(0x18E, status)])


STANDBY, CAN_MODE, REMOTE = 0, 1, 2
_HUNTER_TIMEOUT_S = 0.5
_BRAKE_TAKES_S = 0.15
_REMOTE_LOST, _HOST_LOST, _DRIVE_ERROR = 0x0400, 0x1000, 0x4000
_CLEARS_REMOTE, _CLEARS_ALL = 0x0A, 0xFF
_WHEELBASE_M, _TRACK_M = 0.65, 0.605


def _other_wheel(angle: float, outwards_m: float) -> float:
    """The angle of a front wheel that is this much further from the centre of the turn."""
    if angle == 0:
        return 0.0
    return copysign(atan(_WHEELBASE_M / (_WHEELBASE_M / tan(abs(angle)) + outwards_m)), angle)


class HunterEmulator(SlcanAdapter):
    """A Hunter 2.0. It powers up braked, in standby, and returns to CAN mode after a timeout.

    `remote_lost` stays set until frame 441 clears it, which is heeded only in CAN mode.
    """

    def __init__(self, plant: Plant) -> None:
        super().__init__()
        self._plant = plant
        self.mode, self.braked, self.zero_moved = STANDBY, True, False
        self.remote_lost = self._timed_out = False
        self._brake_due: tuple[float, bool] = (inf, True)
        self._moved_at = self._status_at = 0.0
        self._counter = 0
        self._speed: float | None = None

    def receive(self, data: bytes) -> tuple[bytes, Command | None]:
        now, command = self._plant.truth.time, None
        answers, frames = self._from_host(data)
        if self.state.manual:
            self.mode = REMOTE
        elif self.mode == REMOTE:
            self.mode = STANDBY
        elif self.mode == CAN_MODE and now - self._moved_at > _HUNTER_TIMEOUT_S:
            self.mode, self._timed_out = STANDBY, True
        if now >= self._brake_due[0]:
            self.braked, self._brake_due = self._brake_due[1], (inf, True)
        for frame in frames:
            if not frame.extended and frame.data and self.mode != REMOTE:
                command = self._obey(frame, now) or command
        return answers, command

    def _obey(self, frame: CanFrame, now: float) -> Command | None:
        self.zero_moved |= (frame.identifier, frame.data[0]) == (0x431, 0xAA)
        if frame.identifier == 0x421 and frame.data[0] in (STANDBY, CAN_MODE):
            self.mode, self._moved_at, self._timed_out = frame.data[0], now, False
        elif frame.identifier == 0x131 and self.mode == CAN_MODE:
            applying = frame.data[0] == 1
            if self._brake_due[0] == inf or self._brake_due[1] != applying:
                self._brake_due = now + _BRAKE_TAKES_S, applying
        elif frame.identifier == 0x441 and self.mode == CAN_MODE:
            self.remote_lost &= frame.data[0] not in (_CLEARS_REMOTE, _CLEARS_ALL)
        elif frame.identifier == 0x111 and len(frame.data) == 8:
            if self._timed_out:
                self.mode, self._timed_out = CAN_MODE, False
            self._moved_at = now
            if self.mode == CAN_MODE:
                millimetres, milliradians = struct.unpack(">h4xh", frame.data)
                speed = 0.0 if self.braked or self.state.fault else millimetres / 1000
                return Command(speed, _other_wheel(milliradians / 1000, _TRACK_M / 2), True)
        return None

    def report(self, reading: Reading) -> bytes:
        frames = []
        if isinstance(reading, Odometry):
            self._speed = reading.speed
        elif isinstance(reading, SteeringAngle) and self._speed is not None:
            inner = _other_wheel(reading.angle, -_TRACK_M / 2)
            measured = struct.pack(">h4xh", round(1000 * self._speed), round(1000 * inner))
            frames.append(CanFrame(0x221, measured))
            self._speed = None
        if reading.time - self._status_at > 0.095:
            self._status_at, self._counter = reading.time, (self._counter + 1) % 256
            faults = _HOST_LOST * self._timed_out | _DRIVE_ERROR * bool(self.state.fault)
            faults |= _REMOTE_LOST * self.remote_lost
            state = 2 if self.state.fault else 0
            status = state, self.mode, 265, faults, self.braked, self._counter
            frames.append(CanFrame(0x211, struct.pack(">BBHHBB", *status)))
        return self._to_host(frames)
