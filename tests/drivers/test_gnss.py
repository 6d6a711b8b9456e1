import random
from itertools import pairwise
from math import cos, radians, sin

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.gnss.codec import GnssCodec, combine, recorded_epochs
from drivers.readings import Fix, NoFix
from profiles.devices import Gnss
from tests.drivers.wire import gga, hdt, hpposllh, pvt, relposned, rmc, sentence, vtg

ONE = Gnss(antenna_m=(0, 0, 1))
TWO = Gnss(antenna_m=(0, 0, 1), baseline_m=1.0, heading_offset_deg=0.0)


def decode(data, settings=ONE):
    codec = GnssCodec(settings)
    return codec.feed(data, 0.0) + codec.feed(b"", 10.0)


def play(epochs, settings=TWO):
    """Each reading with the time when it came out. Epochs are 100 ms apart, messages 2 ms."""
    codec = GnssCodec(settings)
    return [
        (reading, now)
        for index, messages in enumerate(epochs)
        for place, message in enumerate(messages)
        for now in [index / 10 + place / 500]
        for reading in codec.feed(message, now)
    ]


ORDERS = {
    "gga": lambda t: [gga(t)],
    "rmc gga": lambda t: [rmc(t), gga(t)],
    "gga rmc vtg hdt": lambda t: [gga(t), rmc(t), vtg(), hdt(round(t * 10))],
    "hdt vtg gga": lambda t: [hdt(round(t * 10)), vtg(), gga(t)],
    "ubx": lambda t: [pvt(t), hpposllh(t), relposned(t, round(t * 10))],
    "ubx backwards": lambda t: [relposned(t, round(t * 10)), hpposllh(t), pvt(t)],
    "mixed": lambda t: [pvt(t), rmc(t), vtg(), gga(t), hpposllh(t)],
}


@pytest.mark.parametrize("order", ORDERS)
def test_one_fix_an_epoch_comes_out_with_its_last_message(order):
    epochs = [ORDERS[order](index / 10) for index in range(12)]
    fixes = play(epochs)
    assert [round(fix.epoch * 10) for fix, _ in fixes] == list(range(12))
    for fix, given_at in fixes[4:]:
        assert fix.time == pytest.approx(fix.epoch)
        assert given_at == pytest.approx(fix.epoch + (len(epochs[0]) - 1) / 500)
        assert (fix.velocity is None) == (order == "gga")
        if "hdt" in order or "ubx" in order:
            assert fix.heading == pytest.approx(radians(90 - fix.epoch * 10))


def test_a_lost_or_rare_message_delays_no_other_epoch():
    epochs = [[gga(index / 10), rmc(index / 10)] for index in range(20)]
    epochs[8].pop()
    epochs[12].append(hdt(10))
    fixes = play(epochs)
    assert len(fixes) == 20
    assert [fix.epoch for fix, given_at in fixes if given_at > fix.time + 0.01] == [0.0, 0.8]
    assert [fix.epoch for fix, _ in fixes if fix.velocity is None] == [0.8]


def test_a_late_message_of_a_past_epoch_gives_no_second_fix():
    assert [fix.epoch for fix in decode(gga(1) + gga(1.1) + pvt(1) + gga(1.1))] == [1, 1.1]


def test_the_time_of_a_fix_is_that_of_its_first_byte():
    codec = GnssCodec(ONE)
    assert codec.feed(b"noise", 0.9) + codec.feed(gga(1)[:20], 1.0) == []
    assert codec.feed(gga(1)[20:], 1.01) == []
    assert [fix.time for fix in codec.feed(b"", codec.due)] == [1.0]
    assert codec.due is None


def test_ubx_gives_the_finest_position_whatever_the_leap_seconds():
    [fix] = decode(pvt(5, lead=19) + hpposllh(5, lead=19))
    assert (fix.lat, fix.lon) == pytest.approx((48.117300021, 11.516666667), abs=1e-10)
    assert (fix.epoch, fix.kind, fix.velocity) == (5, "rtk_fixed", (-1.5, 0.5))
    assert (fix.correction_age, fix.satellites) == (2, 21)


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        *((gga(1, quality), None) for quality in (0, 3, 6, 7, 8, "")),
        (gga(1, 4, ",,,"), None),
        (gga("", 0, ",,,"), None),
        (gga(1, 5), "rtk_float"),
        (pvt(1, 0x43), "rtk_float"),
        (pvt(1, 0x03), "dgps"),
        (pvt(1, 0x01), "single"),
        (pvt(1, 0x82), None),
        (pvt(1, fix_type=1), None),
        (pvt(1, fix_type=5), None),
        (pvt(1, flags3=1), None),
        (pvt(1) + gga(1, 5), "rtk_float"),
        (pvt(1) + gga(1, 0), None),
    ],
)
def test_the_kind_of_fix(data, kind):
    [reading] = decode(data)
    assert reading.kind == kind if kind else isinstance(reading, NoFix)


@pytest.mark.parametrize(
    "place", ["nan,N,01131.0,E", "9107.0,N,01131.0,E", "4867.0,N,01131.0,E", "4807.0,,01131.0,E"]
)
def test_an_impossible_position_is_dropped(place):
    assert decode(gga(1, 4, place)) == []


def test_a_wrong_checksum_is_dropped():
    assert decode(gga(1).replace(b"4807", b"4808") + pvt(2)[:-1] + b"?") == []


@pytest.mark.parametrize("age", ["", "nan", "inf", "1e999"])
def test_an_age_that_is_no_number_is_unknown(age):
    assert decode(gga(1, age=age))[0].correction_age is None


@pytest.mark.parametrize(
    ("data", "velocity"),
    [
        (rmc(1), (1.852, 0)),
        (vtg(course="180"), (0, -1.852)),
        (rmc(1, "0.01", ""), None),
        (rmc(1, status="V"), None),
        (vtg("nan"), None),
    ],
)
def test_velocity_is_east_and_north(data, velocity):
    assert decode(gga(1) + data)[0].velocity == pytest.approx(velocity, abs=1e-9)


@pytest.mark.parametrize("time", ["010203", "010203.", "010203.0", "010203.00", "010203.000"])
def test_times_with_any_number_of_decimals(time):
    assert decode(gga(time))[0].epoch == 3723


@pytest.mark.parametrize("start", [86399.5, 604800 - 18.5], ids=["midnight", "new week"])
@pytest.mark.parametrize("order", ["rmc gga", "mixed"])
def test_the_step_holds_when_a_clock_wraps(start, order):
    fixes = play([ORDERS[order](start + index / 10) for index in range(10)])
    steps = [(after.epoch - before.epoch) % 86400 for (before, _), (after, _) in pairwise(fixes)]
    assert steps == pytest.approx([0.1] * 9)
    assert all(given_at < fix.time + 0.01 for fix, given_at in fixes[1:])


@pytest.mark.parametrize(("bearing", "yaw"), [(0, 90), (90, 0), (180, -90), (270, 180)])
@pytest.mark.parametrize("offset", [0, 90])
def test_heading_is_anticlockwise_from_east(bearing, yaw, offset):
    settings = Gnss(antenna_m=(0, 0, 1), baseline_m=1, heading_offset_deg=offset)
    for data in (hdt(bearing), sentence(f"GNTHS,{bearing},A"), relposned(1, bearing)):
        heading, wanted = decode(gga(1) + data, settings)[0].heading, radians(yaw - offset)
        assert (cos(heading), sin(heading)) == pytest.approx((cos(wanted), sin(wanted)), abs=1e-9)
        assert decode(gga(1) + data, ONE)[0].heading is None


@pytest.mark.parametrize(
    "data",
    [
        hdt(""),
        hdt(400),
        sentence("GNTHS,10,V") + hdt(10),
        *(relposned(1, 10, flags) for flags in (0x136, 0x133, 0x117, 0x037, 0x12F)),
        relposned(1, 10, centimetres=119),
    ],
)
def test_a_doubtful_heading_is_no_heading(data):
    assert decode(gga(1) + data, TWO)[0].heading is None


def test_half_a_description_of_two_antennas_is_refused():
    with pytest.raises(ValueError, match="both"):
        Gnss(antenna_m=(0, 0, 1), baseline_m=1)


STARTS = [b"\xb5\x62\x01\x07\xff\xff", b"\xd3\x03\xff", b"$GNGGA,12", pvt(9)[:6], pvt(9)[:90]]


@given(st.lists(st.binary(max_size=300) | st.sampled_from(STARTS), min_size=6, max_size=6))
def test_noise_and_false_starts_cost_no_fix_and_no_time(noise):
    fixes = play([[junk, gga(index)] for index, junk in enumerate(noise)])
    assert [fix.epoch for fix, _ in fixes] == list(range(6))
    assert all(given_at == fix.time for fix, given_at in fixes[1:])


def test_a_receiver_without_sky(shared):
    readings = decode((shared / "captures/hemisphere_nofix_then_heading.nmea").read_bytes())
    assert [type(reading) for reading in readings] == [NoFix] * 194 + [Fix] * 21
    assert all(abs(fix.lat - 42.3637) < 1e-3 for fix in readings[194:])


def test_a_fixed_base_gives_no_heading(shared):
    fixes = decode((shared / "captures/x20p_ubx_relposned.bin").read_bytes(), TWO)
    assert [fix.heading for fix in fixes] == [None, None]


def test_captures_read_live_from_any_byte_in_any_pieces(shared):
    def places(readings):
        return [(each.epoch, each.lat, each.lon) for each in readings if isinstance(each, Fix)]

    chance = random.Random(2)
    files = [*sorted(shared.glob("captures/*.nmea")), *sorted(shared.glob("captures/*ubx_*.bin"))]
    assert len(files) >= 12
    for file in files:
        data, codec, readings = file.read_bytes(), GnssCodec(ONE), []
        at = chance.randrange(len(data) // 4)
        whole = places(map(combine, recorded_epochs([data[at:]])))
        while at < len(data):
            size = chance.randint(1, 200)
            readings += codec.feed(data[at : at + size], 0.0)
            at += size
        live = places(readings + codec.feed(b"", 10.0))
        assert whole
        assert [epoch for epoch, *_ in live] == [epoch for epoch, *_ in whole], file.name
        assert live[3:] == whole[3:], file.name
