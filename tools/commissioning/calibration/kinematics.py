"""Dead reckoning against the fixes, and then the turning against the steering and the hitch."""

from math import hypot, radians, sqrt
from typing import Any

import numpy as np
from msgspec import Struct
from scipy.integrate import cumulative_trapezoid
from scipy.signal import lfilter

from agent.estimation.steering_calibration import yaw_lag
from agent.geometry.arrays import Array
from drivers.readings import GRAVITY_M_S2
from profiles.schema import Profile, Trailer
from tools.commissioning.calibration.drive_log import STEP_S, DriveLog, InsufficientDataError, means
from tools.commissioning.calibration.least_squares import FittedValue, Prior, blocks_of, fit

Plane = Any  # an array of complex numbers: east + i north, or ahead + i left
_STRIDE_S = 0.5
_PIECE_S = 15.0  # the longest that the gyrometer is trusted to hold a heading
_JUMP_M = 0.1
_BENT = 0.06  # of an angle: how far tyres and linkages may be from the equation
_ON_SPOT_RAD_S = 0.04  # above the least rate that is read at zero speed
_BIAS_WANDER = radians(0.015)  # a second, between rest and motion
_SLIP = 0.002  # of the distance: how wheel slip differs between one piece of ground and the next
NO_RTK = "it has under 16 s of driving with RTK fixed, wheel speed and a gyrometer"


class Movement(Struct, frozen=True, kw_only=True):
    """How the machine really moved, a row for each of the drive's."""

    scale: FittedValue  # true over reported speed
    gyro_bias: FittedValue
    gyro_scale: FittedValue
    compliance: float
    speed: Array  # along the rear wheels
    rear_wheels: Array  # their angle, with the profile's offset
    turning: Array  # about the body's own vertical
    load: Array  # leftward specific force on the tyres
    heading: Array  # NaN away from the fixes, as are the next two
    place: Plane  # of the ground between the axles
    height: Array  # of the ground under the rear axle


def _integral(rate: Array) -> Array:
    total: Array = cumulative_trapezoid(np.nan_to_num(rate), dx=STEP_S, initial=0)
    return total


def _lagged(values: Array, seconds: float) -> Array:
    share = STEP_S / (seconds + STEP_S)  # the mean delay is then `seconds` exactly
    lagged: Array = lfilter([share], [1, share - 1], np.nan_to_num(values))
    return lagged


def _levelled(roll: Array, pitch: Array, ahead: Any, left: Any, up: Any) -> tuple[Plane, Array]:
    """A body vector's level part, and its vertical one."""
    raised = left * np.sin(roll) + up * np.cos(roll)
    level = ahead * np.cos(pitch) + raised * np.sin(pitch)
    level = level + 1j * (left * np.cos(roll) - up * np.sin(roll))
    return level, raised * np.cos(pitch) - ahead * np.sin(pitch)


def _strides(drive: DriveLog) -> tuple[Array, Array, Array]:
    """The fixes that begin and end each stride in motion, and the piece that it is in."""
    time = drive.fixes[:, 0]
    _, kept = np.unique(np.floor(time / _STRIDE_S), return_index=True)
    starts, ends = drive.fixes[kept[:-1]], drive.fixes[kept[1:]]

    def count_between(flags: Any, before_s: float) -> Array:
        total = np.cumsum(flags)
        first = np.interp(starts[:, 0] - before_s, drive.time, total)
        counts: Array = np.interp(ends[:, 0], drive.time, total) - first
        return counts

    deaf = ~np.isfinite(drive.speed + drive.rates[:, 2] + drive.rear_steering)
    sound = (count_between(deaf | ~drive.moving, 0.3) == 0) & (ends[:, 0] - starts[:, 0] < 1.1)
    sound &= (starts[:, 0] > 0) & (ends[:, 0] < drive.time[-1])
    starts, ends = starts[sound], ends[sound]
    try:
        blocks = blocks_of(len(starts), _STRIDE_S)
    except InsufficientDataError:
        raise InsufficientDataError(NO_RTK) from None
    breaks = np.diff(blocks, prepend=0) != 0
    breaks |= np.diff(starts[:, 0] // _PIECE_S, prepend=0) * (len(starts) > 300) != 0
    breaks[1:] |= starts[1:, 0] != ends[:-1, 0]
    return starts, ends, np.column_stack((blocks, np.cumsum(breaks)))


def _bias_at_rest(drive: DriveLog) -> Prior | None:
    creeping, turning = means(np.abs(drive.speed), _STRIDE_S), means(drive.rates[:, 2], _STRIDE_S)
    still = (creeping < 0.003) & np.isfinite(turning)
    # A skid steer turns at zero speed too.
    still &= np.abs(turning) < np.abs(turning[still]).min(initial=np.inf) + _ON_SPOT_RAD_S
    rates = drive.rates[: len(still) * round(_STRIDE_S / STEP_S), 2].reshape(len(still), -1)[still]
    if len(rates) < 2 or not rates.any():
        return None
    return Prior(rates.mean(), hypot(2 * rates.std() / sqrt(rates.size), _BIAS_WANDER))


def _rear_wheels(drive: DriveLog, profile: Profile) -> Array:
    """The rear wheels' angle, bridged where it was not heard. `_strides` has found some."""
    heard = np.isfinite(drive.rear_steering)
    offset = profile.rear_steering.offset if profile.rear_steering else 0.0
    return np.asarray(np.interp(drive.time, drive.time[heard], drive.rear_steering[heard]) + offset)


def fit_dead_reckoning(drive: DriveLog, profile: Profile) -> Movement:
    """Fits the wheels and the gyrometer to the antenna's strides. Each piece has its own north."""
    starts, ends, groups = _strides(drive)
    piece = groups[:, 1].astype(int)
    seen = ends[:, 1] - starts[:, 1] + 1j * (ends[:, 2] - starts[:, 2])
    roll, pitch = np.nan_to_num(drive.tilt).T
    wheels, rates = np.nan_to_num(drive.speed), np.nan_to_num(drive.rates)
    gravity, (x, y, z) = GRAVITY_M_S2 * np.sin(roll) * np.cos(pitch), profile.gnss.antenna_m
    slip_lag = yaw_lag(profile.body.compliance, float(np.abs(wheels[drive.moving]).mean()))
    rear = _rear_wheels(drive, profile)
    rolling_way, rear_rate = np.exp(1j * rear), np.gradient(rear, STEP_S)

    def model(*values: float) -> tuple[Plane, Plane, Array, Array]:
        """The strides' errors, their pieces' norths, and the heading and the load throughout."""
        scale, bias, gyro_scale, pitch_bias, compliance, latency, ahead, left = values
        turning = gyro_scale * (rates[:, 2] - bias)
        swing = (rates[:, 1] - pitch_bias) * np.sin(roll) + turning * np.cos(roll)
        heading, speed = _integral(swing / np.cos(pitch)), scale * wheels
        load = _lagged(speed * (turning + rear_rate) + gravity, slip_lag / 2)
        facing = np.exp(1j * heading)
        in_body = rolling_way * (speed - 1j * np.abs(speed) * compliance * load)
        velocity, _ = _levelled(roll, pitch, in_body.real, in_body.imag, 0.0)
        antenna = _integral(facing * velocity) + facing * _levelled(roll, pitch, ahead, left, z)[0]
        strides = np.interp(ends[:, 0] - latency, drive.time, antenna)
        strides -= np.interp(starts[:, 0] - latency, drive.time, antenna)
        weight = np.ones(len(seen))
        for _ in range(3):  # so that a jump of the fix does not turn its whole piece
            agreement = weight * seen * strides.conj()
            sums = np.bincount(piece, agreement.real) + 1j * np.bincount(piece, agreement.imag)
            north = np.exp(1j * np.angle(sums))[piece]
            weight = 1 / (1 + np.abs((seen / north - strides) / _JUMP_M) ** 2)
        return seen / north - strides, north, heading, load

    guesses = {
        "scale": Prior(profile.drive.odometry_scale, 0.3, 0.2, 5.0),
        "bias": Prior(0.0, radians(2)),
        "gyro_scale": Prior(1.0, 0.05),
        "pitch_bias": Prior(0.0, radians(0.5)),
        "compliance": Prior(profile.body.compliance, 0.02),
        "latency": Prior(profile.gnss.latency_s, 0.1),
        "ahead": Prior(x, 0.05),
        "left": Prior(y, 0.05),
    }
    kept = np.ones(len(seen), dtype=bool)

    def solve() -> dict[str, FittedValue]:
        return fit(lambda *values: kept * model(*values)[0], guesses, 0.02, groups[:, 0])

    found = solve()
    sizes = np.abs(model(*(value.best for value in found.values()))[0])
    kept = sizes < max(_JUMP_M, 5 * float(np.median(sizes)))
    found = found if kept.all() else solve()
    # Only if they agree: some gyrometers zero themselves at rest, and drift in motion.
    rest, rolling = _bias_at_rest(drive), found["bias"]
    if rest and abs(rest.best - rolling.best) < rolling.within + 2 * rest.sigma:
        guesses["bias"] = rest
        found = solve()
    best = {name: value.best for name, value in found.items()}
    misses, north, heading, load = model(*best.values())
    astray = np.median(np.abs(misses)) > 0.03 + 0.1 * np.median(np.abs(seen))
    if astray or abs(best["gyro_scale"] - 1) > 0.15:
        raise InsufficientDataError(
            "the wheels and the gyrometer disagree with the fixes (run `fieldflock doctor`)"
        )
    stride = (np.searchsorted(starts[:, 0] - best["latency"], drive.time) - 1).clip(0)
    measured = drive.time + best["latency"]
    covered = (starts[stride, 0] <= measured) & (measured <= ends[stride, 0])
    heading = np.where(covered, heading + np.angle(north[stride]), np.nan)
    east, northing, altitude = (
        np.interp(measured, drive.fixes[:, 0], column) for column in drive.fixes[:, 1:].T
    )
    middle = _levelled(roll, pitch, x - profile.body.wheelbase_m / 2, y, z)[0]
    return Movement(
        scale=found["scale"].widened(_SLIP),
        gyro_bias=found["bias"],
        gyro_scale=found["gyro_scale"],
        compliance=best["compliance"],
        speed=best["scale"] * drive.speed,
        rear_wheels=rear,
        turning=best["gyro_scale"] * (drive.rates[:, 2] - best["bias"]),
        load=load,
        heading=heading,
        place=east + 1j * northing - (np.cos(heading) + 1j * np.sin(heading)) * middle,
        height=np.where(covered, altitude - _levelled(roll, pitch, x, y, z)[1], np.nan),
    )


def steering_geometry(
    drive: DriveLog, moved: Movement, profile: Profile, roll_doubt: float
) -> tuple[FittedValue, FittedValue]:
    """Fit offset and gain, as agent.estimation.steering_calibration defines and learns them.

    The gyro shows only the difference between two axles' offsets, so the rear one is as stated.
    """
    wheelbase, speed = profile.body.wheelbase_m, moved.speed
    ahead, aside = np.cos(moved.rear_wheels), np.sin(moved.rear_wheels)
    heard = np.where(drive.moving, drive.steering + drive.rear_steering + moved.turning, np.nan)
    used = np.isfinite(means(heard + np.roll(heard, 15), _STRIDE_S))
    blocks = blocks_of(int(used.sum()), _STRIDE_S)
    pace = float(np.abs(means(speed, _STRIDE_S)[used]).mean())

    def errors(offset: float, gain: float, understeer: float, front: float, lag: float) -> Array:
        slope = gain * np.tan(drive.steering + offset)
        # Turned wheels need more slip for the same load, and each degree of it costs more.
        slip = (understeer + front * ((1 + slope**2) ** 1.5 - 1)) * moved.load
        steady = (speed * (ahead * slope - aside) - np.abs(speed) * slip) / wheelbase
        # The lag grows with the speed, and is short: a first-order term stands for it.
        smooth = _lagged(steady, 0.04)
        model = smooth - (lag * np.abs(speed) / pace - 0.04) * np.gradient(smooth, STEP_S)
        return means(moved.turning - model, _STRIDE_S)[used]

    guesses = {
        "offset": Prior(profile.steering.offset, radians(10)),
        "gain": Prior(profile.steering.gain, 0.3),
        "understeer": Prior(0.0, 0.01),
        "front": Prior(moved.compliance, 0.015),
        "lag": Prior(yaw_lag(profile.body.compliance, pace), 0.1),
    }
    found = fit(errors, guesses, 0.005, blocks)
    offset, gain = found["offset"], found["gain"]
    # A drive that keeps to one side has straight ahead only by extrapolation.
    angles = means(drive.steering, _STRIDE_S)[used] + offset.best
    unseen = abs(float(np.clip(0.0, *np.percentile(angles, (15, 85)))))
    by_shape = _BENT * (unseen + abs(float(angles.mean())) / 4)
    by_gyro = moved.gyro_bias.within * wheelbase / pace
    by_roll = found["understeer"].best * GRAVITY_M_S2 * roll_doubt  # a false side slope steers too
    return (
        offset.widened(by_gyro, by_shape, by_roll),
        gain.widened(moved.gyro_scale.within, moved.scale.within, by_shape / np.abs(angles).mean()),
    )


def hitch_error(drive: DriveLog, moved: Movement, trailer: Trailer) -> FittedValue:
    """What the sensor reads with the trailer in line, from how the trailer swings as it rolls."""
    if not np.isfinite(drive.hitch).any():
        raise InsufficientDataError("it has no reading of the hitch angle")
    span_s, speed, turning = 2 * _STRIDE_S, moved.speed, moved.turning
    change = np.gradient(drive.hitch, STEP_S)
    used = np.isfinite(means(np.where(drive.moving, change + turning, np.nan), span_s))
    blocks = blocks_of(int(used.sum()), span_s)
    gravity = np.nan_to_num(GRAVITY_M_S2 * np.sin(drive.tilt[:, 0]))
    ahead = np.nan_to_num(-GRAVITY_M_S2 * np.sin(drive.tilt[:, 1]))

    def errors(zero: float, scale: float, length: float, compliance: float) -> Array:
        angle = scale * (drive.hitch - zero)
        cos, sin = np.cos(angle), np.sin(angle)
        aside = -np.abs(speed) * moved.compliance * moved.load - trailer.hitch_m * turning
        across = aside * cos - speed * sin  # the hitch's speed, square to the drawbar
        load = speed * across / length + gravity * cos - ahead * sin
        swing = (across + np.abs(speed) * compliance * load) / length - turning
        return means(scale * change - swing, span_s)[used]

    guesses = {
        "zero": Prior(0.0, radians(20)),
        "scale": Prior(1.0, 0.05),
        "length": Prior(trailer.length_m, 0.03 * trailer.length_m, 0.1),
        "compliance": Prior(moved.compliance, 0.02),
    }
    pace = float(np.abs(means(speed, span_s)[used]).mean())
    by_gyro = moved.gyro_bias.within * (trailer.length_m + trailer.hitch_m) / pace
    return fit(errors, guesses, 0.005, blocks)["zero"].widened(by_gyro)
