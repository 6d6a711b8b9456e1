"""The lidar's rolling elevation map: a square of nodes that moves with the machine."""

from math import radians

import numpy as np
from msgspec import Struct

from agent.geometry.arrays import Array, clamp
from agent.terrain.map.elevation_map import Floats, Indices, Mask
from agent.terrain.map.point_cloud import PointCloud, Pose3D

CELL_M = 0.1
_SIDE_BITS = 8
SIDE_NODES = 1 << _SIDE_BITS
_STEPS_M = CELL_M * np.arange(SIDE_NODES, dtype=np.float32)
BORDER_NODES = 8  # at each edge stay empty, so that no look at a neighbour leaves the map
RECENTRE_NODES = 16  # that the lidar may be from the middle
# For each node: the highest and the lowest surface, how well the highest is known, in how many
# scans in a row it was seen through, and the distance that had been driven when it was last hit.
TOP, LOW, WEIGHT, MISSES, HIT_AT = range(5)

SAME_SURFACE_M = 0.06
TALL_M = 0.15  # above the plane of the wheels
CLEAR_AFTER_SCANS = 3
MAX_WEIGHT = 1.0  # of a return's 1 / range squared: about ten near ones
CLEARED_WEIGHT = 0.01  # of the lowest surface, once the highest is cleared
NEAR_RANGE_M = 2.0  # no return weighs more than one from this far
UNMOVED_M = 0.03  # driven, within which the same beams meet the same nodes
FIT_SAMPLE_POINTS = 500  # about so many are used to fit a plane
SLOPE_PRIOR_M2 = 30  # holds a fitted plane's slopes towards zero
MIN_OVERLAP_RETURNS = 60  # on mapped nodes, to level a scan by
MAX_LEVELLING_RAD = radians(1.0)
TRUST_IN_MAP = 0.8  # the rest of a scan's tilt is the IMU's, which holds the map to the vertical


def fit_plane(offsets: Floats, errors: Floats, guess: float) -> Array | None:
    """Fit a height and two slopes to the inliers. Return None unless they are the majority."""
    some = slice(None, None, len(errors) // FIT_SAMPLE_POINTS + 1)
    terms = np.ones((4, len(errors[some])))
    terms[1:3], terms[3] = offsets[:, some], errors[some]
    plane = guess, 0.0, 0.0
    for tolerance in (2.5 * SAME_SURFACE_M, SAME_SURFACE_M):
        agree = np.abs(np.array([*plane, -1.0]) @ terms) < tolerance
        if np.count_nonzero(agree) < max(MIN_OVERLAP_RETURNS, len(agree) / 2):
            return None
        plane = _least_squares_plane(((terms[:3] * agree) @ terms.T).tolist())
    return np.array(plane)


def _least_squares_plane(sums: list[list[float]]) -> tuple[float, float, float]:
    """Solve the normal equations, given the sums of the products of one, x, y and the height."""
    (count, x, y, z), (_, xx, xy, xz), (_, _, yy, yz) = sums
    xx, yy = xx - x * x / count + SLOPE_PRIOR_M2, yy - y * y / count + SLOPE_PRIOR_M2
    xy, xz, yz = xy - x * y / count, xz - x * z / count, yz - y * z / count
    determinant = xx * yy - xy * xy
    along_x, along_y = (xz * yy - yz * xy) / determinant, (yz * xx - xz * xy) / determinant
    return (z - along_x * x - along_y * y) / count, along_x, along_y


def median(values: Floats) -> float:
    """Return the middle value, or the upper of two, at a fifth of the cost of NumPy's median."""
    ordered, middle = values.copy(), len(values) // 2
    ordered.partition(middle)
    return float(ordered[middle])


class RollingMap(Struct):
    layers: Array  # by rows from the south, flattened
    west: int = 0  # the first node's place, in nodes from the frame's origin
    south: int = 0

    @classmethod
    def empty(cls) -> "RollingMap":
        return cls(np.full((5, SIDE_NODES * SIDE_NODES), np.nan))

    def centre_on(self, east: float, north: float) -> None:
        """Shift the map to centre on this position, once it is far enough from the middle."""
        right = round(east / CELL_M) - SIDE_NODES // 2 - self.west
        up = round(north / CELL_M) - SIDE_NODES // 2 - self.south
        if max(abs(right), abs(up)) <= RECENTRE_NODES:
            return

        def kept(shift: int) -> slice:
            first = BORDER_NODES + max(-shift, 0)
            return slice(first, max(SIDE_NODES - BORDER_NODES - max(shift, 0), first))

        # In place: the page faults of a new map would make this the slowest tick.
        rows, columns, step = kept(up), kept(right), up * SIDE_NODES + right
        moved = max(SIDE_NODES**2 - abs(step), 0)
        for layer in self.layers:
            layer[max(-step, 0) :][:moved] = layer[max(step, 0) :][:moved]
            square = layer.reshape(SIDE_NODES, SIDE_NODES)
            square[: rows.start] = square[rows.stop :] = np.nan
            square[:, : columns.start] = square[:, columns.stop :] = np.nan
        self.west, self.south = self.west + right, self.south + up

    def nodes(self, positions: Array) -> tuple[Indices, Mask]:
        """Return the nearest nodes of those positions that are on the map, and which those are."""
        column, row = np.rint(positions[:2] / CELL_M).astype(np.int64)
        column, row = column - self.west, row - self.south
        inside = np.minimum(row, column) >= BORDER_NODES
        inside &= np.maximum(row, column) < SIDE_NODES - BORDER_NODES
        return (row * SIDE_NODES + column)[inside], inside

    def positions(self, nodes: Indices, origin: tuple[float, float] = (0.0, 0.0)) -> Array:
        """Return their places, east and north of `origin`."""
        positions = np.empty((2, len(nodes)))
        positions[0], positions[1] = nodes & (SIDE_NODES - 1), nodes >> _SIDE_BITS
        positions *= CELL_M
        positions[0] += CELL_M * self.west - origin[0]
        positions[1] += CELL_M * self.south - origin[1]
        return positions

    def beyond(self, place: complex, direction: complex) -> Mask:
        """Return which nodes lie in the half plane that begins at a place, in this direction."""
        east = (_STEPS_M + (CELL_M * self.west - place.real)) * direction.real
        north = (_STEPS_M + (CELL_M * self.south - place.imag)) * -direction.imag
        return np.asarray(east > north[:, None]).ravel()

    def add_scan(self, cloud: PointCloud, start: Pose3D, end: Pose3D, driven_m: float) -> float:
        """Level a scan and merge it. Return by how much the machine is above these poses."""
        pose = Pose3D(*[(early + late) / 2 for early, late in zip(start, end, strict=True)])
        points, distances = cloud.deskew(start, end), cloud.distances
        nodes, inside = self.nodes(points)
        if len(nodes) < len(inside):
            points, distances = points.compress(inside, axis=1), distances[inside]
        offsets, gradient = self.positions(nodes, pose[:2]), pose.gradient
        # Moved to the node along the slope, or every hillside would come out rough.
        heights = points[2] + gradient @ (offsets - points[:2]) + gradient @ pose[:2]
        plane = self._levelling(nodes, offsets, heights)
        self._clear(cloud, pose, plane, driven_m)
        heights += plane[0] + plane[1:] @ offsets
        self._merge(nodes, heights, distances, driven_m)
        return float(plane[0])

    def assume(self, nodes: Indices, heights: Array) -> None:
        """Give these heights to the nodes that are unknown, until anything is measured there."""
        new = np.isnan(self.layers[TOP, nodes])
        self.layers[:, nodes[new]] = 0.0
        self.layers[TOP, nodes[new]] = self.layers[LOW, nodes[new]] = heights[new]

    def _levelling(self, nodes: Indices, offsets: Array, heights: Array) -> Array:
        """Return the plane to add to a scan so that it meets the map, the only altitude known."""
        known = (self.layers[WEIGHT].take(nodes) > 0).nonzero()[0]
        if len(known) < MIN_OVERLAP_RETURNS:
            return np.zeros(3)
        errors = self.layers[TOP].take(nodes.take(known)) - heights.take(known)
        offsets = offsets.take(known, axis=1)
        middle = np.add.reduce(offsets, axis=1) / len(known)
        plane = fit_plane(offsets, errors, median(errors))
        if plane is None:
            return np.zeros(3)
        slopes = [clamp(TRUST_IN_MAP * s, -MAX_LEVELLING_RAD, MAX_LEVELLING_RAD) for s in plane[1:]]
        return np.array([plane[0] + (plane[1:] - slopes) @ middle, *slopes])

    def _clear(self, cloud: PointCloud, pose: Pose3D, plane: Array, driven_m: float) -> None:
        """Forget what beams now pass through (ray clearing)."""
        top, low, weight, misses, hit_at = self.layers
        known = top == top
        if facing := cloud.facing(pose):  # most of the map is behind the scanner
            known &= self.beyond(*facing)
        nodes = known.nonzero()[0]
        offsets = np.empty((3, len(nodes)), dtype=np.float32)
        offsets[:2], offsets[2] = self.positions(nodes, pose[:2]), top.take(nodes) - pose.up
        levelled = np.array([[*-plane[1:], 1.0], [*-plane[1:] - pose.gradient, 1.0]], np.float32)
        heights, above_wheels = levelled @ offsets
        offsets[2] = heights - (plane.item(0) + SAME_SURFACE_M)
        # A beam must pass well under a top, or it would wear kerbs away. But where the machine
        # has not moved, the beam that made a tall thing's top is the only one that can unmake it.
        tall = (above_wheels > plane.item(0) + TALL_M).nonzero()[0]
        offsets[2, tall[driven_m - hit_at[nodes[tall]] < UNMOVED_M]] += 2 * SAME_SURFACE_M
        if not len(through := nodes[cloud.passes_under(offsets, pose)]):
            return
        misses[through] += 1
        gone = through[misses[through] >= CLEAR_AFTER_SCANS]
        floored = top[gone] - low[gone] > 2 * SAME_SURFACE_M
        top[gone], weight[gone], misses[gone] = low[gone], CLEARED_WEIGHT, 0.0
        self.layers[:, gone[~floored]] = np.nan

    def _merge(self, hits: Indices, heights: Array, distances: Array, driven_m: float) -> None:
        """Replace each node's surfaces by those beyond them, and average in those that agree."""
        if not len(hits):
            return
        # The first return on each node stands for it.
        first = np.full(SIDE_NODES**2, len(hits), dtype=np.int16)
        np.minimum.at(first, hits, np.arange(len(hits), dtype=np.int16))
        groups = first.take(hits).astype(np.intp)
        sizes = np.bincount(groups)
        firsts = (sizes > 0).nonzero()[0]
        highest, lowest = heights.copy(), heights.copy()
        np.maximum.at(highest, groups, heights)
        np.minimum.at(lowest, groups, heights)
        nodes, highest, lowest = hits.take(firsts), highest.take(firsts), lowest.take(firsts)
        mean = np.bincount(groups, heights).take(firsts) / sizes.take(firsts)
        trust = 1 / np.maximum(distances.take(firsts), NEAR_RANGE_M) ** 2
        level = highest - lowest < SAME_SURFACE_M
        highest, lowest = np.where(level, mean, highest), np.where(level, mean, lowest)

        top, low, weight = self.layers[:MISSES].take(nodes, axis=1)
        new = ~(weight > 0)
        higher = new | (highest > top + SAME_SURFACE_M)
        same = ~higher & (highest > top - SAME_SURFACE_M)  # what is lower is a face under the top
        share, met = trust / (weight + trust), higher | same
        lower = new | (lowest < low - SAME_SURFACE_M)
        low += (lowest < low + SAME_SURFACE_M) * share * (lowest - low)
        merged = (
            np.where(higher, highest, top + same * share * (highest - top)),
            np.where(lower, lowest, low),
            np.where(higher, trust, np.minimum(weight + same * trust, MAX_WEIGHT)),
        )
        for layer, values in zip((TOP, LOW, WEIGHT), merged, strict=True):
            self.layers[layer][nodes] = values
        nodes = nodes[met]
        self.layers[MISSES][nodes], self.layers[HIT_AT][nodes] = 0.0, driven_m
