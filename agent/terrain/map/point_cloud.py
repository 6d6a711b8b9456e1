"""One lidar scan as a point cloud: self-filtered, de-skewed, and traced for free space."""

from functools import lru_cache
from math import cos, pi, radians, sin, tan
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array
from agent.geometry.trailer_kinematics import trailer_pose
from agent.terrain.map.elevation_map import Floats, Indices, Mask
from drivers.lidar.scan import COLUMN, LIFTS, LOWEST, MAX_RANGE_M, RING_STEP, beams
from profiles.devices import Lidar
from profiles.schema import Profile

MAX_MAPPED_RANGE_M = 10.0  # further off, a tenth of a degree of tilt is more than a stone
SELF_FILTER_MARGIN_M = 0.1  # round the machine and its trailer, within which a return is their own
SEEN_THROUGH_M = 0.25  # that a beam must go beyond a point, to show that nothing is there


class Pose3D(NamedTuple):
    """The pose of the ground point under the rear axle, in the frame of the map."""

    east: float
    north: float
    up: float
    yaw: float
    roll: float
    pitch: float

    @property
    def rotation(self) -> Array:
        return rotation_matrix(self.roll, self.pitch, self.yaw)

    @property
    def gradient(self) -> Array:
        """The slopes, east and north, of the plane of the wheels."""
        east, north, up = self.rotation[:, 2].tolist()
        return np.array([-east / max(up, 0.1), -north / max(up, 0.1)])

    def to_map(self, points: Array) -> Array:
        """Transform points, 3 by any number, from the body's frame to the map's."""
        return np.asarray(self.rotation @ points + np.array(self[:3])[:, None])


@lru_cache(maxsize=16)
def rotation_matrix(roll: float, pitch: float, yaw: float) -> Array:
    """Return the rotation from the body's axes. It is shared, and must not be changed."""
    cr, sr, cp, sp, cy, sy = cos(roll), sin(roll), cos(pitch), sin(pitch), cos(yaw), sin(yaw)
    return np.array(
        [
            [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
            [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )


@lru_cache(maxsize=8)
def _mounted_beams(lidar: Lidar, first_azimuth: float, columns: int) -> tuple[Array, Array, Array]:
    """Return the beams' origins and directions in the body's frame, and how late each fires."""
    mount = rotation_matrix(*map(radians, lidar.mounting_deg))
    origins = np.array(lidar.position_m)[:, None] + mount[:, 2:] * np.repeat(LIFTS, columns)
    lateness = np.tile(1 - np.arange(columns) / columns, len(LIFTS))  # it sweeps from left to right
    return origins, mount @ beams(first_azimuth, columns).reshape(3, -1), lateness


class PointCloud:
    """A scan in the body's frame. `points` are the returns that are of use to a map."""

    def __init__(
        self, ranges: Array, first_azimuth: float, lidar: Lidar, profile: Profile, hitch: float
    ) -> None:
        self.ranges, self._first_azimuth = ranges, first_azimuth
        self._mount = rotation_matrix(*map(radians, lidar.mounting_deg))
        self._position = np.array(lidar.position_m)
        origins, directions, lateness = _mounted_beams(lidar, first_azimuth, ranges.shape[1])
        flat = ranges.ravel()
        points = origins + directions * flat
        foreign = (flat > 0) & ~on_machine(points, profile, hitch)
        self.share_returned = int(np.count_nonzero(foreign)) / len(flat)
        in_range = (flat <= MAX_MAPPED_RANGE_M) & (points[2] <= lidar.headroom_m)
        kept = self._beams = (foreign & in_range).nonzero()[0]
        self.points, self.distances = points.take(kept, axis=1), flat.take(kept)
        self._lateness = lateness.take(kept)

    @property
    def rings(self) -> Indices:
        return np.asarray(self._beams // self.ranges.shape[1])

    def keep(self, kept: Mask) -> None:
        """Leave all but these points out of the map. Their beams still clear what they pass."""
        self.points, self.distances = self.points.compress(kept, axis=1), self.distances[kept]
        self._beams, self._lateness = self._beams[kept], self._lateness[kept]

    def deskew(self, start: Pose3D, end: Pose3D) -> Array:
        """Return the points in the map's frame, each from the pose at which it was measured."""
        early = start.to_map(self.points)
        if start == end:
            return early
        return np.asarray(early + self._lateness * (end.to_map(self.points) - early))

    def beam_coordinates(self, offsets: Floats, pose: Pose3D) -> tuple[Floats, Floats, Floats]:
        """Return the fractional ring and column, and the range, of points of the map.

        They are given as offsets from the pose, so single precision is enough.
        """
        # Turned so that the scan's right edge is at an azimuth of -pi.
        edge = rotation_matrix(0.0, 0.0, self._first_azimuth - COLUMN / 2 + pi)
        axes = self._mount @ edge
        seen = (pose.rotation @ axes).T.astype(offsets.dtype) @ offsets
        seen -= (self._position @ axes).astype(offsets.dtype)[:, None]
        x, y, z = seen
        level = x * x + y * y
        ring = (np.arctan2(z, np.sqrt(level)) - LOWEST) / RING_STEP
        return ring, (np.arctan2(y, x) + pi) / COLUMN, np.sqrt(level + z * z)

    def facing(self, pose: Pose3D) -> tuple[complex, complex] | None:
        """Return a half plane that holds the whole scan, as a place and a direction; or None."""
        width, rotation = COLUMN * self.ranges.shape[1], pose.rotation
        if width >= pi:
            return None
        ahead, left, up = (complex(*each) for each in (rotation @ self._mount)[:2].T.tolist())
        middle, lift = self._first_azimuth + width / 2, tan(LOWEST) * up
        direction = ahead * cos(middle) + left * sin(middle)
        for edge in (middle - width / 2, middle, middle + width / 2):
            ray = ahead * cos(edge) + left * sin(edge)
            if (ray * direction.conjugate()).real <= abs((lift * direction.conjugate()).real):
                return None
        east, north, _ = (rotation @ self._position).tolist()
        return complex(pose.east + east, pose.north + north), direction

    def passes_under(self, offsets: Floats, pose: Pose3D) -> Mask:
        """Return whether the next beam below each point and its neighbours went well beyond it."""
        rings, columns = self.ranges.shape
        ring, column, distance = self.beam_coordinates(offsets, pose)
        # Empty columns on either side: no beam is known to pass there, nor outside the scan.
        padded = np.zeros((rings, columns + 5), dtype=np.float32)
        padded[:, 2:-3] = self.ranges
        flat = padded.ravel()
        pairs = np.minimum(flat[:-1], flat[1:])
        nearest = np.minimum(np.minimum(pairs[:-3], pairs[2:-1]), flat[4:])  # of five in a row
        beam = np.minimum(ring, rings - 1).astype(np.int32) * (columns + 5)
        beam += np.minimum(column, columns).astype(np.int32)
        reached = nearest.take(beam, mode="clip")
        free: Mask = (ring >= 0) & (reached > distance + SEEN_THROUGH_M)
        return free & (distance < MAX_RANGE_M / 2)


def on_machine(points: Array, profile: Profile, hitch: float) -> Mask:
    """Return which points of the body frame are over the machine's or its trailer's outline."""

    def within(ahead: Array, left: Array, tail: float, nose: float, half_width: float) -> Mask:
        along = (ahead > -tail - SELF_FILTER_MARGIN_M) & (ahead < nose + SELF_FILTER_MARGIN_M)
        return along & (np.abs(left) < half_width + SELF_FILTER_MARGIN_M)

    own = within(points[0], points[1], *profile.body.outline)
    if trailer := profile.trailer:
        x, y, yaw = trailer_pose((0.0, 0.0, 0.0), hitch, trailer)
        ahead, left, _ = rotation_matrix(0, 0, -yaw) @ (points - np.array([[x], [y], [0]]))
        own |= within(ahead, left, trailer.tail_m, trailer.length_m, trailer.width_m / 2)
    return own
