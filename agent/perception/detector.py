"""Turns every fitted scanner's scans into obstacles, with or without a job."""

from cmath import rect
from collections.abc import Callable
from functools import lru_cache, partial
from math import cos, inf, sin
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from agent.estimation.estimate import Estimate
from agent.estimation.odometry_frame import OdometryFrame
from agent.geometry.arrays import Array
from agent.geometry.boxes import (
    Boxes,
    Points,
    outline_of,
    outline_radius_m,
    place_outline,
)
from agent.geometry.trailer_kinematics import Pose
from agent.perception.clustering import find_clusters
from agent.perception.free_space import CHILD_HEIGHT_M, VirtualScan
from agent.perception.ground_segmentation import segment
from agent.perception.obstacle_memory import (
    CONFIRMED,
    EVIDENCE,
    MOVED,
    SEEN_AT,
    TRACK,
    ObstacleMemory,
)
from agent.perception.obstacles import (
    WALKING_M_S,
    Flags,
    Hypotheses,
    SeenObstacles,
    TrackedObstacle,
)
from agent.perception.scanner_health import scan_problem
from agent.perception.tracking import IN_VIEW_S, MOTION_WINDOW_S, Track
from agent.schema.right_of_way import Outline
from drivers.lidar.beams import BeamGeometry, Beams, scan_beams
from drivers.readings import AnyScan, Reading, scanner_channel
from profiles.devices import Scanner
from profiles.schema import Profile

SCAN_TIMEOUT_S = 0.5  # without a scan that is of use
SCANS_PER_TICK = 2  # of one scanner. After a late tick, more would only make the next one late too
OWN_MARGIN_M, TOWED_MARGIN_M = 0.1, 0.2  # round the outline, within which a return is its own
SETTLING_M = 3.0  # in which a new heading swings by degrees, and far things would seem to move
MAX_RANGE_M = 15.0  # of obstacles
MEMORY_RANGE_M = 8.0  # from the outline, within which what is out of view is remembered
SIGHT_MEMORY_S = 0.65  # for which a scan's sight counts, so that a nod of the machine does not

# Where the known peers stood at a time, with margins, in the plane of the machine's pose.
PeerOutlines = Callable[[float], Boxes | None]


class Lane(NamedTuple):
    """The ground that the machine is about to drive onto."""

    pose: Pose  # its own, in the plane of the places
    travel: Array
    places: Points  # [across, travel]


class _OwnMachine(NamedTuple):
    """In the body's frame."""

    boxes: Boxes
    grown: Boxes  # by the margins within which a return is its own
    radius_m: float  # round the rear axle, that holds those


class ScannerState(Struct):
    views: list[VirtualScan] = []  # of its last second of usable scans
    problem: tuple[str, str] | None = None  # of its last scan
    heard_at: float | None = None


class ObstacleDetector(Struct):
    frame: OdometryFrame = field(default_factory=lambda: OdometryFrame(settling_m=SETTLING_M))
    memory: ObstacleMemory = field(default_factory=ObstacleMemory)
    scanners: dict[int, ScannerState] = {}  # by their index in the profile

    def update(
        self,
        now: float,
        readings: tuple[Reading, ...],
        estimate: Estimate,
        pose: Pose,
        peers: PeerOutlines,
        profile: Profile,
    ) -> None:
        """Take in a tick's scans. `pose` is the machine's, in the plane in which `peers` are."""
        if not self.frame.advance(now, readings, estimate):
            self.memory = ObstacleMemory(last_id=self.memory.last_id)
        turn, shift = self._to_plane(pose)
        outline, (here, yaw) = outline_of(profile), self._pose_now()
        own = _own_machine(outline, estimate.hitch)
        for index, scanner in profile.fitted_scanners.items():
            state = self.scanners.setdefault(index, ScannerState())
            scans = [r for r in readings if isinstance(r, AnyScan) and r.scanner == index]
            for scan in scans[-SCANS_PER_TICK:]:
                beams, taken = scan_beams(scan, scanner), scan.time - scan.age
                if beams and now - taken <= SCAN_TIMEOUT_S:
                    boxes = peers(taken)
                    boxes = boxes and boxes.moved(1 / turn, -shift / turn)
                    self._add_scan(beams, taken, state, scanner, own, boxes, profile)
        if self.memory.table.size:
            # It has been driven over these, so they were no obstacle.
            under = own.boxes.moved(rect(1.0, yaw), here).contain(self.memory.points)
            self.memory.forget(under & (self.memory.table[MOVED] == 0))
        self.memory.expire(now, here, outline_radius_m(outline) + MEMORY_RANGE_M)

    def faults(self, now: float, port_problems: dict[str, str], profile: Profile) -> dict[str, str]:
        """Return the faults of fitted scanners that are silent, covered or blinded."""
        faults: dict[str, str] = {}
        for index in profile.fitted_scanners:
            state, name = self.scanners.get(index) or ScannerState(), scanner_channel(index)
            if state.views and now - state.views[-1].time <= SCAN_TIMEOUT_S:
                continue
            heard = state.heard_at is not None and now - state.heard_at <= SCAN_TIMEOUT_S
            silent = "lidar_stale", port_problems.get(name) or "it is silent"
            fault, detail = state.problem if heard and state.problem else silent
            faults.setdefault(fault, f"{name}: {detail}" if profile.scanners else detail)
        return faults

    def sight_m(self, direction: int, profile: Profile, lane: Lane | None = None) -> float:
        """Return how far beyond the end that leads a child would be found.

        That is straight on, and no further than where the `lane` is hidden by dirt on a window.
        An older scan counts for less, by the way that someone may have walked since.
        """
        (tail, nose, _), (here, yaw) = profile.extent, self._pose_now()
        course, end_m = direction * rect(1.0, yaw), nose if direction > 0 else tail
        return max(
            (
                min(
                    ((complex(view.east, view.north) - here) / course).real
                    + view.sight_m[direction < 0]
                    - WALKING_M_S * (state.views[-1].time - view.time)
                    - end_m,
                    self._unshaded_m(view, lane) if lane and view.has_shade else inf,
                )
                for state in self.scanners.values()
                for view in state.views
                if state.views[-1].time - view.time < SIGHT_MEMORY_S
            ),
            default=0.0,
        )

    def obstacles(self, now: float, pose: Pose) -> SeenObstacles:
        """Return the confirmed obstacles, in the plane where the machine has this pose."""
        (turn, shift), memory = self._to_plane(pose), self.memory
        here, real = self._pose_now()[0], memory.table[EVIDENCE] >= CONFIRMED
        table = memory.table.compress(real, axis=1)
        tracks = tuple(
            TrackedObstacle(
                track.id,
                track.centre * turn + shift,
                track.radius_m,
                complex(*track.velocity) * turn,
                track.moved,
                now - track.seen_at <= IN_VIEW_S and not track.coasted,
                track.low,
                track.compact,
                track.unseen_s(now),
                track.new and now - track.seen_at <= IN_VIEW_S,
                _hypotheses(track, now, turn, shift),
                (here - complex(*track.machine_at)) * turn if track.machine_at else 0j,
            )
            for track in memory.tracks
            if track.evidence >= CONFIRMED
        )
        views = [state.views[-1] for state in self.scanners.values() if state.views]
        views = [view for view in views if now - view.time <= SCAN_TIMEOUT_S]
        return SeenObstacles(
            memory.points[real] * turn + shift,
            table[TRACK].astype(np.int64),
            table[MOVED] > 0,
            memory.low[real],
            now - table[SEEN_AT] <= IN_VIEW_S,
            tracks,
            partial(_seen_empty, views, turn, shift),
        )

    def forget_unseen(self, now: float, within_m: float) -> None:
        """Forget what is out of view and this near the rear axle: a person has looked."""
        near = np.abs(self.memory.points - self._pose_now()[0]) <= within_m
        self.memory.forget(near & (now - self.memory.table[SEEN_AT] > IN_VIEW_S))

    def _unshaded_m(self, view: VirtualScan, lane: Lane) -> float:
        turn, shift = self._to_plane(lane.pose)
        shaded = view.is_shaded((lane.places.ravel() - shift) / turn).reshape(lane.places.shape)
        return float(lane.travel[shaded.any(axis=0)].min(initial=inf))

    def _pose_now(self) -> tuple[complex, float]:
        _, east, north, _, yaw = self.frame.poses[-1] if self.frame.poses else (0.0,) * 5
        return complex(east, north), yaw

    def _to_plane(self, pose: Pose) -> tuple[complex, complex]:
        """Return the turn and then the shift from the odometry frame to the plane of this pose."""
        here, yaw = self._pose_now()
        turn = rect(1.0, pose[2] - yaw)
        return turn, complex(*pose[:2]) - here * turn

    def _add_scan(
        self,
        beams: Beams,
        taken: float,
        state: ScannerState,
        scanner: Scanner,
        own: _OwnMachine,
        peers: Boxes | None,
        profile: Profile,
    ) -> None:
        ends, hit = beams.points, beams.hit
        on_machine = hit & (ends[0] * ends[0] + ends[1] * ends[1] < own.radius_m**2)
        if len(near := on_machine.nonzero()[0]):
            on_machine[near] = own.grown.contain(ends[0, near] + 1j * ends[1, near])
        found = segment(beams, ends, hit & ~on_machine, profile.safety.crop_height_m)
        state.heard_at, state.problem = taken, scan_problem(beams, found)
        if state.problem:
            return
        found.standing[found.heights > scanner.headroom_m] = False
        levelling, (east, north, _, yaw) = (
            _levelling(*self.frame.tilt_at(taken)),
            self.frame.pose_at(taken),
        )
        mounted = complex(*(levelling @ beams.geometry.origins[:, 0]).tolist())
        place = complex(east, north) + mounted * rect(1.0, yaw)
        level = levelling.astype(np.float32) @ _single_directions(beams.geometry)
        view = VirtualScan.of_scan(beams, found, on_machine, level, taken, (place, yaw))
        state.views = [*(v for v in state.views if 0 < taken - v.time < MOTION_WINDOW_S), view]

        which, clusters = (found.standing & (beams.ranges < MAX_RANGE_M)).nonzero()[0], None
        if len(which):
            ahead, left = levelling @ ends.take(which, axis=1)
            points = self._placed(ahead + 1j * left, beams.times[which])
            if peers:
                strange = ~peers.contain(points)
                which, points = which[strange], points[strange]
            if len(which):
                clusters = find_clusters(beams, which, points, found.heights[which], view)
        if peers and self.memory.table.size:
            self.memory.forget(peers.contain(self.memory.points))
        if clusters or self.memory.table.size:
            self.memory.add_scan(clusters, state.views)

    def _placed(self, level: Points, times: Array) -> Points:
        """Return in the odometry frame what lay ahead and left of the machine at these times."""
        known, east, north, _, yaw = np.array(self.frame.poses).T
        axle = np.interp(times, known, east + 1j * north)
        return np.asarray(axle + level * np.exp(1j * np.interp(times, known, yaw)))


@lru_cache(maxsize=8)
def _own_machine(outline: Outline, hitch: float) -> _OwnMachine:
    boxes = place_outline(outline, np.zeros(1, complex), np.zeros(1), np.array([hitch]))
    margins = np.array([[TOWED_MARGIN_M if p.towed else OWN_MARGIN_M] for p in outline.parts])
    grown = boxes._replace(
        half_length=boxes.half_length + margins, half_width=boxes.half_width + margins
    )
    return _OwnMachine(boxes, grown, outline_radius_m(outline) + 2 * float(margins.max()))


@lru_cache(maxsize=8)
def _single_directions(geometry: BeamGeometry) -> NDArray[np.float32]:
    """Return them in single precision, which is enough for a bearing and twice as fast."""
    return geometry.directions.astype(np.float32)


def _levelling(roll: float, pitch: float) -> Array:
    """Return the matrix that gives the level part, ahead and left, of vectors of the body."""
    ahead = cos(pitch), sin(pitch) * sin(roll), sin(pitch) * cos(roll)
    return np.array([ahead, (0.0, cos(roll), -sin(roll))])


def _hypotheses(track: Track, now: float, turn: complex, shift: complex) -> Hypotheses | None:
    """Return those of a lost walker in the job's plane. One scan that misses them is no loss."""
    if track.lost is None or now - track.seen_at <= IN_VIEW_S:
        return None
    places, velocities = track.lost.hypotheses(now)
    return Hypotheses(places * turn + shift, velocities * turn)


def _seen_empty(views: list[VirtualScan], turn: complex, shift: complex, places: Points) -> Flags:
    empty = np.zeros(len(places), dtype=bool)
    for view in views:
        empty |= view.is_empty((places - shift) / turn, CHILD_HEIGHT_M)
    return empty
