"""The kinematics of a one-axle trailer (Cariou et al. 2010), and its path beside the machine's.

The hitch angle is the trailer's heading minus the machine's, so it is negative in a left turn.
`steered` is the curvature that the wheels are set for, left positive, in either direction.
"""

from cmath import rect
from math import asin, atan, cos, hypot, pi, radians, sin
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array, clamp, cumulative, diff
from agent.geometry.reference_path import ReferencePath
from profiles.schema import Profile, Trailer

MIN_SPEED_RATIO = 0.2  # of the trailer's axle to the machine's
_SMOOTHING = np.full(6, 1 / 6)


class TrailerPath(NamedTuple):
    """The trailer's path, sample for sample beside the machine's."""

    path: ReferencePath
    hitch: Array  # the angle that belongs there
    is_controlled: bool  # this is the path to be on, and the machine's follows from it


def trailer_path_from_machine(
    path: ReferencePath, direction: int, hitch_now: float, trailer: Trailer
) -> TrailerPath:
    """Return the trailer's path. Only a pulled trailer is stable, so reverse is towed backwards."""
    runs, turns = diff(path.travel), diff(path.course)
    if direction > 0:
        here = int(np.searchsorted(path.travel, 0.0))
        ahead = integrate_hitch(hitch_now, runs[here:], turns[here:], trailer)
        hitch = np.concatenate([np.full(here, hitch_now), ahead])
    else:
        end = min(max(int(np.searchsorted(path.travel, path.to_go)), 1), len(runs))
        last = steady_angle(-float(path.curvature[end]), trailer)
        before = integrate_hitch(last, runs[end - 1 :: -1], -turns[end - 1 :: -1], trailer)[::-1]
        hitch = np.concatenate([before, np.full(len(runs) - end, last)])
    east, north = axle_behind(path.course + pi * (direction < 0), hitch, trailer)
    course = path.course + hitch
    towed = path._replace(east=path.east + east, north=path.north + north, course=course)
    return TrailerPath(towed, hitch, is_controlled=False)


def machine_path_from_trailer(
    path: ReferencePath, direction: int, trailer: Trailer
) -> tuple[ReferencePath, TrailerPath]:
    """Return the machine's path, taking the hitch angle as steady for each bend.

    The short lag of the hitch's overhang is left to the steering law.
    """
    hitch = angle_for_trailer(direction * path.curvature, trailer)
    arm = trailer.length_m + trailer.hitch_m * np.cos(hitch)
    speed_ratio = np.cos(hitch) + trailer.hitch_m * np.sin(hitch) ** 2 / arm
    speed_ratio = np.maximum(speed_ratio, MIN_SPEED_RATIO)
    steps = 2 * diff(path.travel) / (speed_ratio[1:] + speed_ratio[:-1])
    travel = cumulative(steps)
    travel -= np.interp(0.0, path.travel, travel)
    swings = (diff(hitch) / steps).take(np.arange(-3, len(steps) + 3), mode="clip")
    swing = np.correlate(swings, _SMOOTHING)
    east, north = axle_behind(path.course - hitch + pi * (direction < 0), hitch, trailer)
    beyond = max(path.to_go - float(path.travel[-1]), 0.0)
    machine = path._replace(
        travel=travel,
        stretch=path.stretch / speed_ratio,
        east=path.east - east,
        north=path.north - north,
        course=path.course - hitch,
        curvature=-(direction * np.sin(hitch) + trailer.length_m * swing) / arm,
        to_go=float(np.interp(path.to_go, path.travel, travel)) + beyond,
    )
    return machine, TrailerPath(path, hitch, is_controlled=True)


Pose = tuple[float, float, float]  # east, north, yaw


def steady_angle(steered: float, trailer: Trailer) -> float:
    """Return where the hitch settles on a circle. One too tight for that gives over 90°."""
    swing = trailer.length_m * steered / hypot(1, trailer.hitch_m * steered)
    return -(atan(trailer.hitch_m * steered) + asin(clamp(swing, -1.0, 1.0)))


def jack_knife_limit(profile: Profile, trailer: Trailer) -> float:
    """Return the angle past which full lock cannot straighten it in reverse, or it strikes."""
    return min(-steady_angle(profile.max_curvature, trailer), radians(trailer.max_angle_deg))


def hitch_change(angle: float, run: float, slide: float, turn: float, trailer: Trailer) -> float:
    """Return the hitch angle's change as the rear axle moves a little ahead and left, and turns."""
    across = (slide - trailer.hitch_m * turn) * cos(angle) - run * sin(angle)
    return across / trailer.length_m - turn


def integrate_hitch(angle: float, runs: Array, turns: Array, trailer: Trailer) -> Array:
    """Return the hitch angle before and after each short step; runs are negative in reverse."""
    angles = [angle]
    for run, turn in zip(runs.tolist(), turns.tolist(), strict=True):
        halfway = angle + hitch_change(angle, run, 0.0, turn, trailer) / 2
        angle += hitch_change(halfway, run, 0.0, turn, trailer)
        angles.append(angle)
    return np.array(angles)


def axle_behind(yaw: Array, angle: Array, trailer: Trailer) -> tuple[Array, Array]:
    """Return the vector from the machine's rear axle to the trailer's, east and north."""
    return (
        -trailer.hitch_m * np.cos(yaw) - trailer.length_m * np.cos(yaw + angle),
        -trailer.hitch_m * np.sin(yaw) - trailer.length_m * np.sin(yaw + angle),
    )


def trailer_pose(machine: Pose, angle: float, trailer: Trailer) -> Pose:
    east, north, yaw = machine
    behind = rect(trailer.hitch_m, yaw) + rect(trailer.length_m, yaw + angle)
    return east - behind.real, north - behind.imag, yaw + angle


def angle_for_trailer(steered: Array, trailer: Trailer) -> Array:
    """Return the steady hitch angle that takes the trailer's own axle round this curvature.

    Equation (11) of the paper, whose printed sign makes the trailer leave the path.
    """
    hitch_course = np.arctan(trailer.length_m * steered)
    lean = np.arcsin(trailer.hitch_m * np.sin(hitch_course) / trailer.length_m)
    return np.asarray(-(hitch_course + lean))
