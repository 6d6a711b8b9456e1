"""Rounds a road's corners so that a blade can follow them, and finds where the axle then runs."""

from cmath import rect
from math import ceil, hypot, radians, tan

import numpy as np

from agent.geometry.polyline import Vertices
from agent.planning.horizon.leader_limits import CURVATURE_SHARE
from agent.schema.vehicles import VehicleSpec
from tools.planning.allocation.geometry import RoadLine

_ARC_STEP_RAD = radians(8)
_MAX_MERGED_RAD = radians(150)  # beyond it two corners are a hairpin, and have no common vertex
_STRAIGHT_RAD, _REVERSAL_RAD = 1e-3, radians(179)
_AXLE_STEP_M = 0.4


def blade_radius_m(build: VehicleSpec) -> float:
    """Return the radius of the tightest circle that a plan may ask of the blade's middle."""
    return hypot(1 / (CURVATURE_SHARE * build.max_curvature), build.blade_ahead_m)


def rounded(line: RoadLine, radius_m: float) -> RoadLine:
    """Return the line with an arc at each corner. Corners too close for that are joined first.

    A line that turns straight back on itself ends there, since no arc fits such a corner.
    """
    points = _up_to_reversal(line.points)
    while len(points) > 2 and (fewer := _without_short_leg(points, radius_m)) is not None:
        points = _up_to_reversal(RoadLine(fewer).points)
    if len(points) < 3:
        return RoadLine(points) if len(points) == 2 else line
    directions = RoadLine(points).directions
    turns = np.angle(directions[1:] / directions[:-1])
    arcs: list[complex] = []
    for corner, direction, turn in zip(points[1:-1], directions, turns.tolist(), strict=False):
        if abs(turn) > _STRAIGHT_RAD:
            inwards = 1j * np.sign(turn) * radius_m * direction
            centre = corner - radius_m * tan(abs(turn) / 2) * direction + inwards
            angles = np.linspace(0.0, turn, ceil(abs(turn) / _ARC_STEP_RAD) + 1)
            arcs += [centre - inwards * rect(1.0, angle) for angle in angles.tolist()]
    if not arcs:
        return RoadLine(points[[0, -1]])
    # An arc may reach beyond an end, which is then left out.
    first = [points[0]] * bool(((arcs[0] - points[0]) / directions[0]).real > 0)
    last = [points[-1]] * bool(((points[-1] - arcs[-1]) / directions[-1]).real > 0)
    return RoadLine(np.array([*first, *arcs, *last]))


def _up_to_reversal(points: Vertices) -> Vertices:
    steps = np.diff(points)
    reversals = np.flatnonzero(np.abs(np.angle(steps[1:] / steps[:-1])) > _REVERSAL_RAD)
    return points[: reversals[0] + 2] if len(reversals) else points


def _without_short_leg(points: Vertices, radius_m: float) -> Vertices | None:
    """Return the points without the inner leg that is most too short for its two arcs, if any."""
    line = RoadLine(points)
    directions, turns = line.directions, np.angle(line.directions[1:] / line.directions[:-1])
    needs_m = radius_m * np.tan(np.abs(turns) / 2)
    lacks_m = needs_m[:-1] + needs_m[1:] - np.diff(line.distances)[1:-1]
    if not len(lacks_m) or lacks_m.max() <= 0:
        return None
    leg = int(lacks_m.argmax()) + 1
    one, other = turns[leg - 1 : leg + 1]
    joint = points[leg : leg + 2].mean()
    if one * other > 0 and abs(one + other) < _MAX_MERGED_RAD:  # where the legs beside it cross
        before, after = directions[leg - 1], directions[leg + 1]
        run_m = ((points[leg + 1] - points[leg]) / after).imag / (before / after).imag
        joint = points[leg] + run_m * before
    return np.concatenate([points[:leg], [joint], points[leg + 2 :]])


def axle_line(line: RoadLine, blade_ahead_m: float) -> RoadLine:
    """Return the track of a rear axle while the blade follows the line (a tractrix)."""
    blades = line.interpolate(np.linspace(0.0, line.length, ceil(line.length / _AXLE_STEP_M) + 1))
    axles = [complex(blades[0] - blade_ahead_m * line.directions[0])]
    for blade in blades[1:].tolist():
        towards = blade - axles[-1]
        axles.append(blade - blade_ahead_m * towards / abs(towards))
    return RoadLine(np.array(axles))
