"""Plans the work of a whole field, for one machine or a team."""

from cmath import exp
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np
import shapely
from msgspec.structs import replace
from shapely.affinity import rotate

from profiles.errors import UserError
from profiles.schema import Profile
from tools.planning.coverage.boustrophedon import BoustrophedonPlanner
from tools.planning.coverage.corners import CornerFiller
from tools.planning.coverage.curved_passes import add_curved_passes
from tools.planning.coverage.lap_order import add_laps
from tools.planning.coverage.lap_shares import share_laps
from tools.planning.coverage.layout import FieldLayout, lay_out
from tools.planning.coverage.options import CoverageOptions
from tools.planning.coverage.parking import ParkingPlanner, SweptRoute, robots_in_the_way
from tools.planning.coverage.swept_ground import swept_ground, worked_length
from tools.planning.coverage.teams import echelon_gap, split_strips, with_echelon_speeds
from tools.planning.coverage.tour import Tour, entries_of
from tools.planning.coverage.transits import TransitPlanner
from tools.planning.turns.limits import PlanLimits, limits_for
from tools.planning.turns.trajectory import Trajectory, with_speed_profile

__all__ = ["CoverageOptions", "CoveragePath", "FieldPlan", "plan_field"]

MAX_PARKING_ROUNDS = 3  # a new way to one robot's end may pass another's
POOR_SHARE = 0.8  # of a whole field
MIN_GAIN_SHARE = 0.01  # of the field, for which other passes are taken
MIN_CURVE_RAD = 0.02  # a pass that turns by less is straight
TURN_RADII = 6.0  # about the length of a turn
MAX_LOOPING_TEAM_RADII = 3.0  # a longer echelon would meet its own tail in a corner's loop


class CoveragePath(NamedTuple):
    """One line: a machine's, or that down the middle of an echelon."""

    line: Trajectory
    swaths: int
    connections: Counter[str]  # between the swaths and the laps, by kind
    laps: int = 0  # and parts of laps
    spurs: int = 0  # into corners


class FieldPlan(NamedTuple):
    paths: list[CoveragePath]
    limits: PlanLimits
    gap: float  # between the machines of an echelon
    direction: float
    headland: float
    turn_headland: float  # the least in which a turn fits
    field: shapely.Polygon
    inner: shapely.Geometry  # what lies a headland's depth inside every edge
    worked: shapely.Geometry
    whole: bool
    curved: bool  # then `direction` is that from one end of the curve to the other
    needs_heading: bool  # the start has no room in which to find it


def plan_field(field: shapely.Polygon, profile: Profile, options: CoverageOptions) -> FieldPlan:
    """Return the plan. Where that leaves much of a whole field, other passes are tried."""
    plan = _plan(field, profile, options)
    if not options.whole or shapely.area(plan.worked) >= POOR_SHARE * field.area:
        return plan
    others = []
    if options.guide is None and not options.along_edge:
        if not any(path.laps for path in plan.paths):
            others.append(replace(options, may_overlap=False))
        if options.direction is None:
            others.append(replace(options, along_edge=True))
    for other in others:
        with suppress(UserError):
            tried = _plan(field, profile, other)
            gain = shapely.area(tried.worked) - shapely.area(plan.worked)
            plan = tried if gain > MIN_GAIN_SHARE * field.area else plan
    return plan


def _plan(field: shapely.Polygon, profile: Profile, options: CoverageOptions) -> FieldPlan:
    abreast = options.abreast
    offsets = tuple(options.width * (rank - (abreast - 1) / 2) for rank in range(abreast))
    limits = limits_for(profile, options.speed, options.point, offsets)
    gap = echelon_gap(limits, options.width) if abreast > 1 else 0.0
    layout = lay_out(field, limits, options)
    space, direction = layout.space, layout.direction
    transits = _transits(layout, None)

    paths = _plan_paths(layout, transits, options)
    too_long = gap * (abreast - 1) > MAX_LOOPING_TEAM_RADII * limits.radius
    if options.whole and options.fill_corners and not too_long:
        paths = _with_corners(paths, layout, transits, options.width)
    lines, needs_heading = _parked([path.line for path in paths], layout, transits, gap)
    worked = rotate(_worked(lines, limits, options.width), direction, (0, 0), use_radians=True)
    worked = shapely.intersection(shapely.make_valid(worked), field)
    for number, line in enumerate(lines):
        line = with_echelon_speeds(line, limits, gap) if gap else with_speed_profile(line, limits)
        line = line._replace(point=line.point * exp(1j * direction), yaw=line.yaw + direction)
        swaths = paths[number].swaths if options.whole else len(line.work_runs)
        paths[number] = paths[number]._replace(line=line, swaths=swaths)
    inner = rotate(space.inset(layout.headland), direction, (0, 0), use_radians=True)
    depths = layout.headland, layout.turn_headland
    return FieldPlan(
        paths,
        limits,
        gap,
        direction,
        *depths,
        field,
        inner,
        worked,
        options.whole,
        any(np.ptp(each.line.yaw) > MIN_CURVE_RAD for each in layout.curved or ()),
        needs_heading,
    )


def _plan_paths(
    layout: FieldLayout, transits: TransitPlanner, options: CoverageOptions
) -> list[CoveragePath]:
    """Return each line, from where its work begins to where it ends."""
    space, passes = layout.space, layout.passes
    strips = [strip for strip, _ in passes]
    driving = [length + TURN_RADII * space.limits.radius for _, length in passes]
    bands = split_strips(strips, driving, options.lines)
    loads = [sum(m for strip, m in zip(strips, driving, strict=True) if strip in b) for b in bands]
    norths = [sum(_norths(layout, band)) / 2 if band else inf for band in bands]
    tours = [Tour(space, transits) for _ in bands]

    def add_passes() -> list[int]:
        rows = zip(tours, bands, _first_signs(layout, bands, options), strict=True)
        return [_add_passes(*row, layout, transits, options) for row in rows]

    swaths = [] if options.laps_first else add_passes()
    places = [complex(tour.pieces[-1].point[-1]) if tour.pieces else None for tour in tours]
    shares = share_laps(layout.laps, norths, loads, places, space.limits)
    if (passes or layout.laps) and not all(map(any, zip(bands, shares, strict=True))):
        raise UserError(
            f"The field has {len(set(strips))} passes abreast, too few for {options.lines} robots."
        )
    laps = [
        add_laps(tour, parts, space, not options.laps_first, layout.gate)
        for tour, parts in zip(tours, shares, strict=True)
    ]
    swaths = swaths or add_passes()
    if not all(tour.pieces for tour in tours):
        raise _no_room(layout)
    counts = zip(tours, swaths, laps, strict=True)
    return [CoveragePath(tour.line, own, tour.connections, lap) for tour, own, lap in counts]


def _first_signs(layout: FieldLayout, bands: list[set[int]], options: CoverageOptions) -> list[int]:
    """Return 1 for each band whose first pass goes east, and -1 for the others.

    Where laps follow, neighbours end on opposite sides, so that they are spread round the laps.
    """
    if not layout.laps or options.laps_first:
        return [1] * len(bands)
    return [(-1) ** (number + len(band) + len(bands[0])) for number, band in enumerate(bands)]


def _norths(layout: FieldLayout, strips: set[int]) -> tuple[float, float]:
    """Return the least and the greatest north of the passes of these strips."""
    if layout.curved is None:
        norths = [swath.north for swath in layout.swaths if swath.strip in strips]
    else:
        lines = (each.line for each in layout.curved if each.strip in strips)
        norths = [north for line in lines for north in line.point.imag[::25].tolist()]
    return min(norths), max(norths)


def _transits(layout: FieldLayout, strips: set[int] | None) -> TransitPlanner:
    """Return a planner of ways that keep to these strips, or that may go anywhere."""
    swaths = [swath for swath in layout.swaths if strips is None or swath.strip in strips]
    band = (-inf, inf) if strips is None else _norths(layout, strips)
    may_reverse = layout.turns.may_reverse
    return TransitPlanner(layout.space, layout.crop, layout.headland, swaths, may_reverse, band)


def _add_passes(
    tour: Tour,
    strips: set[int],
    sign: int,
    layout: FieldLayout,
    transits: TransitPlanner,
    options: CoverageOptions,
) -> int:
    """Add the passes of these strips that can be reached, and return how many."""
    space, gate = layout.space, layout.gate
    if layout.curved is not None:
        passes = [each for each in layout.curved if each.strip in strips]
        return add_curved_passes(tour, passes, space)
    if not (band := [swath for swath in layout.swaths if swath.strip in strips]):
        return 0
    if gate is not None:
        sign = 1 if 2 * gate.real < band[0].west + band[0].east else -1
    own = transits if options.lines == 1 else _transits(layout, strips)
    found = BoustrophedonPlanner(space, layout.turns, band).plan(own, sign)
    settling = space.limits.settling if tour.pieces else 0.0
    if not found or tour.add(entries_of(found.line, space.limits, settling)) is None:
        return 0
    tour.connections += found.connections
    return found.swaths


def _with_corners(
    paths: Sequence[CoveragePath], layout: FieldLayout, transits: TransitPlanner, width: float
) -> list[CoveragePath]:
    space, lines = layout.space, [path.line for path in paths]
    unworked = shapely.difference(space.field, _worked(lines, space.limits, width))
    budget = layout.work_budget - sum(map(worked_length, lines))
    filler = CornerFiller(space, transits, unworked, layout.turns.may_reverse, budget)
    filled = zip(paths, map(filler.fill, lines), strict=True)
    return [path._replace(line=line, spurs=spurs) for path, (line, spurs) in filled]


def _worked(lines: Sequence[Trajectory], limits: PlanLimits, width: float) -> shapely.Geometry:
    return shapely.union_all([swept_ground(line, limits, width) for line in lines])


def _parked(
    lines: Sequence[Trajectory], layout: FieldLayout, transits: TransitPlanner, gap: float
) -> tuple[list[Trajectory], bool]:
    """Return the lines with starts and ends, and whether the heading must be known at the start."""
    planner = partial(ParkingPlanner, layout.space, transits, gap, layout.gate)
    if len(lines) > 1:
        return _parked_apart(lines, planner(), layout.space.limits.profile), False
    for heading_known in (False, True):
        if (line := planner(heading_known).parked(lines[0], ())) is not None:
            return [line], heading_known
    raise _no_room(layout)


def _parked_apart(
    lines: Sequence[Trajectory], parking: ParkingPlanner, profile: Profile
) -> list[Trajectory]:
    """Return the lines with starts and ends, of which none is on another's route."""
    parked, routes = list(lines), [SweptRoute(line, profile) for line in lines]
    in_the_way = list(range(len(lines)))
    for _ in range(MAX_PARKING_ROUNDS):
        for number in in_the_way:
            line = parking.parked(lines[number], routes[:number] + routes[number + 1 :])
            if line is None:
                raise _in_the_way(number)
            parked[number], routes[number] = line, SweptRoute(line, profile)
        if not (in_the_way := robots_in_the_way(routes)):
            return parked
    raise _in_the_way(in_the_way[0])


def _no_room(layout: FieldLayout) -> UserError:
    space = layout.space
    return UserError(
        f"The field has no room for a pass {space.width:g} m wide, with {space.margin:g} m between "
        f"{space.limits.profile.name} and the boundary and space to start and to stop."
    )


def _in_the_way(number: int) -> UserError:
    return UserError(
        f"The block of r{number + 1} has no room to start and to end off the other robots' "
        "routes. Use fewer --robots, another --direction, or --team echelon."
    )
