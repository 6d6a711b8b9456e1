"""Foresees how a team will line up, with the robots' own search, before it is given a task.

So no task is given for which the robots would find no way, and each has an estimate of its time.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely

from agent.geometry.fence import polygon_fence
from agent.pilot.jobs.sweep import alignment
from agent.pilot.jobs.sweep.alignment import Lineup, SweepAxis
from agent.pilot.jobs.sweep.virtual_leader import MAX_TRIES, TRIES_PER_MEMBER
from agent.planning.horizon.arcs import arcs_of, pose_of
from agent.planning.horizon.manoeuvre_planner import obstacle_box_of, plan_manoeuvres
from agent.schema.route import Fence
from agent.schema.solver import Manoeuvre, ManoeuvreMember, ManoeuvreRequest
from agent.schema.sweep import Move, Stage
from agent.schema.vehicles import Pose, SweepSlot
from tools.planning.allocation.geometry import RoadLine, Shape, buffered, corners, union
from tools.planning.allocation.records import Plough
from tools.planning.plane import polygons_of

# Measured in the simulator, with the shipped plough.
TASK_S = 1.5  # from giving a task until its first plan, and from its end until the next is given
LEG_S = 3.9  # that each drive from rest to rest takes, beyond its length at full speed
TURNING_M_S = 1.6  # over a manoeuvre forward, with its bends
_OUTLINE_STEP_M, _OUTLINE_ROOM_M = 1.0, 0.7


class Rehearsal(NamedTuple):
    duration_s: float
    legs: int  # from rest to rest, before the last stage
    outlines: tuple[np.ndarray, ...]  # [pose, corner] of each member in each leg
    late_m: float = 0.0  # beyond the start of the last axis, where the team lines up

    @property
    def ground(self) -> Shape:
        """What the manoeuvres need."""
        parts = (shapely.union_all(polygons_of(each)) for each in self.outlines)
        return buffered(union(parts), _OUTLINE_ROOM_M)


def rehearse(
    team: Sequence[Plough],
    stages: Sequence[Stage],
    area: shapely.Polygon,
    bystanders: Sequence[Plough],
    speed_m_s: float,
) -> Rehearsal | None:
    """Return how a task will go, or None if there is no way. Each stage states its slots."""
    near = [each for each in bystanders if each.heading is not None]
    near = [each for each in near if area.distance(each.outline) < each.build.length_m]
    return _rehearse(tuple(team), tuple(stages), polygon_fence(area), tuple(near), speed_m_s)


@lru_cache(maxsize=256)
def _rehearse(
    team: tuple[Plough, ...],
    stages: tuple[Stage, ...],
    fence: Fence,
    bystanders: tuple[Plough, ...],
    speed_m_s: float,
) -> Rehearsal | None:
    ideal = _IdealTeam(team, fence, bystanders, speed_m_s)
    for index, stage in enumerate(stages):
        if isinstance(stage, Move):
            target = stage.east, stage.north, stage.heading
            if ideal.line_up(stage.slots, [target], stage.radius_m) is None:
                return None
        elif stage.lowered and index and getattr(stages[index - 1], "lowered", False):
            ideal.duration_s += stage.length / speed_m_s  # it goes on with no stop
        elif not ideal.sweep(SweepAxis(0, [stage], [stage.slots]), stage.lowered):
            return None
    return Rehearsal(ideal.duration_s, ideal.legs, tuple(ideal.outlines), ideal.late_m)


class _IdealTeam:
    """A team that does at once what each plan says."""

    def __init__(
        self, team: Sequence[Plough], fence: Fence, bystanders: Sequence[Plough], speed_m_s: float
    ) -> None:
        self._builds, self._poses = [each.build for each in team], [_pose(each) for each in team]
        self._fence, self._speed_m_s = fence, speed_m_s
        self._blocks = tuple(obstacle_box_of(each.build, _pose(each)) for each in bystanders)
        self.duration_s, self.legs, self.late_m = TASK_S, 0, 0.0
        self.outlines: list[np.ndarray] = []

    def sweep(self, axis: SweepAxis, lowered: bool) -> bool:
        lineup = Lineup(tuple(range(len(self._builds))), self._builds, list(axis.slots))
        self.late_m = 0.0
        if not alignment.sweeping_manoeuvre(axis, lineup, self._poses, 0.0, brought=False):
            entries = alignment.entry_poses(axis, lineup, 0.0, onward=False)
            found = self.line_up(axis.slots, [pose for _, pose in entries], 0.0)
            if found is None:
                return False
            self.late_m = max(entries[found][0], 0.0)
        places = np.array([complex(*pose[:2]) for pose in self._poses])
        line = RoadLine(axis.line.points[1:-1])
        run_m = axis.length - float(line.locate(places)[0].min()) - lineup.blade
        self.duration_s += LEG_S + run_m / self._speed_m_s
        if not lowered:  # which only a single plough does
            end_m = line.length - lineup.blade + alignment.OVERRUN_M
            self._poses = [pose_of(line.place(end_m), float(np.angle(line.direction(end_m))))]
            yaws = np.angle(line.at(along := np.arange(0.0, end_m, _OUTLINE_STEP_M))[1])
            self.outlines.append(corners(line.at(along)[0], yaws, self._builds[0]))
        return True

    def line_up(
        self, slots: Sequence[SweepSlot], targets: Sequence[Pose], radius_m: float
    ) -> int | None:
        """Bring the team to the first target that has room, and return which that is."""
        for _ in range(MAX_TRIES + TRIES_PER_MEMBER * len(slots)):
            members = range(len(slots)), self._builds, self._poses, slots
            request = ManoeuvreRequest(
                id="",
                movers=tuple(map(ManoeuvreMember, *members)),
                targets=tuple(targets),
                radius_m=radius_m,
                speed_m_s=self._speed_m_s,
                blocks=self._blocks,
                run_in_m=0.0 if radius_m else alignment.MAX_RUN_IN_M,
            )
            answer = plan_manoeuvres(request, self._fence, coarse=True)
            if answer.problem:
                return None
            for manoeuvre in answer.runs:
                self._drive(manoeuvre)
            if answer.whole:
                return answer.target
        return None

    def _drive(self, manoeuvre: Manoeuvre) -> None:
        arcs, turn = arcs_of(manoeuvre.track), np.pi * (manoeuvre.direction < 0)
        length_m = max(each.to_m + each.behind_m for each in manoeuvre.parts) - manoeuvre.first_m
        self.duration_s += LEG_S + length_m / min(float(arcs.speeds.min()), TURNING_M_S)
        self.legs += 1
        for part in manoeuvre.parts:
            along = np.append(np.arange(part.from_m, part.to_m, _OUTLINE_STEP_M), part.to_m)
            places, courses = arcs.member_poses(part, along)
            self.outlines.append(corners(places, courses + turn, self._builds[part.member]))
            self._poses[part.member] = pose_of(places[-1], courses[-1] + turn)


def _pose(plough: Plough) -> Pose:
    return pose_of(plough.place, plough.heading or 0.0)
