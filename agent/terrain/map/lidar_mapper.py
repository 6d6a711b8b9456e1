"""Places the lidar's scans on a rolling map in the odometry frame, with or without a job."""

from cmath import phase, rect
from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np

from agent.estimation.estimate import Estimate
from agent.estimation.odometry_frame import OdometryFrame
from agent.geometry.boxes import Boxes
from agent.terrain.map.elevation_map import HeightMap
from agent.terrain.map.fused_map import FusedMap, Pose, nodes_in_rectangle
from agent.terrain.map.point_cloud import MAX_MAPPED_RANGE_M, PointCloud, Pose3D
from agent.terrain.map.rolling_map import TALL_M, TOP, RollingMap
from drivers.lidar.scan import unpack_ranges
from drivers.readings import Reading, Scan
from profiles.devices import Lidar
from profiles.schema import Profile

SCAN_TIMEOUT_S = 0.5  # at its slowest it turns in 0.2 s
UNUSED_GAP_S = 0.25  # at least, between the scans that are added to a map that no job is using
MIN_RETURNED_SHARE = 0.15  # of the beams; with fewer it is covered
START_MARGIN_M = 1.0  # beside and behind the machine, in a blind start
START_TOLERANCE_M = 0.15  # between the plane of the wheels and the nearest ring
MIN_START_RETURNS = 10  # of that ring, ahead of the machine
BLIND_RING = -0.7  # between here and ring 0 the ground is bridged, which leaves no seam
FORWARD_M_S = 0.1  # above it, the ground far behind is of no interest
SURVEYED_BEHIND_M = 2.5  # the tail
PEER_RIM_M = 0.1  # of a peer's box, which is margin: what was mapped there may be real


class NotGround(NamedTuple):
    """Boxes [box, 1] whose returns are not mapped, in the plane where the machine has `pose`."""

    pose: Pose
    peers: Callable[[float], Boxes | None]  # as they stood at a time
    moved: Boxes | None


class LidarMapper(OdometryFrame):
    """The rolling map, and the machine's recent poses in its odometry frame."""

    rolling_map: RollingMap | None = None
    scanned_at: float | None = None
    covered: bool = False
    blind_start_used: bool = False
    held: bool = False  # at this tick, the map and the poses that it is seen from stay as they were
    seen_from: tuple[Pose3D, Pose] | None = None  # on the map, and in the job's plane
    going_forward: bool = False  # then
    mapped_at: float | None = None  # of the last scan that was added

    def update(
        self,
        now: float,
        readings: tuple[Reading, ...],
        estimate: Estimate,
        profile: Profile,
        starting_blind: bool,
        not_ground: NotGround | None = None,
        hold: bool = False,
        unused: bool = False,
    ) -> None:
        """Advance the machine's pose on the map, and add this tick's scans unless told to hold.

        A map that is `unused` by the present job takes only enough scans for the next to start on.
        """
        if (index := profile.mapping_scanner) is None:
            return
        lidar = profile.all_scanners[index]
        if not self.advance(now, readings, estimate):
            self.rolling_map = None
        self.held = hold and not self.held and self.seen_from is not None
        if self.held:
            return
        # After a late tick, older scans would only make the next one late too.
        for scan in [r for r in readings if isinstance(r, Scan) and r.scanner == index][-2:]:
            ranges, taken = unpack_ranges(scan), scan.time - scan.age
            if ranges is None or now - taken > SCAN_TIMEOUT_S:
                continue
            self.scanned_at = taken
            if unused and self.mapped_at is not None and 0 < taken - self.mapped_at < UNUSED_GAP_S:
                continue
            cloud = PointCloud(ranges, scan.first_azimuth, lidar, profile, estimate.hitch)
            self.covered = cloud.share_returned < MIN_RETURNED_SHARE
            self.mapped_at = taken
            if not_ground:
                self._leave_out(not_ground, cloud, taken, scan.sweep)
            self._add_scan(cloud, taken, scan.sweep, lidar)
            if starting_blind:
                self._start_blind(cloud, taken, lidar, profile)

    def lidar_problem(self, now: float) -> str:
        """Return why the map cannot be trusted, or an empty string."""
        if self.scanned_at is None or now - self.scanned_at > SCAN_TIMEOUT_S:
            return "it is silent"
        return "hardly any of its beams come back from the ground" if self.covered else ""

    def height_map(self, pose: Pose, profile: Profile, raster: HeightMap | None) -> HeightMap:
        """Return the map, fused with any raster, in the plane where the machine has this pose."""
        body_pose = self._pose_at(self.poses[-1][0]) if self.poses else Pose3D(0, 0, 0, 0, 0, 0)
        if not (self.held and self.seen_from):
            self.seen_from, self.going_forward = (
                (Pose3D(*map(float, body_pose)), pose),
                self.speed > FORWARD_M_S,
            )
        behind_m = profile.extent[0] + SURVEYED_BEHIND_M if self.going_forward else inf
        rolling_map = self.rolling_map or RollingMap.empty()
        return FusedMap(rolling_map, *self.seen_from, profile.body, raster, behind_m)

    def _pose_at(self, time: float) -> Pose3D:
        return Pose3D(*self.pose_at(time), *self.tilt_at(time))

    def _leave_out(self, found: NotGround, cloud: PointCloud, taken: float, sweep: float) -> None:
        """Drop the returns from peers and from what has moved, and unmap the peers."""
        peers = found.peers(taken)
        if not (peers or found.moved):
            return
        _, east, north, _, yaw = self.poses[-1]
        turn = rect(1.0, yaw - found.pose[2])
        shift = complex(east, north) - complex(*found.pose[:2]) * turn
        x, y, _ = cloud.deskew(self._pose_at(taken - sweep / 2), self._pose_at(taken + sweep / 2))
        places, kept = (x + 1j * y - shift) / turn, np.ones(len(x), dtype=bool)
        for boxes in filter(None, (peers, found.moved)):
            kept &= ~boxes.contain(places)
        cloud.keep(kept)
        if peers and self.rolling_map:
            _unmap(self.rolling_map, peers.moved(turn, shift), self._pose_at(taken))

    def _add_scan(self, cloud: PointCloud, taken: float, sweep: float, lidar: Lidar) -> None:
        start, end = self._pose_at(taken - sweep / 2), self._pose_at(taken + sweep / 2)
        if self.rolling_map is None:
            self.rolling_map, self.driven_m = RollingMap.empty(), 0.0
        self.rolling_map.centre_on(*end.to_map(np.array(lidar.position_m)[:, None])[:2, 0].tolist())
        rise = self.rolling_map.add_scan(cloud, start, end, self.driven_m)
        self.poses = [(time, x, y, up + rise, yaw) for time, x, y, up, yaw in self.poses]

    def _start_blind(self, cloud: PointCloud, taken: float, lidar: Lidar, profile: Profile) -> None:
        """Take the ground inside the nearest ring as level with the wheels, if that ring is."""
        tail, nose, half_width = profile.extent
        length, grid, body_pose = lidar.blind_start_m, self.rolling_map, self._pose_at(taken)
        if self.blind_start_used or grid is None or not length or self.driven_m > nose + length:
            return
        ahead, left, up = cloud.points[:, cloud.rings == 0]
        in_the_way = (ahead > nose) & (np.abs(left) < half_width)
        if in_the_way.sum() < MIN_START_RETURNS or np.abs(up[in_the_way]).max() > START_TOLERANCE_M:
            return
        bounds = tail + START_MARGIN_M, nose + length, half_width + START_MARGIN_M
        nodes, heights = nodes_in_rectangle(grid, body_pose, *bounds)
        offsets = np.vstack([grid.positions(nodes, body_pose[:2]), heights - body_pose.up])
        ring, _, _ = cloud.beam_coordinates(offsets, body_pose)
        blind = ring < BLIND_RING
        grid.assume(nodes[blind], heights[blind])
        self.blind_start_used = True


def _unmap(grid: RollingMap, peers: Boxes, body: Pose3D) -> None:
    """Make unknown what stands up inside these boxes: it was mapped before its place was known."""
    for centre, axis, length, width in zip(*(each.ravel().tolist() for each in peers), strict=True):
        if abs(centre - complex(body.east, body.north)) - length > 2 * MAX_MAPPED_RANGE_M:
            continue
        pose, half = Pose3D(centre.real, centre.imag, 0, phase(axis), 0, 0), length - PEER_RIM_M
        half, width = min(half, MAX_MAPPED_RANGE_M), min(width - PEER_RIM_M, MAX_MAPPED_RANGE_M)
        nodes, _ = nodes_in_rectangle(grid, pose, half, half, width)
        plane = body.up + body.gradient @ grid.positions(nodes, body[:2])
        grid.layers[:, nodes[grid.layers[TOP, nodes] > plane + TALL_M]] = np.nan
