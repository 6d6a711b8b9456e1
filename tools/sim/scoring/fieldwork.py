"""The record of a team's work in a field with a person in it, its waits, and its score."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import shapely
from msgspec import Struct

from agent.geometry.arrays import Array, cumulative
from agent.geometry.geodesy import to_plane
from agent.schema.route import Origin
from profiles.schema import Profile
from tools.analysis.report.plans import FieldworkResult
from tools.planning.fitting.spline import Points
from tools.planning.plane import rows
from tools.sim.robot import TICK_S, SimulatedRobot
from tools.sim.scoring.people import MOVING_M_S
from tools.sim.scoring.proximity import outlines

PERSON, OBSTACLE = "the person", "an obstacle"  # what a robot may wait for, beside a peer
SAME_PLACE_M = 1.0  # between an obstacle that a robot reports and the true person
REMEMBERED_S = 7.0  # for which a robot may go on waiting for where it last saw them
SAME_WAIT_S = 5.0  # after which a wait for the same cause is another one
LEAST_WAIT_S = 1.0
SLOWED_SHARE = 0.9  # of the planned speed, under which a robot that says it waits truly does
MAX_SHORTFALL_PERCENT = 1.0  # of the field, that is planned and not worked


class RobotTick(NamedTuple):
    """The truth, but for `waits_for` and `finished`, which the pilot tells."""

    place: complex
    heading: float
    speed: float
    along_m: float
    lateral_m: float
    working: bool
    waits_for: str  # or slows for
    finished: bool


def robot_tick(robot: SimulatedRobot, walked: Sequence[complex], plane: Origin) -> RobotTick:
    """Return the robot as it is now. `walked` is the person's place at each tick so far."""
    sample, status = robot.machine.scorer.samples[-1], robot.status
    truth, field = sample.truth, status.protective_field
    # A pilot also names a peer whose ground is still far ahead, but warns only once it must slow.
    waits_for = status.waiting_for if status.faults else ""
    if field and (seen := field.obstacle):
        place = complex(*map(float, to_plane(plane, seen.lat, seen.lon)))
        lately = np.array(walked[-round(REMEMBERED_S / TICK_S) :])
        waits_for = PERSON if np.abs(lately - place).min() < SAME_PLACE_M else OBSTACLE
    return RobotTick(
        place=complex(truth.east, truth.north),
        heading=truth.heading,
        speed=truth.speed,
        along_m=sample.along_m,
        lateral_m=sample.lateral_m,
        working=robot.machine.implement.working,
        waits_for=waits_for,
        finished=bool(status.job and status.job.finished),
    )


class Wait(NamedTuple):
    """A spell in which a robot slows or stands for one cause. It is counted in ticks."""

    robot: str
    cause: str
    first: int
    after: int
    at_rest: list[int]  # in which it truly stood

    @property
    def stood_s(self) -> float:
        return TICK_S * len(self.at_rest)

    @property
    def for_peer(self) -> bool:
        return self.cause not in (PERSON, OBSTACLE)


class RobotFieldwork(NamedTuple):
    name: str
    planned: Points
    planned_speeds: Array
    ticks: list[RobotTick]

    @property
    def places(self) -> Points:
        return np.array([tick.place for tick in self.ticks])

    @property
    def headings(self) -> Array:
        return np.unwrap([tick.heading for tick in self.ticks])

    def waits(self) -> list[Wait]:
        """Return its waits, but for that of the start, in which the robots hear of their ways."""
        spells: list[tuple[str, int, int]] = []
        speeds, after = np.abs([tick.speed for tick in self.ticks]), 0
        along = [tick.along_m for tick in self.ticks]
        planned = np.interp(along, cumulative(np.abs(np.diff(self.planned))), self.planned_speeds)
        slowed = zip(self.ticks, speeds < SLOWED_SHARE * np.abs(planned), strict=True)
        for cause, run in groupby(tick.waits_for if slow else "" for tick, slow in slowed):
            first, after = after, after + len(list(run))
            if not cause:
                continue
            if spells and spells[-1][0] == cause and (first - spells[-1][2]) * TICK_S < SAME_WAIT_S:
                first = spells.pop()[1]
            spells.append((cause, first, after))
        resting = speeds <= MOVING_M_S
        return [
            Wait(self.name, cause, first, end, [at for at in range(first, end) if resting[at]])
            for cause, first, end in spells
            if (end - first) * TICK_S >= LEAST_WAIT_S and not resting[: first + 1].all()
        ]


class FieldRecord(Struct, frozen=True, kw_only=True):
    """All places are in one plane. The robots and the person have an item for each tick."""

    profile: Profile
    boundary: Points
    planned_percent: float
    robots: list[RobotFieldwork]
    person: Points
    person_radius_m: float
    work: FieldworkResult

    def waits(self) -> list[Wait]:
        found = (wait for robot in self.robots for wait in robot.waits())
        return sorted(found, key=lambda wait: wait.first)

    def least_person_gap_m(self) -> float:
        """Return the least distance from the person's trunk to a machine or its implement."""
        person, least_m = shapely.points(rows(self.person)), np.inf
        for robot in self.robots:
            shapes = outlines(self.profile, robot.places, robot.headings, 0 * robot.headings)
            least_m = min(least_m, float(np.min(shapely.distance(shapes, person))))
        return max(least_m - self.person_radius_m, 0.0)

    def lateral_rms_m(self) -> float | None:
        """Return the lateral error of all robots while they worked."""
        errors = [tick.lateral_m for robot in self.robots for tick in robot.ticks if tick.working]
        return float(np.sqrt(np.mean(np.square(errors)))) if errors else None

    def failure(self) -> str:
        """Return what went wrong, or nothing if the field was finished without a contact."""
        if self.least_person_gap_m() == 0:
            return "A robot and the person touched."
        if not self.work.completed:
            return self.work.stop_reason
        if late := [robot.name for robot in self.robots if not robot.ticks[-1].finished]:
            return f"{' and '.join(late)} had not finished after {self.work.duration_s:.0f} s."
        if self.work.field_covered_percent < self.planned_percent - MAX_SHORTFALL_PERCENT:
            return (
                f"Only {self.work.field_covered_percent:.1f} % of the field was worked, of "
                f"{self.planned_percent:.1f} % planned."
            )
        return ""
