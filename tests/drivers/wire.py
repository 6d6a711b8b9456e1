"""Builds the bytes that devices send, without the libraries that decode them."""

import struct
from functools import reduce
from itertools import accumulate
from operator import xor


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n".encode()


def clock(seconds):
    hundredths = round(seconds * 100) % 8_640_000
    return f"{hundredths // 360_000:02}{hundredths // 6000 % 60:02}{hundredths % 6000 / 100:05.2f}"


def gga(seconds, quality=4, place="4807.0380000,N,01131.0000000,E", age="1.0"):
    time = seconds if isinstance(seconds, str) else clock(seconds)
    return sentence(f"GNGGA,{time},{place},{quality},12,0.8,545.400,M,46.900,M,{age},0000")


def rmc(seconds, knots="3.6", course="90.0", status="A"):
    return sentence(f"GNRMC,{clock(seconds)},{status},4807.038,N,01131.000,E,{knots},{course},,,,R")


def vtg(knots="3.6", course="90.0"):
    return sentence(f"GPVTG,{course},T,,M,{knots},N,6.667,K,D")


def hdt(degrees):
    return sentence(f"GPHDT,{degrees},T")


def ubx(identifier, length, *fields):
    payload = bytearray(length)
    for offset, layout, *values in fields:
        struct.pack_into("<" + layout, payload, offset, *values)
    body = struct.pack("<BBH", 1, identifier, length) + payload
    return b"\xb5\x62" + body + bytes([sum(body) % 256, sum(accumulate(body)) % 256])


def week_ms(seconds, lead=18):
    return round((seconds + lead) * 1000) % 604_800_000


def pvt(seconds, flags=0x83, fix_type=3, flags3=2 << 1, lead=18):
    whole, milliseconds = divmod(round(seconds * 1000) % 86_400_000, 1000)
    return ubx(
        0x07,
        92,
        (0, "I", week_ms(seconds, lead)),
        (8, "BBBB", whole // 3600, whole // 60 % 60, whole % 60, 7),
        (16, "iBBxB", milliseconds * 10**6 - 700, fix_type, flags, 21),
        (24, "iiiiI", 115166667, 481173000, 592300, 545400, 14),
        (48, "ii", 500, -1500),
        (78, "H", flags3),
    )


def hpposllh(seconds, lead=18):
    return ubx(
        0x14, 36, (4, "Iiiiibb", week_ms(seconds, lead), 115166667, 481173000, 0, 0, -33, 21)
    )


def relposned(seconds, degrees, flags=0x137, centimetres=100):
    place = (20, "ii", centimetres, round(degrees * 1e5))
    return ubx(0x3C, 64, (0, "BxxxI", 1, week_ms(seconds)), place, (60, "I", flags))


def item(identifier, values):
    def pack(value):
        fixed = round(value * 2**32)
        if identifier & 3 == 1:
            return struct.pack(">i", round(value * 2**20))
        return struct.pack(">Ih", fixed % 2**32, fixed >> 32)

    if identifier & 3 in (1, 2):
        data = b"".join(map(pack, values))
    else:
        data = struct.pack(f">{len(values)}{'d' if identifier & 3 else 'f'}", *values)
    return struct.pack(">HB", identifier, len(data)) + data


def status(word):
    return struct.pack(">HBI", 0xE020, 4, word)


def mtdata(*items):
    data = b"".join(items)
    length = bytes([len(data)]) if len(data) < 255 else struct.pack(">BH", 255, len(data))
    body = b"\xff\x36" + length + data
    return b"\xfa" + body + bytes([-sum(body) % 256])


def pair(identifier, first, second):
    return f"t{identifier:03X}8{struct.pack('<ff', first, second).hex()}\r".encode()
