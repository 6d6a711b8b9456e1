"""What the allocation is told, and what it decides."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from msgspec import Struct
from shapely import Polygon

from agent.schema.sweep import Move, Stage, Sweep
from agent.schema.vehicles import SweepSlot, VehicleSpec
from tools.planning.allocation.geometry import Points, RoadLine, Shape, corners, disc
from tools.planning.allocation.road_pass import RoadPass
from tools.planning.plane import rows

OVERLAP_M = 0.4


class Plough(Struct, frozen=True):
    name: str
    build: VehicleSpec
    place: complex  # of its rear axle; if it is busy, where its task will leave it
    heading: float | None  # None until it has found it
    busy_s: float = 0.0  # until it is free, by a guess; zero if it stands ready

    @property
    def middle(self) -> complex:
        if self.heading is None:
            return self.place
        ahead = (self.build.nose_m - self.build.tail_m) / 2
        return self.place + ahead * complex(np.exp(1j * self.heading))

    @property
    def outline(self) -> Shape:
        build = self.build
        if self.heading is None:
            reach = abs(complex(max(build.nose_m, build.tail_m), build.half_width_m))
            return disc(self.place, reach)
        return Polygon(rows(corners(np.array([self.place]), np.array([self.heading]), build)[0]))


class FailedPass(Struct, frozen=True, forbid_unknown_fields=True):
    """A pass that was tried and cleared next to nothing."""

    axis: Points
    width_m: float
    members: tuple[str, ...]
    why: str


class AllocationState(Struct, frozen=True, kw_only=True):
    ploughs: tuple[Plough, ...]  # in service
    swept: Shape = Polygon()
    blocks: tuple[tuple[str, Shape], ...] = ()  # what stands for good, and what to call it
    closed: frozenset[str] = frozenset()
    held: tuple[tuple[Shape, float], ...] = ()  # the areas of the tasks under way, and for how long
    promised: Shape = Polygon()  # what those are to sweep
    setbacks: tuple[FailedPass, ...] = ()
    errands: Mapping[str, int] = {}  # each plough's, since anything was last swept


class AllocatedTask(Struct, frozen=True, kw_only=True):
    """A pass, or else an errand of one plough to `bay`."""

    members: tuple[str, ...]  # in the order of the pass's slots
    area: Polygon  # theirs alone until the task is over
    duration_s: float  # a guess
    transits: tuple[RoadLine, ...] = ()  # long stretches of road on the way there
    sweep: RoadPass | None = None
    bay: tuple[complex, float] | None = None
    purpose: str = ""  # for people

    def stages(self) -> list[Stage]:
        """Return the stages of its job. Each has slots, in the order of `members`."""
        alone = (SweepSlot(0.0, 0.0),)
        stages: list[Stage] = [
            Sweep(road="transit", axis=line.coordinates, width_m=0.0, lowered=False, slots=alone)
            for line in self.transits
        ]
        if self.sweep:
            stages += self.sweep.stages()
        elif self.bay:
            east, north = float(self.bay[0].real), float(self.bay[0].imag)
            stages.append(Move(east=east, north=north, heading=self.bay[1], slots=alone))
        return stages


LeftoverCause = Literal[
    "closed", "blocked", "no_room", "unreachable", "failed", "no_ploughs", "small"
]


class Leftover(Struct, frozen=True, kw_only=True):
    """A piece of road that cannot be swept as things stand."""

    road: str
    from_m: float  # along its axis as drawn
    to_m: float
    area_m2: float
    lat: float
    lon: float
    cause: LeftoverCause
    message: str
    barred_by: str = ""  # the robot or obstacle that is in the way, if one is
