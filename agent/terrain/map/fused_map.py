"""The lidar's rolling map as a height map: its gaps bridged, and fused with any raster."""

from cmath import rect
from collections.abc import Iterable
from math import cos, hypot, inf, sin
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from agent.terrain.map import rolling_map
from agent.terrain.map.elevation_map import HeightMap, Indices, Mask, grid_coordinates
from agent.terrain.map.point_cloud import Pose3D
from agent.terrain.map.rolling_map import CELL_M, LOW, SIDE_NODES, TOP, WEIGHT, RollingMap
from profiles.schema import Body

Pose = tuple[float, float, float]

MAX_GAP_WHEEL_RADII = 1.25  # a wheel sinks a fifth of its radius into a slot this wide
OVERRIDE_M = 0.08  # by which the lidar must differ from a raster to override it
EDGE_M = 0.07  # across a cell, or across a gap beyond the slope of the ground
MAX_SHADOW_NODES = 30  # before the far side of a new hole
RIM_NODES = 3  # round the unseen inside of a hole, whose true edge is not known
FACE_RISE_RATIO = 4  # of the rise across a kerb's face to that beside it
FACE_MIDDLE_SHARE = 0.35  # of that rise, within which a node is half-way up
DATUM_SAMPLE_NODES = 2000  # about so many are used to match the lidar's heights to the raster's
NEIGHBOURHOOD = np.array([row * SIDE_NODES + column for row in (-1, 0, 1) for column in (-1, 0, 1)])


class PlaneTransform(NamedTuple):
    """A rigid transform from one plane to another: a rotation, then a shift."""

    east: float
    north: float
    rotation: float

    @classmethod
    def between(cls, source: Pose, target: Pose) -> "PlaneTransform":
        """Return the transform, given one pose as each plane has it."""
        turn = target[2] - source[2]
        east, north = cls(0.0, 0.0, turn).apply(np.array(source[0]), np.array(source[1]))
        return cls(target[0] - float(east), target[1] - float(north), turn)

    def apply(self, east: Array, north: Array) -> tuple[Array, Array]:
        along, across = cos(self.rotation), sin(self.rotation)
        return self.east + along * east - across * north, self.north + across * east + along * north


def nodes_in_rectangle(
    measured: RollingMap, pose: Pose3D, tail: float, nose: float, half_width: float
) -> tuple[Indices, Array]:
    """Return the nodes within these bounds of the machine, and the plane of its wheels at each."""
    reach = int(hypot(max(tail, nose), half_width) / CELL_M) + 1
    steps = CELL_M * np.arange(-reach, reach + 1)
    square = np.empty((2, len(steps), len(steps)))
    square[0], square[1] = pose.east + steps, pose.north + steps[:, None]
    nodes, _ = measured.nodes(square.reshape(2, -1))
    offsets = measured.positions(nodes) - np.array(pose[:2])[:, None]
    ahead, left = PlaneTransform(0.0, 0.0, -pose.yaw).apply(*offsets)
    inside = (ahead >= -tail) & (ahead <= nose) & (np.abs(left) <= half_width)
    return nodes[inside], pose.up + pose.gradient @ offsets[:, inside]


class FusedMap:
    """The height map for one tick, given the machine's pose on the map and in the job's plane."""

    cell = CELL_M

    def __init__(
        self,
        measured: RollingMap,
        map_pose: Pose3D,
        job_pose: Pose,
        body: Body,
        raster: HeightMap | None,
        behind_m: float = inf,
    ) -> None:
        """Further than `behind_m` behind the machine, a raster is left as it is."""
        self._rolling_map, self._body_pose, self.raster = measured, map_pose, raster
        mapped = (map_pose.east, map_pose.north, map_pose.yaw)
        self._to_map = PlaneTransform.between(job_pose, mapped)
        self._to_job = PlaneTransform.between(mapped, job_pose)
        self._grid = measured.layers[TOP].copy()
        self._overriding = np.zeros(SIDE_NODES**2, dtype=bool)  # by each cell's south-west node
        self._datum = np.zeros(3)  # from the map's heights to the raster's, about the machine
        self._grade = float(map_pose.gradient @ [cos(map_pose.yaw), sin(map_pose.yaw)])
        self._bridge_gaps(body.wheel_radius_m)
        tail, nose, half_width = body.outline
        bounds = tail + 2 * CELL_M, nose, half_width + 2 * CELL_M
        under, plane = nodes_in_rectangle(measured, map_pose, *bounds)
        self._grid[under] = np.where(np.isnan(self._grid[under]), plane, self._grid[under])
        if raster:
            self._overlay_on_raster(behind_m)
        else:
            self._grid[_with_rim(self._shadow_before(self._far_sides()))] = np.nan
        rows = _known_rows(self._grid)
        _sharpen(rows)
        _thicken(rows, 2 * body.wheel_radius_m / 3)

    def heights(self, east: Array, north: Array) -> Array:
        x, y = self._to_map.apply(np.asarray(east), np.asarray(north))
        shape, (column, across), (row, up) = grid_coordinates(x, y, CELL_M)
        # The edges of the map are empty, so all that is off it comes out unknown.
        row = (row - self._rolling_map.south).clip(0, SIDE_NODES - 2)
        first = row * SIDE_NODES + (column - self._rolling_map.west).clip(0, SIDE_NODES - 2)
        if self.raster is None:
            return self._interpolate(first, across, up).reshape(shape)
        found = self.raster.heights(east, north).ravel()
        ours = np.flatnonzero(self._overriding.take(first) | np.isnan(found))
        found[ours] = self._interpolate(first[ours], across[ours], up[ours])
        found[ours] += self._datum_offset(np.stack([np.ravel(x)[ours], np.ravel(y)[ours]]))
        return found.reshape(shape)

    def _interpolate(self, first: Indices, across: Array, up: Array) -> Array:
        a, b, c, d = (self._grid.take(first + to) for to in (0, 1, SIDE_NODES, SIDE_NODES + 1))
        south = a + across * (b - a)
        heights: Array = south + up * (c + across * (d - c) - south)
        # The planner samples this askew, which would make a ramp of an edge.
        edges = np.flatnonzero(np.maximum(np.abs(a - d), np.abs(b - c)) > EDGE_M)
        nearest = first[edges] + (across[edges] > 0.5) + SIDE_NODES * (up[edges] > 0.5)
        heights[edges] = self._grid[nearest]
        return heights

    def _datum_offset(self, positions: Array) -> Array:
        relative = positions - np.array(self._body_pose[:2])[:, None]
        return np.asarray(self._datum[0] + self._datum[1:] @ relative)

    def _steps_along_heading(self, count: int) -> tuple[Indices, float]:
        """Return the steps from a node to the next ones along the heading, and their length."""
        along, across = cos(self._body_pose.yaw), sin(self._body_pose.yaw)
        stride = 1 / max(abs(along), abs(across))
        steps = stride * np.arange(1, count + 1)
        line = np.rint(steps * across) * SIDE_NODES + np.rint(steps * along)
        return line.astype(np.int64), stride * CELL_M

    def _bridge_gaps(self, wheel_radius: float) -> None:
        """Fill short gaps along the heading only: a slot swallows a wheel that rolls along it."""
        grid = _known_rows(self._grid)
        line, stride = self._steps_along_heading(rolling_map.BORDER_NODES - 1)
        widest = round(MAX_GAP_WHEEL_RADII * wheel_radius / stride)
        max_steps = min(widest, rolling_map.BORDER_NODES)  # between known nodes
        if max_steps < 2:
            return
        line, known = line[: max_steps - 1], ~np.isnan(grid)
        ahead, behind = (
            _shifted_union(known, (-line).tolist()),
            _shifted_union(known, line.tolist()),
        )
        gaps = np.flatnonzero(ahead & behind & ~known)
        forth = known.take(gaps[:, None] + line, mode="wrap").argmax(axis=1)
        back = known.take(gaps[:, None] - line, mode="wrap").argmax(axis=1)
        far, near = grid[gaps + line[forth]], grid[gaps - line[back]]
        span = forth + back + 2
        # Behind anything higher than a wheel can climb, the gap is its shadow.
        safe = (span <= max_steps) & (np.abs(far - near) <= 2 * wheel_radius / 3)
        # An edge is left sheer: no ramp has been seen in its shadow.
        rise = stride * self._grade
        sheer = np.minimum(np.abs(far - near - rise * span), np.abs(far - near)) > EDGE_M
        lower = np.minimum(near + rise * (back + 1), far - rise * (forth + 1))
        grid[gaps[safe]] = np.where(sheer, lower, near + (far - near) * (back + 1) / span)[safe]

    def _raster_at(self, positions: Array) -> Array:
        assert self.raster is not None
        return self.raster.heights(*self._to_job.apply(*positions))

    def _raster_heights(self, nodes: Indices) -> Array:
        """Return the raster's heights at nodes, in the map's datum."""
        positions = self._rolling_map.positions(nodes.ravel())
        return (self._raster_at(positions) - self._datum_offset(positions)).reshape(nodes.shape)

    def _overlay_on_raster(self, behind_m: float) -> None:
        """Override the raster, which is the smoother, only where the lidar saw something else."""
        layers, pose = self._rolling_map.layers, self._body_pose
        seen, forward = layers[WEIGHT] > 0, rect(1.0, pose.yaw)
        if behind_m < inf:
            seen &= self._rolling_map.beyond(complex(*pose[:2]) - behind_m * forward, forward)
        nodes = np.flatnonzero(seen)
        positions, top = self._rolling_map.positions(nodes), layers[TOP].take(nodes)
        raster = self._raster_at(positions)
        self._find_datum(raster - top, positions - np.array(pose[:2])[:, None])
        raster -= self._datum_offset(positions)
        low = layers[LOW].take(nodes)
        differing = nodes[(top > raster + OVERRIDE_M) | (low < raster - OVERRIDE_M)]
        if not len(differing):
            return
        # A step that the raster has a node further on is the same step.
        nearby = self._raster_heights(differing[:, None] + NEIGHBOURHOOD)
        raised = differing[layers[TOP, differing] > np.fmax.reduce(nearby, axis=1) + OVERRIDE_M]
        sunk = differing[layers[LOW, differing] < np.fmin.reduce(nearby, axis=1) - OVERRIDE_M]
        changed = _with_rim(self._shadow_before(sunk))
        self._grid[changed] = np.nan
        changed[raised] = changed[sunk] = True
        near = _dilate(changed)
        around = np.flatnonzero(_dilate(near) & ~changed)
        ours, theirs = self._grid[around], self._raster_heights(around)
        keep = (np.abs(ours - theirs) > OVERRIDE_M) | np.isnan(theirs)
        self._grid[around] = np.where(keep, ours, theirs)  # or the seam would be a bump
        self._overriding = _shifted_union(near, (0, -1, -SIDE_NODES, -SIDE_NODES - 1))

    def _find_datum(self, errors: Array, offsets: Array) -> None:
        usable = np.flatnonzero(~np.isnan(errors))[:: len(errors) // DATUM_SAMPLE_NODES + 1]
        under = self._raster_at(np.array(self._body_pose[:2])[:, None])
        guess = float(under[0]) - self._body_pose.up
        if np.isnan(guess):
            guess = float(np.median(errors[usable])) if len(usable) else 0.0
        plane = rolling_map.fit_plane(offsets[:, usable], errors[usable], guess)
        self._datum = np.array([guess, 0.0, 0.0]) if plane is None else plane

    def _far_sides(self) -> Indices:
        """Return the nodes just past a shadow that are lower than the ground before it."""
        (line, stride), known = self._steps_along_heading(MAX_SHADOW_NODES), ~np.isnan(self._grid)
        nodes = np.flatnonzero(known & ~np.roll(known, line[0]))
        back = known.take(nodes[:, None] - line, mode="wrap").argmax(axis=1)
        lip = self._grid.take(nodes - line[back], mode="wrap")
        falling = min(self._grade, 0.0) * stride * (back + 1)
        before_lip = self._grid.take(nodes - line[back] - line[RIM_NODES], mode="wrap")
        lip = np.minimum(lip, before_lip)  # the top of a post is no lip
        return nodes.compress(self._rolling_map.layers[LOW, nodes] < lip + falling - OVERRIDE_M)

    def _shadow_before(self, sunk: Indices) -> Indices:
        """Return the unseen nodes before a hole's far side, all of which may be hole."""
        line, _ = self._steps_along_heading(MAX_SHADOW_NODES)
        before = (sunk[:, None] - line).clip(0, SIDE_NODES**2 - 1)
        unseen = np.isnan(self._grid[before])
        unseen[:, 0] |= unseen[:, 1]  # the far side itself may be two nodes thick
        return before[np.logical_and.accumulate(unseen, axis=1)]


def _known_rows(grid: Array) -> Array:
    """Return a view of the rows that hold anything, with an empty border like the whole map's."""
    rows = np.flatnonzero(~np.isnan(grid).reshape(SIDE_NODES, -1).all(axis=1))
    first, last = (int(rows[0]), int(rows[-1])) if len(rows) else (0, 0)
    border = rolling_map.BORDER_NODES
    return grid[max(first - border, 0) * SIDE_NODES : (last + 1 + border) * SIDE_NODES]


def _sharpen(grid: Array) -> None:
    """Raise each node that was hit half-way up a kerb's face to the kerb's top."""
    for to in (1, SIDE_NODES):
        rise = np.abs(grid[2 * to :] - grid[: -2 * to])
        nodes = to + np.flatnonzero(rise > EDGE_M)
        a, b, c, d = (grid[nodes + to * step] for step in (-2, -1, 1, 2))
        face = np.abs(c - b) > FACE_RISE_RATIO * np.maximum(np.abs(b - a), np.abs(d - c))
        face &= np.abs(grid[nodes] - (b + c) / 2) < FACE_MIDDLE_SHARE * np.abs(c - b)
        grid[nodes[face]] = np.maximum(b, c)[face]


def _thicken(grid: Array, step: float) -> None:
    """Widen tall faces: one node thick, they could fall between a planner's samples."""
    inner = slice(SIDE_NODES, -SIDE_NODES)
    beside = np.fmin(
        np.fmin(grid[SIDE_NODES - 1 : -SIDE_NODES - 1], grid[SIDE_NODES + 1 : -SIDE_NODES + 1]),
        np.fmin(grid[: -2 * SIDE_NODES], grid[2 * SIDE_NODES :]),
    )
    tall = SIDE_NODES + np.flatnonzero(grid[inner] - beside > step)
    tops = grid[tall]
    for to in NEIGHBOURHOOD:
        grid[tall + to] = np.maximum(grid[tall + to], tops)


def _with_rim(nodes: Indices) -> Mask:
    marked = np.zeros(SIDE_NODES * SIDE_NODES, dtype=bool)
    marked[nodes] = True
    for _ in range(RIM_NODES if len(nodes) else 0):
        marked = _dilate(marked)
    return marked


def _dilate(marked: Mask) -> Mask:
    return _shifted_union(_shifted_union(marked, (-1, 0, 1)), (-SIDE_NODES, 0, SIDE_NODES))


def _shifted_union(marked: Mask, shifts: Iterable[int]) -> Mask:
    """Return the nodes that lie one of these steps after a marked one."""
    union, size = np.zeros_like(marked), len(marked)
    for to in shifts:
        union[max(to, 0) : size + min(to, 0)] |= marked[max(-to, 0) : size - max(to, 0)]
    return union
