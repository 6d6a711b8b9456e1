"""Cuts a stream into sound RTCM 3 frames, so that nothing else can reach the receiver."""

import re
from functools import reduce

_START = re.compile(rb"\xd3[\x00-\x03].", re.DOTALL)
_MOST_FALSE_STARTS = 8  # in one piece; each costs a checksum, and the loop must not wait


def _table_entry(byte: int) -> int:
    return reduce(lambda crc, _: crc << 1 ^ (0x1864CFB if crc >> 23 else 0), range(8), byte << 16)


_TABLE = tuple(map(_table_entry, range(256)))


def crc24(data: bytes) -> int:
    """Zero for a frame with its own checksum."""
    crc = 0
    for byte in data:
        crc = (crc & 0xFFFF) << 8 ^ _TABLE[crc >> 16 ^ byte]
    return crc


class RtcmFramer:
    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        frames: list[bytes] = []
        stream, cursor, false_starts = self._rest + data, 0, 0
        while false_starts < _MOST_FALSE_STARTS and (start := _START.search(stream, cursor)):
            end = start.end() + int.from_bytes(start[0][1:]) + 3
            if end > len(stream):
                self._rest = stream[start.start() :]
                return frames
            if crc24(frame := stream[start.start() : end]):
                cursor, false_starts = start.start() + 1, false_starts + 1
            else:
                frames.append(frame)
                cursor = end
        self._rest = stream[max(cursor, len(stream) - 2) :]
        return frames
