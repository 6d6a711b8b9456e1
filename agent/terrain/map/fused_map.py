"""The lidar's rolling map as a height map: its gaps bridged, and fused with any raster."""

from cmath import rect
from collections.abc import Iterable
from math import cos, hypot, inf, isnan, sin

import numpy as np

from agent.geometry.arrays import Array
from agent.terrain.map import rolling_map
from agent.terrain.map.elevation_map import Floats, HeightMap, Indices, Mask
from agent.terrain.map.point_cloud import Pose3D, rotation_matrix
from agent.terrain.map.rolling_map import (
    BORDER_NODES,
    CELL_M,
    LOW,
    SIDE_NODES,
    TOP,
    WEIGHT,
    RollingMap,
)
from profiles.schema import Body

Pose = tuple[float, float, float]

MAX_GAP_WHEEL_RADII = 1.25  # a wheel sinks a fifth of its radius into a slot this wide
OVERRIDE_M = 0.08  # by which the lidar must differ from a raster to override it
EDGE_M = 0.07  # across a cell, or across a gap beyond the slope of the ground
MAX_SHADOW_NODES = 30  # before the far side of a new hole
RIM_NODES = 3  # round the unseen inside of a hole, whose true edge is not known
FACE_RISE_RATIO = 4  # of the rise across a kerb's face to that beside it
FACE_MIDDLE_SHARE = 0.35  # of that rise, within which a node is half-way up
NEIGHBOURHOOD = np.array([row * SIDE_NODES + column for row in (-1, 0, 1) for column in (-1, 0, 1)])


def nodes_in_rectangle(
    measured: RollingMap, pose: Pose3D, tail: float, nose: float, half_width: float
) -> tuple[Indices, Array]:
    """Return the nodes within these bounds of the machine, and the plane of its wheels at each."""
    reach = int(hypot(max(tail, nose), half_width) / CELL_M) + 1
    axes = []
    for middle, first in ((pose.east, measured.west), (pose.north, measured.south)):
        node = round(middle / CELL_M) - first
        end = min(node + reach + 1, SIDE_NODES - BORDER_NODES)
        along = np.arange(max(node - reach, BORDER_NODES), end)
        axes.append((along, CELL_M * (along + first) - middle))
    (columns, east), (rows, north) = axes
    along_east, along_north = cos(pose.yaw), sin(pose.yaw)
    ahead = along_east * east + along_north * north[:, None]
    left = along_east * north[:, None] - along_north * east
    row, column = ((ahead >= -tail) & (ahead <= nose) & (np.abs(left) <= half_width)).nonzero()
    plane = pose.up + pose.gradient @ np.array([east[column], north[row]])
    return rows[row] * SIDE_NODES + columns[column], plane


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
        self._here, self._to_job = (
            job_pose[:2],
            rotation_matrix(0.0, 0.0, job_pose[2] - map_pose.yaw)[:2, :2],
        )
        self._to_nodes = (self._to_job.T / CELL_M).astype(np.float32)
        column, row = (
            map_pose.east / CELL_M - measured.west,
            map_pose.north / CELL_M - measured.south,
        )
        self._machine_node = np.array([[column], [row]], dtype=np.float32)
        # Heights are above the machine's here, so single precision is enough.
        self._grid = np.empty(SIDE_NODES**2, dtype=np.float32)
        np.subtract(measured.layers[TOP], map_pose.up, out=self._grid, casting="same_kind")
        self._overriding = np.zeros(SIDE_NODES**2, dtype=bool)  # by each cell's south-west node
        self._datum = map_pose.up, 0.0, 0.0  # the plane that turns those into the raster's
        self._grade = float(map_pose.gradient @ [cos(map_pose.yaw), sin(map_pose.yaw)])
        self._bridge_gaps(body.wheel_radius_m)
        tail, nose, half_width = body.outline
        bounds = tail + 2 * CELL_M, nose, half_width + 2 * CELL_M
        under, plane = nodes_in_rectangle(measured, map_pose, *bounds)
        unseen = np.isnan(self._grid[under])
        self._grid[under[unseen]] = plane[unseen] - map_pose.up
        if raster:
            self._overlay_on_raster(behind_m)
        else:
            self._grid[_with_rim(self._shadow_before(self._far_sides()))] = np.nan
        rows = _known_rows(self._grid)
        _sharpen(rows)
        _thicken(rows, 2 * body.wheel_radius_m / 3)

    def heights(self, east: Array, north: Array) -> Array:
        east, north = np.broadcast_arrays(east, north)
        # From the machine, in the job's plane; then in nodes from the map's corner.
        relative = np.empty((2, east.size), dtype=np.float32)
        relative[0], relative[1] = east.ravel() - self._here[0], north.ravel() - self._here[1]
        position = self._to_nodes @ relative + self._machine_node
        # The edges of the map are empty, so all that is off it comes out unknown.
        position = np.fmin(np.fmax(position, 0.0), SIDE_NODES - 2.0)
        corner = np.floor(position)
        first = (corner[1] * SIDE_NODES + corner[0]).astype(np.intp)
        if self.raster is None:
            above = self._interpolate(first, *(position - corner))
            return above.astype(np.float64).reshape(east.shape) + self._datum[0]
        found = self.raster.heights(east, north).ravel()
        ours = (self._overriding.take(first) | np.isnan(found)).nonzero()[0]
        if len(ours):
            position, corner = position.take(ours, axis=1), corner.take(ours, axis=1)
            offsets = CELL_M * (position - self._machine_node)
            above = self._interpolate(first[ours], *(position - corner))
            found[ours] = above + self._datum_at(offsets)
        return found.reshape(east.shape)

    def _interpolate(self, first: Indices, across: Floats, up: Floats) -> Floats:
        a, b, c, d = [self._grid[to:].take(first) for to in (0, 1, SIDE_NODES, SIDE_NODES + 1)]
        south = a + across * (b - a)
        heights: Floats = south + up * (c + across * (d - c) - south)
        # The planner samples this askew, which would make a ramp of an edge.
        edges = (np.maximum(np.abs(a - d), np.abs(b - c)) > EDGE_M).nonzero()[0]
        nearest = first[edges] + (across[edges] > 0.5) + SIDE_NODES * (up[edges] > 0.5)
        heights[edges] = self._grid[nearest]
        return heights

    def _datum_at(self, offsets: Floats) -> Array:
        """Return what turns heights of the grid into the raster's, at offsets from the machine."""
        return np.asarray(self._datum[0] + np.array(self._datum[1:]) @ offsets)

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
        line, stride = self._steps_along_heading(BORDER_NODES - 1)
        widest = round(MAX_GAP_WHEEL_RADII * wheel_radius / stride)
        max_steps = min(widest, BORDER_NODES)  # between known nodes
        if max_steps < 2:
            return
        line, known = line[: max_steps - 1], grid == grid
        steps = line.tolist()
        between = _shifted_union(known, [-to for to in steps]) & _shifted_union(known, steps)
        gaps = (between & ~known).nonzero()[0]
        forth, back = (_steps_to_known(known, gaps, way * line) for way in (1, -1))
        far, near = grid.take(gaps + line.take(forth)), grid.take(gaps - line.take(back))
        ahead, behind = forth.astype(np.float32) + 1, back.astype(np.float32) + 1
        span = ahead + behind
        # Behind anything higher than a wheel can climb, the gap is its shadow.
        safe = (span <= max_steps) & (np.abs(far - near) <= 2 * wheel_radius / 3)
        # An edge is left sheer: no ramp has been seen in its shadow.
        rise = stride * self._grade
        sheer = np.minimum(np.abs(far - near - rise * span), np.abs(far - near)) > EDGE_M
        lower = np.minimum(near + rise * behind, far - rise * ahead)
        grid[gaps[safe]] = np.where(sheer, lower, near + (far - near) * behind / span)[safe]

    def _raster_at(self, offsets: Array) -> Array:
        """Return the raster's heights at offsets from the machine on the map."""
        assert self.raster is not None
        east, north = self._to_job @ offsets
        return self.raster.heights(east + self._here[0], north + self._here[1])

    def _raster_heights(self, nodes: Indices) -> Array:
        """Return the raster's heights at nodes, in the grid's datum."""
        offsets = self._rolling_map.positions(nodes.ravel(), self._body_pose[:2])
        return (self._raster_at(offsets) - self._datum_at(offsets)).reshape(nodes.shape)

    def _overlay_on_raster(self, behind_m: float) -> None:
        """Override the raster, which is the smoother, only where the lidar saw something else."""
        layers, pose = self._rolling_map.layers, self._body_pose
        seen, forward = layers[WEIGHT] > 0, rect(1.0, pose.yaw)
        if behind_m < inf:
            seen &= self._rolling_map.beyond(complex(*pose[:2]) - behind_m * forward, forward)
        nodes = seen.nonzero()[0]
        # The last is the machine's own place.
        offsets = np.zeros((2, len(nodes) + 1))
        offsets[:, :-1] = self._rolling_map.positions(nodes, pose[:2])
        raster, offsets = self._raster_at(offsets), offsets[:, :-1]
        under, raster = raster.item(-1), raster[:-1]
        top, low = layers[TOP].take(nodes) - pose.up, layers[LOW].take(nodes) - pose.up
        self._find_datum(raster - top, offsets, under)
        raster -= self._datum_at(offsets)
        differs = ((top > raster + OVERRIDE_M) | (low < raster - OVERRIDE_M)).nonzero()[0]
        if not len(differs):
            return
        # A step that the raster has a node further on is the same step.
        differing = nodes[differs]
        nearby = self._raster_heights(differing + NEIGHBOURHOOD[:, None])
        raised = differing[top[differs] > np.fmax.reduce(nearby) + OVERRIDE_M]
        sunk = differing[low[differs] < np.fmin.reduce(nearby) - OVERRIDE_M]
        changed = np.zeros(SIDE_NODES**2, dtype=bool)
        if len(sunk):
            changed = _with_rim(self._shadow_before(sunk))
            self._grid[changed] = np.nan
        changed[raised] = changed[sunk] = True
        near = _dilate(changed)
        around = (_dilate(near) & ~changed).nonzero()[0]
        ours, theirs = self._grid[around], self._raster_heights(around)
        keep = (np.abs(ours - theirs) > OVERRIDE_M) | np.isnan(theirs)
        self._grid[around] = np.where(keep, ours, theirs)  # or the seam would be a bump
        self._overriding = _shifted_union(near, (0, -1, -SIDE_NODES, -SIDE_NODES - 1))

    def _find_datum(self, errors: Array, offsets: Array, under_machine: float) -> None:
        usable = (errors == errors).nonzero()[0]
        usable = usable[:: len(usable) // rolling_map.FIT_SAMPLE_POINTS + 1]
        errors, guess = errors.take(usable), under_machine
        if isnan(guess):
            guess = rolling_map.median(errors) if len(errors) else self._body_pose.up
        plane = rolling_map.fit_plane(offsets.take(usable, axis=1), errors, guess)
        self._datum = (guess, 0.0, 0.0) if plane is None else tuple(plane.tolist())

    def _far_sides(self) -> Indices:
        """Return the nodes just past a shadow that are lower than the ground before it."""
        (line, stride), known = self._steps_along_heading(MAX_SHADOW_NODES), ~np.isnan(self._grid)
        nodes = np.flatnonzero(known & ~np.roll(known, line[0]))
        back = known.take(nodes[:, None] - line, mode="wrap").argmax(axis=1)
        lip = self._grid.take(nodes - line[back], mode="wrap")
        falling = min(self._grade, 0.0) * stride * (back + 1)
        before_lip = self._grid.take(nodes - line[back] - line[RIM_NODES], mode="wrap")
        lip = np.minimum(lip, before_lip)  # the top of a post is no lip
        low = self._rolling_map.layers[LOW].take(nodes) - self._body_pose.up
        return nodes.compress(low < lip + falling - OVERRIDE_M)

    def _shadow_before(self, sunk: Indices) -> Indices:
        """Return the unseen nodes before a hole's far side, all of which may be hole."""
        line, _ = self._steps_along_heading(MAX_SHADOW_NODES)
        before = (sunk[:, None] - line).clip(0, SIDE_NODES**2 - 1)
        unseen = np.isnan(self._grid[before])
        unseen[:, 0] |= unseen[:, 1]  # the far side itself may be two nodes thick
        return before[np.logical_and.accumulate(unseen, axis=1)]


def _steps_to_known(known: Mask, nodes: Indices, line: Indices) -> Indices:
    """Return for each node the index of the first step that leads to a known one. One must."""
    count, searching = np.zeros(len(nodes), dtype=np.uint8), np.ones(len(nodes), dtype=bool)
    for to in line[:-1].tolist():
        searching &= ~known.take(nodes + to)
        count += searching.view(np.uint8)
    return count.astype(np.int64)


def _known_rows(grid: Floats) -> Floats:
    """Return a view of the rows that hold anything, with an empty border like the whole map's."""
    known = (grid == grid).tobytes()
    first, last = max(known.find(1), 0) // SIDE_NODES, max(known.rfind(1), 0) // SIDE_NODES
    return grid[max(first - BORDER_NODES, 0) * SIDE_NODES : (last + 1 + BORDER_NODES) * SIDE_NODES]


def _sharpen(grid: Floats) -> None:
    """Raise each node that was hit half-way up a kerb's face to the kerb's top."""
    for to in (1, SIDE_NODES):
        rise = grid[2 * to :] - grid[: -2 * to]
        nodes = to + (np.abs(rise, out=rise) > EDGE_M).nonzero()[0]
        if not len(nodes):
            continue
        a, b, middle, c, d = grid.take(nodes + to * np.arange(-2, 3)[:, None])
        face = np.abs(c - b) > FACE_RISE_RATIO * np.maximum(np.abs(b - a), np.abs(d - c))
        face &= np.abs(middle - (b + c) / 2) < FACE_MIDDLE_SHARE * np.abs(c - b)
        grid[nodes[face]] = np.maximum(b, c)[face]


def _thicken(grid: Floats, step: float) -> None:
    """Widen tall faces: one node thick, they could fall between a planner's samples."""
    beside = np.fmin(grid[SIDE_NODES - 1 : -SIDE_NODES - 1], grid[SIDE_NODES + 1 : -SIDE_NODES + 1])
    np.fmin(beside, grid[: -2 * SIDE_NODES], out=beside)
    np.fmin(beside, grid[2 * SIDE_NODES :], out=beside)
    beside += step
    tall = SIDE_NODES + (grid[SIDE_NODES:-SIDE_NODES] > beside).nonzero()[0]
    tops = grid[tall]
    for around in tall + NEIGHBOURHOOD[:, None] if len(tall) else ():
        grid[around] = np.maximum(grid[around], tops)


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
    union, size = np.zeros(len(marked), dtype=bool), len(marked)
    for to in shifts:
        union[max(to, 0) : size + min(to, 0)] |= marked[max(-to, 0) : size - max(to, 0)]
    return union
