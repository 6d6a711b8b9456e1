from math import cos, inf, nan, radians, sin

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from drivers.imu.xsens import XsensCodec
from profiles.devices import Imu
from tests.drivers.wire import item, mtdata, status

RATES = item(0x8020, (0.125, -0.25, 0.5))
LEVEL = item(0x2030, (0, 0, 30))
GRAVITY = item(0x4020, (0, 0, 9.75))
FRAMES = {
    0: np.eye(3),
    4: [[0, 1, 0], [1, 0, 0], [0, 0, -1]],
    8: [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
}


def decode(data, mounting=(0, 0, 0)):
    codec = XsensCodec(Imu(mounting_deg=mounting))
    codec.feed(mtdata(RATES), 0.0)
    return codec.feed(data, 1.0)


def angles(limit):
    return st.tuples(st.integers(-limit, limit), st.integers(-limit, limit), st.integers(-180, 180))


@pytest.mark.filterwarnings("ignore:Gimbal lock")
@pytest.mark.parametrize("frame", FRAMES)
@given(body=angles(60), mounting=angles(180), form=st.integers(0, 3), quaternion=st.booleans())
def test_any_mounting_frame_and_format_gives_the_bodys_motion(
    frame, body, mounting, form, quaternion
):
    pose, mount = (Rotation.from_euler("xyz", each, degrees=True) for each in (body, mounting))
    told = Rotation.from_matrix(FRAMES[frame]) * pose * mount
    rates, force = (0.1, -0.2, 0.3), (1.0, -2.0, 9.0)
    orientation = (
        item(0x2010 | frame | form, np.roll(told.as_quat(), 1))
        if quaternion
        else item(0x2030 | frame | form, told.as_euler("xyz", degrees=True))
    )
    [reading] = decode(
        mtdata(
            orientation,
            item(0x4020 | frame | form, mount.inv().apply(force)),
            item(0x8020 | frame | form, mount.inv().apply(rates)),
        ),
        mounting,
    )
    assert reading.tilt == pytest.approx(np.radians(body[:2]), abs=1e-4)
    assert reading.rates == pytest.approx(rates, abs=1e-5)
    assert reading.acceleration == pytest.approx(force, abs=1e-5)


def test_a_sensor_that_faces_left_feels_a_roll_as_nose_up():
    force = item(0x4020, (9.81 * sin(radians(10)), 0, 9.81 * cos(radians(10))))
    [reading] = decode(mtdata(item(0x2030, (0, -10, 0)), force, RATES), (0, 0, 90))
    assert reading.tilt == pytest.approx((radians(10), 0))
    assert reading.acceleration[1] == pytest.approx(1.7035, abs=1e-3)


def test_the_status_withholds_what_it_does_not_vouch_for():
    good, unsettled, shaken = decode(
        b"".join(mtdata(LEVEL, GRAVITY, RATES, status(word)) for word in (3, 1, 0x103, 0x803))
    )
    assert (good.tilt, good.acceleration) == ((0, 0), (0, 0, 9.75))
    assert (unsettled.tilt, unsettled.rates) == (None, (0.125, -0.25, 0.5))
    assert (shaken.tilt, shaken.acceleration) == ((0, 0), None)


def test_a_tilt_in_a_frame_of_its_own_is_given_once():
    assert [each.tilt for each in decode(mtdata(LEVEL) + mtdata(RATES) * 2)] == [(0, 0), None]


def test_unknown_items_and_long_frames():
    [reading] = decode(mtdata(*[item(0xC020, [1.0] * 40)] * 2, RATES))
    assert reading.rates == (0.125, -0.25, 0.5)


@pytest.mark.parametrize("values", [(0, nan, 0), (inf, 0, 0), (0, 0, 1e30), (0, 0)])
def test_impossible_numbers_are_dropped(values):
    assert decode(mtdata(item(0x8020, values))) == []


STARTS = [b"\xfa\xff\x36\xff\x07\xff", b"\xfa\xff\x36\xfe", mtdata(LEVEL, RATES)[:-9]]


@given(st.lists(st.binary(max_size=100) | st.sampled_from(STARTS), max_size=8))
def test_noise_and_false_starts_cost_no_reading_and_no_time(noise):
    codec = XsensCodec(Imu())
    for now, junk in enumerate(noise):
        data = junk + mtdata(RATES)
        readings = codec.feed(data[:-5], now) + codec.feed(data[-5:], now + 0.5)
        assert [reading.time for reading in readings] == [now]


def test_the_low_first_acceleration_of_a_real_sensor_is_withheld(shared):
    readings = XsensCodec(Imu()).feed((shared / "captures/xsens_fp1632.bin").read_bytes(), 0.0)
    assert len(readings) == 96
    assert readings[0].acceleration is None
    assert all(abs(np.linalg.norm(each.acceleration) - 9.8) < 0.1 for each in readings[1:])
