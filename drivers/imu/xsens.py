"""Xsens MTi, MTData2. It only listens: the sensor streams with the settings that it has stored."""

import re
import struct
from math import hypot, radians

from msgspec import Struct

from drivers.framing import Framer
from drivers.imu.mounting import Mounting, vertical
from drivers.readings import Inertial, Reading, Vector
from profiles.devices import Imu

_START = re.compile(rb"\xfa\xff\x36(?:\xff[\x00-\x07].|[^\xff])", re.DOTALL)
_MAX_LENGTH = 2055
_COUNTER, _STATUS_BYTE, _STATUS_WORD = 0x1020, 0xE010, 0xE020
# Name, count and a bound far past any sensor's range: the checksum has only eight bits.
_QUANTITIES = {
    0x2010: ("quaternion", 4, 1.01),
    0x2030: ("euler_deg", 3, 361.0),
    0x4020: ("acceleration", 3, 2000.0),
    0x8020: ("rates", 3, 100.0),
}
_FRAMES = {0: "ENU", 4: "NED", 8: "NWU"}
_ORIENTATION_VALID, _ACCELERATION_CLIPPED, _RATES_CLIPPED = 0x2, 0x700, 0x3800
_TILT_LIFE_S = 0.05  # for a tilt that came in a frame without rates


class ImuSample(Struct):
    """One frame, in the sensor's axes. It need not hold every item."""

    time: float
    counter: int | None = None
    status: int | None = None
    frame: str = "ENU"  # what the orientation refers to
    euler_deg: Vector | None = None
    quaternion: tuple[float, float, float, float] | None = None
    acceleration: Vector | None = None
    rates: Vector | None = None

    @property
    def orientation_valid(self) -> bool:
        return self.status is None or bool(self.status & _ORIENTATION_VALID)

    def up(self) -> Vector | None:
        if not self.orientation_valid:
            return None
        if self.quaternion and abs(hypot(*self.quaternion) - 1) < 0.01:
            w, x, y, z = self.quaternion
            axis = 2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z
        elif self.euler_deg:
            axis = vertical(radians(self.euler_deg[0]), radians(self.euler_deg[1]))
        else:
            return None
        return (-axis[0], -axis[1], -axis[2]) if self.frame == "NED" else axis


class SampleReader:
    def __init__(self) -> None:
        self._framer = Framer(_START, _cut, _MAX_LENGTH)

    def feed(self, data: bytes, time: float) -> list[ImuSample]:
        samples = []
        for frame, arrival in self._framer.feed(data, time):
            try:
                samples.append(_parse(frame[6 if frame[3] == 0xFF else 4 : -1], arrival))
            except (ValueError, KeyError, struct.error):
                continue
        return samples


class XsensCodec:
    due = None

    def __init__(self, settings: Imu) -> None:
        self._reader = SampleReader()
        self._mounting = Mounting(settings.mounting_deg)
        self._started = False
        self._tilt: tuple[float, float] | None = None
        self._tilt_time = 0.0

    def feed(self, data: bytes, time: float) -> list[Reading]:
        return [each for each in map(self._convert, self._reader.feed(data, time)) if each]

    def _convert(self, sample: ImuSample) -> Inertial | None:
        if up := sample.up():
            self._tilt, self._tilt_time = self._mounting.tilt(up), sample.time
        elif not sample.orientation_valid or sample.time - self._tilt_time > _TILT_LIFE_S:
            self._tilt = None
        status = sample.status or 0
        if sample.rates is None or status & _RATES_CLIPPED:
            return None
        acceleration = None
        # The first acceleration after the sensor starts reads a quarter low.
        if sample.acceleration and self._started and not status & _ACCELERATION_CLIPPED:
            acceleration = self._mounting.rotate(sample.acceleration)
        tilt, self._tilt, self._started = self._tilt, None, True
        return Inertial(sample.time, self._mounting.rotate(sample.rates), tilt, acceleration)


def _cut(match: re.Match[bytes]) -> bytes | None:
    header = match[0]
    length = len(header) + int.from_bytes(header[4:] or header[3:]) + 1
    frame = match.string[match.start() : match.start() + length]
    if len(frame) < length or sum(frame[1:]) % 256:
        return None
    # One false frame in 256 has a right checksum, and would swallow the true ones inside it.
    at = len(header)
    while at + 3 < length:
        at += 3 + frame[at + 2]
    return frame if at == length - 1 else None


def _parse(data: bytes, time: float) -> ImuSample:
    sample = ImuSample(time)
    at = 0
    while at < len(data):
        identifier, size = struct.unpack_from(">HB", data, at)
        value = data[at + 3 : at + 3 + size]
        at += 3 + size
        quantity = identifier & 0xFFF0
        if quantity in _QUANTITIES:
            name, count, bound = _QUANTITIES[quantity]
            numbers = _numbers(value, identifier & 3, count)
            for number in numbers:
                if not abs(number) <= bound:
                    raise ValueError(f"{name} out of range")
            setattr(sample, name, numbers)
            if name in ("quaternion", "euler_deg"):
                sample.frame = _FRAMES[identifier & 0xC]
        elif quantity == _COUNTER:
            sample.counter = int.from_bytes(value)
        elif quantity in (_STATUS_BYTE, _STATUS_WORD):
            sample.status = (sample.status or 0) | int.from_bytes(value)
    return sample


def _numbers(value: bytes, number_format: int, count: int) -> tuple[float, ...]:
    if number_format == 1:
        return tuple(raw / 2**20 for raw in struct.unpack(f">{count}i", value))
    if number_format == 2:
        parts = struct.unpack(">" + "Ih" * count, value)
        return tuple(parts[at] / 2**32 + parts[at + 1] for at in range(0, 2 * count, 2))
    return struct.unpack(f">{count}{'d' if number_format else 'f'}", value)
