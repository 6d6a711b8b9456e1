"""The trailer's potentiometer, while the machine stands."""

from collections.abc import Iterator
from math import degrees

from drivers.readings import HitchAngle
from profiles.schema import Profile
from tools.doctor.capture import Capture, Check
from tools.doctor.ports import check_port, check_rate


def check_hitch(capture: Capture, profile: Profile) -> Iterator[Check]:
    if (trailer := profile.trailer) is None:
        return
    sensor, readings = trailer.sensor, capture.of(HitchAngle)
    if sensor.port:
        yield check_port(capture, "hitch", sensor.port, profile)
        advice = "It must print one number a line. Check trailer.sensor.baud."
    else:
        advice = f"Check that the bus carries {sensor.signal}, as base.dbc describes it."
    if "" not in capture.port_problems("hitch" if sensor.port else "base"):
        return
    timeout = profile.safety.sensor_timeout_s
    yield check_rate("hitch.rate", readings, capture.end, 10, timeout, advice)
    if not readings:
        return
    angles = [each.angle for each in readings if each.angle is not None]
    if broken := len(readings) - len(angles):
        found = f"{broken} of {len(readings)} readings are outside trailer.sensor.valid_counts"
        yield Check("hitch.angle", "failed", found, "Look for a broken wire or a loose plug.")
    elif abs(angle := degrees(max(angles, key=abs))) > trailer.max_angle_deg:
        found = f"{angle:.0f}°, which is past trailer.max_angle_deg"
        advice = "With the trailer in line, set trailer.sensor.zero_counts to what it reads."
        yield Check("hitch.angle", "failed", found, advice)
    else:
        yield Check("hitch.angle", "ok", f"up to {angle:.1f}°")
