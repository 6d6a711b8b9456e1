"""The records of a simulated machine: where it truly is, and what is wrong with it."""

from math import cos, sin
from typing import Literal

from msgspec import Struct

from drivers.readings import Vector
from tools.sim.models.constants import GRAVITY

_TURNING_RAD_S = 0.01


class WorldPose(Struct, frozen=True):
    east: float
    north: float
    heading: float  # anticlockwise from east


class GroundTruth(Struct, frozen=True, kw_only=True):
    """The ground under the middle of the rear axle, and the body above it."""

    time: float
    east: float
    north: float
    up: float
    heading: float  # unwrapped
    roll: float
    pitch: float
    speed: float = 0.0  # along the rear wheels
    side_speed: float = 0.0  # across them
    rates: Vector = (0.0, 0.0, 0.0)
    specific_force: Vector = (0.0, 0.0, GRAVITY)
    steering: float = 0.0  # where the front wheel really points
    rear_slip: float = 0.0  # from the wheel's plane to its velocity's line, left positive
    front_slip: float = 0.0
    hitch: float = 0.0  # the trailer's heading minus the machine's
    trailer: tuple[float, float] | None = None  # east and north of its axle
    rolling_back: bool = False  # against its command, as it sets off on a hill
    rear_steering: float = 0.0  # where the rear wheel really points

    @property
    def moves(self) -> bool:
        """Whether it rolls, or turns on the spot."""
        return bool(self.speed) or abs(self.rates[2]) > _TURNING_RAD_S

    def to_world(self, point: Vector) -> Vector:
        """East, north and up of a point given as forward, left and up on the body."""
        forward, left, up = point
        level_left = left * cos(self.roll) - up * sin(self.roll)
        raised = left * sin(self.roll) + up * cos(self.roll)
        level_forward = forward * cos(self.pitch) + raised * sin(self.pitch)
        return (
            self.east + level_forward * cos(self.heading) - level_left * sin(self.heading),
            self.north + level_forward * sin(self.heading) + level_left * cos(self.heading),
            self.up - forward * sin(self.pitch) + raised * cos(self.pitch),
        )


class PlantFaults(Struct, frozen=True, kw_only=True):
    """What is wrong with a machine and its surroundings at one moment."""

    steering: Literal["", "jammed", "runaway"] = ""
    rear_steering: Literal["", "jammed", "runaway"] = ""
    wheels: Literal["", "blocked", "spinning", "runaway"] = ""
    bank: bool = False  # firm ground that is steeper than the profile allows
    deaf: bool = False  # no command reaches the base
    manual: bool = False  # a person has taken the controls, and stops
    base_fault: bool = False
    frozen: bool = False  # the computer stands still
    link_cut: bool = False  # to the operator
