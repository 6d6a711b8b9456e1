"""The true line that a run is scored against, and the recording of it that the robot gets."""

from itertools import groupby
from math import cos, pi, radians, sin

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from agent.geometry.arrays import Array, cumulative
from agent.geometry.geodesy import to_wgs84
from agent.schema.route import COLUMNS, Origin, Route
from tools.planning.fitting.waypoints import Waypoints
from tools.sim.models.truth import WorldPose

FIELD = Origin(lat=46.34, lon=3.44)
_STEP_M = 0.05
_TRANSITION_M = 2.5  # over which a driver winds the steering from one piece to the next


class CourseSegment(Struct, frozen=True):
    length_m: float
    speed: float  # negative in reverse
    curvature: float = 0.0  # as steered: positive with the wheels to the left
    turn: float = 0.0  # on the spot, in place of the rest


def straight(length_m: float, speed: float) -> CourseSegment:
    return CourseSegment(length_m, speed)


def arc(radius_m: float, angle_deg: float, speed: float) -> CourseSegment:
    """Return an arc. A positive angle is steered to the left."""
    side = 1 if angle_deg > 0 else -1
    return CourseSegment(radius_m * abs(radians(angle_deg)), speed, side / radius_m)


def spot_turn(angle_deg: float) -> CourseSegment:
    return CourseSegment(0.0, 0.0, turn=radians(angle_deg))


class CourseLeg(Struct, frozen=True):
    """One direction of travel, sampled every `step` metres."""

    direction: int
    step: float
    east: Array
    north: Array
    heading: Array  # of the body
    speed: Array  # magnitude

    @property
    def length(self) -> float:
        return self.step * (len(self.east) - 1)


class Course(Struct, frozen=True):
    origin: Origin
    legs: tuple[CourseLeg, ...]

    @property
    def length(self) -> float:
        return sum(line.length for line in self.legs)

    def points(self) -> tuple[Array, Array]:
        """Return east and north of all legs in turn."""
        east, north = np.hstack([(line.east, line.north) for line in self.legs])
        return east, north

    def moved(self, start: complex, turn: float) -> "Course":
        """Return the course turned about its origin by this angle, and then shifted to `start`."""
        legs = []
        for leg in self.legs:
            points = start + (leg.east + 1j * leg.north) * np.exp(1j * turn)
            legs.append(
                replace(leg, east=points.real, north=points.imag, heading=leg.heading + turn)
            )
        return Course(self.origin, tuple(legs))

    def beside(self, along_m: float, left_m: float, turned: float = 0.0) -> WorldPose:
        """Return a pose beside the first leg."""
        line = self.legs[0]
        index = min(round(along_m / line.step), len(line.east) // 2)
        heading = float(line.heading[index])
        east = float(line.east[index]) - left_m * sin(heading)
        north = float(line.north[index]) + left_m * cos(heading)
        return WorldPose(east, north, heading + turned)

    def record(self, spacing_m: float, noise_m: float, seed: int) -> Waypoints:
        """Return the points that a receiver would have left along it."""
        random = np.random.default_rng(seed)
        parts: list[Array] = []
        for line in self.legs:
            points = max(round(line.length / spacing_m), 1) + 1
            kept = np.linspace(0, len(line.east) - 1, points).round().astype(int)
            rows = np.column_stack((line.east, line.north, line.direction * line.speed))[kept]
            parts.append(rows[1:] if parts else rows)
        east, north, speed = np.concatenate(parts).T
        east, north = (axis + random.normal(0, noise_m, len(axis)) for axis in (east, north))
        lat, lon = to_wgs84(self.origin, east, north)
        return Waypoints(lat, lon, speed)


def lay_out(*pieces: CourseSegment) -> Course:
    """Join the pieces with clothoids, starting eastwards from the middle of FIELD."""
    lines = []
    east = north = heading = 0.0
    window = round(_TRANSITION_M / _STEP_M)
    for direction, group in groupby(pieces, key=lambda piece: int(np.sign(piece.speed))):
        leg = list(group)
        if not direction:
            heading += sum(piece.turn for piece in leg)
            continue
        counts = [round(piece.length_m / _STEP_M) for piece in leg]
        curvature = np.repeat([piece.curvature for piece in leg], counts)
        padded = np.pad(curvature, (window // 2, window - window // 2 - 1), mode="edge")
        curvature = np.convolve(padded, np.full(window, 1 / window), mode="valid")
        step = direction * _STEP_M
        headings = heading + cumulative(step * curvature)
        halfway = (headings[1:] + headings[:-1]) / 2
        easts = east + cumulative(step * np.cos(halfway))
        norths = north + cumulative(step * np.sin(halfway))
        speed = np.repeat([abs(piece.speed) for piece in leg], counts).astype(float)
        speed = np.append(speed, speed[-1])
        lines.append(CourseLeg(direction, _STEP_M, easts, norths, headings, speed))
        east, north, heading = easts[-1], norths[-1], headings[-1]
    return Course(FIELD, tuple(lines))


def course_of(route: Route) -> Course:
    """Take a fitted route as the truth, for a user's file whose true line nobody knows."""
    lines = []
    for leg in route.legs:
        table = np.frombuffer(leg.samples, "<f8").reshape(-1, len(COLUMNS))
        column = dict(zip(COLUMNS, table.T, strict=True))
        heading = column["course"] + (pi if leg.direction < 0 else 0.0)
        east, north, speed = column["east"], column["north"], column["speed"]
        lines.append(CourseLeg(leg.direction, leg.step, east, north, heading, speed))
    return Course(route.origin, tuple(lines))
