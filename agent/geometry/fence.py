"""A machine's footprint, and whether shapes are inside a geofence."""

from cmath import isfinite
from functools import lru_cache

import numpy as np
import shapely
from numpy.typing import NDArray

from agent.geometry.arrays import Array
from agent.schema.route import Fence
from profiles.schema import Body

DEPTH_GRID_M = 1.0  # between the points whose depth is kept


def make_fence(rings: list[Array]) -> Fence:
    """Pack the outer ring, then the holes, each as rows of east and north."""
    return Fence(tuple(np.ascontiguousarray(ring, dtype="<f8").tobytes() for ring in rings))


def polygon_fence(area: shapely.Polygon) -> Fence:
    """Return the fence whose `fence_polygon` is this."""
    return make_fence([shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(area)])


@lru_cache(maxsize=4)
def fence_polygon(fence: Fence) -> shapely.Polygon:
    outer, *holes = (np.frombuffer(ring, dtype="<f8").reshape(-1, 2) for ring in fence.rings)
    area = shapely.Polygon(outer, holes)
    shapely.prepare(area)
    return area


@lru_cache(maxsize=4)
def _edge_of(fence: Fence) -> shapely.Geometry:
    edge = fence_polygon(fence).boundary
    shapely.prepare(edge)
    return edge


def footprint_corners(
    east: Array, north: Array, yaw: Array, body: Body, margin: float = 0.0
) -> Array:
    """Return [pose, corner, east or north] of the machine at these poses of its rear axle."""
    tail, nose, half_width = body.outline
    ahead = np.array([-tail - margin, nose + margin, nose + margin, -tail - margin])
    left = (half_width + margin) * np.array([-1.0, -1.0, 1.0, 1.0])
    cosine, sine = np.cos(yaw)[:, None], np.sin(yaw)[:, None]
    x = east[:, None] + ahead * cosine - left * sine
    y = north[:, None] + ahead * sine + left * cosine
    return np.stack((x, y), axis=-1)


def transform_shapes(shapes: Array, poses: Array) -> Array:
    """Put [shape, corner, ahead or left] down at rows of east, north and yaw."""
    points = (shapes[..., 0] + 1j * shapes[..., 1]) * np.exp(1j * poses[:, 2:])
    return np.stack((points.real + poses[:, :1], points.imag + poses[:, 1:2]), axis=-1)


def clear_of(fence: Fence, corners: Array, margin: float | Array) -> NDArray[np.bool_]:
    """Return which of these shapes lie inside, and more than `margin` from every edge."""
    inside = shapely.contains_xy(fence_polygon(fence), corners[:, 0, 0], corners[:, 0, 1])
    shapes = np.asarray(shapely.polygons(corners))
    # The stubs lack the array of distances that shapely takes.
    near = shapely.dwithin(_edge_of(fence), shapes, margin)  # type: ignore[arg-type]
    return np.asarray(inside & ~near)


def deeper_than(fence: Fence, points: NDArray[np.complex128], depth: float) -> NDArray[np.bool_]:
    """Return which points lie inside, and more than `depth` from every edge."""
    inside = shapely.contains_xy(fence_polygon(fence), points.real, points.imag)
    near = shapely.dwithin(_edge_of(fence), shapely.points(points.real, points.imag), depth)
    return np.asarray(inside & ~near)


def depth_inside(fence: Fence, east: float, north: float) -> float:
    """Return how far a point is from the nearest edge; zero outside."""
    inside = shapely.contains_xy(fence_polygon(fence), east, north)
    return float(shapely.distance(_edge_of(fence), shapely.Point(east, north))) if inside else 0.0


def least_depth(fence: Fence, point: complex) -> float:
    """Return a cheap lower bound on `depth_inside`, by the nearest point of a grid."""
    if not isfinite(point):
        return 0.0
    node = DEPTH_GRID_M * complex(
        round(point.real / DEPTH_GRID_M), round(point.imag / DEPTH_GRID_M)
    )
    return _kept_depth(fence, node.real, node.imag) - abs(point - node)


_kept_depth = lru_cache(maxsize=128)(depth_inside)  # each robot of a simulation needs several
