"""What one robot meets in a simulation: its course, its ground and its machine's model errors."""

from collections.abc import Iterable
from math import inf, radians
from typing import Literal, TypeVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from agent.schema.route import COLUMNS, Fence, Leg, Route
from profiles.schema import Profile
from tools.planning.fitting.waypoints import Waypoints
from tools.sim.models.course import Course, course_of
from tools.sim.models.fault_injection import ScheduledFault
from tools.sim.models.ground import GripPatch, GroundModel, Hillside, SidePull, Swell
from tools.sim.models.model_errors import ModelErrors
from tools.sim.models.obstacles import Obstacle
from tools.sim.models.reception import PoorReception
from tools.sim.models.scene import Scene
from tools.sim.models.truth import WorldPose
from tools.sim.models.wear import with_wear

_Patch = TypeVar("_Patch", GripPatch, SidePull, PoorReception)

FIELD_GROUND = GroundModel(relief=(Swell(),))


class MapSpec(Struct, frozen=True):
    """The job is given a map of the ground."""

    corridor_m: float  # either side
    cell_m: float = 0.1
    noise_m: float = 0.004
    ends_east_m: float = inf
    by_lidar: bool = False  # in place of a survey; the profile must have one
    old_survey: bool = False  # beside the lidar: one from before the obstacles came


class Scenario(Struct, frozen=True, kw_only=True):
    name: str
    summary: str = ""
    course: Course
    ground: GroundModel = FIELD_GROUND
    scene: Scene = Scene()  # for scanners to see
    model_errors: ModelErrors = ModelErrors()
    route: Route | None = None  # given to the robot as it is, in place of a recording of the course
    path_spacing_m: float = 0.25
    path_noise_m: float = 0.003
    offset_m: float = 0.0
    point: Literal["axle", "trailer"] = "axle"  # which is to be on the course, and is scored
    profile: str = "aroco"  # unless the user gives one
    parked_along_m: float = 1.5
    parked_left_m: float = 0.3  # of the line to be driven
    parked_turned_deg: float = -4.0
    parked_at: WorldPose | None = None  # in place of those three
    approach: bool = False  # the job first drives to the course's start
    returns: bool = False  # and ends where the machine was parked
    settling_m: float = 12.0  # driven before the lateral error counts
    must_stop_within_m: float | None = None  # set where the right outcome is a safety stop
    must_stop_for: str = ""  # the name of the fault that makes it
    fence: Fence | None = None  # in the plane of the course
    fence_by_driver: bool = False  # the fence is scored, but left out of the job
    work: tuple[tuple[float, float], ...] = ()  # metres along `route` with the implement on
    parked_to_start: bool = False  # the operator sees to it that it can find its heading
    mapped: MapSpec | None = None
    tolerance_m: float | None = None  # of the job, in poor reception
    faults: tuple[ScheduledFault, ...] = ()  # timed from the order

    @property
    def start(self) -> WorldPose:
        left = self.offset_m + self.parked_left_m
        turned = radians(self.parked_turned_deg)
        return self.parked_at or self.course.beside(self.parked_along_m, left, turned)

    def waypoints(self, seed: int) -> Waypoints:
        return self.course.record(self.path_spacing_m, self.path_noise_m, seed)

    def on_route(self, route: Route) -> "Scenario":
        """Return the same machine and kind of ground under a user's own path.

        A hillside goes on for ever, since its twist was shaped for the scenario's course.
        A patch of any kind lies the same share of the way along.
        """
        course = course_of(route)
        settling_m = min(self.settling_m, course.length / 2)
        relief = tuple(
            Hillside(feature.slope_deg) if isinstance(feature, Hillside) else feature
            for feature in self.ground.relief
        )
        patches = tuple(_moved(patch, self.course, course) for patch in self.ground.patches)
        pulls = tuple(_moved(patch, self.course, course) for patch in self.ground.pulls)
        ground = replace(self.ground, relief=relief, patches=patches, pulls=pulls)
        spells = tuple(_moved(spell, self.course, course) for spell in self.model_errors.reception)
        moved = replace(self, course=course, route=route, ground=ground, settling_m=settling_m)
        return replace(
            moved, parked_at=None, model_errors=replace(self.model_errors, reception=spells)
        )

    def with_wear(self, names: Iterable[str]) -> "Scenario":
        """Return the scenario on a machine that also has these named sets of defects."""
        return replace(self, model_errors=with_wear(self.model_errors, names))

    def parked_for_plan(self, along_m: float) -> "Scenario":
        """Return the scenario with the rear axle parked with care, this far along the course."""
        return replace(
            self,
            parked_along_m=along_m,
            parked_left_m=0.1,
            parked_turned_deg=-2.0,
            parked_to_start=True,
        )

    def at_speed(self, speed: float) -> "Scenario":
        """Return the scenario with every leg at this speed."""
        legs = (replace(leg, speed=np.full(len(leg.speed), speed)) for leg in self.course.legs)
        route = self.route
        route = route and replace(route, legs=tuple(_leg_at(leg, speed) for leg in route.legs))
        return replace(self, course=replace(self.course, legs=tuple(legs)), route=route)


def _moved(patch: _Patch, old: Course, new: Course) -> _Patch:
    east, north = old.points()
    share = np.hypot(east - patch.east, north - patch.north).argmin() / len(east)
    east, north = new.points()
    index = int(share * len(east))
    return replace(patch, east=east.item(index), north=north.item(index))


def _leg_at(leg: Leg, speed: float) -> Leg:
    table = np.frombuffer(leg.samples, "<f8").reshape(-1, len(COLUMNS)).copy()
    table[:, COLUMNS.index("speed")] = speed
    return replace(leg, samples=table.tobytes())


def field_with(*obstacles: Obstacle) -> GroundModel:
    return replace(FIELD_GROUND, obstacles=obstacles)


class RobotSpec(Struct, frozen=True):
    """A robot of a world. Its scenario parks it and gives its model errors; all share a ground."""

    name: str
    profile: Profile
    scenario: Scenario
