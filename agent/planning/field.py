"""Plans the work of a whole field, for one machine or a team."""

from cmath import exp
from collections import Counter
from functools import partial
from math import ceil
from typing import Literal, NamedTuple, cast

import numpy as np
import shapely
from msgspec import Struct
from shapely.affinity import rotate

from agent.geometry.drivable import MAX_LENGTH
from agent.planning.joins import Joins
from agent.planning.limits import Limits, limits_for
from agent.planning.line import Line, paced, trace
from agent.planning.passes import best_direction, lay_passes
from agent.planning.pieces import Pose, length_of
from agent.planning.room import MARGIN, Room
from agent.planning.teams import echelon_gap, echelon_paced, split_blocks
from agent.planning.tour import Planner, ground_of
from agent.planning.transits import Transits
from agent.planning.turns import Choice
from profiles.errors import UserError
from profiles.schema import Profile

STEP = 0.2  # m between points
DETAIL = 0.03  # m; finer bends of a boundary are left to the margin
WANTED_SHARE = 0.995  # of the ground inside the headland, which is widened until this is worked
WIDENINGS = 8
MOST_STRIPS = 30_000


class Wishes(Struct, frozen=True, kw_only=True):
    width: float  # that one machine works
    speed: float
    choice: Choice = "auto"
    point: str = "axle"  # which is to follow the plan; its lines are the machine's all the same
    direction: float | None = None  # of the passes, anticlockwise from east
    through: complex | None = None  # a point that one pass is in line with
    headland: float | None = None
    robots: int = 1
    team: Literal["blocks", "echelon"] = "blocks"


class Share(NamedTuple):
    """One line: a machine's, or that down the middle of an echelon."""

    line: Line
    passes: int
    ways: Counter[str]  # between the passes, by kind


class FieldPlan(NamedTuple):
    shares: list[Share]
    limits: Limits
    gap: float  # between the machines of an echelon
    direction: float
    headland: float
    turn_headland: float  # the least in which a turn fits
    field: shapely.Polygon
    inner: shapely.Geometry
    worked: shapely.Geometry


def plan_field(field: shapely.Polygon, profile: Profile, wishes: Wishes) -> FieldPlan:
    abreast = wishes.robots if wishes.team == "echelon" else 1
    offsets = tuple(wishes.width * (rank - (abreast - 1) / 2) for rank in range(abreast))
    limits, width = limits_for(profile, wishes.speed, wishes.point, offsets), abreast * wishes.width
    if abreast > 1 and wishes.choice not in ("loop", "auto"):
        raise UserError("A team in echelon cannot reverse. Use --kind loop, or --team blocks.")
    joins = Joins(limits, "loop" if abreast > 1 else wishes.choice, width)
    gap = echelon_gap(limits, wishes.width) if abreast > 1 else 0.0
    needed = ceil(10 * (joins.depth + MARGIN + 0.05)) / 10
    headland = max(needed, width) if wishes.headland is None else wishes.headland

    outline = cast(shapely.Polygon, field.simplify(DETAIL))
    inner: shapely.Geometry = outline.buffer(-headland)
    _check_size(inner, headland, width, wishes.robots // abreast)
    direction = best_direction(inner) if wishes.direction is None else wishes.direction
    # From here on the passes run east and west.
    room = Room(rotate(outline, -direction, (0, 0), use_radians=True), limits)
    through = None if wishes.through is None else (wishes.through * exp(-1j * direction)).imag
    if wishes.headland is None:
        headland = _wide_enough(headland, room, joins, width, through)
    inner = room.within(headland)
    passes = lay_passes(inner, room, width, through)

    shares, worked = [], []
    for block in split_blocks(passes, wishes.robots // abreast, limits) if passes else [[]]:
        tour = Planner(room, joins, block, gap).tour(
            partial(Transits, room, inner, headland, block)
        )
        if tour is None:
            raise UserError(
                f"The field has no room for a pass {width:g} m wide, with {MARGIN:g} m between "
                f"{profile.name} and the boundary and space to start and to stop."
            )
        _check_length(length_of(tour.pieces))
        start = Pose(tour.start.point * exp(1j * direction), tour.start.yaw + direction)
        line = trace(tour.pieces, start, limits, STEP)
        line = echelon_paced(line, limits, gap) if gap else paced(line, limits)
        shares.append(Share(line, len(tour.worked), Counter(tour.kinds)))
        worked += tour.worked
    inner, ground = (
        rotate(area, direction, (0, 0), use_radians=True)
        for area in (inner, ground_of(worked, width))
    )
    return FieldPlan(shares, limits, gap, direction, headland, needed, field, inner, ground)


def _check_size(inner: shapely.Geometry, headland: float, width: float, lines: int) -> None:
    if shapely.is_empty(inner):
        raise UserError(
            f"Nothing is left of the field inside a headland of {headland:g} m. "
            "Is the boundary the right one? --headland sets another."
        )
    _check_length(shapely.area(inner) / width / lines)
    west, south, east, north = shapely.bounds(inner)
    if (across := np.hypot(east - west, north - south)) > MOST_STRIPS * width:
        raise UserError(f"The field is {across / 1000:.0f} km across. Divide it.")


def _check_length(length: float) -> None:
    if length > 0.999 * MAX_LENGTH:
        raise UserError(
            f"A robot would drive {length / 1000:.0f} km or more, and a job may be "
            f"{MAX_LENGTH / 1000:g} km long. Divide the field, or share it with --robots."
        )


def _wide_enough(
    headland: float, room: Room, joins: Joins, width: float, through: float | None
) -> float:
    """At a slanting edge a turn needs more than at a square one."""
    shares = {}
    reachable = shapely.buffer(room.lanes, room.side + MARGIN)
    for _ in range(WIDENINGS):
        inner = room.within(headland)
        passes = [] if shapely.is_empty(inner) else lay_passes(inner, room, width, through)
        if not passes:
            break
        worked = ground_of(Planner(room, joins, passes).sketch(), width)
        inner = shapely.intersection(inner, reachable)
        shares[headland] = shapely.area(shapely.intersection(inner, worked)) / shapely.area(inner)
        if shares[headland] >= WANTED_SHARE:
            return headland
        headland = round(headland + max(0.5, 0.08 * headland), 1)
    # What a wider headland does not mend is no reason to have one.
    best = max(shares.values(), default=0.0)
    return min((tried for tried, share in shares.items() if share > best - 0.003), default=headland)
