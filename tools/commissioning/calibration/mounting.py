"""How far the IMU sits turned from where the profile says, told apart from the ground's slope."""

from math import radians

import numpy as np
from msgspec.structs import replace
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from agent.geometry.arrays import Array
from drivers.readings import GRAVITY_M_S2, Vector
from tools.commissioning.calibration.drive_log import STEP_S, DriveLog, InsufficientDataError, means
from tools.commissioning.calibration.kinematics import Movement, Plane
from tools.commissioning.calibration.least_squares import (
    MIN_BLOCKS,
    FittedValue,
    Prior,
    blocks_of,
    fit,
)

# An IMU's tilt wanders for longer than a short drive lasts, so the drive cannot show by how much.
_TILT_WANDER = radians(0.2)
_SAME_GROUND_M = 0.4
_MIN_SHARED_M = 4.0
_NO_TILT = "the IMU gives no tilt"


def _up(tilt: Array) -> Array:
    roll, pitch = tilt.T
    level = np.cos(pitch)
    return np.column_stack((-np.sin(pitch), np.sin(roll) * level, np.cos(roll) * level))


def straightened(drive: DriveLog, error: Vector) -> DriveLog:
    """Return the drive as if the profile had known of this roll, pitch and yaw."""
    turn = Rotation.from_euler("xyz", error).as_matrix().T
    x, y, z = (_up(drive.tilt) @ turn).T
    tilt = np.column_stack((np.arctan2(y, z), np.arctan2(-x, np.hypot(y, z))))
    return replace(drive, rates=drive.rates @ turn, force=drive.force @ turn, tilt=tilt)


def corrected_mounting(mounting_deg: Vector, error: Vector) -> Vector:
    stated = Rotation.from_euler("xyz", mounting_deg, degrees=True)
    angles = (Rotation.from_euler("xyz", error) * stated).as_euler("xyz", degrees=True)
    # Whole turns are kept as they were written: 180 stays near 180, and does not become -180.
    roll, pitch, yaw = (mounting_deg + (angles - mounting_deg + 180) % 360 - 180).tolist()
    return roll, pitch, yaw


def yaw_error(drive: DriveLog, moved: Movement) -> FittedValue:
    """The turn between the accelerations that it felt, and those that the machine made."""
    felt = drive.force - GRAVITY_M_S2 * _up(drive.tilt)
    if not np.isfinite(felt).any():
        raise InsufficientDataError("the IMU gives no acceleration, or no tilt")
    speed, turning = moved.speed, moved.turning
    velocity = speed - 1j * np.abs(speed) * moved.compliance * moved.load
    velocity *= np.exp(1j * moved.rear_wheels)
    made = np.gradient(velocity, STEP_S) + 1j * turning * velocity
    swung = 1j * np.gradient(turning, STEP_S) - turning**2  # for each metre from the rear axle

    def changes(values: Plane) -> Plane:
        """From each second to the next but one, which leaves the tilt's slow errors out."""
        halves = means(values, 0.5)
        seconds = (halves[1:] + halves[:-1]) / 2
        return seconds[4:] - seconds[:-4]

    seen, made, swung = map(changes, (felt[:, 0] + 1j * felt[:, 1], made, swung))
    used = np.isfinite(seen + made + swung)

    def errors(yaw: float, scale: float, ahead: float, left: float) -> Plane:
        return (seen - scale * np.exp(-1j * yaw) * (made + complex(ahead, left) * swung))[used]

    guesses = {
        "yaw": Prior(0.0, 0.5),
        "scale": Prior(1.0, 0.2),
        "ahead": Prior(0.0, 1.0),
        "left": Prior(0.0, 0.5),
    }
    found = fit(errors, guesses, 0.04, blocks_of(int(used.sum()), 0.5))
    if not 0.7 < found["scale"].best < 1.3:
        raise InsufficientDataError("the IMU's accelerations do not match the machine's")
    return found["yaw"].widened(radians(0.7))  # the body crabs by an angle that is not well known


def tilt_errors(drive: DriveLog, moved: Movement) -> tuple[FittedValue, FittedValue]:
    """Roll and pitch, from ground that was driven both ways: its slope turns round, they do not."""
    if not np.isfinite(drive.tilt).any():
        raise InsufficientDataError(_NO_TILT)
    span_s = 0.2
    up, place = means(_up(drive.tilt), span_s), means(moved.place, span_s)
    facing = means(np.cos(moved.heading), span_s) + 1j * means(np.sin(moved.heading), span_s)
    calm = np.abs(means(moved.speed * moved.turning, span_s)) < 0.3  # or it leans on its springs
    rows = np.flatnonzero(np.isfinite(up[:, 0] + place + facing) & calm)
    points = np.column_stack((place[rows].real, place[rows].imag))
    pairs = []
    neighbours = KDTree(points).query_ball_point(points, _SAME_GROUND_M)
    for row, near in zip(rows, neighbours, strict=True):
        others = rows[near]
        others = others[(others > row) & ((facing[others] / facing[row]).real < -0.7)]
        if len(others):
            pairs.append((row, others[np.abs(place[others] - place[row]).argmin()]))
    first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
    metres = float(np.abs(means(moved.speed, span_s)[first]).sum() * span_s)
    if metres < _MIN_SHARED_M or len(first) < 2 * MIN_BLOCKS:
        raise InsufficientDataError(f"only {metres:.0f} m of ground were driven in both directions")
    lean = up[:, 0] + 1j * up[:, 1]

    def errors(roll: float, pitch: float) -> Plane:
        ground = facing * (lean - up[:, 2] * complex(-pitch, roll))
        return ground[first] - ground[second]

    # Blocks of ground, a metre or more each, since it is the ground that differs between passes.
    blocks = np.arange(len(first)) * min(int(metres), len(first) // 2, 10) // len(first)
    guesses = {"roll": Prior(0.0, 0.2), "pitch": Prior(0.0, 0.2)}
    found = fit(errors, guesses, radians(0.5), blocks.astype(float))
    return found["roll"].widened(_TILT_WANDER), found["pitch"].widened(_TILT_WANDER)


def pitch_error_by_height(drive: DriveLog, moved: Movement) -> FittedValue:
    """The climb that its pitch adds up to, against the climb of the fixes."""
    if not np.isfinite(drive.tilt).any():
        raise InsufficientDataError(_NO_TILT)
    roll, pitch = drive.tilt.T
    climb = np.gradient(moved.height, STEP_S)
    ahead, left = moved.speed * np.cos(moved.rear_wheels), moved.speed * np.sin(moved.rear_wheels)
    sliding = (left - np.abs(moved.speed) * moved.compliance * moved.load) * np.sin(roll)
    used = np.isfinite(means(climb + pitch + moved.speed, 1.0))

    def errors(error: float) -> Array:
        return means(climb - sliding + ahead * np.sin(pitch - error), 1.0)[used]

    found = fit(errors, {"pitch": Prior(0.0, 0.2)}, 0.02, blocks_of(int(used.sum()), 1.0))
    return found["pitch"].widened(_TILT_WANDER)
