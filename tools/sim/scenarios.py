"""The situations that can be simulated: a course, its ground and the machine's quirks."""

from math import inf, radians
from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from agent.geometry.route import COLUMNS, Fence, Leg, Route
from agent.geometry.waypoints import Waypoints
from profiles.errors import UserError
from tools.sim.course import Course, arc, course_of, lay_out, straight
from tools.sim.ground import Bank, Ground, Hillside, Patch, Swell
from tools.sim.injections import Planned
from tools.sim.obstacles import Block, Mound, Obstacle
from tools.sim.plant import Pose
from tools.sim.quirks import Quirks
from tools.sim.turns import TURNS

FIELD_GROUND = Ground(relief=(Swell(),))


class Mapped(Struct, frozen=True):
    """The job is given a map of the ground."""

    corridor_m: float  # either side
    cell_m: float = 0.1
    noise_m: float = 0.004
    ends_east_m: float = inf
    by_lidar: bool = False  # in place of a survey; the profile must have one
    old_survey: bool = False  # beside the lidar: one from before the obstacles came


class Scenario(Struct, frozen=True, kw_only=True):
    name: str
    summary: str
    course: Course
    ground: Ground = FIELD_GROUND
    quirks: Quirks = Quirks()
    route: Route | None = None  # given to the robot as it is, in place of a recording of the course
    path_spacing_m: float = 0.25
    path_noise_m: float = 0.003
    offset_m: float = 0.0
    point: Literal["axle", "trailer"] = "axle"  # which is to be on the course, and is scored
    profile: str = "aroco"  # unless the user gives one
    parked_along_m: float = 1.5
    parked_left_m: float = 0.3  # of the line to be driven
    parked_turned_deg: float = -4.0
    settling_m: float = 12.0  # driven before the lateral error counts
    must_stop_within_m: float | None = None  # set where the right outcome is a safety stop
    must_stop_for: str = ""  # the name of the fault that makes it
    fence: Fence | None = None  # in the plane of the course
    mapped: Mapped | None = None
    faults: tuple[Planned, ...] = ()  # timed from the order

    @property
    def start(self) -> Pose:
        left = self.offset_m + self.parked_left_m
        return self.course.beside(self.parked_along_m, left, radians(self.parked_turned_deg))

    def waypoints(self, seed: int) -> Waypoints:
        return self.course.record(self.path_spacing_m, self.path_noise_m, seed)

    def on_route(self, route: Route) -> "Scenario":
        """The same machine and kind of ground under a user's own path.

        A hillside goes on for ever, since its twist was shaped for the scenario's course. A patch
        lies the same share of the way along.
        """
        course = course_of(route)
        settling_m = min(self.settling_m, course.length / 2)
        relief = tuple(
            Hillside(feature.slope_deg) if isinstance(feature, Hillside) else feature
            for feature in self.ground.relief
        )
        patches = tuple(_moved(patch, self.course, course) for patch in self.ground.patches)
        ground = replace(self.ground, relief=relief, patches=patches)
        return replace(self, course=course, route=route, ground=ground, settling_m=settling_m)

    def at_speed(self, speed: float) -> "Scenario":
        """Every stretch of the course at this speed."""
        lines = tuple(
            replace(line, speed=np.full(len(line.speed), speed)) for line in self.course.lines
        )
        route = self.route and replace(
            self.route, legs=tuple(_leg_at(leg, speed) for leg in self.route.legs)
        )
        return replace(self, course=replace(self.course, lines=lines), route=route)


def _moved(patch: Patch, old: Course, new: Course) -> Patch:
    east, north = old.points()
    share = np.hypot(east - patch.east, north - patch.north).argmin() / len(east)
    east, north = new.points()
    index = int(share * len(east))
    return replace(patch, east=east.item(index), north=north.item(index))


def _leg_at(leg: Leg, speed: float) -> Leg:
    table = np.frombuffer(leg.samples, "<f8").reshape(-1, len(COLUMNS)).copy()
    table[:, COLUMNS.index("speed")] = speed
    return replace(leg, samples=table.tobytes())


_S_BEND = lay_out(straight(18, 2), arc(9, 70, 2), straight(3, 2), arc(7, -100, 2), straight(14, 2))
_ALL = (
    Scenario(
        name="flat",
        summary="1.5 m/s through one bend on level ground",
        course=lay_out(straight(16, 1.5), arc(8, 90, 1.5), straight(8, 1.5)),
    ),
    Scenario(
        name="slope",
        summary="2 m/s across a 15° side slope, round a turn and back; the recorded path is noisy",
        course=lay_out(straight(48, 2), arc(6, 180, 2), straight(38, 2)),
        ground=Ground(relief=(Hillside(15, levels_from_m=26, levels_over_m=22), Swell())),
        path_spacing_m=0.2,
        path_noise_m=0.012,
    ),
    Scenario(
        name="wet",
        summary="2.5 m/s through two curves; a patch in the second has half the grip",
        course=lay_out(
            straight(20, 2.5),
            arc(9, 90, 2.5),
            straight(5, 2.5),
            arc(8, -150, 2.5),
            straight(14, 2.5),
        ),
        ground=replace(FIELD_GROUND, patches=(Patch(35, 21.8, 4),)),
    ),
    Scenario(
        name="fast",
        summary="3.5 m/s into a U-turn with half the grip at its apex",
        course=lay_out(straight(35, 3.5), arc(9, 180, 3.5), straight(28, 3.5)),
        ground=replace(FIELD_GROUND, patches=(Patch(44, 9, 5),)),
    ),
    Scenario(
        name="worn",
        summary="an S-bend; slower steering, a larger offset and later fixes than in the profile",
        course=_S_BEND,
        ground=replace(FIELD_GROUND, slip_deg_per_m_s2=1.8),
        quirks=Quirks(
            steering_lag_factor=1.7,
            steering_rate_factor=0.7,
            steering_offset_deg=-2.0,
            drive_lag_factor=1.3,
            gnss_extra_latency_s=0.07,
            gyro_bias_deg_s=0.4,
            odometry_factor=0.97,
        ),
    ),
    Scenario(
        name="figure-eight",
        summary="2 m/s round a path that crosses itself",
        course=lay_out(
            straight(21, 2), arc(7, 270, 2), straight(14, 2), arc(7, -270, 2), straight(12, 2)
        ),
    ),
    Scenario(
        name="reverse",
        summary="forward, back and forward again through two stop points",
        course=lay_out(
            straight(16, 1.5),
            arc(5, 60, 1.2),
            straight(2, 1.2),
            straight(2, -0.8),
            arc(5, -60, -0.8),
            straight(2, -0.8),
            straight(2, 1.2),
            arc(5, 60, 1.2),
            straight(12, 1.5),
        ),
    ),
    Scenario(
        name="trailer-reverse",
        summary="80 m of S-bend in reverse from 1 m off, scored at the trailer's axle",
        course=lay_out(
            straight(24, -0.8),
            arc(10, 90, -0.8),
            straight(5, -0.8),
            arc(10, -120, -0.8),
            straight(17, -0.8),
        ),
        point="trailer",
        profile="aroco-trailer",
        parked_left_m=1.0,
        settling_m=22.0,
    ),
    Scenario(
        name="trailer-forward",
        summary="an S-bend across an 8° slope with the trailer's axle on the line",
        course=_S_BEND,
        ground=Ground(relief=(Hillside(8), Swell())),
        point="trailer",
        profile="aroco-trailer",
        parked_along_m=4.0,
        settling_m=14.0,
    ),
    Scenario(
        name="wrong-way",
        summary="parked facing away from the path's direction: it must stop within 1 m",
        course=lay_out(straight(30, 1.5)),
        parked_along_m=5.0,
        parked_turned_deg=176.0,
        must_stop_within_m=1.0,
        must_stop_for="wrong_way",
    ),
)
SCENARIOS = {scenario.name: scenario for scenario in _ALL}


def field_with(*obstacles: Obstacle) -> Ground:
    return replace(FIELD_GROUND, obstacles=obstacles)


_MAPPED = (
    Scenario(
        name="kerb",
        summary="1.2 m/s up to a 15 cm kerb across the whole corridor, and down again",
        course=lay_out(straight(30, 1.2)),
        ground=field_with(Block((15, 21), (-50, 50), 0.15, crossable=True)),
        mapped=Mapped(2.0),
    ),
    Scenario(
        name="hollow",
        summary="5 m/s round a hollow 3 m wide, in a corridor of 8 m",
        course=lay_out(straight(110, 5)),
        ground=field_with(Mound(60, 0.3, 1.5, -0.8, edge_m=0.4)),
        profile="robufast",
        mapped=Mapped(4.0),
    ),
    Scenario(
        name="steepening",
        summary="2 m/s along a side slope that steepens past the roll limit: it must stop",
        course=lay_out(straight(60, 2)),
        ground=Ground(relief=(Bank(35, from_m=8, over_m=45), Swell())),
        mapped=Mapped(2.0),
        must_stop_within_m=35.0,
        must_stop_for="no_way_through",
    ),
    Scenario(
        name="wall",
        summary="2 m/s towards a wall across the whole corridor: it must stop short",
        course=lay_out(straight(40, 2)),
        ground=field_with(Block((25, 25.3), (-50, 50), 1.2)),
        mapped=Mapped(3.0),
        must_stop_within_m=22.0,
        must_stop_for="no_way_through",
    ),
    Scenario(
        name="rock",
        summary="2 m/s round a rock on the path, and back onto it",
        course=lay_out(straight(50, 2)),
        ground=field_with(Mound(26, 0.2, 0.6, 0.7)),
        mapped=Mapped(3.0),
    ),
    Scenario(
        name="new-rock",
        summary="2 m/s round a rock that the raster lacks, and that the lidar sees",
        course=lay_out(straight(28, 2)),
        ground=field_with(Mound(14, 0.2, 0.5, 0.6)),
        profile="aroco-lidar",
        mapped=Mapped(3.0, by_lidar=True, old_survey=True),
    ),
)
TERRAIN_SCENARIOS = {scenario.name: scenario for scenario in _MAPPED}


def catalogue() -> str:
    summaries = {each.name: each.summary for each in _ALL + _MAPPED}
    summaries |= {name: turn.summary for name, turn in TURNS.items()}
    return "\n".join(f"  {name:<16} {summary}" for name, summary in summaries.items())


def find_scenario(name: str) -> Scenario:
    if turn := TURNS.get(name.lower()):
        route = turn.route()
        return Scenario(
            name=name.lower(),
            summary=turn.summary,
            course=course_of(route),
            route=route,
            point=turn.point,
            profile=turn.profile,
            parked_along_m=4.0,
            settling_m=14.0,
        )
    known = SCENARIOS | TERRAIN_SCENARIOS
    if name.lower() not in known:
        raise UserError(f"there is no scenario {name!r}. Choose one of:\n{catalogue()}")
    return known[name.lower()]
