"""The sweep axis, how a team lines up on it, and the reference of the virtual leader's MPC."""

from bisect import bisect_right
from cmath import phase, rect
from collections import deque
from collections.abc import Iterator
from itertools import accumulate, pairwise, permutations
from math import dist, radians
from typing import NamedTuple

import numpy as np

from agent.geometry.arrays import Array, wrap
from agent.geometry.fence import clear_of, transform_shapes
from agent.geometry.polyline import SAME_POINT_M, Polyline, Vertices
from agent.planning.horizon.arcs import arcs_of, pose_of
from agent.planning.horizon.leader_limits import leader_limits, team_outline
from agent.schema import solver
from agent.schema.jobs import SweepJob
from agent.schema.solver import (
    FAR_M,
    ArcTrack,
    Manoeuvre,
    MemberPart,
    ObstacleBox,
    Rectangle,
    TrackingRequest,
)
from agent.schema.sweep import Sweep
from agent.schema.sweep_messages import VirtualLeaderState
from agent.schema.vehicles import Pose, SweepSlot, VehicleSpec

MAX_JOIN_GAP_M = 0.5  # between one stage's end and the next one's start
MAX_JOIN_RAD, MAX_RAISED_JOIN_RAD = radians(30), radians(100)
EXTENSION_M = 1e4
COURSE_SPAN_M = 1.5  # either way, over which its course is taken

LEADER_STEP_M, MIN_LEADER_STEP_S, SPEED_SHARE = 1.6, 0.5, 0.7  # of the reference
COMMITTED_M = 3.0  # ahead of the leader, within which its track no longer changes
OVERRUN_M = 0.5  # that the last blade goes beyond the axis's end
END_GAP_M, NOSE_DEPTH_M = 0.5, 0.3  # left before the area's end, and the strip that is tested
MAX_SHORTFALL_M, END_STEP_M = 6.0, 0.25  # of the search for where the area ends
SEARCH_BEHIND_M, SEARCH_AHEAD_M, LEADER_WINDOW_M = 60.0, 15.0, 8.0  # about where it belongs
# A member is lined up within these; further off if it has a run-in, or has been brought.
ALIGNED_M, RUN_IN_SLOPE, MAX_RUN_IN_ERROR_M, BROUGHT_M = 0.5, 0.15, 2.0, 3.0
ALIGNED_RAD, BROUGHT_EXTRA_RAD, MISSED_START_M = 0.35, 0.4, 0.3
LANE_GAP_M, TRACK_BEHIND_M, MIN_CHORD_M = 0.5, 2.0, 0.5
_RUN_INS_M = np.array([-2.0, -0.3])  # of the leader's blade from where it is to sweep
_FURTHER_M = np.arange(2.0, 60.0, 2.0)
_LATE_ENTRIES_M = np.arange(0.2, 12.0, 0.5)  # past the start, if there is no room before it
MAX_RUN_IN_M = 30.0  # behind its entry, at which a team may line up

Slots = tuple[SweepSlot, ...]


class SweepAxis:
    """The joined axes of the job's stages `first` to `last`, measured from the first's start.

    They are swept in one go. Beyond its ends the axis goes straight on.
    """

    def __init__(
        self, first: int, stages: list[Sweep], slots: list[Slots], tapers_from: Slots = ()
    ) -> None:
        """`slots` are those of each stage. If the first tapers, it begins in `tapers_from`."""
        self.first, self.last, self.stages = first, first + len(stages) - 1, stages
        line = Polyline(np.array([complex(*point) for stage in stages for point in stage.axis]))
        counts = [0, *accumulate(len(stage.axis) for stage in stages)]
        self.starts: list[float] = line.distances[counts[:-1]].tolist()
        self.ends: list[float] = line.distances[np.array(counts[1:]) - 1].tolist()
        self.length, self.line = line.length, line.extended(EXTENSION_M)
        self.slots, self._knots = slots[0], np.array([0.0, *self.ends])
        layouts = tapers_from or slots[0], *slots
        self._lefts = np.array([[slot.left_m for slot in each] for each in layouts]).T
        self.tapers = bool(np.ptp(self._lefts, axis=1).any())

    def left_m(self, member: int, distance: float) -> float:
        """Return how far to the left of the axis a member's blade belongs at this distance."""
        if not self.tapers:
            return self.slots[member].left_m
        return float(np.interp(distance, self._knots, self._lefts[member]))

    def blade_lefts(self, members: tuple[int, ...], distances: Array) -> Array:
        """Return `left_m` as [member, distance]."""
        return np.array([np.interp(distances, self._knots, self._lefts[i]) for i in members])

    def axle_lefts(
        self, member: int, distances: Array, blade_ahead_m: float
    ) -> tuple[Array, Array]:
        """Return a rear axle's offsets and their slopes, as its blade passes these distances.

        The axle trails the blade, so it follows each change of slope with a lag of that length.
        """
        lefts, lag_m = self._lefts[member], max(blade_ahead_m, MIN_CHORD_M)
        slopes = np.diff(lefts) / np.maximum(np.diff(self._knots), SAME_POINT_M)
        past = np.maximum(distances[:, None] - self._knots, 0.0)
        slope = (1 - np.exp(-past / lag_m)) @ np.diff(slopes, prepend=0.0, append=0.0)
        return np.interp(distances, self._knots, lefts) - blade_ahead_m * slope, slope

    def sample(self, distances: Array) -> tuple[Vertices, Array]:
        """Return the points at these distances, and courses that are smoothed over corners."""
        around = distances + np.array([[-COURSE_SPAN_M], [0.0], [COURSE_SPAN_M]])
        before, points, after = self.line.interpolate(around)
        return points, np.angle(after - before)

    def stage_at(self, distance: float) -> int:
        return self.first + max(bisect_right(self.starts, distance) - 1, 0)

    def start_of(self, stage: int) -> float:
        return self.starts[stage - self.first]

    def lowered_stretches(self, low: float, high: float) -> Iterator[tuple[int, float, float]]:
        """Yield what is to be swept between these distances: a stage, and a span along it."""
        for stage in range(self.stage_at(low), self.stage_at(high) + 1):
            start, end = self.start_of(stage), self.ends[stage - self.first]
            if self.stages[stage - self.first].lowered and min(high, end) > max(low, start):
                yield stage, max(low, start) - start, min(high, end) - start


_cache: deque[tuple[SweepJob, dict[int, SweepAxis]]] = deque(maxlen=20)


def axis_of(job: SweepJob, stage: int) -> SweepAxis | None:
    """Return the axis that a stage is part of, or None for a Move.

    Cached by identity: hashing a long job would cost a tick too much.
    """
    axes = next((axes for known, axes in _cache if known is job), None)
    if axes is None:
        axes = {}
        _cache.appendleft((job, axes))
    if stage not in axes and stage < len(job.stages) and isinstance(job.stages[stage], Sweep):
        first = last = stage
        while first > 0 and _joined(job, first - 1):
            first -= 1
        while last + 1 < len(job.stages) and _joined(job, last):
            last += 1
        sweeps = [each for each in job.stages[first : last + 1] if isinstance(each, Sweep)]
        slots = [job.slots(each) for each in range(first, last + 1)]
        before = job.slots(first - 1) if sweeps[0].tapers is True else ()
        axes |= dict.fromkeys(range(first, last + 1), SweepAxis(first, sweeps, slots, before))
    return axes.get(stage)


def _joined(job: SweepJob, stage: int) -> bool:
    one, following = job.stages[stage : stage + 2]
    if not (isinstance(one, Sweep) and isinstance(following, Sweep)):
        return False
    turn = abs(wrap(_course(following.axis) - _course(one.axis[::-1]) + np.pi))
    return (
        (job.slots(stage) == job.slots(stage + 1) or following.tapers is True)
        and dist(one.axis[-1], following.axis[0]) < MAX_JOIN_GAP_M
        and turn < (MAX_JOIN_RAD if one.lowered or following.lowered else MAX_RAISED_JOIN_RAD)
    )


def _course(points: tuple[tuple[float, float], ...]) -> float:
    steps = (complex(*after) - complex(*before) for before, after in pairwise(points))
    return phase(next((step for step in steps if abs(step) > SAME_POINT_M), 0j))


class Lineup(NamedTuple):
    """The members at work in one stage, with their machines and slots."""

    members: tuple[int, ...]
    specs: list[VehicleSpec]
    slots: list[SweepSlot]

    @classmethod
    def of(cls, job: SweepJob, leader: VirtualLeaderState) -> "Lineup":
        """Return the members, in the slots that they have where the leader is to go on from."""
        members, slots = leader.members, job.slots(leader.stage)
        lineup = cls(members, [job.members[i].build for i in members], [slots[i] for i in members])
        axis = axis_of(job, leader.stage)
        return lineup.at(axis, leader.resume_m) if axis else lineup

    def at(self, axis: SweepAxis, distance: float) -> "Lineup":
        """Return it with the slots that it has when the leader's blade is at this distance."""
        if not axis.tapers:
            return self
        placed = zip(self.members, self.slots, self.lags, strict=True)
        slots = [SweepSlot(s.behind_m, axis.left_m(i, distance - lag)) for i, s, lag in placed]
        return self._replace(slots=slots)

    @property
    def blade(self) -> float:
        """How far the virtual leader's blade is ahead of it."""
        return float(np.mean([spec.blade_ahead_m for spec in self.specs]))

    @property
    def lags(self) -> list[float]:
        """How far each blade is behind the leader's."""
        pairs = zip(self.specs, self.slots, strict=True)
        return [slot.behind_m + self.blade - spec.blade_ahead_m for spec, slot in pairs]


def sweeping_manoeuvre(
    axis: SweepAxis, lineup: Lineup, poses: list[Pose], resume_m: float, brought: bool
) -> Manoeuvre | None:
    """Return the sweep from where the team stands, or None if it is not lined up.

    Less will do if a manoeuvre has `brought` it there.
    """
    parts = []
    for member, spec, slot, pose in zip(*lineup, poses, strict=True):
        belongs = resume_m - slot.behind_m - lineup.blade
        low, high = belongs - SEARCH_BEHIND_M, belongs + SEARCH_AHEAD_M
        along, left = axis.line.project(complex(*pose[:2]), low, high)
        turned = abs(wrap(pose[2] - axis.sample(np.array([along]))[1][0]))
        run_in = max(-along - spec.blade_ahead_m, 0.0)
        limit = BROUGHT_M if brought else min(ALIGNED_M + RUN_IN_SLOPE * run_in, MAX_RUN_IN_ERROR_M)
        off_m = abs(left - axis.left_m(member, along + spec.blade_ahead_m))
        if off_m > limit or turned > ALIGNED_RAD + BROUGHT_EXTRA_RAD * brought:
            return None
        missed = along + spec.blade_ahead_m > MISSED_START_M and resume_m <= 0
        if not low < along < high or (missed and not brought):
            return None
        parts.append(MemberPart(member, along, FAR_M, slot.behind_m, slot.left_m))
    for (one, own), (other, theirs) in permutations(zip(parts, lineup.specs, strict=True), 2):
        width = own.half_width_m + theirs.half_width_m + LANE_GAP_M
        shared = abs(one.left_m - other.left_m) < width
        if shared and one.behind_m < other.behind_m and one.from_m < other.from_m:
            return None
    first = min(part.from_m for part in parts) - TRACK_BEHIND_M
    points, _ = axis.sample(np.array([first, first + lineup.blade + 0.1]))
    start = pose_of(points[0], float(np.angle(points[1] - points[0])))
    return Manoeuvre(1, ArcTrack(start, first), tuple(parts))


def entry_poses(
    axis: SweepAxis, lineup: Lineup, resume_m: float, onward: bool
) -> list[tuple[float, Pose]]:
    """Return where the team may line up, best first: its leader's blade on the axis, and its pose.

    `onward` leaves out where it is, because it is stuck there.
    """
    nearest = (
        np.zeros(1) if resume_m > 0 else np.append(_RUN_INS_M, _LATE_ENTRIES_M) + min(lineup.lags)
    )
    ahead = _FURTHER_M if onward else np.append(nearest, _FURTHER_M[nearest[-1] < _FURTHER_M])
    blades = resume_m + ahead[resume_m + ahead < axis.length + max(lineup.lags)]
    heads, _ = axis.sample(blades - lineup.blade)
    tails, _ = axis.sample(blades - lineup.blade - max(*lineup.lags, MIN_CHORD_M))
    poses = map(pose_of, heads, np.angle(heads - tails))
    return list(zip(blades.tolist(), poses, strict=True))


def end_distance(job: SweepJob, axis: SweepAxis, lineup: Lineup) -> float:
    """Return the leader's blade's last distance: where all blades are done, or the area ends."""
    done = axis.length + max(lineup.lags) + OVERRUN_M
    blades = np.arange(done, axis.length - MAX_SHORTFALL_M, -END_STEP_M)[::-1]
    clear = np.ones(len(blades), dtype=bool)
    for spec, slot in zip(lineup.specs, lineup.at(axis, done).slots, strict=True):
        points, courses = axis.sample(blades - lineup.blade - slot.behind_m)
        nose, side = spec.nose_m + END_GAP_M, spec.half_width_m
        back = nose - NOSE_DEPTH_M
        strip = np.array([[[back, -side], [nose, -side], [nose, side], [back, side]]])
        poses = np.column_stack([points.real, points.imag, courses])
        strips = transform_shapes(strip + np.array([0.0, slot.left_m]), poses)
        clear &= clear_of(job.area, strips, 0.0)
    return float(blades[-1] if clear.all() or not clear[0] else blades[clear.argmin() - 1])


def leader_request(
    name: str,
    axis: SweepAxis,
    lineup: Lineup,
    leader: VirtualLeaderState,
    end_m: float,
    speed: float,
    boxes: list[ObstacleBox],
) -> TrackingRequest:
    """Return the MPC request that puts the middle of the blades on the axis, to cover corners."""
    track = leader.runs[0].track
    arcs = arcs_of(track)
    first = min(leader.at_m + COMMITTED_M + speed / 2, arcs.end)
    point, course, _ = arcs.at(first)
    blade, near = point + rect(lineup.blade, course), leader.planned_m - (arcs.end - first)
    along, _ = axis.line.project(blade, near - LEADER_WINDOW_M, near + LEADER_WINDOW_M)
    step = max(LEADER_STEP_M, MIN_LEADER_STEP_S * speed)
    distances = np.minimum(along + step * np.arange(solver.HORIZON_STEPS + 1), max(end_m, along))
    lefts = axis.blade_lefts(lineup.members, np.append(along - lineup.blade, distances))
    limits = leader_limits(2 * lineup.specs, [*lefts.min(1).tolist(), *lefts.max(1).tolist()])
    return TrackingRequest(
        id=name,
        start=pose_of(point, course),
        curvature=arcs.at(first - 0.01)[2] if track.arcs else None,
        first_m=first,
        reference=tuple(map(pose_of, *axis.sample(distances))),
        step_s=step / min(speed, SPEED_SHARE * limits.speed),
        ahead_m=lineup.blade,
        outline=_common_outline(lineup.specs, lefts),
        limits=limits,
        widest_detour_m=2 * max(spec.half_width_m for spec in lineup.specs),
        leading=True,
        blocks=tuple(boxes),
        earlier=track if track.arcs else None,
    )


def _common_outline(specs: list[VehicleSpec], lefts: Array) -> Rectangle:
    """Return the part of the team's outline that it has at every place. `lefts` is [member, place].

    With more than that, the leader would steer clear of an edge that the lanes taper away from.
    """
    outlines = [team_outline(specs, each) for each in lefts.T.tolist()]
    right, left = max(each.right for each in outlines), min(each.left for each in outlines)
    middle = (right + left) / 2
    return Rectangle(outlines[0].back, outlines[0].front, min(right, middle), max(left, middle))
