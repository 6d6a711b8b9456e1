"""What each device's readings must look like, most of it while the machine stands."""

from collections import Counter
from collections.abc import Iterator
from math import acos, degrees, hypot, radians

import numpy as np

from agent.geometry.arrays import Array, clamp
from agent.geometry.geodesy import to_plane
from agent.schema.route import Origin
from drivers.base.hunter import REMOTE_LOST
from drivers.gnss.codec import MessageReader
from drivers.gnss.messages import TIME_ONLY
from drivers.imu.mounting import Mounting, vertical
from drivers.readings import (
    GRAVITY_M_S2,
    MAX_FIXED_ERROR_M,
    BaseState,
    Fix,
    HitchAngle,
    Inertial,
    NoFix,
    Odometry,
    SteeringAngle,
)
from profiles.devices import Feedback
from profiles.schema import Profile
from tools.commissioning.doctor.agopengps import check_board
from tools.commissioning.doctor.antennas import check_heading, check_role
from tools.commissioning.doctor.capture import Capture, Check, Result, graded
from tools.commissioning.doctor.motors import check_motors
from tools.commissioning.doctor.ports import check_port, check_rate

METRES_PER_DEGREE = 111_320
LEVEL_DEG = 3.0
STANDING_M_S = 0.05
LISTED = 8
_IMU_RATES = {
    "xsens": (20, "Set the IMU to send its rate of turn at 50 or 100 Hz."),
    "witmotion": (20, "Set imu.rate_hz = 50. Some models take it only from the maker's tool."),
    "bno085": (40, "It sends 100 frames a second, of which every second counts. Check the cable."),
    "receiver": (10, "Set the board to send $PANDA or $PAOGI, and check that it finds its IMU."),
    "board": (8, "Check that the board finds its IMU as it boots. Only a USB Nano reports one."),
}
# A Hunter raises one of these when no program commands it; its documents differ on which.
_HOST_LOST = ("Status.Faults = 4096", "Status.Faults = 512")


def check_receiver(capture: Capture, profile: Profile) -> Iterator[Check]:
    epochs = [each for each in capture.readings if isinstance(each, Fix | NoFix)]
    advice = "Set the receiver to send GGA or NAV-PVT at 10 Hz."
    longest_gap = max(profile.safety.gnss_gap_s, 0.25)  # a receiver at 5 Hz is not yet late
    yield check_rate("gnss.rate", epochs, capture.end, 5, longest_gap, advice)
    if epochs:
        yield _fix_kind(epochs)
    if not (fixes := capture.of(Fix)):
        return
    yield _corrections(fixes, profile.safety.max_correction_age_s)
    yield from _resolution(capture.first_bytes.get("gnss", b""))
    yield from _stated_error(fixes)
    yield from check_role(capture)
    if profile.gnss.baseline_m:
        yield from check_heading(capture, profile)


def _stated_error(fixes: list[Fix]) -> Iterator[Check]:
    if errors := [fix.accuracy for fix in fixes if fix.kind == "rtk_fixed" and fix.accuracy]:
        found = f"it states an error of {max(errors):.3f} m at most"
        advice = (
            f"Over {MAX_FIXED_ERROR_M:g} m a fix is not used. Check the corrections, that the base "
            "station is near, and that this port is not that of a moving base's rover."
        )
        limit = MAX_FIXED_ERROR_M
        yield graded("gnss.accuracy", max(errors), limit / 2, limit, found, advice)


def _fix_kind(epochs: list[Fix | NoFix]) -> Check:
    kinds = Counter(each.kind if isinstance(each, Fix) else "none" for each in epochs)
    found = ", ".join(f"{kind} {count / len(epochs):.0%}" for kind, count in kinds.most_common())
    if isinstance(last := epochs[-1], Fix) and last.satellites is not None:
        found += f"; {last.satellites} satellites"
    if set(kinds) == {"rtk_fixed"}:
        return Check("gnss.fix", "ok", found)
    if isinstance(last, NoFix) and last.reason:
        found += f": {last.reason}"
        advice = "Give --gnss the port of the receiver that finds this machine's position."
        if last.reason == TIME_ONLY:
            advice += " If this is the one, turn its time mode (TMODE3) off with the maker's tool."
    elif set(kinds) == {"none"}:
        advice = "Check the antenna and its cable, go under open sky, and wait a minute."
    elif {"rtk_fixed", "rtk_float"} & set(kinds):
        advice = "It drives only on a steady rtk_fixed. Move away from trees and walls, and wait."
    else:
        advice = (
            "It drives only on rtk_fixed. Feed the receiver RTCM corrections, by radio or NTRIP."
        )
    return Check("gnss.fix", "failed", found, advice)


def _corrections(fixes: list[Fix], limit: float) -> Check:
    name = "gnss.corrections"
    ages = [fix.correction_age for fix in fixes if fix.correction_age is not None]
    if not ages:
        advice = "Without their age, old corrections go unnoticed. Once they arrive, GGA gives it."
        return Check(name, "warning", "the receiver states no age", advice)
    advice = f"At {limit:g} s the machine stops. Check the radio or the NTRIP link."
    return graded(name, max(ages), limit / 2, limit, f"{max(ages):.1f} s old at most", advice)


def _resolution(data: bytes) -> Iterator[Check]:
    messages = MessageReader().feed(data, 0.0)
    if steps := [message.position.step_deg for message, _ in messages if message.position]:
        step = min(steps) * METRES_PER_DEGREE
        found = f"positions move in steps of {1000 * step:.1f} mm"
        advice = "Turn on high-precision NMEA output (seven decimals), or NAV-HPPOSLLH."
        yield graded("gnss.resolution", step, 0.005, 0.02, found, advice)


def check_imu(capture: Capture, profile: Profile) -> Iterator[Check]:
    readings, timeout = capture.of(Inertial), profile.safety.sensor_timeout_s
    protocol = profile.imu.protocol
    least_hz, advice = _IMU_RATES.get(protocol, _IMU_RATES["xsens"])
    yield check_rate("imu.rate", readings, capture.end, least_hz, timeout, advice)
    if not (standing := capture.standing(Inertial)):
        return
    if _has_moved(capture):
        advice = "Gravity and the gyro's bias need it at rest. Stop it, and try again."
        yield Check("imu.standing", "unknown", "the machine moved while it should stand", advice)
        return
    forces = [each.acceleration for each in standing if each.acceleration]
    force = np.mean(forces, axis=0) if forces else None
    if protocol in ("xsens", "witmotion", "bno085"):
        yield _gravity(force)
    tilts = [vertical(*each.tilt) for each in standing if each.tilt]
    up = np.mean(tilts, axis=0) if tilts else None
    if (best := up if force is None else force) is not None:
        yield _mounting(best, profile)
    if protocol == "one-axis":
        cost = f"{100 * profile.gnss.antenna_m[2] * radians(1):.1f} cm"
        advice = f"Keep to level ground: each degree of side slope puts it {cost} off its path."
        yield Check("imu.tilt", "warning", "a one-axis gyrometer has none", advice)
    else:
        yield _tilt(up, force, len(tilts) / len(standing), profile.safety.require_tilt)
    bias = np.degrees(np.mean([each.rates for each in standing], axis=0))
    found = "{:.2f}, {:.2f}, {:.2f} °/s about forward, left, up".format(*bias)
    advice = "Let it warm up at rest, then estimate its bias with the maker's tool."
    if protocol == "one-axis":
        zero = profile.imu.zero_counts + bias[2] / (profile.imu.deg_s_per_count or 1.0)
        advice = f"Set imu.zero_counts = {zero:.5g}."
    yield graded("imu.gyro_bias", float(np.abs(bias).max()), 0.6, 2.0, found, advice)


def _has_moved(capture: Capture) -> bool:
    """By the receiver if it is good enough to tell, since the wheels' unit is not yet proven."""
    fixes = [fix for fix in capture.standing(Fix) if fix.precise]
    if len(fixes) < 2:
        return _wheel_speed(capture) > STANDING_M_S
    lat, lon = np.array([(fix.lat, fix.lon) for fix in fixes]).T
    return bool(np.hypot(*to_plane(Origin(fixes[0].lat, fixes[0].lon), lat, lon)).max() > 0.25)


def _wheel_speed(capture: Capture) -> float:
    return float(np.mean([abs(each.speed) for each in capture.standing(Odometry)] or [0.0]))


def _gravity(force: Array | None) -> Check:
    if force is None:
        advice = "Turn on its acceleration, which the checks of its mounting rest on."
        return Check("imu.gravity", "warning", "it sends no acceleration", advice)
    size = hypot(*force)
    advice = f"At rest it must read {GRAVITY_M_S2} m/s². " + (
        "It seems to be in g." if 0.9 < size < 1.1 else "Check its output settings and calibration."
    )
    return graded("imu.gravity", abs(size - GRAVITY_M_S2), 0.3, 1.0, f"{size:.2f} m/s²", advice)


def _angle_deg(first: Array, second: Array) -> float:
    sizes = hypot(*first) * hypot(*second)
    return degrees(acos(clamp(float(first @ second) / sizes, -1, 1))) if sizes else 90.0


def _mounting(up: Array, profile: Profile) -> Check:
    lean, stated = _angle_deg(up, np.array([0.0, 0.0, 1.0])), profile.imu.mounting_deg
    to_sensor = np.array([Mounting(stated).rotate(tuple(axis)) for axis in np.eye(3)])
    angles = np.degrees(Mounting((0, 0, 0)).tilt(tuple(to_sensor @ up)))
    # Far out, it is bolted on another way up; the few degrees that remain are the ground's.
    step = 90 if lean > 60 else 1
    roll, pitch = (step * round(angle / step) for angle in angles)
    roll = 0 if abs(pitch) == 90 else 180 if roll == -180 else roll
    advice = (
        f"If the machine stands level, set imu.mounting_deg = [{roll}, {pitch}, {stated[2]:g}]. "
        "Gravity cannot show the third angle; --drive does."
    )
    found = f"its up is {lean:.1f}° from the vertical"
    return graded("imu.mounting", lean, LEVEL_DEG, profile.safety.max_roll_deg, found, advice)


def _tilt(up: Array | None, force: Array | None, share: float, required: bool) -> Check:
    if up is None or share < 0.5:
        result: Result = "failed" if required else "warning"
        advice = "Turn on Euler angles or a quaternion at the full rate, and let its filter settle."
        return Check("imu.tilt", result, f"roll and pitch in {share:.0%} of the readings", advice)
    if force is None:
        return Check("imu.tilt", "ok", "roll and pitch arrive")
    miss = _angle_deg(up, force)
    found = f"roll and pitch arrive, {miss:.1f}° from what gravity says"
    advice = "Let its filter settle at rest, and undo any alignment reset stored in it."
    return graded("imu.tilt", miss, 1.5, 5.0, found, advice)


def check_base(capture: Capture, profile: Profile) -> Iterator[Check]:
    base, timeout = profile.base, profile.safety.sensor_timeout_s
    if base.protocol == "agopengps":
        yield from check_board(capture, profile)
        return
    if base.motors:
        yield from check_motors(capture, profile, base.motors)
    fastest = 2 * profile.drive.max_speed_m_s + 1  # by hand it may go faster than the profile lets
    angles = capture.of(SteeringAngle)
    for key, feedback, readings, limit, unit in (
        ("speed", base.speed, capture.of(Odometry), fastest, "m/s"),
        ("steering", base.steering, angles, 1.5 * profile.steering.max_angle, "rad"),
        ("yaw_rate", base.yaw_rate, angles, 2 * fastest / profile.body.track_m, "rad/s"),
    ):
        if feedback is None:
            continue
        signals = _feedback(capture, key, feedback, limit, unit)
        if key == "speed" and signals.result == "ok":
            signals = _creeping(capture) or signals
        yield signals
        if signals.result == "ok":
            advice = "Set the base to report it at 20 Hz or more."
            yield check_rate(f"base.{key}_rate", readings, capture.end, 10, timeout, advice)
    if base.manual or base.faults:
        yield _base_state(capture.of(BaseState), base.protocol)


def _feedback(capture: Capture, key: str, feedback: Feedback, limit: float, unit: str) -> Check:
    name = f"base.{key}"
    if missing := [signal for signal in feedback.signals if signal not in capture.peaks]:
        heard = [f"{number:#x}" for number in sorted(capture.identifiers)]
        listed = ", ".join(heard[:LISTED]) + ", ..." * (len(heard) > LISTED)
        advice = f"The bus carries {listed}. Check the identifiers and lengths in base.dbc."
        return Check(name, "failed", f"{', '.join(missing)} never came", advice)
    peak = max(capture.peaks[signal] for signal in feedback.signals) * abs(feedback.scale)
    found = f"up to {peak:.3g} {unit}"
    if peak <= limit:
        return Check(name, "ok", found)
    units = "0.001 for mm/s, 0.2778 for km/h" if key == "speed" else "0.01745 for degrees"
    advice = f"Set {name}.scale ({units}), and check the signal's sign and byte order in base.dbc."
    return Check(name, "failed", f"{found}, which this machine cannot do", advice)


def _creeping(capture: Capture) -> Check | None:
    if (speed := _wheel_speed(capture)) <= STANDING_M_S or _has_moved(capture):
        return None
    advice = "Check that base.speed names the right signals, and their offset in base.dbc."
    return Check("base.speed", "failed", f"{speed:.2f} m/s while the machine stands", advice)


def _base_state(states: list[BaseState], protocol: str) -> Check:
    if not states:
        advice = "Check base.manual and base.faults against base.dbc."
        return Check("base.state", "failed", "its mode and faults never came", advice)
    if fault := next((state.fault for state in reversed(states) if state.fault), ""):
        if protocol == "hunter" and fault in _HOST_LOST:
            advice = "That should be its lost host, which clears once the daemon runs."
            return Check("base.state", "warning", f"it reports {fault}", advice)
        if fault == REMOTE_LOST:
            advice = "Switch it on. To drive without it, `follow` or `resume` clears this."
            return Check("base.state", "warning", fault, advice)
        advice = "Look it up in the base's manual, and clear it."
        return Check("base.state", "failed", f"it reports {fault}", advice)
    return Check("base.state", "ok", "no fault" + "; under manual control" * states[-1].manual)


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
