import struct
from math import atan, hypot, inf, nan
from pathlib import Path
from random import Random

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

import profiles
from drivers.base.bus import CanFrame, SlcanReader, to_text
from drivers.base.dbc import DbcCodec
from drivers.base.driver import load_dbc
from drivers.readings import BaseState, Command, Odometry, SteeringAngle
from profiles.devices import Base
from profiles.errors import UserError

CART_DBC = """VERSION ""
BU_: Host Cart
BO_ 2147483921 Motion: 5 Host
 SG_ Speed : 7|16@0- (0.001,0) [-4|4] "m/s" Cart
 SG_ Angle : 23|16@0- (0.01,0) [-30|30] "°" Cart
 SG_ Key : 39|8@0+ (1,0) [0|255] "" Cart
BO_ 545 Left: 4 Cart
 SG_ Speed : 7|16@0- (1,0) [0|0] "mm/s" Host
 SG_ Angle : 23|16@0- (0.001,0) [0|0] "rad" Host
BO_ 546 Right: 2 Cart
 SG_ Speed : 7|16@0- (1,0) [0|0] "mm/s" Host
BO_ 529 State: 2 Cart
 SG_ Mode : 7|8@0+ (1,0) [0|0] "" Host
 SG_ Fault : 15|8@0+ (1,0) [0|0] "" Host
VAL_ 529 Mode 1 "Can" 2 "Remote" ;
"""
SPEED = {"signal": "Motion.Speed", "value": "speed"}
ANGLE = {"signal": "Motion.Angle", "value": "steering", "scale": -57.29578}
KEY = {"signal": "Motion.Key", "value": 165}
CART = {
    "send": [SPEED, ANGLE, KEY],
    "speed": {"signals": ["Left.Speed", "Right.Speed"], "scale": 0.001},
    "steering": {"signals": ["Left.Angle"]},
    "manual": {"signal": "State.Mode", "normal": [0, 1]},
    "faults": [{"signal": "State.Fault"}],
}


@pytest.fixture(scope="module")
def codec(aroco):
    return DbcCodec(load_dbc(aroco.base.dbc), aroco)


@pytest.fixture
def cart(aroco, tmp_path):
    def make(encoding="utf-8", text=CART_DBC, **changes):
        (file := tmp_path / "cart.dbc").write_text(text, encoding, newline="\r\n")
        base = msgspec.convert(CART | {"dbc": str(file)} | changes, Base)
        return DbcCodec(load_dbc(base.dbc), replace(aroco, base=base))

    return make


@given(speed=st.floats(-1.5, 3.5), radius=st.floats(2.6, 500), side=st.sampled_from([1, -1]))
def test_every_wheel_turns_about_one_centre(codec, speed, radius, side):
    angle = side * atan(1.2 / radius)
    mode, *frames = codec.encode(Command(speed, angle, True))
    sent = {frame.identifier: struct.unpack("<ff", frame.data) for frame in frames}
    arms = radius - side * 0.55, radius + side * 0.55
    assert mode == CanFrame(0x10, b"\x01" + bytes(7))
    assert sent[0x15] == pytest.approx([speed * hypot(a, 1.2) / radius for a in arms], abs=1e-6)
    assert sent[0x16] == pytest.approx([speed * arm / radius for arm in arms], abs=1e-6)
    assert sent[0x17] == pytest.approx((angle, angle))
    assert sent[0x18] == (0, 0)


@pytest.mark.parametrize("values", [(nan, 0), (inf, 0), (1e300, 0), (1, nan), (1, 2)])
def test_impossible_commands_give_no_frames(codec, values):
    with pytest.raises(ValueError, match="no command"):
        codec.encode(Command(*values, True))


def test_feedback_and_what_is_not(codec):
    def pair(identifier, *values, extended=False):
        return codec.decode(CanFrame(identifier, struct.pack("<ff", *values), extended), 7.0)

    assert pair(0x1F, 1, 2) == [Odometry(7.0, 1.5)]
    assert pair(0x26, 0.5, 0.25) == [SteeringAngle(7.0, 0.25)]
    assert pair(0x1F, nan, 1) + pair(0x1F, 1e30, -1e30) + pair(0x26, 0, inf) == []
    assert pair(0x1F, 1, 2, extended=True) + pair(0x16, 1, 2) + pair(0x7FF, 1, 2) == []
    assert codec.decode(CanFrame(0x1F, b"\0\0\0\0"), 7.0) == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_another_machine_is_only_a_profile(cart, encoding):
    codec = cart(encoding)
    assert to_text(codec.encode(Command(-0.5, 0.1, True))) == b"T000001115FE0CFDC3A5\r"
    left, right = (
        CanFrame(545, struct.pack(">hh", 1000, 250)),
        CanFrame(546, struct.pack(">h", 2000)),
    )
    assert codec.decode(left, 1) == codec.decode(left, 1) == [SteeringAngle(1, 0.25)]
    assert codec.decode(right, 2) == [Odometry(2, 1.5)]
    assert codec.decode(right, 2.1) == []
    assert codec.decode(CanFrame(529, b"\1\0"), 4) == [BaseState(4)]
    assert codec.decode(CanFrame(529, b"\2\x08"), 5) == [BaseState(5, True, "State.Fault = 8")]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dbc": ""}, "must name the DBC"),
        ({"dbc": "absent.dbc"}, "absent.dbc: No such file"),
        ({"dbc": str(Path(profiles.__file__).with_name("aroco.toml"))}, "not a valid DBC.*line 1"),
        ({"text": CART_DBC.replace("39|8", "31|8")}, "not a valid DBC.*overlapping"),
        ({"speed": None}, "base.speed"),
        ({"speed": {"signals": ["Left.Sped"]}}, "did you mean Left.Speed"),
        ({"speed": {"signals": ["Left.Speed"], "scale": 0}}, "scale cannot be 0"),
        ({"speed": {"signals": ["Motion.Speed"]}}, "also mapped"),
        ({"send": [SPEED | {"scale": 1e300}, ANGLE, KEY]}, "too large"),
        ({"send": [SPEED, KEY]}, "a speed and the steering"),
        ({"send": [SPEED, ANGLE]}, "Motion.Key has no value"),
        ({"send": [SPEED, ANGLE, KEY, KEY]}, "twice"),
        ({"send": [SPEED, ANGLE, KEY | {"value": nan}]}, "set to nan"),
        ({"send": [SPEED | {"scale": 2}, ANGLE, KEY]}, "cannot carry 3.5 m/s"),
    ],
)
def test_a_bad_description_is_refused_with_its_place(cart, changes, words):
    with pytest.raises(UserError, match=words):
        cart(**changes)


FRAMES = st.builds(CanFrame, st.integers(0, 0x7FF), st.binary(max_size=8)) | st.builds(
    CanFrame, st.integers(0, 2**29 - 1), st.binary(max_size=8), st.just(True)
)
JUNK = st.sampled_from([b"", b"\xff", b"\r", b"\a", b"z\r", b"t01F8AABB", b"t01F8AA\r", b"\0" * 99])


@given(st.lists(st.tuples(JUNK, FRAMES)), st.integers(1, 50))
def test_slcan_text_survives_noise_and_any_cut(traffic, size):
    text = b"".join(junk + to_text([frame]) for junk, frame in traffic)
    reader = SlcanReader()
    frames = [
        each for at in range(0, len(text), size) for each in reader.feed(text[at : at + size])
    ]
    assert frames == [frame for _, frame in traffic]


def test_whole_slcan_lines_are_read_as_they_are_byte_by_byte():
    rng = Random(0)
    for _ in range(500):
        frames = [CanFrame(rng.randrange(0x800), rng.randbytes(rng.randrange(9))) for _ in range(3)]
        text = bytearray(to_text(frames))
        assert SlcanReader().feed(bytes(text)) == frames
        text[rng.randrange(len(text))] = rng.choice(b"0789aFgtT\r\n\a")
        reader = SlcanReader()
        singly = [frame for byte in text for frame in reader.feed(bytes([byte]))]
        assert SlcanReader().feed(bytes(text)) == singly


def test_slcan_time_stamps_and_refusals():
    reader = SlcanReader()
    assert (reader.feed(b"t0101abEA5F\r\a"), reader.refused) == ([CanFrame(0x10, b"\xab")], True)
    assert (reader.feed(b"\a\x93\xfe"), reader.refused) == ([], False)


def states_of(codec, frames, seconds, start=0.0):
    """Return the base's states while these frames come ten times a second."""
    times = (start + step / 10 for step in range(round(10 * seconds)))
    readings = (each for time in times for frame in frames for each in codec.decode(frame, time))
    return [each for each in readings if isinstance(each, BaseState)]


WHEEL, STATE = CanFrame(545, bytes(4)), CanFrame(529, b"\1\0")


@pytest.mark.parametrize("came_for_s", [0, 2])
def test_a_state_frame_that_never_comes_or_stops_is_a_fault_until_it_comes(cart, came_for_s):
    codec = cart()
    assert not any(state.fault for state in states_of(codec, [WHEEL, STATE], came_for_s))
    first, *_ = states_of(codec, [WHEEL], 2, came_for_s)
    assert first.time == pytest.approx(came_for_s + 1.5, abs=0.11)
    assert first.fault == "State.Fault does not come, State.Mode does not come"
    assert codec.decode(STATE, came_for_s + 2) == [BaseState(came_for_s + 2)]


def test_one_flag_that_comes_does_not_vouch_for_another(cart):
    codec = cart(faults=[{"signal": "State.Fault"}, {"signal": "Right.Speed"}])
    assert states_of(codec, [WHEEL, STATE], 2)[-1].fault == "Right.Speed does not come"


def test_a_slow_state_frame_is_given_three_of_its_cycles(cart):
    cycle = 'BA_DEF_ BO_ "GenMsgCycleTime" INT 0 9999;\nBA_ "GenMsgCycleTime" BO_ 529 2000;\n'
    first, *_ = states_of(cart(text=CART_DBC + cycle), [WHEEL], 7)
    assert first.time == pytest.approx(6.0, abs=0.11)
