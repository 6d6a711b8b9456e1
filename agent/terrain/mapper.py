"""Places the lidar's scans on a rolling map, with or without a job.

The map has a frame of its own, which follows the estimate while that runs smoothly and goes by dead
reckoning while it does not. So what was seen stays where it is beside the machine when the heading
is found, the position jumps, or a job brings another plane.
"""

from math import cos, hypot, sin

import numpy as np
from msgspec import Struct

from agent.estimation.estimate import Estimate
from agent.geometry.angles import wrap
from agent.terrain.ground import Ground
from agent.terrain.rolling import RollingMap
from agent.terrain.sighted import Frame, Pose, Sighted, rectangle
from agent.terrain.sighting import Sighting, Stand
from drivers.lidar.scan import unpack_ranges
from drivers.readings import Inertial, Reading, Scan
from profiles.devices import Lidar
from profiles.schema import Profile

STALE_AFTER = 0.5  # s; at its slowest it turns in 0.2 s
MEMORY = 0.8  # s of poses and tilts
JUMP, TWIST = 0.08, 0.015  # m and rad in a tick, between the estimate and dead reckoning
LEAST_RETURNED = 0.15  # of the beams; with fewer it is covered
START_MARGIN = 1.0  # m beside and behind the machine, in a blind start
START_TOLERANCE = 0.15  # m between the plane of the wheels and the nearest ring


class Mapper(Struct):
    known: RollingMap | None = None
    track: list[tuple[float, float, float, float, float]] = []  # time, east, north, up, yaw
    tilts: list[tuple[float, float, float]] = []  # time, roll, pitch
    pose: Pose | None = None  # the last estimate, if it had a heading
    speed: float = 0.0
    driven: float = 0.0  # since the map was begun
    scanned_at: float | None = None
    covered: bool = False
    assumed: bool = False  # the blind start is used up

    def update(
        self,
        now: float,
        readings: tuple[Reading, ...],
        estimate: Estimate,
        profile: Profile,
        starting_blind: bool,
    ) -> None:
        if profile.lidar is None:
            return
        tilts = [(r.time, *r.tilt) for r in readings if isinstance(r, Inertial) and r.tilt]
        self.tilts = [each for each in self.tilts + tilts if now - each[0] < MEMORY]
        self._move(now, estimate)
        # After a late tick, older scans would only make the next one late too.
        for scan in [reading for reading in readings if isinstance(reading, Scan)][-2:]:
            ranges, taken = unpack_ranges(scan), scan.time - scan.age
            if ranges is None or now - taken > STALE_AFTER:
                continue
            seen = Sighting(ranges, scan.first_azimuth, profile.lidar, profile, estimate.hitch)
            self.covered = seen.share_returned < LEAST_RETURNED
            self.scanned_at = taken
            self._add(seen, taken, scan.sweep, profile.lidar)
            if starting_blind:
                self._start_blind(seen, self._stand(taken), profile, profile.lidar)

    def trouble(self, now: float) -> str:
        """Why the map cannot be trusted, if it cannot."""
        if self.scanned_at is None or now - self.scanned_at > STALE_AFTER:
            return "it is silent"
        return "hardly any of its beams come back from the ground" if self.covered else ""

    def ground(self, pose: Pose, profile: Profile, raster: Ground | None) -> Ground:
        """In the plane in which the machine has this pose."""
        stand = self._stand(self.track[-1][0]) if self.track else Stand(0, 0, 0, 0, 0, 0)
        return Sighted(self.known or RollingMap.empty(), stand, pose, profile.body, raster)

    def _move(self, now: float, estimate: Estimate) -> None:
        then, east, north, up, yaw = self.track[-1] if self.track else (now, 0.0, 0.0, 0.0, 0.0)
        if now - then > MEMORY and max(abs(self.speed), abs(estimate.speed)) > 0.02:
            self.known = None  # there is no telling where it went
        run = (self.speed + estimate.speed) / 2 * (now - then)
        pitch = self._tilt((then + now) / 2)[1]
        turn = estimate.yaw_rate * (now - then) if run else 0.0
        level, course = run * cos(pitch), yaw + turn / 2
        moved = (east + level * cos(course), north + level * sin(course), yaw + turn)
        pose = (estimate.east, estimate.north, estimate.yaw) if estimate.oriented else None
        if pose and self.pose:
            x, y = Frame.between(self.pose, (east, north, yaw)).carry(*np.array(pose[:2]))
            turned = wrap(pose[2] - self.pose[2])
            if hypot(x - moved[0], y - moved[1]) < JUMP and abs(turned - turn) < TWIST:
                moved = (float(x), float(y), yaw + turned)
        self.track = [each for each in self.track if now - each[0] < MEMORY]
        self.track.append((now, moved[0], moved[1], up - run * sin(pitch), moved[2]))
        self.pose, self.speed, self.driven = pose, estimate.speed, self.driven + abs(run)

    def _tilt(self, time: float) -> tuple[float, float]:
        if not self.tilts:
            return 0.0, 0.0
        times, roll, pitch = np.array(self.tilts).T
        return float(np.interp(time, times, roll)), float(np.interp(time, times, pitch))

    def _stand(self, time: float) -> Stand:
        times, *columns = np.array(self.track).T
        east, north, up, yaw = (float(np.interp(time, times, column)) for column in columns)
        return Stand(east, north, up, yaw, *self._tilt(time))

    def _add(self, seen: Sighting, taken: float, sweep: float, lidar: Lidar) -> None:
        began, ended = self._stand(taken - sweep / 2), self._stand(taken + sweep / 2)
        if self.known is None:
            self.known, self.driven = RollingMap.empty(), 0.0
        self.known.centre_on(*ended.place(np.array(lidar.position_m)[:, None])[:2, 0].tolist())
        rise = self.known.add(seen, began, ended, self.driven)
        self.track = [(time, x, y, up + rise, yaw) for time, x, y, up, yaw in self.track]

    def _start_blind(self, seen: Sighting, stand: Stand, profile: Profile, lidar: Lidar) -> None:
        """Takes the ground inside the nearest ring as level with the wheels, if that ring is."""
        tail, nose, half_width = profile.extent
        length = lidar.blind_start_m
        if self.assumed or self.known is None or not length or self.driven > nose + length:
            return
        ahead, left, up = seen.points[:, seen.rings == 0]
        in_the_way = (ahead > nose) & (np.abs(left) < half_width)
        if in_the_way.sum() < 10 or np.abs(up[in_the_way]).max() > START_TOLERANCE:
            return
        nodes, heights = rectangle(
            self.known, stand, tail + START_MARGIN, nose + length, half_width + START_MARGIN
        )
        ring, _, _ = seen.bearings(np.vstack([self.known.places(nodes), heights]), stand)
        blind = ring < -0.7  # the rest is bridged to the ring, which leaves no seam
        self.known.assume(nodes[blind], heights[blind])
        self.assumed = True
