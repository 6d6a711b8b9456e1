"""Lines for a single plough across remains that follow no lane: corners, ends and shadows."""

from cmath import rect
from collections.abc import Iterator
from math import ceil, pi

import numpy as np
import shapely
from shapely import Polygon

from tools.planning.allocation.bands import SAME_EDGE_M, Band
from tools.planning.allocation.geometry import RoadLine, Shape, polygons, union, vertices_of

_LANE_STEP_M, _MAX_LANES = 0.2, 12
_MAX_FREE_LINE_M = 25.0  # a longer piece follows its road
_MIN_BULGE_M = 0.25  # of a piece from its chord, for an arc to be worth trying
_RADIUS_FACTORS = (1.05, 1.5)  # on the blade's least radius
_ARC_STEP_RAD, _MAX_ARC_RAD = 0.14, 0.4 * pi  # the second is to either side of its middle


def pieces_of(left: Shape) -> list[Polygon]:
    """Return the pieces of this ground without its slivers, the largest first."""
    core = left.buffer(-SAME_EDGE_M / 2, join_style="mitre")
    grown = shapely.make_valid(core.buffer(SAME_EDGE_M / 2, join_style="mitre"))  # mitres may cross
    found = polygons(union(polygons(grown)) & union(polygons(left)))
    return sorted(found, key=lambda piece: (-round(piece.area, 2), piece.bounds))


def lanes_over(piece: Shape, line: RoadLine, lane_m: float) -> Iterator[Band]:
    """Yield lanes beside a line: the natural ones, then those that may get past something."""
    start_m, end_m, right_m, left_m = line.bounds(piece)
    if left_m - right_m <= lane_m + SAME_EDGE_M:
        natural = [(right_m + left_m) / 2]
    else:
        natural = [right_m + lane_m / 2, left_m - lane_m / 2]
    step_m = max(_LANE_STEP_M, (left_m - right_m) / _MAX_LANES)
    others = np.arange(right_m - lane_m / 2 + step_m, left_m + lane_m / 2, step_m).tolist()
    others.sort(key=lambda lane: min(abs(lane - each) for each in natural))
    for middle_m in (*natural, *others):
        yield Band(start_m, end_m, middle_m - lane_m / 2, middle_m + lane_m / 2)


def straights_across(piece: Shape) -> list[RoadLine]:
    """Return lines along the two longest sides of a small piece's convex hull."""
    hull = vertices_of(piece.convex_hull.simplify(SAME_EDGE_M))
    sides = np.diff(hull)
    if np.abs(sides).max() > _MAX_FREE_LINE_M:
        return []
    return [RoadLine(hull[side : side + 2]) for side in np.argsort(-np.abs(sides))[:2]]


def arcs_across(piece: Shape, radius_m: float, lane_m: float) -> Iterator[RoadLine]:
    """Yield arcs through a crescent, such as a team leaves on the outside of a corner."""
    hull = vertices_of(piece.convex_hull)
    apart = np.abs(hull[:, None] - hull)
    one, other = hull[list(np.unravel_index(apart.argmax(), apart.shape))]
    along = (other - one) / abs(other - one)
    offsets = ((hull - one) / along).imag
    furthest = int(np.abs(offsets).argmax())
    if apart.max() > _MAX_FREE_LINE_M or abs(offsets[furthest]) < _MIN_BULGE_M:
        return
    outwards = 1j * along * np.sign(offsets[furthest])
    # Its far side is often flat, and then the middle of that is the apex.
    far = hull[np.abs(offsets) > abs(offsets[furthest]) - SAME_EDGE_M]
    apex = far.mean() + outwards * ((hull[furthest] - far.mean()) / outwards).real
    for factor in _RADIUS_FACTORS:
        for depth_m in lane_m * np.array([0.25, 0.48, 0.75, 1.0, 1.4]):
            centre = apex - (depth_m + factor * radius_m) * outwards
            angles = np.angle((hull - centre) / outwards).clip(-_MAX_ARC_RAD, _MAX_ARC_RAD)
            count = ceil(np.ptp(angles) / _ARC_STEP_RAD) + 2
            turns = [
                rect(factor * radius_m, a) for a in np.linspace(min(angles), max(angles), count)
            ]
            yield RoadLine(centre + outwards * np.array(turns))
