"""How far a machine's outline can go before it touches a geofence."""

from functools import lru_cache

import numpy as np
import shapely

from agent.geometry.arrays import Array
from agent.geometry.route import Fence
from profiles.schema import Body

ARC_STEPS = 25


def make_fence(rings: list[Array]) -> Fence:
    """The outer ring, then the holes, as rows of east and north."""
    return Fence(tuple(np.ascontiguousarray(ring, dtype="<f8").tobytes() for ring in rings))


@lru_cache(maxsize=4)
def area_of(fence: Fence) -> shapely.Polygon:
    outer, *holes = (np.frombuffer(ring, dtype="<f8").reshape(-1, 2) for ring in fence.rings)
    area = shapely.Polygon(outer, holes)
    shapely.prepare(area)
    return area


def outlines(east: Array, north: Array, yaw: Array, body: Body, margin: float = 0.0) -> Array:
    """[pose, corner, east or north] of the machine at these poses of its rear axle."""
    tail, nose, half_width = body.outline
    ahead = np.array([-tail - margin, nose + margin, nose + margin, -tail - margin])
    left = (half_width + margin) * np.array([-1.0, -1.0, 1.0, 1.0])
    cosine, sine = np.cos(yaw)[:, None], np.sin(yaw)[:, None]
    corners = (
        east[:, None] + ahead * cosine - left * sine,
        north[:, None] + ahead * sine + left * cosine,
    )
    return np.stack(corners, axis=-1)


def first_outside(fence: Fence, corners: Array) -> int | None:
    """Which of these outlines is the first not to lie wholly inside."""
    inside = np.asarray(shapely.contains(area_of(fence), shapely.polygons(corners)))
    return None if inside.all() else int(inside.argmin())


def free_run(
    fence: Fence,
    pose: tuple[float, float, float],
    course: float,
    curvature: float,
    reach: float,
    body: Body,
    margin: float,
) -> float:
    """Metres that can be driven along an arc that leaves `pose` on `course`; inf past `reach`."""
    size = max(body.outline[:2]) + body.outline[2] + 2 * margin + reach
    around = shapely.box(pose[0] - size, pose[1] - size, pose[0] + size, pose[1] + size)
    if shapely.contains(area_of(fence), around):
        return np.inf
    run = reach * np.linspace(0.0, 1.0, ARC_STEPS) ** 1.5  # finest where it matters most
    half_turn = curvature * run / 2
    chord = run * np.sinc(half_turn / np.pi)
    east = pose[0] + chord * np.cos(course + half_turn)
    north = pose[1] + chord * np.sin(course + half_turn)
    first = first_outside(fence, outlines(east, north, pose[2] + 2 * half_turn, body, margin))
    return np.inf if first is None else float(run[max(first - 1, 0)])
