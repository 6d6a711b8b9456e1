"""Signs and scales, from a drive by hand through a bend.

The receiver's track is the reference, as it has no sign or scale to get wrong. It cannot tell
forwards from backwards, so the drive is taken to be mostly forwards.
"""

from collections.abc import Iterator, Sequence
from math import degrees, radians, remainder
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array, cumulative
from agent.geometry.geodesy import to_plane
from agent.geometry.trailer_kinematics import integrate_hitch
from agent.schema.route import Origin
from drivers.imu.mounting import vertical
from drivers.readings import (
    GRAVITY_M_S2,
    Fix,
    HitchAngle,
    Inertial,
    Odometry,
    Reading,
    SteeringAngle,
)
from profiles.devices import Feedback
from profiles.schema import Profile, Trailer
from tools.commissioning.doctor.capture import Capture, Check, Result, graded
from tools.commissioning.doctor.motors import check_sides, scale_advice

WINDOW_S = 1.0  # over which everything is averaged
STEP_S = 0.25  # between windows
MAX_GAP_S = 0.5
MIN_SPEED_M_S = 0.4
MIN_DISTANCE_M = 5.0
MIN_TURN_RAD = radians(40)
MIN_STEERING_SPREAD = radians(1.5)  # standard deviation
MIN_HITCH_SPREAD = radians(3)  # standard deviation
MIN_ACCELERATION_M_S2 = 0.08  # rms
MIN_CORRELATION = 0.8
AGAIN = "Drive forwards at 1 m/s or more: 10 m straight, then a quarter turn."


class GnssTrack(NamedTuple):
    """The windows in which the machine moved forwards, by the receiver."""

    time: Array  # of the middle
    speed: Array  # of the rear axle
    course: Array  # of the rear axle, unwrapped
    yaw_rate: Array
    acceleration: Array
    run: Array  # counts up at each interruption

    def means(self, times: Array, values: Array) -> Array:
        """Of another sensor, over each window."""
        total, half = _integral(times, values), WINDOW_S / 2
        after, before = (np.interp(self.time + side * half, times, total) for side in (1, -1))
        return np.asarray((after - before) / WINDOW_S)

    def centred(self, values: Array) -> Array:
        """Less the mean of each run: what the machine did between runs is not known."""
        runs = np.unique(self.run, return_inverse=True)[1]
        return np.asarray(values - (np.bincount(runs, values) / np.bincount(runs))[runs])

    @property
    def turn(self) -> float:
        return max(float(np.ptp(self.course[self.run == run])) for run in np.unique(self.run))


def check_drive(capture: Capture, profile: Profile) -> Iterator[Check]:
    track = _track(capture, profile)
    distance = float(track.speed.sum()) * STEP_S if track else 0.0
    if track is None or distance < MIN_DISTANCE_M:
        found = f"too little to judge: {distance:.1f} m with an RTK fix and all sensors"
        yield Check("drive.track", "unknown", found, AGAIN)
        return
    found = f"{distance:.0f} m, turning through {degrees(track.turn):.0f}°"
    if bent := track.turn >= MIN_TURN_RAD:
        yield Check("drive.track", "ok", found)
    else:
        needed = degrees(MIN_TURN_RAD)
        found += f": too little of a bend to judge more than the speed ({needed:.0f}°)"
        yield Check("drive.track", "unknown", found, AGAIN)
    if motors := profile.base.motors:
        wheels = track.means(*_wheel_speeds(capture)), track.means(*_wheel_yaw_rates(capture))
        yield (sides := check_sides(track.speed, track.yaw_rate * bent, wheels, profile, motors))
        if sides.result != "ok":  # every other check would only repeat it
            return
    if profile.has_odometry:
        yield _speed(track, capture, profile)
    if not bent:
        return
    rear = np.zeros_like(track.time)
    if profile.rear_steering:
        check, rear, track = _rear_steering(track, capture, profile)
        yield check
    gyro, yaw_rate = _gyro(track, capture, profile)
    yield gyro
    # The gyro is the smoother, but one wrong sign must not make two checks fail.
    yaw_rate = yaw_rate if gyro.result == "ok" else track.yaw_rate
    yield _steering(track, yaw_rate, rear, capture, profile)
    if gyro.result == "ok" and profile.imu.protocol != "one-axis":
        yield _imu_facing(track, yaw_rate, capture, profile)
    if profile.gnss.baseline_m:
        yield _heading(track, capture, profile)
    if profile.trailer:
        yield _hitch(track, yaw_rate, capture, profile.trailer)


def _integral(times: Array, values: Array) -> Array:
    return cumulative(np.diff(times) * (values[1:] + values[:-1]) / 2)


def _wheel_speeds(capture: Capture) -> Array:
    return np.array([(each.time, each.speed) for each in capture.of(Odometry)]).T


def _wheel_yaw_rates(capture: Capture) -> Array:
    return np.array([(each.time, each.yaw_rate or 0.0) for each in capture.of(SteeringAngle)]).T


def _track(capture: Capture, profile: Profile) -> GnssTrack | None:
    fixes = [fix for fix in capture.of(Fix) if fix.kind in ("rtk_fixed", "rtk_float")]
    streams: tuple[Sequence[Reading], ...]
    streams = (fixes, capture.of(Inertial), capture.of(SteeringAngle))
    streams += (capture.of(Odometry),) * profile.has_odometry
    time = np.arange(capture.standing_until, capture.end, STEP_S, dtype=float)
    if len(time) < 3 or any(len(stream) < 2 for stream in streams):
        return None
    times, lat, lon = np.array([(fix.time, fix.lat, fix.lon) for fix in fixes]).T
    east, north = to_plane(Origin(fixes[0].lat, fixes[0].lon), lat, lon)

    def velocity(at: Array) -> Array:
        ends = (at + profile.gnss.latency_s + side * WINDOW_S / 2 for side in (1, -1))
        after, before = (np.interp(end, times, east + 1j * north) for end in ends)
        return np.asarray((after - before) / WINDOW_S)

    before, now, after = (velocity(time + side * WINDOW_S / 2) for side in (-1, 0, 1))
    yaw_rate = np.angle(after * before.conj()) / WINDOW_S
    # In a turn, an antenna that is not over the rear axle has a speed and a course of its own.
    ahead, left, _ = profile.gnss.antenna_m
    forward = np.sqrt(np.maximum(np.abs(now) ** 2 - (yaw_rate * ahead) ** 2, 0.0))
    course = np.angle(now) - np.arctan2(yaw_rate * ahead, forward)
    used = np.abs([before, now, after]).min(axis=0) > MIN_SPEED_M_S
    for stream in streams:
        heard = np.array([-np.inf, *(reading.time for reading in stream), np.inf])
        for gap in np.flatnonzero(np.diff(heard) > MAX_GAP_S):
            used &= (time + WINDOW_S < heard[gap]) | (time - WINDOW_S > heard[gap + 1])
    if profile.has_odometry:
        # Where the wheels turn against their usual way, the machine is reversing.
        wheel_times, wheel_speeds = _wheel_speeds(capture)
        wheels = np.interp(time, wheel_times, wheel_speeds)
        if profile.base.motors:  # by one side, as a reversed one cancels the other in the mean
            wheels += np.interp(time, *_wheel_yaw_rates(capture)) * profile.body.track_m / 2
        used &= wheels * wheels[used].sum() >= 0
    if not used.any():
        return None
    return GnssTrack(
        time=time[used],
        speed=np.maximum(forward + yaw_rate * left, MIN_SPEED_M_S / 2)[used],
        course=np.unwrap(course[used]),
        yaw_rate=yaw_rate[used],
        acceleration=((np.abs(after) - np.abs(before)) / WINDOW_S)[used],
        run=np.cumsum(~used, dtype=float)[used],
    )


def _fit(reference: Array, measured: Array) -> float | None:
    """The ratio of two series whose means are zero, or None if they do not go together."""
    shared, size = float(reference @ measured), float(reference @ reference)
    agreed = shared**2 > MIN_CORRELATION**2 * size * float(measured @ measured)
    return shared / size if agreed else None


def _grade(ratio: float, good: float, bad: float) -> Result:
    miss = abs(ratio - 1)
    return "ok" if miss <= good else "warning" if miss <= bad else "failed"


def _rescaled(key: str, feedback: Feedback | None, ratio: float) -> str:
    scale = feedback.scale if feedback else 1.0
    # Tyres slip, so a ratio near -1 is a sign and no more.
    return f"base.{key}.scale = {-scale if abs(ratio + 1) < 0.2 else scale / ratio:.4g}"


def _speed(track: GnssTrack, capture: Capture, profile: Profile) -> Check:
    name, scale = "drive.speed", profile.drive.odometry_scale
    ratio = scale * float(track.means(*_wheel_speeds(capture)).sum() / track.speed.sum())
    found = f"the wheels report {ratio:.3g} times the receiver's speed"
    if (result := _grade(ratio, 0.05, 0.15)) == "ok":
        return Check(name, result, found)
    if profile.base.motors and not 0.9 < ratio < 1.1:
        advice = scale_advice(ratio, profile.base.motors)
    elif abs(ratio) < 0.05:
        advice = "Check base.speed: its signals, that they count the same way, and its scale."
    elif ratio < 0:
        advice = (
            f"If you drove forwards, set {_rescaled('speed', profile.base.speed, ratio)} and check "
            "the sign in base.send too. If you reversed, drive it again forwards."
        )
    elif 0.75 < ratio < 1.3:
        advice = f"Unless the wheels were slipping, set drive.odometry_scale = {scale / ratio:.3f}."
    else:
        advice = f"The unit is wrong: set {_rescaled('speed', profile.base.speed, ratio)}."
    return Check(name, result, found, advice)


def _gyro(track: GnssTrack, capture: Capture, profile: Profile) -> tuple[Check, Array]:
    name = "drive.gyro"
    times, rates = np.array([(each.time, each.rates[2]) for each in capture.of(Inertial)]).T
    rates = rates - np.median([each.rates[2] for each in capture.standing(Inertial)] or [0.0])
    yaw = track.means(times, _integral(times, rates))
    ratio = _fit(track.centred(track.course), track.centred(yaw))
    if ratio is None:
        found = "the gyro does not follow the receiver's course"
        result: Result = "failed"
    else:
        found = f"the gyro turns {ratio:.3g} times as far as the receiver's course"
        result = _grade(ratio, 0.12, 0.25)
    if ratio is not None and (profile.imu.protocol == "one-axis" or profile.imu.deg_s_per_count):
        scale = profile.imu.deg_s_per_count or 1.0
        scale = -scale if abs(ratio + 1) < 0.1 else scale / ratio
        advice = f"Set imu.deg_s_per_count = {scale:.4g}."
    elif ratio is not None and ratio < 0:
        advice = "A left turn must be positive. Is the IMU upside down? Check imu.mounting_deg."
    elif ratio is not None and 45 < ratio < 70:
        advice = "Its rates are in degrees a second, and must be in radians."
    else:
        advice = "Check imu.mounting_deg, and that the IMU is fixed firmly to the chassis."
    return Check(name, result, found, advice * (result != "ok")), track.means(times, rates)


def _rear_steering(
    track: GnssTrack, capture: Capture, profile: Profile
) -> tuple[Check, Array, GnssTrack]:
    """Judge the rear angle by how the course departs from the gyro's heading.

    Also return the true rear angle, and the track with the body's heading as its course.
    """
    name, still = "drive.rear_steering", np.zeros_like(track.time)
    rows = [(each.time, each.rear) for each in capture.of(SteeringAngle) if each.rear is not None]
    if len(rows) < 2:
        advice = "Check that base.rear_steering names the signal of the measured angle."
        return Check(name, "failed", "no rear angle comes", advice), still, track
    times, reported = np.array(rows).T
    angles = track.means(times, reported)
    if track.centred(angles).std() < MIN_STEERING_SPREAD:
        advice = "Drive both a straight and a bend, with both axles steering."
        return (
            Check(name, "unknown", "too little change of the angle to judge", advice),
            angles,
            track,
        )
    gyro_times, rates = np.array([(each.time, each.rates[2]) for each in capture.of(Inertial)]).T
    yaw = track.means(gyro_times, _integral(gyro_times, rates))
    # The gyro's scale and bias are fitted too, so that its faults are not blamed on this.
    causes = np.column_stack([track.centred(each) for each in (angles, yaw, track.time)])
    share = float(np.linalg.lstsq(causes, track.centred(track.course))[0][0])
    if abs(share * angles.std()) < MIN_STEERING_SPREAD / 2:
        advice = "Check that the rear wheels turn, and that base.rear_steering names their angle."
        return (
            Check(name, "failed", "the course does not follow the rear angle", advice),
            still,
            track,
        )
    found, result = (
        f"the rear reports {1 / share:.3g} times the angle that the course shows",
        _grade(1 / share, 0.3, 0.5),
    )
    change = _rescaled("rear_steering", profile.base.rear_steering, 1 / share)
    advice = f"Left must be positive. Set {change}, and check the scale in base.send too."
    share = 1.0 if result == "ok" else share  # tyres slip, so the fit is the less exact
    shifted = (track._replace(time=track.time + side * WINDOW_S / 2) for side in (1, -1))
    after, before = (each.means(times, reported) for each in shifted)
    body = track._replace(
        course=track.course - share * angles,
        yaw_rate=track.yaw_rate - share * (after - before) / WINDOW_S,
    )
    return Check(name, result, found, advice * (result != "ok")), share * angles, body


def _steering(
    track: GnssTrack, yaw_rate: Array, rear: Array, capture: Capture, profile: Profile
) -> Check:
    name = "drive.steering"
    needed = np.arctan2(
        profile.body.wheelbase_m * yaw_rate / track.speed + np.sin(rear), np.cos(rear)
    )
    if needed.std() < MIN_STEERING_SPREAD:
        advice = "Drive both a straight and a bend, with half of the steering's travel or more."
        return Check(name, "unknown", "too little change of steering to judge", advice)
    rows = [(each.time, each.angle) for each in capture.of(SteeringAngle)]
    angles = track.means(*np.array(rows).T)
    ratio = _fit(needed - needed.mean(), angles - angles.mean())
    if ratio is None:
        advice = "Check that base.steering names the signal of the measured angle."
        return Check(name, "failed", "the steering angle does not follow the turning", advice)
    found = f"the steering reports {ratio:.3g} times the angle that the turning needs"
    if (result := _grade(ratio, 0.2, 0.35)) != "ok":
        change = _rescaled("steering", profile.base.steering, ratio)
        advice = (
            f"Left must be positive. Set {change}, and check the sign in base.send too."
            if ratio < 0
            else f"Check body.wheelbase_m. If it is right, set {change}."
        )
        if profile.base.motors:
            advice = (
                "If drive.speed passes, the tyres skid or the track is wrong: "
                f"set body.track_m = {profile.body.track_m * ratio:.3g}."
            )
        elif profile.base.yaw_rate:
            change = _rescaled("yaw_rate", profile.base.yaw_rate, ratio)
            advice = f"Set {change}, and divide the yaw rate's scale in base.send by the same."
        elif profile.base.protocol == "agopengps":
            advice = (
                "If you drove forwards, invert the board's angle sensor in AgOpenGPS."
                if ratio < 0
                else f"Check body.wheelbase_m, then multiply the counts per degree by {ratio:.2f}."
            )
        return Check(name, result, found, advice)
    offset = degrees(needed.mean() - angles.mean() / ratio)
    found += f", with an offset of {offset:.1f}°"
    advice = f"Centre the steering's sensor, or set steering.offset_deg = {offset:.1f}."
    return graded(name, abs(offset - profile.steering.offset_deg), 2, 5, found, advice)


def _imu_facing(track: GnssTrack, yaw_rate: Array, capture: Capture, profile: Profile) -> Check:
    """Turned about the vertical, an IMU takes roll for pitch, and no other check notices."""
    name = "drive.imu_facing"
    rows = [
        (each.time, *(each.acceleration - GRAVITY_M_S2 * np.array(vertical(*each.tilt)))[:2])
        for each in capture.of(Inertial)
        if each.acceleration and each.tilt
    ]
    by_eye = "Check by eye that imu.mounting_deg says where its x axis points."
    if profile.imu.gives_headings:
        by_eye = (
            "Stand with the right side lower: `status` must show a positive roll; nose down, a "
            "positive pitch. If not, negate imu.roll_sign or imu.pitch_sign."
        )
    if len(rows) < len(capture.of(Inertial)) / 2:
        return Check(name, "warning", "not judged without both tilt and acceleration", by_eye)
    times, forward, left = np.array(rows).T
    felt = track.means(times, forward) + 1j * track.means(times, left)
    expected = track.acceleration + 1j * track.speed * yaw_rate
    felt, expected = felt - felt.mean(), expected - expected.mean()
    shared = complex(np.vdot(felt, expected))
    weak = abs(shared) <= 0.6 * np.linalg.norm(felt) * np.linalg.norm(expected)
    if weak or expected.std() < MIN_ACCELERATION_M_S2:
        advice = f"Take the bend faster, on smoother ground. {by_eye}"
        return Check(name, "unknown", "too little acceleration to judge", advice)
    miss = degrees(np.angle(shared))
    found = f"the push of the bend is felt {abs(miss):.0f}° from where it should be"
    if abs(miss) <= 30:
        return Check(name, "ok", found)
    roll, pitch, yaw = profile.imu.mounting_deg
    yaw = remainder(yaw + 45 * round(miss / 45), 360)
    advice = f"It seems that imu.mounting_deg = [{roll:g}, {pitch:g}, {yaw:g}]. {by_eye}"
    return Check(name, "failed", found, advice)


def _heading(track: GnssTrack, capture: Capture, profile: Profile) -> Check:
    name = "drive.heading"
    rows = [
        (fix.time - fix.heading_age, fix.heading)
        for fix in capture.of(Fix)
        if fix.heading is not None
    ]
    if len(rows) < 0.9 * len(capture.of(Fix)):
        advice = "Drive where both antennas see open sky."
        return Check(name, "unknown", "too few of the fixes had a heading", advice)
    times, headings = np.array(rows).T
    heading = track.means(times - profile.gnss.latency_s, np.unwrap(headings))
    ratio = _fit(track.centred(track.course), track.centred(heading))
    if ratio is None or abs(ratio - 1) > 0.25:
        how = "the other way from" if ratio and ratio < 0 else "differently from"
        advice = "The receiver must give the bearing between its antennas, clockwise from north."
        return Check(name, "failed", f"the heading turns {how} the course", advice)
    miss = degrees(np.angle(np.exp(1j * (heading - track.course)).sum()))
    found = f"the heading is {abs(miss):.1f}° {'left' if miss > 0 else 'right'} of the course"
    offset = remainder((profile.gnss.heading_offset_deg or 0.0) + miss, 360)
    advice = f"If you drove forwards on level ground, set gnss.heading_offset_deg = {offset:.0f}."
    return graded(name, abs(miss), 3, 8, found, advice)


def _hitch(track: GnssTrack, yaw_rate: Array, capture: Capture, trailer: Trailer) -> Check:
    """Going forward, a trailer forgets within two of its lengths how it stood at first."""
    name, sensor = "drive.hitch", trailer.sensor
    rows = [(each.time, each.angle) for each in capture.of(HitchAngle) if each.angle is not None]
    runs, counts = np.unique(track.run, return_counts=True)
    unbroken = track.run == runs[counts.argmax()]
    steps = STEP_S * track.speed[unbroken]
    towed = integrate_hitch(0.0, steps, STEP_S * yaw_rate[unbroken], trailer)
    settled = np.cumsum(steps) > 2 * trailer.length_m
    needed = ((towed[1:] + towed[:-1]) / 2)[settled]
    if len(rows) < 2 or len(needed) < 2 or needed.std() < MIN_HITCH_SPREAD:
        advice = "Drive 10 m straight and then a tighter bend, without stopping."
        return Check(name, "unknown", "too little change of the hitch angle to judge", advice)
    angles = track.means(*np.array(rows).T)[unbroken][settled]
    ratio = _fit(needed - needed.mean(), angles - angles.mean())
    if ratio is None:
        advice = "Check the potentiometer's coupling, and that the trailer is hitched."
        return Check(name, "failed", "the hitch angle does not follow the turning", advice)
    found = f"the hitch reports {ratio:.3g} times the angle that the turning gives"
    if (result := _grade(ratio, 0.15, 0.3)) != "ok":
        scale = sensor.deg_per_count / (-1.0 if abs(ratio + 1) < 0.15 else ratio)
        change = f"trailer.sensor.deg_per_count = {scale:.4g}"
        advice = f"Check trailer.length_m. If it is right, set {change}."
        return Check(name, result, found, advice)
    offset = degrees(angles.mean() - ratio * needed.mean())
    zero = sensor.zero_counts + offset / sensor.deg_per_count
    advice = f"Unless the ground slopes sideways, set trailer.sensor.zero_counts = {zero:.0f}."
    return graded(name, abs(offset), 2.0, 5.0, f"{found}, with an offset of {offset:.1f}°", advice)
