"""CAN frames, their slcan text (as logs hold them), and the interfaces of a bus and a codec."""

import re
from binascii import a2b_hex
from collections.abc import Callable, Iterable
from typing import Protocol

from msgspec import Struct

from drivers.readings import Command, OnBytes, Reading

_LINE = re.compile(rb"(?:t([0-7][0-9A-Fa-f]{2})|T([01][0-9A-Fa-f]{7}))([0-8])([0-9A-Fa-f]*)\Z")
# Whole frames with 11-bit identifiers and no stamp, and nothing else.
_PAYLOADS = b"|".join(b"%d[0-9A-Fa-f]{%d}" % (count, 2 * count) for count in range(8, -1, -1))
_PLAIN_LINES = re.compile(rb"(?:t[0-7][0-9A-Fa-f]{2}(?:%b)\r)+" % _PAYLOADS)
_MAX_LINE_BYTES = 30
_STAMP = 4  # digits that some adapters append
_ANSWERS = (b"", b"z", b"Z")


class CanFrame(Struct, frozen=True):
    identifier: int
    data: bytes
    extended: bool = False


def to_text(frames: Iterable[CanFrame]) -> bytes:
    lines = (
        (f"T{frame.identifier:08X}" if frame.extended else f"t{frame.identifier:03X}")
        + f"{len(frame.data)}{frame.data.hex().upper()}\r"
        for frame in frames
    )
    return "".join(lines).encode()


class SlcanReader:
    """Drops cut frames and noise, and finds a whole frame that follows either."""

    def __init__(self) -> None:
        self._rest = b""
        self.refused = False  # the last bytes fed held the adapter's error answer, and no noise

    def feed(self, data: bytes) -> list[CanFrame]:
        if not self._rest and _PLAIN_LINES.fullmatch(data):  # as nearly all reads are
            self.refused = False
            return [
                CanFrame(int(line[1:4], 16), a2b_hex(line[5:])) for line in data[:-1].split(b"\r")
            ]
        *lines, rest = (self._rest + data).replace(b"\a", b"\a\r").split(b"\r")
        self._rest = rest[-_MAX_LINE_BYTES:]
        frames = []
        noise = not rest.isascii()
        for line in lines:
            match = _LINE.search(line)
            if match and len(match[4]) - (digits := 2 * int(match[3])) in (0, _STAMP):
                payload = bytes.fromhex(match[4][:digits].decode())
                frames.append(CanFrame(int(match[1] or match[2], 16), payload, not match[1]))
            elif line != b"\a" and line not in _ANSWERS:
                noise = True
        self.refused = b"\a" in lines and not noise
        return frames


class BusListener(Struct, frozen=True):
    """A bus's callbacks, all called on the event loop's thread."""

    on_frame: Callable[[CanFrame, float], None]
    on_state: Callable[[str], None]  # "" when the bus opens, else the problem
    on_failure: Callable[[str], None]  # frames did not go out
    on_bytes: OnBytes


class BaseCodec(Protocol):
    def encode(self, command: Command) -> list[CanFrame]:
        """What is to go out now, handshake and all. Raises ValueError for what cannot."""

    def decode(self, frame: CanFrame, time: float) -> list[Reading]: ...


class Bus(Protocol):
    async def run(self) -> None:
        """Keeps the bus open until cancelled."""

    def send(self, frames: list[CanFrame]) -> None:
        """Never blocks or raises. The frames go out at once or not at all."""

    async def drain(self) -> None:
        """Gives the last frames a moment to leave."""
