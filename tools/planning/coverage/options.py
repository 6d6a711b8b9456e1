"""What a user may ask of a field's plan."""

from typing import Literal

from msgspec import Struct

from profiles.errors import UserError
from tools.planning.fitting.spline import Points
from tools.planning.turns.headland_turns import TurnChoice

WIDTHS_M = 0.25, 60.0
MAX_ROBOTS = 16
MIN_SPEED_M_S = 0.1


def check_range(option: str, value: float | None, least: float, most: float, unit: str) -> None:
    if value is not None and not least <= value <= most:
        raise UserError(f"{option} must be from {least:g} to {most:g} {unit}, not {value:g}.")


class CoverageOptions(Struct, frozen=True, kw_only=True):
    width: float  # that one machine works
    speed: float
    choice: TurnChoice = "auto"
    point: str = "axle"  # which is to follow the plan; its lines are the machine's all the same
    direction: float | None = None  # of the swaths, anticlockwise from east
    through: complex | None = None  # a point that one swath is in line with
    guide: Points | None = None  # a curve that one pass lies on
    along_edge: bool = False  # the passes follow the longest side
    headland: float | None = None
    whole: bool = False  # laps work the headland
    may_overlap: bool = True  # the passes of a whole field that has no room for a lap
    laps_first: bool = False
    fill_corners: bool = True
    gate: complex | None = None  # near which the plan begins and ends
    robots: int = 1
    team: Literal["blocks", "echelon"] = "blocks"

    @property
    def abreast(self) -> int:
        """How many machines drive beside one line."""
        return self.robots if self.team == "echelon" else 1

    @property
    def lines(self) -> int:
        return self.robots // self.abreast
