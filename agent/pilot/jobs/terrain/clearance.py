"""Keeps the ways of a job with a corridor clear of what the scanners track.

The map judges a thing as ground, which a wheel may pass closely. Anything tall may be a person.
"""

from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from agent.geometry.boxes import Boxes, Points, outline_of, outline_radius_m, place_outline
from agent.perception.obstacles import CLEARANCE_M, SeenObstacles
from agent.terrain.traversability.admissible_speed import BlockReason
from agent.terrain.traversability.candidates import CandidatePaths
from agent.terrain.traversability.selection import Traversability
from agent.terrain.traversability.wheel_contact import PoseGrid
from profiles.schema import Profile


class _Clearances(NamedTuple):
    """Between the outline and one kind of thing, in metres."""

    on_line: float
    swerving: float  # more, for the errors of tracking and for the side that is not yet seen
    preferred: float  # in a swerve; a way that is nearer counts as tight
    slow_on_line: float  # within these two it passes slowly
    slow_swerving: float


STILL = _Clearances(CLEARANCE_M + 0.05, CLEARANCE_M + 0.15, 1.15, 0.0, 0.0)
PERSON_SIZED = STILL._replace(slow_swerving=3.0)  # and still: it may be someone who stands
MOVED = _Clearances(1.05, 1.15, 1.4, 1.5, 3.0)
PASSING_SPEED_M_S = 0.6
OFF_LINE_M = 0.3
NEARING_M = 0.05  # by which a thing that is already too near must get nearer to be in the way
WALKED_S = (0.0, 0.5, 1.0, 1.5, 2.0)  # ahead, at which what moves is kept clear of
POSE_STRIDE = 3
MAX_POINTS, FINEST_M = 96, 0.1  # more are thinned, on an ever coarser grid


def keep_clear(
    seen: SeenObstacles,
    paths: CandidatePaths,
    poses: list[PoseGrid],
    found: Traversability,
    profile: Profile,
) -> None:
    """Block, slow and mark as tight the poses that are too near. `poses` has any trailer's last.

    What is moving rules out candidates, but not the present way: that is waited for, by the
    protective field, and not driven round.
    """
    if seen.low.all():
        return
    # What has passed out of view has no track any more, and may be of any size.
    speeds, compact = np.zeros(len(seen.points), complex), np.ones(len(seen.points), dtype=bool)
    for track in seen.tracks:
        if track.velocity:
            speeds[seen.track_ids == track.id] = track.velocity
        if not track.compact:
            compact &= seen.track_ids != track.id
    walking, still = speeds != 0, ~seen.low & ~seen.moved
    predicted = (seen.points[walking] + np.outer(WALKED_S, speeds[walking])).ravel()
    for points, clearances, first_row in (
        (seen.points[still & ~compact], STILL, 0),
        (seen.points[still & compact], PERSON_SIZED, 0),
        (seen.points[seen.moved & ~walking], MOVED, 0),
        (predicted, MOVED, 1),
    ):
        if len(points) and first_row < len(paths.targets):
            reach_m = max(clearances) + outline_radius_m(outline_of(profile))
            if len(points := _thinned(_within(points, paths, poses[0], reach_m))):
                gaps = _gaps(points, _outlines(poses, paths.here, profile))
                _apply(gaps, clearances, paths, first_row, found)


def _within(points: Points, paths: CandidatePaths, machine: PoseGrid, reach_m: float) -> Points:
    """Return at least all the points within `reach_m` of a pose."""
    columns = slice(paths.here, None, 2 * POSE_STRIDE)
    places = machine.east[:, columns] + 1j * machine.north[:, columns]
    spread = np.abs(places - places[0]).max(axis=0)
    return points.compress((np.abs(points[:, None] - places[0]) < reach_m + spread).any(axis=1))


def _thinned(points: Points) -> Points:
    cell_m = FINEST_M
    while len(points) > MAX_POINTS:
        cell_m *= 1.5
        points = points[np.unique(np.round(points / cell_m), return_index=True)[1]]
    return points


def _outlines(poses: list[PoseGrid], here: int, profile: Profile) -> Boxes:
    """Return the boxes [part, path, pose] of the whole outline, at every few poses from here."""
    machine, columns = poses[0], slice(here, None, POSE_STRIDE)
    yaw = machine.yaw[:, columns]
    axle = machine.east[:, columns] + 1j * machine.north[:, columns]
    hitch = poses[-1].yaw[:, columns] - yaw
    boxes = place_outline(outline_of(profile), axle.ravel(), yaw.ravel(), hitch.ravel())
    return boxes(np.s_[:, np.arange(yaw.size).reshape(yaw.shape)])


def _gaps(points: Points, boxes: Boxes) -> Array:
    """Return the distances [path, pose, point]."""
    centre, axis, half_length, half_width = (each[..., None] for each in boxes)
    local = (points - centre) * axis.conj()
    along = np.maximum(np.abs(local.real) - half_length, 0.0)
    across = np.maximum(np.abs(local.imag) - half_width, 0.0)
    return np.asarray(np.sqrt((along * along + across * across).min(axis=0)))


def _apply(
    gaps: Array, kept: _Clearances, paths: CandidatePaths, first_row: int, found: Traversability
) -> None:
    part = slice(first_row, None), slice(paths.here, None)
    swerving = np.abs(paths.aside[part]) > OFF_LINE_M
    present = gaps[0, 0] - NEARING_M

    def at_poses(sampled: Array) -> Array:
        """Return for each pose the worse of the samples before and after it."""
        sampled = sampled[first_row:]
        worse = np.minimum(sampled, np.concatenate([sampled[:, 1:], sampled[:, -1:]], axis=1))
        return np.asarray(worse.repeat(POSE_STRIDE, axis=1)[:, : swerving.shape[1]])

    on_line, off_line = (at_poses((gaps - np.minimum(present, m)).min(axis=-1)) for m in kept[:2])
    nearest = at_poses(gaps.min(axis=-1))
    reasons, speeds = found.reasons[part], found.speeds[part]
    blocked = np.where(swerving, off_line, on_line) < 0
    reasons[blocked & ((reasons == 0) | (reasons == BlockReason.UNKNOWN.value))] = (
        BlockReason.OBJECT
    )
    tight = swerving & (nearest < kept.preferred)
    found.tight[part] |= tight
    slow = tight | (nearest < np.where(swerving, kept.slow_swerving, kept.slow_on_line))
    np.minimum(speeds, PASSING_SPEED_M_S, out=speeds, where=slow)
