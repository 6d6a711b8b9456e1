"""Candidate paths: a lattice of quintic lateral offsets across the corridor (Frenet frame).

Each leaves the present path at its offset, slope and curvature, and settles parallel to the line
(Lenain et al. 2012, figure 5). So changing from one to another never jerks the steering. With a
trailer, the poses of the axle that is not on the line follow from those of the one that is.
"""

from functools import lru_cache
from math import ceil, pi, sqrt
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from agent.control.longitudinal.speed import STEERING_RATE_SHARE
from agent.geometry.arrays import Array, cumulative, diff
from agent.geometry.curve import COURSE, CURVATURE, EAST, MIN_STRETCH, NORTH, SPEED, Curve
from agent.geometry.kinematics import Kinematics
from agent.geometry.reference_path import LateralOffset
from agent.geometry.trailer_kinematics import angle_for_trailer, axle_behind
from agent.terrain.traversability.filters import at_samples, steps_along
from agent.terrain.traversability.wheel_contact import POSE_SPACING_M, TYRE_HALF_WIDTH_M, PoseGrid
from profiles.schema import Profile, Trailer

CANDIDATE_COUNT = 21
BEHIND_M = 1.6  # is kept, for limits that reach back under the machine
LOCK_SHARE = 0.65  # of the steering's lock that a change of offset is laid out for
HITCHED_SHARE = 0.25  # of that, where a trailer must be swung out and back
COMFORT_SHARE = 0.8  # of the limits on lateral acceleration and steering rate
ERROR_DECAY_M = 2.5  # over which the steering takes out an error
CURVATURE_OVERSHOOT = 1.02  # of the present curvature, which a candidate may always keep
# A rest-to-rest quintic of unit shift and length peaks at this curvature and sharpness.
_PEAK_CURVATURE, _PEAK_SHARPNESS = 5.8, 60
_LENGTHS = np.geomspace(2.0, 60.0, 28)  # in wheelbases
_TARGET_SHARES = np.linspace(-1.0, 1.0, CANDIDATE_COUNT)
_PARTS = np.linspace(0.0, 1.0, 13)
# The quintic is linear in where it starts from: a unit each of offset, slope and bend.
_UNITS = LateralOffset(0.0, excess=1.0), LateralOffset(0.0, slope=1.0), LateralOffset(0.0, bend=1.0)
_UNIT_BENDS = np.array([unit.sample(_PARTS)[2] for unit in _UNITS])[..., None, None]


class CandidatePaths(NamedTuple):
    """A row for each path. Columns lie at fixed distances along the leg, so nothing flickers."""

    distance: Array  # along the leg; one row
    here: int  # the first column that is not behind
    path_speeds: Array  # the path's speed; one row
    targets: Array  # where each settles
    aside: Array  # left of the line
    lateral: Array  # left of the path
    poses: PoseGrid  # of the axle that is to be on the line


class CurvatureLimits(NamedTuple):
    curvature: float  # the most curvature that a candidate may add to the line's
    sharpness: float  # the most change of that, a metre

    def shift_length(self, shift: float) -> float:
        """Return about how far it takes to move this much sideways, from and to a parallel."""
        by_curvature = sqrt(_PEAK_CURVATURE * shift / self.curvature)
        return float(max(by_curvature, (_PEAK_SHARPNESS * shift / self.sharpness) ** (1 / 3)))


def curvature_limits(
    speed: float, path_curvature: float, hitched: bool, profile: Profile
) -> CurvatureLimits:
    """Return what can be steered at `speed`, on top of the path's own curvature."""
    lock = LOCK_SHARE * max(profile.max_curvature - path_curvature, profile.max_curvature / 4)
    lateral = COMFORT_SHARE * profile.control.max_lateral_acceleration_m_s2 / speed**2
    kinematics = Kinematics.of(profile)
    rate = COMFORT_SHARE * STEERING_RATE_SHARE * kinematics.max_rate
    share = HITCHED_SHARE if hitched else 1.0
    sharpness = share * rate / (kinematics.angle_per_curvature_m * speed)
    return CurvatureLimits(min(share * lock, lateral), sharpness)


def candidate_offsets(
    present: LateralOffset, start: float, corridor: float, limits: CurvatureLimits, profile: Profile
) -> list[LateralOffset]:
    """Return, for each target offset, the shortest quintic that keeps to the limits."""
    aside, slope, bend = present.at(start)
    targets = (corridor * _TARGET_SHARES).round(3) + 0.0
    lengths, (shifting, sloping, bending) = profile.body.wheelbase_m * _LENGTHS, _UNIT_BENDS
    curvatures = (aside - targets)[:, None] / lengths**2 * shifting  # [part, target, length]
    curvatures += slope * sloping / lengths + bend * bending
    sharpness = np.abs(diff(curvatures)).max(axis=0) / (_PARTS[1] * lengths)
    allowed = max(limits.curvature, CURVATURE_OVERSHOOT * abs(bend))
    gentle = np.abs(curvatures).max(axis=0) <= allowed
    gentle &= sharpness <= limits.sharpness
    gentle[:, -1] = True
    shortest = lengths[gentle.argmax(axis=1)].tolist()
    return [
        LateralOffset(target, start, length, aside - target, slope, bend)
        for target, length in zip(targets.tolist(), shortest, strict=True)
    ]


def sample_paths(
    curve: Curve,
    line: LateralOffset,
    present: LateralOffset,
    others: list[LateralOffset],
    distance: float,
    reach: float,
    error: float,
) -> CandidatePaths:
    """Sample each offset's poses, `present` first. The machine is `error` m to the left of it."""
    first = 2 * round((distance - BEHIND_M) / POSE_SPACING_M / 2)
    count = ceil((reach + BEHIND_M) / POSE_SPACING_M)
    distances: Array = POSE_SPACING_M * np.arange(first, first + count, dtype=np.float64)
    here = int(distances.searchsorted(distance))
    aside, slope = np.empty((2, 1 + len(others), len(distances)))
    aside[:], slope[:], _ = present.sample(distances)
    if others:
        aside[1:, here:], slope[1:, here:] = _sample(others, distances[here:])
    under, under_slope, _ = line.sample(distances)
    lateral, slope = aside + under, slope + under_slope

    rows = curve.sample(distances)
    beyond = distances - np.minimum(np.maximum(distances, 0.0), curve.length)
    stretch = np.maximum(1 - rows[:, CURVATURE] * lateral, MIN_STRETCH)
    course = rows[:, COURSE] + np.arctan(slope / stretch)
    rate = np.sqrt(stretch * stretch + slope * slope)
    runs = POSE_SPACING_M * (rate[:, 1:] + rate[:, :-1]) / 2
    travel = cumulative(runs)
    travel += distances[here] - distance - travel[:, here, None]
    beside = lateral + error * np.exp(-(((distances - distance) / ERROR_DECAY_M) ** 2))
    cosine, sine = np.cos(rows[:, COURSE]), np.sin(rows[:, COURSE])
    poses = PoseGrid(
        rows[:, EAST] + beyond * cosine - beside * sine,
        rows[:, NORTH] + beyond * sine + beside * cosine,
        course + pi * (curve.direction < 0),
        np.asarray(at_samples(steps_along(course) / runs), dtype=np.float64),
        travel,
        curve.direction,
    )
    targets = np.array([each.target for each in (present, *others)])
    return CandidatePaths(distances, here, rows[:, SPEED], targets, aside, lateral, poses)


def with_yaw_offsets(paths: CandidatePaths, length: float, profile: Profile) -> CandidatePaths:
    """Return the paths with the yaw that the body will have on them. `length` is the leg's."""
    poses, kinematics = paths.poses, Kinematics.of(profile)
    if not kinematics.steers_rear:
        return paths
    # A leg that goes on past the last column is not faded out there.
    on_leg = int(np.searchsorted(paths.distance, length)) + 1
    beyond = max(length - float(paths.distance[-1]), 0.0)
    offsets = [
        kinematics.on_samples(
            np.append(travel[:on_leg], travel[:on_leg][-1] + beyond),
            np.append(yaw[:on_leg], yaw[:on_leg][-1]),
            poses.direction,
            travel,
        ).planned
        for travel, yaw in zip(poses.travel, poses.yaw, strict=True)
    ]
    return paths._replace(poses=poses._replace(yaw=poses.yaw + np.array(offsets)))


def _sample(offsets: list[LateralOffset], distances: Array) -> tuple[Array, Array]:
    """Return the offsets and slopes of all candidates at once."""
    target, start, length, excess, slope, bend = np.array(
        [(o.target, o.start, o.length, o.excess, o.slope, o.bend) for o in offsets]
    ).T[:, :, None]
    parts = (distances - start) / length
    values, slopes = target + np.zeros_like(parts), np.zeros_like(parts)
    for unit, amount in zip(_UNITS, (excess, slope * length, bend * length**2), strict=True):
        if amount.any():
            value, rise, _ = unit.sample(parts.ravel())
            values += amount * value.reshape(parts.shape)
            slopes += amount / length * rise.reshape(parts.shape)
    return values, slopes


def steering_speeds(poses: PoseGrid, profile: Profile) -> Array:
    """Return the speeds that the limits on lateral acceleration and steering rate allow."""
    kinematics = Kinematics.of(profile)
    angle, _ = kinematics.steering_angles(poses.curvature)
    swing = at_samples(np.abs(steps_along(angle)) / steps_along(poses.travel)) + 1e-9
    lateral = profile.control.max_lateral_acceleration_m_s2 / (np.abs(poses.curvature) + 1e-9)
    steered = STEERING_RATE_SHARE * kinematics.max_rate / swing
    return np.asarray(np.minimum(np.sqrt(lateral), steered))


@lru_cache(maxsize=4)
def trailer_profile(profile: Profile) -> Profile:
    """Return the trailer as a machine that has its tug's wheels and reaches to the hitch."""
    trailer = profile.trailer
    assert trailer is not None
    body = replace(
        profile.body,
        wheelbase_m=trailer.length_m,
        gravity_centre_ahead_m=trailer.length_m / 2,
        track_m=max(trailer.width_m - 2 * TYRE_HALF_WIDTH_M, TYRE_HALF_WIDTH_M),
        width_m=trailer.width_m,
        nose_m=0.0,
        tail_m=trailer.tail_m,
    )
    # On two wheels and a ball it cannot lift one.
    return replace(profile, body=body, terrain=replace(profile.terrain, suspension_travel_m=1e3))


def trailer_poses_for(machine: PoseGrid, here: int, hitch_now: float, trailer: Trailer) -> PoseGrid:
    """Return the trailer's poses. Its hitch angle lags the steady one by about its length.

    A trailer is only stable when pulled, so in reverse it is towed from the far end.
    """
    steered = machine.direction * machine.curvature
    lean = trailer.length_m * steered / np.hypot(1, trailer.hitch_m * steered)
    steady = -(np.arctan(trailer.hitch_m * steered) + np.arcsin(lean.clip(-1.0, 1.0)))
    if machine.direction > 0:
        hitch = np.full_like(steady, hitch_now)
        hitch[:, here:] = _lagged(steady[:, here:], machine.travel[:, here:], hitch_now, trailer)
    else:
        hitch = _lagged(steady[:, ::-1], -machine.travel[:, ::-1], steady[:, -1:], trailer)[:, ::-1]
    east, north = axle_behind(machine.yaw, hitch, trailer)
    return _moved(machine, east, north, hitch)


def machine_poses_for(towed: PoseGrid, trailer: Trailer) -> PoseGrid:
    """Return the machine's poses that keep the trailer's axle on these."""
    hitch = angle_for_trailer(towed.direction * towed.curvature, trailer)
    east, north = axle_behind(towed.yaw - hitch, hitch, trailer)
    return _moved(towed, -east, -north, -hitch)


def _lagged(steady: Array, travel: Array, first: float | Array, trailer: Trailer) -> Array:
    """Return the steady hitch angles through a first-order lag over distance."""
    growth = np.exp(np.minimum((travel - travel[:, :1]) / trailer.length_m, 600.0))
    pulled = cumulative(steps_along(growth) * (steady[:, 1:] + steady[:, :-1]) / 2)
    return np.asarray((first + pulled) / growth)


def _moved(poses: PoseGrid, east: Array, north: Array, turn: Array) -> PoseGrid:
    yaw = poses.yaw + turn
    curvature = np.asarray(
        at_samples(steps_along(yaw) / steps_along(poses.travel)), dtype=np.float64
    )
    east, north = poses.east + east, poses.north + north
    return poses._replace(east=east, north=north, yaw=yaw, curvature=curvature)
