"""The quick packing of CAN messages, held against cantools' own."""

import random
from pathlib import Path

import pytest
from cantools.database import DecodeError, EncodeError, Message, Signal
from cantools.database.conversion import BaseConversion

import profiles
from drivers.base.driver import load_dbc
from drivers.base.message_layout import MessageLayout

SHIPPED = sorted(file.name for file in Path(profiles.__file__).parent.glob("*.dbc"))


def random_message(rng):
    """Fill a frame with signals. The byte order can change wherever a byte begins."""
    length, signals, at, big_endian = rng.randint(1, 8), [], 0, False
    while (left := 8 * length - at) > 0:
        big_endian = rng.random() < 0.5 if at % 8 == 0 else big_endian
        bits = min(rng.choice([1, 3, 8, 11, 16, 32, 32, 64]), left)
        is_float = bits in (16, 32, 64) and rng.random() < 0.4
        scale, offset = rng.choice([(1, 0), (2, -7), (0.01, 0), (-0.125, 3.5)])
        choices = {1: "on"} if rng.random() < 0.2 else None
        low, high = rng.choice([(None, None), (None, None), (-100, 100)])
        signal = Signal(
            f"S{at}",
            at // 8 * 8 + 7 - at % 8 if big_endian else at,
            bits,
            "big_endian" if big_endian else "little_endian",
            is_signed=rng.random() < 0.5,
            conversion=BaseConversion.factory(scale, offset, choices, is_float),
            minimum=low,
            maximum=high,
        )
        signals += [signal] * (not signals or rng.random() < 0.8)
        at += bits
    return Message(1, "M", length, signals)


def outcome(call, *arguments, **keywords):
    try:
        return call(*arguments, **keywords)
    except (DecodeError, EncodeError, OverflowError, ValueError) as error:
        return type(error).__name__


def compare(message, rng):
    """Return how many of the tried values could be encoded."""
    layout, encoded = MessageLayout(message), 0
    for _ in range(12):
        data = rng.randbytes(message.length + rng.choice([0] * 10 + [-1, 1]) * bool(message.length))
        data = bytes(byte & rng.choice([0, 0, 0x80, 0xFF]) for byte in data)
        values = outcome(message.decode, data, decode_choices=False)
        if isinstance(values, str):
            assert outcome(layout.decode, data) == values
            continue
        named = {f"{message.name}.{name}": value for name, value in values.items()}
        assert repr(layout.decode(data)) == repr(named)  # so that NaN equals itself
        for name in rng.sample(sorted(values), min(len(values), 1)):
            values[name] += rng.choice([0, 0, 0.4, -0.6, 1, -1, 300, 1e39])
        expected = outcome(message.encode, values)
        assert outcome(layout.encode, values) == expected
        encoded += isinstance(expected, bytes)
    return encoded


def test_random_messages_are_packed_as_cantools_packs_them():
    rng = random.Random(1)
    assert sum(compare(random_message(rng), rng) for _ in range(400)) > 1000


@pytest.mark.parametrize("name", SHIPPED)
def test_so_are_the_shipped_ones(name):
    rng = random.Random(2)
    assert sum(compare(message, rng) for message in load_dbc(name).messages) > 0
