"""True outlines of machines, and how near they came to each other or to a boundary."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
import shapely
from msgspec import Struct
from shapely.geometry.base import BaseGeometry

from agent.geometry.arrays import Array
from agent.geometry.boxes import IMPLEMENT_DEPTH_M
from profiles.schema import Profile
from tools.planning.fitting.spline import Points
from tools.sim.models.truth import GroundTruth
from tools.sim.scoring.tracking import TruthSample

_MEASURED_AT_ONCE = 32


class Proximity(Struct, frozen=True):
    least_distance_m: float  # between any two outlines, at any tick; zero if they touched
    too_close: bool  # nearer than a profile's side clearance, or than its clearance straight ahead
    nearest: tuple[int, int] = (0, 1)  # the indices of the two that came nearest


def rectangles(axle: Points, heading: Array, back: float, front: float, side: float) -> Array:
    """Return a polygon for each pose. `back` and `front` are in m ahead of the axle."""
    corners = np.array([back, front, front, back]) + side * np.array([-1j, -1j, 1j, 1j])
    points = axle[:, None] + corners * np.exp(1j * heading)[:, None]
    return np.asarray(shapely.polygons(np.stack((points.real, points.imag), axis=-1)))


def machine_extent(profile: Profile) -> tuple[float, float, float]:
    """Return the tail, nose and half width of a machine with its blade, and without a trailer."""
    tail, nose, side = profile.body.outline
    if blade := profile.blade:
        return tail, max(nose, blade.ahead_m), max(side, blade.width_m / 2)
    return tail, nose, side


def half_width_m(profile: Profile) -> float:
    """Return half the width of the widest of a machine, its trailer and its implement."""
    return max(profile.extent[2], profile.implement.width_m / 2 if profile.implement else 0.0)


def outlines(profile: Profile, axle: Points, heading: Array, hitch: Array) -> Array:
    """Return for each pose the machine, its trailer at that hitch angle, and its implement."""
    tail, nose, side = machine_extent(profile)
    parts = [rectangles(axle, heading, -tail, nose, side)]
    if trailer := profile.trailer:
        coupling = axle - trailer.hitch_m * np.exp(1j * heading)
        heading = heading + hitch
        axle = coupling - trailer.length_m * np.exp(1j * heading)
        side = trailer.width_m / 2
        parts.append(rectangles(axle, heading, -trailer.tail_m, trailer.length_m, side))
    if implement := profile.implement:
        depth = IMPLEMENT_DEPTH_M / 2
        parts.append(rectangles(axle, heading, -depth, depth, implement.width_m / 2))
    return np.asarray(shapely.geometrycollections(np.column_stack(parts)))


def outline_at(profile: Profile, truth: GroundTruth) -> BaseGeometry:
    pose = complex(truth.east, truth.north), truth.heading, truth.hitch
    shape: BaseGeometry = outlines(profile, *(np.array([each]) for each in pose))[0]
    return shape


def boundary_clearance(area: BaseGeometry, outlines: Array) -> float:
    """Return the least distance in m from the outlines to an area's edge; zero if one crossed."""
    shapely.prepare(area)
    if not np.all(shapely.contains(area, outlines)):
        return 0.0
    # A true distance looks at every corner of the edge, so few are taken; `dwithin` has an index.
    edge, least = area.boundary, np.inf
    shapely.prepare(edge)
    while len(outlines):
        stride = len(outlines) // _MEASURED_AT_ONCE + 1
        least = min(least, float(np.min(shapely.distance(edge, outlines[::stride]))))
        outlines = np.delete(outlines, np.s_[::stride])
        outlines = outlines[shapely.dwithin(edge, outlines, least)]
    return least


class _OutlineTrack:
    def __init__(self, profile: Profile, samples: Sequence[TruthSample]) -> None:
        self.safety, self.size = profile.safety, max(profile.extent[:2]) + half_width_m(profile)
        self.places = np.array([complex(each.truth.east, each.truth.north) for each in samples])
        poses = self.places, np.array([sample.truth.heading for sample in samples])
        _, nose, side = machine_extent(profile)
        self.outlines = outlines(profile, *poses, np.array([each.truth.hitch for each in samples]))
        self.zones = rectangles(*poses, nose, nose + self.safety.peer_clearance_m, side)


def proximity(machines: Sequence[tuple[Profile, Sequence[TruthSample]]]) -> Proximity:
    """Measure two or more machines, sampled at the same instants."""
    least, too_close, nearest = np.inf, False, (0, 1)
    tracks = [_OutlineTrack(*machine) for machine in machines]
    for (first, one), (second, other) in permutations(enumerate(tracks), 2):
        apart = np.abs(one.places - other.places)
        near = apart < min(apart.min(), least) + one.size + other.size + one.safety.peer_clearance_m
        if near.any():
            distance = shapely.distance(one.outlines[near], other.outlines[near]).min()
            if distance < least:
                least, nearest = distance, (first, second)
            too_close |= bool(distance < one.safety.peer_side_clearance_m)
            too_close |= bool(shapely.intersects(one.zones[near], other.outlines[near]).any())
    return Proximity(float(least), too_close, nearest)
