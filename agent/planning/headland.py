"""A track, a turn at its end, and the whole track back beside it."""

from cmath import exp
from math import pi
from typing import NamedTuple

import numpy as np

from agent.geometry.curve import Curve
from agent.geometry.geodesy import to_globe
from agent.geometry.hitched import Point
from agent.geometry.route import Route
from agent.geometry.spline import Points
from agent.planning.limits import Limits, limits_for
from agent.planning.line import Line, footprints, hitch_along, joined, paced, trace, trailer_line
from agent.planning.pieces import Piece, Pose
from agent.planning.turns import Choice, Kind, Turn, Turns
from profiles.errors import UserError
from profiles.schema import Profile

STEP = 0.1  # m between the points of the turn


class TurnPlan(NamedTuple):
    kind: Kind
    line: Line  # of the axle that was asked for, in the track's plane
    limits: Limits
    machine: Line  # through the turn alone
    towed: Line | None
    swept: Points  # [outline, corner] through the turn
    end: Pose  # of the track
    depth_m: float  # of the swept ground, beyond the track's end
    left_m: float  # and to either side of the track
    right_m: float


def plan_turn(
    route: Route,
    profile: Profile,
    spacing: float,
    choice: Choice = "auto",
    point: Point = "axle",
    speed: float | None = None,
) -> TurnPlan:
    """`route` is the track that `point` is to follow. The return track is `spacing` to its left."""
    if len(route.legs) > 1 or route.legs[0].direction < 0:
        raise UserError("The track has a stretch in reverse; a turn needs one driven forward only.")
    east, north, course, curvature, wanted = Curve(route.legs[0]).rows.T
    limits = limits_for(profile, speed or float(np.median(wanted)), point)
    # A recording starts and ends at a crawl, which is no reason to crawl into the turn.
    wanted = np.full(len(east), limits.speed) if speed else wanted
    wanted = np.clip(wanted, limits.approach_speed, profile.drive.max_speed_m_s)
    track = Line(east + 1j * north, course, curvature, wanted, np.ones(len(east), dtype=bool))
    _check_return(route, track, spacing, profile)
    outward = _straightened(track, spacing, limits, point)

    angle, trailer = 0.0, profile.trailer
    if trailer and point == "axle":
        angle = float(hitch_along(outward, trailer)[-1])
    end, start = _end(track), _end(outward)
    lead = limits.lead if point == "trailer" else 0.0
    plans = []
    for turn in Turns(limits, choice, angle).at(spacing):
        machine = _placed(turn, start, lead, limits)
        swept = footprints(machine, limits, angle)
        reach = (swept - end.point) * exp(-1j * end.yaw)
        towed = trailer_line(machine, trailer, angle) if trailer else None
        between = towed if towed and point == "trailer" else machine
        line = paced(joined([outward, between, _back(outward, spacing, between)]), limits)
        extent = float(reach.real.max()), float(reach.imag.max()), -float(reach.imag.min())
        plan = TurnPlan(turn.kind, line, limits, machine, towed, swept, end, *extent)
        plans.append((plan.depth_m + turn.handicap(spacing), plan))
    return min(plans, key=lambda each: each[0])[1]


def _end(line: Line) -> Pose:
    return Pose(complex(line.point[-1]), float(line.yaw[-1]))


def _check_return(route: Route, track: Line, spacing: float, profile: Profile) -> None:
    """On the inside of a bend the return track is tighter than the track."""
    inward = track.steered * (1 if spacing > 0 else -1)
    index = int(inward.argmax())
    if inward[index] * (1 / profile.max_curvature + abs(spacing)) <= 1:
        return
    lat, lon = to_globe(route.origin, track.point[index].real, track.point[index].imag)
    radius, side = 1 / inward[index], "left" if spacing > 0 else "right"
    raise UserError(
        f"At {index * route.legs[0].step:.1f} m along the track ({lat:.7f}, {lon:.7f}) it bends "
        f"{side} with a radius of {radius:.1f} m, too tight for a return track {abs(spacing):g} m "
        f"inside it. On that side the spacing can be "
        f"{np.floor(10 * (radius - 1 / profile.max_curvature)) / 10:g} m at most."
    )


def _straightened(track: Line, spacing: float, limits: Limits, point: Point) -> Line:
    """A track that ends in a bend goes on until the wheels are straight."""
    steered = float(track.steered[-1])
    ramp = limits.clothoid + (2 * limits.lead if point == "trailer" else 0.0)
    run = ramp * abs(steered) * limits.radius / min(1 - steered * spacing, 1.0) ** 2
    if run < STEP:
        return track
    return joined([track, trace([Piece(run, steered)], _end(track), limits, STEP)])


def _placed(turn: Turn, start: Pose, lead: float, limits: Limits) -> Line:
    """With straights, so that a point `lead` behind the machine comes back level with `start`."""
    surplus = turn.shift + 2 * lead
    pieces = Piece(max(-surplus, 0.0)), *turn.pieces, Piece(max(surplus, 0.0))
    return trace(pieces, start.ahead(lead), limits, STEP)


def _back(outward: Line, spacing: float, turn: Line) -> Line:
    turned = pi if turn.yaw[-1] > turn.yaw[0] else -pi
    steered = -outward.steered / (1 - outward.steered * spacing)
    columns = outward.beside(spacing), outward.yaw + turned, steered, outward.speed, outward.work
    return Line._make(column[::-1] for column in columns)
