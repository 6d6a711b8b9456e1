"""Three robots work a whole field, and a person walks through it. Only that walk is scripted."""

from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
import shapely
from scipy.interpolate import CubicSpline

from agent.geometry.arrays import cumulative
from agent.geometry.geodesy import to_wgs84
from profiles.loader import load_profile, override
from profiles.schema import Profile
from tools.analysis.plan_output import WrittenFieldPlan, write_field_plan
from tools.planning.coverage.field import CoverageOptions
from tools.planning.fitting.spline import Points
from tools.planning.plane import points_of, project, rows
from tools.sim.models.course import FIELD
from tools.sim.models.scene import Person
from tools.sim.models.wlan import POOR_LINK
from tools.sim.plan_check import FieldRun, field_robots
from tools.sim.scoring.fieldwork import FieldRecord, RobotFieldwork, RobotTick, robot_tick

# Metres east and north, through which the boundary curves. A larger field would take too long.
_BOUNDARY_M = (
    *((6.5, 1), (18.5, 0), (33, 1.5), (42.3, 6), (45, 15), (40.5, 25)),
    *((30.4, 30), (19.3, 29), (8.3, 30), (1.4, 24), (0, 14), (1.4, 5.5)),
)
_BOUNDARY_POINTS = 40
# A planar scanner finds a child at about 6 m, which allows no more than this speed.
OPTIONS = CoverageOptions(width=3.0, speed=1.5, whole=True, fill_corners=False, robots=3)
_SCANNER = {"kind": "ld19", "position_m": [0.85, 0.0, 0.55], "view_deg": [-120.0, 120.0]}
LINK = POOR_LINK

_WALKING_M_S = 1.3
_MEETING_SHARE = 0.45  # of the middle robot's last pass, where the person stands
_STANDS_BEFORE_S, _STANDS_AFTER_S = 3.0, 8.0  # the time at which the plan has the robot there
_OUTSIDE_M = 1.0  # of the field, where the walk begins and ends
_TIME_LIMIT_FACTOR = 2.5  # on the planned duration


def demo_profile() -> Profile:
    """Return a skid steer with an implement, and a planar scanner on its nose."""
    changes = {"implement.width_m": OPTIONS.width, "scanners": [_SCANNER]}
    return override(load_profile("amiga"), changes)


def _write_boundary(file: Path) -> Path:
    corners = np.array([*_BOUNDARY_M, _BOUNDARY_M[0]])
    along = cumulative(np.hypot(*np.diff(corners, axis=0).T))
    curve = CubicSpline(along, corners, bc_type="periodic")
    lat, lon = to_wgs84(FIELD, *curve(np.linspace(0, along[-1], _BOUNDARY_POINTS + 1)).T)
    ring = np.column_stack([lon, lat]).tolist()
    file.write_bytes(msgspec.json.encode({"type": "Polygon", "coordinates": [ring]}))
    return file


class DemoFieldRun(FieldRun):
    """Plans the field as `plan field` does, drives the written files and records the truth."""

    def __init__(self, seed: int = 0) -> None:
        self._machine = demo_profile()
        with TemporaryDirectory() as folder:
            boundary, plan = (
                _write_boundary(Path(folder, "field.geojson")),
                Path(folder, "p.geojson"),
            )
            self.written: WrittenFieldPlan = write_field_plan(
                boundary, None, self._machine, OPTIONS, plan, None
            )
            workers = field_robots(self.written)
        super().__init__(workers, self._machine, LINK, seed)
        self._length_m = sum(worker.job.length for worker in workers)
        self._limit_s = _TIME_LIMIT_FACTOR * max(r.duration_s for r in self.written.report.robots)
        self._ticks: dict[str, list[RobotTick]] = {r.name: [] for r in self.written.robots}
        self._walked: list[complex] = []
        machine = self.world[workers[0].name].machine
        self._person = machine.surroundings.people[machine.add_person(self._walk())]

    def _in_plane(self, points: Points) -> Points:
        """Return points of the plan in the plane of the truth."""
        east, north = points.real.copy(), points.imag.copy()
        return project(self.plane, *to_wgs84(self.written.origin, east, north))

    def _walk(self) -> Person:
        """Return a walk across the passes, with a rest on one. Its times come from the plan."""
        plan = self.written.plan
        path = plan.paths[len(plan.paths) // 2]
        first, after = path.line.work_runs[path.swaths - 1].tolist()
        index = round(first + _MEETING_SHARE * (after - first))
        rest, across = path.line.point[index], 1j * np.exp(1j * plan.direction)
        line = shapely.LineString(rows(rest + plan.field.length * np.array([-across, across])))
        ends = points_of(line.intersection(plan.field.buffer(_OUTSIDE_M)))
        start, rest, end = self._in_plane(np.array([ends[0], rest, ends[-1]])).tolist()
        sets_off_s = path.line.times[index] - _STANDS_BEFORE_S - abs(rest - start) / _WALKING_M_S
        person = Person.at(start.real, start.imag).wait(float(sets_off_s))
        person = person.walk_to(rest.real, rest.imag, _WALKING_M_S)
        person = person.wait(_STANDS_BEFORE_S + _STANDS_AFTER_S)
        return person.walk_to(end.real, end.imag, _WALKING_M_S)

    @property
    def over(self) -> bool:
        return super().over or self.world.time > self._limit_s

    @property
    def share_driven(self) -> float:
        return sum(self.world.samples(name)[-1].along_m for name in self._ticks) / self._length_m

    def observe(self) -> None:
        super().observe()
        time = self.world.samples(next(iter(self._ticks)))[-1].truth.time
        self._walked.append(complex(*self._person.place(time)))
        for name, ticks in self._ticks.items():
            ticks.append(robot_tick(self.world[name], self._walked, self.plane))

    def record(self) -> FieldRecord:
        lines = {each.name: each.path.line for each in self.written.robots}
        robots = [
            RobotFieldwork(name, self._in_plane(line.point), line.speed, self._ticks[name])
            for name, line in lines.items()
        ]
        return FieldRecord(
            profile=self._machine,
            boundary=self._in_plane(points_of(self.written.plan.field.exterior)),
            planned_percent=self.written.report.field_covered_percent,
            robots=robots,
            person=np.array(self._walked),
            person_radius_m=self._person.radius_m,
            work=self.result(self.written),
        )
