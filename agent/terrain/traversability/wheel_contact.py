"""The machine's attitude and clearance on a height map (Debain et al. 2010, eq. 3, figure 6)."""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from agent.terrain.map.elevation_map import Floats, HeightMap, Mask
from agent.terrain.map.window import MapWindow
from agent.terrain.traversability.filters import at_samples, running_minimum, steps_along
from profiles.schema import Body, Profile

POSE_SPACING_M = 0.1  # between poses, roughly
TYRE_HALF_WIDTH_M = 0.1
STEP_SHARE = 1 / 3  # of the wheel's diameter
MIN_MARGIN_SHARE = 0.5  # of `terrain.margin_m` that is never given up


class PoseGrid(NamedTuple):
    """Poses of the rear axle: a row for each path, as driven and about POSE_SPACING_M apart."""

    east: Array
    north: Array
    yaw: Array  # of the body
    curvature: Array  # the yaw's change with each metre driven
    travel: Array
    direction: int


class WheelContact(NamedTuple):
    """How the machine sits at each pose. NaN where a wheel is on unknown ground."""

    height: Floats  # of the ground under the wheels
    roll: Floats  # positive with the left side up
    pitch: Floats  # positive with the nose down
    articulation: Floats  # m, of each wheel from the plane nearest to all four
    climbs: Floats | None  # see _climb_slopes; front left, front right, rear left, rear right
    step: Mask  # a wheel meets one that is too high
    grounded: Mask
    tight: Mask  # one of those two lies within the margin
    unseen_ahead: Mask  # under the end that leads
    unseen: Mask  # under any of it
    unseen_beside: Mask  # within the margin
    noise: float  # m, of the map


def _window_under(ground: HeightMap, poses: PoseGrid, profile: Profile) -> MapWindow:
    tail, nose, half_width = profile.body.outline
    columns, pieces = np.arange(0, poses.east.shape[1] + 3, 3), ceil(tail + nose)
    east, north, yaw = (each.take(columns, axis=1, mode="clip") for each in poses[:3])
    ahead = np.arange(pieces + 1)[:, None, None] * ((tail + nose) / pieces) - tail
    east, north = east + ahead * np.cos(yaw), north + ahead * np.sin(yaw)
    side = max(half_width, profile.body.track_m / 2 + TYRE_HALF_WIDTH_M)
    return MapWindow(ground, east, north, side + profile.terrain.margin_m)


def wheel_contact(ground: HeightMap, poses: PoseGrid, profile: Profile) -> WheelContact:
    """Put the machine down on four rigid wheels at each pose."""
    body, margin = profile.body, profile.terrain.margin_m
    window = _window_under(ground, poses, profile)
    frame = _BodyToGrid(window, poses)
    wheels = frame.points(_wheel_places(body), slice(None))
    runs = at_samples(steps_along(poses.travel)).astype(np.float32)
    heights, edges = window.under_tyre(*wheels)
    # A tyre is wide but not long. Left so, a ridge would lift the wheels too early, and the
    # chassis clear of its crest.
    heights = running_minimum(heights, 1, 1)
    rolled = _rigid_wheel_heights(heights, runs, body.wheel_radius_m)
    front_left, front_right, rear_left, rear_right = rolled
    rear = (rear_left + rear_right) / 2
    rise = ((front_left + front_right) / 2 - rear) / body.wheelbase_m
    lean = (front_left + rear_left - front_right - rear_right) / (2 * body.track_m)

    margins = TYRE_HALF_WIDTH_M + MIN_MARGIN_SHARE * margin, TYRE_HALF_WIDTH_M + margin
    steps = window.near_steps(STEP_SHARE * 2 * body.wheel_radius_m, margins)
    near = np.zeros(rear.shape, dtype=np.uint8)
    if steps is not None:
        near = steps.take(window.nearest(*wheels), mode="clip").max(axis=0)
    plane = np.array([rear, rise, lean])
    grounded, tight, unseen = _chassis_collisions(window, frame, plane, poses.direction, profile)
    return WheelContact(
        height=np.add.reduce(heights) / 4,
        roll=np.arctan(lean / np.sqrt(1 + rise * rise)),
        pitch=-np.arctan(rise),
        articulation=np.abs(front_left - front_right - rear_left + rear_right) / 4,
        climbs=_climb_slopes(edges, window.resolution, body.wheel_radius_m),
        step=near == 2,
        grounded=grounded,
        tight=tight | (near > 0),
        unseen_ahead=unseen[0],
        unseen=unseen[0] | unseen[1] | np.isnan(lean),
        unseen_beside=unseen[2],
        noise=window.noise(),
    )


class _BodyToGrid:
    """Transforms points of the body into positions on a map window."""

    def __init__(self, window: MapWindow, poses: PoseGrid) -> None:
        column, row = window.to_grid(poses.east, poses.north)
        yaw = poses.yaw.astype(np.float32)
        cosine, sine = np.cos(yaw) / window.resolution, np.sin(yaw) / window.resolution
        self._terms = np.array([[column, cosine, -sine], [row, sine, cosine]])

    def points(self, places: Floats, columns: slice) -> tuple[Floats, Floats]:
        """Return the columns and rows [point, path, pose] of places from `_body_places`."""
        column, row = self._terms[..., columns]
        return _at_places(places, column), _at_places(places, row)


def _body_places(ahead: Sequence[float], left: Sequence[float]) -> Floats:
    """Return a row of one, ahead and left for each point of this grid on the body."""
    return np.array([(1.0, x, y) for x in ahead for y in left], dtype=np.float32)


def _at_places(places: Floats, terms: Floats) -> Floats:
    """Return a linear function at each place, from its value at the rear axle and its slopes."""
    return (places @ terms.reshape(3, -1)).reshape(-1, *terms.shape[1:])


@lru_cache(maxsize=8)
def _wheel_places(body: Body) -> Floats:
    return _body_places((body.wheelbase_m, 0.0), (body.track_m / 2, -body.track_m / 2))


def _rigid_wheel_heights(ground: Floats, runs: Floats, radius: float) -> Floats:
    """Return the height of the bottom of a rigid wheel that rolls along each track."""
    rolled, end = ground.copy(), min(ceil(radius / POSE_SPACING_M) + 1, ground.shape[-1])
    room = radius**2 - (np.arange(1, end, dtype=np.float32)[:, None, None] * runs) ** 2
    drops = np.where(room > 0, radius - np.sqrt(np.abs(room)), np.inf)
    for shift, drop in enumerate(drops, 1):
        earlier, later = rolled[..., :-shift], rolled[..., shift:]
        np.fmax(earlier, ground[..., shift:] - drop[:, :-shift], out=earlier)
        np.fmax(later, ground[..., :-shift] - drop[:, shift:], out=later)
    rolled[np.isnan(ground)] = np.nan
    return rolled


def _climb_slopes(edges: Floats, resolution: float, radius: float) -> Floats | None:
    """Return the slope of each wheel's path as it meets an edge, wherever it may be on one.

    That is its steepest, and falls between poses. None if there are no edges.
    """
    sheer = edges > resolution  # no ground that can be driven on is this steep
    if not sheer.any():
        return None
    height = np.where(sheer, np.minimum(edges, STEP_SHARE * 2 * radius), np.float32(0))
    slopes = np.sqrt(height * (2 * radius - height)) / (radius - height)
    reach = max(round(radius / POSE_SPACING_M) - 2, 1)
    return -running_minimum(-slopes, reach, reach)


@lru_cache(maxsize=8)
def _chassis_places(
    body: Body, margin: float, resolution: float, direction: int
) -> tuple[Floats, Floats, int]:
    """Return the places across the end that leads, and those across the middle and the other end.

    In each row the first so many, the third result, are under the body. The rest are in the margin.
    """
    tail, nose, half_width = body.outline
    seen = 1.5 * resolution  # either side of a point
    inner = half_width + max(MIN_MARGIN_SHARE * margin - seen, -TYRE_HALF_WIDTH_M)
    across = np.linspace(-inner, inner, ceil(inner / (1.1 * resolution)) + 1)
    outer = np.linspace(inner, half_width + margin - seen, ceil(margin / (2 * seen)) + 1)[1:]
    left, rows = [*across, *outer, *-outer], (nose, body.wheelbase_m / 2, -tail)[::direction]
    return _body_places(rows[:1], left), _body_places(rows[1:], left), len(across)


def _chassis_collisions(
    window: MapWindow, frame: _BodyToGrid, plane: Floats, direction: int, profile: Profile
) -> tuple[Mask, Mask, Mask]:
    """Return where the ground touches the chassis, or does within the margin, and what is unseen.

    It is tried along three rows across the body: the end that leads, the middle and the other end.
    All the ground passes under each of them as the machine moves. What is unseen is given for the
    first row, for the other two, and for the margin. `plane` is that of the wheels: its height at
    the rear axle, and its slopes ahead and left.
    """
    body, terrain = profile.body, profile.terrain
    leading, others, under = _chassis_places(body, terrain.margin_m, window.resolution, direction)
    sag = min(terrain.suspension_travel_m / 2, body.ground_clearance_m / 4)
    clearance = body.ground_clearance_m - sag
    grounded, tight = np.zeros((2, *plane.shape[1:]), dtype=bool)
    unseen = np.zeros((3, *plane.shape[1:]), dtype=bool)
    for rank, places in enumerate((leading, others)):
        columns = slice(None, None, rank + 1)
        ground = window.highest(*frame.points(places, columns))
        ground = ground.reshape(-1, len(leading), *ground.shape[1:])  # [row, across, path, pose]
        unknown = np.isnan(ground)
        unseen[rank, :, columns] = unknown[:, :under].any(axis=(0, 1))
        if rank == 0:
            unseen[2] = unknown[0, under:].any(axis=0)
        touched = ground - _at_places(places, plane[..., columns]).reshape(ground.shape) > clearance
        if np.count_nonzero(touched):
            grounded[:, columns] |= touched[:, :under].any(axis=(0, 1))
            tight[:, columns] |= touched.any(axis=(0, 1))
    return grounded, tight, unseen
