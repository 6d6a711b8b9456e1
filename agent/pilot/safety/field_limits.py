"""The geometry of the protective field: what limits the way ahead, and how.

Each limit is a function of its own, as the stop, slowdown and approach zones of Nav2's Collision
Monitor are. The zones are not drawn in a profile: they are the swept outline, grown.
"""

from math import inf, log
from typing import NamedTuple

import numpy as np

from agent.control.longitudinal import speed as law
from agent.control.standstill import MOVING_M_S, ROLLING_M_S, STANDSTILL_M_S
from agent.geometry.arrays import Array, cumulative, diff
from agent.geometry.boxes import Boxes, Points
from agent.perception.obstacles import (
    CLEARANCE_M,
    WALKING_M_S,
    Flags,
    Hypotheses,
    SeenObstacles,
    TrackedObstacle,
)
from agent.pilot.safety.collision_avoidance import (
    BRAKING_FACTOR,
    NEARING_M,
    REACTION_TIME_S,
    safe_speed,
)
from agent.pilot.safety.swept_outline import Disc, SweptOutline
from profiles.schema import Drive

MIN_CLEARANCE_M = 0.6  # for what is already alongside: an error must not trap the machine there
MAX_LOOKAHEAD_M = 16.0
COARSE_POSES, COARSE_ERROR_M = 4, 0.25  # between those tried first, and what that may overlook
LEAVING_SHARE = 0.5  # of its travel that the machine must gain on what it is driving away from

IN_VIEW_SLOPE = 1.5  # aside for each metre ahead of the leading edge, at which it waits for a thing

# Passing: the speed at the clearance, and what each further metre adds to it.
STILL_PASSING = 1.0, 3.5
MOVED_PASSING = 0.5, 1.0

DETECTION_S = 0.3  # from coming into sight to being confirmed
BISECTIONS = 11  # find a speed to a few mm/s

PREDICTION_S = np.arange(0.0, 4.01, 0.2)
WAKE_M = 1.5  # to either side of the last part, where the wake begins
OVERTAKING_M_S = 0.3  # faster than the machine
TIME_MARGIN_S = 1.0  # by which the machine must be there before, or after, whoever is coming


class Limit(NamedTuple):
    value: float = inf  # metres that are free, or a speed
    point: int = -1  # of the obstacles, that sets it


def gaps_to(boxes: Boxes, points: Points) -> Array:
    """Return the distance [point, pose] from each point to the nearest part of the outline."""
    seen = (points[:, None, None] - boxes.centre) * boxes.axis.conj()
    along = np.maximum(np.abs(seen.real) - boxes.half_length, 0.0)
    across = np.maximum(np.abs(seen.imag) - boxes.half_width, 0.0)
    return np.asarray(np.sqrt((along * along + across * across).min(axis=1)))


def within_lookahead(swept: SweptOutline) -> SweptOutline:
    kept = slice(int(swept.travel.searchsorted(MAX_LOOKAHEAD_M)))
    return swept._replace(travel=swept.travel[kept], boxes=swept.boxes(np.s_[:, kept]))


def leading_edge(swept: SweptOutline) -> Points:
    """Return the right end, the middle and the left end [3, pose] of the edge that goes first."""
    centre, axis, half_length, half_width = swept.boxes
    onwards = np.sign((axis[0, 0] / swept.course).real)
    part = int(((centre[:, 0] / swept.course).real + half_length[:, 0]).argmax())
    across = np.array([[-1j], [0], [1j]]) * half_width[part]
    return np.asarray(centre[part] + onwards * axis[part] * (half_length[part] + across))


def keep_in_view(swept: SweptOutline, seen: SeenObstacles, stop: Limit) -> Limit:
    """Return a stop that is early enough for its cause to be still ahead, and be seen to leave.

    A flank or a trailer that cuts a bend would otherwise wait with someone in the blind zone.
    """
    if stop.point < 0:
        return stop
    right, middle, left = leading_edge(swept)
    place = (seen.points[stop.point] - middle) * 1j * np.exp(-1j * np.angle(left - right))
    ahead = (np.abs(place.imag) <= IN_VIEW_SLOPE * place.real)[swept.travel <= stop.value]
    if not ahead.any() or ahead[-1]:
        return stop
    return stop._replace(value=float(swept.travel[np.flatnonzero(ahead)[-1]]))


def is_behind(swept: SweptOutline, points: Points) -> Flags:
    """Return which points lie wholly behind the outline, as it drives away from them."""
    corners = swept.boxes(np.s_[:, :1]).corners()
    return np.asarray((points / swept.course).real < (corners / swept.course).real.min())


def coarse_gaps(swept: SweptOutline, points: Points) -> tuple[Array, Array]:
    """Return the travel of a few of the poses, the last among them, and the points' gaps there."""
    last = len(swept.travel) - 1
    poses = np.minimum(np.arange(0, last + COARSE_POSES, COARSE_POSES), last)
    return swept.travel[poses], gaps_to(swept.boxes(np.s_[:, poses]), points)


def free_distance(
    swept: SweptOutline, seen: SeenObstacles, which: Flags, clearance_m: float = CLEARANCE_M
) -> Limit:
    """Return how far the outline can go before it is within `clearance_m` of one of `which`."""
    indices, travel = which.nonzero()[0], swept.travel
    if not len(indices):
        return Limit()
    gaps = gaps_to(swept.boxes, seen.points[indices])
    now, least_m = gaps[:, :1], min(MIN_CLEARANCE_M, clearance_m)
    kept = (now - NEARING_M).clip(least_m, clearance_m)
    # From a still thing that is already too near, it may drive away.
    leaving = (gaps >= np.minimum(now + LEAVING_SHARE * travel, kept)).all(axis=1)
    too_near = (gaps < kept) & ~(leaving & ~seen.moved[indices])[:, None]
    rows = np.flatnonzero(too_near.any(axis=1))
    if not len(rows):
        return Limit()
    hit = too_near[rows].argmax(axis=1)
    before = np.maximum(hit - 1, 0)
    outside, inside = gaps[rows, before], gaps[rows, hit]
    share = (outside - kept[rows, 0]) / np.maximum(outside - inside, 1e-9)
    free = travel[before] + share * (travel[hit] - travel[before])
    nearest = int(np.lexsort((now[rows, 0], free))[0])
    return Limit(float(free[nearest]), int(indices[rows[nearest]]))


def free_to_turn(disc: Disc, seen: SeenObstacles, ahead_s: float) -> Limit:
    """Return no distance if anything is within the clearance of the disc, or soon will be."""
    offsets = seen.points - disc.centre
    gaps = np.abs(offsets) - disc.radius_m
    for track in seen.tracks:
        own = seen.track_ids == track.id
        if track.velocity:
            nearest_s = (-offsets[own] / track.velocity).real.clip(0.0, ahead_s + track.unseen_s)
            gaps[own] = np.abs(offsets[own] + nearest_s * track.velocity) - disc.radius_m
        if track.lost:
            apart, velocities = track.lost.places - disc.centre, track.lost.velocities
            nearest = apart + velocities * (-apart / velocities).real.clip(0.0, ahead_s)
            gaps[own] = np.minimum(gaps[own], np.abs(nearest).min() - disc.radius_m)
    return Limit(0.0, int(gaps.argmin())) if gaps.min() < CLEARANCE_M else Limit()


def time_to_rest(speed: float, drive: Drive) -> float:
    """Return the most seconds from a decision to brake fully until the machine stands.

    A first-order drive sheds its last speed exponentially, and that takes about half of the time.
    """
    knee = min(speed, drive.max_braking_m_s2 * drive.lag_s)
    tail_s = BRAKING_FACTOR * drive.lag_s * log(max(knee / STANDSTILL_M_S, 1.0))
    return REACTION_TIME_S + (speed - knee) / drive.max_braking_m_s2 + tail_s


def speed_within_sight(sight_m: float, drive: Drive) -> float:
    """Return the speed from which it stands before someone who walks into sight can reach it."""
    slow, fast = 0.0, safe_speed(sight_m - CLEARANCE_M, drive, DETECTION_S)
    for _ in range(BISECTIONS):
        speed = (slow + fast) / 2
        walked_m = WALKING_M_S * (DETECTION_S + time_to_rest(speed, drive))
        driven_m = speed * (DETECTION_S + REACTION_TIME_S)
        driven_m += BRAKING_FACTOR * law.braking_distance(speed, drive.max_braking_m_s2, drive)
        slow, fast = (speed, fast) if walked_m + driven_m < sight_m else (slow, speed)
    return slow


def free_before_oncoming(
    swept: SweptOutline, seen: SeenObstacles, which: Flags, speed: float, drive: Drive
) -> Limit:
    """Return the free distance to those of `which` that approach, less their way until it rests.

    Under way, it takes what has only just come into view to be walking at it.
    """
    rest_s, assumed_m_s = time_to_rest(speed, drive), WALKING_M_S * (speed >= MOVING_M_S)
    nearest, near = Limit(), set(seen.track_ids[which].tolist())
    for track in seen.tracks:
        if track.id not in near or track.low or not (track.new or track.velocity):
            continue
        free = free_distance(swept, seen, which & (seen.track_ids == track.id))
        if free.point < 0:
            continue
        axes = swept.boxes.axis[0]
        course = swept.course * axes[np.searchsorted(swept.travel[:-1], free.value)] / axes[0]
        closing = max(-float((track.velocity / course).real), assumed_m_s * track.new)
        nearest = min(nearest, free._replace(value=max(free.value - closing * rest_s, 0.0)))
    return nearest


def free_before_crossing(
    swept: SweptOutline, seen: SeenObstacles, speed: float, cruise: float, drive: Drive
) -> Limit:
    """Return how far it can go before it could meet something that moves.

    The machine may be at each pose at any time between speeding up and keeping its speed. So
    slowing down for someone does not itself end the reason for it.
    """
    travel = swept.travel
    moving = [
        (track, _ways_to_heed(swept, track, speed))
        for track in seen.tracks
        if track.velocity or track.lost
    ]
    if not moving:
        return Limit()
    gained = 2 * law.ACCELERATION_SHARE * drive.max_acceleration_m_s2 * travel
    fastest = np.sqrt(speed**2 + gained).clip(ROLLING_M_S, max(cruise, speed, ROLLING_M_S))
    earliest = cumulative(2 * diff(travel) / (fastest[1:] + fastest[:-1])) - TIME_MARGIN_S
    latest = travel / max(speed, ROLLING_M_S) + TIME_MARGIN_S
    there = (PREDICTION_S[:, None] >= earliest) & (PREDICTION_S[:, None] <= latest)
    nearest = Limit()
    for track, ways in moving:
        points, within_m = np.flatnonzero(seen.track_ids == track.id), CLEARANCE_M + track.radius_m
        places = (ways.places + ways.velocities * PREDICTION_S[1:, None]).ravel()
        # Most of a lost walker's places are far from the way, which a few poses show.
        near = np.flatnonzero(coarse_gaps(swept, places)[1].min(axis=1) < within_m + COARSE_ERROR_M)
        when = there[1:][near // max(len(ways.places), 1)]
        meets = ((gaps_to(swept.boxes, places[near]) < within_m) & when).any(axis=0)
        if len(points) and meets.any():
            free_m = float(travel[max(int(meets.argmax()) - 1, 0)])
            nearest = min(nearest, Limit(free_m, int(points[0])))
    return nearest


def _ways_to_heed(swept: SweptOutline, track: TrackedObstacle, speed: float) -> Hypotheses:
    """Return the measured motion and those of a lost walker, less what only follows the machine."""
    # The second is where it was lost, as seen from where the machine was then.
    last_seen = track.centre + np.array([0.0, track.driven])
    follows = _in_wake(swept, last_seen).all()
    heeded = bool(track.velocity) and (not follows or _overtakes_unseen(swept, track, speed))
    velocities = np.full(int(heeded), track.velocity, dtype=complex)
    places = track.centre + velocities * track.unseen_s
    if track.lost and not follows:
        beside = ~_in_wake(swept, track.lost.places)
        places = np.append(places, track.lost.places[beside])
        velocities = np.append(velocities, track.lost.velocities[beside])
    return Hypotheses(places, velocities)


def _in_wake(swept: SweptOutline, places: Points) -> Flags:
    """Return which places are in the wake, where stopping helps nobody. It spreads at 45°."""
    last = int((swept.boxes.centre[:, 0] / swept.course).real.argmin())
    offsets = (places - swept.boxes.centre[last, 0]) / swept.course
    beyond_m = np.abs(offsets.imag) - swept.boxes.half_width[last, 0] - WAKE_M
    return np.asarray(-offsets.real > np.maximum(beyond_m, 0.0))


def _overtakes_unseen(swept: SweptOutline, track: TrackedObstacle, speed: float) -> bool:
    """Return whether someone has gone out of view behind, and will by now be alongside."""
    if track.in_view or (track.velocity / swept.course).real < speed + OVERTAKING_M_S:
        return False
    return not is_behind(swept, np.array([track.centre + track.velocity * track.unseen_s]))[0]


def passing_speed(travel: Array, gaps: Array, moved: Flags, which: Flags, drive: Drive) -> Limit:
    """Return the speed from which gentle braking passes each point as slowly as its gap asks."""
    ahead = which & (gaps[:, -1 if len(travel) < 2 else 1] < gaps[:, 0] + NEARING_M)
    ahead |= which & (gaps.min(axis=1) < gaps[:, 0])
    if not ahead.any():
        return Limit()
    indices = np.flatnonzero(ahead)
    slowest, gain = np.where(moved[indices, None], MOVED_PASSING, STILL_PASSING).T[..., None]
    speeds = slowest + gain * np.maximum(gaps[indices] - CLEARANCE_M, 0.0)
    squares = (speeds**2 + 2 * law.BRAKING_SHARE * drive.max_braking_m_s2 * travel).min(axis=1)
    return Limit(float(np.sqrt(squares.min())), int(indices[squares.argmin()]))
