"""Keeps the whole machine inside a job's geofence.

The question is never where the path leads, but what ground the machine could sweep if things failed
now: the steering running off to either lock, and the brakes on only after a delay. The guard slows
so that this ground stays inside, brakes fully if it does not, and stops if it is far from doing so.
"""

from bisect import bisect_left
from functools import lru_cache
from math import hypot, inf, pi, sin, tan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.control.longitudinal.speed import braking_distance
from agent.estimation.estimate import Estimate
from agent.geometry.arrays import Array, largest
from agent.geometry.fence import clear_of, deeper_than, depth_inside, least_depth
from agent.geometry.geodesy import Numbers
from agent.geometry.kinematics import Kinematics
from agent.geometry.reachable_set import (
    FailedStop,
    MachinePoses,
    PlacedSets,
    ReachableSets,
    machine_sets,
    table_speeds,
    trailer_sets,
)
from agent.geometry.reference_path import ReferencePath
from agent.geometry.spot_turns import spot_turn_limits
from agent.geometry.trailer_kinematics import TrailerPath, axle_behind
from agent.pilot.safety.faults import ActiveFaults
from agent.schema.route import Fence
from profiles.schema import Drive, Profile

MARGIN_M = 0.1  # round the outline, for the error of the pose
REACTION_TIME_S = 0.6  # from a failure to the brakes: a tick, and a base's watchdog of 0.5 s
BRAKING_FACTOR = 1.3  # on the braking distance: brakes wear, and ground is wet
RUN_OFF_FACTOR = 1.25  # on the steering's fastest swing, for one that has failed
SPEED_SHARE = 0.96  # of the speed at which the guard would brake
STOP_SHARE = 0.8  # a machine that lacks the room even for this share of its speed is stopped
MAX_BRAKING_TICKS = 3  # and so is one that this much full braking has not given room
MIN_CHECKED_SPEED_M_S = 0.08  # at rest it needs room for this, or each resume would inch it out
MIN_SPEED_CAP_M_S = 0.15
CRAWL_M_S = 0.2  # up to this there is nothing to brake to, so any lack of room is a stop
GYRO_TELLS_M_S = 0.2  # above it, the rate of turn tells more of the steering than its sensor
ANTENNA_LEAN_RAD = 0.1  # that the machine's tilt may give its mast
LOOKAHEAD_SHARE = 0.6  # of the reference path, along which the speed is capped
_TABLE_FACTOR = 1.25  # on the top speed
_BISECTIONS = 7
_SPEED_STEPS = np.arange(2**_BISECTIONS) / 2**_BISECTIONS  # of the logarithm, that they can reach
_MAX_DISCS = 6  # that are laid along the path, to show that the fence is out of reach
_SAMPLES = np.linspace(0.0, 1.0, 10)[1:] ** 1.5  # shares of the lookahead that are tried


class Allowance(NamedTuple):
    """What widens the margin round the reachable set, or lowers the speed that suits it."""

    position_m: float = 0.0  # by which the position may be wrong
    sideslip: float = 0.0  # metres sideways for each metre rolled
    curvature: float = 0.0  # in 1/m, by which the steering's lock may pass the profile's
    load_factor: float = 1.0  # the speed that is commanded, over the speed that this gives

    @classmethod
    def of(
        cls, estimate: Estimate, position_m: float, load_factor: float, profile: Profile
    ) -> "Allowance":
        steering = profile.steering
        lock = tan(steering.max_angle + abs(estimate.steering_offset)) * estimate.steering_gain
        stated = tan(steering.max_angle + abs(steering.offset)) * steering.gain
        surplus = max(lock - stated, 0.0) / profile.body.wheelbase_m
        rear = profile.rear_steering
        crab = max(abs(estimate.rear_offset) - abs(rear.offset), 0.0) if rear else 0.0
        surplus += crab / profile.body.wheelbase_m
        return cls(position_m, abs(estimate.sideslip) + crab, surplus, load_factor)

    def margin_m(self, speed: float, profile: Profile) -> float:
        run = stopping_distance_m(speed, profile.drive)
        return self._margin(run, min(run, 1 / profile.max_curvature), profile)

    def margins_m(self, speeds: Array, profile: Profile) -> Array:
        run = _stopping_distances(speeds, profile.drive)
        return self._margin(run, np.minimum(run, 1 / profile.max_curvature), profile)

    def _margin(self, run: Numbers, turning: Numbers, profile: Profile) -> Numbers:
        swing = self.curvature * turning * (max(profile.body.outline[:2]) + run / 2)
        return MARGIN_M + self.position_m + self.sideslip * run + swing


class FenceVerdict(NamedTuple):
    faults: ActiveFaults
    must_brake: bool = False


def stopping_distance_m(speed: float, drive: Drive) -> float:
    """Return the run from a failure to standstill: reaction, full braking, the drive's lag."""
    braking_m = braking_distance(speed, drive.max_braking_m_s2, drive)
    return REACTION_TIME_S * speed + BRAKING_FACTOR * braking_m


def _stopping_distances(speeds: Array, drive: Drive) -> Array:
    knee = np.minimum(speeds, drive.max_braking_m_s2 * drive.lag_s)
    braking = (speeds**2 - knee**2) / (2 * drive.max_braking_m_s2) + knee * drive.lag_s
    return np.asarray(REACTION_TIME_S * speeds + BRAKING_FACTOR * braking)


@lru_cache(maxsize=16)
def _tables(profile: Profile, direction: int) -> tuple[ReachableSets, ...]:
    """Return the reachable sets of the machine, and of its trailer if it has one."""
    steering, speeds = profile.steering, table_speeds(_TABLE_FACTOR * profile.drive.max_speed_m_s)
    rear = profile.rear_steering  # it can fail even where it is only held straight
    stop = FailedStop(
        speeds=speeds,
        reaction_s=REACTION_TIME_S,
        run_m=_stopping_distances(speeds, profile.drive),
        direction=direction,
        lock_rad=steering.max_angle + abs(steering.offset),
        # A skid steer has no wheels to swing: one motor that races turns it at once.
        rate_rad_s=inf if profile.skid_steer else RUN_OFF_FACTOR * steering.max_rate,
        curvature_per_tan=steering.gain / profile.body.wheelbase_m,
        rear_lock_rad=rear.max_angle + abs(rear.offset) if rear else 0.0,
    )
    machine = machine_sets(profile.body.outline, stop)
    return (machine, trailer_sets(profile.trailer, stop)) if profile.trailer else (machine,)


@lru_cache(maxsize=16)
def _radii(profile: Profile, direction: int) -> tuple[list[float], list[float]]:
    """Return the tables' speeds, and for each a radius round the rear axle that holds all sets."""
    machine, *towed = _tables(profile, direction)
    speeds = machine.speeds.tolist()
    radii = [machine.radius_m(speed) for speed in speeds]
    if trailer := profile.trailer:
        behind_m = trailer.hitch_m + trailer.length_m
        radii = [
            max(radius, behind_m + towed[0].radius_m(speed))
            for radius, speed in zip(radii, speeds, strict=True)
        ]
    return speeds, radii


def prepare_tables(profile: Profile) -> None:
    """Work out the reachable sets now, which would else slow the first fenced tick each way."""
    for direction in (1, -1):
        _radii(profile, direction)


def _reach_m(direction: int, speed: float, allowance: Allowance, profile: Profile) -> float:
    """Return the distance from the rear axle beyond which no fence matters, up to this speed."""
    speeds, radii = _radii(profile, direction)
    faster = min(bisect_left(speeds, speed), len(speeds) - 1)
    return radii[faster] + allowance.margin_m(speed, profile)


def _parts(poses: MachinePoses, direction: int, profile: Profile) -> list[PlacedSets]:
    machine, *towed = _tables(profile, direction)
    angles = np.arctan(poses.steered * profile.body.wheelbase_m / profile.steering.gain)
    parts = [PlacedSets(machine, poses.axle, poses.yaw, angles)]
    if profile.trailer:
        east, north = axle_behind(poses.yaw, poses.hitch, profile.trailer)
        axle = poses.axle + east + 1j * north
        parts.append(PlacedSets(towed[0], axle, poses.yaw + poses.hitch, poses.hitch))
    return parts


def _near(fence: Fence, part: PlacedSets, speed: float, margin_m: float) -> NDArray[np.intp]:
    """Return the indices of the poses that the fence could matter to, up to this speed."""
    return np.flatnonzero(~deeper_than(fence, part.axle, part.sets.radius_m(speed) + margin_m))


def present_poses(estimate: Estimate, profile: Profile) -> MachinePoses:
    """Return the pose twice: steered as the angle's sensor says, and as the gyro says.

    So a stuck sensor, play in the linkage or a skid cannot hide that the machine already turns.
    """
    angle, speed = estimate.steering + estimate.steering_offset, estimate.speed
    sensed = estimate.steering_gain * tan(angle) / profile.body.wheelbase_m
    by_front = estimate.yaw_rate + speed * sin(estimate.rear_wheels) / profile.body.wheelbase_m
    turning = sensed + (by_front - speed * sensed) * speed / (speed**2 + GYRO_TELLS_M_S**2)
    steered, yaw, hitch = np.array([[sensed, turning], [estimate.yaw] * 2, [estimate.hitch] * 2])
    return MachinePoses(np.array([complex(estimate.east, estimate.north)] * 2), yaw, steered, hitch)


def check(
    fence: Fence,
    poses: MachinePoses,
    direction: int,
    speed: float,
    allowance: Allowance,
    profile: Profile,
    braked_ticks: int = 0,
) -> FenceVerdict:
    """Decide whether the machine could stop inside the fence from this speed, at every pose."""
    speed = max(speed, MIN_CHECKED_SPEED_M_S)
    reach_m = _reach_m(direction, speed, allowance, profile)
    if all(least_depth(fence, axle) > reach_m for axle in poses.axle.tolist()):
        return FenceVerdict({})
    parts = _parts(poses, direction, profile)

    def has_room(speed: float, margin_m: float | None = None) -> bool:
        speeds = np.full(len(poses.axle), speed)
        margin_m = allowance.margin_m(speed, profile) if margin_m is None else margin_m
        return all(clear_of(fence, part.corners(speeds), margin_m).all() for part in parts)

    if has_room(speed):
        return FenceVerdict({})
    if braked_ticks < MAX_BRAKING_TICKS and has_room(
        max(STOP_SHARE * speed, min(speed, CRAWL_M_S))
    ):
        return FenceVerdict({}, must_brake=True)
    if not has_room(0.0, margin_m=0.0):
        return FenceVerdict({"outside_geofence": ""})
    needed = stopping_distance_m(speed, profile.drive) + MARGIN_M
    return FenceVerdict(_too_near(f"it needs {needed:.1f} m to stop", allowance.position_m))


def check_without_heading(
    fence: Fence, antenna: tuple[float, float], creep_m: float, jump_m: float, profile: Profile
) -> ActiveFaults:
    """Return a fault unless there is room on every side: the first `creep_m` may go any way."""
    depth, (tail, nose, half_width) = depth_inside(fence, *antenna), profile.extent
    if depth <= 0:
        return {"outside_geofence": ""}
    ahead, left, up = profile.gnss.antenna_m
    radius = hypot(max(nose - ahead, tail + ahead), half_width + abs(left)) + ANTENNA_LEAN_RAD * up
    stopping = stopping_distance_m(profile.control.creep_speed_m_s, profile.drive)
    needed = radius + MARGIN_M + creep_m + stopping
    if depth > needed + jump_m:
        return {}
    return _too_near(f"finding the heading takes {needed:.1f} m: drive 1 m by hand first", jump_m)


def check_disc(
    fence: Fence, centre: tuple[float, float], doubt_m: float, profile: Profile
) -> ActiveFaults:
    """Return a fault unless the disc that a turn on the spot sweeps is inside."""
    needed = spot_turn_limits(profile).radius_m + MARGIN_M
    if not (depth := depth_inside(fence, *centre)) or depth > needed + doubt_m:
        return {}  # outside it, `check` says so
    return _too_near(f"turning on the spot takes {needed:.1f} m all round", doubt_m)


def _too_near(detail: str, jump_m: float) -> ActiveFaults:
    if jump_m > MARGIN_M:
        detail += (
            f"; the position may be {jump_m:.1f} m off; after a jump, only a new job trusts it"
        )
    return {"geofence_ahead": detail}


_AS_STATED = Allowance()


def allowed_speeds(
    fence: Fence,
    poses: MachinePoses,
    direction: int,
    top_m_s: float,
    profile: Profile,
    allowance: Allowance = _AS_STATED,
) -> Array:
    """Return the speed in m/s that the guard allows at each pose, up to `top_m_s`."""
    allowed = np.full(len(poses.axle), float(top_m_s))
    share = SPEED_SHARE / allowance.load_factor
    low, high = MIN_SPEED_CAP_M_S / share, top_m_s / share
    if high <= low:
        return allowed
    widest_m = allowance.margin_m(high, profile)
    for part in _parts(poses, direction, profile):
        near = _near(fence, part, high, widest_m)
        if len(near):
            corners = part.only(near).corners(np.full(len(near), high))
            near = near[np.logical_not(clear_of(fence, corners, widest_m))]
        if not len(near):
            continue
        speeds = low * (high / low) ** _SPEED_STEPS
        fastest = _fastest(fence, part.only(near), speeds, allowance.margins_m(speeds, profile))
        allowed[near] = np.minimum(allowed[near], share * fastest)
    return allowed


def _fastest(fence: Fence, part: PlacedSets, speeds: Array, margins_m: Array) -> Array:
    """Return the highest of these rising speeds that leaves each pose room; else the lowest."""
    corners_at, found = part.corners_among(speeds), np.zeros(len(part.axle), np.intp)
    for bit in reversed(range(_BISECTIONS)):
        tried = found + (1 << bit)
        found = np.where(clear_of(fence, corners_at(tried), margins_m.take(tried)), tried, found)
    return speeds.take(found)


def speed_caps(
    fence: Fence,
    estimate: Estimate,
    direction: int,
    path: ReferencePath,
    towed: TrailerPath | None,
    allowance: Allowance,
    profile: Profile,
    rear_straight: bool = False,
) -> Array:
    """Return, for each sample of the path, a speed at which `check` will find nothing there."""
    lookahead_m = max(min(LOOKAHEAD_SHARE * path.travel.item(-1), path.to_go), 0.01)
    top = min(largest(path.speed), profile.drive.max_speed_m_s)
    reach_m = _reach_m(direction, top * allowance.load_factor / SPEED_SHARE, allowance, profile)
    if _path_is_deeper(fence, complex(estimate.east, estimate.north), path, lookahead_m, reach_m):
        return np.full(len(path.travel), top)
    travel = _SAMPLES * lookahead_m
    offsets = Kinematics.of(profile, rear_straight).yaw_offsets(path, direction)
    axle, course, curvature, offset = (
        np.interp(travel, path.travel, column)
        for column in (path.east + 1j * path.north, path.course, path.curvature, offsets)
    )
    hitch = np.interp(travel, path.travel, towed.hitch) if towed else np.zeros_like(travel)
    steered = direction * curvature - np.sin(offset) / profile.body.wheelbase_m  # the front's part
    ahead = axle, course + (0.0 if direction > 0 else pi) + offset, steered, hitch
    both = zip(present_poses(estimate, profile), ahead, strict=True)
    poses = MachinePoses(*(np.concatenate(each) for each in both))
    caps = allowed_speeds(fence, poses, direction, top, profile, allowance)
    caps = np.append(caps[:2].min(), caps[2:])
    caps[:-1] = np.minimum(caps[:-1], caps[1:])  # the tightest place may lie between two
    return np.asarray(np.interp(path.travel, np.append(0.0, travel), caps))


def _path_is_deeper(
    fence: Fence, axle: complex, path: ReferencePath, lookahead_m: float, depth_m: float
) -> bool:
    """Return whether the axle, and the path up to this travel, are surely so far inside.

    All of a disc is, whose radius is its centre's spare depth. Each disc holds a run of samples,
    and so the lines between them; the next is centred on the last of those.
    """
    first = max(int(path.travel.searchsorted(0.0, "right")) - 1, 0)
    end = int(path.travel.searchsorted(lookahead_m)) + 1
    centre, ahead = axle, path.east[first:end] + 1j * path.north[first:end]
    for _ in range(_MAX_DISCS):
        held = np.abs(ahead - centre) < least_depth(fence, centre) - depth_m
        if held[count := int(held.argmin())]:
            return True
        if count < 2:
            break
        centre, ahead = ahead.item(count - 1), ahead[count - 1 :]
    return False
