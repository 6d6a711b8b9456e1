"""Collision avoidance: keeps a robot able to stop short of the ground that each peer takes up.

Every peer takes up its outline where it was last heard, grown by the doubt of that position. The
right of way keeps a peer that drives a job to its envelope, so that is all. Any other peer also
takes up the ground that it could reach.

A teammate ahead is taken to have braked as hard as it can at the instant of its last message.
While the link is silent the robot drives on towards that place, so its margin grows by itself and
it slows. As each robot can always stop behind the one ahead, a team may stop in any order.
"""

from cmath import rect
from collections.abc import Collection
from math import hypot, inf, isfinite, sin, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.control.longitudinal.speed import stopping_distance
from agent.control.standstill import MOVING_M_S
from agent.geometry.arrays import Array
from agent.geometry.boxes import Boxes, outline_of, outline_radius_m, separation
from agent.geometry.geodesy import convergence, to_plane
from agent.pilot.context import TickContext
from agent.pilot.peer_table import LOCATED_M, UNHEARD_SPEED_M_S, PeerTrack
from agent.pilot.safety.swept_outline import SweptOutline
from agent.schema.peers import LINK_TIMEOUT_S, Footprint
from agent.schema.route import Origin
from profiles.schema import Drive, Profile

BRAKING_FACTOR = 1.15  # on our own braking distance
PEER_BRAKING_SHARE = 0.8  # of a peer's braking distance that is counted on
REACTION_TIME_S = 0.15  # from a decision to its effect
USUAL_MESSAGE_AGE_S = 0.6  # messages get this old on a poor link, and must not disturb the shape
BLOCKED_DISTANCE_M = 0.6  # of free distance, within which a machine at rest is reported as blocked
MIN_SAFE_SPEED_M_S = 0.05  # a lower safe speed counts as zero
OVERSPEED_MARGIN_M_S = 0.1  # above the safe speed, at which the brakes go full on
PEER_REACTION_TIME_S = 0.5  # from a peer's link timeout to its brakes
SAME_WAY_COSINE = 0.5  # of a peer's course to our path, above which it is driving away
ANTENNA_LEAN_M = 0.5  # by which a peer that has no heading may stand off its stated position
NEARING_M = 0.05  # by which a peer that is already too near must get nearer to be in the way
# Of a peer that will not give way: a person drives it, or it is of the first release.
LANE_TIME_S = 12.0  # of its driving, for which its lane is looked at
LANE_MARGIN_M = 0.3  # to either side of that, since it may steer
CROSSING_MARGIN_S = 3.0  # by which the robot must be through that lane before the peer comes
MIN_CROSSING_SPEED_M_S = 0.7  # that the robot is taken to get through at
WAKE_SPREAD = 0.3  # m aside for each metre behind this robot, within which a peer is following it
MAX_PEER_SPEED_M_S = 20.0
MIN_PEER_BRAKING_M_S2 = 0.2


class Obstruction(NamedTuple):
    free_distance_m: float = inf  # that may still be driven
    name: str = ""


class _Ground(NamedTuple):
    """A box that a peer takes up."""

    centre: complex
    axis: complex
    half_length: float
    half_width: float
    radius: float  # round the box
    name: str
    velocity: complex
    braking: float = inf  # m/s², if its braking distance is counted on
    lane: bool = False  # it is not there yet, but could be before we have stopped
    vague: bool = False  # it may be anywhere in here, so there is no driving away from it


def safe_speed(free_m: float, drive: Drive, delay: float = 0.0, credit: float = 0.0) -> float:
    """Return the speed from which a first-order drive stops within `free_m`.

    `delay` adds seconds to the reaction; `credit` is the distance gained for each (m/s)² of speed.
    """
    if free_m == inf:
        return inf
    square = max(BRAKING_FACTOR / (2 * drive.max_braking_m_s2) - credit, 1e-3)
    linear = REACTION_TIME_S + delay
    rest = free_m - BRAKING_FACTOR * drive.max_braking_m_s2 * drive.lag_s**2 / 2
    return (sqrt(linear**2 + 4 * square * rest) - linear) / (2 * square) if rest > 0 else 0.0


def must_brake(speed: float, safe: float) -> bool:
    """Return whether the brakes go full on: well above the safe speed, or with next to none."""
    return speed > safe + OVERSPEED_MARGIN_M_S or safe < MIN_SAFE_SPEED_M_S


def safety_distance_m(tail_ahead: float, profile: Profile) -> float:
    """Return the least distance between the rear axles of two robots in one lane."""
    return tail_ahead + profile.safety.peer_clearance_m + profile.body.outline[1]


def convoy_speed(gap: float, tail_ahead: float, braking_ahead: float, profile: Profile) -> float:
    """Return the highest speed at which this gap can be held without the guard stepping in."""
    free_m = gap - safety_distance_m(tail_ahead, profile)
    credit = PEER_BRAKING_SHARE / (2 * braking_ahead)
    return safe_speed(free_m, profile.drive, USUAL_MESSAGE_AGE_S, credit)


def share_lane(apart: float, half_width: float, profile: Profile) -> bool:
    """Return whether a peer of this half width, `apart` metres to the side, is in our lane."""
    reach = half_width + profile.body.outline[2] + profile.safety.peer_side_clearance_m
    return abs(apart) < reach


def nearest_obstruction(
    swept: SweptOutline,
    origin: Origin,
    teammates: Collection[str],
    doubt_m: float,
    ctx: TickContext,
    crossing: Collection[str] = (),
) -> Obstruction:
    """Return the first peer whose ground the whole outline would come too near, and how far.

    `doubt_m` is how far this robot may be from where it takes itself to be. `crossing` are the
    teammates whom it meets where their path comes back on itself.
    """
    here = complex(swept.boxes.centre[0, 0])
    safety, sight_m = (
        ctx.profile.safety,
        float(swept.travel[-1]) + 2 * outline_radius_m(outline_of(ctx.profile)) + doubt_m,
    )
    grounds = [
        ground
        for name, peer in ctx.peers.items()
        for ground in _grounds(
            peer, name in teammates, name in crossing, origin, swept, sight_m, ctx
        )
        if abs(ground.centre - here) < sight_m + sum(ground[2:5]) + safety.peer_side_clearance_m
    ]
    if grounds and not swept.disc:
        grounds = _near_the_path(grounds, swept, doubt_m + safety.peer_side_clearance_m)
    if not grounds:
        return Obstruction()
    *boxes, radii = (
        np.array(column)[:, None, None] for column in list(zip(*grounds, strict=True))[:5]
    )
    if swept.disc:
        centre, none = np.full((1, 1), swept.disc.centre, np.complex128), np.zeros((1, 1))
        gaps = separation(Boxes(*boxes), Boxes(centre, np.ones_like(centre), none, none)) - radii
        reach_m = swept.disc.radius_m + doubt_m + safety.peer_side_clearance_m
        return (
            Obstruction(0.0, grounds[gaps.argmin()].name) if gaps.min() < reach_m else Obstruction()
        )
    gaps = (separation(Boxes(*boxes), swept.boxes) - radii - doubt_m).min(axis=1)
    nearest = Obstruction()
    for index in np.flatnonzero(gaps.min(axis=1) < safety.peer_side_clearance_m).tolist():
        free_m = _free_distance(gaps[index], grounds[index], swept, ctx)
        nearest = min(nearest, Obstruction(free_m, grounds[index].name))
    return nearest


def _near_the_path(grounds: list[_Ground], swept: SweptOutline, room_m: float) -> list[_Ground]:
    """Return the grounds that may come within `room_m` of the outline, judged by circles."""
    boxes = swept.boxes
    reach_m = room_m + float((boxes.half_length + boxes.half_width).max())
    centres = np.array([ground.centre for ground in grounds])[:, None]
    apart = np.abs(centres - boxes.centre.ravel()).min(axis=1).tolist()
    return [
        ground
        for ground, apart_m in zip(grounds, apart, strict=True)
        if apart_m < reach_m + sum(ground[2:5])
    ]


def _free_distance(gaps: Array, ground: _Ground, swept: SweptOutline, ctx: TickContext) -> float:
    """Return how far the robot may drive, given its distance from one box at each pose."""
    profile = ctx.profile
    clearance_m, now = profile.safety.peer_side_clearance_m, float(gaps[0])
    if ground.lane and _may_cross(ground, gaps < clearance_m, swept, abs(ctx.estimate.speed)):
        return inf
    if now < clearance_m:
        if ground.vague or ground.lane:
            return 0.0
        clearance_m = now - NEARING_M  # parked close beside it, or just ahead of it
    hits = np.flatnonzero(gaps < clearance_m)
    if not len(hits):
        return inf
    hit, travel = int(hits[0]), swept.travel
    share = (gaps[hit - 1] - clearance_m) / (gaps[hit - 1] - gaps[hit])
    free_m = float(travel[hit - 1] + share * (travel[hit] - travel[hit - 1]))
    free_m -= max(profile.safety.peer_clearance_m - profile.safety.peer_side_clearance_m, 0.0)
    course = complex(swept.boxes.axis[0, hit] * swept.boxes.axis[0, 0].conjugate()) * swept.course
    away = (ground.velocity * course.conjugate()).real
    if away > SAME_WAY_COSINE * abs(ground.velocity):
        free_m += PEER_BRAKING_SHARE * away**2 / (2 * ground.braking)
    return free_m


def _may_cross(lane: _Ground, within: NDArray[np.bool_], swept: SweptOutline, speed: float) -> bool:
    """Return whether to drive through a peer's lane: well before it comes, or to get out of it."""
    poses = np.flatnonzero(within)
    start, reach_m = (
        lane.centre - lane.half_length * lane.axis,
        float(swept.boxes.half_length.sum(0)[0]),
    )
    along = ((swept.boxes.centre[0, poses] - start) * lane.axis.conjugate()).real - reach_m
    cosine = (swept.course * lane.axis.conjugate()).real
    if within[0] and (abs(cosine) < SAME_WAY_COSINE or (cosine > 0 and along[0] > 0)):
        return True  # it is crossing, or ahead of the peer: standing would be worse
    through_s = swept.travel[poses] / max(speed, MIN_CROSSING_SPEED_M_S)
    margin_s = 0.0 if within[0] else CROSSING_MARGIN_S
    return not within[-1] and bool((abs(lane.velocity) * (through_s + margin_s) < along).all())


def _grounds(
    peer: PeerTrack,
    teammate: bool,
    crossing: bool,
    origin: Origin,
    swept: SweptOutline,
    sight_m: float,
    ctx: TickContext,
) -> list[_Ground]:
    """Return the boxes that a peer takes up; none if it has never given a position."""
    footprint, name = peer.state.footprint, peer.state.name
    if footprint is None:
        return []
    position = complex(*to_plane(origin, footprint.lat, footprint.lon))
    speed = min(abs(footprint.speed), MAX_PEER_SPEED_M_S)
    unbound = not teammate and not keeps_to_envelope(peer)
    radius = peer.uncertainty_m + (_unbound_reach_m(peer, footprint, ctx) if unbound else 0.0)
    size = _corner_radius_m(footprint) + ANTENNA_LEAN_M
    here, vague = complex(swept.boxes.centre[0, 0]), radius > LOCATED_M
    distance = abs(position - here)
    if not isfinite(distance) or distance > sight_m + size + radius + (LANE_TIME_S + 2) * speed:
        return []
    if footprint.yaw is None:
        vague |= footprint.outline is not None  # any way out may cross its trailer or implement
        return [_Ground(position, 1 + 0j, 0.0, 0.0, radius + size, name, 0j, vague=vague)]
    axis = rect(1.0, footprint.yaw + convergence(origin, footprint.lat, footprint.lon))
    velocity = axis * rect(speed if footprint.speed > 0 else -speed, footprint.crab)
    braking = max(footprint.braking, MIN_PEER_BRAKING_M_S2)
    grounds = [
        _Ground(*box, radius, name, velocity, braking if teammate else inf, vague=vague)
        for box in outline_boxes(footprint, position, axis)
    ]
    if speed < MOVING_M_S or not (teammate or unbound):
        return grounds
    course, seen = velocity / speed, (position - here) * swept.course.conjugate()
    same_way = (course * swept.course.conjugate()).real > SAME_WAY_COSINE
    if same_way and not crossing and (teammate or abs(seen.imag) < -WAKE_SPREAD * seen.real):
        return grounds
    age = min(peer.age, LINK_TIMEOUT_S)
    run_m = speed * (age + PEER_REACTION_TIME_S) + speed**2 / (2 * braking)
    if unbound and peer.state.mode != "stopping":
        run_m = max(run_m, speed * (age + LANE_TIME_S))
    middle = position + course * (
        (footprint.nose if footprint.speed > 0 else footprint.tail) + run_m / 2
    )
    half_width = footprint.half_width + LANE_MARGIN_M * unbound
    if footprint.crab:  # its flank leads too, so the lane begins at its other end
        length = footprint.tail + footprint.nose
        middle = position + axis * (footprint.nose - footprint.tail) / 2 + course * run_m / 2
        half_width += abs(sin(footprint.crab)) * length / 2
        run_m += length
    lane = _Ground(
        middle, course, run_m / 2, half_width, peer.uncertainty_m, name, velocity, lane=True
    )
    return [*grounds, lane]


def _corner_radius_m(footprint: Footprint) -> float:
    if footprint.outline:
        return outline_radius_m(footprint.outline)
    return hypot(max(footprint.tail, footprint.nose), footprint.half_width)


def outline_boxes(
    footprint: Footprint, position: complex, axis: complex
) -> list[tuple[complex, complex, float, float]]:
    if footprint.outline is None:
        middle = position + axis * (footprint.nose - footprint.tail) / 2
        return [(middle, axis, (footprint.nose + footprint.tail) / 2, footprint.half_width)]
    boxes, hitch = [], position - axis * footprint.outline.hitch_cm / 100
    for part in footprint.outline.parts:
        base, along = (hitch, axis * rect(1.0, footprint.hitch)) if part.towed else (position, axis)
        middle = base + along * (part.back_cm + part.front_cm) / 200
        boxes.append(
            (middle, along, abs(part.front_cm - part.back_cm) / 200, abs(part.half_width_cm) / 100)
        )
    return boxes


def keeps_to_envelope(peer: PeerTrack) -> bool:
    """Return whether a peer drives a job under the right of way, and is in control of itself."""
    state, told = peer.state, peer.state.right_of_way
    if not (told and state.footprint and peer.heard_us_once) or state.fault:
        return False
    planned = told.envelope != 0 or abs(state.footprint.speed) < MOVING_M_S
    return planned and state.mode in ("driving", "stopping")


def _unbound_reach_m(peer: PeerTrack, footprint: Footprint, ctx: TickContext) -> float:
    """Return how far it could go in any direction: while silent, or for want of a heading."""
    speed = min(abs(footprint.speed), MAX_PEER_SPEED_M_S)
    if footprint.yaw is not None or speed < MOVING_M_S:
        return unheard_reach_m(peer, ctx)
    return max(unheard_reach_m(peer, ctx), speed * (_stopping_time_s(ctx) + CROSSING_MARGIN_S))


def _stopping_time_s(ctx: TickContext) -> float:
    speed = abs(ctx.estimate.speed)
    return stopping_distance(speed, ctx.profile.drive) / max(speed / 2, MOVING_M_S)


def unheard_reach_m(peer: PeerTrack, ctx: TickContext) -> float:
    """Return how far a silent peer that keeps to no envelope could be once we had stopped."""
    state, footprint = peer.state, peer.state.footprint
    if footprint is None or peer.age < LINK_TIMEOUT_S:
        return 0.0
    braking = state.mode == "stopping" and state.right_of_way is not None
    if braking or (state.mode != "driving" and abs(footprint.speed) < MOVING_M_S):
        return 0.0
    speed = min(max(abs(footprint.speed), UNHEARD_SPEED_M_S), MAX_PEER_SPEED_M_S)
    reach_m = speed * (peer.age + _stopping_time_s(ctx))
    job = state.formation if state.mode == "driving" else None
    if job and job.path_length > 0:
        reach_m = min(reach_m, abs(job.path_length - job.distance) + LOCATED_M)
    return reach_m
