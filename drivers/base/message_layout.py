"""A DBC message's bytes to values and back, by shifts that are worked out once.

cantools reads the file, and decides every case that is not plain: a multiplexer, a wrong length,
or a value out of range. Its general code costs several times as much for each frame.
"""

import struct
from collections.abc import Callable, Mapping
from math import inf
from typing import NamedTuple, cast

from cantools.database import Message, Signal

MAX_FLOAT32 = 3.4e38  # past it, cantools packs infinity without a word
_FLOATS = {32: struct.Struct("<f"), 64: struct.Struct("<d")}  # by their bits


class _Field(NamedTuple):
    name: str
    key: str  # MESSAGE.SIGNAL
    big_endian: bool
    shift: int  # of its lowest bit, with the frame read as one number in its byte order
    mask: int
    least_raw: int  # negative if it is signed
    packing: struct.Struct | None  # of a float
    low: float
    high: float
    to_scaled: Callable[[float, bool], object]
    to_raw: Callable[[float], float]


class MessageLayout:
    """Gives the same results as the message's own `decode` and `encode`, and the same errors."""

    def __init__(self, message: Message) -> None:
        self.message, self._length = message, message.length
        odd_float = any(each.is_float and each.length not in _FLOATS for each in message.signals)
        self._plain = not (message.is_multiplexed() or message.is_container or odd_float)
        self._fields = [_field(each, message) for each in message.signals] if self._plain else []

    def decode(self, data: bytes) -> dict[str, float]:
        """Return the values by MESSAGE.SIGNAL. Raises cantools' DecodeError."""
        if not self._plain or len(data) != self._length:
            signals = cast(dict[str, float], self.message.decode(data, decode_choices=False))
            return {f"{self.message.name}.{name}": value for name, value in signals.items()}
        words, values = (int.from_bytes(data, "little"), int.from_bytes(data, "big")), {}
        for _, key, big_endian, shift, mask, least_raw, packing, _, _, to_scaled, _ in self._fields:
            raw = words[big_endian] >> shift & mask
            if packing:
                (raw,) = packing.unpack(raw.to_bytes(packing.size, "little"))
            elif raw > mask + least_raw:
                raw -= mask + 1
            values[key] = to_scaled(raw, False)
        return cast("dict[str, float]", values)

    def encode(self, values: Mapping[str, float]) -> bytes:
        """Return the bytes for values by SIGNAL. Raises cantools' EncodeError, or OverflowError."""
        if not self._plain or len(values) != len(self._fields):
            return self.message.encode(dict(values))
        words = [0, 0]
        for (
            name,
            _,
            big_endian,
            shift,
            mask,
            least_raw,
            packing,
            low,
            high,
            _,
            to_raw,
        ) in self._fields:
            value = values.get(name)
            if value is None or not low <= value <= high:
                return self.message.encode(dict(values))
            raw = to_raw(value)
            if packing and abs(raw) < MAX_FLOAT32:
                raw = int.from_bytes(packing.pack(raw), "little")
            elif packing or not least_raw <= raw <= mask + least_raw:
                return self.message.encode(dict(values))
            words[big_endian] |= (int(raw) & mask) << shift
        swapped = int.from_bytes(words[0].to_bytes(self._length, "little"), "big")
        return (swapped | words[1]).to_bytes(self._length, "big")


def _field(signal: Signal, message: Message) -> _Field:
    big_endian, shift = signal.byte_order == "big_endian", signal.start
    if big_endian:  # it starts at its highest bit
        byte, bit = divmod(signal.start, 8)
        shift = 8 * (message.length - 1 - byte) + bit - (signal.length - 1)
    return _Field(
        name=signal.name,
        key=f"{message.name}.{signal.name}",
        big_endian=big_endian,
        shift=shift,
        mask=(1 << signal.length) - 1,
        least_raw=-(1 << signal.length - 1) if signal.is_signed else 0,
        packing=_FLOATS[signal.length] if signal.is_float else None,
        low=-inf if signal.minimum is None else signal.minimum,
        high=inf if signal.maximum is None else signal.maximum,
        to_scaled=signal.conversion.raw_to_scaled,
        to_raw=signal.conversion.numeric_scaled_to_raw,
    )
